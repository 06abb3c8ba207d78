"""A history, the settings to try on it, and what each trial found."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np

from swcpd_stream.advice.labels import Labels, Span, Tally, match, match_spans
from swcpd_stream.detection.methods import traits
from swcpd_stream.detection.settings import MAX_WINDOW, MIN_WINDOW, DetectorSettings
from swcpd_stream.errors import StopError
from swcpd_stream.events import Event, Incident
from swcpd_stream.monitor.interface import DeviceTrace, Output
from swcpd_stream.monitor.positions import Positions
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.dates import DAY

WINDOW_FACTORS = (0.25, 0.5, 1, 2, 4)
BUDGETS = (10**4, 10**6, 10**8)
SENSITIVITIES = (0.35, 0.5, 0.7, 1.0, 1.4, 2.0)
BUDGET = "false_alarm_every"

Budget = int | timedelta
Keys = dict[str, Any]  # Settings, by their keys.
Label = TypeVar("Label", int, Span)


@dataclass
class _Device:
    readings: int = 0
    days: float = 0.0
    latest: int | None = None
    placed: dict[int, int] = field(default_factory=dict)  # A label's time, and its index.


class Survey:
    """Follows the readings that the detectors are given, which no window or budget alters."""

    def __init__(self, labels: Labels | None = None) -> None:
        self._labels = labels or Labels({})
        self._devices: dict[str, _Device] = {}
        self.positions = Positions()

    @property
    def devices(self) -> int:
        return len(self._devices)

    @property
    def readings(self) -> int:
        return sum(device.readings for device in self._devices.values())

    @property
    def longest(self) -> int:
        """The most readings that one device has."""
        return max((device.readings for device in self._devices.values()), default=0)

    @property
    def device_days(self) -> float:
        """0 where the readings have no times."""
        return sum(device.days for device in self._devices.values())

    def expected_false(self, budget: int | timedelta) -> float:
        """The false events that a budget allows in this history."""
        if isinstance(budget, timedelta):
            return self.device_days * (timedelta(days=1) / budget)
        return self.readings / budget

    def add(self, traces: Iterable[DeviceTrace]) -> None:
        for trace in map(self.positions.follow, traces):
            device = self._devices.setdefault(trace.device, _Device())
            device.readings += len(trace.times)
            if (timed := np.flatnonzero(trace.times != NO_TIME)).size:
                self._follow_clock(trace, device, timed)

    def placed_labels(self) -> Labels:
        """The labels that fall among their device's readings, as ascending indices."""
        labels = self._labels
        if None in {*labels.points, *labels.spans} and self.devices > 1:
            raise StopError("the history has several devices, so the labels need a device column")
        if labels.by_time and not self.device_days:
            raise StopError("the labels are times, but the readings have none; label by index")
        placed = Labels({}, margin=labels.margin, judged_from=labels.judged_from)
        for name, device in self._devices.items():
            points = {self._index(device, point) for point in _own(labels.points, name)}
            placed.points[name] = sorted(point for point in points if 0 < point < device.readings)
            spans = {
                Span(self._index(device, start), self._index(device, end + 1) - 1)
                for start, end in _own(labels.spans, name)
            }
            placed.spans[name] = sorted(
                Span(start, max(start, end))
                for start, end in spans
                if start < device.readings and end >= 0
            )
        return placed

    def _index(self, device: _Device, label: int) -> int:
        """Of the first reading that is not before the label."""
        return device.placed.get(label, device.readings) if self._labels.by_time else label

    def _times(self, device: str) -> list[int]:
        edges = [at for start, end in _own(self._labels.spans, device) for at in (start, end + 1)]
        return [*_own(self._labels.points, device), *edges] if self._labels.by_time else []

    def _follow_clock(self, trace: DeviceTrace, device: _Device, timed: np.ndarray) -> None:
        times = trace.times[timed]
        steps = np.diff(times, prepend=times[0] if device.latest is None else device.latest)
        device.days += float(steps[steps > 0].sum()) / DAY  # Not a clock's reset.
        device.latest = int(times[-1])
        for time in self._times(trace.device):
            if time not in device.placed and time <= times.max():
                device.placed[time] = trace.first_index + int(timed[np.argmax(times >= time)])


def _own(labels: Mapping[str | None, list[Label]], device: str) -> list[Label]:
    return labels.get(device) or labels.get(None, [])


@dataclass(frozen=True)
class Trial:
    """The changes, or the incidents, under the settings that were tried."""

    keys: Keys
    found: Mapping[str, list[tuple[int, int]]]  # By device: where each began and was detected.

    @classmethod
    def of(cls, keys: Keys, outputs: Iterable[Output], positions: Positions) -> "Trial":
        found = defaultdict(list)
        for output in outputs:
            said: list[tuple[int, Event | Incident]]
            if "sensitivity" in keys:
                said = [(one.start_index, one) for one in output.incidents if one.state == "open"]
            else:
                said = [(one.change_index, one) for one in output.events]
            for began, one in said:
                by = positions.offset(one.device, one.detected_time)
                found[one.device].append((began + by, one.detected_index + by))
        return cls(keys, {device: sorted(pairs) for device, pairs in found.items()})

    @property
    def count(self) -> int:
        return sum(map(len, self.found.values()))

    def against_points(self, labelled: Mapping[str | None, Sequence[int]], margin: int) -> Tally:
        delays = []
        for device, pairs in self.found.items():
            points, (began, detected) = labelled.get(device, ()), zip(*pairs, strict=True)
            hits = match(points, began, margin, detected)
            delays += [detected[event] - points[label] for label, event in hits]
        return Tally(len(delays), self.count, sum(map(len, labelled.values())), tuple(delays))

    def against_spans(self, labels: Labels, margin: int) -> Tally:
        total = Tally(labelled=sum(map(len, labels.spans.values())))
        for device, pairs in self.found.items():
            judged = [at for _, at in pairs if at >= labels.judged_from.get(device, 0)]
            delays, false = match_spans(labels.spans.get(device, ()), judged, margin)
            total += Tally(len(delays), len(delays) + false, 0, tuple(delays))
        return total


def candidates(
    own: DetectorSettings, windows: Sequence[int], budgets: Sequence[Budget]
) -> list[Keys]:
    """Every pair. Where no windows or budgets are given, a range about the settings' own.

    >>> [keys["window"] for keys in candidates(DetectorSettings(window=20), (), [1000])]
    [8, 10, 20, 40, 80]
    """
    windows = windows or [
        min(max(2 * round(own.window * factor / 2), MIN_WINDOW), MAX_WINDOW)
        for factor in WINDOW_FACTORS
    ]
    if not traits(own.method).has_budget:
        budgets = [own.false_alarm_every]
    distinct = set(budgets or (*BUDGETS, own.false_alarm_every))
    ordered = sorted(distinct, key=lambda budget: (isinstance(budget, timedelta), budget))
    return [{"window": one, BUDGET: budget} for one in sorted(set(windows)) for budget in ordered]
