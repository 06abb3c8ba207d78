"""Statistics that outliers and missing values do not sway: trimmed summaries, and ranks."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from swcpd_stream.detection.batched import Array, Arrays, held, total
from swcpd_stream.detection.calibrated import constants as c


@dataclass
class Summary(Arrays):
    """Level and spread are the first two terms of the Wasserstein distance along an axis."""

    quantiles: Array  # (..., length), ascending. All 0 for a sample with no readings.
    count: Array
    level: Array  # The trimmed mean.
    spread: Array  # The winsorised values weighted by normal scores: a standard deviation.
    low: Array  # Where the sample is cut.
    high: Array
    active: Array  # The share of readings that differ from the median.


def summarise(samples: Array) -> Summary:
    """Of each sample along the last axis. NaN is missing."""
    length = samples.shape[-1]
    quantiles = np.array(samples, order="C")
    quantiles.sort(axis=-1)
    count = np.full(samples.shape[:-1], float(length))
    holed = np.isnan(quantiles[..., -1])
    if holed.any():
        quantiles[holed], count[holed] = _stretch(quantiles[holed])
    cut = trimmed(length)
    low, high = quantiles[..., cut].copy(), quantiles[..., -1 - cut].copy()
    # One product for each place of the first axis, so its rounding never depends on the others.
    stacked = quantiles.reshape(len(quantiles), math.prod(count.shape[1:]), length)
    sums = (stacked @ _weights(length)).reshape(*count.shape, 2)
    level = np.minimum(np.maximum(sums[..., 0], low), high)
    spread = np.abs(sums[..., 1]) * (high > low)
    return Summary(quantiles, count, level, spread, low, high, _active(quantiles))


def trimmed(length: int) -> int:
    """How many readings are cut at each end of a sample."""
    return max(1, length // c.TRIM_ONE_IN) if length >= c.FEWEST_READINGS else 0


def moments(
    samples: Array, summary: Summary, resolution: Array, harmless: Array | float = 0
) -> tuple[Array, Array]:
    """The plain mean and standard deviation of samples (..., length), gross errors aside.

    A reading within `harmless` of its sample's level is never one.
    """
    offsets = samples - summary.level[..., None]
    distances = np.abs(offsets)
    reach = c.GROSS_ERROR * np.maximum(summary.spread, resolution)
    kept = distances <= np.maximum(reach, 2 * _own_tail(distances))[..., None]
    kept |= distances <= harmless
    offsets = np.where(kept, offsets, 0)
    count = np.maximum(kept.sum(axis=-1), 1)
    shift = total(offsets) / count
    offsets = (offsets - shift[..., None]) * kept
    return summary.level + shift, np.sqrt(np.vecdot(offsets, offsets) / np.maximum(count - 1, 1))


def _own_tail(distances: Array) -> Array:
    """How far out a sample goes with several different values. Error codes are always the same.

    Trimming hides this of a feature that mostly stands still, and now and then strays.
    """
    descending = -np.sort(-distances, axis=-1)
    distinct = 1 + np.cumsum(np.diff(descending, prepend=descending[..., :1]) < 0, axis=-1)
    beyond = distinct > max(c.MOST_CODES, distances.shape[-1] // 100)
    return np.asarray(np.fmax.reduce(descending * beyond, axis=-1, initial=0))


def _stretch(ordered: Array) -> tuple[Array, Array]:
    """The quantiles of samples (n, length) that end in NaN, at full length, and their counts."""
    length = ordered.shape[1]
    count = length - total(np.isnan(ordered)).astype(np.intp)
    edge = count >= c.FEWEST_READINGS  # Stretching must not carry an outlier past the cut.
    places = (np.arange(0.5, length) / length * count[:, None]).astype(np.intp)
    np.clip(places, edge[:, None], np.maximum(count - 1 - edge, 0)[:, None], out=places)
    quantiles = ordered.reshape(-1).take(places + length * np.arange(len(ordered))[:, None])
    quantiles[count == 0] = 0
    return quantiles, count


def _active(quantiles: Array) -> Array:
    middle = quantiles.shape[-1] // 2
    median = quantiles[..., middle].copy()
    active = np.ones(median.shape)
    above = quantiles[..., min(middle + 1, quantiles.shape[-1] - 1)]
    tied = np.flatnonzero((quantiles[..., middle - 1] == median) | (above == median))
    if len(tied):
        own = quantiles.reshape(-1, quantiles.shape[-1]).take(tied, axis=0)
        active.reshape(-1)[tied] = total(own != own[:, middle, None]) / own.shape[1]
    return active


@lru_cache(maxsize=32)
def _weights(length: int) -> Array:
    """(length, 2): of each quantile in the level and in the spread."""
    cut = trimmed(length)
    scores = ndtri((np.arange(length) + 0.625) / (length + 0.25))
    spread = scores[cut : length - cut].copy()
    spread[0] += scores[:cut].sum()
    spread[-1] -= scores[:cut].sum()
    scale = spread @ scores[cut : length - cut]
    kept = np.column_stack([np.full(len(spread), 1 / len(spread)), spread / (scale or 1)])
    return np.pad(kept, [(cut, cut), (0, 0)])


def ranks(values: Array) -> Array:
    """Along the last axis. Ties share their mean rank, and NaN stays."""
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    places = np.arange(values.shape[-1])
    starts = np.ones(values.shape, bool)
    starts[..., 1:] = ordered[..., 1:] != ordered[..., :-1]
    first = np.maximum.accumulate(places * starts, axis=-1)
    ends = np.roll(starts, -1, axis=-1)
    last = places[-1] - np.maximum.accumulate(places * ends[..., ::-1], axis=-1)[..., ::-1]
    result = np.empty(values.shape)
    np.put_along_axis(result, order, (first + last) / 2, axis=-1)
    result[np.isnan(values)] = np.nan
    return result


def mann_whitney(values: Array, after: Array, rose: Array) -> Array:
    """By how many standard errors Mann and Whitney's test bears out a rise, or else a fall.

    values, after: (n, window). Few readings that come near their utmost count as certain.
    """
    present = ~np.isnan(values)
    count, later = total(present), total(present & after)
    score = correlation(ranks(values), after.astype(np.float64)) * np.sqrt(np.maximum(count - 1, 0))
    score = np.where(rose, score, -score)
    utmost = np.sqrt(3 * later * (count - later) / (count + 1))
    balanced = np.minimum(later, count - later) >= c.BALANCE * count
    return np.where(balanced & (score > c.RANK_SHARE * utmost), np.inf, score)


def first_differences(series: Array) -> Array:
    """Each reading of series (n, window) less the one before it."""
    result = np.full(series.shape, np.nan)
    result[:, 1:] = series[:, 1:] - held(series.T).T[:, :-1]
    return result


def deviations(series: Array, after: Array, medians: Array, trending: Array) -> Array:
    """What each reading of series (n, window) adds to the spread of its side.

    medians: (n, 2). A trending series is judged by its moves, since its slope is no noise.
    """
    offsets = series - np.where(after, medians[:, 1:], medians[:, :1])
    return np.asarray(np.abs(np.where(trending[:, None], first_differences(series), offsets)))


def correlation(first: Array, second: Array) -> Array:
    """Along the last axis, over the readings that both have. 0 where either is flat."""
    present = ~(np.isnan(first) | np.isnan(second))
    count = np.maximum(total(present), 1)

    def centred(values: Array) -> Array:
        values = np.where(present, values, 0)
        return np.asarray((values - (total(values) / count)[..., None]) * present)

    first, second = centred(first), centred(second)
    scale = np.sqrt(np.vecdot(first, first)) * np.sqrt(np.vecdot(second, second))
    return np.asarray(np.clip(np.vecdot(first, second) / np.maximum(scale, 1e-300), -1, 1))


def fisher(correlation: Array) -> Array:
    capped = c.CORRELATION_CAP * correlation
    return np.asarray(np.log((1 + capped) / (1 - capped)) / 2)  # NumPy's arctanh is far slower.
