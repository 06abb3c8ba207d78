"""The time and the metrics of a Sparkplug B payload, from Protobuf and from JSON."""

import math
import zlib
from collections.abc import Iterator
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

from msgspec import Struct

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.quality import Scale, is_bad
from swcpd_stream.readings.times import parse_times

# What a metric goes by: its alias, else its name. A template's member adds its path to that.
Label = int | str

# By their numbers. Files, tables, arrays and the like follow.
DATA_TYPES = (
    *("unknown", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
    *("float", "double", "boolean", "string", "datetime", "text"),
)
GOOD_QUALITY = 192
_USUAL = PayloadSettings()

_COMPRESSED = b"SPBV1.0_COMPRESSED"
_LONGEST_PATH = 1000  # Of a template, by name and by label, which each of its members repeats.
_LONGEST_TEXT = 100  # A device keeps its last texts, and a longer one is neither number nor state.
_LAST_MILLISECOND = 253_402_300_799_999
_TOO_LATE = "a time is past the year 9999"
_TYPE_NUMBERS = {name: number for number, name in enumerate(DATA_TYPES)}
# Each of the converters to JSON spells these in its own way.
_VALUE_KINDS = ("double", "float", "long", "int", "boolean", "string", "template")
_SPELT_SO = frozenset({"name", "alias", "timestamp", "dataType", "value"})
_SPELLINGS = {
    **{f"{kind}{suffix}": "value" for kind in _VALUE_KINDS for suffix in ("Value", "_value")},
    **dict.fromkeys(("datatype", "data_type", "type"), "dataType"),
    **{"is_historical": "isHistorical", "is_null": "isNull", "is_definition": "isDefinition"},
}


class Metric(Struct, gc=False):
    label: Label
    name: str  # Empty where only the alias came.
    type: int  # Its place in DATA_TYPES. 0 where none came.
    value: float | str  # NaN where there is none, or its quality is bad.
    time: int  # Microseconds. 0 where none came.
    is_historical: bool


def from_protobuf(data: bytes, most_bytes: int) -> tuple[int, Iterator[Metric]]:
    parse, broken = _generated()
    try:
        payload = parse(data)
        if payload.uuid == _COMPRESSED:  # Eclipse Tahu's, in DEFLATE or GZIP.
            unzipper = zlib.decompressobj(zlib.MAX_WBITS | 32)
            payload = parse(unzipper.decompress(payload.body, min(most_bytes, 50 * len(data))))
            if not unzipper.eof:
                raise broken
    except (broken, zlib.error):
        raise _unreadable("other Protobuf needs descriptor_set") from None
    if not 0 <= payload.timestamp <= _LAST_MILLISECOND:
        raise _unreadable(_TOO_LATE)
    return payload.timestamp * 1000, _binary_metrics(payload.metrics, None)


@cache
def _generated() -> tuple[Any, type[Exception]]:
    from google.protobuf import descriptor_pb2, message, message_factory

    described = Path(__file__).with_name("sparkplug.desc").read_bytes()
    files = descriptor_pb2.FileDescriptorSet.FromString(described).file
    return message_factory.GetMessages(files)["Payload"].FromString, message.DecodeError


def _binary_metrics(sent: Any, template: Metric | None) -> Iterator[Metric]:
    for one in sent[:]:
        name, field = one.name, one.WhichOneof("value")
        name = name.decode(errors="replace") if name else ""
        label = one.alias or (0 if one.HasField("alias") else name)
        if not 0 <= (time := one.timestamp) <= _LAST_MILLISECOND:
            raise _unreadable(_TOO_LATE)
        metric = Metric(label, name, one.datatype, math.nan, time * 1000, one.is_historical)
        if template or label == "":
            _place(metric, template)
        if field == "template_value":
            if not one.template_value.is_definition:
                yield from _binary_metrics(one.template_value.metrics, metric)
            continue
        if field and not one.is_null and (not one.HasField("properties") or _is_good(one)):
            value = getattr(one, field)
            is_text = field == "string_value"
            metric.value = _text(value.decode(errors="replace")) if is_text else float(value)
        yield metric


def _is_good(metric: Any) -> bool:
    for key, value in zip(metric.properties.keys[:], metric.properties.values[:], strict=False):
        if key == b"Quality" and (field := value.WhichOneof("value")):
            return _may_be_used(getattr(value, field))
    return True


def _may_be_used(quality: object) -> bool:
    """The spec has only 0, 192 and 500, but gateways pass on all the codes of OPC and Ignition."""
    return quality == GOOD_QUALITY or not is_bad(quality, Scale.OPC_DA, _USUAL)


def _text(text: str) -> float | str:
    return text if 0 < len(text) <= _LONGEST_TEXT else math.nan


def _place(metric: Metric, template: Metric | None) -> None:
    """A member takes its template's label and name before its own name, and its time."""
    if template is None or not metric.name:
        raise _unreadable("a metric has neither name nor alias")
    start = f"\0{template.label}" if isinstance(template.label, int) else template.label
    if len(start) + len(template.name) > _LONGEST_PATH:
        raise _unreadable("the name of a template is too long")
    metric.label = f"{start}/{metric.name}"
    metric.name = f"{template.name}/{metric.name}" if template.name else ""
    metric.time = metric.time or template.time
    metric.is_historical |= template.is_historical


def from_json(payload: dict[str, Any], settings: PayloadSettings) -> tuple[int, Iterator[Metric]]:
    metrics = _json_metrics(payload.get("metrics") or [], None, settings)
    return _json_time(payload.get("timestamp"), settings), metrics


def _json_metrics(
    sent: Any, template: Metric | None, settings: PayloadSettings
) -> Iterator[Metric]:
    if type(sent) is not list:
        raise _unreadable("its metrics are no array")
    stamp, time = None, 0
    for given in sent:
        if type(given) is not dict:
            raise _unreadable("a metric is no object")
        one = given if _SPELT_SO.issuperset(given) else _respelt(given)
        name, alias, kind = one.get("name") or "", one.get("alias"), one.get("dataType", 0)
        if type(name) is not str:
            raise _unreadable("the name of a metric is no text")
        label = name if alias is None else alias
        if alias is not None and not (type(alias) is int and abs(alias) < 2**63):
            label = _long(alias)
            if type(label) is not int or not -(2**63) <= label < 2**63:
                raise _unreadable("an alias is no integer of 64 bits")
        if type(kind) is not int:
            kind = _TYPE_NUMBERS.get(kind.lower(), len(DATA_TYPES)) if type(kind) is str else 0
        if (value := one.get("timestamp")) != stamp:
            stamp, time = value, _json_time(value, settings)
        value = one.get("value")
        metric = Metric(label, name, kind, math.nan, time, one.get("isHistorical") is True)
        if template or label == "":
            _place(metric, template)
        if type(value) is dict and "metrics" in value:
            if not _respelt(value).get("isDefinition"):
                yield from _json_metrics(value["metrics"], metric, settings)
            continue
        if one.get("isNull") is not True and ("properties" not in one or _is_good_in_json(one)):
            metric.value = value if type(value) is float else _json_value(value)
        yield metric


def _respelt(given: dict[str, Any]) -> dict[str, Any]:
    return {_SPELLINGS.get(key, key): one for key, one in given.items() if one is not None}


def _long(value: Any) -> Any:
    """An integer of 64 bits, signed, from Protobuf's text or protobuf.js's halves. Else the value.

    >>> _long("18446744073709551615"), _long({"low": -1, "high": 1, "unsigned": True}), _long("a")
    (-1, 8589934591, 'a')
    """
    if type(value) is str and value.isascii() and value.isdigit() and len(value) <= 20:
        value = int(value)
    elif type(value) is dict and type(value.get("low")) is type(value.get("high")) is int:
        value = value["high"] << 32 | value["low"] & 0xFFFF_FFFF
    return value - 2**64 if type(value) is int and 2**63 <= value < 2**64 else value


def _json_value(value: Any) -> float | str:
    if type(value := _long(value)) is str:
        return _text(value)
    return float(value) if type(value) in (int, bool) and abs(value) < 1e308 else math.nan


def _is_good_in_json(metric: dict[str, Any]) -> bool:
    properties = metric["properties"]
    if type(properties) is not dict:
        return True
    if type(properties.get("keys")) is list and type(properties.get("values")) is list:
        properties = dict(zip(map(str, properties["keys"]), properties["values"], strict=False))
    quality = properties.get("Quality")
    if type(quality) is dict:
        quality = _respelt(quality).get("value")
    return _may_be_used(_long(quality))


def _json_time(given: Any, settings: PayloadSettings) -> int:
    time = given if type(given) is int else _long(given)
    # From 2001 to 2286, which no other unit is taken for.
    if type(time) is int and 10**12 <= time < 10**13 and settings.time_unit in ("auto", "ms"):
        return time * 1000
    return _parsed_time(str(time) if type(time) in (dict, list) else time, settings) if time else 0


@lru_cache(maxsize=16, typed=True)
def _parsed_time(time: Any, settings: PayloadSettings) -> int:
    parsed = parse_times([time], settings, "timestamp")
    for problem in parsed.problems.values():
        raise DeadLetterError("bad_time", problem)
    return max(int(parsed.micros[0]), 0)


def _unreadable(why: str) -> DeadLetterError:
    return DeadLetterError("unreadable", f"the record is no Sparkplug B: {why}")
