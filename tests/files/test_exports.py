"""Exports of historians, loggers and databases are read with no settings."""

import json

import numpy as np
import pytest

from swcpd_stream.advice.infer import infer_payload
from swcpd_stream.advice.sample import FileSample
from swcpd_stream.readings.files import source
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.selection import select_features
from tests.support.files import START, iso, read, table, write

MOMENT = START + 12 * 86_400 + 52_200  # 2026-01-13T14:30:00Z


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("tag,time,value,questionable,substituted", "T{},2026-01-13 14:30,70.5,False,False"),
        ("DateTime,TagName,Value,vValue,OPCQuality", "2026-01-13 14:30,T{},70.5,70.5,192"),
        (
            "VarName;TimeString;VarValue;Validity;Time_ms",
            "T{};13.01.2026 14:30:00;70,5;1;46035604166,6667",
        ),
        (";Date,Time,Millitm,Tagname,Value,Status", "01/13/2026,14:30:00,0,T{},70.5,"),
        ("device,measure_name,time,measure_value::double", "log,T{},2026-01-13 14:30,70.5"),
        ("device,sensor,time,reading", "log,T{},2026-01-13 14:30,70.5"),
        ("Series;Time;Value", '"T{}";"2026-01-13T14:30:00+00:00";70.5'),
    ],
    ids=["PI", "Wonderware", "WinCC", "FactoryTalk", "Timestream", "plain", "Grafana"],
)
def test_a_historians_own_columns_do_not_mix_its_tags(tmp_path, header, row):
    found = read(tmp_path, table([row.format(1), row.format(2)], header))
    assert found.readings == [("log", MOMENT, {"T1": 70.5}), ("log", MOMENT, {"T2": 70.5})]


@pytest.mark.parametrize(
    ("header", "cells", "seconds"),
    [
        ("Date,Time", "2026-01-13 00:00:00,14:30:00", MOMENT),
        ("Date,Time", "2026-01-13,1899-12-30 14:30:00", MOMENT),
        ("Date,Time", "20260113,14:30:00", MOMENT),
        ("Date,Time", "20260113,93000", MOMENT - 5 * 3600),
        ("Date,Time", "46035,0.604166666667", MOMENT),
        ("Date,Time", f"2026-01-13,{MOMENT}", MOMENT),
        ("Date,Hour", "2026-01-13,14", MOMENT - 1800),
        ("year,month,day,hour,minute", "2026,1,13,14,30", MOMENT),
        ("Year,Month,Day,Time", "2026,01,13,14:30", MOMENT),
        ("date", "20260113", MOMENT - 52_200),
        ('"Date Time, GMT-05:00"', "01/13/26 09:30:00 AM", MOMENT),
        ("Time (min)", "1.5", 90),
        ("Time", "125:00:00", 125 * 3600),
    ],
)
def test_a_time_in_one_or_two_columns_is_read(tmp_path, header, cells, seconds):
    found = read(tmp_path, table([f"{cells},70.5"] * 3, f"{header},temp"))
    assert found.readings == [("log", seconds, {"temp": 70.5})] * 3


NOISE = np.random.default_rng(0).normal(26, 0.4, 100).round(2).tolist()


@pytest.mark.parametrize("stamp", [iso, lambda second: START + second])
def test_a_temperature_called_ts_is_a_feature_beside_the_time(tmp_path, stamp):
    rows = [f"{stamp(second)},{value}" for second, value in enumerate(NOISE)]
    found = read(tmp_path, table(rows, "TIMESTAMP,Ts"))
    assert found.readings == [("log", START + at, {"Ts": value}) for at, value in enumerate(NOISE)]
    assert select_features(["Ts"], [], []) == ("Ts",)


@pytest.mark.parametrize(
    ("values", "is_time"),
    [
        (NOISE, False),
        ([second / 10 for second in range(100)], True),
        (np.random.default_rng(0).permutation(100).tolist(), True),
    ],
    ids=["measured", "elapsed", "shuffled"],
)
def test_values_must_bear_out_the_name_of_a_time_for_detect_as_for_inspect(
    tmp_path, values, is_time
):
    content = table([f"{value},7" for value in values], "time,x")
    found = read(tmp_path, content)
    assert [time for _, time, _ in found.readings] == (values if is_time else [None] * 100)
    assert ("has no times in time" in found.warnings) != is_time
    inferred, _ = infer_payload(FileSample(write(tmp_path, content), 100), PayloadSettings())
    assert inferred.payload.time == (None if is_time else "@none")


