"""The formats that have a specification of their own."""

import base64
import json

import pytest

from tests.support.decoding import START, START_US, Reading, decode_all, read, refusal


def metric(name="pump", fields=None, **tags):
    return {"name": name, "tags": tags, "fields": fields or {"x": 1}, "timestamp": START}


def test_telegraf_measurements_and_series_of_one_device_do_not_collide():
    batch = [metric("cpu", host="h", cpu="0"), metric("cpu", host="h", cpu="1"), metric(host="h")]
    assert read({"metrics": batch}) == [
        Reading("h", START_US, {name: 1}, partial=True) for name in ("cpu.0.x", "cpu.1.x", "pump.x")
    ]


@pytest.mark.parametrize(
    ("tags", "settings", "device", "feature"),
    [
        ({"device_id": "d", "host": "h", "site": "s"}, {}, "d", "pump.x"),
        ({"topic": "plant/p7", "host": "h"}, {}, "plant/p7", "pump.x"),
        ({"room": "3", "floor": "1"}, {}, "1/3", "pump.x"),
        ({}, {}, "k", "pump.x"),
        ({"host": "h", "pump": "p7"}, {"device": "pump"}, "p7", "pump.x"),
        ({"host": "h", "pump": "p7"}, {"device": "tags.pump"}, "p7", "pump.x"),
        ({"device": "d", "job": "17"}, {"ignore_tags": ("j*",)}, "d", "pump.x"),
    ],
)
def test_tags_name_the_device_in_both_of_telegrafs_formats(tags, settings, device, feature):
    line = "pump" + "".join(f",{k}={v}" for k, v in tags.items()) + f" x=1 {START}000000000"
    expected = [Reading(device, START_US, {feature: 1}, partial=True)]
    assert decode_all([metric(**tags), line], key=b"k", **settings) == [expected, expected]


def test_influx_escapes_and_field_types():
    line = r'my\ m\,1,device=a\=b\ c\,d f\ 1=-1.5e1,i=3i,u=4u,b=T,c=false,s="x=1, \"y\" \\",n="7"'
    values = {"f 1": -15, "i": 3, "u": 4, "b": 1, "c": 0, "n": 7}
    [reading] = read(line)
    assert reading.device == "a=b c,d"
    assert reading.values == {f"my m,1.{name}": value for name, value in values.items()}


def test_influx_numbers_are_the_same_with_or_without_text_beside_them():
    plain, mixed = decode_all(["m psi=1i,i=-2.5e1,n=3i", 'm psi=1i,i=-2.5e1,n=3i,s="a"'], key=b"k")
    assert plain == mixed == [Reading("k", None, {"m.psi": 1, "m.i": -25, "m.n": 3}, True)]


def test_influx_record_may_hold_several_lines_and_comments():
    record = f'# note\nm,device=a x=1,s="two\nlines" {START}\r\n\nm,device=b x=2 {START}000\n'
    assert [(r.device, r.time) for r in read(record)] == [("a", START_US), ("b", START_US)]


@pytest.mark.parametrize(
    "line", ["m x=abc", 'm x="open', "m,a x=1", "m x=1 soon", "m x=1\nbad one"]
)
def test_broken_influx_line_is_refused(line):
    assert refusal(line, key=b"k")[0] == "unreadable"


def test_senml_base_fields_carry_on_until_they_change():
    pack = [
        {"bn": "urn:dev:ow:10e2:", "bt": START, "bv": 100, "bver": 10, "n": "volts", "v": 20},
        {"n": "amps", "t": -5, "v": 1},
        {"n": "amps", "v": 2},
        {"bn": "urn:dev:ow:ffff:", "bs": 10, "n": "kwh", "s": 1},
        {"n": "open", "vb": True},
        {"n": "label", "vs": "hall"},
    ]
    assert read(pack) == [
        Reading("urn:dev:ow:10e2", START_US - 5_000_000, {"amps": 101}, True),
        Reading("urn:dev:ow:10e2", START_US, {"volts": 120, "amps": 102}, True),
        Reading("urn:dev:ow:ffff", START_US, {"kwh": 11, "open": 1}, True),
    ]


