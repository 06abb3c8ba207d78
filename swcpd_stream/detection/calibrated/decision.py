"""One event for one change."""

from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, largest
from swcpd_stream.detection.calibrated.counters import typical_period
from swcpd_stream.detection.calibrated.drift import Shift
from swcpd_stream.detection.calibrated.explanation import LEVEL, SPREAD, Blame, describe, per_second
from swcpd_stream.detection.calibrated.suspects import Suspects, assign_blame, find_onsets
from swcpd_stream.detection.calibrated.tape import Tape
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import Change, Findings
from swcpd_stream.detection.table import Table

SHIFT, SCATTER = 1, 2


def decide(
    pool: Pool, tape: Tape, windows: Array, suspects: Suspects, own_units: Array, findings: Findings
) -> list[Shift]:
    """Publish the changes among the suspect windows of a tape.

    own_units: (windows, features), the least change that matters, or NaN.
    """
    layout = tape.layout
    onsets, sharp = find_onsets(layout, suspects)
    levels = np.maximum(suspects.scores.level, suspects.scores.jump)
    settle = np.where(largest(levels) >= 1, layout.level_settle, layout.settle)
    ripe = np.flatnonzero(layout.window - onsets >= settle)
    if not len(ripe):
        return []
    suspects, onsets, sharp = suspects.take(ripe), onsets[ripe], sharp[ripe]
    steps, devices = np.divmod(windows[ripe], len(tape.rows))
    blame = assign_blame(layout, suspects, onsets)
    counter = suspects.traits.counter
    period = np.zeros(len(ripe))
    if counter.any():
        period = typical_period(tape.windows(tape.times, layout.window + 1)[steps, devices])
        blame.rescale(per_second(counter, period))
    blame.drop_small(pool.settings.min_effect, own_units[ripe])
    # A dropped change stays in the window, until too little of "before" is left to size it by.
    limited = (pool.settings.min_effect > 0) | (own_units[ripe] > 0)
    blame.evidence[limited & (onsets < layout.step)[:, None]] = 0

    ends = tape.ends[steps, devices]
    firsts = ends - layout.window + onsets
    chosen = _first_of_each_change(pool, tape, devices, ends, firsts, blame, sharp)
    blame, steps, devices = blame.take(chosen), steps[chosen], devices[chosen]
    names = [pool.names(row) for row in tape.rows[devices].tolist()]
    described = describe(blame, names, pool.settings.top, counter[chosen], period[chosen])
    columns = steps, devices, firsts[chosen], ends[chosen] - 1, suspects.scores.best[chosen]
    for features, step, device, first, last, score in zip(
        described, *(column.tolist() for column in columns), strict=True
    ):
        times = tape.time(device, first), tape.time(device, last)
        change = Change(first, last, *times, score, 1.0, features)
        findings.changes.append((tape.position(step, device), change))
    moved = (blame.evidence > 0) & (blame.kind == LEVEL)
    return list(zip(steps.tolist(), devices.tolist(), moved, strict=True))


def one_for_each_reading(changes: list[tuple[int, Change]], top: int) -> list[tuple[int, Change]]:
    """In order, and with drift joined to whatever else its reading decided: ids must differ."""
    joined = []
    for position, group in groupby(sorted(changes, key=itemgetter(0)), itemgetter(0)):
        found = [change for _, change in group]
        if len(found) > 1:
            found.sort(key=lambda one: (one.features[0].kind == "drift", -one.score))
            by_name = {f.name: f for change in found for f in change.features}
            features = list(by_name.values())[:top]
            whole = sum(feature.contribution for feature in features)
            shared = (replace(f, contribution=f.contribution / whole) for f in features)
            found[0] = replace(found[0], features=tuple(shared))
        joined.append((position, found[0]))
    return joined


def _first_of_each_change(
    pool: Pool, tape: Tape, devices: Array, ends: Array, firsts: Array, blame: Blame, sharp: Array
) -> Array:
    """The windows that give an event.

    A device is silent until the change has left its window. A slow change outlasts that, so
    until the device has come to rest only a sharp jump is a new one.
    """
    layout, table = tape.layout, pool.table
    silent, unsettled = (table[name][tape.rows] for name in ("silent_until", "unsettled_until"))
    carrying = blame.decisive & (blame.evidence > 0)
    courses = _courses(blame)
    chosen = []
    for place in np.flatnonzero(carrying.any(axis=1)).tolist():
        device, end = devices[place], ends[place]
        if end < silent[device]:
            continue
        row, own = tape.rows[device], carrying[place]
        rested = end > unsettled[device]
        if rested or sharp[place] or not _goes_on(table["course"][row, own], courses[place, own]):
            if not _is_cycle(pool.table, row, end, layout.window, blame, place):
                chosen.append(place)
            silent[device] = firsts[place] + layout.silence
            table["course"][row] = courses[place]
        unsettled[device] = max(end, silent[device]) + layout.half
    table["silent_until"][tape.rows], table["unsettled_until"][tape.rows] = silent, unsettled
    return np.array(chosen, np.intp)


def _is_cycle(table: Table, row: int, end: int, window: int, blame: Blame, place: int) -> bool:
    """Note a change, and say whether it is one more tooth of a saw: the same shift as the last.

    Something that switches on and off never is, since each of its changes undoes the last.
    """
    listed = np.flatnonzero(blame.evidence[place])
    last, last_at, repeats = (table[n][row] for n in ("last_shift", "last_shift_at", "repeats"))
    shift = np.where(blame.kind[place, listed] == LEVEL, blame.mean[place, listed].T, np.nan)
    near = np.abs(shift - last[:, listed]) < c.REPEAT_TOLERANCE * np.abs(shift[1] - shift[0])
    again = near.all(axis=0) & (end - last_at[listed] <= c.REPEAT_WINDOWS * window)
    repeats[listed] = again * np.minimum(repeats[listed] + 1, c.CYCLE_REPEATS)
    last[:, listed], last_at[listed] = shift, end
    return bool((repeats[listed] == c.CYCLE_REPEATS)[blame.decisive[place, listed]].all())


def _courses(blame: Blame) -> Array:
    """For each feature SHIFT or SCATTER, negative for a fall, or 0 where it did not change."""
    effects = np.sign(blame.effects()) * (blame.evidence > 0)
    return np.asarray(effects * np.where(blame.kind == SPREAD, SCATTER, SHIFT), np.int8)


def _goes_on(earlier: Array, later: Array) -> bool:
    """Whether the courses of some features are all the aftermath of their earlier ones."""
    settles = (np.abs(earlier) == SHIFT) & (later == -SCATTER)
    was_noise = (earlier == SCATTER) & (np.abs(later) == SHIFT)  # A ramp begins as a wider spread.
    return bool(((earlier == later) | settles | was_noise).all())
