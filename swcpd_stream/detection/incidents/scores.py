"""How far each feature is from what the views expect, in margins beyond their bands."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from swcpd_stream.detection.batched import Array, previous, running, total
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import modes
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.state import DOWN, NEVER, OWN, SHARED, UP, Devices
from swcpd_stream.detection.incidents.views import PLACE_OF, VIEWS
from swcpd_stream.detection.incidents.views.base import Expected, View
from swcpd_stream.detection.incidents.views.range import RANGE

Seen = dict[View, Expected]


@dataclass
class Scores:
    """Of a run's devices that are near an edge. Arrays end in (blocks, devices, features).

    A feature is out at a score of 1, and stays out above `HOLD`.
    """

    at: Array  # (devices,): places in the run.
    devices: Devices
    blocks: Blocks
    seen: Seen
    channels: Array  # (own or shared, side, ...): the highest score of such views, at least 0.
    sustained: Array  # (side, ...): the score that has held since the block before, from `HOLD` on.
    plainest: Array  # The place in VIEWS of the first that sees it out, or else past them all.
    brief: Array  # Whether it is so far out that one block is enough.
    excused: Array  # By a known mode.
    earlier: Array  # (2, ...): the smallest and the largest reading of the block before.

    @cached_property
    def numbers(self) -> Array:
        """(blocks, devices)"""
        return block_numbers(self.devices, self.blocks)

    @cached_property
    def band(self) -> Array:
        """(side, ...): the narrowest that the direct views agree on."""
        return narrowest(self.seen, self.blocks)

    def of(self, chosen: Array) -> "Scores":
        if len(chosen) == len(self.at):
            return self
        seen = {view: one.of(chosen) for view, one in self.seen.items()}
        arrays = (
            self.channels,
            self.sustained,
            self.plainest,
            self.brief,
            self.excused,
            self.earlier,
        )
        own = (one.take(chosen, axis=-2) for one in arrays)
        return Scores(self.at[chosen], self.devices.of(chosen), self.blocks.of(chosen), seen, *own)


def expect(devices: Devices, blocks: Blocks, *, again: bool = False) -> Seen:
    """Of the views that have something to say, or `again` of those that can be asked twice."""
    views = (view for view in VIEWS if view.direct or not again)
    return {view: one for view in views if (one := view.expect(devices, blocks))}


def compare(devices: Devices, blocks: Blocks, seen: Seen) -> Array:
    """The scores (view, side, blocks, devices, features). NaN is not judged."""
    sensitivity = np.float32(devices.settings.sensitivity)
    by_view = np.empty((len(seen), 2, *blocks.low.shape), np.float32)
    for scores, one in zip(by_view, seen.values(), strict=True):
        np.subtract(one.residuals, one.edge, out=scores)
        scores /= one.margin / sensitivity
    return by_view


def look_closer(devices: Devices, blocks: Blocks, seen: Seen, by_view: Array) -> Scores | None:
    """None if all is well."""
    near = np.fmax.reduce(by_view.reshape(-1, *blocks.low.shape[1:])) >= c.HOLD
    at = np.flatnonzero(any_feature(near) | devices["alert"])
    if not len(at):
        return None
    if len(at) < len(near):
        devices, blocks, by_view = devices.of(at), blocks.of(at), by_view.take(at, axis=3)
        seen = {view: one.of(at) for view, one in seen.items()}
    highest = np.array([min(view.highest, c.MOST_SCORE) for view in seen], np.float32)
    by_view = np.minimum(np.fmax(by_view, 0), highest[:, None, None, None, None])
    flagged = any_feature(by_view.max(axis=(0, 1)) >= c.HOLD)
    devices["near"], devices["alert"] = True, flagged[-1]
    _mute_echoes(devices, blocks, seen, by_view)
    excusing = modes.excuses(devices, blocks, flagged)
    _obey(devices, blocks, seen, by_view, excusing)

    channels = np.zeros((2, *by_view.shape[1:]), np.float32)
    plainest = np.full(blocks.low.shape, len(VIEWS), np.int8)
    brief, excused = np.zeros(blocks.low.shape, bool), excusing < len(VIEWS)
    unlearnt = excused.copy()
    near_at_all = by_view.reshape(len(seen), -1).max(axis=1) >= c.HOLD
    for view, scores, is_near in [*zip(seen, by_view, near_at_all, strict=True)][::-1]:
        channel = channels[SHARED if view.shared else OWN]
        np.maximum(channel, scores, out=channel)
        if not is_near:
            continue
        either = np.maximum(scores[UP], scores[DOWN])
        if (out := either >= 1).any():
            plainest[out] = PLACE_OF[view.code]
            brief |= (scores.swapaxes(0, 1) >= view.brief(devices)).any(axis=1)
        if view.binding:
            unlearnt |= either >= c.HOLD
    leave_unlearnt(devices, block_numbers(devices, blocks), unlearnt)
    extremes = np.stack([blocks.smallest, blocks.largest], axis=1)
    earlier = previous(devices["last_extremes"].swapaxes(0, 1), extremes).swapaxes(0, 1)
    devices["last_extremes"] = extremes[-1].swapaxes(0, 1)
    sides = np.maximum(*channels).swapaxes(0, 1)
    sustained = np.minimum(sides, previous(devices["last_sides"].swapaxes(0, 1), sides))
    sustained = (sustained * (sustained >= c.HOLD)).swapaxes(0, 1)
    devices["last_sides"] = sides[-1].swapaxes(0, 1)
    return Scores(at, devices, blocks, seen, channels, sustained, plainest, brief, excused, earlier)


def _mute_echoes(devices: Devices, blocks: Blocks, seen: Seen, by_view: Array) -> None:
    """A window that still holds what the direct views saw plainly has nothing to add."""
    direct = by_view[[view.direct for view in seen]].max(axis=(0, 1))
    numbers = block_numbers(devices, blocks)[..., None]
    start = numbers[0] - 1 - devices["out_for"]
    out_for = numbers - running(np.maximum, start, np.where(direct < 1, numbers, NEVER))
    plain = (out_for >= c.PLAIN_BLOCKS) | (direct >= c.PLAIN_SCORE)
    last = running(np.maximum, devices["plainly_out"], np.where(plain, numbers, NEVER))
    devices["out_for"], devices["plainly_out"] = np.minimum(out_for[-1], c.PLAIN_BLOCKS), last[-1]
    for (view, one), scores in zip(seen.items(), by_view, strict=True):
        if view.lag or one.lag is not None:
            scores *= numbers - last > (view.lag if one.lag is None else one.lag)


def _obey(devices: Devices, blocks: Blocks, seen: Seen, by_view: Array, excusing: Array) -> None:
    """Cut the scores back by settings, known modes and new habits. Limits stay as they are."""
    rules, settings = devices.rules, devices.settings
    unmissed = devices["unmissed_until"].swapaxes(0, 1)[:, None] > blocks.epoch[:, None]
    excused = excusing < len(VIEWS)
    if not (settings.direction or settings.min_effect or unmissed.any() or excused.any()):
        return
    ignored = rules.ignored[devices.sets].swapaxes(0, 1)[:, None]
    least = rules.min_effect[devices.sets]
    silenced = np.zeros(blocks.low.shape, np.float32)
    for (view, one), scores in zip(seen.items(), by_view, strict=True):
        if view.binding:
            continue
        muted = ignored | (excusing <= PLACE_OF[view.code]) | unmissed & (view is not RANGE)
        left = scores * ~muted
        if view.in_units and least.any():
            low, high = one.band()
            beyond = np.array(np.broadcast_arrays(one.high - high, low - one.low, left[UP])[:2])
            left = np.where(least > 0, np.minimum(left, np.fmax(beyond / least, 0)), left)
        np.maximum(silenced, (scores * (left < np.minimum(scores, 1))).max(axis=0), out=silenced)
        scores[...] = left
    # What was silenced must not come back as the fault of its partners.
    spill = c.OWN_BLAME * (silenced * (silenced >= c.HOLD)).max(axis=-1, keepdims=True)
    for view, scores in zip(seen, by_view, strict=True):
        if view.shared:
            scores *= scores > spill


def shown(seen: Seen, blocks: Blocks, codes: Array) -> Array:
    """(4, blocks, devices, features): a low and a high value, and the band, in the views `codes`.

    The band of a direct view is cut to the range, so that no speed is expected below zero.
    """
    numbers = np.full((4, *blocks.low.shape), np.nan, np.float32)
    for view in VIEWS:
        if not (chosen := codes == view.code).any():
            continue
        parts = [blocks.smallest, blocks.largest] if view.in_units else []
        if one := seen.get(view):
            low, high = one.band()
            band = np.minimum(low, high), np.maximum(low, high)
            parts = [one.low, one.high, *(_cut(band, seen[RANGE].band()) if view.direct else band)]
        for target, part in zip(numbers, parts, strict=False):
            np.copyto(target, part, where=chosen)
    return numbers


def narrowest(seen: Seen, blocks: Blocks, *, shared: bool = True) -> Array:
    """(side, blocks, devices, features), NaN until a direct view is judged."""
    band, judged = seen[RANGE].band(), np.zeros(blocks.low.shape, bool)
    for view, one in seen.items():
        if view.direct and (shared or not view.shared):
            low, high = one.band()
            known = ~np.isnan(low + (one.margin[UP] if one.margin.ndim == 4 else one.margin))
            if view is not RANGE:  # Where the two disagree, a broken relation is the likelier.
                both = _cut(band, (low, high)) if view.shared else _cut((low, high), band)
                band = np.where(known, both[0], band[0]), np.where(known, both[1], band[1])
            judged |= known
    return np.array([np.where(judged, edge, np.nan) for edge in band[::-1]])


def _cut(band: tuple[Array, Array], other: tuple[Array, Array]) -> tuple[Array, Array]:
    """Unless the two have nothing in common."""
    low, high = np.maximum(band[0], other[0]), np.minimum(band[1], other[1])
    return np.where(low < high, low, band[0]), np.where(low < high, high, band[1])


def block_numbers(devices: Devices, blocks: Blocks) -> Array:
    """Of a run that is not yet in the ring."""
    return np.asarray(devices["blocks"] + np.arange(len(blocks.time))[:, None])


def leave_unlearnt(devices: Devices, numbers: Array, cells: Array) -> None:
    """Keep `cells` (blocks, devices, features) out of this epoch's lesson."""
    if cells.any():
        bits = np.uint32(1) << (numbers % c.EPOCH).astype(np.uint32)
        devices["unlearnt"] |= np.bitwise_or.reduce(bits[..., None] * cells)


def any_feature(flags: Array) -> Array:
    """Along the last axis, where NumPy's own is slow."""
    return np.asarray(total(flags) > 0)
