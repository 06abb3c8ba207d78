"""Parquet, and files of binary records that each follow their length."""

import gzip
import io
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from google.protobuf.proto import serialize_length_prefixed

from swcpd_stream.errors import StopError
from swcpd_stream.readings.files import parquet
from swcpd_stream.readings.files.sniff import read_file
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.commands import detect
from tests.support.encoders import descriptor_set, gauge, otlp, point, pump
from tests.support.files import START, pump_rows, read, table, write


def as_parquet(columns, **options) -> bytes:
    file = io.BytesIO()
    pq.write_table(pa.table(columns), file, **options)
    return file.getvalue()


def test_parquet_gives_the_events_of_its_csv_from_a_file_a_pipe_and_gzip(tmp_path):
    (tmp_path / "a.csv").write_text(table(pump_rows()))
    pd.read_csv(tmp_path / "a.csv").to_parquet(tmp_path / "a.parquet", row_group_size=70)
    packed = gzip.compress((tmp_path / "a.parquet").read_bytes())
    runs = detect(tmp_path / "a.csv"), detect(tmp_path / "a.parquet"), detect("-", stdin=packed)
    first, *others = ([event | {"source": None} for event in events] for _, events, _ in runs)
    assert first and others == [first, first]


def test_parquets_types_keep_their_meaning(tmp_path):
    columns = {
        "device": pa.array(["007", "007"]).dictionary_encode(),
        "at": pa.array(
            [START * 10**9 + 1500, (START + 1) * 10**9], pa.timestamp("ns", "Asia/Tokyo")
        ),
        "temp": pa.array([70.1, None], pa.float32()),
        "cost": [Decimal("1.25"), Decimal("-2.00")],
        "running": [True, False],
        "cycle": pa.array([1500, 2000], pa.duration("ms")),
        "motor": [{"amps": 3}, None],
        "note": [b"\xff\0", b'a,"b"'],
    }
    assert read(tmp_path, as_parquet(columns)).readings == [
        (
            "007",
            START + 1e-6,
            {"temp": 70.1, "cost": 1.25, "running": 1, "cycle": 1.5, "motor.amps": 3},
        ),
        ("007", START + 1, {"cost": -2, "running": 0, "cycle": 2}),
    ]


@pytest.mark.parametrize("setting", [{"decimal": ","}, {"separator": ";"}, {"encoding": "utf-16"}])
def test_settings_for_text_files_do_not_bear_on_parquet(tmp_path, setting):
    content = as_parquet({"ts": [1, 2], "temp": [1.485, 2.5]})
    expected = [("log", 1, {"temp": 1.485}), ("log", 2, {"temp": 2.5})]
    assert read(tmp_path, content, **setting).readings == expected


def test_parquets_columns_keep_names_that_are_numbers(tmp_path):
    found = read(tmp_path, as_parquet({"50": [1.5, 2.5], "100": [3.5, 4.5]})).readings
    assert [values for *_, values in found] == [{"50": 1.5, "100": 3.5}, {"50": 2.5, "100": 4.5}]


def test_lists_and_maps_are_read_as_in_json(tmp_path):
    probes = pa.array([[("top", 1.0)]], pa.map_(pa.string(), pa.float64()))
    times = pa.array([START], pa.timestamp("s", "UTC"))
    content = as_parquet({"ts": times, "vib": [[0.5, 0.25]], "probes": probes})
    assert read(tmp_path, content, "p7.parquet").readings == [
        ("p7", START, {"vib.0": 0.5, "vib.1": 0.25, "probes.top": 1})
    ]


def test_folder_of_a_partitioned_data_set_names_the_device(tmp_path):
    (folder := tmp_path / "year=2026" / "device=p%207").mkdir(parents=True)
    found = read(folder, as_parquet({"ts": [START], "temp": [1.0]}), "part-0.parquet")
    assert found.readings == [("p 7", START, {"temp": 1})]


def test_parquet_is_streamed_and_its_progress_adds_up(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BLOCK_BYTES", 2**18)
    monkeypatch.setattr("swcpd_stream.readings.files.source.BLOCK_BYTES", 1000)
    path, told = tmp_path / "long.parquet", []
    path.write_bytes(as_parquet({"x": range(400_000), "y": range(400_000)}))
    chunks = read_file(str(path), PayloadSettings(), told.append)
    rows = len(next(chunks).readings)
    assert sum(told) < path.stat().st_size / 2
    assert rows + sum(len(chunk.readings) for chunk in chunks) == 400_000
    assert sum(told) == path.stat().st_size


def test_broken_parquet_is_named(tmp_path):
    with pytest.raises(StopError, match="broken or cut short"):
        read(tmp_path, as_parquet({"temp": [1.0, 2.0]})[:-20])


def test_long_texts_in_parquet_come_a_few_at_a_time(tmp_path):
    path = write(tmp_path, as_parquet({"x": range(1000), "note": ["x" * 20_000] * 1000}))
    sizes = [len(chunk.readings) for chunk in read_file(path, PayloadSettings())]
    assert (sum(sizes), max(sizes) < 200) == (1000, True)


def test_records_after_their_lengths_are_read_across_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr("swcpd_stream.readings.files.source.BLOCK_BYTES", 50)
    (tmp_path / "set").write_bytes(descriptor_set())
    described = {"descriptor_set": str(tmp_path / "set"), "message": "Pump"}
    expected = [("p7", START + i, {"temp": i, "rpm": 0}) for i in range(9)]
    delimited, exported = io.BytesIO(), b""
    for _, second, values in expected:
        serialize_length_prefixed(pump("p7", second * 1000, **values), delimited)
        metrics = [gauge(name, point(second * 1000, value)) for name, value in values.items()]
        request = otlp(({"device.id": "p7"}, metrics))
        exported += len(request).to_bytes(4) + request
    assert read(tmp_path, delimited.getvalue(), **described).readings == expected
    assert read(tmp_path, exported).readings == expected
    with pytest.raises(StopError, match="line 9: ends inside a record"):
        read(tmp_path, exported[:-1])
