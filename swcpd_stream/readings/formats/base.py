"""What a payload format provides: which records it claims, how it decodes one, and their roles."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np
from msgspec import Struct

from swcpd_stream.readings.batch import NO_TIME, Records, Rows
from swcpd_stream.readings.documents import Document, Tree
from swcpd_stream.readings.lists import integers
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.roles import Paths, Roles


class Schema(NamedTuple):
    """What a registry holds. Protobuf's texts are descriptors in base64, if it has those."""

    text: str
    kind: str = "AVRO"  # Or "PROTOBUF" or "JSON".
    references: Mapping[str, str] = {}  # Texts by their names, each after those that it needs.


SchemaLookup = Callable[[int | str], Schema]  # By id or by GUID.


class Inner(Struct, gc=False):
    """The JSON that a record holds or stands for. The formats further down read it."""

    value: bytes
    key: bytes | None = None  # In place of Kafka's key,
    time: int = int(NO_TIME)  # and of its timestamp.


class Reading(Struct, gc=False):
    """From a format whose own rules say what is device, time and feature."""

    device: str  # An empty name leaves it to the key, a header or the file.
    time: int  # Microseconds. NO_TIME leaves it to Kafka's timestamp.
    values: dict[str, float]
    partial: bool = False
    labels: Mapping[str, str] | None = None
    update: object = None  # In place of values: see `Readings.updates`.


Decoded = Inner | Tree | Iterator[Document] | list[Document] | list[Reading]


class Unread:
    """A batch, and which of its records no format has taken yet.

    Its searches go over all the bytes at once, so that a format costs the others next to nothing.
    """

    def __init__(self, records: Records) -> None:
        values: Sequence[Any] = cast(Any, records.values)
        try:
            self.sizes = integers(map(len, values), len(values))
        except TypeError:  # A tombstone. Looking for one first would take as long again.
            values = [value or b"" for value in values]
            self.sizes = integers(map(len, values), len(values))
        self.values = values
        self.left = np.ones(len(values), bool)
        self.opened_by: dict[int, str] = {}  # The format that made a record an `Inner`.
        self.records, self._given = records, records
        self._keys: dict[int, bytes] = {}

    def rows(self) -> list[int]:
        return np.flatnonzero(self.left).tolist()

    def starting_with(self, first_bytes: bytes) -> Rows:
        return np.flatnonzero(self.left & np.isin(self._firsts, list(first_bytes), kind="table"))

    def holding(self, mark: bytes, most_bytes: float = math.inf) -> list[int]:
        rows = np.flatnonzero(self.left & (self.sizes <= most_bytes))
        # One byte is found many times quicker than several, so each is tried alone first.
        if len(rows) and all(byte in self._joined for byte in mark) and mark in self._joined:
            return [row for row in rows.tolist() if mark in self.values[row]]
        return []

    def open(self, name: str, inners: Mapping[int, Inner]) -> None:
        """Put these in the place of their records."""
        given, keys, times = self._given, self._keys, self.records.times
        self.values = values = list(self.values)
        for row, inner in inners.items():
            values[row], self.sizes[row] = inner.value, len(inner.value)
            self.opened_by.setdefault(row, name)
            if inner.key:
                keys[row] = inner.key
        if stamps := {row: inner.time for row, inner in inners.items() if inner.time != NO_TIME}:
            times = np.full(len(self.values), NO_TIME) if times is None else times.copy()
            times[list(stamps)] = list(stamps.values())
        key = (lambda row: keys.get(row) or given.key(row)) if keys else given.key
        self.records = replace(given, times=times, key=key)
        for stale in ("_joined", "_firsts"):
            vars(self).pop(stale, None)

    @cached_property
    def _joined(self) -> bytes:
        return b"".join(compress(self.values, self.left.tolist()))

    @cached_property
    def _firsts(self) -> Rows:
        """-1 for a record that is empty or taken."""
        firsts, rows = np.full(len(self.values), -1), np.flatnonzero(self.left & (self.sizes > 0))
        firsts[rows] = [self.values[row][0] for row in rows.tolist()]
        return firsts


class Format:
    """What it gives may depend on the record and the settings only, for replay rests on that."""

    name: ClassVar[str]  # As the setting `format` spells it.
    title: ClassVar[str]  # As `swcpd inspect` calls it.
    device_source: ClassVar[str] = ""  # For people: what names its devices, if it has no paths.

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        self.settings, self.schemas = settings, schemas

    def claims(self, unread: Unread) -> list[int]:
        """The records that may be its own, at a glance. A dialect of JSON leaves that to JSON."""
        return []

    def decode(self, value: bytes, records: Records, row: int) -> Decoded | None:
        """None leaves the record to the next format. Raises DeadLetterError if it is broken."""
        raise NotImplementedError

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        """None leaves the paths to the next format, and at last to the usual spellings."""
        return None
