"""Hold readings until a device is due for a check, and hand them out in even arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import write_cells
from swcpd_stream.detection.table import Rows, Table

CHUNK = 2**19  # Values at a time. Fewer pay for more calls, and more fall out of the cache.
ROOM = c.FAST_CHECK - 1


@dataclass
class Run:
    """Equally many whole checks of some devices. None goes past an epoch."""

    rows: Rows
    first: Array  # (devices,): the number of the first block.
    check: Array  # Readings in a check.
    position: Array  # Of the first reading in the batch, had it not waited.
    start: Array  # Of the device's first reading in the batch.
    times: Array  # (readings, devices)
    values: Array  # (readings, devices, features)


def runs(table: Table, rows: Rows, counts: Array, times: Array, values: Array) -> Iterator[Run]:
    """Each run must be worked on before the next is asked for. The rest is left waiting."""
    ends = np.cumsum(counts)
    left = counts + table["waiting"].take(rows)
    devices = np.flatnonzero(left >= check_length(table, rows))
    while len(devices):
        own = rows[devices]
        first = table["blocks"].take(own)
        check = check_length(table, own)
        due = np.minimum(left[devices] // check * check, (c.EPOCH - first % c.EPOCH) * c.BLOCK)
        for length, chosen in _alike(due, values.shape[1]):
            position = (ends - left)[devices[chosen]]
            taken = _take(table, own[chosen], position, length, times, values)
            start = (ends - counts)[devices[chosen]]
            yield Run(own[chosen], first[chosen], check[chosen], position, start, *taken)
        left[devices] -= due
        devices = devices[(due > 0) & (left[devices] >= c.BLOCK)]

    fresh = np.minimum(left, counts)
    positions = np.arange(fresh.sum()) + np.repeat(ends - np.cumsum(fresh), fresh)
    cells = positions + np.repeat(rows * ROOM + left - ends, fresh)
    if len(positions) < len(times):
        times, values = times.take(positions), values.take(positions, axis=0)
    table["waiting_times"].reshape(-1)[cells] = times
    write_cells(table, "waiting_values", cells, values)
    table["waiting"][rows] = left


def check_length(table: Table, rows: Rows) -> Array:
    return np.where(table["period"].take(rows) <= c.FAST_PERIOD, c.FAST_CHECK, c.BLOCK)


def _alike(due: Array, width: int) -> Iterator[tuple[int, Array]]:
    for length in sorted(set(due.tolist()) - {0}):
        chosen, most = np.flatnonzero(due == length), max(CHUNK // (length * width), 1)
        for start in range(0, len(chosen), most):
            yield length, chosen[start : start + most]


def _take(
    table: Table, rows: Rows, position: Array, length: int, times: Array, values: Array
) -> tuple[Array, Array]:
    places = np.arange(length)[:, None]
    waiting = table["waiting"].take(rows)
    table["waiting"][rows] = 0
    common, most = int(waiting.min()), int(waiting.max())
    taken = []
    for name, fresh in (("waiting_times", times), ("waiting_values", values)):
        held = table[name].reshape(-1, *fresh.shape[1:])
        series = np.empty((length, len(rows), *fresh.shape[1:]), held.dtype)
        held.take(rows * ROOM + places[:common], axis=0, out=series[:common], mode="clip")
        fresh.take(position + places[common:], axis=0, out=series[common:], mode="clip")
        if most > common:
            at, devices = np.nonzero(places[common:most] < waiting)
            series[common + at, devices] = held[rows[devices] * ROOM + common + at]
        taken.append(series)
    return taken[0], taken[1]
