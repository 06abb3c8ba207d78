"""When a series' fault begins, grows and ends.

A sudden fault is a departure from the series' own offset. A lasting one is an offset that is far
from the others', or a sudden fault that has stayed. A further, sudden fault may come on top of it.
"""

from typing import NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.peers.reference import OUT, SETTLED, WELL, Step, either
from swcpd_stream.detection.peers.state import LASTING, SUDDEN, WINDOW
from swcpd_stream.detection.table import Rows, Table

CALM = 4.0  # Steps in which a fault would plainly have shown, and did not, end it.
MOST_SCORE = 100.0


class Wishes(NamedTuple):
    """What settings ask of each series. All arrays are (series,)."""

    side: Array  # 1 or -1 if only that side matters, else 0.
    min_effect: Array
    sensitivity: Array


class Faults(NamedTuple):
    """The series of a step that have or had a fault. All but `at` are (those series, kinds)."""

    at: Rows  # Their places in the step.
    was_open: Array
    shows: Array  # It is outside its peers' band, on the fault's side.
    is_worst: Array
    ended: Array


def follow(series: Table, step: Step, wishes: Wishes, begins: Array) -> Faults:
    """begins: (series, 2), the number of this step and the index of its first reading."""
    rows, was_open = step.rows, series["open"].take(step.rows, axis=0)
    outside = np.sign(step.value - np.clip(step.value, step.low, step.high))
    matters = step.is_judged & (outside * wishes.side >= 0)
    matters &= np.abs(step.value - step.reference) >= wishes.min_effect
    is_out = matters & (step.beyond * wishes.sensitivity * outside >= OUT)
    side, run = (outside * is_out).astype(np.int32), series["run"][rows]
    run = series["run"][rows] = side + np.where(run * side > 0, run, 0)
    is_sudden = np.abs(run) >= step.patience
    is_apart = matters & step.is_upper & (step.apart * wishes.sensitivity * outside >= 1)
    is_apart &= ~is_out & ~either(was_open)
    begun = is_apart | (np.abs(run) == 1)
    series["run_start"][rows[begun]] = begins[begun]

    opened = np.stack([is_sudden, is_apart], axis=1) & ~was_open
    at = np.flatnonzero(either(was_open | opened))
    if not len(at):
        return Faults(at, *np.zeros((4, 0, 2), bool))
    rows, opened, is_out = rows[at], opened[at], is_out[at]
    _begin(series, rows, opened)
    is_open, spread, reference = series["open"][rows], step.spread[at], step.reference[at]
    lasting = np.where(opened[:, LASTING], step.value[at] - reference, step.residual[at])
    gap = np.stack([step.residual[at] - step.fault[at], lasting], axis=1)
    # A lasting fault is scored by its offset, which one bad step does not move.
    size = np.stack([np.abs(step.beyond[at]), np.abs(step.fault[at]) / spread], axis=1)
    score = np.clip(np.nan_to_num(size / OUT), 1, MOST_SCORE)
    shows = np.stack([is_out, ~is_out & (step.is_upper[at] | (size[:, LASTING] > OUT))], axis=1)
    shows &= is_open & (outside[at, None] * series["gap"][rows] > 0)
    is_worst = opened | (shows & (score > series["score"][rows]))
    for name, now in (("gap", gap), ("level", reference[:, None]), ("score", score)):
        series[name][rows] = np.where(is_worst, now, series[name][rows])
    series["given"][rows] += step.value[at, None] * is_open
    series["due"][rows] += reference[:, None] * is_open

    towards = gap * np.sign(series["gap"][rows]) / spread[:, None]
    calm = _calm(series, rows, towards, size[:, LASTING], reference, spread)
    calm[is_out, SUDDEN] = 0
    # A lasting fault that fades leaves nothing that a step could tell from being well.
    at_rest = np.abs(series["faulty"][rows, 0] - series["offset"][rows, 0]) < WELL * spread
    calm[(np.abs(step.apart[at]) < 0.5) & at_rest & ~is_out, LASTING] = CALM
    series["calm"][rows] = calm * is_open
    ended = is_open & (calm >= CALM) & ~opened
    series["open"][rows] = is_open & ~ended
    return Faults(at, is_open, shows | opened, is_worst, ended)


def has_stayed(series: Table, rows: Rows) -> bool:
    """Whether the sudden faults of these series are known well enough to be expected."""
    steps = series["faulty_steps"][rows]
    return bool((steps.sum(axis=1) >= WINDOW).all() and (steps >= SETTLED).all())


def stay(series: Table, rows: Rows) -> None:
    """These sudden faults become lasting ones, which makes room for further faults."""
    for name in ("open", "gap", "level", "score", "calm", "given", "due"):
        series[name][rows, LASTING] = series[name][rows, SUDDEN]
    series["open"][rows, SUDDEN] = False


def accept(series: Table, rows: Rows, kind: int) -> None:
    """What these series do now is their normal. To be like the others still is, too."""
    seen = series["faulty_steps"][rows] > 0
    offset = np.where(seen, series["faulty"][rows], series["offset"][rows])
    if kind == SUDDEN:  # On top of a lasting fault, it has not been learnt.
        offset += series["gap"][rows, SUDDEN, None] * series["open"][rows, LASTING, None]
    series["offset"][rows], series["accepted"][rows] = offset, offset[:, 1]
    series["open"][rows, kind], series["run"][rows] = False, 0


def take_back(series: Table, rows: Rows) -> None:
    """What was accepted is not normal after all, so these series are judged as new ones."""
    for name in ("offset", "offset_steps", "accepted", "mark"):
        series[name][rows] = 0


def _begin(series: Table, rows: Rows, opened: Array) -> None:
    first = rows[~series["open"][rows].any(axis=1)]
    series["faulty"][first], series["faulty_steps"][first] = series["offset"][first], 0
    # The offset that it had learnt was the fault, and to be well is to be like the others.
    apart = rows[opened[:, LASTING]]
    series["faulty_steps"][apart] = series["offset_steps"][apart]
    series["offset"][apart] = 0
    at, kinds = np.nonzero(opened)
    series["open"][rows[at], kinds] = True
    for name in ("score", "calm", "given", "due"):
        series[name][rows[at], kinds] = 0


def _calm(
    series: Table, rows: Rows, towards: Array, lasting: Array, reference: Array, spread: Array
) -> Array:
    """The evidence of being well, with this step's. At night, to look well proves little.

    towards: (series, kinds), how many spreads each is out in its fault's direction.
    lasting: (series,), how many its lasting fault would have put it out.
    """
    ratio = (np.abs(reference) + spread) / (np.abs(series["level"][rows, SUDDEN]) + spread)
    likeness = np.minimum(ratio, 1 / ratio)
    would_show = (likeness >= 0.5) | (np.abs(series["gap"][rows, SUDDEN]) * likeness > OUT * spread)
    weight = np.nan_to_num(np.stack([would_show, np.minimum(lasting / OUT, 1) ** 2], axis=1))
    looks_well = (towards > -OUT) & (towards < WELL)
    looks_well[:, LASTING] &= towards[:, LASTING] < lasting / 2
    calm = series["calm"][rows]
    return np.asarray(np.where(looks_well, calm + weight, np.maximum(calm - 2 * weight, 0)))
