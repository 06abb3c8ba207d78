"""A sample of a file or a topic: its raw fields, what each holds, and the readings it gives."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.advice.series import HUGE, Groups, Numbers, codes, count, share
from swcpd_stream.errors import StopError
from swcpd_stream.monitor.births import resolve_all
from swcpd_stream.readings.batch import NO_TIME, Readings, Records, concatenated
from swcpd_stream.readings.dates import SECOND
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.devices import as_names, name_from_key
from swcpd_stream.readings.fields import words
from swcpd_stream.readings.files.cells import Cells
from swcpd_stream.readings.files.headings import find_headings
from swcpd_stream.readings.files.sniff import read_file, table_cells
from swcpd_stream.readings.files.source import Source
from swcpd_stream.readings.formats.base import SchemaLookup
from swcpd_stream.readings.numbers import MEASURE, as_number, find_decimal, read_number
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.roles import Roles
from swcpd_stream.readings.times import parse_times

KEY = "@key"
MOST_CELLS = 1_000_000


@dataclass
class Fields:
    """One row a reading, as it was sent. `roles` are those that most rows have."""

    columns: dict[str, list[Any]]  # None where a row lacks the field. KEY holds Kafka's keys.
    roles: Roles
    formats: Counter[str]
    measured: set[str]  # The paths that are values in some row.
    alike: bool = True  # Whether all rows have their device and time in the same fields.
    decimal: str | None = None

    def number(self, value: Any) -> float | None:
        """As the reader of this format takes it: NaN if it is missing, None if it is text."""
        if self.roles.format == "csv":
            return read_number(value, self.decimal or ".")
        return as_number(value, self.decimal)


class Decoded(NamedTuple):
    readings: Readings
    records: int
    warnings: list[str]
    partitions: dict[str, set[int]]  # By device, in a topic.


@dataclass
class TopicSample:
    name: str
    records: Records
    partitions: NDArray[np.int64]  # One a record.
    schemas: SchemaLookup | None = None

    def fields(self, payload: PayloadSettings) -> Fields:
        return _record_fields(self.records, payload, self.schemas)

    def decode(self, payload: PayloadSettings) -> Decoded:
        readings = Decoder(payload, self.schemas).decode(self.records)
        seen = defaultdict(set)  # Sparkplug's messages count even where they give no reading.
        for device, record in zip(readings.devices, readings.records, strict=True):
            seen[device].add(int(self.partitions[record]))
        return Decoded(resolve_all(readings, payload), len(self.partitions), [], seen)


class FileSample:
    """The start of a file: whole chunks, until they hold `limit` records."""

    def __init__(self, path: str, limit: int) -> None:
        self.name = Source(path).name
        self._path, self._limit = path, limit

    def fields(self, payload: PayloadSettings) -> Fields:
        if first := next(table := table_cells(self._path, payload), None):
            return self._table_fields(first, table, payload)
        lines: list[bytes] = []
        for chunk in read_file(self._path, payload):
            lines += chunk.raw or ()
            if len(lines) >= self._limit:
                break
        return _record_fields(Records(lines[: self._limit]), payload, None)

    def decode(self, payload: PayloadSettings) -> Decoded:
        parts, warnings, records, cells = [], list[str](), 0, 0
        for chunk in read_file(self._path, payload):
            parts.append((chunk.readings, len(chunk.lines)))
            warnings += chunk.warnings
            records += len(chunk.lines)
            cells += sum(block.values.size for block in chunk.readings.blocks)
            if records >= self._limit or cells >= MOST_CELLS:
                break
        if not parts:
            raise StopError(f"{self.name} gives no readings: it holds no numbers")
        return Decoded(resolve_all(concatenated(parts), payload), records, warnings, {})

    def _table_fields(
        self, first: Cells, rest: Iterator[Cells], payload: PayloadSettings
    ) -> Fields:
        dialect = first.dialect
        roles, names = find_headings(dialect, payload, self.name).roles, dialect.names
        most = min(self._limit, MOST_CELLS // len(names) + 1)
        every = (zip(*map(cells.texts, names), strict=True) for cells in chain([first], rest))
        kept = (row for row in chain.from_iterable(every) if any(row) and [*row] != dialect.header)
        rows = list(islice(kept, most)) or dialect.sample
        columns = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
        decimal = find_decimal(
            cell for name in roles.values for cell in columns[name][: len(dialect.sample)]
        )
        formats = Counter(csv=len(rows))
        return Fields(columns, roles, formats, set(roles.values), True, payload.decimal or decimal)


Sample = TopicSample | FileSample


def _record_fields(
    records: Records, payload: PayloadSettings, schemas: SchemaLookup | None
) -> Fields:
    rows, all_roles, formats, cells = [], [], Counter[str](), 0
    for one in Decoder(payload, schemas).as_sent(records):
        formats[one.format] += 1
        if one.roles:
            rows.append(one.leaves | ({KEY: name} if (name := name_from_key(one.key)) else {}))
            all_roles.append(one.roles)
            if (cells := cells + len(rows[-1])) > MOST_CELLS:
                break
    kinds = [(roles.format, roles.device, roles.time, roles.naming) for roles in all_roles]
    usual = Roles(max(formats, key=formats.__getitem__, default=""), {})
    if rows:
        usual = all_roles[kinds.index(Counter(kinds).most_common(1)[0][0])]
    # A key stands in for an empty device field, but not once a setting names that field.
    named = all(all(as_names([row.get(path) for row in rows])) for path in usual.device)
    common = Counter(chain.from_iterable(rows)).most_common(2 * MOST_CELLS // max(len(rows), 1))
    return Fields(
        {path: [row.get(path) for row in rows] for path, _ in common},
        usual,
        formats,
        {path for roles in all_roles for path in roles.values},
        alike=named and len({kind[1:3] for kind in kinds}) == 1,
        decimal=payload.decimal,
    )


class Column:
    def __init__(self, path: str, fields: Fields) -> None:
        self.path, self.values, self._fields = path, fields.columns[path], fields
        self.words = words(path.rpartition(".")[2])

    @cached_property
    def _parsed(self) -> list[float | None]:
        return list(map(self._fields.number, self.values))

    @cached_property
    def numbers(self) -> Numbers:
        """NaN where there is none."""
        return np.array(self._parsed, np.float64).clip(-HUGE, HUGE)

    @cached_property
    def is_text(self) -> bool:
        texts = self._parsed.count(None)
        return self.path == KEY or texts > int(np.count_nonzero(~np.isnan(self.numbers)))

    @property
    def is_number(self) -> bool:
        return not self.is_text and not np.isnan(self.numbers).all()

    @property
    def is_measure(self) -> bool:
        """Whether it is text such as `21.5 kPa`, which is a number in all but its spelling."""
        return share(np.array([bool(MEASURE.fullmatch(name)) for name in self.names[:200]])) > 0.9

    @cached_property
    def names(self) -> list[str]:
        return as_names(self.values)

    @cached_property
    def groups(self) -> Groups:
        return codes(self.names)

    @property
    def is_label(self) -> bool:
        """Whether nearly every row has text or a whole number here, and the values recur."""
        if not self.is_text and share(self.numbers == np.rint(self.numbers)) < 0.95:
            return False
        filled = self.names.count("") <= 0.05 * len(self.names)
        return filled and 2 * count(self.groups) <= len(self.names)

    def seconds(self, payload: PayloadSettings) -> Numbers:
        """The values read as times, and NaN where they are none."""
        micros = parse_times(self.values, payload, self.path).micros
        return np.where(micros == NO_TIME, np.nan, micros / SECOND)


def columns_of(fields: Fields) -> dict[str, Column]:
    return {path: Column(path, fields) for path in fields.columns}
