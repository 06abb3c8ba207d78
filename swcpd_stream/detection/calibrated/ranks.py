"""Second opinions from ranks, which a few wild readings cannot sway."""

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, total
from swcpd_stream.detection.calibrated.onset import correlation
from swcpd_stream.detection.calibrated.scans import last_valid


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


def agreement(values: Array, after: Array, rose: Array) -> Array:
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


def moves(series: Array) -> Array:
    """Each reading of series (n, window) less the one before it."""
    held = np.take_along_axis(series, last_valid(series.T).T, axis=1)
    result = np.full(series.shape, np.nan)
    result[:, 1:] = series[:, 1:] - held[:, :-1]
    return result


def unrest(series: Array, after: Array, medians: Array, wandering: Array) -> Array:
    """What each reading of series (n, window) adds to the spread of its side.

    medians: (n, 2). A wandering series is judged by its moves, since its slope is no noise.
    """
    offsets = series - np.where(after, medians[:, 1:], medians[:, :1])
    return np.asarray(np.abs(np.where(wandering[:, None], moves(series), offsets)))
