"""One record to the documents of its readings, in whichever format it is."""

import re
from collections.abc import Iterator
from typing import Any

from swcpd_stream.errors import DeadLetterError, FixSettingsError
from swcpd_stream.readings.fields import find_tag_value
from swcpd_stream.readings.formats import avro, columnar, connect, influx, senml
from swcpd_stream.readings.formats.jsontext import parse_embedded, parse_json
from swcpd_stream.readings.leaves import (
    Arrays,
    Document,
    Flattener,
    Leaves,
    check_depth,
    within_limits,
)
from swcpd_stream.readings.plans import Plans
from swcpd_stream.readings.roles import Outline
from swcpd_stream.readings.selection import why_left_out
from swcpd_stream.readings.settings import PayloadSettings

_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*+(?:[{\["]|[\w.+-]*+\s*+\Z)')
_PLAIN_WORD = re.compile(r"[A-Za-z_.]*")
_BATCH_NAMES = frozenset(
    {"readings", "measurements", "samples", "records", "data", "values", "metrics", "items"}
    | {"points", "messages", "events", "telemetry", "payload", "batch", "history", "series"}
)


class DocumentReader:
    def __init__(
        self, settings: PayloadSettings, plans: Plans, schemas: avro.SchemaLookup | None = None
    ) -> None:
        if settings.format == "avro" and schemas is None:
            raise FixSettingsError('format is "avro", which needs a topic and schema_registry')
        self._settings, self._plans = settings, plans
        self._flatten = Flattener(settings).add
        self._avro = avro.AvroReader(schemas, settings.max_depth)

    def read(self, record: bytes | None) -> list[Document]:
        """Raises DeadLetterError for a record that cannot be read."""
        if not record:
            what = "is empty" if record == b"" else "has no value (a tombstone)"
            raise DeadLetterError("unreadable", f"the record {what}")
        if len(record) > (limit := self._settings.max_record_bytes):
            raise DeadLetterError(
                "record_too_large", f"{len(record)} bytes are more than max_record_bytes ({limit})"
            )
        return within_limits(self._documents(record), len(record))

    def _documents(self, record: bytes) -> Iterator[Document]:
        if avro.is_framed(record) and self._allows("avro"):
            return self._readings(self._avro.read(record), Document("avro", {}), 1)
        if self._allows("influx") and not _JSON.match(record):
            return influx.read_points(record)
        if self._settings.format in ("avro", "influx", "csv"):
            raise DeadLetterError("unreadable", f"the record is not {self._settings.format}")
        tree, outer = parse_json(record), Document("json", {})
        if self._allows("connect") and connect.is_envelope(tree):
            tree = connect.open_envelope(tree, self._settings.max_depth)
            outer = Document("connect", {}, "payload.")
        if self._allows("connect") and connect.is_change(tree):
            tree, outer = connect.row_after(tree), Document("connect", {}, f"{outer.root}after.")
        if type(tree) is str:
            tree = parse_embedded(tree)
        if type(tree) is list and tree and all(type(item) is list for item in tree):
            tree = _run_together(tree)
        if type(tree) is not dict and not (type(tree) is list and tree and type(tree[0]) is dict):
            tree = self._bare(tree)
        return self._readings(tree, outer, 1)

    def _allows(self, name: str) -> bool:
        return self._settings.format in ("auto", name)

    def _bare(self, value: Any) -> dict[str, Any]:
        # A stray number is more often damage than a reading, so it counts only when asked for.
        if self._settings.format == "auto" or value is None:
            raise DeadLetterError(
                "unreadable", 'the record is no JSON object; format = "json" reads bare numbers'
            )
        return {"value": value}

    def _readings(self, tree: Any, outer: Document, depth: int) -> Iterator[Document]:
        """`outer` holds the leaves around this part of the record."""
        if type(tree) is dict and (rows := columnar.rows_of(tree)):
            for row in rows:  # A root keeps even a single row from the short cut in `Shapes`.
                yield from self._object(row, outer._replace(root=outer.root or "."), depth)
        elif type(tree) is dict:
            yield from self._object(tree, outer, depth)
        elif self._allows("senml") and senml.is_pack(tree):
            yield from senml.read_pack(tree, self._settings)
        elif type(tree) is list:
            check_depth(depth, self._settings.max_depth)
            for item in tree:
                if type(item) is not dict:
                    raise DeadLetterError("unreadable", "an array of readings holds a non-object")
                yield from self._object(item, outer, depth + 1)
        else:
            yield from self._object({"value": tree}, outer, depth)

    def _object(self, tree: dict[str, Any], outer: Document, depth: int) -> Iterator[Document]:
        leaves: Leaves = {}
        arrays: Arrays = {}
        self._flatten(tree, "", depth, leaves, arrays)
        document = Document(outer.syntax, leaves, outer.root)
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
            inherited = {path: inherited[path] for path in (around.device, around.time) if path}
        if own.time and around.time:
            del inherited[around.time]
        return item._replace(leaves=inherited | item.leaves)

    def _with_arrays(self, document: Document, arrays: Arrays, depth: int) -> Iterator[Document]:
        """Each array of objects is either a batch of readings or indexed fields of this one."""
        around = self._plans.of(document).outline
        batches: list[tuple[str, int, Outline]] = []
        for path, items in sorted(arrays.items()):
            inner = depth + path.count(".") + 1
            first = Document(document.syntax, {}, f"{document.root}{path}.")
            self._flatten(items[0], "", inner + 1, first.leaves, {})
            outline = self._plans.of(first).outline
            if _is_batch(path, around, outline, senml.is_pack(items)):
                batches.append((path, inner, outline))
            else:
                self._flatten(items, path + ".", inner, document.leaves)
        for path, inner, outline in batches:
            outer = document._replace(root=f"{document.root}{path}.")
            if not document.leaves and _is_named_by_device(path, arrays[path][0]):
                yield from self._readings(
                    arrays[path], outer._replace(leaves={"device": path}), inner
                )
            elif _is_series(path, arrays[path][0], outline, len(batches)):
                items = [_as_tag(path, item, str(outline.time)) for item in arrays[path]]
                yield from (d._replace(partial=True) for d in self._readings(items, outer, inner))
            else:
                yield from self._readings(arrays[path], outer, inner)
        if not batches:
            yield document
        elif around.device and all(outline.tags for *_, outline in batches):
            yield document._replace(partial=True)


def _run_together(arrays: list[list[Any]]) -> list[Any]:
    """Several arrays of readings as one. Arrays of numbers stay as they are."""
    items = [item for array in arrays for item in array]
    return items if items and type(items[0]) is dict else arrays


def _is_batch(path: str, around: Outline, item: Outline, is_senml: bool) -> bool:
    if around.enveloped or why_left_out(path + ".0"):
        return False
    brings_more = bool((item.device and not around.device) or (item.time and not around.time))
    timed = bool(item.time or is_senml)
    return item.enveloped or item.tags or brings_more or (timed and _has_batch_name(path))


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


def _as_tag(path: str, item: Any, time: str) -> Any:
    if type(item) is not dict:
        return item
    return {key if key == time else f"{path}.{key}": value for key, value in item.items()}
