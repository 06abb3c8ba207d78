"""Stand-ins for missing values that are no evidence of a change."""

import numpy as np

from swcpd_stream.detection.sliced import Floats


def fill_gaps(values: Floats, window: int) -> None:
    """Fill (devices, window + readings, features) in place, after its first `window` readings.

    A gap repeats the value of half a window ago, so that both halves hold the same value. Where
    the feature is younger than that, it repeats the last one. Before its first value, NaN stays.

    >>> values = np.array([np.nan] * 5 + [1, np.nan, 3, np.nan, np.nan]).reshape(1, -1, 1)
    >>> fill_gaps(values, window=4)
    >>> values.ravel()[4:].tolist()
    [nan, 1.0, 1.0, 3.0, 1.0, 3.0]
    """
    if not np.isnan(values[:, window:]).any():
        return
    half, length = window // 2, values.shape[1]
    for start in range(window, length, half):
        stop = min(start + half, length)
        block = values[:, start:stop]
        np.copyto(block, values[:, start - half : stop - half], where=np.isnan(block))
        _hold(values[:, start - 1 : stop])


def fill_sample(sample: Floats) -> Floats:
    """A copy of (readings, features) in which each feature's gaps repeat its own values."""
    filled = sample.copy()
    for column in filled.T:
        gaps = np.isnan(column)
        column[gaps] = np.resize(column[~gaps], gaps.sum())
    return filled


def _hold(values: Floats) -> None:
    places = np.arange(values.shape[1])[:, None]
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, places), axis=1)
    values[...] = np.take_along_axis(values, latest, axis=1)
