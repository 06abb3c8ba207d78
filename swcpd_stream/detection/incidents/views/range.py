"""All that a feature has done before, and how finely it moves. The other views build on it."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import DOWN, NO_DRIVER, UP, Devices, each, forget
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View
from swcpd_stream.detection.incidents.views.envelope import WARM, Envelope, add_up
from swcpd_stream.detection.table import Column

RESOLUTION_MARGIN = 1.5
TOGGLE = 0.25  # Of the resolution, for a state that switches every day.
UNMOVED = 0.01  # Of the value: the resolution of a feature that has never moved.
LARGEST_JUMP = 4.0  # In usual jumps. A larger one is learnt as this.


class Range(View):
    code, labels = 0, ("range",)
    envelope = Envelope("range")

    def columns(self, width: int) -> dict[str, Column]:
        return self.envelope.columns(width) | {
            "resolution": each(width, "<f4", np.inf),
            "jump": each(width, "<f4", np.nan),  # The usual move from block to block.
        }

    def expect(self, devices: Devices, blocks: Blocks) -> Expected:
        residuals = np.array([blocks.high, -blocks.low])
        return Expected(residuals, *self.envelope.bounds(devices), blocks.smallest, blocks.largest)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        assert expected
        self._learn_moves(devices, lesson)
        self.envelope.learn(devices, lesson, expected.residuals)
        self.rebase(devices)

    def brief(self, devices: Devices) -> Array:
        return self.envelope.brief(devices, WARM)

    def forget(self, devices: Devices, features: Array) -> None:
        """The resolution is the sensor's, whatever it measures."""
        names = [*self.envelope.columns(features.shape[1]), "jump"]
        forget(devices.table, names, devices.rows, features)

    def retract(self, devices: Devices, habits: Array) -> None:
        self.envelope.retract(devices, habits)

    def rebase(self, devices: Devices) -> None:
        margin = self.envelope.own_margin(devices) + RESOLUTION_MARGIN * self.resolution(devices)
        margin *= self.envelope.caution(devices, WARM)
        margin[devices.driver != NO_DRIVER] = np.nan
        self.envelope.set(devices, "margin", margin)

    def resolution(self, devices: Devices) -> Array:
        """The smallest move of each feature, or a share of its value if it has never moved."""
        resolution = devices["resolution"]
        unmoved = np.isinf(resolution)
        if unmoved.any():
            value = np.abs(devices["range_centre"] + devices["origin"]).clip(max=c.LARGEST)
            np.copyto(resolution, UNMOVED * value + np.finfo(np.float32).tiny, where=unmoved)
        return resolution

    def span(self, devices: Devices) -> Array:
        """The width of the range, which lone readings cannot stretch. Never 0."""
        return np.asarray(self.envelope.width(devices) + self.resolution(devices))

    def margin_for(self, devices: Devices, envelope: Envelope, share: float) -> Array:
        """Of a view whose residuals are in the feature's units, with a `share` of this width."""
        usual, resolution = self.envelope.get(devices, "usual"), self.resolution(devices)
        toggles = usual[UP] + usual[DOWN] > resolution / 2
        margin = envelope.own_margin(devices) + share * self.envelope.width(devices)
        return margin + RESOLUTION_MARGIN * np.where(toggles, TOGGLE * resolution, resolution)

    def _learn_moves(self, devices: Devices, lesson: Lesson) -> None:
        """A fault must not pass for the sensor's resolution, so a troubled epoch gives none."""
        finest = np.where(lesson.outside.any(axis=0), np.inf, devices["finest"])
        devices["resolution"] = np.minimum(devices["resolution"], finest)

        jumps = np.zeros_like(lesson.middle)
        np.abs(lesson.middle[1:] - lesson.middle[:-1], out=jumps[1:])
        missing, jump = np.isnan(jumps), devices["jump"]
        # Switching on and off is not the noise of a feature.
        np.fmin(jumps, LARGEST_JUMP * jump + self.resolution(devices), out=jumps)
        count = c.EPOCH - 1 - missing.view(np.uint8).sum(axis=0, dtype=np.uint8)
        np.copyto(jumps, 0, where=missing)
        mean, pace = add_up(jumps) / count, (lesson.weight * lesson.pace)[:, None]
        gain = np.maximum(count / (devices["range_age"] + count), 2 * pace)
        learnt = np.where(np.isnan(jump), mean, jump + gain * (mean - jump))
        devices["jump"] = np.where(count > 0, learnt, jump)


RANGE = Range()
