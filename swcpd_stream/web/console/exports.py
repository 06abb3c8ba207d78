"""The routes for programs: JSON, spreadsheets, health and metrics."""

import csv
import io
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice

import msgspec
import xlsxwriter
from flask import Blueprint, Response
from werkzeug.exceptions import BadRequest, NotFound

from swcpd_stream.events import EPOCH, Event, Incident, encode, format_time
from swcpd_stream.monitor.clock import SECOND
from swcpd_stream.observe.metrics import CONTENT_TYPE
from swcpd_stream.web.console.database import reading
from swcpd_stream.web.console.queries import Entry, Filter, Group, Kind, Queries, Slice, Sort
from swcpd_stream.web.console.site import (
    ask,
    chosen_devices,
    chosen_filter,
    chosen_slice,
    fleet,
    site,
)

LISTS: dict[str, Kind] = {
    "incidents": "incident",
    "changes": "change",
    "notices": "notice",
    "refused": "dead_letter",
}
COLUMNS = (
    *("type", "id", "device", "features", "state", "severity", "score"),
    *("start_time", "end_time", "start_index", "end_index", "group", "summary", "labels"),
)
MOST_ROWS = 100_000  # Of a workbook, which is made whole before it is sent.
WORKBOOK = "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"
# Where a spreadsheet may see a cell begin, whatever its separator, and then a formula.
FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[ "]*[-=+@])|^(?=\s+[-=+@])""")
# Text that it would turn into a number which reads otherwise: all but a short whole one.
NUMBER = re.compile(r"(?!(?:0|[1-9]\d{0,10})$) *\d*\.?\d+(?:[eE][-+]?\d+)? *")

routes = Blueprint("exports", __name__)


@routes.get(f"/api/<any({','.join(LISTS)}):name>")
def entries(name: str) -> Response:
    kind = LISTS[name]
    sort: Sort = "worst" if kind in ("incident", "change") else "newest"
    chosen = chosen_filter(kind, sort)
    part = ask.search(chosen, chosen_slice())
    return as_json({"total": part.total, name: list(map(_as_published, part.items))})


@routes.get("/api/devices")
def devices() -> Response:
    chosen = chosen_devices()
    total = fleet.states(chosen)[chosen.state]
    found = fleet.devices(chosen, chosen_slice())
    unknown: dict[str, object] = {"state": None, "features": []}
    statuses = [one.status or {"device": one.name, "labels": one.labels} | unknown for one in found]
    return as_json({"total": total, "devices": statuses})


@routes.get("/api/incidents/<path:identity>")
def incident(identity: str) -> Response:
    if entry := ask.incident(identity):
        return as_json(msgspec.Raw(entry.body))
    raise NotFound("no such incident is stored")


@routes.get("/api/groups")
def groups() -> Response:
    chosen = chosen_filter("incident", "worst")
    part = ask.groups(chosen, chosen_slice())
    return as_json({"total": part.total, "groups": list(map(_group, part.items))})


@routes.get("/api/groups/<path:identity>")
def group(identity: str) -> Response:
    if not (found := ask.group(identity)):
        raise NotFound("no such group is stored")
    part = ask.members(found, chosen_slice())
    members = [msgspec.Raw(one.body) for one in part.items]
    return as_json({**_group(found), "total": part.total, "incidents": members})


@routes.get("/healthz")
def health() -> Response:
    """Always 200: a restart mends none of this, and takes down the page that tells."""
    progress = site.progress
    missing, held_up = (progress.missing, progress.held_up) if progress else ((), ())
    gaps = (progress and progress.gaps) or ()
    troubles = (missing, held_up, gaps, *(pager.trouble for pager in site.pagers))
    is_well = site.is_current and not any(troubles)
    return as_json(
        {
            "status": "ok" if is_well else "degraded",
            "up_to_date": site.is_current,
            "as_of": format_time(progress.watched_to if progress else None),
            "kafka": progress and (progress.trouble or "ok"),
            "missing_topics": missing,
            "held_up_topics": held_up,
            "unwatched": [gap._asdict() | {"since": format_time(gap.since)} for gap in gaps],
            "alertmanagers": {pager.name: pager.trouble or "ok" for pager in site.pagers},
        }
    )


@routes.get("/readyz")
def readiness() -> Response:
    return as_json({"up_to_date": site.is_current}, 200 if site.is_current else 503)


@routes.get("/metrics")
def metrics() -> Response:
    gauges = site.metrics
    for severity, count in ask.open_incidents().items():
        gauges.open_incidents.labels(severity).set(count)
    gauges.open_groups.set(ask.groups(Filter(state="open"), Slice(0)).total)
    gauges.up_to_date.set(site.is_current)
    gauges.as_of.set(((site.progress and site.progress.as_of) or 0) / SECOND)
    for pager in site.pagers:
        gauges.alertmanager_up.labels(pager.name).set(pager.trouble is None)
        gauges.alerts.labels(pager.name).set(pager.firing)
    return Response(gauges.expose(), content_type=CONTENT_TYPE)


