"""Avro records, and the registry that holds their schemas."""

import json
import socket
import sys
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField

from swcpd_stream.errors import DeadLetterError, FixSettingsError, RetryLaterError
from swcpd_stream.kafka import registry as client
from swcpd_stream.readings.formats.base import Schema
from swcpd_stream.readings.selection import select_features
from swcpd_stream.settings.model import KafkaSettings
from tests.support.decoding import START, START_US, Reading, decode_all, read, refusal
from tests.support.encoders import Sent, decode, serializer
from tests.support.registry import PUMP, Registry, framed

DATUM = {"device": "p7", "ts": START * 1000, "temp": None, "rpm": 1480}
READING = [Reading("p7", START_US, {"temp": None, "rpm": 1480})]


@pytest.fixture
def registry():
    with Registry() as running:
        running.register("pumps", PUMP)
        yield running


def lookup(url, auth=None):
    return client.schema_lookup(KafkaSettings(schema_registry=url, schema_registry_auth=auth))


def record_of(*fields):
    return {"type": "record", "name": "R", "fields": [{"name": n, "type": t} for n, t in fields]}


def test_each_schema_is_fetched_once(registry):
    schemas, records = lookup(registry.url), [framed(1, PUMP, DATUM), framed(9, PUMP, DATUM)] * 20
    for _ in range(2):
        good, unknown, *_ = decode_all(records, schemas=schemas)
        assert good == READING and "id 9" in unknown[1]
    assert registry.requests == ["/schemas/ids/1", "/schemas/ids/9"]


def test_schema_that_was_unknown_is_asked_for_again_later(registry, monkeypatch):
    monkeypatch.setattr(client, "UNKNOWN_FOR", 0)
    schemas = lookup(registry.url)
    with pytest.raises(DeadLetterError):
        schemas(2)
    assert schemas(registry.register("late", "double")).text == '"double"'


def test_good_records_wait_while_the_registry_is_down(registry):
    schemas = lookup(registry.url)
    registry.stop()
    with pytest.raises(RetryLaterError, match="does not answer"):
        read(framed(1, PUMP, DATUM), schemas=schemas)
    registry.start()
    assert read(framed(1, PUMP, DATUM), schemas=schemas) == READING
    registry.stop()
    assert read(framed(1, PUMP, DATUM), schemas=schemas) == READING


@pytest.mark.parametrize("status", [200, 403, 404, 429, 503])
def test_only_the_registrys_own_not_found_makes_a_dead_letter(registry, status):
    registry.status = status
    with pytest.raises(RetryLaterError):
        lookup(registry.url)(1)


