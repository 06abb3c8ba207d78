"""What each feature is at a value of the driver, whose values are cut into bands."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import Devices, read_cells
from swcpd_stream.detection.incidents.views.base import Lesson
from swcpd_stream.detection.table import Column, Rows, Table

BINS = 48
KNOWN_BAND, BAND_MEMORY = 4.0, 100.0  # Blocks.
MEMORY_TIME = 7 * c.HOUR  # If that is more.
LONE_BAND = 0.25  # Of its width: how far from its mean a band without a neighbour holds.

COLUMNS = {
    "profile_blocks": Column("<f4", (BINS,)),
    "bands": Column("<f4", (2,), np.nan),  # Their middle, and the width of one.
}


def expect(devices: Devices, middle: Array) -> Array:
    """Along the line through the means of the two nearest bands. NaN where unknown.

    middle and the result: (blocks, devices, features).
    """
    table, rows, drivers = (
        devices.table,
        devices.rows,
        (np.arange(len(devices.rows)), devices.driver),
    )
    own, other, placed = _bands(devices, middle)
    here, beside = (read_cells(table, "profile", rows, bins) for bins in (own, other))
    here[~placed | (table["profile_blocks"].take(rows * BINS + own) < KNOWN_BAND)] = np.nan
    now, near, far = (side[:, *drivers] for side in (middle, here, beside))
    line = here + ((now - near) / (far - near)).clip(-1, 1)[..., None] * (beside - here)
    close = np.abs(now - near) <= LONE_BAND * devices["bands"][:, 1]
    return np.where(np.isnan(line) & close[..., None], here, line)


def learn(devices: Devices, lesson: Lesson) -> None:
    table, rows, middle = devices.table, devices.rows, lesson.middle
    _fit_bands(table, rows, middle[:, np.arange(len(rows)), devices.driver])
    own, _, placed = _bands(devices, middle)
    # Sorted by bin, each device's blocks can be added up in stretches.
    keys = np.where(placed, own, BINS).T + (BINS + 1) * np.arange(len(rows))[:, None]
    order = np.argsort(keys, axis=None, kind="stable")
    keys, (owners, places) = keys.reshape(-1)[order], np.divmod(order, len(middle))
    values = middle.reshape(-1, middle.shape[2]).take(places * len(rows) + owners, axis=0)
    starts = np.flatnonzero(np.diff(keys, prepend=-1))
    missing = np.isnan(values)
    np.copyto(values, 0, where=missing)
    counts = np.add.reduceat((~missing).view(np.uint8), starts, dtype=np.uint8)
    mean = np.add.reduceat(values, starts) / counts
    owners, bins = np.divmod(keys[starts], BINS + 1)
    real = (bins < BINS) & counts.any(axis=1)
    owners, bins, mean = owners[real], bins[real], mean[real]
    counts = counts[real] * lesson.weight[owners, None]

    memory = np.maximum(MEMORY_TIME / c.BLOCK / devices["period"], BAND_MEMORY)[owners]
    at = rows[owners], bins
    blocks = np.minimum(table["profile_blocks"][at] + counts.max(axis=1), memory)
    old = table["profile"][at]
    step = np.minimum(counts / blocks[:, None], 1) * (mean - old)
    table["profile"][at] = np.where(counts == 0, old, np.where(np.isnan(old), mean, old + step))
    table["profile_blocks"][at] = blocks


def _bands(devices: Devices, middle: Array) -> tuple[Array, Array, Array]:
    """Each block's band, the nearest other, and whether it has one at all."""
    centre, step = devices["bands"].T
    place = (middle[:, np.arange(len(step)), devices.driver] - centre) / step + BINS // 2
    placed = (place >= 0) & (place < BINS)
    place = np.where(placed, place, 0)
    own = place.astype(np.intp)
    return own, np.where(place - own < 0.5, own - 1, own + 1).clip(0, BINS - 1), placed


def _fit_bands(table: Table, rows: Rows, drive: Array) -> None:
    """Lay the bands over the driver's first values. Double them whenever it leaves them.

    Coarser bands are for good, so a brief leap far beyond them, as an error code makes, is ignored.
    """
    low, high = np.fmin.reduce(drive), np.fmax.reduce(drive)
    new = np.isnan(table["bands"][rows, 0])
    step = np.maximum((high - low) / (BINS - 2), np.finfo(np.float32).tiny)
    table["bands"][rows[new]] = np.column_stack([(low + high) / 2, step])[new]
    centre, step = table["bands"][rows].T
    reaches = np.abs(drive - centre) / step / (BINS // 2)
    far = reaches >= 2
    brief = 2 * far.sum(axis=0) < (~np.isnan(drive)).sum(axis=0)
    reach = np.fmax.reduce(np.where(far & brief, np.nan, reaches))
    for device in np.flatnonzero(reach >= 1).tolist():
        _widen_bands(table, rows[device], float(min(reach[device], np.finfo(np.float32).max)))


def _widen_bands(table: Table, row: int, reach: float) -> None:
    factor = 2.0 ** (np.floor(np.log2(reach)) + 1)
    merged = np.floor((np.arange(BINS) - BINS // 2) / factor).astype(np.intp) + BINS // 2
    profile, blocks = table["profile"][row], table["profile_blocks"][row]
    weights = blocks[:, None] * ~np.isnan(profile)
    sums, totals = np.zeros((2, *profile.shape))
    np.add.at(sums, merged, weights * np.nan_to_num(profile))
    np.add.at(totals, merged, weights)
    table["profile"][row] = sums / totals
    table["profile_blocks"][row] = np.bincount(merged, blocks, BINS)
    table["bands"][row, 1] *= factor
