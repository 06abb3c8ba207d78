"""`swcpd detect` finds what the first release found, on inputs of every kind that it read.

`recorded.json` is what commit d831bfb printed, less the scores and the wording, which may move.
`python tests/release/test_recorded_output.py` records the `swcpd` that is installed.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest

RECORDED = Path(__file__).with_name("recorded.json")
START, ROWS, ONSET = 1_767_225_600, 420, 330
CONNECT_FIELDS = {"device": "string", "ts": "int64", "temp": "double", "rpm": "double"}
PROFILES = """
[[profile]]
match = "paper"
method = "paper"
projections = 20

[[profile]]
match = "averaged"
interval = "2s"
window = 16

[[profile]]
match = "gated"
when = "running"
window = 32
"""

# From a device, a time in seconds and values, to records.
FORMATS = {
    "flat": lambda d, s, v: [{"device": d, "ts": s, **v}],
    "nested": lambda d, s, v: [{"meta": {"deviceId": d, "time": s * 1000}, "motor": v}],
    "array": lambda d, s, v: [{"device": d, "readings": [{"ts": s, **v}]}],
    "bridge": lambda d, s, v: [{"clientid": d, "timestamp": s, "payload": json.dumps(v)}],
    "tags": lambda d, s, v: [{"device": d, "ts": s, "name": n, "value": v[n]} for n in v],
    "telegraf": lambda d, s, v: [{"name": "m", "tags": {"device": d}, "fields": v, "timestamp": s}],
    "influx": lambda d, s, v: [f"m,device={d} temp={v['temp']},rpm={v['rpm']} {s}000000000"],
    "senml": lambda d, s, v: [[{"bn": f"{d}:", "bt": s, "n": n, "v": v[n]} for n in v]],
    "connect": lambda d, s, v: [
        {
            "schema": {
                "type": "struct",
                "fields": [{"field": n, "type": t} for n, t in CONNECT_FIELDS.items()],
            },
            "payload": {"device": d, "ts": s, **v},
        }
    ],
    "lorawan": lambda d, s, v: [
        {
            "end_device_ids": {"device_id": d},
            "received_at": f"{np.datetime64(s, 's')}Z",
            "uplink_message": {"f_cnt": s - START, "decoded_payload": v},
        }
    ],
}

# From a reading's number and its record, to the records that are sent.
SENSORS = {
    "plain": lambda i, r: [r],
    "paper": lambda i, r: [r] if i >= 200 else [],
    "averaged": lambda i, r: [r],
    "gated": lambda i, r: [r | {"running": not 100 <= i < 150}],
    "repeating": lambda i, r: [r, r],
    "patchy": lambda i, r: [r | {"rpm": None} if 120 <= i < 260 else r],
    "growing": lambda i, r: [r | {"flow": r["rpm"] / 50} if i >= 60 else r],
    "counter": lambda i, r: [r | {"kwh": 2.0 * i + r["rpm"] / 10_000}],
    "spike": lambda i, r: [r | {"temp": 85_000} if i == 250 else r],
    "wild_clock": lambda i, r: [r | {"ts": 4_070_908_800} if i == 200 else r],
}


def pump(seed):
    """Values of each second. The temperature steps up by ten deviations."""
    noise = np.random.default_rng(seed).standard_normal((ROWS, 2)).tolist()
    return [
        {"temp": round(70 + a / 2 + 5 * (i >= ONSET), 3), "rpm": round(1480 + 6 * b, 1)}
        for i, (a, b) in enumerate(noise)
    ]


def formats(folder):
    values = pump(0)
    records = [
        record
        for i in range(ROWS)
        for name, shape in FORMATS.items()
        for record in shape(name, START + i, values[i])
    ]
    return [write(folder / "formats.jsonl", records)]


def sensors(folder):
    values = {name: pump(seed) for seed, name in enumerate(SENSORS)}
    records = [
        record
        for i in range(ROWS)
        for name, spoil in SENSORS.items()
        for record in spoil(i, {"device": name, "ts": START + i, **values[name][i]})
    ]
    (folder / "profiles.toml").write_text(PROFILES)
    path = write(folder / "sensors.jsonl", records)
    return [path, "--no-sort", "--config", folder / "profiles.toml"]


def table(folder):
    cells = [f"{v['temp']};{v['rpm']}".replace(".", ",") for v in pump(1)]
    rows = [f"01.01.2026 00:{i // 60:02}:{i % 60:02};{own}" for i, own in enumerate(cells)]
    return [write(folder / "table.csv", ["Zeit;temp;rpm", *rows])]


INPUTS = {make.__name__: make for make in (formats, sensors, table)}


def write(path, records):
    lines = (record if isinstance(record, str) else json.dumps(record) for record in records)
    path.write_text("\n".join(lines) + "\n")
    return path


def outline(message):
    if message["type"] == "notice":
        parts = ("device", "kind", "feature", "ended", "time")
        return " ".join(str(message[part]) for part in parts)
    first = message["features"][0]
    where = f"{message['device']} {message['change_index']} {message['change_time']}"
    return f"{where} {message['method']} {first['name']} {first['kind']}"


def found(arguments):
    command = [sys.executable, "-m", "swcpd_stream", "detect", "--no-incidents", *arguments]
    lines = subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
    return sorted(outline(json.loads(line)) for line in lines)


@pytest.mark.parametrize("name", INPUTS)
def test_finds_what_the_first_release_found(name, tmp_path):
    assert found(INPUTS[name](tmp_path)) == json.loads(RECORDED.read_text())[name]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        results = {name: found(make(Path(scratch))) for name, make in INPUTS.items()}
    RECORDED.write_text(json.dumps(results, indent=1) + "\n")
