"""Preallocated arrays with one row for each device."""

import math
import mmap
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.intp]
MAPPED_BYTES = 2**17


def as_items(array: NDArray[Any]) -> NDArray[np.void]:
    """A contiguous array with one item a row, which NumPy scatters faster."""
    size = math.prod(array.shape[1:])
    return array.reshape(len(array), size).view(f"V{array.itemsize * size}")[:, 0]


@dataclass(frozen=True)
class Column:
    """One piece of a device's state. Snapshots know it by its name, type and shape."""

    dtype: str  # With its byte order, such as "<f4", since snapshots hold these bytes.
    shape: tuple[int, ...] = ()
    fill: float = 0
    feature_axes: tuple[int, ...] = ()  # The axes of `shape` that run over the features; adjacent.

    @cached_property
    def size(self) -> int:
        """Bytes for one device."""
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)


class Table:
    """Named columns that grow together. `allocate` may replace the arrays: never keep one.

    The columns `rare` cost a device memory, and room in its snapshot, only between `extend` and
    `trim`. Until then it shares a blank row, which nobody may change. `locate` finds them.
    """

    def __init__(
        self, columns: Mapping[str, Column], rare: Mapping[str, Column] | None = None
    ) -> None:
        self.rare = Table(rare) if rare else None
        self._rare_rows = np.zeros(0, np.intp)
        if self.rare is not None:
            self.rare.allocate(1)
        self.columns = dict(columns)
        self.row_size = sum(column.size for column in columns.values())
        self.end = 0  # No row at or past this one has been handed out.
        self._capacity = 0
        self._free: list[int] = []
        self._arrays = {name: np.empty((0, *c.shape), c.dtype) for name, c in columns.items()}

    def __getitem__(self, name: str) -> NDArray[Any]:
        return self._arrays[name]

    def put(self, name: str, rows: Rows, values: NDArray[Any] | float) -> None:
        """As `table[name][rows] = values`, but faster."""
        column = self._arrays[name]
        if np.shape(values) == (len(rows), *column.shape[1:]) and self.columns[name].size > 8:
            as_items(column)[rows] = as_items(np.ascontiguousarray(values, column.dtype))
        else:
            column[rows] = values

    def __len__(self) -> int:
        return self.end - len(self._free)

    @property
    def rare_bytes(self) -> int:
        return 0 if self.rare is None else (len(self.rare) - 1) * self.rare.row_size

    def locate(self, name: str, rows: Rows) -> tuple["Table", Rows]:
        """Where these devices have a column, which may be a rare one."""
        if name in self.columns or self.rare is None:
            return self, rows
        return self.rare, self._rare_rows.take(rows)

    def is_extended(self, rows: Rows) -> NDArray[np.bool_]:
        return self._rare_rows.take(rows) > 0

    def extend(self, rows: Rows) -> None:
        if self.rare is not None and len(new := rows[~self.is_extended(rows)]):
            self._rare_rows[new] = self.rare.allocate(len(new))

    def trim(self, rows: Rows) -> None:
        if self.rare is not None:
            self.rare.release(self._rare_rows[rows[self.is_extended(rows)]])
            self._rare_rows[rows] = 0

    def layout(self, rows: Rows) -> dict[str, Column]:
        """What `pack` gives for these devices: the rare columns too, if any of them has those."""
        return {k: c for table, _ in self._parts(rows) for k, c in table.columns.items()}

    def allocate(self, count: int) -> Rows:
        """Rows for `count` devices, at their columns' fill values."""
        reused = [self._free.pop() for _ in range(min(count, len(self._free)))]
        fresh = np.arange(self.end, self.end + count - len(reused))
        rows = np.concatenate([np.array(reused, np.intp), fresh])
        self.occupy(rows)
        return rows

    def occupy(self, rows: Rows) -> None:
        """Set rows to their fill values, growing as needed. Another table may have chosen them."""
        end = max(self.end, int(rows.max(initial=-1)) + 1)
        if end > self._capacity:
            self._grow(max(end, 2 * self._capacity))
        self.end = end
        self.clear(rows)

    def clear(self, rows: Rows) -> None:
        self.trim(rows)
        for name, column in self.columns.items():
            self._arrays[name][rows] = column.fill

    def release(self, rows: Rows) -> None:
        self.trim(rows)
        self._free.extend(rows[::-1].tolist())

    def shrink_to(self, rows: Rows) -> None:
        """Keep only these rows, numbered anew in this order. It frees one column at a time."""
        for name in self.columns:
            self._arrays[name] = self._arrays[name].take(rows, axis=0)
        used, renumbered = np.unique(np.append(0, self._rare_rows[rows]), return_inverse=True)
        if self.rare is not None:
            self.rare.shrink_to(used)
        self._rare_rows, self._free = renumbered[1:], []
        self.end = self._capacity = len(rows)

    def stored(self, rows: Rows) -> dict[str, NDArray[Any]]:
        """These devices' columns, as `load` takes them."""
        parts = self._parts(rows)
        return {k: table[k].take(own, axis=0) for table, own in parts for k in table.columns}

    def pack(self, rows: Rows) -> NDArray[np.uint8]:
        """(rows, bytes): each device's columns, end to end."""
        parts = (one.reshape(len(rows), -1).view(np.uint8) for one in self.stored(rows).values())
        return np.hstack([np.empty((len(rows), 0), np.uint8), *parts])

    def misfit(self, stored: Mapping[str, NDArray[Any]]) -> str | None:
        """The name of a stored column (devices, ...) that has another type or shape here."""
        own = next((n for n in self.columns if n in stored and not self._fits(n, stored[n])), None)
        return own if own or self.rare is None else self.rare.misfit(stored)

    def load(self, rows: Rows, stored: Mapping[str, NDArray[Any]]) -> None:
        """Take the stored columns that this table has, by name. Its others stay as they are."""
        for name, array in stored.items():
            if name in self.columns and self._fits(name, array):
                self._arrays[name][rows] = array
        if self.rare is not None:
            some = np.zeros(len(rows), bool)
            for name in self.rare.columns.keys() & stored.keys():
                filled = (stored[name] != self.rare.columns[name].fill) & ~np.isnan(stored[name])
                some |= filled.reshape(len(rows), -1).any(axis=1)
            self.extend(rows[some])
            own = {name: stored[name][some] for name in self.rare.columns.keys() & stored.keys()}
            self.rare.load(self._rare_rows[rows[some]], own)

    def copy_row(self, row: int, old: "Table", old_row: int, kept: Rows, places: Rows) -> None:
        """Copy a device from a table of another width, whose features `kept` are `places` here.

        A column that only one table has, or whose other axes differ, keeps its fill value.
        """
        for name, column in self.columns.items():
            if name not in old.columns or old.columns[name].feature_axes != column.feature_axes:
                continue
            source, target = old[name][old_row], self._arrays[name]
            axes, lengths = column.feature_axes, list(column.shape)
            index: list[Rows | slice] = [slice(None)] * len(lengths)
            for later, axis in enumerate(reversed(axes)):
                index[axis], lengths[axis] = places.reshape(-1, *[1] * later), len(places)
                source = source.take(kept, axis)
            if tuple(lengths) != source.shape:
                continue
            if axes:
                target[row][tuple(index)] = source
            else:
                target[row] = source
        if self.rare is not None and old.rare is not None and old._rare_rows[old_row]:
            self.extend(np.array([row]))
            self.rare.copy_row(
                self._rare_rows[row], old.rare, old._rare_rows[old_row], kept, places
            )

    def _parts(self, rows: Rows) -> list[tuple["Table", Rows]]:
        if self.rare is None or not self.is_extended(rows).any():
            return [(self, rows)]
        return [(self, rows), (self.rare, self._rare_rows[rows])]

    def _fits(self, name: str, array: NDArray[Any]) -> bool:
        column = self.columns[name]
        return array.dtype == column.dtype and array.shape[1:] == column.shape

    def _grow(self, capacity: int) -> None:
        for name, column in self.columns.items():
            grown = _reserve(column, capacity)
            grown[: self.end] = self._arrays[name][: self.end]
            self._arrays[name] = grown
        self._rare_rows = np.pad(self._rare_rows, (0, capacity - self._capacity))
        self._capacity = capacity


def _reserve(column: Column, rows: int) -> NDArray[Any]:
    """Outside the heap, spare rows cost no memory, and an outgrown array leaves no hole."""
    if rows * column.size < MAPPED_BYTES:
        return np.empty((rows, *column.shape), column.dtype)
    pages = mmap.mmap(-1, rows * column.size, access=mmap.ACCESS_COPY)
    return np.frombuffer(pages, column.dtype).reshape(rows, *column.shape)
