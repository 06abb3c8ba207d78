"""Write to the database: messages with their offsets, groups, and what is forgotten."""

import hashlib
import zlib
from collections.abc import Callable, Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from swcpd_stream.events import DeadLetter, Event, Incident, Notice, decode, encode, parse_time
from swcpd_stream.kafka.reader import Position
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.web.console.database import (
    SEVERITIES,
    fold,
    microseconds,
    open_for_writing,
    wall_time,
)
from swcpd_stream.web.console.groups import form_groups, total_up

EPISODES = ("silent", "stuck", "missing", "clock")  # The notices that have an end.
VALUE_CHARACTERS = 1000  # Of a refused record. A flood of large ones must not fill the disk.
FORGET_AT_ONCE = 5000

Columns = dict[str, Any]


class Store:
    """The one writer. Each method is one transaction."""

    def __init__(self, path: Path, topic: str, clock: Callable[[], int] = wall_time) -> None:
        self._db = open_for_writing(path, topic)
        self._clock = clock
        self._now = clock()
        self._changed_groups: set[str] = set()

    def close(self) -> None:
        self._db.close()

    def positions(self) -> dict[Partition, Position]:
        rows = self._db.execute("SELECT topic, partition, next, topic_id FROM offsets")
        return {Partition(topic, number): Position(*rest) for topic, number, *rest in rows}

    def add(
        self,
        messages: Iterable[tuple[bytes | None, int | None]],
        positions: Mapping[Partition, Position] | None = None,
    ) -> list[str]:
        """Store messages, each with the time of its publication, and where reading goes on.

        Gives what became of each: its type, `repeated` or `foreign`.
        """
        self._now = self._clock()
        with self._db:
            self._db.execute("BEGIN IMMEDIATE")
            outcomes = [self._add(value, published or self._now) for value, published in messages]
            self._total_up()
            self._db.executemany(
                "REPLACE INTO offsets (topic, partition, next, topic_id) VALUES (?, ?, ?, ?)",
                [(*partition, *position) for partition, position in (positions or {}).items()],
            )
        return outcomes

    def form_groups(self) -> None:
        """Call this once all partitions are read equally far, or some would seem quiet."""
        with self._db:
            form_groups(self._db, self._clock())

    def forget(self, keep: timedelta) -> bool:
        """Delete messages stored longer ago than `keep`. True while there may be more."""
        with self._db as db:
            old = db.execute(
                """SELECT m.number, entry, latest, folded, device, cause
                FROM messages m JOIN entries e ON e.number = entry
                WHERE stored < ? AND NOT (open AND kind = 'incident') LIMIT ?""",
                (self._clock() - microseconds(keep), FORGET_AT_ONCE),
            ).fetchall()
            for message, entry, latest, folded, device, group in old:
                db.execute("DELETE FROM messages WHERE number = ?", (message,))
                if message == latest:
                    self._forget_entry(entry, folded, device)
                    self._changed_groups |= {group} - {None}
            self._total_up()
        return len(old) == FORGET_AT_ONCE

    def _add(self, value: bytes | None, published: int) -> str:
        item = decode(value)
        if item is None or value is None:
            return "foreign"
        if isinstance(item, DeadLetter):
            identity, value = hashlib.sha256(value).hexdigest()[:32], encode(_shortened(item))
        else:
            identity = item.id
        if self._db.execute("SELECT 1 FROM messages WHERE id = ?", (identity,)).fetchone():
            return "repeated"
        (number,) = self._db.execute("SELECT coalesce(max(number), 0) + 1 FROM messages").fetchone()
        try:
            columns = _columns(item, published) | {"latest": number}
            if isinstance(item, Incident):
                entry = self._add_incident(item, columns)
            elif isinstance(item, Notice):
                entry = self._add_notice(item, columns)
            else:
                entry = self._insert(columns)
        except (ValueError, OverflowError):  # A time or an index that no worker writes.
            return "foreign"
        self._db.execute(
            "INSERT INTO messages VALUES (?, ?, ?, ?, ?)",
            (number, identity, entry, self._now, zlib.compress(value, 1)),
        )
        return item.type

    def _add_incident(self, item: Incident, columns: Columns) -> int:
        known = self._db.execute(
            "SELECT number, open, severity, cause FROM entries WHERE incident = ?", (item.incident,)
        ).fetchone()
        if known is None:
            entry = self._insert(columns)
        else:
            entry, is_open, severity, group = known
            # Once a topic has gained partitions, a device's messages may be read in any order.
            if not is_open or item.state == "open":
                return int(entry)
            if columns["severity"] <= severity:
                del columns["feature"]  # It labels the alert, and a new label would page again.
            self._update(entry, columns)
            self._changed_groups |= {group} - {None}
        if columns["timed"]:
            self._db.executemany(
                """INSERT INTO blames (feature, began, entry, device, pace, leads)
                SELECT ?1, ?2, ?3, ?4, ?5, ?6
                WHERE NOT EXISTS (SELECT 1 FROM blames WHERE entry = ?3 AND +feature = ?1)""",
                [
                    (feature.name, columns["began"], entry, item.device, columns["pace"], not rank)
                    for rank, feature in enumerate(item.features)
                ],
            )
        return int(entry)

    def _add_notice(self, item: Notice, columns: Columns) -> int:
        """The start and the end of an episode are one entry."""
        episodes = self._db.execute(
            "SELECT number, reason, feature FROM entries INDEXED BY episodes"
            " WHERE open AND kind = 'notice' AND device = ?",
            (columns["device"],),
        ).fetchall()
        for entry, kind, feature in episodes:
            is_same = (kind, feature) == (item.kind, columns["feature"])
            if is_same and item.ended:
                ending = {"open": False, "ended": columns["began"], "latest": columns["latest"]}
                self._update(entry, ending)
                return int(entry)
            # A device that lost its history no longer knows that it has an episode to end.
            if is_same or item.kind == "restarted":
                self._update(entry, {"open": False, "ended": columns["began"]})
        return self._insert(columns)

    def _insert(self, columns: Columns) -> int:
        columns["arrived"] = self._now
        cursor = self._db.execute(
            f"INSERT INTO entries ({','.join(columns)}) VALUES ({','.join('?' * len(columns))})",
            tuple(columns.values()),
        )
        if columns["device"]:
            self._db.execute(
                "INSERT OR IGNORE INTO devices VALUES (?, ?)",
                (columns["folded"], columns["device"]),
            )
        return cursor.lastrowid or 0

    def _update(self, entry: int, columns: Columns) -> None:
        self._db.execute(
            f"UPDATE entries SET {' = ?, '.join(columns)} = ? WHERE number = ?",
            (*columns.values(), entry),
        )

    def _forget_entry(self, entry: int, folded: str, device: str) -> None:
        self._db.execute("DELETE FROM entries WHERE number = ?", (entry,))
        self._db.execute("DELETE FROM messages WHERE entry = ?", (entry,))
        self._db.execute("DELETE FROM blames WHERE entry = ?", (entry,))
        self._db.execute(
            """DELETE FROM devices WHERE folded = ?1 AND name = ?2 AND NOT EXISTS (
                SELECT 1 FROM entries WHERE kind IN ('incident', 'change', 'notice')
                AND folded = ?1 AND device = ?2
            )""",
            (folded, device),
        )

    def _total_up(self) -> None:
        total_up(self._db, self._changed_groups)
        self._changed_groups.clear()


