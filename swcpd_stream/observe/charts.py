"""Charts as inline SVG, with no script. A page that shows them includes `charts.css`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike, NDArray

from swcpd_stream.observe.axes import Axis

Values = NDArray[np.float64]
Style = Literal["signal", "blamed", "score", "threshold"]

LEFT, RIGHT, TOP, BOTTOM = 78, 30, 6, 20
SMALL = (300, 130)
BARS = 24
MOST_DOTS = 200
SILENCE = 20  # A step this many times the usual is drawn as a gap.


@dataclass(frozen=True)
class Line:
    """NaN is a gap. Where each point stands for many readings, `band` is their least and most."""

    values: Values
    style: Style = "signal"
    band: tuple[Values, Values] | None = None


def line_chart(
    title: str,
    x: ArrayLike,
    lines: Sequence[Line],
    *,
    timed: bool = False,
    marks: Iterable[tuple[float, str]] = (),
    size: tuple[int, int] = (960, 110),
    limits: tuple[float, float] | None = None,
    x_labels: bool = True,
) -> Markup:
    """Lines over ascending `x`: microseconds if `timed`. `marks` are places in x, with captions."""
    width, height = size
    bottom = height - (BOTTOM if x_labels else TOP)
    across = Axis.spanning(x, LEFT, width - RIGHT)
    drawn = [part for line in lines for part in line.band or (line.values,)]
    up = Axis.spanning(limits or np.concatenate(drawn), bottom, TOP, margin=0.05)
    at = across.place(x)
    parts = [
        _tag("path", class_="grid", d=f"M{LEFT} {y:.0f}H{width - RIGHT}")
        + _tag("text", label, class_="y", x=LEFT - 6, y=round(y))
        for y, label in up.ticks(max(4, height // 30))
    ]
    ticks = across.time_ticks if timed else across.ticks
    parts += _x_labels(ticks(width // 110), height) if x_labels else []
    for line in lines:
        if line.band:
            low, high = map(up.place, line.band)
            parts.append(_band(at, low, high, line.style))
        parts.append(_tag("path", class_=f"line {line.style}", d=_path(at, up.place(line.values))))
    for place, caption in marks:
        path = f"M{across.place(place):.1f} 0V{bottom + TOP}"
        parts.append(_tag("path", _tag("title", caption), class_="mark", d=path))
    return _svg(title, size, parts)


def histograms(title: str, before: Values, after: Values) -> Markup:
    """Two samples without NaN, each scaled to its own tallest bar."""
    width, height = SMALL
    across = Axis.spanning(usual_range(np.concatenate([before, after])), RIGHT, width - RIGHT, 0.04)
    edges = np.linspace(across.start, across.end, BARS + 1)
    floor = height - BOTTOM
    parts = _x_labels(across.ticks(5), height)
    for style, sample in (("before", before), ("after", after)):
        counts = np.histogram(across.place(sample), edges)[0]
        tops = floor - (floor - TOP) * counts / max(counts.max(), 1)
        steps = "".join(f"V{top:.0f}H{x:.0f}" for top, x in zip(tops, edges[1:], strict=True))
        parts.append(_tag("path", class_=f"bars {style}", d=f"M{RIGHT} {floor}{steps}V{floor}"))
    return _svg(title, SMALL, parts)


def scatter(title: str, before: Values, after: Values) -> Markup:
    """Two samples of pairs without NaN: (readings, 2)."""
    width, height = SMALL
    both = np.concatenate([before, after])
    across = Axis.spanning(usual_range(both[:, 0]), RIGHT, width - RIGHT, 0.04)
    up = Axis.spanning(usual_range(both[:, 1]), height - BOTTOM, TOP, 0.04)
    parts = _x_labels(across.ticks(5), height)
    for style, sample in (("before", before), ("after", after)):
        x, y = sample[:: len(sample) // MOST_DOTS + 1].T
        points = zip(across.place(x), up.place(y), strict=True)
        dots = "".join(f"M{x:.0f} {y:.0f}h0" for x, y in points)
        parts.append(_tag("path", class_=f"dots {style}", d=dots))
    return _svg(title, SMALL, parts)


def usual_range(values: Values) -> tuple[float, float]:
    """The least and the most, unless a lone error code would then flatten all the rest.

    >>> usual_range(np.r_[np.linspace(1, 2, 200), 65535])[1] < 3
    True
    """
    known = np.sort(values[~np.isnan(values)]).tolist()
    if not known:
        return 0.0, 1.0
    few = min(len(known) // 50, 5)
    low, high = known[few], known[-1 - few]
    reach = 5 * (high - low) or np.inf
    return (
        known[0] if low - known[0] <= reach else low - (high - low) / 4,
        known[-1] if known[-1] - high <= reach else high + (high - low) / 4,
    )


def _stretches(x: Values, y: Values) -> list[NDArray[np.intp]]:
    """The points that are joined by a line."""
    known = np.flatnonzero(~np.isnan(y))
    if len(known) < 2:
        return [known] if len(known) else []
    steps = np.diff(x[known])
    missing = (np.diff(known) > 1) & (steps > 0)
    silent = steps > max(SILENCE * np.median(steps), SILENCE)
    return np.split(known, np.flatnonzero(missing | silent) + 1)


def _points(x: Values, y: Values) -> str:
    return " ".join(f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True))


def _path(x: Values, y: Values) -> str:
    # The closing step of no length makes a lone point show, as a dot.
    return "".join(f"M{_points(x[part], y[part])}h0" for part in _stretches(x, y))


def _band(x: Values, low: Values, high: Values, style: Style) -> Markup:
    outline = "".join(
        f"M{_points(x[part], low[part])} {_points(x[part[::-1]], high[part[::-1]])}z"
        for part in _stretches(x, low)
    )
    return _tag("path", class_=f"band {style}", d=outline)


def _x_labels(ticks: list[tuple[float, str]], height: int) -> list[Markup]:
    return [_tag("text", label, class_="x", x=round(x), y=height - 4) for x, label in ticks]


def _svg(title: str, size: tuple[int, int], parts: list[Markup]) -> Markup:
    box = "0 0 {} {}".format(*size)
    return _tag(
        "svg", Markup().join(parts), class_="chart", viewBox=box, role="img", aria_label=title
    )


def _tag(name: str, content: str = "", **attributes: object) -> Markup:
    """Escapes the attributes, and the content unless it is markup already."""
    written = Markup().join(
        Markup(' {}="{}"').format(key.rstrip("_").replace("_", "-"), value)
        for key, value in attributes.items()
    )
    return Markup("<{0}{1}>{2}</{0}>").format(name, written, content)
