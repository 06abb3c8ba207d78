"""Learn from the latest blocks, and forget what no longer holds."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.scores import expect
from swcpd_stream.detection.incidents.state import Devices, forget
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.incidents.views.base import Lesson
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Rows, Table

_SIGNAL = ("origin", "last_signal", "last_rise", "finest", "resolution", "low", "high", "trail")
_DRIFT = next(view for view in VIEWS if "drift" in view.labels)


def is_due(table: Table, rows: Rows) -> Array:
    """Which devices learn from the epoch that has just ended.

    A fast device that is well inside its envelopes learns from one epoch in a few.
    """
    epochs = table["blocks"].take(rows) // c.EPOCH
    in_time = _epochs_in(table, rows, c.LEARN_EVERY, 1)[:, 0]
    most = np.minimum(np.minimum(in_time, c.SKIPPED_SHARE * epochs), c.MOST_EPOCHS)
    return np.asarray((epochs - table["learnt_epochs"].take(rows) + 1 > most) | table["near"][rows])


def learn(devices: Devices) -> None:
    """For devices whose ring has just been filled."""
    table, rows = devices.table, devices.rows
    blocks = recall(table, rows, np.arange(c.EPOCH)[:, None])
    _settle_sparse(blocks)
    pace = _learn_pace(table, rows, blocks.time)
    weight = (blocks.epoch + 1 - devices["learnt_epochs"]).astype(np.float32)
    devices["learnt_epochs"], devices["near"] = blocks.epoch + 1, False

    outside = devices["outside"].T
    outside[:-1] |= outside[1:].copy()  # The block before may have been the first sign.
    outside = np.broadcast_to(outside[..., None], blocks.low.shape)
    middle = np.where(outside, np.nan, blocks.middle())
    habits = (devices["ended_in"] == blocks.epoch[:, None]) & (devices["recurrences"] >= c.HABIT)
    new, ongoing = (
        devices["range_age"] == 0,
        np.broadcast_to(devices["open"][:, None], habits.shape),
    )
    lesson = Lesson(blocks, outside, middle, weight, pace, new, habits, ongoing)
    expected = expect(devices, blocks, again=True)
    for view in VIEWS:
        view.learn(devices, lesson, expected.get(view))
    devices["outside"], devices["finest"] = False, np.inf


def recast(devices: Devices, features: Array) -> None:
    """These have become counters, or ceased to be, and are learnt anew in their other unit."""
    devices["counter"] ^= features
    forget(devices.table, (*_SIGNAL, "last_count"), devices.rows, features)
    start_anew(devices, features)


def accept(devices: Devices) -> None:
    """Take the state of the features in an incident as their new normal.

    It replaces the old normal, so that a fault on top of it shows. If the features moved not long
    ago, or the old normal did not last much longer, they have several modes, and keep them all.
    """
    table, rows = devices.table, devices.rows
    # What was out only in passing keeps its normal. Of a state that comes and goes, all counts.
    out, epoch = table["last_score"][rows] >= c.HOLD, _epoch(table, rows)[:, None]
    out = np.where(out.any(axis=1, keepdims=True), out, table["blame"][rows] >= 1)
    drifted = table["worst_view"][rows] == _DRIFT.code
    _DRIFT.forget(devices, out)
    moved = out & ~drifted
    again = epoch - table["accepted_in"][rows] <= _epochs_in(table, rows, *c.MODES_WITHIN)
    for name in ("accepted_in", "ended_in"):
        table[name][rows] = np.where(moved, epoch, table[name][rows])
    table["recurrences"][rows] = np.where(moved, c.HABIT, table["recurrences"][rows])
    start_anew(devices, moved & table["member"][rows] & ~again & ~_is_mode(table, rows))


def count_recurrences(table: Table, rows: Rows) -> None:
    """For incidents that recover: how often each of their features has been in one of late."""
    out, epoch = table["blame"][rows] >= 1, _epoch(table, rows)[:, None]
    counts, last = table["recurrences"][rows], table["ended_in"][rows]
    soon = epoch - last <= _epochs_in(table, rows, *c.HABIT_WITHIN)
    # One that is far worse than the last is no recurrence of it.
    soon &= table["blame"][rows] <= c.HABIT_ALIKE * table["last_blame"][rows]
    table["last_blame"][rows] = np.where(out, table["blame"][rows], table["last_blame"][rows])
    more = np.where(soon, np.minimum(counts + 1, c.HABIT), 1)
    more = np.where(_is_mode(table, rows), c.HABIT, more)
    table["recurrences"][rows] = np.where(out, more, counts)
    table["ended_in"][rows] = np.where(out, epoch, last)


def _epoch(table: Table, rows: Rows) -> Array:
    """The number of the epoch that the newest block is in."""
    return np.asarray((table["blocks"].take(rows) - 1) // c.EPOCH)


def _epochs_in(table: Table, rows: Rows, time: int, fewest: int) -> Array:
    epochs = time / (c.EPOCH * c.BLOCK) / table["period"].take(rows)
    return np.asarray(np.maximum(epochs, fewest))[:, None]


def _is_mode(table: Table, rows: Rows) -> Array:
    start = table["start_block"][rows, None]
    return np.asarray(table["last_outside"][rows, None] - start >= c.MODE_SHARE * start)


def start_anew(devices: Devices, features: Array) -> None:
    forget(devices.table, ["recurrences"], devices.rows, features)
    for view in VIEWS:
        view.forget(devices, features)


def _settle_sparse(blocks: Blocks) -> None:
    """Give a block of two readings a middle that one wild reading cannot have moved far."""
    sparse = blocks.low > blocks.high
    if sparse.any():
        least, most = np.fmin.reduce(blocks.low), np.fmax.reduce(blocks.high)
        middle = np.minimum(np.maximum((blocks.low + blocks.high) / 2, least), most)
        blocks.low[sparse] = blocks.high[sparse] = middle[sparse]


def _learn_pace(table: Table, rows: Rows, time: Array) -> Array:
    """Note the period of the readings. Returns the share of a half-life that an epoch takes."""
    known = (time[1:] != NO_TIME) & (time[:-1] != NO_TIME)
    spans = np.sort((np.maximum(time[1:] - time[:-1], 0) * known).T, axis=1)
    usual, every = spans[:, : -c.GAPS].mean(axis=1), spans.mean(axis=1)
    period = np.where(usual > 0, usual, every) / c.BLOCK
    timed = known[-1]
    period = np.where(period > 0, period, table["period"][rows])
    table["timed"][rows] = timed
    table["period"][rows] = period = np.where(timed, period, c.UNTIMED_PERIOD).astype(np.float32)
    return np.asarray(c.EPOCH * np.minimum(1 / c.MEMORY_BLOCKS, period * (c.BLOCK / c.MEMORY_TIME)))
