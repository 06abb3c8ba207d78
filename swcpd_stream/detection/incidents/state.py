"""The state of one device, and access to it with the devices on the last axis but one."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.settings import NO_DRIVER as NO_DRIVER
from swcpd_stream.detection.incidents.settings import IncidentSettings, Rules
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Column, Rows, Table

UP, DOWN = 0, 1  # The sides of a band.
OWN, SHARED = 0, 1  # Views that judge a feature by itself, and by others.
NO_MINUTE = -1
NEVER = -(2**30)  # As the number of an epoch or a block.


@dataclass(frozen=True)
class Devices:
    """Some devices of a pool. A column's name gives a copy of their rows, or sets them."""

    table: Table
    rows: Rows
    sets: Array  # Their places in `rules`.
    rules: Rules
    settings: IncidentSettings

    @cached_property
    def driver(self) -> Array:
        """The place of the feature in `given`."""
        return np.asarray(self.rules.driver[self.sets])

    def __getitem__(self, name: str) -> Array:
        table, rows = self.table.locate(name, self.rows)
        return table[name].take(rows, axis=0)

    def __setitem__(self, name: str, values: Array | float) -> None:
        table, rows = self.table.locate(name, self.rows)
        table.put(name, rows, values)

    def locate(self, name: str) -> tuple[Array, Rows]:
        """A whole column, and their rows in it."""
        table, rows = self.table.locate(name, self.rows)
        return table[name], rows

    def of(self, chosen: Array | slice) -> "Devices":
        return Devices(self.table, self.rows[chosen], self.sets[chosen], self.rules, self.settings)

    def epochs_in(self, time: int, fewest: int) -> Array:
        """As (devices, 1)."""
        return np.asarray(np.maximum(time / (c.EPOCH * c.BLOCK) / self["period"], fewest))[:, None]


def each(width: int, dtype: str, fill: float = 0, *before: int) -> Column:
    """A column of shape (*before, width), with a value for each feature."""
    return Column(dtype, (*before, width), fill, (len(before),))


def columns(width: int) -> dict[str, Column]:
    """Those that all parts share. Values in single precision are less the feature's `origin`."""
    return {
        # Readings that wait for the next check
        "waiting": Column("u1"),
        "waiting_times": Column("<i8", (c.FAST_CHECK - 1,), NO_TIME),
        "waiting_values": each(width, "<f8", np.nan, c.FAST_CHECK - 1),
        "index_offset": Column("<i8"),  # The index of the first reading that was seen here.
        "period": Column("<f4", (), c.UNTIMED_PERIOD),
        "timed": Column("?"),
        # Counters
        "counter": each(width, "?"),
        "last_count": each(width, "<f8", np.nan),
        "last_clock": each(width, "<i8"),
        "last_rise": each(width, "<f4", np.nan),  # Or fall.
        # The blocks of the last epoch, as a ring
        "blocks": Column("<i8"),
        "origin": each(width, "<f8", np.nan),
        "last_signal": each(width, "<f4", np.nan),
        "finest": each(width, "<f4", np.inf),  # The smallest move since the last epoch.
        "low": each(width, "<f4", np.nan, c.EPOCH),
        "high": each(width, "<f4", np.nan, c.EPOCH),
        "time": Column("<i8", (c.EPOCH,), NO_TIME),
        "minute": Column("<i2", (c.EPOCH,), NO_MINUTE),
        "unlearnt": each(width, "<u4"),  # A bit for each block that must not be learnt.
        # Learning
        "learnt_epochs": Column("<i4"),  # How many had ended when the device last learnt.
        "near": Column("?"),  # Whether it has been near an edge since.
        "lesson_owed": Column("?"),  # Whether it has yet to learn from its last epoch.
        "profile_key": Column("<u4"),  # A hash of the driver's name, or of the time zone.
        # Near an edge
        "alert": Column("?"),  # Whether the next check must score the device, whatever it brings.
        "newest": Column("<i8", (2,)),  # The index and the time of its last reading.
        "last_score": each(width, "<f4"),  # Beyond the provisional normal, if there is one.
        "last_sides": each(width, "<f4", 0, 2),
        "last_extremes": each(width, "<f4", np.nan, 2),
        "last_band": each(width, "<f4", np.nan, 3),  # With its score.
        "out_for": each(width, "u1"),  # Blocks in a row, in a direct view.
        "plainly_out": each(width, "<i8", NEVER),  # The last block in which it was.
    }


def read(table: Table, name: str, rows: Rows) -> Array:
    """A column (devices, ..., features) as (..., devices, features), which NumPy is fastest on."""
    column = table[name]
    if column.ndim <= 2:
        return column.take(rows, axis=0)
    inner = column.shape[1:-1]
    return read_cells(table, name, rows, np.arange(math.prod(inner)).reshape(*inner, 1))


def write(table: Table, name: str, rows: Rows, values: Array) -> None:
    """The inverse of `read`."""
    inner = values.shape[:-2]
    count = math.prod(inner)
    write_cells(table, name, rows * count + np.arange(count).reshape(*inner, 1), values)


def read_cells(table: Table, name: str, rows: Rows, cells: Array | int) -> Array:
    """`cells` (..., devices) of a column (devices, cells, features), features last."""
    column = table[name]
    flat = column.reshape(-1, column.shape[-1])
    return flat.take(rows * (len(flat) // len(column)) + cells, axis=0)


def write_cells(table: Table, name: str, cells: Array, values: Array) -> None:
    """Set `cells` of a column (devices, cells, features), counted over all its rows."""
    column = table[name]
    whole = f"V{column.itemsize * column.shape[-1]}"  # As one item, they are copied much faster.
    values = np.ascontiguousarray(values, column.dtype)
    column.view(whole).reshape(-1)[cells] = values.view(whole)[..., 0]


def forget(table: Table, names: Iterable[str], rows: Rows, features: Array) -> None:
    """Set some columns back to their start, for `features` (devices, features)."""
    devices, places = np.nonzero(features)
    for name in names:
        holder, own = table.locate(name, rows[devices])
        holder[name][own, ..., places] = holder.columns[name].fill
