"""What each feature is at each hour of the local week.

An hour of the day has two kinds, each with its own mean, such as at work and at rest. Each weekday
is of one kind at that hour, so days that are alike learn together. Saturday and Sunday start out as
the second kind. A day that changes its kind may be either for a week.
"""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array, Arrays, previous
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import NEVER, Devices, each, read, read_cells
from swcpd_stream.detection.incidents.views.base import Lesson
from swcpd_stream.detection.incidents.views.envelope import add_up
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.week import WORKING_DAYS
from swcpd_stream.detection.table import Column

KNOWN_DAYS = 1.9
MEMORY_WEEKS = 0.7  # Short, so that the seasons are followed.
UNLIKE = 0.25, 2.0  # Of the range's width, and of the mean spread.
NEARER = 3.0  # It is of the other kind if it is so many times nearer to that.
NOISE = 3.0  # In usual jumps. So much of an hour's spread is left to the envelope.
SPREAD_RISE, SPREAD_FADING = 0.5, 0.07  # The shares of the way that one visit moves a spread.
NIGHT = 3  # The hour at which nearly every site rests.
HABIT_TIME = 8 * c.DAY  # For so long after a habit, an hour may found a new kind.

UNSEEN, FIRST, SECOND, EITHER = range(4)  # Two bits for each weekday.
_SHIFTS = np.arange(0, 14, 2, dtype=np.uint16)[:, None, None]
_AROUND = np.arange(-1, 2)[:, None]  # A routine may come an hour early or late.


@dataclass
class Visits(Arrays):
    """Whole hours. The first two are (visits,), and the others (visits, features)."""

    owner: Array  # A place among the devices.
    hour: Array  # Of the week.
    sum: Array  # Of the blocks' medians.
    blocks: Array
    low: Array
    high: Array


def columns(width: int) -> dict[str, Column]:
    return {
        "kinds": each(width, "<u2", UNSEEN, 24),
        "spread": each(width, "<f4", 0, 24),  # How far an hour's blocks lie from its mean.
        "usual_spread": each(width, "<f4"),  # Over the day, and beyond the noise.
        "unlike": each(width, "<f4", np.inf),  # An hour that is so far off is of another kind.
        "rest": each(width, "<f4", np.nan, 2),  # The lowest mean, and the highest at night.
        "habit_in": each(width, "<i4", NEVER),  # The epoch of its last habit.
        "absorbed_in": each(width, "<i4"),  # The epoch by which it will have taken that in, or 0.
        # The visit that is under way
        "hour": Column("<i2", (), -1),
        "hour_sum": each(width, "<f4"),
        "hour_blocks": each(width, "<f4"),
        "hour_low": each(width, "<f4", np.nan),
        "hour_high": each(width, "<f4", np.nan),
    }


def expect(devices: Devices, minute: Array) -> Array:
    """(5, blocks, devices, features): the least and the most that is expected, and the spread.

    The last two are how much higher and lower it may be, should the hour be one of rest.
    """
    hour, known = minute // 60, _days(devices) >= KNOWN_DAYS
    bands = np.zeros((5, 1, known.shape[1]), np.float32)
    bands[:2] = np.nan
    judged = (hour >= 0) & known.any(axis=1)
    fresh = (judged & (hour != previous(np.full(len(known), -1), hour))).T
    if fresh.any():  # Each hour once, for a fast device has many blocks in it.
        owner, place = np.nonzero(fresh)
        found = _band(devices.of(owner), hour[place, owner])
        found[0, ~known[owner]] = np.nan
        bands = np.concatenate([bands, found], axis=1)
    return bands.take(np.cumsum(fresh).reshape(fresh.shape).T * judged, axis=1)


def learn(devices: Devices, lesson: Lesson, tolerance: Array) -> None:
    """tolerance: (devices, features), how far off a block may be without being out."""
    epoch = lesson.blocks.epoch[:, None]
    devices["habit_in"] = np.where(lesson.habits, epoch, devices["habit_in"])
    middle = np.where(lesson.habits, lesson.blocks.middle(), lesson.middle)
    visits = _finished_visits(devices, middle, lesson.blocks.minute)
    if not len(visits.owner):
        return
    unsettled = epoch - devices["habit_in"] <= devices.epochs_in(HABIT_TIME, 1)
    taught = devices.of(np.unique(visits.owner))
    while len(visits.owner):  # Each round has an hour of the day once.
        now = np.zeros(len(visits.owner), bool)
        now[np.unique(visits.owner * 24 + visits.hour % 24, return_index=True)[1]] = True
        some, visits = visits.take(now), visits.take(~now)
        own = (one[some.owner] for one in (unsettled, tolerance))
        _learn_visits(devices.of(some.owner), some, *own)

    means, spread = (read(taught.table, name, taught.rows) for name in ("profile", "spread"))
    far = UNLIKE[0] * RANGE.envelope.width(taught) + UNLIKE[1] * _daily_mean(spread)
    taught["unlike"] = np.where(_days(taught) < KNOWN_DAYS, np.inf, far)
    taught["usual_spread"] = _daily_mean(np.fmax(spread - NOISE * taught["jump"], 0))
    taught["rest"] = np.stack([np.fmin.reduce(means), np.fmax.reduce(means[NIGHT::24])], axis=1)


def _daily_mean(hours: Array) -> Array:
    return add_up(hours[:8] + hours[8:16] + hours[16:]) / 24


def _days(devices: Devices) -> Array:
    return np.asarray(devices["range_age"] * (devices["period"] * (c.BLOCK / c.DAY))[:, None])


def _usual_kind(day: Array) -> Array:
    return np.where(day < WORKING_DAYS, FIRST, SECOND).astype(np.uint16)[..., None]


