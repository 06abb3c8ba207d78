"""Judge measures against their usual sizes. A score of 1 is the threshold.

Each test also has a floor, the size that chance alone would give it in this very window. The
floors keep coarse, sparse and flat signals quiet, whose usual sizes are next to nothing.
"""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, Arrays, largest, total
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.calibrated.means import learn
from swcpd_stream.detection.calibrated.measures import Contrast, Measures, is_dense
from swcpd_stream.detection.calibrated.tape import Tape
from swcpd_stream.detection.calibrated.thresholds import Thresholds
from swcpd_stream.detection.calibrated.usual import Usual, differences
from swcpd_stream.detection.table import Table


@dataclass
class Scores(Arrays):
    """The first axis counts windows."""

    level: Array  # (windows, features)
    spread: Array  # (windows, features)
    roughness: Array  # (windows, features)
    jump: Array  # (windows, features)
    relation: Array  # (windows, pairs)
    sliced: Array  # (windows,)
    best: Array  # (windows,)

    def raise_to(self, chosen: Array, other: "Scores") -> None:
        """Keep the higher of each score, for the chosen windows."""
        for own, others in zip(vars(self).values(), vars(other).values(), strict=True):
            own[chosen] = np.maximum(own[chosen], others)


def axis_scores(
    half: int, axes: Contrast, usual: Usual, span: Array, limit: Array, settled: Array
) -> tuple[Array, Array]:
    """The scores of level and spread, for the thresholds of a learnt and of a known size."""
    sizes, size, resolution = usual.features, axes.size, axes.resolution
    level, log_spread, spread = differences(axes)
    older, newer = axes.spread[..., 0] ** 2, axes.spread[..., 1] ** 2
    calmer, rounding = np.minimum(older, newer), (c.ROUNDING_SPREAD * resolution) ** 2
    # Fewer readings than usual differ more by chance, and few have longer tails.
    fewer = np.maximum(sizes.size / size, 1)
    limit = limit * fewer * np.sqrt(np.maximum(half / size, 1))

    # When the noise itself has changed, sizes that have a unit follow it at once.
    wander = np.maximum(sizes.wander, 1)
    slack = np.minimum(c.NOISE_SLACK[0] * wander, c.NOISE_SLACK[1])
    ceiling = slack * wander * 2 * (np.maximum(older, newer) + resolution**2) / size
    ceiling[size < c.KNOWN_NOISE_READINGS] = np.inf
    noise = np.where(
        wander > c.WANDERING, c.SLOW_FOLLOWING * np.minimum(calmer, sizes.noise), calmer
    )
    usual_level = np.maximum(
        np.minimum(sizes.level, ceiling), c.NOISE_FOLLOWING * wander * 2 * noise / size
    )
    # A level with a course of its own goes further in a window that spans more time.
    stretch = np.clip(2 * span / np.maximum(usual.span, 1) - 1, 1, 1e6)[:, None]
    course = 1 - c.WANDERING / wander
    usual_level *= np.where(course > 0, 1 + course * (stretch**2 - 1), c.WHITE_RELIEF)

    least = (np.where(calmer < rounding, axes.quiet_shift, c.LEAST_SHIFT) * resolution) ** 2
    level /= np.maximum(limit * usual_level, settled * (older + newer) / (2 * size)) + least

    active = np.maximum(np.maximum(axes.active[..., 0], axes.active[..., 1]), 1 / size)
    floor = settled * c.LOG_SPREAD_VARIANCE / (size * active * active * active)
    log_spread /= np.maximum(limit * sizes.log_spread, floor)
    notable = (wander < c.WANDERING) | (spread > c.NOTABLE_SPREAD * usual_level)
    floor = settled * (c.SPREAD_VARIANCE * older / size + newer * (1 - active) ** 2) + least
    floor = np.maximum(limit * np.minimum(sizes.spread, ceiling), floor)
    spread /= c.SPREAD_DIFFERENCE_MARGIN * floor
    watched = is_watched(axes, usual)
    return _bounded(level, watched), _bounded(np.maximum(log_spread, spread), watched & notable)


def is_watched(axes: Contrast, usual: Usual) -> Array:
    beyond = np.abs(axes.level[..., 1] - axes.level[..., 0]) >= usual.least_step
    return np.asarray(axes.usable & (usual.learnt >= c.WARM_STEPS) & beyond)


