"""Summarise readings four at a time, so that no lone reading counts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcpd_stream.detection.batched import Array, last_valid, previous
from swcpd_stream.detection.counters import SLIGHT_SHARE, is_reset
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import (
    NO_MINUTE,
    each,
    read_cells,
    write,
    write_cells,
)
from swcpd_stream.detection.incidents.week import minute_of_week
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Column, Rows, Table

RATE_ROUNDING = 1e-3  # Two rises that differ by less than this share are the same.
STEP_PERIODS = 3  # Across a longer pause, two readings are no neighbours.


@dataclass
class Blocks:
    """Where a feature has only two readings to go by, `low` is above `high`."""

    low: Array  # (blocks, devices, features): the second smallest reading.
    high: Array  # The second largest.
    time: Array  # (blocks, devices)
    minute: Array  # Of the local week.
    epoch: Array  # (devices,): its number.
    # (readings, devices, features), less `origin`, with counters as rates. The ring keeps none.
    readings: Array | None = None
    steps: Array | None = None  # From the reading before each of those. NaN after a gap.

    def middle(self) -> Array:
        """The median, or NaN where one wild reading could move it."""
        middle: Array = (self.low + self.high) * np.float32(0.5)
        np.copyto(middle, np.nan, where=self.low > self.high)
        return middle

    @cached_property
    def smallest(self) -> Array:
        return self.low if self.readings is None else np.fmin.reduce(by_block(self.readings))

    @cached_property
    def largest(self) -> Array:
        return self.high if self.readings is None else np.fmax.reduce(by_block(self.readings))

    def of(self, devices: Array) -> "Blocks":
        own = (one.take(devices, axis=1) for one in (self.low, self.high, self.time, self.minute))
        low, high, time, minute = own
        fresh = (
            one if one is None else one.take(devices, axis=1) for one in (self.readings, self.steps)
        )
        return Blocks(low, high, time, minute, self.epoch[devices], *fresh)


def step_columns(width: int) -> dict[str, Column]:
    return {"last_missing": each(width, "?"), "last_time": Column("<i8", (), NO_TIME)}


def by_block(series: Array) -> Array:
    """A view of (readings, ...) as (place in the block, blocks, ...)."""
    return series.reshape(-1, c.BLOCK, *series.shape[1:]).swapaxes(0, 1)


def summarise(table: Table, rows: Rows, times: Array, values: Array, timezone: str) -> Blocks:
    """Of `times` (readings, devices) and `values` (readings, devices, features), used up."""
    _count_rates(table, rows, times, values)
    series = np.empty((len(values) + 1, *values.shape[1:]), np.float32)
    series[0] = table["last_signal"].take(rows, axis=0)
    np.subtract(values, _origins(table, rows, values), out=series[1:])
    series.clip(-c.LARGEST, c.LARGEST, out=series)
    if np.isnan(series).any():
        held = np.take_along_axis(series, last_valid(series), axis=0)
        low, high = _middle_two_of_few(series[1:], held[: -1 : c.BLOCK])
    else:
        held = series
        low, high = _middle_two(series[1:])
    write(table, "last_signal", rows, held[-1])
    steps = held[1:] - held[:-1]
    _note_finest_move(table, rows, steps)
    _leave_out_gaps(table, rows, times, series[1:], steps)
    minutes, epoch = _minutes(table, rows, times, timezone), table["blocks"].take(rows) // c.EPOCH
    return Blocks(low, high, times[c.STAMP :: c.BLOCK], minutes, epoch, series[1:], steps)


def keep(table: Table, rows: Rows, first: Array, blocks: Blocks) -> None:
    """Add blocks to the ring."""
    cells = rows * c.EPOCH + first % c.EPOCH + np.arange(len(blocks.time))[:, None]
    write_cells(table, "low", cells, blocks.low)
    write_cells(table, "high", cells, blocks.high)
    table["time"].reshape(-1)[cells] = blocks.time
    table["minute"].reshape(-1)[cells] = blocks.minute
    table["blocks"][rows] = first + len(cells)


def recall(table: Table, rows: Rows, numbers: Array) -> Blocks:
    """The blocks `numbers` (blocks, devices), which must still be in the ring."""
    cells = numbers % c.EPOCH
    low, high = (read_cells(table, name, rows, cells) for name in ("low", "high"))
    time, minute = (table[name].take(rows * c.EPOCH + cells) for name in ("time", "minute"))
    return Blocks(low, high, time, minute, (table["blocks"].take(rows) - 1) // c.EPOCH)


def _count_rates(table: Table, rows: Rows, times: Array, values: Array) -> None:
    """Replace the counters in `values` by their rates: per second, or per reading without times.

    A reset or a step back is missing, as is the rise that may make up for it. Other falls show.
    """
    devices, features = np.nonzero(table["counter"].take(rows, axis=0))
    if not len(devices):
        return
    cells, counts = (rows[devices], features), values[:, devices, features]
    source = last_valid(np.concatenate([table["last_count"][cells][None], counts]))

    def before(name: str, series: Array) -> Array:
        """What went with the previous count."""
        held = np.take_along_axis(np.concatenate([table[name][cells][None], series]), source, 0)
        table[name][cells] = held[-1]
        return held[:-1]

    numbers = table["blocks"][cells[0]] * c.BLOCK + np.arange(len(times))[:, None]
    clock = np.where(times[:, devices] == NO_TIME, numbers * c.SECOND, times[:, devices])
    elapsed, earlier = clock - before("last_clock", clock), before("last_count", counts)
    seconds = np.where(elapsed > 0, elapsed, table["period"][cells[0]]) / c.SECOND
    rises = (counts - earlier).clip(-c.LARGEST, c.LARGEST)
    last_rise = before("last_rise", rises.astype(np.float32))
    slight = (rises < 0) & (-rises < SLIGHT_SHARE * np.abs(earlier))
    glitch = is_reset(earlier, counts) | np.where(last_rise < 0, rises > 0, slight)
    values[:, devices, features] = np.where(glitch, np.nan, rises / seconds)
    # A rate's resolution comes from the count alone: uneven times move it by any amount.
    moves = np.abs(rises - last_rise)
    real = (moves > RATE_ROUNDING * rises) & (np.minimum(rises, last_rise) >= 0)
    grain = np.where(real, moves / seconds, np.inf).min(axis=0)
    table["finest"][cells] = np.minimum(table["finest"][cells], grain)


def _origins(table: Table, rows: Rows, values: Array) -> Array:
    """A feature is measured from its first median, which keeps its digits in single precision."""
    origins = table["origin"].take(rows, axis=0)
    if np.isnan(origins).any():
        devices, features = np.nonzero(np.isnan(origins))
        blocks = np.sort(values[:, devices, features].reshape(-1, c.BLOCK, len(devices)), axis=1)
        present = (~np.isnan(blocks)).sum(axis=1)
        first, each = (present > 0).argmax(axis=0), np.arange(len(devices))
        origins[devices, features] = blocks[first, (present[first, each] - 1) // 2, each]
        table["origin"][rows] = origins
    return origins


def _middle_two(values: Array) -> tuple[Array, Array]:
    w, x, y, z = (values[place :: c.BLOCK] for place in range(c.BLOCK))
    one = np.maximum(np.minimum(w, x), np.minimum(y, z))
    other = np.minimum(np.maximum(w, x), np.maximum(y, z))
    return np.minimum(one, other), np.maximum(one, other)


def _middle_two_of_few(values: Array, before: Array) -> tuple[Array, Array]:
    """With missing values. A block's only reading is paired with the reading `before` it."""
    missing = np.isnan(values)
    low = _middle_two(np.where(missing, np.inf, values))[0]
    high = _middle_two(np.where(missing, -np.inf, values))[1]
    few = np.isinf(low)
    if few.any():
        only = np.fmax.reduce(values.reshape(-1, c.BLOCK, *values.shape[1:]), axis=1)
        np.maximum(only, before, out=low, where=few)
        np.minimum(only, before, out=high, where=few)
    return low, high


