"""Payloads from each format's own encoder."""

import base64
import json
from dataclasses import replace
from functools import cache
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import pysparkplug as psp
from confluent_kafka.schema_registry import SchemaRegistryClient, header_schema_id_serializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import json_format, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from google.type import date_pb2
from grpc_tools import protoc
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceRequest,
)
from pysparkplug._protobuf import Payload

from swcpd_stream.monitor.births import resolve_all
from swcpd_stream.readings.batch import Records, Refusal
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.decoding import by_record

PROTOS = {
    "parts/motor.proto": """
        syntax = "proto3";
        package plant;
        import "google/protobuf/wrappers.proto";
        message Motor { float current = 1; google.protobuf.DoubleValue torque = 2; }
    """,
    "plant.proto": """
        syntax = "proto3";
        package plant;
        import "google/protobuf/duration.proto";
        import "google/protobuf/timestamp.proto";
        import "google/protobuf/any.proto";
        import "google/type/date.proto";
        import "parts/motor.proto";
        message Pump {
          string device = 1;
          google.protobuf.Timestamp ts = 2;
          double temp = 3;
          sint32 rpm = 4;
        }
        message Line {
          enum Mode { IDLE = 0; AUTO = 1; }
          map<string, double> probes = 1;
          message Station {
            string device = 1;
            optional double flow = 2;
            bool running = 3;
            Motor motor = 4;
            repeated double vib = 5;
            google.protobuf.Timestamp serviced = 6;
            google.protobuf.Duration cycle = 7;
            Mode mode = 8;
            map<string, double> probes = 9;
            bytes raw = 10;
          }
        }
        message Tags {
          message Tag {
            string name = 1;
            oneof value { double double_value = 2; int64 int_value = 3; }
          }
          string device = 1;
          int64 ts = 2;
          repeated Tag tags = 3;
        }
        message Odd {
          int64 channel = 1;
          double value = 2;
          Line.Mode mode = 3;
          bytes device = 4;
          google.protobuf.Any extra = 5;
          google.type.Date date = 6;
          map<string, Motor> motors = 7;
        }
        message Node { double x = 1; Node next = 2; repeated Node all = 3; }
    """,
}


class Sent(NamedTuple):
    """A Kafka record."""

    value: bytes
    key: bytes | None = None
    headers: tuple[tuple[str, bytes], ...] = ()


@cache
def descriptor_set() -> bytes:
    """PROTOS as protoc compiles them."""
    with TemporaryDirectory() as folder:
        for name, text in PROTOS.items():
            Path(folder, name).parent.mkdir(exist_ok=True)
            Path(folder, name).write_text(text)
        paths = f"-I{folder}", f"-I{files('grpc_tools') / '_proto'}"
        paths += (f"-I{Path(date_pb2.__file__).parents[2]}",)
        out = Path(folder, "out")
        assert protoc.main(["protoc", *paths, "--include_imports", f"-o{out}", "plant.proto"]) == 0
        return out.read_bytes()


@cache
def messages() -> dict[str, type]:
    return message_factory.GetMessages(FileDescriptorSet.FromString(descriptor_set()).file)


