"""Readings as Python users hold them (lists, arrays, dicts, data frames), as named columns."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.events import EPOCH
from swcpd_stream.readings.dates import Folds, to_utc
from swcpd_stream.readings.fields import SONIC_TEMPERATURE, find_device, find_time

_LATEST_SECONDS = 253_402_300_800  # The year 10000.


@dataclass(frozen=True)
class Sample:
    """Readings of one device."""

    names: tuple[str, ...]
    values: NDArray[np.float64]  # (readings, names). NaN is missing; all else is finite.
    since: tuple[int, ...]  # For each name, the first reading that mentions it.

    def select(self, names: Sequence[str], rows: slice = slice(None)) -> NDArray[np.float64]:
        """(readings, names), with NaN for the names that it lacks."""
        places = {name: place for place, name in enumerate(self.names)}
        padded = np.pad(self.values[rows], ((0, 0), (0, 1)), constant_values=np.nan)
        return padded.take([places.get(name, -1) for name in names], axis=1)


def as_sample(data: Any, names: Sequence[str] | None = None) -> Sample:
    """`names` are for data that has none of its own.

    >>> as_sample([{"flow": 3}, {"flow": None, "temp": 20}]).values.tolist()
    [[3.0, nan], [nan, 20.0]]
    """
    data = list(data) if isinstance(data, Iterator) else data
    if (found := _columns_of(data)) is None:
        return _from_array(data, names)
    return _from_columns(*found)


def is_table(data: Any) -> bool:
    """Whether columns name the device or hold the time, as in a file."""
    keys = [str(key) for key, _ in (_columns_of(data) or ([], {}))[0] if key != SONIC_TEMPERATURE]
    levels = list(map(str, getattr(getattr(data, "index", None), "names", ())))
    return bool(find_time(keys) or find_device(keys + levels, numeric=keys))


def as_table(data: Any, names: Sequence[str] | None, *, index: bool) -> dict[str, Any]:
    """Columns of any type. With `index`, those of a frame's index too."""
    if (found := _columns_of(data)) is None:
        sample = _from_array(data, names)
        found = list(zip(sample.names, sample.values.T, strict=True)), {}
    table = dict(
        zip(_checked_names(key for key, _ in found[0]), (one for _, one in found[0]), strict=True)
    )
    for at, name in enumerate(getattr(getattr(data, "index", None), "names", ())):
        level = data.index.get_level_values(at)
        if index if level.dtype.kind == "M" else name is not None:
            table.setdefault("timestamp" if name is None else str(name), level)
    return table


def indexed_times(data: Any, timezone: str) -> NDArray[np.int64] | None:
    """Those of a DatetimeIndex. Without a zone of its own, it is in this one."""
    index: Any = getattr(data, "index", None)
    if not hasattr(index, "tz"):
        return None
    times: NDArray[np.int64] = index.to_numpy("datetime64[us]").view(np.int64)
    times, folds = to_utc(times, "UTC" if index.tz else timezone)
    times = np.where(index.isna(), NO_TIME, times)
    return times if folds is None else Folds().resolve([0] * len(times), times, folds)


def _columns_of(data: Any) -> tuple[list[tuple[Any, Any]], Mapping[Any, int]] | None:
    """For data that has names: each with its column, and with the first reading that has it."""
    fields = getattr(getattr(data, "dtype", None), "names", getattr(data, "column_names", None))
    keys = data if isinstance(data, Mapping) else fields or getattr(data, "columns", None)
    if keys is not None:
        return [(key, data[key]) for key in keys], {}
    if isinstance(data, list | tuple) and data and hasattr(data[0], "_asdict"):
        data = [one._asdict() for one in data]
    if not (isinstance(data, list | tuple) and data and all(hasattr(one, "keys") for one in data)):
        return None
    since: dict[Any, int] = {}
    for row, reading in enumerate(data):
        for key in reading.keys() - since.keys() if row else reading.keys():
            since[key] = row
    return [(key, [one.get(key) for one in data]) for key in since], since


def as_times(times: Iterable[Any] | None, count: int) -> NDArray[np.int64]:
    """Microseconds, from datetimes or ISO 8601 (UTC where naive), or from seconds since 1970."""
    if times is None:
        return np.full(count, NO_TIME)
    if hasattr(times, "isna"):  # pandas's NA cannot be compared.
        times = [None if gap else time for time, gap in zip(times, times.isna(), strict=True)]
    converted = np.array([_microseconds(time) for time in times], np.int64)
    if len(converted) != count:
        raise ValueError(f"there are {len(converted)} times for {count} readings")
    return converted


def _microseconds(time: Any) -> int:
    if time is None or time != time:  # NaN and NaT differ from themselves.
        return NO_TIME
    if isinstance(time, np.datetime64):
        return int(time.astype("datetime64[us]").astype(np.int64))
    if isinstance(time, date) and not isinstance(time, datetime):
        time = datetime(time.year, time.month, time.day)
    if isinstance(time, str):
        with suppress(ValueError):
            time = datetime.fromisoformat(time)
    if isinstance(time, datetime):
        aware = time if time.tzinfo else time.replace(tzinfo=UTC)
        return (aware - EPOCH) // timedelta(microseconds=1)
    if isinstance(time, Real) and abs(float(time)) < _LATEST_SECONDS:
        return round(float(time) * 1e6)
    raise ValueError(f"a time is {time!r}; use a datetime, ISO 8601 or seconds since 1970")


def _from_columns(columns: Sequence[tuple[Any, Any]], since: Mapping[Any, int]) -> Sample:
    names = _checked_names([key for key, _ in columns])
    arrays = [_numbers(column, f"feature {key!r}") for key, column in columns]
    for name, array in zip(names, arrays, strict=True):
        if array.ndim != 1:
            raise ValueError(f"feature {name!r} must hold one number for each reading")
        if len(array) != len(arrays[0]):
            raise ValueError(
                f"feature {name!r} has {len(array)} readings, but {names[0]!r} has {len(arrays[0])}"
            )
    return Sample(names, np.column_stack(arrays), tuple(since.get(key, 0) for key, _ in columns))


def _from_array(data: Any, names: Sequence[str] | None) -> Sample:
    values = _numbers(data, "the readings")
    if values.ndim not in (1, 2):
        raise ValueError(f"the readings have shape {values.shape}; use (readings, features)")
    if not len(values):
        return Sample((), np.empty((0, 0)), ())
    values = values.reshape(len(values), -1)
    width = values.shape[1]
    if names is None:
        names = [f"f{column}" for column in range(width)]
    if isinstance(names, str) or len(names) != width:
        raise ValueError(f"a reading has {width} values, but the features are {names!r}")
    return Sample(_checked_names(names), values, (0,) * width)


def _checked_names(keys: Iterable[Any]) -> tuple[str, ...]:
    names = tuple(map(str, keys))
    if not names:
        raise ValueError("the readings have no features")
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise ValueError(f"{count} features are named {name!r}; give each its own name")
    return names


def _numbers(data: Any, what: str) -> NDArray[np.float64]:
    try:
        array = np.asarray(data)
        if array.dtype.kind in "Mmc":
            raise TypeError(f"the type is {array.dtype}")
        if array.dtype == object and hasattr(data, "isna"):  # pandas's NA is no float.
            array = np.where(data.isna(), np.nan, array)
        values = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"cannot read {what} as numbers: {error}") from None
    masked = np.ma.getmask(data) if isinstance(data, np.ma.MaskedArray) else False
    return np.where(np.isfinite(values) & np.logical_not(masked), values, np.nan)
