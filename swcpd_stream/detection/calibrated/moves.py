"""What the moves from reading to reading tell of a feature: its resolution, and if it counts."""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array
from swcpd_stream.detection.calibrated.layout import UNKNOWN_RESOLUTION
from swcpd_stream.detection.calibrated.scans import capped_total, last_valid, previous, running
from swcpd_stream.detection.calibrated.tape import Tape
from swcpd_stream.detection.table import Table

GRADES = 32  # A resolution is kept as a whole number: so many to a doubling.


@dataclass
class Moves:
    """All are (steps, devices, features), as of the end of each step."""

    value: Array  # The latest that was not missing.
    last_move: Array  # The index of the latest reading that differed from the one before.
    resolution: Array  # The smallest recent move, or 0 before any.
    quiet_shift: Array  # The least change of level where it stands still, in resolutions.
    lone_moves: Array  # How many have come in a row, each alone in its step.
    counter: Array
    recast: Array  # Whether it became a counter in this step, or ceased to be one.


def follow_moves(table: Table, tape: Tape) -> Moves:
    rows, step = tape.rows, tape.layout.step
    series = np.concatenate([table["last_value"][rows][None], tape.fresh])
    if not tape.complete:
        series = np.take_along_axis(series, last_valid(series), axis=0)
    shape = (len(tape.ends), step, *series.shape[1:])
    before, after = series[:-1].reshape(shape), series[1:].reshape(shape)
    value = after[:, -1]
    sizes = after - before
    rose, fell = sizes > 0, sizes < 0
    moved = rose | fell
    np.abs(sizes, out=sizes)
    np.copyto(sizes, np.inf, where=~moved)

    place = last_true(moved)
    moving = place > 0
    indices = (tape.ends[..., None] - step - 1 + place) * moving
    last_move = running(np.maximum, table["last_move"][rows], indices)
    grades = _follow_resolution(table["resolution"][rows], sizes.min(axis=1), moving)
    moving_steps = running(np.add, table["moving_steps"][rows].astype(np.int32), moving)

    ups, downs = count_true(rose), count_true(fell)
    lone_moves = _count_lone_moves(table, tape, ups + downs, last_move)
    resets = count_true(fell & is_reset(before, after))
    gains = ups - c.RESET_COST * resets - c.FALL_COST * (downs - resets)
    old_rises = table["rises"][rows]
    rises = running(np.add, old_rises, gains)
    counter = rises >= c.COUNTER_RISES

    table["last_value"][rows], table["last_move"][rows] = value[-1], last_move[-1]
    table["resolution"][rows], table["rises"][rows] = grades[-1], rises[-1]
    table["moving_steps"][rows] = np.minimum(moving_steps[-1], c.HABITUAL_STEPS)
    resolution = np.exp2(grades * (grades < UNKNOWN_RESOLUTION) / GRADES) * (moving_steps > 0)
    quiet_shift = np.where(
        _is_digit(resolution, value, moving_steps), c.LEAST_DIGIT_SHIFT, c.LEAST_SHIFT
    )
    quiet_shift[(rises >= c.LIKELY_COUNTER_RISES) & (resolution <= 1)] = c.LEAST_TICKS
    quiet_shift[counter] = c.LEAST_SHIFT
    recast = counter != previous(old_rises >= c.COUNTER_RISES, counter)
    return Moves(value, last_move, resolution, quiet_shift, lone_moves, counter, recast)


def is_reset(before: Array, after: Array) -> Array:
    """Whether a fall is deep enough for a counter that was reset, or wrapped around."""
    return np.asarray((after + after < before) & (before > 0))


def count_true(flags: Array) -> Array:
    """Of (steps, step, devices, features), along the second axis."""
    kind = np.min_scalar_type(flags.shape[1])
    return np.asarray(flags.view(np.uint8).sum(axis=1, dtype=kind), np.int32)


def last_true(flags: Array) -> Array:
    """The place of the last flag along the second axis, counted from 1, or else 0."""
    length = flags.shape[1]
    places = np.arange(1, length + 1, dtype=np.min_scalar_type(length))[:, None, None]
    return np.asarray((flags.view(np.uint8) * places).max(axis=1))


def _count_lone_moves(table: Table, tape: Tape, counts: Array, last_move: Array) -> Array:
    gaps = tape.ends[..., None] - previous(table["last_move"][tape.rows], last_move)
    close, far = (windows * tape.layout.window for windows in c.HELD_GAPS)
    caps = c.HELD_MOVES[1] * ((counts < 2) & (gaps <= far))
    lone = capped_total(table["lone_moves"][tape.rows], (counts == 1) & (gaps <= close), caps)
    table["lone_moves"][tape.rows] = lone[-1]
    return lone


def _follow_resolution(start: Array, smallest: Array, moving: Array) -> Array:
    grades = np.rint(GRADES * np.log2(np.maximum(smallest, c.SMALLEST_MOVE)))
    caps = np.minimum(grades, UNKNOWN_RESOLUTION).astype(np.int64)
    return capped_total(start, moving * (GRADES // c.RESOLUTION_MEMORY), caps)


def _is_digit(resolution: Array, value: Array, moving_steps: Array) -> Array:
    """Whether the smallest move is a last digit, not a setpoint's or a state's."""
    slight = resolution < c.DIGIT_SHARE * np.abs(value)
    habitual = moving_steps >= c.HABITUAL_STEPS
    return np.asarray(slight & (habitual | (resolution <= 1)) | habitual & (resolution < 1))
