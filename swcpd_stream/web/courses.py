"""The course of one feature against its band, and the charts of findings that are made of it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from markupsafe import Markup
from msgspec.structs import asdict
from numpy.typing import NDArray

from swcpd_stream.events import BlamedFeature, Event, Excerpt, Feature, Incident, Window, parse_time
from swcpd_stream.web.charts import Line, Size, Span, Style, Values, advances, chart, floats

# Views whose band is also in statuses and traces. That of any other is only in its excerpt.
USUAL_BANDS = ("range", "schedule", "relation", "given")
# What these views' excerpts show. Readings would not fit their bands, and are not drawn with them.
MEASURES = {
    "average": "its moving average",
    "jump": "its jumps from the reading before",
    "roughness": "how far it moves from reading to reading",
    "stays_high": "the seconds for which it stays high",
    "stays_low": "the seconds for which it stays low",
}
LONG_STRETCH = 8  # Readings.


class Course(NamedTuple):
    """A point stands for the readings up to the next. All are equally long, and NaN is unknown."""

    position: Values  # The index of its first reading.
    time: Values
    value: Values
    least: Values
    most: Values
    low: Values  # The band that held then.
    high: Values

    @classmethod
    def of(cls, excerpt: Excerpt | Window | None) -> "Course | None":
        """None unless it can be drawn: one odd message must not take down a page of others."""
        if not excerpt or not excerpt.index:
            return None
        told = asdict(excerpt)  # A change's has values only, and an older one has no ranges.
        spread = [told.get(end) or excerpt.value for end in ("min", "max")]
        band = [told.get(end, [None] * len(excerpt.value)) for end in ("low", "high")]
        try:
            times = [parse_time(time) if time else None for time in excerpt.time]
            rows = [excerpt.index, times, excerpt.value, *spread, *band]
            return cls(*floats(np.array(rows, np.float64)))._held()
        except (ValueError, OverflowError):
            return None

    def _held(self) -> "Course":
        """A long stretch gets a point at its end too, or a step would be drawn as a slope."""
        more = np.diff(self.position) - 1
        long = np.flatnonzero((more >= LONG_STRETCH) & (self.least < self.most)[:-1])
        if not len(long):
            return self
        paces = np.diff(self.time) / (more + 1).clip(1)
        ends = np.array(self)[:, long]
        ends[0] += more[long]
        ends[1] += more[long] * np.minimum(paces[long], np.median(paces))  # The rest is silence.
        return Course(*np.insert(np.array(self), long + 1, ends, axis=1))

    @property
    def timed(self) -> bool:
        return advances(self.time)

    @property
    def x(self) -> Values:
        return self.time if self.timed else self.position

    def place(self, time: str | None, index: int) -> float:
        """Where a reading lies on `x`."""
        if not self.timed:
            return index
        return parse_time(time) if time else float(np.interp(index, self.position, self.time))

    def part(self, chosen: NDArray[np.bool_]) -> "Course":
        return Course(*(column[chosen] for column in self))

    @classmethod
    def joined(cls, *parts: "Course") -> "Course":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def chart(
        self,
        title: str,
        spans: Iterable[Span],
        size: Size = "large",
        style: Style = "accent",
        worst: tuple[float, float] | None = None,
        beside: Iterable[Line] = (),
        name: str = "read",
    ) -> Markup:
        spread = (self.least, self.most) if (self.least < self.most).any() else None
        return chart(
            title,
            self.x,
            [Line(name, self.value, style, spread), *beside],
            timed=self.timed,
            indices=self.position,
            expected=None if np.isnan(self.low).all() else (self.low, self.high),
            spans=spans,
            worst=worst,
            size=size,
        )


def incident_chart(
    incident: Incident,
    feature: BlamedFeature,
    course: Course,
    size: Size = "large",
    others: Iterable[Span] = (),
) -> Markup:
    """A blamed feature against its band, with a ring around the value in its sentence."""
    if len(course.x) == 1 and (index := incident.detected_index) > course.position[0]:
        # A lone point shows neither its time nor its band. It stands for all up to the detection.
        time = parse_time(incident.detected_time) if incident.detected_time else None
        last = course._replace(position=floats([index]), time=floats([time]))
        course = Course.joined(course, last)
    start, end = course.place(incident.start_time, incident.start_index), math.inf
    if incident.end_index is not None:
        end = max(start, course.place(incident.end_time, incident.end_index))
    elif incident.state == "ended":
        end = max(start, course.x[-1])
    span = Span(start, end, incident.summary, incident.severity)
    title = f"{feature.name} against what was expected"
    name = "it was" if feature.view in MEASURES else "read"
    limit = min(max(feature.value, feature.expected.low), feature.expected.high)
    beside = [Line("limit", 0 * course.value + limit, "bad", shape="dashed")]
    return course.chart(
        title,
        [span, *others],
        size,
        worst=_worst(feature, course),
        beside=beside if feature.view == "limit" else (),
        name=name,
    )


def change_chart(event: Event, feature: Feature, course: Course) -> Markup:
    start = course.place(event.change_time, event.change_index)
    found = course.place(event.detected_time, event.detected_index)
    span = Span(start, max(start, found), "From the change to its detection")
    means = np.where(course.position < event.change_index, feature.before.mean, feature.after.mean)
    beside = [Line("mean", means, "change", shape="dashed")] if feature.kind == "level" else []
    return course.chart(f"{feature.name} around the change", [span], beside=beside)


def _worst(feature: BlamedFeature, course: Course) -> tuple[float, float] | None:
    """Of the points that have the sentence's band, the one nearest to its value."""
    band, value = feature.expected, feature.value
    apart = np.maximum(course.least - value, value - course.most).clip(0)
    apart[(course.low != band.low) | (course.high != band.high)] = np.nan
    return None if np.isnan(apart).all() else (float(course.x[np.nanargmin(apart)]), value)
