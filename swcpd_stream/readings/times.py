"""A column of times, as numbers or text, to microseconds since 1970."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings.batch import NO_TIME, Rows
from swcpd_stream.readings.dates import (
    DAY,
    EARLIEST,
    LATEST,
    SECOND,
    Dates,
    fixed_zone,
    match_template,
    zone_offsets,
)
from swcpd_stream.readings.fields import unit_in_name, words
from swcpd_stream.readings.lists import LARGE_WHOLE, packed_as
from swcpd_stream.readings.numbers import means_missing
from swcpd_stream.readings.payload_settings import DateOrder, PayloadSettings, TimeUnit

Column = Sequence[Any] | NDArray[Any]

_ZEROS = bytes.maketrans(b"123456789", b"000000000")
_NUMBER = re.compile(rb" *[+-]?(?:0+(?:[.,]0*)?|\.0+)(?:[eE][+-]?0{1,3})? *")
_WHOLE = re.compile(rb" *[+-]?0{1,19} *")
_LONGEST = 80
_OUTSIDE = "lies outside the years 1 to 9999; check time_unit"

_UNIT_NAMES = ("s", "ms", "us", "ns", "min", "h")
_UNIT_LIMITS = (10**11, 10**14, 10**17)  # Seconds reach the year 5138, and the rest begin in 1973.
_MULTIPLIERS = np.array([SECOND, 1000, 1, 1, 60 * SECOND, 3600 * SECOND])
_DIVISORS = np.array([1, 1, 1, 1000, 1, 1])
# Dates in digits, to the minute and to the second. As milliseconds, they are 1976 and after 2500.
_TO_THE_MINUTE = (197_001_010_000, 210_001_010_000)
_TO_THE_SECOND = (19_700_101_000_000, 21_000_101_000_000)
# Windows, OPC UA and .NET count tenths of a microsecond, from the years 1601 and 1. These are
# their counts at 1970. Their years 2000 to 2100 would be 1974 and 1990 as nanoseconds.
_TICKS_AT_1970 = (116_444_736 * 10**9, 621_355_968 * 10**9)
_TICKS_RANGE = (946_684_800 * 10**7, 4_102_444_800 * 10**7)
_DIGITS = re.compile(r" *(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d(?:[0-2]\d)?(?:\.0)? *")
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00(?:\.0+)?)?Z?|12:00(?::00)? AM)\Z")
_DAY_ZERO = re.compile(r"(?:1899-12-3[01]|30\.12\.1899|12/30/1899|30/12/1899|1900-01-01)[ T]")
_DOTTED_CLOCK = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")
_DAY_FRACTION = re.compile(r"0(?:[.,]\d+)?")
_DOT_NET = re.compile(rb"/Date\((0+)(?:[+-]0000)?\)/")
_ISO_WITH_ZONE = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:\d\d)")
_HOUR_WORDS = frozenset({"hour", "hr", "hh", "stunde"})
_NO_TIME_AT_ALL = "is not a time; set time_format to its spelling, or time to a field or @none"
_EITHER_ORDER = 'may have the day or the month first; set date_order to "dmy" or "mdy"'
_ANY_ORDER = 'may have the day, month or year first; set date_order to "dmy", "mdy" or "ymd"'
_SERIAL_1970 = 25_569  # Spreadsheets count days from the end of 1899.
_SERIAL_RANGE = (32_874, 54_789)  # 1990 to 2050.


@dataclass
class Times:
    """A parsed column. A time that is absent or has a problem is NO_TIME."""

    micros: NDArray[np.int64]
    problems: dict[int, str] = field(default_factory=dict)  # By row.
    ambiguous: int | None = None  # A row whose problem is that day and month could be swapped.


def parse_times(column: Column, settings: PayloadSettings, name: str = "") -> Times:
    """Each row's time depends on that row alone. The field's `name` may state a unit or an offset.

    >>> parse_times([1.5, "1970-01-01T01:00:02+01:00"], PayloadSettings()).micros.tolist()
    [1500000, 2000000]
    """
    unit = unit_in_name(name) if settings.time_unit == "auto" else settings.time_unit
    if settings.timezone == "UTC" and (zone := fixed_zone(name)):
        settings = replace(settings, timezone=zone)
    parser = _Parser(column, settings, unit)
    (parser.add_formatted if settings.time_format else parser.add)(np.arange(len(column)), column)
    return parser.times


def usual_times(column: Column, settings: PayloadSettings, name: str) -> NDArray[np.int64] | None:
    """As `parse_times`, if all are milliseconds since 1970. It is cheap even for a short column."""
    if settings.time_format or (numbers := _large_whole_numbers(column)) is None:
        return None
    unit = unit_in_name(name) if settings.time_unit == "auto" else settings.time_unit
    return numbers * 1000 if unit in ("auto", "ms") and _are_epoch_ms(numbers) else None


def settle(column: Column, settings: PayloadSettings, name: str = "") -> PayloadSettings:
    """The settings, with the date order or the time unit filled in where a column proves them.

    >>> settle(["01/02/2026 10:00", "13/02/2026 10:00"], PayloadSettings()).date_order
    'dmy'
    """
    if settings.time_format:
        return settings
    if settings.date_order == "auto":
        settings = replace(settings, date_order=_proven_order(column))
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


def _proven_order(column: Column) -> DateOrder:
    orders: set[DateOrder] = set()
    for template, _, chars in _by_template([text for text in column if isinstance(text, str)]):
        if match := match_template(template):
            orders |= Dates(match, chars).orders()
    if "ymd" in orders:  # Its years pass for days over 12.
        return "ymd"
    if len(orders) > 1:
        raise FixSettingsError(
            "some dates put the day first and others the month; "
            'set date_order to "dmy" or "mdy", and the others will be skipped'
        )
    return orders.pop() if orders else "auto"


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


def _by_template(texts: Column) -> Iterator[tuple[bytes, Rows, NDArray[np.uint8]]]:
    """Each template, with its rows and their characters."""
    if not len(texts):
        return
    joined = _ascii("\n".join(texts) + "\n")
    zeroed = joined.translate(_ZEROS)
    first = zeroed[: zeroed.index(b"\n") + 1]
    chars = np.frombuffer(joined, np.uint8)
    if len(first) <= _LONGEST and zeroed == first * len(texts):
        yield first[:-1], np.arange(len(texts)), chars.reshape(len(texts), -1)[:, :-1]
        return
    templates = zeroed.split(b"\n")[:-1]
    if len(templates) != len(texts):
        yield from _by_template([text.replace("\n", " ") for text in texts])
        return
    starts = np.cumsum([0, *map(len, templates)]) + np.arange(len(texts) + 1)
    groups = defaultdict(list)
    for row, template in enumerate(templates):
        groups[template if len(template) < _LONGEST else b"!"].append(row)
    for template, rows in groups.items():
        yield template, np.array(rows), chars[starts[rows, None] + np.arange(len(template))]


def _ascii(text: str) -> bytes:
    if not text.isascii():
        text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{NARROW NO-BREAK SPACE}", " ")
    return text.encode("ascii", "replace").replace(b"?", b"!")


def _large_whole_numbers(values: Column) -> NDArray[np.int64] | None:
    if not len(values) or type(values) is not list or type(values[0]) is not int:
        return None
    if (packed := packed_as(LARGE_WHOLE, values)) is None:
        return None
    numbers = np.frombuffer(packed, [("tag", "u1"), ("value", ">i8")])["value"].astype(np.int64)
    return numbers if numbers.min() >= 0 else None


def _are_epoch_ms(numbers: NDArray[Any]) -> bool:
    """The commonest times of all, which need no second look."""
    return bool(len(numbers) and 10**12 <= numbers.min() <= numbers.max() < 10**13)


def _ticks_as_microseconds(numbers: NDArray[Any]) -> NDArray[Any]:
    for origin in _TICKS_AT_1970:
        ticks = (numbers >= origin + _TICKS_RANGE[0]) & (numbers < origin + _TICKS_RANGE[1])
        if ticks.any():
            numbers = np.where(ticks, (numbers - origin) // 10, numbers)
    return numbers


class _Parser:
    def __init__(self, column: Column, settings: PayloadSettings, unit: TimeUnit) -> None:
        self.times = Times(np.full(len(column), NO_TIME))
        self._column, self._settings, self._unit = column, settings, unit

    def add(self, rows: Rows, values: Column) -> None:
        if isinstance(values, np.ndarray) and values.dtype.kind in "if":
            self._add_numbers(rows, values)
            return
        if (large := _large_whole_numbers(values)) is not None:
            self._add_numbers(rows, large)
            return
        kinds = set(map(type, values))
        if len(kinds) > 1:
            for kind in kinds:
                chosen = [at for at, value in enumerate(values) if type(value) is kind]
                self.add(rows[chosen], [values[at] for at in chosen])
        elif kinds <= {str, np.str_}:
            self._add_texts(rows, values)
        elif kinds == {int}:
            self._add_whole_numbers(rows, values)
        elif kinds == {float}:
            self._add_numbers(rows, np.array(values))
        elif kinds != {type(None)}:
            self._refuse(rows, "is not a time")

    def add_formatted(self, rows: Rows, values: Column) -> None:
        form = self._settings.time_format or ""
        texts = [_as_text(value)[:_LONGEST] for value in values]
        moments = [read_formatted(text, form) for text in texts]
        if read := [at for at, moment in enumerate(moments) if moment]:
            known = list(filter(None, moments))
            micros = np.array([one.replace(tzinfo=None) for one in known], "M8[us]").view(np.int64)
            if known[0].tzinfo is None:
                micros = micros - zone_offsets(micros, self._settings.timezone)
            else:
                offsets = np.array([one.utcoffset() for one in known], "m8[us]")
                micros = micros - offsets.view(np.int64)
            self._keep(rows[read], micros)
        left = [at for at, one in enumerate(moments) if not (one or means_missing(texts[at]))]
        # `swcpd send` writes a table's times so, and one settings file serves both ends.
        plain = [at for at in left if _ISO_WITH_ZONE.fullmatch(texts[at])]
        self._add_texts(rows[plain], [texts[at] for at in plain])
        self._refuse(np.setdiff1d(rows[left], rows[plain]), f"does not fit time_format, {form!r}")

    def _add_texts(self, rows: Rows, texts: Column) -> None:
        for template, chosen, chars in _by_template(texts):
            if _NUMBER.fullmatch(template):
                spelt = np.ascontiguousarray(chars).view(f"S{len(template)}").ravel().tolist()
                if _WHOLE.fullmatch(template):
                    self._add_whole_numbers(rows[chosen], list(map(int, spelt)))
                else:
                    numbers = [float(text.replace(b",", b".")) for text in spelt]
                    self._add_numbers(rows[chosen], np.array(numbers))
            elif match := match_template(template):
                self._add_dates(rows[chosen], Dates(match, chars))
            elif wrapped := _DOT_NET.fullmatch(template):
                digits = chars[:, slice(*wrapped.span(1))]
                self._add_whole_numbers(rows[chosen], [int(bytes(row)) for row in digits])
            elif not means_missing(template.decode()):
                self._refuse(rows[chosen], _NO_TIME_AT_ALL)

    def _add_dates(self, rows: Rows, dates: Dates) -> None:
        order = self._settings.date_order
        if dates.unknown_zone and self._settings.timezone == "UTC":
            self._refuse(rows, "ends in letters that fix no offset; set timezone")
            return
        micros, valid, ambiguous = dates.read(order, self._settings.timezone)
        ambiguous &= valid
        self._keep(rows, micros, valid & ~ambiguous)
        hint = "" if order == "auto" else f' with date_order = "{order}"'
        self._refuse(rows[~valid], f"is not a real date and time{hint}")
        self._refuse(rows[ambiguous], _ANY_ORDER if dates.year_may_lead else _EITHER_ORDER)
        if ambiguous.any():
            self.times.ambiguous = int(rows[ambiguous][0])

    def _add_whole_numbers(self, rows: Rows, numbers: Column) -> None:
        try:
            self._add_numbers(rows, np.fromiter(numbers, np.int64, len(numbers)))
        except OverflowError:
            fits = np.array([-(2**63) <= number < 2**63 for number in numbers])
            self._refuse(rows[~fits], _OUTSIDE)
            self._add_whole_numbers(rows[fits], list(compress(numbers, fits)))

    def _add_numbers(self, rows: Rows, numbers: NDArray[Any]) -> None:
        if self._unit in ("auto", "ms") and numbers.dtype == np.int64 and _are_epoch_ms(numbers):
            self.times.micros[rows] = numbers * 1000
            return
        if numbers.dtype.kind == "f":
            fits = np.abs(numbers) < 2.0**63
            self._refuse(rows[np.isfinite(numbers) & ~fits], _OUTSIDE)
            rows, numbers = rows[fits], numbers[fits]
        if self._unit == "days":
            self._add_days(rows, numbers)
            return
        if self._unit == "digits":
            self._add_digits(rows, numbers)
            return
        if self._unit == "auto":
            numbers = _ticks_as_microseconds(numbers)
            packed = (numbers >= _TO_THE_MINUTE[0]) & (numbers < _TO_THE_MINUTE[1])
            packed |= (numbers >= _TO_THE_SECOND[0]) & (numbers < _TO_THE_SECOND[1])
            if packed.any():
                self._add_digits(rows[packed], numbers[packed])
                rows, numbers = rows[~packed], numbers[~packed]
            unit = sum((np.abs(numbers) >= limit).view(np.int8) for limit in _UNIT_LIMITS)
        else:
            unit = _UNIT_NAMES.index(self._unit)
        multiplier, divisor = _MULTIPLIERS[unit], _DIVISORS[unit]
        near = np.abs(numbers * (multiplier / divisor)) < 2.0 * LATEST  # Beyond, int64 overflows.
        whole = np.floor(numbers) if numbers.dtype.kind == "f" else numbers
        micros = whole.astype(np.int64) * multiplier
        if numbers.dtype.kind == "f":
            micros += np.rint((numbers - whole) * multiplier).astype(np.int64)
        micros = micros // divisor if np.any(divisor > 1) else micros
        self._keep(rows, np.where(near, micros, LATEST + 1))

    def _add_digits(self, rows: Rows, numbers: NDArray[Any]) -> None:
        digits = map(str, numbers.astype(np.int64).tolist())
        self._add_texts(rows, [f"{text[:8]}T{text[8:]:0<4}" for text in digits])

    def _add_days(self, rows: Rows, days: NDArray[Any]) -> None:
        milliseconds = np.rint((np.clip(days, -1e7, 1e7) - _SERIAL_1970) * (DAY / 1000))
        local = milliseconds.astype(np.int64) * 1000
        self._keep(rows, local - zone_offsets(local, self._settings.timezone))

    def _keep(
        self, rows: Rows, micros: NDArray[np.int64], valid: NDArray[np.bool_] | bool = True
    ) -> None:
        inside = (micros >= EARLIEST) & (micros <= LATEST)
        self.times.micros[rows] = np.where(inside & valid, micros, NO_TIME)
        self._refuse(rows[~inside & valid], _OUTSIDE)

    def _refuse(self, rows: Rows, problem: str) -> None:
        for row in rows.tolist():
            value = self._column[row]
            shown = repr(str(value[:_LONGEST])) if isinstance(value, str) else str(value)[:_LONGEST]
            self.times.problems[row] = f"the time {shown} {problem}"
