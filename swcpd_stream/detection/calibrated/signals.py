"""What first differences tell of a feature: its resolution, and how fast a counter rises."""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import (
    Array,
    Arrays,
    capped_total,
    count_true,
    held,
    last_true,
    last_valid,
    previous,
    running,
    total,
)
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.windows import Sizes, WindowBatch
from swcpd_stream.detection.counters import COUNTER, MAYBE
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Column, Table

UNKNOWN_RESOLUTION = 2**30


def signal_columns(sizes: Sizes) -> dict[str, Column]:
    return {
        "last_value": sizes.each_feature("<f8", np.nan),
        "last_move": sizes.each_feature("<i8"),
        "resolution": sizes.each_feature("<i4", UNKNOWN_RESOLUTION),  # Its logarithm, in grades.
        "moving_hops": sizes.each_feature("u1"),  # Hops in which it moved.
        "lone_moves": sizes.each_feature("u1"),
        "measured": sizes.each_feature("u1"),
        "counter": sizes.each_feature("?"),
    }


@dataclass
class SignalState:
    """All are (hops, devices, features), as of the end of each hop."""

    value: Array  # The latest that was not missing.
    last_move: Array  # The index of the latest reading that differed from the one before.
    earlier_move: Array  # The same, as of the hop before.
    moving_hops: Array  # In how many it has moved. A large number may be too low.
    resolution: Array  # The smallest recent move, or 0 before any.
    quiet_shift: Array  # The least change of level where it stands still, in resolutions.
    lone_moves: Array  # How many have come in a row, each alone in its hop.
    measured: Array  # Whether it last moved as a seldom refreshed sensor does, and no setpoint.
    counter: Array
    counter_changed: Array  # Whether it became a counter in this hop, or ceased to be one.


@dataclass
class SignalTraits(Arrays):
    """What is known of the features of some windows. All are (windows, features)."""

    resolution: Array
    quiet_shift: Array
    counter: Array
    usable: Array  # Neither stuck, nor in a device's first, incomplete windows.


