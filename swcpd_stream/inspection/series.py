"""Rows of several interleaved series, and the evidence that a field tells them apart."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Groups = NDArray[np.intp]
Numbers = NDArray[np.float64]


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


def runs_one_way(values: Numbers, groups: Groups) -> bool:
    moves = steps(values, groups)
    rising = share(moves[moves != 0] > 0)
    return bool(moves.any()) and not 0.1 < rising < 0.9


@dataclass(frozen=True)
class Split:
    """What happens to the series `before` when a field's values divide them further."""

    before: Groups
    after: Groups

    def interleaves(self) -> bool:
        """Whether the values alternate, as devices do, or follow each other, as batches do."""
        switches = np.count_nonzero(steps(self.after.astype(np.float64), self.before))
        return bool(switches >= 2 * count(self.after))

    def takes_turns(self) -> bool:
        position = np.empty(len(self.before))
        position[np.argsort(self.before, kind="stable")] = np.arange(len(position))
        gaps = steps(position, self.after)
        usual = np.median(gaps) if len(gaps) else 0
        return bool(usual >= 2 and share(np.abs(gaps - usual) <= 0.25 * usual) >= 0.9)

    def untangles(self, times: Numbers) -> bool:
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
