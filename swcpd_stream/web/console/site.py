"""What the routes share: the database, how the console is doing, and what a request asks for.

A value that cannot be used is answered with 400, and what to use.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, get_args
from zoneinfo import ZoneInfo

from werkzeug.datastructures import MultiDict
from werkzeug.exceptions import BadRequest

from swcpd_stream.events import EPOCH, DeviceState, Severity
from swcpd_stream.observe.metrics import ConsoleMetrics
from swcpd_stream.web.console.alertmanager import Pager
from swcpd_stream.web.console.database import SECOND, reading, wall_time
from swcpd_stream.web.console.fleet import Device, DeviceFilter, Findings
from swcpd_stream.web.console.ingest import Progress
from swcpd_stream.web.console.marks import Writer
from swcpd_stream.web.console.pipeline import Gap
from swcpd_stream.web.console.queries import Filter, Kind, Labels, Queries, Slice, Sort, State

BEHIND = 30 * SECOND

Arguments = MultiDict[str, str]

MOST_ITEMS = 1000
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

    @contextmanager
    def queries(self) -> Iterator[Queries]:
        with reading(self.database) as db:
            yield Queries(db)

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


def chosen_filter(arguments: Arguments, kind: Kind, sort: Sort) -> Filter:
    """`sort` applies unless another is asked for. An empty value is as none, for forms send it."""
    state, severity = choice(arguments, "state", State), choice(arguments, "severity", Severity)
    return Filter(
        kind=kind,
        state=None if kind == "change" else state,
        device=arguments.get("device", "").strip(),
        feature=arguments.get("feature", "").strip(),
        severity=severity if kind == "incident" else None,
        since=chosen_time(arguments, "since"),
        until=chosen_time(arguments, "until"),
        sort=choice(arguments, "sort", Sort) or sort,
        labels=chosen_labels(arguments),
        reason=arguments.get("reason", "") if kind == "dead_letter" else "",
        sender=arguments.get("sender") if kind == "dead_letter" else None,
        upto=chosen_offset(arguments, "upto") or None,
    )


def chosen_slice(arguments: Arguments, limit: int, most: int = MOST_ITEMS) -> Slice:
    """A larger `limit` than `most` is cut down to it."""
    asked = _whole(arguments, "limit", limit)
    return Slice(min(asked, most), chosen_offset(arguments, "offset"))


def chosen_offset(arguments: Arguments, name: str) -> int:
    return min(_whole(arguments, name, 0), MOST_OFFSET)


def chosen_devices(arguments: Arguments) -> DeviceFilter:
    return DeviceFilter(
        (arguments.get("device") or arguments.get("q", "")).strip(),
        choice(arguments, "state", DeviceState),
        choice(arguments, "findings", Findings),
        chosen_labels(arguments),
    )


def chosen_labels(arguments: Arguments) -> Labels:
    given = [text.partition("=") for text in arguments.getlist("label") if text]
    if len(given) > MOST_LABELS or not all(sign for _, sign, _ in given):
        raise BadRequest(f"label is not understood; give at most {MOST_LABELS}, such as site=lyon")
    return [(name, value) for name, _, value in given]


def choice(arguments: Arguments, name: str, literal: object) -> Any:
    value, choices = arguments.get(name) or None, get_args(literal)
    if value and value not in choices:
        raise BadRequest(f"{name} is {value!r}; use {', '.join(choices[:-1])} or {choices[-1]}")
    return value


def _whole(arguments: Arguments, name: str, default: int) -> int:
    text = arguments.get(name) or str(default)
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise BadRequest(f"{name} is {text!r}; use a whole number, 0 or more")
    return int(text)


def chosen_time(arguments: Arguments, name: str) -> int | None:
    if not (text := arguments.get(name)):
        return None
    try:
        # An offset's plus arrives as a space, unless it was escaped.
        moment = datetime.fromisoformat(re.sub(r"(:\d\d(?:\.\d+)?) (\d\d:?\d\d)$", r"\1+\2", text))
    except ValueError:
        raise BadRequest(f"{name} is {text!r}; use a time such as 2026-01-27T02:10Z") from None
    return (moment.replace(tzinfo=moment.tzinfo or _zone(arguments)) - EPOCH) // datetime.resolution


def _zone(arguments: Arguments) -> tzinfo:
    name = arguments.get("zone")
    try:
        return ZoneInfo(name) if name else UTC
    except (KeyError, ValueError, OSError):
        raise BadRequest(f"zone is {name!r}; use a name such as Europe/Berlin") from None
