"""The usual size of each measure on each device: a running mean that a change barely moves."""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, Arrays, flat
from swcpd_stream.detection.calibrated.jumps import learn_peaks, least_steps
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.calibrated.means import Lesson, learn
from swcpd_stream.detection.calibrated.measures import Contrast, Measures
from swcpd_stream.detection.calibrated.moves import Moves
from swcpd_stream.detection.calibrated.scans import capped_total, previous
from swcpd_stream.detection.calibrated.tape import Tape
from swcpd_stream.detection.table import Table


@dataclass
class FeatureSizes(Arrays):
    """Squared differences between the halves of a window. All are (windows, features)."""

    level: Array
    log_spread: Array
    spread: Array
    log_roughness: Array
    axis_slice: Array
    wander: Array  # Of the level, in units of what white noise of that spread would give.
    size: Array  # Readings in a half.
    noise: Array  # The variance of the calmer half, over the last few steps only.


@dataclass
class Usual(Arrays):
    """What had been learnt before each window."""

    features: FeatureSizes
    learnt: Array  # (windows, features): from how many steps.
    peak: Array  # (windows, features): the largest move.
    least_step: Array  # (windows, features): that counts, for a held value. Else 0.
    slices: Array  # (windows, projections)
    relations: Array  # (windows, pairs)
    span: Array  # (windows,)
    device_learnt: Array  # (windows,)


def differences(axes: Contrast) -> tuple[Array, Array, Array]:
    """The squared differences in level, log spread and spread."""
    older, newer = axes.spread[..., 0], axes.spread[..., 1]
    rounding = c.ROUNDING_SPREAD * axes.resolution
    log_ratio = np.log((newer + rounding) / (older + rounding))
    return (axes.level[..., 1] - axes.level[..., 0]) ** 2, log_ratio**2, (newer - older) ** 2


def learn_usual(table: Table, tape: Tape, measures: Measures, moves: Moves) -> Usual:
    """Learn from every step of a tape."""
    layout, rows, axes, recast = tape.layout, tape.rows, measures.axes, moves.recast
    size, spread = axes.size, np.minimum(axes.spread[..., 0], axes.spread[..., 1])
    usable = axes.usable.reshape(recast.shape)
    lively = usable & (spread > 0).reshape(recast.shape)
    # What was learnt of a counter that stood still holds for its rate too.
    idle = (axes.level[..., 0] == 0) & (axes.spread[..., 0] == 0)
    caps = c.MEMORY * ~(recast & ~idle.reshape(recast.shape))
    learnt, weight = _count(table, "learnt", rows, usable, caps)
    _, lively_weight = _count(table, "learnt_lively", rows, lively, caps)
    device_learnt, device_weight = _count(
        table, "learnt_device", rows, tape.ends >= layout.window, np.array(c.MEMORY)
    )

    # A change inflates the spread of the half that holds it, so only the calmer half may set
    # the least size from which the cap on learning is reckoned.
    variance = spread**2
    white = (2 * variance + (c.ROUNDING_SPREAD * axes.resolution) ** 2) / size
    level, log_spread, spread_difference = differences(axes)
    wander = np.minimum(level / white, c.STEEPEST_WANDER * size)
    # The first lessons have little to be capped by, so a jump in them counts as a steep course.
    troubled_start = (
        (weight * c.STEPS_A_WINDOW >= 1) & (spread > 0) & (size >= c.KNOWN_NOISE_READINGS)
    )
    np.copyto(level, wander * white, where=troubled_start)
    # Each switch of a flag is as large as the first, so there is nothing to cap.
    flag = (axes.resolution == 1) & (np.maximum(axes.level[..., 0], axes.level[..., 1]) <= 1)
    # Smooth halves tell of a slow process, whose level goes far: that is learnt at once.
    implied = np.clip(measures.smoothness**2, 1, size)
    # A constant that moves once in a long while has no usual size, however far it goes.
    least = white * ((spread > 0) | (flat(moves.lone_moves) > 0))
    least_slice = c.SLICE_MEAN / size
    lessons: list[Lesson] = [
        (level, np.maximum(least * implied, flag / c.LEARNING_CAP), weight),
        (log_spread, c.LOG_SPREAD_VARIANCE / size, weight),
        (spread_difference, least, weight),
        (measures.log_roughness, c.LOG_ROUGHNESS_VARIANCE / size, weight),
        (measures.axis_slices, least_slice, weight),
        (wander, implied, lively_weight),
        (size, size, weight),
        (variance, variance, np.maximum(weight, (weight > 0) / c.NOISE_MEMORY)),
        (measures.slices, c.SLICE_MEAN / layout.half, device_weight[:, None]),
        (measures.relations, c.CORRELATION_VARIANCE / layout.half, _of_pairs(layout, weight)),
        (measures.span[:, None], 1.0, device_weight[:, None]),
    ]
    columns = "usual_features", "usual_slices", "usual_pairs", "usual_span"
    *sizes, slices, relations, span = learn(table, columns, rows, len(recast), lessons)
    features = FeatureSizes(*sizes)
    # A slow process may have been still by chance in the few steps that a young size rests on.
    prior = (features.wander > c.WANDERING) * (2 * c.PRIOR_STEPS / (learnt + c.PRIOR_STEPS))
    noise = np.minimum(variance, features.noise)
    features.level = np.maximum(features.level, prior * implied * 2 * noise / size)
    peak = learn_peaks(table, tape, measures)
    least_step = least_steps(peak, flat(moves.lone_moves) * ~flat(moves.counter), axes.resolution)
    return Usual(features, learnt, peak, least_step, slices, relations, span[:, 0], device_learnt)


def _of_pairs(layout: Layout, weight: Array) -> Array:
    """A pair learns as fast as its younger feature, and only when both do."""
    first, second = weight.take(layout.first, axis=1), weight.take(layout.second, axis=1)
    return np.asarray(np.maximum(first, second) * (first * second > 0))


def _count(
    table: Table, column: str, rows: Array, taught: Array, caps: Array
) -> tuple[Array, Array]:
    """For each window, the steps that its usual size rests on, and the weight of its own lesson."""
    start = table[column][rows]
    counts = capped_total(start, taught, caps)
    table[column][rows] = counts[-1]
    earlier = np.maximum(np.minimum(previous(start, counts), counts) - 1, 0)
    return flat(earlier), flat((taught & (counts > 0)) / np.maximum(counts, 1))
