"""What goes into the monitor and what comes out."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar, cast

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from swcpd_stream.events import (
    Cohort,
    Event,
    Incident,
    Notice,
    NoticeKind,
    Receipt,
    Severity,
    Source,
    Status,
    make_notice,
)
from swcpd_stream.monitor.summaries import Summaries, Word
from swcpd_stream.readings.batch import NO_TIME, Readings, Refusal
from swcpd_stream.settings.model import Profile

# What becomes of a reading. Tags that are joined count once each as "joined", and their reading
# then counts too. Readings that an `interval` averages are "used".
OUTCOMES = (
    "used",
    "joined",
    "duplicate",
    "late",
    "bad_clock",
    "paused",
    "empty",
    "refused",
    "skipped",
)
DEVICE_STATES = ("watching", "warming_up", "paused", "silent", "asleep")
WORST_INCIDENTS = 50  # That a census names. Each makes time series in Prometheus.

Entry = tuple[bytes, bytes | None]  # A key of the state topic, and its value. None deletes it.
Found = TypeVar("Found")
Finding = TypeVar("Finding", Event, Incident)


class Partition(NamedTuple):
    """What owns a set of devices."""

    topic: str
    number: int


FILES = Partition("", -1)  # All files of a back-test are one stream.


@dataclass(frozen=True)
class Batch:
    """Decoded records, partition after partition."""

    readings: Readings
    spans: Sequence[tuple[Partition, int]]  # Each partition once, with its number of records.
    offsets: NDArray[np.int64]  # (records,), ascending within a span. Unused for FILES.
    source: Callable[[int], Source]  # Where a record came from.
    times: NDArray[np.int64] | None = None  # (records,): Kafka's timestamps, as in `Records`.


def no_records(partition: Partition) -> Batch:
    """For the endings of incidents that no record caused, and which therefore have no source."""
    none = np.zeros(0, np.int64)
    readings = Readings([], none, none.astype(bool), none, [])
    return Batch(readings, [(partition, 1)], none, lambda record: cast(Source, None))


@dataclass(frozen=True)
class DeviceTrace:
    """What one device's detector was given and how it scored that, for the report."""

    device: str
    names: tuple[str, ...]
    first_index: int  # The device's index of the first reading here.
    times: NDArray[np.int64]  # (n,)
    values: NDArray[np.float64]  # (n, names)
    score_indices: NDArray[np.int64]  # (steps,): the device's indices of the scored readings.
    score: NDArray[np.float64]
    threshold: NDArray[np.float64]
    profile: int  # Its place in `Settings.all_profiles`.


@dataclass(frozen=True)
class Judged:
    """What one device's incident detector was given, and what it expected."""

    device: str
    names: tuple[str, ...]
    is_counter: NDArray[np.bool_]  # (names,)
    first_index: int
    times: NDArray[np.int64]  # (n,)
    values: NDArray[np.float64]  # (n, names)
    # From an index on, which may be of an earlier batch: `Bands`, as (4, readings, names).
    bands: list[tuple[int, NDArray[np.float64]]]


@dataclass
class Output:
    """The result of one batch. Events are in the order of their records."""

    events: list[Event] = field(default_factory=list)
    incidents: list[Incident] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    statuses: list[Status] = field(default_factory=list)
    receipts: list[Receipt] = field(default_factory=list)
    summaries: list[Summaries | Word] = field(default_factory=list)  # For the devices' peers.
    cohorts: list[Cohort] = field(default_factory=list)  # At the end of a back-test.
    refusals: list[Refusal] = field(default_factory=list)  # The decoder's too; one a record.
    outcomes: Counter[str] = field(default_factory=Counter)  # Readings, by OUTCOMES.
    error_codes: int = 0  # Values that were taken for missing.
    traces: list[DeviceTrace] = field(default_factory=list)  # Only if the monitor traces.
    judged: list[Judged] = field(default_factory=list)  # Likewise.


class Labelled(NamedTuple):
    profile: Profile
    labels: dict[str, str]


