"""Give readings to the incident detector, and turn what it finds into incident messages."""

import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import Asked, IncidentPool, IncidentSettings, IncidentUpdate
from swcpd_stream.detection.incidents.constants import BLOCK, SLOTS
from swcpd_stream.detection.incidents.pool import Found
from swcpd_stream.detection.pool import NO_TIME, Names
from swcpd_stream.events import (
    Incident,
    Mark,
    Source,
    incident_id,
    make_incident,
    plain_incident_id,
)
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
    before: dict[int, list[str]]  # By run: the ids of those that were open, oldest first.
    positions: Index  # Ascending: the reading that decided each of `told`.
    told: list[Incident]

    def open_at(self, position: int) -> str | None:
        """The id of the newest."""
        run = int(np.searchsorted(self.runs.last, position))
        ids = dict.fromkeys(self.before.get(run, ()))
        since = slice(*np.searchsorted(self.positions, [self.runs.first[run], position + 1]))
        for message in self.told[since]:
            ids[message.incident] = None
            if message.state == "ended":
                del ids[message.incident]
        return next(reversed(ids), None)


class Incidents(FeatureStage[IncidentPool]):
    """Each device's incident detector. An incident that loses its device's history ends as lost."""

    section = "incidents"

    def __init__(self, fleet: Fleet, *, trace: bool = False) -> None:
        super().__init__(fleet)
        # By the index of its detection: the id of each recent incident, and whether it has ended.
        self._ids = fleet.objects("incident_ids", dict[int, tuple[str, bool]])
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
        before = self._open_ids(pool, runs.slots)
        pool.traced = [] if self._trace else None
        found = pool.update(rows, runs.counts, stream.times, values, first_index, counters, asked)
        told = [
            self._say(stream.slots.item(at), one, stream.records.item(at), out) for at, one in found
        ]
        if self._trace:
            out.output.judged += self._judged(pool, placed, first_index)
        positions = np.array([at for at, _ in found], np.intp)
        return IncidentHistory(runs, before, positions, told)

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
                cut = pool.relearn(rows, np.tile(features, (len(rows), 1)))
                endings = [(row, replace(update, outcome="relearnt")) for row, update in cut]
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
            self._say(slots.item(place_of[row]), update, records.item(place_of[row]), out)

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
        index, time = detected.tolist()
        return self._id(slot, index, None if time == NO_TIME else time)

    def open_ids(self, slots: Index) -> list[list[str]]:
        """Of each device's open incidents, oldest first."""
        ids: list[list[str]] = [[] for _ in slots]
        for pool, members in self.by_pool(slots):
            for at, own in self._open_ids(pool, slots[members]).items():
                ids[members[at]] = own
        return ids

    def _open_ids(self, pool: IncidentPool, slots: Index) -> dict[int, list[str]]:
        state, ids = pool.open_incidents(self.rows(slots)), defaultdict(list)
        for at, detected in zip(state.device.tolist(), state.detected, strict=True):
            ids[at].append(self.id_of(slots.item(at), detected))
        return ids

    def _id(self, slot: int, index: int, time: int | None) -> str:
        known = self._ids.get(slot, {}).get(index)
        return known[0] if known else plain_incident_id(self.fleet.names[slot], index, time)

    def _say(self, slot: int, update: IncidentUpdate, record: int, out: Results) -> Incident:
        if (
            update.state == "open"
            and out.batch.offsets[record] >= self.fleet.partition(slot).named_from
        ):
            name = incident_id(self.fleet.names[slot], update)
            self._ids.setdefault(slot, {})[update.detected_index] = name, False
        out.incident(record, message := self._message(slot, update, out.source(record)))
        return message

    def _message(self, slot: int, update: IncidentUpdate, source: Source | None = None) -> Incident:
        name = self._id(slot, update.detected_index, update.detected_time)
        known = self._ids.get(slot, {})
        if update.state == "ended" and update.detected_index in known:
            del known[update.detected_index]  # To keep them in the order of their endings.
            known[update.detected_index] = name, True  # A mark may still name it.
            for index in [index for index, (_, has_ended) in known.items() if has_ended][:-SLOTS]:
                del known[index]
        return make_incident(self.fleet.names[slot], update, source, name)
