"""A table's lines to columns: by NumPy's reader where they are plain, else cell by cell."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.files.cells import WHITESPACE, split_rows
from swcpd_stream.readings.files.layout import Layout
from swcpd_stream.readings.files.numbers import SWAP_MARKS, read_column
from swcpd_stream.readings.values import means_missing

GAP = "+nAn"  # Stands in for a missing number: NumPy reads it, and people do not write it.
MOST_GAP_SPELLINGS = 3
WORDY_SHARE = 0.2


@dataclass(frozen=True)
class Grid:
    """Those of some lines that have the right number of cells."""

    rows: NDArray[np.intp]  # (k,): which lines.
    values: NDArray[np.float64]  # (k, columns). NaN is missing; so are the columns kept as text.
    texts: dict[int, Sequence[str]]  # The columns kept as text.


class GridReader:
    """Learns from a chunk that is not plain how to read the next ones quickly."""

    def __init__(self, layout: Layout, as_text: Collection[int], wordy: Collection[int]) -> None:
        self._layout, self._as_text = layout, frozenset(as_text)
        self._wordy = frozenset(wordy)  # Columns of numbers that NumPy cannot read, or of words.
        self._gaps: list[str] = []  # How this table spells a missing number.

    def read(self, texts: list[str], decimal: str | None) -> Grid:
        grid = self.read_plain(texts, decimal) or self.read_carefully(texts, decimal)
        grid.values[np.isinf(grid.values)] = np.nan
        return grid

    def read_plain(self, texts: list[str], decimal: str | None) -> Grid | None:
        """None, unless the result is sure to be that of `read_carefully`."""
        separator = self._layout.separator
        cells: dict[int, list[str]] = {column: [] for column in self._as_text | self._wordy}
        # A converter that returns None leaves NaN, and `append` costs no Python frame.
        collectors: dict[int | str, Callable[[str], None]] = {c: cells[c].append for c in cells}
        swap = decimal == ","
        if (swap and separator == ",") or not texts[0].strip():
            return None
        try:
            values = np.loadtxt(
                self._made_plain(texts, swap),
                delimiter=None if separator == WHITESPACE else separator,
                quotechar=None if separator == WHITESPACE else '"',
                comments=None,
                converters=collectors,
                ndmin=2,
            )
        except ValueError:
            return None
        if values.shape != (len(texts), len(self._layout.names)):
            return None
        kept: dict[int, Sequence[str]] = {}
        for column, written in cells.items():
            joined = "\n".join(written)
            if '"' in joined or (column in self._as_text and GAP in joined):
                return None
            as_written = joined.translate(SWAP_MARKS).split("\n") if swap else written
            if len(as_written) != len(texts):
                return None
            if column in self._as_text:
                kept[column] = as_written
            else:
                values[:, column] = read_column(as_written, decimal)
        return Grid(np.arange(len(texts)), values, kept)

    def read_carefully(self, texts: list[str], decimal: str | None) -> Grid:
        width = len(self._layout.names)
        rows = split_rows(texts, self._layout.separator)
        fitting = np.arange(len(rows))
        if set(map(len, rows)) != {width}:
            fitting = np.flatnonzero([self._fits(row) for row in rows])
            rows = [(rows[at] + [""] * width)[:width] for at in fitting]
        columns = list(zip(*rows, strict=True)) or [()] * width
        values = np.full((len(rows), width), np.nan)
        for column, cells in enumerate(columns):
            if column not in self._as_text:
                values[:, column] = read_column(cells, decimal)
        self._learn(columns, values, decimal)
        return Grid(fitting, values, {column: columns[column] for column in self._as_text})

    def _fits(self, row: list[str]) -> bool:
        spare = row[len(self._layout.names) :]
        return len(row) >= self._layout.fewest_cells and not "".join(spare).strip()

    def _made_plain(self, texts: list[str], swap: bool) -> list[str]:
        if not (swap or self._gaps):
            return texts
        text = "\n".join(["", *texts, ""])
        cut = self._layout.separator
        # The second turn takes the gaps whose left separator the first turn used up.
        sides = (cut, cut), (cut, cut), ("\n", cut), (cut, "\n")
        for gap in self._gaps:
            for left, right in sides:
                text = text.replace(left + gap + right, left + GAP + right)
        return (text.translate(SWAP_MARKS) if swap else text).split("\n")[1:-1]

    def _learn(
        self, columns: list[tuple[str, ...]], values: NDArray[np.float64], decimal: str | None
    ) -> None:
        gaps: Counter[str] = Counter()
        wordy = set()
        for column, cells in enumerate(columns):
            if column in self._as_text:
                continue
            missing = Counter(cells[at] for at in np.flatnonzero(np.isnan(values[:, column])))
            spellings = {cell for cell in missing if means_missing(cell)}
            present = [cell for cell in cells[:: len(cells) // 20 + 1] if cell not in spellings]
            odd = sum(not _is_plain(cell, decimal) for cell in present)
            if not present or odd > WORDY_SHARE * len(present):
                wordy.add(column)
            else:
                gaps.update({cell: missing[cell] for cell in spellings if not _is_plain(cell, ".")})
        self._wordy = frozenset(wordy)
        known = [*(gap for gap, _ in gaps.most_common()), *self._gaps]
        self._gaps = list(dict.fromkeys(known))[:MOST_GAP_SPELLINGS]


def _is_plain(cell: str, decimal: str | None) -> bool:
    try:
        float(cell.translate(SWAP_MARKS) if decimal == "," else cell)
    except ValueError:
        return False
    return True
