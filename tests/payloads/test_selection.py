"""Which numbers are features."""

import pytest

from swcpd_stream.readings.selection import select_features, why_left_out

SENSORS = (
    "humidity grid_voltage cycle_time cycle.time count uv_index uv.index pressure acid fluid_level "
    "liquid id_fan_speed frequency channel_1 sensor value v t NO NO2 rev revs inverter_power "
    "run_time runtime_hours voltage_negative_sequence heat_rate batteryLevel people_count "
    "offset signal lid_open port_temp bandwidth uptime_percent ramp_up_time flow_at_inlet min"
)
OTHERS = {
    "an identifier": "id meta.deviceId sensor_id msgid UUID serialNumber imei machine dev_eui",
    "a sequence number": "seq seqNo sequence_number fCnt f_cnt msg_count meta.frameCounter",
    "an uptime": "uptime UptimeSec uptime_ms millis time_since_boot",
    "a timestamp": "ts timestamp_ms received_at createdAt server_time last_seen epoch Time",
    "an index column": "index idx row_number # No.",
    "a version": "version fw_version schemaVersion firmware",
    "radio or transport metadata": "rssi Wifi.Channel loRaSNR linkquality rx_metadata.0.freq qos",
}


def test_real_sensors_are_never_left_out():
    assert {name: why for name in SENSORS.split() if (why := why_left_out(name))} == {}


@pytest.mark.parametrize("reason", OTHERS)
def test_other_numbers_are_left_out_with_their_reason(reason):
    names = OTHERS[reason].split()
    assert {name: why_left_out(name) for name in names} == dict.fromkeys(names, reason)


@pytest.mark.parametrize(
    ("include", "exclude", "selected"),
    [
        ([], [], ("m.a", "m.b", "mass", "q [l/s]", "v[0].x")),
        (["m"], [], ("m.a", "m.b")),
        (["m*"], ["m.b"], ("m.a", "mass")),
        (["m.[ab]"], [], ("m.a", "m.b")),
        (["q [l/s]", "v[0].*", "rssi"], [], ("q [l/s]", "v[0].x", "rssi")),
        ([], ["m", "q [l/s]", "v[0]"], ("mass",)),
    ],
)
def test_paths_and_wildcards_select(include, exclude, selected):
    names = ["m.a", "m.b", "mass", "q [l/s]", "v[0].x", "rssi"]
    assert select_features(names, include, exclude) == selected
