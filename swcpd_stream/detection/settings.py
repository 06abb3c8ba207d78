"""What decides a change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Literal

from swcpd_stream.errors import FixSettingsError

Method = Literal["calibrated", "paper"]

MIN_WINDOW, MAX_WINDOW = 8, 16_384
MAX_PROJECTIONS = 100_000


@dataclass(frozen=True, kw_only=True)
class DetectorSettings:
    """Settings of a detector. The keys of the mappings are feature names or wildcards."""

    method: Method = "calibrated"
    window: int = 64
    false_alarm_every: int | timedelta = 1_000_000
    min_effect: float = 0.0
    feature_min_effect: Mapping[str, float] = field(default_factory=dict)
    max_drift: Mapping[str, float] = field(default_factory=dict)
    projections: int | None = None  # None: the method's own default
    order: float = 2.0
    seed: int = 0
    top: int = 5
    tail: float = 0.05
    lookback: int | None = None  # None: the window

    def __post_init__(self) -> None:
        budget = self.false_alarm_every
        demands = {
            "method": (self.method in ("calibrated", "paper"), "calibrated or paper"),
            "window": (
                MIN_WINDOW <= self.window <= MAX_WINDOW and self.window % 2 == 0,
                f"an even number of readings from {MIN_WINDOW} to {MAX_WINDOW}",
            ),
            "false_alarm_every": (
                budget > timedelta(0)
                if isinstance(budget, timedelta)
                else isinstance(budget, Real) and budget >= 100,
                "at least 100 readings, or a duration (30d in settings, a timedelta in Python)",
            ),
            "min_effect": (self.min_effect >= 0, "0 or more"),
            "feature_min_effect": (
                all(size >= 0 for size in self.feature_min_effect.values()),
                "0 or more for each feature",
            ),
            "max_drift": (
                all(size > 0 for size in self.max_drift.values()),
                "more than 0 for each feature",
            ),
            "projections": (
                self.projections is None or 2 <= self.projections <= MAX_PROJECTIONS,
                f"2 to {MAX_PROJECTIONS}",
            ),
            "order": (1 <= self.order <= 16, "1 to 16"),
            "seed": (0 <= self.seed < 2**63, "a whole number from 0"),
            "top": (self.top >= 1, "1 or more"),
            "tail": (0 < self.tail < 1, "a share between 0 and 1, such as 0.05"),
            "lookback": (
                self.lookback is None or 1 <= self.lookback <= MAX_WINDOW,
                f"1 to {MAX_WINDOW}",
            ),
        }
        for name, (holds, remedy) in demands.items():
            if not holds:
                raise FixSettingsError(f"{name} is {getattr(self, name)}; use {remedy}")
