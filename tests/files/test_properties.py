"""Arrow and the csv module agree, and any bytes give readings or a named error."""

import gzip
import json
import os
import random
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.readings.files import source
from swcpd_stream.readings.files.cells import split_cells
from swcpd_stream.readings.files.dialect import dialect_of, filled_to, split_row
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.readings.files.source import Lines
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.files import START, flatten, iso, pump_rows, table, write

FUZZ_ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "300"))
CELLS = st.one_of(
    st.from_regex(r"-?[0-9]{0,12}[.,]?[0-9]{0,9}", fullmatch=True),
    st.floats().map(repr),
    st.sampled_from(["", "n/a", "true", '"1.5"', '""', " 7", "7 ", '"a', "é", "1_0", "x" * 70]),
    st.text(' \t"-.,;e1/:\x1c\N{NO-BREAK SPACE}', max_size=4),
)


def test_arrow_splits_rows_as_the_csv_module_does():
    @settings(max_examples=200, derandomize=True, deadline=None)
    @given(
        st.lists(st.lists(CELLS, min_size=3, max_size=3), min_size=1, max_size=3),
        st.sampled_from(",;\t "),
    )
    def compare(rows, separator):
        texts = [separator.join(row) for row in rows]
        dialect = replace(dialect_of(["a", "b", "c"], [], 1), separator=separator)
        cells = split_cells(Lines(range(len(texts)), texts), dialect, limit=1000)
        expected = [split_row(text, separator) for text in texts]
        assert [[cell.strip() for cell in row] for row in cells.of_records(range(len(texts)))] == [
            [cell.strip() for cell in (filled_to(row, 3) if dialect.fits(row) else row)]
            for row in expected
        ]

    compare()


RECORDS = [{"device": "p7", "ts": START - i, "m": {"x": i / 4}} for i in range(6)]
SEEDS = [
    table(pump_rows(8)),
    table(pump_rows(8)[::-1]).replace(",", ";").replace(".", ","),
    "Log\n\nDate Time x\n- - K\n" + "".join(f'13/01/2026 00:00:0{i} "{i}"\n' for i in range(6)),
    "ts,tag,value\n" + "".join(f"{iso(i // 2)},t{i % 2},{i}\n" for i in range(6)),
    '"a","b"\n"1",2,3\n"2",4,5\n',
    "1 2\n3 4\n",
    "Date;Time;x;p\n" + "".join(f"20260113;9300{i};{i};1,{i} kPa\n" for i in range(6)),
    json.dumps({"device": "p7", "data": RECORDS, "next": None}),
    "x\n1,5\n",
    "\n".join(map(json.dumps, RECORDS)),
    json.dumps(RECORDS, indent=1),
    "m,device=p7 x=1i,y=2 1767225600000000000\n" * 3,
]
SPLICES = [*(bytes([c]) for c in b'\n\r\t ,;|"#.-[]{}:/\x00\xff\x1c0'), b"sep=;\n", b"\xff\xfe"]
SPLICES += [b"1e999", b"9" * 30, b"ts", b"device", b"Total", b"\n\n", "²".encode(), b"00:00"]


def mutated(rng):
    data = bytearray(rng.choice(SEEDS).encode())
    for _ in range(rng.randint(1, 8)):
        at = rng.randint(0, len(data))
        cut = rng.choice([0, 0, 1, 3, 20, 1000])
        data[at : at + cut] = rng.choice([b"", rng.choice(SPLICES), data[: rng.randint(0, 30)]])
    return gzip.compress(data)[: rng.choice([30, None])] if rng.random() < 0.05 else bytes(data)


@pytest.mark.parametrize("seed", range(2))
def test_any_bytes_give_readings_or_a_named_error(tmp_path, monkeypatch, seed):
    rng, readable = random.Random(seed), 0
    for _ in range(FUZZ_ROUNDS):
        path = write(tmp_path, mutated(rng))
        monkeypatch.setattr(source, "BLOCK_BYTES", rng.choice([32, 4096]))
        settings = PayloadSettings(max_record_bytes=rng.choice([150, 4096]))
        try:
            readable += bool(flatten(read_files([path], settings)).readings)
        except (StopError, FixSettingsError) as error:
            assert "log.csv" in str(error) or "date_order" in str(error)
    assert readable > FUZZ_ROUNDS / 3
