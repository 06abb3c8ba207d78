"""A clean jump on a slow course, which may move a half's level less than the course itself does."""

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, flat
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.calibrated.measures import Measures
from swcpd_stream.detection.calibrated.ranks import moves
from swcpd_stream.detection.calibrated.scans import capped_total, previous
from swcpd_stream.detection.calibrated.summaries import Summary, summarise
from swcpd_stream.detection.calibrated.tape import Tape
from swcpd_stream.detection.table import Table


def learn_peaks(table: Table, tape: Tape, measures: Measures) -> Array:
    """(windows, features): the largest move before each window, fading slowly.

    A mean would not do: a tank that is refilled jumps seldom, but always alike.
    """
    leaps = np.maximum(measures.leaps[..., 0], c.SMALLEST_MOVE).reshape(*tape.ends.shape, -1)
    depths = np.rint(-c.PEAK_MEMORY * np.log2(leaps)).astype(np.int64)
    start = table["peak_depth"][tape.rows]
    depths = capped_total(start, measures.axes.usable.reshape(depths.shape), depths)
    table["peak_depth"][tape.rows] = depths[-1]
    return np.asarray(np.exp2(flat(previous(start, depths)) / -c.PEAK_MEMORY))


def least_steps(peak: Array, lone_moves: Array, resolution: Array) -> Array:
    """A held value steps at every refresh, so only a far larger step is a change. Else 0."""
    held = (lone_moves >= c.HELD_MOVES[0]) & (peak > c.UNEVEN_MOVES * resolution)
    margin = c.HELD_MARGIN[0] + c.HELD_MARGIN[1] / np.maximum(lone_moves, 1)
    return np.asarray(held * margin * peak)


def find_jumps(layout: Layout, series: Array) -> tuple[Array, Array]:
    """The place of the largest move of series (n, window), and whether it is a lasting jump."""
    steps = np.nan_to_num(moves(series))
    onsets = np.maximum(np.abs(steps).argmax(axis=1), 1)
    jumps = np.take_along_axis(steps, onsets[:, None], axis=1)
    # A sensor may take a few readings over a jump, but a spike comes back.
    own = (np.abs(_offsets(layout, onsets)) < c.FEWEST_READINGS) & (steps * np.sign(jumps) > 0)
    alone = np.abs(steps * ~own).max(axis=1) < c.JUMP_SHARE * np.abs(jumps[:, 0])
    before, after = beside(layout, series, onsets).level.T
    lasting = (after - before) * np.sign(jumps[:, 0]) > (1 - c.JUMP_SHARE) * np.abs(jumps[:, 0])
    return onsets, alone & lasting & (onsets >= layout.step)


def beside(layout: Layout, series: Array, onsets: Array) -> Summary:
    """(n, 2): the readings just before each onset, and just after."""
    offsets = _offsets(layout, onsets)
    reach = max(layout.midway, c.FEWEST_READINGS)
    near = np.stack([(offsets >= -reach) & (offsets < 0), (offsets >= 0) & (offsets < reach)], 1)
    return summarise(np.where(near, series[:, None], np.nan))


def _offsets(layout: Layout, onsets: Array) -> Array:
    return np.asarray(np.arange(layout.window) - onsets[:, None])
