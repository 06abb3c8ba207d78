"""What a detector finds. Times are microseconds since 1970, or None."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Kind = Literal["level", "spread", "relation", "drift"]


@dataclass(frozen=True)
class Moments:
    """A feature over a stretch of readings, in the sensor's own units."""

    mean: float
    std: float


@dataclass(frozen=True)
class FeatureChange:
    """How one feature changed. Every number is finite."""

    name: str
    kind: Kind
    contribution: float
    effect: float
    before: Moments
    after: Moments
    partner: str | None = None  # The other feature of a relation.
    rate_per: Literal["second", "reading"] | None = None  # Set for a counter's rate.


@dataclass(frozen=True)
class GammaFit:
    """The Gamma law of the paper's rule, with 95% confidence intervals."""

    shape: float
    rate: float
    shape_interval: tuple[float, float]
    rate_interval: tuple[float, float]


@dataclass(frozen=True)
class Series:
    """Readings of one feature, oldest first. All are equally long."""

    index: tuple[int, ...]
    time: tuple[int | None, ...]
    value: tuple[float, ...]


@dataclass(frozen=True)
class Change:
    """One change of one device. Indices count the device's readings from 0."""

    change_index: int
    detected_index: int
    change_time: int | None
    detected_time: int | None
    score: float
    threshold: float
    features: tuple[FeatureChange, ...]  # Most to blame first, never empty.
    fit: GammaFit | None = None
    unlisted: int = 0  # Further features that changed, which `top` cut off.
    excerpt: Series | None = field(default=None, repr=False)  # The first feature's window.


@dataclass(frozen=True)
class Episode:
    """A feature goes missing or sticks, or recovers from that."""

    feature: str
    kind: Literal["missing", "stuck"]
    ended: bool
    index: int
    time: int | None
    value: float | None = None  # Where it is stuck.


@dataclass(frozen=True)
class Scores:
    """The scored steps of one update, for drawing. All arrays are (steps,)."""

    positions: NDArray[np.intp]
    score: NDArray[np.float64]
    threshold: NDArray[np.float64]  # NaN while there is none.


@dataclass
class Findings:
    """The result of one update. Each finding has the position of its deciding reading."""

    changes: list[tuple[int, Change]] = field(default_factory=list)
    episodes: list[tuple[int, Episode]] = field(default_factory=list)
    scores: list[Scores] = field(default_factory=list)  # Filled only when asked for.
