"""Records to readings.

What a record gives depends on that record and the settings alone, for replay rests on it. The
first format that claims a record decodes it, to documents or to JSON for the formats after it.
Documents with the same paths become a table, and `Assembly` reads the tables a column at a time.
`Shapes` is a short cut from JSON records to the same tables.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.assembly import Assembly
from swcpd_stream.readings.batch import Readings, Records, Rows
from swcpd_stream.readings.columns import DocumentTable
from swcpd_stream.readings.documents import MAX_VALUES, Document, Leaves, Tree, within_limits
from swcpd_stream.readings.formats import FORMATS, IN_JSON
from swcpd_stream.readings.formats.base import Format, Inner, Reading, SchemaLookup, Unread
from swcpd_stream.readings.formats.framing import Framed
from swcpd_stream.readings.formats.plain import Json, open_envelopes
from swcpd_stream.readings.formats.rekeyed import Rekeyed
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.plans import Plan, Plans
from swcpd_stream.readings.roles import Roles
from swcpd_stream.readings.shapes import FEWEST, Shapes
from swcpd_stream.readings.unfolding import Unfolder

# Values wait as Python's objects, at several times the size that they have in an array.
_MOST_GATHERED = 200_000
_VALUES_A_PATH = 10  # What a plan weighs.
# Under these keys, a record may say by a value that it is Sparkplug's, or rekeyed.
_TOPICS = b"v1.0", b'"STATE/'
_TELLING = {b'"topic"': _TOPICS, b'"key"': _TOPICS, b'"swcpd"': (b"swcpd",)}

Outcome = list[Document] | list[Reading] | DeadLetterError


class Sent(NamedTuple):
    """One reading as its record spells it. A format with rules of its own shows no leaves."""

    record: int
    format: str
    key: bytes | None
    leaves: Leaves
    roles: Roles | None


class Decoder:
    """
    >>> readings = Decoder(PayloadSettings()).decode(Records([b'{"device":"p7","temp":"70.5"}']))
    >>> readings.devices, readings.blocks[0].names, readings.blocks[0].values.tolist()
    (['p7'], ('temp',), [[70.5]])
    """

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None = None) -> None:
        self._given = settings
        self._formats = [one(settings, schemas) for one in FORMATS]
        self._framed = [one for one in self._formats if schemas and isinstance(one, Framed)]
        # The JSON inside a record of another format may be of any dialect.
        self._settings = (
            settings if settings.format in IN_JSON else replace(settings, format="auto")
        )
        self._plans = Plans(self._settings)
        self._unfold = Unfolder(self._settings, self._plans).unfold
        self._shapes = Shapes(self._of_json, self._plans)
        self._plain_shapes = Shapes(self._of_json, self._plans, self._doubts)

    def decode(self, records: Records) -> Readings:
        """Any bytes give readings or a refusal. RetryLaterError from `schemas` passes through."""
        unread = self._unread(records)
        assembly = Assembly(self._settings, unread)
        gathered = _Gathered(assembly, self._plans)
        for record, _, outcome in self._route(unread, assembly):
            try:
                gathered.add(record, outcome)
            except DeadLetterError as error:
                assembly.refuse(record, error.reason, str(error))
        gathered.hand_over()
        return assembly.readings()

    def as_sent(self, records: Records) -> Iterator[Sent]:
        """For a look at a sample, format after format. It leaves out what `decode` would refuse."""
        unread = self._unread(records)
        for record, name, outcome in self._route(unread, None):
            outer, key = unread.opened_by.get(record, Json.name), unread.records.key(record)
            for one in () if isinstance(outcome, DeadLetterError) else outcome:
                if isinstance(one, Reading):
                    yield Sent(record, name, key, {}, None)
                    break
                try:
                    roles = self._plans.of(one).roles_of(one.leaves)
                except DeadLetterError:
                    break
                yield Sent(
                    record, roles.format if outer == Json.name else outer, key, one.leaves, roles
                )

    def _unread(self, records: Records) -> Unread:
        for one in self._framed:
            records = one.with_plain_keys(records)
        return Unread(records)

    def _route(self, unread: Unread, tables: Assembly | None) -> Iterator[tuple[int, str, Outcome]]:
        """Each record with its format's name, but for those that the short cut adds to `tables`."""
        limit, wanted = self._given.max_record_bytes, self._given.format
        for record in np.flatnonzero((unread.sizes > limit) | (unread.sizes == 0)).tolist():
            if size := unread.sizes[record]:
                why = "record_too_large", f"{size} bytes are more than max_record_bytes ({limit})"
            elif unread.records.values[record] is None:
                why = "unreadable", "the record has no value (a tombstone)"
            else:
                continue  # It may be a Protobuf message of zeros.
            unread.left[record] = False
            yield record, wanted, DeadLetterError(*why)
        # Most batches are all plain JSON, and need not be searched for the other formats' marks.
        left = np.flatnonzero(unread.left)
        may_be_plain = wanted in IN_JSON and not self._framed and len(left) >= FEWEST
        if tables and may_be_plain and self._plain_shapes.takes(unread.values[left[0]]):
            _cut_short(self._plain_shapes, unread, left, tables)
        for one in self._formats:
            if not unread.left.any():
                return
            is_json = one.name == Json.name
            allowed = self._given.allows(one.name) or one.name == Rekeyed.name
            allowed |= is_json and wanted in IN_JSON
            if is_json and tables and (allowed or len(unread.opened_by) == len(unread.values)):
                _cut_short(self._shapes, unread, unread.starting_with(b"{["), tables)
            if allowed or unread.opened_by:
                rows = (row for row in one.claims(unread) if allowed or row in unread.opened_by)
                yield from self._take(one, rows, unread)
        for record in unread.rows():
            yield record, wanted, DeadLetterError("unreadable", f"the record is not {wanted}")

    def _take(
        self, one: Format, rows: Iterable[int], unread: Unread
    ) -> Iterator[tuple[int, str, Outcome]]:
        inners = {}
        for row in rows:
            value = unread.values[row]
            try:
                if (decoded := one.decode(value, unread.records, row)) is None:
                    continue
                if isinstance(decoded, Inner):
                    inners[row] = decoded
                    continue
                outcome: Outcome
                if isinstance(decoded, Tree):
                    outcome = self._of_json(decoded.value, len(value))
                else:
                    outcome = (
                        decoded if isinstance(decoded, list) else within_limits(decoded, len(value))
                    )
            except DeadLetterError as error:
                outcome = error
            unread.left[row] = False
            yield row, one.name, outcome
        if inners:
            unread.open(one.name, inners)

    def _doubts(self, sample: bytes) -> tuple[bytes, ...] | None:
        """What would let another format claim a record with these keys. None if they alone do."""
        unread = Unread(Records([sample]))
        if any(one.claims(unread) for one in self._formats if one.name != Json.name):
            return None
        return tuple({mark for key, marks in _TELLING.items() if key in sample for mark in marks})

    def _of_json(self, value: Any, record_bytes: int = MAX_VALUES) -> list[Document]:
        return within_limits(self._unfold(open_envelopes(value, self._settings)), record_bytes)


