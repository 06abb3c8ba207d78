"""Turn findings and dead letters into entries."""

import hashlib
import sqlite3
import zlib

from msgspec.structs import replace

from swcpd_stream.events import (
    DeadLetter,
    Event,
    Incident,
    Message,
    Notice,
    Source,
    decode,
    encode,
    parse_time,
)
from swcpd_stream.web.console.database import (
    SEVERITIES,
    Columns,
    fold,
    insert,
    label_text,
    optional_time,
    select,
    update,
)
from swcpd_stream.web.console.groups import read_sizes, sizes_of, total_up

EPISODES = ("silent", "stuck", "missing", "clock")  # The notices that have an end.
VALUE_CHARACTERS = 1000  # Of a refused record. A flood of large ones must not fill the disk.
MOST_LETTERS = 10_000
INCIDENT = "SELECT incident, * FROM entries WHERE incident"


class Entries:
    """Writes within the caller's transaction, which must end with `sum_up`."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self.now = 0
        self._db = db
        self._changed_groups: set[str] = set()
        self._changed_devices: set[str] = set()
        self._has_letters = False

    def add(self, item: Message, value: bytes, published: int, inferred: bool = False) -> bool:
        """False if it is a repeat. Raises ValueError or OverflowError, having stored nothing."""
        db, columns = self._db, _columns(item, published)
        if isinstance(item, DeadLetter):
            identity, value = hashlib.sha256(value).hexdigest()[:32], encode(_shortened(item))
        else:
            identity = item.id
        query = "SELECT id, topic, published FROM messages JOIN entries e ON e.number = entry"
        identity, seen = self._find(f"{query} WHERE id", identity, columns["topic"])
        # After an offset reset, a worker lives through an incident again, under the same ids.
        if seen and not (isinstance(item, Incident) and published > seen["published"]):
            return False
        (number,) = db.execute("SELECT coalesce(max(number), 0) + 1 FROM messages").fetchone()
        columns |= {"latest": number, "inferred": inferred}
        if isinstance(item, Incident):
            entry = self._add_incident(item, columns)
        elif isinstance(item, Notice):
            entry = self._add_notice(item, columns)
        else:
            entry = self._insert(columns)
        db.execute(
            "REPLACE INTO messages VALUES (?, ?, ?, ?, ?)",
            (number, identity, entry, self.now, zlib.compress(value, 1)),
        )
        if isinstance(item, DeadLetter):
            self._has_letters = True
            db.execute(
                """INSERT INTO senders VALUES (?1, ?2, 1, ?3) ON CONFLICT (name, reason)
                DO UPDATE SET letters = letters + 1, latest = max(latest, ?3)""",
                (columns["device"], item.reason, published),
            )
        return True

    def incident(self, identity: str, topic: str) -> sqlite3.Row | None:
        return self._find(INCIDENT, identity, topic)[1]

    def latest(self, entry: sqlite3.Row) -> Incident:
        query = "SELECT body FROM messages WHERE number = ?"
        message = decode(zlib.decompress(self._db.execute(query, (entry["latest"],)).fetchone()[0]))
        assert isinstance(message, Incident)
        return message

    def open_of(self, device: str, topic: str) -> list[sqlite3.Row]:
        query = "SELECT * FROM entries INDEXED BY open_of_device WHERE open AND device = ?1"
        return select(self._db, f"{query} AND (topic IN (?2, '') OR ?2 = '')", device, topic)

    def end_episode(self, entry: sqlite3.Row, time: int) -> None:
        update(self._db, "entries", entry["number"], {"open": False, "ended": time})
        self._changed_devices.add(entry["device"])

    def forget(self, entry: int) -> None:
        db = self._db
        [row] = select(db, "SELECT kind, device, cause FROM entries WHERE number = ?", entry)
        db.execute("DELETE FROM entries WHERE number = ?", (entry,))
        db.execute("DELETE FROM messages WHERE entry = ?", (entry,))
        db.execute("DELETE FROM blames WHERE entry = ?", (entry,))
        self._changed_groups |= {row["cause"]} - {None}
        if row["kind"] == "dead_letter":
            self._has_letters = True
        else:
            self.forget_device(row["device"])

    def forget_device(self, name: str) -> None:
        """Unless it has a status or an entry."""
        self._db.execute(
            """DELETE FROM devices WHERE folded = ?1 AND name = ?2 AND published IS NULL
            AND NOT EXISTS (
                SELECT 1 FROM entries WHERE kind IN ('incident', 'change', 'notice')
                AND folded = ?1 AND device = ?2
            )""",
            (fold(name), name),
        )

    def sum_up(self) -> None:
        if self._has_letters:
            self._bound_letters()
        total_up(self._db, self._changed_groups)
        count_open(self._db, self._changed_devices, self.now)
        self._changed_groups, self._changed_devices, self._has_letters = set(), set(), False

    def _find(self, query: str, identity: str, topic: str) -> tuple[str, sqlite3.Row | None]:
        """The id under which it is or would be stored, and its row.

        One name in two input topics can give the same id, so the second has its topic added.
        """
        longer = f"{identity}@{topic}"
        rows = {row[0]: row for row in select(self._db, f"{query} IN (?, ?)", identity, longer)}
        other = rows.get(identity)
        if longer in rows or (topic and other and other["topic"] not in (topic, "")):
            identity = longer
        return identity, rows.get(identity)

    def _add_incident(self, item: Incident, columns: Columns) -> int:
        columns["incident"], known = self._find(INCIDENT, item.incident, columns["topic"])
        if known is None:
            entry = self._insert(columns)
            fault = self._pair(entry, columns)
        else:
            entry, fault = known["number"], known["fault"]
            # Once a topic has gained partitions, a device's messages may be read in any order.
            is_next = known["inferred"] or (known["open"] and item.state != "open")
            if not (is_next or columns["inferred"] or columns["published"] > known["published"]):
                return int(entry)
            if not known["open"] and columns["open"]:
                columns["arrived"] = self.now
            elif columns["severity"] <= known["severity"]:
                del columns["feature"]  # It labels the alert, and a new label would page again.
            columns["topic"] = columns["topic"] or known["topic"]
            update(self._db, "entries", entry, columns)
            self._changed_groups |= {known["cause"]} - {None}
        self._changed_devices.add(item.device)
        is_news = known is None or (columns["open"] and columns["sizes"] != known["sizes"])
        if columns["timed"] and is_news and fault in (None, entry):
            self._db.execute("DELETE FROM blames WHERE entry = ?", (entry,))
            self._db.executemany(
                "INSERT INTO blames VALUES (?, ?, ?, ?, ?, ?, 0)",
                [
                    (feature, columns["began"], entry, item.device, columns["pace"], not rank)
                    for rank, feature in enumerate(read_sizes(columns["sizes"]))
                ],
            )
        return int(entry)

    def _pair(self, entry: int, columns: Columns) -> int | None:
        """If a device's own detector and its peers find one fault, the second follows the first."""
        for first in self.open_of(columns["device"], columns["topic"]):
            is_other_kind = (first["cohort"] is None) != (columns["cohort"] is None)
            if is_other_kind and columns["feature"] in read_sizes(first["sizes"]):
                fault: int = first["fault"] or first["number"]
                for one in (first["number"], entry):
                    update(self._db, "entries", one, {"fault": fault, "cause": first["cause"]})
                self._changed_groups |= {first["cause"]} - {None}
                return fault
        return None

    def _add_notice(self, item: Notice, columns: Columns) -> int:
        """The start and the end of an episode are one entry."""
        self._changed_devices.add(columns["device"])
        for entry in self.open_of(columns["device"], columns["topic"]):
            is_same = (entry["reason"], entry["feature"]) == (item.kind, columns["feature"])
            # A device that lost its history no longer knows that it has an episode to end.
            if entry["kind"] == "notice" and (is_same or item.kind == "restarted"):
                self.end_episode(entry, columns["began"])
                if item.ended:
                    update(self._db, "entries", entry["number"], {"latest": columns["latest"]})
                    return int(entry["number"])
        return self._insert(columns)

    def _insert(self, columns: Columns) -> int:
        entry = insert(self._db, "entries", columns | {"arrived": self.now})
        if columns["device"] and columns["kind"] != "dead_letter":
            self._db.execute(
                """INSERT INTO devices (folded, name, labels) SELECT :folded, :device, :labels
                WHERE NOT EXISTS (SELECT 1 FROM devices WHERE folded = :folded AND name = :device)
                """,
                columns,
            )
        return entry

    def _bound_letters(self) -> None:
        """Each sender's newest stay longest, so that a noisy one does not push out the rest."""
        letters = "FROM entries INDEXED BY refusals WHERE kind = 'dead_letter'"
        if self._db.execute(f"SELECT count(*) {letters}").fetchone()[0] > MOST_LETTERS:
            surplus = self._db.execute(
                f"""SELECT number {letters} ORDER BY row_number() OVER (
                    PARTITION BY reason, device ORDER BY number DESC
                ), number DESC LIMIT -1 OFFSET ?""",
                (MOST_LETTERS * 9 // 10,),
            ).fetchall()
            self._db.executemany("DELETE FROM entries WHERE number = ?", surplus)
            self._db.executemany("DELETE FROM messages WHERE entry = ?", surplus)
        self._db.execute(
            f"DELETE FROM senders WHERE name || ' ' || reason NOT IN"
            f" (SELECT device || ' ' || reason {letters})"
        )


def count_open(db: sqlite3.Connection, devices: set[str], now: int) -> None:
    """Call this for the devices whose entries have changed. Their statuses may now disagree."""
    db.executemany(
        """UPDATE devices SET (severity, open) = (
            SELECT max(severity), count(*) FROM entries e INDEXED BY open_of_device
            WHERE e.open AND device = name AND devices.topic IN (e.topic, '')
        ), doubted = iif(published IS NULL, NULL, coalesce(doubted, ?))
        WHERE folded = ? AND name = ?""",
        [(now, fold(name), name) for name in devices],
    )


def topic_of(source: Source | None) -> str:
    return str((source or {}).get("topic", ""))


def _columns(item: Message, published: int) -> Columns:
    """An entry, as far as one message tells it."""
    own: Columns
    match item:
        case Incident():
            began, device = item.start_time, item.device
            names = [feature.name for feature in item.features]
            is_open = item.state != "ended"
            own = {
                "summary": item.summary,
                "severity": SEVERITIES.index(item.severity),
                "score": item.score,
                "reason": item.outcome,
                "open": is_open,
                "detected": optional_time(item.detected_time),
                "ended": None if is_open else optional_time(item.end_time) or published,
                "start_index": item.start_index,
                "end_index": item.end_index,
                "pace": _pace(item),
                "sizes": sizes_of(item),
                "cohort": item.cohort,
            }
        case Event():
            began, device = item.change_time, item.device
            names = [feature.name for feature in item.features]
            own = {
                "summary": item.summary,
                "score": item.score,
                "detected": optional_time(item.detected_time),
                "start_index": item.change_index,
            }
        case Notice():
            began, device, names = item.time, item.device or "", [item.feature or ""]
            is_open = item.kind in EPISODES and not item.ended
            own = {"summary": item.summary, "reason": item.kind, "open": is_open}
        case DeadLetter():
            began, device, names = None, item.key or "", [""]
            own = {"summary": "", "reason": item.reason}
    return {
        "kind": item.type,
        "device": device,
        "folded": fold(device),
        "topic": topic_of(item.source),
        "labels": label_text({} if isinstance(item, DeadLetter) else item.labels),
        "features": fold("\n".join(names)),
        "feature": names[0],
        "open": False,
        "timed": began is not None,
        "began": published if began is None else optional_time(began),
        "published": published,
    } | own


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
