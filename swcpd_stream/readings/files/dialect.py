"""How a table is written: its cells, separator, header and first reading, from its first lines."""

import csv
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from swcpd_stream.readings.fields import find_device, find_time
from swcpd_stream.readings.files.source import Lines, Source
from swcpd_stream.readings.numbers import STATE_WORDS, means_missing, read_number

WHITESPACE = " "  # As a separator: any run of it.
MOST_LINES_A_ROW = 20
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')

CellKind = Literal["empty", "number", "time", "word"]

DATE = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[A-Za-z]{3})\1\d{2,4}(?![\d.])")
CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?")
WRITTEN_TIME = re.compile(rf"{DATE.pattern}|(?:.{{0,24}}[ T])?{CLOCK.pattern}")

SEPARATORS = (",", ";", "\t", "|", WHITESPACE)
EXPECTED = "a table, JSON or Influx lines"
SEPARATOR_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t]*\Z', re.IGNORECASE)
SEVERAL = re.compile(r"[;\t|]|,\S|,\Z|^[-+\d.]+(?: +[-+\d.]+)+\Z")

UNIT = re.compile(r"[\[(].*|[°%].?|deg ?[CF]|\S{1,3}/\S{1,3}|[hkM]?Pa|-?")
CELLS_JUDGED = 4000  # Enough to judge a separator or a column by, and quick in a wide table.
MOST_TITLES = 100

# InfluxDB's annotated CSV has several tables in one file, each under such a header.
_FLUX_HEADER = re.compile(r",?result,table,(?:.*,)?_(?:time|value|measurement)\b")
SAMPLE_LINES = 400


def split_row(text: str, separator: str) -> list[str]:
    """Each text is split alone, so that a quote that is left open never spoils the next."""
    if separator == WHITESPACE:
        if '"' not in text:
            return text.split()
        return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(text)]
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # A cell longer than the csv module allows.
        return text.split(separator)


def join_quoted(batches: Iterable[Lines], separator: str) -> Iterator[Lines]:
    """Make one text of the lines that a quoted cell with line breaks spans."""
    opens = re.compile(rf'(?:^|{re.escape(separator)}) *"(?:[^"]|"")*+\Z').search
    closes = re.compile(rf'(?:[^"]|"")*+"\s*(?:{re.escape(separator)}|\Z)').match
    waiting: list[tuple[int, str]] = []
    for lines in batches:
        if not (waiting or ('"' in lines.text and any(t.count('"') % 2 for t in lines.texts))):
            yield lines
            continue
        rows = []
        for number, text in lines:
            odd = text.count('"') % 2
            if waiting and closes(text):
                number, text = waiting[0][0], "\n".join([*(part for _, part in waiting), text])
                odd, waiting = text.count('"') % 2, []
            elif waiting and '"' not in text.replace('""', "") and len(waiting) < MOST_LINES_A_ROW:
                waiting.append((number, text))
                continue
            rows += waiting
            waiting = []
            still_open = odd and opens(text) and text.count("\n") < MOST_LINES_A_ROW
            (waiting if still_open else rows).append((number, text))
        yield Lines.of(rows)
    yield Lines.of(waiting)


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str) -> CellKind:
    if means_missing(cell):
        return "empty"
    if read_number(cell, ".") is not None and cell.strip().lower() not in STATE_WORDS:
        return "number"
    return "time" if WRITTEN_TIME.match(cell.strip()) else "word"


def tidy_name(cell: str) -> str:
    """A name without the differences that cannot be seen."""
    return unicodedata.normalize("NFC", cell.replace("\N{NO-BREAK SPACE}", " ")).strip().strip("\0")


@dataclass(frozen=True)
class Dialect:
    """How a table is written."""

    separator: str
    names: tuple[str, ...]  # Distinct. An unnamed column is `column3`, counting from 1.
    unnamed: frozenset[int]
    header: list[str] | None  # As it is written.
    preamble: tuple[list[str], ...]  # All that stands above the rows: titles, the header and units.
    first_line: int  # Of the rows.
    fewest_cells: int  # Fewer than the names, where the file leaves out empty cells at a row's end.
    sample: list[list[str]]  # The first rows, each as long as the names.

    def fits(self, row: list[str]) -> bool:
        return len(row) >= self.fewest_cells and not "".join(row[len(self.names) :]).strip()


