"""Numbers from the text that sensors and spreadsheets send in their place."""

import math
import re
import sys

# What people and programs write where a number is missing.
_MISSING = frozenset(
    {"", "-", "--", "---", "?", "n/a", "na", "n.a.", "null", "none", "nil", "missing", "undefined"}
    | {"unknown", "unavailable", "\\n", "<na>", "#n/a", "#div/0!", "#value!", "#num!", "#ref!"}
    | {sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "∞")}
)
_WORDS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero"), 1.0),  # Spreadsheets translate them.
    **dict.fromkeys(("false", "falsch", "faux", "falso"), 0.0),
    **dict.fromkeys(_MISSING, math.nan),
}
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+\.\d+"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+,\d+"),
}
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{FULLWIDTH FULL STOP}", "-.")
_LONGEST = 400

MEASURE = re.compile(r"\W{0,3}\d[\d.,]*\s?[^\d\s]{0,8}\d?\s*")  # Such as 21.5 kPa.

# A quick first test: text that fails it is certainly no number, such as a UUID or a date.
may_be_number = re.compile(
    r"\s*+(?:\W?[\d.,\uff0e]++(?:[eE]\W?\d++)?|#\S{,7}+|\D{,12}+)\s*+"
).fullmatch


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
        text = text.translate(_PLAIN)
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
    """As `number_from_text`, for any value of a payload."""
    if isinstance(value, str):
        return number_from_text(value, decimal)
    if isinstance(value, int | float):
        return float(value) if abs(value) <= sys.float_info.max else math.nan
    return math.nan if value is None else None


def means_missing(text: str) -> bool:
    return text.strip().lower() in _MISSING
