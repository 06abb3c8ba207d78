"""What keeps the worker from its job: logged once, and shown by /readyz while it lasts."""

import time
from typing import Literal, NamedTuple

import structlog

Part = Literal["cluster", "commit", "decode", "restore"]

log = structlog.get_logger()


class Trouble(NamedTuple):
    cause: str
    message: str
    since: float


class Health:
    def __init__(self) -> None:
        self._troubles: dict[Part, Trouble] = {}

    @property
    def chief(self) -> Trouble | None:
        """The cluster's trouble, which explains any other, or else the oldest."""
        return self._troubles.get("cluster") or next(iter(self._troubles.values()), None)

    def report(self, part: Part, cause: str, message: str) -> None:
        known = self._troubles.get(part)
        trouble = Trouble(cause, message, known.since if known else time.monotonic())
        self._troubles[part] = trouble
        if trouble is self.chief and not (known and known.cause == cause):
            log.error(cause, message=message)

    def clear(self, part: Part) -> None:
        if trouble := self._troubles.pop(part, None):
            log.info("recovered", cause=trouble.cause)
