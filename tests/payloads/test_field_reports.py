"""What plants really send is read under names that stay put."""

import base64
import json
import tomllib

import numpy as np
import pytest

from swcpd_stream.advice.findings import Findings
from swcpd_stream.advice.printout import write_findings
from swcpd_stream.advice.sample import TopicSample
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.selection import select_features
from swcpd_stream.settings.load import settings_from
from swcpd_stream.settings.model import Settings
from tests.support.decoding import START, START_US, decode_all, encoded, read, refusal

ISO, LATER, NS = "2026-01-01T00:00:00Z", "2026-01-01T00:00:01Z", START * 10**9


def features(record, **options):
    """By device and second. Read often enough for the short cuts, which must agree."""
    readings, *others = decode_all([record] * 30, **options)
    assert others == [readings] * 29 and readings == read(record, **options)
    found = {}
    for device, time, values, _ in readings:
        watched = {name: values[name] for name in select_features(values, (), ())}
        second = None if time is None else (time - START_US) / 1e6
        found.setdefault((device, second), {}).update(watched)
    return {key: values for key, values in found.items() if values}


LISTS = {
    "id and value": (lambda n, v: {"id": n, "value": v}, "s.{}"),
    "label and v": (lambda n, v: {"label": n, "v": v, "unit": "C"}, "s.{}"),
    "named objects": (lambda n, v: {"name": n, "temp": v}, "s.{}.temp"),
    "addresses": (lambda n, v: {"address": n, "temp": v}, "s.{}.temp"),
    "a vendor's own words": (lambda n, v: {"channelName": n, "reading": v}, "s.{}"),
    "kinds": (lambda n, v: {"value_type": n, "value": str(v)}, "s.{}"),
    "hardware ids": (lambda n, v: {"hwID": n, "tC": v}, "s.{}.tC"),
    "pairs": (lambda n, v: [n, v], "s.{}"),
    "timed items": (lambda n, v: {"id": n, "value": v, "ts": START}, "s.{}"),
}


@pytest.mark.parametrize("form", LISTS)
def test_list_is_read_by_name_in_any_order(form):
    item, name = LISTS[form]
    items = [item("inlet", 1), item("outlet", 2)]
    around = {"device": "p7"} | ({} if form == "timed items" else {"ts": START})
    expected = {("p7", 0): {name.format("inlet"): 1, name.format("outlet"): 2}}
    assert features(around | {"s": items}) == features(around | {"s": items[::-1]}) == expected


def test_channels_and_names_beside_values_are_labels_too():
    record = {"device": "p7", "in": [{"channel": 7, "value": 1}], "names": ["a"], "values": [2]}
    assert features(record) == {("p7", None): {"7": 1, "values.a": 2}}


@pytest.mark.parametrize(
    "items",
    [[{"id": 81001, "x": 1}, {"id": 81002, "x": 2}], [{"name": "a", "x": n} for n in (1, 2)]],
)
def test_items_without_labels_of_their_own_keep_their_places(items):
    assert features({"device": "p7", "s": items}) == {("p7", None): {"s.0.x": 1, "s.1.x": 2}}


def test_measured_phase_is_no_label():
    record = {"device": "p7", "s": [{"phase": 10, "dew_point": 3}, {"phase": 20, "dew_point": 4}]}
    assert len(features(record)["p7", None].keys() & {"s.0.phase", "s.1.dew_point"}) == 2


def test_timed_items_of_a_batch_are_named_by_their_ids():
    items = [{"id": name, "ts": START, "value": 1} for name in ("TT101", "TT102")]
    assert features({"device": "p7", "values": items}) == {("p7", 0): {"TT101": 1, "TT102": 1}}


def test_id_of_a_record_names_no_tag():
    item = {"id": "3f2a9c1e-77b0-4c1d-9e55-0a1b2c3d4e5f", "ts": START, "value": 1}
    assert features({"device": "p7", "readings": [item]}) == {("p7", 0): {"value": 1}}


@pytest.mark.parametrize(
    "keys", [("DS18B20-1", "DS18B20-2"), ("DS18B20-2", "DS18B20-1"), ("DS18B20",)]
)
def test_numbered_sensor_keeps_its_name_when_it_moves_or_is_left_alone(keys):
    probes = [{"Id": "01144A0CB2AA", "Temperature": 55}, {"Id": "3C01D607E1F4", "Temperature": 21}]
    found = features(dict(zip(keys, probes, strict=False)), key=b"p7")["p7", None]
    assert found["DS18B20.01144A0CB2AA.Temperature"] == 55 and len(found) == len(keys)


