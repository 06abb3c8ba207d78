"""Tell whether files give one device after another, and not the fleet in time order."""

import numpy as np

from swcpd_stream.readings.batch import NO_TIME, Readings
from swcpd_stream.readings.dates import SECOND

STEP_BACK = 300 * SECOND
RUN = 32  # Readings in a row of one device. A device whose clock is slow sends them one by one.


class Grouping:
    """Follows a stream, until time goes back for a long run of another device."""

    def __init__(self) -> None:
        self.by_device = False
        self._device, self._time = "", NO_TIME

    def follow(self, readings: Readings) -> None:
        if self.by_device or not len(readings):
            return
        devices, times = readings.devices, readings.times
        before = np.concatenate([[self._time], times[:-1]])
        starts = np.flatnonzero((times + STEP_BACK < before) & (times != NO_TIME))
        for start in starts[np.diff(starts, append=len(times)) >= RUN].tolist():
            earlier = devices[start - 1] if start else self._device
            run = set(devices[start : start + RUN])
            self.by_device |= len(run) == 1 and earlier not in run
        self._device, self._time = devices[-1], int(times[-1])
