"""A feature's moving average: each reading may be usual, and their mix is not."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices, each
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, Words
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.views.tail import Tail, smooth
from swcpd_stream.detection.table import Column

GAIN = 2 / 17  # For each block, as in a window of 64 readings.
REACH_MARGIN = 1.3  # Of the edge's distance from the centre.
WIDTH_MARGIN = 0.1


class Average(Tail):
    code, name, labels, lag, smoothed = 4, "average", ("average",), 16, True

    def columns(self, width: int) -> dict[str, Column]:
        return super().columns(width) | {"average": each(width, "<f4", np.nan)}

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        """What lies outside the range is that view's, and would linger here."""
        edge, middle = RANGE.envelope.get(devices, "edge"), blocks.middle()
        inside = np.minimum(np.maximum(middle, -edge[DOWN]), edge[UP])
        inside[np.abs(middle - inside) > RANGE.envelope.get(devices, "margin")] = np.nan
        mean = smooth(devices, "average", inside, GAIN)
        judged = self.judge(devices, np.array([mean, -mean]))
        return Expected(*judged, mean, mean) if judged else None

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        if lesson.habits.any():  # It saw the habit cut back to a range that has grown since.
            whole, peak = RANGE.envelope.get(devices, "edge"), self.get(devices, "peak")
            self.set(devices, "peak", np.where(lesson.habits, whole, peak))
        super().learn(devices, lesson, expected)

    def margin(self, devices: Devices, usual: Array, edge: Array, caution: Array) -> Array:
        reach = edge - (usual - usual[::-1]) / 2
        margin = REACH_MARGIN * reach + WIDTH_MARGIN * (edge[UP] + edge[DOWN])
        return np.asarray(caution * (margin + RANGE.resolution(devices)))

    def sentence(self, culprit: Culprit, words: Words) -> str:
        verb = "averaged" if words.over else "has lately averaged"
        return f"{words.subject} {verb} {words.value}, and usually averages {words.band}"
