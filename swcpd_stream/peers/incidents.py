"""An incident by peers: what is kept of it while it is open, and its messages."""

import math
from typing import Literal, NamedTuple

from msgspec import Struct

from swcpd_stream.detection.incidents.updates import Culprit, Outcome
from swcpd_stream.events import (
    Band,
    BlamedFeature,
    Excerpt,
    Incident,
    Severity,
    Source,
    format_time,
    rounded,
    stable_id,
)
from swcpd_stream.monitor.interface import OpenIncident
from swcpd_stream.sentences import summarise_peers

CRITICAL = 2.5  # A score. 1 opens an incident.
MOST_POINTS = 200
MOST_FEATURES = 10


class Point(NamedTuple):
    """One step of a series, and what its peers gave."""

    step: int
    last_index: int
    value: float
    low: float
    high: float
    peers: int

    @property
    def outside(self) -> float:
        return max(self.low - self.value, self.value - self.high)


class Fault(Struct):
    """One feature's part in an incident."""

    feature: str
    is_rate: bool
    row: int  # Of its series.
    trail: list[Point]  # Of each `stride` steps, the one farthest outside.
    worst: Point
    latest: Point  # In which it showed.
    stride: int = 1
    score: float = 1.0
    lost: float | None = None
    is_open: bool = True

    def extend(self, point: Point) -> None:
        self._add(point)
        if len(self.trail) > MOST_POINTS:
            self.stride *= 2
            points, self.trail = self.trail, []
            for each in points:
                self._add(each)

    def _add(self, point: Point) -> None:
        if not self.trail or self.trail[-1].step // self.stride != point.step // self.stride:
            self.trail.append(point)
        elif point.outside > self.trail[-1].outside:
            self.trail[-1] = point


class PeerIncident(Struct):
    """Steps are given by number: one begins at its number times the length of a step."""

    cohort: str
    device: str
    start: tuple[int, int]  # A step, and an index.
    detected: tuple[int, int]
    id: str
    faults: list[Fault] = []
    labels: dict[str, str] = {}
    source: Source | None = None
    messages: int = 0
    told: int = 0  # The step of the last message,
    told_score: float = 0.0  # the score that was last news,
    worse: int = 0  # and the step of that.
    accept_after: int | None = None  # Microseconds.

    @property
    def score(self) -> float:
        return max(fault.score for fault in self.faults)

    @property
    def open_rows(self) -> list[int]:
        return [fault.row for fault in self.faults if fault.is_open]

    @property
    def severity(self) -> Severity:
        return "critical" if self.score >= CRITICAL else "warning"

    def in_brief(self) -> OpenIncident:
        feature, score = max(self.faults, key=lambda fault: fault.score).feature, self.score
        return OpenIncident(self.device, self.id, feature, self.severity, score, score, self.labels)

    def tell(self, step: int, index: int, length: int, outcome: Outcome | None = None) -> Incident:
        """The next message, after this step and its last reading. `length` is in microseconds."""
        faults = [fault for fault in self.faults if fault.is_open or outcome]
        faults.sort(key=lambda fault: (-fault.score, fault.feature))
        total = sum(fault.score for fault in faults)
        points = [fault.worst if outcome else fault.latest for fault in faults]
        features = [
            _blamed(fault, point, fault.score / total, length)
            for fault, point in zip(faults[:MOST_FEATURES], points, strict=False)
        ]
        state: Literal["open", "updated", "ended"]
        state = "ended" if outcome else "updated" if self.messages else "open"
        self.messages, self.told = self.messages + 1, step
        return Incident(
            id=stable_id(self.id, self.messages - 1, state),
            type="incident",
            schema_version=1,
            incident=self.id,
            state=state,
            outcome=outcome,
            device=self.device,
            labels=self.labels,
            severity=self.severity,
            score=rounded(self.score),
            summary=_sentence(
                features[0],
                points[0],
                faults[1:],
                outcome,
                (step + 1 - self.start[0]) * length / 1e6,
            ),
            start_time=format_time(self.start[0] * length),
            start_index=self.start[1],
            detected_time=format_time((self.detected[0] + 1) * length),
            detected_index=self.detected[1],
            end_time=format_time((step + 1) * length) if outcome else None,
            end_index=index if outcome else None,
            features=features,
            unlisted_features=len(faults) - len(features),
            cohort=self.cohort,
            source=self.source,
        )


def _sentence(
    first: BlamedFeature, point: Point, others: list[Fault], outcome: str | None, seconds: float
) -> str:
    low, high = first.expected.low, first.expected.high
    culprit = Culprit(first.name, "range", 1, first.value, low, high, rate_per=first.rate_per)
    names = [fault.feature for fault in others]
    return summarise_peers(culprit, point.peers, first.lost, names, outcome, seconds)


def _blamed(fault: Fault, point: Point, share: float, length: int) -> BlamedFeature:
    trail = sorted({each.step: each for each in (*fault.trail, fault.worst, point)}.values())
    return BlamedFeature(
        name=fault.feature,
        view="peers",
        contribution=min(rounded(share), 1.0),
        value=rounded(point.value),
        expected=Band(rounded(point.low), rounded(point.high)),
        rate_per="second" if fault.is_rate else None,
        lost=None if fault.lost is None else rounded(fault.lost),
        excerpt=Excerpt(
            index=[each.last_index for each in trail],
            time=[format_time(each.step * length) for each in trail],
            value=numbers([each.value for each in trail]),
            low=numbers([each.low for each in trail]),
            high=numbers([each.high for each in trail]),
        ),
    )


def numbers(values: list[float]) -> list[float | None]:
    return [rounded(value) if math.isfinite(value) else None for value in values]
