"""What decides an incident."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import timedelta
from fnmatch import fnmatchcase
from typing import Annotated, NamedTuple

import numpy as np

from swcpd_stream.detection.batched import Array, Arrays
from swcpd_stream.detection.pool import Names
from swcpd_stream.errors import FixSettingsError

MIN_SENSITIVITY, MAX_SENSITIVITY = 0.1, 4.0
NO_DRIVER = -1
SIDES = "high", "low"


class Limit(NamedTuple):
    pattern: str
    side: int  # Its place in SIDES.
    value: float  # The last that is allowed.
    inclusive: bool

    @classmethod
    def of(cls, text: str) -> "Limit":
        """
        >>> Limit.of("oil temp >= 90")
        Limit(pattern='oil temp', side=0, value=90.0, inclusive=True)
        """
        found = re.fullmatch(r"\s*([^<>=]*[^<>=\s])\s*([<>])(=?)(.+)", text)
        try:
            if found and math.isfinite(value := float(found[4])):
                return cls(found[1], "><".index(found[2]), value, bool(found[3]))
        except ValueError:
            pass
        raise FixSettingsError(
            f"limit is {text!r}; use one feature, > or <, and a number, as in 'temp > 90'"
        )


@dataclass(frozen=True, kw_only=True)
class IncidentSettings:
    """None of these changes the layout of a device's state. Features may be wildcards."""

    sensitivity: Annotated[
        float, "From 0.1 to 4. Higher finds more incidents, and raises more false ones."
    ] = 1.0
    given: Annotated[str | None, "The feature that drives the others, as wind does power."] = None
    limit: Annotated[
        tuple[str, ...], "What is always a critical incident, as in 'temp > 90'.", "LIMITS"
    ] = ()
    direction: Annotated[
        Mapping[str, str],
        "The only side of a feature that raises incidents, as in power=low.",
        "DIRECTIONS",
    ] = field(default_factory=dict)
    accept_after: Annotated[
        timedelta | None,
        "Take an incident for the new normal once it has got no worse for so long, or never.",
        "DURATION_OR_NEVER",
    ] = timedelta(days=30)
    min_effect: Mapping[str, float] = field(default_factory=dict)  # Beyond the band, in units.
    timezone: str = "UTC"  # Of the schedule: a name such as Europe/Berlin, or UTC+01:00.

    def __post_init__(self) -> None:
        if isinstance(self.limit, str):
            object.__setattr__(self, "limit", (self.limit,))
        for text in self.limit:
            Limit.of(text)
        wait = self.accept_after
        demands = {
            "sensitivity": (
                MIN_SENSITIVITY <= self.sensitivity <= MAX_SENSITIVITY,
                f"{MIN_SENSITIVITY} to {MAX_SENSITIVITY:g}",
            ),
            "direction": (
                isinstance(self.direction, Mapping) and {*self.direction.values()} <= {*SIDES},
                "high or low for each feature",
            ),
            "min_effect": (
                isinstance(self.min_effect, Mapping)
                and all(size >= 0 for size in self.min_effect.values()),
                "0 or more for each feature",
            ),
            "accept_after": (
                wait is None or (isinstance(wait, timedelta) and wait > timedelta(0)),
                "a timedelta, or None for never",
            ),
        }
        for name, (holds, remedy) in demands.items():
            if not holds:
                raise FixSettingsError(f"{name} is {getattr(self, name)}; use {remedy}")

    @property
    def patterns(self) -> dict[str, list[str]]:
        """By setting: the features that it names."""
        return {
            "given": [self.given] if self.given else [],
            "limit": [Limit.of(text).pattern for text in self.limit],
            "direction": [*self.direction],
        }


@dataclass
class Rules(Arrays):
    """The settings, laid over sets of feature names. The first axis runs over those."""

    driver: Array  # The place of the feature in `given`.
    limits: Array  # (sets, side, features). Where several fit, the tightest.
    inclusive: Array  # Whether the limit itself is beyond.
    ignored: Array  # (sets, side, features), by `direction`.
    min_effect: Array  # (sets, features)

    @classmethod
    def of(cls, settings: IncidentSettings, names: Names) -> "Rules":
        limits = np.array([[np.inf], [-np.inf]]).repeat(len(names), axis=1)
        inclusive = np.zeros(limits.shape, bool)
        every = map(Limit.of, settings.limit)
        for one in sorted(every, key=lambda it: (it.value * (2 * it.side - 1), it.inclusive)):
            named = [_best(name, [one.pattern]) is not None for name in names]
            limits[one.side, named], inclusive[one.side, named] = one.value, one.inclusive
        sides = [settings.direction.get(_best(name, [*settings.direction]) or "") for name in names]
        ignored = [[own not in (None, side) for own in sides] for side in SIDES]
        sizes = settings.min_effect
        least = [sizes.get(_best(name, [*sizes]) or "", 0) for name in names]
        driver = names.index(settings.given) if settings.given in names else NO_DRIVER
        return cls(*(np.array([one]) for one in (driver, limits, inclusive, ignored, least)))


def _best(name: str, patterns: list[str]) -> str | None:
    """The name itself, else the first wildcard that fits it."""
    return name if name in patterns else next((p for p in patterns if fnmatchcase(name, p)), None)
