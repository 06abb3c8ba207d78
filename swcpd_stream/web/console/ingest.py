"""Carry the output topics into the database, and know how up to date it is."""

import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import structlog

from swcpd_stream.errors import StopError
from swcpd_stream.kafka.reader import Follower
from swcpd_stream.settings.model import Settings
from swcpd_stream.web.console.database import wall_time
from swcpd_stream.web.console.store import Store

POLL_SECONDS = 0.2
MARK_SECONDS = 1.0  # Between asking Kafka how far the topics reach.
RETRY_SECONDS = 1.0
FORGET_SECONDS = 5.0

log = structlog.get_logger()


@dataclass
class Progress:
    """Written by the thread that reads Kafka, and read by the others."""

    as_of: int | None = None  # All that was published by then is stored. None: still catching up.
    trouble: str | None = None
    missing: tuple[str, ...] = ()  # Topics that do not exist yet.


class Ingest:
    def __init__(self, settings: Settings, count: Callable[[Iterable[str]], None]) -> None:
        """`count` is told what became of each message."""
        self.progress = Progress()
        self.path = Path(settings.console.database)
        self._kafka, self._keep, self._count = settings.kafka, settings.console.keep, count
        self._store = Store(self.path, self._kafka.output_topic)
        self._forgot = -FORGET_SECONDS

    def run(self, stop: threading.Event) -> None:
        """Outlasts any trouble with Kafka, for the pages must then say so."""
        while not stop.is_set():
            if not self.path.exists():
                log.warning("database_deleted", path=str(self.path))
                self.progress.as_of = None
                self._store.close()
                self._store = Store(self.path, self._kafka.output_topic)
            try:
                self._follow(stop)
            except StopError as error:
                if not self.progress.trouble:
                    log.warning("kafka_lost", cause=str(error))
                self.progress.trouble = str(error)
                self._store.form_groups()
                stop.wait(RETRY_SECONDS)

    def close(self) -> None:
        self._store.close()

    def _follow(self, stop: threading.Event) -> None:
        kafka, store, progress = self._kafka, self._store, self.progress
        topics = [kafka.incidents, kafka.output_topic, kafka.notices, kafka.dead_letters]
        with closing(Follower(kafka, list(dict.fromkeys(topics)), store.positions())) as follower:
            while not stop.is_set() and self.path.exists():
                # What was published during a long first read may end incidents that it found open.
                for _ in range(2 if progress.as_of is None else 1):
                    asked, until = wall_time(), time.monotonic() + MARK_SECONDS
                    follower.mark_end(allow_missing=True)
                    progress.missing = tuple(follower.missing)
                    while not follower.is_at_end:
                        if stop.is_set():
                            return
                        self._take(follower)
                store.form_groups()
                if progress.trouble or progress.as_of is None:
                    log.info("up_to_date", missing_topics=list(progress.missing))
                progress.as_of, progress.trouble = asked, None
                self._forget()
                while time.monotonic() < until and not stop.is_set():
                    self._take(follower)

    def _take(self, follower: Follower) -> None:
        before = dict(follower.positions)
        messages = follower.poll(POLL_SECONDS)
        moved = {p: at for p, at in follower.positions.items() if before.get(p) != at}
        if messages or moved:
            stamped = [(one.value(), max(one.timestamp()[1], 0) * 1000) for one in messages]
            self._count(self._store.add(stamped, moved))
            self.progress.trouble = None

    def _forget(self) -> None:
        if time.monotonic() > self._forgot + FORGET_SECONDS and not self._store.forget(self._keep):
            self._forgot = time.monotonic()
