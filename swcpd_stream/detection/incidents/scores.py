"""How far each feature is from what the views expect, in margins beyond their bands."""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array, largest, previous, total
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.ranking import rank
from swcpd_stream.detection.incidents.state import DOWN, UP, Devices
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.incidents.views.base import Expected, View


@dataclass
class Scores:
    """A feature is out at a score of 1. The axis before the features runs over `devices`."""

    devices: Array  # Places in the run.
    blocks: Blocks
    expected: dict[View, Expected]
    by_view: Array  # (view, side, blocks, devices, features)
    score: Array  # (blocks, devices, features): the highest of its views.
    blame: Array
    accused: Array  # Whether it would join an incident.
    before: Array  # The score of the block before.
    confirmed: Array  # (blocks, devices): whether the features that are out make an incident.
    rank: Array  # How far the device as a whole is from its normal.


def expect(devices: Devices, blocks: Blocks, *, again: bool = False) -> dict[View, Expected]:
    """Of the views that have something to say, or `again` of those that can be asked twice."""
    views = (view for view in VIEWS if view.direct or not again)
    return {view: one for view in views if (one := view.expect(devices, blocks))}


def score_blocks(devices: Devices, blocks: Blocks) -> Scores | None:
    """None if all is well."""
    expected, sensitivity = expect(devices, blocks), np.float32(devices.settings.sensitivity)
    by_view = np.empty((len(expected), 2, *blocks.low.shape), np.float32)
    for scores, one in zip(by_view, expected.values(), strict=True):
        np.divide(one.residuals - one.edge, one.margin / sensitivity, out=scores)
    near = np.fmax.reduce(by_view.reshape(-1, *blocks.low.shape[1:])) >= c.HOLD
    at = np.flatnonzero(_any(near) | devices["alert"])
    if not len(at):
        return None

    devices, blocks = devices.of(at), blocks.of(at)
    expected = {view: one.of(at) for view, one in expected.items()}
    by_view = by_view.take(at, axis=3)
    score, own = np.zeros((2, *blocks.low.shape), np.float32)
    for view, scores in zip(expected, by_view, strict=True):
        np.minimum(scores, min(view.highest, c.MOST_SCORE), out=scores)
        np.fmax(score, either := np.fmax(scores[UP], scores[DOWN]), out=score)
        if not view.shared:
            np.fmax(own, either, out=own)
    before = previous(devices["last_score"], score)
    devices["last_score"], devices["near"] = score[-1], True
    devices["alert"] = _any(score[-1] >= c.HOLD)

    out = score >= 1
    outs = total(out)
    confirmed = (outs >= 2) | _any(out & (before >= 1))
    lone = np.flatnonzero(((outs == 1) & ~confirmed).any(axis=0))
    for view, scores in zip(expected, by_view, strict=True) if len(lone) else ():
        far = scores.take(lone, axis=2).swapaxes(0, 1) >= view.brief(devices.of(lone))
        confirmed[:, lone] |= _any(far.any(axis=1) & out[:, lone])
    # A broken relation shows in every partner. Only the one most to blame stands for it.
    blame = np.where(own >= 1, c.OWN_BLAME * score, score)
    top = largest(blame.reshape(-1, blame.shape[2])).reshape(*outs.shape, 1)
    accused = (own >= 1) | out & (blame == top)
    ranks = rank(devices, blocks, np.where(accused, score, own) / sensitivity)
    return Scores(at, blocks, expected, by_view, score, blame, accused, before, confirmed, ranks)


def shown(expected: dict[View, Expected], shape: tuple[int, ...]) -> Array:
    """(view, 4, blocks, devices, features): the low and high value, and the band.

    The band of a direct view is cut to the first view's, so that no speed is expected below zero.
    """
    least, most = next(iter(expected.values())).band()
    numbers = np.empty((len(expected), 4, *shape), np.float32)
    for own, (view, one) in zip(numbers, expected.items(), strict=True):
        low, high = one.band()
        low, high = np.minimum(low, high), np.maximum(low, high)
        floor, ceiling = np.maximum(low, least), np.minimum(high, most)
        cut = (floor < ceiling) & view.direct
        own[0], own[1] = one.low, one.high
        own[2], own[3] = np.where(cut, floor, low), np.where(cut, ceiling, high)
    return numbers


def _any(flags: Array) -> Array:
    """Along the features, where NumPy's own is slow."""
    return np.asarray(total(flags) > 0)
