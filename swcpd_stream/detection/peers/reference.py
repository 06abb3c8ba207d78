"""What each group gave in one step, and what it learns of itself.

Only quantiles are taken across devices, so the order of the series never shows in a result.
"""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.peers.state import HIGH, LOW, MEDIAN, WINDOW
from swcpd_stream.detection.table import Rows, Table

FEWEST = 4  # Devices in a step. Of three, one is the median, and its residual is always zero.
MEMORY = 3 * WINDOW  # Steps at each level that offsets and spreads average over.
SETTLED = WINDOW // 3  # Steps at a level, after which a mean says something.
PUNCTUAL = 8 * WINDOW  # A group without a day off for so long is expected to start.
WIDENING = 60 * WINDOW  # Steps over which a group's devices may grow unlike, and it be normal.
OUT, WELL = 4.0, 2.0  # Spreads from what was expected.
# Shares of a group's width, which is the distance between its two levels:
FLOOR = 0.035  # Of every spread.
TIGHT = 0.08  # With a wider spread, a series must be out for longer than two steps.
LOOSE = 0.2  # With a wider one still, the devices do not move together.
LEAP = 10.0  # A reference that is so far off is a glitch, until it has been for SETTLED steps.


class Grouping:
    """Quantiles of each group's values. `of` numbers the groups from 0, without holes.

    Groups of about one size are the rows of one array, which sorts several times as fast.
    """

    def __init__(self, of: Rows) -> None:
        self.of, self.sizes = of, np.bincount(of)
        widths = 2 ** np.ceil(np.log2(self.sizes)).astype(np.intp)
        by_width = np.argsort(widths, kind="stable")
        self._first = np.empty_like(widths)
        self._first[by_width] = np.cumsum(widths[by_width]) - widths[by_width]
        order = np.argsort(of.astype(np.min_scalar_type(len(widths))), kind="stable")
        shifts = self._first - (np.cumsum(self.sizes) - self.sizes)
        self._places = np.empty_like(of)
        self._places[order] = np.arange(len(of)) + np.repeat(shifts, self.sizes)
        self._widths, counts = np.unique(widths, return_counts=True)
        self._ends = np.cumsum(self._widths * counts)

    def count(self, marked: Array) -> Array:
        return np.bincount(self.of[marked], minlength=len(self.sizes))

    def quantiles(self, values: Array, among: Array, *shares: float) -> list[Array]:
        """One (groups,) array for each share, with NaN for a group that has no value `among`."""
        ranked = np.full(self._ends[-1], np.inf)
        ranked[self._places] = np.where(among, values, np.inf)
        for part, width in zip(np.split(ranked, self._ends[:-1]), self._widths, strict=True):
            part.reshape(-1, width).sort()
        last, found = np.maximum(self.count(among) - 1, 0), []
        for share in shares:
            below = (place := share * last).astype(np.intp)
            low, high = (ranked[self._first + at] for at in (below, np.minimum(below + 1, last)))
            found.append(low + (high - low) * (place - below))
        return found


