"""Where in its local week a device is."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c

DAY_MINUTES = 24 * 60
WEEK_MINUTES = 7 * DAY_MINUTES
WORKING_DAYS = 5

_FIXED_ZONE = re.compile(r"UTC(?:([+-])(\d\d):(\d\d))?")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)  # A Thursday.
_QUARTERS = (-719_160 * 96, 2_932_895 * 96)  # Of an hour, within the years 1 to 9999.


def minute_of_week(times: Array, timezone: str) -> Array:
    """Minutes since Monday began, on the zone's clocks.

    >>> minute_of_week(np.array([1_767_571_200_000_000]), "Europe/Berlin")
    array([60])
    """
    minutes = times // (60 * c.SECOND)
    return np.asarray((minutes + _offsets(minutes, timezone) + 3 * DAY_MINUTES) % WEEK_MINUTES)


def _offsets(minutes: Array, timezone: str) -> Array | int:
    if fixed := _FIXED_ZONE.fullmatch(timezone):
        return int(f"{fixed[1]}{60 * int(fixed[2]) + int(fixed[3])}") if fixed[1] else 0
    # Clocks change on a quarter of an hour.
    quarters, which = np.unique((minutes // 15).clip(*_QUARTERS), return_inverse=True)
    offsets = np.array([_offset(quarter, timezone) for quarter in quarters.tolist()])
    return offsets[which].reshape(minutes.shape)


@lru_cache(maxsize=4096)
def _offset(quarter: int, timezone: str) -> int:
    local = (_EPOCH + timedelta(minutes=15 * quarter)).astimezone(ZoneInfo(timezone))
    return (local.utcoffset() or timedelta(0)) // timedelta(minutes=1)