def as_json(value: object, status: int = 200) -> Response:
    return Response(encode(value), status, mimetype="application/json")


def as_csv(chosen: Filter) -> Response:
    """Every entry that matches, however many. The request is over before they are read."""
    database = site.database

    def chunks() -> Iterator[str]:
        yield "\ufeff" + ",".join(COLUMNS) + "\r\n"  # Without the mark, Excel garbles "Öfen".
        with reading(database) as db:
            rows = (map(_as_text, _row(entry)) for entry in Queries(db).every(chosen))
            while some := list(islice(rows, 500)):
                text = io.StringIO()
                csv.writer(text).writerows(some)
                yield text.getvalue()

    headers = {"Content-Disposition": f"attachment; filename={chosen.kind}s.csv"}
    return Response(chunks(), mimetype="text/csv", headers=headers)


def as_workbook(chosen: Filter) -> Response:
    """Each cell has its type, so a name such as 007 stays as it is. Times are in UTC."""
    file = io.BytesIO()
    options = {
        "constant_memory": True,
        "tmpdir": site.database.parent,  # A container may have no other place to write.
        "remove_timezone": True,
        "default_date_format": 'yyyy-mm-dd hh:mm:ss "UTC"',
    }
    if (count := ask.count(chosen)) > MOST_ROWS:
        raise BadRequest(f"A workbook holds {MOST_ROWS:,} rows. Filter these, or export CSV.")
    with xlsxwriter.Workbook(file, options) as book:
        sheet = book.add_worksheet(f"{chosen.kind}s")
        sheet.add_write_handler(str, type(sheet).write_string)  # Never a formula or a link.
        sheet.set_column(0, len(COLUMNS), 23)
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, count, len(COLUMNS) - 1)
        sheet.write_row(0, 0, COLUMNS, book.add_format({"bold": True}))
        for number, entry in enumerate(ask.every(chosen), 1):
            for column, cell in enumerate(_row(entry)):
                sheet.write(number, column, cell)
    headers = {"Content-Disposition": f"attachment; filename={chosen.kind}s.xlsx"}
    return Response(file.getvalue(), mimetype=WORKBOOK, headers=headers)


def _as_published(entry: Entry) -> object:
    """A dead letter holds no time, and is given that of its publication."""
    if entry.kind == "dead_letter":
        return msgspec.structs.asdict(entry.message()) | {"time": format_time(entry.began)}
    return msgspec.Raw(entry.body)


def _row(entry: Entry) -> list[object]:
    message, features = entry.message(), entry.feature
    if isinstance(message, Incident | Event):
        features = ", ".join(feature.name for feature in message.features)
    state = "" if entry.kind == "change" else "open" if entry.open else "ended"
    if isinstance(message, Incident):
        state = message.outcome or state
    times = (entry.began, entry.ended) if entry.timed else (None, None)
    return [
        entry.reason if entry.kind == "notice" else entry.kind,
        *(entry.incident or entry.id, entry.device, features),
        *(state, entry.severity, entry.score),
        *(None if at is None else EPOCH + timedelta(microseconds=at) for at in times),
        *(entry.start_index, entry.end_index, entry.cause, entry.summary),
        ", ".join(map("=".join, getattr(message, "labels", {}).items())),
    ]


def _as_text(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, and shows it as text after a quote.

    >>> _as_text("=cmd()"), _as_text("hall;=2+2"), _as_text("pump-7")
    ("'=cmd()", "hall;'=2+2", 'pump-7')
    >>> print(*map(_as_text, ["007", "123456789012345678", "12E3", "1.10", "17", "10.0.0.1"]))
    '007 '123456789012345678 '12E3 '1.10 17 10.0.0.1
    """
    if isinstance(cell, datetime):
        return format_time((cell - EPOCH) // datetime.resolution)
    if not isinstance(cell, str):
        return cell
    return f"'{cell}" if NUMBER.fullmatch(cell) else FORMULA.sub("'", cell)


def _group(group: Group) -> dict[str, object]:
    return {
        "group": group.id,
        "state": "open" if group.open_devices else "ended",
        "outcome": None if group.open_devices else group.outcome,
        "labels": group.labels,
        "feature": group.feature,
        "severity": group.severity,
        "score": group.score,
        "summary": group.summary,
        "devices": group.devices,
        "open_devices": group.open_devices,
        "start_time": format_time(group.began),
        "end_time": format_time(group.ended),
    }
