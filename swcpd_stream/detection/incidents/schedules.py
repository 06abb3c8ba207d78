"""What each feature is at a local time of day, or at a value of the driver: its profile."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import NO_MINUTE, PROFILE, read_cells
from swcpd_stream.detection.table import Rows, Table

DAY_MINUTES = 24 * 60
WEEK_MINUTES = 7 * DAY_MINUTES
WORKING_DAYS = 5

_FIXED_ZONE = re.compile(r"UTC(?:([+-])(\d\d):(\d\d))?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)  # A Thursday.
_QUARTERS = (-719_160 * 96, 2_932_895 * 96)  # Of an hour, within the years 1 to 9999.


def minute_of_week(times: Array, timezone: str) -> Array:
    """Minutes since Monday began, on the zone's clocks.

    >>> minute_of_week(np.array([1_767_571_200_000_000]), "Europe/Berlin")
    array([60])
    """
    minutes = times // (60 * c.SECOND)
    return np.asarray((minutes + _offsets(minutes, timezone) + 3 * DAY_MINUTES) % WEEK_MINUTES)


def _offsets(minutes: Array, timezone: str) -> Array | int:
    if fixed := _FIXED_ZONE.fullmatch(timezone):
        return int(f"{fixed[1]}{60 * int(fixed[2]) + int(fixed[3])}") if fixed[1] else 0
    # Clocks change on a quarter of an hour.
    quarters, which = np.unique((minutes // 15).clip(*_QUARTERS), return_inverse=True)
    offsets = np.array([_offset(quarter, timezone) for quarter in quarters.tolist()])
    return offsets[which].reshape(minutes.shape)


@lru_cache(maxsize=4096)
def _offset(quarter: int, timezone: str) -> int:
    local = (_EPOCH + timedelta(minutes=15 * quarter)).astimezone(ZoneInfo(timezone))
    return (local.utcoffset() or timedelta(0)) // timedelta(minutes=1)


NO_DRIVER = -1

_HOURS = np.arange(7 * 24)
_BIN_OF_HOUR = _HOURS % 24 + 24 * (_HOURS >= 24 * WORKING_DAYS)


def expect(
    table: Table, rows: Rows, driver: Array, middle: Array, minute: Array
) -> tuple[Array, Array]:
    """The least and the most that is expected.

    A schedule allows what either of the two nearest hours does, so a shift may start a little late.
    driver: (devices,). middle and the results: (blocks, devices, features), NaN where unknown.
    """
    own, other, placed = _bins(table, rows, driver, middle, minute)
    learnt = table["profile_blocks"].take(rows * c.BINS + own)
    needed = np.where(driver == NO_DRIVER, c.KNOWN_DAYS * _visit(table, rows), c.KNOWN_BAND)
    known = placed & (learnt >= needed)
    here, beside = (read_cells(table, "profile", rows, bins) for bins in (own, other))
    here[~known] = np.nan
    either = np.where(np.isnan(beside), here, beside) if np.isnan(beside).any() else beside
    least, most = np.minimum(here, either), np.maximum(here, either)
    driven = np.flatnonzero(driver != NO_DRIVER)
    if len(driven):
        sides = (side[:, driven] for side in (middle, here, beside))
        step = table["bands"][rows[driven], 1]
        least[:, driven] = most[:, driven] = _interpolate(driver[driven], step, *sides)
    return least, most


def learn_profile(
    table: Table, rows: Rows, driver: Array, middle: Array, minute: Array, weight: Array
) -> None:
    """From an epoch's blocks, each of which counts `weight` times. NaN is not learnt."""
    driven = driver != NO_DRIVER
    if driven.any():
        _fit_bands(table, rows, driver, middle)
    own, _, placed = _bins(table, rows, driver, middle, minute)
    # Sorted by bin, each device's blocks can be added up in stretches.
    keys = np.where(placed, own, c.BINS).T + (c.BINS + 1) * np.arange(len(rows))[:, None]
    order = np.argsort(keys, axis=None, kind="stable")
    keys, (devices, places) = keys.reshape(-1)[order], np.divmod(order, len(middle))
    values = middle.reshape(-1, middle.shape[2]).take(places * len(rows) + devices, axis=0)
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    missing = np.isnan(values)
    np.copyto(values, 0, where=missing)
    counts = np.add.reduceat((~missing).view(np.uint8), starts, dtype=np.uint8)
    mean = np.add.reduceat(values, starts) / counts
    devices, bins = np.divmod(keys[starts], c.BINS + 1)
    real = (bins < c.BINS) & counts.any(axis=1)
    devices, bins, mean = devices[real], bins[real], mean[real]
    counts = counts[real] * weight[devices, None]

    memory = c.PROFILE_DAYS * _visit(table, rows)
    memory = np.where(driven, np.maximum(memory, c.BAND_MEMORY), memory)[devices]
    at = rows[devices], bins
    blocks = np.minimum(table["profile_blocks"][at] + counts.max(axis=1), memory)
    # The start of a fault hides in the tolerance of a schedule, and must not bend it.
    reach = table["edge"][at[0], :, PROFILE].max(axis=1) + table["margin"][at[0], PROFILE]
    reach[driven[devices]] = np.nan
    old = table["profile"][at]
    step = np.minimum(counts / blocks[:, None], 1) * np.fmax(np.fmin(mean - old, reach), -reach)
    table["profile"][at] = np.where(counts == 0, old, np.where(np.isnan(old), mean, old + step))
    table["profile_blocks"][at] = blocks


