"""Marks in the console: what has been said, and who may say more."""

import functools
import sqlite3
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

import msgspec
from werkzeug.datastructures import Headers

from swcpd_stream.events import Mark
from swcpd_stream.monitor.marks import matches
from swcpd_stream.web.console.database import fold, read_labels
from swcpd_stream.web.console.fleet import Device
from swcpd_stream.web.console.queries import Labels, where

WILDCARDS = frozenset("*?[")

Named = tuple[str, dict[str, str]]  # A device and its labels.


@dataclass(frozen=True)
class Writer:
    """Takes marks to their topic."""

    write: Callable[[Sequence[Mark]], list[Mark]]  # It gives them as they were written.
    is_loopback: bool
    user_header: str | None = None
    console_url: str | None = None

    def refusal(self, headers: Headers) -> str:
        """Why this reader may give no marks, or nothing."""
        if self.user_header and not self.user(headers):
            return f"Marks need a signed-in user, whom a proxy names in {self.user_header}."
        if not self.user_header and not self.is_loopback:
            return (
                "This console takes no marks, since others can reach it and it cannot tell who"
                " they are. Put a login in front of it and set --user-header, or use swcpd mark."
            )
        return ""

    def user(self, headers: Headers) -> str:
        name = headers.get(self.user_header, "") if self.user_header else "console"
        return name.encode("latin-1").decode(errors="replace").strip()  # As WSGI gives headers.

    def is_own_page(self, headers: Headers) -> bool:
        """A browser sets both headers itself. It sends the first only to a secure address."""
        if site := headers.get("Sec-Fetch-Site"):
            return site == "same-origin"
        own = (headers.get("Host"), urlsplit(self.console_url or "").netloc)
        return (headers.get("Origin", "").partition("://")[2] or "nowhere") in own


class Word(NamedTuple):
    """The marks that were given at once, as to the incidents of a group."""

    marks: list[Mark]
    applied: int  # To so many devices,
    heard: int  # of so many that it has come to.
    first: int | None  # The time of the first reading that it was seen to apply to.
    reaches: bool  # Whether it is for any device that is known.

    @property
    def is_withdrawn(self) -> bool:
        return all(mark.withdrawn for mark in self.marks)


class Marks:
    """Each list has the newest first."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._candidates = functools.cache(self._look_up)

    def every(self, labels: Labels) -> list[list[Mark]]:
        """With labels, those that are for a device which has them."""
        found = self._select("1")
        return [some for some in found if not labels or self._reach(some, labels)]

    def with_id(self, identity: str) -> list[Mark]:
        return next((some for some in self.every(()) if identity in [m.id for m in some]), [])

    def holds(self, mark: Mark) -> bool:
        return any(some[0].given == mark.given for some in self._select("id = ?", mark.id))

    def of_incidents(self, test: str, value: object) -> list[Word]:
        """Those for incidents whose entries pass a test."""
        chosen = f"SELECT substr(incident, 1, 36) FROM entries WHERE {test}"
        return self.words(self._select(f"{_field('incident')} IN ({chosen})", value))

    def of_device(self, device: Device) -> list[Word]:
        """With pauses that lie ahead, and what was said of its incidents."""
        name = _field("device")
        applied = self._db.execute("SELECT mark FROM applied WHERE device = ?", (device.number,))
        own = {identity for (identity,) in applied}

        def is_for(mark: Mark) -> bool:
            is_named = bool(mark.device or mark.labels)
            return mark.id in own or (is_named and matches(mark, device.name, device.labels))

        found = self._select(f"{name} IS NULL OR {name} = ? OR {name} GLOB '*[*?[]*'", device.name)
        chosen = filter(None, (list(filter(is_for, some)) for some in found))
        return self.words(chosen, device)

    def words(self, found: Iterable[list[Mark]], device: Device | None = None) -> list[Word]:
        """With a device, whether they were applied to that one."""
        query = """SELECT count(DISTINCT device) FILTER (WHERE has_effect), count(DISTINCT device),
            min(time) FILTER (WHERE has_effect) FROM applied
            WHERE mark IN (SELECT value FROM json_each(?1)) AND (?2 IS NULL OR device = ?2)"""
        words = []
        for some in found:
            identities = msgspec.json.encode([mark.id for mark in some]).decode()
            applied, heard, first = self._db.execute(
                query, (identities, device and device.number)
            ).fetchone()
            words.append(
                Word(some, applied, heard, first, bool(heard or device or self._reach(some, ())))
            )
        return words

    def _select(self, test: str, *values: object) -> list[list[Mark]]:
        together: dict[object, list[Mark]] = {}
        for (body,) in self._db.execute(
            f"SELECT body FROM marks WHERE {test} ORDER BY rowid", values
        ):
            mark = msgspec.json.decode(body, type=Mark)
            key = (mark.kind, mark.given, mark.by, mark.note) if mark.incident else mark.id
            together.setdefault(key, []).append(mark)
        return sorted(together.values(), key=lambda some: some[0].given or "")[::-1]

    def _reach(self, marks: Iterable[Mark], labels: Labels) -> bool:
        return any(
            matches(mark, name, own)
            for mark in marks
            for name, own in self._candidates(mark.device, mark.incident, tuple(labels))
        )

    def _look_up(self, pattern: str | None, incident: str | None, labels: Labels) -> list[Named]:
        """Of the devices that have such a name or incident, one for each set of labels."""
        tests: dict[str, object] = {"incident = ?": incident}
        if pattern and not incident:
            tests = {"folded = ?": fold(pattern), "name = ?": pattern}
            if WILDCARDS & set(pattern):
                tests = {"name GLOB ?": pattern.replace("[!", "[^")}
        chosen, values = where(tests, labels)
        source = "device, labels FROM entries" if incident else "name, labels FROM devices"
        rows = self._db.execute(f"SELECT {source} WHERE {chosen} GROUP BY labels", values)
        return [(name, read_labels(text)) for name, text in rows]


def _field(name: str) -> str:
    return f"json_extract(CAST(body AS TEXT), '$.{name}')"
