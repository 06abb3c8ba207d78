"""Render HTML pages from `templates/`. Every value is escaped, so users' text stays text."""

import functools

import jinja2


def render(template: str, /, **values: object) -> str:
    """Fill in a template. Those that extend `base.html` need no other file to be shown."""
    return _environment().get_template(template).render(values)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("swcpd_stream.observe"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    return environment


def number(value: float) -> str:
    """
    >>> number(1234567), number(1234.56), number(0.012345), number(86.4)
    ('1,234,567', '1,235', '0.0123', '86.4')
    """
    return f"{value:,.0f}" if 100 <= abs(value) < 1e15 else f"{value:.3g}"
