"""`peers`: sum up each device's readings step by step, for the job that compares its cohort."""

from collections.abc import Mapping

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.counters import COUNTER
from swcpd_stream.detection.incidents.settings import IncidentSettings, Rules
from swcpd_stream.detection.pool import FeatureTable
from swcpd_stream.detection.table import Column, Table
from swcpd_stream.events import Mark, Receipt, Source
from swcpd_stream.monitor.angles import angles_among
from swcpd_stream.monitor.averaging import average_buckets, bucket_columns
from swcpd_stream.monitor.clock import SECOND, microseconds
from swcpd_stream.monitor.fleet import FeatureSet, FeatureStage, Fleet
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.labels import Labels
from swcpd_stream.monitor.partitions import PartitionState
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.stream import Index, Ints, Runs, Stream, groups
from swcpd_stream.monitor.summaries import Summaries, Terms, Word
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.settings.model import Profile
from swcpd_stream.settings.parsers import label_name

PATIENCE = 4  # Steps that a device is waited for.
GRACE = 3  # A device that is new has this part of a step to be heard.


class Summarising(FeatureStage[FeatureTable]):
    """The step that each device is still in. It ends with the device's first reading after it."""

    section = "summaries"
    bytes_elsewhere = 3000  # Its series, that one's key, and a share of a snapshot in flight.

    def __init__(self, fleet: Fleet, labels: Labels) -> None:
        super().__init__(fleet)
        self._labels, self._cohorts = labels, fleet.objects("cohort", str)
        self._length = microseconds(fleet.settings.fleet.peer_step)

    def applies_to(self, profile: Profile) -> bool:
        return bool(profile.peers) and profile.incidents is not None

    def state_settings(self, profile: Profile) -> tuple[object, ...]:
        return (self._length,)

    def make_pool(self, profile: Profile, width: int) -> FeatureTable:
        columns = bucket_columns(width) | {
            # The reading that began the step, from which a counter's rate is taken.
            "first_time": Column("<i8", fill=NO_TIME),
            "first_value": Column("<f8", (width,), np.nan, (0,)),
        }
        return FeatureTable(width, Table(columns))

    def summarise(self, placed: Placed, counters: Array, first_index: Ints, out: Results) -> None:
        """first_index: for each device, that of its first reading here."""
        group, stream, values = placed
        runs, length = stream.runs, self._length
        if group not in self.pools:
            if self._cohorts:  # Its profile may have had peers before.
                own = runs.slots.tolist()
                self._join(own, [""] * len(own), stream.times[runs.first] // length, out)
            return
        table = self.pools[group].table
        at, starts, means = average_buckets(
            table, self.rows(runs.slots), runs, stream.times, values, length
        )
        if not len(at):
            return
        slots, times, is_rate = stream.slots[at], stream.times[at], counters[at] >= COUNTER
        means = np.where(is_rate, self._rates(table, slots, times, values[at]), means)
        profile, steps = self.fleet.profiles[group.profile], starts // length
        labels = self._labels.of(slots, stream.records[at])
        names = tuple(label_name(field) for field in profile.peers if field != "@all")
        shared = dict(zip(map(id, labels), labels, strict=True))  # Few, among many devices.
        named = {key: cohort_of(names, each) for key, each in shared.items()}
        cohorts = [named[key] for key in map(id, labels)]
        self._join(slots.tolist(), cohorts, steps, out)
        last_index = runs.spread(first_index - runs.first)[at] + at - 1
        # The worker stops waiting for a device, and a back-test must decide alike.
        in_time = (starts != NO_TIME) & (times // length <= steps + PATIENCE)
        wanted = np.flatnonzero(in_time & np.fromiter(map(bool, cohorts), bool))
        for features, members in self.fleet.by_feature_set(slots[wanted]):
            angles = angles_among(features.names, profile)  # These have no median.
            means[wanted[members, None], [name in angles for name in features.names]] = np.nan
            for _, alike in groups(self.fleet.partition_of(slots[wanted[members]])):
                places = (chosen := wanted[members[alike]]).tolist()
                summaries = Summaries(
                    source=self._source(slots[places[0]]),
                    length=length,
                    terms=self._terms(features),
                    cohorts=[cohorts[place] for place in places],
                    devices=[self.fleet.names[slot] for slot in slots[chosen].tolist()],
                    labels=[labels[place] for place in places],
                    steps=steps[chosen],
                    last_index=last_index[chosen],
                    values=means[chosen],
                    is_rate=is_rate[chosen],
                )
                out.output.summaries.append(summaries)

    def pass_on(
        self, mark: Mark, stream: Stream, receipts: Mapping[int, Receipt], out: Results
    ) -> None:
        """A mark that applies just before these readings is meant for peers' incidents too."""
        for slot, time in zip(stream.slots.tolist(), stream.times.tolist(), strict=True):
            if slot in self._cohorts and time != NO_TIME:
                cohort, device = self._cohorts[slot], self.fleet.names[slot]
                word = Word(
                    self._source(slot),
                    time // self._length,
                    cohort,
                    device,
                    mark,
                    receipts.get(slot),
                )
                out.output.summaries.append(word)

    def cohort(self, slot: int) -> str | None:
        return self._cohorts.get(slot)

    def complete(self, partition: PartitionState) -> int | None:
        """The last step of which no more summaries are expected. None before any has a time."""
        slots, now = self.fleet.slots_of(partition), partition.clock.newest
        starts = [pool.table["start"][self.rows(slots[own])] for pool, own in self.by_pool(slots)]
        if now == NO_TIME:
            return None
        length = self._length
        steps = np.concatenate([np.zeros(0, np.int64), *starts]) // length
        awaited = steps[steps >= now // length - PATIENCE]
        return int(awaited.min(initial=(now - length // GRACE) // length)) - 1

    def _rates(self, table: Table, slots: Index, times: Ints, values: Array) -> Array:
        """Per second, from the reading that began each step to the one that ended it."""
        runs = Runs(slots)
        rows = self.rows(runs.slots)
        seconds = (times - runs.previous(times, table["first_time"][rows]).astype(float)) / SECOND
        with np.errstate(all="ignore"):
            rates = (values - runs.previous(values, table["first_value"][rows])) / seconds[:, None]
        table["first_time"][rows], table["first_value"][rows] = times[runs.last], values[runs.last]
        return np.where(np.isfinite(rates) & (rates >= 0), rates, np.nan)

    def _join(self, slots: list[int], cohorts: list[str], steps: Ints, out: Results) -> None:
        """Each device is in this cohort from this step on. The one that it was in is told so."""
        for at, (slot, cohort) in enumerate(zip(slots, cohorts, strict=True)):
            if (old := self._cohorts.get(slot, "")) != cohort:
                if old:
                    word = Word(
                        self._source(slot), int(steps[at]), old, self.fleet.names[slot], None
                    )
                    out.output.summaries.append(word)
                    del self._cohorts[slot]
                if cohort:
                    self._cohorts[slot] = cohort

    def _source(self, slot: int) -> Source | None:
        state = self.fleet.partition(slot)
        topic, number = state.partition
        return None if state.is_files else {"topic": topic, "partition": number}

    def _terms(self, features: FeatureSet) -> Terms:
        incidents, names = self.fleet.profiles[features.profile].incidents, features.names
        assert incidents is not None
        rules = Rules.of(incidents, names)
        not_high, not_low = rules.ignored[0].astype(int)
        # Only if it is set: peers go on proving a fault, whereas a device's own normal goes stale.
        wait = incidents.accept_after
        is_set = wait is not IncidentSettings.accept_after
        return Terms(
            features=names,
            sides=(not_low - not_high).tolist(),
            min_effects=rules.min_effect[0].astype(float).tolist(),
            sensitivity=incidents.sensitivity,
            accept_after=microseconds(wait) if wait and is_set else None,
        )


def cohort_of(names: tuple[str, ...], labels: Mapping[str, str]) -> str:
    """Empty for a device that lacks one of the labels.

    >>> cohort_of(("site", "model"), {"model": "K2", "site": "lyon"}), cohort_of((), {})
    ('site=lyon, model=K2', '@all')
    """
    try:
        return ", ".join([f"{name}={labels[name]}" for name in names]) or "@all"
    except KeyError:
        return ""
