"""OpenTelemetry's metrics, in Protobuf and in JSON."""

from functools import partial

import pytest

from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.payloads.test_sparkplug import send
from tests.support import encoders
from tests.support.decoding import START, START_US, Reading
from tests.support.encoders import Sent, as_records, decode, gauge, point
from tests.support.monitoring import Feed

MS, P7 = START * 1000, {"service.name": "pumps", "device.id": "p7"}
TEMP = [gauge("temp", point(MS, 70.5))]


@pytest.fixture(params=["protobuf", "json"])
def otlp(request):
    return partial(encoders.otlp, as_json=request.param == "json")


def values_of(readings):
    return {name: value for one in readings for name, value in one.values.items()}


def test_gauges_sums_and_distributions_are_features(otlp):
    since = {"start_time_unix_nano": (MS - 4000) * 10**6}
    spread = point(MS, None, count=8, sum=2.0, **since)
    metrics = [
        gauge("zero", point(MS, 0.0)),
        gauge("cold", point(MS, -40)),
        gauge("gone", point(MS, 5.0, flags=1)),
        gauge("nan", point(MS, float("nan"))),
        {
            "name": "total",
            "sum": {"aggregation_temporality": 2, "data_points": [point(MS, 100, **since)]},
        },
        {
            "name": "made",
            "sum": {"aggregation_temporality": 1, "data_points": [point(MS, 100, **since)]},
        },
        {"name": "wait", "histogram": {"aggregation_temporality": 1, "data_points": [spread]}},
        {"name": "size", "exponential_histogram": {"data_points": [spread]}},
        {"name": "idle", "summary": {"data_points": [point(MS, None)]}},
    ]
    values = {"zero": 0, "cold": -40, "gone": None, "nan": None, "total": 100, "made": 25}
    values |= {"wait.count": 2, "wait.sum": 0.5, "size.count": 8, "size.sum": 2}
    values |= {"idle.count": 0, "idle.sum": 0}
    assert decode([otlp((P7, metrics))]) == [[Reading("p7", START_US, values, True)]]


@pytest.mark.parametrize(
    ("resource", "device"),
    [
        ({"host.name": "gw1", "machine_id": 7}, "7"),
        ({"host.name": "gw1", "service.name": "unknown_service:java"}, "gw1"),
        ({"service.name": "s", "service.instance.id": "p7", "host.name": "gw1"}, "s/p7"),
        ({"service.instance.id": "627cc493-f310-47de-96bd-71410b7dec09", "host.name": "gw"}, "gw"),
        ({}, "key"),
    ],
)
def test_device_comes_from_the_resource_and_outlasts_a_restart(otlp, resource, device):
    [[reading]] = decode([Sent(otlp((resource, TEMP)), b"key")])
    assert reading.device == device


def test_attributes_of_points_name_devices_and_keep_series_apart(otlp):
    temps = [
        point(MS, 1.0, {"device": d, "side": s, "job": 4}) for d in "ab" for s in ("in", "out")
    ]
    disk = gauge("system.disk.io", point(MS, 2, {"device": "sda", "read": True}))
    [readings] = decode(
        [otlp(({"host.name": "gw"}, [gauge("t", *temps), disk]))], ignore_tags=("j*",)
    )
    assert [(one.device, *one.values) for one in readings] == [
        ("a", "t.in", "t.out"),
        ("b", "t.in", "t.out"),
        ("gw", "system.disk.io.sda.true"),
    ]


def test_schema_url_may_come_first():
    url, rest = b"\x1a\x08https://", encoders.otlp((P7, TEMP))[2:]
    assert values_of(decode([b"\n%c%b" % (len(url + rest), url + rest)])[0]) == {"temp": 70.5}


def test_resources_that_differ_are_different_series(otlp):
    pod = {"k8s.pod.name": "web-0", "k8s.namespace.name": "shop", "k8s.pod.uid": "new each time"}
    resources = [pod | {"k8s.container.name": name} for name in ("front", "db")]
    resources += [pod | {"k8s.namespace.name": "test"}, P7 | {"side": "in", "process.pid": 7}]
    [readings] = decode([otlp(*((resource, TEMP) for resource in resources))])
    assert [(one.device, *one.values) for one in readings] == [
        ("shop/web-0", "temp.front", "temp.db"),
        ("test/web-0", "temp"),
        ("p7", "temp.in"),
    ]


def test_resource_without_a_device_is_refused_and_the_others_are_read(otlp):
    records = as_records([Sent(otlp(({}, TEMP), (P7, TEMP)))])
    readings = Decoder(PayloadSettings()).decode(records)
    assert (readings.devices, [one.reason for one in readings.refusals]) == (["p7"], ["no_device"])


@pytest.mark.parametrize("size", [7, 400])
def test_delta_that_is_left_out_has_fallen_to_zero(otlp, size):
    def export(second):
        at = MS + 1000 * second
        made = point(at, 100 + second * 7 % 5, start_time_unix_nano=(at - 1000) * 10**6)
        delta = {"name": "made", "sum": {"aggregation_temporality": 1, "data_points": [made]}}
        return Sent(
            otlp((P7, [gauge("temp", point(at, second * 3 % 7)), delta][: 1 + (second < 300)]))
        )

    sent, feed = list(map(export, range(400))), Feed()
    for start in range(0, len(sent), size):
        send(feed, sent[start : start + size])
    assert (feed.changes(), feed.notices) == ([("p7", "made", 300)], [])
    assert feed.events[0].features[0].after.mean == 0


def test_device_setting_names_an_attribute(otlp):
    records = [otlp((P7 | {"line": "L2"}, TEMP)), otlp((P7, TEMP))]
    [named], lacking = decode(records, device="line")
    assert (named.device, lacking[0]) == ("L2", "no_device")


def test_batch_of_many_devices_and_times_loses_no_point(otlp):
    series = [gauge(name, *(point(MS + 100 * i, float(i)) for i in range(3))) for name in "xy"]
    [readings] = decode([otlp(*(({"device.id": d}, series) for d in ("a", "b")))])
    found = [(r.device, n, r.time - START_US, v) for r in readings for n, v in r.values.items()]
    assert sorted(found) == [(d, n, 100_000 * i, i) for d in "ab" for n in "xy" for i in range(3)]


def test_broken_and_oversized_requests_are_refused_and_their_neighbours_read(otlp):
    good = otlp((P7, TEMP))
    refused = {
        "unreadable": good[:-3],
        "no_features": otlp((P7, [gauge("empty")])),
        "name_too_long": otlp((P7, [gauge("t", point(MS, 1, {"a": "x" * 600}))])),
        "bad_time": otlp((P7, [gauge("t", point(2**63 // 10**6 + 1, 1))])),
        "record_too_large": otlp((P7, [gauge("t", *[{}] * 100_001)])),
    }
    first, *results, last = decode([good, *refused.values(), good])
    assert [reason for reason, _ in results] == list(refused)
    assert values_of(first) == values_of(last) == {"temp": 70.5}


def test_json_that_starts_as_protobuf_would_is_still_json():
    assert values_of(decode([b'\n{\n"device": "p7", "temp": 1}'])[0]) == {"temp": 1}