def test_winccs_markers_are_no_tags(tmp_path):
    rows = [f'"{tag}";"13.01.2026 14:30:00";7;1;4603,5' for tag in ("T1", "$RT_OFF$", "T2")]
    header = "VarName;TimeString;VarValue;Validity;Time_ms"
    found = read(tmp_path, table([*rows, '"$RT_COUNT$";4'], header))
    assert ([values for *_, values in found.readings], found.refusals) == (
        [{"T1": 7}, {"T2": 7}],
        [],
    )


def test_numbers_are_read_without_the_unit_that_their_column_shares(tmp_path):
    rows = ["1;1,5 kW;12A;WAHR", "2;1,480 kW;13A;FALSCH", "3;;14A;WAHR"]
    found = read(tmp_path, table(rows, "ts;power;bay;on"))
    values = [{"power": 1.5, "on": 1}, {"power": 1.48, "on": 0}, {"on": 1}]
    assert [reading[2] for reading in found.readings] == values
    assert "power in kW" in found.warnings


@pytest.mark.parametrize(("above", "expected"), [(0, [950, 1020]), (500, [0.95, 1.02])])
def test_prefixes_of_one_unit_are_converted(tmp_path, above, expected):
    rows = ["1,2 kW"] * above + ["1,950 W", "1,1.02 kW"]
    found = read(tmp_path, table(rows, "ts,power"))
    assert [values["power"] for *_, values in found.readings[above:]] == expected


def test_each_tag_may_have_a_unit_of_its_own(tmp_path):
    found = read(tmp_path, table(["1,a,21.5 °C", "1,b,2 kW", "1,c,ON"], "ts,tag,value"))
    assert [values for *_, values in found.readings] == [{"a": 21.5}, {"b": 2000}, {"c": 1}]


@pytest.mark.parametrize(
    ("header", "cells", "form"),
    [
        ("DATETIME", "13/01/26 14.30", "%d/%m/%y %H.%M"),
        ("when", "13 01 2026 14:30", "%d %m %Y %H:%M"),
        ("stamp", "1301261430", "%d%m%y%H%M"),
        ("a,b", "13Jan26,1430", "%d%b%y %H%M"),
        ("Date,Time", "13/01/2026,14.30.00", "%d/%m/%Y %H.%M.%S"),
    ],
)
def test_columns_that_fit_the_time_format_are_the_time(tmp_path, header, cells, form):
    found = read(tmp_path, table([f"70.5,{cells}"] * 3, f"temp,{header}"), time_format=form)
    assert found.readings == [("log", MOMENT, {"temp": 70.5})] * 3


def test_numbers_in_unrelated_units_are_not_watched(tmp_path):
    found = read(tmp_path, table(["1,990 W,7", "2,1.1 hp,7"], "ts,power,temp"))
    assert [reading[2] for reading in found.readings] == [{"temp": 7}] * 2
    assert "not watched" in found.warnings


@pytest.mark.parametrize("footer", ["(2 rows)", "(2 rows affected)"])
def test_a_databases_count_of_rows_is_no_bad_row(tmp_path, footer):
    found = read(tmp_path, table(["1,70.5", "2,70.6", "3,70.7", footer], "ts,temp"))
    assert (len(found.readings), found.refusals) == (3, [])


@pytest.mark.parametrize("field", ["id", "topic"])
def test_json_that_seems_to_hold_several_devices_gets_a_warning(tmp_path, field):
    lines = (json.dumps({field: f"p{n % 2}", "ts": n, "temp": 70}) for n in range(8))
    assert f"if {field} tells devices apart" in read(tmp_path, "\n".join(lines)).warnings


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("block", [64, 2**20])
def test_an_object_around_the_readings_may_be_larger_than_a_record(
    tmp_path, monkeypatch, indent, block
):
    monkeypatch.setattr(source, "BLOCK_BYTES", block)
    items = [{"ts": n, "temp": 70} for n in range(50)]
    export = {"meta": {"device": "p[7"}, "data": items, "next": None}
    found = read(tmp_path, json.dumps(export, indent=indent), max_record_bytes=200)
    assert found.readings == [("p[7", n, {"temp": 70}) for n in range(50)]


def test_the_long_array_may_lie_deeper_and_hold_nan(tmp_path):
    items = [{"ts": n, "temp": 70, "rpm": float("nan")} for n in range(50)]
    export = json.dumps({"status": "ok", "data": {"kind": "a}", "readings": items}})
    found = read(tmp_path, export, max_record_bytes=200)
    assert found.readings == [("log", n, {"temp": 70}) for n in range(50)]


