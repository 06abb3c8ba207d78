"""All that the worker's loop, claims and commit know of what is done with a topic's records."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.events import Incident, Mark
from swcpd_stream.kafka.cloudevents import Item
from swcpd_stream.kafka.reader import Contents
from swcpd_stream.monitor.interface import Census, Entry, Output, Partition, ReplayPoint, Restored
from swcpd_stream.settings.model import Settings


class PartitionRecords(NamedTuple):
    """Consecutive records of one partition."""

    partition: Partition
    contents: Contents
    offsets: NDArray[np.int64]


class Produced(NamedTuple):
    """What one batch gave."""

    items: dict[Partition, list[Item]]  # Each is committed with the offset of that partition.
    counted: Output | None = None  # For the metrics of records and readings.


class Engine(Protocol):
    """Keeps state for some partitions. `Monitor` says what each method must do.

    Its state must follow from its snapshots and the records after its replay point.
    """

    def consume(self, spans: Sequence[PartitionRecords]) -> Produced:
        """All as one batch. After a RetryLaterError nothing has changed."""

    def tick(self, partition: Partition, is_at_end: bool) -> list[Item]:
        """What it has to say with no record. A replay does not repeat this call.

        It comes every few seconds while the partition runs. `is_at_end`: nothing was left to read
        at a look that began after the last tick.
        """

    def note_partitions(self, counts: Mapping[str, int]) -> None:
        """How many each topic of any job has. It comes before any record."""

    def give(self, marks: Iterable[Mark]) -> None: ...

    def open(self, partition: Partition, clock: Iterable[int] | None = None) -> None: ...

    def close(self, partition: Partition) -> None: ...

    def restore(self, partition: Partition, snapshots: Iterable[Entry]) -> None: ...

    def restored(self, partition: Partition) -> Restored: ...

    def lose_all(self, partition: Partition) -> list[Incident]: ...

    def unsaved(self, partition: Partition) -> int: ...

    def save(self, partition: Partition, limit: int, max_bytes: int) -> list[Entry]: ...

    def pins(self, partition: Partition) -> list[Entry]: ...

    def replay_point(self, partition: Partition) -> ReplayPoint: ...

    def census(self) -> Census: ...


class Job(NamedTuple):
    """Topics that one engine reads. Each has a state topic."""

    topics: tuple[str, ...]
    make_engine: Callable[[Settings], Engine]
    # Another job writes them. So the worker makes them, and reads them from beginning to end.
    is_internal: bool = False


def topics_of(jobs: Iterable[Job]) -> list[str]:
    return [topic for job in jobs for topic in job.topics]
