"""Avro, and JSON under a JSON Schema, from a registry."""

import io
import json
import struct
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from typing import Any

import msgspec

from swcpd_stream.errors import DeadLetterError, FixSettingsError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.documents import MAX_VALUES
from swcpd_stream.readings.formats import connect
from swcpd_stream.readings.formats.base import Inner, Schema, SchemaLookup, Unread
from swcpd_stream.readings.formats.framing import FRAME_BYTES, Framed, Transcoder, bytes_as_text
from swcpd_stream.readings.jsontext import parse_json
from swcpd_stream.readings.payload_settings import PayloadSettings

_BAD_DATA = (EOFError, ValueError, LookupError, ArithmeticError, TypeError, struct.error)
# In one record's JSON. A field that is absent takes no bytes, so a small record could grow hugely.
_MOST_CHARACTERS = 2**29
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_encode = msgspec.json.Encoder(decimal_format="number").encode


class Avro(Framed):
    name, kinds = "avro", ("AVRO", "JSON")
    title = "Avro or JSON Schema"

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        if settings.format == self.name:
            if schemas is None:
                raise FixSettingsError('format is "avro", which needs a topic and schema_registry')
            _require_fastavro()
        super().__init__(settings, schemas)

    def claims(self, unread: Unread) -> list[int]:
        return super().claims(unread) if self.schemas else unread.starting_with(b"\0").tolist()

    def decode(self, value: bytes, records: Records, row: int) -> Inner | None:
        # JSON behind a frame can be read without its schema, and so without a registry.
        start = FRAME_BYTES[b"\0"]
        if value.startswith(b'{"', start) and value[0] == 0 and _is_json(value[start:]):
            return Inner(value[start:])
        if not (self.schemas or self.settings.descriptor_set) and len(value) >= start:
            raise DeadLetterError(
                "unreadable", "this may be Avro or Protobuf: set schema_registry to read it"
            )
        return super().decode(value, records, row)

    def compile(self, schema: Schema, label: str) -> Transcoder:
        if schema.kind == "JSON":
            return bytes
        _require_fastavro()
        from fastavro.schema import SchemaParseException

        try:
            return _Reader(schema, label).transcode
        except (*_BAD_DATA, SchemaParseException, AttributeError, RecursionError) as error:
            raise DeadLetterError(
                "unreadable", f"{label} is no usable Avro schema: {str(error)[:100]}"
            ) from None


def _require_fastavro() -> None:
    if find_spec("fastavro") is None:
        raise FixSettingsError("reading Avro needs an extra: pip install 'swcpd-stream[avro]'")


def _is_json(text: bytes) -> bool:
    try:
        parse_json(text)
    except DeadLetterError as error:
        return error.reason != "unreadable"
    return True


class _Reader:
    def __init__(self, schema: Schema, label: str) -> None:
        import fastavro

        for key, reader in _LOGICAL_READERS.items():
            fastavro.read.LOGICAL_READERS.setdefault(key, reader)
        named: dict[str, Any] = {}
        for text in schema.references.values():
            fastavro.parse_schema(_annotated(json.loads(text)), named)
        top = _annotated(json.loads(schema.text))
        # fastavro keeps the schemas that one refers to only with a record.
        self._is_wrapped = not (type(top) is dict and top.get("type") == "record")
        if self._is_wrapped:
            top = {"type": "record", "name": "SwcpdTop", "fields": [{"name": "top", "type": top}]}
        parsed = fastavro.parse_schema(top, named)
        bounds = _Bounds(named)
        bounds.takes_bytes(parsed, ())
        self._growth, self._label = bounds.growth, label
        self._read, self._schema = fastavro.schemaless_reader, parsed

    def transcode(self, datum: bytes) -> bytes:
        if len(datum) * self._growth > _MOST_CHARACTERS:
            raise DeadLetterError("record_too_large", f"the record is too large for {self._label}")
        stream = io.BytesIO(datum)
        try:
            found: Any = self._read(stream, self._schema)
            if stream.tell() == len(datum):
                return _encode(found["top"] if self._is_wrapped else found)
        except _BAD_DATA:
            pass
        raise DeadLetterError("unreadable", f"the record does not fit Avro {self._label}")


