"""A column of times, as numbers or text, to microseconds since 1970."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.dates import (
    DAY,
    EARLIEST,
    LATEST,
    SECOND,
    AmbiguousDateError,
    BadTimeError,
    Moment,
    fixed_zone,
    proven_orders,
    read_date,
    to_utc,
)
from swcpd_stream.readings.fields import unit_in_name, words
from swcpd_stream.readings.lists import integers
from swcpd_stream.readings.numbers import means_missing
from swcpd_stream.readings.payload_settings import PayloadSettings, TimeUnit

Column = Sequence[Any]

_NUMBER = re.compile(r"[+-]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][+-]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"([+-]?\d+)|/Date\((\d+)(?:[+-]\d{4})?\)/", re.ASCII)  # Or as .NET wraps it.
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?(Z|[+-]\d\d:[0-5]\d|)", re.A
)
_PLAIN_CLOCK = re.compile(r"(\S+\d) ([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?", re.ASCII)
_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_LONGEST = 80
_OUTSIDE = "lies outside the years 1 to 9999; check time_unit"
_ABSENT = int(NO_TIME), False

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 1000, "ns": 1, "min": 60 * 10**9, "h": 3600 * 10**9}
# Dates in digits, to the minute and to the second. As milliseconds, they are 1976 and after 2500.
_PACKED = (197_001_010_000, 210_001_010_000), (19_700_101_000_000, 21_000_101_000_000)
# Windows, OPC UA and .NET count tenths of a microsecond, from the years 1601 and 1. These are
# their counts at 1970. Their years 2000 to 2100 would be 1974 and 1990 as nanoseconds.
_TICKS_AT_1970 = (116_444_736 * 10**9, 621_355_968 * 10**9)
_TICKS_RANGE = (946_684_800 * 10**7, 4_102_444_800 * 10**7)
_DIGITS = re.compile(r" *(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d)?(?:\.0)? *")
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?Z?|12:00(?::00)? AM)\Z")
_DAY_ZERO = re.compile(r"(?:1899-12-3[01]|30\.12\.1899|12/30/1899|30/12/1899|1900-01-01)[ T]")
_DOTTED_CLOCK = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")
_DAY_FRACTION = re.compile(r"0(?:[.,]\d+)?")
_HOUR_WORDS = frozenset({"hour", "hr", "hh", "stunde"})
_SERIAL_1970 = 25_569  # Spreadsheets count days from the end of 1899.
_SERIAL_RANGE = (32_874, 54_789)  # 1990 to 2050.


@dataclass
class Times:
    """A parsed column. A time that is absent or has a problem is NO_TIME."""

    micros: NDArray[np.int64]
    folds: NDArray[np.int64] | None = None  # See `to_utc`.
    problems: dict[int, str] = field(default_factory=dict)  # By row.
    ambiguous: int | None = None  # A row whose problem is that day and month could be swapped.


def parse_times(column: Column, settings: PayloadSettings, name: str = "") -> Times:
    """Each row's time depends on that row alone. The field's `name` may state a unit or an offset.

    >>> parse_times([1.5, "1970-01-01T01:00:02+01:00"], PayloadSettings()).micros.tolist()
    [1500000, 2000000]
    """
    if (micros := usual_times(column, settings, name)) is not None:
        return Times(micros)
    unit = unit_in_name(name) if settings.time_unit == "auto" else settings.time_unit
    if settings.timezone == "UTC" and (zone := fixed_zone(name)):
        settings = replace(settings, timezone=zone)
    if iso := not settings.time_format and _iso_times(column):
        return Times(*to_utc(iso[0], settings.timezone if iso[1] else "UTC"))
    moments, problems, ambiguous = [], {}, None
    for row, value in enumerate(column):
        try:
            moments.append(_read_time(value, unit, settings) or _ABSENT)
        except BadTimeError as error:
            shown = repr(value[:_LONGEST]) if type(value) is str else str(value)[:_LONGEST]
            problems[row] = f"the time {shown} {error}"
            moments.append(_ABSENT)
            if ambiguous is None and isinstance(error, AmbiguousDateError):
                ambiguous = row
    micros, is_local = np.array(moments, np.int64).reshape(-1, 2).T
    shifted, folds = to_utc(micros, settings.timezone if is_local.any() else "UTC")
    micros = np.where(is_local, shifted.clip(EARLIEST, LATEST), micros)
    return Times(micros, None if folds is None else folds * is_local, problems, ambiguous)


def usual_times(column: Column, settings: PayloadSettings, name: str) -> NDArray[np.int64] | None:
    """As `parse_times`, at once, if all are numbers of one unit since 1970, from 2001 to 2255."""
    if settings.time_format or not column or type(column[0]) not in (int, float):
        return None
    numbers: NDArray[Any]
    try:
        numbers = integers(column, len(column))
    except OverflowError:
        if set(map(type, column)) - {int, float} or not max(map(abs, column)) < 2**53:
            return None
        numbers = np.array(column)
    low, high = numbers.min().item(), numbers.max().item()
    unit = unit_in_name(name) if settings.time_unit == "auto" else settings.time_unit
    size = _NANOSECONDS.get(_unit_by_size(low) if unit == "auto" else unit, 0)
    if not 10**18 <= low * size <= high * size < 9 * 10**18:
        return None
    nanos = numbers.astype(np.int64, copy=False) * size
    if numbers.dtype.kind == "f":
        nanos += np.rint(numbers % 1 * (size // 1000)).astype(np.int64) * 1000
    return nanos // 1000


def _iso_times(column: Column) -> tuple[NDArray[np.int64], bool] | None:
    """As `_read_time`, at once, if all are ISO 8601 since 1970, with one offset or none."""
    if not (column and type(column[0]) is str and (first := _ISO.fullmatch(column[0]))):
        return None
    with suppress(TypeError, ValueError, BadTimeError):
        text = "\n".join(column) + "\n"
        shapes = text.encode().translate(_ZEROS)
        alike = shapes == shapes[: first.end() + 1] * len(column)
        spelt = () if alike else map(_ISO.fullmatch, set(shapes.decode().splitlines()))
        texts = text.split(first[1] + "\n")[:-1]
        if len(texts) == len(column) and all(
            one and bool(one[1]) == bool(first[1]) for one in spelt
        ):
            midnight, is_local = read_date("1970-01-01T00:00" + first[1], "auto", False)
            micros = np.array(texts, "M8[us]").view(np.int64) + midnight
            return (micros, is_local) if 0 <= micros.min() <= micros.max() < LATEST - DAY else None
    return None


def _read_time(value: Any, unit: TimeUnit, settings: PayloadSettings) -> Moment | None:
    if form := settings.time_format:
        moment = _from_format(_as_text(value)[:_LONGEST], form)
    elif type(value) is str:
        moment = _from_text(value[:_LONGEST].strip(), unit, settings)
    elif type(value) is int or (type(value) is float and math.isfinite(value)):
        moment = _from_number(value, unit)
    elif value is None or type(value) is float:
        return None
    else:
        raise BadTimeError("is not a time")
    if moment and not EARLIEST <= moment[0] <= LATEST:
        raise BadTimeError(_OUTSIDE)
    return moment


def _from_format(text: str, form: str) -> Moment | None:
    if moment := read_formatted(text, form):
        return _from_datetime(moment)
    # `swcpd send` writes a table's times so, and one settings file serves both ends.
    if (iso := _ISO.fullmatch(text)) and iso[1]:
        return read_date(text, "auto", False)
    if means_missing(text):
        return None
    raise BadTimeError(f"does not fit time_format, {form!r}")


def _from_datetime(moment: datetime) -> Moment:
    since = moment - datetime(1970, 1, 1, tzinfo=moment.tzinfo and UTC)
    return since // timedelta(microseconds=1), not moment.tzinfo


def _from_text(text: str, unit: TimeUnit, settings: PayloadSettings) -> Moment | None:
    if _ISO.fullmatch(text):
        with suppress(ValueError):  # Such as a leap second.
            return _from_datetime(datetime.fromisoformat(text))
    if whole := _WHOLE.fullmatch(text):
        return _from_number(int(whole[1] or whole[2]), unit)
    if _NUMBER.fullmatch(text):
        return _read_time(float(text.replace(",", ".")), unit, settings)
    if means_missing(text):
        return None
    seconds = 0
    if plain := _PLAIN_CLOCK.fullmatch(text):  # Then each day is read only once.
        text = plain[1] + " 0:00"
        seconds = int(plain[2]) * 3600 + int(plain[3]) * 60 + int(plain[4] or 0)
    start, is_local = read_date(text, settings.date_order, settings.timezone != "UTC")
    return start + seconds * SECOND, is_local


def _from_number(number: float, unit: TimeUnit) -> Moment:
    if abs(number) >= 2**63:
        raise BadTimeError(_OUTSIDE)
    if unit == "days":
        return round((number - _SERIAL_1970) * (DAY / 1000)) * 1000, True
    if unit == "auto" and number >= _PACKED[0][0]:
        for origin in _TICKS_AT_1970:
            if _TICKS_RANGE[0] <= number - origin < _TICKS_RANGE[1]:
                return int(number - origin) // 10, False
        unit = "digits" if any(low <= number < high for low, high in _PACKED) else unit
    if unit == "digits":
        digits = str(int(number))
        return read_date(f"{digits[:8]}T{digits[8:]:0<4}", "auto", False)
    size = _NANOSECONDS[_unit_by_size(number) if unit == "auto" else unit]
    return math.floor(number) * size // 1000 + round(number % 1 * (size // 1000)), False


def _unit_by_size(number: float) -> str:
    """Seconds reach the year 5138, and the other units begin in 1973."""
    size = abs(number)
    return "s" if size < 10**11 else "ms" if size < 10**14 else "us" if size < 10**17 else "ns"


def settle(column: Column, settings: PayloadSettings, name: str = "") -> PayloadSettings:
    """The settings, with the date order or the time unit filled in where a column proves them.

    >>> settle(["01/02/2026 10:00", "13/02/2026 10:00"], PayloadSettings()).date_order
    'dmy'
    """
    if settings.time_format:
        return settings
    if settings.date_order == "auto":
        orders = proven_orders(text for text in column if type(text) is str)
        if len(orders) > 1:
            raise FixSettingsError(
                "some dates put the day first and others the month; "
                'set date_order to "dmy" or "mdy", and the others will be skipped'
            )
        settings = replace(settings, date_order=next(iter(orders), "auto"))
    if settings.time_unit == "auto" and _are_spreadsheet_days(column, name):
        settings = replace(settings, time_unit="days")
    if settings.time_unit == "auto" and _are_dates_in_digits(column, name):
        settings = replace(settings, time_unit="digits")
    return settings


def join_times(
    names: Sequence[str], columns: Sequence[Column], settings: PayloadSettings
) -> Column:
    """One column of times from the named ones that hold its parts, largest unit first.

    >>> join_times(["date", "hour"], [["2026-01-13"], [14]], PayloadSettings())
    ['2026-01-13 14:00']
    """
    if len(columns) == 1:
        return columns[0]
    if form := settings.time_format:
        return [_join_to_fit(parts, form) for parts in zip(*columns, strict=True)]
    if len(columns) == 2 and _HOUR_WORDS.isdisjoint(words(names[1])):
        return list(map(join_date, *columns))
    return list(map(_join_units, *columns))


def _join_to_fit(parts: Sequence[Any], form: str) -> str:
    texts = list(map(_as_text, parts))
    ways = " ".join(texts), "".join(texts), texts[-1], texts[0]
    return next((way for way in ways if read_formatted(way[:_LONGEST], form)), ways[0].strip())


def _join_units(*parts: Any) -> Any:
    """A day, or a year, month and day, and then any of the hour, the minute and the second."""
    day, *clock = map(_as_text, parts)
    if len(day) == 4 and day.isdigit() and len(clock) >= 2:
        day, clock = f"{day}-{clock[0]}-{clock[1]}", clock[2:]
    day = _MIDNIGHT.sub("", day)
    if not any(clock) or ":" in day or (day.isdigit() and not _DIGITS.fullmatch(day)):
        return day  # Such as a whole time, with its hour repeated beside it.
    if len(clock) == 1 and len(clock[0]) in (3, 4) and clock[0].isdigit():
        clock = [clock[0][:-2], clock[0][-2:]]
    elif len(clock) == 1 and ":" not in clock[0]:
        clock.append("0")
    pieces = (part.partition(".") for part in clock)
    return f"{day} " + ":".join(whole.zfill(2) + mark + rest for whole, mark, rest in pieces)


def _as_text(value: Any) -> str:
    text = "" if value is None else str(value).strip()
    return text.removesuffix(".0") if text[:-2].isdigit() else text


@lru_cache(maxsize=4096)
def read_formatted(text: str, form: str) -> datetime | None:
    """The time that a text spells in the codes of strptime, if it does."""
    try:
        moment = datetime.strptime(text, form) if len(text) < _LONGEST else None
    except (ValueError, re.error):  # The second is for a code that stands twice.
        return None
    if moment and "%Z" in form and not moment.tzinfo:
        # strptime takes UTC, GMT and this machine's own zone, and then forgets which it was.
        return moment.replace(tzinfo=UTC) if re.search("UTC|GMT", text, re.IGNORECASE) else None
    return moment


def join_date(date: Any, time: Any) -> Any:
    """One time from a field that holds the day and one that may hold only the time of day.

    >>> join_date("2026-01-13 00:00:00", "14:30"), join_date(20260113, 93005)
    ('2026-01-13 14:30', '20260113T093005')
    """
    if type(time) is str and date and _DOTTED_CLOCK.fullmatch(time):
        time = time.replace(".", ":")
    if type(time) is str and ":" in time[:3]:
        day = str(date).strip()
        return f"{_MIDNIGHT.sub('', day) if ':' in day else day} {time}" if date else time
    day, clock = str(date).strip(), str(time).strip()
    if on_day_zero := _DAY_ZERO.match(clock):
        return join_date(date, clock[on_day_zero.end() :])
    if len(day) == 8 and _DIGITS.fullmatch(day) and len(clock) <= 6 and clock.isdigit():
        return f"{day}T{clock:0>6}"
    if len(day) == 5 and day.isdigit() and _DAY_FRACTION.fullmatch(clock):
        return day + clock[1:]
    return time


def _are_spreadsheet_days(column: Column, name: str) -> bool:
    micros = parse_times(column[:1000], PayloadSettings()).micros
    days = micros[micros != NO_TIME] / SECOND
    low, high = _SERIAL_RANGE
    if unit_in_name(name) != "auto" or not len(days) or days.min() < low or days.max() > high:
        return False
    # Counted seconds end after a few decimals, and fractions of a day do not.
    endless = np.abs(days * 1000 - np.rint(days * 1000)) > 1e-4
    whole_seconds = np.abs(days * 86_400 - np.rint(days * 86_400)) < 0.1
    return "date" in "".join(words(name)) or bool(endless.any() and whole_seconds.all())


def _are_dates_in_digits(column: Column, name: str) -> bool:
    """Counted seconds would soon give a 13th month or a 40th day."""
    cells = [text for text in map(str, column[:1000]) if not means_missing(text)]
    enough = len(set(cells)) > 100 or ("date" in words(name) and bool(cells))
    return enough and unit_in_name(name) == "auto" and all(map(_DIGITS.fullmatch, cells))