def test_registry_that_hangs_is_given_up_for_the_next(registry, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT", 0.5)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        schemas = lookup(f"http://127.0.0.1:{mute.getsockname()[1]},{registry.url}")
        assert json.loads(schemas(1).text) == PUMP


def test_login_works_and_appears_in_no_message():
    with Registry(login="ann:s3/cret") as registry:
        registry.register("pumps", PUMP)
        assert lookup(registry.url, "ann:s3/cret")(1)
        assert lookup(registry.url.replace("//", "//ann:s3%2Fcret@"))(1)
        with pytest.raises(RetryLaterError, match="refuses the login") as wrong:
            lookup(registry.url.replace("//", "//ann:s3cret@"))(1)
        with pytest.raises(FixSettingsError) as unescaped:
            lookup(registry.url.replace("//", "//ann:s3/cret@"))
    assert "cret" not in f"{wrong.value} {unescaped.value}"


def test_references_and_logical_types_are_resolved(registry):
    money = {"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2}
    motor = record_of(("cost", money), ("raw", "bytes")) | {"name": "a.Motor"}
    local = {"type": "long", "logicalType": "local-timestamp-micros"}
    others = ("time", local), ("v", {"type": "array", "items": "float"})
    registry.register("a.Motor", motor)
    schema_id = registry.register("r", record_of(("m", "a.Motor"), *others), ("a.Motor",))
    one_in_berlin = (datetime(2026, 1, 1, 1, tzinfo=UTC).timestamp()) * 10**6
    datum = {"m": {"cost": Decimal("1.25"), "raw": b"12"}, "time": int(one_in_berlin), "v": [0.5]}
    record = framed(schema_id, record_of(("m", motor), *others), datum)
    assert read(record, key=b"k", schemas=lookup(registry.url), timezone="Europe/Berlin") == [
        Reading("k", START_US, {"m.cost": 1.25, "v.0": 0.5})
    ]


@pytest.mark.parametrize("damage", [lambda record: record[:-1], lambda record: record + b"\0"])
def test_record_that_does_not_fit_its_schema_is_refused(damage):
    record = damage(framed(1, PUMP, DATUM))
    assert refusal(record, schemas=lambda _: Schema(json.dumps(PUMP)))[0] == "unreadable"


@pytest.mark.parametrize(
    "schema",
    [
        json.dumps(record_of(("next", ["null", "R"]))),
        json.dumps({"type": "array", "items": "null"}),
        json.dumps({"type": "object", "properties": {}}),
        'syntax = "proto3";',
    ],
)
def test_schema_that_is_no_avro_or_has_no_bound_is_refused(schema):
    endless = b"\0\0\0\0\1\xfe\xff\xff\xff\xff\xff\xff\xff\x7f"
    assert "no usable Avro schema" in refusal(endless, schemas=lambda _: Schema(schema))[1]


def test_what_avro_needs_is_named(monkeypatch):
    assert "schema_registry" in refusal(framed(1, PUMP, DATUM))[1]
    with pytest.raises(FixSettingsError, match="schema_registry"):
        decode_all([], format="avro")
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(FixSettingsError, match=r"swcpd-stream\[avro\]"):
        decode_all([framed(1, PUMP, DATUM)], schemas=lambda _: Schema(json.dumps(PUMP)))


def test_id_that_no_registry_can_hold_is_a_dead_letter(registry):
    record = framed(2**31 + 5, PUMP, DATUM)
    assert registry.answer("GET", f"/schemas/ids/{2**31 + 5}", None, {})[1]["error_code"] == 404
    assert "id 2147483653" in refusal(record, schemas=lookup(registry.url))[1]


def test_schema_in_a_header_is_read_and_a_registry_without_guids_stalls_nothing(registry):
    sent = serializer(AvroSerializer, json.dumps(PUMP), registry, in_header=True)(DATUM)
    assert decode([sent], lookup(registry.url)) == [READING]
    registry.has_guids = False
    assert decode([sent], lookup(registry.url))[0][0] == "unreadable"
    with pytest.raises(RetryLaterError):
        decode([sent], lookup(f"{registry.url}/wrong"))


@pytest.mark.parametrize("in_header", [False, True])
@pytest.mark.parametrize(
    ("schema", "key"), [("string", "p7"), (record_of(("id", "string")), {"id": "p7"})]
)
def test_avro_key_names_the_device(registry, schema, key, in_header):
    options = {"in_header": in_header, "field": MessageField.KEY}
    key, _, headers = serializer(AvroSerializer, json.dumps(schema), registry, **options)(key)
    sent = [Sent(b'{"temp": 1}', key, headers), Sent(b'{"temp": 1}', (42).to_bytes(8))]
    results = decode(sent, lookup(registry.url), format="json")
    assert [one.device for [one] in results] == ["p7", "0x000000000000002a"]


def test_nanoseconds_and_a_union_of_references_at_the_top_are_read(registry):
    nanos = {"type": "long", "logicalType": "timestamp-nanos"}
    fields = ("device", "string"), ("ts", nanos), ("built", nanos), ("temp", "double")
    fan = record_of(*fields) | {"name": "Fan"}
    registry.register("Fan", fan)
    registry.register("Pump", PUMP)
    schema_id = registry.register("either", ["Fan", "Pump"], ("Fan", "Pump"))
    datum = {"device": "f1", "ts": START * 10**9 + 1500, "built": 5, "temp": 1.0}
    records = [framed(schema_id, [fan, PUMP], one) for one in (datum, DATUM)]
    assert decode_all(records, schemas=lookup(registry.url)) == [
        [Reading("f1", START_US + 1, {"temp": 1})],
        READING,
    ]


def test_debeziums_envelope_is_opened_in_avro_and_under_a_json_schema(registry):
    decimal = record_of(("scale", "int"), ("value", "bytes"))
    decimal |= {"name": "VariableScaleDecimal", "namespace": "io.debezium.data"}
    micros = {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"}
    row = record_of(
        ("device", "string"), ("ts", micros), ("due", micros), ("temp", ["null", decimal])
    )
    source = record_of(("lsn", "long")) | {"name": "Source"}
    sides = ("before", ["null", row | {"name": "Value"}]), ("after", ["null", "Value"])
    envelope = record_of(*sides, ("source", source), ("op", "string"))
    after = {"device": "p7", "ts": START_US, "due": 5, "temp": {"scale": 1, "value": b"\x02\xbd"}}
    change = {"before": after | {"device": "old"}, "after": after, "source": {"lsn": 5}, "op": "u"}
    in_json = {"device": "p7", "ts": START_US, "temp": {"scale": 1, "value": "Ar0="}}
    sent = [
        serializer(AvroSerializer, json.dumps(envelope), registry)(change),
        *(
            serializer(JSONSerializer, '{"title": "t"}', registry, in_header=in_header)(
                change | {"before": None, "after": in_json}
            )
            for in_header in (False, True)
        ),
    ]
    for settings in ({}, {"format": "avro"}):
        results = decode(sent, lookup(registry.url), **settings)
        assert results == [[Reading("p7", START_US, {"temp": 70.1})]] * 3


def test_debeziums_flattened_row_keeps_its_decimal_and_sheds_its_metadata():
    row = {"device": "p7", "temp": {"scale": 1, "value": "Ar0="}, "__lsn": 5, "__deleted": "false"}
    for [reading] in decode_all([row] * 20):
        assert reading.values["temp"] == 70.1
        assert select_features(reading.values, (), ()) == ("temp",)


@pytest.mark.parametrize("word", ["good", "High", "IDLE", "NotReady"])
def test_word_beside_a_scale_is_a_decimal_only_from_debezium(word):
    row = {"device": "p7", "rating": {"scale": 5, "value": word}}
    assert read(row)[0].values == {"rating.scale": 5}
    assert "rating" in read(row | {"__op": "c"})[0].values
