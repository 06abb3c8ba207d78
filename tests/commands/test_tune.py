"""`swcpd tune`, its labels and its advice."""

import json
import tomllib
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from swcpd_stream.advice.labels import match
from swcpd_stream.cli.tune import command
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.readings.files import source
from tests.support.commands import swcpd, write_table

START = datetime(2026, 1, 1, tzinfo=UTC)
CHANGES = {"007": [700, 1100], "pump": [900], "steady": []}
GRID = ("--windows", "16,64", "--budgets", "1e4,1e6")


def time_of(index):
    return (START + timedelta(minutes=index)).isoformat()


@pytest.fixture(scope="module")
def history(tmp_path_factory):
    """A day of three devices, whose changes are too small for the smallest window."""
    rng = np.random.default_rng(0)
    rows = [
        (device, time_of(step), *rng.normal([2.5 * sum(step >= at for at in points), 0]).round(3))
        for step in range(1441)
        for device, points in CHANGES.items()
    ]
    return write_table(tmp_path_factory.mktemp("tune") / "day.csv", "device,ts,temp,flow", rows)


@pytest.fixture
def labels(tmp_path):
    series = {device: {"rows": 1441, "change_points": at} for device, at in CHANGES.items()}
    path = tmp_path / "labels.json"
    path.write_text("// By hand\n" + json.dumps({"margin": 20, "series": series}))
    return path


def tune(*arguments):
    return CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)


def recommended_row(page):
    return next(line for line in page.splitlines() if line.endswith("<-")).split()[1:-1]


def test_the_page_works_as_settings_and_detect_finds_what_it_promised(history, labels, tmp_path):
    page = swcpd("tune", history, "--labels", labels, "--exclude", 'a "b"', *GRID).stdout
    assert tomllib.loads(page) == {"exclude": 'a "b"', "window": 64, "false_alarm_every": 10**6}
    assert "4,323 readings of 3 devices, 3 device-days" in page
    *figures, delay = recommended_row(page)
    assert figures == ["64", "1000000", "0.0043", "3", "1", "1.00", "1.00", "1.00"]
    config = tmp_path / "tuned.toml"
    config.write_text(page)
    lines = swcpd("detect", history, "--config", config, "--no-incidents").stdout.splitlines()
    events = list(map(json.loads, lines))
    late = [e["detected_index"] - at for e, at in zip(events, (700, 900, 1100), strict=True)]
    assert int(delay) == np.median(late)


@pytest.mark.parametrize(
    ("header", "point"),
    [("device,time", time_of), ("Device ID,change_time", time_of), ("device,index", int)],
)
def test_a_table_of_labels_gives_what_json_gives(history, labels, tmp_path, header, point):
    rows = [(device, point(at), "seen") for device, points in CHANGES.items() for at in points]
    table = write_table(tmp_path / "labels.csv", f"{header},note", rows)
    expected = tune(history, "--labels", labels, *GRID).stdout
    assert tune(history, "--labels", table, "--margin", 20, *GRID).stdout == expected


def test_a_pipe_and_a_history_on_disk_give_the_same_page(history, monkeypatch):
    expected = swcpd("tune", "-", *GRID, stdin=history.read_text()).stdout
    monkeypatch.setattr(source, "LOOK_AHEAD_BYTES", 100)
    assert tune(history, *GRID).stdout == expected


def test_without_labels_it_takes_a_window_that_others_confirm(history):
    result = tune(history, "--windows", "8,96,128,4096", "--window", 8)
    assert tomllib.loads(result.stdout)["window"] in (96, 128)
    assert tomllib.loads(result.stdout)["false_alarm_every"] == 10**6
    assert "window of 4096 or more" in result.stderr


def test_without_labels_the_fleet_gets_under_one_false_event_a_day(history):
    page = tune(history, "--windows", 64, "--false-alarm-every", 100, "--budgets", "1000,7d,1e6")
    assert tomllib.loads(page.stdout)["false_alarm_every"] == "7d"


def test_the_papers_rule_is_tried_without_budgets(history):
    page = tune(history, "--method", "paper", "--projections", 20, "--windows", "32").stdout
    assert tomllib.loads(page) == {"method": "paper", "projections": "20", "window": 32}


def test_labels_that_miss_the_history_are_counted(history, tmp_path):
    rows = [("pump", time_of(900)), ("pump", time_of(-5)), ("pump", time_of(9000))]
    table = write_table(tmp_path / "labels.csv", "device,time", rows)
    result = tune(history, "--labels", table, *GRID)
    assert "2 of 3 labels were left out" in result.stderr


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("device,index\nfan,5\n", "no device 'fan'"),
        ("index\n700\n", "need a device column"),
        ("device,size\npump,5\n", "time or index"),
        ("device,index\n" + "pump,5\n" * 9 + "pump,soon\n", "line 11: .*'soon'"),
        ("device,index\n", "a time or index in each row"),
        ('{"series": {"pump": {"change_points": [-1]}}}', "holds no labels"),
        ("device,start,end\npump,9,5\n", "line 2: end is before start"),
        ('{"series": {"pump": {"incidents": [{"start": 9, "end": 5}]}}}', "ends before it starts"),
        ('{"series": ', "broken or cut short"),
        ('{"series": {}}', "lists no change"),
    ],
)
def test_unusable_labels_are_refused_with_the_cause(history, tmp_path, text, message):
    (tmp_path / "labels").write_text(text)
    with pytest.raises(StopError, match=message):
        tune(history, "--labels", tmp_path / "labels", *GRID)


