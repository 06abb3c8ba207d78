"""The incident detectors of a fleet: the order in which the parts work on each run of readings."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.batched import Array, total
from swcpd_stream.detection.counters import COUNTER
from swcpd_stream.detection.incidents import bands, habits, lasting, learning, marks, modes, slots
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.bands import Asked, Bands
from swcpd_stream.detection.incidents.blocks import keep, step_columns, summarise
from swcpd_stream.detection.incidents.buffering import CHUNK, Run, check_length, runs
from swcpd_stream.detection.incidents.evidence import describe
from swcpd_stream.detection.incidents.lifecycle import Tracker
from swcpd_stream.detection.incidents.ranking import CRITICAL
from swcpd_stream.detection.incidents.scores import compare, expect, look_closer
from swcpd_stream.detection.incidents.settings import IncidentSettings, Rules
from swcpd_stream.detection.incidents.slots import Incidents
from swcpd_stream.detection.incidents.state import NO_DRIVER, Devices, columns, forget
from swcpd_stream.detection.incidents.updates import IncidentUpdate, OpenIncidents, Outcome
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.incidents.views.envelope import WARM
from swcpd_stream.detection.pool import FeatureTable, Names
from swcpd_stream.detection.table import Rows, Table

Found = list[tuple[int, IncidentUpdate]]
# Which slots (devices, slots) a mark can mean, from the index and time of their detection, and
# from their features (devices, slots, width).
Named = Callable[[Array, Array], Array]

_MARGINS = "range_margin", "profile_margin"  # A device with a driver has only the second.


class IncidentPool(FeatureTable):
    """`table` holds all that decides an incident. Its layout depends on the width alone."""

    def __init__(self, settings: IncidentSettings, width: int) -> None:
        parts = (
            columns,
            step_columns,
            *(v.columns for v in VIEWS),
        )
        rare = slots.columns, habits.columns, modes.columns, marks.columns
        both = ({k: v for part in own for k, v in part(width).items()} for own in (parts, rare))
        super().__init__(width, Table(*both))
        self.settings = settings
        # If set, each run adds its rows, the index of its first readings, and its blocks' bands.
        self.traced: list[tuple[Rows, Array, Bands]] | None = None
        # By name set: the settings for each feature, and a hash of what the profile is laid over.
        self._rules = Rules.of(settings, ("",) * width).take(slice(0))
        self._profile_keys = np.zeros(0, np.uint32)

    def add(self, names: Names, count: int = 1) -> Rows:
        rows = super().add(names, count)
        if len(self._profile_keys) < len(self.name_sets):
            self._rules = Rules.join([self._rules, Rules.of(self.settings, names)])
            given, zone = self.settings.given, self.settings.timezone
            basis = f"time in {zone}" if self._rules.driver[-1] == NO_DRIVER else f"given {given}"
            key = np.uint32(zlib.crc32(basis.encode(errors="replace")))
            self._profile_keys = np.append(self._profile_keys, key)
        return rows

    def adopt(self, names: Names, narrow: Self, narrow_row: int) -> int:
        narrow._learn(np.array([narrow_row]))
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
        asked: Asked | None = None,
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
                self._check(run, found, asked)
                due = (run.first * c.BLOCK + len(run.times)) % (c.EPOCH * c.BLOCK) == 0
                if due.any():
                    last = run.position[due] + len(run.times) - 1
                    if counters is not None:
                        self._follow_counters(run.rows[due], last, counters[last], found)
                    self._end_epoch(run.rows[due], last, found)
            self._learn(rows[2 * table["waiting"].take(rows) >= check_length(table, rows)])
        if asked and not asked.answered.all():
            owners = np.searchsorted(counts.cumsum(), asked.positions[~asked.answered], "right")
            asked.lines[:, ~asked.answered] = self.now(rows[owners])
        found.sort(key=lambda one: one[0])
        return found

    def is_warm(self, rows: Rows) -> NDArray[np.bool_]:
        """Whether each device has learnt enough to raise an incident."""
        margins = (self.table[name].take(rows, axis=0) for name in _MARGINS)
        return np.asarray(total(np.fmax(*margins) > 0) > 0)

    def learnt(self, rows: Rows) -> Array:
        """How far each device has got towards that, from 0 to 1."""
        devices = self._devices(rows)
        blocks = devices["range_age"].max(axis=1) + devices["blocks"] % c.EPOCH
        return np.where(self.is_warm(rows), 1.0, np.minimum(blocks / WARM, 0.99))

    def now(self, rows: Rows) -> Bands:
        """Of each device's last block, as (devices, width)."""
        with np.errstate(all="ignore"):
            return Bands(*bands.now(self._devices(rows)))

    def open_incidents(self, rows: Rows) -> OpenIncidents:
        at, incidents = slots.open_ones(self._as_they_are(rows))
        score = incidents["score"].astype(np.float64)
        feature = (incidents["blame"] * incidents["member"]).argmax(axis=1)
        return OpenIncidents(at, score >= CRITICAL, incidents["detected"], score, feature)

    # Between updates. Each update comes with its device's row.

    def lose(self, rows: Rows, outcome: Outcome = "lost") -> Found:
        """End the incidents of devices that are about to be dropped, or paused."""
        found: Found = []
        incidents = slots.open_ones(self._devices(rows))[1]
        self._end(found, incidents, incidents.devices.rows, outcome)
        return found

    def relearn(self, rows: Rows, features: Array) -> Found:
        """Learn `features` (devices, width) anew. The incidents that blame one are lost."""
        found: Found = []
        forget(self.table, ["waiting_values"], rows, features)
        self._relearn(found, self._devices(rows), rows, features)
        return found

    def call_normal(self, rows: Rows, mark: int, named: Named) -> tuple[Array, Found]:
        """Accept each device's newest open incident, or else its last, unless it passed a limit.

        Returns the places of the devices that had one, and the endings.
        """
        found: Found = []
        at, incidents = self._meant(rows, named, every=False)
        allowed = ~lasting.is_binding(incidents)
        incidents = incidents.of(allowed)
        with np.errstate(all="ignore"):
            marks.call_normal(incidents, mark)
        going = marks.covered(incidents)
        self._end(found, going, going.devices.rows, "accepted")
        return at[allowed], found

    def call_fault(self, rows: Rows, mark: int, named: Named) -> Array:
        """Confirm each device's open incidents, or else its last. Returns the places of those."""
        at, incidents = self._meant(rows, named, every=True)
        for _, own in slots.by_age(at, incidents):
            marks.call_fault(own, mark)
        return at

    def withdraw(self, rows: Rows, mark: int) -> None:
        marks.withdraw(self._devices(rows), mark)

    def _meant(self, rows: Rows, named: Named, *, every: bool) -> tuple[Array, Incidents]:
        devices = self._devices(rows)
        chosen = named(devices["incident_detected"], devices["incident_member"])
        return marks.meant(devices, chosen, every=every)

    # Within an update

    def _check(self, run: Run, found: Found, asked: Asked | None) -> None:
        devices = self._devices(run.rows)
        self._follow_settings(devices, run, found)
        blocks = summarise(self.table, run.rows, run.times, run.values, self.settings.timezone)
        seen = expect(devices, blocks)
        by_view = compare(devices, blocks, seen)
        scores = look_closer(devices, blocks, seen, by_view)
        if scores:
            Tracker(run, partial(self._announce, found)).follow(scores)
            bands.remember(scores)
        lines = partial(bands.of_run, devices, blocks, seen, by_view, scores)
        if self.traced is not None:
            index = devices["index_offset"] + run.first * c.BLOCK
            self.traced.append((run.rows, index, Bands(*lines(np.arange(len(index))))))
        if asked and len((within := asked.within(run))[0]):
            which, places, at = within
            at, own = np.unique(at, return_inverse=True)
            asked.lines[:, which], asked.answered[which] = lines(at)[:, places, own], True
        keep(self.table, run.rows, run.first, blocks)

    def _end_epoch(self, rows: Rows, positions: Array, found: Found) -> None:
        if (extended := self.table.is_extended(rows)).any():
            self._review(self._devices(rows[extended]), positions[extended], found)
        rows = rows[learning.is_due(self._devices(rows))]
        # Devices in step all end an epoch at once, and their findings should not wait for the
        # lessons. So those come midway to the next check, unless something needs them sooner.
        self.table["lesson_owed"][rows] = True
        learning.learn_pace(self.table, rows, self.table["time"][rows].T)
        self._learn(rows[~self.is_warm(rows)])

    def _learn(self, rows: Rows) -> None:
        rows = rows[self.table["lesson_owed"].take(rows)]
        self.table["lesson_owed"][rows] = False
        most = max(CHUNK // (c.EPOCH * c.BLOCK * self.width), 1)
        for start in range(0, len(rows), most):
            with np.errstate(all="ignore"):
                learning.learn(self._as_they_are(rows[start : start + most]))

    def _review(self, devices: Devices, positions: Array, found: Found) -> None:
        self.table.trim(devices.rows[marks.is_past(devices)])
        at, incidents = slots.open_ones(devices)
        if not len(at):
            return
        if (crowded := lasting.review(incidents)).any():
            into = lasting.merge(incidents.of(crowded))
            self._announce(found, into, positions[at[crowded]], None)
            self._end(found, incidents.of(crowded), positions[at[crowded]], "merged")
            at, incidents = at[~crowded], incidents.of(~crowded)
        due = lasting.is_overdue(incidents)
        self._announce(found, incidents.of(due), positions[at[due]], "accepted")
        for _, own in slots.by_age(at[due], incidents.of(due)):
            lasting.adopt(own)
            own.close(own.devices["blocks"] - 1)

    def _follow_counters(self, rows: Rows, positions: Array, beliefs: Array, found: Found) -> None:
        """A gauge in an incident may only be rising for its fault, so it takes more to believe."""
        devices = self._devices(rows)
        changed = devices["counter"] != (beliefs >= COUNTER)
        if changed.any():
            changed &= ~slots.held(devices) | (beliefs != COUNTER)
            self._relearn(found, devices, positions, changed)
            devices["counter"] ^= changed

    def _follow_settings(self, devices: Devices, run: Run, found: Found) -> None:
        """A profile over another driver, or in another time zone, is learnt anew."""
        keys = self._profile_keys[devices.sets]
        stale = devices["profile_key"] != keys
        if stale.any():
            devices = devices.of(stale)
            at, incidents = slots.open_ones(devices)
            self._end(found, incidents, (run.position + run.check - 1)[stale][at], "lost")
            devices["profile_key"] = keys[stale]
            for view in VIEWS:
                view.rebase(devices)

    def _relearn(self, found: Found, devices: Devices, places: Array, features: Array) -> None:
        at, incidents = slots.open_ones(devices)
        cut = np.flatnonzero((incidents["member"] & features[at]).any(axis=1))
        self._end(found, incidents.of(cut), places[at[cut]], "lost")
        learning.relearn(devices, features)

    def _end(self, found: Found, incidents: Incidents, places: Array, outcome: Outcome) -> None:
        with np.errstate(all="ignore"):
            self._announce(found, incidents, places, outcome)
        incidents.close(incidents.devices["blocks"] - 1)

    def _announce(
        self, found: Found, incidents: Incidents, places: Array, outcome: Outcome | None
    ) -> None:
        if len(incidents):
            names = [self.name_sets[own] for own in incidents.devices.sets.tolist()]
            found += zip(places.tolist(), describe(incidents, names, outcome), strict=True)

    def _devices(self, rows: Rows) -> Devices:
        self._learn(rows)
        return self._as_they_are(rows)

    def _as_they_are(self, rows: Rows) -> Devices:
        return Devices(self.table, rows, self.name_set_of[rows], self._rules, self.settings)