class Reference:
    """The groups of one step. Arrays are (groups,), but for `of` and `trusted`: (series,)."""

    def __init__(
        self, groups: Table, group: Rows, value: Array, is_well: Array, number: int
    ) -> None:
        is_present = np.bincount(group) > 0
        own, self.of = np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[group]
        self._groups, self._own, self._number = groups, own, number
        self.grouping, self._steps = Grouping(self.of), groups["steps"][own]
        self.level, self.together = groups["level"][own], groups["together"][own]
        self.spread, self._total = groups["spread"][own], self._steps.sum(axis=1)
        self.width = np.where(self._steps.all(axis=1), np.ptp(self.level, axis=1), 0)
        self.median, self.trusted = _median(groups, own, self.grouping, value, is_well, number)
        self.is_learnt = (self.grouping.count(is_well) > 0) & ~self._is_glitch()
        mean = groups["mean"][own]
        shift = (self.median - mean) / np.minimum(self._total + 1, 2 * MEMORY)
        self._mean = mean + np.where(self.is_learnt, shift, 0)
        self.is_upper = self.median > self._mean
        place = np.where(
            self.width > 0, (self.median - self.level[:, 0]) / self.width, self.is_upper
        )
        self.place = np.clip(place, 0, 1)  # From the one level to the other.
        self.usual_spread = between(self.spread, self.place)

        # Devices that go their own ways still keep to a common range, which one may be far from.
        self.envelope, recent = np.zeros(len(own)), groups["recent"][own[~self.together]]
        highest, lowest = np.fmax.reduce(recent[:, HIGH], 1), np.fmin.reduce(recent[:, LOW], 1)
        self.envelope[~self.together] = highest - lowest
        varies = (self.envelope > 0) & (self.usual_spread > 1e-3 * self.envelope)  # Unlike flags.
        self.is_judged = self.is_learnt & (self._total >= WINDOW) & (self.together | varies)
        looseness = self.spread.mean(axis=1) / self.width
        self.patience = np.where(
            self.together, 2 * np.maximum(looseness / TIGHT, 1) ** 2, WINDOW // 2
        )

    def typical(self, distances: Array) -> Array:
        """A robust deviation of the trusted series."""
        return self.grouping.quantiles(1.5 * np.abs(distances), self.trusted, 0.5)[0]

    def learn(self, spread: Array, low: Array, high: Array) -> None:
        groups, own, chosen = self._groups, self._own, self.is_learnt
        # One step in which many are out says little about how close the others keep.
        most = WELL * self.usual_spread + FLOOR * self.width
        spread = np.where(self._steps.min(axis=1) > FEWEST, np.minimum(spread, most), spread)
        counts = groups["steps"].take(at := (2 * own + self.is_upper)[chosen])
        average(groups["level"], at, counts, self.median[chosen])
        average(groups["spread"], at, counts, spread[chosen])
        groups["steps"].put(at, counts + 1)
        groups["mean"][own] = self._mean
        is_tight = groups["spread"][own].mean(axis=1) / self.width < LOOSE
        is_tight &= self._steps.min(axis=1) >= SETTLED // 2  # A few steps may agree by chance.
        groups["together"][own] = (self._total >= WINDOW) & is_tight
        origin = groups["origin"][own] = np.where(self._total, groups["origin"][own], self.median)
        before = groups["recent"][own, MEDIAN, self._number % WINDOW] + origin
        is_off = (np.abs(self.median) < FLOOR * self.width) & (before > self.level[:, 1])
        groups["day_off"][own[is_off]] = self._number
        bands = np.stack([self.median, low, high]) - origin
        groups["recent"][own, :, self._number % WINDOW] = bands.T

    def settle(self, deviation: Array, is_known: Array) -> Array:
        """How far offsets differ, or did of old if that is less: many may creep apart at once."""
        old = self._groups["variety"][self._own]
        now = np.where(is_known & self.together, deviation / self.width, np.nan)
        step = np.nan_to_num(now - old) / np.where(now > old, WIDENING, SETTLED)
        old = self._groups["variety"][self._own] = np.where(np.isnan(old), now, old + step)
        return np.asarray(np.fmin(deviation, old * self.width))

    def _is_glitch(self) -> Array:
        """Whether all give what they never have, as when their gateway sends an error code."""
        groups, limit = self._groups, LEAP * self.width
        mean = groups["mean"][self._own]
        far = (self._total >= WINDOW) & (limit > 0) & (np.abs(self.median - mean) > limit)
        past = groups["recent"][self._own[far], MEDIAN] + groups["origin"][self._own[far], None]
        far[far] = (np.abs(past - mean[far, None]) > limit[far, None]).sum(axis=1) < SETTLED
        return np.asarray(far)


def _median(
    groups: Table, own: Rows, grouping: Grouping, value: Array, is_well: Array, number: int
) -> tuple[Array, Array]:
    """Each group's median, and the series that it was taken of.

    A fault must not take the reference with it, whether it spreads or strikes most at once. In
    that case, those count which go on as the group did a step ago and a window ago. Or, where
    most stay off in a group that starts every day, those that have started.
    """
    of, sizes = grouping.of, grouping.sizes
    trusted = is_well | (grouping.count(is_well) == 0)[of]
    (median,) = grouping.quantiles(value, trusted, 0.5)
    spread = groups["spread"][own].max(axis=1) + FLOOR * np.ptp(groups["level"][own], axis=1)
    stayed = trusted & (np.abs(value - median[of]) > OUT * spread[of])
    pasts = groups["recent"][own, MEDIAN, np.array([[number - 1], [number]]) % WINDOW]
    pasts = pasts + groups["origin"][own]
    near = [np.abs(value - past[of]) < np.abs(median - past)[of] for past in pasts]
    is_overdue = (np.abs(median) < spread) & (pasts[1] - median > WELL * spread)
    is_overdue &= groups["day_off"][own] < number - PUNCTUAL
    stayed &= (near[0] & near[1]) | (is_overdue[of] & (value > median[of]))
    is_split = grouping.count(stayed) >= np.maximum(np.minimum(3, sizes // 2), sizes // 10)
    if (is_split := is_split & groups["together"][own]).any():
        trusted = np.where(is_split[of], stayed, trusted)
        (median,) = grouping.quantiles(value, trusted, 0.5)
    return median, trusted


def between(pairs: Array, place: Array) -> Array:
    """The line through each pair, which stands at places 0 and 1."""
    return np.asarray(pairs[:, 0] + (pairs[:, 1] - pairs[:, 0]) * place)


def average(means: Array, at: Rows, counts: Array, values: Array) -> None:
    """at: places in the flat array."""
    before = means.take(at)
    means.put(at, before + (values - before) / np.minimum(counts + 1, MEMORY))