def test_an_event_that_was_detected_before_its_label_is_no_hit(history, tmp_path):
    late = [(device, at + 100) for device, points in CHANGES.items() for at in points]
    table = write_table(tmp_path / "labels.csv", "device,index", late)
    result = tune(history, "--labels", table, "--margin", 150, "--windows", 64, "--budgets", "1e6")
    assert recommended_row(result.stdout)[-4:] == ["0.00", "0.00", "0.00", "-"]
    assert "miss 3 of 3 labels" in result.stderr


def test_a_poor_recommendation_comes_with_a_warning(history, labels, tmp_path):
    table = write_table(tmp_path / "labels.csv", "device,index", [("pump", 900)])
    poor = tune(history, "--labels", table, "--windows", 64)
    warning = "the recommendation is poor: 2 of its 3 events match no label"
    assert f"# Warning: {warning}" in poor.stdout
    assert warning in poor.stderr
    assert "poor" not in tune(history, "--labels", labels, *GRID).output


SPANS = {"oven": [(1500, 1559), (2400, 2459)], "kiln": [(2000, 2059)]}


@pytest.fixture(scope="module")
def ovens(tmp_path_factory):
    """Faults that are too slight for a low sensitivity."""
    rng = np.random.default_rng(0)
    rows = [
        (device, time_of(at), round(rng.normal(3.5 * any(a <= at <= b for a, b in spans)), 2))
        for at in range(2800)
        for device, spans in SPANS.items()
    ]
    return write_table(tmp_path_factory.mktemp("tune") / "ovens.csv", "device,ts,temp", rows)


@pytest.fixture
def spans(tmp_path):
    series = {
        device: {"incidents": [{"start": start, "end": end} for start, end in own]}
        for device, own in SPANS.items()
    }
    (tmp_path / "spans.json").write_text(json.dumps({"series": series}))
    return tmp_path / "spans.json"


def test_spans_give_a_sensitivity_with_which_detect_finds_them(ovens, spans, tmp_path):
    page = tune(ovens, "--labels", spans, "--sensitivity", 0.2).stdout
    (key, sensitivity), *others = tomllib.loads(page).items()
    assert (key, others) == ("sensitivity", [])
    assert sensitivity > 0.2
    assert recommended_row(page)[1:6] == ["3", "0", "1.00", "1.00", "1.00"]
    (tmp_path / "tuned.toml").write_text(page)
    lines = swcpd("detect", ovens, "--incidents", "--config", tmp_path / "tuned.toml").stdout
    opened = [one for one in map(json.loads, lines.splitlines()) if one.get("state") == "open"]
    late = [one["detected_index"] - at for one, at in zip(opened, (1500, 2000, 2400), strict=True)]
    assert recommended_row(page)[-1] == f"{np.median(late):.0f}"


@pytest.mark.parametrize(
    ("header", "point"),
    [("device,start,end", time_of), ("device,start,end", int), ("Device,From,To", time_of)],
)
def test_a_table_of_spans_gives_what_json_gives(ovens, spans, tmp_path, header, point):
    rows = [(device, point(a), point(b)) for device, own in SPANS.items() for a, b in own]
    table = write_table(tmp_path / "spans.csv", header, rows)
    pages = [tune(ovens, "--labels", one, "--sensitivities", 2).stdout for one in (table, spans)]
    assert pages[0] == pages[1]


def test_a_span_without_an_end_lasts_and_one_that_starts_after_the_alarm_is_missed(ovens, tmp_path):
    rows = [("oven", time_of(1400), ""), ("kiln", time_of(2050), time_of(2100))]
    table = write_table(tmp_path / "spans.csv", "device,start,end", rows)
    page = tune(ovens, "--labels", table, "--sensitivities", 2).stdout
    assert recommended_row(page)[3:6] == ["0.50", "0.50", "0.50"]


@pytest.mark.parametrize("point", [int, lambda at: time_of(at + 10**5)])
def test_labels_after_a_gap_that_restarts_the_device_are_found(tmp_path, point):
    values = np.random.default_rng(0).normal(size=1600).round(2)
    values[1400:] += 30
    rows = [(time_of(at + 10**5 * (at >= 600)), value) for at, value in enumerate(values)]
    history = write_table(tmp_path / "oven.csv", "ts,temp", rows)
    table = write_table(tmp_path / "spans.csv", "start,end", [(point(1400), point(1450))])
    page = tune(history, "--labels", table, "--sensitivities", 1, "--windows", 64).stdout
    assert [row.split()[-3] for row in page.splitlines() if row.endswith("<-")] == ["1.00"] * 2


def test_with_spans_windows_are_tried_only_when_named(ovens, spans):
    page = tune(ovens, "--labels", spans, "--sensitivities", 2, "--windows", 64, "--budgets", "1e6")
    assert tomllib.loads(page.stdout) == {
        "sensitivity": 2,
        "window": 64,
        "false_alarm_every": 10**6,
    }


def test_a_grid_that_cannot_be_tried_is_refused(history):
    with pytest.raises(FixSettingsError, match="window is 7"):
        tune(history, "--windows", "7")
    with pytest.raises(FixSettingsError, match="needs --labels with the start and end"):
        tune(history, "--sensitivities", "1,2")
    with pytest.raises(StopError, match="give a longer history"):
        tune(history, "--windows", "4096")
    with pytest.raises(StopError, match="have no times"):
        tune(history, "--time", "@none", "--budgets", "1d")


@given(st.lists(st.integers(0, 60)), st.lists(st.integers(0, 60)), st.integers(0, 9))
def test_matching_pairs_as_many_as_an_optimal_assignment(labelled, found, margin):
    near = np.abs(np.subtract.outer(sorted(labelled), sorted(found))) <= margin
    pairs = match(sorted(labelled), sorted(found), margin)
    assert len(pairs) == near[linear_sum_assignment(near, maximize=True)].sum()
    assert all(near[pair] for pair in pairs)