def mean_slice(layout: Layout, measures: Measures, usual: Usual) -> Array:
    """The sliced Wasserstein score, each slice in units of its usual size. About 1 when steady."""
    axes = measures.axes
    dense = is_dense(layout, axes)
    watched, size = dense & (usual.learnt >= c.WARM_STEPS), axes.size
    learnt = usual.features.axis_slice
    norm = np.maximum(learnt * np.maximum(usual.features.size / size, 1), c.SLICE_MEAN / size)
    weights = watched / norm
    # A feature that is still warming up is in the projections, but not yet in their usual sizes.
    ready = total(watched != dense) == 0
    slice_weights = ready[:, None] / np.maximum(usual.slices, c.SLICE_MEAN / layout.half)
    score = np.vecdot(weights, measures.axis_slices) + np.vecdot(slice_weights, measures.slices)
    live = total(weights * learnt) + total(slice_weights * usual.slices)
    return np.asarray(np.minimum(score / np.maximum(live, c.FEWEST_SLICES), c.LARGEST_SCORE))


def learn_scatter(table: Table, tape: Tape, sliced: Array, usual: Usual) -> Array:
    """(windows,): the usual relative variance of the mean slice. Learns from every step."""
    warm = usual.device_learnt >= c.WARM_STEPS
    steps = np.maximum(usual.device_learnt - c.WARM_STEPS + 1 + c.SLICED_PRIOR_STEPS, 1)
    # Later lessons weigh more, or the prior would outweigh the small scatter of many slices.
    weight = warm * c.SLICED_RECENCY / (steps - 1 + c.SLICED_RECENCY)
    lesson = np.minimum(sliced - 1, c.LEARNING_CAP)[:, None] ** 2, 0.0, weight[:, None]
    [scatter] = learn(table, ("usual_scatter",), tape.rows, len(tape.ends), [lesson])
    return scatter[:, 0]


def judge(
    layout: Layout,
    measures: Measures,
    sliced: Array,
    usual: Usual,
    scatter: Array,
    thresholds: Thresholds,
) -> Scores:
    axes = measures.axes
    limit = thresholds.axis(usual.learnt)
    level, spread = axis_scores(
        layout.half, axes, usual, measures.span, limit, thresholds.settled()
    )

    size, active = axes.size, np.minimum(axes.active[..., 0], axes.active[..., 1])
    floor = thresholds.settled() * c.LOG_ROUGHNESS_VARIANCE / (layout.half * active * active + 1e-9)
    roughness = measures.log_roughness / np.maximum(limit * usual.features.log_roughness, floor)
    watched = is_watched(axes, usual)
    roughness *= watched

    leap = np.maximum(measures.leaps[..., 0], measures.leaps[..., 1])
    jump = (leap / np.maximum(usual.peak, 2 * axes.resolution)) ** 2 / (c.JUMP_FACTOR * limit)
    jump = _bounded(jump, watched & (usual.features.wander > c.WANDERING))

    def worse(values: Array) -> Array:
        values = values.astype(np.float32)
        first, second = values.take(layout.first, axis=1), values.take(layout.second, axis=1)
        return np.asarray(np.maximum(first, second, out=first))

    moving = np.maximum(active * size, 1)
    limit = np.where(watched & is_dense(layout, axes), thresholds.pair(usual.learnt), np.inf)
    floor = np.maximum(usual.relations.astype(np.float32), worse(c.CORRELATION_VARIANCE / moving))
    relation = measures.relations / (floor * worse(limit))

    # Where features move alike, the score has a long tail, of which its scatter learns little.
    shape = 1 / (c.SLICED_MARGIN * np.maximum(scatter * (1 + scatter), 1e-6))
    sliced = sliced / thresholds.sliced(usual.device_learnt, shape)
    alone = np.maximum(np.maximum(level, spread), np.maximum(roughness, jump))
    best = np.maximum(np.maximum(largest(alone), largest(relation)), sliced)
    return Scores(level, spread, roughness, jump, relation, sliced, best)


def _bounded(score: Array, watched: Array) -> Array:
    return np.asarray(np.minimum(score, c.LARGEST_SCORE) * watched)
