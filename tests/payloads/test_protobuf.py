"""Protobuf from a registry and from a descriptor set, as protoc and Confluent write them."""

import json
import struct

import pytest
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from google.protobuf.descriptor_pb2 import FileDescriptorSet

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.kafka.registry import schema_lookup
from swcpd_stream.settings.model import KafkaSettings
from tests.support.decoding import START, START_US, Reading
from tests.support.encoders import Sent, decode, descriptor_set, messages, pump, serializer
from tests.support.registry import Registry

MS = START * 1000
PUMP = pump("p7", MS, 70.5, -3)
READING = [Reading("p7", START_US, {"temp": 70.5, "rpm": -3})]


@pytest.fixture
def registry():
    with Registry() as running:
        yield running


@pytest.fixture
def described(tmp_path):
    (tmp_path / "plant.desc").write_bytes(descriptor_set())
    return {"descriptor_set": str(tmp_path / "plant.desc")}


def lookup(registry):
    return schema_lookup(KafkaSettings(schema_registry=registry.url))


def registered(registry, message, **options) -> Sent:
    return serializer(ProtobufSerializer, type(message), registry, **options)(message)


def test_zero_that_proto3_leaves_out_is_a_reading(described):
    stopped = pump("p7", MS, 0.0, 0).SerializeToString()
    assert decode([stopped], message="Pump", **described) == [
        [Reading("p7", START_US, {"temp": 0, "rpm": 0})]
    ]
    assert decode([Sent(b"", b"m1")], message="plant.Motor", **described) == [
        [Reading("m1", None, {"current": 0})]
    ]


@pytest.mark.parametrize("in_header", [False, True])
def test_nested_message_with_imports_and_well_known_types_is_read(registry, in_header):
    station = messages()["plant.Line"].Station(
        device="s1",
        motor={"current": 1.5, "torque": {"value": 0}},
        vib=[0.25, 0.5],
        serviced={"seconds": START},
        cycle={"seconds": 2, "nanos": 500_000_000},
        mode="AUTO",
        probes={"top": 21.0},
        raw=b"12",
    )
    sent = [registered(registry, one, in_header=in_header) for one in (station, PUMP)]
    values = {"running": 0, "motor.current": 1.5, "motor.torque": 0, "cycle": 2.5}
    values |= {"vib.0": 0.25, "vib.1": 0.5, "probes.top": 21}
    assert decode(sent, lookup(registry)) == [[Reading("s1", None, values)], READING]


def test_what_protobufs_json_spells_oddly_is_not_misread(described):
    odd = messages()["plant.Odd"](
        channel=3,
        value=1.5,
        mode=9,
        device=b"12",
        extra={"type_url": "type.example/Unknown", "value": b"\x08\x01"},
        date={"year": 2026, "month": 1, "day": 1},
        motors={"a": {"torque": {"value": 2}}},
    )
    values = {"channel": 3, "value": 1.5, "mode": None, "motors.a.current": 0, "motors.a.torque": 2}
    assert decode([odd.SerializeToString()], message="Odd", **described) == [
        [Reading("0x3132", START_US, values)]
    ]


def test_extension_is_a_feature_and_a_single_keeps_its_digits(tmp_path):
    files, single = FileDescriptorSet(), {"type": "TYPE_FLOAT", "label": "LABEL_OPTIONAL"}
    file = files.file.add(name="old.proto")
    file.message_type.add(name="Old", extension_range=[{"start": 2, "end": 3}])
    file.message_type[0].field.add(name="temp", number=1, **single)
    file.extension.add(name="flow", number=2, extendee=".Old", **single)
    (tmp_path / "old.desc").write_bytes(files.SerializeToString())
    record = Sent(struct.pack("<BfBf", 1 << 3 | 5, 70.1, 2 << 3 | 5, 0.3), b"p7")
    assert decode([record], descriptor_set=str(tmp_path / "old.desc")) == [
        [Reading("p7", None, {"temp": 70.1, "[flow]": 0.3})]
    ]


def test_repeated_tags_take_whichever_value_they_have(described):
    tags = [{"name": "temp", "double_value": 0.0}, {"name": "rpm", "int_value": 1480}]
    record = messages()["plant.Tags"](device="p7", ts=MS, tags=tags).SerializeToString()
    [readings] = decode([record], message="Tags", **described)
    assert {name: v for one in readings for name, v in one.values.items()} == {
        "temp": 0,
        "rpm": 1480,
    }


def test_descriptor_set_stands_in_for_a_registry_that_gives_only_text(registry, described):
    sent = registered(registry, PUMP)
    assert decode([sent], message="Pump", **described) == [READING]
    registry.serializes = False
    assert decode([sent], lookup(registry), message="Pump", **described) == [READING]
    with pytest.raises(FixSettingsError, match="descriptor_set"):
        decode([sent], lookup(registry))


def test_json_may_share_the_topic_unless_the_format_is_set(described):
    records = [json.dumps({"device": "p7", "ts": MS, "temp": 70.5, "rpm": -3}).encode()]
    assert decode(records, message="Pump", **described) == [READING]
    assert decode(records, message="Pump", format="protobuf", **described)[0][0] == "unreadable"


def test_broken_records_are_refused_and_their_neighbours_read(registry):
    good = registered(registry, PUMP).value
    frame, far = good[:5], pump("p7", MS * 1000, 1, 1).SerializeToString()
    broken = [good[:-1], frame, frame + b"\2\x40", frame + b"\0\xf8\x07\x01", frame + b"\0" + far]
    results = decode([good, *broken, good], lookup(registry))
    assert results[0] == results[-1] == READING
    assert [reason for reason, _ in results[1:-1]] == ["unreadable"] * 5


def test_deep_and_oversized_messages_are_refused(described):
    deep = node = messages()["plant.Node"]()
    for _ in range(40):
        node = node.next
        node.x = 1
    swarm = b"\x1a\x00" * 1_200_000
    sent = [Sent(one, b"k") for one in (deep.SerializeToString(), swarm, swarm * 2)]
    reasons = [reason for reason, _ in decode(sent, message="Node", **described)]
    assert reasons == ["nested_too_deep", "record_too_large", "record_too_large"]


def test_wrong_settings_name_their_remedy(described, tmp_path):
    files = FileDescriptorSet.FromString(descriptor_set()).file
    (tmp_path / "alone").write_bytes(FileDescriptorSet(file=files[-1:]).SerializeToString())
    (tmp_path / "text").write_text('syntax = "proto3";')
    for settings, advice in [
        (described | {"message": "Pmup"}, "nearest is plant.Pump"),
        (described, "set message.*plant.Tags"),
        ({"descriptor_set": str(tmp_path / "alone")}, "parts/motor.proto.*--include_imports"),
        ({"descriptor_set": str(tmp_path / "text")}, "protoc"),
        ({"descriptor_set": str(tmp_path / "none")}, "No such file"),
        ({"message": "Pump"}, "descriptor_set"),
        ({"format": "protobuf"}, "schema_registry or descriptor_set"),
    ]:
        with pytest.raises(FixSettingsError, match=advice):
            decode([], **settings)
