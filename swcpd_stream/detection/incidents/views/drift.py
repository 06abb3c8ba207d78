"""A creep so slow that the envelopes follow it: daily means against those of the first days."""

import numpy as np

from swcpd_stream.detection.batched import Array, running
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import NO_DRIVER, NO_MINUTE, Devices, each
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View, Words
from swcpd_stream.detection.incidents.views.envelope import WARM, add_up
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.views.relation import RELATION
from swcpd_stream.detection.incidents.week import DAY_MINUTES, WORKING_DAYS
from swcpd_stream.detection.table import Column

REFERENCE_DAYS = 10  # Working days.
WEAR_JUMPS = 2.5  # The least drift, in usual jumps from block to block.
WEAR_DAYS = 3
WANDER_DAYS = 6  # In so many, the reference may move by its own width, less chance.
CHANCE = 0.5  # In usual jumps: how far the means of steady days differ.
WEAR_WIDTH = 0.05  # Of the range: the least drift beside other features,
WEAR_SHIFT = 0.25  # and of how far those have moved it, as no relation is quite linear.
WHOLE_DAY, SEEN_FADING = 0.85, 0.99  # A day counts if it has so much of the fullest of late.
MOST_GROWTH = 1.5  # Of its score in a day. More would pass for a further fault on top of it.

_UNTIMED_DAY = c.DAY // (c.BLOCK * c.UNTIMED_PERIOD)  # Blocks.


