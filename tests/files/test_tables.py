"""A table as people save it gives the readings of a clean one, or a message with the cause."""

import gzip
import re

import pytest

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.readings.batch import text_code
from swcpd_stream.readings.files import source
from swcpd_stream.readings.files.sniff import read_file
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.files import START, read, write

CLEAN = """\
device,ts,temp,flow
007,2026-01-13 00:00:00,70.25,1234.5
Süd 2,2026-01-13 00:00:01,-0.5,1480
007,2026-01-13 00:00:02,,999.75
Süd 2,2026-01-13 00:00:03,71,1200.125
"""
DAY = START + 12 * 86_400
READINGS = [
    ("007", DAY, {"temp": 70.25, "flow": 1234.5}),
    ("Süd 2", DAY + 1, {"temp": -0.5, "flow": 1480}),
    ("007", DAY + 2, {"flow": 999.75}),
    ("Süd 2", DAY + 3, {"temp": 71, "flow": 1200.125}),
]
HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";")
GERMAN = SEMICOLONS.replace(".", ",")


def lines(*texts):
    return "\n".join(texts) + "\n"


def quoted(text, separator=","):
    return lines(*(",".join(f'"{c}"' for c in row.split(separator)) for row in text.splitlines()))


def indexed(name):
    return lines(name + HEADER, *(f"{n},{row}" for n, row in enumerate(ROWS, 140)))


def grouped(text, mark):
    return re.sub(r"(?<=;)1(?=\d{3})", "1" + mark, text)


VARIANTS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces around bars": CLEAN.replace(",", " | "),
    "quoted and spaced": quoted(CLEAN).replace(",", " "),
    "all quoted": quoted(CLEAN),
    "decimal commas": GERMAN,
    "quoted decimal commas": quoted(GERMAN, ";"),
    "thousands points": grouped(GERMAN, "."),
    "thousands commas": quoted(grouped(SEMICOLONS, ","), ";"),
    "thousands spaces": grouped(GERMAN, "\N{NARROW NO-BREAK SPACE}"),
    "thousands apostrophes": grouped(SEMICOLONS, "'"),
    "typographic minus": CLEAN.replace("-0.5", "\N{MINUS SIGN}0.5"),
    "accountant's minus": CLEAN.replace("-0.5", "(0.5)"),
    "exponents": CLEAN.replace("70.25", "7.025E+01"),
    "missing as text": CLEAN.replace(",,", ",n/a,"),
    "spreadsheet error": CLEAN.replace(",,", ",#DIV/0!,"),
    "infinity": CLEAN.replace(",,", ",inf,"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-16 big-endian": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\N{COMBINING DIAERESIS}", 1),
    "gzip": gzip.compress(CLEAN.encode()),
    "two gzip members": gzip.compress(CLEAN[:50].encode()) + gzip.compress(CLEAN[50:].encode()),
    "header case": CLEAN.replace("device,ts", "Device ID,TIMESTAMP"),
    "header spaces": lines(" device , ts , temp , flow ", *ROWS),
    "commented header": "# " + CLEAN,
    "title": "Pump log, hall 2\n\n" + CLEAN,
    "padded title": "Pump log,,,\nExported,2026-01-14,,\nRate,1,,\n,,,\n" + CLEAN,
    "comments": lines("# by logger 3", HEADER, ROWS[0], "# restarted, twice", *ROWS[1:]),
    "sep line": "sep=;\n" + SEMICOLONS,
    "units": lines(HEADER, ",,°C,l/min", *ROWS),
    "units in brackets": lines(HEADER, "[-],[UTC],[°C],[l/min]", *ROWS),
    "unit 1": lines(HEADER, "id,UTC,K,1", *ROWS),
    "group names": ",,Sensors,\n" + CLEAN,
    "empty rows": lines("", HEADER, "", ROWS[0], ",,,", "  ", *ROWS[1:], ",,,", ""),
    "repeated header": lines(HEADER, *ROWS[:2], "\ufeff" + HEADER.upper(), *ROWS[2:]),
    "two exports joined": lines(
        *("Log", HEADER, ",,°C,l/min", *ROWS[:2]), *("Log", HEADER, ",,°C,l/min", *ROWS[2:])
    ),
    "total": CLEAN + "Total,,140.75,4914.375\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "unnamed index": indexed(","),
    "named index": indexed("Unnamed: 0,"),
    "header one short": indexed(""),
    "separator at each end": CLEAN.replace("\n", ",\n"),
    "separator after rows": lines(HEADER, *(row + "," for row in ROWS)),
    "separator after header": lines(HEADER + ",", *ROWS),
    "date and time apart": CLEAN.replace("ts", "Date,Time").replace("13 ", "13,"),
    "foreign date and time": CLEAN.replace("ts", "Datum,Zeit").replace(
        "2026-01-13 ", "13.01.2026,"
    ),
    "unusual time name": CLEAN.replace("ts", "Zeitstempel"),
    "day first": CLEAN.replace("2026-01-13", "13/01/2026"),
    "month first": CLEAN.replace("2026-01-13", "1/13/2026"),
    "a column of notes": lines(
        HEADER + ",note",
        ROWS[0] + ',"one, and\ntwo ""three"""',
        *(r + ',5" pipe' for r in ROWS[1:]),
    ),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("block", [36, source.BLOCK_BYTES])
