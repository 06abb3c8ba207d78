"""Keep each device's latest status, and make its entries agree with it.

A status lists the incidents that are open, but it travels on another topic than their messages. So
a disagreement is at first only a *doubt*. It is settled once all topics have been read past it.
"""

import sqlite3
import uuid
from collections.abc import Iterable

import msgspec
from msgspec.structs import replace

from swcpd_stream.detection.incidents.ranking import CRITICAL
from swcpd_stream.events import (
    BlamedFeature,
    Cohort,
    Incident,
    Receipt,
    Status,
    encode,
    format_time,
    parse_time,
)
from swcpd_stream.monitor.clock import DAY, HOUR, SECOND
from swcpd_stream.sentences import describe_band
from swcpd_stream.web.console import weeks
from swcpd_stream.web.console.database import (
    fold,
    insert,
    label_text,
    optional_time,
    select,
    update,
)
from swcpd_stream.web.console.entries import Entries, count_open, topic_of

SAME_COMMIT = 60 * SECOND  # Within one, a status may be published after what happened later.
REPLAY = HOUR  # How long readings from before an incident may yet lead up to it again.
GAP_HALF_LIFE = 14 * DAY  # So a weekend is remembered, and one long outage is not for ever.
SETTLING = 300 * SECOND  # For a worker that began anew to tell of the devices that it has met.
# Devices that no worker knows, and that have not sent for twice their longest gap.
ORPHANS = f"""SELECT d.*, body, known_since, published + patience < known_since AS was_overdue
    FROM (SELECT *, 2 * coalesce(nullif(gap, 0), {DAY // 2}) AS patience FROM devices) d
    CROSS JOIN partitions p ON p.topic = d.topic AND p.number = d.partition
    CROSS JOIN statuses ON device = d.number
    WHERE published < known_since AND watched > max(known_since + {SETTLING}, published + patience)
    LIMIT ?"""
UNLISTED = "no worker reports it any more, and how it ended is not known. The last word: "
NAMED = "SELECT * FROM devices WHERE folded = ? AND name = ? AND topic IN (?, '')"
OF_COHORT = "SELECT * FROM entries WHERE open AND cohort = ? AND topic = ?"
NO_STATUS = ("state", "time", "reading", "partition", "published", "silent", "crowd", "doubted")


