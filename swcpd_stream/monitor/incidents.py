"""Give readings to the incident detector, and turn what it finds into incident messages."""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import (
    IncidentPool,
    IncidentSettings,
    IncidentUpdate,
    OpenIncidents,
)
from swcpd_stream.detection.pool import NO_TIME, Names
from swcpd_stream.events import Incident, Severity, incident_id, make_incident
from swcpd_stream.monitor.fleet import FeatureStage
from swcpd_stream.monitor.interface import OpenIncident, Results
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.snapshot import Arrays
from swcpd_stream.monitor.stream import Index, Ints, Runs
from swcpd_stream.settings.model import Profile

MOST_LISTED = 50  # Open incidents that a census names. Each is a time series in Prometheus.


@dataclass(frozen=True)
class IncidentHistory:
    """Which incident each device had open as some readings went by."""

    runs: Runs
    before: OpenIncidents  # By run.
    positions: Index  # Ascending: the reading that decided each of `updates`.
    updates: list[IncidentUpdate]

    def open_at(self, position: int, device: str) -> str | None:
        run = int(np.searchsorted(self.runs.last, position))
        latest = int(np.searchsorted(self.positions, position, "right")) - 1
        if latest < 0 or self.positions[latest] < self.runs.first[run]:
            return _id_of(device, self.before, run) if self.before.is_open[run] else None
        update = self.updates[latest]
        if update.state == "ended":
            return None
        return incident_id(device, update.detected_index, update.detected_time)


class Incidents(FeatureStage[IncidentPool]):
    """Each device's incident detector. An incident that loses its device's history ends as lost."""

    section = "incidents"

    def applies_to(self, profile: Profile) -> bool:
        return profile.incidents is not None

    def make_pool(self, profile: Profile, width: int) -> IncidentPool:
        return IncidentPool(profile.incidents or IncidentSettings(), width)

    def watch(
        self, placed: Placed, first_index: Ints, counters: Array, out: Results
    ) -> IncidentHistory | None:
        """first_index: for each device, that of its first reading here."""
        group, stream, values = placed
        if group not in self.pools:
            return None
        pool, runs, rows = self.pools[group], stream.runs, self.rows(stream.runs.slots)
        before = pool.open_incidents(rows)
        found = pool.update(rows, runs.counts, stream.times, values, first_index, counters)
        for at, update in found:
            out.incident(int(stream.records[at]), self.fleet.names[stream.slots[at]], update)
        positions = np.array([at for at, _ in found], np.intp)
        return IncidentHistory(runs, before, positions, [update for _, update in found])

    def lose(self, slots: Index, records: Index, out: Results) -> None:
        for pool, members in self.by_pool(slots):
            rows = self.rows(slots[members])
            member_of = dict(zip(rows.tolist(), members.tolist(), strict=True))
            for row, update in pool.lose(rows):
                own = member_of[row]
                out.incident(int(records[own]), self.fleet.names[slots[own]], update)

    def abandon(self, devices: list[str], features: Names, stored: Arrays) -> list[Incident]:
        pool = IncidentPool(IncidentSettings(), len(features))
        rows = pool.add(features, len(devices))  # In a new pool, these count from 0.
        pool.table.load(rows, stored)
        return [make_incident(devices[row], update, None) for row, update in pool.lose(rows)]

    def count_learning(self, slots: Index) -> int:
        pools = self.by_pool(slots)
        return sum(int((~pool.is_warm(self.rows(slots[members]))).sum()) for pool, members in pools)

    def open_now(self, slots: Index) -> tuple[dict[Severity, int], list[OpenIncident]]:
        """How many are open, and the worst of them: critical ones first, then by score."""
        counts: dict[Severity, int] = {"warning": 0, "critical": 0}
        worst: list[OpenIncident] = []
        for pool, members in self.by_pool(slots):
            state = pool.open_incidents(self.rows(slots[members]))
            found = np.flatnonzero(state.is_open)
            critical = state.is_critical[found]
            counts["critical"] += int(critical.sum())
            counts["warning"] += int((~critical).sum())
            for at in found[np.lexsort((-state.score[found], ~critical))[:MOST_LISTED]].tolist():
                slot = int(slots[members[at]])
                device = self.fleet.names[slot]
                worst.append(
                    OpenIncident(
                        device=device,
                        incident=_id_of(device, state, at),
                        feature=self.fleet.features(slot).names[state.feature[at]],
                        severity="critical" if state.is_critical[at] else "warning",
                        score=float(state.score[at]),
                    )
                )
        worst.sort(key=lambda one: (one.severity != "critical", -one.score, one.device))
        return counts, worst[:MOST_LISTED]


def _id_of(device: str, state: OpenIncidents, at: int) -> str:
    time = int(state.detected_time[at])
    return incident_id(device, int(state.detected_index[at]), None if time == NO_TIME else time)