def test_one_of_several_numbered_sensors_is_not_the_device():
    record = {"probe1": {"sensor_id": "a", "t": 1}, "probe2": {"sensor_id": "b", "t": 2}}
    assert features(record, key=b"p7") == {("p7", None): {"probe.a.t": 1, "probe.b.t": 2}}


def in_base64(value):
    return base64.b64encode(json.dumps(value, indent=1).encode()).decode()


def state(entity, number):
    first = {"entity_id": entity, "state": "1", "last_changed": ISO, "last_updated": ISO}
    return [first, {"state": str(number), "last_changed": LATER}]


def opc_value(value, time=ISO, **more):
    return {"Value": value, "SourceTimestamp": time} | more


NETWORK = {"MessageId": "27", "MessageType": "ua-data", "PublisherId": "plc"}
FRAME = {"DataSetWriterId": 1, "SequenceNumber": 5, "MessageType": "ua-keyframe"}
SITEWISE = {"timestamp": {"timeInSeconds": START}, "value": {"doubleValue": 7}, "quality": "GOOD"}
EDGEX = {"deviceName": "p7", "profileName": "pump", "origin": NS}
TEMP = {("p7", 0): {"temp": 7}}
RECORDS = {
    "Home Assistant's minimal history": (
        [state("sensor.a", 2), state("sensor.b", 3)],
        {("sensor.a", 0): {"state": 1}, ("sensor.a", 1): {"state": 2}}
        | {("sensor.b", 0): {"state": 1}, ("sensor.b", 1): {"state": 3}},
    ),
    "Home Assistant's socket": (
        {"id": 1, "result": {"switch.a": [{"s": "on", "lu": START, "a": {}}]}},
        {("switch.a", 0): {"state": 1}},
    ),
    "SiteWise's alias": (
        {
            "entries": [
                {"entryId": "1", "propertyAlias": "/hall/p7/temp", "propertyValues": [SITEWISE]}
            ]
        },
        {("/hall/p7", 0): {"temp": 7}},
    ),
    "SiteWise's ids": ({"assetId": "p7", "propertyId": "temp", "propertyValues": [SITEWISE]}, TEMP),
    "OPC Publisher's default": (
        [{"NodeId": "temp", "EndpointUrl": "p7", "DisplayName": "T", "Value": opc_value(7)}],
        TEMP,
    ),
    "OPC UA PubSub": (
        NETWORK
        | {
            "Messages": [
                FRAME | {"MessageType": "ua-keepalive"},
                FRAME
                | {"Payload": {"temp": opc_value(7, LATER), "rpm": opc_value(0, Status=2**31)}},
                FRAME | {"DataSetWriterName": "fan", "Timestamp": ISO, "Payload": {"rpm": 9}},
            ]
        },
        {("plc/1", 1): {"temp": 7, "rpm": None}, ("plc/fan", 0): {"rpm": 9}},
    ),
    "EdgeX's request": (
        {"event": EDGEX | {"readings": [EDGEX | {"resourceName": "temp", "value": "7"}]}},
        TEMP,
    ),
    "EdgeX 1": (
        {"device": "p7", "origin": NS}
        | {"readings": [{"device": "p7", "origin": NS, "name": "temp", "value": "7"}]},
        TEMP,
    ),
    "Azure's body": (
        {"EnqueuedTimeUtc": ISO, "SystemProperties": {"connectionDeviceId": "p7"}}
        | {"Body": in_base64({"temp": 7})},
        {("p7", 0): {"Body.temp": 7}},
    ),
    "Pub/Sub's data": (
        {"message": {"data": in_base64({"device": "p7", "ts": START, "temp": 7})}},
        {("p7", 0): {"message.data.temp": 7}},
    ),
    "a Flux row": (
        {"result": "_result", "table": 0, "_time": ISO, "_value": 7, "_field": "temp"}
        | {"_measurement": "bearing", "device": "p7", "side": "fan", "host": "gw"},
        {("p7", 0): {"bearing.fan.temp": 7}},
    ),
    "an MQTT line": (
        'hall/Living room {"ts": 1767225600, "temp": 7}',
        {("hall/Living room", 0): {"temp": 7}},
    ),
    "an MQTT line that names its device": ('a/b {"device":"p7","ts":1767225600,"temp":7}', TEMP),
    "an MQTT line with a bare value": ("hall/p7/temp 7", {("hall/p7", None): {"temp": 7}}),
    "an MQTT line with a time and a unit": (
        f"{ISO} a/p7/power 1.5 kW",
        {("a/p7", 0): {"power": 1500}},
    ),
    "two states and units": (
        {"device": "p7", "a": "ON", "b": "closed", "p": "1.02 kW", "u": "230V", "bay": "12A"},
        {("p7", None): {"a": 1, "b": 0, "p": 1020, "u": 230}},
    ),
}


