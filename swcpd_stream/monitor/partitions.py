"""What the monitor keeps for a partition, and how the partitions' clocks move during a batch."""

import zlib
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np

from swcpd_stream.events import Incident, Notice
from swcpd_stream.monitor.clock import Clock, Ticks, advance
from swcpd_stream.monitor.interface import FILES, Batch, Entry, Partition
from swcpd_stream.monitor.stream import Index, Ints
from swcpd_stream.readings.batch import NO_TIME

REFUSALS_KEY = b"\xferefusals"  # In the state topic. No device has it, for it is not UTF-8.
DEVICE_BITS = 20

Ranges = list[tuple[int, int]]


def request_number(offset: int, device: str) -> int:
    """Stands for what one record asks for one device. The numbers ascend with the offsets."""
    return offset << DEVICE_BITS | zlib.crc32(device.encode(errors="replace")) % (1 << DEVICE_BITS)


class RefusedRanges:
    """One kind of request: ranges of numbers, ends included, within which all were refused."""

    def __init__(self) -> None:
        self.ranges: Ranges = []
        self.fresh: dict[int, bool] = {}  # Of this batch: whether each was granted.
        self._extends = False  # Whether nothing has been granted since the last range.

    def __contains__(self, number: int) -> bool:
        at = bisect_left(self.ranges, number, key=lambda one: one[1])
        return at < len(self.ranges) and self.ranges[at][0] <= number

    def close_batch(self) -> None:
        for number, granted in sorted(self.fresh.items()):
            if not granted:
                extends = self._extends and self.ranges
                self.ranges.append((self.ranges.pop()[0] if extends else number, number))
            self._extends = not granted
        self.fresh.clear()

    def keep(self, first_offset: int, last_offset: int) -> None:
        first, last = first_offset << DEVICE_BITS, (last_offset + 1 << DEVICE_BITS) - 1
        kept = [(a, min(b, last)) for a, b in self.ranges if b >= first and a <= last]
        self.ranges, self._extends = kept, self._extends and bool(kept)


class RefusalLog:
    """The new devices and features that were refused for lack of room, up to the offset `until`.

    A replay must refuse just the same, and could not work that out. Some devices come back from
    snapshots that lie ahead of it, and the memory that was left depended on other partitions.
    """

    def __init__(self, until: int = -1) -> None:
        self.until = until
        self.devices, self.features = RefusedRanges(), RefusedRanges()
        self._stored: tuple[Ranges, Ranges] = [], []

    def decide(self, kind: RefusedRanges, offset: int, device: str, fits: bool) -> bool:
        """Whether a request is granted: as it was before, or else if it fits."""
        number = request_number(offset, device)
        if offset <= self.until:
            return number not in kind
        return kind.fresh.setdefault(number, fits)

    def close_batch(self, last_offset: int) -> None:
        self.until = max(self.until, last_offset)
        self.devices.close_batch()
        self.features.close_batch()

    def entries(self, replay_from: int | None) -> list[tuple[bytes, bytes | None]]:
        """For the state topic, if it does not hold what a replay from this offset needs."""
        for kind in (self.devices, self.features):
            kind.keep(self.until + 1 if replay_from is None else replay_from, self.until)
        ranges = self.devices.ranges[:], self.features.ranges[:]
        if ranges == self._stored:
            return []
        self._stored = ranges
        return [
            (REFUSALS_KEY, zlib.compress(msgspec.json.encode(ranges), 1) if any(ranges) else None)
        ]

    def load(self, value: bytes | None) -> None:
        try:
            text = zlib.decompress(value) if value else b"[[],[]]"
            self._stored = msgspec.json.decode(text, type=tuple[Ranges, Ranges])
        except (zlib.error, msgspec.DecodeError, UnicodeDecodeError):
            self._stored, self.until = ([], []), -1  # A replay must then count as best it can.
        for kind, ranges in zip((self.devices, self.features), self._stored, strict=True):
            kind.ranges = ranges
            kind.keep(0, self.until)


