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


def rank_score(values: Array, after: Array) -> Array:
    """Mann and Whitney's statistic in standard errors: how much higher `values` are `after`."""
    count = total(~np.isnan(values))
    agreement = correlation(ranks(values), after.astype(np.float64))
    return np.asarray(agreement * np.sqrt(np.maximum(count - 1, 0)))


def spread_agrees(
    series: Array, after: Array, levels: Array, wandering: Array, rose: Array
) -> Array:
    """Whether most readings of series (n, window) bear out a change of spread.

    levels: (n, 2). A wandering series is judged by its moves, since its slope is no noise.
    """
    held = np.take_along_axis(series, last_valid(series.T).T, axis=1)
    moves = np.full(series.shape, np.nan)
    moves[:, 1:] = series[:, 1:] - held[:, :-1]
    offsets = series - np.where(after, levels[:, 1:], levels[:, :1])
    score = rank_score(np.abs(np.where(wandering[:, None], moves, offsets)), after)
    # A short window cannot reach the full score: two thirds of its utmost must do.
    needed = min(c.RANK_SCORE, np.sqrt(series.shape[1] / 3))
    return np.asarray(np.where(rose, score, -score) >= needed)
