"""The Python interface: the worker's detectors, for readings that are already in memory."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from datetime import timedelta
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection import methods
from swcpd_stream.detection.counters import CounterPool
from swcpd_stream.detection.incidents import IncidentPool, IncidentSettings, IncidentUpdate
from swcpd_stream.detection.pool import NO_TIME, FeatureTable, Names, Pool
from swcpd_stream.detection.results import Change, FeatureChange
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.sliced import directions, sliced_distance
from swcpd_stream.frames import as_sample, as_times, indexed_times
from swcpd_stream.settings.catalogue import GROUPS, OPTIONS, Option
from swcpd_stream.settings.load import parse_option
from swcpd_stream.settings.mismatches import unmatched
from swcpd_stream.settings.model import Profile, Settings
from swcpd_stream.settings.parsers import FEATURE_SIZES, NUMBER
from swcpd_stream.text import nearest

_ROW = np.zeros(1, np.intp)  # A detector's pool holds one device.
_OPTIONS = {option.key: option for option in GROUPS["detector"]} | {
    # A settings file has one key for both.
    "min_effect": Option("min_effect", NUMBER, ""),
    "feature_min_effect": Option("feature_min_effect", FEATURE_SIZES, ""),
}
INCIDENT_OPTIONS = {one.name: OPTIONS[one.name] for one in fields(IncidentSettings)} | {
    "min_effect": Option("min_effect", FEATURE_SIZES, "")
}

AnyPool = TypeVar("AnyPool", bound=FeatureTable)
AnySettings = TypeVar("AnySettings")


class _Watcher(Generic[AnySettings, AnyPool]):
    """One device in a pool of its own, which is replaced by a wider one for each new feature."""

    def __init__(
        self,
        settings: AnySettings,
        columns: Sequence[str] | None,
        make_pool: Callable[[AnySettings, int], AnyPool],
    ) -> None:
        self._settings, self._make_pool = settings, make_pool
        self._columns = columns  # For readings without names. Unset: those of the first readings.
        self._pool: AnyPool | None = None
        self._counters = CounterPool(0)
        self._names: Names = ()
        self._count = 0

    @property
    def settings(self) -> AnySettings:
        return self._settings

    @property
    def is_warm(self) -> bool:
        """Whether it has seen enough readings to find anything."""
        return isinstance(self._pool, Pool | IncidentPool) and bool(self._pool.is_warm(_ROW)[0])

    def _stretches(
        self, readings: Any, times: Iterable[Any] | None, timezone: str = "UTC"
    ) -> Iterator[tuple[AnyPool, NDArray[np.int64], NDArray[np.float64], NDArray[np.int8]]]:
        """The times, values and counters, cut wherever a feature is first mentioned."""
        sample = as_sample(readings, self._columns)
        indexed = indexed_times(readings, timezone) if times is None else None
        stamps = as_times(times, len(sample.values)) if indexed is None else indexed
        if len(stamps) and self._columns is None:
            self._columns = sample.names
        for start, stop in pairwise(sorted({0, *sample.since, len(stamps)}) if len(stamps) else ()):
            mentions = zip(sample.names, sample.since, strict=True)
            pool = self._pool_for({name for name, since in mentions if since <= start})
            values = sample.select(self._names, slice(start, stop))
            counters = self._counters.update(_ROW, np.array([len(values)]), values)
            yield pool, stamps[start:stop], values, counters
            self._count += stop - start

    def _pool_for(self, mentioned: set[str]) -> AnyPool:
        names = tuple(sorted({*self._names, *mentioned}))
        if not names:
            raise ValueError("the first reading has no features")
        if self._pool is None or names != self._names:
            pool, counters = self._make_pool(self._settings, len(names)), CounterPool(len(names))
            if self._pool is None:
                pool.add(names)
                counters.add(names)
            else:
                pool.adopt(names, self._pool, 0)
                counters.adopt(names, self._counters, 0)
            self._pool, self._counters, self._names = pool, counters, names
        return self._pool


class Detector(_Watcher[DetectorSettings, Pool]):
    """Watches one device. `options` are fields of `DetectorSettings`, and override `settings`.

    >>> rng = np.random.default_rng(0)
    >>> detector = Detector(window=32)
    >>> for step in range(400):
    ...     reading = {"flow": rng.normal(40), "temp": rng.normal(70 if step < 300 else 80)}
    ...     for change in detector.update(reading):
    ...         print(change.change_index, change.features[0].name)
    300 temp
    """

    def __init__(
        self,
        settings: DetectorSettings | None = None,
        *,
        names: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(_settings(settings, options), names, _change_pool)

    def update(self, reading: Any, time: Any = None) -> list[Change]:
        """Take one reading (a number, a sequence or a dict), and return the changes it decides."""
        return self.update_many([reading], None if time is None else [time])

    def update_many(self, readings: Any, times: Iterable[Any] | None = None) -> list[Change]:
        """Take readings, oldest first. The changes are those that `update` would give."""
        changes = []
        for pool, stamps, values, counters in self._stretches(readings, times):
            untimed = times is None and (stamps == NO_TIME).all()
            if untimed and isinstance(self._settings.false_alarm_every, timedelta):
                raise ValueError(
                    "false_alarm_every is a duration, so the readings need their times"
                )
            findings = pool.update(_ROW, np.array([len(stamps)]), stamps, values, counters)
            changes += [change for _, change in findings.changes]
        return sorted(changes, key=lambda change: change.detected_index)


class IncidentDetector(_Watcher[IncidentSettings, IncidentPool]):
    """Learns one device's normal. `options` are fields of `IncidentSettings`, as for `Detector`."""

    def __init__(
        self,
        settings: IncidentSettings | None = None,
        *,
        names: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(_incident_settings(settings, options), names, IncidentPool)
        check_names(self._settings, () if names is None else list(map(str, names)))

    def update(self, reading: Any, time: Any = None) -> list[IncidentUpdate]:
        """Take one reading, and return what it decides: that an incident opens, grows or ends."""
        return self.update_many([reading], None if time is None else [time])

    def update_many(
        self, readings: Any, times: Iterable[Any] | None = None
    ) -> list[IncidentUpdate]:
        """Take readings, oldest first. The updates are those that `update` would give."""
        stretches = self._stretches(readings, times, self._settings.timezone)
        return [
            update
            for pool, stamps, values, counters in stretches
            for _, update in pool.update(
                _ROW, np.array([len(stamps)]), stamps, values, np.array([self._count]), counters
            )
        ]


def check_names(settings: IncidentSettings, features: Sequence[str]) -> None:
    """Refuse a setting that names none of the features."""
    for slip in unmatched(Settings(default=Profile(incidents=settings)), features, (), timed=True):
        raise ValueError(slip)


def detect(
    readings: Any,
    settings: DetectorSettings | None = None,
    *,
    names: Sequence[str] | None = None,
    times: Iterable[Any] | None = None,
    **options: Any,
) -> list[Change]:
    """The changes in one device's readings: (readings, features), or one feature's values.

    >>> readings = np.random.default_rng(0).normal(size=(600, 3))
    >>> readings[400:, 1] += 8
    >>> [(change.change_index, change.features[0].name) for change in detect(readings)]
    [(400, 'f1')]
    """
    return Detector(settings, names=names, **options).update_many(readings, times)


def explain(
    before: Any,
    after: Any,
    settings: DetectorSettings | None = None,
    *,
    names: Sequence[str] | None = None,
    axes: bool = False,
    **options: Any,
) -> tuple[FeatureChange, ...]:
    """The features that differ between two samples, most to blame first.

    `axes` chooses the paper's per-feature variant.

    >>> before, after = np.random.default_rng(0).normal(size=(2, 500, 2))
    >>> (change,) = explain(before, after * [1, 4], names=["flow", "vibration"])
    >>> change.name, change.kind, round(2**change.effect)
    ('vibration', 'spread', 4)
    """
    shared, old, new = _aligned(before, after, names)
    return methods.compare(old, new, shared, _settings(settings, options), axes=axes)


def sliced_wasserstein(
    before: Any, after: Any, *, order: float = 2, projections: int = 500, seed: int = 0
) -> float:
    """The sliced Wasserstein distance between two samples, whose sizes may differ.

    >>> round(sliced_wasserstein([0, 1, 2], [3, 4, 5]), 9)
    3.0
    """
    DetectorSettings(order=order, projections=projections, seed=seed)  # Checks their ranges.
    shared, old, new = _aligned(before, after, None)
    gaps = np.isnan(old).any(axis=0) | np.isnan(new).any(axis=0)
    if gaps.any():
        raise ValueError(f"feature {shared[gaps.argmax()]!r} has missing values; drop those rows")
    return sliced_distance(old, new, directions(shared, projections, seed), order)


def _change_pool(settings: DetectorSettings, width: int) -> Pool:
    if width < methods.traits(settings.method).min_width:
        message = "the paper's rule raises no alarm on a single feature; use method='calibrated'"
        warnings.warn(message, stacklevel=5)
    return methods.make_pool(settings, width)


def _incident_settings(
    settings: IncidentSettings | None, options: dict[str, Any]
) -> IncidentSettings:
    if not isinstance(settings, IncidentSettings | None):
        raise TypeError(f"settings is {settings!r}; use IncidentSettings, or keywords: given='rpm'")
    settings = settings or IncidentSettings()
    options = {"timezone": settings.timezone} | options  # The dataclass takes any text for a zone.
    parsed = {key: _option(key, value, INCIDENT_OPTIONS) for key, value in options.items()}
    return replace(settings, **parsed)


def _settings(settings: DetectorSettings | None, options: dict[str, Any]) -> DetectorSettings:
    if not isinstance(settings, DetectorSettings | None):
        raise TypeError(f"settings is {settings!r}; use DetectorSettings, or keywords: window=32")
    parsed = {key: _option(key, value, _OPTIONS) for key, value in options.items()}
    return replace(settings or DetectorSettings(), **parsed)


def _option(key: str, value: Any, known: Mapping[str, Option]) -> Any:
    """Read as in a settings file, so that "30d" is a duration and a wrong type is named."""
    if key not in known:
        raise TypeError(f"unknown setting {key!r}; the nearest is {nearest(key, known)}")
    if isinstance(value, timedelta) and key in ("false_alarm_every", "accept_after"):
        return value
    if value is None and key in ("projections", "lookback", "given", "accept_after"):
        return None
    return parse_option(known[key], value)


def _aligned(
    before: Any, after: Any, names: Sequence[str] | None
) -> tuple[list[str], NDArray[np.float64], NDArray[np.float64]]:
    """The sorted names of both samples, and their values in that order."""
    old, new = as_sample(before, names), as_sample(after, names)
    if not len(old.values) or not len(new.values):
        raise ValueError(f"{'after' if len(old.values) else 'before'} has no readings")
    if lone := set(old.names) ^ set(new.names):
        raise ValueError(f"only one of the samples has the feature {min(lone)!r}")
    shared = sorted(old.names)
    return shared, old.select(shared), new.select(shared)
