"""Every device's slot, and the state that it has outside its detector."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from swcpd_stream.detection.table import Column, Table
from swcpd_stream.monitor.arrays import Index, Ints, groups
from swcpd_stream.monitor.durations import NEVER
from swcpd_stream.monitor.partition import PartitionState
from swcpd_stream.monitor.pools import Pools
from swcpd_stream.monitor.stream import LooseReading
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.settings.model import Settings

FINGERPRINTS = 64  # Readings with one timestamp among which a duplicate is recognised.

# Snapshots hold these columns in this order.
STATE = {
    "offset": Column("<i8", fill=-1),  # Of the last record.
    # Silence and expiry, by the partition's clock.
    "heard_time": Column("<i8", fill=NO_TIME),
    "heard": Column("<i8", fill=-1),
    "heard_claimed": Column("<i8"),
    "silent_at": Column("<i8", fill=NEVER),
    "gap_count": Column("<i8"),
    "gap_seconds": Column("<i8"),
    "gap_squares": Column("<i8"),
    # Time order, by the device's own clock.
    "newest": Column("<i8", fill=NO_TIME),
    "stride": Column("<i8"),
    "late_run": Column("<i8"),
    "trouble": Column("<i8"),
    "trouble_left": Column("<i8"),
    # Duplicates.
    "tie_time": Column("<i8", fill=NO_TIME),
    "tie_rank": Column("<i8"),
    "fingerprints": Column("<u4", (FINGERPRINTS,)),
    # Joining.
    "only_fields": Column("<i8"),  # A code for the fields that all its tags have had.
    # Watching.
    "conditions": Column("<i8"),  # One bit for each comparison of `when` that last held.
    "readings": Column("<i8"),  # Given to the detector.
}

# Where a device sits in this process.
PLACE = {
    "partition": Column("<i8", fill=-1),
    "profile": Column("<i8"),
    "shape": Column("<i8"),
    "row": Column("<i8", fill=-1),  # In its shape's pool.
    "unsaved_since": Column("<i8", fill=-1),  # An offset.
}


class OpenReading(Struct, array_like=True):
    """A reading that is still collecting tags."""

    time: int
    own_time: bool
    values: dict[str, float]
    times: dict[str, int]


class Joining(Struct, array_like=True):
    """A device's half-joined readings."""

    open: list[OpenReading]  # Oldest first.
    expected: list[str]  # The tags that make a reading complete.
    closed_time: int
    tags: int = 0  # How many it has taken.


class Devices:
    """A slot indexes `state`, `place` and `names`, and keys `held` and `joining`."""

    def __init__(self, settings: Settings) -> None:
        self.profiles, self.profile_of = settings.all_profiles, settings.profile_number
        self.pools = Pools(self.profiles, settings.payload.text_fields)
        self.partitions: dict[int, PartitionState] = {}
        self.state = Table(STATE)
        self.place = Table(PLACE)
        self.names: list[str] = []
        self.held: dict[int, list[LooseReading]] = {}  # Waiting for their time to be confirmed.
        self.joining: dict[int, Joining] = {}

    def add(self, partition: PartitionState, names: Sequence[str]) -> Index:
        slots = self.state.allocate(len(names))
        self.place.allocate(len(names))  # The two tables hand out the same rows.
        self.names.extend([""] * (self.state.end - len(self.names)))
        for name, slot in zip(names, slots.tolist(), strict=True):
            self.names[slot], partition.slots[name] = name, slot
        self.place["partition"][slots] = partition.number
        self.place["profile"][slots] = self.place["shape"][slots] = [*map(self.profile_of, names)]
        return slots

    def forget(self, slots: Index) -> None:
        self.restart(slots)
        for slot in slots.tolist():
            partition = self.partitions[int(self.place["partition"][slot])]
            partition.unsaved_count -= bool(self.place["unsaved_since"][slot] >= 0)
            del partition.slots[self.names[slot]]
            self.held.pop(slot, None)
            self.joining.pop(slot, None)
        for table in (self.state, self.place):
            table.clear(slots)
            table.release(slots)

    def restart(self, slots: Index) -> None:
        """Drop these devices' detectors, so that they warm up again."""
        for number, members in groups(self.place["shape"][slots]):
            self.pools.release(self.pools.shapes[number], self.place["row"][slots[members]])
        self.place["shape"][slots], self.place["row"][slots] = self.place["profile"][slots], -1
        self.state["readings"][slots] = self.state["conditions"][slots] = 0

    def elapsed(self) -> Ints:
        """Each partition's elapsed time, by its number."""
        elapsed = np.zeros(max(self.partitions, default=0) + 1, np.int64)
        for number, partition in self.partitions.items():
            elapsed[number] = partition.clock.elapsed
        return elapsed

    def of_partition(self, partition: PartitionState) -> Index:
        return np.fromiter(partition.slots.values(), np.intp, len(partition.slots))
