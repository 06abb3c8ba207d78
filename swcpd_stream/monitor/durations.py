"""Spans of event time, in microseconds."""

from datetime import timedelta

SECOND = 1_000_000
MINUTE = 60 * SECOND
DAY = 86_400 * SECOND
YEAR = 365 * DAY
NEVER = 2**63 - 1

# A time this far from its neighbours counts only once this many readings in a row agree with it.
JUMP = DAY
CONFIRMATIONS = 3


def microseconds(duration: timedelta) -> int:
    return duration // timedelta(microseconds=1)
