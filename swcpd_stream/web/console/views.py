"""The pages of findings: what is open now, incidents, groups, changes and refused records."""

from collections import Counter
from collections.abc import Iterable
from typing import Literal

import numpy as np
from flask import Blueprint, Response
from markupsafe import Markup
from werkzeug.exceptions import NotFound

from swcpd_stream.detection.incidents.updates import Culprit
from swcpd_stream.events import BlamedFeature, Event, Incident
from swcpd_stream.monitor.clock import DAY
from swcpd_stream.sentences import describe_culprit
from swcpd_stream.web.charts import Size, Span
from swcpd_stream.web.console.database import wall_time
from swcpd_stream.web.console.exports import MOST_ROWS, as_csv, as_workbook
from swcpd_stream.web.console.fleet import Device, DeviceFilter
from swcpd_stream.web.console.queries import Entry, Filter, Group, Slice
from swcpd_stream.web.console.showing import FEW, ROWS, link, rows, show
from swcpd_stream.web.console.site import (
    ask,
    choice,
    chosen_filter,
    chosen_labels,
    fleet,
    marks,
    site,
)
from swcpd_stream.web.courses import MEASURES, USUAL_BANDS, Course, change_chart, incident_chart

CARDS = 25

Shown = Literal["incident", "change", "notice"]

routes = Blueprint("pages", __name__)


@routes.get("/")
def now() -> str:
    labels = chosen_labels()
    alone = ask.open_alone("incident", labels, Slice(CARDS))
    groups = ask.groups(Filter(state="open", labels=labels), Slice(CARDS))
    # Of equal severity, many devices are worse than one.
    ranked: list[Group | Entry] = [*groups.items, *alone.items]
    ranked.sort(key=lambda one: -(one.rank or 0))
    worst = [(one, _worst(one)) for one in ranked[:CARDS]]
    ended = Filter(state="ended", sort="newest" if site.progress else "worst", labels=labels)
    changes = Filter("change", labels=labels)
    return show(
        "now.html",
        problems=[(one, entry, _device(entry)) for one, entry in worst],
        problem_chart=problem_chart,
        total=groups.total + alone.total,
        severities=ask.open_incidents(labels),
        states=fleet.states(DeviceFilter(labels=labels)),
        notices=ask.open_alone("notice", labels, Slice(2 * FEW)),
        ended=ask.ended_alone(ended, FEW if site.progress else CARDS),
        ended_groups=ask.groups(ended, Slice(3)),
        changes=None if site.progress else ask.search(changes, Slice(FEW)),
        refused=sum(one.letters for one in ask.senders() if one.latest > wall_time() - DAY),
    )


@routes.get("/incidents/<path:identity>")
def incident(identity: str) -> str:
    if not (entry := ask.incident(identity)):
        raise NotFound("No such incident is stored. It may be older than the console keeps.")
    changes = ask.changes_within(entry, Slice(ROWS))
    return show(
        "incident.html",
        entry=entry,
        incident=entry.message(),
        device=_device(entry),
        charts=_large_charts(entry, changes.items),
        describe=_describe,
        changes=changes,
        earlier=ask.earlier_incidents(entry, Slice(FEW)),
        group=entry.cause and ask.group(entry.cause),
        verdicts=ask.verdicts(entry),
        said=marks.of_incidents("incident = ?", identity),
    )


@routes.get("/changes/<path:identity>")
def change(identity: str) -> str:
    if not (entry := ask.change(identity)):
        raise NotFound("No such change is stored. It may be older than the console keeps.")
    event = entry.message()
    assert isinstance(event, Event)
    within = event.incident and ask.incident(event.incident)
    course = Course.of(event.excerpt)
    chart = course and change_chart(event, event.features[0], course)
    return show("change.html", event=event, chart=chart, within=within)


@routes.get("/groups")
def groups() -> str:
    chosen = Filter(sort="newest", labels=chosen_labels())
    return show("groups.html", groups=ask.groups(chosen, rows()))


@routes.get("/groups/<path:identity>")
def group(identity: str) -> str:
    if not (found := ask.group(identity)):
        raise NotFound("No such group is stored. It may be older than the console keeps.")
    worst, members = _worst(found), ask.members(found, rows())
    return show(
        "group.html",
        group=found,
        worst=worst,
        device=_device(worst),
        sentence=_describe(_blamed(_incident(worst), found.feature), not worst.open),
        chart=problem_chart(worst, found.feature, "large"),
        members=members,
        verdicts={kind for one in members.items for kind in ask.verdicts(one)},
        said=marks.of_incidents("cause = ?", found.id),
    )


