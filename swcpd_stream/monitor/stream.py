"""The readings of one batch on their way through the stages, laid out device after device."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from swcpd_stream.readings.batch import Block, Readings

Index = NDArray[np.intp]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

SHORT_RUN = 16  # Readings. `reduceat` is slow for the few that a device of a fleet has in a batch.


class Runs:
    """The stretches of equal slots in an array. `carried` is always one value a run."""

    def __init__(self, slots: Index) -> None:
        edges = np.ones(len(slots) + 1, bool)
        np.not_equal(slots[1:], slots[:-1], out=edges[1:-1])
        bounds = np.flatnonzero(edges)
        self.first: Index = bounds[:-1]
        self.last: Index = bounds[1:] - 1
        self.counts: Index = np.diff(bounds)
        self.slots: Index = slots[self.first]

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """One value a run to one value a reading."""
        return np.repeat(values, self.counts)

    def previous(self, values: NDArray[Any], carried: NDArray[Any]) -> NDArray[Any]:
        """Each reading's predecessor in its run."""
        shifted = np.empty_like(values)
        shifted[1:] = values[:-1]
        shifted[self.first] = carried
        return shifted

    def total(self, values: NDArray[Any], carried: NDArray[Any]) -> Ints:
        """Running sums within each run. Whole numbers only, so that batch splits cannot show."""
        sums = np.cumsum(values, dtype=np.int64)
        totals: Ints = sums + self.spread(carried - sums[self.first] + values[self.first])
        return totals

    def latest(self, marked: Mask) -> Index:
        """The position of the newest marked reading so far in the run, or -1."""
        newest = np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))
        return np.where(newest >= self.spread(self.first), newest, -1)

    def highest(self, values: Ints, carried: Ints) -> Ints:
        """Running maxima within each run, for values that seldom fall."""
        highest = values.copy()
        for run in self.containing(values < self.previous(values, carried)).tolist():
            own = slice(self.first[run], self.last[run] + 1)
            highest[own] = np.maximum(np.maximum.accumulate(values[own]), carried[run])
        return highest

    def extremes(self, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The least and the most (runs, features) of each run's values, NaN aside."""
        if (longest := int(self.counts.max())) > SHORT_RUN:
            return np.fmin.reduceat(values, self.first), np.fmax.reduceat(values, self.first)
        least = values.take(self.first, axis=0)
        most = least.copy()
        for step in range(1, longest):
            layer = values.take(np.minimum(self.first + step, self.last), axis=0)
            np.fmin(least, layer, out=least)
            np.fmax(most, layer, out=most)
        return least, most

    def containing(self, marked: Mask) -> Index:
        """The runs in which some reading is marked."""
        return np.unique(np.searchsorted(self.last, np.flatnonzero(marked)))


def stable_order(keys: NDArray[Any]) -> Index:
    """A stable argsort of keys from 0 to 2**31, several times as fast as NumPy's of wide ones."""
    if keys.max(initial=0) < 2**16:
        return np.argsort(keys.astype(np.uint16), kind="stable")
    packed = (keys.astype(np.int64) << 32) | np.arange(len(keys))
    packed.sort()
    return packed & 0xFFFF_FFFF


def groups(keys: NDArray[Any]) -> Iterator[tuple[int, Index]]:
    """Each distinct key, from the lowest, with its positions in order."""
    if not len(keys):
        return
    low, high = int(keys.min()), int(keys.max())
    if low == high:
        yield low, np.arange(len(keys))
        return
    order = stable_order(keys - low) if high - low < 2**31 else np.argsort(keys, kind="stable")
    runs = Runs(keys[order])
    for key, first, last in zip(runs.slots.tolist(), runs.first, runs.last, strict=True):
        yield key, order[first : last + 1]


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
        block, row = readings.places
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

    def periods(self, done: Ints, length: int) -> Iterator[tuple["Stream", Index]]:
        """Rounds in which no device begins another period of `length` readings.

        done: for each device, how many readings its current period has had.
        """
        runs, cuts = self.runs, np.zeros(len(self), bool)
        if (done + runs.counts > length).any():
            cuts = (np.arange(len(self)) + runs.spread(done - runs.first)) % length == 0
            cuts[runs.first] = False
        return self.rounds(cuts)
