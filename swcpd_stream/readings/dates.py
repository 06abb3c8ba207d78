"""Written dates and times of day, and the zones that they are in.

dateutil fills what a text lacks from today's date, which would break replay, and inverts `GMT+1`.
"""

import re
from collections.abc import Hashable, Iterable
from datetime import date, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.payload_settings import DateOrder

SECOND = 1_000_000
DAY = 86_400 * SECOND
EARLIEST, LATEST = -719_162 * DAY, 2_932_897 * DAY - 1  # The years 1 to 9999.

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {"sept": 9} | {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3])
}
# In these patterns, 0 stands for any digit.
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_DAY = r"(?P<day>00?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?P<hour>00?)(?P<mark>[:.-])(?P<minute>00)"
    r"(?:(?P=mark)(?P<second>00)(?:(?:[.,]|:(?=000))(?P<fraction>0+))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ELAPSED = _CLOCK.replace("00?", "0{1,4}", 1)  # Without a date, the hours may go past 24.
_PACKED_CLOCK = r"(?P<hour>00)(?P<minute>00)(?:(?P<second>00)(?:[.,](?P<fraction>0+))?)?"
# Hours ahead of UTC. CST, IST, BST and the like each stand for several zones, so they are absent.
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"eet": 2, "eest": 3, "msk": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11},
    **{"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_FIXED_ZONE = re.compile(r"\b(?:UTC|GMT) ?([+-])([01]?\d)(?::?([0-5]\d))?\b", re.IGNORECASE)
_ZONE = (
    r" ?(?P<zone>z|[a-z]{2,3}[tcsz]|msk)?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>00?)(?::?(?P<zone_minute>00))?"
    r"(?: [a-z]{3,5}| ?\[[a-z_/]+\]| \([a-z ]+\))?)?"
)
_DATES = (
    r"(?P<year>0000)(?P<gap>[-/.])(?P<month>00?)(?P=gap)(?P<day>00?)",
    r"(?P<first>00?)(?P<gap>[-/.])(?P<other>00?)(?P=gap)(?P<year>0000)",
    r"(?P<first>00?)(?P<gap>[-/.])(?P<other>00?)(?P=gap)(?P<year>00)",
    r"(?P<year>0000)[年년] ?(?P<month>00?)[月월] ?(?P<day>00?)[日일]",
    rf"{_DAY}[ /-]?{_NAME}[ ,/-]*(?P<year>0000|00)",
    rf"{_NAME}[ /-]+{_DAY}[ ,/-]+(?P<year>0000)",
    rf"(?P<year>0000)[ /-]{_NAME}[ /-](?P<day>00?)",
)
_SPELLINGS = [
    re.compile(spelling.replace("0", "[0-9]"))
    for spelling in (
        *(rf"{_WEEKDAY}{date}(?:(?:[t_:]|,? +| at | @ ){_CLOCK}{_ZONE})?" for date in _DATES),
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)[t _-]?{_PACKED_CLOCK}{_ZONE}",
        rf"(?P<year>0000)(?P<month>00)(?P<day>00)[t _-]{_CLOCK}{_ZONE}",
        rf"{_WEEKDAY}{_NAME} +{_DAY} {_CLOCK}{_ZONE} (?P<year>0000)",
        rf"(?=0+:){_ELAPSED}{_ZONE}",
    )
]

_YEAR_LAST = re.compile(rf"^ *{_WEEKDAY}(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d)", re.I | re.M | re.A)
_EITHER_ORDER = 'may have the day or the month first; set date_order to "dmy" or "mdy"'
_ANY_ORDER = 'may have the day, month or year first; set date_order to "dmy", "mdy" or "ymd"'

Numbers = NDArray[np.int64]
Moment = tuple[int, bool]  # Microseconds since 1970, and whether by a local clock and not by UTC.


class BadTimeError(Exception):
    """Refuse the time. The message goes on from "the time X"."""


class AmbiguousDateError(BadTimeError):
    """Find out the order of day and month, and try again."""


@lru_cache(maxsize=4096)
def read_date(text: str, order: DateOrder, has_timezone: bool) -> Moment:
    """A time of day alone is one of 1 January 1970.

    >>> read_date("2 Jan 1970 01:00 CET", "auto", False), read_date("1/1/70", "auto", False)
    ((86400000000, False), (0, True))
    """
    text = re.sub(r"[^\S ]", " ", text).strip().lower()
    match = next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)
    parts = match.groupdict("") if match else {}
    if not parts or parts.get("name", "may") not in _MONTH_NUMBERS:
        raise BadTimeError(
            "is not a time; set time_format to its spelling, or time to a field or @none"
        )
    zone = parts["zone"]
    if zone and not (zone in _ZONE_HOURS or parts["sign"] or has_timezone):
        raise BadTimeError("ends in letters that fix no offset; set timezone")
    try:
        clock, offset = _clock(parts), _offset(parts)
        local = clock + (_days(parts, order) * DAY if "year" in parts else 0)
    except ValueError:
        hint = "" if order == "auto" else f' with date_order = "{order}"'
        raise BadTimeError(f"is not a real date and time{hint}") from None
    return local - (offset or 0), offset is None