def test_labels_are_text_and_no_values_even_after_sorting(tmp_path):
    rows = [f"{9 - n},a,7,Lyon {n},3" for n in range(9)]
    path = write(tmp_path, table(rows, "ts,tag,value,Site,line"))
    chunk = list(read_files([path], PayloadSettings(label_fields=("site", "line", "hall"))))[-1]
    labels = {field: texts.tolist() for field, texts in chunk.readings.labels.items()}
    assert labels == {"site": [f"Lyon {8 - n}" for n in range(9)], "line": ["3"] * 9}
    assert [block.names for block in chunk.readings.blocks] == [("a",)]
    assert chunk.words["line"] == ["3"] * 9  # So it is sent.


def test_tags_can_be_switched_off_for_a_table(tmp_path):
    found = read(tmp_path, table(["1,a,70.5,3"], "ts,tag,value,setpoint"), tag_name="@none")
    assert found.readings == [("log", 1, {"value": 70.5, "setpoint": 3})]


def test_influxdbs_number_for_a_series_is_no_feature(tmp_path):
    found = read(tmp_path, table([",,3,2026-01-13T14:30:00Z,70.5"], ",result,table,_time,temp"))
    assert found.readings == [("log", MOMENT, {"temp": 70.5})]


def test_json_in_a_column_is_said_to_be_unread(tmp_path):
    found = read(tmp_path, table(['1,3,"{""temp"": 70}"'] * 3, "ts,rpm,payload"))
    assert "has JSON in payload, which is not opened" in found.warnings


def test_a_history_that_passes_for_one_reading_is_pointed_out(tmp_path):
    answer = {"result": [{"values": [[START + second, "70.5"] for second in range(300)]}]}
    assert "gives one reading of 600 numbers" in read(tmp_path, json.dumps(answer)).warnings


@pytest.mark.parametrize(
    ("spelling", "settings", "warning"),
    [
        ("{}.5 degs", {}, "has text such as '0.5 degs' in temp, which is not watched"),
        ("{},5", {}, 'set --decimal to ","'),
        ("{},5", {"decimal": ","}, None),
        ("2.1.0", {}, None),
    ],
)
def test_measurements_that_json_holds_as_text_are_pointed_out(
    tmp_path, spelling, settings, warning
):
    records = (
        json.dumps({"device": "p7", "rpm": 3, "temp": spelling.format(n)}) for n in range(20)
    )
    warnings = read(tmp_path, "\n".join(records), **settings).warnings
    assert warning in warnings if warning else not warnings


@pytest.mark.parametrize(
    ("header", "row"), [("ts,tag,value,quality", "1,temp,7,{}"), ("ts,temp,temp_quality", "1,7,{}")]
)
def test_flagged_cell_is_missing(tmp_path, header, row):
    found = read(tmp_path, table(map(row.format, (192, 0, "Bad", "Good")), header))
    assert [values for *_, values in found.readings] == [{"temp": 7}, {}, {}, {"temp": 7}]


@pytest.mark.parametrize("block", [64, 2**20])
def test_each_table_of_a_flux_export_keeps_its_own_tags(tmp_path, monkeypatch, block):
    monkeypatch.setattr(source, "BLOCK_BYTES", block)
    header = "#datatype,string,long\n,result,table,_time,_value,_field,_measurement,host"
    tables = [f"{header},cpu\n,,{cpu},1,7,load,cpu,h,{cpu}\n" for cpu in (0, 1)]
    found = read(tmp_path, "\n".join([*tables, f"{header}\n,,2,1,9,used,mem,h\n"]))
    values = [{"cpu.0.load": 7}, {"cpu.1.load": 7}, {"mem.used": 9}]
    assert (found.readings, found.lines) == ([("h", 1, one) for one in values], [3, 7, 11])


@pytest.mark.parametrize(
    "content",
    ["tag,value,quality\n" + "a,7,0\n" * 9, '{"tag": "a", "value": 7, "quality": 0}\n' * 9],
)
def test_file_whose_every_value_is_flagged_names_the_setting(tmp_path, content):
    assert "--good-quality" in read(tmp_path, content).warnings
    assert not read(tmp_path, content, good_quality=("0",)).warnings


@pytest.mark.parametrize("form", ["{},5,{},1", '{{"ts": {}, "temp": 5, "temp_qc": {}, "rpm": 1}}'])
def test_value_that_is_always_flagged_is_named_in_a_warning(tmp_path, form):
    def warnings(flags):
        header = "" if form.startswith('{{"') else "ts,temp,temp_qc,rpm\n"
        rows = (form.format(second, flag) for second, flag in enumerate(flags))
        return read(tmp_path, header + "\n".join([*rows, ""])).warnings

    assert "nothing but bad values in temp;" in warnings([0] * 9)
    assert not warnings([0] * 8 + [192])
