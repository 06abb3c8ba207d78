"""What a payload format provides. Each overrides only the steps that it needs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Block, Record, Records
from swcpd_stream.readings.documents import Document, Tree
from swcpd_stream.readings.lists import integers
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.roles import Paths, Roles

CHUNK = 2048  # Records.
_GLANCE = 4096  # Pairs of bytes that show which are too common to clear a batch.


class Schema(NamedTuple):
    """What a registry holds. Protobuf's texts are descriptors in base64, if it has those."""

    text: str
    kind: str = "AVRO"  # Or "PROTOBUF" or "JSON".
    references: Mapping[str, str] = {}  # Texts by their names, each after those that it needs.


SchemaLookup = Callable[[int | str], Schema]  # By id or by GUID.

# A record's readings, or nested data in which they are still to be found.
Decoded = Iterable[Document] | Tree


class Columns(NamedTuple):
    """Many documents with the same paths."""

    syntax: str
    records: NDArray[np.intp]  # (documents,): the record that each came from.
    ranks: NDArray[np.intp]  # (documents,): where each stands among its record's.
    leaves: dict[str, list[Any]]  # (documents,) each.


class Finished(NamedTuple):
    """Readings of a format whose own rules say what is device, time and feature."""

    records: NDArray[np.intp]  # (readings,): the record that each came from.
    devices: list[str]  # An empty name leaves it to the key, a header or the file.
    times: NDArray[np.int64]  # Microseconds. NO_TIME leaves it to Kafka's timestamp.
    blocks: list[Block]


class Unread:
    """A batch from which formats take their records, before the rest are read one by one.

    Empty and oversized records are never offered.
    """

    def __init__(self, records: Records, most_bytes: int) -> None:
        self.records = records
        self.values: list[Any] = list(records.values)  # None where a record is taken.
        self.left = np.ones(len(self.values), bool)
        self.finished: list[Finished] = []
        self.refusals: dict[int, DeadLetterError] = {}
        self.formats: Counter[str] = Counter()  # Records that each format took or turned into JSON.
        self.rewritten = np.zeros(len(self.values), bool)
        sizes = self._sizes = self._join()
        self._offered = (sizes > 0) & (sizes <= most_bytes)
        self.oversized: list[int] = np.flatnonzero(sizes > most_bytes).tolist()

    def rows(self) -> list[int]:
        return np.flatnonzero(self._offered & self.left).tolist()

    def starting_with(self, first_bytes: bytes) -> list[int]:
        rows: list[int] = self.array_starting_with(first_bytes).tolist()
        return rows

    def array_starting_with(self, first_bytes: bytes) -> NDArray[np.intp]:
        wanted = np.zeros(256, bool)
        wanted[list(first_bytes)] = True
        starts_so = np.frombuffer(self._firsts.translate(wanted.tobytes()), bool)
        return np.flatnonzero(self._offered & self.left & starts_so)

    def holding(self, *marks: bytes, most_bytes: int | None = None) -> list[int]:
        """The records in which any of these stands."""
        values, offered = self.values, self._offered & self.left
        if most_bytes is not None:
            offered &= self._sizes <= most_bytes
        without = offered.copy()
        for mark in marks:
            if without.any() and self._may_hold(mark) and mark in self._joined:
                without[[r for r in np.flatnonzero(without).tolist() if mark in values[r]]] = False
        return np.flatnonzero(offered & ~without).tolist()

    def in_chunks(
        self, rows: list[int], read: Callable[[list[int]], None], size: int = CHUNK
    ) -> None:
        """Read so many at a time that they stay in the processor's cache.

        Where `read` raises DeadLetterError, halving finds the records to refuse.
        """
        waiting = [rows[start : start + size] for start in range(0, len(rows), size)][::-1]
        while waiting:
            rows = waiting.pop()
            try:
                read(rows)
            except DeadLetterError as error:
                if len(rows) == 1:
                    self.refuse(rows[0], error)
                else:
                    waiting += rows[len(rows) // 2 :], rows[: len(rows) // 2]

    def rewrite(self, name: str, values: Mapping[int, bytes]) -> None:
        """Have these records read as that JSON."""
        if values:
            self.formats[name] += len(values)
            self.rewritten[list(values)] = True
            for row, value in values.items():
                self.values[row] = value
            self._join()

    def finish(self, name: str, finished: Finished) -> None:
        if rows := np.flatnonzero(np.bincount(finished.records)).tolist():
            self.formats[name] += len(rows)
            self.finished.append(finished)
            self._take(rows)

    def refuse(self, row: int, error: DeadLetterError) -> None:
        self.refusals.setdefault(row, error)
        self._take([row])

    def _may_hold(self, mark: bytes) -> bool:
        """One byte, or two at an even place, are found many times quicker than a longer text."""
        if not all(byte in self._joined for byte in mark):
            return False
        pairs = np.frombuffer(self._joined, "<u2", len(self._joined) // 2)
        wanted = [int.from_bytes(mark[at : at + 2], "little") for at in range(len(mark) - 1)]
        # Wherever the mark stands, every other pair of it is at an even place.
        common = {pair for pair in wanted if pair in pairs[:_GLANCE]}
        rare = filter(common.isdisjoint, pairwise(wanted))
        return all(one in pairs or other in pairs for one, other in rare)

    def _take(self, rows: list[int]) -> None:
        self.left[rows] = False
        for row in rows:
            self.values[row] = None

    def _join(self) -> NDArray[np.intp]:
        """One search of all the bytes clears most batches of a format. Returns the sizes."""
        values = self.values if all(self.values) else [value or b"" for value in self.values]
        sizes = integers(map(len, values), len(values))
        self._joined = b"".join([*values, b"\0"])
        self._firsts = np.frombuffer(self._joined, np.uint8)[np.cumsum(sizes) - sizes].tobytes()
        return sizes


class Format:
    """A format is known by a record's bytes, by the nested data in it, or by its paths alone.

    What it gives may depend on the record and the settings only, for replay rests on that. For a
    record that it cannot read, it raises DeadLetterError.
    """

    name: ClassVar[str]  # As the setting `format` spells it.
    title: ClassVar[str]  # As `swcpd inspect` calls it.
    device_source: ClassVar[str] = ""  # For people: what names its devices, if it has no paths.
    in_json: ClassVar[bool] = False  # Whether it may come as JSON.
    by_the_batch: ClassVar[bool] = False  # Whether `take` is its only way in.
    always: ClassVar[bool] = False  # Whether it is read whatever the setting `format` says.

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        self.settings = settings
        self.takes_own_time = settings.time not in ("@kafka", "@none")

    def with_plain_keys(self, records: Records) -> Records:
        """The records, with its own keys as JSON. Asked whatever format the values have."""
        return records

    def take(self, unread: Unread) -> None:
        """Read its records of a batch all at once, or turn them into JSON. This comes first."""

    def recognise(self, record: Record) -> bool:
        return False

    def decode(self, record: Record) -> Decoded:
        """Called for a record that it has recognised."""
        raise NotImplementedError

    def open(self, tree: Tree, record: Record) -> Decoded:
        """What its envelope holds, if the nested data is one. Otherwise the same tree."""
        return tree

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        """None leaves the paths to the next format, and at last to the usual spellings."""
        return None

    def decode_many(self, unread: Unread) -> Iterator[Columns]:
        """A short cut for any of the records left, which must give just what `decode` would.

        It gives all of a record's documents or none.
        """
        return iter(())
