"""OTLP's messages: from Protobuf by its generated classes, and from JSON as structs like them.

Protobuf's own reader of JSON takes some ten times as long.
"""

from functools import cache
from typing import Annotated, Any

import msgspec

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.jsontext import JSON_ERRORS

Attributes = tuple[tuple[str, str], ...]  # Those that hold a text, a number or a boolean.

_SCALARS = ("string_value", "bool_value", "int_value", "double_value")
_ONEOFS = {
    "data": ("gauge", "sum", "histogram", "exponential_histogram", "summary"),
    "value": ("as_double", "as_int", *_SCALARS),
}
_Nanoseconds = Annotated[int, msgspec.Meta(ge=0)]


class _Message(msgspec.Struct, rename="camel", gc=False):
    def WhichOneof(self, oneof: str) -> str | None:
        for field in _ONEOFS[oneof]:
            if getattr(self, field, None) is not None:
                return field
        return None

    def HasField(self, field: str) -> bool:
        return getattr(self, field) is not None


class _AnyValue(_Message):
    string_value: str | None = None
    bool_value: bool | None = None
    int_value: int | None = None
    double_value: float | None = None


class _Pair(_Message):
    key: str = ""
    value: _AnyValue = msgspec.field(default_factory=_AnyValue)


class _Point(_Message):
    attributes: tuple[_Pair, ...] | None = None
    start_time_unix_nano: _Nanoseconds = 0
    time_unix_nano: _Nanoseconds = 0
    as_double: float | None = None
    as_int: float | None = None
    count: float = 0.0
    sum: float | None = None
    flags: int = 0


class _Body(_Message):
    data_points: tuple[_Point, ...] = ()
    aggregation_temporality: int | str = 0


class _Metric(_Message):
    name: str = ""
    gauge: _Body | None = None
    sum: _Body | None = None
    histogram: _Body | None = None
    exponential_histogram: _Body | None = None
    summary: _Body | None = None


class _Scope(_Message):
    metrics: tuple[_Metric, ...] = ()


class _Resource(_Message):
    attributes: tuple[_Pair, ...] | None = None


class _Group(_Message):
    resource: _Resource | None = None
    scope_metrics: tuple[_Scope, ...] = ()


class _Request(_Message):
    resource_metrics: tuple[_Group, ...] | None = None


# Not strict, for integers of 64 bits come as text, and so does NaN.
_decode_json = msgspec.json.Decoder(_Request, strict=False).decode


def from_json(record: bytes) -> Any:
    """The metrics of each resource. None if the record only mentions such metrics."""
    try:
        return _decode_json(record).resource_metrics
    except (*JSON_ERRORS, RecursionError) as error:
        message = f"the record is no OTLP metrics request: {str(error)[:200]}"
        raise DeadLetterError("unreadable", message) from None


def from_protobuf(record: bytes) -> Any:
    parse, broken = _generated()
    try:
        return parse(record).resource_metrics
    except broken:
        raise DeadLetterError("unreadable", "the record is no OTLP metrics request") from None


@cache
def _generated() -> tuple[Any, type[Exception]]:
    from google.protobuf.message import DecodeError
    from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData

    return MetricsData.FromString, DecodeError


def attributes_of(holder: Any) -> Attributes:
    if not (pairs := holder and holder.attributes):
        return ()
    found = []
    for pair in pairs[:]:
        value = pair.value
        if not (text := value.string_value) and (field := value.WhichOneof("value")) in _SCALARS:
            text = str(getattr(value, field)).lower()
        if text and (text := text.strip()):
            found.append((pair.key, text))
    return tuple(found)
