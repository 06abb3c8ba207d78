"""Nested data to one document for each reading in it, be they in rows or in columns."""

import re
from collections.abc import Collection, Iterator
from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.documents import (
    AROUND,
    Arrays,
    Document,
    Flattener,
    Leaves,
    Tree,
    check_depth,
    derived,
    is_date_array,
)
from swcpd_stream.readings.fields import (
    find_date,
    find_tag_name,
    find_tag_value,
    find_time,
    is_listed_name,
    is_name,
)
from swcpd_stream.readings.formats import senml
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.plans import Plans
from swcpd_stream.readings.roles import Outline
from swcpd_stream.readings.selection import why_left_out

_PLAIN_WORD = re.compile(r"[A-Za-z_.]*")
_BATCH_NAMES = frozenset(
    {"readings", "measurements", "samples", "records", "data", "values", "metrics", "items"}
    | {"points", "messages", "events", "telemetry", "payload", "batch", "history", "series"}
)

Row = dict[str, Any]

_PLURALS = {"timestamps": "timestamp", "times": "time"}
# As pandas writes an index of times: in milliseconds, or as ISO 8601.
_TIME_LABEL = re.compile(r"1\d{12}|\d{4}-\d\d-\d\d(?:[T ]\d\d:.*)?")
_INDEX = "timestamp"


class Unfolder:
    def __init__(self, settings: PayloadSettings, plans: Plans) -> None:
        self._settings, self._plans = settings, plans
        self._flatten = Flattener(settings, _listed_columns).add

    def unfold(self, tree: Tree) -> Iterator[Document]:
        return self._readings(tree.value, Document(tree.syntax, {}, tree.root), 1)

    def _readings(self, tree: Any, outer: Document, depth: int) -> Iterator[Document]:
        """`outer` holds the leaves around this part of the record."""
        if type(tree) is dict and (rows := rows_of(tree)):
            for row in rows:  # A root keeps even a single row from the short cut in `Shapes`.
                yield from self._object(row, outer._replace(root=outer.root or "."), depth)
        elif type(tree) is dict:
            yield from self._object(tree, outer, depth)
        elif self._settings.allows("senml") and senml.is_pack(tree):
            yield from senml.read_pack(tree, self._settings)
        elif type(tree) is list:
            check_depth(depth, self._settings.max_depth)
            for item in tree:
                if type(item) is not dict:
                    raise DeadLetterError("unreadable", "an array of readings holds a non-object")
                for row in _listed_columns(item) or [item]:
                    yield from self._object(row, outer._replace(listed=True), depth + 1)
        else:
            yield from self._object({"value": tree}, outer, depth)

    def _object(self, tree: dict[str, Any], outer: Document, depth: int) -> Iterator[Document]:
        leaves: Leaves = {}
        arrays: Arrays = {}
        self._flatten(tree, "", depth, leaves, arrays)
        document = Document(outer.syntax, leaves, outer.root, listed=outer.listed)
        if outer.leaves:
            document = self._with_inherited(document, outer)
        if arrays:
            yield from self._with_arrays(document, arrays, depth)
        else:
            yield document

    def _with_inherited(self, item: Document, outer: Document) -> Document:
        """An item takes the fields around its array, but keeps a time of its own."""
        around, own = self._plans.of(outer).outline, self._plans.of(item).outline
        inherited = dict(outer.leaves)
        if own.tags:  # The other fields are a reading of their own, not a part of each tag.
            inherited = {path: inherited[path] for path in around.shared}
            labels = self._plans.of(outer).labels.items()
            inherited |= {AROUND + field: outer.leaves[path] for field, path in labels}
        if own.time and around.time and not _is_day_of(around.time, own.time):
            del inherited[around.time]
        return item._replace(leaves=inherited | item.leaves)

    def _with_arrays(self, document: Document, arrays: Arrays, depth: int) -> Iterator[Document]:
        """Each array of objects is either a batch of readings or indexed fields of this one."""
        around = self._plans.of(document).outline
        batches: list[tuple[str, int, Row, Outline]] = []
        for path, items in sorted(arrays.items()):
            inner = depth + path.count(".") + 1
            row: Row = next(_items(items), {})
            first = Document(document.syntax, {}, f"{document.root}{path}.")
            self._flatten(row, "", inner + 1, first.leaves, {})
            outline = self._plans.of(first).outline
            # Under most names, a column `time` is rather the axis of a curve.
            is_table = type(items) is dict and bool(find_time([f"{path}.{outline.time}"]))
            if _is_batch(path, around, outline, senml.is_pack(items), is_table):
                batches.append((path, inner, row, outline))
            else:
                self._flatten(items, path + ".", inner, document.leaves)
        for path, inner, row, outline in batches:
            outer, items = document._replace(root=f"{document.root}{path}."), arrays[path]
            if not document.leaves and _is_named_by_device(path, row):
                yield from self._readings(items, outer._replace(leaves={"device": path}), inner)
            elif _is_series(path, row, outline, len(batches)):
                for item in _items(items):
                    tags = self._readings(
                        [self._as_tag(path, item, str(outline.time))], outer, inner
                    )
                    yield from (tag._replace(partial=True) for tag in tags)
            else:
                yield from self._readings(items, outer, inner)
        if not batches:
            yield document
        elif around.device and all(outline.tags for *_, outline in batches):
            yield document._replace(partial=True)

    def _as_tag(self, path: str, item: Any, time: str) -> Any:
        """An item of a series under the series' name, and under its own if it has one."""
        if type(item) is not dict:
            return item
        label, value = next(filter(is_listed_name, sorted(item)), None), find_tag_value(item)
        if label and value and not self._settings.tag_name:
            name = derived(_name_in_series, path, item[label], value)
            return {key: one for key, one in item.items() if key != label} | {"tag": name}
        return {key if key == time else f"{path}.{key}": one for key, one in item.items()}


