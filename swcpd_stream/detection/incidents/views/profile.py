"""What each feature is at a local time of day, or at a value of the driver: its profile."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import NO_DRIVER, NO_MINUTE, Devices, each, read_cells
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View, Words, between
from swcpd_stream.detection.incidents.views.envelope import WARM, Envelope
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.week import WORKING_DAYS
from swcpd_stream.detection.table import Column, Rows, Table

BINS = 48  # The hours of a working day and of a weekend day, or bands of the driver.
KNOWN_DAYS, PROFILE_DAYS = 1.9, 7.0
KNOWN_BAND, BAND_MEMORY = 4.0, 100.0  # Blocks.
LONE_BAND = 0.25  # Of its width: how far from its mean a band without a neighbour holds.
RANGE_MARGIN = 0.02

_HOURS = np.arange(7 * 24)
_BIN_OF_HOUR = _HOURS % 24 + 24 * (_HOURS >= 24 * WORKING_DAYS)


class Profile(View):
    code, labels = 1, ("schedule", "given")
    envelope = Envelope("profile")

    def columns(self, width: int) -> dict[str, Column]:
        return self.envelope.columns(width) | {
            "profile": each(width, "<f4", np.nan, BINS),
            "profile_blocks": Column("<f4", (BINS,)),
            "profile_from": each(width, "<i4"),  # The epoch from which it counts for this feature.
            "bands": Column("<f4", (2,), np.nan),  # Their middle, and the width of one.
        }

    def expect(self, devices: Devices, blocks: Blocks) -> Expected:
        middle, driver = blocks.middle(), devices.driver
        least, most = _expect(devices.table, devices.rows, driver, middle, blocks.minute)
        late = devices["profile_from"] > blocks.epoch[:, None]
        if late.any():
            least[:, late] = np.nan
        low, high, driven = blocks.low, blocks.high, (driver != NO_DRIVER)[:, None]
        if driven.any():  # Only the medians of two features belong together.
            low, high = np.where(driven, middle, low), np.where(driven, middle, high)
        residuals, bounds = between(low, high, least, most), self.envelope.bounds(devices)
        return Expected(residuals, *bounds, blocks.smallest, blocks.largest, least, most)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        assert expected
        if lesson.new.any():  # It has not been through the week that its device has.
            epoch, week = lesson.blocks.epoch, np.ceil(devices.epochs_in(7 * c.DAY, 1)[:, 0])
            start = epoch + np.minimum(epoch, week) * (devices.driver == NO_DRIVER)
            devices["profile_from"] = np.where(lesson.new, start[:, None], devices["profile_from"])
        self.envelope.learn(devices, lesson, expected.residuals)
        _learn(devices, lesson.middle, lesson.blocks.minute, lesson.weight)
        margin = RANGE.margin_for(devices, self.envelope, RANGE_MARGIN)
        margin *= self.envelope.caution(devices, _warm(devices))
        driven = np.flatnonzero(devices.driver != NO_DRIVER)
        margin[driven, devices.driver[driven]] = np.nan
        self.envelope.set(devices, "margin", margin)

    def brief(self, devices: Devices) -> Array:
        return self.envelope.brief(devices, _warm(devices))

    def retract(self, devices: Devices, habits: Array) -> None:
        self.envelope.retract(devices, habits)

    def rebase(self, devices: Devices) -> None:
        for name, column in self.columns(1).items():
            devices[name] = column.fill

    def explain(
        self, devices: Devices, device: int, feature: int, side: int
    ) -> tuple[str, list[int]]:
        driver = int(devices.driver[device])
        return ("schedule", []) if driver == NO_DRIVER else ("given", [driver])

    def sentence(self, culprit: Culprit, words: Words) -> str:
        return super().sentence(culprit, words) + ("" if words.against else " at this time of day")


def _warm(devices: Devices) -> Array:
    """A schedule takes at least a day."""
    day = np.where(devices.driver == NO_DRIVER, c.DAY / c.BLOCK / devices["period"], 0)
    return np.asarray(np.maximum(day, WARM)[:, None])


def _expect(
    table: Table, rows: Rows, driver: Array, middle: Array, minute: Array
) -> tuple[Array, Array]:
    """The least and the most that is expected.

    A schedule allows what either of the two nearest hours does, so a shift may start a little late.
    driver: (devices,). middle and the results: (blocks, devices, features), NaN where unknown.
    """
    own, other, placed = _bins(table, rows, driver, middle, minute)
    learnt = table["profile_blocks"].take(rows * BINS + own)
    needed = np.where(driver == NO_DRIVER, KNOWN_DAYS * _visit(table, rows), KNOWN_BAND)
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


def _learn(devices: Devices, middle: Array, minute: Array, weight: Array) -> None:
    """From an epoch's blocks, each of which counts `weight` times. NaN is not learnt."""
    table, rows, driver = devices.table, devices.rows, devices.driver
    driven = driver != NO_DRIVER
    if driven.any():
        _fit_bands(table, rows, driver, middle)
    own, _, placed = _bins(table, rows, driver, middle, minute)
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
    counts = counts[real] * weight[owners, None]

    memory = PROFILE_DAYS * _visit(table, rows)
    memory = np.where(driven, np.maximum(memory, BAND_MEMORY), memory)[owners]
    at = rows[owners], bins
    blocks = np.minimum(table["profile_blocks"][at] + counts.max(axis=1), memory)
    # The start of a fault hides in the tolerance of a schedule, and must not bend it.
    reach = table["profile_edge"][at[0]].max(axis=1) + table["profile_margin"][at[0]]
    reach[driven[owners]] = np.nan
    old = table["profile"][at]
    step = np.minimum(counts / blocks[:, None], 1) * np.fmax(np.fmin(mean - old, reach), -reach)
    table["profile"][at] = np.where(counts == 0, old, np.where(np.isnan(old), mean, old + step))
    table["profile_blocks"][at] = blocks


def _interpolate(driver: Array, step: Array, middle: Array, here: Array, beside: Array) -> Array:
    """Along the line through two bands' means. A band on its own holds only near its mean."""
    now, near, far = (side[:, np.arange(len(driver)), driver] for side in (middle, here, beside))
    share = ((now - near) / (far - near)).clip(-1, 1)
    line = here + share[..., None] * (beside - here)
    alone = np.isnan(line) & (np.abs(now - near) <= LONE_BAND * step)[..., None]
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
        place = (middle[:, driven, driver[driven]] - centre) / step + BINS // 2
        placed[:, driven] = inside = (place >= 0) & (place < BINS)
        place = np.where(inside, place, 0)
        own[:, driven] = band = place.astype(np.intp)
        other[:, driven] = np.where(place - band < 0.5, band - 1, band + 1).clip(0, BINS - 1)
    return own, other, placed


def _fit_bands(table: Table, rows: Rows, driver: Array, middle: Array) -> None:
    """Lay the bands over the driver's first values. Double them whenever it leaves them.

    Coarser bands are for good, so a brief leap far beyond them, as an error code makes, is ignored.
    """
    driven = np.flatnonzero(driver != NO_DRIVER)
    rows, drive = rows[driven], middle[:, driven, driver[driven]]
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
