"""What the worker's loop shares with the HTTP threads: its last report."""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from swcpd_stream.events import Event
from swcpd_stream.monitor.interface import Census, Partition

PartitionState = Literal["restoring", "running"]

# Kafka's own default timeout for a consumer. A loop that waits for a broker still turns.
STALLED_AFTER_SECONDS = 300
RECENT_CHANGES = 25
BLAMED_FEATURES = 20
BLAMES_KEPT = 10_000
BLAMES_KEPT_SECONDS = 86_400


@dataclass
class PartitionStatus:
    """An input partition that this worker owns."""

    state: PartitionState
    lag: int | None
    last_record: float  # The wall time of its last record, or of its assignment if none came since.


class Status:
    """Shared without a lock, so that no reader can hold up the loop.

    The loop replaces values and appends to queues, and readers copy: each is one atomic step.
    """

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._heartbeat = clock()
        self._blames: deque[tuple[float, str]] = deque(maxlen=BLAMES_KEPT)
        self.not_ready: str | None = "starting"
        self.partitions: dict[Partition, PartitionStatus] = {}
        self.census = Census([], {}, 0.0)
        # The device, feature and kind of each, and when it was published.
        self.changes: deque[tuple[tuple[str, str, str], float]] = deque(maxlen=RECENT_CHANGES)

    def beat(self) -> None:
        self._heartbeat = self._clock()

    def why_unhealthy(self) -> str | None:
        still = self._clock() - self._heartbeat
        if still < STALLED_AFTER_SECONDS:
            return None
        return f"the worker's loop has not turned for {still:.0f} seconds"

    def why_not_ready(self) -> str | None:
        return self.why_unhealthy() or self.not_ready

    def remember(self, events: Sequence[Event]) -> None:
        published, now = time.time(), self._clock()
        for event in events:
            first = event.features[0]
            self.changes.append(((event.device, first.name, first.kind), published))
            self._blames.append((now, first.name))

    def most_blamed(self) -> list[tuple[str, int]]:
        """The features that led the most events lately, each with its number of events."""
        since = self._clock() - BLAMES_KEPT_SECONDS
        blames = Counter(feature for moment, feature in self._blames.copy() if moment >= since)
        return blames.most_common(BLAMED_FEATURES)
