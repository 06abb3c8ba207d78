"""What every page is rendered with.

Every link is relative, so the pages work under any path that a proxy gives them.
"""

from urllib.parse import quote, urlencode

from flask import request

from swcpd_stream.events import FeatureStatus, Status
from swcpd_stream.sentences import describe_band
from swcpd_stream.web.console.database import wall_time
from swcpd_stream.web.console.queries import Entry, Slice
from swcpd_stream.web.console.site import chosen_labels, chosen_offset, fleet, site
from swcpd_stream.web.courses import USUAL_BANDS
from swcpd_stream.web.pages import environment

PACKAGE = "swcpd_stream.web.console"
CONTENT_SECURITY_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src data:;"
    " connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
)
ROWS, FEW = 50, 8
LISTS = ("/", "/devices", "/history", "/groups", "/cohorts", "/marks")  # Labels filter these.


def show(template: str, **values: object) -> str:
    is_error = template == "error.html"  # Its cause may be the database.
    is_list = request.path in LISTS and not is_error
    shared = {
        "site": site,
        "now": wall_time(),
        "few": FEW,
        "usual_bands": USUAL_BANDS,
        "chosen_labels": chosen_labels() if is_list else (),
        "path": request.path,
        "asked": request.args,
        "refreshes": True,
        "link": link,
        "here": here,
        "page_of": page_of,
        "labelled": _labelled,
        "reading": _reading,
        "notable": _notable,
        "refusal": site.writer.refusal(request.headers)
        if site.writer
        else "This console takes no marks.",
        "has_cohorts": not is_error and fleet.has_cohorts(),
        "offered": fleet.labels() if is_list else [],
    }
    return environment(PACKAGE).get_template(template).render(shared | values)


def link(page: str, identity: str | None = None, /, **query: object) -> str:
    """The way from the page that is being shown to another. A list keeps the chosen labels."""
    path = page if identity is None else f"{page}/{quote(identity, safe='')}"
    if f"/{path}" in LISTS:
        query.setdefault("label", request.args.getlist("label"))
    given = {name: value for name, value in query.items() if value not in (None, "", [])}
    root = "../" * (request.path.count("/") - 1) or "./"
    return root + path + (f"?{urlencode(given, True, quote_via=quote)}" if given else "")


def here(page: str | None = None, /, **changed: object) -> str:
    """This page, or another, with what was asked for but for these changes."""
    return link(page or quote(request.path[1:]), **{**request.args.to_dict(False), **changed})


def page_of(entry: Entry) -> str | None:
    if entry.kind == "change":
        return link("changes", entry.id)
    return entry.incident and link("incidents", entry.incident)


def rows(name: str = "offset", size: int = ROWS) -> Slice:
    return Slice(size, chosen_offset(name))


def _labelled(name: str, value: str | None) -> str:
    """This list, or else that of the devices, with one label chosen or no longer."""
    labels = dict(chosen_labels()) | {name: value}
    chosen = [f"{name}={value}" for name, value in labels.items() if value is not None]
    return (
        here(label=chosen, offset=None) if request.path in LISTS else link("devices", label=chosen)
    )


def _reading(feature: FeatureStatus) -> tuple[str, str]:
    """Its value and what was expected. Either may be empty."""
    if feature.value is None:
        return "", ""
    if band := feature.expected:
        return describe_band(feature.value, band.low, band.high)
    return f"{feature.value:.{6 if abs(feature.value) < 1e5 else 12}g}", ""


def _notable(status: Status | None) -> list[FeatureStatus]:
    """Those that have a value, the most unusual first. Chance does not reorder ordinary ones."""
    known = (one for one in status.features if one.value is not None) if status else ()
    return sorted(known, key=lambda one: -max(one.score or 0, 1))
