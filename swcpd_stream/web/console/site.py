"""What the routes share: the database, how the console is doing, and what a request asks for.

A value that cannot be used is answered with 400, and what to use.
"""

import re
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, cast, get_args
from zoneinfo import ZoneInfo

from flask import current_app, g, request
from werkzeug.datastructures import MultiDict
from werkzeug.exceptions import BadRequest
from werkzeug.local import LocalProxy

from swcpd_stream.events import EPOCH, DeviceState, Severity
from swcpd_stream.monitor.clock import SECOND
from swcpd_stream.observe.metrics import ConsoleMetrics
from swcpd_stream.web.console.alertmanager import Pager
from swcpd_stream.web.console.database import open_for_reading, wall_time
from swcpd_stream.web.console.fleet import Device, DeviceFilter, Findings, Fleet
from swcpd_stream.web.console.ingest import Progress
from swcpd_stream.web.console.marks import Marks, Writer
from swcpd_stream.web.console.pipeline import Gap
from swcpd_stream.web.console.queries import Filter, Kind, Labels, Queries, Slice, Sort, State

BEHIND = 30 * SECOND

LIMIT, MOST_ITEMS = 100, 1000
MOST_LABELS = 32
MOST_OFFSET = 10**12


@dataclass(frozen=True)
class Site:
    database: Path
    source: str  # The output topic, or the files of a back-test.
    progress: Progress | None = None  # A back-test has none.
    pagers: Sequence[Pager] = ()
    remarks: Sequence[str] = ()  # A back-test's warnings.
    metrics: ConsoleMetrics = field(default_factory=ConsoleMetrics)
    writer: Writer | None = None

    @property
    def is_current(self) -> bool:
        """Whether the pages show all that has been published, but for the last moments."""
        if self.progress is None:
            return True
        as_of = self.progress.as_of
        return not self.progress.trouble and as_of is not None and wall_time() - as_of < BEHIND

    @property
    def is_watching(self) -> bool:
        """Whether a fault would show: all that was sent has been judged, and read."""
        progress = self.progress
        if not progress or not self.is_current or progress.missing or progress.held_up:
            return False
        return progress.gaps == () and wall_time() - (progress.watched_to or 0) < BEHIND

    def gap_of(self, device: Device) -> Gap | None:
        gaps = (self.progress and self.progress.gaps) or ()
        return next((gap for gap in gaps if gap[:2] == (device.topic, device.partition)), None)

    def mutings(self, subject: str) -> list[str]:
        """How Alertmanager mutes the alert about an incident, a group or a silent device."""
        return sorted({pager.muted[subject] for pager in self.pagers if subject in pager.muted})


def _database() -> sqlite3.Connection:
    """All of a page is of one moment."""
    if "db" not in g:
        g.db = open_for_reading(site.database)
    return cast(sqlite3.Connection, g.db)


# Like Flask's `request`, these stand for those of the request that is being answered.
site = cast(Site, LocalProxy(lambda: current_app.extensions["site"]))
ask = cast(Queries, LocalProxy(lambda: Queries(_database())))
fleet = cast(Fleet, LocalProxy(lambda: Fleet(_database())))
marks = cast(Marks, LocalProxy(lambda: Marks(_database())))
asked = cast("MultiDict[str, str]", LocalProxy(lambda: request.form or request.args))


def chosen_filter(kind: Kind, sort: Sort) -> Filter:
    """`sort` applies unless another is asked for. An empty value is as none, for forms send it."""
    state, severity = choice("state", State), choice("severity", Severity)
    return Filter(
        kind=kind,
        state=None if kind == "change" else state,
        device=asked.get("device", "").strip(),
        feature=asked.get("feature", "").strip(),
        severity=severity if kind == "incident" else None,
        since=chosen_time("since"),
        until=chosen_time("until"),
        sort=choice("sort", Sort) or sort,
        labels=chosen_labels(),
        reason=asked.get("reason", "") if kind == "dead_letter" else "",
        sender=asked.get("sender") if kind == "dead_letter" else None,
        upto=chosen_offset("upto") or None,
    )


def chosen_slice() -> Slice:
    return Slice(min(_whole("limit", LIMIT), MOST_ITEMS), chosen_offset("offset"))


def chosen_offset(name: str) -> int:
    return min(_whole(name, 0), MOST_OFFSET)


def chosen_devices() -> DeviceFilter:
    return DeviceFilter(
        (asked.get("device") or asked.get("q", "")).strip(),
        choice("state", DeviceState),
        choice("findings", Findings),
        chosen_labels(),
    )


def chosen_labels() -> Labels:
    given = [text.partition("=") for text in asked.getlist("label") if text]
    if len(given) > MOST_LABELS or not all(sign for _, sign, _ in given):
        raise BadRequest(f"label is not understood; give at most {MOST_LABELS}, such as site=lyon")
    return [(name, value) for name, _, value in given]


def choice(name: str, literal: object) -> Any:
    value, choices = asked.get(name) or None, get_args(literal)
    if value and value not in choices:
        raise BadRequest(f"{name} is {value!r}; use {', '.join(choices[:-1])} or {choices[-1]}")
    return value


def _whole(name: str, default: int) -> int:
    text = asked.get(name) or str(default)
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise BadRequest(f"{name} is {text!r}; use a whole number, 0 or more")
    return int(text)


def chosen_time(name: str) -> int | None:
    if not (text := asked.get(name)):
        return None
    try:
        # An offset's plus arrives as a space, unless it was escaped.
        moment = datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text))
    except ValueError:
        raise BadRequest(f"{name} is {text!r}; use a time such as 2026-01-27T02:10Z") from None
    return (moment.replace(tzinfo=moment.tzinfo or _zone()) - EPOCH) // datetime.resolution


def _zone() -> tzinfo:
    name = asked.get("zone")
    try:
        return ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        raise BadRequest(f"zone is {name!r}; use a name such as Europe/Berlin") from None
