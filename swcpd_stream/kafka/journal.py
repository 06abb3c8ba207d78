"""Log what was published, without letting a storm flood the log."""

import time
from collections import Counter
from collections.abc import Sequence

import structlog

from swcpd_stream.events import DeadLetter, Event, Notice

LINES = 100  # Of each type in a period. The topics and the metrics hold the rest.
PERIOD_SECONDS = 10.0

log = structlog.get_logger()


class Journal:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._period_ends = 0.0

    def write(self, items: Sequence[Event | Notice | DeadLetter]) -> None:
        if time.monotonic() >= self._period_ends:
            self._counts.clear()
            self._period_ends = time.monotonic() + PERIOD_SECONDS
        for item in items:
            self._counts[item.type] += 1
            if self._counts[item.type] <= LINES:
                _log(item)
            elif self._counts[item.type] == LINES + 1:
                log.info("too_many_to_log", type=item.type, seconds=PERIOD_SECONDS)


def _log(item: Event | Notice | DeadLetter) -> None:
    if isinstance(item, Event):
        log.info("change_found", device=item.device, summary=item.summary)
    elif isinstance(item, Notice):
        write = log.info if item.ended else log.warning
        write("notice", kind=item.kind, device=item.device, summary=item.summary)
    else:
        log.warning("dead_letter", reason=item.reason, message=item.message, **item.source)