class Results:
    """Stages work device by device; `finish` puts their findings in the order of the records."""

    def __init__(self, batch: Batch, look_up: Callable[[int, str], Labelled]) -> None:
        """`look_up` takes a record and a device."""
        self.output = Output()
        self.batch, self._look_up = batch, look_up
        self._events: list[tuple[int, Event]] = []
        self.incidents: list[tuple[int, Incident]] = []
        self._notices: list[tuple[int, Notice]] = []
        self._refusals = {refusal.record: refusal for refusal in batch.readings.refusals}
        self.count("skipped", len(batch.readings.skipped))

    def count(self, outcome: str, readings: int = 1) -> None:
        if readings:
            self.output.outcomes[outcome] += int(readings)

    def refuse(self, record: int, reason: str, message: str, readings: int = 1) -> None:
        """Make a record a dead letter, and count this many of its readings as refused."""
        self.count("refused", readings)
        self._refusals.setdefault(record, Refusal(record, reason, message))

    def source(self, record: int) -> Source:
        return self.batch.source(record)

    def event(self, record: int, event: Event) -> None:
        self._events.append((record, self._labelled(record, event)))

    def incident(self, record: int, incident: Incident) -> None:
        self.incidents.append((record, self._labelled(record, incident)))

    def notice(
        self,
        record: int,
        kind: NoticeKind,
        device: str,
        summary: str,
        time: int | None,
        *,
        feature: str | None = None,
        ended: bool = False,
    ) -> None:
        profile, labels = self._look_up(record, device)
        if profile.mutes(kind, feature):
            return
        notice = make_notice(
            kind,
            summary,
            device=device,
            feature=feature,
            ended=ended,
            time=None if time == NO_TIME else time,
            source=self.batch.source(record),
        )
        self._notices.append((record, structs.replace(notice, labels=labels)))

    def finish(self) -> Output:
        self.output.events = _by_record(self._events)
        self.output.incidents = _by_record(self.incidents)
        self.output.notices = _by_record(self._notices)
        self.output.refusals = [self._refusals[record] for record in sorted(self._refusals)]
        return self.output

    def _labelled(self, record: int, found: Finding) -> Finding:
        labels = self._look_up(record, found.device).labels
        return structs.replace(found, labels=labels) if labels else found


def _by_record(found: list[tuple[int, Found]]) -> list[Found]:
    return [each for _, each in sorted(found, key=lambda one: one[0])]


class ReplayPoint(NamedTuple):
    """Where replay must begin to rebuild every unsaved device, and the clock as it stood there."""

    offset: int | None  # None: nothing is unsaved, so replay begins at the next record.
    clock: tuple[int, ...]  # Opaque. Give it back to `Monitor.open`.


class Restored(NamedTuple):
    """What a restore has to publish, and the entries that keep the next one from repeating it."""

    items: list[Notice | Incident]
    entries: list[Entry]


class OpenIncident(NamedTuple):
    device: str
    incident: str
    feature: str  # The one most to blame.
    severity: Severity
    score: float
    score_now: float  # Of its device.
    labels: dict[str, str]


class Tally(NamedTuple):
    """Some devices by state, those that are `learning`, and their incidents by severity."""

    labels: dict[str, str]
    counts: Counter[str]


@dataclass(frozen=True)
class Census:
    """The fleet as it stands."""

    tallies: list[Tally]
    devices: dict[Partition, int]
    false_events_per_day: float  # What the budget allows, at the reading rates seen.
    worst: list[OpenIncident] = field(default_factory=list)  # Of those that are open.
    pending_readings: int = 0  # Held back until their time is confirmed, and not yet counted.
    state_bytes: int = 0
    state_budget: int | None = None  # What `max_memory` leaves for that.

    @property
    def states(self) -> dict[str, int]:
        return {state: self.total(state) for state in DEVICE_STATES}

    @property
    def learning(self) -> int:
        """Devices that cannot have an incident yet."""
        return self.total("learning")

    def with_incidents(self, more: list[OpenIncident]) -> "Census":
        """Of these devices or others', that another job has found."""
        tallies: dict[tuple[tuple[str, str], ...], Counter[str]] = {}
        for labels, counts in self.tallies:
            tallies.setdefault(tuple(labels.items()), Counter()).update(counts)
        for incident in more:
            key = tuple(incident.labels.items())
            tallies.setdefault(key if key in tallies else (), Counter())[incident.severity] += 1
        worst = sorted(
            [*self.worst, *more], key=lambda one: (one.severity != "critical", -one.score)
        )
        return replace(
            self,
            tallies=[Tally(dict(labels), counts) for labels, counts in tallies.items()],
            worst=worst[:WORST_INCIDENTS],
        )

    def total(self, name: str) -> int:
        return sum(tally.counts[name] for tally in self.tallies)
