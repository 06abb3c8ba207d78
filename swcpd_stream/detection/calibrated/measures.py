"""How the two halves of a window differ: along each axis, in each pair, and in slices."""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, Arrays, total
from swcpd_stream.detection.calibrated.counters import increments
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.calibrated.summaries import Summary, summarise, trimmed
from swcpd_stream.detection.pool import NO_TIME


@dataclass
class Traits(Arrays):
    """What is known of the features of some windows. All are (windows, features)."""

    resolution: Array
    quiet_shift: Array
    counter: Array
    usable: Array  # Neither stuck, nor in a device's first, incomplete windows.


@dataclass
class Contrast(Arrays):
    """Two samples of each feature. Older and newer are the last axis of the first four."""

    count: Array
    level: Array
    spread: Array
    active: Array
    resolution: Array
    quiet_shift: Array
    usable: Array

    @property
    def size(self) -> Array:
        """The harmonic mean of the two counts."""
        older, newer = self.count[..., 0], self.count[..., 1]
        return np.asarray(np.maximum(2 * older * newer / np.maximum(older + newer, 1), 1))


@dataclass
class Measures(Arrays):
    """The first axis counts windows."""

    axes: Contrast
    axis_slices: Array  # (windows, features)
    log_roughness: Array  # (windows, features): the squared log ratio of the halves' moves.
    smoothness: Array  # (windows, features): variance over half that of moves: 1 if white.
    slices: Array  # (windows, projections)
    relations: Array  # (windows, pairs): the squared change of Fisher's transform.
    span: Array  # (windows,): microseconds, or 0 where unknown.


def signals(windows: Array, times: Array, traits: Traits) -> tuple[Array, Array]:
    """What is tested (n, features, window), and its resolution (n, features).

    windows, times: (..., features, window + 1) and (..., window + 1), for n windows in all.
    """
    values = np.array(windows[..., 1:], order="C").reshape(*traits.counter.shape, -1)
    resolution = traits.resolution.copy()
    if traits.counter.any():
        where = np.nonzero(traits.counter.reshape(windows.shape[:-1]))
        values[traits.counter], resolution[traits.counter] = increments(
            windows[where], times[where[:-1]], resolution[traits.counter]
        )
    return values, resolution


def contrast(summary: Summary, resolution: Array, quiet_shift: Array, usable: Array) -> Contrast:
    """From the summary of samples (..., 2, length)."""
    rounding = c.ROUNDING * np.abs(summary.level[..., 0]) + c.SMALLEST_MOVE
    enough = np.minimum(summary.count[..., 0], summary.count[..., 1]) >= c.FEWEST_READINGS
    return Contrast(
        summary.count,
        summary.level,
        summary.spread,
        summary.active,
        np.maximum(resolution, rounding),
        quiet_shift,
        usable & enough,
    )


def measure(
    layout: Layout, windows: Array, times: Array, traits: Traits, directions: Array, order: float
) -> Measures:
    """Of windows as `signals` takes them. directions: (n or 1, projections, features)."""
    values, resolution = signals(windows, times, traits)
    halves = values.reshape(*resolution.shape, 2, layout.half)
    summary = summarise(halves)
    axes = contrast(summary, resolution, traits.quiet_shift, traits.usable)
    older, newer = summary.spread[..., 0], summary.spread[..., 1]
    unit = is_dense(layout, axes) / np.sqrt((older**2 + newer**2) / 2 + 2 * axes.resolution**2)

    cut = trimmed(layout.half)
    gaps = summary.quantiles[..., 1, :] - summary.quantiles[..., 0, :]
    gaps[..., :cut], gaps[..., -cut:] = gaps[..., cut, None], gaps[..., -1 - cut, None]
    axis_slices = _slice(gaps, order) * unit**2

    centred = _centre(halves, summary, unit)
    complete = summary.count.min() == layout.half
    slope = c.SLOPE_ROUGHNESS / layout.half * (older + newer) / 2
    smooth = (slope + c.ROUNDING_SPREAD * axes.resolution) * unit
    moves, share = _move_sizes(centred, complete)
    log_roughness = np.log((moves[..., 1] + smooth) / (moves[..., 0] + smooth)) ** 2 * share
    ratios = summary.spread * unit[..., None] / (moves + 1e-6)
    smoothness = 2 * np.minimum(ratios[..., 0], ratios[..., 1]) ** 2
    if not complete:
        np.copyto(centred, 0, where=np.isnan(centred))
    shift = np.clip((summary.level[..., 1] - summary.level[..., 0]) * unit, -1e6, 1e6)
    slices = _project(centred, shift.astype(np.float32), directions, order)
    first, last = times[..., 1].reshape(-1), times[..., -1].reshape(-1)
    span = ((last - first) * ((first != NO_TIME) & (last > first))).astype(np.float64)
    return Measures(
        axes, axis_slices, log_roughness, smoothness, slices, _relations(layout, centred), span
    )


