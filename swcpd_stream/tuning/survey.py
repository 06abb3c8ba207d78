"""What a history holds: each device's readings and days, and where its labels fall."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np

from swcpd_stream.errors import StopError
from swcpd_stream.monitor.interface import Trace
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.tuning.labels import Labels

DAY = timedelta(days=1)
MICROSECONDS_A_DAY = DAY // timedelta(microseconds=1)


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
            return self.device_days * (DAY / budget)
        return self.readings / budget

    def add(self, traces: Iterable[Trace]) -> None:
        for trace in traces:
            device = self._devices.setdefault(trace.device, _Device())
            device.readings += len(trace.times)
            if (timed := np.flatnonzero(trace.times != NO_TIME)).size:
                self._follow_clock(trace, device, timed)

    def label_indices(self) -> dict[str, list[int]]:
        """The labels that fall among their device's readings, as ascending indices."""
        if None in self._labels.points and self.devices > 1:
            raise StopError("the history has several devices, so the labels need a device column")
        if self._labels.by_time and not self.device_days:
            raise StopError("the labels are times, but the readings have none; label by index")
        indices = {}
        for name, device in self._devices.items():
            points = device.placed.values() if self._labels.by_time else self._points(name)
            indices[name] = sorted({point for point in points if 0 < point < device.readings})
        return indices

    def _points(self, device: str) -> list[int]:
        return self._labels.points.get(device) or self._labels.points.get(None, [])

    def _follow_clock(self, trace: Trace, device: _Device, timed: np.ndarray) -> None:
        times = trace.times[timed]
        steps = np.diff(times, prepend=times[0] if device.latest is None else device.latest)
        device.days += float(steps[steps > 0].sum()) / MICROSECONDS_A_DAY  # Not a clock's reset.
        device.latest = int(times[-1])
        for time in self._points(trace.device) if self._labels.by_time else ():
            if time not in device.placed and time <= times.max():
                device.placed[time] = trace.first_index + int(timed[np.argmax(times >= time)])
