"""Creep that no window can see: a feature that has moved far from where it settled."""

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array
from swcpd_stream.detection.calibrated.counters import typical_period
from swcpd_stream.detection.calibrated.explanation import per_second, rate_unit
from swcpd_stream.detection.calibrated.measures import Contrast, Traits
from swcpd_stream.detection.calibrated.summaries import summarise
from swcpd_stream.detection.calibrated.tape import Tape
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import Change, FeatureChange, Findings, Moments
from swcpd_stream.detection.table import Table

DRIFT_ERRORS = 3.0  # Standard errors that each half must clear, where noise rivals the limit.

Shift = tuple[int, int, Array]  # The step and device of an event, and the levels that it moved.


class DriftWatch:
    """The features of one tape that have a limit. Arrays are (steps, watched features)."""

    def __init__(
        self, pool: Pool, tape: Tape, axes: Contrast, traits: Traits, limits: Array
    ) -> None:
        self.pool, self.tape = pool, tape
        self.devices, self.features = np.nonzero(~np.isnan(limits))
        self.limits = limits[self.devices, self.features]
        self.ends = tape.ends[:, self.devices]
        windows = np.arange(len(tape.ends))[:, None] * len(tape.rows) + self.devices
        own = axes.take((windows, self.features))
        self.levels, self.spreads, self.usable = own.level, own.spread, own.usable
        self.resolution = own.resolution
        self.is_rate = traits.counter[windows, self.features]
        self.periods = np.zeros(self.ends.shape)
        if self.is_rate.any():
            self._choose_units()

    def follow(self, shifts: list[Shift], findings: Findings) -> None:
        """Report drift. After a change of level, the feature settles anew."""
        table, layout = self.pool.table, self.tape.layout
        cells = self.tape.rows[self.devices], self.features
        shifted = np.zeros((*self.tape.ends.shape, layout.width), bool)
        for step, device, moved in shifts:
            shifted[step, device] = moved
        shifted = shifted[:, self.devices, self.features]
        anchors = table["anchor"][cells[0], :, cells[1]]
        since, as_rate = table["anchor_from"][cells], table["anchor_is_rate"][cells]
        steps, columns = np.arange(len(self.ends))[:, None], np.arange(len(self.limits))
        done = np.full(len(columns), -1)
        watched = self.usable & (self.ends >= layout.warm_up)
        while True:  # Each round takes every feature to the next step at which it needs work.
            offsets = self.levels - anchors[:, :1]
            distance = np.maximum(offsets.min(axis=2), -offsets.max(axis=2))  # Both halves agree.
            unset = np.isnan(anchors[:, 0]) | (self.is_rate != as_rate)
            error = np.hypot(self.spreads.min(axis=2), anchors[:, 1]) / np.sqrt(layout.half)
            far = distance >= np.maximum(self.limits, DRIFT_ERRORS * error)
            due = (shifted | watched & (self.ends >= since) & (unset | far)) & (steps > done)
            if not due.any():
                break
            active = np.flatnonzero(due.any(axis=0))
            done[:] = len(steps)
            done[active] = due[:, active].argmax(axis=0)
            at = done[active], active
            for step, column in np.transpose(at)[~unset[at] & ~shifted[at]].tolist():
                self._report(step, column, anchors[column], distance[step, column], findings)
            anchors[active] = np.transpose([self.levels[at][:, 1], self.spreads[at][:, 1]])
            anchors[active[shifted[at]]] = np.nan
            since[active] = self.ends[at] + shifted[at] * layout.window
            as_rate[active] = self.is_rate[at]
        table["anchor"][cells[0], :, cells[1]] = anchors
        table["anchor_from"][cells], table["anchor_is_rate"][cells] = since, as_rate

    def _choose_units(self) -> None:
        """A counter's limit is on its rate, unless it rises so slowly that it is creep itself."""
        tape, counts = self.tape, self.is_rate.copy()
        steps, columns = np.nonzero(counts)
        at = steps, self.devices[columns]
        period = typical_period(tape.windows(tape.times, tape.layout.window + 1)[at])
        values = tape.windows(tape.values, tape.layout.window)[*at, self.features[columns]]
        plain = summarise(values.reshape(len(values), 2, -1))
        fast = self.levels[counts].max(axis=1) * tape.layout.half > self.limits[columns]
        factor = per_second(fast[:, None], period)
        self.levels[counts] = np.where(fast[:, None], self.levels[counts] * factor, plain.level)
        self.spreads[counts] = np.where(fast[:, None], self.spreads[counts] * factor, plain.spread)
        self.resolution[counts] *= factor[:, 0]
        self.is_rate[counts], self.periods[counts] = fast, period

    def _report(
        self, step: int, column: int, anchor: Array, distance: float, findings: Findings
    ) -> None:
        tape, device, at = self.tape, self.devices[column], (step, column)
        before = Moments(*anchor.tolist())
        after = Moments(float(self.levels[at][1]), float(self.spreads[at][1]))
        feature = FeatureChange(
            name=self.pool.names(tape.rows[device])[self.features[column]],
            kind="drift",
            contribution=1.0,
            effect=(after.mean - before.mean) / max(before.std, float(self.resolution[at])),
            before=before,
            after=after,
            rate_per=rate_unit(self.is_rate[at], self.periods[at]),
        )
        last = int(self.ends[at]) - 1
        first = last + 1 - tape.layout.window
        score = min(float(distance) / float(self.limits[column]), c.LARGEST_SCORE)
        times = tape.time(device, first), tape.time(device, last)
        findings.changes.append(
            (tape.position(step, device), Change(first, last, *times, score, 1.0, (feature,)))
        )


def forget_anchors(table: Table, rows: Array, unwatched: Array) -> None:
    """A feature that gets a limit later must not be held to where it stood long ago."""
    anchors = table["anchor"][rows]
    anchors[:, 0][unwatched] = np.nan
    table["anchor"][rows] = anchors
