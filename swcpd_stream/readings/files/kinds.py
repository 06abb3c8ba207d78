"""What a table's cell looks like."""

import functools
import re
import unicodedata
from typing import Literal

from swcpd_stream.readings.files.numbers import read_number
from swcpd_stream.readings.values import means_missing

Kind = Literal["empty", "number", "time", "word"]

DATE = re.compile(r"\d{1,4}([-/.])(?:\d\d?|[A-Za-z]{3})\1\d{2,4}(?![\d.])")
CLOCK = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?")
WRITTEN_TIME = re.compile(rf"{DATE.pattern}|(?:.{{0,24}}[ T])?{CLOCK.pattern}")


@functools.lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    if means_missing(cell):
        return "empty"
    if read_number(cell, ".") is not None:
        return "number"
    return "time" if WRITTEN_TIME.match(cell.strip()) else "word"


def tidy_name(cell: str) -> str:
    """A name without the differences that cannot be seen."""
    return unicodedata.normalize("NFC", cell.replace("\N{NO-BREAK SPACE}", " ")).strip().strip("\0")
