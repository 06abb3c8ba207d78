"""How far a feature moves from reading to reading: short cycling, more noise, a flat line."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks, by_block
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices, each
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Words
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.views.tail import Tail, smooth
from swcpd_stream.detection.table import Column

GAIN = 2 / 9  # For each block, as in a window of 32 readings.
ROUGHER = 0.4, 0.7  # The margin above: of the edge, and of its distance from the usual peak.
DITHER = 0.5  # More, of the resolution: a last digit that flickers moves by so much.
SMOOTHER = 0.5  # Below, it is out at this share of the edge, and less where it is often low.
WIDEST = 1.5  # Times the range. No step counts for more.
LARGEST = 2.0  # Times what is out. One block counts for no more, so a spike stays a jump.


class Roughness(Tail):
    # It has no `lag`: wild readings that the range sees too must not hide that the noise goes on.
    code, name, labels, in_units = 5, "roughness", ("roughness",), False
    run_in, smoothed = 1, True

    def columns(self, width: int) -> dict[str, Column]:
        return super().columns(width) | {"roughness": each(width, "<f4", np.nan)}

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        assert blocks.steps is not None
        steps = np.minimum(np.abs(blocks.steps), WIDEST * RANGE.span(devices))
        steps, count = by_block(steps), np.float32(c.BLOCK)
        if (missing := np.isnan(steps)).any():
            steps[missing], count = 0, count - missing.sum(axis=0, dtype=np.float32)
        mean = (steps[0] + steps[1] + steps[2] + steps[3]) / count
        most = LARGEST * (devices["roughness_edge"] + devices["roughness_margin"])[:, UP]
        mean = smooth(devices, "roughness", np.where(mean > most, most, mean), GAIN)
        judged = self.judge(devices, np.array([mean, -mean]))
        return Expected(*judged, mean, mean) if judged else None

    def margin(self, devices: Devices, usual: Array, edge: Array, caution: Array) -> Array:
        grain = RANGE.resolution(devices)
        above = caution[UP] * (
            ROUGHER[0] * edge[UP] + ROUGHER[1] * (edge - usual)[UP] + DITHER * grain
        )
        lowest = grain + np.maximum(-edge[DOWN], 0)  # A habit's room may reach below 0.
        share = SMOOTHER * (lowest / (grain - usual[DOWN])) ** 2
        return np.array([above, lowest * (1 - share ** caution[DOWN]) + grain / 2])

    def sentence(self, culprit: Culprit, words: Words) -> str:
        state = "restless" if culprit.value > culprit.high else "still"
        verbs = ("was", "moved") if words.over else ("is", "moves")
        return (
            f"{words.subject} {verbs[0]} too {state}: it {verbs[1]} by {words.value} "
            f"from reading to reading, and usually by {words.band}"
        )
