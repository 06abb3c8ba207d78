"""Where in a window a change began: the split that two normal laws fit best."""

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, total
from swcpd_stream.detection.calibrated.summaries import summarise

LEAST_VARIANCE = 1e-12  # Of a series whose range is 1: above the rounding of its running sums.
POOLED_READINGS = 1.0  # Each side's variance leans on the other's: a few readings may lie close.


def standardise(series: Array, resolution: Array) -> tuple[Array, Array]:
    """Series (n, window) without outliers, about 0 and in a range of 1; and their resolution."""
    halves = summarise(series.reshape(len(series), 2, series.shape[1] // 2))
    low, high = halves.low.min(axis=1)[:, None], halves.high.max(axis=1)[:, None]
    width = np.maximum(high - low, resolution[:, None])
    return (np.clip(series, low, high) - (low + high) / 2) / width, resolution / width[:, 0]


def split_costs(series: Array, resolution: Array) -> Array:
    """(n, window - 1): twice the negative log likelihood, for an onset at place 1, 2 and so on."""
    present = ~np.isnan(series)
    series = np.where(present, series, 0)
    sums = np.cumsum([present, series, series**2], axis=2)
    sides = np.stack([sums[..., :-1], sums[..., -1:] - sums[..., :-1]], axis=1)
    count, linear, square = sides
    scatter = np.maximum(square - linear**2 / np.maximum(count, 1), 0)
    least = (c.ROUNDING_SPREAD * resolution[:, None]) ** 2 + LEAST_VARIANCE
    pooled = (scatter[0] + scatter[1]) / np.maximum(count[0] + count[1], 1)
    variance = (scatter + POOLED_READINGS * pooled) / (count + POOLED_READINGS) + least
    costs = count * np.log(variance)
    return np.asarray(costs[0] + costs[1])


def best_splits(costs: Array, owners: Array, windows: int) -> Array:
    """The onset of each window, from the costs of the series that it owns."""
    summed = np.zeros((windows, costs.shape[1]))
    np.add.at(summed, owners, costs)
    # Of equal splits the last is right: the others lie among missing values before the onset.
    return np.asarray(costs.shape[1] - summed[:, ::-1].argmin(axis=1))


def is_sharp(series: Array, onsets: Array) -> Array:
    """Whether a jump at the onset describes each series (n, window) far better than a line."""
    places = np.broadcast_to(np.arange(series.shape[1], dtype=np.float64), series.shape)
    jump = (places >= onsets[:, None]).astype(np.float64)
    by_jump, by_line = (1 - correlation(series, shape) ** 2 for shape in (jump, places))
    return np.asarray(by_jump < c.SHARPNESS * by_line)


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
