"""Records that hold a series as arrays."""

import pytest

from tests.support.decoding import START, START_US, decode_all, read

TIMES, TEMPS = [START, START + 1], [70, 71]


def series(readings):
    return [
        (r.device, (r.time - START_US) / 1e6, n, v) for r in readings for n, v in r.values.items()
    ]


@pytest.mark.parametrize(
    ("record", "feature"),
    [
        ({"data": {"ts": TIMES, "temp": TEMPS}}, "temp"),
        ({"ts": START + 9, "motor": {"timestamps": TIMES, "temp": TEMPS}}, "temp"),
        ({"hourly": {"time": TIMES, "temp": TEMPS}}, "temp"),
        ({"temp": {"ts": TIMES, "values": TEMPS}}, "temp.values"),
        ({"ts": TIMES, "data": {"temp": TEMPS}}, "data.temp"),
        ({"series": [{"name": "temp", "ts": TIMES, "values": TEMPS}]}, "temp"),
    ],
)
def test_arrays_of_times_and_values_are_readings_at_any_depth(record, feature):
    for readings in decode_all([{"device": "p7"} | record] * 20):
        assert series(readings) == [("p7", 0, feature, 70), ("p7", 1, feature, 71)]


def test_curve_in_a_reading_stays_a_part_of_it():
    [reading] = read({"device": "p7", "ts": START, "stroke": {"time": [0, 1], "bar": [5, 6]}})
    assert reading.values["stroke.bar.1"] == 6


def test_prometheus_series_stay_apart():
    def one(value, **labels):
        return {"metric": {"job": "j"} | labels, "values": [[START + 0.5, value]]}

    result = [
        one("1", __name__="temp", instance="gw", device="p7", side="in"),
        one("2", __name__="node_disk_io", instance="gw", device="sda"),
        one("+Inf", instance="h2"),
    ]
    assert series(
        read({"status": "success", "data": {"resultType": "matrix", "result": result}})
    ) == [
        ("gw/p7", 0.5, "temp.in", 1),
        ("gw", 0.5, "node_disk_io.sda", 2),
        ("h2", 0.5, "value", None),
    ]
