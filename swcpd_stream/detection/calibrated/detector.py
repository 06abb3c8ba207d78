"""The calibrated detectors of a fleet: the order in which the parts work on each batch."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection import results
from swcpd_stream.detection.batched import Array, Arrays, flat, previous, total
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.baselines import (
    Baselines,
    baseline_columns,
    update_baselines,
    update_scatter,
)
from swcpd_stream.detection.calibrated.decision import (
    decide,
    decision_columns,
    one_for_each_reading,
)
from swcpd_stream.detection.calibrated.drift import (
    DriftWatch,
    Shift,
    drift_columns,
    forget_references,
)
from swcpd_stream.detection.calibrated.effects import per_feature
from swcpd_stream.detection.calibrated.faults import fault_columns, follow_faults
from swcpd_stream.detection.calibrated.halves import (
    Halves,
    both_halves,
    follow_halves,
    half_columns,
)
from swcpd_stream.detection.calibrated.onset import Candidates
from swcpd_stream.detection.calibrated.scoring import Scores, judge, mean_slice
from swcpd_stream.detection.calibrated.signals import (
    SignalTraits,
    follow_signals,
    signal_columns,
    signals,
)
from swcpd_stream.detection.calibrated.sparse import follow_sparse, kept_columns, sparse_columns
from swcpd_stream.detection.calibrated.statistics import Statistics, measure
from swcpd_stream.detection.calibrated.thresholds import Thresholds
from swcpd_stream.detection.calibrated.windows import (
    HistoryBuffer,
    Sizes,
    WindowBatch,
    history_columns,
)
from swcpd_stream.detection.excerpts import excerpt
from swcpd_stream.detection.pool import Names, Pool
from swcpd_stream.detection.results import Findings
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.sliced import directions
from swcpd_stream.detection.table import Column, Rows, Table

Found = list[tuple[int, results.Change]]


def warm_up(settings: DetectorSettings) -> int:
    """The readings that a device needs before it can raise a change."""
    return Sizes(settings, 1).warm_up


@dataclass
class Context(Arrays):
    """What the windows of a batch are judged by."""

    name_set: Array
    traits: SignalTraits
    baselines: Baselines
    scatter: Array


class CalibratedPool(Pool):
    """Judges each difference between the halves of a window against its own baseline."""

    def __init__(self, settings: DetectorSettings, width: int) -> None:
        self.sizes = Sizes(settings, width)
        super().__init__(settings, width, Table(_columns(self.sizes), kept_columns(self.sizes)))
        # What follows from the names, with a row for each of `name_sets`.
        self._named = Table(
            {
                "directions": Column("<f8", (self.sizes.projections, width)),
                "min_effect": Column("<f8", (width,)),
                "max_drift": Column("<f8", (width,)),
            }
        )

    def add(self, names: Names, count: int = 1) -> Rows:
        rows = super().add(names, count)
        if len(self._named) < len(self.name_sets):
            (new,), settings = self._named.allocate(1), self.settings
            if self.sizes.projections:
                drawn = directions(names, self.sizes.projections, settings.seed)
                self._named["directions"][new] = drawn.T
            self._named["min_effect"][new] = per_feature(settings.feature_min_effect, names)
            self._named["max_drift"][new] = per_feature(settings.max_drift, names)
        return rows

    def adopt(self, names: Names, old: Pool, old_row: int) -> int:
        assert isinstance(old, CalibratedPool)
        place_of = {name: place for place, name in enumerate(names)}
        # The pairs of a feature that is gone get numbers below zero.
        places = np.array([place_of.get(name, -(self.width**2)) for name in old.names(old_row)])
        before = places[old.sizes.first] * self.width + places[old.sizes.second]
        now = self.sizes.first * self.width + self.sizes.second
        _, kept, source = np.intersect1d(now, before, return_indices=True)
        relations = old.table["relation_baselines"][old_row][:, source]
        row = super().adopt(names, old, old_row)
        self.table["relation_baselines"][row][:, kept] = relations
        # The directions have turned, so what was learnt along them starts again.
        self.table["device_updates"][row] = 0
        self.table["scatter_baseline"][row] = 1
        return row

    def update(
        self,
        rows: Rows,
        counts: NDArray[np.intp],
        times: NDArray[np.int64],
        values: NDArray[np.float64],
        counters: Array | None = None,
        *,
        with_scores: bool = False,
    ) -> Findings:
        findings = Findings()
        counters = np.zeros(values.shape, np.int8) if counters is None else counters
        history = HistoryBuffer(self.sizes, self.table, rows, counts, times, values, counters)
        # A huge value over a tiny size overflows, and the score is then cut back to a bound.
        with np.errstate(over="ignore", under="ignore"):
            for batch in history.batches():
                earlier = len(findings.changes)
                self._watch(batch, findings, with_scores)
                findings.changes[earlier:] = self._with_excerpts(batch, findings.changes[earlier:])
        history.keep()
        findings.changes = one_for_each_reading(findings.changes, self.settings.top)
        findings.episodes.sort(key=lambda found: (found[0], found[1].kind, found[1].feature))
        return findings

    def is_warm(self, rows: Rows) -> NDArray[np.bool_]:
        return np.asarray(self.table["seen"][rows] >= self.sizes.warm_up)

    def _watch(self, batch: WindowBatch, findings: Findings, with_scores: bool) -> None:
        sizes, table = self.sizes, self.table
        state = follow_signals(table, batch)
        frozen = follow_faults(self, batch, state, findings)
        usable = ~frozen & (batch.ends >= sizes.window)[..., None]
        traits = SignalTraits(
            *map(flat, (state.resolution, state.quiet_shift, state.counter, usable))
        )
        name_set = np.tile(self.name_set_of[batch.rows], len(batch.ends))
        times = batch.windows(batch.times, sizes.window + 1)
        halves, own = self._halves(batch, traits)
        statistics = self._measure(halves, times, own, name_set)

        thresholds = Thresholds.of(sizes, self.settings.false_alarm_every, times[..., 1:])
        own_units = self._named["min_effect"][self.name_set_of[batch.rows]]
        sparse = follow_sparse(self, batch, state, thresholds, own_units, findings)
        batch.free_values()
        baselines = update_baselines(table, batch, statistics, state)
        baselines.n_updates[flat(sparse)] = 0  # One change must not be found both ways.
        sliced = mean_slice(sizes, statistics, baselines)
        context = Context(
            name_set, traits, baselines, update_scatter(table, batch, sliced, baselines)
        )
        scores = judge(sizes, statistics, sliced, baselines, context.scatter, thresholds)
        self._look_midway(batch, context, thresholds, scores)

        shifts = self._decide(batch, context, thresholds, scores, statistics.span, findings)
        limits = self._named["max_drift"][self.name_set_of[batch.rows]]
        forget_references(table, batch.rows, np.isnan(limits))
        if self.settings.max_drift:
            DriftWatch(self, batch, statistics.marginals, traits, limits).follow(shifts, findings)
        if with_scores:
            findings.scores.append(self._for_drawing(batch, scores))

    def _halves(
        self, batch: WindowBatch, traits: SignalTraits
    ) -> tuple[tuple[Halves, Halves], SignalTraits]:
        counting = total(traits.counter) > 0
        if not counting.any():
            return follow_halves(self.table, batch, batch.latest, counting), traits
        values, _, own = self._signals(batch, traits)
        return follow_halves(self.table, batch, lambda n: values[..., -n:], counting), own

    def _with_excerpts(self, batch: WindowBatch, changes: Found) -> Found:
        if not changes:
            return []
        positions, window = np.array([position for position, _ in changes]), self.sizes.window
        devices = np.searchsorted(batch.origins + batch.ends[-1], positions, "right")
        hops = (positions + 1 - batch.origins[devices] - batch.ends[0, devices]) // self.sizes.hop
        times = batch.windows(batch.times, window)[hops, devices]
        values, drawn = batch.values_at(hops, devices, window), []
        for at, (position, change) in enumerate(changes):
            first = change.features[0]
            place = self.names(batch.rows[devices[at]]).index(first.name)
            series = excerpt(first, change.detected_index, times[at], values[at, place])
            drawn.append((position, replace(change, excerpt=series)))
        return drawn

    def _look_midway(
        self, batch: WindowBatch, context: Context, thresholds: Thresholds, scores: Scores
    ) -> None:
        """Score the window between two hops as well, where either came near the threshold."""
        near = scores.best.reshape(batch.ends.shape) >= c.NEAR_MISS
        chosen = np.flatnonzero(near | previous(self.table["near_miss"][batch.rows], near))
        self.table["near_miss"][batch.rows] = near[-1]
        if not len(chosen):
            return
        own = context.take(chosen)
        values, times, traits = self._signals(batch, own.traits, chosen, self.sizes.midway)
        statistics = self._measure(both_halves(self.sizes, values), times, traits, own.name_set)
        sliced = mean_slice(self.sizes, statistics, own.baselines)
        limits = thresholds.take(chosen)
        scores.raise_to(
            chosen, judge(self.sizes, statistics, sliced, own.baselines, own.scatter, limits)
        )

    def _decide(
        self,
        batch: WindowBatch,
        context: Context,
        thresholds: Thresholds,
        scores: Scores,
        span: Array,
        findings: Findings,
    ) -> list[Shift]:
        awake = batch.ends >= self.table["holdoff_until"][batch.rows]
        chosen = np.flatnonzero((scores.best >= 1) & awake.reshape(-1))
        if not len(chosen):
            return []
        own, limits = context.take(chosen), thresholds.take(chosen)
        values, _, traits = self._signals(batch, own.traits, chosen)
        candidates = Candidates(
            np.ascontiguousarray(values),
            traits,
            scores.take(chosen),
            own.baselines,
            span[chosen],
            limits.marginal(own.baselines.n_updates),
            limits.settled(),
        )
        return decide(
            self, batch, chosen, candidates, self._named["min_effect"][own.name_set], findings
        )

    def _signals(
        self, batch: WindowBatch, traits: SignalTraits, chosen: Array | None = None, back: int = 0
    ) -> tuple[Array, Array, SignalTraits]:
        """What is tested in all windows or the chosen ones, and its traits.

        The times have one reading more than a window, as a counter's rises need.
        """
        length = self.sizes.window + 1
        times = batch.windows(batch.times, length, back)
        if chosen is None:
            windows = batch.windows(batch.values, length, back)
        else:
            hops, devices = np.divmod(chosen, len(batch.rows))
            windows, times = batch.values_at(hops, devices, length, back), times[hops, devices]
        values, resolution = signals(windows, times, traits)
        return values, times, replace(traits, resolution=resolution)

    def _measure(
        self, halves: tuple[Halves, Halves], times: Array, traits: SignalTraits, name_set: Array
    ) -> Statistics:
        drawn = self._named["directions"][name_set if len(self.name_sets) > 1 else [0]]
        return measure(self.sizes, halves, times, traits, drawn, self.settings.order)

    def _for_drawing(self, batch: WindowBatch, scores: Scores) -> results.Scores:
        ends = batch.ends.T.reshape(-1)
        scored = ends >= self.sizes.window
        return results.Scores(
            (batch.origins + batch.ends - 1).T.reshape(-1)[scored],
            scores.best.reshape(batch.ends.shape).T.reshape(-1)[scored],
            np.where(ends >= self.sizes.warm_up, 1.0, np.nan)[scored],
        )


def _columns(sizes: Sizes) -> dict[str, Column]:
    return {
        **history_columns(sizes),
        **signal_columns(sizes),
        **fault_columns(sizes),
        **half_columns(sizes),
        **baseline_columns(sizes),
        "near_miss": Column("?"),
        **decision_columns(sizes),
        **drift_columns(sizes),
        **sparse_columns(sizes),
    }
