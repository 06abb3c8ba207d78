"""One event for one change."""

from dataclasses import replace
from itertools import groupby
from operator import itemgetter

import numpy as np

from swcpd_stream.detection.batched import Array, largest
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.attribution import attribute
from swcpd_stream.detection.calibrated.drift import Shift
from swcpd_stream.detection.calibrated.effects import (
    LEVEL,
    SPREAD,
    Attribution,
    describe,
    per_second,
)
from swcpd_stream.detection.calibrated.onset import Candidates, find_onsets
from swcpd_stream.detection.calibrated.signals import typical_period
from swcpd_stream.detection.calibrated.windows import Sizes, WindowBatch
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import Change, Findings
from swcpd_stream.detection.table import Column, Table

SHIFT, SCATTER = 1, 2


def decision_columns(sizes: Sizes) -> dict[str, Column]:
    return {
        "holdoff_until": Column("<i8"),
        "unsettled_until": Column("<i8"),
        "last_direction": sizes.each_feature("i1"),  # As `_directions` gives it.
        "last_shift": Column("<f8", (2, sizes.width), np.nan, (1,)),  # From where, and to where.
        "last_shift_at": sizes.each_feature("<i8"),
        "repeats": sizes.each_feature("u1"),
    }


def decide(
    pool: Pool,
    batch: WindowBatch,
    windows: Array,
    candidates: Candidates,
    own_units: Array,
    findings: Findings,
) -> list[Shift]:
    """Publish the changes among the candidate windows of a batch.

    own_units: (windows, features), the least change that matters, or NaN.
    """
    sizes = batch.sizes
    onsets, sharp = find_onsets(sizes, candidates)
    scores = candidates.scores
    levels = np.maximum(np.maximum(scores.level, scores.step), scores.jump)
    settle = np.where(largest(levels) >= 1, sizes.level_settle, sizes.settle)
    enough_after = np.flatnonzero(sizes.window - onsets >= settle)
    if not len(enough_after):
        return []
    candidates = candidates.take(enough_after)
    onsets, sharp = onsets[enough_after], sharp[enough_after]
    hops, devices = np.divmod(windows[enough_after], len(batch.rows))
    attribution = attribute(sizes, candidates, onsets)
    counter = candidates.traits.counter
    period = np.zeros(len(enough_after))
    if counter.any():
        period = typical_period(batch.windows(batch.times, sizes.window + 1)[hops, devices])
        attribution.rescale(per_second(counter, period))
    attribution.drop_small(pool.settings.min_effect, own_units[enough_after])
    # A dropped change stays in the window, until too little of "before" is left to size it by.
    limited = (pool.settings.min_effect > 0) | (own_units[enough_after] > 0)
    attribution.evidence[limited & (onsets < sizes.hop)[:, None]] = 0

    ends = batch.ends[hops, devices]
    firsts = ends - sizes.window + onsets
    chosen = _first_of_each_change(pool, batch, devices, ends, firsts, attribution, sharp)
    attribution, hops, devices = attribution.take(chosen), hops[chosen], devices[chosen]
    names = [pool.names(row) for row in batch.rows[devices].tolist()]
    described = describe(attribution, names, pool.settings.top, counter[chosen], period[chosen])
    columns = (
        hops,
        devices,
        firsts[chosen],
        ends[chosen] - 1,
        candidates.scores.best[chosen],
        np.count_nonzero(attribution.evidence, axis=1),
    )
    for features, hop, device, first, last, score, changed in zip(
        described, *(column.tolist() for column in columns), strict=True
    ):
        times = batch.time(device, first), batch.time(device, last)
        if not features[0].before.std:
            score = min(score, c.CONSTANT_SCORE)
        change = Change(first, last, *times, score, 1.0, features, unlisted=changed - len(features))
        findings.changes.append((batch.position(hop, device), change))
    moved = (attribution.evidence > 0) & (attribution.kind == LEVEL)
    return list(zip(hops.tolist(), devices.tolist(), moved, strict=True))


