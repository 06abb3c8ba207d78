"""A table whose rows are found by key, and which can be stored whole."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import repeat
from typing import Generic, TypeVar

import numpy as np
from msgspec import Struct

from swcpd_stream.detection.table import Column, Rows, Table

Key = TypeVar("Key", bound=Hashable)


class Stored(Struct, Generic[Key]):
    """Columns are found by name, as in a device's snapshot, so they may come and go."""

    keys: list[Key]
    rows: list[int]
    columns: dict[str, memoryview]


class Register(Generic[Key]):
    def __init__(self, columns: Mapping[str, Column]) -> None:
        self.table = Table(columns)
        self.rows: dict[Key, int] = {}
        self.keys: dict[int, Key] = {}

    def all_rows(self) -> Rows:
        return np.fromiter(self.keys, np.intp, len(self.keys))

    def find(self, keys: Sequence[Key]) -> Rows:
        """A key that is new gets a row."""
        rows = np.fromiter(map(self.rows.get, keys, repeat(-1)), np.intp, len(keys))
        if len(missing := np.flatnonzero(rows < 0).tolist()):
            new = list(dict.fromkeys(keys[at] for at in missing))
            self._name(self.table.allocate(len(new)).tolist(), new)
            rows[missing] = [self.rows[keys[at]] for at in missing]
        return rows

    def drop(self, rows: Rows) -> None:
        for row in rows.tolist():
            del self.rows[self.keys.pop(row)]
        self.table.release(rows)

    def store(self) -> Stored[Key]:
        rows = self.all_rows()
        columns = {name: self.table[name].take(rows, axis=0).data for name in self.table.columns}
        return Stored(list(self.keys.values()), rows.tolist(), columns)

    def load(self, stored: Stored[Key]) -> None:
        """Into an empty register. Rows keep their numbers, for others refer to them."""
        rows = self.table.allocate(max(stored.rows, default=-1) + 1)
        self.table.release(np.setdiff1d(rows, stored.rows))
        self._name(stored.rows, stored.keys)
        for name in self.table.columns.keys() & stored.columns.keys():
            column = self.table.columns[name]
            array = np.frombuffer(stored.columns[name], column.dtype)
            self.table[name][stored.rows] = array.reshape(-1, *column.shape)

    def _name(self, rows: list[int], keys: list[Key]) -> None:
        self.rows.update(zip(keys, rows, strict=True))
        self.keys.update(zip(rows, keys, strict=True))
