"""Lines among a table's rows that are no readings, and no cause for a warning either."""

import re

from swcpd_stream.readings.files.cells import split_row
from swcpd_stream.readings.files.kinds import kind_of, tidy_name
from swcpd_stream.readings.files.layout import Layout
from swcpd_stream.readings.files.source import Source

FOOTER = re.compile(
    r"\s*(?:(?:grand |sub)?totals?|sum|average|avg|mean|median|min(?:imum)?|max(?:imum)?|count"
    r"|std|summe|gesamt|\(\d+ rows?(?: affected)?)\W*\Z",
    re.IGNORECASE,
)
DECORATION = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]?[,;\t|]|\w*\Z)|//|```|[-=+|:\s\x1a\0]*\Z)")


class Filler:
    """Knows empty rows, comments, repeated headers and totals."""

    def __init__(self, layout: Layout, source: Source) -> None:
        self._layout, self._source = layout, source
        self._header = _folded(split_row(layout.header or "", layout.separator))
        self._preamble = set(layout.preamble)
        self.header_has_numbers = "number" in map(kind_of, self._header)

    def takes(self, text: str, line: int, *, valued: bool) -> bool:
        """`valued`: whether the row gave a number."""
        cells = split_row(text, self._layout.separator)
        first = next((cell for cell in cells if cell.strip()), None)
        if first is None or text in self._preamble:
            return True
        if FOOTER.match(first):
            return "time" not in map(kind_of, cells)
        if valued:
            return False
        names = _folded(cells)
        if names != self._header and 2 * len({*names} & {*self._header}) > len(self._header) > 1:
            problem = "a second header has other columns, or another order"
            raise self._source.error(f"{problem}; split the file here", line)
        return names == self._header or bool(DECORATION.match(text))


def _folded(cells: list[str]) -> list[str]:
    return [tidy_name(cell).casefold() for cell in cells if cell.strip()]
