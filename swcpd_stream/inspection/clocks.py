"""Find the time from the data, where the names of the fields do not show it."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.inspection.columns import Column
from swcpd_stream.inspection.series import Groups, Numbers, runs_one_way, share, steps
from swcpd_stream.readings.settings import PayloadSettings
from swcpd_stream.readings.times import parse_times

_RECENT = (1.26e9, 2.21e9)  # The years 2010 to 2039, in seconds.
_EPOCHS_FROM = 1e8  # Smaller numbers of seconds count from some start of their own.
_TOTALS = frozenset({"wh", "kwh", "energy", "total", "count", "counter", "bytes", "pulses", "hz"})
_ELAPSED = frozenset({"t", "elapsed", "seconds", "secs", "sec", "millis", "tick", "ticks"})
_ZONED = re.compile(r"\dz|utc|gmt|:\d\d(?:[.,]\d+)? ?(?:[+-]\d\d|[a-z]{3})", re.IGNORECASE)


def _seconds(column: Column, payload: PayloadSettings) -> Numbers:
    """Either order of day and month will do to tell a date from other text."""
    seconds = column.seconds(payload)
    if column.is_text and payload.date_order == "auto":
        return np.fmax(seconds, column.seconds(replace(payload, date_order="dmy")))
    return seconds


def is_recent(seconds: Numbers) -> bool:
    return share((seconds > _RECENT[0]) & (seconds < _RECENT[1])) >= 0.9


def holds_time(column: Column, payload: PayloadSettings, devices: Groups) -> bool:
    """Whether a field that is named as a time is one, and not a duration or a remark."""
    seconds = _seconds(column, payload)
    if column.is_text:
        return share(~np.isnan(seconds)) >= 0.5 or not column.is_label
    few = len(seconds) < 3 * (devices.max() + 10)
    steady = not steps(seconds, devices).any()
    return few or steady or share(seconds > _EPOCHS_FROM) > 0.5 or runs_one_way(seconds, devices)


def spot_time(columns: list[Column], payload: PayloadSettings, devices: Groups) -> Column | None:
    """Written dates first, then epoch numbers, then an elapsed time."""
    moving = [column for column in columns if len(set(column.names)) > 1]
    for test in (_is_written, _is_epoch, _is_elapsed):
        if found := [c for c in moving if test(c, payload, devices)]:
            return max(found, key=lambda column: len(set(column.names)))
    return None


def _is_written(column: Column, payload: PayloadSettings, _: Groups) -> bool:
    return column.is_text and share(~np.isnan(_seconds(column, payload))) >= 0.9


def _is_epoch(column: Column, payload: PayloadSettings, devices: Groups) -> bool:
    if share(column.numbers > _EPOCHS_FROM) < 0.9 or not _TOTALS.isdisjoint(column.words):
        return False
    return is_recent(column.seconds(payload)) and runs_one_way(column.numbers, devices)


def _is_elapsed(column: Column, _: PayloadSettings, devices: Groups) -> bool:
    """`t` may as well be a temperature, but that does not rise with every reading."""
    moves = steps(column.numbers, devices)
    named_so = bool(column.words) and column.words[0] in _ELAPSED
    return named_so and len(moves) >= 30 and share(moves > 0) >= 0.99


def require_order(values: Sequence[object], name: str, payload: PayloadSettings) -> None:
    times = parse_times(values, payload, name)
    if times.ambiguous is not None:
        raise FixSettingsError(times.problems[times.ambiguous])


def is_naive(column: Column) -> bool:
    return column.is_text and not any(map(_ZONED.search, [column.path, *column.names[:100]]))
