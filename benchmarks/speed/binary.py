"""The fleet's readings in Avro, Protobuf, Sparkplug B and OTLP, from each format's own encoder."""

import base64
import io
import json
from collections.abc import Callable
from functools import cache

import fastavro
import msgspec
import numpy as np
from google.protobuf import descriptor_pb2, message_factory
from opentelemetry.proto.metrics.v1.metrics_pb2 import MetricsData
from pysparkplug._protobuf import Payload

from benchmarks.speed.fleet import DEVICE, TIME, VALUE, Fleet
from swcpd_stream.readings.formats.base import Schema

NAMES = Fleet(1).names()
AVRO_FRAME, PROTOBUF_FRAME = b"\0\0\0\0\1", b"\0\0\0\0\2\0"
AVRO_SCHEMA = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": "device", "type": "string"},
        {"name": "ts", "type": "long"},
        *({"name": name, "type": "double"} for name in NAMES),
    ],
}
PARSED_AVRO = fastavro.parse_schema(AVRO_SCHEMA)


@cache
def proto_file() -> descriptor_pb2.FileDescriptorProto:
    file = descriptor_pb2.FileDescriptorProto(name="reading.proto", syntax="proto3")
    fields = file.message_type.add(name="Reading").field
    types = {"device": "TYPE_STRING", "ts": "TYPE_INT64"} | dict.fromkeys(NAMES, "TYPE_DOUBLE")
    for number, (name, kind) in enumerate(types.items(), 1):
        fields.add(name=name, number=number, type=kind, label="LABEL_OPTIONAL")
    return file


Reading = message_factory.GetMessages([proto_file()])["Reading"]


def schemas(schema_id: int | str) -> Schema:
    if schema_id == 1:
        return Schema(json.dumps(AVRO_SCHEMA))
    return Schema(base64.b64encode(proto_file().SerializeToString()).decode(), "PROTOBUF")


def readings(fleet: Fleet, index: np.ndarray) -> list[dict]:
    return list(map(msgspec.json.decode, fleet.records(index)))


def avro(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    records = []
    for reading in readings(fleet, index):
        body = io.BytesIO()
        fastavro.schemaless_writer(body, PARSED_AVRO, reading)
        records.append(AVRO_FRAME + body.getvalue())
    return records


def protobuf(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    messages = (Reading(**reading) for reading in readings(fleet, index))
    return [PROTOBUF_FRAME + message.SerializeToString() for message in messages]


def sparkplug(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    """A birth, and then every metric by its alias. The key is the MQTT topic."""
    birth, data, values = Payload(seq=1), Payload(seq=1), []
    metrics = {
        True: [birth.metrics.add(name=n, alias=a, datatype=10) for a, n in enumerate(NAMES)],
        False: [data.metrics.add(alias=alias) for alias in range(len(NAMES))],
    }
    for is_birth, reading in zip(
        (index < fleet.devices).tolist(), readings(fleet, index), strict=True
    ):
        payload = birth if is_birth else data
        payload.timestamp = reading["ts"]
        for metric, name in zip(metrics[is_birth], NAMES, strict=True):
            metric.timestamp, metric.double_value = reading["ts"], reading[name]
        values.append(payload.SerializeToString())
    return values


def mqtt_topics(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    kinds = np.where(index < fleet.devices, b"DBIRTH", b"DDATA").tolist()
    return [b"spBv1.0/g/%b/e/%b" % pair for pair in zip(kinds, fleet.keys(index), strict=True)]


def sparkplug_json(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    def template(kind: str, declared: str) -> Callable[[list[str]], str]:
        metrics = ",".join(
            f'{{{declared.format(name)}"alias":{alias},"timestamp":{TIME},"value":{VALUE}}}'
            for alias, name in enumerate(NAMES)
        )
        payload = f'{{"timestamp":{TIME},"metrics":[{metrics}],"seq":1}}'
        return lambda _: f'{{"topic":"spBv1.0/g/{kind}/e/dev-{DEVICE}","payload":{payload}}}'

    records = fleet.records(index, template("DDATA", ""))
    if births := int((index < fleet.devices).sum()):
        named = template("DBIRTH", '"name":"{}","dataType":"Double",')
        records[:births] = fleet.records(index, named)[:births]
    return records


def otlp(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    request, values = MetricsData(), []
    group = request.resource_metrics.add()
    group.resource.attributes.add(key="service.name", value={"string_value": "poller"})
    device = group.resource.attributes.add(key="device.id").value
    metrics = group.scope_metrics.add(scope={"name": "poller"}).metrics
    points = [metrics.add(name=name, unit="Cel").gauge.data_points.add() for name in NAMES]
    for reading in readings(fleet, index):
        device.string_value = reading["device"]
        for point, name in zip(points, NAMES, strict=True):
            point.time_unix_nano, point.as_double = reading["ts"] * 10**6, reading[name]
        values.append(request.SerializeToString())
    return values


def otlp_json(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    gauge = f'"gauge":{{"dataPoints":[{{"timeUnixNano":"{TIME}000000","asDouble":{VALUE}}}]}}'
    metrics = ",".join(f'{{"name":"{name}","unit":"Cel",{gauge}}}' for name in NAMES)
    pairs = {"service.name": "poller", "device.id": f"dev-{DEVICE}"}.items()
    attributes = ",".join(f'{{"key":"{k}","value":{{"stringValue":"{v}"}}}}' for k, v in pairs)
    scopes = f'[{{"scope":{{"name":"poller"}},"metrics":[{metrics}]}}]'
    group = f'{{"resource":{{"attributes":[{attributes}]}},"scopeMetrics":{scopes}}}'
    return fleet.records(index, lambda _: f'{{"resourceMetrics":[{group}]}}')


FORMATS = {
    "Avro": avro,
    "Protobuf": protobuf,
    "Sparkplug B": sparkplug,
    "Sparkplug B as JSON": sparkplug_json,
    "OTLP": otlp,
    "OTLP as JSON": otlp_json,
}
KEYS = {sparkplug: mqtt_topics}