def _band(devices: Devices, hours: Array) -> Array:
    """For one hour of each. One that its weekday has not been through yet may be one of rest."""
    table, rows, (day, hour) = devices.table, devices.rows, np.divmod((hours + _AROUND) % 168, 24)
    kinds = read_cells(table, "kinds", rows, hour) >> (2 * day).astype(np.uint16)[..., None] & 3
    unseen = kinds == UNSEEN
    kinds += unseen * _usual_kind(day)
    first, second = (read_cells(table, "profile", rows, hour + start) for start in (0, 24))
    one, other = np.where(kinds == SECOND, second, first), np.where(kinds == FIRST, first, second)
    spread = np.fmax(read_cells(table, "spread", rows, hour) - NOISE * devices["jump"], 0)
    lows = np.fmin(one, other) - spread
    least, most = np.fmin.reduce(lows), np.fmax.reduce(np.fmax(one, other) + spread)
    least[np.isnan(lows[1])] = np.nan
    leeway = np.zeros((2, *least.shape), np.float32)
    if unseen[1].any():
        lowest, highest = read(table, "rest", rows)
        highest = np.fmax.reduce([highest, first[1], second[1]])
        np.fmax([highest - most, least - lowest], 0, out=leeway, where=unseen[1])
    return np.array([least, most, spread.max(axis=0), *leeway])


def _finished_visits(devices: Devices, middle: Array, minute: Array) -> Visits:
    """Go on with the visit that was under way, and keep the last for the next lesson."""
    hour = np.concatenate([devices["hour"][None], minute // 60]).T
    starts, present = np.flatnonzero(np.diff(hour, prepend=-2)), ~np.isnan(middle)
    owner = starts // hour.shape[1]
    last = np.diff(owner, append=-1) != 0
    totals = []
    for name, operation, values in (
        ("hour_sum", np.add, np.where(present, middle, 0)),
        ("hour_blocks", np.add, present),
        ("hour_low", np.fmin, middle),
        ("hour_high", np.fmax, middle),
    ):
        series = np.hstack([devices[name][:, None], values.swapaxes(0, 1)])
        totals.append(operation.reduceat(series.reshape(hour.size, -1), starts))
        devices[name] = totals[-1][last]
    devices["hour"] = hour[:, -1]
    visits = Visits(owner, hour.reshape(-1)[starts], *totals)
    return visits.take(~last & (visits.hour >= 0))


def _learn_visits(devices: Devices, visits: Visits, unsettled: Array, tolerance: Array) -> None:
    table, rows, (day, hour) = devices.table, devices.rows, np.divmod(visits.hour, 24)
    mean, seen, today = visits.sum / visits.blocks, visits.blocks > 0, (day, np.arange(len(day)))
    week = table["kinds"][rows, hour] >> _SHIFTS & 3
    kind, first, second = week[today], *table["profile"][rows, [hour, 24 + hour]]
    own = np.where((kind == FIRST) | (kind == SECOND), kind, _usual_kind(day))
    other, either = FIRST + SECOND - own, kind == EITHER
    mine, theirs = np.where(own == FIRST, [first, second], [second, first])

    far, away, from_theirs = devices["unlike"], np.abs(mean - mine), np.abs(mean - theirs)
    alike, nearer = np.abs(mine - theirs) <= far, NEARER * from_theirs < away
    begins = seen & (kind == UNSEEN) & ~((week == own) | (week == EITHER)).any(axis=0)
    begins |= seen & np.isnan(mine)
    off, free = seen & ~begins & (away > far), (kind == UNSEEN) | unsettled & ~either
    # A new kind takes the place of one that no day has, or that is only a copy.
    founds = off & free & ~nearer & (alike | ~(week == other).any(axis=0))
    moves = founds | off & nearer | either & ~alike & (from_theirs < away)
    week, matched = np.where(founds & (week == other), own, week), np.where(moves, other, own)
    undecided = np.where(either, unsettled, moves)
    # In its first days nothing tells another kind from chance, so an odd hour waits a week.
    waits = np.isinf(far) & ~begins & (away > UNLIKE[0] * RANGE.envelope.width(devices))
    week[today] = np.where(seen & ~waits, np.where(undecided, EITHER, matched), kind)
    table["kinds"][rows, hour] = np.bitwise_or.reduce(week << _SHIFTS)

    at, features = np.nonzero(either & unsettled & off & nearer)  # The habit was here again.
    settled = devices["blocks"] // c.EPOCH + np.ceil(devices.epochs_in(HABIT_TIME, 1)[:, 0])
    table["absorbed_in"][rows[at], features] = settled[at]

    old, spread = np.where(moves, theirs, mine), table["spread"][rows, hour]
    old = np.where(begins | founds, mean, old)
    memory = np.minimum(1 + MEMORY_WEEKS * (week == matched).sum(axis=0), _days(devices))
    most = tolerance + spread  # The start of a fault hides within this, and must not bend the mean.
    new = old + np.fmax(np.fmin(mean - old, most), -most) / np.maximum(memory, 1) * ~waits
    table["profile"][rows, hour] = np.where(seen & (matched == FIRST), new, first)
    table["profile"][rows, 24 + hour] = np.where(seen & (matched == SECOND), new, second)
    # A day that keeps changing its kind was not foreseen, and that counts as spread.
    foreseen = np.where(moves & ~free & ~either, mine, old)
    beyond = np.maximum(visits.high - foreseen, foreseen - visits.low) - spread
    learnt = spread + np.where(beyond > 0, SPREAD_RISE, SPREAD_FADING) * beyond
    table["spread"][rows, hour] = np.where(seen, learnt, spread)
