"""Give readings to the incident detector, and turn what it finds into incident messages."""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import (
    Asked,
    IncidentPool,
    IncidentSettings,
    IncidentUpdate,
    OpenIncidents,
)
from swcpd_stream.detection.incidents.constants import BLOCK
from swcpd_stream.detection.incidents.pool import Found
from swcpd_stream.detection.pool import NO_TIME, Names
from swcpd_stream.detection.table import Column
from swcpd_stream.events import Incident, Mark, Source, incident_id, make_incident
from swcpd_stream.monitor.clock import NEVER
from swcpd_stream.monitor.fleet import FeatureStage, Fleet
from swcpd_stream.monitor.interface import Judged, Results
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.snapshot import Arrays
from swcpd_stream.monitor.stream import Index, Ints, Mask, Runs, Stream
from swcpd_stream.settings.model import Profile, fits


@dataclass(frozen=True)
class IncidentHistory:
    """Which incidents each device had open as some readings went by."""

    runs: Runs
    before: OpenIncidents  # Their devices are runs.
    positions: Index  # Ascending: the reading that decided each of `updates`.
    updates: list[IncidentUpdate]
    name: Callable[[int, int, int | None], str]  # The id, by slot and detection.

    def open_at(self, position: int) -> str | None:
        """The id of the newest."""
        run = int(np.searchsorted(self.runs.last, position))
        own = slice(*np.searchsorted(self.before.device, [run, run + 1]))
        detected = dict(map(_moment, self.before.detected[own]))
        since = slice(*np.searchsorted(self.positions, [self.runs.first[run], position + 1]))
        for update in self.updates[since]:
            detected[update.detected_index] = update.detected_time
            if update.state == "ended":
                del detected[update.detected_index]
        return self.name(self.runs.slots.item(run), *detected.popitem()) if detected else None


