"""A creep so slow that the envelopes follow it: daily means against those of the first days."""

import numpy as np

from swcpd_stream.detection.batched import running
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import NO_DRIVER, NO_MINUTE, Devices, each
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View, Words
from swcpd_stream.detection.incidents.views.envelope import add_up
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.week import DAY_MINUTES, WORKING_DAYS
from swcpd_stream.detection.table import Column

REFERENCE_DAYS = 10  # Working days.
WEAR_JUMPS = 2.5  # The least drift, in usual jumps from block to block.
WEAR_DAYS = 3
WANDER_DAYS = 6  # In so many, the reference may move by its own width, less chance.
CHANCE = 0.5  # In usual jumps: how far the means of steady days differ.
MOST_DRIFT = 2.0  # As a score. A creep must not outrank a sudden fault.

_UNTIMED_DAY = c.DAY // (c.BLOCK * c.UNTIMED_PERIOD)  # Blocks.


class Drift(View):
    code, labels, direct = 3, ("drift",), False

    def columns(self, width: int) -> dict[str, Column]:
        return {
            "weekday": Column("i1", (), -1),
            "day_sum": each(width, "<f4"),
            "day_blocks": each(width, "<f4"),
            "day_mean": each(width, "<f4", np.nan),
            "reference": each(width, "<f4", np.nan, 2),
            "reference_days": each(width, "u1"),
            "drifting_days": each(width, "u1"),
            "drift": each(width, "<f4"),
        }

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        """The score is that of the last whole day."""
        drift = devices["drift"]
        if not (drift.any() or devices["alert"].any()):
            return None
        mean, (least, most) = devices["day_mean"], devices["reference"].swapaxes(0, 1)
        scores = np.array([drift * (mean > most), drift * (mean < least)])[:, None]
        margin = np.full_like(drift, devices.settings.sensitivity)
        return Expected(scores, np.zeros_like(scores), margin, mean, mean, least, most)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        """Weekends are left out, since they would widen the reference."""
        if lesson.habits.any():  # A new routine shifts the daily mean, or that is the habit.
            routine = (devices["unmissed_until"] > lesson.blocks.epoch[:, None, None]).any(axis=1)
            self.forget(devices, lesson.habits & (routine | (devices["drift"] > 0)))
        numbers = devices["blocks"] - c.EPOCH + np.arange(c.EPOCH)[:, None]
        timed, minute = devices["timed"], lesson.blocks.minute
        # During its own incident it goes on measuring, or that could never end.
        middle = np.where(devices["drift"] > 0, lesson.blocks.middle(), lesson.middle)
        weekday = np.where(timed, minute // DAY_MINUTES, numbers // _UNTIMED_DAY % WORKING_DAYS)
        counted = (weekday < WORKING_DAYS) & ~(timed & (minute == NO_MINUTE))
        weekdays = np.concatenate([devices["weekday"][None], weekday])
        places = counted * (numbers - numbers[0] + 1)
        latest = running(np.maximum, np.zeros(len(timed), np.intp), places)
        held = np.concatenate([weekdays[:1], np.take_along_axis(weekdays, latest, axis=0)])
        devices["weekday"] = held[-1]
        day = np.cumsum(held[1:] != held[:-1], axis=0)  # 0 is the day that was under way.

        present = ~np.isnan(middle)
        for number in range(int(day[-1].max()) + 1):
            at = np.flatnonzero(day[-1] >= number)
            own = devices.of(at)
            if number:
                _close_day(own)
            chosen = present.take(at, axis=1) & (counted & (day == number))[:, at, None]
            own["day_sum"] += add_up(np.where(chosen, middle.take(at, axis=1), 0))
            own["day_blocks"] += chosen.view(np.uint8).sum(axis=0, dtype=np.uint8)
        devices.table["drift"][devices.rows[devices.driver != NO_DRIVER]] = 0

    def rebase(self, devices: Devices) -> None:
        devices["drift"] = 0

    def sentence(self, culprit: Culprit, words: Words) -> str:
        verb = "crept to" if words.over else "has crept to"
        return f"{words.subject} {verb} {words.value}, expected {words.band} as in its first weeks"


def _close_day(devices: Devices) -> None:
    mean = devices["day_sum"] / devices["day_blocks"]
    devices["day_sum"] = devices["day_blocks"] = 0
    low, high = devices["reference"].swapaxes(0, 1)
    known = ~np.isnan(mean)
    early = known & (devices["reference_days"] < REFERENCE_DAYS)
    devices["reference_days"] += early
    np.fmin(low, mean, out=low, where=early)
    np.fmax(high, mean, out=high, where=early)
    # What wandered in its first weeks follows the weather or the market, and may go on doing so.
    pace = np.fmax(high - low - CHANCE * devices["jump"], 0) / WANDER_DAYS
    moved = (np.fmax(mean - high, 0) - np.fmax(low - mean, 0)).clip(-pace, pace)
    low, high = low + moved, high + moved
    devices["reference"] = np.stack([low, high], axis=1)

    margin = np.fmax(high - low, WEAR_JUMPS * devices["jump"]) + RANGE.resolution(devices)
    score = np.maximum(mean - high, low - mean) / margin * devices.settings.sensitivity
    days = devices["drifting_days"]
    days = np.where(known, np.minimum(days + 1, WEAR_DAYS) * (score >= 1), days)
    devices["drifting_days"] = days
    drift = np.where(days >= WEAR_DAYS, np.minimum(score, MOST_DRIFT), 0)
    devices["drift"] = np.where(known, drift, devices["drift"])
    devices["day_mean"] = np.where(known, mean, devices["day_mean"])
