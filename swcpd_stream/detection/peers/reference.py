"""What a group gave in one step, what each of its series should have given, and learning that.

Only quantiles are taken across devices, so the order of the series never shows in a result.
"""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.peers.state import HIGH, LASTING, LOW, MEDIAN, SUDDEN, WINDOW
from swcpd_stream.detection.table import Rows, Table

FEWEST = 4  # Devices in a step. Of three, one is the median, and its residual is always zero.
MEMORY = 3 * WINDOW  # Steps at each level that offsets and spreads average over.
SETTLED = WINDOW // 3  # Steps at a level, after which a mean says something.
OUT, WELL = 4.0, 2.0  # Spreads from what was expected.
APART = 3.5  # Robust deviations from the others' offsets.
# Shares of a group's width, which is the distance between its two levels:
FLOOR, APART_FLOOR = 0.035, 0.01  # Of every spread, and of that deviation.
TIGHT = 0.08  # With a wider spread, a series must be out for longer than two steps.
JOIN, PART = 0.2, 0.3  # With a spread below the one, it moves together, until above the other.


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


@dataclass(frozen=True)
class Step:
    """One step of some series. All arrays are (series,)."""

    rows: Rows
    value: Array
    reference: Array
    low: Array  # What its sound peers gave.
    high: Array
    peers: Array
    is_upper: Array  # Whether the reference is above its mean.
    is_judged: Array
    patience: Array  # Steps out in a row that make a fault.
    spread: Array
    close_spread: Array  # As it would be if its group moved together.
    residual: Array  # From what it gives while it is well.
    fault: Array  # The residual that its lasting fault would have caused.
    beyond: Array  # Spreads outside all that could be expected of it, signed.
    apart: Array  # How far its offset is from the others', signed. 1 is too far; NaN unknown.


