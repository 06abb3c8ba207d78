"""What each feature is at its hour of the week (`schedule`), or at a value of the driver (`bands`).

A device has only one of the two, so they keep their means in one column.
"""

from dataclasses import replace

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import NO_DRIVER, Devices, each
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views import bands, schedule
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View, Words, between
from swcpd_stream.detection.incidents.views.envelope import WARM, Envelope
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.table import Column

RANGE_MARGIN = 0.02
SPREAD_MARGIN = 1.0  # Of a schedule's usual spread. That of the hour at hand is added once.


class Profile(View):
    code, labels = 1, ("schedule", "given")
    envelope = Envelope("profile")

    def columns(self, width: int) -> dict[str, Column]:
        means = {"profile": each(width, "<f4", np.nan, bands.BINS)}
        return self.envelope.columns(width) | means | bands.COLUMNS | schedule.columns(width)

    def expect(self, devices: Devices, blocks: Blocks) -> Expected:
        least, most, spread, *leeway = schedule.expect(devices, blocks.minute)
        residuals = between(blocks.low, blocks.high, least, most)
        if len(driven := np.flatnonzero(devices.driver != NO_DRIVER)):
            middle = blocks.middle()[:, driven]  # Only the medians of two features belong together.
            least[:, driven] = most[:, driven] = line = bands.expect(devices.of(driven), middle)
            residuals[:, :, driven] = middle - line, line - middle
        edge, margin = self.envelope.bounds(devices)
        shown = blocks.smallest, blocks.largest
        return Expected(residuals, edge + leeway, margin + spread, *shown, least, most)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        assert expected
        timed, driven = map(
            np.flatnonzero, (devices.driver == NO_DRIVER, devices.driver != NO_DRIVER)
        )
        edge, margin = self.envelope.bounds(devices)
        # A day of another kind is no error of the schedule's.
        new_kind = (expected.edge > edge) & (expected.residuals > devices["unlike"])
        residuals = np.where(new_kind.any(axis=0), np.nan, expected.residuals)
        if len(timed):
            own, tolerance = devices.of(timed), (edge.max(axis=(0, 1)) + margin)[timed]
            schedule.learn(own, _of(lesson, timed) if len(driven) else lesson, tolerance)
        if len(driven):
            bands.learn(devices.of(driven), _of(lesson, driven))
        self.envelope.learn(devices, lesson, residuals)
        # A habit widens the envelope at every hour, which is needless once it has hours of its own.
        due = devices["absorbed_in"]
        if (absorbed := (due > 0) & (due <= lesson.blocks.epoch[:, None])).any():
            self.envelope.retract(devices, absorbed)
            devices["absorbed_in"] = due * ~absorbed
        margin = RANGE.margin_for(devices, self.envelope, RANGE_MARGIN)
        margin += SPREAD_MARGIN * devices["usual_spread"]
        margin *= self.envelope.caution(devices, _warm(devices))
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


def _of(lesson: Lesson, at: Array) -> Lesson:
    """For some of its devices, as far as a profile looks at it."""
    own = {"middle": lesson.middle[:, at], "weight": lesson.weight[at], "habits": lesson.habits[at]}
    return replace(lesson, blocks=lesson.blocks.of(at), **own)


def _warm(devices: Devices) -> Array:
    """A schedule takes at least a day."""
    day = np.where(devices.driver == NO_DRIVER, c.DAY / c.BLOCK / devices["period"], 0)
    return np.asarray(np.maximum(day, WARM)[:, None])
