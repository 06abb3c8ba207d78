"""The baseline of each statistic on each device: a running mean that a change barely moves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array, Arrays, capped_total, flat, previous
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.signals import SignalState
from swcpd_stream.detection.calibrated.statistics import Statistics, squared_differences
from swcpd_stream.detection.calibrated.windows import Sizes, WindowBatch
from swcpd_stream.detection.table import Column, Table, as_items

FEW_MEANS = 8  # Up to here, Python's own arithmetic is quicker than calls to NumPy.
FEW_HOPS = 4
CALM_DELAY = 3  # Hops. A step must not end the calm before it can be judged.

# Where each mean is stored: at its place in "feature_baselines", or in a column of its own.
FEATURE_BASELINES = (
    "level",
    "log_spread",
    "spread",
    "log_roughness",
    "marginal_slice",
    "variance_ratio",
    "size",
    "noise",
)
DEVICE_BASELINES = {
    "slices": "slice_baselines",
    "relations": "relation_baselines",
    "span": "span_baseline",
    "scatter": "scatter_baseline",
}


def baseline_columns(sizes: Sizes) -> dict[str, Column]:
    return {
        "updates": sizes.each_feature("u1"),
        "varying_updates": sizes.each_feature("u1"),  # Those in which both halves varied.
        "device_updates": Column("u1"),
        "peak_depth": sizes.each_feature("<i4", 2**16),  # Minus the log of the largest difference.
        # How long its level had been calm, after each of the last hops.
        "calm_hops": Column("u1", (CALM_DELAY, sizes.width), 0, (1,)),
        "feature_baselines": Column("<f8", (2, len(FEATURE_BASELINES), sizes.width), 0, (2,)),
        "slice_baselines": Column("<f8", (2, sizes.projections)),
        "span_baseline": Column("<f8", (2, 1)),
        "relation_baselines": Column("<f8", (2, sizes.pairs)),
        "scatter_baseline": Column("<f8", (2, 1), 1),
    }


class Update(NamedTuple):
    """What some windows add to a running mean. Arrays are (windows, n), or (windows, 1)."""

    value: Array
    least: Array | float  # The cap on the value is reckoned from the mean, or this if larger.
    weight: Array


@dataclass
class FeatureBaselines(Arrays):
    """Squared differences between the halves of a window. All are (windows, features)."""

    level: Array
    log_spread: Array
    spread: Array
    log_roughness: Array
    marginal_slice: Array
    variance_ratio: Array  # Of the level, in units of what white noise of that spread would give.
    size: Array  # Readings in a half.
    noise: Array  # The variance of the calmer half, over the last few hops only.


@dataclass
class Baselines(Arrays):
    """What had been learnt before each window."""

    features: FeatureBaselines
    n_updates: Array  # (windows, features): from how many hops.
    peak: Array  # (windows, features): the largest move.
    least_shift: Array  # (windows, features): that counts, for a sample-and-hold value. Else 0.
    calm: Array  # (windows, features): whether the level had stood still for some windows.
    slices: Array  # (windows, projections)
    relations: Array  # (windows, pairs)
    span: Array  # (windows,)
    device_updates: Array  # (windows,)


def update_baselines(
    table: Table, batch: WindowBatch, statistics: Statistics, state: SignalState
) -> Baselines:
    """Learn from every hop of a batch."""
    sizes, rows, marginals = batch.sizes, batch.rows, statistics.marginals
    counter_changed = state.counter_changed
    size, spread = marginals.size, np.minimum(marginals.spread[..., 0], marginals.spread[..., 1])
    usable = marginals.usable.reshape(counter_changed.shape)
    varying = usable & (spread > 0).reshape(counter_changed.shape)
    # What was learnt of a counter that stood still holds for its rate too.
    idle = (marginals.level[..., 0] == 0) & (marginals.spread[..., 0] == 0)
    caps = c.MEMORY * ~(counter_changed & ~idle.reshape(counter_changed.shape))
    n_updates, weight = _count(table, "updates", rows, usable, caps)
    _, varying_weight = _count(table, "varying_updates", rows, varying, caps)
    device_updates, device_weight = _count(
        table, "device_updates", rows, batch.ends >= sizes.window, np.array(c.MEMORY)
    )

    # A change inflates the spread of the half that holds it, so only the calmer half may set
    # the least size from which the cap on learning is reckoned.
    variance = spread**2
    white = (2 * variance + (c.ROUNDING_SPREAD * marginals.resolution) ** 2) / size
    level, log_spread, spread_difference = squared_differences(marginals)
    variance_ratio = np.minimum(level / white, c.LARGEST_VARIANCE_RATIO * size)
    # The first updates have little to be capped by, so a jump in them counts as a steep trend.
    troubled_start = (
        (weight * c.HOPS_A_WINDOW >= 1) & (spread > 0) & (size >= c.KNOWN_NOISE_READINGS)
    )
    np.copyto(level, variance_ratio * white, where=troubled_start)
    # Each switch of a flag is as large as the first, so there is nothing to cap.
    flag = (marginals.resolution == 1) & (
        np.maximum(marginals.level[..., 0], marginals.level[..., 1]) <= 1
    )
    # Smooth halves tell of a slow process, whose level goes far: that is learnt at once.
    implied = np.clip(statistics.smoothness**2, 1, size)
    # A constant that moves once in a long while has no baseline, however far it goes.
    least = white * (spread > 0)
    least_slice = c.SLICE_MEAN / size
    pair_weight = _of_pairs(sizes, weight)
    noise_weight = np.maximum(weight, (weight > 0) / c.NOISE_MEMORY)
    updates = {
        "level": Update(level, np.maximum(least * implied, flag / c.UPDATE_CAP), weight),
        "log_spread": Update(log_spread, c.LOG_SPREAD_VARIANCE / size, weight),
        "spread": Update(spread_difference, least, weight),
        "log_roughness": Update(statistics.log_roughness, c.LOG_ROUGHNESS_VARIANCE / size, weight),
        "marginal_slice": Update(statistics.marginal_slices, least_slice, weight),
        "variance_ratio": Update(variance_ratio, implied, varying_weight),
        "size": Update(size, size, weight),
        "noise": Update(variance, variance, noise_weight),
        "slices": Update(statistics.slices, c.SHIFT_VARIANCE / sizes.half, device_weight[:, None]),
        "relations": Update(statistics.relations, c.CORRELATION_VARIANCE / sizes.half, pair_weight),
        "span": Update(statistics.span[:, None], 1.0, device_weight[:, None]),
    }
    means = update_means(table, rows, len(counter_changed), updates)
    features = FeatureBaselines(**{name: means[name] for name in FEATURE_BASELINES})
    slices, relations, span = means["slices"], means["relations"], means["span"]
    # A slow process may have been still by chance in the few hops that a young size rests on.
    prior = (features.variance_ratio > c.TRENDING) * (
        2 * c.PRIOR_UPDATES / (n_updates + c.PRIOR_UPDATES)
    )
    noise = np.minimum(variance, features.noise)
    features.level = np.maximum(features.level, prior * implied * 2 * noise / size)
    peak = _update_peaks(table, batch, statistics)
    least_shift = _least_shifts(peak, state, marginals.resolution)
    calm = _follow_calm(table, rows, usable, variance_ratio.reshape(usable.shape))
    return Baselines(
        features, n_updates, peak, least_shift, calm, slices, relations, span[:, 0], device_updates
    )


def _of_pairs(sizes: Sizes, weight: Array) -> Array:
    """A pair learns as fast as its younger feature, and only when both do."""
    if (weight == weight[:, :1]).all():
        return weight[:, :1]
    first, second = weight.take(sizes.first, axis=1), weight.take(sizes.second, axis=1)
    return np.asarray(np.maximum(first, second) * (first * second > 0))


def _count(
    table: Table, column: str, rows: Array, updated: Array, caps: Array
) -> tuple[Array, Array]:
    """For each window, the hops that its baseline rests on, and the weight of its own update."""
    start = table[column][rows]
    counts = capped_total(start, updated, caps)
    table[column][rows] = counts[-1]
    earlier = np.maximum(np.minimum(previous(start, counts), counts) - 1, 0)
    return flat(earlier), flat((updated & (counts > 0)) / np.maximum(counts, 1))


def update_scatter(table: Table, batch: WindowBatch, sliced: Array, baselines: Baselines) -> Array:
    """(windows,): the usual relative variance of the mean slice. Learns from every hop."""
    warm = baselines.device_updates >= c.WARM_UPDATES
    hops = np.maximum(baselines.device_updates - c.WARM_UPDATES + 1 + c.SLICED_PRIOR_UPDATES, 1)
    # Later updates weigh more, or the prior would outweigh the small scatter of many slices.
    weight = warm * c.SLICED_RECENCY / (hops - 1 + c.SLICED_RECENCY)
    update = Update(np.minimum(sliced - 1, c.UPDATE_CAP)[:, None] ** 2, 0.0, weight[:, None])
    return update_means(table, batch.rows, len(batch.ends), {"scatter": update})["scatter"][:, 0]


def _update_peaks(table: Table, batch: WindowBatch, statistics: Statistics) -> Array:
    """(windows, features): the largest move before each window, fading slowly.

    A mean would not do: a tank that is refilled jumps seldom, but always alike.
    """
    peaks = np.maximum(statistics.older_difference, c.SMALLEST_MOVE).reshape(*batch.ends.shape, -1)
    depths = np.rint(-c.PEAK_MEMORY * np.log2(peaks)).astype(np.int64)
    start = table["peak_depth"][batch.rows]
    depths = capped_total(start, statistics.marginals.usable.reshape(depths.shape), depths)
    table["peak_depth"][batch.rows] = depths[-1]
    return np.asarray(np.exp2(flat(previous(start, depths)) / -c.PEAK_MEMORY))


def _follow_calm(table: Table, rows: Array, usable: Array, variance_ratio: Array) -> Array:
    earlier = table["calm_hops"][rows].swapaxes(0, 1)
    hops = capped_total(earlier[-1], usable, c.CALM_HOPS * (variance_ratio <= c.CALM_RATIO))
    hops = np.concatenate([earlier, hops])
    table["calm_hops"][rows] = hops[-CALM_DELAY:].swapaxes(0, 1)
    return flat(hops[:-CALM_DELAY] == c.CALM_HOPS)


def _least_shifts(peak: Array, state: SignalState, resolution: Array) -> Array:
    """A sample-and-hold value moves at each refresh, so only a far larger shift counts. Else 0."""
    lone_moves, value = flat(state.lone_moves * ~state.counter), flat(state.value)
    held = (lone_moves >= c.HELD_MOVES[0]) & (peak > c.UNEVEN_MOVES * resolution)
    margin = c.HELD_MARGIN[0] + c.HELD_MARGIN[1] / np.maximum(lone_moves, 1)
    least = held * margin * peak
    # Its first moves cannot tell how large a refresh is. Its digits tell that it is no setpoint.
    first = (lone_moves > 0) & flat(state.measured & (state.moving_hops <= c.HELD_MOVES[0]))
    least[first] = np.maximum(margin[first] * peak[first], c.DIGIT_SHARE * np.abs(value[first]))
    return np.asarray(least)


def update_means(
    table: Table, rows: Array, hops: int, updates: dict[str, Update]
) -> dict[str, Array]:
    """Update running means. Gives each (windows, n) as it stood two hops before that window.

    The delay keeps a change that is entering the window from raising its own threshold.
    """
    places, lines = {name: _place(table, name, rows) for name in updates}, {}
    for name, (means, cells) in places.items():
        lines[name] = np.empty((hops + 2, len(rows), means.shape[1]))
        means.take(cells, axis=0, out=lines[name][:2], mode="clip")
    if hops <= FEW_HOPS:
        for name, update in updates.items():
            run_means(lines[name][1:], *(_by_hop(part, hops) for part in update))
    else:
        _run_together(lines, updates)
    for name, (means, cells) in places.items():
        if means.size:
            as_items(means)[cells.reshape(-1)] = as_items(flat(lines[name][-2:]))
    return {name: flat(line[:-2]) for name, line in lines.items()}


def _run_together(lines: dict[str, Array], updates: dict[str, Update]) -> None:
    """A long loop over hops is shared by all means, which is worth the copies."""
    means = np.concatenate(list(lines.values()), axis=2)[1:]
    parts = zip(*(np.broadcast_arrays(*update) for update in updates.values()), strict=True)
    hops = len(means) - 1
    run_means(means.reshape(hops + 1, -1), *(np.hstack(same).reshape(hops, -1) for same in parts))
    edges = np.cumsum([line.shape[2] for line in lines.values()])
    for line, own in zip(lines.values(), np.split(means, edges[:-1], axis=2), strict=True):
        line[1:] = own


def _by_hop(part: Array | float, hops: int) -> Array:
    if isinstance(part, float):
        return np.full((hops, 1, 1), part)
    return part.reshape(hops, len(part) // hops, part.shape[1])


def _place(table: Table, name: str, rows: Array) -> tuple[Array, Array]:
    """A mean's column as (cells, n), and its cells (2, devices) as of the last two hops."""
    cells = 2 * rows + np.arange(2)[:, None]
    if name in FEATURE_BASELINES:
        cells = cells * len(FEATURE_BASELINES) + FEATURE_BASELINES.index(name)
        return flat(flat(table["feature_baselines"])), cells
    return flat(table[DEVICE_BASELINES[name]]), cells


