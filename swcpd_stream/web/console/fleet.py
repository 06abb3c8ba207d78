"""Read what the database knows of the fleet: devices, their labels, and cohorts."""

import sqlite3
from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import msgspec
import numpy as np

from swcpd_stream.events import Cohort, DeviceState, FeatureStatus, Severity, Status
from swcpd_stream.web.console import weeks
from swcpd_stream.web.console.database import SEVERITIES, fold, read_labels
from swcpd_stream.web.console.queries import Labels, Page, Slice, where
from swcpd_stream.web.courses import Course

Findings = Literal["any", "critical", "warning", "none"]  # Of those that are open.
FINDINGS = {
    "any": "open",
    "critical": "severity = 1",
    "warning": "severity = 0",
    "none": "NOT open",
}
MOST_LABELS = 300  # Sets of them that are offered to choose from.

DEVICE = """SELECT number, name, topic, partition, labels, severity, open, body
    FROM devices LEFT JOIN statuses ON device = number"""


class Device(NamedTuple):
    """One name in one input topic."""

    number: int
    name: str
    topic: str
    partition: int | None
    labels: dict[str, str]
    severity: Severity | None  # Of its worst open incident.
    open: int  # Its open incidents and notices.
    status: Status | None  # Without one, only findings name it.


@dataclass(frozen=True)
class DeviceFilter:
    part: str = ""  # Of the name, in any case.
    state: DeviceState | None = None
    findings: Findings | None = None
    labels: Labels = ()

    def where(self) -> tuple[str, list[object]]:
        """All but the state."""
        tests, values = where({"instr(folded, ?)": fold(self.part) or None}, self.labels)
        return f"{tests} AND {FINDINGS[self.findings] if self.findings else 1}", values


class Fleet:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db

    def states(self, chosen: DeviceFilter) -> dict[DeviceState | None, int]:
        """How many there are in each state, whichever is chosen. `None` counts all."""
        tests, values = chosen.where()
        states = get_args(DeviceState)
        counts = ", ".join(f"count(*) FILTER (WHERE state = '{state}')" for state in states)
        row = self._db.execute(f"SELECT count(*), {counts} FROM devices WHERE {tests}", values)
        return dict(zip((None, *states), row.fetchone(), strict=True))

    def devices(self, chosen: DeviceFilter, wanted: Slice) -> list[Device]:
        """The one with just that name first, and then the worst."""
        tests, values = chosen.where()
        numbers = self._db.execute(
            f"""SELECT number FROM devices WHERE {tests} AND (? IS NULL OR state = ?)
            ORDER BY folded != ?, severity DESC, open DESC, folded, number LIMIT ? OFFSET ?""",
            (*values, chosen.state, chosen.state, fold(chosen.part), wanted.limit, wanted.offset),
        )
        return [self._devices("number = ?", *number)[0] for number in numbers.fetchall()]

    def named(self, name: str, topic: str = "") -> list[Device]:
        """One for each input topic that has the name, that of this topic first."""
        return self._devices("folded = ? AND name = ? ORDER BY topic != ?", fold(name), name, topic)

    def features(self, device: Device) -> list[FeatureStatus]:
        """A paused device's status has none, but its week has."""
        if device.status and device.status.features:
            return device.status.features
        names, _ = weeks.read_week(self._db, device.number)
        return [FeatureStatus(name, None, None, None, None, None) for name in names]

    def week(self, device: Device, names: Collection[str]) -> dict[str, Course]:
        known, points = weeks.read_week(self._db, device.number)
        names = [name for name in known if name in names and len(points)]
        numbers = points["numbers"][:, list(map(known.index, names))]
        numbers = numbers.astype(str).astype(np.float64)  # So that 68.2 is 68.2 again.
        value, least, most, low, high = numbers.transpose(2, 1, 0)
        position, time = np.arange(len(points), dtype=np.float64), points["time"].astype(np.float64)
        spread = np.fmin(least, value), np.fmax(most, value)
        return {
            name: Course(position, time, *columns)
            for name, *columns in zip(names, value, *spread, low, high, strict=True)
        }

    def labels(self) -> list[tuple[str, str]]:
        query = "SELECT DISTINCT labels FROM devices LIMIT ?"
        sets = (read_labels(text) for (text,) in self._db.execute(query, (MOST_LABELS,)))
        return sorted({pair for labels in sets for pair in labels.items()})

    def has_cohorts(self) -> bool:
        return bool(self._db.execute("SELECT 1 FROM cohorts LIMIT 1").fetchone())

    def cohorts(self, labels: Labels, wanted: Slice) -> Page[Cohort]:
        """Those of devices with these labels, with the most open incidents first."""
        keys = self._db.execute(
            """SELECT name, topic FROM cohorts c ORDER BY (
                SELECT count(*) FROM entries INDEXED BY open_of_cohort WHERE open AND cohort = name
            ) DESC, name"""
        ).fetchall()
        if labels:
            tests, values = where({}, labels)
            query = f"SELECT DISTINCT labels FROM devices WHERE {tests}"
            sets = [read_labels(text) for (text,) in self._db.execute(query, values)]
            names = {f"{name}={value}" for some in sets for name, value in some.items()}
            keys = [key for key in keys if key[0] in names or (sets and "=" not in key[0])]
        found = (self.cohort(*key) for key in wanted.of(keys).items)
        return Page([one for one in found if one], len(keys), wanted)

    def cohort(self, name: str, topic: str) -> Cohort | None:
        query = "SELECT body FROM cohorts WHERE name = ? AND (topic = ?2 OR ?2 = '') ORDER BY topic"
        row = self._db.execute(query, (name, topic)).fetchone()
        return row and msgspec.json.decode(row[0], type=Cohort)

    def _devices(self, tests: str, *values: object) -> list[Device]:
        found, rows = [], self._db.execute(f"{DEVICE} WHERE {tests}", values)
        for number, name, topic, partition, labels, rank, count, body in rows:
            severity = None if rank is None else SEVERITIES[rank]
            status = body and msgspec.json.decode(body, type=Status)
            place = (number, name, topic, partition)
            found.append(Device(*place, read_labels(labels), severity, count, status))
        return found
