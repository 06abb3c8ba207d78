"""What the report draws: a device's whole recording, and a close-up of each finding.

Each drawing is given its device's traces, and then asked for its charts.
"""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from swcpd_stream.detection.incidents.constants import BLOCK, STAMP
from swcpd_stream.detection.methods import traits
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.events import BlamedFeature, Event, Feature, Incident
from swcpd_stream.monitor.angles import TURN
from swcpd_stream.monitor.interface import DeviceTrace
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.sentences import notable
from swcpd_stream.web.charts import LARGEST, Line, Span, Values, chart, histograms, scatter
from swcpd_stream.web.courses import MEASURES, USUAL_BANDS, Course, change_chart, incident_chart

FEWEST_SIGNALS, MOST_SIGNALS = 6, 16  # Of a device. Only blamed ones are drawn beyond the fewest.
MOST_CLOSE_UPS = 3  # Features of a change.
FEWEST_POINTS = 200  # Of a chart, however full the page is.
AFTER_THE_END = 32  # Readings that a close-up shows of an incident's recovery.
MOST_SAMPLED = 1000  # Readings on each side of a change.
SCORE_HEADROOM = 3  # In thresholds. A large change scores hundreds, which would flatten the rest.


@dataclass
class Extent:
    """How much there is of one device."""

    readings: int = 0
    profile: int = -1  # Its latest, in `Settings.all_profiles`. The last of those is the default.
    judged: bool = False  # Whether its score was ever held against a threshold.
    features: dict[str, None] = field(default_factory=dict)  # In the order in which they came.


class Expected(NamedTuple):
    """The bands that a device's readings were held against."""

    device: str
    names: tuple[str, ...]
    first_index: int
    edges: Values  # (2, blocks, names): low and high.