def _days(parts: dict[str, str], order: DateOrder) -> int:
    """Since 1970."""
    year, doubt = parts["year"], None
    if "first" not in parts:
        month, day = parts.get("month") or _MONTH_NUMBERS[parts["name"]], parts["day"]
    elif order == "ymd" and len(year) == 2:
        year, month, day = parts["first"].zfill(2), parts["other"], year
    elif order == "mdy":
        month, day = parts["first"], parts["other"]
    elif order == "dmy" or parts["gap"] == ".":  # With dots, the day comes first.
        day, month = parts["first"], parts["other"]
    else:
        month, day = sorted([parts["first"], parts["other"]], key=int)
        if len(year) == 2 and parts["gap"] == "-":  # As in 26-01-13.
            doubt = _ANY_ORDER
        elif int(month) < int(day) <= 12:
            doubt = _EITHER_ORDER
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    days = (date(century + int(year), int(month), int(day)) - date(1970, 1, 1)).days
    if doubt:
        raise AmbiguousDateError(doubt)
    return days


def _clock(parts: dict[str, str]) -> int:
    hour, minute, second = (int(parts[part] or 0) for part in ("hour", "minute", "second"))
    half = parts.get("half")
    if minute > 59 or second > 60 or (half and hour > 12):  # 60 is a leap second.
        raise ValueError
    hour = hour % 12 + 12 * (half == "p") if half else hour
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + int(parts["fraction"][:6].ljust(6, "0"))
    if hour > 23 and clock != DAY and "year" in parts:
        raise ValueError
    return clock


def _offset(parts: dict[str, str]) -> int | None:
    if parts["sign"]:
        hours, minutes = int(parts["zone_hour"]), int(parts["zone_minute"] or 0)
        if hours > 23 or minutes > 59:
            raise ValueError
        return int(f"{parts['sign']}{hours * 60 + minutes}") * 60 * SECOND
    if "year" not in parts:
        return 0
    return _ZONE_HOURS[parts["zone"]] * 3600 * SECOND if parts["zone"] in _ZONE_HOURS else None


def proven_orders(texts: Iterable[str]) -> set[DateOrder]:
    """The orders of day, month and year that these dates prove."""
    dates = set(_YEAR_LAST.findall("\n".join(texts)))
    short = {(int(first), int(last)) for first, _, _, last in dates if len(last) == 2}
    # Days pass within one year, whereas years do not pass within one day.
    steady = len({first for first, _ in short}) == 1
    if steady and any(first > 12 and (first, last + 1) in short for first, last in short):
        return {"ymd"}
    pairs = [(int(a), int(b)) for a, gap, b, year in dates if len(year) == 4 or gap != "-"]
    return {"dmy" if a > b else "mdy" for a, b in pairs if min(a, b) <= 12 < max(a, b) <= 31}


def fixed_zone(text: str) -> str | None:
    """The offset that a text states, spelt as a value of `timezone`.

    >>> fixed_zone("Date Time, GMT-05:00"), fixed_zone("utc+1"), fixed_zone("Time (UTC)")
    ('UTC-05:00', 'UTC+01:00', None)
    """
    found = _FIXED_ZONE.search(text)
    return f"UTC{found[1]}{found[2]:0>2}:{found[3] or '00'}" if found else None


def to_utc(local: Numbers, timezone: str) -> tuple[Numbers, Numbers | None]:
    """The times, and where a zone has rules their *folds*.

    When summer time ends, an hour occurs twice. A time in it is taken for its first occurrence, and
    its fold says how much later the second is. All other folds are 0.
    """
    if timezone == "UTC":
        return local, None
    if fixed := _FIXED_ZONE.fullmatch(timezone):
        minutes = int(f"{fixed[1]}{60 * int(fixed[2]) + int(fixed[3] or 0)}")
        return local - minutes * 60 * SECOND, None
    zone, quarter = ZoneInfo(timezone), 900 * SECOND  # Clocks change on a quarter of an hour.
    quarters, which = np.unique(np.clip(local, EARLIEST, LATEST) // quarter, return_inverse=True)
    moments = [datetime(1970, 1, 1) + timedelta(minutes=15 * n) for n in quarters.tolist()]
    offsets = [[zone.utcoffset(one.replace(fold=fold)) for one in moments] for fold in (0, 1)]
    first, second = np.array(offsets, "m8[us]").view(np.int64)[:, which]
    return local - first, np.maximum(first - second, 0)


class Folds:
    """Tells the two occurrences of an hour apart by the order of each series' times."""

    def __init__(self) -> None:
        self._series: dict[Hashable, tuple[int, int, int]] = {}  # First time, last time, count.

    def resolve(self, series: Iterable[Hashable], times: Numbers, folds: Numbers) -> Numbers:
        """A time that would turn its series back is of the other occurrence.

        A small step back is only a late reading, unless readings are so rare that one stands still.
        """
        resolved = times.tolist()
        for row, (key, fold) in enumerate(zip(series, folds.tolist(), strict=True)):
            if (time := resolved[row]) < EARLIEST:
                continue
            first, last, count = self._series.get(key) or (time, time, 0)
            if fold and count:
                is_rising, is_rare = (
                    last >= first,
                    2 * abs(last - first) >= fold * max(count - 1, 1),
                )
                back = last - time if is_rising else time + fold - last
                turns = (-fold if is_rare else fold) // 12 <= back <= 2 * fold
                resolved[row] = time = time + fold * (turns == is_rising)
            self._series[key] = first, time, count + 1
        return np.array(resolved, np.int64)
