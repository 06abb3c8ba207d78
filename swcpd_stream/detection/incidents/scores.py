"""How far each feature is from what each view expects, in margins beyond the view's edge."""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array, largest, previous, total
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import relations, schedules
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.envelopes import brief_margins, resolutions
from swcpd_stream.detection.incidents.state import (
    DOWN,
    PROFILE,
    RANGE,
    RELATION,
    UP,
    VIEWS,
    read,
)
from swcpd_stream.detection.table import Rows, Table

Cells = tuple[Array, Array, Array]  # Blocks, devices and features.


@dataclass
class Residuals:
    """All end in (blocks, devices, features). NaN is unknown."""

    middle: Array
    profile: tuple[Array, Array]  # The least and the most that is expected.
    relation: tuple[Array, Array]
    values: Array  # (side, view, ...): how far above, and how far below.

    def band(self, view: Array, cells: Cells, edges: Array, limits: Array) -> tuple[Array, Array]:
        """What is normal for some cells, each in its `view`, which has the `edges` (side, ...).

        It is cut to `limits`, the edges of the range, so that no speed is expected below zero.
        """
        least, most = (
            np.where(
                view == PROFILE, profile[cells], np.where(view == RELATION, relation[cells], 0)
            )
            for profile, relation in zip(self.profile, self.relation, strict=True)
        )
        low, high = least - edges[DOWN], most + edges[UP]
        low, high = np.minimum(low, high), np.maximum(low, high)
        floor, ceiling = np.maximum(low, -limits[DOWN]), np.minimum(high, limits[UP])
        return np.where(floor < ceiling, floor, low), np.where(floor < ceiling, ceiling, high)

    def shown(self, view: Array, cells: Cells, farthest: Array) -> Array:
        """The value that a view judged: relations go by the median, the others by `farthest`."""
        return np.where(view == RELATION, self.middle[cells], farthest)


def residuals(
    table: Table, rows: Rows, driver: Array, blocks: Blocks, epoch: Array, *, whole: bool = False
) -> Residuals:
    """`epoch` (devices,) is the number of the epoch that the blocks belong to."""
    middle = blocks.middle()
    values = np.empty((2, VIEWS, *middle.shape), np.float32)
    values[UP, RANGE] = blocks.high
    np.negative(blocks.low, out=values[DOWN, RANGE])

    profile = schedules.expect(table, rows, driver, middle, blocks.minute)
    late = table["profile_from"].take(rows, axis=0) > epoch[:, None]
    if late.any():
        profile[0][:, late] = np.nan
    low, high, driven = blocks.low, blocks.high, (driver != schedules.NO_DRIVER)[:, None]
    if driven.any():  # Only the medians of two features belong together.
        low, high = np.where(driven, middle, low), np.where(driven, middle, high)
    np.subtract(high, _clip(high, *profile), out=values[UP, PROFILE])
    np.subtract(_clip(low, *profile), low, out=values[DOWN, PROFILE])

    if middle.shape[2] > 1:
        relation = relations.expect(table, rows, middle, whole=whole)
    else:
        relation = (np.full_like(middle, np.nan),) * 2
    nearest = relation[0] if relation[0] is relation[1] else _clip(middle, *relation)
    np.subtract(middle, nearest, out=values[UP, RELATION])
    np.negative(values[UP, RELATION], out=values[DOWN, RELATION])
    return Residuals(middle, profile, relation, values)


def _clip(values: Array, least: Array, most: Array) -> Array:
    return np.asarray(np.minimum(np.maximum(values, least), most))


@dataclass
class Scores:
    """A feature is out at a score of 1. The second axis runs over `devices`."""

    devices: Array  # Places in the run.
    blocks: Blocks
    by_view: Array  # (view, blocks, devices, features)
    score: Array  # (blocks, devices, features): the highest of its views, drift included.
    blame: Array
    accused: Array  # Whether it would join an incident.
    before: Array  # The score of the block before.
    confirmed: Array  # (blocks, devices): whether the features that are out make an incident.
    size: Array  # How far the device as a whole is from its normal.


def score_blocks(
    table: Table, rows: Rows, driver: Array, blocks: Blocks, seen: Residuals, sensitivity: float
) -> Scores | None:
    """None if all is well, which one comparison a view tells for a whole run."""
    edge = read(table, "edge", rows)
    margin = read(table, "margin", rows) / np.float32(sensitivity)
    extreme = np.fmax.reduce(seen.values, axis=2) - edge
    near = np.fmax.reduce(np.fmax(extreme[UP], extreme[DOWN]) / margin) >= c.HOLD
    devices = np.flatnonzero(_any(near) | table["alert"].take(rows))
    if not len(devices):
        return None

    rows, blocks = rows[devices], blocks.of(devices)
    margin = margin.take(devices, axis=1)
    beyond = seen.values.take(devices, axis=3) - edge.take(devices, axis=2)[:, :, None]
    by_view = np.fmax(beyond[UP], beyond[DOWN]) / margin[:, None]
    by_view = np.minimum(np.fmax(by_view, 0), c.MOST_SCORE)
    drift = table["drift"].take(rows, axis=0)
    own = np.maximum(np.maximum(by_view[RANGE], by_view[PROFILE]), drift)
    score = np.maximum(own, by_view[-1])
    before = previous(table["last_score"].take(rows, axis=0), score)
    table["last_score"][rows], table["near"][rows] = score[-1], True
    table["alert"][rows] = _any(score[-1] >= c.HOLD)

    out = score >= 1
    outs = total(out)
    confirmed = (outs >= 2) | _any(out & (before >= 1))
    lone = np.flatnonzero(((outs == 1) & ~confirmed).any(axis=0))
    if len(lone):
        wide = brief_margins(table, rows[lone], driver[devices[lone]]) / np.float32(sensitivity)
        far = (beyond.take(lone, axis=3) >= wide[:, :, None]).any(axis=(0, 1))
        confirmed[:, lone] |= _any(far & out[:, lone])
    # A broken relation shows in every partner. Only the one most to blame stands for it.
    blame = np.where(own >= 1, c.OWN_BLAME * score, score)
    top = largest(blame.reshape(-1, blame.shape[2])).reshape(*outs.shape, 1)
    accused = (own >= 1) | out & (blame == top)
    size = _size(table, rows, blocks, np.where(accused, score, own) / np.float32(sensitivity))
    return Scores(devices, blocks, by_view, score, blame, accused, before, confirmed, size)


def _size(table: Table, rows: Rows, blocks: Blocks, score: Array) -> Array:
    """Real trouble is far out, in many features, and sudden. Logarithms keep one from ruling."""
    last = recall(table, rows, table["blocks"][rows][None] - 1)
    before = previous(last.middle()[0], blocks.middle())
    usual = c.SUDDEN_JUMPS * table["jump"].take(rows, axis=0)
    usual += c.RESOLUTION_MARGIN * resolutions(table, rows)
    sudden = np.maximum(blocks.high - before, before - blocks.low) / usual
    sizes = np.log(np.minimum(np.fmax(sudden, 1 + score), c.LARGEST_SIZE))
    return np.asarray(np.sqrt(total(sizes * sizes)))


def _any(flags: Array) -> Array:
    """Along the features, where NumPy's own is slow."""
    return np.asarray(total(flags) > 0)
