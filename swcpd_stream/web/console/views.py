"""The pages for people.

Every link is relative, so the pages work under any path that a proxy gives them.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Literal, cast
from urllib.parse import quote, urlencode

from flask import Blueprint, Response, request
from markupsafe import Markup
from werkzeug.exceptions import NotFound

from swcpd_stream.detection.incidents.updates import Culprit, View
from swcpd_stream.events import BlamedFeature, Event, Incident, Message
from swcpd_stream.sentences import describe_culprit
from swcpd_stream.web.charts import Size, Span, Tone, timeline
from swcpd_stream.web.console.database import SECOND, SEVERITIES, wall_time
from swcpd_stream.web.console.exports import MOST_ROWS, as_csv, as_workbook
from swcpd_stream.web.console.queries import Cluster, Entry, Filter, Group, Queries, Slice
from swcpd_stream.web.console.site import Site, choice, chosen_filter, chosen_slice
from swcpd_stream.web.courses import Course, change_chart, incident_chart
from swcpd_stream.web.pages import environment

PACKAGE = "swcpd_stream.web.console"
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:;"
    " connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
)
ROWS = 50
CARDS = 25
FEW = 8
DAY = 86_400 * SECOND
LANES = {"incident": "Incidents", "change": "Changes", "notice": "Sensor notices"}

Shown = Literal["incident", "change", "notice"]


def page_routes(site: Site) -> Blueprint:
    routes = Blueprint("pages", __name__)

    @routes.get("/")
    def now() -> str:
        with site.queries() as ask:
            alone = ask.open_alone(Slice(CARDS))
            groups = ask.groups(Filter(state="open"), Slice(CARDS))
            # Of equal severity, many devices are worse than one.
            ranked: list[Group | Entry] = [*groups.items, *alone.items]
            ranked.sort(key=lambda one: -(one.rank or 0))
            ended = Filter(state="ended", sort="newest" if site.progress else "worst")
            return show(
                site,
                "now.html",
                problems=[(one, _worst(ask, one)) for one in ranked[:CARDS]],
                total=groups.total + alone.total,
                groups=groups.total,
                severities=ask.open_incidents(),
                notices=ask.open_notices(Slice(2 * FEW)),
                ended=ask.ended_alone(ended.sort, FEW if site.progress else CARDS),
                ended_groups=ask.groups(ended, Slice(3)),
                changes=None if site.progress else ask.search(Filter("change"), Slice(FEW)),
                refused=ask.count(Filter("dead_letter", since=wall_time() - DAY)),
                heard=ask.last_stored(),
            )

    @routes.get("/incidents/<path:identity>")
    def incident(identity: str) -> str:
        with site.queries() as ask:
            if not (entry := ask.incident(identity)):
                raise NotFound(
                    "No such incident is stored. It may be older than the console keeps."
                )
            message, messages = entry.message(), ask.messages(entry)
            assert isinstance(message, Incident)
            changes = ask.changes_within(entry, Slice(ROWS))
            return show(
                site,
                "incident.html",
                entry=entry,
                incident=message,
                charts=_large_charts(message, messages, changes.items),
                describe=_describe,
                changes=changes,
                earlier=ask.earlier_incidents(entry, Slice(FEW)),
                group=entry.cause and ask.group(entry.cause),
            )

    @routes.get("/changes/<path:identity>")
    def change(identity: str) -> str:
        with site.queries() as ask:
            if not (entry := ask.change(identity)):
                raise NotFound("No such change is stored. It may be older than the console keeps.")
            event = entry.message()
            assert isinstance(event, Event)
            within = event.incident and ask.incident(event.incident)
        course = Course.of(event.excerpt)
        chart = course and change_chart(event, event.features[0], course)
        return show(site, "change.html", event=event, chart=chart, within=within)

    @routes.get("/groups")
    def groups() -> str:
        with site.queries() as ask:
            return show(site, "groups.html", groups=ask.groups(Filter(sort="newest"), _rows()))

    @routes.get("/groups/<path:identity>")
    def group(identity: str) -> str:
        with site.queries() as ask:
            if not (found := ask.group(identity)):
                raise NotFound("No such group is stored. It may be older than the console keeps.")
            worst, members = _worst(ask, found), ask.members(found, _rows())
        message = worst.message()
        assert isinstance(message, Incident)
        return show(
            site,
            "group.html",
            group=found,
            worst=worst,
            sentence=_describe(_blamed(message, found.feature), not worst.open),
            chart=_chart(message, found.feature, "large"),
            members=members,
        )

    @routes.get("/devices")
    def devices() -> str:
        part = request.args.get("q", "").strip()
        with site.queries() as ask:
            return show(site, "devices.html", part=part, devices=ask.devices(part, _rows()))

    @routes.get("/device")  # A name in the path could not be "..", which browsers drop.
    def device() -> str:
        name = request.args.get("name", "")
        with site.queries() as ask:
            timed, clusters = ask.timeline(name)
            return show(
                site,
                "device.html",
                name=name,
                timeline=_timeline(ask, clusters, timed, is_live=site.progress is not None),
                current=ask.open_of_device(name, Slice(FEW)),
                entries=ask.of_device(name, _rows()),
            )

    @routes.get("/history")
    def history() -> str:
        chosen = _chosen_history()
        with site.queries() as ask:
            entries, last = ask.search(chosen, _rows()), ask.last_number()
        return show(site, "history.html", chosen=chosen, entries=entries, last=last, most=MOST_ROWS)

    @routes.get("/history.csv")
    def history_csv() -> Response:
        return as_csv(site, _chosen_history())

    @routes.get("/history.xlsx")
    def history_workbook() -> Response:
        return as_workbook(site, _chosen_history())

    @routes.get("/refused")
    def refused() -> str:
        reason = request.args.get("reason", "")
        with site.queries() as ask:
            letters = ask.refusals(reason, _rows())
            return show(site, "refused.html", reason=reason, reasons=ask.reasons(), letters=letters)

    return routes


def show(site: Site, template: str, **values: object) -> str:
    shared = {
        "site": site,
        "now": wall_time(),
        "path": request.path,
        "asked": request.args,
        "refreshes": True,
        "page_of": _page_of,
        "link": link,
        "here": _here,
        "small_chart": _small_chart,
    }
    return environment(PACKAGE).get_template(template).render(shared | values)


def link(page: str, identity: str | None = None, /, **query: object) -> str:
    """The way from the page that is being shown to another."""
    path = page if identity is None else f"{page}/{quote(identity, safe='')}"
    given = {name: value for name, value in query.items() if value not in (None, "")}
    root = "../" * (request.path.count("/") - 1) or "./"
    return root + path + (f"?{urlencode(given, quote_via=quote)}" if given else "")


def _here(page: str | None = None, /, **changed: object) -> str:
    """This page, or another, with what was asked for but for these changes."""
    return link(page or quote(request.path[1:]), **{**request.args.to_dict(), **changed})


def _rows() -> Slice:
    return Slice(ROWS, chosen_slice(request.args, ROWS).offset)


def _chosen_history() -> Filter:
    return chosen_filter(request.args, choice(request.args, "kind", Shown) or "incident", "newest")


def _worst(ask: Queries, problem: Group | Entry) -> Entry:
    return ask.members(problem, Slice(1)).items[0] if isinstance(problem, Group) else problem


def _describe(feature: BlamedFeature, over: bool) -> str:
    view, band = cast(View, feature.view), feature.expected
    numbers = (feature.contribution, feature.value, band.low, band.high)
    culprit = Culprit(feature.name, view, *numbers, feature.against, feature.rate_per)
    return describe_culprit(culprit, over)


def _small_chart(entry: Entry, feature: str | None = None) -> Markup:
    return _chart(entry.message(), feature, "small")


def _chart(incident: Message, name: str | None, size: Size) -> Markup:
    """Of that feature, or without one of the feature that its sentence is about."""
    assert isinstance(incident, Incident)
    feature = _blamed(incident, name)
    course = Course.of(feature.excerpt)
    return incident_chart(incident, feature, course, size) if course else Markup()


def _blamed(incident: Incident, name: str | None) -> BlamedFeature:
    return next((one for one in incident.features if one.name == name), incident.features[0])


def _large_charts(
    incident: Incident, messages: Sequence[Message], changes: Iterable[Entry]
) -> dict[str, Markup]:
    """An ending may have no excerpt. It is then drawn from the last message that had one."""
    told = (
        one for earlier in messages if isinstance(earlier, Incident) for one in earlier.features
    )
    excerpts = {one.name: one.excerpt for one in told if one.excerpt}
    events = [event for event in map(Entry.message, changes) if isinstance(event, Event)]
    charts = {}
    for feature in incident.features:
        if course := Course.of(excerpts.get(feature.name)):
            moments = [
                Span(at, None, event.summary, href=link("changes", event.id))
                for event in events
                if (at := course.place(event.change_time, event.change_index)) <= course.x[-1]
            ]
            charts[feature.name] = incident_chart(incident, feature, course, others=moments)
    return charts


def _timeline(ask: Queries, clusters: Sequence[Cluster], timed: bool, is_live: bool) -> Markup:
    if not clusters:
        return Markup()
    lanes = {
        title: [
            _span(cluster, ask.entry(cluster.number))
            for cluster in clusters
            if cluster.kind == kind
        ]
        for kind, title in LANES.items()
    }
    first = min(cluster.start for cluster in clusters)
    last = max(max(cluster.start, cluster.end or cluster.start) for cluster in clusters)
    room = max((last - first) // 20, 600 * SECOND if timed else 10)
    # Up to the present, unless the readings are a replay, whose history that would squeeze.
    if timed and is_live and 0 < wall_time() - last < max(last - first, DAY):
        last = wall_time() - room
    return timeline("The device's history", (first - room, last + room), lanes, timed=timed)


def _span(cluster: Cluster, entry: Entry) -> Span:
    """`entry` is one of the cluster's."""
    tone: Tone = "notice" if cluster.kind == "notice" else "change"
    if cluster.rank is not None:
        tone = SEVERITIES[cluster.rank]
    more = f" (and {cluster.entries - 1:,} more)" if cluster.entries > 1 else ""
    end = math.inf if cluster.open else cluster.end and max(cluster.end, cluster.start)
    return Span(cluster.start, end, entry.summary + more, tone, _page_of(entry))


def _page_of(entry: Entry) -> str | None:
    if entry.kind == "change":
        return link("changes", entry.id)
    return entry.incident and link("incidents", entry.incident)
