"""The partitions that this worker owns, and each one's way from assignment to running."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

import structlog
from confluent_kafka import OFFSET_BEGINNING
from msgspec.structs import replace

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.events import DeadLetter, HeldPartition, Incident, Mark, Status, format_time
from swcpd_stream.kafka.cloudevents import Item, Outgoing
from swcpd_stream.kafka.engine import Engine, Job
from swcpd_stream.kafka.pacing import SnapshotPace
from swcpd_stream.kafka.reader import Reader, batch_bytes_within
from swcpd_stream.kafka.resume import (
    Checkpoint,
    PartitionOffsets,
    ResumePlan,
    decode_checkpoint,
    partition_notice,
    plan_resume,
)
from swcpd_stream.kafka.state_log import CHECKPOINT, SETTINGS, StateLog, settings_entry
from swcpd_stream.monitor.interface import Entry, Partition
from swcpd_stream.observe.observer import Observer
from swcpd_stream.settings.load import with_deciding
from swcpd_stream.settings.model import Settings

ITEM_BYTES = 2_000
EXCERPT_POINT_BYTES = 200
FEATURE_BYTES = 300


log = structlog.get_logger()


class Phase(Enum):
    LOCATING = auto()  # Waiting for its offsets.
    LOADING = auto()  # Reading its snapshots.
    REPLAYING = auto()  # Reading records whose output is already published.
    RUNNING = auto()
    RETIRING = auto()  # Saving every device, to be restored anew from those snapshots.


@dataclass(eq=False)
class Claim:
    """One partition: how far it has come, and what it has yet to publish."""

    partition: Partition
    job: Job
    engine: Engine
    phase: Phase = Phase.LOCATING
    since: float = field(default_factory=time.monotonic)
    progressed: float = field(default_factory=time.monotonic)  # When its restore last got further.
    state: StateLog = field(default_factory=StateLog)
    snapshots_read: int = 0
    offsets: PartitionOffsets = field(init=False)  # Known from LOADING on.
    clock: tuple[int, ...] | None = None  # What the monitor was opened with.
    # Known from REPLAYING on: the checkpoint that it resumed from, then the last one handed over.
    checkpoint: Checkpoint = field(init=False)
    position: int = 0  # The next offset to read.
    end: int = 0  # Of the partition, at the last survey.
    is_behind: bool = True  # Whether it had then not reached the end of the survey before.
    is_at_end: bool = False  # By a survey since its last tick.
    stamp: int = 0  # Kafka's timestamp of the last record read, in milliseconds.
    # To be committed:
    items: list[Item] = field(default_factory=list)
    is_awaited: bool = False  # Whether any of them is more than a status.
    item_bytes: int = 0
    entries: list[Entry] = field(default_factory=list)
    arrived: float | None = None  # When the record of its oldest item did.
    pace: SnapshotPace = field(default_factory=SnapshotPace)

    @property
    def is_reading(self) -> bool:
        return self.phase in (Phase.REPLAYING, Phase.RUNNING)

    @property
    def may_commit(self) -> bool:
        return self.phase in (Phase.RUNNING, Phase.RETIRING)

    @property
    def unsaved(self) -> int:
        return self.engine.unsaved(self.partition)

    @property
    def has_news(self) -> bool:
        return bool(self.items or self.entries) or self.position != self.checkpoint.offset

    @property
    def is_due_to_save(self) -> bool:
        return self.pace.is_due or (self.phase is Phase.RETIRING and self.unsaved > 0)

    def add(self, *items: Item) -> None:
        self.items += items
        self.is_awaited |= not all(isinstance(item, Status) for item in items)
        self.item_bytes += sum(map(_weight, items))

    def held(self) -> HeldPartition:
        """For a heartbeat."""
        lag = seconds = None
        if self.phase not in (Phase.LOCATING, Phase.LOADING):
            lag = max(self.end - self.position, 0)
            if not (lag and self.is_behind):
                seconds = 0.0
            elif self.stamp > 0:
                seconds = round(max(time.time() - self.stamp / 1000, 0), 1)
        state = "running" if self.phase is Phase.RUNNING else "restoring"
        since = format_time(self.checkpoint.known_since) if state == "running" else None
        return HeldPartition(self.partition.number, state, lag, seconds, since)

    def note_end(self, end: int) -> None:
        self.is_behind, self.end = self.position < self.end, end
        self.is_at_end = self.position >= end

    def note_partitions(self, count: int) -> None:
        """More partitions spread the devices differently."""
        known = self.checkpoint.partitions
        if count > known:
            self.checkpoint = replace(self.checkpoint, partitions=count)
            what = (
                f"the topic grew from {known} to {count} partitions; "
                "devices that moved to another one warm up again there"
            )
            self.add(partition_notice("restarted", self.partition, self.checkpoint.offset, what))


class Claims:
    def __init__(self, settings: Settings, jobs: Sequence[Job], observer: Observer) -> None:
        self.engines = {job: job.make_engine(settings) for job in jobs}
        self.batch_bytes = batch_bytes_within(settings.kafka.memory_limit)
        self.reader = Reader(settings.kafka, self.batch_bytes)
        self._settings = settings
        self._observer = observer
        self._state_reader = Reader(settings.kafka, self.batch_bytes)
        self._claims: dict[Partition, Claim] = {}
        self._counts: Mapping[str, int] = {}
        self._marks: Sequence[Mark] = ()

    def __iter__(self) -> Iterator[Claim]:
        return iter(list(self._claims.values()))

    def __contains__(self, claim: Claim) -> bool:
        return self._claims.get(claim.partition) is claim

    def __getitem__(self, partition: Partition) -> Claim:
        return self._claims[partition]

    def in_phase(self, phase: Phase) -> list[Claim]:
        return [claim for claim in self._claims.values() if claim.phase is phase]

    def held_up(self, seconds: float) -> list[Partition]:
        """Those that have waited this long for their offset or their next snapshot."""
        waiting = self.in_phase(Phase.LOCATING) + self.in_phase(Phase.LOADING)
        return [
            claim.partition for claim in waiting if time.monotonic() - claim.progressed > seconds
        ]

    def inform(self, counts: Mapping[str, int], marks: Sequence[Mark]) -> None:
        """Tell the engines how many partitions the topics have, and the marks that are new."""
        for engine in {*self.engines.values(), *(claim.engine for claim in self)}:
            engine.note_partitions(counts)
            if new := marks[len(self._marks) :]:
                engine.give(new)
        self._counts, self._marks = counts, marks

    def add(self, partition: Partition) -> None:
        job = next(job for job in self.engines if partition.topic in job.topics)
        self._claims[partition] = Claim(partition, job, self.engines[job])
        if not job.is_internal:
            self._observer.partition_assigned(partition)

    def drop(self, claim: Claim) -> None:
        """Forget its devices and whatever it has not committed."""
        del self._claims[claim.partition]
        self.reader.stop(claim.partition)
        self._state_reader.stop(self._state_partition(claim))
        if claim.phase is not Phase.LOCATING:
            claim.engine.close(claim.partition)
        self._observer.partition_closed(claim.partition)

    def abandon(self) -> None:
        """Before closing: the engines go as a whole, and need not forget device after device."""
        self._claims.clear()

    def restore_anew(self, claim: Claim) -> None:
        self.drop(claim)
        self.add(claim.partition)

    def retire(self, claim: Claim) -> None:
        """Read no more, and restore it anew once all that it knows is committed."""
        self.reader.stop(claim.partition)
        claim.phase = Phase.RETIRING

    def located(self, claim: Claim, offsets: PartitionOffsets) -> None:
        claim.offsets, claim.end = offsets, offsets.end
        self._start_loading(claim, decode_checkpoint(offsets.committed.metadata))

    def load(self, seconds: float) -> None:
        """Read one more slice of snapshots."""
        loading = {self._state_partition(claim): claim for claim in self.in_phase(Phase.LOADING)}
        if not loading:
            return
        for partition, fetched in self._state_reader.poll(seconds).items():
            claim = loading[partition]
            if fetched.messages:
                claim.progressed = time.monotonic()
            snapshots = claim.state.read((m.key() or b"\xff", m.value()) for m in fetched.messages)
            claim.engine.restore(claim.partition, snapshots)
            claim.snapshots_read += len(snapshots)
            if fetched.out_of_range:
                self.restore_anew(claim)
            elif fetched.reached >= claim.offsets.state_end:
                self._state_reader.stop(partition)
                self._loaded(claim)

    def replayed(self, claim: Claim) -> None:
        if claim.engine is not self.engines[claim.job]:
            self.retire(claim)
            return
        claim.phase = Phase.RUNNING
        seconds = time.monotonic() - claim.since
        self._observer.partition_restored(
            claim.partition, snapshots=claim.snapshots_read, seconds=seconds
        )
        log.info(
            "partition_restored",
            topic=claim.partition.topic,
            partition=claim.partition.number,
            offset=claim.position,
            snapshots=claim.snapshots_read,
            replayed=claim.checkpoint.offset - claim.checkpoint.replay_from,
            seconds=round(seconds, 2),
        )

    def close(self) -> None:
        self.reader.close()
        self._state_reader.close()

    def _start_loading(self, claim: Claim, checkpoint: Checkpoint | None) -> None:
        claim.phase, claim.state, claim.snapshots_read = Phase.LOADING, StateLog(), 0
        claim.progressed = time.monotonic()
        claim.clock = checkpoint.clock if checkpoint else None
        claim.engine.open(claim.partition, claim.clock)
        log.debug("loading_snapshots", partition=claim.partition, until=claim.offsets.state_end)
        if claim.offsets.state_end:
            self._state_reader.start({self._state_partition(claim): OFFSET_BEGINNING})
        else:
            self._loaded(claim)

    def _loaded(self, claim: Claim) -> None:
        start = "earliest" if claim.job.is_internal else self._settings.kafka.start
        plan = plan_resume(claim.partition, claim.offsets, claim.state.checkpoint, start)
        if not plan.keep_devices:
            self._wipe(claim)
            plan.checkpoint = replace(plan.checkpoint, known_since=time.time_ns() // 1000)
        elif (engine := self._replay_engine(claim, plan)) is not claim.engine or (
            plan.checkpoint.clock != claim.clock
        ):
            # Only the end of the log tells these, so the rare case pays with a second reading.
            claim.engine.close(claim.partition)
            claim.engine = engine
            self._start_loading(claim, plan.checkpoint)
            return
        self._resume(claim, plan)

    def _replay_engine(self, claim: Claim, plan: ResumePlan) -> Engine:
        """A replay must decide as the first pass did, so it takes the settings of that time."""
        deciding = claim.state.deciding
        is_replay = plan.checkpoint.replay_from < plan.checkpoint.offset
        if claim.engine is not self.engines[claim.job] or not is_replay or self._is_current(claim):
            return claim.engine
        try:
            if deciding is not None:
                engine = claim.job.make_engine(with_deciding(self._settings, deciding))
                engine.note_partitions(self._counts)
                engine.give(self._marks)
                return engine
            cause = "they are missing"
        except FixSettingsError as error:
            cause = str(error)
        what = f"it is replayed with the new settings, for the earlier ones are unusable: {cause}"
        claim.add(partition_notice("restarted", claim.partition, plan.checkpoint.offset, what))
        return claim.engine

    def _wipe(self, claim: Claim) -> None:
        claim.add(*claim.engine.lose_all(claim.partition))
        claim.engine.close(claim.partition)
        claim.engine.open(claim.partition)
        claim.entries += [(key, None) for key in claim.state.keys - {CHECKPOINT, SETTINGS}]
        claim.state = StateLog()

    def _resume(self, claim: Claim, plan: ResumePlan) -> None:
        claim.checkpoint, claim.position = plan.checkpoint, plan.checkpoint.replay_from
        told, entries = claim.engine.restored(claim.partition)
        claim.entries += entries
        claim.add(*plan.notices, *told)
        claim.note_partitions(claim.offsets.topic.partitions)
        claim.state.keys.clear()
        self._observer.records_lost(plan.records_lost)
        if claim.engine is self.engines[claim.job] and not self._is_current(claim):
            claim.entries.append(settings_entry(self._settings.deciding))
        claim.phase = Phase.REPLAYING
        log.debug("replaying", partition=claim.partition, since=claim.position)
        self.reader.start({claim.partition: claim.position})
        if claim.position >= claim.checkpoint.offset:
            self.replayed(claim)

    def _is_current(self, claim: Claim) -> bool:
        stored = claim.state.deciding
        current = settings_entry(self._settings.deciding)
        return stored is not None and settings_entry(stored) == current

    def _state_partition(self, claim: Claim) -> Partition:
        return Partition(self._settings.kafka.state(claim.partition.topic), claim.partition.number)


def _weight(item: Item) -> int:
    """About the bytes that it takes in memory, which is more than it takes as a message."""
    if isinstance(item, Status):
        return FEATURE_BYTES * (2 + len(item.features))
    if isinstance(item, Outgoing):
        return FEATURE_BYTES + len(item.value or b"")
    if isinstance(item, DeadLetter):
        return ITEM_BYTES + len(item.value or "")
    if isinstance(item, Incident):
        excerpts = (feature.excerpt for feature in item.features if feature.excerpt)
        return ITEM_BYTES + EXCERPT_POINT_BYTES * sum(len(each.value) for each in excerpts)
    return ITEM_BYTES
