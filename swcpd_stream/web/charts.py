"""The one chart of the console and the report: what it holds. `static/page.js` draws it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import msgspec
import numpy as np
from markupsafe import Markup
from numpy.typing import ArrayLike, NDArray

from swcpd_stream.text import printable

Values = NDArray[np.float64]
Style = Literal["accent", "blamed", "ink", "bad", "peer", "change", "said"]  # In style.css.
Tone = Literal["change", "warning", "critical", "notice", "said"]
Size = Literal["small", "row", "large", "tall"]

HEIGHTS: dict[Size, int] = {"small": 60, "row": 120, "large": 210, "tall": 320}  # In pixels.
LANE, LABELS = 40, 30
BARS, MOST_DOTS = 24, 300
OPEN_ROOM = 0.04
SILENCE = 20  # A step this many times those around it is drawn as a gap.
BRIDGE = 1.5  # So a feature that only every tenth reading has is still a line.
LARGEST = 1e300  # Ranges of values up to this cannot overflow.
ELEMENT = Markup(
    '<line-chart role="group" aria-label="{}" style="height: {}px" data-chart="{}"></line-chart>'
)


@dataclass(frozen=True)
class Line:
    """NaN is a gap. Where a point stands for many readings, `spread` is their range."""

    name: str
    values: Values
    style: Style = "accent"
    spread: tuple[Values, Values] | None = None
    shape: Literal["line", "dashed", "bars", "dots"] = "line"


@dataclass(frozen=True)
class Span:
    """A moment or, with an `end`, a stretch. One that has not ended has an infinite `end`."""

    start: float
    end: float | None = None
    caption: str = ""
    tone: Tone = "change"
    href: str | None = None
    lane: int | None = None


def chart(
    title: str,
    x: ArrayLike,
    lines: Sequence[Line],
    *,
    timed: bool = False,
    indices: ArrayLike | None = None,
    expected: tuple[Values, Values] | None = None,
    spans: Iterable[Span] = (),
    worst: tuple[float, float] | None = None,
    size: Size = "large",
    limits: tuple[float, float] | None = None,
    lanes: Sequence[str] = (),
) -> Markup:
    """Lines over ascending `x`, which holds microseconds if `timed`.

    `indices` count the readings, and tell a point that stands for many from a silence. The point
    `worst` is ringed. Both axes reach to all that is marked. Without `limits`, only far outliers
    that are not marked are cut off.
    """
    places, spans, unit = floats(x), list(spans), 1000 if timed else 1
    first, last = _widened(np.r_[places, [end for one in spans for end in _ends(one)]], 0)
    if expected and any(one.end == math.inf for one in spans):
        last += OPEN_ROOM * (last - first)  # What has just opened must not hide in the edge.
    drawn = [part for line in lines for part in line.spread or (line.values,)] + [*(expected or ())]
    marked = _within(places, spans)
    reach = [np.r_[_usual_range(values), values[marked]] for values in map(floats, drawn)]

    rows = np.arange(len(places))
    if lines and lines[0].shape not in ("bars", "dots"):
        rows = _with_gaps(places, floats(indices), lines)
    at = places[np.maximum.accumulate(rows)]
    decimals = _decimals(drawn)

    def column(values: Values | None) -> list[float] | None:
        if values is None:
            return None
        picked = np.append(floats(values), np.nan)[rows]
        return _listed(picked if decimals is None else picked.round(decimals))

    described = {
        "size": size,
        "timed": timed,
        "steps": _listed(np.diff(at // unit if timed else at, prepend=0)),
        "extent": [first / unit, last / unit],
        "limits": limits or _widened(np.concatenate([*reach, worst[1:] if worst else []]), 0.07),
        "lines": [
            vars(line)
            | {"name": printable(line.name), "values": column(line.values), "spread": None}
            | dict(zip(("least", "most"), map(column, line.spread or ()), strict=False))
            for line in lines
        ],
        "low": column(expected and expected[0]),
        "high": column(expected and expected[1]),
        "worst": worst and (worst[0] / unit, worst[1]),
        "lanes": lanes,
        "marks": [
            replace(
                one,
                start=one.start / unit,
                end=None if one.end is None else min(one.end, last) / unit,
                caption=printable(one.caption),
            )
            for one in spans
        ],
    }
    return ELEMENT.format(
        printable(title),
        len(lanes) * LANE + LABELS if lanes else HEIGHTS[size],
        msgspec.json.encode(described, enc_hook=float).decode(),
    )


def timeline(
    title: str, extent: tuple[float, float], lanes: Mapping[str, Sequence[Span]], *, timed: bool
) -> Markup:
    """Spans without values, in named lanes."""
    spans = [replace(one, lane=n) for n, lane in enumerate(lanes.values()) for one in lane]
    return chart(title, extent, [], timed=timed, spans=spans, lanes=list(lanes))


def histograms(title: str, before: Values, after: Values) -> Markup:
    """Two samples without NaN: the percentage of each that lies in each bar."""
    low, high = _widened(np.r_[_usual_range(before), _usual_range(after)], 0.04)
    edges = np.linspace(low, high, BARS + 1)

    def bars(name: str, sample: Values, style: Style) -> Line:
        counts = np.histogram(sample.clip(low, high), edges)[0]
        return Line(
            name, np.round(100 * np.r_[counts, 0] / max(len(sample), 1)), style, None, "bars"
        )

    lines = [bars("% before:", before, "accent"), bars("% after:", after, "blamed")]
    return chart(title, edges, lines, limits=(0, max(1, *(one.values.max() for one in lines))))


def scatter(title: str, before: Values, after: Values) -> Markup:
    """Two samples of pairs without NaN: (readings, 2)."""
    before, after = (sample[:: len(sample) // MOST_DOTS + 1] for sample in (before, after))
    x, y = np.r_[before, after].T
    order = np.argsort(x)
    is_after, y = order >= len(before), y[order]
    lines = [
        Line("before", np.where(is_after, np.nan, y), "accent", shape="dots"),
        Line("after", np.where(is_after, y, np.nan), "blamed", shape="dots"),
    ]
    return chart(title, x[order], lines)


def advances(times: ArrayLike) -> bool:
    """Whether these times make an axis."""
    steps = np.diff(np.asarray(times, np.float64))
    return bool(len(steps) and steps.min() >= 0 and steps.max() > 0)


def floats(values: ArrayLike | Sequence[float | None] | None) -> Values:
    """None becomes NaN."""
    return np.asarray(np.asarray(values, np.float64).clip(-LARGEST, LARGEST))


def _with_gaps(x: Values, indices: Values, lines: Sequence[Line]) -> NDArray[np.intp]:
    """The points that have a value, and -1 wherever the lines break off."""
    known = np.flatnonzero(~np.isnan([line.values for line in lines]).all(axis=0))
    if len(known) < 3:
        return known
    steps = np.diff(x[known])
    paces = steps / np.diff(indices[known]).clip(1) if indices.ndim else steps
    windows = np.lib.stride_tricks.sliding_window_view(
        np.pad([steps, paces], ((0,), (3,)), "reflect"), 7, 1
    )
    usual_step, usual_pace = np.median(windows, axis=2)
    missing = (np.diff(known) > 1) & (steps > BRIDGE * usual_step)
    silent = (paces > SILENCE * usual_pace) & (usual_pace > 0)
    return np.insert(known, np.flatnonzero(missing | silent) + 1, -1)


def _decimals(drawn: Sequence[Values]) -> int | None:
    """As many as show the lines' usual step to four digits. More would only fill the page."""
    values = np.concatenate([[], *drawn]).clip(-LARGEST, LARGEST)
    steps = np.abs(np.diff(values[~np.isnan(values)]))
    if not steps.any() or np.nanmax(np.abs(values)) > 1e15:
        return None
    decimals = max(3 - math.floor(math.log10(np.median(steps[steps > 0]))), 0)
    return decimals if decimals <= 15 else None