@pytest.mark.parametrize("sender", RECORDS)
def test_record_gives_its_devices_times_and_features(sender):
    record, expected = RECORDS[sender]
    assert features(record) == expected


@pytest.mark.parametrize("sender", RECORDS)
def test_settings_from_inspect_read_it_the_same_way(sender):
    record, expected = RECORDS[sender]
    sample = TopicSample("t", Records([encoded(record)] * 40), np.zeros(40, int))
    page = write_findings(Findings(sample, Settings()), Settings())
    assert features(record, **vars(settings_from(tomllib.loads(page)).payload)) == expected


CHIRP = {"time": ISO, "deviceInfo": {"deviceName": "pump", "devEui": "0a0b"}}
CHIRP_3 = {"applicationID": "1", "deviceName": "pump", "devEUI": "0a0b"}


def test_event_that_never_holds_a_reading_is_skipped_and_an_undecoded_uplink_is_not():
    events = [
        CHIRP | {"devAddr": "00189440"},
        CHIRP | {"margin": 6, "batteryLevel": 75.5},
        CHIRP | {"queueItemId": "1", "acknowledged": True, "fCntDown": 2},
        CHIRP | {"level": "ERROR", "code": "UPLINK_CODEC", "description": "no"},
        CHIRP | {"location": {"latitude": 52.3}},
        CHIRP_3 | {"margin": 6, "batteryLevel": 75.5},
        CHIRP_3 | {"devAddr": "00189440", "dr": 1},
        {"end_device_ids": {"device_id": "p7"}, "join_accept": {"session_key_id": "a"}},
        NETWORK | {"MessageType": "ua-metadata", "MetaData": {"Fields": [{"BuiltInType": 26}]}},
        {"NodeId": "temp", "Value": {"StatusCode": {"Code": 2**31}}},
    ] * 20
    readings = Decoder(PayloadSettings()).decode(Records(list(map(encoded, events))))
    assert (readings.skipped, readings.refusals, len(readings)) == (list(range(len(events))), [], 0)
    assert "codec" in refusal(CHIRP | {"devAddr": "00189440", "fPort": 1, "data": "qg=="})[1]


@pytest.mark.parametrize(
    ("stamp", "settings"),
    [
        ({"ts": "01/01/26 03"}, {"time_format": "%d/%m/%y %H"}),
        ({"ts": 2026010103}, {"time_format": "%Y%m%d%H"}),
        ({"ts": "001 2026 04h"}, {"time_format": "%j %Y %Hh", "timezone": "Europe/Berlin"}),
        ({"ts": "1 1 26 5 +0200"}, {"time_format": "%d %m %y %H %z"}),
        ({"ts": "1 1 26 3 UTC"}, {"time_format": "%d %m %y %H %Z", "timezone": "Asia/Tokyo"}),
        ({"ts": "2026-01-01T03:00:00Z"}, {"time_format": "%d/%m/%y %H"}),
        ({"date": "1 1 26", "time": "3h"}, {"time_format": "%d %m %y %Hh"}),
        ({"date": "2026-01-01", "hour": 3}, {}),
        ({"date": "2026-01-01T03:00Z", "hour": 4}, {}),
        ({"date": "01.01.2026", "time": "03.00.00"}, {}),
        ({"Datum": "01.01.2026", "Uhrzeit": "03:00"}, {}),
        ({"sample_date": "2026-01-01", "sample_time": "03:00:00"}, {}),
        ({"year": 2026, "month": 1, "day": 1, "hour": 3, "minute": 0}, {}),
        ({"d": "2026-01-01", "c": "3:00"}, {"time": "d+c"}),
    ],
)
def test_time_in_a_given_format_or_in_several_fields_is_read(stamp, settings):
    found = features({"device": "p7", "temp": 7} | stamp, **settings)
    assert found == {("p7", 3 * 3600): {"temp": 7}}


def test_time_that_does_not_fit_the_format_is_refused_and_never_guessed():
    reason, message = refusal({"device": "a", "ts": "13/01/2026", "x": 1}, time_format="%m/%d/%Y")
    assert reason == "bad_time" and "%m/%d/%Y" in message
