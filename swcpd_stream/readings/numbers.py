"""Numbers from text, as sensors and spreadsheets write them.

`number_from_text` knows what a number is. `read_number` first undoes a spreadsheet's formatting.
"""

import itertools
import math
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

# What people and programs write where a number is missing.
_MISSING = frozenset(
    {"", "-", "--", "---", "?", "n/a", "na", "n.a.", "null", "none", "nil", "missing", "undefined"}
    | {"unknown", "unavailable", "\\n", "<na>", "#n/a", "#div/0!", "#value!", "#num!", "#ref!"}
    | {sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "∞")}
)
_STATES = "on/off open/closed yes/no running/stopped active/inactive enabled/disabled ein/aus"
_STATES += " online/offline locked/unlocked connected/disconnected detected/clear opened/close"
_STATES += " run/stop up/down occupied/vacant wet/dry pressed/released"
# Text with two states. Words that belong to a longer scale, such as high and low, are not here.
STATE_WORDS = {
    word: number
    for pair in _STATES.split()
    for word, number in zip(pair.split("/"), (1.0, 0.0), strict=True)
}
_WORDS = {
    **STATE_WORDS,
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero"), 1.0),  # Spreadsheets translate them.
    **dict.fromkeys(("false", "falsch", "faux", "falso"), 0.0),
    **dict.fromkeys(_MISSING, math.nan),
}
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+\.\d+"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+,\d+"),
}
_ASCII = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")
_LONGEST = 400

MEASURE = re.compile(r"\W{0,3}\d[\d.,]*\s?[^\d\s]{0,8}\d?\s*")  # Such as 21.5 kPa.

_POWERS = {"n": -9, "u": -6, "\N{GREEK SMALL LETTER MU}": -6, "m": -3, "k": 3, "M": 6, "G": 9}
_PREFIXED = (
    "W Wh VA VAh var varh VAr VAR V A Ah Hz Pa bar J N Nm l L lx ohm Ohm Ω S/cm Sv/h bps B/s"
)
_UNPREFIXED = "% °C °F ° C F K rpm RPM ppm ppb psi dB dBm dBA lux %RH"
_UNPREFIXED += " m/s mm/s km/h l/s l/min L/min l/h m3 m3/h kg/h ug/m3"
# For each spelling, the unit without a prefix and the power of ten between them.
_UNITS = {
    **{
        prefix + unit: (unit, power)
        for unit in _PREFIXED.split()
        for prefix, power in (_POWERS | {"": 0, "K": 3}).items()
    },
    **{unit: (unit, 0) for unit in _UNPREFIXED.split()},
    **{"hPa": ("Pa", 2), "KWH": ("Wh", 3), "kwh": ("Wh", 3), "kw": ("W", 3)},
    **{"mm": ("m", -3), "cm": ("m", -2), "m": ("m", 0), "km": ("m", 3)},
    **{"mg": ("kg", -6), "g": ("kg", -3), "kg": ("kg", 0), "t": ("kg", 3)},
    **{"ns": ("s", -9), "us": ("s", -6), "ms": ("s", -3), "s": ("s", 0)},
}
_WITH_UNIT = re.compile(r"([+-]?\d[\d.,]*+(?:[eE][+-]?\d++)?)( ?)([^\d\s.,]\S{0,7})")

# A quick first test: text that fails it is certainly no number, such as a UUID or a date.
may_be_number = re.compile(
    r"\s*+(?:\W?[\d.,\uff0e]++(?:[eE]\W?\d++)?(?:\s?[^\d\s.,:-]\S{,7})?|#\S{,7}+|\D{,12}+)\s*+"
).fullmatch

_SWAP_MARKS = str.maketrans(".,", ",.")
_ENOUGH_PROOFS = 200
# The mark could part either thousands or decimals.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DECIMAL = re.compile(r"[+-]?[\d.,]*?([.,])\d+(?:[eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}(?:\1\d{3})+")
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '\N{RIGHT SINGLE QUOTATION MARK}]\d{3})+(?:[.,]\d+)?")
_NEGATIVE = re.compile(r"\(([\d.,' ]+)\)|([\d.,' ]+)-")
_NO_NUMBER = re.compile(r"[A-Za-z]+[ \d_-]*[\d_]|[\d-]+[T ]\d+:")  # Serials and dates, quickly.
_PLAIN = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]+)?")
_UNIT = re.compile(r"(?<=\d) ?(?:%|°[CF]?)\Z")


def number_from_text(text: str, decimal: str | None = None) -> float | None:
    """The number that a text spells: NaN if it says that one is missing, None if it is other text.

    A comma is a decimal mark only where `decimal` says so, for "1,234" could be either.

    >>> [number_from_text(text) for text in (" 1.5e3", "TRUE", "n/a", "1e999", "auto", "1,234")]
    [1500.0, 1.0, nan, nan, None, None]
    >>> number_from_text("1.234,5", decimal=","), number_from_text("1,234.5")
    (1234.5, 1234.5)
    """
    if len(text) > _LONGEST:
        return None
    text = text.strip().lower()
    if not text.isascii():
        text = text.translate(_ASCII)
    if text in _WORDS:
        return _WORDS[text]
    if "," in text:
        if decimal == ",":
            text = text.replace(".", "") if _GROUPED[","].fullmatch(text) else text
            text = text.replace(",", ".")
        elif _GROUPED["."].fullmatch(text):
            text = text.replace(",", "")
    if not _NUMBER.fullmatch(text):
        return None
    number = float(text)
    return number if math.isfinite(number) else math.nan


