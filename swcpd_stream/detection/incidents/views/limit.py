"""The limits that an operator has set. They need no learning, and nothing overrules them."""

import math

import numpy as np

from swcpd_stream.detection.batched import Array, last_valid
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks, by_block
from swcpd_stream.detection.incidents.state import Devices, each
from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.detection.incidents.views.base import Expected, Lesson, View, Words
from swcpd_stream.detection.table import Column

MARGIN = 0.05  # Of the limit. It only says how the score grows beyond it.
LONE = 0.8  # The score of one reading beyond it, which keeps an incident open but opens none.

_SIGNS = np.array([1, -1], np.float32)[:, None, None]


class Limit(View):
    code, labels, direct, binding = 16, ("limit",), False, True

    def columns(self, width: int) -> dict[str, Column]:
        return {"last_reading": each(width, "<f4", np.nan)}

    def expect(self, devices: Devices, blocks: Blocks) -> Expected | None:
        if not devices.settings.limit or blocks.readings is None:
            return None
        limits = devices.rules.limits[devices.sets].swapaxes(0, 1)
        bounds = _SIGNS * (limits - devices["origin"]).astype(np.float32)
        inclusive = devices.rules.inclusive[devices.sets].swapaxes(0, 1)
        series = np.concatenate([devices["last_reading"][None], blocks.readings])
        held = np.take_along_axis(series, last_valid(series), axis=0)
        devices["last_reading"] = held[-1]
        excess = _SIGNS * held[:, None] - bounds
        beyond = (excess > 0) | inclusive & (excess == 0)
        growth = excess[1:] / np.maximum(MARGIN * np.abs(limits), 1 / c.LARGEST)
        scores = np.where(beyond[:-1], 1 + growth, LONE)
        scores = np.where(beyond[1:] & ~np.isnan(blocks.readings)[:, None], scores, 0)
        scores = by_block(scores).max(axis=0).swapaxes(0, 1)
        # On a side without a limit, the band ends where the range does, or takes in the readings.
        low, high, edge = blocks.smallest, blocks.largest, devices["range_edge"].swapaxes(0, 1)
        other = np.fmax(np.fmax(edge, -bounds[::-1])[:, None], np.array([high, -low]))
        most, negated = np.where(np.isinf(limits)[:, None], other, bounds[:, None])
        margin = np.where(np.isinf(limits).all(axis=0), np.nan, devices.settings.sensitivity)
        return Expected(scores, np.zeros_like(scores), margin, low, high, -negated, most)

    def learn(self, devices: Devices, lesson: Lesson, expected: Expected | None) -> None:
        return

    def brief(self, devices: Devices) -> Array | float:
        return 1

    def sentence(self, culprit: Culprit, words: Words) -> str:
        above = culprit.value >= culprit.high and culprit.value > culprit.low
        limit = culprit.high if above else culprit.low
        side = "at" if culprit.value == limit else "above" if above else "below"
        # The band's width sets the usual digits, which may not tell the value from the limit.
        shown, space, unit = words.value.partition(" ")
        if culprit.value != limit:
            decimals = max(1 - math.floor(math.log10(abs(culprit.value - limit))), 0)
            shown = f"{round(culprit.value, decimals):.12g}"
        verb = "was" if words.over else "is"
        return f"{words.subject} {verb} {shown}{space}{unit}, {side} its limit of {limit:.12g}"