def is_dense(layout: Layout, axes: Contrast) -> Array:
    """Whether a feature has readings enough to be tested together with others."""
    return np.asarray(axes.usable & (axes.size >= c.DENSE_SHARE * layout.half))


def fisher(correlation: Array) -> Array:
    return np.asarray(np.arctanh(c.CORRELATION_CAP * correlation))


def _centre(halves: Array, summary: Summary, unit: Array) -> Array:
    """Each half clipped at its cuts, about its level and without unit. Overwrites `halves`."""
    np.maximum(halves, summary.low[..., None], out=halves)
    np.minimum(halves, summary.high[..., None], out=halves)
    halves -= summary.level[..., None]
    halves *= unit[..., None, None]
    return halves.astype(np.float32)


def _move_sizes(centred: Array, complete: bool) -> tuple[Array, Array]:
    """The size of each half's moves, and the share of them that the sparser half has.

    Noise shows in the moves from reading to reading even where a slow course hides it.
    """
    series, moves = centred.reshape(-1), np.empty_like(centred)
    np.subtract(series[1:], series[:-1], out=moves.reshape(-1)[1:])
    moves = moves[..., 1:]  # The first of each half reaches back into another.
    count = np.full(moves.shape[:-1], float(moves.shape[-1]))
    if not complete:
        missing = np.isnan(moves)
        count -= total(missing)
        np.copyto(moves, 0, where=missing)
    sizes = np.sqrt(np.vecdot(moves, moves) / np.maximum(count, 1)) + c.SMALLEST_MOVE
    return sizes, np.minimum(count[..., 0], count[..., 1]) / moves.shape[-1]


def _slice(gaps: Array, order: float) -> Array:
    """The squared Wasserstein distance, from the gaps between two sorted lists."""
    if order == 2:
        return np.asarray(np.vecdot(gaps, gaps) / gaps.shape[-1], np.float64)
    sizes = np.abs(gaps, dtype=np.float64)
    widest = np.maximum(sizes.max(axis=-1), c.SMALLEST_MOVE)
    powers = (sizes / widest[..., None]) ** (order / 2)
    return np.asarray((np.vecdot(powers, powers) / gaps.shape[-1]) ** (2 / order) * widest**2)


def _project(centred: Array, shift: Array, directions: Array, order: float) -> Array:
    # One product for each window: a single large one would round by the size of the batch.
    windows, features, _, half = centred.shape
    projected = directions @ centred.reshape(windows, features, 2 * half)
    projected = projected.reshape(windows, directions.shape[1], 2, half)
    projected.sort(axis=-1)
    gaps = projected[:, :, 1] - projected[:, :, 0]
    gaps += np.vecdot(directions, shift[:, None])[..., None]
    return _slice(gaps, order)


def _relations(layout: Layout, centred: Array) -> Array:
    windows = len(centred)
    if not layout.pairs:
        return np.zeros((windows, 0), np.float32)
    spare = layout.groups * layout.group_size - layout.width
    if spare:
        centred = np.pad(centred, [(0, 0), (0, spare), (0, 0), (0, 0)])
    halves = np.moveaxis(centred, 2, 0)
    grouped = halves.reshape(2, windows, layout.groups, layout.group_size, layout.half)
    products = grouped @ np.ascontiguousarray(grouped.swapaxes(-1, -2))
    scale = 1 / np.sqrt(products.diagonal(0, -2, -1).reshape(2, windows, -1) + np.float32(1e-12))
    correlation = products.reshape(2, windows, -1).take(layout.pair_cells, axis=2)
    correlation *= scale.take(layout.first, axis=2)
    correlation *= scale.take(layout.second, axis=2)
    older, newer = fisher(correlation)
    return np.asarray((newer - older) ** 2)
