"""The state of one device, and access to it with the devices on the last axis but one."""

import math

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Column, Rows, Table

UP, DOWN = 0, 1  # The sides of an envelope. The lower one holds its residuals negated.
RANGE, PROFILE, RELATION, DRIFT = range(4)
VIEWS = 3  # Those that have an envelope.
NO_MINUTE = -1
NEVER = -(2**30)  # As the number of an epoch.


def groups(width: int) -> tuple[int, int]:
    """How many groups of related features a device has, and their size."""
    count = math.ceil(width / c.GROUP)
    return count, math.ceil(width / count)


def columns(width: int) -> dict[str, Column]:
    """Values in single precision are less the feature's `origin`."""

    def each(dtype: str, fill: float = 0, *before: int) -> Column:
        return Column(dtype, (*before, width), fill, (len(before),))

    count, size = groups(width)
    square = Column("<f4", (count, size, size), 0, (1, 2) if count == 1 else ())
    return {
        # Readings that wait for the next check
        "waiting": Column("u1"),
        "waiting_times": Column("<i8", (c.FAST_CHECK - 1,), NO_TIME),
        "waiting_values": each("<f8", np.nan, c.FAST_CHECK - 1),
        "index_offset": Column("<i8"),  # The index of the first reading that was seen here.
        "period": Column("<f4", (), c.UNTIMED_PERIOD),
        "timed": Column("?"),
        # Counters
        "kind": each("i1"),
        "rises": each("<i4"),
        "last_count": each("<f8", np.nan),
        "last_clock": each("<i8"),
        "last_rise": each("<f4", np.nan),
        # The blocks of the last epoch, as a ring
        "blocks": Column("<i8"),
        "origin": each("<f8", np.nan),
        "last_signal": each("<f4", np.nan),
        "finest": each("<f4", np.inf),  # The smallest move since the last epoch.
        "low": each("<f4", np.nan, c.EPOCH),
        "high": each("<f4", np.nan, c.EPOCH),
        "time": Column("<i8", (c.EPOCH,), NO_TIME),
        "minute": Column("<i2", (c.EPOCH,), NO_MINUTE),
        "outside": Column("?", (c.EPOCH,)),
        # Envelopes
        "learnt_epochs": Column("<i4"),  # How many had ended when the device last learnt.
        "near": Column("?"),  # Whether it has been near an edge since.
        "resolution": each("<f4", np.inf),
        "jump": each("<f4", np.nan),  # The usual move from block to block.
        "age": each("<f4", 0, VIEWS),  # Blocks learnt from.
        "centre": each("<f4", 0, VIEWS),
        "sway": each("<f4", 0, VIEWS),  # How far an epoch's mean usually is from the centre.
        "margin": each("<f4", np.nan, VIEWS),  # NaN while a view is not judged.
        "usual": each("<f4", np.nan, 2, VIEWS),  # The mean of the epochs' extremes.
        "edge": each("<f4", np.nan, 2, VIEWS),
        "excursion": each("<f4", np.nan, 2, VIEWS),  # The extreme of the latest incident.
        # The profile by time of day, or by the driver
        "profile_key": Column("<u4"),
        "profile": each("<f4", np.nan, c.BINS),
        "profile_blocks": Column("<f4", (c.BINS,)),
        "profile_from": each("<i4"),  # The epoch from which it counts for this feature.
        "bands": Column("<f4", (2,), np.nan),  # Their middle, and the width of one.
        # Relations
        "related_blocks": Column("<f4"),
        "covariance": square,
        "weights": square,
        # Wear
        "weekday": Column("i1", (), -1),
        "day_sum": each("<f4"),
        "day_blocks": each("<f4"),
        "day_mean": each("<f4", np.nan),
        "reference": each("<f4", np.nan, 2),
        "reference_days": each("u1"),
        "drifting_days": each("u1"),
        "drift": each("<f4"),
        # Earlier incidents
        "recurrences": each("u1"),
        "last_blame": each("<f2"),
        "ended_in": each("<i4", NEVER),
        "accepted_in": each("<i4", NEVER),
        # The incident
        "alert": Column("?"),  # Whether the next check must score the device, whatever it brings.
        "last_score": each("<f4"),
        "open": Column("?"),
        "updates": Column("<i4"),
        "start_block": Column("<i8"),
        "last_outside": Column("<i8"),
        "start": Column("<i8", (2,)),  # An index and a time, as are the next two.
        "detected": Column("<i8", (2,)),
        "newest": Column("<i8", (2,)),
        "score": Column("<f4"),
        "member": each("?"),
        "blame": each("<f4"),
        "worst": each("<f4", 0, 3),  # The value, and the band around it.
        "worst_view": each("u1"),
        "trail": each("<f4", np.nan, len(c.TRAIL)),
        "trail_time": Column("<i8", (len(c.TRAIL),), NO_TIME),
        "trail_minute": Column("<i2", (len(c.TRAIL),), NO_MINUTE),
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


def forget(table: Table, names: tuple[str, ...], rows: Rows, features: Array) -> None:
    """Set some columns back to their start, for `features` (devices, features)."""
    devices, places = np.nonzero(features)
    for name in names:
        table[name][rows[devices], ..., places] = table.columns[name].fill
