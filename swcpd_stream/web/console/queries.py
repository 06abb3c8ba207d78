"""Read the database: lists of entries and groups."""

import sqlite3
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, TypeVar

from swcpd_stream.events import Incident, Message, Severity, decode
from swcpd_stream.monitor.clock import NEVER
from swcpd_stream.web.console.database import SEVERITIES, fold, label_text, read_labels
from swcpd_stream.web.console.paging import summarise_group

Kind = Literal["incident", "change", "notice", "dead_letter"]
State = Literal["open", "ended"]
Sort = Literal["worst", "newest", "oldest", "device"]
Verdict = Literal["normal", "fault"]
Labels = Sequence[tuple[str, str]]  # Names and values, all of which are wanted.
Item = TypeVar("Item")

# Each order is that of an index, forwards or backwards, so nothing is ever sorted.
ORDERS: dict[Sort, tuple[str, str]] = {
    "worst": ("by_rank", "severity DESC, score DESC, began DESC"),
    "newest": ("by_time", "began DESC"),
    "oldest": ("by_time", "began"),
    "device": ("by_device", "folded, began DESC"),
}
OF_DEVICE = "kind IN ('incident', 'change', 'notice') AND folded = ? AND device = ?"
TIMELINE_STEPS = 200
FEW_TO_SORT = 5000
CHANGE_SLACK = 8  # Readings. The two detectors date one moment a little differently.


class Entry(NamedTuple):
    """As `database.py` describes it, with the bytes of its latest message."""

    number: int
    kind: Kind
    incident: str | None
    device: str
    feature: str
    reason: str | None
    summary: str
    rank: int | None
    score: float | None
    open: bool
    timed: bool
    began: int
    ended: int | None
    start_index: int | None
    end_index: int | None
    pace: int | None
    cause: str | None
    topic: str
    id: str  # That of its latest message.
    packed: bytes

    @property
    def body(self) -> bytes:
        return zlib.decompress(self.packed)

    @property
    def severity(self) -> Severity | None:
        return None if self.rank is None else SEVERITIES[self.rank]

    def message(self) -> Message:
        message = decode(self.body)
        assert message is not None, "only what can be decoded is stored"
        return message


class Group(NamedTuple):
    id: str
    feature: str
    began: int
    ended: int | None
    rank: int
    score: float
    devices: int
    open_devices: int
    outcome: str | None
    label_text: str

    @property
    def labels(self) -> dict[str, str]:
        return read_labels(self.label_text)

    @property
    def severity(self) -> Severity:
        return SEVERITIES[self.rank]

    @property
    def summary(self) -> str:
        return summarise_group(self.feature, self.devices, self.open_devices)


class Sender(NamedTuple):
    """The records with one key that were refused for one reason, also those no longer kept."""

    name: str
    reason: str
    letters: int
    latest: int


class Cluster(NamedTuple):
    """Entries of a device that lie too close together to be drawn apart."""

    kind: Kind
    start: int
    end: int | None
    open: bool
    rank: int | None
    entries: int
    number: int


@dataclass(frozen=True)
class Slice:
    """The part of a list that is asked for."""

    limit: int
    offset: int = 0

    def of(self, items: list[Item]) -> "Page[Item]":
        return Page(items[self.offset : self.offset + self.limit], len(items), self)


@dataclass(frozen=True)
class Page(Generic[Item]):
    """Some items of a list of `total`."""

    items: list[Item]
    total: int
    wanted: Slice