def _items(array: Any) -> Iterator[Any]:
    """The items of an array of objects, or the rows of an object of columns."""
    for item in array if type(array) is list else [array]:
        yield from (type(item) is dict and _listed_columns(item)) or [item]


def _is_day_of(outer: str, own: str) -> bool:
    """Whether the time around an array is a date, for items that may tell only the time of day."""
    return outer.casefold() == "date" and find_date([outer], own) is not None


def _name_in_series(path: str, label: Any, otherwise: str) -> str:
    return f"{path}.{label if is_name(label) else otherwise}"


def _is_batch(path: str, around: Outline, item: Outline, is_senml: bool, is_table: bool) -> bool:
    if around.enveloped or why_left_out(path + ".0"):
        return False
    brings_more = bool((item.device and not around.device) or (item.time and not around.time))
    timed = bool(item.time or is_senml)
    return (
        item.enveloped
        or item.tags
        or brings_more
        or (timed and (is_table or _has_batch_name(path)))
    )


def _has_batch_name(path: str) -> bool:
    return path.rpartition(".")[2].casefold() in _BATCH_NAMES


def _is_named_by_device(path: str, first: dict[str, Any]) -> bool:
    """As ThingsBoard's gateways send: `"Pump 7": [{"ts": 1, "values": {"temp": 70}}]`.

    A plain word may be a field that every device sends, so it is not taken for a device.
    """
    return first.keys() == {"ts", "values"} and not _PLAIN_WORD.fullmatch(path)


def _is_series(path: str, first: dict[str, Any], item: Outline, batches: int) -> bool:
    """Whether only the array's name says what it measures: `"temp": [{"ts": 1, "value": 70}]`."""
    if item.device or item.tags or item.enveloped or item.time not in first:
        return False
    nameless = bool(find_tag_value(first)) or "values" in first
    return not _has_batch_name(path) and (batches > 1 or nameless)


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
    """Arrays as long as an array of times, beside it or one level down."""
    if list not in map(type, tree.values()):
        return None
    named = {_PLURALS.get(k, k) if type(one) is list else k: one for k, one in tree.items()}
    time = find_time(key for key, one in named.items() if type(one) is list)
    if not time:
        return None
    count = len(named[time])

    def is_column(cells: Any) -> bool:
        return type(cells) is list and len(cells) == count

    def cell(one: Any, at: int) -> Any:
        return one[at] if is_column(one) else one

    nested = {
        k for k, one in named.items() if type(one) is dict and any(map(is_column, one.values()))
    }
    if sum(map(is_column, named.values())) + len(nested) < 2 or is_date_array(named[time]):
        return None
    if is_column(named.get("values")) and "value" not in named and find_tag_name(named):
        named["value"] = named.pop("values")
    return (
        {
            key: {k: cell(v, at) for k, v in one.items()} if key in nested else cell(one, at)
            for key, one in named.items()
        }
        for at in range(count)
    )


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