def filled_to(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def find_dialect(lines: Lines, separator: str | None, source: Source) -> Dialect:
    given = separator
    if stated := SEPARATOR_LINE.match(lines.texts[0]):
        separator = separator or stated[1]
        lines = lines[1:]
    separator = separator or _find_separator(lines.texts)
    found = [
        (number, text, row)
        for batch in join_quoted([lines], separator)
        for number, text in batch
        if any(map(str.strip, row := split_row(text, separator)))
    ]
    rows = [row for _, _, row in found]
    width = _usual_width(rows)
    finder = _HeaderFinder(rows, width)
    if not finder.valued:
        problem = "holds no numbers" if len(rows) > 1 else "has no readings"
        expected = f"a table with the separator {given!r}" if given else EXPECTED
        raise source.error(f"{problem}; expected {expected}")
    at, start = finder.find_header_and_start([number for number, _, _ in found])
    sample = [row for row in rows[start:] if len(row) >= width]
    names = [""] * width
    if at is not None:
        number, header, _ = found[at]
        names = _header_cells(header, separator, width)
        if len(names) == 1 and separator == "," and _only_decimal_commas(sample):
            return find_dialect(lines, ";", source)
        names = _fit_names(names, sample, separator)
        if len(names) < width or (len(names) > width and separator == WHITESPACE):
            raise source.error(
                f"the header has {len(names)} names, but the rows have {width} cells; mend the "
                "header, quote cells that hold the separator, or set --separator",
                number,
            )
    named = max((at + 1 for at, name in enumerate(names) if name), default=width)
    return Dialect(
        separator=separator,
        names=distinct_names(names),
        unnamed=frozenset(column for column, name in enumerate(names) if not name),
        header=None if at is None else rows[at],
        preamble=tuple(rows[:start]),
        first_line=found[start][0],
        fewest_cells=min(width, named),
        sample=[filled_to(row, len(names)) for row in sample],
    )


def _find_separator(texts: Sequence[str]) -> str:
    """The one that leaves the fewest other separators inside words, then the most values."""
    texts = [text for text in texts if text.strip()]

    def fit(separator: str) -> tuple[float, bool, float]:
        rows = [split_row(text, separator) for text in texts]
        width = _usual_width(rows)
        usual = [row for row in rows if len(row) == width]
        cells = [cell for row in usual[-(CELLS_JUDGED // width + 1) :] for cell in row]
        cut = [cell for cell in cells if not _is_uncut(cell, alone=width == 1)]
        values = sum(kind_of(cell) in ("number", "time") for cell in cut)
        if not values:
            return 0, False, 0
        share = len(cut) / len(cells) - 0.5 * (width == 1)
        return share, separator != WHITESPACE, values / len(cells)

    return max(SEPARATORS, key=fit)


def _is_uncut(cell: str, *, alone: bool) -> bool:
    """Whether a cell looks like several, which another separator would part."""
    if kind_of(cell) == "number":
        return False
    cell = CLOCK.sub("", cell) if kind_of(cell) == "time" else cell
    return bool(SEVERAL.search(cell) or (alone and re.search(r"\d,|\d +[-+\d]", cell)))


def _usual_width(rows: list[list[str]]) -> int:
    """Of the later rows, which are no title."""
    widths = Counter(map(len, rows[len(rows) // 2 :]))
    return max(widths, key=lambda width: (widths[width], width), default=1) or 1


def _header_cells(header: str, separator: str, width: int) -> list[str]:
    cells = split_row(header, separator)
    if separator == WHITESPACE:
        cells = cells[1:] if cells[0] in ("#", "%") and len(cells) > width else cells
        aligned = re.split(r"\s{2,}|\t", header.lstrip("#% ").strip())
        cells = aligned if len(cells) > width == len(aligned) else cells
    return [tidy_name(cell) for cell in (re.sub(r"^# *(?=\w)", "", cells[0]), *cells[1:])]


def _only_decimal_commas(sample: list[list[str]]) -> bool:
    """One name over rows such as 70,5: a single column, unless the first cells count the rows."""
    whole = all(re.fullmatch(r"-?\d+,\d+", ",".join(row)) for row in sample)
    return whole and not counts_rows([row[0] for row in sample])


def _fit_names(names: list[str], sample: list[list[str]], separator: str) -> list[str]:
    """Account for the usual ways in which a header is shorter than its rows."""
    columns = list(zip(*sample, strict=False))
    filled = max((at + 1 for at, cells in enumerate(columns) if "".join(cells).strip()), default=0)
    if len(names) >= filled:
        return names + [""] * (len(columns) - len(names))
    if len(names) != len(columns) - 1:
        return names
    for at in range(len(names) if separator == WHITESPACE else 0):
        if DATE.fullmatch(columns[at][0]) and CLOCK.match(columns[at + 1][0]):
            return [*names[:at], "date", "time", *names[at + 1 :]]
    # R and pandas leave out the name of the row labels.
    labels = columns[0]
    is_time = kind_of(labels[0]) == "time" and not find_time(names)
    numbered = all(re.fullmatch(r" *[0-9]{1,9} *", label) for label in labels)
    return ["", *names] if is_time or (numbered and len(set(labels)) == len(labels)) else names


def counts_rows(cells: Sequence[str]) -> bool:
    """Whether the cells are whole numbers that rise by one."""
    if len(cells) < 3 or not all(re.fullmatch(r" *[0-9]{1,9} *", cell) for cell in cells):
        return False
    return list(map(int, cells)) == list(range(int(cells[0]), int(cells[0]) + len(cells)))


def distinct_names(names: list[str]) -> tuple[str, ...]:
    given, taken, repeats = set(names), dict[str, None](), Counter[str]()
    for column, name in enumerate(names, 1):
        stem = candidate = name or f"column{column}"
        while candidate in taken or (candidate != name and candidate in given):
            repeats[stem] += 1
            candidate = f"{stem}_{repeats[stem] + 1}"
        taken[candidate] = None
    return tuple(taken)


class _HeaderFinder:
    """Which columns hold values, and so which rows are readings and which is the header."""

    def __init__(self, rows: list[list[str]], width: int) -> None:
        self._rows, self._width = rows, width
        usual = [row for row in rows if len(row) == width]
        later = usual[len(usual) // 2 :][-max(CELLS_JUDGED // width, 8) :]
        counts = [Counter(map(kind_of, column)) for column in zip(*later, strict=True)]
        self.valued = [at for at, n in enumerate(counts) if n["number"] + n["time"] > n["word"]]
        self._timed = [at for at in self.valued if counts[at]["time"]]
        self._worded = {at for at, n in enumerate(counts) if n["word"] and at not in self.valued}

    def find_header_and_start(self, lines: list[int]) -> tuple[int | None, int]:
        """Indices of the header, if there is one, and of the first reading."""
        rows, top = self._rows, self._skip_details(lines)
        below = range(top, len(rows))
        fullest = (at for at in below if self._is_full(rows[at]) and self._is_clean(rows[at]))
        full = next(fullest, None)
        if full is None:
            full = next((at for at in below if self._is_full(rows[at])), len(rows) - 1)
        named = [at for at in below[:-1][:MOST_TITLES] if self._names_a_role(rows[at])]
        headings = {at for at in range(top, full) if self._is_heading(rows[at])}
        candidates = sorted(headings | {at for at in named if at <= full}) or named[:1]
        if not candidates:
            return (0, 1) if self._numbers_the_columns() else (None, self._first_reading(0))
        header = max(candidates, key=lambda at: self._merit(at, candidates, named))
        return header, self._first_reading(header + 1)

    def _skip_details(self, lines: list[int]) -> int:
        """Past a block such as `Rate,10` and an empty line, which could pass for a narrow table."""
        rows = self._rows
        for at in range(2, min(MOST_TITLES, len(rows) - 1)):
            if lines[at] > lines[at - 1] + 1 and self._is_heading(rows[at]):
                keys = {row[0] for row in rows[: at + 1] if kind_of(row[0]) == "word"} - {
                    rows[at][0]
                }
                if len(keys) == at and self._is_full(rows[at + 1]):
                    return at
        return 0

    def _is_clean(self, row: list[str]) -> bool:
        return not self._kinds(row)["word"]

    def _kinds(self, row: list[str]) -> Counter[CellKind]:
        return Counter(kind_of(row[at]) for at in self.valued if at < len(row))

    def _is_full(self, row: list[str]) -> bool:
        kinds = self._kinds(row)
        return len(row) >= self._width and 2 * (kinds["number"] + kinds["time"]) > len(self.valued)

    def _is_heading(self, row: list[str]) -> bool:
        kinds = Counter(map(kind_of, row))
        if kinds["time"] or 2 * (kinds["word"] + kinds["number"]) <= self._width - 1:
            return False
        if len(row) == self._width:
            kinds = self._kinds(row)
        return kinds["word"] > kinds["number"] and (len(row) > 1 or self._width <= 2)

    def _names_a_role(self, row: list[str]) -> bool:
        """Such a row is the header even where its other names are numbers, as in a spectrum."""
        if len(row) != self._width or "time" in map(kind_of, row):
            return False
        kinds = self._kinds(row)
        if 2 * (kinds["word"] + kinds["number"]) <= len(self.valued):
            return False
        valued = [row[at] for at in self.valued if kind_of(row[at]) == "word"]
        return bool(find_time(valued) or (valued and find_device(row)))

    def _numbers_the_columns(self) -> bool:
        """As pandas does for a frame without names: 0, 1, 2."""
        first = [cell.strip() for cell in self._rows[0] if cell.strip()]
        counts = len(first) > 1 and first == [str(n) for n in range(len(first))]
        return counts and len(self._rows) > 1 and not all(map(str.isdigit, self._rows[1]))

    def _merit(self, at: int, candidates: list[int], named: list[int]) -> tuple[int, ...]:
        """Names fit the rows, differ from each other, and stand just above any units."""
        row = self._rows[at]
        names = {cell.strip() for cell in row if not UNIT.fullmatch(cell.strip())}
        beside_rows = all(later in candidates for later in range(at, candidates[-1]))
        fits = self._width - 1 <= len(row) <= self._width + 1
        nearness = at if self._width == 1 else -at
        return fits, at in named, min(len(names), self._width), beside_rows, nearness

    def _first_reading(self, at: int) -> int:
        def is_reading(row: list[str]) -> bool:
            kinds = self._kinds(row)
            values = kinds["number"] + kinds["time"]
            if at == 0:  # With no header, this may be a title.
                return len(row) == self._width and values > 0 and not self._is_label(row)
            if self._timed:
                return kinds["time"] > 0 or values > kinds["word"]
            return values > 0 or not kinds["word"]

        last = len(self._rows) - 1
        return next((n for n in range(at, last) if is_reading(self._rows[n])), last)

    def _is_label(self, row: list[str]) -> bool:
        return kind_of(row[0]) == "word" and 0 not in self._worded and not self._is_full(row)


def is_flux(texts: Sequence[str]) -> bool:
    return bool(_FLUX_HEADER.match(next((text for text in texts if text[:1] != "#"), "")))


def flux_tables(batches: Iterable[Lines]) -> Iterator[tuple[Dialect, Lines]]:
    """Runs of rows, each with the dialect of its header. Annotations are left out."""
    names: list[str] = []
    dialect = None
    for lines in batches:
        kept = (line for line in lines if line[1][0] != "#")
        for is_header, run in groupby(kept, lambda line: bool(_FLUX_HEADER.match(line[1]))):
            numbers, texts = map(list, zip(*run, strict=True))
            if is_header:
                names = split_row(texts[-1], ",")
                continue
            if dialect is None or dialect.header != names:
                sample = [split_row(text, ",") for text in texts[:SAMPLE_LINES]]
                dialect = dialect_of(names, sample, numbers[0])
            yield dialect, Lines(numbers, texts)


def dialect_of(names: list[str], rows: list[list[str]], first_line: int) -> Dialect:
    """For a table that a program wrote, whose header is known: Flux's or Parquet's."""
    unnamed = frozenset(at for at, name in enumerate(names) if not name)
    sample = [row for row in rows if len(row) == len(names)] or [[""] * len(names)]
    return Dialect(",", distinct_names(names), unnamed, names, (), first_line, len(names), sample)
