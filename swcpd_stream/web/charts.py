"""The charts of the console, the report and the status page, as inline SVG.

A chart has a fixed height and takes the width that it is given. Its lines stretch and its labels
do not, so they can be read on a phone. `style.css` colours it. An axis of time is labelled at its
ends in UTC, and `page.js` replaces those labels with round times in the reader's zone.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Literal

import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike, NDArray

from swcpd_stream.events import Excerpt, Incident, format_time, parse_time
from swcpd_stream.text import printable

Values = NDArray[np.float64]
Style = Literal["signal", "blamed", "score", "threshold"]
Tone = Literal["change", "warning", "critical", "notice"]
Size = Literal["small", "row", "large"]

HEIGHTS: dict[Size, int] = {"small": 56, "row": 72, "large": 170}  # In pixels, without labels.
WIDTH = 1000  # Of the coordinates in paths, which are stretched to fit.
LANE = 38
LABELS = 20  # The height of the labels below a chart.
LONGEST_LABEL = 7  # A longer one does not fit beside the chart, and reaches into it.
PHONE_LETTERS = 36  # As many fit below a chart on a phone.
BARS, BARS_HEIGHT = 24, 110
MOST_DOTS = 200
MOST_STRESSED = 8  # So few readings outside their band get a dot each, or they would not be seen.
BRIDGE = 1.5  # So a feature that only every tenth reading has is still a line.
OPEN_ROOM = 0.08
SILENCE = 20  # A step this many times the usual is drawn as a gap.
LARGEST = 1e300  # Ranges of values up to this cannot overflow.


@dataclass(frozen=True)
class Line:
    """NaN or None is a gap. Where a point stands for many readings, `spread` is their range."""

    values: ArrayLike | Sequence[float | None]
    style: Style = "signal"
    spread: tuple[Values, Values] | None = None


@dataclass(frozen=True)
class Mark:
    """A moment or, with an `end`, a span. One that has not ended has an infinite `end`."""

    start: float
    end: float | None = None
    caption: str = ""
    tone: Tone = "change"
    href: str | None = None


def chart(
    title: str,
    x: ArrayLike,
    lines: Sequence[Line],
    *,
    timed: bool = False,
    expected: tuple[Values, Values] | None = None,
    marks: Iterable[Mark] = (),
    size: Size = "large",
    limits: tuple[float, float] | None = None,
    x_labels: bool = True,
) -> Markup:
    """Lines over ascending `x`, which holds microseconds if `timed`, and else reading indices.

    Both axes reach to all that is marked. Without `limits`, only far outliers that are not marked
    are drawn at the edge. A small chart has no labels.
    """
    places, marks, height = _floats(x), list(marks), HEIGHTS[size]
    ends = [end for mark in marks for end in _ends(mark) if math.isfinite(end)]
    across = _Axis.spanning(np.r_[places, ends], 0, WIDTH)
    if expected and any(mark.end == math.inf for mark in marks):
        # An incident that has just opened lies wholly at the end, and must not hide in the edge.
        across = replace(across, high=across.high + OPEN_ROOM * (across.high - across.low))
    drawn = [_floats(part) for line in lines for part in line.spread or (line.values,)]
    up = _Axis.spanning(limits or _reach(places, drawn, expected, marks), height, 0, margin=0.06)
    at = across.place(places)

    paths = [_area(at, up, expected, "expected")] if expected else []
    for line in lines:
        if line.spread:
            paths.append(_area(at, up, line.spread, f"spread {line.style}"))
        paths.append(_polyline(at, up.place(line.values), f"line {line.style}"))
    if expected:
        values = _floats(lines[0].values)
        outside = (values < expected[0]) | (values > expected[1])
        paths.append(_polyline(at, np.where(outside, up.place(values), np.nan), "line outside", 0))
        stressed = outside & _within(places, [mark for mark in marks if mark.end is not None], 0)
        if stressed.sum() <= MOST_STRESSED:
            paths.append(_dots(at[stressed], up.place(values[stressed]), "critical"))

    parts = [_mark(mark, across, 0, height) for mark in marks] + [_stretched(paths, height)]
    if size == "small":
        return _svg(title, "small", height, parts, marks)
    parts = _with_y_axis(parts, up.ticks(7 if size == "large" else 3))
    if x_labels:
        parts.append(_x_labels(across, height, timed))
    return _svg(title, f"{size} scaled", height + LABELS * x_labels, parts, marks)


def incident_chart(
    incident: Incident,
    feature: str,
    excerpt: Excerpt,
    *,
    size: Size = "large",
    changes: Iterable[tuple[str | None, int, str]] = (),
) -> Markup:
    """A blamed feature against its band. Each of `changes` is a time, an index and a caption."""
    times = [parse_time(time) for time in excerpt.time if time is not None]
    timed = len(times) == len(excerpt.index) and advances(times)
    x = times if timed else excerpt.index

    def place(time: str | None, index: int) -> float:
        if not timed:
            return index
        return parse_time(time) if time else float(np.interp(index, excerpt.index, x))

    start, end = place(incident.start_time, incident.start_index), math.inf
    if incident.end_index is not None:
        end = place(incident.end_time, incident.end_index)
    marks = [Mark(start, max(start, end), incident.summary, incident.severity)]
    marks += [Mark(place(time, index), None, caption) for time, index, caption in changes]
    return chart(
        f"{feature} against what was expected",
        x,
        [Line(excerpt.value)],
        timed=timed,
        expected=(_floats(excerpt.low), _floats(excerpt.high)),
        marks=marks,
        size=size,
    )


def timeline(
    title: str, extent: tuple[float, float], lanes: Mapping[str, Sequence[Mark]], *, timed: bool
) -> Markup:
    """Marks without values, in named lanes."""
    marks = [mark for lane in lanes.values() for mark in lane]
    ends = [end for mark in marks for end in _ends(mark) if math.isfinite(end)]
    across = _Axis.spanning([*extent, *ends], 0, WIDTH, margin=0.01)
    parts = []
    for number, (name, lane) in enumerate(lanes.items()):
        top = number * LANE + 18
        parts.append(f'<text y="{top - 5}">{escape(name)}</text>')
        parts.append(f'<rect class="lane" y="{top}" width="100%" height="{LANE - 20}"/>')
        parts += [_mark(mark, across, top, LANE - 20) for mark in lane]
    height = len(lanes) * LANE
    parts.append(_x_labels(across, height, timed))
    return _svg(title, "timeline", height + LABELS, parts, marks)


def histograms(title: str, before: Values, after: Values) -> Markup:
    """Two samples without NaN, each scaled to its own tallest bar."""
    height = BARS_HEIGHT
    across = _Axis.spanning(_joint_range(before, after), 0, WIDTH, margin=0.04)
    edges = np.linspace(0, WIDTH, BARS + 1)
    paths = []
    for side, sample in (("before", before), ("after", after)):
        counts = np.histogram(across.place(sample), edges)[0]
        tops = height - (height - 2) * counts / max(counts.max(), 1)
        steps = "".join(f"V{top:.0f}H{x:.0f}" for top, x in zip(tops, edges[1:], strict=True))
        paths.append(f'<path class="bars {side}" d="M0 {height}{steps}V{height}"/>')
    parts = [_stretched(paths, height), _x_labels(across, height, most=3)]
    return _svg(title, "large", height + LABELS, parts)


def scatter(title: str, before: Values, after: Values) -> Markup:
    """Two samples of pairs without NaN: (readings, 2)."""
    height = HEIGHTS["large"]
    across = _Axis.spanning(_joint_range(before[:, 0], after[:, 0]), 0, WIDTH, margin=0.04)
    up = _Axis.spanning(_joint_range(before[:, 1], after[:, 1]), height, 0, margin=0.04)
    paths = []
    for side, sample in (("before", before), ("after", after)):
        x, y = sample[:: len(sample) // MOST_DOTS + 1].T
        paths.append(_dots(across.place(x), up.place(y), side))
    parts = _with_y_axis([_stretched(paths, height)], up.ticks(5))
    return _svg(title, "large scaled", height + LABELS, [*parts, _x_labels(across, height, most=3)])


def advances(times: ArrayLike) -> bool:
    """Whether these times make an axis."""
    steps = np.diff(np.asarray(times, np.float64))
    return bool(len(steps) and steps.min() >= 0 and steps.max() > 0)


@dataclass(frozen=True)
class _Axis:
    """Maps `low` to `start` and `high` to `end`. What lies beyond is drawn at the edge."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def spanning(cls, values: ArrayLike, start: float, end: float, margin: float = 0) -> "_Axis":
        known = _known(_floats(values))
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        room = (high - low) * margin
        if high - low <= max(abs(high) * 1e-14, 1 / LARGEST):
            room = abs(high) / 100 if abs(high) > 1e-100 else 1.0
        return cls(low - room, high + room, start, end)

    def place(self, values: ArrayLike | Sequence[float | None]) -> Values:
        share = (_floats(values).clip(self.low, self.high) - self.low) / (self.high - self.low)
        return np.asarray(self.start + share * (self.end - self.start))

    def ticks(self, most: int) -> list[tuple[float, str]]:
        """Round numbers and their places: two at least, and else as near to `most` as may be.

        >>> [label for _, label in _Axis(69.2, 75.1, 0, 100).ticks(4)]
        ['70', '72', '74']
        """
        rough = (self.high - self.low) / most
        power = 10.0 ** math.floor(math.log10(rough))
        steps = [n * power for n in (10, 5, 2, 1, 0.5, 0.2)]
        steps = [step for step in steps if len(self._multiples(step)) >= 2] or [power]
        step = min((step for step in steps if step >= rough), default=steps[0])
        decimals = max(0, -math.floor(math.log10(step)))
        plain = decimals <= 6 and max(-self.low, self.high) < 1e12
        style = f"z,.{decimals}f" if plain else ".3g"
        values = self._multiples(step)
        return list(
            zip(self.place(values).tolist(), [format(v, style) for v in values], strict=True)
        )

    def _multiples(self, step: float) -> list[float]:
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [n * step for n in range(first, last + 1)]