def test_a_resaved_table_gives_the_same_readings(tmp_path, monkeypatch, variant, block):
    monkeypatch.setattr(source, "BLOCK_BYTES", block)
    found = read(tmp_path, VARIANTS[variant])
    assert (found.readings, found.refusals) == (READINGS, [])


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1.5,2\n3,4\n", [{"column1": 1.5, "column2": 2}, {"column1": 3, "column2": 4}]),
        ("  1.5e0   2\n -3  4 \n", [{"column1": 1.5, "column2": 2}, {"column1": -3, "column2": 4}]),
        ("1,5;2,5\n3,5;4\n", [{"column1": 1.5, "column2": 2.5}, {"column1": 3.5, "column2": 4}]),
        (
            "1,5 2,5\n3,5 4,5\n",
            [{"column1": 1.5, "column2": 2.5}, {"column1": 3.5, "column2": 4.5}],
        ),
        ("Run 4\n1,2,3\n", [{"column1": 1, "column2": 2, "column3": 3}]),
        ("0,7\n1,9\n2,8\n", [{"column2": 7}, {"column2": 9}, {"column2": 8}]),
        ("7\n8\n", [{"column1": 7}, {"column1": 8}]),
        ("flow rate\n7\n8.5\n", [{"flow rate": 7}, {"flow rate": 8.5}]),
        ("Hall 2\ntemp\n7\n8\n", [{"temp": 7}, {"temp": 8}]),
        ("temp\n70,5\n70,25\n", [{"temp": 70.5}, {"temp": 70.25}]),
        ("flow rate   temp\n7   8\n", [{"flow rate": 7, "temp": 8}]),
        ("# a b\n1 2\n", [{"a": 1, "b": 2}]),
        (
            "Logger;X\nRate;10\ntemp;rpm\n7,5;1\n8;2\n",
            [{"temp": 7.5, "rpm": 1}, {"temp": 8, "rpm": 2}],
        ),
        ("Device,p7\nRate,10\n\ntime,x\n0.0,7\n0.1,8\n", [{"x": 7}, {"x": 8}]),
        ("Site,A\nRate,10\n\ndevice,x\np7,7\np7,8\n", [{"x": 7}, {"x": 8}]),
        ("device,ts,a,b\np7,1,ERR,2\np7,2,3,4\np7,3,5,6\n", [{"b": 2}, {"a": 3, "b": 4}]),
        (",_time,_value,_field,table\n,1,7,x,0\n,1,8,y,1\n", [{"x": 7}, {"y": 8}]),
        ("a,a,a_2\n1,2,3\n", [{"a": 1, "a_3": 2, "a_2": 3}]),
        (",0,1\n0,.5,7\n1,.25,8\n", [{"0": 0.5, "1": 7}, {"0": 0.25, "1": 8}]),
        ("ts,400,410\n5,1,2\n6,3,4\n", [{"400": 1, "410": 2}, {"400": 3, "410": 4}]),
        ("on,x\nTRUE,45%\nfalse,1_0\n", [{"on": 1, "x": 45}, {"on": 0}]),
        ("a,b,c\n1,2\n3,4\n5,6,7\n8,9\n", [{"a": 1, "b": 2}, {"a": 3, "b": 4}]),
        ("a,b\n1,2\n3,4\nMean,3\n", [{"a": 1, "b": 2}, {"a": 3, "b": 4}]),
        ("a,b,c\nERR,ERR,1\n3,4,5\n6,7,8\n", [{"c": 1}, {"a": 3, "b": 4, "c": 5}]),
        ("a,b\nn/a,n/a\n3,4\n", [{}, {"a": 3, "b": 4}]),
    ],
)
def test_odd_tables_give_the_right_values(tmp_path, content, values):
    found = read(tmp_path, content)
    assert [reading[2] for reading in found.readings][: max(2, len(values))] == values
    assert not found.refusals


