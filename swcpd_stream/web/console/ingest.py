"""Carry the output topics into the database, and know how up to date it is."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import structlog

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.kafka.cluster import Cluster, connected
from swcpd_stream.kafka.marks import mark_of
from swcpd_stream.kafka.reader import Follower, offset_of, partition_of
from swcpd_stream.monitor.clock import SECOND
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.settings.model import Settings
from swcpd_stream.web.console.database import is_corruption, set_aside, wall_time
from swcpd_stream.web.console.pipeline import Gap
from swcpd_stream.web.console.store import Store

POLL_SECONDS = 0.2
ROUND_SECONDS = 1.0  # Between asking Kafka how far the topics reach.
RETRY_SECONDS = 1.0
FORGET_SECONDS = 60.0
BATCH = 2000  # So that a batch of dead letters delays a page by no more than a moment.
HELD_UP = 30 * SECOND  # By an open transaction. A worker's last a few seconds.
FIRST_HEARTBEATS = 20 * SECOND  # Those from before the start go by the workers' own clocks.

log = structlog.get_logger()


@dataclass
class Progress:
    """Written by the thread that reads Kafka, and read by the others."""

    as_of: int | None = None  # All that was published by then is stored. None: still catching up.
    trouble: str | None = None
    missing: tuple[str, ...] = ()  # Topics that do not exist yet.
    held_up: tuple[str, ...] = ()  # Topics in which an open transaction stops `as_of`.
    watched_to: int | None = None  # `as_of`, or earlier if a partition's worker is gone or behind.
    gaps: tuple[Gap, ...] | None = None  # Those partitions, after a minute. None: not known yet.
    is_informed: bool = False  # It has read all history, but for what is held up.
    corruption: str | None = None  # Any thread that finds the database broken says so here.
    set_aside: str | None = None  # Where a broken database went.


class _Goal:
    """Where the logs ended at one `time`. An open transaction keeps a reader from getting there."""

    def __init__(self, cluster: Cluster, follower: Follower) -> None:
        self._cluster, self._follower = cluster, follower
        self.reached: int | None = None  # The time of the one before.
        self._renew()

    def advance(self) -> None:
        if not self.unread():
            self.reached = self.time
            self._renew()

    def _renew(self) -> None:
        self.time, self._then = wall_time(), dict(self._follower.positions)
        self._ends = self._cluster.end_offsets(self._then)

    def unread(self) -> tuple[str, ...]:
        topics = {
            partition.topic
            for partition, now in self._follower.positions.items()
            if now.offset < self._ends.get(partition, 0)
            and now.topic_id == self._then[partition].topic_id
        }
        return tuple(sorted(topics))


class Ingest:
    def __init__(self, settings: Settings, count: Callable[[Iterable[str]], None]) -> None:
        """`count` is told what became of each message."""
        self.progress = Progress()
        self.path = Path(settings.console.database)
        self._kafka, self._keep, self._count = settings.kafka, settings.console.keep, count
        self._store = self._open()
        self._forgot = -FORGET_SECONDS
        self._stamps: dict[Partition, int] = {}

    def run(self, stop: threading.Event) -> None:
        """Outlasts any trouble with Kafka or the file, for the pages must then say so."""
        progress = self.progress
        while not stop.is_set():
            try:
                if not self._is_sound():
                    self._start_anew()
                self._store.migrate()
                self._follow(stop)
            except StopError as error:
                if not progress.trouble:
                    log.warning("kafka_lost", cause=str(error))
                progress.trouble = str(error)
                stop.wait(RETRY_SECONDS)
            except Exception as error:
                if not is_corruption(error):
                    raise
                progress.corruption = str(error)
                stop.wait(RETRY_SECONDS)

    def close(self) -> None:
        self._store.close()

    def _open(self) -> Store:
        try:
            return Store(self.path, self._kafka.output_topic)
        except Exception as error:
            if not is_corruption(error):
                raise
            self._set_aside(str(error))
            return Store(self.path, self._kafka.output_topic)

    def _is_sound(self) -> bool:
        return self.path.exists() and not self.progress.corruption

    def _start_anew(self) -> None:
        progress = self.progress
        progress.as_of = progress.watched_to = progress.gaps = None
        progress.is_informed, self._stamps = False, {}
        self._store.close()
        if progress.corruption:
            self._set_aside(progress.corruption)
        else:
            log.warning("database_deleted", path=str(self.path))
        self._store, progress.corruption = self._open(), None

    def _set_aside(self, cause: str) -> None:
        self.progress.set_aside = str(set_aside(self.path))
        log.error("database_corrupt", cause=cause, set_aside=self.progress.set_aside)

    def _follow(self, stop: threading.Event) -> None:
        kafka, progress, began = self._kafka, self.progress, wall_time()
        topics = [kafka.incidents, kafka.output_topic, kafka.notices, kafka.status, kafka.marks]
        with ExitStack() as stack:

            def follow(names: list[str]) -> Follower:
                follower = Follower(kafka, list(dict.fromkeys(names)), self._store.positions())
                return stack.enter_context(closing(follower))

            findings = follow(topics)
            # Dead letters have a reader of their own, so that no flood of them holds up a page.
            letters = [] if kafka.dead_letters in topics else [follow([kafka.dead_letters])]
            cluster = stack.enter_context(connected(kafka))
            self._store.meet(cluster.id)
            goal = _Goal(cluster, findings)
            while not stop.is_set() and self._is_sound():
                # What was published during a long first read may end incidents that it found open.
                for _ in range(1 if progress.is_informed else 2):
                    looked, until = wall_time(), time.monotonic() + ROUND_SECONDS
                    goal.advance()
                    findings.mark_end(allow_missing=True)
                    while not findings.is_at_end:
                        if stop.is_set():
                            return
                        self._take(findings, POLL_SECONDS)
                    as_of = goal.reached if goal.unread() else goal.time
                progress.held_up = goal.unread() if looked - goal.time > HELD_UP else ()
                progress.missing = tuple(t for one in (findings, *letters) for t in one.missing)
                as_of = as_of or progress.as_of
                self._settle(looked, as_of, knows_workers=looked - began > FIRST_HEARTBEATS)
                while not stop.is_set():
                    is_flooded = any(self._take(one, 0) for one in letters)
                    self._take(findings, 0 if is_flooded else POLL_SECONDS)
                    if time.monotonic() > until:
                        break

    def _settle(self, looked: int, as_of: int | None, knows_workers: bool) -> None:
        progress = self.progress
        self._store.settle(looked, max(as_of or 0, looked - 2 * HELD_UP))
        watched_to, gaps = self._store.coverage(looked)
        if knows_workers and self._kafka.status not in progress.held_up:
            progress.gaps = tuple(gaps)
        if progress.trouble or not progress.is_informed:
            log.info("up_to_date", missing_topics=list(progress.missing))
        progress.as_of, progress.watched_to = as_of, as_of and min(as_of, watched_to)
        progress.is_informed, progress.trouble = True, None
        if time.monotonic() > self._forgot + FORGET_SECONDS and not self._store.forget(self._keep):
            self._forgot = time.monotonic()

    def _take(self, follower: Follower, seconds: float) -> bool:
        """Whether there was anything."""
        before = dict(follower.positions)
        messages = follower.poll(seconds, BATCH)
        moved = {p: at for p, at in follower.positions.items() if before.get(p) != at}
        if messages or moved:
            values, marks, gone, outcomes = [], [], [], []
            for one in sorted(messages, key=offset_of):
                if one.topic() == self._kafka.marks:
                    try:
                        marks.append(mark_of(one))
                    except FixSettingsError:
                        outcomes.append("foreign")
                elif one.topic() == self._kafka.status and one.value() is None:
                    gone.append((one.key() or b"").decode(errors="replace"))
                else:
                    published = self._published(partition_of(one), one.timestamp()[1] * 1000)
                    values.append((one.value(), published))
            values.sort(key=itemgetter(1))
            outcomes += self._store.add(values, moved, marks, gone)
            self._count(outcomes + ["mark"] * len(marks))
            self.progress.trouble = None
        return bool(messages)

    def _published(self, partition: Partition, stamp: int) -> int:
        """It orders messages, so it rises within a partition, whatever the workers' clocks say."""
        told = min(stamp, wall_time()) if stamp > 0 else wall_time()
        self._stamps[partition] = max(told, self._stamps.get(partition, 0) + 1)
        return self._stamps[partition]