def _columns(item: Incident | Event | Notice | DeadLetter, published: int) -> Columns:
    """An entry, as far as one message tells it."""
    own: Columns
    match item:
        case Incident():
            began, device = item.start_time, item.device
            names = [feature.name for feature in item.features]
            is_open = item.state != "ended"
            own = {
                "incident": item.incident,
                "summary": item.summary,
                "severity": SEVERITIES.index(item.severity),
                "score": item.score,
                "reason": item.outcome,
                "open": is_open,
                "detected": _time(item.detected_time),
                "ended": None if is_open else _time(item.end_time) or published,
                "start_index": item.start_index,
                "end_index": item.end_index,
                "pace": _pace(item),
            }
        case Event():
            began, device = item.change_time, item.device
            names = [feature.name for feature in item.features]
            own = {
                "summary": item.summary,
                "score": item.score,
                "detected": _time(item.detected_time),
                "start_index": item.change_index,
            }
        case Notice():
            began, device, names = item.time, item.device or "", [item.feature or ""]
            is_open = item.kind in EPISODES and not item.ended
            own = {"summary": item.summary, "reason": item.kind, "open": is_open}
        case DeadLetter():
            began, device, names = None, "", [""]
            own = {"summary": "", "reason": item.reason}
    return {
        "kind": item.type,
        "device": device,
        "folded": fold(device),
        "features": fold("\n".join(names)),
        "feature": names[0],
        "open": False,
        "timed": began is not None,
        "began": published if began is None else parse_time(began),
    } | own


def _time(text: str | None) -> int | None:
    return None if text is None else parse_time(text)


def _pace(item: Incident) -> int:
    """The time between the device's readings, or 0 if the message does not show it."""
    points = [(item.start_index, item.start_time), (item.detected_index, item.detected_time)]
    if excerpt := item.features[0].excerpt:
        points += list(zip(excerpt.index, excerpt.time, strict=False))[:1]
    # The shorter of two, for either stretch may hold a gap in the readings.
    (start, started), *others = points
    paces = [
        (parse_time(time) - parse_time(started)) // (index - start)
        for index, time in others
        if time and started and index != start
    ]
    return max(min(paces, default=0), 0)


def _shortened(item: DeadLetter) -> DeadLetter:
    if len(item.value or "") <= VALUE_CHARACTERS:
        return item
    return replace(item, value=(item.value or "")[:VALUE_CHARACTERS], truncated=True)