def run_means(means: Array, values: Array, least: Array, weights: Array) -> None:
    """Fill `means` (1 + hops, ...) after its first row. The others broadcast to (hops, ...).

    This is the only loop over hops, so it does as little as it can.
    """
    if weights.max(initial=0) == 1:  # The first update has nothing to be capped by.
        least = np.where(weights == 1, values, least)
    values, cap, keep = values * weights, weights * c.UPDATE_CAP, 1 - weights
    if means.ndim == 2 and means.shape[1] <= FEW_MEANS:
        for column in range(means.shape[1]):
            own = (part[:, column].tolist() for part in (values, least, cap, keep))
            means[:, column] = list(_run_one_mean(float(means[0, column]), *own))
        return
    mean, gain = means[0], np.empty_like(means[0])
    maximum, minimum, multiply, add = np.maximum, np.minimum, np.multiply, np.add
    for value, floor, capped, kept, new in zip(values, least, cap, keep, means[1:], strict=True):
        minimum(multiply(maximum(mean, floor, out=gain), capped, gain), value, out=gain)
        mean = add(multiply(mean, kept, new), gain, new)


def _run_one_mean(mean: float, *updates: list[float]) -> Iterator[float]:
    """The same arithmetic, to the last bit."""
    yield mean
    for value, floor, capped, kept in zip(*updates, strict=True):
        gain = (mean if mean > floor else floor) * capped
        mean = mean * kept + (gain if gain < value else value)
        yield mean