def _listed(values: Values) -> list[float]:
    return [int(one) if one.is_integer() and abs(one) < 1e15 else one for one in values.tolist()]


def _widened(values: Values, margin: float) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
    room = (high - low) * margin
    if high - low <= max(abs(high) * 1e-14, 1 / LARGEST):
        room = min(abs(high) / 100, 1e7 + abs(high) / 1e9) if abs(high) > 1e-100 else 1.0
    return low - room, high + room


def _ends(span: Span) -> tuple[float, float]:
    return span.start, span.start if span.end is None else span.end


def _within(x: Values, spans: Sequence[Span]) -> NDArray[np.bool_]:
    """The points that are marked, and two more on each side."""
    marked = np.zeros(len(x), bool)
    for start, end in map(_ends, spans):
        marked[max(int(x.searchsorted(start)) - 2, 0) : int(x.searchsorted(end, "right")) + 2] = (
            True
        )
    return marked


def _usual_range(values: Values) -> Values:
    """The least and the most, unless a lone error code would then flatten all the rest.

    >>> bool(_usual_range(np.r_[np.linspace(1, 2, 200), 65535])[1] < 3)
    True
    """
    known = np.sort(values[~np.isnan(values)])
    if not len(known):
        return known
    few = min(len(known) // 50, 5)
    least, low, high, most = known[[0, few, -1 - few, -1]].tolist()
    reach = 5 * (high - low) or math.inf
    least = least if low - least <= reach else low - (high - low) / 4
    return np.array([least, most if most - high <= reach else high + (high - low) / 4])
