"""Damaged payloads of the binary formats."""

import random

import pytest
from pysparkplug import DataType
from pysparkplug._protobuf import Payload

from tests.support import encoders
from tests.support.decoding import START
from tests.support.encoders import Sent, decode, gauge, metric, otlp, point

MS = START * 1000
SCRAPS = [b"\0", b"\xff" * 9, b"\x80", b"\x12\x00", b"null", b"[]", b"{}", b'"', b"-1", b"9" * 25]


def damaged(values: list[bytes], count: int, seed: int) -> list[bytes]:
    rng, results = random.Random(seed), []
    for _ in range(count):
        value = rng.choice(values)
        at = rng.randrange(len(value))
        scrap = rng.choice(
            [rng.randbytes(1), rng.choice(SCRAPS), value[rng.randrange(at + 1) : at]]
        )
        results.append(value[:at] + scrap + value[at + rng.choice([0, 1, 1, len(scrap), 999]) :])
    return results


def requests(as_json):
    spread = {"name": "h", "histogram": {"data_points": [point(MS, None, count=2, sum=1.0)]}}
    metrics = [gauge("t", point(MS, 1.5, {"side": "a", "n": 1.5}), point(MS + 9, -2)), spread]
    return [otlp(({"device.id": "p7"}, metrics), ({"host.name": "h"}, metrics), as_json=as_json)]


def births():
    metrics = [metric("t", 1.5, MS, 1), metric("n", -2, MS, 300, DataType.INT64)]
    metrics += [
        metric("s", "on", MS, kind=DataType.STRING),
        metric("f", 1.0, MS, 4, DataType.FLOAT),
    ]
    sent = encoders.sparkplug("DBIRTH", MS, metrics)
    payload = Payload.FromString(sent.value)
    payload.metrics.add(name="m", alias=9).template_value.metrics.add(name="a", int_value=1)
    payload.metrics[0].properties.keys.append("Quality")
    payload.metrics[0].properties.values.add(type=3, int_value=192)
    return sent._replace(value=payload.SerializeToString())


SAMPLES = {
    "OTLP": lambda: requests(as_json=False),
    "OTLP in JSON": lambda: requests(as_json=True),
    "Sparkplug": lambda: [births().value],
    "Sparkplug in JSON": lambda: [encoders.sparkplug_as_json(births()).value],
    "Protobuf": lambda: [encoders.pump("p7", MS, 70.5, -3).SerializeToString()],
    "rekeyed": lambda: [b'{"swcpd":1,"device":"p7","values":{"a":1.5,"b":null},"time_us":5}'],
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damage_gives_readings_or_a_reason_whatever_else_the_batch_holds(name, tmp_path):
    (tmp_path / "set").write_bytes(encoders.descriptor_set())
    settings = (
        {"descriptor_set": str(tmp_path / "set"), "message": "Pump"} if name == "Protobuf" else {}
    )
    # Each has a device of its own, so that no birth bears on another.
    key = b"spBv1.0/g/DBIRTH/e/%d" if "Sparkplug" in name else b"%d"
    sent = [
        Sent(value.replace(b"edge1/p7", b"edge1/%d" % number), key % number)
        for number, value in enumerate(damaged(SAMPLES[name](), 600, seed=1))
    ]
    together = decode(sent, **settings)
    apart = [one for at in range(0, len(sent), 7) for one in decode(sent[at : at + 7], **settings)]
    assert together == apart
    assert {type(result) for result in together} == {list, tuple}
