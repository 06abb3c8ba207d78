"""An incident by peers: what is kept of it while it is open, and its messages."""

import math
from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from swcpd_stream.detection.incidents.updates import Culprit, IncidentUpdate, Outcome, Trace
from swcpd_stream.events import Incident, Severity, Source, make_incident, rounded
from swcpd_stream.monitor.interface import OpenIncident
from swcpd_stream.sentences import describe_peers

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
    company: int | None = None  # If it crept apart: how many others have done so on its side.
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
        culprits = tuple(
            _culprit(fault, point, fault.score / total, length)
            for fault, point in zip(faults[:MOST_FEATURES], points, strict=False)
        )
        update = IncidentUpdate(
            state="ended" if outcome else "updated" if self.messages else "open",
            outcome=outcome,
            number=self.messages,
            severity=self.severity,
            score=self.score,
            start_index=self.start[1],
            start_time=self.start[0] * length,
            detected_index=self.detected[1],
            detected_time=(self.detected[0] + 1) * length,
            end_index=index if outcome else None,
            end_time=(step + 1) * length if outcome else None,
            features=culprits,
            unlisted=len(faults) - len(culprits),
        )
        self.messages, self.told = self.messages + 1, step
        describe = partial(describe_peers, points[0].peers, faults[0].company or 0, faults[0].lost)
        message = make_incident(self.device, update, self.source, self.id, describe)
        features = [
            replace(feature, lost=fault.lost and rounded(fault.lost))
            for feature, fault in zip(message.features, faults, strict=False)
        ]
        return replace(message, labels=self.labels, cohort=self.cohort, features=features)


def _culprit(fault: Fault, point: Point, share: float, length: int) -> Culprit:
    trail = sorted({each.step: each for each in (*fault.trail, fault.worst, point)}.values())
    steps, indices, *lines, _ = zip(*trail, strict=True)
    excerpt = Trace(indices, tuple(step * length for step in steps), *map(_known, lines))
    found = point.value, point.low, point.high
    return Culprit(
        fault.feature,
        "peers",
        share,
        *found,
        rate_per="second" if fault.is_rate else None,
        excerpt=excerpt,
    )


def _known(values: Iterable[float]) -> tuple[float | None, ...]:
    return tuple(value if math.isfinite(value) else None for value in values)