def _floats(values: ArrayLike | Sequence[float | None]) -> Values:
    return np.asarray(values, np.float64).clip(-LARGEST, LARGEST)


def _known(values: Values) -> Values:
    return np.asarray(values[~np.isnan(values)])


def _ends(mark: Mark) -> tuple[float, float]:
    return mark.start, mark.start if mark.end is None else mark.end


def _reach(
    x: Values, drawn: list[Values], expected: tuple[Values, Values] | None, marks: list[Mark]
) -> Values:
    """The values that the axis must show: the usual ones, the band, and those at a mark."""
    marked = _within(x, marks, 2)
    usual = [_usual_range(values) for values in (*drawn, *(expected or ()))]
    return np.concatenate([*usual, *(values[marked] for values in (*drawn, *(expected or ())))])


def _within(x: Values, marks: list[Mark], room: int) -> NDArray[np.bool_]:
    """The points that are marked, and this many more on each side."""
    marked = np.zeros(len(x), bool)
    for start, end in map(_ends, marks):
        first, last = int(x.searchsorted(start)), int(x.searchsorted(end, "right"))
        marked[max(first - room, 0) : last + room] = True
    return marked


def _usual_range(values: Values) -> Values:
    """The least and the most, unless a lone error code would then flatten all the rest.

    >>> bool(_usual_range(np.r_[np.linspace(1, 2, 200), 65535])[1] < 3)
    True
    """
    known = np.sort(_known(_floats(values)))
    if not len(known):
        return known
    few = min(len(known) // 50, 5)
    least, low, high, most = known[[0, few, -1 - few, -1]].tolist()
    reach = 5 * (high - low) or math.inf
    least = least if low - least <= reach else low - (high - low) / 4
    return np.array([least, most if most - high <= reach else high + (high - low) / 4])


def _joint_range(before: Values, after: Values) -> Values:
    return np.concatenate([_usual_range(before), _usual_range(after)])


def _stretches(x: Values, y: Values, bridge: float) -> list[NDArray[np.intp]]:
    """The points that are joined by a line. It crosses NaN for `bridge` times their usual step."""
    known = np.flatnonzero(~np.isnan(y))
    if len(known) < 2:
        return [known] if len(known) else []
    steps = np.diff(x[known])
    missing = (np.diff(known) > 1) & (steps > bridge * np.median(steps))
    silent = steps > max(SILENCE * np.median(steps), SILENCE)
    return np.split(known, np.flatnonzero(missing | silent) + 1)


def _points(x: Values, y: Values) -> str:
    return " ".join([f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)])


