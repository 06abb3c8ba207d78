"""The one place that commits: when, with what, and what follows from the result.

The broker's part runs in the background while batches go on.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field
from typing import TypeVar

import structlog
from confluent_kafka import TopicPartition
from msgspec.structs import replace

from swcpd_stream.errors import RetryLaterError
from swcpd_stream.events import DeadLetter, Event, Heartbeat, Incident, Message, Notice, encode
from swcpd_stream.kafka.claims import Claim, Claims, Phase
from swcpd_stream.kafka.cloudevents import Item, Outgoing, to_messages
from swcpd_stream.kafka.cluster import in_background
from swcpd_stream.kafka.delivery import Writes, make_delivery, transaction_seconds
from swcpd_stream.kafka.journal import Health, Journal
from swcpd_stream.kafka.membership import Membership, TransactionalId
from swcpd_stream.kafka.pacing import REPLAY_SECONDS, CommitSize
from swcpd_stream.kafka.reader import BATCH_RECORDS
from swcpd_stream.kafka.state_log import CHECKPOINT
from swcpd_stream.kafka.topics import Surveyor
from swcpd_stream.monitor.interface import Entry, Partition
from swcpd_stream.observe.observer import Observer
from swcpd_stream.settings.model import KafkaSettings

STUCK_SECONDS = 10.0
QUIET_SECONDS = 5.0
WAIT_SECONDS = 0.05
UNAWAITED_SECONDS = 0.5
BATCH_SECONDS = 0.1  # About how long an event has waited for its batch to gather and be processed.
KEY_SHARE = 0.1  # Of a message: room for the key and the framing beside a piece of a snapshot.

Kind = TypeVar("Kind", bound=Item)

log = structlog.get_logger()


@dataclass
class Commit:
    """The claims forget what goes in here, so if it fails they must be restored."""

    kafka: KafkaSettings
    message_bytes: int
    began: float = field(default_factory=time.monotonic)
    arrived: float | None = None  # When the record of its oldest item did.
    claims: list[Claim] = field(default_factory=list)
    items: list[Item] = field(default_factory=list)
    item_bytes: int = 0
    snapshots: int = 0
    snapshot_bytes: int = 0
    read_from: dict[str, str] = field(default_factory=dict)  # The ids of its findings' topics.
    writes: Writes = field(default_factory=Writes)

    @property
    def size(self) -> int:
        return self.item_bytes + self.snapshot_bytes

    def gather(self, claims: Sequence[Claim], most_bytes: int, save_all: bool) -> None:
        """All of their output, and as many snapshots as are due and fit beside it."""
        self.item_bytes = sum(claim.item_bytes for claim in claims)
        most_bytes = max(most_bytes, self.item_bytes + most_bytes // 2)  # A storm leaves room too.
        # Whoever is furthest behind goes first, for the room may not last.
        for claim in sorted(claims, key=lambda claim: -claim.pace.due):
            everything = save_all or claim.phase is Phase.RETIRING
            saved = self._save(claim, most_bytes - self.size, everything)
            if saved or claim.has_news:
                self._take(claim, saved, everything)

    def of_type(self, kind: type[Kind]) -> list[Kind]:
        return [item for item in self.items if isinstance(item, kind)]

    def _save(self, claim: Claim, room: int, everything: bool) -> list[Entry]:
        pace, engine = claim.pace, claim.engine
        if room <= 0 or not (claim.unsaved if everything else pace.is_due):
            return []
        if everything:
            saved = engine.save(claim.partition, claim.unsaved, room)
        else:
            saved = engine.save(claim.partition, int(pace.due), pace.room(room))
        pace.note_saved(len(saved), sum(map(_size, saved)))
        self.snapshots += len(saved)
        self.snapshot_bytes += sum(len(snapshot or b"") for _, snapshot in saved)
        return saved

    def _take(self, claim: Claim, saved: list[Entry], everything: bool) -> None:
        piece_bytes = int(self.message_bytes * (1 - KEY_SHARE))
        saved = [*saved, *claim.engine.pins(claim.partition)]
        entries = claim.state.write([*claim.entries, *saved], piece_bytes)
        self.writes.snapshots += [self._address(claim, entry) for entry in entries]
        self.items += claim.items
        self.claims.append(claim)
        if claim.is_awaited:
            self.read_from[claim.partition.topic] = claim.checkpoint.topic_id
        if claim.arrived:
            self.arrived = min(claim.arrived, self.arrived or claim.arrived)
        replay_from, clock = claim.engine.replay_point(claim.partition)
        claim.checkpoint = replace(
            claim.checkpoint,
            offset=claim.position,
            replay_from=claim.position if replay_from is None else replay_from,
            clock=clock,
        )
        metadata = encode(claim.checkpoint)
        self.writes.offsets.append(
            TopicPartition(*claim.partition, claim.position, metadata.decode())
        )
        # The copy may lag behind records that gave nothing: to read those again repeats nothing.
        is_needed = everything or saved or claim.is_awaited or claim.entries
        if is_needed or claim.pace.checkpoint_credit > 0:
            copy = CHECKPOINT, metadata
            claim.pace.checkpoint_credit -= _size(copy)
            self.writes.checkpoints.append(self._address(claim, copy))
        claim.items, claim.item_bytes, claim.is_awaited = [], 0, False
        claim.entries, claim.arrived = [], None

    def _address(self, claim: Claim, entry: Entry) -> Outgoing:
        return Outgoing(self.kafka.state(claim.partition.topic), *entry, claim.partition.number)


class Committer:
    def __init__(
        self,
        kafka: KafkaSettings,
        message_bytes: int,
        claims: Claims,
        membership: Membership,
        observer: Observer,
        health: Health,
        surveyor: Surveyor,
    ) -> None:
        self.message_bytes = message_bytes
        self.size = CommitSize(claims.batch_bytes, BATCH_RECORDS, transaction_seconds(kafka))
        self.worked = 0.0  # Seconds that batches have taken since snapshots were last paced.
        self.identity = TransactionalId(kafka)
        self.heartbeat: Heartbeat | None = None  # It goes with the next commit, or makes one.
        self._kafka = kafka
        self._surveyor = surveyor
        self._claims = claims
        self._membership = membership
        self._observer = observer
        self._health = health
        self._journal = Journal()
        self._delivery = make_delivery(kafka, self.identity)
        self._flight: Commit | None = None
        self._job: Future[float] | None = None
        self._failing_since: float | None = None
        self._paced = self._last_restoring = time.monotonic()
        self._launch(lambda: self._delivery.prepare(message_bytes))

    @property
    def is_busy(self) -> bool:
        return self._job is not None

    @property
    def is_full(self) -> bool:
        """Whether so much output waits that nothing more should be read."""
        return sum(claim.item_bytes for claim in self._claims) > self.size.bytes

    def involves(self, partition: Partition) -> bool:
        claims = self._flight.claims if self._flight else []
        return any(claim.partition == partition for claim in claims)

    def step(self, save_all: bool) -> None:
        """Begin a commit, if one is due and none is in flight."""
        self.collect(0)
        if self.is_busy:
            return
        self._let_trouble_lapse()
        for claim in self._claims.in_phase(Phase.RETIRING):
            if not claim.has_news and not claim.unsaved:
                self._claims.restore_anew(claim)
        elapsed = time.monotonic() - self._paced
        is_urgent = save_all or self.is_full or self._claims.in_phase(Phase.RETIRING)
        if is_urgent or elapsed >= self._pause():
            self._paced += elapsed
            claims = [claim for claim in self._claims if claim.may_commit]
            cycles = elapsed / max(self._kafka.snapshot_every.total_seconds(), 1e-3)
            cycles, self.worked = max(cycles, self.worked / REPLAY_SECONDS), 0.0
            for claim in claims:
                claim.pace.advance(claim.unsaved, cycles, claim.is_behind)
            self._begin(claims, save_all)

    def drain(self, claims: Sequence[Claim], seconds: float) -> None:
        """Commit their output and save their devices, as far as the time allows."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.collect(WAIT_SECONDS)
            kept = [claim for claim in claims if claim in self._claims and claim.may_commit]
            if not self.is_busy and not self._begin(kept, save_all=True):
                return

    def collect(self, seconds: float) -> None:
        """Wait a little for the commit in flight, and deal with its result."""
        if self._job is None:
            time.sleep(seconds)
        elif wait([self._job], seconds).done:
            job, flight, self._job, self._flight = self._job, self._flight, None, None
            try:
                ended = job.result()
                if flight and all(claim in self._claims for claim in flight.claims):
                    self._delivery.conclude(flight.writes, self._membership)
            except RetryLaterError as error:
                self._failed(flight, str(error))
            else:
                self._succeeded(flight, ended)
        elif time.monotonic() - self._launched > STUCK_SECONDS:
            self._health.report("commit", "commit_stuck", self._stuck_message())

    def close(self) -> None:
        self._delivery.close()
        self.identity.release()

    def _pause(self) -> float:
        """Seconds between commits. Nobody waits for one that holds no finding."""
        seconds = self._kafka.commit_every.total_seconds()
        if any(claim.is_awaited or claim.entries for claim in self._claims):
            return seconds - BATCH_SECONDS
        is_due = any(claim.pace.is_due for claim in self._claims)
        return seconds if is_due else max(seconds, UNAWAITED_SECONDS)

    def _begin(self, claims: Sequence[Claim], save_all: bool) -> bool:
        commit = Commit(self._kafka, self.message_bytes)
        writes = commit.writes
        if any(c.has_news or (c.unsaved if save_all else c.is_due_to_save) for c in claims):
            writes.group_metadata = self._membership.group_metadata()
        if writes.group_metadata is not None:
            commit.gather(claims, self.size.bytes, save_all)
        findings = sum(isinstance(item, Message) for item in commit.items)
        if self.heartbeat:
            commit.items.append(self.heartbeat)
            self.heartbeat = None
        elif not commit.claims:
            return False
        writes.output = to_messages(commit.items, self._kafka, self.message_bytes)
        self._flight = commit

        def publish() -> None:
            self._surveyor.confirm(commit.read_from)
            self._delivery.prepare(commit.message_bytes)
            log.debug("commit_begun", items=findings, snapshots=commit.snapshots)
            self._delivery.publish(writes)

        self._launch(publish)
        return True

    def _launch(self, call: Callable[[], None]) -> None:
        self._launched = time.monotonic()

        def timed() -> float:
            call()
            return time.monotonic()

        self._job = in_background("commit", timed)

    def _let_trouble_lapse(self) -> None:
        """A worker that is left with nothing to commit has no success to end its trouble."""
        now = time.monotonic()
        if not all(claim.may_commit for claim in self._claims):
            self._last_restoring = now
        elif now - max(self._launched, self._last_restoring) > QUIET_SECONDS:
            self._end_trouble()

    def _end_trouble(self) -> None:
        self._failing_since = None
        self._health.clear("commit")

    def _succeeded(self, commit: Commit | None, ended: float) -> None:
        if commit is None or commit.claims:  # A heartbeat alone proves too little.
            self._end_trouble()
        if commit is None or not commit.claims:
            return
        self.size.note_commit(ended - self._launched, commit.size, commit.item_bytes, passed=True)
        self._observer.commit_done(
            incidents=commit.of_type(Incident),
            events=commit.of_type(Event),
            notices=commit.of_type(Notice),
            dead_letters=commit.of_type(DeadLetter),
            snapshots=commit.snapshots,
            snapshot_bytes=commit.snapshot_bytes,
            seconds=ended - commit.began,
            latency=commit.arrived and ended - commit.arrived,
        )
        self._journal.write([item for item in commit.items if isinstance(item, Message)])
        log.debug("commit_done", seconds=round(ended - commit.began, 4))

    def _failed(self, commit: Commit | None, cause: str) -> None:
        claims = commit.claims if commit else []
        if commit and claims:
            seconds = time.monotonic() - self._launched
            self.size.note_commit(seconds, commit.size, commit.item_bytes, passed=False)
        self._observer.commit_failed()
        log.warning("commit_failed", cause=cause, partitions=len(claims))
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since > STUCK_SECONDS:
            self._health.report("commit", "commits_failing", f"commits keep failing: {cause}")
        for claim in claims:
            if claim in self._claims:
                self._claims.restore_anew(claim)

    def _stuck_message(self) -> str:
        if self._flight:
            return "a commit is getting no answer from Kafka"
        return (
            "Kafka does not start transactions; check that it has as many brokers as "
            "transaction.state.log.replication.factor, or use --delivery at-least-once"
        )


def _size(entry: Entry) -> int:
    key, value = entry
    return len(key) + len(value or b"")