def _note_finest_move(table: Table, rows: Rows, steps: Array) -> None:
    # As whole numbers, floats keep their order. Less one, 0 wraps around to beyond them all.
    moves = np.abs(steps).view(np.uint32)
    moves -= np.uint32(1)
    finest = table["finest"].take(rows, axis=0)
    least = np.minimum(moves.min(axis=0), finest.view(np.uint32) - np.uint32(1)) + np.uint32(1)
    counters = table["counter"].take(rows, axis=0)
    write(table, "finest", rows, np.where(counters, finest, least.view(np.float32)))


def _leave_out_gaps(table: Table, rows: Rows, times: Array, readings: Array, steps: Array) -> None:
    """A feature may move any distance while it is missing, or while its device is silent."""
    missing, before = np.isnan(readings), table["last_missing"].take(rows, axis=0)
    if missing.any() or before.any():
        steps[missing | previous(before, missing)] = np.nan
        table["last_missing"][rows] = missing[-1]
    pauses = times - previous(table["last_time"].take(rows), times)
    steps[np.abs(pauses.astype(np.float32)) > STEP_PERIODS * table["period"].take(rows)] = np.nan
    table["last_time"][rows] = times[-1]


def _minutes(table: Table, rows: Rows, times: Array, timezone: str) -> Array:
    first, stamp, last = (times[place :: c.BLOCK] for place in (0, c.STAMP, c.BLOCK - 1))
    longest = np.maximum(c.GAP_PERIODS * table["period"].take(rows), c.HOUR)
    known = (stamp != NO_TIME) & (np.abs(last - first) <= longest)
    return np.where(known, minute_of_week(stamp, timezone), NO_MINUTE).astype(np.int16)