def _polyline(x: Values, y: Values, classes: str, bridge: float = BRIDGE) -> str:
    # The closing step of next to no length makes a lone point show, as a dot.
    path = "".join(f"M{_points(x[part], y[part])}h.01" for part in _stretches(x, y, bridge))
    return f'<path class="{classes}" d="{path}"/>'


def _dots(x: Values, y: Values, classes: str) -> str:
    dots = "".join(f"M{a:.0f} {b:.0f}h.01" for a, b in zip(x.tolist(), y.tolist(), strict=True))
    return f'<path class="dots {classes}" d="{dots}"/>'


def _area(x: Values, up: _Axis, edges: tuple[Values, Values], classes: str) -> str:
    low, high = map(up.place, edges)
    outline = "".join(
        f"M{_points(x[part], low[part])} {_points(x[part[::-1]], high[part[::-1]])}z"
        for part in _stretches(x, low + high, BRIDGE)
    )
    return f'<path class="{classes}" d="{outline}"/>'


def _stretched(paths: list[str], height: int) -> str:
    box = f'viewBox="0 0 {WIDTH} {height}" preserveAspectRatio="none"'
    return f'<svg {box} width="100%" height="{height}">{"".join(paths)}</svg>'


def _mark(mark: Mark, across: _Axis, top: int, height: int) -> str:
    left, right = (across.place(_ends(mark)) * 100 / WIDTH).tolist()
    title = f"<title>{escape(printable(mark.caption))}</title>" if mark.caption else ""
    line = f'x1="{left:.2f}%" x2="{left:.2f}%" y1="{top}" y2="{top + height}"'
    drawn = f'<line class="mark" {line}/>'
    if mark.end is not None:
        box = f'x="{left:.2f}%" y="{top}" width="{right - left:.2f}%" height="{height}"'
        drawn += f'<rect class="span" {box}/>'
    if mark.href is None:
        return f'<g class="{mark.tone}">{title}{drawn}</g>'
    return f'<a class="{mark.tone}" href="{escape(mark.href)}">{title}{drawn}</a>'