class Devices:
    """Writes within the caller's transaction."""

    def __init__(self, db: sqlite3.Connection, entries: Entries) -> None:
        self.has_new_silence = True
        self._db, self._entries = db, entries

    def add(self, status: Status, value: bytes, published: int) -> bool:
        """False if a later one is known. Raises ValueError or OverflowError."""
        db, name, topic = self._db, status.device, topic_of(status.source)
        time, partition = optional_time(status.time), (status.source or {}).get("partition")
        known = self._row(name, topic)
        if None not in (time, known["time"]) and time < known["time"]:
            # Added partitions leave a device's old self behind, which falls silent and expires.
            is_left = status.state == "silent" or published < known["published"] + REPLAY
            if published < known["published"] or (is_left and partition != known["partition"]):
                return False
        is_silent = status.state == "silent" and not (status.usually_silent or status.expired)
        self.has_new_silence |= is_silent
        is_doubted = known["open"] or status.incidents or status.expired
        gap = 0 if time is None or known["time"] is None else max(time - known["time"], 0)
        columns = {
            "topic": topic,
            "labels": label_text(status.labels),
            "state": status.state,
            "time": time,
            "reading": status.index,
            "partition": partition,
            "published": published,
            "gap": max(gap, int((known["gap"] or 0) * 0.5 ** (gap / GAP_HALF_LIFE))),
            "silent": known["silent"] or published if is_silent else None,
            "crowd": known["crowd"] if is_silent else None,
            "doubted": known["doubted"] or self._entries.now if is_doubted else None,
        }
        update(db, "devices", number := known["number"], columns)
        if status.index < (known["reading"] or 0) and (time or 0) > (known["time"] or 0):
            for entry in self._entries.open_of(name, topic):  # It has started anew.
                if entry["kind"] == "notice" and entry["began"] <= known["time"]:
                    self._entries.end_episode(entry, known["time"])
        row = db.execute("SELECT recent FROM statuses WHERE device = ?", (number,)).fetchone()
        recent = row[0] if row else b""
        if time is not None:
            recent = weeks.extend(db, number, recent, status, time)
        db.execute("REPLACE INTO statuses VALUES (?, ?, ?)", (number, value, recent))
        marks = [(mark, number, time) for mark in status.marks]
        db.executemany("INSERT OR IGNORE INTO applied VALUES (?, ?, ?, 1)", marks)
        return True

    def add_cohort(self, cohort: Cohort, value: bytes, published: int) -> None:
        parse_time(cohort.time)  # To refuse it now, and not when it is settled.
        self._db.execute(
            """INSERT INTO cohorts VALUES (?1, ?2, ?3, ?4, ?5) ON CONFLICT (topic, name)
            DO UPDATE SET published = ?3, doubted = coalesce(doubted, ?4), body = ?5""",
            (cohort.topic or "", cohort.cohort, published, self._entries.now, value),
        )

    def add_receipt(self, receipt: Receipt) -> None:
        """It tells the very reading at which a mark applied, which a status does not."""
        if not receipt.withdrawn and receipt.has_effect is not None:
            time = parse_time(receipt.time)
            device = self._row(receipt.device, topic_of(receipt.source))["number"]
            row = receipt.mark, device, time, receipt.has_effect
            self._db.execute("REPLACE INTO applied VALUES (?, ?, ?, ?)", row)

    def bury(self, key: str) -> None:
        """Compaction may have left only the tombstone of a device or a cohort that is gone."""
        topic, _, name = key.removeprefix("/cohort/").partition("/")
        if key.startswith("/cohort/"):
            for entry in select(self._db, OF_COHORT, name, topic):
                self._end(entry, None, self._entries.now)
            self._db.execute("DELETE FROM cohorts WHERE topic = ? AND name = ?", (topic, name))
        else:
            query = f"{NAMED} AND state = 'silent'"
            for device in select(self._db, query, fold(name), name, topic):
                self.forget(device)

    def settle(self, read_to: int) -> None:
        """All that was published by `read_to` is stored."""
        db = self._db
        query = "SELECT * FROM devices JOIN statuses ON device = number WHERE doubted <= ?"
        for device in select(db, query, read_to):
            self._settle_device(device, msgspec.json.decode(device["body"], type=Status))
        for row in select(db, "SELECT rowid, * FROM cohorts WHERE doubted <= ?", read_to):
            self._settle_cohort(row, msgspec.json.decode(row["body"], type=Cohort))
        self._entries.sum_up()
        for table in ("devices", "cohorts"):
            db.execute(f"UPDATE {table} SET doubted = NULL WHERE doubted <= ?", (read_to,))

    def adopt_orphans(self, most: int) -> int:
        """Say of them what a worker would that had not lost its state. Gives how many there were.

        They are silent, for a reading would have given them a status.
        """
        orphans, now = select(self._db, ORPHANS, most), self._entries.now
        for device in orphans:
            for entry in self._entries.open_of(device["name"], device["topic"]):
                if entry["kind"] == "incident" and entry["cohort"] is None:
                    self._end(entry, device["time"], now)
            last = msgspec.json.decode(device["body"], type=Status)
            is_excused = last.state == "paused" or (last.usually_silent and device["was_overdue"])
            status = replace(last, state="silent", usually_silent=bool(is_excused), incidents=[])
            self.add(status, encode(status), max(now, device["known_since"]))
        return len(orphans)

    def forget(self, device: sqlite3.Row) -> None:
        """Nobody is left to end what it has open."""
        for entry in self._entries.open_of(device["name"], device["topic"]):
            self._end(entry, device["time"], device["published"] or self._entries.now)
        for table in ("statuses", "weeks", "applied"):
            self._db.execute(f"DELETE FROM {table} WHERE device = ?", (device["number"],))
        update(self._db, "devices", device["number"], dict.fromkeys(NO_STATUS))
        self._entries.forget_device(device["name"])

    def _row(self, name: str, topic: str) -> sqlite3.Row:
        """That of its topic, or the one that findings gave it, or a new one."""
        if not (rows := select(self._db, f"{NAMED} ORDER BY topic DESC", fold(name), name, topic)):
            insert(self._db, "devices", {"folded": fold(name), "name": name, "topic": topic})
            count_open(self._db, {name}, self._entries.now)
            return self._row(name, topic)
        return rows[0]

    def _settle_device(self, device: sqlite3.Row, status: Status) -> None:
        if status.expired:
            self.forget(device)
            return
        time, published, topic = device["time"], device["published"], device["topic"]
        for entry in self._entries.open_of(status.device, topic):
            if entry["kind"] == "notice":
                is_back = status.state != "silent" and (time or 0) > entry["began"]
                if entry["reason"] == "silent" and is_back:
                    self._entries.end_episode(entry, time)
            elif entry["cohort"] is None or entry["cohort"] != status.cohort:
                self._end_unless_listed(entry, status.incidents, time, published)
        for identity in self._reopen(status.incidents, topic, published):
            if incident := _from_status(identity, status):
                self._infer(incident, published)

    def _settle_cohort(self, row: sqlite3.Row, cohort: Cohort) -> None:
        if not cohort.devices:
            self._db.execute("DELETE FROM cohorts WHERE rowid = ?", (row["rowid"],))
        if cohort.incidents is not None:
            listed, time = set(cohort.incidents), parse_time(cohort.time)
            for entry in select(self._db, OF_COHORT, cohort.cohort, row["topic"]):
                self._end_unless_listed(entry, listed, time, row["published"])
            self._reopen(listed, row["topic"], row["published"])

    def _end_unless_listed(
        self, entry: sqlite3.Row, listed: Iterable[str], time: int | None, published: int
    ) -> None:
        is_replay = None not in (time, entry["detected"]) and time <= entry["detected"]
        is_later = published >= entry["published"] + REPLAY * is_replay
        if is_later and entry["incident"].partition("@")[0] not in listed:
            self._end(entry, time, published)

    def _reopen(self, listed: Iterable[str], topic: str, published: int) -> list[str]:
        """Gives those of which no message is stored."""
        entries = {identity: self._entries.incident(identity, topic) for identity in listed}
        for entry in entries.values():
            margin = 0 if entry and entry["inferred"] else SAME_COMMIT
            if entry and not entry["open"] and published > entry["published"] + margin:
                no_end = dict.fromkeys(("outcome", "end_time", "end_index"))
                last = self._entries.latest(entry)
                summary = last.summary.removeprefix(UNLISTED).split(": at worst, ")[-1]
                self._infer(replace(last, state="updated", summary=summary, **no_end), published)
        return [identity for identity, entry in entries.items() if not entry]

    def _end(self, entry: sqlite3.Row, time: int | None, published: int) -> None:
        time = max(time or published, entry["began"])
        if entry["kind"] == "notice":
            self._entries.end_episode(entry, time)
        else:
            ending = {"state": "ended", "outcome": "lost", "end_time": format_time(time)}
            last = self._entries.latest(entry)
            self._infer(replace(last, summary=UNLISTED + last.summary, **ending), published)

    def _infer(self, incident: Incident, published: int) -> None:
        incident = replace(incident, id=str(uuid.uuid4()))
        self._entries.add(incident, encode(incident), published, inferred=True)


def _from_status(identity: str, status: Status) -> Incident | None:
    """An incident whose messages have left their topic unread must page all the same."""
    judged = [one for one in status.features if one.expected and one.value is not None]
    if not judged:
        return None
    worst = max(judged, key=lambda one: one.score or 0)
    value, band, score = worst.value or 0.0, worst.expected, worst.score or 0.0
    assert band is not None
    shown, expected = describe_band(value, band.low, band.high)
    return Incident(
        id="",
        type="incident",
        schema_version=1,
        incident=identity,
        state="open",
        outcome=None,
        device=status.device,
        labels=status.labels,
        severity="critical" if score >= CRITICAL else "warning",
        score=score,
        summary=f"{worst.name} is {shown}, expected {expected}; Kafka no longer has its start",
        start_time=status.time,
        start_index=status.index,
        detected_time=status.time,
        detected_index=status.index,
        end_time=None,
        end_index=None,
        features=[
            BlamedFeature(name=worst.name, view="range", contribution=1, value=value, expected=band)
        ],
        source=status.source,
    )