@dataclass(frozen=True)
class Filter:
    """Names match by any part, in any case. Times are of the start, and `until` is left out."""

    kind: Kind = "incident"
    state: State | None = None
    device: str = ""
    feature: str = ""
    severity: Severity | None = None
    since: int | None = None
    until: int | None = None
    sort: Sort = "worst"
    labels: Labels = ()
    reason: str = ""  # A dead letter's.
    sender: str | None = None  # And its whole key.
    upto: int | None = None  # The last entry's number, so that an export holds what a page showed.

    def where(self) -> tuple[str, list[object]]:
        tests: dict[str, object] = {
            "kind = ?": self.kind,
            "open = ?": self.state and self.state == "open",
            "severity = ?": self.severity and SEVERITIES.index(self.severity),
            "began >= ?": self.since,
            "began < ?": self.until,
            "+number <= ?": self.upto,
            "instr(folded, ?)": fold(self.device) or None,
            "instr(features, ?)": fold(self.feature) or None,
            "reason = ?": self.reason or None,
            "device = ?": self.sender,
        }
        return where(tests, self.labels)


def where(tests: Mapping[str, object], labels: Labels) -> tuple[str, list[object]]:
    """The tests whose value is not None, and one for each label."""
    given = [(test, value) for test, value in tests.items() if value is not None]
    given += [("instr(labels, ?)", label_text({name: value})[1:-1]) for name, value in labels]
    return " AND ".join(test for test, _ in given) or "1", [value for _, value in given]


ENTRY = """SELECT e.number, kind, incident, device, feature, reason, summary, severity, score, open,
    timed, began, ended, start_index, end_index, pace, cause, topic, m.id, body
    FROM entries e JOIN messages m ON m.number = latest"""
GROUP = """SELECT id, feature, began, ended, severity, score, devices, open_devices, outcome, labels
    FROM groups"""


