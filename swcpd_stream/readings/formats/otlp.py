"""OpenTelemetry's metrics (OTLP), as the Collector's Kafka and file exporters write them."""

import math
import re
from collections.abc import Collection, Iterator
from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import DELTA, NO_TIME, Records
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.documents import MAX_READINGS, check_name
from swcpd_stream.readings.fields import (
    DESCRIPTIVE_TAGS,
    OF_COMPUTERS,
    find_device,
    find_named,
    named_in,
)
from swcpd_stream.readings.formats import otlp_messages
from swcpd_stream.readings.formats.base import Format, Reading, SchemaLookup, Unread
from swcpd_stream.readings.formats.otlp_messages import Attributes, attributes_of
from swcpd_stream.readings.payload_settings import PayloadSettings

# A resource's metrics, with its fields in any order. No text holds a scope's tag, 0x12.
_PROTOBUF = re.compile(rb"\x0a[\x80-\xff]{0,4}[\x00-\x7f](?:\x12|[\x0a\x1a][^\x12]*+\x12)")
_DELTAS = (1, "AGGREGATION_TEMPORALITY_DELTA")
_NO_RECORDED_VALUE = 1
_TOO_MANY = f"the record holds over {MAX_READINGS} data points"
_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_POD = "k8s.pod.name"
_MACHINES = (_POD, "container.name", "host.name", "host.id", "k8s.node.name")
# The semantic conventions' attributes say what sends, and many are new after each restart.
_OF_THE_SENDER = re.compile(
    r"(?:service|telemetry|otel|host|os|process|container|k8s|cloud|aws|azure|gcp|faas|deployment"
    r"|device|browser|webengine|server|net|url|http|oci|vcs)\."
)
# But these tell apart the resources on one machine, as do the last two where no service sends.
_PARTS = ("k8s.container.name", "k8s.volume.name", "process.executable.name", "process.pid")
_CACHE_BYTES = 32 * 2**20
_BYTES_AN_ENTRY = 600


_Key = tuple[str, str, Attributes]  # Of a series: its resource's kind, its metric, its attributes.
_Series = tuple[str, str, dict[str, str]]  # Its device if it names one, its feature and its labels.


class _Resource:
    """Names the series of one resource, each once."""

    def __init__(self, attributes: Attributes, settings: PayloadSettings) -> None:
        self.attributes = dict(attributes)
        self.labels = named_in(self.attributes, settings.label_fields)
        named = _device_attribute(self.attributes, settings)
        self.is_device = named is not None
        self.device = self.attributes[named] if named else ""
        self.own = tuple(_telling(self.attributes, named, settings, _OF_THE_SENDER))
        self.parts = self.own
        if not named and settings.device is None:
            self.device = _sender(self.attributes)
            parts: tuple[str, ...] = _PARTS[:2] if "service.name" in self.attributes else _PARTS
            if not self.device:
                parts = tuple(name for name in self.attributes if name.endswith(".name"))
            found = {name: self.attributes.get(name, "") for name in parts}
            self.parts = tuple(dict.fromkeys([*_telling(found, None, settings), *self.own]))
        # All that a series' name takes from it.
        self.kind = repr((self.is_device, self.own, self.parts))


