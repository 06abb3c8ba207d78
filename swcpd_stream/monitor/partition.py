"""What the monitor keeps for one partition."""

from collections import deque
from dataclasses import dataclass, field

from swcpd_stream.events import Notice
from swcpd_stream.monitor.arrays import Index
from swcpd_stream.monitor.clock import Clock
from swcpd_stream.monitor.interface import Partition


@dataclass
class Unsaved:
    """The devices that one batch changed for the first time since they were saved."""

    offset: int  # Of the batch's first record in this partition.
    clock: Clock  # As it stood before that record.
    slots: Index


@dataclass(eq=False)
class PartitionState:
    partition: Partition
    number: int  # Stands for the partition in arrays.
    clock: Clock
    slots: dict[str, int] = field(default_factory=dict)  # By device.
    unsaved: deque[Unsaved] = field(default_factory=deque)  # Oldest first.
    unsaved_count: int = 0
    tombstones: list[bytes] = field(default_factory=list)  # Still to be written.
    cleaned_at: int = 0  # The elapsed time of the last search for expired devices.
    unusable: dict[bytes, Notice] = field(default_factory=dict)  # Met while restoring.
