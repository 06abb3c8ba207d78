"""One reading against the one before: a spike, or a sudden move within the range."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents.blocks import Blocks, by_block
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, Words
from swcpd_stream.detection.incidents.views.range import RANGE, RESOLUTION_MARGIN
from swcpd_stream.detection.incidents.views.tail import WARM, Tail

FARTHER = 1.8  # It is out at so many times the edge,
LONGEST_TAIL = 3.3  # and more by the root of the edge's ratio to the usual peak, up to this.
WILD = 30  # Times the range.
COUNTER_CAUTION = 10  # A count that is read early or late gives a rate that spikes.


class Jump(Tail):
    code, name, labels, lag, pooled = 6, "jump", ("jump",), 1, True

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        assert blocks.steps is not None
        assert blocks.readings is not None
        steps = by_block(blocks.steps)
        largest = np.array([np.fmax.reduce(steps), -np.fmin.reduce(steps)])
        self.note(devices, largest)
        if not (judged := self.judge(devices, largest)):
            return None
        _, edge, margin = judged
        scores = np.fmax((steps - edge[UP]) / margin[UP], (-steps - edge[DOWN]) / margin[DOWN])
        # A spike goes both ways, and is shown by the first.
        out = np.fmin(np.fmax.reduce(scores), 1 / devices.settings.sensitivity)
        first = (scores >= out).argmax(axis=0)[None]
        value, step = (
            np.take_along_axis(x, first, 0)[0] for x in (by_block(blocks.readings), steps)
        )
        return Expected(*judged, value, value, value - step, value - step)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        """What has jumped down may jump up as far. Early wild readings must not blind it."""
        peak, young = np.fmax(*self.get(devices, "peak")), self.get(devices, "epochs") < WARM
        self.set(
            devices, "peak", np.minimum(peak, np.where(young, WILD * RANGE.span(devices), np.inf))
        )
        super().learn(devices, lesson, expected)

    def brief(self, devices: Devices) -> float:
        return 1.0

    def margin(self, devices: Devices, usual: Array, edge: Array, caution: Array) -> Array:
        reach, plain = np.maximum([edge, usual], 0) + RESOLUTION_MARGIN * RANGE.resolution(devices)
        margin = FARTHER * reach * np.sqrt(np.clip(reach / plain, 1, LONGEST_TAIL)) - edge
        return np.asarray(np.where(devices["counter"], COUNTER_CAUTION * margin, margin) * caution)

    def sentence(self, culprit: Culprit, words: Words) -> str:
        expected = f"expected {words.band} from the reading before"
        return f"{words.subject} jumped to {words.value}, {expected}"


JUMP = Jump()
