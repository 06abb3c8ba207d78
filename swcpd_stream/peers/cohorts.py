"""Some cohorts, judged one step after another. No result depends on the order of summaries."""

import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import repeat
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents.updates import Outcome
from swcpd_stream.detection.peers import comparison, lifecycle
from swcpd_stream.detection.peers.reference import FEWEST
from swcpd_stream.detection.peers.state import GROUPS, HIGH, LASTING, LOW, SERIES, SUDDEN, WINDOW
from swcpd_stream.detection.table import Column, Rows
from swcpd_stream.events import Incident, Mark, Receipt, rounded, stable_id
from swcpd_stream.monitor.summaries import Summaries, Word
from swcpd_stream.peers.incidents import CRITICAL, Fault, PeerIncident, Point
from swcpd_stream.peers.register import Register, Stored
from swcpd_stream.settings.model import fits

LEAD_IN = 24  # Steps before an incident that its excerpt shows.

Part = tuple[Summaries, Rows]  # Those of some summaries that are of one step.
GroupKey = tuple[str, str, bool]  # Cohort, feature, and whether it is a counter's rate.
SeriesKey = tuple[str, str, bool, str]  # And the device.
IncidentKey = tuple[str, str, int]  # Cohort, device, and the kind of fault.


class StoredCohorts(Struct):
    length: int
    step: int | None
    series: Stored[SeriesKey]
    groups: Stored[GroupKey]
    incidents: list[tuple[int, PeerIncident]]


class Cells(NamedTuple):
    """The values of one step. All arrays are (series,)."""

    rows: Rows
    value: Array
    part: Rows
    place: Rows  # In its part's summaries.
    last_index: Array
    side: Array
    min_effect: Array
    sensitivity: Array


