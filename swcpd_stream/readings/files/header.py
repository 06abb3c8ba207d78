"""Find a table's header and its first reading, among titles, export details and units."""

import re
from collections import Counter

from swcpd_stream.readings.fields import find_device, find_time
from swcpd_stream.readings.files.kinds import Kind, kind_of

UNIT = re.compile(r"[\[(].*|[°%].?|deg ?[CF]|\S{1,3}/\S{1,3}|[hkM]?Pa|-?")
CELLS_JUDGED = 4000  # Enough to judge a separator or a column by, and quick in a wide table.
MOST_TITLES = 100


class Shape:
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

    def _kinds(self, row: list[str]) -> Counter[Kind]:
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
