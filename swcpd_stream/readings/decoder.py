"""Records to readings.

What a record gives depends on that record and the settings alone, for replay rests on it. Records
become documents, documents with the same paths become a table, and `Assembly` reads the tables a
column at a time. `Shapes` is a short cut from JSON records to the same tables.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.assembly import Assembly
from swcpd_stream.readings.batch import Readings, Record, Records
from swcpd_stream.readings.columns import Table
from swcpd_stream.readings.documents import MAX_VALUES, Document, Tree, within_limits
from swcpd_stream.readings.formats import FORMATS
from swcpd_stream.readings.formats.base import Decoded, SchemaLookup, Unread
from swcpd_stream.readings.formats.plain import Json
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.plans import Plan, Plans
from swcpd_stream.readings.shapes import Shapes
from swcpd_stream.readings.unfolding import Unfolder

_BY_THE_BATCH = {one.name for one in FORMATS if one.by_the_batch}
# Values wait as Python's objects, at several times the size that they have in an array.
_MOST_GATHERED = 200_000
_VALUES_A_PATH = 10  # What a plan weighs.


class Decoder:
    """
    >>> readings = Decoder(PayloadSettings()).decode(Records([b'{"device":"p7","temp":"70.5"}']))
    >>> readings.devices, readings.blocks[0].names, readings.blocks[0].values.tolist()
    (['p7'], ('temp',), [[70.5]])
    """

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None = None) -> None:
        self._given = settings
        self._formats = [one(settings, schemas) for one in FORMATS]
        self._settings = settings = after_taking(settings)
        self._plans = Plans(settings)
        self._reader = DocumentReader(settings, self._plans, schemas)
        self._shapes = Shapes(self._reader, self._plans)

    def decode(self, records: Records) -> Readings:
        """Any bytes give readings or a refusal. RetryLaterError from `schemas` passes through."""
        unread = self.take(records)
        records, left = replace(unread.records, values=unread.values), unread.left
        assembly = Assembly(self._settings, records)
        for finished in unread.finished:
            assembly.add_finished(finished)
        for record, error in unread.refusals.items():
            assembly.refuse(record, error.reason, str(error))
        for plan, table in self._short_cuts(unread):
            left[table.records] = False
            assembly.add(plan, table)
        others = _Documents(assembly)
        for record in np.flatnonzero(left).tolist():
            try:
                for rank, document in enumerate(self._reader.read(records, record)):
                    others.add(record, rank, self._plans.of(document), document)
            except DeadLetterError as error:
                assembly.refuse(record, error.reason, str(error))
        others.hand_over()
        return assembly.readings()

    def _short_cuts(self, unread: Unread) -> Iterator[tuple[Plan, Table]]:
        for one in self._reader.formats:
            for syntax, records, ranks, leaves in one.decode_many(unread):
                yield self._plans.of(Document(syntax, leaves)), Table(records, ranks, leaves)
        yield from self._shapes.tables(unread.values, unread.array_starting_with(b"{["))

    def take(self, records: Records) -> Unread:
        """The batch, once the formats that read many records at a time have taken theirs."""
        given = self._given
        for one in self._formats:
            records = one.with_plain_keys(records)
        unread = Unread(records, given.max_record_bytes)
        for one in self._formats:
            if one.always or given.allows(one.name):
                one.take(unread)
        if given.format in _BY_THE_BATCH:
            for row in unread.rows():
                if not unread.rewritten[row]:
                    error = DeadLetterError("unreadable", f"the record is not {given.format}")
                    unread.refuse(row, error)
        for row in unread.oversized:
            size, limit = len(unread.values[row]), given.max_record_bytes
            message = f"{size} bytes are more than max_record_bytes ({limit})"
            unread.refuse(row, DeadLetterError("record_too_large", message))
        return unread


def after_taking(settings: PayloadSettings) -> PayloadSettings:
    """The settings for what is left. The JSON of a binary record may be far larger than it."""
    if settings.format in _BY_THE_BATCH:
        settings = replace(settings, format="auto")
    return replace(settings, max_record_bytes=2**30)


class DocumentReader:
    """Reads one record at a time, in whichever format it is."""

    def __init__(
        self, settings: PayloadSettings, plans: Plans, schemas: SchemaLookup | None = None
    ) -> None:
        allowed = [one for one in FORMATS if settings.allows(one.name)]
        in_json = any(one.in_json for one in allowed)
        chosen = (one for one in FORMATS if one in allowed or (one is Json and in_json))
        self.formats = [one(settings, schemas) for one in chosen]
        self._settings, self._unfold = settings, Unfolder(settings, plans).unfold

    def read(self, records: Records, number: int) -> list[Document]:
        """Raises DeadLetterError for a record that cannot be read."""
        value = records.values[number]
        if not value:
            what = "is empty" if value == b"" else "has no value (a tombstone)"
            raise DeadLetterError("unreadable", f"the record {what}")
        if len(value) > (limit := self._settings.max_record_bytes):
            raise DeadLetterError(
                "record_too_large", f"{len(value)} bytes are more than max_record_bytes ({limit})"
            )
        record = Record(value, records, number)
        return within_limits(self._documents(self._decode(record), record), len(value))

    def read_tree(self, value: Any) -> list[Document]:
        """As `read`, for a record's JSON that has been parsed."""
        record = Record(b"", Records([b""]), 0)
        return within_limits(self._documents(Tree(Json.name, value), record), MAX_VALUES)

    def _documents(self, decoded: Decoded, record: Record) -> Iterable[Document]:
        for one in self.formats:
            if isinstance(decoded, Tree):
                decoded = one.open(decoded, record)
        return self._unfold(decoded) if isinstance(decoded, Tree) else decoded

    def read_bytes(self, value: bytes) -> list[Document]:
        """As `read`, for a record that has no key, topic or headers."""
        return self.read(Records([value]), 0)

    def _decode(self, record: Record) -> Decoded:
        for one in self.formats:
            if one.recognise(record):
                return one.decode(record)
        raise DeadLetterError("unreadable", f"the record is not {self._settings.format}")


class _Documents:
    """Documents read one by one, gathered by their plan."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly, self._size = assembly, 0
        self._rows: dict[Plan, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))

    def add(self, record: int, rank: int, plan: Plan, document: Document) -> None:
        if plan not in self._rows:
            self._size += _VALUES_A_PATH * (len(plan.paths) + 1)
        origins, values = self._rows[plan]
        origins += record, rank
        values += document.leaves.values()
        self._size += len(plan.paths) + 2
        if self._size > _MOST_GATHERED:
            self.hand_over()

    def hand_over(self) -> None:
        for plan, (origins, values) in self._rows.items():
            columns = {path: values[at :: len(plan.paths)] for at, path in enumerate(plan.paths)}
            self._assembly.add(
                plan, Table(np.array(origins[::2]), np.array(origins[1::2]), columns)
            )
        self._rows.clear()
        self._size = 0
