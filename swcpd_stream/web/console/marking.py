"""The console's buttons. Each posts to the page that it is on, and so names what it is for."""

import glob
import time
from collections.abc import Callable, Sequence
from typing import Literal

from flask import Blueprint, request
from msgspec.structs import replace
from werkzeug import Response
from werkzeug.exceptions import BadRequest, Forbidden, NotFound, ServiceUnavailable
from werkzeug.utils import redirect

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import Incident, Mark, format_time, parse_time
from swcpd_stream.web.console.database import wall_time
from swcpd_stream.web.console.fleet import Fleet
from swcpd_stream.web.console.marks import Marks
from swcpd_stream.web.console.queries import Entry, Page, Queries, Slice, Verdict
from swcpd_stream.web.console.showing import FEW, here, rows, show
from swcpd_stream.web.console.site import MOST_OFFSET, Site, choice, chosen_labels, chosen_time

LONGEST_NOTE = 500
ECHO_SECONDS = 3  # For a mark to come back from its topic, so that the next page shows it.


def mark_routes(site: Site) -> Blueprint:
    routes = Blueprint("marks", __name__)

    @routes.get("/marks")
    def marks() -> str:
        with site.queries() as ask:
            known, now = Marks(ask.db), wall_time()
            every = known.every(chosen_labels(request.args))
            ahead = [some for some in every if _is_to_come(some[0], now)]
            ahead.sort(key=lambda some: parse_time(some[0].time) if some[0].time else 0)
            words, pauses = (
                Page(known.words(part.of(found).items), len(found), part)
                for found, part in ((every, rows()), (ahead, rows("pauses", 2 * FEW)))
            )
        return show(site, "marks.html", words=words, pauses=pauses)

    @routes.post("/marks")
    def withdraw() -> Response:
        return _give(site, lambda ask: [])

    @routes.post("/incidents/<path:identity>")
    def incident(identity: str) -> Response:
        return _give(
            site, lambda ask: _verdicts(ask, [entry] if (entry := ask.incident(identity)) else [])
        )

    @routes.post("/groups/<path:identity>")
    def group(identity: str) -> Response:
        def verdicts(ask: Queries) -> list[Mark]:
            found = ask.group(identity)
            return _verdicts(ask, ask.members(found, Slice(MOST_OFFSET)).items if found else [])

        return _give(site, verdicts)

    @routes.post("/device")
    def device() -> Response:
        return _give(site, _order)

    return routes


def _give(site: Site, make: Callable[[Queries], list[Mark]]) -> Response:
    if not (writer := site.writer):
        raise Forbidden("A back-test takes no marks here. Give them in a file, with --marks.")
    if not writer.is_own_page(request.headers):
        raise Forbidden("Marks are taken only from the console's own pages.")
    if refusal := writer.refusal(request.headers):
        raise Forbidden(refusal)
    by = writer.user(request.headers)
    with site.queries() as ask:
        if identity := request.form.get("withdraw"):
            marks = [replace(one, withdrawn=True, by=by) for one in Marks(ask.db).with_id(identity)]
        else:
            marks = [replace(one, note=_note(), by=by) for one in make(ask)]
    if not marks:
        raise NotFound("No worker could apply this mark. Nothing was written.")
    try:
        marks = writer.write(marks)
    except FixSettingsError as error:
        raise BadRequest(str(error)) from None
    except StopError as error:
        raise ServiceUnavailable(f"The mark may not have been written: {error}.") from None
    _await_echo(site, marks[-1])
    return redirect(here(), 303)


def _verdicts(ask: Queries, entries: Sequence[Entry]) -> list[Mark]:
    if not (kind := choice(request.form, "kind", Verdict)):
        raise BadRequest("kind is missing; use normal or fault")
    fitting = (one for one in ask.with_twins(entries) if kind in ask.verdicts(one))
    return [
        Mark(kind=kind, device=glob.escape(message.device), incident=message.incident)
        for message in map(Entry.message, fitting)
        if isinstance(message, Incident)
    ]


def _order(ask: Queries) -> list[Mark]:
    """For just this device, even if its name looks like a wildcard."""
    name, form = request.args.get("name", ""), request.form
    if not (kind := choice(form, "kind", Literal["relearn", "pause"])):
        raise BadRequest("kind is missing; use relearn or pause")
    if not Fleet(ask.db).named(name):
        return []
    if kind == "relearn":
        return [Mark(kind=kind, device=glob.escape(name), feature=form.get("feature") or None)]
    start, until = chosen_time(form, "time"), chosen_time(form, "until")
    if until is None or until <= (wall_time() if start is None else start):
        raise BadRequest("A pause needs an end, after its start. Go back, and give one.")
    return [
        Mark(kind=kind, device=glob.escape(name), time=format_time(start), until=format_time(until))
    ]


def _note() -> str:
    if not 0 < len(note := request.form.get("note", "").strip()) <= LONGEST_NOTE:
        raise BadRequest(f"A mark needs a note, of at most {LONGEST_NOTE} characters.")
    return note


def _await_echo(site: Site, mark: Mark) -> None:
    deadline = time.monotonic() + ECHO_SECONDS
    while time.monotonic() < deadline:
        with site.queries() as ask:
            if Marks(ask.db).holds(mark):
                return
        time.sleep(0.1)


def _is_to_come(mark: Mark, now: int) -> bool:
    is_pause = mark.kind == "pause" and not mark.withdrawn
    return is_pause and (mark.until is None or parse_time(mark.until) > now)
