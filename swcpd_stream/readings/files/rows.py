"""A table's rows to readings, without the totals and comments among them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.batch import NO_TIME, Block, Readings, Refusal, text_code
from swcpd_stream.readings.columns import rows_by_names, take
from swcpd_stream.readings.dates import DAY
from swcpd_stream.readings.files.cells import Cells
from swcpd_stream.readings.files.dialect import Dialect, kind_of, tidy_name
from swcpd_stream.readings.files.headings import find_headings
from swcpd_stream.readings.files.hints import all_flagged_warning
from swcpd_stream.readings.files.source import Chunk, Source
from swcpd_stream.readings.numbers import (
    AmbiguousNumberError,
    find_decimal,
    find_doubtful_point,
    is_known_unit,
    means_missing,
    plain_unit,
    read_number,
    scaled,
    split_unit,
)
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.quality import flagged
from swcpd_stream.readings.times import Column, Times, join_times, parse_times, settle

Problems = dict[int, tuple[str, str]]  # By record: the reason and the message.

YEAR_LAST = re.compile(r"(?<![\d/.:-])\d\d?[/-]\d\d?[/-](?:\d{4}|\d\d)\b")
TIME_OF_DAY = re.compile(r" *\d{1,4}:\d\d")
_DAY_CODE = re.compile(r"%[djcx]")

FOOTER = re.compile(
    r"\s*(?:(?:grand |sub)?totals?|sum|average|avg|mean|median|min(?:imum)?|max(?:imum)?|count"
    r"|std|summe|gesamt|\$rt_count\$|\(\d+ rows?(?: affected)?)\W*\Z",
    re.IGNORECASE,
)
DECORATION = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?[,;\t|]|\w*\Z)|//|```|[-=+|:\s\x1a\0]*\Z)")
MARKER = re.compile(r"\$RT_[A-Z]+\$")  # In place of a tag, where WinCC stopped or lost its link.


class TableReader:
    """Decodes the rows of one table. Each is a record."""

    def __init__(self, dialect: Dialect, settings: PayloadSettings, source: Source) -> None:
        self.dialect, self._settings, self._source = dialect, settings, source
        self._headings = headings = find_headings(dialect, settings, source.name)
        self._roles = headings.roles
        columns = dict(zip(dialect.names, zip(*dialect.sample, strict=True), strict=True))
        sample = {name: columns[name] for name in self._roles.values}
        self._decimal = settings.decimal or self._find_decimal(sample)
        # Those who group by points do not separate by commas.
        doubtful = map(find_doubtful_point, sample.values() if dialect.separator != "," else ())
        self._doubtful = None if self._decimal else next(filter(None, doubtful), None)
        self._clock = TableClock(" ".join(self._roles.times), settings, source)
        self._header = _folded(dialect.header or [])
        self._preamble = {self._header, *map(_folded, dialect.preamble)}
        if len(longest := max(dialect.names, key=len)) > settings.max_name_length:
            problem = f"has a column name of {len(longest)} characters, {longest[:40]}..."
            raise source.error(f"{problem}; shorten it, or raise --max-name-length")
        for warning in headings.warnings:
            source.warn(warning)

    def read(self, cells: Cells, ahead: Iterable[Cells]) -> Chunk:
        """`ahead` is searched only for how dates are meant."""
        roles, source, records = self._roles, self._source, cells.records
        values, times = self._values(cells), Times(np.full(len(records), NO_TIME))
        if roles.times:
            later = (self._stamps(one) for one in ahead if one.dialect is self.dialect)
            times = self._clock.read(self._stamps(cells), cells.lines[records], later)
        problems = {int(records[at]): ("bad_time", why) for at, why in times.problems.items()}
        devices = self._names(cells, roles.device, "device", problems)
        tags = self._names(cells, roles.naming, "tag", problems)
        problems |= {at: self._misfit(row) for at, row in cells.misfits.items()}
        filler = self._find_filler(cells, values, times, tags, problems)
        refusals = [Refusal(at, *problems[at]) for at in sorted(problems.keys() - filler)]
        texts = {name: cells.texts(name, tidy_name) for name in roles.texts}
        bad = flagged(roles.qualities, texts, self._settings)
        for path, rows in bad.items():
            values[rows, list(roles.values).index(path)] = np.nan
        if cells.lines[0] == self.dialect.first_line:
            for warning in all_flagged_warning(bad):
                source.warn(warning)
        if codes := [cells.texts(name, _code) for name in self._headings.compared]:
            values = np.column_stack([values, *codes])
        kept = np.flatnonzero(~np.isin(records, [*problems, *filler]))
        if len(kept) < len(records):
            values, devices = values[kept], take(devices, kept) if devices else []
            texts = {name: take(column, kept) for name, column in texts.items()}
        blocks, micros = list(self._blocks(values, texts)) if len(kept) else [], times.micros[kept]
        devices = devices or [source.device] * len(kept)
        labels = {
            field: np.array(cells.texts(name, _label), object)[kept]
            for field, name in self._headings.labels.items()
        }
        readings = Readings(
            devices, micros, micros != NO_TIME, records[kept], blocks, refusals, labels=labels
        )
        if times.folds is not None:
            readings = replace(readings, folds=times.folds[kept])
        words = {name: take(cells.texts(name), kept) for name in self._headings.worded}
        return replace(source.chunk(readings, cells.lines, None), words=words)

    def _find_decimal(self, columns: Mapping[str, Sequence[str]]) -> str | None:
        return find_decimal(
            (split_unit(cell) or (cell,))[0] if name in self._headings.units else cell
            for row in zip(*columns.values(), strict=True)
            for name, cell in zip(columns, row, strict=True)
        )

    def _values(self, cells: Cells) -> NDArray[np.float64]:
        """(rows, the roles' values)"""
        try:
            if self._decimal is None and self._doubtful is not None:
                raise AmbiguousNumberError(self._doubtful)
            columns = [self._numbers(cells, name) for name in self._roles.values]
            return np.column_stack(columns) if columns else np.empty((len(cells.records), 0))
        except AmbiguousNumberError as error:
            texts = {name: cells.texts(name) for name in self._roles.values}
            self._decimal = self._find_decimal(texts)
            if self._decimal is not None:
                return self._values(cells)
            rows = zip(cells.lines[cells.records].tolist(), *texts.values(), strict=True)
            raise self._source.error(
                f"the {'comma' if ',' in error.cell else 'point'} in {error.cell.strip()} may mark "
                'decimals or thousands; set --decimal to "," or "."',
                next((line for line, *row in rows if error.cell in "\n".join(row)), None),
            ) from None

    def _numbers(self, cells: Cells, name: str) -> NDArray[np.float64]:
        if (unit := self._headings.units.get(name)) is None:
            return cells.numbers(name, self._decimal)
        is_tag = not self._roles.values[name]
        convert = partial(_in_unit, unit=unit, decimal=self._decimal, any_unit=is_tag)
        return np.array(cells.texts(name, convert), np.float64)

    def _stamps(self, cells: Cells) -> Column:
        names = self._roles.times
        if self._headings.counted_time:
            return cells.stamps(names[0])
        return join_times(names, [cells.texts(name, str.strip) for name in names], self._settings)

    def _names(
        self, cells: Cells, parts: Sequence[str], what: str, problems: Problems
    ) -> list[str]:
        """The devices or the tags, if the table has them. Adds the rows that lack one."""
        names, *more = [cells.texts(part, tidy_name) for part in parts] or [[]]
        if more:
            names = ["/".join(row) if any(row) else "" for row in zip(names, *more, strict=True)]
        limit = self._settings.max_name_length
        if not all(0 < len(name) <= limit for name in set(names)):
            lacking = "no_device" if what == "device" else "no_features", f"it names no {what}"
            too_long = "name_too_long", f"its {what} has a name over max_name_length, {limit}"
            for record, name in zip(cells.records.tolist(), names, strict=True):
                if not 0 < len(name) <= limit:
                    problems[record] = too_long if name else lacking
        return names

    def _misfit(self, row: list[str] | None) -> tuple[str, str]:
        if row is None:
            limit = self._settings.max_record_bytes
            return "record_too_large", f"it is longer than max_record_bytes, {limit}"
        width = len(self.dialect.names)
        return "unreadable", f"the table has {width} columns, and this row {len(row)}"

    def _find_filler(
        self,
        cells: Cells,
        values: NDArray[np.float64],
        times: Times,
        tags: list[str],
        problems: Problems,
    ) -> set[int]:
        """Only rows that look odd are worth a closer look."""
        missing, header = np.isnan(values), self.dialect.header or []
        valued = np.zeros(len(cells.lines), bool)
        valued[cells.records] = ~missing.all(axis=1)
        odd = times.micros == NO_TIME if self._roles.times else ~valued[cells.records]
        first = self.dialect.names[0]
        if not self._roles.times and first in self._roles.values:
            odd |= missing[:, list(self._roles.values).index(first)]  # Such as a total's label.
        if "number" in map(kind_of, header):  # Then a repeated header gives numbers too.
            odd |= np.array(cells.texts(first, header[0].__eq__), bool)
        markers = set(filter(MARKER.fullmatch, set(tags)))
        marked = cells.records[[tag in markers for tag in tags]].tolist() if markers else []
        candidates = sorted({*problems, *cells.records[odd].tolist()})
        return set(marked) | {
            at
            for at, row in zip(candidates, cells.of_records(candidates), strict=True)
            if row is not None and self._is_filler(row, int(cells.lines[at]), valued=valued[at])
        }

    def _is_filler(self, row: list[str], line: int, *, valued: bool) -> bool:
        """An empty row, a comment, a repeated header or a total. `valued`: it gave a number."""
        names = _folded(row)
        if not names or names in self._preamble:
            return True
        if FOOTER.match(names[0]):
            return "time" not in map(kind_of, row)
        if not valued and 2 * len({*names} & {*self._header}) > len(self._header) > 1:
            problem = "a second header has other columns, or another order"
            raise self._source.error(f"{problem}; split the file here", line)
        return not valued and bool(DECORATION.match(self.dialect.separator.join(row)))

    def _blocks(
        self, values: NDArray[np.float64], texts: Mapping[str, list[str]]
    ) -> Iterator[Block]:
        """Without the columns that hold no number: text is no feature, and absent means missing."""
        roles, compared = self._roles, self._headings.compared
        at = {path: column for column, path in enumerate((*roles.values, *compared))}
        for rows, names in rows_by_names(roles, texts, len(values)):
            these = values if len(rows) == len(values) else values[rows]
            columns = {name: at[path] for path, name in (names or {}).items()}
            columns |= {name: at[name] for name in compared if name not in columns}
            if np.isnan(these[0]).any():
                filled = np.logical_not(np.isnan(these).all(axis=0))
                filled[0] |= roles.partial  # A tag that is missing has still arrived.
                columns = {name: column for name, column in columns.items() if filled[column]}
            if len(columns) < len(at):
                these = these.take(list(columns.values()), axis=1)
            yield Block(tuple(columns), rows, these, roles.partial)


def _in_unit(cell: str, unit: str, decimal: str | None, *, any_unit: bool) -> float | None:
    """Other prefixes of the unit are converted. With `any_unit`, so are other known units' own."""
    number = read_number(cell.strip().removesuffix(unit), decimal)
    if number is not None or not (measure := split_unit(cell)):
        return number
    (plain, power), (own, own_power) = plain_unit(unit), plain_unit(measure[1])
    number = read_number(measure[0], decimal)
    if number is not None and (own == plain or (any_unit and is_known_unit(measure[1]))):
        return scaled(number, own_power - (power if own == plain else 0))
    return None


def _label(cell: str) -> str:
    """A column of whole numbers with gaps is often written as 3.0."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", tidy_name(cell))


def _code(cell: str) -> float:
    return np.nan if means_missing(cell) else text_code(cell)


class TableClock:
    """Reads one time column, chunk after chunk. A file can be searched for how dates are meant."""

    def __init__(self, name: str, settings: PayloadSettings, source: Source) -> None:
        self._name, self._settings, self._source = name, settings, source
        self._first: str | None = None
        self._latest: int | None = None

    def read(self, cells: Column, lines: NDArray[np.int64], ahead: Iterable[Column]) -> Times:
        if self._first is None:
            self._first = next((cell for cell in map(str, cells) if cell.strip()), None)
            self._settings = settle(cells, self._settings, self._name)
        elif self._settings.date_order == "auto" and YEAR_LAST.search(self._first):
            self._settings = settle(cells, self._settings)
        times = parse_times(cells, self._settings, self._name)
        if times.ambiguous is not None:
            for later in () if self._source.live else ahead:
                self._settings = settle(later, self._settings)
                if self._settings.date_order != "auto":
                    break
            times = parse_times(cells, self._settings, self._name)
        if times.ambiguous is not None:
            raise self._source.error(times.problems[times.ambiguous], int(lines[times.ambiguous]))
        if TIME_OF_DAY.match(self._first or "") and not _DAY_CODE.search(
            self._settings.time_format or ""
        ):
            self._count_days(times.micros)
        return times

    def _count_days(self, micros: NDArray[np.int64]) -> None:
        """Without dates, a step of over half a day is taken to pass midnight the other way."""
        known = micros != NO_TIME
        if known.any():
            start = micros[known][0] if self._latest is None else self._latest
            steps = np.diff(micros[known], prepend=start)
            micros[known] = start + np.cumsum((steps + DAY // 2) % DAY - DAY // 2)
            self._latest = int(micros[known][-1])


def _folded(cells: list[str]) -> tuple[str, ...]:
    return tuple(tidy_name(cell).casefold() for cell in cells if cell.strip())
