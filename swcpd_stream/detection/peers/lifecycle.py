"""When a series' fault begins, grows and ends.

A sudden fault is a departure from the series' own offset. A lasting one is an offset that is far
from the others', or a sudden fault that has stayed. A further, sudden fault may come on top of it.
"""

from typing import NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.peers.comparison import Step, either
from swcpd_stream.detection.peers.reference import OUT, SETTLED, WELL
from swcpd_stream.detection.peers.state import BY_KIND, GAP, LASTING, STEPS, SUDDEN, WINDOW
from swcpd_stream.detection.table import Rows, Table

CALM = 4.0  # Steps in which a fault would plainly have shown, and did not, end it.
QUIET = 7 * WINDOW  # So do this many in which it only might have.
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
    ended: Array


def follow(series: Table, step: Step, wishes: Wishes, begins: Array) -> Faults:
    """begins: (series, 2), the number of this step and the index of its first reading."""
    rows, was_open = step.rows, series["open"].take(step.rows, axis=0)
    outside = np.sign(step.value - np.clip(step.value, step.low, step.high))
    matters = step.is_judged & (outside * wishes.side >= 0)
    matters &= np.abs(step.value - step.reference) >= wishes.min_effect
    is_out = matters & (step.beyond * wishes.sensitivity * outside >= OUT)
    # One that is held at a limit falls further behind as the others rise, by the same fault.
    ill = np.flatnonzero(is_out & was_open[:, LASTING])
    is_out[ill] = np.abs(step.value[ill] - series["value"][rows[ill], LASTING]) > step.spread[ill]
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
        return Faults(at, *np.zeros((3, 0, 2), bool))
    _begin(series, rows[at], opened[at])
    faulty = Step(*(column[at] for column in step))
    return Faults(at, *_go_on(series, faulty, opened[at], is_out[at], outside[at]))


def _go_on(
    series: Table, step: Step, opened: Array, is_out: Array, outside: Array
) -> tuple[Array, Array, Array]:
    """For series that have a fault: the flags of `Faults`."""
    rows, spread, is_judged = step.rows, step.spread, step.is_judged[:, None]
    is_open, sides = series["open"][rows], np.sign(series["gap"][rows])
    lasting = np.where(opened[:, LASTING], step.value - step.reference, step.residual)
    gap = np.stack([step.residual - step.fault, lasting], axis=1)
    # A lasting fault is scored by its offset, which one bad step does not move.
    size = np.stack([np.abs(step.beyond), np.abs(step.fault) / spread], axis=1)
    would_last = (step.is_upper | (size[:, LASTING] > OUT)) & (outside * sides[:, LASTING] > 0)
    shows = opened | (is_open & is_judged & np.stack([is_out, ~is_out & would_last], axis=1))
    score = np.clip(np.nan_to_num(size / OUT), 1, MOST_SCORE)
    series["score"][rows] = np.maximum(series["score"][rows], score * shows)
    series["given"][rows] += np.where(is_open & is_judged, step.value[:, None], 0)
    series["due"][rows] += np.where(is_open & is_judged, step.reference[:, None], 0)

    sides = np.where(shows, outside[:, None], sides)
    towards = gap * sides / spread[:, None]
    looks_well = (towards > -OUT) & (towards < WELL)
    looks_well[:, LASTING] &= towards[:, LASTING] < size[:, LASTING] / 2
    shows &= opened | ~looks_well
    _note(series, step, opened, shows, sides * np.abs(gap))
    weight = (
        np.where(looks_well, np.maximum(_would_show(series, step), CALM / QUIET), -2) * is_judged
    )
    weight[:, LASTING] *= np.nan_to_num(np.minimum(size[:, LASTING] / OUT, 1) ** 2)
    calm = np.maximum(series["calm"][rows] + weight, 0)
    calm[is_out, SUDDEN] = 0
    # A lasting fault that fades leaves nothing that a step could tell from being well.
    left = np.abs(series["faulty"][rows, GAP] - series["usual"][rows, GAP]).max(axis=1)
    has_faded = (np.abs(step.apart) < 0.5) & (left < WELL * step.usual_spread)
    calm[has_faded & ~is_out, LASTING] = CALM
    series["calm"][rows] = calm * is_open
    ended = is_open & (calm >= CALM) & ~opened
    series["open"][rows] = is_open & ~ended
    return is_open, shows, ended


