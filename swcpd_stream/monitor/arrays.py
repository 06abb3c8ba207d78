"""Array operations on readings that are laid out device after device."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Index = NDArray[np.intp]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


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

    def containing(self, marked: Mask) -> Index:
        """The runs in which some reading is marked."""
        return np.unique(np.searchsorted(self.last, np.flatnonzero(marked)))


def stable_order(keys: NDArray[Any]) -> Index:
    """A stable argsort of keys from 0 to 2**31. Sorting packed pairs is much faster."""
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
