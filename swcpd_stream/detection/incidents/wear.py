"""A creep so slow that the envelopes follow it: daily means against those of the first days."""

import numpy as np

from swcpd_stream.detection.batched import Array, running
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.envelopes import add_up, resolutions
from swcpd_stream.detection.incidents.schedules import DAY_MINUTES, WORKING_DAYS
from swcpd_stream.detection.incidents.state import NO_MINUTE
from swcpd_stream.detection.table import Rows, Table

COLUMNS = (
    "day_sum",
    "day_blocks",
    "day_mean",
    "reference",
    "reference_days",
    "drifting_days",
    "drift",
)

_UNTIMED_DAY = c.DAY // (c.BLOCK * c.UNTIMED_PERIOD)  # Blocks.


def learn_wear(table: Table, rows: Rows, middle: Array, minute: Array, sensitivity: float) -> None:
    """From an epoch's blocks. Weekends are left out, since they would widen the reference."""
    numbers = table["blocks"][rows] - c.EPOCH + np.arange(c.EPOCH)[:, None]
    timed = table["timed"][rows]
    weekday = np.where(timed, minute // DAY_MINUTES, numbers // _UNTIMED_DAY % WORKING_DAYS)
    counted = (weekday < WORKING_DAYS) & ~(timed & (minute == NO_MINUTE))
    weekdays = np.concatenate([table["weekday"][rows][None], weekday])
    latest = running(np.maximum, np.zeros(len(rows), np.intp), counted * (numbers - numbers[0] + 1))
    held = np.concatenate([weekdays[:1], np.take_along_axis(weekdays, latest, axis=0)])
    table["weekday"][rows] = held[-1]
    day = np.cumsum(held[1:] != held[:-1], axis=0)  # 0 is the day that was under way.

    present = ~np.isnan(middle)
    for number in range(int(day[-1].max()) + 1):
        devices = np.flatnonzero(day[-1] >= number)
        if number:
            _close_day(table, rows[devices], sensitivity)
        chosen = present.take(devices, axis=1) & (counted & (day == number))[:, devices, None]
        table["day_sum"][rows[devices]] += add_up(np.where(chosen, middle.take(devices, axis=1), 0))
        table["day_blocks"][rows[devices]] += chosen.view(np.uint8).sum(axis=0, dtype=np.uint8)


def _close_day(table: Table, rows: Rows, sensitivity: float) -> None:
    mean = table["day_sum"][rows] / table["day_blocks"][rows]
    table["day_sum"][rows] = table["day_blocks"][rows] = 0
    low, high = table["reference"][rows].swapaxes(0, 1)
    known = ~np.isnan(mean)
    early = known & (table["reference_days"][rows] < c.REFERENCE_DAYS)
    table["reference_days"][rows] += early
    np.fmin(low, mean, out=low, where=early)
    np.fmax(high, mean, out=high, where=early)
    table["reference"][rows] = np.stack([low, high], axis=1)

    margin = np.fmax(high - low, c.WEAR_JUMPS * table["jump"][rows]) + resolutions(table, rows)
    score = np.maximum(mean - high, low - mean) / margin * sensitivity
    days = table["drifting_days"][rows]
    days = np.where(known, np.minimum(days + 1, c.WEAR_DAYS) * (score >= 1), days)
    table["drifting_days"][rows] = days
    drift = np.where(days >= c.WEAR_DAYS, np.minimum(score, c.MOST_DRIFT), 0)
    table["drift"][rows] = np.where(known, drift, table["drift"][rows])
    table["alert"][rows] |= drift.any(axis=1)
    table["day_mean"][rows] = np.where(known, mean, table["day_mean"][rows])
