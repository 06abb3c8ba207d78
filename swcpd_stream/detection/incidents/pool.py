"""The incident detectors of a fleet: the order in which the parts work on each run of readings."""

import zlib
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.counters import COUNTER
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import learning, lifecycle
from swcpd_stream.detection.incidents.blocks import keep, summarise
from swcpd_stream.detection.incidents.buffering import CHUNK, Run, runs
from swcpd_stream.detection.incidents.evidence import describe
from swcpd_stream.detection.incidents.ranking import CRITICAL
from swcpd_stream.detection.incidents.scores import score_blocks
from swcpd_stream.detection.incidents.settings import IncidentSettings
from swcpd_stream.detection.incidents.state import NO_DRIVER, Devices, columns
from swcpd_stream.detection.incidents.updates import IncidentUpdate, OpenIncidents, Outcome
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.pool import FeatureTable, Names
from swcpd_stream.detection.table import Rows, Table

Found = list[tuple[int, IncidentUpdate]]

_MARGINS = "range_margin", "profile_margin"  # A device with a driver has only the second.


class IncidentPool(FeatureTable):
    """`table` holds all that decides an incident. Its layout depends on the width alone."""

    def __init__(self, settings: IncidentSettings, width: int) -> None:
        own = {name: column for view in VIEWS for name, column in view.columns(width).items()}
        super().__init__(width, Table(columns(width) | own))
        self.settings = settings
        # By name set: the driver's place, and a hash of what the profile is laid over.
        self._drivers = np.zeros(0, np.intp)
        self._profile_keys = np.zeros(0, np.uint32)

    def add(self, names: Names, count: int = 1) -> Rows:
        rows = super().add(names, count)
        if len(self._drivers) < len(self.name_sets):
            given, zone = self.settings.given, self.settings.timezone
            driver = names.index(given) if given in names else NO_DRIVER
            basis = f"time in {zone}" if driver == NO_DRIVER else f"given {given}"
            key = np.uint32(zlib.crc32(basis.encode(errors="replace")))
            self._drivers = np.append(self._drivers, driver)
            self._profile_keys = np.append(self._profile_keys, key)
        return rows

    def adopt(self, names: Names, narrow: Self, narrow_row: int) -> int:
        row = super().adopt(names, narrow, narrow_row)
        for view in VIEWS:
            view.regroup(self._devices(np.array([row])))
        return row

    def update(
        self,
        rows: Rows,
        counts: NDArray[np.intp],
        times: NDArray[np.int64],
        values: NDArray[np.float64],
        first_index: NDArray[np.int64],
        counters: NDArray[np.int8] | None = None,
    ) -> Found:
        """Take the next readings of some devices. The result never depends on how they are split.

        rows, counts: (devices,), distinct rows and how many readings each brings, at least one.
        times: (readings,), microseconds or NO_TIME, device after device, oldest first.
        values: (readings, width), in that order. NaN is missing, all else finite. Left unchanged.
        first_index: (devices,), the index that each device's first reading here has in events.
        counters: what a `CounterPool` takes each value for. Without it, all are gauges.

        Returns updates in the order of their deciding readings, each with that reading's position.
        """
        table = self.table
        # `take` would copy all of any other array, once for each epoch.
        times, values = np.ascontiguousarray(times), np.ascontiguousarray(values)
        seen = table["blocks"].take(rows) * c.BLOCK + table["waiting"].take(rows)
        table["index_offset"][rows] = first_index - seen
        found: Found = []
        # NaN stands for all that is unknown, and scores are cut back to a bound.
        with np.errstate(all="ignore"):
            for run in runs(table, rows, counts, times, values):
                self._check(run, found)
                due = (run.first * c.BLOCK + len(run.times)) % (c.EPOCH * c.BLOCK) == 0
                if due.any():
                    last = run.position[due] + len(run.times) - 1
                    if counters is not None:
                        self._follow_counters(run.rows[due], last, counters[last], found)
                    self._end_epoch(run.rows[due], last, found)
        found.sort(key=lambda one: one[0])
        return found

    def is_warm(self, rows: Rows) -> NDArray[np.bool_]:
        """Whether each device has learnt enough to raise an incident."""
        margins = (self.table[name].take(rows, axis=0) for name in _MARGINS)
        return np.asarray((np.hstack([*margins]) > 0).any(axis=1))

    def open_incidents(self, rows: Rows) -> OpenIncidents:
        table = self.table
        is_open, score = table["open"].take(rows), table["score"].take(rows)
        index, time = table["detected"].take(rows, axis=0).T
        feature, own = np.zeros(len(rows), np.intp), rows[is_open]
        feature[is_open] = (table["blame"][own] * table["member"][own]).argmax(axis=1)
        critical = is_open & (score >= CRITICAL)
        return OpenIncidents(is_open, critical, index, time, score.astype(np.float64), feature)

    def lose(self, rows: Rows) -> Found:
        """End the incidents of devices that are about to be dropped. Each comes with its row."""
        rows = rows[self.table["open"][rows]]
        found: Found = []
        with np.errstate(all="ignore"):
            self._announce(found, rows, rows, "lost")
        lifecycle.close(self.table, rows)
        return found

    def _check(self, run: Run, found: Found) -> None:
        table, rows = self.table, run.rows
        self._follow_settings(run, found)
        blocks = summarise(table, rows, run.times, run.values, self.settings.timezone)
        if scored := score_blocks(self._devices(rows), blocks):
            lifecycle.Tracker(table, run, scored, partial(self._announce, found)).follow()
        keep(table, rows, run.first, blocks)

    def _end_epoch(self, rows: Rows, positions: Array, found: Found) -> None:
        table = self.table
        is_open = table["open"][rows]
        if is_open.any():
            own = rows[is_open]
            lifecycle.keep_trail(table, own, table["blocks"][own] - c.EPOCH)
            settled = lifecycle.has_settled(table, own)
            if settled.any():
                self._announce(found, own[settled], positions[is_open][settled], "accepted")
                learning.accept(self._devices(own[settled]))
                lifecycle.close(table, own[settled])
        rows = rows[learning.is_due(table, rows)]
        most = max(CHUNK // (c.EPOCH * c.BLOCK * self.width), 1)
        for start in range(0, len(rows), most):
            learning.learn(self._devices(rows[start : start + most]))

    def _follow_counters(self, rows: Rows, positions: Array, beliefs: Array, found: Found) -> None:
        """A gauge in an incident may only be rising for its fault, so it takes more to believe."""
        devices = self._devices(rows)
        changed = devices["counter"] != (beliefs >= COUNTER)
        if changed.any():
            changed &= ~devices["member"] | (beliefs != COUNTER)
            cut = (changed & devices["member"]).any(axis=1)
            self._announce(found, rows[cut], positions[cut], "lost")
            lifecycle.close(self.table, rows[cut])
            learning.recast(devices, changed)

    def _follow_settings(self, run: Run, found: Found) -> None:
        """A profile over another driver, or in another time zone, is learnt anew."""
        table, keys = self.table, self._profile_keys[self.name_set_of[run.rows]]
        stale = table["profile_key"].take(run.rows) != keys
        if not stale.any():
            return
        rows, cut = run.rows[stale], stale & table["open"][run.rows]
        self._announce(found, run.rows[cut], (run.position + run.check - 1)[cut], "lost")
        lifecycle.close(table, rows)
        table["profile_key"][rows] = keys[stale]
        for view in VIEWS:
            view.rebase(self._devices(rows))

    def _announce(self, found: Found, rows: Rows, places: Array, outcome: Outcome | None) -> None:
        if len(rows):
            names = [self.names(row) for row in rows.tolist()]
            updates = describe(self._devices(rows), names, outcome)
            found += zip(places.tolist(), updates, strict=True)

    def _devices(self, rows: Rows) -> Devices:
        return Devices(self.table, rows, self._drivers[self.name_set_of[rows]], self.settings)
