"""The paper's method, one reading at a time, as its text reads. Slow and obvious."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from swcpd_stream.detection.sliced import directions


@dataclass(frozen=True)
class Step:
    index: int
    score: float
    threshold: float  # NaN while there is none.
    alarm: bool


def slices_of(reference, current, along, order):
    gaps = np.sort(reference @ along, axis=0) - np.sort(current @ along, axis=0)
    return np.mean(np.abs(gaps) ** order, axis=0)


def run_oracle(values, names, settings):
    """A Step for each full window of (readings, features)."""
    window, half = settings.window, settings.window // 2
    along = directions(names, settings.projections or 500, settings.seed)
    steps, fits, armed = [], [], True
    for end in range(window, len(values) + 1):
        reference, current = values[end - window : end - half], values[end - half : end]
        slices = slices_of(reference, current, along, settings.order)
        score, variance = slices.mean(), slices.var()
        threshold = np.nan
        if fits:
            shape, rate = np.mean(fits[-(settings.lookback or window) :], axis=0)
            threshold = stats.gamma.ppf(1 - settings.tail, shape, scale=1 / rate)
        above = bool(score >= threshold)
        steps.append(Step(end - 1, score, threshold, armed and above))
        armed = not above
        if variance > 1e-12 * score**2:
            fits.append((score**2 / variance, score / variance))
    return steps


def oracle_hierarchy(reference, current, along, order):
    """The columns that the paper's explanation picks, in order."""
    current, picks = current.copy(), []
    noise = np.sqrt(2 * np.trace(np.cov(reference.T, bias=True)) / len(reference))
    while np.linalg.norm(reference.mean(axis=0) - current.mean(axis=0)) >= noise:
        slices = slices_of(reference, current, along, order)
        weights = np.abs(along[:, slices >= np.quantile(slices, 0.95)]).mean(axis=1)
        pick = max(set(range(len(along))) - set(picks), key=lambda column: weights[column])
        current[:, pick] = reference[:, pick].mean()
        picks.append(pick)
    return picks