class Pin(NamedTuple):
    """Where a mark came into force in a partition, which a replay could not work out."""

    offset: int
    time: int  # By the partition's clock.
    is_early: bool = False  # Before it had any device, as in a back-test or after an offset reset.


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
    refusals: RefusalLog
    # Below this offset an older release has published, and a replay must give its incidents' ids.
    named_from: int = 0
    slots: dict[str, int] = field(default_factory=dict)  # By device.
    unsaved: deque[Unsaved] = field(default_factory=deque)  # Oldest first.
    unsaved_count: int = 0
    tombstones: list[bytes] = field(default_factory=list)  # Still to be written.
    cleaned_at: int = 0  # The age at the last search for expired devices.
    idle: int = 0  # How long it has had no record, by the wall clock. No finding may depend on it.
    pins: dict[bytes, Pin] = field(default_factory=dict)  # By their keys in the state topic.
    new_pins: list[Entry] = field(default_factory=list)  # Still to be written.
    in_force_from: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # Their offsets.
    # Met while restoring: snapshots that are of no use, and open incidents that cannot go on.
    unusable: dict[bytes, Notice] = field(default_factory=dict)
    abandoned: dict[str, list[Incident]] = field(default_factory=dict)

    @property
    def is_files(self) -> bool:
        return self.partition == FILES


class Span(NamedTuple):
    """One partition's readings in a batch."""

    partition: PartitionState
    first_record: int
    readings: slice
    before: Clock


class Timeline:
    """Advances the clocks through a batch, and tells where they stood at each reading."""

    def __init__(self, batch: Batch, partitions: Sequence[PartitionState], life: int) -> None:
        self.batch, self.is_files = batch, any(partition.is_files for partition in partitions)
        readings = batch.readings
        firsts = np.cumsum([0, *(count for _, count in batch.spans)])
        bounds = np.searchsorted(readings.records, firsts).tolist()
        self.spans = {
            partition.number: Span(partition, int(first), slice(start, stop), partition.clock)
            for partition, first, start, stop in zip(
                partitions, firsts, bounds, bounds[1:], strict=False
            )
            if start < stop
        }
        times = readings.times
        if batch.times is not None:
            # A device's clock may run ahead, but no reading is really newer than its record.
            stamps = batch.times[readings.records]
            times = np.where(stamps == NO_TIME, times, np.minimum(times, stamps))
        ticks = []
        for span in self.spans.values():
            # Files may list one device after another, so there only its own times expire a device.
            span.partition.clock, own = advance(
                span.before,
                times[span.readings],
                readings.devices[span.readings],
                readings.records[span.readings],
                life,
                expires=not span.partition.is_files,
            )
            ticks.append(own)
        self.ticks = Ticks(*map(np.concatenate, zip(*ticks, strict=True)))

    def parts(self, chosen: Index) -> Iterator[tuple[Span, slice]]:
        """Where each partition's readings lie among these, which are ascending."""
        for span in self.spans.values():
            start, stop = np.searchsorted(chosen, [span.readings.start, span.readings.stop])
            if start < stop:
                yield span, slice(start, stop)

    def partition_at(self, record: int) -> PartitionState:
        return [span for span in self.spans.values() if span.first_record <= record][-1].partition

    def records_passing(self, span: Span, measure: Ints, marks: Ints) -> Index:
        """The records at which one of the ticks' measures passed these marks in this batch."""
        readings = np.searchsorted(measure[span.readings], marks, "right")
        return self.batch.readings.records[span.readings][readings]

    def close(self) -> None:
        """The batch's refusals are final."""
        for partition, _, readings, _ in self.spans.values():
            last_record = self.batch.readings.records[readings.stop - 1]
            if not partition.is_files:
                partition.refusals.close_batch(int(self.batch.offsets[last_record]))
