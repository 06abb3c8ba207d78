"""The stretches of time that an iCalendar file names, with recurring entries spelt out."""

import re
from collections.abc import Iterator
from datetime import datetime, tzinfo
from itertools import islice
from typing import NamedTuple

from ical.calendar_stream import IcsCalendarStream
from ical.compat import enable_compat_mode
from ical.compat.dtstart_until_compat import enable_dtstart_until_compat
from ical.compat.timezone_compat import enable_extended_timezones
from ical.event import EventStatus
from ical.exceptions import CalendarError
from ical.timeline import calendar_timeline

from swcpd_stream.readings.files.source import Source, read_text

MOST_LETTERS = 4 * 2**20
MOST_OCCURRENCES = 20_000  # Those before the range count too, for each takes time to pass.


class Occurrence(NamedTuple):
    start: datetime
    end: datetime
    summary: str


def read_calendar(path: str, start: datetime, end: datetime, zone: tzinfo) -> list[Occurrence]:
    """Those that overlap a range. Whole days, and times without a zone, are in `zone`."""
    source, text = Source(path), ""
    for piece in read_text(source, None):
        if len(text := text + piece) > MOST_LETTERS:
            raise source.error(
                f"a calendar may have {MOST_LETTERS // 2**20} MB; export fewer years"
            )
    found = []
    try:
        for number, one in enumerate(islice(_occurrences(text, zone), MOST_OCCURRENCES + 1)):
            if one.start >= end:
                break
            if number == MOST_OCCURRENCES:
                raise source.error(f"its entries occur over {number:,} times; let fewer recur")
            if one.end > max(start, one.start):
                found.append(one)
    except (CalendarError, ValueError, OverflowError) as error:
        cause = " ".join(str(error).split())[:200]
        raise source.error(f"cannot be read as iCalendar ({cause})") from None
    return found


def _occurrences(text: str, zone: tzinfo) -> Iterator[Occurrence]:
    # Spaces at the end of a line count only where the next line goes on with it.
    text = re.sub(r"(?<![ \t])[ \t]++\n(?![ \t])", "\n", text.strip() + "\n")
    # Told that a file is Outlook's, it would also pass over a zone that it does not know.
    with enable_compat_mode(""), enable_extended_timezones(), enable_dtstart_until_compat():
        calendars = IcsCalendarStream.from_ics(text).calendars
    if not calendars:
        raise ValueError("it has no BEGIN:VCALENDAR")
    for event in calendar_timeline([one for each in calendars for one in each.events], zone):
        if event.status != EventStatus.CANCELLED:
            span = event.timespan_of(zone)
            yield Occurrence(span.start, span.end, event.summary or "")
