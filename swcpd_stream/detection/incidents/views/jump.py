"""One reading against the one before: a spike, or a sudden move within the range."""

import numpy as np

from swcpd_stream.detection.batched import Array, total
from swcpd_stream.detection.incidents.blocks import Blocks, by_block
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, Words
from swcpd_stream.detection.incidents.views.range import RANGE, RESOLUTION_MARGIN
from swcpd_stream.detection.incidents.views.tail import WARM, Tail

FARTHER = 2.0  # It is out at so many times the edge,
LONGEST_TAIL, TAIL_POWER = 3.3, 2.0  # and more by the edge's ratio to the usual peak.
SWITCHES = 0.25  # What usually jumps by so much of its range may jump by all of it.
WILD = 30  # Times the range.
COUNTER_CAUTION = 10  # A count that is read early or late gives a rate that spikes.


class Jump(Tail):
    code, name, labels, lag, pooled = 6, "jump", ("jump",), 1, True
    early_fading = 2.0

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        assert blocks.steps is not None
        assert blocks.readings is not None
        steps = by_block(blocks.steps)
        judged = self.judge(devices, np.array([np.fmax.reduce(steps), -np.fmin.reduce(steps)]))
        if not judged:
            return None
        # Only devices that may be in an incident are drawn, and a spike by its way out.
        at = np.flatnonzero(
            devices["alert"] | (total(np.fmax.reduce(judged[0], (0, 1)) > -np.inf) > 0)
        )
        steps, edge, margin = (one[..., at, :] for one in (steps, *judged[1:]))
        scores = np.fmax((steps - edge[UP]) / margin[UP], (-steps - edge[DOWN]) / margin[DOWN])
        out = np.fmin(np.fmax.reduce(scores), 1 / devices.settings.sensitivity)
        first = (scores >= out).argmax(axis=0)[None]
        value, before = np.full((2, *blocks.low.shape), np.nan, np.float32)
        value[:, at] = np.take_along_axis(by_block(blocks.readings)[:, :, at], first, 0)[0]
        before[:, at] = value[:, at] - np.take_along_axis(steps, first, 0)[0]
        return Expected(*judged, value, value, before, before)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        """What has jumped down may jump up as far. Early wild readings must not blind it."""
        peak, young = np.fmax(*self.get(devices, "peak")), self.get(devices, "epochs") < WARM
        self.set(
            devices, "peak", np.minimum(peak, np.where(young, WILD * RANGE.span(devices), np.inf))
        )
        span, edge = RANGE.span(devices), self.get(devices, "edge")
        switches = self.get(devices, "usual") > SWITCHES * span
        self.set(devices, "edge", np.where(switches, np.maximum(edge, span), edge))
        super().learn(devices, lesson, expected)

    def brief(self, devices: Devices) -> float:
        return 1.0

    def margin(self, devices: Devices, usual: Array, edge: Array, caution: Array) -> Array:
        reach, plain = np.maximum([edge, usual], 0) + RESOLUTION_MARGIN * RANGE.resolution(devices)
        margin = FARTHER * reach * np.clip(reach / plain, 1, LONGEST_TAIL) ** TAIL_POWER - edge
        return np.asarray(np.where(devices["counter"], COUNTER_CAUTION * margin, margin) * caution)

    def sentence(self, culprit: Culprit, words: Words) -> str:
        expected = f"expected {words.band} from the reading before"
        return f"{words.subject} jumped to {words.value}, {expected}"


JUMP = Jump()
