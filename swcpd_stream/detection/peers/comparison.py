"""What each series should have given in one step, how far it is from that, and what it learns."""

from typing import NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.peers.reference import (
    FEWEST,
    FLOOR,
    OUT,
    SETTLED,
    WELL,
    Reference,
    average,
    between,
)
from swcpd_stream.detection.peers.state import GAP, LASTING, REFERENCE, STEPS, SUDDEN, WINDOW
from swcpd_stream.detection.table import Rows, Table

APART = 3.5  # Robust deviations from the others' offsets.
LAG = 4  # Steps that a device may be behind the others.


class Step(NamedTuple):
    """One step of some series. All arrays are (series,)."""

    rows: Rows
    value: Array
    reference: Array
    low: Array  # What its sound peers gave.
    high: Array
    peers: Array  # How many those are.
    is_upper: Array  # Whether the reference is above its mean.
    is_judged: Array
    is_learnt: Array
    patience: Array  # Steps out in a row that make a fault.
    spread: Array
    close_spread: Array  # As it would be if its group moved together.
    usual_spread: Array  # Its group's wider one, which no single step moves.
    residual: Array  # From what it gives while it is well.
    fault: Array  # The residual that its lasting fault would have caused.
    miss: Array  # How far it is from the nearest thing that could be expected of it.
    beyond: Array  # Spreads outside all that could be expected of it, signed.
    apart: Array  # How far its offset is from the others', signed. 1 is too far; NaN unknown.


def compare(series: Table, groups: Table, rows: Rows, value: Array, number: int) -> Step:
    """Hold distinct series against their groups, each of which has at least FEWEST of them here.

    The groups learn from it. The series do so in `learn`, once their faults are known.
    """
    own, is_open = series["group"][rows], series["open"].take(rows, axis=0)
    group = Reference(groups, own, value, ~either(is_open), number)
    of, lines = group.of, series["usual"].take(rows, axis=0)
    levels, reference = group.level.take(of, axis=0), group.median[of]
    usual = _along(lines, levels, reference)
    residual = value - reference - usual
    typical, variety = group.typical(residual), group.typical(value - reference)[of]
    close = _spread(series, rows, group, typical)
    # A new device may have any offset that the others have.
    is_new = lines[:, STEPS, 0] + lines[:, STEPS, 1] < WINDOW
    close = np.where(is_new, np.maximum(close, variety), close)
    spread = np.fmax(close, group.envelope[of] / 2)

    def residual_of(name: str, chosen: Array) -> Array:
        found, at = np.zeros(len(rows)), np.flatnonzero(chosen)
        found[at] = _along(series[name][rows[at]], levels[at], reference[at]) - usual[at]
        return found

    fault = residual_of("faulty", is_open[:, LASTING])
    accepted = residual_of("accepted", series["mark"][rows])
    # To come closer to the others is no fault, unless they are all of different sizes.
    usual_spread = (group.spread.max(axis=1) + FLOOR * group.width)[of]
    alike = np.where(variety < OUT * usual_spread, -usual, 0)
    well = np.stack([np.zeros(len(rows)), alike, accepted])
    least, most = np.minimum(well.min(axis=0), fault), np.maximum(well.max(axis=0), fault)
    excess = residual - np.clip(residual, least, most)
    beyond = np.where(excess == 0, 0, excess / spread)

    low, high, peers = _band(group, value, beyond)
    group.learn(typical, low, high)
    shifted, patience = value - groups["origin"][own], group.patience[of]
    at = np.flatnonzero(np.abs(beyond) >= WELL)
    sway = np.minimum(np.abs(residual[at]), np.abs(value[at])) / 3 + FLOOR * group.width[of[at]]
    patience[at] += LAG * _is_behind(series, rows[at], shifted[at], sway, number)
    series["recent"][rows, number % WINDOW] = shifted
    return Step(
        rows=rows,
        value=value,
        reference=reference,
        low=low[of],
        high=high[of],
        peers=peers,
        is_upper=group.is_upper[of],
        is_judged=group.is_judged[of],
        is_learnt=group.is_learnt[of],
        patience=patience,
        spread=spread,
        close_spread=close,
        usual_spread=usual_spread,
        residual=residual,
        fault=fault,
        miss=np.abs(residual - well).min(axis=0),
        beyond=beyond,
        apart=_apart(series, rows, group, lines, levels),
    )


