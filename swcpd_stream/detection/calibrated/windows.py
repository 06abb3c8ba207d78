"""Keep each device's latest readings, and lay them out with new ones as batches of windows.

A window is scored once a hop. Lengths and indices count a device's readings.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import as_strided

from swcpd_stream.detection.batched import Array, flat
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.table import Column, Rows, Table, as_items

BATCH_VALUES = 2_000_000  # In the windows of one batch: few calls to NumPy, in bounded memory.


class Sizes:
    """Lengths are in readings."""

    def __init__(self, settings: DetectorSettings, width: int) -> None:
        self.width = width
        self.window = settings.window
        self.half = self.window // 2
        self.hop = self.window // c.HOPS_A_WINDOW
        self.midway = self.hop // 2
        self.history = self.window + self.midway
        self.settle = max(c.FEWEST_READINGS, round(c.SETTLE * self.window))
        self.level_settle = max(c.FEWEST_READINGS, round(c.LEVEL_SETTLE * self.window))
        self.holdoff = round(c.HOLDOFF * self.window)
        # A size is used two hops after it is learnt.
        self.warm_up = (math.ceil(self.window / self.hop) + c.WARM_UPDATES + 1) * self.hop
        self.dense_values = int(np.clip(self.window // 4, *c.DENSE_VALUES))
        self.projections = (settings.projections or c.DEFAULT_PROJECTIONS) if width > 1 else 0
        self.groups = 1 if width <= c.ALL_PAIRS_UP_TO else math.ceil(width / c.PAIR_GROUP)
        self.group_size = width if self.groups == 1 else c.PAIR_GROUP
        group, first, second = np.nonzero(
            np.triu(np.ones((self.groups, *[self.group_size] * 2)), 1)
        )
        offset = group * self.group_size
        real = offset + second < width
        self.first, self.second = (offset + first)[real], (offset + second)[real]
        self.pair_cells = ((offset + first) * self.group_size + second)[real]
        self.pairs = len(self.first)

    def each_feature(self, dtype: str, fill: float = 0) -> Column:
        """A stored column with one value for each feature."""
        return Column(dtype, (self.width,), fill, (0,))


def history_columns(sizes: Sizes) -> dict[str, Column]:
    return {
        "seen": Column("<i8"),
        "times": Column("<i8", (sizes.history,), NO_TIME),
        "values": Column("<f8", (sizes.history, sizes.width), np.nan, (1,)),
    }


@dataclass
class WindowBatch:
    """The same number of whole hops of some devices, behind the readings that lead up to them.

    Hop `s` of device `d` is window number `s * devices + d`.
    """

    sizes: Sizes
    rows: Rows
    times: Array  # (readings, devices)
    ends: Array  # (hops, devices): how many readings the device has had at the end of a hop.
    origins: Array  # (devices,): a reading's position in the update, less its index.
    counters: Array  # (hops, devices, features): what each is taken for at the end of a hop.
    # Gives (readings, devices, features): the last so many readings of the chosen devices.
    gather: Callable[[int, Array | slice], Array]

    @cached_property
    def values(self) -> Array:
        """(readings, devices, features). Most batches need only the `recent` ones."""
        return self.gather(len(self.times), slice(None))

    @cached_property
    def recent(self) -> Array:
        """Those in the newer half of some window."""
        return self.gather(self.sizes.half + (len(self.ends) - 1) * self.sizes.hop, slice(None))

    @property
    def fresh(self) -> Array:
        """(hops * hop, devices, features): the readings of the hops."""
        return self.recent[-len(self.ends) * self.sizes.hop :]

    @cached_property
    def complete(self) -> bool:
        """Whether no value of the hops is missing."""
        return not np.isnan(self.fresh.min())

    def free_values(self) -> None:
        """They are the most of a batch's memory. Any that are asked for later are gathered anew."""
        for name in ("values", "recent"):
            vars(self).pop(name, None)

    def windows(self, series: Array, length: int, back: int = 0) -> Array:
        """A view (hops, devices, ..., length) of a series, ending `back` before each hop."""
        start = series[-((len(self.ends) - 1) * self.sizes.hop + back + length) :]
        return as_strided(
            start,
            (len(self.ends), *series.shape[1:], length),
            (self.sizes.hop * series.strides[0], *series.strides[1:], series.strides[0]),
            writeable=False,
        )

    def latest(self, length: int) -> Array:
        """(windows, features, length): the end of every window. Its readings run slowest."""
        windows = self.windows(self.values if length > self.sizes.half else self.recent, length)
        return np.moveaxis(np.moveaxis(windows, -1, 0).reshape(length, self.ends.size, -1), 0, -1)

    def values_at(self, hops: Array, devices: Array, length: int, back: int = 0) -> Array:
        """(n, features, length): the values of a few such windows."""
        distinct, places = np.unique(devices, return_inverse=True)
        return self.windows(self.gather(len(self.times), distinct), length, back)[hops, places]

    def position(self, hop: int, device: int) -> int:
        """Where in the update a hop's last reading is."""
        return int(self.origins[device] + self.ends[hop, device]) - 1

    def time(self, device: int, index: int) -> int | None:
        """The time of a device's reading, if it has one and is still on the batch."""
        place = index - int(self.ends[-1, device]) + len(self.times)
        time = int(self.times[place, device]) if place >= 0 else NO_TIME
        return None if time == NO_TIME else time


