"""Readings that a JSON object holds as columns, as pandas and many batching devices write them."""

from collections.abc import Iterator
from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.fields import find_time

Row = dict[str, Any]

_PLURALS = {"timestamps": "timestamp", "times": "time"}


def rows_of(tree: Row) -> Iterator[Row] | None:
    """One object a reading, each with the fields around the columns. None for any other object.

    >>> list(rows_of({"device": "p7", "ts": [1, 2], "temp": [70, 71]}))
    [{'device': 'p7', 'ts': 1, 'temp': 70}, {'device': 'p7', 'ts': 2, 'temp': 71}]
    """
    if type(tree.get("columns")) is list and type(tree.get("data")) is list:
        return _named_rows(tree["columns"], tree["data"])
    columns = {
        _PLURALS.get(key, key): list(value.values()) if isinstance(value, dict) else value
        for key, value in tree.items()
        if type(value) is list or (type(value) is dict and "0" in value)
    }
    if len(columns) < 2 or not (time := find_time(columns)):
        return None
    columns = {key: cells for key, cells in columns.items() if len(cells) == len(columns[time])}
    if len(columns) < 2:
        return None
    around = {key: value for key, value in tree.items() if _PLURALS.get(key, key) not in columns}
    rows = zip(*columns.values(), strict=True)
    return (around | dict(zip(columns, row, strict=True)) for row in rows)


def _named_rows(names: list[Any], rows: list[Any]) -> Iterator[Row]:
    for row in rows:
        if type(row) is not list or len(row) != len(names):
            raise DeadLetterError("unreadable", "a row of data does not fit its columns")
        yield dict(zip(map(str, names), row, strict=True))
