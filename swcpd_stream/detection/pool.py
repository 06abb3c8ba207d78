"""The detectors of all devices that have the same settings and number of features."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.results import Findings
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.table import Rows, Table

NO_TIME = np.iinfo(np.int64).min

Names = tuple[str, ...]


class FeatureTable:
    """A table for devices that have the same number of features, with each row's feature names.

    Callers give feature names sorted, so key order never matters.
    """

    def __init__(self, width: int, table: Table) -> None:
        self.width = width
        self.table = table
        self.name_sets: list[Names] = []
        self.name_set_of = np.zeros(0, np.intp)  # By row: an index into `name_sets`.
        self._name_set_ids: dict[Names, int] = {}

    def add(self, names: Names, count: int = 1) -> Rows:
        """Rows for `count` new devices that have these features."""
        rows = self.table.allocate(count)
        if names not in self._name_set_ids:
            self._name_set_ids[names] = len(self.name_sets)
            self.name_sets.append(names)
        if self.table.end > len(self.name_set_of):
            self.name_set_of = np.pad(self.name_set_of, (0, self.table.end))
        self.name_set_of[rows] = self._name_set_ids[names]
        return rows

    def names(self, row: int) -> Names:
        return self.name_sets[int(self.name_set_of[row])]

    def adopt(self, names: Names, old: Self, old_row: int) -> int:
        """Take over a device that gained or lost features, with its history. Returns its row."""
        row = int(self.add(names)[0])
        _, kept, places = np.intersect1d(
            np.array(old.names(old_row), object), np.array(names, object), True, True
        )
        self.table.copy_row(row, old.table, old_row, kept, places)
        old.table.release(np.array([old_row]))
        return row

    def inherit(self, old: Self, rows: Rows) -> None:
        """Start with these devices of another, in rows from 0, and free all else that it has."""
        used, name_set_of = np.unique(old.name_set_of[rows], return_inverse=True)
        for number in used.tolist():
            self.add(old.name_sets[number], 0)
        self.table, self.name_set_of = old.table, name_set_of
        self.table.shrink_to(rows)


class Pool(FeatureTable, ABC):
    """What every method of change detection offers.

    `table` holds all that decides a change, so a packed row and the device's feature names are a
    whole snapshot. Its layout may depend on the width, the method and the method's
    `state_settings`, and on nothing else.
    """

    def __init__(self, settings: DetectorSettings, width: int, table: Table) -> None:
        super().__init__(width, table)
        self.settings = settings

    @abstractmethod
    def update(
        self,
        rows: Rows,
        counts: NDArray[np.intp],
        times: NDArray[np.int64],
        values: NDArray[np.float64],
        counters: NDArray[np.int8] | None = None,
        *,
        with_scores: bool = False,
    ) -> Findings:
        """Take the next readings of some devices. The result never depends on how they are split.

        rows, counts: (devices,), distinct rows and how many readings each brings, at least one.
        times: (readings,), microseconds or NO_TIME, device after device, oldest first.
        values: (readings, width), in that order. NaN is missing, all else finite. Left unchanged.
        counters: what a `CounterPool` takes each value for. Without it, all are gauges.
        """

    @abstractmethod
    def is_warm(self, rows: Rows) -> NDArray[np.bool_]:
        """Whether each device has seen enough readings to raise a change."""
