"""Kafka Connect's JSON envelope, whose schema gives logical types, and Debezium's changes."""

import base64
import math
import re
from datetime import UTC, datetime, timedelta
from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.documents import Tree, check_depth, derived
from swcpd_stream.readings.formats.base import Format, Inner, Unread

VARIABLE_DECIMAL = "io.debezium.data.VariableScaleDecimal"

_DECIMAL = "org.apache.kafka.connect.data.Decimal"
_MICROSECONDS = {
    "org.apache.kafka.connect.data.Timestamp": 1000,
    "org.apache.kafka.connect.data.Date": 86_400_000_000,
    "io.debezium.time.Timestamp": 1000,
    "io.debezium.time.MicroTimestamp": 1,
    "io.debezium.time.NanoTimestamp": 0.001,
    "io.debezium.time.Date": 86_400_000_000,
}
_TIME_OF_DAY = "org.apache.kafka.connect.data.Time"
# Digits alone are more likely a number as text than base64.
_VARIABLE_DECIMAL = re.compile(
    rb'\{\s*"scale"\s*:\s*(-?\d{1,9})\s*,\s*"value"\s*:\s*"(?!\d*")([A-Za-z\d+/]{2,400}={0,2})"\s*\}'
)
_WORD = re.compile(rb"[A-Z]++|(?:[A-Z]?[a-z]{2,}+)++\d?")
_OF_DEBEZIUM = re.compile(
    rb'debezium|"__(?:op|lsn|table|deleted|ts_ms|source_ts_ms)"|"op"\s*:\s*"[cur]"'
)
_LONGEST_DECIMAL = 1000  # Bytes.
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Connect(Format):
    name = "connect"
    title = "Kafka Connect's JSON"

    def claims(self, unread: Unread) -> list[int]:
        return unread.holding(b'"scale"')

    def decode(self, value: bytes, records: Records, row: int) -> Inner | None:
        is_sure = self.settings.format == self.name or bool(_OF_DEBEZIUM.search(value))
        text = with_plain_decimals(value, is_sure)
        return None if text == value else Inner(text)


def open_connect(tree: Tree, max_depth: int) -> Tree:
    """The payload of an envelope, and of Debezium's change to a table the row after it."""
    node = tree.value
    is_envelope = type(node) is dict and node.keys() == {"schema", "payload"}
    if is_envelope and (node["schema"] is None or type(node["schema"]) is dict):
        node = _payload(node["payload"], node["schema"], max_depth)
        tree = Tree(Connect.name, node, "payload.")
    if type(node) is dict and node.keys() >= {"after", "op", "source"}:
        if node["after"] is None:
            raise DeadLetterError("no_features", "the record tells of a row that was deleted")
        tree = Tree(Connect.name, node["after"], f"{tree.root}after.")
    return tree


def with_plain_decimals(text: bytes, is_sure: bool) -> bytes:
    """Debezium's decimals of no fixed scale, which come without a schema too.

    A word may be valid base64. It is one only in a record that is surely Debezium's.

    >>> with_plain_decimals(b'[{"scale":1,"value":"Ar0="},{"scale":5,"value":"good"}]', False)
    b'[70.1,{"scale":5,"value":"good"}]'
    """

    def plain(match: re.Match[bytes]) -> bytes:
        if len(match[2]) % 4 or (not is_sure and _WORD.fullmatch(match[2])):
            return match[0]
        number = decimal(base64.b64decode(match[2]), int(match[1]))
        return b"%r" % number if math.isfinite(number) else b"null"

    return _VARIABLE_DECIMAL.sub(plain, text)


def decimal(unscaled: bytes, scale: int) -> float:
    if len(unscaled) > _LONGEST_DECIMAL:
        raise ValueError("the decimal is too long")
    return float(f"{int.from_bytes(unscaled, signed=True)}e{-scale}")


def _payload(payload: Any, schema: Any, max_depth: int) -> Any:
    """With decimals as numbers and times as text, so that no time is a feature."""
    if schema and schema.get("type") == "bytes" and "name" not in schema and type(payload) is str:
        try:  # An MQTT source passes on what the device sent.
            return base64.b64decode(payload, validate=True).decode()
        except ValueError:
            raise DeadLetterError("unreadable", "the payload's bytes are no text") from None
    return _converted(payload, schema, 1, max_depth)


def _converted(value: Any, schema: Any, depth: int, max_depth: int) -> Any:
    if type(schema) is not dict:
        return value
    if type(value) is list:
        check_depth(depth, max_depth)
        return [_converted(item, schema.get("items"), depth + 1, max_depth) for item in value]
    if type(value) is dict and schema.get("name") != VARIABLE_DECIMAL:
        check_depth(depth, max_depth)
        for key, inner in _inner_schemas(value, schema):
            value[key] = _converted(value[key], inner, depth + 1, max_depth)
        return value
    is_logical = type(schema.get("name")) is str
    return derived(_checked_logical_value, value, schema) if is_logical else value


def _checked_logical_value(value: Any, schema: dict[str, Any]) -> Any:
    name = schema["name"]
    try:
        return logical_value(value, name, schema)
    except (ValueError, OverflowError, TypeError, KeyError):
        raise DeadLetterError("unreadable", f"a value is no valid {str(name)[:60]}") from None


def _inner_schemas(value: dict[str, Any], schema: dict[str, Any]) -> list[tuple[str, Any]]:
    """The schemas of those fields that may hold a logical type."""
    fields = schema.get("fields")
    if type(fields) is not list:
        return [(key, schema.get("values")) for key in value]
    if len(fields) > 2 * len(value) + 1000:  # Else many items under a wide schema cost n squared.
        raise DeadLetterError("unreadable", "the payload lacks most fields of its schema")
    named = {
        key: field
        for field in fields
        if type(field) is dict
        and ("name" in field or field.get("type") in ("struct", "array", "map"))
        and type(key := field.get("field")) is str
        and key in value
    }
    return list(named.items())


def logical_value(value: Any, name: str, schema: dict[str, Any]) -> Any:
    if name == _DECIMAL and type(value) is str:
        return decimal(base64.b64decode(value, validate=True), int(schema["parameters"]["scale"]))
    if name == VARIABLE_DECIMAL and type(value) is dict:
        return decimal(base64.b64decode(value["value"], validate=True), int(value["scale"]))
    if name in _MICROSECONDS and type(value) is int:
        return (_EPOCH + timedelta(microseconds=value * _MICROSECONDS[name])).isoformat()
    if name == _TIME_OF_DAY and type(value) is int:
        return (_EPOCH + timedelta(milliseconds=value)).time().isoformat()
    return value
