"""Any bytes give readings or a refusal, and the same ones in any batch.

FUZZ_ROUNDS makes the run longer, and FUZZ_SEED makes it another.
"""

import json
import os
import random
import tomllib

import numpy as np

from swcpd_stream.advice.findings import Findings
from swcpd_stream.advice.printout import write_findings
from swcpd_stream.advice.sample import TopicSample
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.formats.base import Schema
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.shapes import Shapes
from swcpd_stream.settings.load import settings_from
from swcpd_stream.settings.model import Settings
from tests.support.decoding import START, START_US, by_record, encoded
from tests.support.registry import PUMP, framed

ROUNDS, SEED = int(os.environ.get("FUZZ_ROUNDS", "40")), os.environ.get("FUZZ_SEED", "0")

METRIC = {"name": "m", "tags": {"host": "h", "cpu": "0"}, "fields": {"x": 1.5}, "timestamp": START}
DECIMAL = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
STAMP = {"field": "ts", "name": "org.apache.kafka.connect.data.Timestamp"}
FRAME = {"DataSetWriterId": 1, "Payload": {"x": {"Value": 1, "Status": 0, "SourceTimestamp": "1"}}}
TREES = [
    {"device": "a", "ts": START * 10**9 + 1, "x": 1.5, "y": 2, "mode": "auto"},
    {"meta": {"id": 7, "time": "2026-01-01T00:00:00.5+01:00"}, "v": [1.0, 2.0], "e": {}},
    {"date": "13/01/2026", "time": "1:00 PM", "sensor": "s", "value": 1, "type": "t"},
    {"device": "a", "name": "x", "value": 1.5, "quality": 1, "max": 2},
    {"device": "a", "readings": [{"ts": 1, "x": 1}, {"ts": 2, "x": 2}], "p": [{"u": 1}]},
    {"device": "a", "ts": 5, "p": [{"u": 1, "n": "a"}], "a.b": 1, "a": {"c": 2}},
    {"device": "a", "z": 1, "values": [{"name": "x", "value": 1}]},
    {"clientid": "a", "payload": '{"ts": 1, "x": [1]}'},
    {"device": {"string": "a"}, "ts": {"seconds": START, "nanos": 5}, "x": {"double": 1.5}},
    {"device": "a", "ts": [1, 2], "x": [1.5, 2], "y": {"0": 1, "1": 2}},
    {"columns": ["ts", "x"], "data": [[1, 2]]},
    {"device": "a", "x": [{"ts": 1, "value": 1}], "y": [{"ts": 1, "value": 2}]},
    {"device": "a", "ts": [2026, 1, 1, 0, 0], "x": {"Type": 11, "Body": 1.5}},
    {"x": {"1767225600000": 1.5, "1767225601000": 2}},
    {"p7": [{"ts": 1, "values": {"x": 1.5}}]},
    {"id": "x", "v": 1.5, "q": True, "t": START},
    {"op": "c", "source": {}, "after": {"device": "a", "x": 1}},
    {"topic": "t", "partition": 0, "offset": 1, "key": "a", "x": 1.5},
    {"device": "a", "date": 20260113, "time": 93000, "x": 1.5},
    {"device": "a", "s": [{"id": "u", "value": 1, "quality": 192}, {"id": 7, "value": "2 kW"}]},
    {"device": "a", "s": [{"id": "u", "value": 1, "ts": 1}, {"id": "w", "value": "ON", "ts": 1}]},
    {"device": "a", "s": [{"channel": 1, "value": 1}], "t1": {"id": "u", "x": 1}, "p": [["u", 1]]},
    {"device": "a", "Body": "eyJ4IjogMS41fQ==", "data": "no"},
    {"device": "a", "ts": [1, 2], "value": [1.5, "eyJ4IjogMS41fQ=="]},
    {"MessageType": "ua-data", "PublisherId": "a", "Messages": [FRAME, FRAME | {"Timestamp": 2}]},
    {"entries": [{"propertyAlias": "/a/x", "propertyValues": [{"value": 1, "timestamp": 1}]}]},
    [[{"entity_id": "a", "state": "1", "last_changed": 1}, {"state": "2", "last_changed": 2}]],
    {"deviceInfo": {"devEui": "a"}, "margin": 1},
    [{"bn": "a:", "bt": START, "n": "x", "v": 1}, {"n": "y", "v": 2}, {"n": "x", "t": -1, "v": 3}],
    [{"bn": "a:", "n": "x", "t": -2, "v": 1}, {"n": "x", "t": -2, "u": "V", "v": 2}],
    METRIC,
    {"metrics": [METRIC, METRIC]},
    {"schema": {"fields": [{"field": "x", **DECIMAL}, STAMP]}, "payload": {"x": "AQ==", "ts": 1}},
    {"schema": None, "payload": {"x": 1}},
    [{"bn": "urn:dev:a:b:", "bt": START, "bv": 1, "n": "x", "v": 1}, {"n": "y", "t": -1, "s": 2}],
    [{"n": "x", "t": -2, "u": "Cel", "v": 1}],
    {
        "end_device_ids": {"device_id": "a"},
        "received_at": "1 Jan 2026 10:00 GMT",
        "uplink_message": {"decoded_payload": {"x": 1}, "rx_metadata": [{"rssi": 1}]},
    },
]
BYTES = [
    b'm\\ 1,device=a\\,b,k=v x=1i,y="s \\"q",z=t 1767225600000000000\nm x=1e3',
    b"m,device=a x=1.5,y=-2i,z=1e3 1767225600",
    b"m,device=a x=1.5,y=T 1767225600\nn,device=b,k=v x=2\nm,device=a x=2,y=f 1767225600\n",
    b'hall/a {"ts": 1, "x": 1.5}',
    framed(1, PUMP, {"device": "a", "ts": START * 1000, "temp": 1.5, "rpm": 3}),
]
LEAVES = [
    *(None, True, 0, -0.0, 1, 7.0, -1.5, 1e308, 2**53 + 1, 2**63, -(2**63), 10**25, 10**400),
    *(float("nan"), float("inf"), START, START + 0.5, 20260101120000, 20261301120000.5),
    *("", " ", "a", "007", "1e5", "1,5", "n/a", "true", "é°", "\n", '"', "\\", "[1]", '{"x":1}'),
    *("01/02/2026", "2026-02-30", "10:00", "0001-01-01T00:00+01:00", "9999-12-31 23:59:60"),
    *(
        "1-2-26 3:04 CET",
        "2026-01-01 10:00 IST",
        "/Date(1)/",
        "125:00",
        "Bad",
        "eyJ4IjogMX0=",
        "/a",
        202601011200,
    ),
    *("x" * 600, [], {}, [1, None], [{}], {"x": 1}, [{"ts": 1, "x": 1}]),
]
KEYS = ["", ".", "a", "a.c", "x", "ts", "device", "name", "value", "sensor", "bn", "n", "v", "t"]
KEYS += ["schema", "payload", "fields", "tags", "\t", '"', "é", "@key", "data", "items", "type"]
PIECES = [b"NaN", b"1e999", b"\\u0022", b"\\ud800", b"\xef\xbb\xbf", b"\xff", b"\0", b"9" * 25]
PIECES += [bytes([byte]) for byte in b'{}[]",:\\ =\n#.-0']
SETTINGS = [
    *[{}] * 4,
    {"device": "meta.id", "timezone": "Asia/Kolkata", "date_order": "mdy"},
    {"device": "@key", "time": "@kafka", "decimal": ",", "text_fields": frozenset({"mode", "x"})},
    {"tag_name": "mode", "tag_value": "x", "time_unit": "days", "timezone": "America/Nome"},
    {"format": "json", "time": "ts", "time_unit": "s"},
    {"time_format": "%d/%m/%Y", "quality": "x", "good_quality": ("1.5",)},
    {"time_unit": "digits", "timezone": "UTC-03:30"},
    {"max_depth": 2, "max_name_length": 9, "max_record_bytes": 90},
    *({"format": name} for name in ("connect", "senml", "telegraf", "influx", "avro", "lorawan")),
]


