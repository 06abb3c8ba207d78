"""Keep each device's latest readings, and lay them out with new ones for scoring."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import as_strided

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array
from swcpd_stream.detection.calibrated.layout import Layout
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Rows, Table

TAPE_VALUES = 1_400_000  # In the windows of one tape: few calls to NumPy, in bounded memory.


@dataclass
class Tape:
    """The same number of whole steps of some devices, behind the readings that lead up to them.

    Step `s` of device `d` is window number `s * devices + d`.
    """

    layout: Layout
    rows: Rows
    values: Array  # (readings, devices, features)
    times: Array  # (readings, devices)
    ends: Array  # (steps, devices): how many readings the device has had at the end of a step.
    origins: Array  # (devices,): a reading's position in the update, less its index.
    complete: bool  # Whether no value of the steps is missing.

    @property
    def fresh(self) -> Array:
        """(steps * step, devices, features): the readings of the steps."""
        return self.values[-len(self.ends) * self.layout.step :]

    def windows(self, series: Array, length: int, back: int = 0) -> Array:
        """A view (steps, devices, ..., length) of a series, ending `back` before each step."""
        start = series[self.layout.history + 1 - back - length :]
        return as_strided(
            start,
            (len(self.ends), *series.shape[1:], length),
            (self.layout.step * series.strides[0], *series.strides[1:], series.strides[0]),
            writeable=False,
        )

    def position(self, step: int, device: int) -> int:
        """Where in the update a step's last reading is."""
        return int(self.origins[device] + self.ends[step, device]) - 1

    def time(self, device: int, index: int) -> int | None:
        """The time of a device's reading, if it has one and is still on the tape."""
        place = index - int(self.ends[-1, device]) + len(self.times)
        time = int(self.times[place, device]) if place >= 0 else NO_TIME
        return None if time == NO_TIME else time


class Arrivals:
    """The readings of one update."""

    def __init__(
        self, layout: Layout, table: Table, rows: Rows, counts: Array, times: Array, values: Array
    ) -> None:
        self.layout, self.table = layout, table
        self.rows, self.counts, self.times = rows, counts, times
        self.values = np.clip(values, -c.LARGEST_VALUE, c.LARGEST_VALUE)
        self.seen = table["seen"][rows]
        self.origins = np.cumsum(counts) - counts - self.seen

    def tapes(self) -> Iterator[Tape]:
        """Every step that these readings complete, each device's in order."""
        step = self.layout.step
        done = self.seen // step
        left = (self.seen + self.counts) // step - done
        room = max(1, TAPE_VALUES // (self.layout.window * max(self.layout.width, 4)))
        due = np.flatnonzero(left)
        while len(due):
            # Devices go together if they have at least half as many steps as the busiest.
            busy = due[2 * left[due] > min(left[due].max(), room)]
            steps = min(int(left[busy].min()), room)
            for start in range(0, len(busy), room // steps):
                devices = busy[start : start + room // steps]
                yield self._tape(devices, (done[devices] + np.arange(1, steps + 1)[:, None]) * step)
            done[busy] += steps
            left[busy] -= steps
            due = due[left[due] > 0]

    def keep(self) -> None:
        """Write the newest readings over the oldest."""
        history, ends = self.layout.history, self.seen + self.counts
        kept = np.minimum(self.counts, history)
        indices = np.arange(kept.sum()) + np.repeat(ends - np.cumsum(kept), kept)
        cells = np.repeat(self.rows * history, kept) + indices % history
        times, values = self.times, self.values
        if len(indices) < len(times):
            positions = indices + np.repeat(self.origins, kept)
            times, values = times[positions], values[positions]
        self.table["times"].reshape(-1)[cells] = times
        _as_items(self.table["values"])[cells] = _as_items(values)
        self.table["seen"][self.rows] = ends

    def _tape(self, devices: Array, ends: Array) -> Tape:
        history, rows, origins = self.layout.history, self.rows[devices], self.origins[devices]
        length = history + 1 + (len(ends) - 1) * self.layout.step
        indices = ends[-1] + np.arange(-length, 0)[:, None]
        # Before `first` every device's readings are kept ones, and from `end` on all are new.
        kept = np.maximum(self.seen[devices] - indices[0], 0)
        first, end = kept.min(), kept.max()
        cells = np.arange(end)[:, None] + indices[0] % history
        cells += rows * history - history * (cells >= history)
        new = np.flatnonzero(np.arange(first, end)[:, None] >= kept)
        positions = indices[first:] + origins

        def gather(column: Array, arrived: Array) -> Array:
            series = np.empty(indices.shape, arrived.dtype)
            column.take(cells, out=series[:end], mode="clip")
            series[first:end].reshape(-1)[new] = arrived.take(positions.reshape(-1)[new])
            arrived.take(positions[end - first :], out=series[end:], mode="clip")
            return series

        times = gather(self.table["times"].reshape(-1), self.times)
        items = gather(_as_items(self.table["values"]), _as_items(self.values))
        values = items.view(np.float64).reshape(*indices.shape, -1)
        complete = not np.isnan(values[-len(ends) * self.layout.step :].min())
        return Tape(self.layout, rows, values, times, ends, origins, complete)


def _as_items(values: Array) -> Array:
    """A view with one item for each reading, which NumPy scatters faster than rows."""
    values = np.ascontiguousarray(values, np.float64)
    return values.reshape(-1).view(f"V{values.shape[-1] * values.itemsize}")
