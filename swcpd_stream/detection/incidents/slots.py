"""Where a device keeps its incidents: the open ones, and in the other slots the latest."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.state import Devices, each
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Column

# A device has at most one fresh incident, which takes in whatever else goes out. One that lasts
# has a provisional normal instead, and what goes beyond that is the next incident.
CLOSED, FRESH, LASTING = range(3)
PREFIX = "incident_"


def columns(width: int) -> dict[str, Column]:
    def one(dtype: str, fill: float = 0, *shape: int) -> Column:
        return Column(dtype, (c.SLOTS, *shape), fill)

    def every(dtype: str, fill: float = 0, *before: int) -> Column:
        return each(width, dtype, fill, c.SLOTS, *before)

    own = {
        "phase": one("u1"),
        "updates": one("<i4"),
        "score": one("<f4"),
        "start_block": one("<i8"),
        "last_outside": one("<i8"),
        "closed": one("<i8", -1),  # The block in which it was.
        "start": one("<i8", 0, 2),  # An index and a time, as are the next two.
        "detected": one("<i8", 0, 2),
        "end": one("<i8", 0, 2),  # Should it recover now.
        # Its features
        "member": every("?"),
        "held": every("?"),  # A member that has not been well for long.
        "view": every("i1", -1),  # The code of the plainest that has seen it out.
        "blame": every("<f4"),
        "told": every("<f4"),  # Its blame at the last message.
        "worst": every("<f4", np.nan, 3),  # The value, and the band around it.
        "worst_block": every("<i8"),
        "box": every("<f4", np.nan, 4),  # The state of the device, as `modes` takes it.
        # Recovery
        "calm": every("<i4"),  # Blocks in which it was seen to be well, since it was last out.
        "side": every("i1"),
        "edge_sum": every("<f8"),  # Of the bottom of its band, while it was out.
        "edge_count": every("<i4"),
        # The provisional normal, in scores by side
        "peak": every("<f4", 0, 2),  # Of this epoch: the highest that held for two blocks.
        "record": every("<f4", 0, 2),  # Of the peaks. It fades.
        "provisional": every("<f4", 0, 2),
        "busiest": every("<f4", -np.inf),  # The highest that the bottom of its band has been,
        "known_load": every("<f4", -np.inf),  # and was when the provisional normal was set.
        "level": one("<f4"),  # Its blame when it last got worse, and when that was.
        "level_clock": one("<i8"),
        # The excerpts
        "lane": every("i1", -1),
        "stretch": one("<i8", 1),  # Blocks in a point.
        "points": one("<f4", np.nan, c.EXCERPTS, c.LEAD + c.STRETCHES, 4),
        "point_times": one("<i8", NO_TIME, c.LEAD + c.STRETCHES),
    }
    return {PREFIX + name: column for name, column in own.items()}


_COLUMNS = columns(1)


@dataclass(frozen=True)
class Incidents:
    """Some incidents, each with its device. A column's name gives a copy, or sets them."""

    devices: Devices
    slots: Array

    def __len__(self) -> int:
        return len(self.slots)

    def __getitem__(self, name: str) -> Array:
        column, rows = self.devices.locate(PREFIX + name)
        return np.asarray(column[rows, self.slots])

    def __setitem__(self, name: str, values: Array | float) -> None:
        column, rows = self.devices.locate(PREFIX + name)
        column[rows, self.slots] = values

    def cells(self, name: str, at: Array) -> tuple[Array, tuple[Array, Array]]:
        """A whole column, and where those at the places `at` are in it."""
        column, rows = self.devices.locate(PREFIX + name)
        return column, (rows[at], self.slots[at])

    def of(self, chosen: Array) -> "Incidents":
        return Incidents(self.devices.of(chosen), self.slots[chosen])

    def siblings(self, name: str) -> Array:
        """A column of all slots of each one's device."""
        return self.devices[PREFIX + name]

    def clear(self) -> None:
        for name, column in _COLUMNS.items():
            self[name.removeprefix(PREFIX)] = column.fill

    def close(self, block: Array) -> None:
        self["phase"], self["closed"], self["held"] = CLOSED, block, False


def find(devices: Devices, chosen: Array) -> tuple[Array, Incidents]:
    """Those in the slots `chosen` (devices, slots), oldest first, with their devices' places."""
    at, slots = np.nonzero(chosen)
    order = np.lexsort((Incidents(devices.of(at), slots)["start_block"], at))
    return at[order], Incidents(devices.of(at[order]), slots[order])


def open_ones(devices: Devices) -> tuple[Array, Incidents]:
    return find(devices, devices["incident_phase"] != CLOSED)


def by_age(at: Array, incidents: Incidents) -> Iterator[tuple[Array, Incidents]]:
    """What `find` gave, in rounds that have one incident of a device at most."""
    turn = np.arange(len(at)) - np.searchsorted(at, at)
    for number in range(turn.max(initial=-1) + 1):
        yield at[turn == number], incidents.of(turn == number)


def held(devices: Devices) -> Array:
    """(devices, features): those in an open incident."""
    return np.asarray(devices["incident_held"].any(axis=1))


def clock(moments: Array) -> Array:
    """Of (n, 2), an index and a time: the time, or else what the index stands for."""
    return np.where(moments[:, 1] == NO_TIME, moments[:, 0] * c.UNTIMED_PERIOD, moments[:, 1])
