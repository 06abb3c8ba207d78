"""The Gamma law of a step's slices, and the threshold that recent laws give.

A fit is a pair of shape and rate. A pair of zeros stands for no fit.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import gammainccinv

from swcpd_stream.detection.results import GammaFit
from swcpd_stream.detection.sliced import Floats

_Z_95 = 1.959963984540054
_LEAST_VARIANCE = 1e-12  # Relative to the squared mean. Below this it is rounding error.
_LEAST_MEAN = 1e-280  # Below this the rate could overflow.


def fit_moments(slices: Floats) -> tuple[Floats, Floats]:
    """Scores (devices, steps) and fits (devices, 2, steps) of (devices, steps, directions).

    Overwrites the slices, as a copy of them would cost more than the arithmetic.
    """
    scores = slices.mean(axis=2)
    means = np.maximum(scores, _LEAST_MEAN)
    slices /= means[:, :, None]
    slices -= 1
    variance = np.square(slices, out=slices).mean(axis=2)
    fitted = (variance > _LEAST_VARIANCE) & (scores > _LEAST_MEAN)
    shape = fitted / np.maximum(variance, _LEAST_VARIANCE)
    return scores, np.stack([shape, shape / means], axis=1)


def average_fits(earlier: Floats, fits: Floats) -> tuple[Floats, Floats]:
    """For each step, the mean of the last fits before it; and the last fits after all steps.

    earlier: (devices, 2, lookback), oldest first. fits: (devices, 2, steps).
    """
    devices, _, lookback = earlier.shape
    fitted = fits[:, 0] > 0
    fitted_first = np.argsort(~fitted, axis=1, kind="stable")[:, None]
    line = np.concatenate([earlier, np.take_along_axis(fits, fitted_first, axis=2)], axis=2)
    passed = np.pad(fitted.cumsum(axis=1), ((0, 0), (1, 0)))
    recent = sliding_window_view(line, lookback, axis=2)[np.arange(devices)[:, None], :, passed]
    # Summed afresh at each step: a running sum would round by the batch boundaries.
    sums = np.ascontiguousarray(recent[:, :-1]).sum(axis=3)
    counts = np.count_nonzero(recent[:, :-1, :1], axis=3)
    return (sums / np.maximum(counts, 1)).transpose(0, 2, 1), recent[:, -1]


def thresholds(laws: Floats, tail: float) -> Floats:
    """(devices, steps): the `1 - tail` quantiles of (devices, 2, steps). NaN without a law."""
    shape, rate = np.where(laws > 0, laws, np.nan).transpose(1, 0, 2)
    return np.asarray(gammainccinv(shape, tail) / rate)


def with_intervals(shape: float, rate: float, directions: int) -> GammaFit:
    """A moment fit of this many slices, with its 95% confidence intervals.

    >>> [round(end, 2) for end in with_intervals(2.0, 1.0, 500).shape_interval]
    [1.7, 2.3]
    """
    shape_reach = _Z_95 * math.sqrt(2 * shape * (shape + 1) / directions)
    rate_reach = _Z_95 * rate * math.sqrt((2 * shape + 3) / (shape * directions))
    return GammaFit(
        shape,
        rate,
        (max(shape - shape_reach, 0.0), shape + shape_reach),
        (max(rate - rate_reach, 0.0), rate + rate_reach),
    )