class Otlp(Format):
    name = "otlp"
    title = "OpenTelemetry's metrics (OTLP)"
    device_source = "its attributes"

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        super().__init__(settings, schemas)
        self._resources: Cache[Attributes, _Resource] = Cache(_CACHE_BYTES)
        self._series: Cache[_Key, _Series] = Cache(_CACHE_BYTES)

    def claims(self, unread: Unread) -> list[int]:
        binary = unread.starting_with(b"\n").tolist()
        binary = [row for row in binary if _PROTOBUF.match(unread.values[row])]
        return sorted({*binary, *unread.holding(b'"resourceMetrics"')})

    def decode(self, value: bytes, records: Records, row: int) -> list[Reading] | None:
        """A reading for each device and time. Those of nearly the same time are joined later."""
        parse = otlp_messages.from_protobuf if _PROTOBUF.match(value) else otlp_messages.from_json
        if (groups := parse(value)) is None:
            return None
        readings: dict[tuple[str, int], list[Reading]] = {}
        left = MAX_READINGS
        for group in groups[:]:  # A slice of a repeated field is read twice as fast as the field.
            resource = self._resource(attributes_of(group.resource))
            for scope in group.scope_metrics[:]:
                left = self._add(scope.metrics[:], resource, readings, left)
        if not readings:
            raise DeadLetterError("no_features", "the record has no data point")
        return [reading for alike in readings.values() for reading in alike]

    def _add(
        self,
        metrics: Any,
        resource: _Resource,
        readings: dict[tuple[str, int], list[Reading]],
        left: int,
    ) -> int:
        """Add these metrics' points to the readings. Returns how many more the record may hold."""
        known, kind, last_device, last_time = self._series.get, resource.kind, "", -1
        for metric in metrics:
            if not (data := metric.WhichOneof("data")):
                continue
            body, is_number = getattr(metric, data), data in ("gauge", "sum")
            name = metric.name if is_number else f"{metric.name}.count"
            is_delta = data not in ("gauge", "summary") and body.aggregation_temporality in _DELTAS
            for point in body.data_points[:]:
                if (left := left - 1) < 0:
                    raise DeadLetterError("record_too_large", _TOO_MANY)
                key = kind, name, attributes_of(point) if point.attributes else ()
                device, feature, labels = known(key) or self._new_series(resource, key)
                if (time := point.time_unix_nano) != last_time or device != last_device:
                    last_device, last_time = device, time
                    alike = readings.setdefault((device or resource.device, time), [])
                if not alike or feature in alike[-1].values:
                    own = device or resource.device
                    alike.append(Reading(own, self._time(time), {}, True, resource.labels))
                reading = alike[-1]
                if labels:
                    reading.labels = {**(reading.labels or {}), **labels}
                if is_number and not (is_delta or point.flags):
                    reading.values[feature] = point.as_double or _number(point)
                    continue
                numbers = {feature: _number(point) if is_number else point.count}
                if not is_number:
                    # A summary leaves out a sum of zero, and a histogram only one that it lacks.
                    has_sum = data == "summary" or point.HasField("sum")
                    total = f"{name.removesuffix('count')}sum{feature.removeprefix(name)}"
                    numbers[total] = point.sum or 0 if has_sum else math.nan
                reading.values |= _qualified(numbers, point, is_delta)
        return left

    def _time(self, nanoseconds: int) -> int:
        if not 0 <= nanoseconds < 2**63:
            raise DeadLetterError("bad_time", "a time is past the year 2262")
        return nanoseconds // 1000 if nanoseconds and self.settings.takes_own_time else NO_TIME

    def _resource(self, attributes: Attributes) -> _Resource:
        return self._resources.get(attributes) or self._resources.keep(
            attributes, _Resource(attributes, self.settings), _weight(attributes)
        )

    def _new_series(self, resource: _Resource, key: _Key) -> _Series:
        settings, name, attributes = self.settings, key[1], dict(key[2])
        if not name:
            raise DeadLetterError("unreadable", "a metric has no name")
        is_part = settings.device is None and name.startswith(OF_COMPUTERS)
        named = None if resource.is_device or is_part else _device_attribute(attributes, settings)
        of_resource = resource.own if named else resource.parts
        feature = ".".join([name, *of_resource, *_telling(attributes, named, settings)])
        check_name(feature, settings.max_name_length)
        series = (
            attributes[named] if named else "",
            feature,
            named_in(attributes, settings.label_fields),
        )
        return self._series.keep(key, series, _weight(key[2]) + 2 * len(feature))


def _number(point: Any) -> float:
    return getattr(point, point.WhichOneof("value") or "", math.nan)


def _qualified(numbers: dict[str, float], point: Any, is_delta: bool) -> dict[str, float]:
    """A delta becomes a rate a second, so that a late or an early export is no change."""
    if point.flags & _NO_RECORDED_VALUE:
        numbers = dict.fromkeys(numbers, math.nan)
    if not is_delta:
        return numbers
    start, end = point.start_time_unix_nano, point.time_unix_nano
    seconds = (end - start) / 1e9 if 0 < start < end else 0.0
    rates = {feature: number / (seconds or 1.0) for feature, number in numbers.items()}
    return rates | {DELTA + feature: seconds for feature in numbers}


def _device_attribute(attributes: Collection[str], settings: PayloadSettings) -> str | None:
    named = settings.device
    return find_device(attributes) if named is None else find_named(attributes, named)


def _telling(
    attributes: dict[str, str],
    device: str | None,
    settings: PayloadSettings,
    descriptive: re.Pattern[str] | None = None,
) -> Iterator[str]:
    """The values that tell one series from another."""
    for name, text in sorted(attributes.items()):
        if descriptive and (descriptive.match(name) or name.casefold() in DESCRIPTIVE_TAGS):
            continue
        if text and name != device and not settings.ignores(name):
            yield text


def _weight(attributes: Attributes) -> int:
    return _BYTES_AN_ENTRY + sum(len(name) + len(text) + 200 for name, text in attributes)


def _sender(attributes: dict[str, str]) -> str:
    """A service and where it runs. An instance id that is a UUID is new after each restart.

    >>> _sender({"service.name": "poller", "host.name": "gw1"}), _sender({"host.name": "gw1"})
    ('poller/gw1', 'gw1')
    """
    instance = attributes.get("service.instance.id", "")
    where = next(filter(None, map(attributes.get, _MACHINES)), "")
    if instance and not (where and _UUID.fullmatch(instance)):
        where = instance
    elif _POD in attributes and "k8s.namespace.name" in attributes:
        where = f"{attributes['k8s.namespace.name']}/{where}"
    service = attributes.get("service.name", "")
    if where and service.startswith("unknown_service"):
        service = ""
    return "/".join(filter(None, (attributes.get("service.namespace"), service, where)))