def _annotated(schema: Any) -> Any:
    """The schema, with a logical type of ours where fastavro's value would be misread as JSON."""
    if type(schema) is list:
        return list(map(_annotated, schema))
    if type(schema) is not dict:
        return {"type": "bytes", "logicalType": "swcpd-text"} if schema == "bytes" else schema
    schema = dict(schema)
    kind, logical = schema["type"], schema.get("logicalType")
    for inner in ("items", "values"):
        if inner in schema:
            schema[inner] = _annotated(schema[inner])
    if kind in ("record", "error"):
        # A default is of no use to a reader, and that of bytes would no longer fit its type.
        fields = schema["fields"]
        schema["fields"] = [{"name": f["name"], "type": _annotated(f["type"])} for f in fields]
        if connect.VARIABLE_DECIMAL in (schema.get("connect.name"), _full_name(schema)):
            schema["logicalType"] = "swcpd-decimal"
            schema["fields"] = [{"name": f["name"], "type": f["type"]} for f in fields]
    elif kind in ("bytes", "fixed") and logical != "decimal":
        schema["logicalType"] = "swcpd-text"
    elif logical in ("timestamp-nanos", "local-timestamp-nanos"):
        schema["logicalType"] = "swcpd-nanos"
        schema["local"] = logical.startswith("local")
    elif logical is None and kind in ("int", "long") and "connect.name" in schema:
        schema["logicalType"] = "swcpd-connect"
    return schema


def _full_name(schema: dict[str, Any]) -> str:
    return ".".join(filter(None, (schema.get("namespace"), schema["name"])))


def _nanos(value: int, schema: dict[str, Any], *_: object) -> datetime:
    time = _EPOCH + timedelta(microseconds=value // 1000)
    return time.replace(tzinfo=None) if schema["local"] else time


def _connect_type(value: int, schema: dict[str, Any], *_: object) -> Any:
    return connect.logical_value(value, schema["connect.name"], {})


_LOGICAL_READERS: dict[str, Callable[..., Any]] = {
    "bytes-swcpd-text": lambda value, *_: bytes_as_text(value),
    "fixed-swcpd-text": lambda value, *_: bytes_as_text(value),
    "long-swcpd-nanos": _nanos,
    "int-swcpd-connect": _connect_type,
    "long-swcpd-connect": _connect_type,
    "record-swcpd-decimal": lambda value, *_: connect.decimal(value["value"], value["scale"]),
}


class _Bounds:
    """Rejects a schema under which a few bytes could make the reader loop or recurse for ever."""

    def __init__(self, named: dict[str, Any]) -> None:
        self.growth = 1  # The most characters of JSON that one more byte of a record can make.
        self._named, self._visits, self._free = named, 0, 0

    def takes_bytes(self, schema: Any, inside: tuple[str, ...]) -> bool:
        self._visits += 1
        if self._visits > MAX_VALUES:
            raise ValueError("it is too large")
        if isinstance(schema, str):
            named = self._named.get(schema)
            return schema != "null" if named is None else self.takes_bytes(named, inside)
        if isinstance(schema, list):
            for branch in schema:
                self.takes_bytes(branch, inside)
            return True
        if schema["type"] in ("record", "error"):
            if schema["name"] in inside:
                raise ValueError("it is recursive")
            inside = (*inside, schema["name"])
            taking = [self.takes_bytes(field["type"], inside) for field in schema["fields"]]
            for field, takes in zip(schema["fields"], taking, strict=True):
                self._free += 0 if takes else len(field["name"]) + 8
                self.growth = max(self.growth, self._free + len(field["name"]) + 8)
            return any(taking)
        if schema["type"] == "array" and not self.takes_bytes(schema["items"], inside):
            raise ValueError("it has an array of empty items")
        if schema["type"] == "map":
            self.takes_bytes(schema["values"], inside)
        return bool(schema["type"] != "null" and schema.get("size", 1))