def _with_y_axis(parts: list[str], ticks: list[tuple[float, str]]) -> list[str]:
    """Grid lines go below what is drawn, and labels above."""
    classes = "y long" if any(len(label) > LONGEST_LABEL for _, label in ticks) else "y"
    grid = [f'<line class="grid" x2="100%" y1="{y:.0f}" y2="{y:.0f}"/>' for y, _ in ticks]
    labels = [f'<text class="{classes}" x="-6" y="{y:.0f}">{label}</text>' for y, label in ticks]
    return grid + parts + labels


def _x_labels(across: _Axis, height: int, timed: bool = False, most: int = 5) -> str:
    extent = ""
    if timed:
        extent = f' data-from="{across.low / 1000:.0f}" data-to="{across.high / 1000:.0f}"'
        ticks = [(0.0, _utc(across.low)), (float(WIDTH), _utc(across.high))]
    elif len(ticks := across.ticks(most)) > 1:
        # A label at an end is not centred, and so needs half as much room again.
        needed = 1.5 * max(len(label) for _, label in ticks) + 1
        ticks = ticks[:: math.ceil(needed * WIDTH / (ticks[1][0] - ticks[0][0]) / PHONE_LETTERS)]
    texts = "".join(
        f'<text x="{x * 100 / WIDTH:.2f}%" text-anchor="{_anchor(x / WIDTH)}">{label}</text>'
        for x, label in ticks
    )
    return f'<g class="x" transform="translate(0 {height + LABELS - 4})"{extent}>{texts}</g>'


def _anchor(share: float) -> str:
    return "start" if share < 0.05 else "end" if share > 0.95 else "middle"


def _utc(moment: float) -> str:
    try:
        return f"{format_time(int(moment))}"[:16].replace("T", " ") + " UTC"
    except OverflowError:
        return ""


def _svg(
    title: str, classes: str, height: int, parts: list[str], marks: Sequence[Mark] = ()
) -> Markup:
    # What is inside an image is hidden from a screen reader, and links must not be.
    role = "group" if any(mark.href for mark in marks) else "img"
    head = f'class="chart {classes}" height="{height}" role="{role}" aria-label="{escape(title)}"'
    return Markup(f"<svg {head}>{''.join(parts)}</svg>")
