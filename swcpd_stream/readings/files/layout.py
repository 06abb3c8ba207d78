"""Work out a table's separator and the names of its columns, from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from swcpd_stream.readings.fields import find_time
from swcpd_stream.readings.files.cells import WHITESPACE, join_quoted, split_row, split_rows
from swcpd_stream.readings.files.header import CELLS_JUDGED, Shape
from swcpd_stream.readings.files.kinds import CLOCK, DATE, kind_of, tidy_name
from swcpd_stream.readings.files.source import Source
from swcpd_stream.readings.files.text import Lines

SEPARATORS = (",", ";", "\t", "|", WHITESPACE)
EXPECTED = "a table, JSON or Influx lines"
SEPARATOR_LINE = re.compile(r'"?sep=([^"\w])"?[,;\t]*\Z', re.IGNORECASE)
SEVERAL = re.compile(r"[;\t|]|,\S|,\Z|^[-+\d.]+(?: +[-+\d.]+)+\Z")


@dataclass(frozen=True)
class Layout:
    """How a table is written."""

    separator: str
    names: tuple[str, ...]  # Distinct. An unnamed column is `column3`, counting from 1.
    unnamed: frozenset[int]
    header: str | None  # The line itself.
    preamble: tuple[str, ...]  # All lines above the rows: titles, the header and units.
    first_line: int  # Of the rows.
    fewest_cells: int  # Fewer than the names, where the file leaves out empty cells at a row's end.
    sample: list[list[str]]  # The first rows, each as long as the names.

    def fits(self, row: list[str]) -> bool:
        return len(row) >= self.fewest_cells and not "".join(row[len(self.names) :]).strip()

    def filled(self, row: list[str]) -> list[str]:
        return _filled(row, len(self.names))


def _filled(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def find_layout(lines: Lines, separator: str | None, source: Source) -> Layout:
    given = separator
    if stated := SEPARATOR_LINE.match(lines.texts[0]):
        separator = separator or stated[1]
        lines = lines[1:]
    separator = separator or _find_separator(lines.texts)
    found = [
        (number, text, row)
        for batch in join_quoted([lines], separator)
        for (number, text), row in zip(batch, split_rows(batch.texts, separator), strict=True)
        if any(map(str.strip, row))
    ]
    rows = [row for _, _, row in found]
    width = _usual_width(rows)
    shape = Shape(rows, width)
    if not shape.valued:
        problem = "holds no numbers" if len(rows) > 1 else "has no readings"
        expected = f"a table with the separator {given!r}" if given else EXPECTED
        raise source.error(f"{problem}; expected {expected}")
    at, start = shape.find_header_and_start([number for number, _, _ in found])
    sample = [row for row in rows[start:] if len(row) >= width]
    names = [""] * width
    if at is not None:
        number, header, _ = found[at]
        names = _header_cells(header, separator, width)
        if len(names) == 1 and separator == "," and _only_decimal_commas(sample):
            return find_layout(lines, ";", source)
        names = _fit_names(names, sample, separator)
        if len(names) < width or (len(names) > width and separator == WHITESPACE):
            raise source.error(
                f"the header has {len(names)} names, but the rows have {width} cells; mend the "
                "header, quote cells that hold the separator, or set --separator",
                number,
            )
    return Layout(
        separator=separator,
        names=_distinct(names),
        unnamed=frozenset(column for column, name in enumerate(names) if not name),
        header=None if at is None else found[at][1],
        preamble=tuple(text for _, text, _ in found[:start]),
        first_line=found[start][0],
        fewest_cells=min(width, _named_width(names) or width),
        sample=[_filled(row, len(names)) for row in sample],
    )


def _find_separator(texts: list[str]) -> str:
    """The one that leaves the fewest other separators inside words, then the most values."""
    texts = [text for text in texts if text.strip()]

    def fit(separator: str) -> tuple[float, bool, float]:
        rows = split_rows(texts, separator)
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


def _named_width(names: list[str]) -> int:
    return max((at + 1 for at, name in enumerate(names) if name), default=0)


def _distinct(names: list[str]) -> tuple[str, ...]:
    given, taken, repeats = set(names), dict[str, None](), Counter[str]()
    for column, name in enumerate(names, 1):
        stem = candidate = name or f"column{column}"
        while candidate in taken or (candidate != name and candidate in given):
            repeats[stem] += 1
            candidate = f"{stem}_{repeats[stem] + 1}"
        taken[candidate] = None
    return tuple(taken)