class Sketch:
    """Some features and the score over a range of a device's readings, in equal bins.

    A counter in `rates` is given by its rise in a "second" or a "reading".
    """

    def __init__(self, names: Sequence[str], span: range, rates: Mapping[str, str]) -> None:
        self.names, self.span, self._rates = names, span, rates
        self._previous = np.full(len(names) + 1, np.nan)  # The last reading, and its time.

    def divide(self, points: int) -> None:
        """Call this before `add`. With enough points, each bin is one reading."""
        self.bin_size = max(-(-len(self.span) // points), 1)
        self.indices = np.arange(self.span.start, self.span.stop, self.bin_size, dtype=np.float64)
        self.low, self.high = np.full((2, len(self.indices), len(self.names)), np.nan)
        self._sums, self._counts = np.zeros((2, len(self.indices), len(self.names)))
        self.score, self.threshold = np.full((2, len(self.indices)), np.nan)
        self.times = np.full(len(self.indices), NO_TIME)

    def add(self, trace: DeviceTrace) -> None:
        start = max(self.span.start, trace.first_index)
        stop = min(self.span.stop, trace.first_index + len(trace.times))
        if start >= stop:
            return
        rows = slice(start - trace.first_index, stop - trace.first_index)
        times, values = trace.times[rows], self._columns(trace, rows)
        bins = (np.arange(start, stop) - self.span.start) // self.bin_size
        at, starts = np.unique(bins, return_index=True)
        self.low[at] = np.fmin(self.low[at], np.fmin.reduceat(values, starts))
        self.high[at] = np.fmax(self.high[at], np.fmax.reduceat(values, starts))
        self._sums[at] += np.add.reduceat(np.nan_to_num(values), starts)
        self._counts[at] += np.add.reduceat(~np.isnan(values), starts, dtype=np.float64)
        self.times[at] = np.where(self.times[at] == NO_TIME, times[starts], self.times[at])

    def add_scores(self, trace: DeviceTrace) -> None:
        """Each bin keeps the step that came nearest to an alarm. The span must hold them all."""
        bins = (trace.score_indices - self.span.start) // self.bin_size
        excess = _excess(trace.score, trace.threshold)
        ranked = np.argsort(-excess, kind="stable")
        best = ranked[np.unique(bins[ranked], return_index=True)[1]]
        best = best[excess[best] >= _excess(self.score[bins[best]], self.threshold[bins[best]])]
        self.score[bins[best]] = trace.score[best]
        self.threshold[bins[best]] = trace.threshold[best]

    def means(self, name: str) -> Values:
        at = self.names.index(name)
        return self._sums[:, at] / np.where(self._counts[:, at] > 0, self._counts[:, at], np.nan)

    def course(self, name: str) -> Course:
        at, unknown = self.names.index(name), np.full(len(self.indices), np.nan)
        times, spread = self.x if self.timed else unknown, (self.low[:, at], self.high[:, at])
        return Course(self.indices, times, self.means(name), *spread, unknown, unknown)

    @property
    def timed(self) -> bool:
        """Whether time makes a good axis: it runs forward, and no one silence takes it up."""
        if len(self.times) < 2 or (self.times == NO_TIME).any():
            return False
        steps = np.diff(self.times)
        return bool(steps.min() >= 0 and steps.max() < 0.7 * steps.sum())

    @property
    def x(self) -> Values:
        return self.times.astype(np.float64) if self.timed else self.indices

    def place(self, index: int) -> float:
        """Where a reading lies on `x`."""
        return float(np.interp(index, self.indices, self.x))

    def _columns(self, trace: DeviceTrace, rows: slice) -> Values:
        """(readings, names), with NaN for a feature that the device did not have at the time."""
        times = trace.times[rows]
        table = np.full((len(times), len(self.names) + 1), np.nan)
        for column, name in enumerate(self.names):
            if name in trace.names:
                table[:, column] = trace.values[rows, trace.names.index(name)]
        table[:, -1] = np.where(times == NO_TIME, np.nan, times / 1e6)
        table = table.clip(-LARGEST, LARGEST)
        rises = np.diff(table, axis=0, prepend=self._previous[None])
        self._previous = table[-1].copy()
        for column, name in enumerate(self.names):
            if per := self._rates.get(name):
                rise, steps = rises[:, column], rises[:, -1] if per == "second" else 1.0
                with np.errstate(over="ignore"):
                    table[:, column] = rise / np.where((steps > 0) & (rise >= 0), steps, np.nan)
        return table[:, :-1].clip(-LARGEST, LARGEST)


def share_out(points: int, sketches: Sequence[Sketch]) -> None:
    """Each gets every reading if there is room. Else the longest give ranges of readings."""
    sizes = np.array([(len(one.span), len(one.names)) for one in sketches]).reshape(-1, 2).T
    most = points
    while most > 4 * FEWEST_POINTS and sizes[0].clip(max=most) @ sizes[1] > points:
        most = most * 3 // 4
    for sketch in sketches:
        sketch.divide(most if len(sketch.span) <= most else most // 4)  # A range takes more room.


class Overview:
    """A device's features and score, with the findings that are listed marked and linked."""

    def __init__(
        self,
        device: str,
        extent: Extent,
        incidents: Sequence[Incident],
        events: Sequence[Event],
        detector: DetectorSettings,
    ) -> None:
        """The findings are ranked, the worst first."""
        self.device, self.extent = device, extent
        self.cumulative = traits(detector.method).cumulative_score
        self._incidents, self._events = incidents, events
        blames = [[one.name for one in incident.features] for incident in incidents]
        blames += [notable(event.features, event.method) for event in events]
        # What leads any finding comes before what only takes part in one.
        ranked = [names[0] for names in blames] + [name for names in blames for name in names]
        self.blamed = list(dict.fromkeys(ranked))
        names = list(dict.fromkeys([*self.blamed, *extent.features]))
        names = names[: min(max(len(self.blamed), FEWEST_SIGNALS), MOST_SIGNALS)]
        self.rates = _rates(one for event in events for one in event.features)
        self.rates |= _rates(one for incident in incidents for one in incident.features)
        self.sketch = Sketch(names, range(extent.readings), self.rates)

    def add(self, trace: DeviceTrace) -> None:
        self.sketch.add(trace)
        self.sketch.add_scores(trace)

    def signal(self, name: str) -> Markup:
        """A feature, with the findings that blame it."""
        sketch = self.sketch
        spans = [
            self._span(incident)
            for incident in self._incidents
            if any(one.name == name for one in incident.features)
        ] + [
            self._moment(event, event.change_index)
            for event in self._events
            if name in notable(event.features, event.method)
        ]
        return sketch.course(name).chart(
            name, spans, "row", "blamed" if name in self.blamed else "accent"
        )

    def score(self) -> Markup:
        score, threshold = self.sketch.score, self.sketch.threshold
        scored = ~np.isnan(score)
        scored[[0, -1]] = True  # So that the axis is that of the signals.
        known = threshold[np.isfinite(threshold)]
        limits = (0.0, SCORE_HEADROOM * float(np.median(known))) if len(known) else None
        return chart(
            "cumulative sum and bound" if self.cumulative else "score and threshold",
            self.sketch.x[scored],
            [
                Line("threshold", threshold[scored], "bad", shape="dashed"),
                Line("score", score[scored], "ink"),
            ],
            timed=self.sketch.timed,
            spans=[self._moment(event, event.detected_index) for event in self._events],
            size="row",
            limits=None if self.cumulative else limits,
        )

    def _moment(self, event: Event, index: int) -> Span:
        return Span(self.sketch.place(index), None, event.summary, href=f"#{event.id}")

    def _span(self, incident: Incident) -> Span:
        start = self.sketch.place(incident.start_index)
        end = math.inf if incident.end_index is None else self.sketch.place(incident.end_index)
        return Span(start, end, incident.summary, incident.severity, f"#{incident.incident}")


class ChangeCloseUp:
    """The features most to blame for a change, from before it until after its detection."""

    def __init__(self, event: Event, changes: Sequence[int], window: int, readings: int) -> None:
        """`changes` are the indices of all the device's changes."""
        self.device, self._event = event.device, event
        self._features = event.features[: len(notable(event.features, event.method))]
        del self._features[MOST_CLOSE_UPS:]
        names = [
            name for one in self._features for name in (one.name, one.partner) if name is not None
        ]
        names, rates = list(dict.fromkeys(names)), _rates(event.features)
        before, after = _sides(event, changes, window)
        start = max(min(before.start, event.change_index - window), 0)
        stop = min(max(event.change_index + window, event.detected_index + 1), readings)
        self.sketch = Sketch(names, range(start, stop), rates)
        self._before, self._after = Sketch(names, before, rates), Sketch(names, after, rates)
        self._before.divide(MOST_SAMPLED)
        self._after.divide(MOST_SAMPLED)

    def add(self, trace: DeviceTrace) -> None:
        for sketch in (self.sketch, self._before, self._after):
            sketch.add(trace)

    def pictures(self) -> list[tuple[Feature, Markup, Markup]]:
        """Each feature with its readings, and with before against after."""
        return [
            (one, change_chart(self._event, one, self.sketch.course(one.name)), self._compare(one))
            for one in self._features
        ]

    def _compare(self, feature: Feature) -> Markup:
        before, after = _sample(self._before, feature), _sample(self._after, feature)
        if feature.partner is None:
            return histograms(f"{feature.name} before and after", before[:, 0], after[:, 0])
        return scatter(f"{feature.partner} against {feature.name}, before and after", before, after)


class IncidentCloseUp:
    """An incident's readings, each against the band that held at its time."""

    def __init__(self, incident: Incident, readings: int, angles: Collection[str]) -> None:
        self.device, self._incident, self._angles = incident.device, incident, angles
        self._told = [(one, told) for one in incident.features if (told := Course.of(one.excerpt))]
        span = range(0)  # Peers are compared by the means of steps, which the excerpt has.
        if self._told and not incident.cohort:
            start = min(incident.start_index, *(int(told.position[0]) for _, told in self._told))
            end = readings if incident.end_index is None else incident.end_index + AFTER_THE_END
            span = range(max(start, 0), min(end, readings))
        self.sketch = Sketch([one.name for one, _ in self._told], span, _rates(incident.features))
        self._bands: list[Expected] = []

    def add(self, trace: DeviceTrace) -> None:
        self.sketch.add(trace)

    def add_band(self, band: Expected) -> None:
        span, end = self.sketch.span, band.first_index + BLOCK * band.edges.shape[1]
        if self.sketch.bin_size == 1 and band.first_index < span.stop and end > span.start:
            self._bands.append(band)

    def pictures(self) -> list[tuple[BlamedFeature, Markup]]:
        return [
            (one, incident_chart(self._incident, one, self._course(one, told)))
            for one, told in self._told
        ]

    def _course(self, feature: BlamedFeature, told: Course) -> Course:
        if feature.view in MEASURES:
            return told
        read = self.sketch.course(feature.name)
        if self.sketch.bin_size > 1 or not self.sketch.span:  # A bin would mix the bands.
            return Course.joined(told, read.part(read.position > told.position[-1]))
        at = (told.position.searchsorted(read.position + STAMP, "right") - 1).clip(0)
        value = read.value
        if feature.name in self._angles:
            value = value - TURN * np.nan_to_num(np.round((value - told.value[at]) / TURN))
        edges = np.array([told.low[at], told.high[at]])
        # The excerpt has a band for each stretch only. The detector's own is finer, but is the
        # narrowest of all views, and so is drawn only if it is the one in the sentence too.
        said, held = (
            np.array([[feature.expected.low], [feature.expected.high]]),
            self._held(feature.name),
        )
        is_said = np.isclose(held, said, 0, np.ptp(said) / 1000).all(axis=0)
        apart = np.where((edges == said).all(axis=0), abs(value - feature.value), np.inf)
        if feature.view in USUAL_BANDS and is_said[np.nan_to_num(apart, nan=np.inf).argmin()]:
            edges = np.where(is_said, said, held)
        return Course(read.position, read.time, value, value, value, *edges)

    def _held(self, name: str) -> Values:
        """(2, readings): the low and the high."""
        span = self.sketch.span
        edges = np.full((2, len(span)), np.nan)
        for band in (one for one in self._bands if name in one.names):
            own = band.edges[:, :, band.names.index(name)].repeat(BLOCK, axis=1)
            places = band.first_index - span.start + np.arange(own.shape[1])
            within = (places >= 0) & (places < len(span))
            edges[:, places[within]] = own[:, within]
        return edges


def _rates(features: Iterable[Feature | BlamedFeature]) -> dict[str, str]:
    return {feature.name: feature.rate_per for feature in features if feature.rate_per}


def _sides(event: Event, changes: Sequence[int], window: int) -> tuple[range, range]:
    """A window of readings before a change and one after, but not past other changes."""
    change, size = event.change_index, min(window, MOST_SAMPLED)
    if not traits(event.method).places_onset:  # It compares the halves of its window.
        middle = change + 1 - window // 2
        return range(max(middle - size // 2, 0), middle), range(middle, middle + size // 2)
    start = max((other for other in changes if other < change), default=0)
    end = min((other for other in changes if other > change), default=change + size)
    after = range(change, min(end, change + size))
    if event.features[0].kind == "drift":  # It is measured from where the feature settled.
        return range(start, min(start + size, change)), after
    return range(max(start, change - size), change), after


def _sample(side: Sketch, feature: Feature) -> Values:
    """(readings, 1), or (readings, 2) with the partner of a relation. No row has NaN."""
    names = [feature.name] if feature.partner is None else [feature.name, feature.partner]
    values = np.column_stack([side.means(name) for name in names])
    return values.compress(~np.isnan(values).any(axis=1), axis=0)


def _excess(score: Values, threshold: Values) -> Values:
    gaps = score.clip(-LARGEST, LARGEST) - threshold.clip(-LARGEST, LARGEST)
    return np.where(np.isnan(gaps), -np.inf, gaps)
