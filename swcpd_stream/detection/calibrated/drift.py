"""Creep that no window can see: a feature that has moved far from where it settled."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.effects import per_second, rate_unit
from swcpd_stream.detection.calibrated.robust import summarise
from swcpd_stream.detection.calibrated.signals import SignalTraits, typical_period
from swcpd_stream.detection.calibrated.statistics import Contrast
from swcpd_stream.detection.calibrated.windows import Sizes, WindowBatch
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import Change, FeatureChange, Findings, Moments
from swcpd_stream.detection.table import Column, Table

Shift = tuple[int, int, Array]  # The hop and device of an event, and the levels that it moved.


def drift_columns(sizes: Sizes) -> dict[str, Column]:
    return {
        "reference": Column("<f8", (2, sizes.width), np.nan, (1,)),  # Its settled level and spread.
        "reference_from": sizes.each_feature("<i8"),
        "reference_is_rate": sizes.each_feature("?"),
    }


class DriftWatch:
    """The features of one batch that have a limit. Arrays are (hops, watched features)."""

    def __init__(
        self,
        pool: Pool,
        batch: WindowBatch,
        marginals: Contrast,
        traits: SignalTraits,
        limits: Array,
    ) -> None:
        self.pool, self.batch = pool, batch
        self.devices, self.features = np.nonzero(~np.isnan(limits))
        self.limits = limits[self.devices, self.features]
        self.ends = batch.ends[:, self.devices]
        windows = np.arange(len(batch.ends))[:, None] * len(batch.rows) + self.devices
        own = marginals.take((windows, self.features))
        self.levels, self.spreads, self.usable = own.level, own.spread, own.usable
        self.resolution = own.resolution
        self.is_rate = traits.counter[windows, self.features]
        self.periods = np.zeros(self.ends.shape)
        if self.is_rate.any():
            self._choose_units()

    def follow(self, shifts: list[Shift], findings: Findings) -> None:
        """Report drift. After a change of level, the feature settles anew."""
        table, sizes = self.pool.table, self.batch.sizes
        cells = self.batch.rows[self.devices], self.features
        shifted = np.zeros((*self.batch.ends.shape, sizes.width), bool)
        for hop, device, moved in shifts:
            shifted[hop, device] = moved
        shifted = shifted[:, self.devices, self.features]
        references = table["reference"][cells[0], :, cells[1]]
        since, as_rate = table["reference_from"][cells], table["reference_is_rate"][cells]
        hops, columns = np.arange(len(self.ends))[:, None], np.arange(len(self.limits))
        done = np.full(len(columns), -1)
        watched = self.usable & (self.ends >= sizes.warm_up)
        while True:  # Each round takes every feature to the next hop at which it needs work.
            offsets = self.levels - references[:, :1]
            distance = np.maximum(offsets.min(axis=2), -offsets.max(axis=2))  # Both halves agree.
            unset = np.isnan(references[:, 0]) | (self.is_rate != as_rate)
            error = np.hypot(self.spreads.min(axis=2), references[:, 1]) / np.sqrt(sizes.half)
            far = distance >= np.maximum(self.limits, c.DRIFT_ERRORS * error)
            due = (shifted | watched & (self.ends >= since) & (unset | far)) & (hops > done)
            if not due.any():
                break
            active = np.flatnonzero(due.any(axis=0))
            done[:] = len(hops)
            done[active] = due[:, active].argmax(axis=0)
            at = done[active], active
            for hop, column in np.transpose(at)[~unset[at] & ~shifted[at]].tolist():
                self._report(hop, column, references[column], distance[hop, column], findings)
            references[active] = np.transpose([self.levels[at][:, 1], self.spreads[at][:, 1]])
            references[active[shifted[at]]] = np.nan
            since[active] = self.ends[at] + shifted[at] * sizes.window
            as_rate[active] = self.is_rate[at]
        table["reference"][cells[0], :, cells[1]] = references
        table["reference_from"][cells], table["reference_is_rate"][cells] = since, as_rate

    def _choose_units(self) -> None:
        """A counter's limit is on its rate, unless it rises so slowly that it is creep itself."""
        batch, counts = self.batch, self.is_rate.copy()
        hops, columns = np.nonzero(counts)
        at = hops, self.devices[columns]
        period = typical_period(batch.windows(batch.times, batch.sizes.window + 1)[at])
        values = batch.windows(batch.values, batch.sizes.window)[*at, self.features[columns]]
        plain = summarise(values.reshape(len(values), 2, -1))
        fast = self.levels[counts].max(axis=1) * batch.sizes.half > self.limits[columns]
        factor = per_second(fast[:, None], period)
        self.levels[counts] = np.where(fast[:, None], self.levels[counts] * factor, plain.level)
        self.spreads[counts] = np.where(fast[:, None], self.spreads[counts] * factor, plain.spread)
        self.resolution[counts] *= factor[:, 0]
        self.is_rate[counts], self.periods[counts] = fast, period

    def _report(
        self, hop: int, column: int, reference: Array, distance: float, findings: Findings
    ) -> None:
        batch, device, at = self.batch, self.devices[column], (hop, column)
        before = Moments(*reference.tolist())
        after = Moments(float(self.levels[at][1]), float(self.spreads[at][1]))
        feature = FeatureChange(
            name=self.pool.names(batch.rows[device])[self.features[column]],
            kind="drift",
            contribution=1.0,
            effect=(after.mean - before.mean) / max(before.std, float(self.resolution[at])),
            before=before,
            after=after,
            rate_per=rate_unit(self.is_rate[at], self.periods[at]),
        )
        last = int(self.ends[at]) - 1
        first = last + 1 - batch.sizes.window
        score = min(float(distance) / float(self.limits[column]), c.LARGEST_SCORE)
        times = batch.time(device, first), batch.time(device, last)
        findings.changes.append(
            (batch.position(hop, device), Change(first, last, *times, score, 1.0, (feature,)))
        )


def forget_references(table: Table, rows: Array, unwatched: Array) -> None:
    """A feature that gets a limit later must not be held to where it stood long ago."""
    references = table["reference"][rows]
    references[:, 0][unwatched] = np.nan
    table["reference"][rows] = references
