"""The paper's rule for many devices: score every reading, and raise one alarm for each crossing.

The threshold is a quantile of the Gamma law that recent steps' slices follow. A fit of that law is
a pair of shape and rate, and a pair of zeros stands for no fit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress, islice, pairwise

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import gammainccinv

from swcpd_stream.detection.batched import held
from swcpd_stream.detection.excerpts import excerpt
from swcpd_stream.detection.paper.hierarchy import describe, hierarchy
from swcpd_stream.detection.paper.sliding import (
    DEFAULT_PROJECTIONS,
    DIRECTIONS_AT_ONCE,
    LARGEST_VALUE,
    directions_for,
    window_slices,
)
from swcpd_stream.detection.pool import NO_TIME, Names, Pool
from swcpd_stream.detection.results import Change, FeatureChange, Findings, GammaFit, Scores
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.sliced import Floats
from swcpd_stream.detection.table import Column, Rows, Table

Mask = NDArray[np.bool_]

_BLOCK = 2**21  # Values in the largest temporary array, unless one step needs more.
_Z_95 = 1.959963984540054
_LEAST_VARIANCE = 1e-12  # Relative to the squared mean. Below this it is rounding error.
_LEAST_MEAN = 1e-280  # Below this the rate could overflow.


def warm_up(settings: DetectorSettings) -> int:
    """One window gives the first fit, and the next reading meets the first threshold."""
    return settings.window + 1


@dataclass(frozen=True)
class _Stretch:
    """The same number of new readings for some devices that have the same features."""

    names: Names
    rows: Rows  # (devices,)
    positions: NDArray[np.intp]  # (devices, steps), in the update.
    indices: NDArray[np.int64]  # (devices, steps), among each device's readings.
    times: NDArray[np.int64]  # (devices, window + steps)
    values: Floats  # (devices, window + steps, features): the last window first, gaps filled.

    def part(self, devices: Rows, start: int, stop: int, live: Mask) -> "_Stretch":
        window = self.values.shape[1] - self.indices.shape[1]
        return _Stretch(
            tuple(compress(self.names, live)),
            self.rows[devices],
            self.positions[devices, start:stop],
            self.indices[devices, start:stop],
            self.times[devices, start : window + stop],
            self.values[devices, start : window + stop].compress(live, axis=2),
        )


class PaperPool(Pool):
    """A device's state is its last window, its last fits and the latch."""

    def __init__(self, settings: DetectorSettings, width: int) -> None:
        window, lookback = settings.window, settings.lookback or settings.window
        columns = {
            "count": Column("<i8"),
            "times": Column("<i8", (window,), NO_TIME),
            "values": Column("<f8", (window, width), np.nan, feature_axes=(1,)),
            "fits": Column("<f8", (2, lookback)),
            "latched": Column("|b1"),
        }
        super().__init__(settings, width, Table(columns))
        projections = settings.projections or DEFAULT_PROJECTIONS
        self._step_size = max(projections, 2 * lookback, window // 2, width)

    def update(
        self,
        rows: Rows,
        counts: NDArray[np.intp],
        times: NDArray[np.int64],
        values: Floats,
        counters: NDArray[np.int8] | None = None,
        *,
        with_scores: bool = False,
    ) -> Findings:
        findings = Findings()
        for some, positions in self._blocks(rows, counts):
            stretch = self._take(some, positions, times[positions], values[positions])
            for part in self._parts(stretch):
                self._judge(part, findings, with_scores)
        findings.changes.sort(key=lambda found: found[0])
        return findings

    def is_warm(self, rows: Rows) -> Mask:
        return np.asarray(self.table["count"][rows] >= warm_up(self.settings))

    def _blocks(self, rows: Rows, counts: Rows) -> Iterator[tuple[Rows, NDArray[np.intp]]]:
        """Rows and positions (devices, steps) of alike devices, a bounded block at a time."""
        firsts = np.cumsum(counts) - counts
        kinds = counts * len(self.name_sets) + self.name_set_of[rows]
        history = self.settings.window * max(self.width, DIRECTIONS_AT_ONCE)
        for kind in np.unique(kinds):
            alike = np.flatnonzero(kinds == kind)
            count = int(counts[alike[0]])
            steps = min(count, max(1, _BLOCK // self._step_size))
            at_once = max(1, _BLOCK // (steps * self._step_size + history))
            for some in np.split(alike, range(at_once, len(alike), at_once)):
                for start in range(0, count, steps):
                    taken = np.arange(start, min(start + steps, count))
                    yield rows[some], firsts[some, None] + taken

    def _take(
        self, rows: Rows, positions: NDArray[np.intp], times: NDArray[np.int64], values: Floats
    ) -> _Stretch:
        """Move the devices' windows past these readings."""
        table, steps = self.table, times.shape[1]
        line = np.hstack([table["values"][rows], np.clip(values, -LARGEST_VALUE, LARGEST_VALUE)])
        fill_gaps(line, self.settings.window)
        indices = table["count"][rows, None] + np.arange(steps)
        table["count"][rows] += steps
        table["values"][rows] = line[:, steps:]
        times = np.hstack([table["times"][rows], times])
        table["times"][rows] = times[:, steps:]
        return _Stretch(self.names(rows[0]), rows, positions, indices, times, line)

    def _parts(self, stretch: _Stretch) -> Iterator[_Stretch]:
        """Parts in which the same features are scored. A feature joins once it fills a window."""
        steps = stretch.indices.shape[1]
        live = ~np.isnan(stretch.values[:, : steps + 1])
        joins = np.asarray((live[:, 1:] & ~live[:, :-1]).any(axis=2))
        cuts = sorted({0, steps, *np.flatnonzero(joins.any(axis=0)).tolist()})
        for start, stop in pairwise(cuts):
            # The score of more features has another scale, which older fits would call a change.
            self.table["fits"][stretch.rows[joins[:, start]]] = 0
            left = np.flatnonzero(live[:, start + 1].any(axis=1))
            while len(left):
                features = live[left[0], start + 1]
                alike = (live[left, start + 1] == features).all(axis=1)
                yield stretch.part(left[alike], start, stop, features)
                left = left[~alike]

    def _judge(self, part: _Stretch, findings: Findings, with_scores: bool) -> None:
        settings, table = self.settings, self.table
        along, values = directions_for(part.names, settings), part.values[:, 1:]
        scores, fits = fit_moments(window_slices(values, along, settings.window, settings.order))
        laws, table["fits"][part.rows] = average_fits(table["fits"][part.rows], fits)
        thresholds = gamma_thresholds(laws, settings.tail)
        above = (scores >= thresholds) & (scores > 0)
        latched = np.hstack([table["latched"][part.rows, None], above[:, :-1]])
        table["latched"][part.rows] = above[:, -1]
        for device, step in np.argwhere(above & ~latched):
            window = slice(step, step + settings.window)
            times, own = part.times[device, 1:][window], values[device, window]
            index, time = int(part.indices[device, step]), int(times[-1])
            features = self._explain(part.names, own)
            shape, rate = laws[device, :, step].tolist()
            change = Change(
                change_index=index,
                detected_index=index,
                change_time=None if time == NO_TIME else time,
                detected_time=None if time == NO_TIME else time,
                score=float(scores[device, step]),
                threshold=float(thresholds[device, step]),
                features=features,
                fit=with_intervals(shape, rate, along.shape[1]),
                excerpt=excerpt(
                    features[0], index, times, own[:, part.names.index(features[0].name)]
                ),
            )
            findings.changes.append((int(part.positions[device, step]), change))
        if with_scores:
            findings.scores.append(
                Scores(part.positions.ravel(), scores.ravel(), thresholds.ravel())
            )

    def _explain(self, names: Names, window: Floats) -> tuple[FeatureChange, ...]:
        before, after = np.split(window, 2)
        along = directions_for(names, self.settings)
        # The stop is blind to a change of spread alone, so an alarm keeps its first pick.
        picks = hierarchy(before, after, along, self.settings.order, at_least=1)
        return describe(list(islice(picks, self.settings.top)), before, after, names)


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


def gamma_thresholds(laws: Floats, tail: float) -> Floats:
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
        recent = values[:, start - 1 : stop].swapaxes(0, 1)
        recent[...] = held(recent)