def pump(device, ms, temp, rpm):
    time = {"seconds": ms // 1000, "nanos": ms % 1000 * 10**6}
    return messages()["plant.Pump"](device=device, ts=time, temp=temp, rpm=rpm)


def serializer(kind, schema, registry, *, in_header=False, field=MessageField.VALUE):
    """One of Confluent's serializers, as a function from a datum to its bytes and headers."""
    client = SchemaRegistryClient({"url": registry.url})
    conf = {"schema.id.serializer": header_schema_id_serializer} if in_header else {}
    first, second = (client, schema) if kind.__name__ == "AvroSerializer" else (schema, client)
    serialize = kind(first, second, conf=conf)

    def encode(datum) -> Sent:
        context = SerializationContext(f"topic-{id(serialize)}", field, [])
        return Sent(serialize(datum, context), None, tuple(context.headers))

    return encode


def metric(name, value, ms, alias=None, kind=psp.DataType.DOUBLE, **flags) -> psp.Metric:
    return psp.Metric(timestamp=ms, name=name, datatype=kind, value=value, alias=alias, **flags)


def sparkplug(kind: str, ms: int, metrics=(), device: str | None = "p7") -> Sent:
    """A message of edge node `plant/edge1`, keyed by its MQTT topic."""
    if kind == "NDEATH":
        payload = psp.NDeath(timestamp=ms, bd_seq_metric=metrics[0])
    elif kind == "DDEATH":
        payload = psp.DDeath(timestamp=ms, seq=1)
    elif kind == "DCMD":
        payload = psp.DCmd(timestamp=ms, metrics=tuple(metrics))
    else:
        payload = getattr(psp, kind[0] + kind[1:].title())(ms, 1, tuple(metrics))
    topic = psp.Topic(
        group_id="plant",
        message_type=psp.MessageType(kind),
        edge_node_id="edge1",
        device_id=device if kind[0] == "D" else None,
    )
    return Sent(payload.encode(include_dtypes="BIRTH" in kind), str(topic).encode())


def sparkplug_in_base64(sent: Sent) -> Sent:
    envelope = {"topic": sent.key.decode(), "payload": base64.b64encode(sent.value).decode()}
    return Sent(json.dumps(envelope).encode())


def sparkplug_as_json(sent: Sent, snake_case: bool = False) -> Sent:
    """Protobuf's own JSON, in an MQTT bridge's envelope."""
    payload = json_format.MessageToDict(
        Payload.FromString(sent.value), preserving_proto_field_name=snake_case
    )
    return Sent(json.dumps({"topic": sent.key.decode(), "payload": payload}).encode())


def attributes(pairs: dict) -> list[dict]:
    kinds = {str: "string_value", int: "int_value", bool: "bool_value", float: "double_value"}
    return [{"key": key, "value": {kinds[type(value)]: value}} for key, value in pairs.items()]


def point(ms: int, value, own: dict | None = None, **fields) -> dict:
    number = {} if value is None else {"as_int" if type(value) is int else "as_double": value}
    return {"time_unix_nano": ms * 10**6, "attributes": attributes(own or {}), **number, **fields}


def gauge(name: str, *points: dict) -> dict:
    return {"name": name, "gauge": {"data_points": points}}


def otlp(*resources: tuple[dict, list[dict]], as_json: bool = False) -> bytes:
    """A request with these pairs of a resource's attributes and its metrics."""
    groups = [
        {"resource": {"attributes": attributes(own)}, "scope_metrics": [{"metrics": metrics}]}
        for own, metrics in resources
    ]
    request = ExportMetricsServiceRequest(resource_metrics=groups)
    if as_json:
        return json.dumps(json_format.MessageToDict(request, use_integers_for_enums=True)).encode()
    return request.SerializeToString()


def as_records(sent: list[Sent]) -> Records:
    return Records(
        [one.value for one in sent],
        key=lambda record: sent[record].key,
        header=lambda record, name: dict(sent[record].headers).get(name),
    )


def decode(sent: list[Sent | bytes], schemas=None, **settings):
    """As `decode_all`, with keys and headers, and with Sparkplug's messages made readings."""
    records = as_records([Sent(one) if isinstance(one, bytes) else one for one in sent])
    payload = PayloadSettings(**settings)
    decoded = Decoder(payload, schemas).decode(records)
    readings = resolve_all(decoded, payload)
    told = {*readings.records.tolist(), *(refusal.record for refusal in readings.refusals)}
    quiet = {*decoded.records.tolist(), *decoded.skipped} - told
    stand_ins = [Refusal(record, "no_features", "quiet") for record in quiet]
    results = by_record(
        replace(readings, refusals=readings.refusals + stand_ins, skipped=[]), len(sent)
    )
    return [[] if record in quiet else result for record, result in enumerate(results)]
