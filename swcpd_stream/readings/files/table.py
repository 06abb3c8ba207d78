"""A table's rows to readings."""

import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.batch import NO_TIME, Block, Readings, Refusal, text_code
from swcpd_stream.readings.files.cells import join_quoted, split_row, split_rows
from swcpd_stream.readings.files.clock import TableClock
from swcpd_stream.readings.files.columns import find_columns
from swcpd_stream.readings.files.grid import Grid, GridReader
from swcpd_stream.readings.files.layout import Layout, kind_of, tidy_name
from swcpd_stream.readings.files.numbers import AmbiguousNumberError, find_decimal
from swcpd_stream.readings.files.source import Source
from swcpd_stream.readings.files.text import Lines, Text, split_lines
from swcpd_stream.readings.settings import PayloadSettings
from swcpd_stream.readings.times import Times
from swcpd_stream.readings.values import means_missing

FOOTER = re.compile(
    r"\s*(?:(?:grand |sub)?totals?|sum|average|avg|mean|median|min(?:imum)?|max(?:imum)?|count"
    r"|std|summe|gesamt)\W*\Z",
    re.IGNORECASE,
)
DECORATION = re.compile(r"\s*(?:#|//|```|[-=+|:\s\x1a\0]*\Z)")
DECIMAL_CELLS = 5000