class HistoryBuffer:
    """The readings of one update."""

    def __init__(
        self,
        sizes: Sizes,
        table: Table,
        rows: Rows,
        counts: Array,
        times: Array,
        values: Array,
        counters: Array,
    ) -> None:
        self.sizes, self.table = sizes, table
        self.rows, self.counts, self.times = rows, counts, times
        self.values = np.clip(values, -c.LARGEST_VALUE, c.LARGEST_VALUE, out=np.empty(values.shape))
        self.counters = counters
        self.seen = table["seen"][rows]
        self.origins = np.cumsum(counts) - counts - self.seen

    def batches(self) -> Iterator[WindowBatch]:
        """Every hop that these readings complete, each device's in order."""
        hop = self.sizes.hop
        done = self.seen // hop
        left = (self.seen + self.counts) // hop - done
        room = max(1, BATCH_VALUES // (self.sizes.window * max(self.sizes.width, 4)))
        due = np.flatnonzero(left)
        while len(due):
            # Devices go together if they have at least half as many hops as the busiest.
            busy = due[2 * left[due] > min(left[due].max(), room)]
            hops = min(int(left[busy].min()), room)
            for devices in np.array_split(busy, math.ceil(len(busy) / (room // hops))):
                yield self._batch(devices, (done[devices] + np.arange(1, hops + 1)[:, None]) * hop)
            done[busy] += hops
            left[busy] -= hops
            due = due[left[due] > 0]

    def keep(self) -> None:
        """Write the newest readings over the oldest."""
        history, ends = self.sizes.history, self.seen + self.counts
        kept = np.minimum(self.counts, history)
        indices = np.arange(kept.sum()) + np.repeat(ends - np.cumsum(kept), kept)
        cells = np.repeat(self.rows * history, kept) + indices % history
        times, values = self.times, self.values
        if len(indices) < len(times):
            positions = indices + np.repeat(self.origins, kept)
            times, values = times[positions], values[positions]
        self.table["times"].reshape(-1)[cells] = times
        as_items(flat(self.table["values"]))[cells] = as_items(values)
        self.table["seen"][self.rows] = ends

    def _batch(self, devices: Array, ends: Array) -> WindowBatch:
        def gather(length: int, chosen: Array | slice) -> Array:
            kept, arrived = as_items(flat(self.table["values"])), as_items(self.values)
            items = self._gather(kept, arrived, devices[chosen], ends[-1, chosen], length)
            return items.view(np.float64).reshape(*items.shape, -1)

        length = self.sizes.history + 1 + (len(ends) - 1) * self.sizes.hop
        times = self._gather(self.table["times"].reshape(-1), self.times, devices, ends[-1], length)
        rows, origins = self.rows[devices], self.origins[devices]
        counters = self.counters[origins + ends - 1]
        return WindowBatch(self.sizes, rows, times, ends, origins, counters, gather)

    def _gather(
        self, column: Array, arrived: Array, devices: Array, ends: Array, length: int
    ) -> Array:
        """(length, devices): the readings up to `ends`, from the table and from this update."""
        history, starts = self.sizes.history, ends - length
        # Before `first` every device's readings are kept ones, and from `end` on all are new.
        kept = np.maximum(self.seen[devices] - starts, 0)
        first, end = kept.min(), kept.max()
        cells = np.arange(end, dtype=np.int32)[:, None] + (starts % history).astype(np.int32)
        cells = self.rows[devices] * history + (cells - np.int32(history) * (cells >= history))
        new = np.flatnonzero(np.arange(first, end)[:, None] >= kept)
        positions = np.arange(first, length)[:, None] + (starts + self.origins[devices])
        series = np.empty((length, len(devices)), arrived.dtype)
        column.take(cells, out=series[:end], mode="clip")
        series[first:end].reshape(-1)[new] = arrived.take(positions.reshape(-1)[new])
        arrived.take(positions[end - first :], out=series[end:], mode="clip")
        return series
