"""A value that is flagged as bad is missing, and a measured quality flags nothing."""

import pytest

from tests.support.decoding import decode_all, read

BAD_CODE, UNCERTAIN_CODE = 0x808C0000, 0x40900000
FLAGS = {
    "words": ("quality", "Good", "Bad"),
    "SiteWise": ("quality", "UNCERTAIN", "BAD"),
    "Ignition's words": ("quality", "Good_Provisional", "Error_Configuration"),
    "Ignition's codes": ("qualityCode", 192, -2147483132),
    "Ignition's subcodes": ("quality", 257, 516),
    "classic OPC": ("Quality", 192, 0),
    "classic OPC's comm failure": ("OPCQuality", 216, 24),
    "classic OPC as text": ("qc", "192", "8"),
    "Kepware": ("q", True, False),
    "OPC UA's number": ("StatusCode", 0, BAD_CODE),
    "OPC UA's signed number": ("status", UNCERTAIN_CODE, BAD_CODE - 2**32),
    "OPC UA's symbol": ("StatusCode", "Good", "BadNoCommunication"),
    "OPC UA in hex": ("status_code", "0x00000000", "0x80310000"),
    "OPC UA's object": (
        "StatusCode",
        {"Code": 0},
        {"Code": BAD_CODE, "Symbol": "BadSensorFailure"},
    ),
    "node-opcua": ("statusCode", {"value": 0}, {"value": BAD_CODE}),
    "PI Web API": ("Good", True, False),
    "IEC 61850": ("q", {"validity": "good"}, {"validity": "invalid"}),
    "Litmus": ("success", True, False),
    "a sensor's status": ("status", "alarm", "ERROR"),
    "a bit": ("valid", 1, 0),
}
PLACES = {
    "a tag": lambda flag: {"name": "temp", "value": 7} | flag,
    "a list of tags": lambda flag: {"tags": [{"name": "temp", "value": 7} | flag]},
    "an object": lambda flag: {"temp": {"value": 7} | flag},
}


def temps(readings):
    return [
        v for one in readings for name, v in one.values.items() if name in ("temp", "temp.value")
    ]


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("sender", FLAGS)
def test_flagged_value_is_missing(sender, place):
    field, good, bad = FLAGS[sender]
    records = [PLACES[place]({field: flag}) for flag in (good, bad)] * 20
    assert list(map(temps, decode_all(records, key=b"p7"))) == [[7], [None]] * 20


@pytest.mark.parametrize(
    "flag",
    [{"temp_quality": 24}, {"tempStatus": "Bad"}, {"temp.q": False}, {"quality": {"temp": "Bad"}}],
)
def test_flag_that_bears_a_values_name_spares_the_others(flag):
    [reading] = read({"device": "p7", "temp": 7, "rpm": 9} | flag)
    assert reading.values == {"temp": None, "rpm": 9}


def test_flag_of_a_whole_reading_covers_all_its_values():
    sentence = "The source of the data is down. StatusBadNoCommunication (0x80310000)"
    [line] = read(f'opcua,device=p7 temp=7,Quality="{sentence}"')
    [wide] = read({"device": "p7", "temp": 7, "rpm": 9, "quality": "Bad"})
    assert (line.values, wide.values) == ({"opcua.temp": None}, {"temp": None, "rpm": None})


@pytest.mark.parametrize(
    "values",
    [
        {"v": 230, "p": 5, "q": 12},
        {"speed": 3, "quality": 0},
        {"air": 3, "air_quality": 12},
        {"value": 3, "status": 0},
        {"value": 3, "status": "fault"},
        {"temp": 3, "status": 2**31},
        {"value": 3, "quality": 0.97},
    ],
)
def test_measurement_that_is_named_like_a_flag_hides_nothing(values):
    [reading] = read({"device": "p7"} | values)
    assert next(iter(values.items())) in reading.values.items()


def test_reactive_power_of_a_phase_is_no_flag_of_its_voltage():
    [reading] = read({"device": "p7", "l1": {"v": 230, "p": 5, "q": 20}})
    assert reading.values == {"l1.v": 230, "l1.p": 5, "l1.q": 20}


def test_flag_that_a_setting_names_covers_the_tags_in_an_array():
    record = {"device": "p7", "values": [{"name": "temp", "value": 7}]}
    found = decode_all([record | {"ok": ok} for ok in (True, False)] * 10, quality="ok")
    assert [temps(readings)[0] for readings in found] == [7, None] * 10


def test_value_that_is_not_valid_is_missing():
    records = [{"device": "p7", "temp": 7, "temp_valid": word} for word in ("yes", "No")]
    assert list(map(temps, decode_all(records))) == [[7], [None]]


def test_settings_say_where_the_flag_is_and_what_is_good():
    tag = {"device": "p7", "name": "temp", "value": 7}
    assert temps(read(tag | {"quality": 0}, good_quality=("0",))) == [7]
    assert temps(read(tag | {"quality": 192}, good_quality=("0",))) == [None]
    assert temps(read(tag | {"quality": "Bad"}, quality="@none")) == [7]
    assert temps(read(tag | {"ok": "no"}, quality="ok", good_quality=("Yes",))) == [None]


def test_quality_of_zero_is_bad():
    assert temps(read({"device": "p7", "name": "temp", "value": 7, "quality": 0})) == [None]


def test_flag_is_no_feature_unless_a_setting_names_it():
    record = {"device": "p7", "temp": {"value": 7, "quality": 192}}
    assert read(record)[0].values == {"temp.value": 7}
    assert len(read(record, named_fields=frozenset({"temp.quality"}))[0].values) == 2