class Cohorts:
    """`length`, of a step, and `life`, of a silent device, are in microseconds."""

    def __init__(self, length: int, life: int) -> None:
        self.length, self._life = length, max(life // length, WINDOW)
        self.step: int | None = None  # The last that was judged.
        self.series = Register[SeriesKey](SERIES)
        self.groups = Register[GroupKey](GROUPS)
        self.incidents: dict[IncidentKey, PeerIncident] = {}
        self.receipts: list[Receipt] = []  # For the caller to take.
        self._known: dict[tuple[str, ...], Register[tuple[str, str]]] = {}  # By features; a cache.

    def judge(self, step: int, parts: Sequence[Part], words: Sequence[Word]) -> list[Incident]:
        """A step later than all before it, with all its summaries and the marks given in it."""
        told = self._advance(step)
        features = defaultdict(list)
        for key in self.groups.rows if words else ():
            features[key[0]].append(key)
        for word in words:
            told += self._obey(word, features[word.cohort], step)
        with np.errstate(all="ignore"):
            told += self._compare(step, parts)
        told += self._give_up(step)
        return sorted(told, key=lambda one: (one.device, one.detected_time or "", one.incident))

    def pass_time(self, until: int) -> list[Incident]:
        """No summaries came up to this step. The silent are forgotten when they always are."""
        told = []
        while self.series.keys and (step := ((self.step or 0) // WINDOW + 1) * WINDOW) <= until:
            told += self.judge(step, [], [])
        return told

    def lose_all(self) -> list[Incident]:
        return [self._end(key, self.step or 0, "lost") for key in sorted(self.incidents)]

    def anew(self) -> "Cohorts":
        return Cohorts(self.length, self._life * self.length)

    def store(self) -> StoredCohorts:
        incidents = [(kind, incident) for (*_, kind), incident in self.incidents.items()]
        stored = self.series.store(), self.groups.store()
        return StoredCohorts(self.length, self.step, *stored, incidents)

    def load(self, stored: StoredCohorts) -> None:
        self.length, self.step = stored.length, stored.step
        self.series.load(stored.series)
        self.groups.load(stored.groups)
        self.incidents = {(one.cohort, one.device, kind): one for kind, one in stored.incidents}

    def recent(self, rows: Rows, steps: Array) -> tuple[Array, Array]:
        """Of some series: their values (rows, steps), and their groups' (rows, 3, steps)."""
        groups, own = self.groups.table, self.series.table["group"][rows]
        origin, columns = groups["origin"][own, None], steps % WINDOW
        values = self.series.table["recent"][rows][:, columns] + origin
        return values, groups["recent"][own][:, :, columns] + origin[:, None]

    def _advance(self, step: int) -> list[Incident]:
        """Make room in the rings, and once a window forget what has long been silent."""
        before, self.step = step - 1 if self.step is None else self.step, step
        series, groups = self.series.table, self.groups.table
        skipped = np.arange(max(before + 1, step - WINDOW), step) % WINDOW
        series["recent"][: series.end, [*skipped, step % WINDOW]] = np.nan
        groups["recent"][: groups.end, :, skipped] = np.nan
        if step // WINDOW == before // WINDOW:
            return []
        rows = self.series.all_rows()
        return self._forget(rows[series["heard"][rows, 0] < step - self._life], step, "lost")

    def _forget(self, rows: Rows, step: int, outcome: Outcome) -> list[Incident]:
        if not len(rows):
            return []
        told, gone = [], set(rows.tolist())
        for key, incident in list(self.incidents.items()):
            if gone.issuperset(incident.open_rows):
                told.append(self._end(key, step, outcome))
            incident.faults = [fault for fault in incident.faults if fault.row not in gone]
        self.series.drop(rows)
        self._known.clear()
        used = self.series.table["group"][self.series.all_rows()]
        self.groups.drop(np.setdiff1d(self.groups.all_rows(), used))
        return told

    def _give_up(self, step: int) -> list[Incident]:
        """A device that has had no peers for a window may long have been repaired."""
        series, told = self.series.table, []
        for key, incident in list(self.incidents.items()):
            if all(series["unjudged"].item(row) >= WINDOW for row in incident.open_rows):
                series["open"][incident.open_rows, key[2]] = False
                told.append(self._end(key, step, "lost"))
        return told

    def _obey(self, word: Word, groups: list[GroupKey], step: int) -> list[Incident]:
        mark, series = word.mark, self.series.table
        features = mark.feature if mark and mark.feature else "*"
        keys = (key for key in groups if fits(key[1], features))
        found = (self.series.rows.get((*key, word.device)) for key in keys)
        rows = np.array([row for row in found if row is not None], np.intp)
        own = [(word.cohort, word.device, kind) for kind in (SUDDEN, LASTING)]
        own = [key for key in own if key in self.incidents]
        told, has_effect = [], bool(len(rows))
        if mark is None:
            told = self._forget(rows, step, "lost")
        elif mark.withdrawn:
            lifecycle.take_back(series, rows, _hash(mark.id))
        elif mark.kind == "relearn":
            told = self._forget(rows, step, "relearnt")
        elif mark.kind == "pause":
            series["open"][rows], series["run"][rows] = False, 0
            told = [self._end(key, step, "paused") for key in own]
        else:
            own = [key for key in own if mark.incident in (None, self.incidents[key].id)]
            ended = (
                rows[series["ended"][rows] == _hash(mark.incident)] if mark.incident else rows[:0]
            )
            told, has_effect = self._follow_verdict(mark, own, ended, step), bool(own or len(ended))
        if word.receipt and (has_effect or (mark and (mark.device or mark.labels))):
            self.receipts.append(replace(word.receipt, has_effect=has_effect))
        return told

    def _follow_verdict(
        self, mark: Mark, keys: list[IncidentKey], ended: Rows, step: int
    ) -> list[Incident]:
        """About these open incidents, newest first, or about the last one of the `ended` series."""
        series, number = self.series.table, _hash(mark.id)
        if mark.kind == "fault":
            rows = [*ended, *(row for key in keys for row in self.incidents[key].open_rows)]
            series["fault_mark"][rows] = number
            return []
        lifecycle.accept(series, ended, SUDDEN, number)
        return [self._accept(key, step, number) for key in keys[:1]]

    def _accept(self, key: IncidentKey, step: int, mark: int) -> Incident:
        lifecycle.accept(self.series.table, np.array(self.incidents[key].open_rows), key[2], mark)
        return self._end(key, step, "accepted")

    def _compare(self, number: int, parts: Sequence[Part]) -> Iterator[Incident]:
        series, groups = self.series.table, self.groups.table
        cells = self._cells(parts)
        heard = series["heard"].take(cells.rows, axis=0)
        series["heard"][:, 0][cells.rows] = number
        series["heard"][:, 1][cells.rows] = cells.last_index
        own = series["group"][cells.rows]
        is_enough = np.bincount(own, minlength=groups.end) >= FEWEST
        groups["recent"][np.flatnonzero(~is_enough), :, number % WINDOW] = np.nan
        kept = is_enough[own]
        series["unjudged"][cells.rows] += 1
        if not kept.any():
            return
        if not kept.all():
            cells, heard = Cells(*(column[kept] for column in cells)), heard[kept]
        step = comparison.compare(series, groups, cells.rows, cells.value, number)
        begins = np.stack([np.full(len(heard), number), heard[:, 1] + 1], axis=1)
        wishes = lifecycle.Wishes(cells.side, cells.min_effect, cells.sensitivity)
        faults = lifecycle.follow(series, step, wishes, begins)
        comparison.learn(series, step)
        series["unjudged"][cells.rows[step.is_learnt]] = 0

        seen: dict[IncidentKey, bool] = {}
        own = cells.rows[faults.at]
        camps = 2 * series["group"][own] + (series["gap"][own, LASTING] > 0)
        company = np.bincount(camps, faults.was_open[:, LASTING])[camps] - 1
        for among, kind in np.argwhere(faults.was_open).tolist():
            at = faults.at[among]
            value, low, high = (float(each[at]) for each in (step.value, step.low, step.high))
            point = Point(number, int(cells.last_index[at]), value, low, high, int(step.peers[at]))
            key, fault = self._fault_of(int(cells.rows[at]), kind, point, heard[at])
            incident, summaries = self.incidents[key], parts[cells.part[at]][0]
            incident.labels, incident.source = summaries.labels[cells.place[at]], summaries.source
            incident.accept_after = summaries.terms.accept_after
            if faults.shows[among, kind]:
                fault.latest = point
                fault.worst = max(fault.worst, point, key=lambda one: one.outside)
            if kind == LASTING and (fault.company is not None or incident.detected[0] == number):
                if (fault.company or 0) < 2 <= company[among]:
                    incident.told_score = 0  # It is news that the cohort has split.
                fault.company = int(company[among])
            fault.is_open = not faults.ended[among, kind]
            self._tally(fault, kind)
            seen[key] = seen.get(key, False) or bool(faults.shows[among, kind])
        for key in sorted(seen, reverse=True):  # A lasting one that ends makes room for a sudden.
            yield from self._news(key, number, shows=seen[key])

    def _cells(self, parts: Sequence[Part]) -> Cells:
        """A series that has two values in a step, as after a repeated record, gives the lower."""
        columns: list[tuple[Array, ...]] = [tuple(np.zeros((len(Cells._fields), 0), np.intp))]
        for part, (summaries, places) in enumerate(parts):
            values, terms = summaries.values[places], summaries.terms
            at, feature = np.nonzero(present := ~np.isnan(values))
            columns.append(
                Cells(
                    rows=self._rows(summaries, places, present)[present],
                    value=values[present],
                    part=np.full(len(at), part),
                    place=places[at],
                    last_index=summaries.last_index[places][at],
                    side=np.array(terms.sides)[feature],
                    min_effect=np.array(terms.min_effects)[feature],
                    sensitivity=np.full(len(at), terms.sensitivity),
                )
            )
        cells = Cells(*map(np.concatenate, zip(*columns, strict=True)))
        if np.bincount(cells.rows).max(initial=0) <= 1:
            return cells
        order = np.argsort(cells.value)
        chosen = order[np.unique(cells.rows[order], return_index=True)[1]]
        return Cells(*(column[chosen] for column in cells))

    def _rows(self, summaries: Summaries, places: Rows, present: Array) -> Rows:
        """(places, features): the series of each value. A device is looked up once for all."""
        features, listed = summaries.terms.features, places.tolist()
        if features not in self._known:
            self._known[features] = Register({"rows": Column("<i4", (len(features), 2), -1)})
        known, is_rate = self._known[features], summaries.is_rate[places].astype(np.intp)
        devices = [(summaries.cohorts[at], summaries.devices[at]) for at in listed]
        cells = (known.find(devices)[:, None] * len(features) + range(len(features))) * 2 + is_rate
        rows = known.table["rows"].ravel()
        if (new := present & (rows[cells] < 0)).any():
            cohorts, names = np.array(devices, object)[np.nonzero(new)[0]].T.tolist()
            own = np.array(features, object)[np.nonzero(new)[1]].tolist()
            group = cohorts, own, (is_rate[new] > 0).tolist()
            found = rows[cells[new]] = self.series.find([*zip(*group, names, strict=True)])
            self.series.table["group"][found] = self.groups.find([*zip(*group, strict=True)])
        return np.asarray(rows[cells], np.intp)

    def _fault_of(
        self, row: int, kind: int, point: Point, heard: Array
    ) -> tuple[IncidentKey, Fault]:
        cohort, feature, is_rate, device = self.series.keys[row]
        key, began = (cohort, device, kind), self.series.table["run_start"][row].tolist()
        if key not in self.incidents:
            seen = [*map(rounded, (point.value, point.low, point.high))]  # As in `incident_id`.
            name = stable_id(device, "peers", cohort, point.step * self.length, kind, seen)
            detected = point.step, point.last_index
            self.incidents[key] = PeerIncident(cohort, device, tuple(began), detected, name)
        incident = self.incidents[key]
        if incident.detected[0] == point.step:
            incident.start = min(incident.start, tuple(began))
        fault = next((fault for fault in incident.faults if fault.row == row), None)
        if fault is None:
            lead_in = self._lead_in(row, point, began[0], heard)
            incident.faults.append(fault := Fault(feature, is_rate, row, lead_in, point, point))
            incident.told_score = 0  # One more feature is news.
        fault.extend(point)
        return key, fault

    def _lead_in(self, row: int, point: Point, began: int, heard: Array) -> list[Point]:
        """Indices are not kept for past steps, so these are reckoned from the device's pace."""
        steps = np.arange(max(began - LEAD_IN, point.step - WINDOW + 1), point.step)
        values, bands = self.recent(np.array([row]), steps)
        pace = (point.last_index - heard[1]) / max(point.step - heard[0], 1)
        indices = np.maximum(point.last_index - (point.step - steps) * pace, 0).astype(int)
        columns = (
            each.tolist() for each in (steps, indices, values[0], bands[0, LOW], bands[0, HIGH])
        )
        points = map(Point, *columns, repeat(point.peers))
        return [each for each in points if each.value == each.value]

    def _tally(self, fault: Fault, kind: int) -> None:
        score, given, due = (
            self.series.table[name].item(fault.row, kind) for name in ("score", "given", "due")
        )
        fault.score = score
        is_short = 0 <= given < due and fault.worst.value < fault.worst.low
        fault.lost = 1 - given / due if is_short else None

    def _news(self, key: IncidentKey, step: int, shows: bool) -> Iterator[Incident]:
        """It says when it has doubled or turned critical, and once a window how it stands."""
        incident, (cohort, device, _) = self.incidents[key], key
        score, rows = incident.score, np.array(incident.open_rows, np.intp)
        if not len(rows):
            self.series.table["ended"][[fault.row for fault in incident.faults]] = _hash(
                incident.id
            )
            yield self._end(key, step, "recovered")
            return
        is_worse = score >= 2 * incident.told_score or incident.told_score < CRITICAL <= score
        if is_worse or (shows and step - incident.told >= WINDOW):
            if is_worse:
                incident.told_score, incident.worse = score, step
            yield incident.tell(step, self._last_index(incident), self.length)
        lasting, wait = (cohort, device, LASTING), incident.accept_after
        is_overdue = wait is not None and (step - incident.worse) * self.length >= wait
        is_newest = key[2] == SUDDEN or (cohort, device, SUDDEN) not in self.incidents
        if is_overdue and is_newest and not self.series.table["fault_mark"][rows].any():
            yield self._accept(key, step, _hash(incident.id))
        elif lasting not in self.incidents and lifecycle.has_stayed(self.series.table, rows):
            lifecycle.stay(self.series.table, rows)
            self.incidents[lasting] = self.incidents.pop(key)

    def _end(self, key: IncidentKey, step: int, outcome: Outcome) -> Incident:
        incident = self.incidents.pop(key)
        return incident.tell(step, self._last_index(incident), self.length, outcome)

    def _last_index(self, incident: PeerIncident) -> int:
        return int(self.series.table["heard"][[fault.row for fault in incident.faults], 1].max())


def _hash(name: str) -> int:
    return zlib.crc32(name.encode()) or 1
