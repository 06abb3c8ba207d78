"""Files of JSON and Influx lines."""

import gzip
import json

import pytest

from swcpd_stream.errors import StopError
from swcpd_stream.readings.files import sniff, source
from swcpd_stream.readings.files.sniff import read_file
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.files import START, read, write

RECORDS = [{"device": "p]7", "ts": START + i, "temp": 70.5 + i} for i in range(12)]
READINGS = [(r["device"], r["ts"], {"temp": r["temp"]}) for r in RECORDS]
LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
PACK = [{"bn": "p]7:", "bt": START, "n": "temp", "v": 70.5}] + [
    {"n": "temp", "t": i, "v": 70.5 + i} for i in range(1, 12)
]
FORMS = {
    "lines": LINES,
    "lines with gaps": "\n" + LINES.replace("\n", "\r\n  \r\n"),
    "lines in utf-16": LINES.encode("utf-16"),
    "lines in gzip": gzip.compress(LINES.encode("utf-8-sig")),
    "lines with commas": LINES.replace("\n", ",\n"),
    "lines of arrays": "".join(json.dumps([record]) + "\n" for record in RECORDS),
    "one array": json.dumps(RECORDS),
    "an item a line": "[\n" + ",\n".join(map(json.dumps, RECORDS)) + "\n]\n",
    "a pretty array": json.dumps(RECORDS, indent=2),
    "pretty objects": "\n".join(json.dumps(record, indent=2) for record in RECORDS),
    "objects run together": LINES.replace("\n", ""),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("block", [16, source.BLOCK_BYTES])
def test_each_form_gives_the_same_readings_whatever_its_name(tmp_path, monkeypatch, form, block):
    monkeypatch.setattr(source, "BLOCK_BYTES", block)
    found = read(tmp_path, FORMS[form], name="misnamed.csv")
    assert (found.readings, found.refusals) == (READINGS, [])


@pytest.mark.parametrize(
    ("name", "device"),
    [("p7.2026-01.jsonl", "p7"), ("10.0.0.5.jsonl", "10.0.0.5"), ("2026.01.13.06.jsonl", "2026")],
)
def test_the_files_name_is_the_device_of_records_without_one(tmp_path, name, device):
    assert read(tmp_path, '{"ts": 1, "x": 2}\n', name).readings == [(device, 1, {"x": 2})]


def test_influx_lines_are_no_table(tmp_path):
    found = read(tmp_path, f"# An export\nm,device=p7 temp=70.5 {START}000000000\n")
    assert (found.readings, found.refusals) == ([("p7", START, {"m.temp": 70.5})], [])


def test_a_pretty_senml_pack_keeps_its_base_fields(tmp_path):
    pretty = read(tmp_path, json.dumps(PACK, indent=1)).readings
    assert pretty == read(tmp_path, json.dumps(PACK)).readings
    assert [time for _, time, _ in pretty] == [record["ts"] for record in RECORDS]


def test_an_array_may_be_larger_than_a_record(tmp_path, monkeypatch):
    monkeypatch.setattr(sniff, "SAMPLE_CHARACTERS", 200)
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)
    assert read(tmp_path, json.dumps(RECORDS), max_record_bytes=100).readings == READINGS


@pytest.mark.parametrize("block", [16, source.BLOCK_BYTES])
@pytest.mark.parametrize("indent", [None, 1])
def test_fields_after_a_long_array_belong_to_its_readings(tmp_path, monkeypatch, block, indent):
    monkeypatch.setattr(source, "BLOCK_BYTES", block)
    rows = [{"ts": one["ts"], "temp": one["temp"]} for one in RECORDS]
    export = {"before": ["a"], "data": rows, "device": "p]7", "errors": []}
    found = read(tmp_path, json.dumps(export, indent=indent), max_record_bytes=200)
    assert (found.readings, found.refusals, found.warnings) == (READINGS, [], "")
    with pytest.raises(StopError, match="only one long array"):
        read(tmp_path, json.dumps(export | {"more": rows}), max_record_bytes=200)


def test_an_answer_of_prometheus_may_be_larger_than_a_record(tmp_path):
    series = [{"metric": {"instance": f"i{n}"}, "values": [[START, "1"]]} for n in range(9)]
    answer = {"status": "success", "data": {"result": series, "resultType": "matrix"}}
    found = read(tmp_path, json.dumps(answer), max_record_bytes=200)
    assert found.readings == [(f"i{n}", START, {"value": 1}) for n in range(9)]


def test_items_of_a_pretty_array_know_their_lines(tmp_path):
    assert read(tmp_path, FORMS["a pretty array"]).lines == list(range(2, 62, 5))


def test_broken_lines_are_refused_even_at_the_start(tmp_path):
    content = '{"temp":\n' + LINES + json.dumps({"x": "y" * 500}) + "\n" + LINES
    found = read(tmp_path, content, max_record_bytes=100)
    assert found.refusals == [(1, "unreadable"), (14, "record_too_large")]
    assert found.readings == READINGS * 2


def test_lines_come_with_their_bytes_and_progress_counts_the_file(tmp_path):
    sizes = []
    path = write(tmp_path, FORMS["lines in gzip"])
    (chunk,) = read_file(path, PayloadSettings(), sizes.append)
    assert chunk.raw == LINES.encode().splitlines()
    assert sum(sizes) == len(FORMS["lines in gzip"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (FORMS["a pretty array"][:-20], "line 57: the JSON is broken or cut short"),
        (FORMS["a pretty array"][:-1], "ends inside a JSON array"),
        (FORMS["a pretty array"].replace("71.5", "oops"), "line 7: .*in line 10"),
        ("[\n" * 100_000, "nested too deep"),
    ],
    ids=["cut", "unclosed", "broken", "deep"],
)
def test_broken_json_gets_its_line(tmp_path, content, message):
    with pytest.raises(StopError, match=message):
        read(tmp_path, content)


ITEMS = [json.dumps({"device": "p7", "ts": ts, "x": ts}) for ts in (1, 2, 3)]


@pytest.mark.parametrize(
    "content",
    [
        "[\n  " + ",\n  ".join(ITEMS) + "\n]\n",
        "[" + ",\n ".join(ITEMS) + "]\n",
        "[\n" + "\n,".join(ITEMS) + "\n]\n",
        '{"data": [\n' + ",\n".join(ITEMS) + "\n]}\n",
        json.dumps(list(map(json.loads, ITEMS)), indent="\t"),
        "// exported\n```json\n" + json.dumps(list(map(json.loads, ITEMS)), indent=1) + "\n```",
        json.dumps([list(map(json.loads, ITEMS))], indent=2),
    ],
)
def test_array_is_read_however_it_is_laid_out(tmp_path, content):
    assert read(tmp_path, content).readings == [("p7", ts, {"x": ts}) for ts in (1, 2, 3)]


@pytest.mark.parametrize("broken", ['{"device": "p7", "ts": 2, "x', "{broken", "oops"])
@pytest.mark.parametrize("order", [1, -1])
def test_one_broken_line_does_not_spoil_the_one_good_line(tmp_path, broken, order):
    found = read(tmp_path, "\n".join([ITEMS[0], broken][::order]) + "\n")
    assert (found.readings, len(found.refusals)) == ([("p7", 1, {"x": 1})], 1)


def test_lines_of_an_mqtt_subscriber_are_records(tmp_path):
    found = read(tmp_path, 'a/p7 {"ts": 1, "x": 2}\na/p8/x 3\n')
    assert found.readings == [("a/p7", 1, {"x": 2}), ("a/p8", None, {"x": 3})]
