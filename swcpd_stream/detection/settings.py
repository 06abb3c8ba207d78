"""What decides a change."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from numbers import Real
from typing import Annotated, Literal

from swcpd_stream.errors import FixSettingsError

Method = Literal["calibrated", "paper"]

MIN_WINDOW, MAX_WINDOW = 8, 16_384
MAX_PROJECTIONS = 100_000


@dataclass(frozen=True, kw_only=True)
class DetectorSettings:
    """Settings of a detector. The keys of the mappings are feature names or wildcards."""

    method: Annotated[Method, "The detection method."] = "calibrated"
    window: Annotated[int, "Readings compared at once, both halves together."] = 64
    false_alarm_every: Annotated[
        int | timedelta,
        "One false event a device in this many readings, or in this time, as in 30d.",
        "BUDGET",
    ] = 1_000_000
    min_effect: Annotated[
        float,
        "Drop smaller changes. A number is an effect, without unit; "
        "temp=0.5 is in that feature's own units, and an incident must be so far outside its band.",
        "SIZES",
    ] = 0.0
    feature_min_effect: Mapping[str, float] = field(default_factory=dict)
    max_drift: Annotated[
        Mapping[str, float],
        "Report a feature that has crept this far, in its own units, as in temp=5.",
        "FEATURE_SIZES",
    ] = field(default_factory=dict)
    top: Annotated[int, "The most features that an explanation lists."] = 5
    projections: Annotated[int | None, "Random directions. Unset: the method's own number."] = None
    order: Annotated[float, "The order of the Wasserstein distance."] = 2.0
    seed: Annotated[int, "The seed of the directions."] = 0
    tail: Annotated[float, "The paper's rule: the Gamma tail that raises an alarm."] = 0.05
    lookback: Annotated[
        int | None, "The paper's rule: fits that are averaged. Unset: the window."
    ] = None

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
