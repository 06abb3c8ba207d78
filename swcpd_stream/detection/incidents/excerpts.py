"""Keep enough of an incident to tell and draw it: each feature's worst, and a few in outline.

An outline has a lead-in, and then stretches that double in length as the incident goes on. Each
point holds four maxima: of the values, of their negatives, and of how far they were above and
below the band of their time. So points merge alike in any order.
"""

import math

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.scores import Scores, expect, shown
from swcpd_stream.detection.incidents.slots import Incidents
from swcpd_stream.detection.incidents.state import UP
from swcpd_stream.detection.incidents.updates import Trace
from swcpd_stream.detection.incidents.views import PLACE_OF, VIEWS
from swcpd_stream.detection.pool import NO_TIME

_BACK = np.arange(-c.LEAD * c.LEAD_BLOCKS - 1, 0)[:, None]  # An incident may start a block early.
_IN_UNITS = np.array([*(view.in_units for view in VIEWS), False])
_BINDING = np.array([*(view.binding for view in VIEWS), False])


def begin(incidents: Incidents, scores: Scores, place: Array) -> Array:
    """For incidents that open at `place`. Returns the index and time of their start."""
    numbers, each = scores.numbers[0] + place + _BACK, np.arange(len(place))
    times, start = _past(scores, place).time, incidents["start_block"]
    _note_times(incidents, numbers, times, np.ones(numbers.shape, bool))
    time = np.where(start == numbers[-1], times[-1], scores.blocks.time[place, each])
    return np.column_stack([np.maximum(_index(incidents, start), 0), time])


def go_on(incidents: Incidents, scores: Scores, passed: Array) -> None:
    """Make room for the blocks `passed` (blocks, incidents), and note their times."""
    lasted = (scores.numbers * passed).max(axis=0) - incidents["start_block"]
    while (full := lasted >= c.STRETCHES * incidents["stretch"]).any():
        own, half = incidents.of(full), c.LEAD + c.STRETCHES // 2
        points, times = own["points"], own["point_times"]
        pairs = points[:, :, c.LEAD :: 2], points[:, :, c.LEAD + 1 :: 2]
        points[:, :, c.LEAD : half], points[:, :, half:] = np.fmax(*pairs), np.nan
        times[:, c.LEAD : half], times[:, half:] = times[:, c.LEAD :: 2].copy(), NO_TIME
        own["points"], own["point_times"], own["stretch"] = points, times, 2 * own["stretch"]
    _note_times(incidents, scores.numbers, scores.blocks.time, passed)
    places, at = np.nonzero(passed & (scores.numbers == incidents["last_outside"] + 1))
    if len(at):
        own = incidents.of(at)
        index = _index(own, scores.numbers[places, at])
        own["end"] = np.column_stack([index, scores.blocks.time[places, at]])


def note(incidents: Incidents, scores: Scores, drawn: Array, candidates: Array) -> None:
    """Of a run's cells (blocks, incidents, features): those to draw, and to find the worst in."""
    values = shown(scores.seen, scores.blocks, incidents["view"])
    _take_in(incidents, scores.numbers, values, drawn, candidates)


def look_back(
    incidents: Incidents, scores: Scores, place: Array, drawn: Array, early: Array
) -> None:
    """Draw what led up to `place`. For the features `early`, the block before may be the worst."""
    at = np.flatnonzero((drawn | early).any(axis=1))
    if not len(at):
        return
    incidents, scores, place, early = incidents.of(at), scores.of(at), place[at], early[at]
    past, last = _past(scores, place), (_BACK == -1)[..., None] & early
    # The ring has lost the real extremes, but those of a block near an edge are at hand.
    smallest, largest = scores.earlier[:, place, np.arange(len(at))]
    past.smallest = np.where(last, smallest, np.minimum(past.low, past.high))
    past.largest = np.where(last, largest, np.maximum(past.low, past.high))
    values = shown(expect(scores.devices, past, again=True), past, incidents["view"])
    _take_in(incidents, scores.numbers[0] + place + _BACK, values, drawn[at] | last, last)


def retell(incidents: Incidents, features: Array, codes: Array) -> None:
    """These go by other views from now on. An outline in other units is given up."""
    old = incidents["view"]
    incidents["view"] = np.where(features, codes, old)
    incidents["worst"] = np.where(features[:, None], np.nan, incidents["worst"])
    alike = _IN_UNITS[PLACE_OF[old]] & _IN_UNITS[PLACE_OF[codes]]
    incidents["lane"] = np.where(features & ~alike, -1, incidents["lane"])


def choose(incidents: Incidents, due: Array) -> Array:
    """Give the features most to blame an outline. Returns those whose outline is new."""
    blame = incidents["blame"] * incidents["member"]
    wanted = np.argsort(np.argsort(-blame, axis=1, kind="stable"), axis=1) < c.EXCERPTS
    lanes = np.where(wanted | ~due[:, None], incidents["lane"], -1)
    new: Array = wanted & (blame > 0) & (lanes < 0) & due[:, None]
    at, features = np.nonzero(new)
    if len(at):
        taken = (lanes[:, None] == np.arange(c.EXCERPTS)[:, None]).any(axis=2)
        free = np.argsort(taken, axis=1, kind="stable")[at, new.cumsum(axis=1)[at, features] - 1]
        lanes[at, features] = free
        points, cells = incidents.cells("points", at)
        points[*cells, free] = np.nan
    incidents["lane"] = lanes
    return new


