"""Rows of several interleaved series: what tells them apart, and when they are read as one."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.batch import Block, Readings
from swcpd_stream.readings.selection import why_left_out

Groups = NDArray[np.intp]
Numbers = NDArray[np.float64]

_MOST_ROWS, _MOST_BLOCKS, _MOST_SIGNALS = 20_000, 8, 16
HUGE = 1e150  # Sums and differences of smaller numbers cannot overflow.


def codes(values: Iterable[Hashable]) -> Groups:
    """The same number for the same value, counting from 0."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(value, len(seen)) for value in values], np.intp)


def crossed(first: Groups, second: Groups) -> Groups:
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def count(groups: Groups) -> int:
    return int(groups.max()) + 1


def steps(values: Numbers, groups: Groups) -> Numbers:
    """The change from each value to the next of its group."""
    known = np.flatnonzero(~np.isnan(values))
    order = known[np.argsort(groups[known], kind="stable")]
    with np.errstate(over="ignore"):
        return np.diff(values[order]).compress(np.diff(groups[order]) == 0)


def share(flags: NDArray[np.bool_]) -> float:
    return float(flags.mean()) if len(flags) else 0.0


@dataclass(frozen=True)
class Split:
    """What happens to the series `before` when a field's values divide them further."""

    before: Groups
    after: Groups

    def interleaves(self) -> bool:
        """Whether the values alternate, as devices do, or follow each other, as batches do."""
        switches = np.count_nonzero(steps(self.after.astype(np.float64), self.before))
        return bool(switches >= 2 * count(self.after))

    def is_round_robin(self) -> bool:
        position = np.empty(len(self.before))
        position[np.argsort(self.before, kind="stable")] = np.arange(len(position))
        gaps = steps(position, self.after)
        usual = np.median(gaps) if len(gaps) else 0
        return bool(usual >= 2 and share(np.abs(gaps - usual) <= 0.25 * usual) >= 0.9)

    def orders_times(self, times: Numbers) -> bool:
        """Whether times that repeated or went back no longer do."""
        before, after = steps(times, self.before), steps(times, self.after)
        if share(after == 0) > 0.02:
            return False
        if share(before == 0) >= 0.2:
            # Any field with very many values parts equal times by chance.
            return count(self.after) * share(before != 0) <= 4 * count(self.before)
        direction = np.sign(np.median(after)) if len(after) else 0
        back = np.count_nonzero(before * direction < 0)
        new_series = count(self.after) - count(self.before)
        return bool(2 * back >= new_series and 20 * np.count_nonzero(after * direction < 0) < back)

    def smooths(self, values: Numbers) -> bool:
        """Whether a signal that jumped from row to row now moves in small steps."""
        before, after = np.abs(steps(values, self.before)), np.abs(steps(values, self.after))
        if len(after) < 10:
            return False
        return bool(0 < np.sum(after / len(after)) < 0.4 * np.sum(before / len(before)))


def find_mixed_feature(readings: Readings) -> str | None:
    """A feature that has several values at each time of a device, and each at a level of its own.

    A fast sensor with a coarse clock has several values too, but they share one level.
    """
    found = (_mixed_in(block, readings) for block in readings.blocks[:_MOST_BLOCKS])
    return next(filter(None, found), None)


def _mixed_in(block: Block, readings: Readings) -> str | None:
    timed = np.flatnonzero(readings.own_time[block.rows[:_MOST_ROWS]])
    if not len(timed):
        return None
    rows = block.rows[timed]
    devices = codes(readings.devices[row] for row in rows.tolist())
    moments = crossed(devices, np.unique(readings.times[rows], return_inverse=True)[1])
    order = np.argsort(moments, kind="stable")
    turns = _turns(moments[order])
    if share(turns > 0) < 0.25:
        return None
    split = Split(devices[order], crossed(devices[order], turns))
    signals = [at for at, name in enumerate(block.names) if not why_left_out(name)]
    for at in signals[:_MOST_SIGNALS]:
        if split.smooths(block.values[timed[order], at].clip(-HUGE, HUGE)):
            return block.names[at]
    return None


def _turns(moments: Groups) -> Groups:
    """Each reading's place among those of its moment. moments: ascending."""
    return np.arange(len(moments)) - np.searchsorted(moments, moments)
