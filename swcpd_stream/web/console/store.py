"""Write to the database: messages with their offsets, what follows from them, and forgetting."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from swcpd_stream.events import (
    Cohort,
    Heartbeat,
    Mark,
    Receipt,
    Status,
    decode,
    decode_status,
    encode,
)
from swcpd_stream.kafka.reader import Position
from swcpd_stream.monitor.clock import DAY, MINUTE, microseconds
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.web.console import pipeline
from swcpd_stream.web.console.database import open_for_writing, select, wall_time
from swcpd_stream.web.console.devices import Devices
from swcpd_stream.web.console.entries import Entries
from swcpd_stream.web.console.groups import form_crowds, form_groups
from swcpd_stream.web.console.migrations import migrate

FORGET_AT_ONCE = 5000
UNHEARD = 90 * DAY  # A short `keep` must not forget a silent device.
LOST = 30 * DAY  # A worker that knew it would have called it silent.
DROPPED = 5 * MINUTE  # Workers name other input topics, but not its own.
# A worker that has lost a device cannot say that it has expired. One that was lost before workers
# gave statuses has only its open entries to go by.
GONE = """SELECT * FROM devices d WHERE published < iif(state = 'silent', ?1, ?2)
    OR published < ?4 AND topic NOT IN (SELECT topic FROM partitions)
        AND EXISTS (SELECT 1 FROM partitions)
    OR published IS NULL AND open AND EXISTS (SELECT 1 FROM partitions) AND ?1 > (
        SELECT max(e.published) FROM entries e INDEXED BY open_of_device
        WHERE e.open AND device = d.name
    ) LIMIT ?3"""


class Store:
    """The one writer. Each method is one transaction."""

    def __init__(self, path: Path, topic: str, clock: Callable[[], int] = wall_time) -> None:
        self._db = open_for_writing(path, topic)
        self._clock = clock
        self._entries = Entries(self._db)
        self._devices = Devices(self._db, self._entries)
        self._read_to = 0

    def close(self) -> None:
        self._db.close()

    def migrate(self) -> None:
        """Call this first. It takes a while on a large file of an earlier format."""
        with self._writing() as now:
            migrate(self._db, now)

    def meet(self, cluster: str) -> None:
        """The first cluster names the alerts for good, so that a move to another pages nobody."""
        with self._writing():
            self._db.execute("UPDATE source SET cluster = coalesce(cluster, ?)", (cluster,))

    def positions(self) -> dict[Partition, Position]:
        rows = self._db.execute("SELECT topic, partition, next, topic_id FROM offsets")
        return {Partition(topic, number): Position(*rest) for topic, number, *rest in rows}

    def add(
        self,
        messages: Iterable[tuple[bytes | None, int | None]],
        positions: Mapping[Partition, Position] | None = None,
        marks: Iterable[Mark] = (),
        gone: Iterable[str] = (),
    ) -> list[str]:
        """Store messages, each with the time of its publication, and where reading goes on.

        `gone` has the keys of the status topic's tombstones. Gives what became of each message:
        its type, `repeated` or `foreign`.
        """
        with self._writing() as now:
            outcomes = [self._add(value, time or now) for value, time in messages]
            for key in gone:
                self._devices.bury(key)
            self._db.executemany(
                "REPLACE INTO marks VALUES (?, ?, ?)",
                [(mark.id, now, encode(mark)) for mark in marks],
            )
            self._db.executemany(
                "REPLACE INTO offsets (topic, partition, next, topic_id) VALUES (?, ?, ?, ?)",
                [(*partition, *position) for partition, position in (positions or {}).items()],
            )
        return outcomes

    def settle(self, read_to: int | None = None, whole_to: int | None = None) -> None:
        """Call this once all partitions are read equally far, or some would seem quiet.

        What was published by `read_to` is stored, and by `whole_to` what transactions held back.
        """
        with self._writing() as now:
            self._read_to = now if read_to is None else read_to
            self._devices.settle(self._read_to if whole_to is None else whole_to)
            form_groups(self._db, now)
            if self._devices.has_new_silence:
                form_crowds(self._db)
            self._devices.has_new_silence = False

    def coverage(self, now: int) -> tuple[int, list[pipeline.Gap]]:
        """Up to when all input has been judged, and the partitions that are long overdue."""
        return pipeline.watched_to(self._db, now), pipeline.gaps(self._db, now)

    def forget(self, keep: timedelta) -> bool:
        """Delete what is older than `keep`, and end what no worker can. True if more may wait."""
        with self._writing() as now:
            db, limits = self._db, (now - microseconds(keep), FORGET_AT_ONCE)
            old = db.execute(
                """SELECT m.number, entry, latest FROM messages m JOIN entries e ON e.number = entry
                WHERE stored < ? AND NOT open LIMIT ?""",
                limits,
            ).fetchall()
            for message, entry, latest in old:
                db.execute("DELETE FROM messages WHERE number = ?", (message,))
                if message == latest:
                    self._entries.forget(entry)
            unheard = now - max(microseconds(keep), UNHEARD)
            gone = select(db, GONE, unheard, now - LOST, FORGET_AT_ONCE, now - DROPPED)
            for device in gone:
                self._devices.forget(device)
            orphans = self._devices.adopt_orphans(FORGET_AT_ONCE)
        return FORGET_AT_ONCE in (len(old), len(gone), orphans)

    @contextmanager
    def _writing(self) -> Iterator[int]:
        self._entries.now = self._clock()
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield self._entries.now
            self._entries.sum_up()

    def _add(self, value: bytes | None, published: int) -> str:
        item = decode(value) or decode_status(value)
        if item is None or value is None:
            return "foreign"
        try:
            match item:
                case Heartbeat():
                    # It was not there at the last look, whatever the worker's clock says.
                    pipeline.hear(self._db, item, max(published, self._read_to))
                case Cohort():
                    self._devices.add_cohort(item, value, published)
                case Receipt():
                    self._devices.add_receipt(item)
                case Status():
                    if not self._devices.add(item, value, published):
                        return "repeated"
                case _:
                    if not self._entries.add(item, value, published):
                        return "repeated"
        except (ValueError, OverflowError):  # A time or an index that no worker writes.
            return "foreign"
        return item.type