def origins(incidents: Incidents) -> Array:
    """(incidents, features): what must be added to the numbers that their views show."""
    return np.where(_IN_UNITS[PLACE_OF[incidents["view"]]], incidents.devices["origin"], 0)


def traces(incidents: Incidents, features: Array) -> list[Trace]:
    """Of one feature of each. The point that holds its worst has that value, and its band."""
    each = np.arange(len(incidents))
    lane, origin = incidents["lane"][each, features], origins(incidents)[each, features]
    points = np.where((lane >= 0)[:, None, None], incidents["points"][each, lane], np.nan)
    most, negated, above, below = points.transpose(2, 0, 1)
    least, low, high = -negated, below - negated, most - above
    value = np.where(above > below, most, least)
    value = np.where(np.fmax(above, below) > 0, value, (least + most) / 2)
    lines = np.array([value, np.minimum(low, high), np.maximum(low, high), least, most])
    worst = incidents["worst"][each, :, features].T
    at = each, _point(incidents, incidents["worst_block"][each, features])
    lines[:, *at] = *worst, np.fmin(least[at], worst[0]), np.fmax(most[at], worst[0])

    steps = np.arange(-c.LEAD, c.STRETCHES)[:, None]
    first = incidents["start_block"] + steps * np.where(
        steps < 0, c.LEAD_BLOCKS, incidents["stretch"]
    )
    index, times = _index(incidents, first).T, incidents["point_times"]
    known = ~np.isnan(lines[0])
    # A gap between points is part of the picture.
    kept = np.logical_or.accumulate(known, axis=1) & (index >= 0)
    kept &= np.logical_or.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    found = []
    for own, chosen in enumerate(kept):
        moments = tuple(None if time == NO_TIME else time for time in times[own, chosen].tolist())
        listed = (lines[:, own, chosen] + origin[own, None]).tolist()
        series = (tuple(None if math.isnan(x) else x for x in line) for line in listed)
        found.append(Trace(tuple(index[own, chosen].tolist()), moments, *series))
    return found


def _take_in(
    incidents: Incidents, numbers: Array, values: Array, drawn: Array, candidates: Array
) -> None:
    low, high, floor, ceiling = values
    beyond, lanes = np.array([high - ceiling, floor - low]), incidents["lane"]
    points = _point(incidents, numbers)
    cells = places, at, features = np.nonzero(drawn & (lanes >= 0) & (points >= 0)[..., None])
    if len(at):
        column, where = incidents.cells("points", at)
        maxima = np.column_stack([high[cells], -low[cells], *(side[cells] for side in beyond)])
        np.fmax.at(column, (*where, lanes[at, features], points[places, at]), maxima)

    devices, worst = incidents.devices, incidents["worst"]
    ignored = devices.rules.ignored[devices.sets].swapaxes(0, 1)
    unlimited = np.isinf(devices.rules.limits[devices.sets]).swapaxes(0, 1)
    ignored = np.where(_BINDING[PLACE_OF[incidents["view"]]], unlimited, ignored)
    counted = candidates & incidents["held"] & ~ignored[:, None]
    sides = np.where(counted, np.fmax(beyond, -np.inf), -np.inf)
    far = np.maximum(*sides)
    so_far = np.fmax(np.maximum(worst[:, 0] - worst[:, 2], worst[:, 1] - worst[:, 0]), -np.inf)
    at, features = np.nonzero(far.max(axis=0) > so_far)
    if len(at):
        cells = far[:, at, features].argmax(axis=0), at, features
        value = np.where(sides[UP][cells] == far[cells], high[cells], low[cells])
        worst[at, :, features] = np.column_stack([value, floor[cells], ceiling[cells]])
        block = incidents["worst_block"]
        block[at, features] = numbers[cells[:2]]
        incidents["worst"], incidents["worst_block"] = worst, block


def _note_times(incidents: Incidents, numbers: Array, times: Array, chosen: Array) -> None:
    """A point has the time of its first block."""
    points = _point(incidents, numbers)
    places, at = np.nonzero(chosen & (points >= 0) & (points != _point(incidents, numbers - 1)))
    column, cells = incidents.cells("point_times", at)
    column[*cells, points[places, at]] = times[places, at]


def _point(incidents: Incidents, numbers: Array) -> Array:
    """Of some blocks. Those before the lead-in are below 0."""
    since = numbers - incidents["start_block"]
    return np.asarray(c.LEAD + since // np.where(since < 0, c.LEAD_BLOCKS, incidents["stretch"]))


def _index(incidents: Incidents, numbers: Array) -> Array:
    return np.asarray(incidents.devices["index_offset"] + numbers * c.BLOCK + c.STAMP)


def _past(scores: Scores, place: Array) -> Blocks:
    """The blocks before `place`, from the ring and from the run."""
    devices, run, places = scores.devices, scores.blocks, place + _BACK
    past = recall(devices.table, devices.rows, scores.numbers[0] + places)
    cells = np.nonzero(places >= 0)
    for name in ("low", "high", "time", "minute"):
        getattr(past, name)[cells] = getattr(run, name)[places[cells], cells[1]]
    past.epoch = run.epoch
    return past