def _interpolate(driver: Array, step: Array, middle: Array, here: Array, beside: Array) -> Array:
    """Along the line through two bands' means. A band on its own holds only near its mean."""
    now, near, far = (side[:, np.arange(len(driver)), driver] for side in (middle, here, beside))
    share = ((now - near) / (far - near)).clip(-1, 1)
    line = here + share[..., None] * (beside - here)
    alone = np.isnan(line) & (np.abs(now - near) <= c.LONE_BAND * step)[..., None]
    return np.where(alone, here, line)


def _visit(table: Table, rows: Rows) -> Array:
    """Blocks in an hour, and at least one."""
    return np.asarray(np.maximum(c.HOUR / c.BLOCK / table["period"].take(rows), 1))


def _bins(
    table: Table, rows: Rows, driver: Array, middle: Array, minute: Array
) -> tuple[Array, Array, Array]:
    """Each block's bin, the nearest other bin, and whether it has a place at all."""
    hour = minute // 60
    own = _BIN_OF_HOUR.take(hour, mode="wrap")
    other = _BIN_OF_HOUR.take(np.where(minute - 60 * hour < 30, hour - 1, hour + 1), mode="wrap")
    placed = minute != NO_MINUTE
    driven = np.flatnonzero(driver != NO_DRIVER)
    if len(driven):
        centre, step = table["bands"][rows[driven]].T
        place = (middle[:, driven, driver[driven]] - centre) / step + c.BINS // 2
        placed[:, driven] = inside = (place >= 0) & (place < c.BINS)
        place = np.where(inside, place, 0)
        own[:, driven] = band = place.astype(np.intp)
        other[:, driven] = np.where(place - band < 0.5, band - 1, band + 1).clip(0, c.BINS - 1)
    return own, other, placed


def _fit_bands(table: Table, rows: Rows, driver: Array, middle: Array) -> None:
    """Lay the bands over the driver's first values. Double them whenever it leaves them.

    Coarser bands are for good, so a brief leap far beyond them, as an error code makes, is ignored.
    """
    driven = np.flatnonzero(driver != NO_DRIVER)
    rows, drive = rows[driven], middle[:, driven, driver[driven]]
    low, high = np.fmin.reduce(drive), np.fmax.reduce(drive)
    new = np.isnan(table["bands"][rows, 0])
    step = np.maximum((high - low) / (c.BINS - 2), np.finfo(np.float32).tiny)
    table["bands"][rows[new]] = np.column_stack([(low + high) / 2, step])[new]
    centre, step = table["bands"][rows].T
    reaches = np.abs(drive - centre) / step / (c.BINS // 2)
    far = reaches >= 2
    brief = 2 * far.sum(axis=0) < (~np.isnan(drive)).sum(axis=0)
    reach = np.fmax.reduce(np.where(far & brief, np.nan, reaches))
    for device in np.flatnonzero(reach >= 1).tolist():
        _widen_bands(table, rows[device], float(min(reach[device], np.finfo(np.float32).max)))


def _widen_bands(table: Table, row: int, reach: float) -> None:
    factor = 2.0 ** (np.floor(np.log2(reach)) + 1)
    merged = np.floor((np.arange(c.BINS) - c.BINS // 2) / factor).astype(np.intp) + c.BINS // 2
    profile, blocks = table["profile"][row], table["profile_blocks"][row]
    weights = blocks[:, None] * ~np.isnan(profile)
    sums, totals = np.zeros((2, *profile.shape))
    np.add.at(sums, merged, weights * np.nan_to_num(profile))
    np.add.at(totals, merged, weights)
    table["profile"][row] = sums / totals
    table["profile_blocks"][row] = np.bincount(merged, blocks, c.BINS)
    table["bands"][row, 1] *= factor
