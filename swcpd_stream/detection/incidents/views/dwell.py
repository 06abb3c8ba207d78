"""How long a feature stays high or low: a compressor stays on, a job does not run."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks, by_block
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices, each, read, write
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Words
from swcpd_stream.detection.incidents.views.jump import JUMP
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.incidents.views.tail import Tail
from swcpd_stream.detection.table import Column
from swcpd_stream.text import duration

LEVEL = 1 / 3  # Of the range, from below. A machine that is on may run at part load.
SWITCH = 0.2, 1.5  # Of the range. It is judged only if its largest step lies between these,
OFTEN = 0.3  # if most epochs have a step of this share of that,
REGULAR = 1.5  # and only if its longest stay is at most so many times the usual.
SLACK = 0.05, 12  # The least margin: a share of the longest stay, and readings.
IRREGULAR = 4.0  # More, times the longest stay's excess over the usual.
STAYS = 8, 56  # It is warm after so many of its longest stays: with a week behind it, and without.
WEEK = 11 * c.DAY  # With days to spare, so that a whole weekend has been seen.
LONGEST = 2**23  # Readings. Single precision still counts them.


class Dwell(Tail):
    """It counts readings, and shows seconds. Its peaks are those of stays that have ended."""

    code, name, labels, in_units = 7, "dwell", ("stays_high", "stays_low"), False

    def columns(self, width: int) -> dict[str, Column]:
        return super().columns(width) | {"dwell": each(width, "<f4", 0, 2)}

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        assert blocks.readings is not None
        edge, readings = RANGE.envelope.get(devices, "edge"), by_block(blocks.readings)
        level = (edge[UP] + edge[DOWN]) * np.float32(LEVEL) - edge[DOWN]
        stayed = (~np.array([readings <= level, readings > level])).view(np.uint8)
        last = stayed[:, 0]  # The readings at each block's end that are on that side.
        for place in range(1, c.BLOCK):
            last = (last + 1) * stayed[:, place]
        last *= ~np.isnan(blocks.largest + level)  # It may have crossed meanwhile.
        stay, stays = read(devices.table, "dwell", devices.rows), last.astype(np.float32)
        ended = np.zeros_like(stay)
        for place in range(len(blocks.low)):
            kept = stay * (last[:, place] == c.BLOCK)
            np.maximum(ended, stay - kept, out=ended)
            stay = stays[:, place] = np.minimum(stays[:, place] + kept, LONGEST)
        write(devices.table, "dwell", devices.rows, stay)
        if not (judged := self.judge(devices, stays, ended / (ended > 0))):
            return None
        stay, seconds = stays.max(axis=0), (devices["period"] / c.SECOND)[:, None]
        residuals, edge, margin = (one * seconds for one in judged)
        longest = np.where(stays[UP] > stays[DOWN], edge[UP], edge[DOWN])
        edge, lag = np.array([longest, longest]), np.ceil(stay / c.BLOCK)
        return Expected(residuals, edge, margin, stay * seconds, stay * seconds, longest, 0, lag)

    def margin(self, devices: Devices, usual: Array, edge: Array, caution: Array) -> Array:
        age, longest = devices["range_age"] * c.BLOCK, np.maximum(*edge)
        needed = np.where(age * devices["period"][:, None] >= WEEK, *STAYS) * longest
        margin = SLACK[0] * edge + SLACK[1] + caution * IRREGULAR * (edge - usual)
        step = JUMP.get(devices, "edge") / RANGE.span(devices)
        switches = (step > SWITCH[0]) & (step < SWITCH[1])
        switches &= JUMP.get(devices, "usual") >= OFTEN * JUMP.get(devices, "edge")
        judged = (age >= needed) & switches & (edge <= REGULAR * usual) & devices["timed"][:, None]
        return np.where(judged, margin, np.nan)

    def explain(
        self, devices: Devices, device: int, feature: int, side: int
    ) -> tuple[str, list[int]]:
        return self.labels[side], []

    def sentence(self, culprit: Culprit, words: Words) -> str:
        verb, side = "was" if words.over else "has been", culprit.view.removeprefix("stays_")
        stay, longest = duration(culprit.value), duration(culprit.high)
        return f"{words.subject} {verb} {side} for {stay}, and usually is for at most {longest}"