class Drift(View):
    code, labels, direct = 3, ("drift",), False

    def columns(self, width: int) -> dict[str, Column]:
        return _columns("", width) | {
            "weekday": Column("i1", (), -1),
            "day_sum": each(width, "<f4"),
            "day_blocks": each(width, "<f4"),
            "day_troubled": each(width, "<f4"),
            "day_seen": each(width, "<f4"),  # The share of the day that its blocks stand for,
            "most_seen": each(width, "<f4"),  # and the fading record of that.
            "day_mean": each(width, "<f4", np.nan),
        }

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        return _expect(devices, "", devices["day_mean"], 0)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        """Weekends are left out, since they would widen the reference."""
        if lesson.habits.any():  # A new routine shifts the daily mean, or that is the habit.
            routine = (devices["unmissed_until"] > lesson.blocks.epoch[:, None, None]).any(axis=1)
            self.forget(devices, lesson.habits & (routine | (devices["drift"] > 0)))
        numbers = devices["blocks"] - c.EPOCH + np.arange(c.EPOCH)[:, None]
        timed, minute = devices["timed"], lesson.blocks.minute
        # During its own incident it goes on measuring, or that could never end.
        drifting = (devices["drift"] > 0) | devices["wear_drift"].any(axis=1, keepdims=True)
        # Other incidents leave no hole: the mean of part of a day may be far from the whole's.
        middle = np.where(drifting, lesson.blocks.middle(), lesson.mended)
        troubled = lesson.outside & ~drifting
        weekday = np.where(timed, minute // DAY_MINUTES, numbers // _UNTIMED_DAY % WORKING_DAYS)
        counted = (weekday < WORKING_DAYS) & ~(timed & (minute == NO_MINUTE))
        weekdays = np.concatenate([devices["weekday"][None], weekday])
        places = counted * (numbers - numbers[0] + 1)
        latest = running(np.maximum, np.zeros(len(timed), np.intp), places)
        held = np.concatenate([weekdays[:1], np.take_along_axis(weekdays, latest, axis=0)])
        devices["weekday"] = held[-1]
        day = np.cumsum(held[1:] != held[:-1], axis=0)  # 0 is the day that was under way.

        present, share = ~np.isnan(middle), lesson.weight * devices["period"] * (c.BLOCK / c.DAY)
        for number in range(int(day[-1].max()) + 1):
            at = np.flatnonzero(day[-1] >= number)
            own = devices.of(at)
            if number:
                _close_day(own)
            chosen = present.take(at, axis=1) & (counted & (day == number))[:, at, None]
            own["day_sum"] += add_up(np.where(chosen, middle.take(at, axis=1), 0))
            count = chosen.view(np.uint8).sum(axis=0, dtype=np.uint8)
            own["day_blocks"] += count
            own["day_seen"] += count * share[at, None]
            own["day_troubled"] += (chosen & troubled[:, at]).view(np.uint8).sum(0, dtype=np.uint8)
        devices.table["drift"][devices.rows[devices.driver != NO_DRIVER]] = 0

    def rebase(self, devices: Devices) -> None:
        devices["drift"] = 0

    def sentence(self, culprit: Culprit, words: Words) -> str:
        verb = "crept to" if words.over else "has crept to"
        why = f" for its {words.against}," if words.against else ""
        expected = f"expected {words.band}{why} as in its first weeks"
        return f"{words.subject} {verb} {words.value}, {expected}"


class Wear(View):
    """The same for what is left of a daily mean beside the other features: a load hides a creep."""

    code, labels, direct = 8, Drift.labels, False

    def columns(self, width: int) -> dict[str, Column]:
        return _columns("wear_", width) | {
            "anchor": each(width, "<f4", np.nan),  # The centres, when the reference began.
            "wear_mean": each(width, "<f4", np.nan),  # Of the last day that could be judged.
            "wear_expected": each(width, "<f4", np.nan),
        }

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        return _expect(devices, "wear_", devices["wear_mean"], devices["wear_expected"])

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        """`Drift` hands it each day."""
        if lesson.habits.any():
            self.forget(devices, lesson.habits & (devices["wear_drift"] > 0))

    def close_day(self, devices: Devices, mean: Array) -> None:
        related = devices["relation_age"] >= WARM
        if (new := np.isnan(devices["anchor"]) & related).any():
            self.forget(devices, new)
            centre = np.where(devices["range_age"] > 0, devices["range_centre"], np.nan)
            devices["anchor"] = np.where(new.any(axis=1, keepdims=True), centre, devices["anchor"])
        anchor = devices["anchor"]
        shift = RELATION.shift(devices, mean - anchor)
        room = WEAR_WIDTH * RANGE.envelope.width(devices) + WEAR_SHIFT * np.abs(shift)
        score = _follow(devices, "wear_", mean - anchor - shift, room)
        # It shows in the partners too. One that has been blamed for it keeps the blame.
        blame = np.fmax(score, 0) * np.where(devices["wear_drift"] > 0, c.OWN_BLAME, 1)
        _count(devices, "wear_", score * (blame == blame.max(axis=1, keepdims=True)))
        for name, values in (("wear_mean", mean), ("wear_expected", anchor + shift)):
            devices[name] = np.where(np.isnan(score), devices[name], values)

    def forget(self, devices: Devices, features: Array) -> None:
        super().forget(devices, features | features.any(axis=1, keepdims=True))

    def rebase(self, devices: Devices) -> None:
        devices["wear_drift"] = 0

    def explain(
        self, devices: Devices, device: int, feature: int, side: int
    ) -> tuple[str, list[int]]:
        return self.labels[0], RELATION.explain(devices, device, feature, side)[1]


WEAR = Wear()


def _columns(prefix: str, width: int) -> dict[str, Column]:
    return {
        f"{prefix}reference": each(width, "<f4", np.nan, 2),
        f"{prefix}reference_days": each(width, "u1"),
        f"{prefix}drifting_days": each(width, "u1"),
        f"{prefix}drift": each(width, "<f4"),
    }


def _expect(devices: Devices, prefix: str, mean: Array, base: Array | float) -> Expected | None:
    """The score is that of the last whole day."""
    drift = devices[f"{prefix}drift"]
    if not (drift.any() or devices["alert"].any()):
        return None
    least, most = base + devices[f"{prefix}reference"].swapaxes(0, 1)
    scores = np.array([drift * (mean > most), drift * (mean < least)])[:, None]
    margin = np.full_like(drift, devices.settings.sensitivity)
    return Expected(scores, np.zeros_like(scores), margin, mean, mean, least, most)


def _close_day(devices: Devices) -> None:
    blocks, troubled = devices["day_blocks"], devices["day_troubled"]
    seen, most = np.minimum(devices["day_seen"], 1), SEEN_FADING * devices["most_seen"]
    whole = (2 * troubled < blocks) & (seen >= WHOLE_DAY * most)
    mean = np.where(whole, devices["day_sum"] / blocks, np.nan)
    devices["most_seen"] = np.maximum(seen, most)
    devices["day_sum"] = devices["day_blocks"] = devices["day_troubled"] = devices["day_seen"] = 0
    devices["day_mean"] = np.where(np.isnan(mean), devices["day_mean"], mean)
    _count(devices, "", _follow(devices, "", mean, 0))
    WEAR.close_day(devices, np.where(troubled > 0, np.nan, mean))


def _follow(devices: Devices, prefix: str, mean: Array, room: Array | float) -> Array:
    """Take a day's mean into the reference, and score it. The margin is at least `room`."""
    low, high = devices[f"{prefix}reference"].swapaxes(0, 1)
    early = ~np.isnan(mean) & (devices[f"{prefix}reference_days"] < REFERENCE_DAYS)
    devices[f"{prefix}reference_days"] += early
    np.fmin(low, mean, out=low, where=early)
    np.fmax(high, mean, out=high, where=early)
    # What wandered in its first weeks follows the weather or the market, and may go on doing so.
    pace = np.fmax(high - low - CHANCE * devices["jump"], 0) / WANDER_DAYS
    moved = (np.fmax(mean - high, 0) - np.fmax(low - mean, 0)).clip(-pace, pace)
    low, high = low + moved, high + moved
    devices[f"{prefix}reference"] = np.stack([low, high], axis=1)
    margin = np.fmax(high - low, np.fmax(WEAR_JUMPS * devices["jump"], room))
    margin += RANGE.resolution(devices)
    return np.asarray(np.maximum(mean - high, low - mean) / margin * devices.settings.sensitivity)


def _count(devices: Devices, prefix: str, score: Array) -> None:
    """It has drifted once it has been out for some days in a row. NaN changes nothing."""
    known, days = ~np.isnan(score), devices[f"{prefix}drifting_days"]
    days = np.where(known, np.minimum(days + 1, WEAR_DAYS) * (score >= 1), days)
    devices[f"{prefix}drifting_days"] = days
    before = devices[f"{prefix}drift"]
    drift = np.where(days >= WEAR_DAYS, np.minimum(score, before + MOST_GROWTH), 0)
    devices[f"{prefix}drift"] = np.where(known, drift, before)