class Queries:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    def search(self, chosen: Filter, wanted: Slice) -> Page[Entry]:
        index, order = ORDERS[chosen.sort]
        return self._entries(f"INDEXED BY {index}", *chosen.where(), order, wanted)

    def every(self, chosen: Filter) -> Iterator[Entry]:
        index, order = ORDERS[chosen.sort]
        tests, values = chosen.where()
        query = f"SELECT number FROM entries INDEXED BY {index} WHERE {tests} ORDER BY {order}"
        return (self.entry(number) for (number,) in self.db.execute(query, values))

    def incident(self, identity: str) -> Entry | None:
        row = self.db.execute(f"{ENTRY} WHERE incident = ?", (identity,)).fetchone()
        return row and Entry(*row)

    def entry(self, number: int) -> Entry:
        return Entry(*self.db.execute(f"{ENTRY} WHERE e.number = ?", (number,)).fetchone())

    def change(self, identity: str) -> Entry | None:
        row = self.db.execute(f"{ENTRY} WHERE m.id = ? AND kind = 'change'", (identity,)).fetchone()
        return row and Entry(*row)

    def last_number(self) -> int:
        return int(self.db.execute("SELECT max(number) FROM entries").fetchone()[0] or 0)

    def messages(self, entry: Entry) -> list[Message]:
        """Oldest first."""
        query = "SELECT body FROM messages WHERE entry = ? ORDER BY number"
        rows = self.db.execute(query, (entry.number,))
        found = (decode(zlib.decompress(body)) for (body,) in rows)
        return [message for message in found if message]

    def open_incidents(self, labels: Labels = ()) -> dict[Severity, int]:
        tests, values = where({}, labels)
        counts = self.db.execute(
            f"""SELECT total(severity = 0), total(severity = 1) FROM entries INDEXED BY still_open
            WHERE open AND kind = 'incident' AND {tests}""",
            values,
        )
        return dict(zip(SEVERITIES, map(int, counts.fetchone()), strict=True))

    def open_alone(self, kind: Kind, labels: Labels, wanted: Slice) -> Page[Entry]:
        """Open entries that are in no group, worst first. Of two of one fault, the worse."""
        tests, values = where({"open AND cause IS NULL AND kind = ?": kind}, labels)
        tests += """ AND number NOT IN (
            SELECT a.number FROM entries a INDEXED BY faults JOIN entries b USING (fault)
            WHERE a.fault IS NOT NULL AND a.open AND b.open
            AND (a.severity, b.number) < (b.severity, a.number)
        )"""
        return self._entries("INDEXED BY still_open", tests, values, ORDERS["worst"][1], wanted)

    def ended_alone(self, chosen: Filter, limit: int) -> Page[Entry]:
        """Ended incidents that are in no group: the worst, or else those that ended last.

        The total is of all that have ended.
        """
        total, (index, order) = self.count(chosen), ORDERS["worst"]
        if chosen.sort != "worst":  # Few are found sooner by sorting than along `by_end`.
            index, order = "by_end" if total > FEW_TO_SORT else "by_time", "ended DESC"
        tests, values = chosen.where()
        numbers = self.db.execute(
            f"""SELECT number FROM entries INDEXED BY {index} WHERE {tests}
            AND ended IS NOT NULL AND cause IS NULL ORDER BY {order} LIMIT ?""",
            (*values, min(limit, total)),
        ).fetchall()
        return Page(self._load(numbers), total, Slice(limit))

    def of_device(
        self,
        device: str,
        wanted: Slice,
        test: str = "1",
        *values: object,
        order: str = "began DESC, number DESC",
    ) -> Page[Entry]:
        tests, given = f"{OF_DEVICE} AND {test}", (fold(device), device, *values)
        return self._entries("INDEXED BY by_device", tests, given, order, wanted)

    def findings_since(self, device: str, time: int, wanted: Slice) -> Page[Entry]:
        test = "timed AND (open OR coalesce(ended, began) >= ?)"
        return self.of_device(device, wanted, test, time, order="kind != 'incident', began DESC")

    def with_twins(self, incidents: Sequence[Entry]) -> list[Entry]:
        """And those of the same faults, which both a device's own detector and its peers found."""
        twins = self.db.execute(
            """WITH given AS (SELECT value FROM json_each(?)) SELECT number FROM entries
            WHERE fault IN (SELECT fault FROM entries WHERE number IN given)
            AND number NOT IN given""",
            (str([one.number for one in incidents]),),
        )
        return [*incidents, *self._load(twins.fetchall())]

    def verdicts(self, entry: Entry) -> set[Verdict]:
        """Those that a worker can obey. It never accepts what is beyond a limit."""
        message = entry.message()
        if not isinstance(message, Incident) or not self._is_remembered(entry):
            return set()
        is_limit = any(feature.view == "limit" for feature in message.features)
        return {"fault"} if is_limit else {"normal", "fault"}

    def _is_remembered(self, incident: Entry) -> bool:
        """A worker knows a device's open incidents, its own latest, and the latest by its peers."""
        later = f"""SELECT 1 FROM entries INDEXED BY by_device WHERE {OF_DEVICE}
            AND kind = 'incident' AND began > ?
            AND (cohort IS NULL) = (SELECT cohort IS NULL FROM entries WHERE number = ?)"""
        values = (fold(incident.device), incident.device, incident.began, incident.number)
        return incident.open or not self.db.execute(later, values).fetchone()

    def earlier_incidents(self, incident: Entry, wanted: Slice) -> Page[Entry]:
        place = "began" if incident.timed else "start_index"
        test, at = f"kind = 'incident' AND {place} < ?", getattr(incident, place)
        return self.of_device(incident.device, wanted, test, at, order=f"{place} DESC")

    def changes_within(self, incident: Entry, wanted: Slice) -> Page[Entry]:
        place, start, end = "began", incident.began, incident.ended
        slack = CHANGE_SLACK * ((incident.pace or 0) if incident.timed else 1)
        if not incident.timed:
            place, start, end = "start_index", incident.start_index or 0, incident.end_index
        span = start - slack, NEVER if end is None else end + slack
        test = f"kind = 'change' AND {place} BETWEEN ? AND ?"
        return self.of_device(incident.device, wanted, test, *span, order=place)

    def timeline(self, device: str) -> tuple[bool, list[Cluster]]:
        """A device's whole history, and whether its places are times and not reading indices."""
        values = (fold(device), device)
        for timed, start, end in ((True, "began", "ended"), (False, "start_index", "end_index")):
            placed = f"""FROM entries INDEXED BY by_device
                WHERE {OF_DEVICE} AND timed = {timed} AND {start} IS NOT NULL"""
            extent = self.db.execute(f"SELECT min({start}), max({start}) {placed}", values)
            first, last = extent.fetchone()
            if first is not None:
                rows = self.db.execute(
                    f"""SELECT kind, min({start}), max({end}), max(open), max(severity), count(*),
                        max(number) {placed} GROUP BY kind, ({start} - ?) / ?""",
                    (*values, first, (last - first) // TIMELINE_STEPS + 1),
                )
                return timed, [Cluster(*row) for row in rows]
        return False, []

    def group(self, identity: str) -> Group | None:
        """By its id or by that of any member, so that links outlast a rebuilt database."""
        row = self.db.execute(
            f"{GROUP} WHERE id IN (?1, (SELECT cause FROM entries WHERE incident = ?1))"
            " ORDER BY id != ?1",
            (identity,),
        ).fetchone()
        return row and Group(*row)

    def groups(self, chosen: Filter, wanted: Slice) -> Page[Group]:
        member, wanted_of_one = where(
            {"instr(folded, ?)": fold(chosen.device) or None}, chosen.labels
        )
        tests, values = where(
            {
                "(open_devices > 0) = ?": chosen.state and chosen.state == "open",
                "severity = ?": chosen.severity and SEVERITIES.index(chosen.severity),
                "began >= ?": chosen.since,
                "began < ?": chosen.until,
            },
            (),
        )
        if wanted_of_one:
            tests += f" AND EXISTS (SELECT 1 FROM entries WHERE cause = id AND {member})"
        order = ORDERS["newest" if chosen.sort == "device" else chosen.sort][1]
        if (chosen.state, chosen.sort) == ("ended", "newest"):
            order = "ended DESC"
        rows = self.db.execute(
            f"{GROUP} WHERE {tests} ORDER BY {order}, id", [*values, *wanted_of_one]
        )
        found = [Group(*row) for row in rows if fold(chosen.feature) in fold(row[1])]
        return wanted.of(found)

    def members(self, group: Group, wanted: Slice) -> Page[Entry]:
        """The open ones first, and the worst of those."""
        order = "open DESC, severity DESC, score DESC"
        return self._entries("INDEXED BY members", "cause = ?", [group.id], order, wanted)

    def senders(self) -> list[Sender]:
        """Of refused records, those with the most first."""
        query = "SELECT name, reason, letters, latest FROM senders ORDER BY letters DESC, name"
        return [Sender(*row) for row in self.db.execute(query)]

    def count(self, chosen: Filter) -> int:
        tests, values = chosen.where()
        query = f"SELECT count(*) FROM entries INDEXED BY by_time WHERE {tests}"
        return int(self.db.execute(query, values).fetchone()[0])

    def _entries(
        self, index: str, tests: str, values: Sequence[object], order: str, wanted: Slice
    ) -> Page[Entry]:
        matching = f"FROM entries {index} WHERE {tests}"
        numbers = self.db.execute(
            f"SELECT number {matching} ORDER BY {order} LIMIT ? OFFSET ?",
            (*values, wanted.limit, wanted.offset),
        ).fetchall()
        total = wanted.offset + len(numbers)
        # A part that is not full shows that the list ends, which saves a second pass over it.
        if len(numbers) == wanted.limit or (wanted.offset and not numbers):
            (total,) = self.db.execute(f"SELECT count(*) {matching}", values).fetchone()
        return Page(self._load(numbers), total, wanted)

    def _load(self, numbers: list[tuple[int]]) -> list[Entry]:
        return [self.entry(number) for (number,) in numbers]
