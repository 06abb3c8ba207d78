"""Render HTML pages from `templates/`. Every value is escaped, so users' text stays text."""

import functools
from pathlib import Path

import jinja2
from markupsafe import Markup

from swcpd_stream.events import format_time, parse_time
from swcpd_stream.sentences import describe_sample
from swcpd_stream.text import counted, duration, printable
from swcpd_stream.web.cohorts import cohort_charts, picked_out
from swcpd_stream.web.courses import MEASURES

STATIC = Path(__file__).parent / "static"


@functools.cache
def environment(*packages: str) -> jinja2.Environment:
    """The shared templates and filters, with the `templates/` of these packages too."""
    loaders = [jinja2.PackageLoader(package) for package in (*packages, "swcpd_stream.web")]
    made = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        finalize=_visible,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    made.filters |= {"number": number, "when": when, "duration": duration, "counted": counted}
    made.filters |= {"iso": format_time, "parsed": parse_time, "moments": describe_sample}
    made.globals |= {"measures": MEASURES, "cohort_charts": cohort_charts, "picked_out": picked_out}
    return made


@functools.cache
def static(*names: str) -> Markup:
    """Files of `static/`, for a page that must hold them itself."""
    return Markup("\n".join((STATIC / name).read_text(encoding="utf-8") for name in names))


def _visible(value: object) -> object:
    """A control character in a name could hide or reverse the text around it."""
    return printable(value) if type(value) is str else value


def number(value: float) -> str:
    """
    >>> number(1234567), number(1234.56), number(0.012345), number(86.4)
    ('1,234,567', '1,235', '0.0123', '86.4')
    """
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def when(time: str | int | None, index: int | None = None) -> Markup:
    """A time in ISO 8601 or microseconds, which `page.js` shows in the reader's zone.

    >>> print(when("2026-01-27T02:10:00.000Z"))
    <time datetime="2026-01-27T02:10:00.000Z">2026-01-27 02:10:00 UTC</time>
    >>> print(when(None, 6362))
    reading 6,362
    """
    if time is None:
        return Markup("" if index is None else f"reading {index:,}")
    iso = time if isinstance(time, str) else f"{format_time(time)}"
    return Markup('<time datetime="{}">{} UTC</time>').format(iso, iso[:19].replace("T", " "))