def mutated_tree(node, rng, leaves, keys):
    if isinstance(node, dict):
        items = [
            (
                rng.choice(KEYS) if rng.random() < keys else key,
                mutated_tree(value, rng, leaves, keys),
            )
            for key, value in node.items()
        ]
        return dict(items[::-1] if rng.random() < 0.1 else items)
    if isinstance(node, list):
        return [mutated_tree(item, rng, leaves, keys) for item in node]
    return rng.choice(LEAVES) if rng.random() < leaves else node


def mutated_bytes(record, rng):
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(record) + 1)
        piece = rng.choice([b"", rng.choice(PIECES), rng.randbytes(1), record[at // 2 : at]])
        record = record[:at] + piece + record[at + rng.choice([0, 0, 1, 1, 8]) :]
    return record


def fuzzed_batch(rng):
    """A few shapes, each often enough for the short cut to take it, and some of them damaged."""
    trees = [mutated_tree(tree, rng, 0.03, 0.08) for tree in rng.sample(TREES, rng.randint(1, 4))]
    records = [encoded(mutated_tree(rng.choice(trees), rng, 0.08, 0.005)) for _ in range(120)]
    records = [mutated_bytes(r, rng) if rng.random() < 0.12 else r for r in records]
    others = [mutated_bytes(r, rng) if rng.random() < 0.5 else r for r in rng.choices(BYTES, k=40)]
    return [*records, *others, None]


def decode(decoder, values, first=0):
    times = START_US + first + np.arange(len(values))
    records = Records(values, times, lambda at: b"k%d" % (first + at) if (first + at) % 7 else None)
    return by_record(decoder.decode(records), len(values))


def test_batch_gives_what_each_record_gives_alone(monkeypatch):
    taken, tables = [], Shapes.tables

    def counting(self, values, rows):
        found = list(tables(self, values, rows))
        taken.extend(len(table.records) for _, table in found)
        return found

    monkeypatch.setattr(Shapes, "tables", counting)
    monkeypatch.setattr("swcpd_stream.readings.shapes._CHUNK", 0)
    monkeypatch.setattr("swcpd_stream.readings.shapes._FEWEST_A_CHUNK", 50)
    for number in range(ROUNDS):
        rng = random.Random(f"{SEED} {number}")
        settings, values = PayloadSettings(**rng.choice(SETTINGS)), fuzzed_batch(rng)
        together, alone = (Decoder(settings, lambda _: Schema(json.dumps(PUMP))) for _ in range(2))
        for at, result in enumerate(decode(together, values)):
            assert [result] == decode(alone, values[at : at + 1], at), (values[at], settings)
    assert sum(taken) > 10 * ROUNDS, "the short cut was hardly tried"


def test_inspect_gives_valid_settings_or_a_named_error():
    pages = 0
    for number in range(ROUNDS):
        rng = random.Random(f"{SEED} inspect {number}")
        values = fuzzed_batch(rng)[: rng.choice([1, 5, 200, 200])]
        key = rng.choice([lambda _: None, lambda at: b"k%d" % (at % 3), lambda at: b"%d" % at])
        sample = TopicSample("t", Records(values, key=key), np.arange(len(values)) % 2)
        try:
            findings = Findings(sample, Settings())
        except (StopError, FixSettingsError):
            continue
        payload = settings_from(tomllib.loads(write_findings(findings, Settings()))).payload
        assert len(sample.decode(payload).readings) >= len(findings.decoded.readings), values
        pages += 1
    assert pages > ROUNDS / 4
