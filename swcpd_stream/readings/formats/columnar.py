"""Readings that a JSON object holds as columns, as pandas and many batching devices write them."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.fields import find_time
from swcpd_stream.readings.formats.wrappers import is_date_array

Row = dict[str, Any]

_PLURALS = {"timestamps": "timestamp", "times": "time"}
# As pandas writes an index of times: in milliseconds, or as ISO 8601.
_TIME_LABEL = re.compile(r"1\d{12}|\d{4}-\d\d-\d\d(?:[T ]\d\d:.*)?")
_INDEX = "timestamp"


def rows_of(tree: Row) -> Iterator[Row] | None:
    """One object a reading, each with the fields around the columns. None for any other object.

    >>> list(rows_of({"device": "p7", "ts": [1, 2], "temp": [70, 71]}))
    [{'device': 'p7', 'ts': 1, 'temp': 70}, {'device': 'p7', 'ts': 2, 'temp': 71}]
    """
    if type(tree.get("columns")) is list and type(tree.get("data")) is list:
        return _named_rows(tree["columns"], tree["data"], tree.get("index"))
    if _are_times(tree) and all(type(row) is dict for row in tree.values()):
        return ({_INDEX: label} | row for label, row in tree.items())
    return _listed_columns(tree) or _labelled_columns(tree)


def _are_times(labels: Collection[Any]) -> bool:
    return bool(labels) and all(map(_TIME_LABEL.fullmatch, map(str, labels)))


def _named_rows(names: list[Any], rows: list[Any], index: Any) -> Iterator[Row]:
    names = list(map(str, names))
    indexed = type(index) is list and len(index) == len(rows) and _are_times(index)
    timed = indexed and not find_time(names)
    for at, row in enumerate(rows):
        if type(row) is not list or len(row) != len(names):
            raise DeadLetterError("unreadable", "a row of data does not fit its columns")
        yield dict(zip(names, row, strict=True)) | ({_INDEX: index[at]} if timed else {})


def _listed_columns(tree: Row) -> Iterator[Row] | None:
    columns = {_PLURALS.get(key, key): cells for key, cells in tree.items() if type(cells) is list}
    if len(columns) < 2 or not (time := find_time(columns)) or is_date_array(columns[time]):
        return None
    columns = {key: cells for key, cells in columns.items() if len(cells) == len(columns[time])}
    if len(columns) < 2:
        return None
    around = {key: value for key, value in tree.items() if _PLURALS.get(key, key) not in columns}
    rows = zip(*columns.values(), strict=True)
    return (around | dict(zip(columns, row, strict=True)) for row in rows)


def _labelled_columns(tree: Row) -> Iterator[Row] | None:
    """Objects whose keys are the rows' numbers, beside a column of times, or else their times."""
    columns = {
        key: cells
        for key, cells in tree.items()
        if type(cells) is dict and cells and (all(map(str.isdigit, cells)) or _are_times(cells))
    }
    if not columns:
        return None
    around = {key: value for key, value in tree.items() if key not in columns}
    if time := find_time(columns):
        labels = columns[time]
    elif all(map(_are_times, columns.values())) and not find_time(around):
        labels = {label: label for cells in columns.values() for label in cells}
        columns[_INDEX] = labels
    else:
        return None
    if len(columns) < 2:
        return None
    return (around | {key: cells.get(label) for key, cells in columns.items()} for label in labels)