def follow_signals(table: Table, batch: WindowBatch) -> SignalState:
    rows, hop = batch.rows, batch.sizes.hop
    series = batch.recent[-len(batch.fresh) - 1 :]
    if not batch.complete or np.isnan(series[0].min()):
        series = held(np.concatenate([table["last_value"][rows][None], batch.fresh]))
    shape = (len(batch.ends), hop, *series.shape[1:])
    before, after = series[:-1].reshape(shape), series[1:].reshape(shape)
    value = after[:, -1].copy()  # A view would keep all the readings in memory.
    differences = after - before
    moved = np.abs(differences, out=differences) > 0
    differences.reshape(-1)[np.flatnonzero(~moved)] = np.inf

    place = last_true(moved)
    moving = place > 0
    indices = (batch.ends[..., None] - hop - 1 + place) * moving
    last_move = running(np.maximum, table["last_move"][rows], indices)
    earlier_move = previous(table["last_move"][rows], last_move)
    grades = _follow_resolution(table["resolution"][rows], differences.min(axis=1), moving)
    moving_hops = running(np.add, table["moving_hops"][rows].astype(np.int32), moving)

    counts = count_true(moved)
    few = moving & (counts <= max(hop // 4, 1))
    few[few] = _is_unround(before[:, 0][few]) | _is_unround(value[few])
    measured = capped_total(table["measured"][rows], few, few | ~moving) > 0
    table["measured"][rows] = measured[-1]
    lone_moves = _count_lone_moves(table, batch, counts, earlier_move, measured)
    counter = batch.counters >= COUNTER
    counter_changed = counter != previous(table["counter"][rows], counter)

    table["last_value"][rows], table["last_move"][rows] = value[-1], last_move[-1]
    table["resolution"][rows], table["counter"][rows] = grades[-1], counter[-1]
    table["moving_hops"][rows] = np.minimum(moving_hops[-1], c.KNOWN_REST_HOPS)
    resolution = np.exp2(grades * (grades < UNKNOWN_RESOLUTION) / c.RESOLUTION_GRADES) * (
        moving_hops > 0
    )
    quiet_shift = np.where(
        _is_digit(resolution, value, moving_hops, measured), c.LEAST_DIGIT_SHIFT, c.LEAST_SHIFT
    )
    quiet_shift[(batch.counters >= MAYBE) & (resolution <= 1)] = c.LEAST_TICKS
    quiet_shift[counter] = c.LEAST_SHIFT
    return SignalState(
        value,
        last_move,
        earlier_move,
        moving_hops,
        resolution,
        quiet_shift,
        lone_moves,
        measured,
        counter,
        counter_changed,
    )


def _count_lone_moves(
    table: Table, batch: WindowBatch, counts: Array, earlier_move: Array, measured: Array
) -> Array:
    gaps = batch.ends[..., None] - earlier_move
    close, far = (windows * batch.sizes.window for windows in c.HELD_GAPS)
    caps = c.HELD_MOVES[1] * (((counts < 2) | measured) & (gaps <= far))
    refreshes = (counts == 1) & ((gaps <= close) | measured)
    lone = capped_total(table["lone_moves"][batch.rows], refreshes, caps)
    table["lone_moves"][batch.rows] = lone[-1]
    return lone


def _is_unround(values: Array) -> Array:
    """Whether nobody would set them: 21.3 or 1483, unlike 21.5 or 1480."""
    size = np.abs(values) + c.SMALLEST_MOVE
    unit = 10 ** (np.floor(np.log10(size)) - 2) * np.where(size < 100, 5, 1)
    return np.asarray(np.abs(size - np.rint(size / unit) * unit) > c.SINGLE_ROUNDING * size)


def _follow_resolution(start: Array, smallest: Array, moving: Array) -> Array:
    grades = np.rint(c.RESOLUTION_GRADES * np.log2(np.maximum(smallest, c.SMALLEST_MOVE)))
    caps = np.minimum(grades, UNKNOWN_RESOLUTION).astype(np.int64)
    return capped_total(start, moving * (c.RESOLUTION_GRADES // c.RESOLUTION_MEMORY), caps)


def _is_digit(resolution: Array, value: Array, moving_hops: Array, measured: Array) -> Array:
    """Whether the smallest move is a last digit, not a setpoint's or a state's."""
    slight = resolution < c.DIGIT_SHARE * np.abs(value)
    habitual = moving_hops >= c.HABITUAL_HOPS
    sure = habitual | measured | (resolution <= 1)
    return np.asarray(slight & sure | habitual & (resolution < 1))


def signals(windows: Array, times: Array, traits: SignalTraits) -> tuple[Array, Array]:
    """What is tested (n, features, window), and its resolution (n, features).

    windows, times: (..., features, window + 1) and (..., window + 1), for n windows in all.
    The result is a view where it can be. In memory its readings run slowest, like a batch's.
    """
    series = np.moveaxis(windows[..., 1:], -1, 0)
    if traits.counter.any():
        series = series.copy()
    values = np.moveaxis(series.reshape(len(series), *traits.counter.shape), 0, -1)
    resolution = traits.resolution.copy()
    if traits.counter.any():
        where = np.nonzero(traits.counter.reshape(windows.shape[:-1]))
        values[traits.counter], resolution[traits.counter] = increments(
            windows[where], times[where[:-1]], resolution[traits.counter]
        )
    return values, resolution


def increments(counts: Array, times: Array, resolution: Array) -> tuple[Array, Array]:
    """The rises a reading (n, length - 1) of `counts` (n, length), and their resolution (n,).

    A fall gives a missing value, and so does the rise that may make up for it. Where the counter
    follows the clock more closely than it follows the readings, each rise is scaled to the
    window's typical period.
    """
    rises = counts[:, 1:] - counts[:, :-1]
    periods = _periods(times[:, :-1], times[:, 1:])
    holed = np.flatnonzero(np.isnan(total(rises)))
    readings = np.ones_like(rises)
    if len(holed):
        source = last_valid(counts[holed].T).T[:, :-1]
        rises[holed] = counts[holed, 1:] - np.take_along_axis(counts[holed], source, axis=1)
        periods[holed] = _periods(np.take_along_axis(times[holed], source, 1), times[holed, 1:])
        readings[holed] = np.arange(1, counts.shape[1]) - source
    drop_falls(rises)

    noise = c.ROUNDING * np.fmax.reduce(np.abs(counts), axis=1)
    gaps = np.abs(np.diff(rises, axis=1))
    grain = np.where(gaps > noise[:, None], gaps, np.inf).min(axis=1)
    rates = rises / readings
    uneven = np.flatnonzero((periods != periods[:, :1]).any(axis=1) & (periods > 0).all(axis=1))
    if len(uneven):
        timed = rises[uneven] / periods[uneven] * typical_period(times[uneven])[:, None]
        steadier = _dispersion(timed) < _dispersion(rates[uneven])
        rates[uneven[steadier]] = np.minimum(timed[steadier], c.LARGEST_VALUE)
    finest = np.fmax(noise, c.RATE_RESOLUTION * _median(rates))
    return rates, np.fmax(np.minimum(grain, resolution), finest)


def drop_falls(rises: Array) -> None:
    """Clear each fall among a counter's moves (n, length), and the move that follows it."""
    fallen = np.flatnonzero((rises < 0).any(axis=1))
    if len(fallen):
        own = rises[fallen]
        dropped = own < 0
        dropped[:, 1:] |= np.take_along_axis(dropped, last_valid(own.T).T, axis=1)[:, :-1]
        rises[fallen] = np.where(dropped, np.nan, own)


def typical_period(times: Array) -> Array:
    """Microseconds a reading in `times` (n, length), long gaps aside. 0 where unknown."""
    periods = np.sort(_periods(times[:, :-1], times[:, 1:]), axis=1)
    middle = periods[:, periods.shape[1] // 2]
    # Readings that share timestamps have a median period of zero.
    return np.where(middle > 0, middle, total(periods) / periods.shape[1])


def _periods(earlier: Array, later: Array) -> Array:
    known = (earlier != NO_TIME) & (later > earlier)
    return np.asarray((later - earlier) * known, np.float64)


def _median(values: Array) -> Array:
    middle = (~np.isnan(values)).sum(axis=1) // 2
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), middle])


def _dispersion(rates: Array) -> Array:
    """The mean distance from the median, as a share of the mean."""
    distance = total(np.nan_to_num(np.abs(rates - _median(rates)[:, None])))
    return np.asarray(distance / np.maximum(total(np.nan_to_num(rates)), c.SMALLEST_MOVE))
