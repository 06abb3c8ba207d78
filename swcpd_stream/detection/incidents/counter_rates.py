"""Tell counters from other features, and turn their readings into rates."""

import numpy as np

from swcpd_stream.detection.batched import Array, last_valid
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Rows, Table

GAUGE, UNDECIDED, COUNTER = -1, 0, 1


def count_rates(table: Table, rows: Rows, times: Array, values: Array) -> None:
    """Replace the counters in `values` (readings, devices, features) by their rates.

    A rate is per second, or per reading without times. A reset gives a missing value.
    """
    kinds = table["kind"].take(rows, axis=0)
    if kinds.max() == GAUGE:
        return
    devices, features = np.nonzero(kinds != GAUGE)
    cells = rows[devices], features
    series = np.concatenate([table["last_count"][cells][None], values[:, devices, features]])
    source = last_valid(series) if np.isnan(series).any() else None
    held = _hold(series, source)
    rises = series[1:] - held[:-1]
    table["last_count"][cells] = held[-1]
    table["rises"][cells] += _tally(rises, held[:-1])

    counters = np.flatnonzero(kinds[devices, features] == COUNTER)
    numbers = table["blocks"][cells[0]] * c.BLOCK + np.arange(len(times))[:, None]
    clock = np.where(times[:, devices] == NO_TIME, numbers * c.SECOND, times[:, devices])
    clock = _hold(np.concatenate([table["last_clock"][cells][None], clock]), source)
    table["last_clock"][cells] = clock[-1]
    if not len(counters):
        return
    devices, features = devices[counters], features[counters]
    cells = rows[devices], features
    elapsed = np.diff(clock[:, counters], axis=0)
    seconds = np.where(elapsed > 0, elapsed, table["period"][cells[0]]) / c.SECOND
    rises = np.where(rises[:, counters] < 0, np.nan, rises[:, counters])
    values[:, devices, features] = np.minimum(rises / seconds, c.LARGEST)
    _note_grain(table, cells, rises.astype(np.float32), seconds)


def recast(table: Table, rows: Rows) -> Array:
    """Decide anew which features are counters. Returns those that changed (devices, features)."""
    rises, before = table["rises"][rows], table["kind"][rows]
    kinds = np.where(rises >= c.COUNTER_RISES, COUNTER, UNDECIDED)
    kinds[rises <= -c.MOST_RISES] = GAUGE
    # An incident keeps the units that it began in.
    kinds = np.where(table["open"][rows, None], before, kinds)
    table["kind"][rows], table["rises"][rows] = kinds, rises.clip(-c.MOST_RISES, c.MOST_RISES)
    return np.asarray((kinds == COUNTER) != (before == COUNTER))


def _hold(series: Array, source: Array | None) -> Array:
    return series if source is None else np.take_along_axis(series, source, axis=0)


def _tally(rises: Array, before: Array) -> Array:
    fell = rises < 0
    resets = (fell & (rises + rises < -before) & (before > 0)).sum(axis=0)
    falls = fell.sum(axis=0) - resets
    return np.asarray((rises > 0).sum(axis=0) - c.RESET_COST * resets - c.FALL_COST * falls)


def _note_grain(table: Table, cells: tuple[Array, Array], rises: Array, seconds: Array) -> None:
    """A rate's resolution comes from the count alone: uneven times move it by any amount."""
    series = np.concatenate([table["last_rise"][cells][None], rises])
    held = _hold(series, last_valid(series))
    table["last_rise"][cells] = held[-1]
    moves = np.abs(rises - held[:-1])
    grain = np.where(moves > c.RATE_ROUNDING * rises, moves / seconds, np.inf).min(axis=0)
    table["finest"][cells] = np.minimum(table["finest"][cells], grain)