@routes.get("/history")
def history() -> str:
    chosen = _chosen_history()
    entries, last = ask.search(chosen, rows()), ask.last_number()
    return show("history.html", chosen=chosen, entries=entries, last=last, most=MOST_ROWS)


@routes.get("/history.csv")
def history_csv() -> Response:
    return as_csv(_chosen_history())


@routes.get("/history.xlsx")
def history_workbook() -> Response:
    return as_workbook(_chosen_history())


@routes.get("/refused")
def refused() -> str:
    chosen = chosen_filter("dead_letter", "newest")
    letters, senders = ask.search(chosen, rows()), ask.senders()
    reasons: Counter[str] = Counter()
    for one in senders:
        reasons[one.reason] += one.letters
    senders = [one for one in senders if chosen.reason in ("", one.reason)]
    shown = rows("senders", FEW).of(senders)
    return show("refused.html", chosen=chosen, reasons=reasons, senders=shown, letters=letters)


def problem_chart(entry: Entry, name: str | None, size: Size = "small") -> Markup:
    """Of that feature, or without one of the feature that the incident's sentence is about."""
    feature = _blamed(incident := _incident(entry), name)
    if not (course := Course.of(feature.excerpt)):
        return Markup()
    return incident_chart(incident, feature, _completed(entry, feature, course), size)


def _chosen_history() -> Filter:
    return chosen_filter(choice("kind", Shown) or "incident", "newest")


def _worst(problem: Group | Entry) -> Entry:
    return ask.members(problem, Slice(1)).items[0] if isinstance(problem, Group) else problem


def _describe(feature: BlamedFeature, over: bool) -> str:
    view, band = feature.view, feature.expected
    numbers = (feature.contribution, feature.value, band.low, band.high)
    culprit = Culprit(feature.name, view, *numbers, feature.against, feature.rate_per)
    return describe_culprit(culprit, over)


def _incident(entry: Entry) -> Incident:
    message = entry.message()
    assert isinstance(message, Incident)
    return message


def _device(entry: Entry) -> Device | None:
    return next(iter(fleet.named(entry.device, entry.topic)), None)


def _blamed(incident: Incident, name: str | None) -> BlamedFeature:
    return next((one for one in incident.features if one.name == name), incident.features[0])


def _completed(entry: Entry, feature: BlamedFeature, course: Course) -> Course:
    """Statuses tell what an excerpt cannot: the newest readings, and those before it was blamed."""
    if feature.view in MEASURES:
        return course
    is_late = course.time[0] > entry.began
    device = _device(entry) if course.timed and (entry.open or is_late) else None
    if not device or not (week := fleet.week(device, [feature.name]).get(feature.name)):
        return course
    unknown = np.full_like(week.time, np.nan)
    week = week._replace(position=unknown)
    if feature.view not in USUAL_BANDS:
        week = week._replace(low=unknown, high=unknown)
    before = week.part((week.time >= entry.began) & (week.time < course.time[0]))
    after = week.part(week.time > (course.time[-1] if entry.open else np.inf))
    # That status's range reaches back into the excerpt, and would be drawn as a brief recovery.
    is_high = feature.value >= feature.expected.high
    (after.least if is_high else after.most)[:1] = after.value[:1]
    return Course.joined(before, course, after)


def _large_charts(entry: Entry, changes: Iterable[Entry]) -> dict[str, Markup]:
    """An ending may have no excerpt. It is then drawn from the last message that had one."""
    messages = (one for one in ask.messages(entry) if isinstance(one, Incident))
    excerpts = {one.name: one.excerpt for told in messages for one in told.features if one.excerpt}
    events = [event for event in map(Entry.message, changes) if isinstance(event, Event)]
    incident, charts = _incident(entry), {}
    for feature in incident.features:
        if course := Course.of(excerpts.get(feature.name)):
            course = _completed(entry, feature, course)
            moments = [
                Span(at, None, event.summary, href=link("changes", event.id))
                for event in events
                if (at := course.place(event.change_time, event.change_index)) <= course.x[-1]
            ]
            charts[feature.name] = incident_chart(incident, feature, course, others=moments)
    return charts