def test_the_device_is_the_files_name_up_to_its_first_dot(tmp_path):
    assert read(tmp_path, "a\n1\n", name="pump-7.2026.csv").readings == [("pump-7", None, {"a": 1})]


def test_device_names_stay_text(tmp_path):
    found = read(tmp_path, "device,a\n007,1\n7,2\n7.0,3\nNA,4\nTotal,5\n#7,6\n")
    assert [device for device, _, _ in found.readings] == ["007", "7", "7.0", "NA", "Total", "#7"]


@pytest.mark.parametrize(
    "content",
    [
        "p7,2026-01-01T00:00:00Z,5\np8,2026-01-01T00:00:01Z,6\n",
        f"p7,{START}000,5\np8,{START + 1}000,6\n",
        "device ts x\np7 2026-01-01 00:00:00 5\np8 2026-01-01 00:00:01 6\n",
        ",device,x\n2026-01-01 00:00:00,p7,5\n2026-01-01 00:00:01,p8,6\n",
        "device,date,x\np7,46023,5\np8,46023.000011574,6\n",
    ],
)
def test_device_and_time_are_found_by_their_content(tmp_path, content):
    found = [(device, time, *x.values()) for device, time, x in read(tmp_path, content).readings]
    assert found == [("p7", START, 5), ("p8", START + 1, 6)]


def test_settings_choose_the_columns_in_any_letter_case(tmp_path):
    found = read(tmp_path, "Pump,t,x\n7,3,5\n", device="pump", time="T")
    assert found.readings == [("7", 3, {"x": 5})]


def test_a_setting_that_names_no_column_gets_the_nearest(tmp_path):
    with pytest.raises(FixSettingsError, match=r"device is pmp.*the nearest is pump"):
        read(tmp_path, "pump,x\na,5\n", device="pmp")


def test_a_long_table_gives_tags_to_be_joined(tmp_path):
    content = "device,ts,tag,value,quality\np7,1,temp,70.5,192\np7,1,rpm,1480,192\n"
    (chunk,) = read_file(write(tmp_path, content), PayloadSettings())
    blocks = [(b.names, b.values.tolist(), b.partial) for b in chunk.readings.blocks]
    assert blocks == [(("temp",), [[70.5]], True), (("rpm",), [[1480]], True)]


def test_text_that_a_condition_compares_is_coded(tmp_path):
    found = read(tmp_path, "mode,x\nAuto,1\n,2\n", text_fields=frozenset({"mode"}))
    assert [x for _, _, x in found.readings] == [{"mode": text_code("auto"), "x": 1}, {"x": 2}]


def test_columns_of_text_can_be_had_for_each_reading(tmp_path):
    path = write(tmp_path, "ts,mode,x\n1,auto,1\nsoon,off,2\n3,hand,3\n")
    (chunk,) = read_file(path, PayloadSettings())
    assert chunk.words == {"mode": ["auto", "hand"]}


def test_a_feature_may_begin_long_after_the_file(tmp_path):
    found = read(tmp_path, "a,b\n" + "1,off\n" * 1000 + "1,2\n")
    assert found.readings[-1][2] == {"a": 1, "b": 2}


def test_times_of_day_go_on_past_midnight(tmp_path):
    found = read(tmp_path, "time,x\n23:59:59,1\n00:00:00,2\n")
    assert [time for _, time, _ in found.readings] == [86_399, 86_400]


