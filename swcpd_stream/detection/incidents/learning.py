"""Learn from the latest blocks, and forget what no longer holds."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import envelopes, wear
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.counter_rates import recast
from swcpd_stream.detection.incidents.relations import forget_relations, learn_relations
from swcpd_stream.detection.incidents.schedules import NO_DRIVER, learn_profile
from swcpd_stream.detection.incidents.scores import residuals
from swcpd_stream.detection.incidents.state import DRIFT, RANGE, RELATION, forget
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Rows, Table

_NORMAL = (*envelopes.COLUMNS, *wear.COLUMNS, "profile", "jump", "recurrences")
_SIGNAL = ("origin", "last_signal", "last_rise", "finest", "resolution", "low", "high", "trail")


def is_due(table: Table, rows: Rows) -> Array:
    """Which devices learn from the epoch that has just ended.

    A fast device that is well inside its envelopes learns from one epoch in a few.
    """
    epochs = table["blocks"].take(rows) // c.EPOCH
    in_time = _epochs_in(table, rows, c.LEARN_EVERY, 1)[:, 0]
    most = np.minimum(np.minimum(in_time, c.SKIPPED_SHARE * epochs), c.MOST_EPOCHS)
    return np.asarray((epochs - table["learnt_epochs"].take(rows) + 1 > most) | table["near"][rows])


def learn(table: Table, rows: Rows, driver: Array, sensitivity: float) -> None:
    """For devices whose ring has just been filled."""
    recast_features = recast(table, rows)
    if recast_features.any():
        forget(table, _SIGNAL, rows, recast_features)
        _start_anew(table, rows, recast_features)
    blocks = recall(table, rows, np.arange(c.EPOCH)[:, None])
    _settle_sparse(blocks)
    pace = _learn_pace(table, rows, blocks.time)
    epoch = _epoch(table, rows)
    weight = (epoch + 1 - table["learnt_epochs"][rows]).astype(np.float32)
    near = table["near"][rows]
    table["learnt_epochs"][rows], table["near"][rows] = epoch + 1, False
    seen = residuals(table, rows, driver, blocks, epoch, whole=True)
    middle = seen.middle

    outside = table["outside"][rows].T
    table["outside"][rows] = False
    outside[:-1] |= outside[1:].copy()  # The block before may have been the first sign.
    troubled = np.asarray(outside.any(axis=0))
    if troubled.any():
        values = seen.values.compress(troubled, axis=3)
        envelopes.note_excursions(table, rows[troubled], values, outside[:, troubled])
        seen.values[:, :, outside] = middle[outside] = np.nan
    _learn_moves(table, rows, middle, troubled, weight * pace)
    _wait_for_profile(table, rows, driver, epoch)

    envelopes.learn_envelopes(table, rows, seen.values, weight, pace)
    if near.any():
        _learn_habits(table, rows[near], epoch[near])
    learn_profile(table, rows, driver, middle, blocks.minute, weight)
    if middle.shape[2] > 1:
        learn_relations(table, rows, middle, c.EPOCH - outside.sum(axis=0), weight, 2 * pace)
    envelopes.set_margins(table, rows, driver)
    wear.learn_wear(table, rows, middle, blocks.minute, sensitivity)
    table["drift"][rows[driver != NO_DRIVER]] = 0


def accept(table: Table, rows: Rows) -> None:
    """Take the state of the features in an incident as their new normal.

    It replaces the old normal, so that a fault on top of it shows. If the features moved not long
    ago, or the old normal did not last much longer, they have several modes, and keep them all.
    """
    # What was out only in passing keeps its normal. Of a state that comes and goes, all counts.
    out, epoch = table["last_score"][rows] >= c.HOLD, _epoch(table, rows)[:, None]
    out = np.where(out.any(axis=1, keepdims=True), out, table["blame"][rows] >= 1)
    drifted = table["worst_view"][rows] == DRIFT
    forget(table, wear.COLUMNS, rows, out)
    moved = out & ~drifted
    again = epoch - table["accepted_in"][rows] <= _epochs_in(table, rows, *c.MODES_WITHIN)
    for name in ("accepted_in", "ended_in"):
        table[name][rows] = np.where(moved, epoch, table[name][rows])
    table["recurrences"][rows] = np.where(moved, c.HABIT, table["recurrences"][rows])
    _start_anew(table, rows, moved & table["member"][rows] & ~again & ~_is_mode(table, rows))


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


def _start_anew(table: Table, rows: Rows, features: Array) -> None:
    forget(table, _NORMAL, rows, features)
    touched = rows[features.any(axis=1)]
    forget_relations(table, touched)
    envelopes.forget_view(table, touched, RELATION)


def _learn_habits(table: Table, rows: Rows, epoch: Array) -> None:
    ended = table["ended_in"].take(rows, axis=0) == epoch[:, None]
    envelopes.admit_habits(table, rows, ended & (table["recurrences"][rows] >= c.HABIT))
    table["excursion"][rows[~table["open"][rows]]] = np.nan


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


def _learn_moves(table: Table, rows: Rows, middle: Array, troubled: Array, pace: Array) -> None:
    """A fault must not pass for the sensor's resolution, so a troubled epoch gives none."""
    finest = np.where(troubled[:, None], np.inf, table["finest"].take(rows, axis=0))
    table["resolution"][rows] = np.minimum(table["resolution"].take(rows, axis=0), finest)
    table["finest"][rows] = np.inf

    jumps = np.zeros_like(middle)
    np.abs(middle[1:] - middle[:-1], out=jumps[1:])
    missing, jump = np.isnan(jumps), table["jump"].take(rows, axis=0)
    # Switching on and off is not the noise of a feature.
    np.fmin(jumps, c.LARGEST_JUMP * jump + envelopes.resolutions(table, rows), out=jumps)
    count = c.EPOCH - 1 - missing.view(np.uint8).sum(axis=0, dtype=np.uint8)
    np.copyto(jumps, 0, where=missing)
    mean = envelopes.add_up(jumps) / count
    gain = np.maximum(count / (table["age"][rows, RANGE] + count), 2 * pace[:, None])
    learnt = np.where(np.isnan(jump), mean, jump + gain * (mean - jump))
    table["jump"][rows] = np.where(count > 0, learnt, jump)


def _wait_for_profile(table: Table, rows: Rows, driver: Array, epoch: Array) -> None:
    """A feature that starts late has not been through the week that its device has."""
    new = table["age"][rows, RANGE] == 0
    if new.any():
        week = np.ceil(_epochs_in(table, rows, 7 * c.DAY, 1)[:, 0])
        start = epoch + np.minimum(epoch, week) * (driver == NO_DRIVER)
        table["profile_from"][rows] = np.where(new, start[:, None], table["profile_from"][rows])
