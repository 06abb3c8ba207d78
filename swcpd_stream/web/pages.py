"""Render HTML pages from `templates/`. Every value is escaped, so users' text stays text."""

import base64
import functools
import hashlib

import jinja2
from markupsafe import Markup

from swcpd_stream.events import format_time
from swcpd_stream.text import counted, printable


def render(template: str, /, **values: object) -> str:
    """Fill in a template. Those that extend `base.html` need no other file to be shown."""
    return environment().get_template(template).render(values)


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
    return made


@functools.cache
def content_security_policy(*scripts: str, packages: tuple[str, ...] = ()) -> str:
    """Lets a page load nothing but itself, and run only `page.js` and these others, inline."""
    texts = (environment(*packages).get_template(name).render() for name in ("page.js", *scripts))
    digests = (base64.b64encode(hashlib.sha256(text.encode()).digest()).decode() for text in texts)
    allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
    policy = f"default-src 'none'; style-src 'unsafe-inline'; img-src data:; script-src {allowed}"
    return policy + ("; connect-src 'self'" if "refresh.js" in scripts else "")


def _visible(value: object) -> object:
    """A control character in a name could hide or reverse the text around it."""
    return printable(value) if type(value) is str else value


def number(value: float) -> str:
    """
    >>> number(1234567), number(1234.56), number(0.012345), number(86.4)
    ('1,234,567', '1,235', '0.0123', '86.4')
    """
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"


def duration(seconds: float) -> str:
    """
    >>> [duration(seconds) for seconds in (3, 200, 7300, 400_000)]
    ['3 s', '3 min', '2 h', '4 d']
    """
    for unit, length in (("d", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds // length:.0f} {unit}"
    return f"{max(int(seconds), 0)} s"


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
