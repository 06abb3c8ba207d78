"""The calibrated detectors of a fleet: the order in which the parts work on each tape."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection import results
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, Arrays, flat
from swcpd_stream.detection.calibrated.decision import decide, one_for_each_reading
from swcpd_stream.detection.calibrated.drift import DriftWatch, Shift, forget_anchors
from swcpd_stream.detection.calibrated.explanation import per_feature
from swcpd_stream.detection.calibrated.health import follow_health
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.calibrated.measures import Measures, Traits, measure, signals
from swcpd_stream.detection.calibrated.moves import follow_moves
from swcpd_stream.detection.calibrated.scans import previous
from swcpd_stream.detection.calibrated.scores import Scores, judge, learn_scatter, mean_slice
from swcpd_stream.detection.calibrated.suspects import Suspects
from swcpd_stream.detection.calibrated.tape import Arrivals, Tape
from swcpd_stream.detection.calibrated.thresholds import Thresholds
from swcpd_stream.detection.calibrated.usual import Usual, learn_usual
from swcpd_stream.detection.pool import Names, Pool
from swcpd_stream.detection.results import Findings
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.sliced import directions
from swcpd_stream.detection.table import Column, Rows, Table


def warm_up(settings: DetectorSettings) -> int:
    """The readings that a device needs before it can raise a change."""
    return Layout(settings, 1).warm_up


@dataclass
class Context(Arrays):
    """What the windows of a tape are judged by."""

    name_set: Array
    traits: Traits
    usual: Usual
    scatter: Array


class CalibratedPool(Pool):
    """Judges each difference between the halves of a window against its own usual size."""

    def __init__(self, settings: DetectorSettings, width: int) -> None:
        self.layout = Layout(settings, width)
        super().__init__(settings, width, Table(self.layout.columns()))
        # What follows from the names, with a row for each of `name_sets`.
        self._named = Table(
            {
                "directions": Column("<f4", (self.layout.projections, width)),
                "min_effect": Column("<f8", (width,)),
                "max_drift": Column("<f8", (width,)),
            }
        )

    def add(self, names: Names, count: int = 1) -> Rows:
        rows = super().add(names, count)
        if len(self._named) < len(self.name_sets):
            (new,), settings = self._named.allocate(1), self.settings
            if self.layout.projections:
                drawn = directions(names, self.layout.projections, settings.seed)
                self._named["directions"][new] = drawn.T
            self._named["min_effect"][new] = per_feature(settings.feature_min_effect, names)
            self._named["max_drift"][new] = per_feature(settings.max_drift, names)
        return rows

    def adopt(self, names: Names, narrow: Pool, narrow_row: int) -> int:
        assert isinstance(narrow, CalibratedPool)
        place_of = {name: place for place, name in enumerate(names)}
        places = np.array([place_of[name] for name in narrow.names(narrow_row)])
        old = places[narrow.layout.first] * self.width + places[narrow.layout.second]
        new = self.layout.first * self.width + self.layout.second
        _, kept, source = np.intersect1d(new, old, return_indices=True)
        relations = narrow.table["usual_pairs"][narrow_row][:, source]
        row = super().adopt(names, narrow, narrow_row)
        self.table["usual_pairs"][row][:, kept] = relations
        # The directions have turned, so what was learnt along them starts again.
        self.table["learnt_device"][row] = 0
        self.table["usual_scatter"][row] = 1
        return row

    def update(
        self,
        rows: Rows,
        counts: NDArray[np.intp],
        times: NDArray[np.int64],
        values: NDArray[np.float64],
        *,
        with_scores: bool = False,
    ) -> Findings:
        findings = Findings()
        arrivals = Arrivals(self.layout, self.table, rows, counts, times, values)
        # A huge value over a tiny size overflows, and the score is then cut back to a bound.
        with np.errstate(over="ignore", under="ignore"):
            for tape in arrivals.tapes():
                self._watch(tape, findings, with_scores)
        arrivals.keep()
        findings.changes = one_for_each_reading(findings.changes, self.settings.top)
        findings.episodes.sort(key=lambda found: (found[0], found[1].kind, found[1].feature))
        return findings

    def is_warm(self, rows: Rows) -> NDArray[np.bool_]:
        return np.asarray(self.table["seen"][rows] >= self.layout.warm_up)

    def recent(self, row: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        seen = int(self.table["seen"][row])
        cells = np.arange(max(seen - self.layout.window, 0), seen) % self.layout.history
        return self.table["times"][row, cells], self.table["values"][row, cells]

    def _watch(self, tape: Tape, findings: Findings, with_scores: bool) -> None:
        layout, table = self.layout, self.table
        moves = follow_moves(table, tape)
        frozen = follow_health(self, tape, moves, findings)
        usable = ~frozen & (tape.ends >= layout.window)[..., None]
        traits = Traits(*map(flat, (moves.resolution, moves.quiet_shift, moves.counter, usable)))
        name_set = np.tile(self.name_set_of[tape.rows], len(tape.ends))
        measures = self._measure(*self._windows(tape), traits, name_set)

        usual = learn_usual(table, tape, measures, moves)
        sliced = mean_slice(layout, measures, usual)
        context = Context(name_set, traits, usual, learn_scatter(table, tape, sliced, usual))
        times = tape.windows(tape.times, layout.window)
        thresholds = Thresholds.of(layout, self.settings.false_alarm_every, times)
        scores = judge(layout, measures, sliced, usual, context.scatter, thresholds)
        self._look_midway(tape, context, thresholds, scores)

        shifts = self._decide(tape, context, thresholds, scores, measures.span, findings)
        limits = self._named["max_drift"][self.name_set_of[tape.rows]]
        forget_anchors(table, tape.rows, np.isnan(limits))
        if self.settings.max_drift:
            DriftWatch(self, tape, measures.axes, traits, limits).follow(shifts, findings)
        if with_scores:
            findings.scores.append(self._for_drawing(tape, scores))

    def _look_midway(
        self, tape: Tape, context: Context, thresholds: Thresholds, scores: Scores
    ) -> None:
        """Score the window between two steps as well, where either came near the threshold."""
        near = scores.best.reshape(tape.ends.shape) >= c.NEAR_MISS
        chosen = np.flatnonzero(near | previous(self.table["near_miss"][tape.rows], near))
        self.table["near_miss"][tape.rows] = near[-1]
        if not len(chosen):
            return
        own = context.take(chosen)
        windows = self._windows(tape, chosen, self.layout.midway)
        measures = self._measure(*windows, own.traits, own.name_set)
        sliced = mean_slice(self.layout, measures, own.usual)
        limits = thresholds.take(chosen)
        scores.raise_to(
            chosen, judge(self.layout, measures, sliced, own.usual, own.scatter, limits)
        )

    def _decide(
        self,
        tape: Tape,
        context: Context,
        thresholds: Thresholds,
        scores: Scores,
        span: Array,
        findings: Findings,
    ) -> list[Shift]:
        awake = tape.ends >= self.table["silent_until"][tape.rows]
        chosen = np.flatnonzero((scores.best >= 1) & awake.reshape(-1))
        if not len(chosen):
            return []
        own, limits = context.take(chosen), thresholds.take(chosen)
        values, own.traits.resolution = signals(*self._windows(tape, chosen), own.traits)
        suspects = Suspects(
            np.ascontiguousarray(values),
            own.traits,
            scores.take(chosen),
            own.usual,
            span[chosen],
            limits.axis(own.usual.learnt),
            limits.settled(),
        )
        return decide(
            self, tape, chosen, suspects, self._named["min_effect"][own.name_set], findings
        )

    def _windows(
        self, tape: Tape, chosen: Array | None = None, back: int = 0
    ) -> tuple[Array, Array]:
        """Values and times, with one reading more than a window for the sake of counters."""
        at = ... if chosen is None else np.divmod(chosen, len(tape.rows))
        length = self.layout.window + 1
        values, times = (tape.windows(series, length, back) for series in (tape.values, tape.times))
        return values[at], times[at]

    def _measure(self, windows: Array, times: Array, traits: Traits, name_set: Array) -> Measures:
        drawn = self._named["directions"][name_set if len(self.name_sets) > 1 else [0]]
        return measure(self.layout, windows, times, traits, drawn, self.settings.order)

    def _for_drawing(self, tape: Tape, scores: Scores) -> results.Scores:
        ends = tape.ends.T.reshape(-1)
        scored = ends >= self.layout.window
        return results.Scores(
            (tape.origins + tape.ends - 1).T.reshape(-1)[scored],
            scores.best.reshape(tape.ends.shape).T.reshape(-1)[scored],
            np.where(ends >= self.layout.warm_up, 1.0, np.nan)[scored],
        )
