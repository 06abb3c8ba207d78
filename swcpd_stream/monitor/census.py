"""The state of each device, and the fleet in numbers. It asks the stages, and changes nothing."""

from collections import Counter
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.methods import traits
from swcpd_stream.monitor.changes import Changes
from swcpd_stream.monitor.conditions import Conditions
from swcpd_stream.monitor.fleet import Fleet
from swcpd_stream.monitor.incidents import Incidents
from swcpd_stream.monitor.interface import (
    DEVICE_STATES,
    WORST_INCIDENTS,
    Census,
    OpenIncident,
    Tally,
)
from swcpd_stream.monitor.marking import Marking
from swcpd_stream.monitor.presence import Presence
from swcpd_stream.monitor.stream import Index, Mask, groups

WATCHING, LEARNING, PAUSED, SILENT, ASLEEP = range(len(DEVICE_STATES))
MOST_LABEL_SETS = 200  # Each makes time series in Prometheus.


@dataclass(frozen=True)
class States:
    """What devices are doing."""

    fleet: Fleet
    presence: Presence
    conditions: Conditions
    marking: Marking
    changes: Changes
    incidents: Incidents

    def of(self, slots: Index, is_learning: Mask, idle: int = 0) -> Index:
        states = np.where(is_learning, LEARNING, WATCHING)
        states[self.is_paused(slots)] = PAUSED
        silent, usual = self.presence.silences(slots, idle)
        is_muted = np.array([profile.mutes("silent", None) for profile in self.fleet.profiles])
        states[silent] = SILENT
        states[usual | silent & is_muted[self.fleet.profile_of(slots)]] = ASLEEP
        states[np.flatnonzero(silent)[self.presence.is_excused(slots[silent], idle)]] = PAUSED
        return states

    def is_paused(self, slots: Index) -> Mask:
        return self.conditions.is_paused(slots) | self.marking.is_paused(slots)

    def is_learning(self, slots: Index) -> Mask:
        """Without incidents, it is enough to have warmed up for changes."""
        is_warm = self.changes.is_warm(slots)
        for pool, members in self.incidents.by_pool(slots):
            is_warm[members] = pool.is_warm(self.incidents.rows(slots[members]))
        return ~is_warm

    def learnt(self, slots: Index) -> Array:
        """How far that has got, from 0 to 1."""
        shares = self.changes.is_warm(slots).astype(float)
        for pool, members in self.incidents.by_pool(slots):
            shares[members] = pool.learnt(self.incidents.rows(slots[members]))
        return shares

    def census(self) -> Census:
        fleet, incidents, slots = self.fleet, self.incidents, self.fleet.all_slots()
        states, is_cold = np.empty_like(slots), ~self.changes.is_warm(slots)
        for number, own in groups(fleet.partition_of(slots)):
            states[own] = self.of(slots[own], is_cold[own], fleet.partitions[number].idle)
        counted = {name: slots[states == code] for code, name in enumerate(DEVICE_STATES)}
        parts: dict[str, list[Index]] = {"learning": [], "warning": [], "critical": []}
        alive, worst = slots[~self.presence.is_expired(slots)], []
        for pool, members in incidents.by_pool(alive):
            own, rows = alive[members], incidents.rows(alive[members])
            found = pool.open_incidents(rows)
            parts["learning"].append(own[~pool.is_warm(rows)])
            parts["warning"].append(own[found.device[~found.is_critical]])
            parts["critical"].append(own[found.device[found.is_critical]])
            listed = np.lexsort((-found.score, ~found.is_critical))[:WORST_INCIDENTS]
            if len(listed):
                now = np.fmax.reduce(pool.now(rows[found.device[listed]]).score, axis=1)
            for place, at in enumerate(listed.tolist()):
                slot = own.item(found.device[at])
                worst.append(
                    OpenIncident(
                        device=fleet.names[slot],
                        incident=incidents.id_of(slot, found.detected[at]),
                        feature=fleet.features(slot).names[found.feature[at]],
                        severity="critical" if found.is_critical[at] else "warning",
                        score=found.score.item(at),
                        score_now=now.item(place),
                        labels=fleet.labels(slot),
                    )
                )
        worst.sort(key=lambda one: (one.severity != "critical", -one.score, one.device))
        counted |= {name: np.concatenate([slots[:0], *own]) for name, own in parts.items()}
        return Census(
            tallies=self._by_labels(slots, counted),
            devices={one.partition: len(one.slots) for one in fleet.partitions.values()},
            false_events_per_day=self._false_events_per_day(slots[states < SILENT]),
            worst=worst[:WORST_INCIDENTS],
        )

    def _by_labels(self, slots: Index, counted: dict[str, Index]) -> list[Tally]:
        """The commonest sets of labels have a tally each, and all others share one without any."""
        fleet, own = self.fleet, self.fleet.own_labels
        keys = np.zeros(len(fleet.names), np.int64)
        keys[np.fromiter(own, np.intp, len(own))] = np.fromiter(map(hash, own.values()), np.int64)
        _, first, kinds, sizes = np.unique(keys[slots] + fleet.profile_of(slots), True, True, True)
        keys[slots] = kinds
        counts = {name: np.bincount(keys[of], minlength=len(sizes)) for name, of in counted.items()}
        order = np.argsort(-sizes, kind="stable")
        tallies = [
            Tally(
                fleet.labels(slots[first[kind]]),
                Counter({k: n.item(kind) for k, n in counts.items()}),
            )
            for kind in order[:MOST_LABEL_SETS]
        ]
        if len(rest := order[MOST_LABEL_SETS:]):
            tallies.append(Tally({}, Counter({k: int(n[rest].sum()) for k, n in counts.items()})))
        return tallies

    def _false_events_per_day(self, slots: Index) -> float:
        total, day = 0.0, timedelta(days=1)
        for number, members in groups(self.fleet.profile_of(slots)):
            detector = self.fleet.profiles[number].detector
            if not traits(detector.method).has_budget:
                continue
            if isinstance(detector.false_alarm_every, timedelta):
                total += len(members) * (day / detector.false_alarm_every)
            else:
                seconds = self.presence.seconds_seen(slots[members])
                rates = self.changes.readings(slots[members])[seconds > 0] / seconds[seconds > 0]
                total += rates.sum() * day.total_seconds() / detector.false_alarm_every
        return float(total)