@pytest.mark.parametrize(
    ("entry", "device", "feature"),
    [
        ({"n": "urn:dev:ow:10e2", "u": "Cel"}, "urn:dev:ow:10e2", "Cel"),
        ({"n": "urn:dev:ow:10e2:temp"}, "urn:dev:ow:10e2", "temp"),
        ({"bn": "urn:dev:ow:10e2", "bu": "%RH"}, "urn:dev:ow:10e2", "%RH"),
        ({"n": "plant/p7/temp"}, "plant/p7", "temp"),
        ({"n": "temp"}, "k", "temp"),
        ({"bn": "/3303/0/", "n": "5700"}, "k", "3303/0/5700"),
    ],
)
def test_senml_name_gives_device_and_feature(entry, device, feature):
    assert read([entry | {"v": 1}], key=b"k") == [Reading(device, None, {feature: 1}, True)]


def test_senml_relative_times_count_from_kafkas_timestamp():
    pack = [{"bn": "a", "n": "x", "v": 2}, {"n": "x", "t": -1.5, "v": 1}]
    assert [(r.time, r.values["x"]) for r in read(pack, sent=START_US)] == [
        (START_US - 1_500_000, 1),
        (START_US, 2),
    ]
    assert [(r.time, r.values["x"]) for r in read(pack)] == [(None, 1), (None, 2)]


def test_senml_extension_that_must_be_understood_refuses_the_pack():
    assert refusal([{"bn": "a", "n": "x", "v": 1}, {"n": "y", "v": 1, "z_": 1}])[0] == "unreadable"


def test_connect_logical_types_are_resolved():
    kind = "org.apache.kafka.connect.data."
    price = {"field": "p", "name": kind + "Decimal", "parameters": {"scale": "2"}}
    fields = [
        {"field": "ts", "type": "int64", "name": kind + "Timestamp"},
        {"field": "serviced", "type": "int32", "name": kind + "Date"},
        {"field": "inner", "type": "struct", "fields": [price]},
    ]
    minus_1234 = base64.b64encode((-1234).to_bytes(2, signed=True)).decode()
    payload = {"pump": "a", "ts": 1500, "serviced": 20_000, "inner": {"p": minus_1234}}
    record = {"schema": {"type": "struct", "version": 3, "fields": fields}, "payload": payload}
    for device in ("pump", "payload.pump"):
        assert read(record, device=device) == [Reading("a", 1_500_000, {"inner.p": -12.34})]


@pytest.mark.parametrize("kind", ["string", "bytes"])
def test_connect_envelope_may_hold_json_as_text_or_bytes(kind):
    text = '{"device": "a", "x": 1}'
    payload = text if kind == "string" else base64.b64encode(text.encode()).decode()
    assert read({"schema": {"type": kind}, "payload": payload}) == [Reading("a", None, {"x": 1})]


ISO, RADIO = "2026-01-01T00:00:00.000000900Z", [{"rssi": -90, "time": "2020-01-01T00:00:00Z"}]
THINGS = {
    "end_device_ids": {"device_id": "p7", "dev_eui": "0011"},
    "received_at": ISO,
    "uplink_message": {"f_cnt": 5, "decoded_payload": {"x": 1}, "rx_metadata": RADIO},
}
CHIRP_4 = {
    "time": ISO,
    "deviceInfo": {"deviceName": "p7", "devEui": "0011"},
    "dr": 1,
    "object": {"x": 1},
    "rxInfo": RADIO,
}
CHIRP_3 = {
    "applicationID": "1",
    "deviceName": "p7",
    "devEUI": "ABE=",
    "fCnt": 5,
    "objectJSON": '{"x": 1}',
    "publishedAt": ISO,
    "rxInfo": RADIO,
}


@pytest.mark.parametrize(
    "uplink",
    [THINGS, {"result": THINGS}, {"qos": 0, "payload": json.dumps(THINGS)}, CHIRP_4, CHIRP_3],
)
def test_lorawan_uplink_gives_its_decoded_payload_alone(uplink):
    [reading] = read(uplink)
    device = {id(CHIRP_4): "0011", id(CHIRP_3): "ABE="}.get(id(uplink), "p7")
    assert reading == Reading(device, START_US, {"x": 1})


def test_uplink_without_a_decoded_payload_says_what_is_needed():
    reason, message = refusal(THINGS | {"uplink_message": {"f_cnt": 5, "frm_payload": "AQ=="}})
    assert reason == "no_features" and "payload formatter" in message


def test_format_that_is_set_refuses_the_others():
    results = decode_all([metric(device="a"), "m,device=a x=1", THINGS], format="telegraf")
    assert [type(result) for result in results] == [list, tuple, tuple]


def test_format_json_takes_an_envelope_literally():
    assert read(metric(device="a"), format="json")[0].values == {"fields.x": 1}