def compare(series: Table, groups: Table, rows: Rows, value: Array, number: int) -> Step:
    """Hold distinct series against their groups, each of which has at least FEWEST of them here.

    The groups learn from it. The series do so in `learn`, once their faults are known.
    """
    is_present = np.bincount(group := series["group"][rows]) > 0
    own, of = np.flatnonzero(is_present), (np.cumsum(is_present) - 1)[group]
    grouping, is_open = Grouping(of), series["open"].take(rows, axis=0)
    steps, level, together = groups["steps"][own], groups["level"][own], groups["together"][own]
    total, width = steps.sum(axis=1), np.where(steps.all(axis=1), np.ptp(level, axis=1), 0)
    is_well = ~either(is_open)
    reference, trusted = _reference(groups, own, grouping, value, is_well, number)
    groups["mean"][own] += (reference - groups["mean"][own]) / np.minimum(total + 1, 2 * MEMORY)
    half = (reference > groups["mean"][own]).astype(np.intp)
    place = np.clip(np.where(width > 0, (reference - level[:, 0]) / width, half), -0.5, 2)

    usual = _between(series["offset"].take(rows, axis=0), place[of])
    residual = value - reference[of] - usual
    (typical,) = grouping.quantiles(1.5 * np.abs(residual), trusted, 0.5)
    learnt = _between(groups["spread"][own], np.clip(place, 0, 1))
    close = np.maximum(learnt * (1 + 2 / grouping.count(trusted)), typical) + FLOOR * width
    # Devices that go their own ways still keep to a common range, which one may be far from.
    envelope = np.zeros(len(own))
    recent = groups["recent"][own[~together]]
    envelope[~together] = np.fmax.reduce(recent[:, HIGH], 1) - np.fmin.reduce(recent[:, LOW], 1)
    is_judged = (total >= WINDOW) & (together | ((envelope > 0) & (learnt > 1e-3 * envelope)))
    spread = np.fmax(close, envelope / 2)[of]
    if (new := np.add(*series["offset_steps"].take(rows, axis=0).T) < WINDOW).any():
        # A new device may have any offset that the others have.
        (variety,) = grouping.quantiles(np.abs(usual), trusted & ~new, 0.75)
        spread[new] = np.hypot(spread[new], np.nan_to_num(variety)[of[new]])

    # To come closer to the others is never a fault.
    fault = np.where(
        is_open[:, LASTING], _between(series["faulty"].take(rows, axis=0), place[of]) - usual, 0
    )
    least, most = (edge(edge(-usual, fault), 0) for edge in (np.minimum, np.maximum))
    excess = residual - np.clip(residual, least, most)
    beyond = np.where(excess == 0, 0, excess / spread)
    sound = trusted & ((np.abs(beyond) < OUT) | ~together[of])
    low, high = grouping.quantiles(value, sound, 0.1, 0.9)
    low, high = np.fmin(low, reference), np.fmax(high, reference)

    # One step in which many are out says little about how close the others keep.
    most_learnt = np.where(steps.min(axis=1) > FEWEST, WELL * learnt + FLOOR * width, np.inf)
    _average(groups["level"], groups["steps"], own, half, reference)
    _average(groups["spread"], groups["steps"], own, half, np.minimum(typical, most_learnt))
    groups["steps"][own, half] += 1
    looseness = groups["spread"][own].mean(axis=1) / width
    groups["together"][own] = (total >= WINDOW) & (looseness < np.where(together, PART, JOIN))
    patience = np.where(together, np.maximum(2, (looseness / TIGHT) ** 2 * 2), WINDOW // 2)
    origin = groups["origin"][own] = np.where(total > 0, groups["origin"][own], reference)
    groups["recent"][own, :, number % WINDOW] = (np.stack([reference, low, high]) - origin).T
    series["recent"][rows, number % WINDOW] = value - origin[of]
    return Step(
        rows=rows,
        value=value,
        reference=reference[of],
        low=low[of],
        high=high[of],
        peers=grouping.sizes[of] - 1,
        is_upper=half[of] == 1,
        is_judged=is_judged[of],
        patience=patience[of],
        spread=spread,
        close_spread=close[of],
        residual=residual,
        fault=fault,
        beyond=beyond,
        apart=_apart(series, rows, grouping, np.where(together, width, np.nan)),
    )


def learn(series: Table, step: Step) -> None:
    """A series' normal offset learns nothing from a fault, nor from a step that may begin one."""
    is_open, half = series["open"].take(step.rows, axis=0), step.is_upper.astype(np.intp)
    gap, reach = step.value - step.reference, WELL * step.close_spread
    clipped = gap - step.residual + np.clip(step.residual, -reach, reach)
    within = ~(np.abs(step.beyond) * step.spread > OUT * step.close_spread)
    goes_on = is_open[:, SUDDEN] & (series["calm"][:, SUDDEN][step.rows] == 0)
    for name, chosen, values in (
        ("offset", within & ~either(is_open), clipped),
        ("faulty", np.where(is_open[:, LASTING], np.abs(step.beyond) < OUT, goes_on), gap),
    ):
        rows, steps = step.rows[chosen], series[f"{name}_steps"]
        _average(series[name], steps, rows, half[chosen], values[chosen])
        steps.ravel()[2 * rows + half[chosen]] += 1


def _reference(
    groups: Table, own: Rows, grouping: Grouping, value: Array, is_well: Array, number: int
) -> tuple[Array, Array]:
    """Each group's median, and the series that it was taken of.

    A fault must not take the reference with it, whether it spreads or strikes most at once. In
    that case, those count which go on as the group did a step ago and a window ago.
    """
    of = grouping.of
    trusted = is_well | (grouping.count(is_well) < FEWEST - 1)[of]
    (median,) = grouping.quantiles(value, trusted, 0.5)
    spread = groups["spread"][own].max(axis=1) + FLOOR * np.ptp(groups["level"][own], axis=1)
    stayed = trusted & (np.abs(value - median[of]) > OUT * spread[of])
    for column in (number - 1) % WINDOW, number % WINDOW:
        past = groups["recent"][own, MEDIAN, column] + groups["origin"][own]
        stayed &= np.abs(value - past[of]) < np.abs(median - past)[of]
    is_split = grouping.count(stayed) >= np.maximum(FEWEST - 1, grouping.sizes // 10)
    if (is_split := is_split & groups["together"][own]).any():
        trusted = np.where(is_split[of], stayed, trusted)
        (median,) = grouping.quantiles(value, trusted, 0.5)
    return median, trusted


def _apart(series: Table, rows: Rows, grouping: Grouping, width: Array) -> Array:
    of, is_ill = grouping.of, series["open"][:, LASTING][rows]
    offset = np.where(is_ill, series["faulty"][:, 1][rows], series["offset"][:, 1][rows])
    steps = np.where(is_ill, series["faulty_steps"][:, 1][rows], series["offset_steps"][:, 1][rows])
    among = ~is_ill & (settled := steps >= 2 * SETTLED)
    distance = offset - grouping.quantiles(offset, among, 0.5)[0][of]
    (deviation,) = grouping.quantiles(np.abs(distance), among, 0.5)
    count = grouping.count(among)
    limit = APART * np.maximum(1.4826 * deviation * (1 + 4 / count), APART_FLOOR * width)
    accepted = 1.5 * series["accepted"][rows]
    distance -= np.clip(distance, np.minimum(accepted, 0), np.maximum(accepted, 0))
    return np.where(settled & (count >= FEWEST - 1)[of], distance / limit[of], np.nan)


def either(pairs: Array) -> Array:
    return np.asarray(pairs[:, 0] | pairs[:, 1])


def _between(pairs: Array, place: Array) -> Array:
    """The line through each pair, which stands at places 0 and 1."""
    return np.asarray(pairs[:, 0] + (pairs[:, 1] - pairs[:, 0]) * place)


def _average(means: Array, steps: Array, rows: Rows, half: Array, values: Array) -> None:
    means, at = means.ravel(), 2 * rows + half
    means[at] += (values - means[at]) / np.minimum(steps.take(at) + 1, MEMORY)
