"""The readings of one batch on their way through the monitor, device after device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from msgspec import Struct

from swcpd_stream.monitor.arrays import Index, Ints, Mask, Runs, groups
from swcpd_stream.readings.batch import Block, Readings


class LooseReading(Struct, array_like=True):
    """A reading that waits outside any batch. Snapshots hold these."""

    time: int
    own_time: bool
    values: dict[str, float]


@dataclass(frozen=True)
class Stream:
    """All arrays are (readings,). The values stay in their blocks until a detector needs them."""

    slots: Index
    times: Ints
    own_time: Mask
    records: Index
    block: Index
    row: Index  # Within the block.
    blocks: Sequence[Block]

    @classmethod
    def of(cls, readings: Readings, chosen: Index, slots: Index) -> "Stream":
        block, row = np.empty((2, len(readings)), np.intp)
        for number, one in enumerate(readings.blocks):
            block[one.rows], row[one.rows] = number, np.arange(len(one.rows))
        return cls(
            slots,
            readings.times[chosen],
            readings.own_time[chosen],
            readings.records[chosen],
            block[chosen],
            row[chosen],
            readings.blocks,
        )

    def __len__(self) -> int:
        return len(self.slots)

    @cached_property
    def runs(self) -> Runs:
        return Runs(self.slots)

    def take(self, chosen: Index) -> "Stream":
        return Stream(
            self.slots[chosen],
            self.times[chosen],
            self.own_time[chosen],
            self.records[chosen],
            self.block[chosen],
            self.row[chosen],
            self.blocks,
        )

    def without(self, dropped: Mask) -> "Stream":
        return self.take(np.flatnonzero(~dropped)) if dropped.any() else self

    def loose(self, position: int) -> LooseReading:
        block = self.blocks[int(self.block[position])]
        values = dict(zip(block.names, block.values[self.row[position]].tolist(), strict=True))
        return LooseReading(int(self.times[position]), bool(self.own_time[position]), values)

    def edited(self, dropped: Mask, added: Sequence[tuple[int, LooseReading]]) -> "Stream":
        """Drop some readings and put others in.

        Each added one goes before the reading at its position, and takes its device and record.
        """
        if not added:
            return self.without(dropped)
        positions = np.concatenate([[position for position, _ in added], np.flatnonzero(~dropped)])
        order = np.argsort(positions, kind="stable")
        stream = self.take(positions[order])
        places = np.flatnonzero(order < len(added))
        readings = [added[number][1] for number in order[places].tolist()]
        stream.times[places] = [reading.time for reading in readings]
        stream.own_time[places] = [reading.own_time for reading in readings]
        alike: dict[tuple[str, ...], list[int]] = {}
        for number, reading in enumerate(readings):
            alike.setdefault(tuple(reading.values), []).append(number)
        blocks = list(self.blocks)
        for names, numbers in alike.items():
            rows = places[numbers]
            stream.block[rows], stream.row[rows] = len(blocks), np.arange(len(rows))
            values = np.array([list(readings[number].values.values()) for number in numbers])
            blocks.append(Block(names, rows, values))
        return replace(stream, blocks=blocks)

    def rounds(self, cuts: Mask) -> Iterator[tuple["Stream", Index]]:
        """Split each device's readings before every cut. Gives each round with its positions."""
        if not cuts.any():
            yield self, np.arange(len(self))
            return
        for _, positions in groups(self.runs.total(cuts, np.zeros_like(self.runs.first))):
            yield self.take(positions), positions
