"""Tell what each device is doing, whether or not anything is wrong.

A status is a view, so nothing here is replayed or may bear on a finding. Those of each
`status_every` are taken at their readings. A change of state is told at the end of its batch.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import Asked, Bands
from swcpd_stream.detection.pool import NO_TIME, FeatureTable
from swcpd_stream.detection.table import Column, Table, as_items
from swcpd_stream.events import (
    Band,
    DeviceState,
    FeatureStatus,
    Incident,
    Source,
    Status,
    format_time,
)
from swcpd_stream.monitor.census import ASLEEP, LEARNING, PAUSED, SILENT, WATCHING, States
from swcpd_stream.monitor.clock import SECOND, microseconds
from swcpd_stream.monitor.fleet import FeatureStage, Fleet
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.partitions import PartitionState, Timeline
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.stream import Index, Ints, Mask, Runs, Stream
from swcpd_stream.settings.model import Profile

INCIDENT_SECONDS = 10  # Of the wall clock, between the statuses of a device with an open incident.
MOST_A_SECOND = 500  # Of those, for the whole worker.
# Values in the statuses of one batch. A worker that is far behind gives fewer, over longer times.
MOST_VALUES = 50_000
UNTOLD, EXPIRED = -1, ASLEEP + 1  # Beside the states.
NAMES: tuple[DeviceState, ...] = ("watching", "learning", "paused", "silent", "silent", "silent")
SINCE = "value", "lowest", "highest"  # Of each feature, since the last status.

News = dict[tuple[PartitionState, str], list[tuple[int, Incident]]]  # Each with its record.


class Draft(NamedTuple):
    """A status whose `incidents` are filled in at the end of the batch."""

    record: int
    partition: PartitionState
    status: Status


class Statuses(FeatureStage[FeatureTable]):
    """What each device's last status said, and its features' values since."""

    section = "status"
    is_stored = False

    def __init__(
        self,
        fleet: Fleet,
        states: States,
        cohort: Callable[[int], str | None],
        clock: Callable[[], float] | None,
    ) -> None:
        """Without a clock, it gives none."""
        super().__init__(fleet, reading_time=Column("<i8", fill=NO_TIME))
        self._told = fleet.unsaved_table(
            state=Column("i1", fill=UNTOLD),
            at=Column("<f8"),
            has_incident=Column("?"),
            has_sent=Column("?"),  # Since its last status of a whole batch.
            phase=Column("<i8", fill=-1),
            judged_period=Column("<i8", fill=NO_TIME),
            paused_period=Column("<i8", fill=NO_TIME),
        )
        self._states, self._cohort, self._clock = states, cohort, clock
        self._every = microseconds(fleet.settings.fleet.status_every)
        self._allowance, self._allowed_at = 0.0, -np.inf
        self._room = MOST_VALUES
        self._drafts: list[Draft] = []
        self._heard: list[Index] = []
        self._renewed: list[Index] = []

    def applies_to(self, profile: Profile) -> bool:
        return self._clock is not None

    def make_pool(self, profile: Profile, width: int) -> FeatureTable:
        each = Column("<f8", (width,), np.nan, (0,))
        return FeatureTable(width, Table(dict.fromkeys(SINCE, each)))

    def restart(self, slots: Index) -> None:
        self._told["state"][slots] = UNTOLD

    def renew(self, slots: Index) -> None:
        """These devices get a status at the end of the batch."""
        if self._clock:
            self._renewed.append(slots)

    def hear(self, stream: Stream) -> None:
        if self._clock:
            slots, phases = stream.runs.slots, self._told["phase"]
            self._heard.append(slots)
            self._told["has_sent"][slots] = True
            # Devices that send in step must not all be due at once.
            for slot in slots[phases[slots] < 0].tolist():
                name = self.fleet.names[slot].encode(errors="replace")
                phases[slot] = zlib.crc32(name) * self._every >> 32

    def follow(self, stream: Stream, paused: Mask, out: Results) -> None:
        """Take the readings that count, of which those that are paused go no further."""
        if not len(stream):
            return
        self.state["reading_time"][stream.runs.slots] = stream.times[stream.runs.last]
        if self._clock and paused.any():
            part = stream.without(~paused)
            slots = part.runs.slots
            is_mixed = np.isin(slots, stream.slots[~paused])
            self.renew(slots[is_mixed | (self._told["state"][slots] != PAUSED)])
            due = part.take(self._due(part, part.times, "paused_period", 1))
            states = np.full(len(due), PAUSED)
            indices = self._states.changes.readings(due.slots) - 1
            features: list[list[FeatureStatus]] = [[] for _ in range(len(due))]
            self._draft(due.slots, due.records, due.times, indices, states, features, out.source)

    def ask(self, placed: Placed, first_index: Ints) -> Asked | None:
        """For the bands at the readings that get a status."""
        if not self._clock:
            return None
        stream, times = placed.stream, placed.stream.times
        if times.min() == NO_TIME:
            times = np.where(times == NO_TIME, _indices(stream.runs, first_index) * SECOND, times)
        width = placed.group.width
        return Asked(self._due(stream, times, "judged_period", width), width)

    def watch(self, placed: Placed, first_index: Ints, asked: Asked, out: Results) -> None:
        group, stream, values = placed
        table, runs = self.pools[group].table, stream.runs
        since = _stretches(table, self.rows(runs.slots), runs, values, asked.positions)
        if len(asked.positions):
            due = stream.take(asked.positions)
            states = np.where(self._states.is_learning(due.slots), LEARNING, WATCHING)
            if self.fleet.profiles[group.profile].incidents:
                has_values = ~np.isnan(values[asked.positions]).all(axis=1)
                states[has_values & np.isnan(asked.bands.score).all(axis=1)] = LEARNING
            features = self._features(due.slots, since, asked.bands)
            indices = _indices(runs, first_index)[asked.positions]
            self._draft(due.slots, due.records, due.times, indices, states, features, out.source)

    def finish(self, timeline: Timeline, silent: Index, out: Results) -> list[Status]:
        """silent: the devices of the batch's partitions that may be silent, or have expired."""
        if not self._clock:
            return []
        told, fleet = self._told, self.fleet
        news: News = defaultdict(list)
        for record, incident in out.incidents:
            news[timeline.partition_at(record), incident.device].append((record, incident))
        changed = np.array([one.slots[name] for one, name in news if name in one.slots], np.intp)
        renewed = np.concatenate([changed, self._overdue(timeline.spans), *self._renewed])
        heard, told["state"][renewed] = np.concatenate([renewed, *self._heard]), UNTOLD
        self._heard, self._renewed, self._room = [], [], MOST_VALUES
        heard = heard[told["state"][heard] != WATCHING]
        heard = heard[(told["state"][heard] != LEARNING) | ~self._states.is_learning(heard)]
        if len(slots := np.union1d(heard, silent)):
            slots = slots[fleet.partition_of(slots) >= 0]
            last = np.zeros(max(timeline.spans) + 1, np.intp)
            for number, span in timeline.spans.items():
                last[number] = timeline.batch.readings.records[span.readings.stop - 1]
            self._tell_changes(slots, last[fleet.partition_of(slots)], 0, out.source)
        return self._complete(news)

    def idle(self, partition: PartitionState, idle: int, source: Source) -> list[Status]:
        """Those that are due when this long has passed without any record."""
        if self._clock:
            slots = self.fleet.slots_of(partition)
            self._told["state"][overdue := self._overdue([partition.number])] = UNTOLD
            slots = np.union1d(slots[self._states.presence.silences(slots, idle)[0]], overdue)
            self._tell_changes(slots, np.zeros_like(slots), idle, lambda record: source)
        return self._complete({})

    def _due(self, stream: Stream, times: Ints, column: str, width: int) -> Index:
        """The readings with which their devices begin another period."""
        runs = stream.runs
        periods = (times + runs.spread(self._told["phase"][runs.slots])) // self._every
        due = np.flatnonzero(periods != runs.previous(periods, self._told[column][runs.slots]))
        self._told[column][runs.slots] = periods[runs.last]
        if len(due) * width > self._room:
            kept = np.arange(len(due)) % (len(due) * width // max(self._room, 1) + 1) == 0
            kept[Runs(stream.slots[due]).last] = True
            due = due[kept]
        self._room -= len(due) * width
        return due

    def _overdue(self, partitions: Iterable[int]) -> Index:
        """Of devices with an open incident, those that have waited longest, within the cap."""
        assert self._clock
        told, now = self._told, self._clock()
        slots = np.flatnonzero(told["has_incident"][: told.end] & told["has_sent"][: told.end])
        slots = slots[np.isin(self.fleet.partition_of(slots), [*partitions])]
        earned = (now - self._allowed_at) * MOST_A_SECOND
        self._allowance, self._allowed_at = min(self._allowance + earned, MOST_A_SECOND), now
        slots = slots[told["at"][slots] <= now - INCIDENT_SECONDS]
        slots = slots[np.argsort(told["at"][slots])[: int(self._allowance)]]
        self._allowance -= len(slots)
        return slots

    def _tell_changes(
        self, slots: Index, records: Index, idle: int, source: Callable[[int], Source]
    ) -> None:
        presence = self._states.presence
        states = self._states.of(slots, self._states.is_learning(slots), idle)
        states[presence.is_expired(slots)] = EXPIRED
        told = self._told["state"][slots]
        # While a partition is idle, a silence may have been told before its clock shows it.
        changed = (states != told) & ~((states == ASLEEP) & (told == SILENT))
        slots, records, states = slots[changed], records[changed], states[changed]
        times = self.state["reading_time"][slots]
        times = np.where(times == NO_TIME, presence.last_time(slots), times)
        features: list[list[FeatureStatus]] = [[] for _ in range(len(slots))]
        self._told["has_sent"][slots] = False
        watched = np.flatnonzero(~self._states.is_paused(slots))  # The others' values are old.
        for pool, members in self.by_pool(slots[watched]):
            members = watched[members]
            rows = self.rows(slots[members])
            since = np.array([pool.table[name][rows] for name in SINCE])
            pool.table["lowest"][rows] = pool.table["highest"][rows] = np.nan
            for at, own in zip(members, self._features(slots[members], since), strict=True):
                features[at] = own
        indices = self._states.changes.readings(slots) - 1
        self._draft(slots, records, times, indices, states, features, source)

    def _features(
        self, slots: Index, since: Array, bands: Bands | None = None
    ) -> list[list[FeatureStatus]]:
        """Of devices in one group. Without bands, they are those of now."""
        incidents, fleet = self._states.incidents, self.fleet
        per = np.full(since.shape[1:], None)
        if pool := incidents.pools.get(fleet.features(slots[0]).group):
            rows = incidents.rows(slots)
            bands, timed = bands or pool.now(rows), pool.table["timed"][rows, None]
            counter = pool.table["counter"][rows]
            per[counter & timed], per[counter & ~timed] = "second", "reading"
        else:
            bands = Bands(*np.full((4, *per.shape), np.nan))
        names = chain.from_iterable(fleet.features(slot).names for slot in slots.tolist())
        flat, width = _described(names, since, bands, per), since.shape[2]
        return [flat[start : start + width] for start in range(0, len(flat), width)]

    def _draft(
        self,
        slots: Index,
        records: Index,
        times: Ints,
        indices: Ints,
        states: Index,
        features: list[list[FeatureStatus]],
        source: Callable[[int], Source],
    ) -> None:
        assert self._clock
        fleet, learnt = self.fleet, self._states.learnt(slots).round(2)
        learnt[states == LEARNING] = np.minimum(learnt[states == LEARNING], 0.99)
        self._told["state"][slots], self._told["at"][slots] = states, self._clock()
        columns = np.column_stack([slots, records, times, np.maximum(indices, 0), states]).tolist()
        for (slot, record, time, index, state), share, own in zip(
            columns, learnt.tolist(), features, strict=True
        ):
            status = Status(
                device=fleet.names[slot],
                labels=fleet.labels(slot),
                state=NAMES[state],
                time=None if time == NO_TIME else format_time(time),
                index=index,
                incidents=[],
                features=own,
                learnt=share,
                usually_silent=state == ASLEEP,
                expired=state == EXPIRED,
                cohort=self._cohort(slot),
                marks=[*self._states.marking.lately.get(slot, ())],
                source=source(record),
            )
            self._drafts.append(Draft(record, fleet.partition(slot), status))

    def _complete(self, news: News) -> list[Status]:
        """List the incidents that were open at each: those open now, with later news undone."""
        drafts, self._drafts = sorted(self._drafts, key=itemgetter(0)), []
        slots = np.array([one.slots.get(status.device, -1) for _, one, status in drafts], np.intp)
        known = np.unique(slots[slots >= 0])
        open_now = dict(zip(known.tolist(), self._states.incidents.open_ids(known), strict=True))
        self._told["has_incident"][known] = [*map(bool, open_now.values())]
        for (record, partition, status), slot in zip(drafts, slots.tolist(), strict=True):
            status.incidents.extend(open_now.get(slot, ()))
            for later, one in reversed(news.get((partition, status.device), ())):
                if later > record and one.state == "ended":
                    status.incidents.append(one.incident)
                elif later > record and one.state == "open" and one.incident in status.incidents:
                    status.incidents.remove(one.incident)
        return [status for _, _, status in drafts]


def _indices(runs: Runs, first_index: Ints) -> Ints:
    return np.asarray(np.arange(runs.last[-1] + 1) + runs.spread(first_index - runs.first))


def _stretches(table: Table, rows: Index, runs: Runs, values: Array, due: Index) -> Array:
    """(SINCE, due, width): what each due reading ends. What follows the last stays in the table."""
    is_end = np.zeros(len(values), bool)
    is_end[runs.last] = is_end[due] = True
    number = np.cumsum(is_end) - is_end
    stretches = Runs(number)
    first, told, last = number[runs.first], number[due], number[runs.last]
    value = values.take(stretches.last, axis=0)
    if np.isnan(value.min()):
        places = np.where(np.isnan(values), 0, np.arange(len(values))[:, None])
        places = np.maximum(np.maximum.reduceat(places, stretches.first), stretches.first[:, None])
        value = np.take_along_axis(values, places, axis=0)
        earlier = np.where(np.isnan(table["lowest"][rows]), np.nan, table["value"][rows])
        value[first] = np.where(np.isnan(value[first]), earlier, value[first])
    ended = [value[told]]
    # The value stays, for a status that comes before any other reading.
    table.put("value", rows, value.take(last, axis=0))
    least, most = stretches.extremes(values)
    for name, extreme, own in ("lowest", np.fmin, least), ("highest", np.fmax, most):
        carried = extreme(own.take(first, axis=0), table[name].take(rows, axis=0))
        as_items(own)[first] = as_items(carried)
        ended.append(own[told])
        own[told] = np.nan
        table.put(name, rows, own.take(last, axis=0))
    return np.array(ended)


def _described(names: Iterable[str], since: Array, bands: Bands, per: Array) -> list[FeatureStatus]:
    """A counter has its rate in the last block, and no extremes."""
    value, lowest, highest = np.where(per.astype(bool), np.nan, since)
    with np.errstate(all="ignore"):
        value = np.where(per.astype(bool), _rounded(bands.value, bands.value), value)
        low, high = (_rounded(edge, bands.high - bands.low) for edge in (bands.low, bands.high))
    expected = np.fromiter(map(Band, low.ravel().tolist(), high.ravel().tolist()), object, low.size)
    expected[~(np.isfinite(low) & np.isfinite(high)).ravel()] = None
    numbers, scores = map(_listed, (value, lowest, highest)), bands.score.astype(float).round(2)
    return list(map(FeatureStatus, names, *numbers, expected, _listed(scores), per.ravel()))


def _rounded(numbers: Array, sizes: Array) -> Array:
    """To the fourth digit of each size."""
    scale = 10.0 ** np.clip(3 - np.floor(np.log10(np.abs(sizes, dtype=float))), 0, 15)
    return np.asarray(np.rint(numbers * scale) / scale)


def _listed(numbers: Array) -> list[float | None]:
    listed: list[float | None] = (
        np.where(np.isfinite(numbers), numbers, np.array(None)).ravel().tolist()
    )
    return listed
