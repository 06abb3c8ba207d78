"""What the incident detector finds. Times are microseconds since 1970, or None."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

State = Literal["open", "updated", "ended"]
Outcome = Literal["recovered", "accepted", "lost", "paused", "merged", "relearnt"]
Severity = Literal["warning", "critical"]


@dataclass(frozen=True)
class Trace:
    """A feature against its band, oldest first. All are equally long, and None is unknown.

    A point stands for the readings up to the next. `value` is the farthest outside, if any was.
    """

    index: tuple[int, ...]
    time: tuple[int | None, ...]
    value: tuple[float | None, ...]
    low: tuple[float | None, ...]
    high: tuple[float | None, ...]
    min: tuple[float | None, ...] = ()
    max: tuple[float | None, ...] = ()


@dataclass(frozen=True)
class Culprit:
    """A feature where it was farthest outside its normal. Every number is finite."""

    name: str
    view: str  # One of the labels of `VIEWS`.
    contribution: float
    value: float
    low: float
    high: float
    against: tuple[str, ...] = ()  # The partners of a relation, or the driver.
    rate_per: Literal["second", "reading"] | None = None  # Set for a counter's rate.
    excerpt: Trace | None = None


@dataclass(frozen=True)
class IncidentUpdate:
    """An incident as it stands. `detected_index` and `detected_time` identify it on its device."""

    state: State
    outcome: Outcome | None
    number: int  # Of this update within the incident, from 0.
    severity: Severity
    score: float
    start_index: int
    start_time: int | None
    detected_index: int
    detected_time: int | None
    end_index: int | None
    end_time: int | None
    features: tuple[Culprit, ...]  # Most to blame first, never empty.
    unlisted: int = field(default=0, kw_only=True)  # How many more were out.


@dataclass(frozen=True)
class OpenIncidents:
    """Those of some devices, device after device, oldest first. All arrays are (incidents,)."""

    device: NDArray[np.intp]  # Its place among those that were asked about.
    is_critical: NDArray[np.bool_]
    detected: NDArray[np.int64]  # (incidents, 2): the index, and the time or NO_TIME.
    score: NDArray[np.float64]
    feature: NDArray[np.intp]  # The place, among the device's features, of the one most to blame.
