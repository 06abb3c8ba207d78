"""The console's buttons. Each posts to the page that it is on, and so names what it is for."""

import glob
import time
from typing import Literal

from flask import Blueprint, request
from msgspec.structs import replace
from werkzeug import Response
from werkzeug.exceptions import BadRequest, Forbidden, NotFound, ServiceUnavailable
from werkzeug.utils import redirect

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import Incident, Mark, format_time, parse_time
from swcpd_stream.web.console.database import reading, wall_time
from swcpd_stream.web.console.marks import Marks
from swcpd_stream.web.console.queries import Entry, Page, Slice, Verdict
from swcpd_stream.web.console.showing import FEW, here, rows, show
from swcpd_stream.web.console.site import (
    MOST_OFFSET,
    ask,
    choice,
    chosen_labels,
    chosen_time,
    fleet,
    marks,
    site,
)

LONGEST_NOTE = 500
ECHO_SECONDS = 3  # For a mark to come back from its topic, so that the next page shows it.

routes = Blueprint("marks", __name__)


@routes.get("/marks")
def said() -> str:
    every, now = marks.every(chosen_labels()), wall_time()
    ahead = [some for some in every if _is_to_come(some[0], now)]
    ahead.sort(key=lambda some: parse_time(some[0].time) if some[0].time else 0)
    words, pauses = (
        Page(marks.words(part.of(found).items), len(found), part)
        for found, part in ((every, rows()), (ahead, rows("pauses", 2 * FEW)))
    )
    return show("marks.html", words=words, pauses=pauses)


@routes.post("/<any(marks, device):page>")
@routes.post("/<any(incidents, groups):page>/<path:identity>")
def give(page: str, identity: str = "") -> Response:
    if not (writer := site.writer):
        raise Forbidden("A back-test takes no marks here. Give them in a file, with --marks.")
    if not writer.is_own_page(request.headers):
        raise Forbidden("Marks are taken only from the console's own pages.")
    if refusal := writer.refusal(request.headers):
        raise Forbidden(refusal)
    by = writer.user(request.headers)
    if withdrawn := request.form.get("withdraw"):
        given = [replace(one, withdrawn=True, by=by) for one in marks.with_id(withdrawn)]
    else:
        made = _order() if page == "device" else _verdicts(page, identity)
        given = [replace(one, note=_note(), by=by) for one in made]
    if not given:
        raise NotFound("No worker could apply this mark. Nothing was written.")
    try:
        _await_echo(writer.write(given)[-1])
    except FixSettingsError as error:
        raise BadRequest(str(error)) from None
    except StopError as error:
        raise ServiceUnavailable(f"The mark may not have been written: {error}.") from None
    return redirect(here(), 303)


def _verdicts(page: str, identity: str) -> list[Mark]:
    if not (kind := choice("kind", Verdict)):
        raise BadRequest("kind is missing; use normal or fault")
    if page == "groups":
        group = ask.group(identity)
        entries = ask.members(group, Slice(MOST_OFFSET)).items if group else []
    else:
        entries = [entry] if (entry := ask.incident(identity)) else []
    fitting = (one for one in ask.with_twins(entries) if kind in ask.verdicts(one))
    return [
        Mark(kind=kind, device=glob.escape(message.device), incident=message.incident)
        for message in map(Entry.message, fitting)
        if isinstance(message, Incident)
    ]


def _order() -> list[Mark]:
    """For just this device, even if its name looks like a wildcard."""
    name = request.args.get("name", "")
    if not (kind := choice("kind", Literal["relearn", "pause"])):
        raise BadRequest("kind is missing; use relearn or pause")
    if not fleet.named(name):
        return []
    device = glob.escape(name)
    if kind == "relearn":
        return [Mark(kind=kind, device=device, feature=request.form.get("feature") or None)]
    start, until = chosen_time("time"), chosen_time("until")
    if until is None or until <= (wall_time() if start is None else start):
        raise BadRequest("A pause needs an end, after its start. Go back, and give one.")
    return [Mark(kind=kind, device=device, time=format_time(start), until=format_time(until))]


def _note() -> str:
    if not 0 < len(note := request.form.get("note", "").strip()) <= LONGEST_NOTE:
        raise BadRequest(f"A mark needs a note, of at most {LONGEST_NOTE} characters.")
    return note


def _await_echo(mark: Mark) -> None:
    deadline = time.monotonic() + ECHO_SECONDS
    while time.monotonic() < deadline:
        with reading(site.database) as db:
            if Marks(db).holds(mark):
                return
        time.sleep(0.1)


def _is_to_come(mark: Mark, now: int) -> bool:
    is_pause = mark.kind == "pause" and not mark.withdrawn
    return is_pause and (mark.until is None or parse_time(mark.until) > now)