class Incidents(FeatureStage[IncidentPool]):
    """Each device's incident detector. An incident that loses its device's history ends as lost."""

    section = "incidents"

    def __init__(self, fleet: Fleet, *, trace: bool = False) -> None:
        # The index from which a device's ids include its topic: see `PartitionState.named_from`.
        super().__init__(fleet, named_from=Column("<i8", fill=NEVER))
        self._trace = trace

    def applies_to(self, profile: Profile) -> bool:
        return profile.incidents is not None

    def make_pool(self, profile: Profile, width: int) -> IncidentPool:
        return IncidentPool(profile.incidents or IncidentSettings(), width)

    def watch(
        self,
        placed: Placed,
        first_index: Ints,
        counters: Array,
        out: Results,
        asked: Asked | None = None,
    ) -> IncidentHistory | None:
        """first_index: for each device, that of its first reading here."""
        group, stream, values = placed
        if group not in self.pools:
            return None
        pool, runs, rows = self.pools[group], stream.runs, self.rows(stream.runs.slots)
        self._follow_naming(stream, first_index, out)
        before = pool.open_incidents(rows)
        pool.traced = [] if self._trace else None
        found = pool.update(rows, runs.counts, stream.times, values, first_index, counters, asked)
        for at, update in found:
            record = stream.records.item(at)
            out.incident(record, self._message(stream.slots.item(at), update, out.source(record)))
        if self._trace:
            out.output.judged += self._judged(pool, placed, first_index)
        positions = np.array([at for at, _ in found], np.intp)
        return IncidentHistory(runs, before, positions, [update for _, update in found], self._id)

    def _judged(self, pool: IncidentPool, placed: Placed, first_index: Ints) -> Iterator[Judged]:
        bands, runs = defaultdict(list), placed.stream.runs
        for rows, indices, blocks in pool.traced or ():
            lines = np.repeat(blocks, BLOCK, axis=1)
            for at, row in enumerate(rows):
                bands[row].append((int(indices[at]), lines[:, :, at]))
        for at, row in enumerate(self.rows(runs.slots)):
            own = slice(runs.first[at], runs.last[at] + 1)
            yield Judged(
                self.fleet.names[runs.slots[at]],
                pool.names(row),
                pool.table["counter"][row].copy(),
                int(first_index[at]),
                placed.stream.times[own],
                placed.values[own],
                bands[row],
            )

    def lose(self, slots: Index, records: Index, out: Results) -> None:
        for pool, members in self.by_pool(slots):
            self._tell(pool.lose(self.rows(slots[members])), slots[members], records[members], out)

    def obey(self, mark: Mark, stream: Stream, out: Results) -> Mask:
        """Just before one reading of each device. Returns those that had what the mark means."""
        done = np.full(len(stream), mark.withdrawn or mark.kind in ("pause", "relearn"))
        number = zlib.crc32(mark.id.encode()) or 1
        for pool, members in self.by_pool(stream.slots):
            slots, endings = stream.slots[members], []
            rows, names = self.rows(slots), self.fleet.features(slots[0]).names
            features = np.array([fits(name, mark.feature or "*") for name in names])
            named = partial(self._named, mark, slots, features)
            if mark.withdrawn:
                pool.withdraw(rows, number)
            elif mark.kind == "pause":
                endings = pool.lose(rows, "paused")
            elif mark.kind == "relearn":
                endings = pool.relearn(rows, np.tile(features, (len(rows), 1)))
                done[members] = features.any()
            elif mark.kind == "fault":
                done[members[pool.call_fault(rows, number, named)]] = True
            else:
                at, endings = pool.call_normal(rows, number, named)
                done[members[at]] = True
            self._tell(endings, slots, stream.records[members], out)
        return done

    def _named(
        self, mark: Mark, slots: Index, features: Mask, detected: Array, members: Array
    ) -> Array:
        named = np.asarray((members & features).any(axis=2))
        for at, slot in np.argwhere(named) if mark.incident else ():
            named[at, slot] = self.id_of(slots[at], detected[at, slot]) == mark.incident
        return named

    def _tell(self, endings: Found, slots: Index, records: Index, out: Results) -> None:
        """endings: by row, in the pool of these devices."""
        place_of = {row: at for at, row in enumerate(self.rows(slots).tolist())}
        for row, update in endings:
            slot, record = slots.item(place_of[row]), records.item(place_of[row])
            out.incident(record, self._message(slot, update, out.source(record)))

    def abandon(self, slots: Index, features: Names, stored: Arrays) -> list[Incident]:
        pool = IncidentPool(IncidentSettings(), len(features))
        rows = pool.add(features, len(slots))  # In a new pool, these count from 0.
        pool.table.load(rows, stored)
        return [self._message(slots[row], update) for row, update in pool.lose(rows)]

    def drop(self, slots: Index, features: Names) -> list[Incident]:
        out = []
        for pool, members in self.by_pool(slots):
            own, rows = slots[members], self.rows(slots[members])
            dropped = np.isin(self.fleet.features(own[0]).names, features)
            slot_of = dict(zip(rows.tolist(), own.tolist(), strict=True))
            for row, update in pool.relearn(rows, np.tile(dropped, (len(rows), 1))):
                out.append(self._message(slot_of[row], update))
        return out

    def id_of(self, slot: int, detected: Ints) -> str:
        return self._id(slot, *_moment(detected))

    def open_ids(self, slots: Index) -> list[list[str]]:
        """Of each device's open incidents, oldest first."""
        ids: list[list[str]] = [[] for _ in slots]
        for pool, members in self.by_pool(slots):
            state = pool.open_incidents(self.rows(slots[members]))
            for at, detected in zip(members[state.device].tolist(), state.detected, strict=True):
                ids[at].append(self.id_of(slots[at], detected))
        return ids

    def _follow_naming(self, stream: Stream, first_index: Ints, out: Results) -> None:
        named_from, runs = self.state["named_from"], stream.runs
        if all(partition.named_from == NEVER for partition in self.fleet.partitions.values()):
            return
        for run in np.flatnonzero(named_from[runs.slots] > first_index).tolist():
            slot, records = (
                runs.slots.item(run),
                stream.records[runs.first[run] : runs.last[run] + 1],
            )
            before = out.batch.offsets[records].searchsorted(self.fleet.partition(slot).named_from)
            if before < len(records):
                named_from[slot] = first_index[run] + before

    def _topic(self, slot: int, index: int) -> str:
        is_named = index >= self.state["named_from"][slot]
        return self.fleet.partition(slot).partition.topic if is_named else ""

    def _id(self, slot: int, index: int, time: int | None) -> str:
        return incident_id(self.fleet.names[slot], index, time, self._topic(slot, index))

    def _message(self, slot: int, update: IncidentUpdate, source: Source | None = None) -> Incident:
        topic = self._topic(slot, update.detected_index)
        return make_incident(self.fleet.names[slot], update, source, topic)


def _moment(detected: Ints) -> tuple[int, int | None]:
    index, time = detected.tolist()
    return index, None if time == NO_TIME else time