def learn(series: Table, step: Step) -> None:
    """A series' normal offset learns nothing from a fault, nor from a step that may begin one."""
    is_open, half = series["open"].take(step.rows, axis=0), step.is_upper.astype(np.intp)
    gap, reach = step.value - step.reference, WELL * step.close_spread
    clipped = gap - step.residual + np.clip(step.residual, -reach, reach)
    within = np.abs(step.beyond) * step.spread <= OUT * step.close_spread
    goes_on = is_open[:, SUDDEN] & (series["calm"][:, SUDDEN][step.rows] < 1)
    for name, chosen, gaps in (
        ("usual", within & ~either(is_open), clipped),
        ("faulty", np.where(is_open[:, LASTING], np.abs(step.beyond) < OUT, goes_on), gap),
    ):
        chosen, lines = np.flatnonzero(chosen & step.is_learnt), series[name]
        at = 6 * step.rows[chosen] + half[chosen]
        counts = lines.take(at + 2 * STEPS)
        average(lines, at + 2 * REFERENCE, counts, step.reference[chosen])
        average(lines, at + 2 * GAP, counts, gaps[chosen])
        lines.put(at + 2 * STEPS, counts + 1)
    chosen = np.flatnonzero(within & step.is_learnt & ~either(is_open))
    counts = series["scatter_steps"].take(at := 2 * step.rows[chosen] + half[chosen])
    average(series["scatter"], at, counts, 1.25 * np.minimum(step.miss, reach)[chosen])
    series["scatter_steps"].put(at, counts + 1)


def either(pairs: Array) -> Array:
    return np.asarray(pairs[:, 0] | pairs[:, 1])


def _spread(series: Table, rows: Rows, group: Reference, typical: Array) -> Array:
    """The widest of its group's usual one, its group's in this step, and its own."""
    few = 1 + 2 / group.grouping.count(group.trusted)  # Few residuals look smaller than they are.
    shared = np.maximum(group.usual_spread * few, typical)[group.of]
    own = between(series["scatter"].take(rows, axis=0), group.place[group.of])
    return np.asarray(np.maximum(shared, own) + (FLOOR * group.width)[group.of])


def _band(group: Reference, value: Array, beyond: Array) -> tuple[Array, Array, Array]:
    """What the middle four fifths of each group's sound series gave, and each series' peers."""
    of, grouping = group.of, group.grouping
    sound = group.trusted & (np.abs(beyond) < OUT)
    if not group.together.all():  # Without the farthest, which in a small cohort would be the band.
        distance = np.abs(value - group.median[of])
        (farthest,) = grouping.quantiles(distance, group.trusted, 1)
        sound = np.where(group.together[of], sound, group.trusted & (distance < farthest[of]))
    low, high = grouping.quantiles(value, sound, 0.1, 0.9)
    peers = np.maximum(grouping.count(sound)[of] - sound, 1)
    return np.fmin(low, group.median), np.fmax(high, group.median), peers


def _is_behind(series: Table, rows: Rows, value: Array, sway: Array, number: int) -> Array:
    """Whether each has only stayed as it was, as one that starts or stops later than the others."""
    past = series["recent"][rows[:, None], np.arange(number - LAG - 1, number) % WINDOW]
    return np.asarray(np.abs(past - value[:, None]).max(axis=1) < sway)


def _apart(series: Table, rows: Rows, group: Reference, usual: Array, levels: Array) -> Array:
    """Offsets are compared at the upper level."""
    of, grouping, is_ill = group.of, group.grouping, series["open"][:, LASTING][rows]
    lines = usual.copy()
    lines[is_ill] = series["faulty"][rows[is_ill]]
    offset = _along(lines, levels, levels[:, 1])
    among = ~is_ill & (settled := lines[:, STEPS, 1] >= 2 * SETTLED)
    distance = offset - grouping.quantiles(offset, among, 0.5)[0][of]
    (deviation,) = grouping.quantiles(1.4826 * np.abs(distance), among, 0.5)
    count = grouping.count(among)
    deviation = group.settle(deviation, count >= FEWEST - 1)
    limit = APART * deviation * (1 + (8 / count) ** 2)  # A few may be close by chance.
    limit = np.maximum(limit, np.maximum(FLOOR * group.width, group.spread[:, 1]))
    at = np.flatnonzero(series["mark"][rows])
    accepted = 1.5 * _along(series["accepted"][rows[at]], levels[at], levels[at, 1])
    distance[at] -= np.clip(distance[at], np.minimum(accepted, 0), np.maximum(accepted, 0))
    is_known = settled & (group.together & (count >= FEWEST - 1))[of]
    return np.where(is_known, distance / limit[of], np.nan)


def _along(lines: Array, levels: Array, reference: Array) -> Array:
    """Each line's offset at this reference. A point without steps stands at its group's level."""
    low, high = (
        np.where(lines[:, STEPS, half] > 0, lines[:, REFERENCE, half], levels[:, half])
        for half in (0, 1)
    )
    place = np.where(high > low, (reference - low) / (high - low), reference > low)
    return between(lines[:, GAP], np.clip(place, -0.5, 2))