@pytest.mark.parametrize(("later", "seconds"), [("13/02", 31 * 86_400), ("02/13", 86_400)])
def test_a_later_date_shows_whether_the_day_comes_first(tmp_path, monkeypatch, later, seconds):
    monkeypatch.setattr(source, "BLOCK_BYTES", 2**16)
    content = "ts,x\n" + "01/02/2026 00:00,1\n" * 40_000 + f"{later}/2026 00:00,1\n"
    assert read(tmp_path, content).readings[0][1] == START + seconds


def test_bad_rows_are_refused_by_line_and_spoil_no_other(tmp_path):
    bad = ["p7,2,1", "p7,2,1,2,3", "p7,soon,1,2", ",2,1,2", 'p7,2,"1,2', "x" * 600 + ",2,1,2"]
    good = [f"p7,{second},1,2" for second in range(30)]
    content = lines("device,ts,a,b", good[0], *bad, "y" * 3000 + ",2,1,2", *good[1:])
    found = read(tmp_path, content, max_record_bytes=1000)
    reasons = "unreadable unreadable bad_time no_device unreadable name_too_long record_too_large"
    assert found.refusals == list(enumerate(reasons.split(), 3))
    assert found.lines == [2, *range(10, 39)]


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ("1,2\n3,4\n", "has no header"),
        ("x,°C\n1,2\n".encode("cp1252"), "Windows-1252 was assumed"),
        ("x,p\n1,21.5 kPa\n2,22 psi\n", "'21.5 kPa' in p"),
        ("pump,x\n" + "a,1\nb,2\n" * 3, "if pump tells devices apart"),
    ],
)
def test_what_was_assumed_is_said(tmp_path, content, warning):
    assert warning in read(tmp_path, content).warnings


def test_a_line_of_too_many_cells_is_refused_alone(tmp_path):
    found = read(tmp_path, "device,ts,a\nd,1,1\n" + "1," * 30_000 + "\n")
    assert (found.readings, found.refusals) == ([("d", 1, {"a": 1})], [(3, "unreadable")])


def test_an_encoding_is_found_where_ascii_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 256)
    content = "device,x\n" + "a,1\n" * 200 + "Süd,2\n" * 9
    assert read(tmp_path, content.encode("cp1252")).readings[-1] == ("Süd", None, {"x": 2})


@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
@pytest.mark.parametrize("block_bytes", [64, 2**20])
def test_joined_files_of_two_encodings_name_one_device(
    tmp_path, monkeypatch, encodings, block_bytes
):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    rows = "Süd,1\N{NO-BREAK SPACE}200.5\n" * 20
    found = read(tmp_path, b"device,x\n" + b"".join(map(rows.encode, encodings)))
    assert found.readings == [("Süd", None, {"x": 1200.5})] * 40


def test_settings_settle_what_is_ambiguous(tmp_path):
    content = "device;ts;x\nЩит;01/02/2026;1,480\n".encode("cp1251")
    found = read(tmp_path, content, decimal=",", date_order="mdy", encoding="cp1251")
    assert found.readings == [("Щит", START + 86_400, {"x": 1.48})]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (" \n\n", "is empty"),
        ("a,b\n", "has no readings"),
        ("a,b\nx,y\nz,w\n", "holds no numbers"),
        (bytes(range(256)) * 20, "is binary"),
        (b"PK\x03\x04rest", "spreadsheet"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (gzip.compress(CLEAN.encode())[:-8] + bytes(8), "damaged gzip"),
        ("ts,x\n01/02/2026 10:00,1\n", r"line 2: the time '01/02/2026 10:00'.*date_order"),
        ("a;b\n1;2\n1,480;3\n", r"line 3: the comma in 1,480.*--decimal"),
        ("a;b\n998;2\n1.002;3\n1.480;3\n", r"line 3: the point in 1.002.*--decimal"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "line 1: the header has 2 names, but the rows have 4"),
        (f"ts,a\n{START},70,5\n{START + 1},70,6\n", "the header has 2 names"),
        ("a,b\n1,2\n1,2\nb,a\n2,1\n2,1\n", "line 4: a second header"),
    ],
)
def test_an_unusable_or_ambiguous_file_gets_its_cause(tmp_path, content, message):
    with pytest.raises(StopError, match=rf"log\.csv.*{message}"):
        read(tmp_path, content)
