"""The pages of devices and of cohorts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from flask import Blueprint, request
from markupsafe import Markup
from werkzeug.exceptions import NotFound

from swcpd_stream.events import Event, FeatureStatus, Incident, parse_time
from swcpd_stream.monitor.clock import DAY, SECOND, WEEK
from swcpd_stream.web.charts import Span, Tone, timeline
from swcpd_stream.web.console.database import SEVERITIES, wall_time
from swcpd_stream.web.console.fleet import Device
from swcpd_stream.web.console.marks import Word
from swcpd_stream.web.console.queries import Cluster, Entry, Page, Slice
from swcpd_stream.web.console.showing import FEW, page_of, rows, show
from swcpd_stream.web.console.site import (
    ask,
    chosen_devices,
    chosen_labels,
    fleet,
    marks,
    site,
)
from swcpd_stream.web.console.views import problem_chart

FEATURES = 12  # On one page.
MOST_MARKED = 100  # Findings, in a week.
LANES = {"incident": "Incidents", "change": "Changes", "notice": "Sensor notices"}

routes = Blueprint("fleet", __name__)


@routes.get("/devices")
def devices() -> str:
    chosen = chosen_devices()
    states = fleet.states(chosen)
    found = Page(fleet.devices(chosen, rows()), states[chosen.state], rows())
    return show("devices.html", chosen=chosen, states=states, devices=found)


@routes.get("/device")  # A name in the path could not be "..", which browsers drop.
def device() -> str:
    name = request.args.get("name", "")
    if not (found := fleet.named(name, request.args.get("topic", ""))):
        raise NotFound("No device of just this name is known. Try the search, for any part.")
    said = marks.of_device(found[0])
    return show(
        "device.html",
        device=found[0],
        namesakes=found[1:],
        features=fleet.features(found[0]),
        said=said,
        charts=_week(found[0], said),
        timeline=_timeline(name, said, is_live=site.progress is not None),
        current=ask.of_device(name, Slice(FEW), "open AND kind = 'incident'"),
        entries=ask.of_device(name, rows()),
        problem_chart=problem_chart,
    )


@routes.get("/cohorts")
def cohorts() -> str:
    found = fleet.cohorts(chosen_labels(), rows(size=25))
    return show("cohorts.html", cohorts=found)


@routes.get("/cohort")
def cohort() -> str:
    found = fleet.cohort(request.args.get("name", ""), request.args.get("topic", ""))
    if not found:
        raise NotFound("No such cohort is known. It is, once its first step has been compared.")
    return show("cohort.html", cohort=found)


def _week(device: Device, said: Sequence[Word]) -> Page[tuple[FeatureStatus, Markup]]:
    """Each feature against its band, with the findings that blame it. Those of open ones lead."""
    status, wanted = device.status, rows("features", FEATURES)
    if not status or not status.time:
        return Page([], 0, wanted)
    last = parse_time(status.time)
    entries = ask.findings_since(device.name, last - WEEK, Slice(MOST_MARKED)).items
    blames = [(entry, _blamed(entry)) for entry in entries]
    urgent = {name for entry, names in blames if entry.open for name in names}
    features = sorted(fleet.features(device), key=lambda one: one.name not in urgent)
    shown = wanted.of(features).items
    week = fleet.week(device, [one.name for one in shown])

    def spans(name: str) -> Iterator[Span]:
        first = week[name].time[0]
        for span in (*_spans_of(said), *(_span(entry) for entry, names in blames if name in names)):
            if span.start <= last and (span.end or span.start) >= first:
                end = span.end and min(span.end, last)
                yield replace(span, start=max(span.start, first), end=end)

    drawn = (one for one in shown if one.name in week and week[one.name].timed)
    charts = [(one, week[one.name].chart(one.name, spans(one.name), "row")) for one in drawn]
    return Page(charts, len(features) if charts else 0, wanted)


def _blamed(entry: Entry) -> list[str]:
    message = entry.message()
    return [one.name for one in message.features] if isinstance(message, Incident | Event) else []


def _timeline(name: str, said: Sequence[Word], is_live: bool) -> Markup:
    timed, clusters = ask.timeline(name)
    lanes = {
        title: [_span(ask.entry(one.number), one) for one in clusters if one.kind == kind]
        for kind, title in LANES.items()
    }
    if (timed or not clusters) and (spans := list(_spans_of(said))):
        timed, lanes["Marks"] = True, spans
    ends = [
        end
        for lane in lanes.values()
        for span in lane
        for end in (span.start, span.end)
        if end is not None and end < math.inf
    ]
    if not ends:
        return Markup()
    first, last = min(ends), max(ends)
    room = max((last - first) / 20, 600 * SECOND if timed else 10)
    # Up to the present, unless the readings are a replay, whose history that would squeeze.
    if timed and is_live and 0 < wall_time() - last < max(last - first, DAY):
        last = wall_time() - room
    if timed and last > wall_time():  # A pause lies ahead, but what is open may not last to it.
        lanes = {title: list(map(_until_now, lane)) for title, lane in lanes.items()}
    return timeline("The device's history", (first - room, last + room), lanes, timed=timed)


def _until_now(span: Span) -> Span:
    return replace(span, end=max(span.start, wall_time())) if span.end == math.inf else span


def _span(entry: Entry, cluster: Cluster | None = None) -> Span:
    """Of the entry, or of the cluster that it stands for."""
    one = cluster or Cluster(entry.kind, entry.began, entry.ended, entry.open, entry.rank, 1, 0)
    tone: Tone = "notice" if one.kind == "notice" else "change"
    if one.rank is not None:
        tone = SEVERITIES[one.rank]
    more = f" (and {one.entries - 1:,} more)" if one.entries > 1 else ""
    end = math.inf if one.open else one.end and max(one.end, one.start)
    return Span(one.start, end, entry.summary + more, tone, page_of(entry))


def _spans_of(said: Sequence[Word]) -> Iterator[Span]:
    """Where each was applied, or else where it will be."""
    for word in said:
        mark = word.marks[0]
        planned = mark.time or mark.given
        if not word.is_withdrawn and (start := word.first or (planned and parse_time(planned))):
            end = max(parse_time(mark.until), start) if mark.until else None
            yield Span(start, end, f"{mark.kind}: {mark.note}", "said")