class Table:
    """Decodes the rows of one file. Each line is a record."""

    def __init__(self, layout: Layout, settings: PayloadSettings, source: Source, text: Text):
        self._layout, self._settings, self._source, self._text = layout, settings, source, text
        self._columns = columns = find_columns(layout, settings, source.name)
        roles = {columns.device, columns.time, columns.date, columns.tag, *columns.compared}
        as_text = {column for column in roles if column is not None}
        self._grids = GridReader(layout, as_text, columns.worded)
        self._numbers = columns.numbers if columns.value is None else (columns.value,)
        self._decimal = settings.decimal or self._find_decimal(layout.sample, DECIMAL_CELLS)
        clock_name = "" if columns.time is None else layout.names[columns.time]
        self._clock = TableClock(clock_name, settings, source, text)
        self._names = functools.lru_cache(maxsize=2**18)(tidy_name)
        header = split_row(layout.header or "", layout.separator)
        self._header = [tidy_name(cell).casefold() for cell in header if cell.strip()]
        self._check_names()

    def __iter__(self) -> Iterator[tuple[Lines, Readings]]:
        batches = split_lines(self._text, self._settings.max_record_bytes)
        for numbers, texts in join_quoted(batches, self._layout.separator):
            start = int(np.searchsorted(numbers, self._layout.first_line))
            lines = Lines(numbers[start:], texts[start:])
            if lines.texts:
                yield lines, self._decode(lines)

    def _check_names(self) -> None:
        longest = max(self._layout.names, key=len)
        if len(longest) > self._settings.max_name_length:
            problem = f"has a column name of {len(longest)} characters, {longest[:40]}..."
            raise self._source.error(f"{problem}; shorten it, or raise --max-name-length")

    def _find_decimal(self, rows: list[list[str]], most: int | None = None) -> str | None:
        cells = [row[at] for row in rows for at in self._numbers if at < len(row)]
        return find_decimal(cells[:most]) or find_decimal(cells[most or len(cells) :])

    def _decode(self, lines: Lines) -> Readings:
        grid = self._read_grid(lines)
        devices = self._devices(grid)
        times = self._times(grid, lines)
        problems = self._problems(lines, grid, devices, times)
        suspects = {*problems, *grid.rows[self._look_odd(grid, times)].tolist()}
        if self._layout.header in lines.texts:
            suspects |= {at for at, text in enumerate(lines.texts) if text == self._layout.header}
        filler = {at for at in suspects if self._is_filler(lines.texts[at], lines.numbers[at])}
        refusals = [Refusal(at, *problems[at]) for at in sorted(problems.keys() - filler)]
        kept = np.flatnonzero(~np.isin(grid.rows, [*problems, *filler]))
        if len(kept) < len(devices):
            devices = [devices[at] for at in kept]
        micros = times.micros[kept]
        blocks = self._blocks(grid, kept) if len(kept) else []
        return Readings(devices, micros, micros != NO_TIME, grid.rows[kept], blocks, refusals)

    def _read_grid(self, lines: Lines) -> Grid:
        try:
            return self._grids.read(lines.texts, self._decimal)
        except AmbiguousNumberError as error:
            rows = split_rows(lines.texts, self._layout.separator)
            self._decimal = self._find_decimal(rows)
            if self._decimal is None:
                raise self._source.error(
                    f"the comma in {error.cell.strip()} may mark decimals or thousands; "
                    'set --decimal to "," or "."',
                    next((int(n) for n, t in zip(*lines, strict=True) if error.cell in t), None),
                ) from None
            return self._grids.read(lines.texts, self._decimal)

    def _devices(self, grid: Grid) -> list[str]:
        if self._columns.device is None:
            return [self._source.device] * len(grid.rows)
        return list(map(self._names, grid.texts[self._columns.device]))

    def _times(self, grid: Grid, lines: Lines) -> Times:
        time, date = self._columns.time, self._columns.date
        if time is None:
            return Times(np.full(len(grid.rows), NO_TIME))
        cells = grid.texts[time]
        if date is not None:
            pairs = zip(grid.texts[date], cells, strict=True)
            cells = [f"{day.strip()} {clock.strip()}" for day, clock in pairs]
        return self._clock.read(cells, lines.numbers[grid.rows])

    def _problems(
        self, lines: Lines, grid: Grid, devices: list[str], times: Times
    ) -> dict[int, tuple[str, str]]:
        """The reason and the message, by line."""
        problems = {int(grid.rows[at]): ("bad_time", why) for at, why in times.problems.items()}
        named = [("device", "no_device", devices)]
        if self._columns.tag is not None:
            tags = list(map(self._names, grid.texts[self._columns.tag]))
            named.append(("tag", "no_features", tags))
        for what, reason, names in named:
            for at, problem in _bad_names(names, what, reason, self._settings.max_name_length):
                problems[int(grid.rows[at])] = problem
        if len(grid.rows) < len(lines.texts):
            for at in np.setdiff1d(np.arange(len(lines.texts)), grid.rows).tolist():
                cells = len(split_row(lines.texts[at], self._layout.separator))
                width = len(self._layout.names)
                problems[at] = "unreadable", f"the row has {cells} cells, and the table {width}"
        limit = self._settings.max_record_bytes
        if max(map(len, lines.texts)) > limit:
            too_large = "record_too_large", f"the row is longer than max_record_bytes, {limit}"
            problems |= {at: too_large for at, text in enumerate(lines.texts) if len(text) > limit}
        return problems

    def _look_odd(self, grid: Grid, times: Times) -> NDArray[np.bool_]:
        """Rows that may be no readings: this is quick, and `_is_filler` is sure."""
        missing = np.isnan(grid.values)
        odd = np.asarray(missing[:, self._numbers].all(axis=1))
        if self._columns.time is not None:
            odd |= times.micros == NO_TIME
        elif 0 in self._numbers and 0 not in self._columns.worded:
            odd |= missing[:, 0]
        return odd

    def _is_filler(self, text: str, line: int) -> bool:
        """An empty row, a comment, a repeated header or a total."""
        cells = [cell for cell in split_row(text, self._layout.separator) if cell.strip()]
        if not cells:
            return True
        names = [tidy_name(cell).casefold() for cell in cells]
        if names == self._header:
            return True
        kinds = set(map(kind_of, cells))
        if kinds == {"word"} and 2 * len(set(names) & set(self._header)) > len(self._header) > 1:
            problem = "a second header has other columns, or another order"
            raise self._source.error(f"{problem}; split the file here", line)
        if "time" not in kinds and FOOTER.match(cells[0]):
            return True
        return not kinds & {"number", "time", "empty"} and bool(DECORATION.match(text))

    def _blocks(self, grid: Grid, kept: NDArray[np.intp]) -> list[Block]:
        values = grid.values if len(kept) == len(grid.rows) else grid.values[kept]
        columns, names = self._columns, self._layout.names
        filled = np.asarray(~np.isnan(values).all(axis=0))
        # A column of text is no feature, and to the monitor an absent number is a missing one.
        numbers = [column for column in self._numbers if filled[column] or columns.tag is not None]
        for column in columns.compared:
            values[:, column] = _codes(grid.texts[column])[kept]
        chosen = [*numbers, *columns.compared]
        values = values.take(chosen, axis=1)
        if columns.tag is None:
            return [Block(tuple(names[at] for at in chosen), np.arange(len(kept)), values)]
        rows_of: dict[str, list[int]] = {}
        tags = grid.texts[columns.tag]
        for row, at in enumerate(kept.tolist()):
            rows_of.setdefault(self._names(tags[at]), []).append(row)
        compared = tuple(names[at] for at in columns.compared)
        return [
            Block((tag, *compared), np.array(rows), values[rows], partial=True)
            for tag, rows in rows_of.items()
        ]


def _bad_names(
    names: list[str], what: str, reason: str, limit: int
) -> Iterator[tuple[int, tuple[str, str]]]:
    distinct = set(names)
    if "" not in distinct and max(map(len, distinct), default=0) <= limit:
        return
    for at, name in enumerate(names):
        if not name:
            yield at, (reason, f"the row names no {what}")
        elif len(name) > limit:
            yield at, ("name_too_long", f"the {what}'s name is over max_name_length, {limit}")


def _codes(cells: Sequence[str]) -> NDArray[np.float64]:
    codes = {cell: np.nan if means_missing(cell) else text_code(cell) for cell in set(cells)}
    return np.fromiter(map(codes.__getitem__, cells), np.float64, len(cells))