def has_stayed(series: Table, rows: Rows) -> bool:
    """Whether the sudden faults of these series are known well enough to be expected."""
    steps = series["faulty"][rows, STEPS]
    return bool((steps.sum(axis=1) >= WINDOW).all() and (steps >= SETTLED).all())


def stay(series: Table, rows: Rows) -> None:
    """These sudden faults become lasting ones, which makes room for further faults."""
    for name in BY_KIND:
        series[name][rows, LASTING] = series[name][rows, SUDDEN]
    series["open"][rows, SUDDEN] = False


def accept(series: Table, rows: Rows, kind: int, mark: int) -> None:
    """What these series do now is normal for them. To be like the others still is, too."""
    lines = series["faulty"][rows]
    if kind == SUDDEN:  # On top of a lasting fault, it has not been learnt.
        lines[:, GAP] += series["gap"][rows, SUDDEN, None] * series["open"][rows, LASTING, None]
    series["accepted"][rows], series["mark"][rows] = lines, mark
    if kind == LASTING:
        series["usual"][rows] = lines
    series["open"][rows, kind], series["run"][rows], series["fault_mark"][rows] = False, 0, 0


def take_back(series: Table, rows: Rows, mark: int) -> None:
    """What this mark accepted is not normal after all, so those series are judged as new ones."""
    series["fault_mark"][rows] *= series["fault_mark"][rows] != mark
    rows = rows[series["mark"][rows] == mark]
    for name in ("usual", "scatter", "scatter_steps", "mark"):
        series[name][rows] = 0


def _begin(series: Table, rows: Rows, opened: Array) -> None:
    is_first = ~either(series["open"][rows])
    first = rows[is_first]
    series["faulty"][first], series["ended"][first] = series["usual"][first], 0
    # Of one that is apart, the offset that it had learnt was the fault. Well is like the others.
    series["faulty"][first, STEPS] *= opened[is_first, LASTING, None]
    series["usual"][rows[opened[:, LASTING]], GAP] = 0
    at, kinds = np.nonzero(opened)
    for name in BY_KIND:
        series[name][rows[at], kinds] = 0
    series["open"][rows[at], kinds] = True


def _note(series: Table, step: Step, opened: Array, shows: Array, gap: Array) -> None:
    """Keep where each fault has shown, since it was last on the other side."""
    rows, side, value = step.rows, np.sign(gap), step.value[:, None]
    is_new = opened | (side != np.sign(series["gap"][rows]))
    for name, now, edge in (
        ("best", value * side, np.minimum),
        ("lowest", step.reference[:, None], np.minimum),
        ("highest", step.reference[:, None], np.maximum),
    ):
        kept = series[name][rows]
        series[name][rows] = np.where(shows, np.where(is_new, now, edge(kept, now)), kept)
    for name, now in (("gap", gap), ("value", value)):
        series[name][rows] = np.where(shows, now, series[name][rows])


def _would_show(series: Table, step: Step) -> Array:
    """(series, kinds): whether to look well now proves something. At night, it does not.

    It does where the fault has shown before, or with a value that the fault has never allowed.
    """
    value, reference, spread = (one[:, None] for one in (step.value, step.reference, step.spread))
    gap, last, best, lowest, highest = (
        series[name][step.rows] for name in ("gap", "value", "best", "lowest", "highest")
    )
    is_better = value * np.sign(gap) < best - WELL * spread
    is_there = (lowest - spread <= reference) & (reference <= highest + spread)
    is_stuck = np.abs(value - last) < spread / 2
    # A sudden fault may be in proportion to the reference. A lasting one's size is known.
    is_plain = np.abs(gap * reference) > (OUT - 1) * spread * np.abs(last - gap)
    is_plain[:, LASTING] = True
    return np.asarray(is_plain & (is_better | (is_there & ~is_stuck)))