def one_for_each_reading(changes: list[tuple[int, Change]], top: int) -> list[tuple[int, Change]]:
    """In order, and with drift joined to whatever else its reading decided: ids must differ."""
    joined = []
    for position, group in groupby(sorted(changes, key=itemgetter(0)), itemgetter(0)):
        found = [change for _, change in group]
        if len(found) > 1:
            found.sort(key=lambda one: (one.features[0].kind == "drift", -one.score))
            by_name = {f.name: f for change in found for f in change.features}
            features = list(by_name.values())[:top]
            unlisted = len(by_name) - len(features) + sum(one.unlisted for one in found)
            whole = sum(feature.contribution for feature in features)
            shared = (replace(f, contribution=f.contribution / whole) for f in features)
            found[0] = replace(found[0], features=tuple(shared), unlisted=unlisted)
        joined.append((position, found[0]))
    return joined


def _first_of_each_change(
    pool: Pool,
    batch: WindowBatch,
    devices: Array,
    ends: Array,
    firsts: Array,
    attribution: Attribution,
    sharp: Array,
) -> Array:
    """The windows that give an event.

    A device is held off until the change has left its window. A slow change outlasts that, so
    until the device has come to rest only a sharp jump is a new one.
    """
    sizes, table = batch.sizes, pool.table
    holdoff, unsettled = (table[name][batch.rows] for name in ("holdoff_until", "unsettled_until"))
    carrying = attribution.decisive & (attribution.evidence > 0)
    directions = _directions(attribution)
    chosen = []
    for place in np.flatnonzero(carrying.any(axis=1)).tolist():
        device, end = devices[place], ends[place]
        if end < holdoff[device]:
            continue
        row, own = batch.rows[device], carrying[place]
        rested = end > unsettled[device]
        if (
            rested
            or sharp[place]
            or not _goes_on(table["last_direction"][row, own], directions[place, own])
        ):
            if not _is_cycle(pool.table, row, end, sizes.window, attribution, place):
                chosen.append(place)
            holdoff[device] = firsts[place] + sizes.holdoff
            table["last_direction"][row] = directions[place]
        unsettled[device] = max(end, holdoff[device]) + sizes.half
    table["holdoff_until"][batch.rows], table["unsettled_until"][batch.rows] = holdoff, unsettled
    return np.array(chosen, np.intp)


def _is_cycle(
    table: Table, row: int, end: int, window: int, attribution: Attribution, place: int
) -> bool:
    """Note a change, and say whether it is one more tooth of a saw: the same shift as the last.

    Something that switches on and off never is, since each of its changes undoes the last.
    """
    listed = np.flatnonzero(attribution.evidence[place])
    last, last_at, repeats = (table[n][row] for n in ("last_shift", "last_shift_at", "repeats"))
    shift = np.where(
        attribution.kind[place, listed] == LEVEL, attribution.mean[place, listed].T, np.nan
    )
    near = np.abs(shift - last[:, listed]) < c.REPEAT_TOLERANCE * np.abs(shift[1] - shift[0])
    again = near.all(axis=0) & (end - last_at[listed] <= c.REPEAT_WINDOWS * window)
    repeats[listed] = again * np.minimum(repeats[listed] + 1, c.CYCLE_REPEATS)
    last[:, listed], last_at[listed] = shift, end
    return bool((repeats[listed] == c.CYCLE_REPEATS)[attribution.decisive[place, listed]].all())


def _directions(attribution: Attribution) -> Array:
    """For each feature SHIFT or SCATTER, negative for a fall, or 0 where it did not change."""
    effects = np.sign(attribution.effects()) * (attribution.evidence > 0)
    return np.asarray(effects * np.where(attribution.kind == SPREAD, SCATTER, SHIFT), np.int8)


def _goes_on(earlier: Array, later: Array) -> bool:
    """Whether the directions of some features are all the aftermath of their earlier ones."""
    settles = (np.abs(earlier) == SHIFT) & (later == -SCATTER)
    was_noise = (earlier == SCATTER) & (np.abs(later) == SHIFT)  # A ramp begins as a wider spread.
    return bool(((earlier == later) | settles | was_noise).all())