def as_number(value: object, decimal: str | None = None) -> float | None:
    """As `number_from_text`, for any value of a payload. A known unit is read without its prefix.

    >>> as_number("950 W"), as_number("1.02 kW"), as_number("ON"), as_number("12A")
    (950.0, 1020.0, 1.0, None)
    """
    if isinstance(value, str):
        number = number_from_text(value, decimal)
        if number is None and (measure := split_unit(value)) and measure[1] in _UNITS:
            number = number_from_text(measure[0], decimal)
            return None if number is None else scaled(number, _UNITS[measure[1]][1])
        return number
    if isinstance(value, int | float):
        return float(value) if abs(value) <= sys.float_info.max else math.nan
    return math.nan if value is None else None


def split_unit(text: str) -> tuple[str, str] | None:
    """The number and the unit, known or not. As in 12A, one letter on a whole number is a name."""
    if len(text) > _LONGEST:
        return None
    found = _WITH_UNIT.fullmatch(unicodedata.normalize("NFKC", text.strip()).replace("\u2212", "-"))
    if found is None:
        return None
    number, space, unit = found.groups()
    is_name = unit not in _UNITS or (len(unit) == 1 and unit not in "VW%°")
    return None if is_name and not space and number.lstrip("+-").isdigit() else (number, unit)


def plain_unit(unit: str) -> tuple[str, int]:
    """The unit without its prefix, and the power of ten between them."""
    return _UNITS.get(unit, (unit, 0))


def is_known_unit(unit: str) -> bool:
    return unit in _UNITS


def scaled(number: float, power: int) -> float:
    """Through its digits, so that 1.02 kW is just 1020 W."""
    result = float(Decimal(repr(number)).scaleb(power)) if power else number
    return result if math.isfinite(result) else math.nan


def means_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING


class AmbiguousNumberError(Exception):
    """Find out the decimal mark, and try again."""

    def __init__(self, cell: str) -> None:
        self.cell = cell


def read_number(cell: str, decimal: str | None) -> float | None:
    """NaN for a missing number, None for other text. `decimal` decides only what is ambiguous.

    >>> [read_number(cell, ".") for cell in ("1,480", "1 234,5", "(2.5)", "45%", "true", "auto")]
    [1480.0, 1234.5, -2.5, 45.0, 1.0, None]
    >>> read_number("1.480", ","), read_number("1,480", ","), read_number("1.5", ",")
    (1480.0, 1.48, 1.5)
    """
    if _PLAIN.fullmatch(cell) and decimal != ",":
        return float(cell)
    text = _tidy(cell)
    if either := _EITHER.fullmatch(text):
        if decimal is None and either[1] == ",":
            raise AmbiguousNumberError(cell)
        return float(text.replace(either[1], "." if either[1] == (decimal or ".") else ""))
    if grouped := _THOUSANDS.fullmatch(text):
        text = text.replace(grouped[1], "")
    return number_from_text(text, _proven_mark(text) or decimal)


def read_numbers(cells: Sequence[str], decimal: str | None) -> NDArray[np.float64]:
    """As `read_number`, with NaN for text."""
    numbers = (None if _NO_NUMBER.match(cell) else read_number(cell, decimal) for cell in cells)
    return np.array(list(numbers), np.float64)


def find_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark that most cells prove, if any does.

    >>> find_decimal(["1,480", "0,5"]), find_decimal(["1,480", "0.5"]), find_decimal(["1,480"])
    (',', '.', None)
    """
    marks = (_proven_mark(_tidy(cell)) for cell in cells if "," in cell or "." in cell)
    proofs = Counter(itertools.islice(filter(None, marks), _ENOUGH_PROOFS))
    return proofs.most_common(1)[0][0] if proofs else None


def find_doubtful_point(column: Sequence[str]) -> str | None:
    """Where no cell proves a mark: one such as 1.002 in a column that also has the likes of 998."""
    grouped = (cell for cell in column if "." in cell and _EITHER.fullmatch(cell.strip()))
    has_hundreds = any(re.fullmatch(r" *-?[1-9]\d\d *", cell) for cell in column)
    return next(grouped, None) if has_hundreds else None


def _tidy(cell: str) -> str:
    text = cell.strip()[: _LONGEST + 1].strip("\0")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
    text = _UNIT.sub("", text)
    if negative := _NEGATIVE.fullmatch(text):
        text = "-" + (negative[1] or negative[2])
    return re.sub(r"[^\d.,+-]", "", text) if _SPACED.fullmatch(text) else text


def _proven_mark(text: str) -> str | None:
    if grouped := _THOUSANDS.fullmatch(text):
        return grouped[1].translate(_SWAP_MARKS)
    found = _DECIMAL.fullmatch(text)
    if not found or _EITHER.fullmatch(text) or text.count(found[1]) > 1:
        return None
    return found[1]
