"""What keeps the worker from its job: logged once, and shown by /readyz while it lasts."""

import time
from typing import NamedTuple

import structlog

log = structlog.get_logger()


class Trouble(NamedTuple):
    cause: str
    message: str
    since: float


class Health:
    def __init__(self) -> None:
        self._troubles: dict[str, Trouble] = {}

    @property
    def oldest(self) -> Trouble | None:
        return next(iter(self._troubles.values()), None)

    def report(self, part: str, cause: str, message: str) -> None:
        known = self._troubles.get(part)
        # Later troubles tend to follow from the first.
        if not self._troubles or (known and known.cause != cause):
            log.error(cause, message=message)
        self._troubles[part] = Trouble(cause, message, known.since if known else time.monotonic())

    def clear(self, part: str) -> None:
        if trouble := self._troubles.pop(part, None):
            log.info("recovered", cause=trouble.cause)
