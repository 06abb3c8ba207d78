"""What is expected of each feature and how it scores, for those who draw a device."""

from typing import NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.buffering import Run
from swcpd_stream.detection.incidents.scores import Scores, Seen, compare, expect, narrowest
from swcpd_stream.detection.incidents.state import SHARED, Devices


class Bands(NamedTuple):
    """Features are the last axis. All but `value` are NaN while a feature is learnt."""

    value: Array  # The median of the block. A counter is given by its rate.
    low: Array
    high: Array
    score: Array  # 0 inside the band. From 1 on, the feature is out.


class Asked:
    """Ask `IncidentPool.update` for the bands at some positions of its batch, which must ascend.

    A reading that still waits for its check gets those of the device's last block.
    """

    def __init__(self, positions: Array, width: int) -> None:
        self.positions, self.answered = positions, np.zeros(len(positions), bool)
        self.lines = np.full((4, len(positions), width), np.nan)

    @property
    def bands(self) -> Bands:
        return Bands(*self.lines)

    def within(self, run: Run) -> tuple[Array, Array, Array]:
        """Which of the positions lie in a run, and the block and the device of each."""
        first = np.searchsorted(self.positions, np.maximum(run.position, run.start))
        counts = np.searchsorted(self.positions, run.position + len(run.times)) - first
        at = np.repeat(np.arange(len(counts)), counts)
        which = np.arange(len(at)) + (first - counts.cumsum() + counts)[at]
        return which, (self.positions[which] - run.position[at]) // c.BLOCK, at


def of_run(
    devices: Devices, blocks: Blocks, seen: Seen, by_view: Array, scores: Scores | None, at: Array
) -> Array:
    """(4, blocks, at, features), as in `Bands`, for the places `at`, which ascend."""
    if len(at) < len(devices.rows):
        seen = {view: one.of(at) for view, one in seen.items()}
        devices, blocks, by_view = devices.of(at), blocks.of(at), by_view.take(at, axis=3)
    # A relation's band holds for the block's median only, so it is left out while all is well.
    high, low = narrowest(seen, blocks, shared=False)
    score = np.maximum(np.fmax.reduce(by_view, axis=(0, 1)), 0)
    lines = np.array([blocks.middle(), low, high, score], np.float64)
    if scores:
        _, here, there = np.intersect1d(at, scores.at, assume_unique=True, return_indices=True)
        if len(here):
            lines[1:, :, here] = _closer(scores.of(there), lines[1:, :, here])
    lines[:3] += devices["origin"]
    return lines


def remember(scores: Scores) -> None:
    """The last block of a device near an edge, which the direct views alone cannot tell again."""
    high, low = narrowest(scores.seen, scores.blocks, shared=False)
    lines = _closer(scores, np.array([low, high, low * 0]))
    scores.devices["last_band"] = lines[:, -1].swapaxes(0, 1)


def now(devices: Devices) -> Array:
    """(4, devices, features), as in `Bands`, for the last block."""
    blocks = recall(devices.table, devices.rows, devices["blocks"][None] - 1)
    seen, everyone = expect(devices, blocks, again=True), np.arange(len(devices.rows))
    lines = of_run(devices, blocks, seen, compare(devices, blocks, seen), None, everyone)[:, 0]
    alert = devices.of(np.flatnonzero(devices["alert"]))
    lines[1:, devices["alert"]] = alert["last_band"].swapaxes(0, 1)
    lines[1:3, devices["alert"]] += alert["origin"]
    return lines


def _closer(scores: Scores, lines: Array) -> Array:
    """The low, high and score, with all that settings, modes and relations have to say."""
    band = np.where(scores.channels[SHARED].max(axis=0) >= 1, scores.band[::-1], lines[:2])
    low = np.where(scores.excused, np.fmin(band[0], scores.blocks.smallest), band[0])
    high = np.where(scores.excused, np.fmax(band[1], scores.blocks.largest), band[1])
    score = scores.channels.max(axis=(0, 1))
    return np.array([low, high, np.where(np.isnan(lines[2]) & (score == 0), np.nan, score)])