def _cut_short(shapes: Shapes, unread: Unread, rows: Rows, assembly: Assembly) -> None:
    for plan, table in shapes.tables(unread.values, rows):
        unread.left[table.records] = False
        assembly.add(plan, table)
        del table  # Before the next is parsed.


class _Gathered:
    """What is decoded one by one, gathered by its plan or its features."""

    def __init__(self, assembly: Assembly, plans: Plans) -> None:
        self._assembly, self._plans, self._size = assembly, plans, 0
        self._documents: dict[Plan, tuple[list[int], list[Any]]] = defaultdict(lambda: ([], []))
        self._readings: list[Reading] = []
        self._records: list[int] = []

    def add(self, record: int, outcome: Outcome) -> None:
        if isinstance(outcome, DeadLetterError):
            raise outcome
        items: Sequence[Document | Reading] = outcome
        for rank, one in enumerate(items):
            if isinstance(one, Reading):
                self._readings.append(one)
                self._records.append(record)
                self._size += 2 * len(one.values) + _VALUES_A_PATH
            else:
                if (plan := self._plans.of(one)) not in self._documents:
                    self._size += _VALUES_A_PATH * (len(plan.paths) + 1)
                origins, values = self._documents[plan]
                origins += record, rank
                values += one.leaves.values()
                self._size += len(plan.paths) + 2
            if self._size > _MOST_GATHERED:
                self.hand_over()

    def hand_over(self) -> None:
        for plan, (origins, values) in self._documents.items():
            columns = {path: values[at :: len(plan.paths)] for at, path in enumerate(plan.paths)}
            self._assembly.add(
                plan, DocumentTable(np.array(origins[::2]), np.array(origins[1::2]), columns)
            )
        if self._readings:
            self._assembly.add_readings(np.array(self._records), self._readings)
        self._documents.clear()
        self._readings, self._records, self._size = [], [], 0
