"""`swcpd detect`, run as a user runs it."""

import gzip
import json
import os
import pty
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.support.commands import SWCPD, detect, write_table
from tests.support.files import PUMP_HEADER, START, pump_rows, table, write
from tests.support.schemas import validate

EXAMPLES = Path(__file__).parents[2] / "examples"
ROWS = pump_rows()
CHANGES = "--no-incidents"
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}


def test_the_examples_give_their_faults_and_nothing_else():
    status, events, errors = detect(EXAMPLES / "pumps.csv", EXAMPLES / "valve.jsonl", CHANGES)
    assert (status, errors) == (0, "")
    found = [(e["device"], e["features"][0]["name"], e["change_index"]) for e in events]
    assert found == [("pump-1", "vibration_mm_s", 170), ("valve-1", "flow_m3_h", 260)]
    for event in events:
        validate("event", event)


def test_an_event_names_the_line_that_decided_it_even_after_sorting(tmp_path):
    path = write(tmp_path, table(ROWS[::-1]))
    status, (event,), errors = detect(path, CHANGES)
    assert (status, event["change_index"]) == (0, 400)
    assert event["source"] == {"file": path, "line": len(ROWS) + 1 - event["detected_index"]}
    assert "sorted by time" in errors


def test_incidents_come_unasked_and_in_the_order_of_the_records(tmp_path):
    values = np.random.default_rng(0).normal(70, 0.5, (1600, 2, 2)).round(2)
    values[1200:1300, 0, 0] += 30
    values[1000:1100, 1, 0] += 30
    values[1050:, 0, 1] = np.nan
    paths = [
        write_table(
            tmp_path / f"{name}.csv", "ts,temp,flow", [(START + at, *row) for at, row in rows]
        )
        for name, rows in (("a", enumerate(values[:, 0])), ("b", enumerate(values[:, 1])))
    ]
    _, plain, _ = detect(*paths, "--sort", CHANGES)
    status, lines, _ = detect(*paths, "--sort")

    incidents = [line for line in lines if line["type"] == "incident"]
    opened = [one for one in incidents if one["state"] == "open"]
    assert (status, [one["device"] for one in opened]) == (0, ["b", "a"])
    for incident in incidents:
        validate("incident", incident)
    places = [(line["source"]["line"], line["device"]) for line in lines]
    assert places == sorted(places)
    assert {line["type"] for line in plain} == {"change", "notice"}
    assert not any("incident" in line for line in plain)
    assert {line["id"] for line in lines if line not in incidents} == {one["id"] for one in plain}


def test_a_reading_that_is_held_back_at_the_end_is_counted(tmp_path):
    rows = [(START + at, at % 7) for at in range(50)] + [(START + 10**8, 3)]
    _, _, errors = detect(write_table(tmp_path / "a.csv", "ts,x", rows))
    assert "1 of 51 readings were left out for a time far from" in errors


def test_it_says_when_devices_were_still_learning_their_normal(tmp_path):
    _, _, errors = detect(write(tmp_path, table(ROWS[:150])))
    assert "every device was still learning what is normal" in errors


def test_what_is_left_out_is_counted_and_warnings_are_capped():
    rows = [*ROWS[:200], *["p7,\x1b[31m,1,2"] * 50, ROWS[100], ROWS[199], *ROWS[200:]]
    status, found, errors = detect("-", stdin=gzip.compress(table(rows).encode()))
    assert (status, [e["change_index"] for e in found if e["type"] == "change"]) == (0, [400])
    assert errors.count("was skipped") == 5
    assert "stdin, line 202 was skipped" in errors
    assert "lines skipped: 50 (50 bad_time)" in errors
    assert "as late" in errors
    assert "as duplicates" in errors
    assert "\x1b" not in errors


@pytest.mark.parametrize(
    ("content", "flags", "status", "message"),
    [
        (table(ROWS[:20]), [], 0, "no device got past warm-up"),
        (table(ROWS), ["--features", "nothing"], 1, "no reading could be used"),
        ("", [], 1, "is empty"),
        (table(f"job{n},{n},1,2" for n in range(20_000)), [], 1, "20,000 devices in 20,000"),
        (table(ROWS), ["missing.csv"], 1, "missing.csv: No such file"),
        (table(ROWS), ["--report", "missing/page.html"], 1, "cannot write the report"),
    ],
    ids=["short", "no features", "empty", "a device a row", "no file", "no folder"],
)
def test_a_run_without_events_says_why(tmp_path, content, flags, status, message):
    found = detect(write(tmp_path, content), *flags)
    assert found[:2] == (status, [])
    assert message in found[2]
    assert "Traceback" not in found[2]


def test_a_report_overwrites_a_report_but_never_data(tmp_path):
    first, second = (write(tmp_path, table(ROWS), name) for name in ("a.log", "b.log"))
    assert detect("--report", first, second)[0] == 2
    assert Path(first).read_text() == table(ROWS)

    Path(first).write_text("<!doctype html>")
    assert detect("--report", first, second)[0] == 0
    assert "Back-test of b.log" in Path(first).read_text(encoding="utf-8")


def test_a_live_pipe_gives_its_event_before_it_ends():
    command = ["timeout", "60", *SWCPD, "detect", "-", CHANGES]
    with subprocess.Popen(command, text=True, **PIPES) as process:
        for part in ([PUMP_HEADER], ROWS[:500]):
            print(*part, sep="\n", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["change_index"] == 400
    assert process.returncode == 0


def test_a_closed_pipe_ends_it_quietly(tmp_path):
    with subprocess.Popen([*SWCPD, "detect", write(tmp_path, table(ROWS))], **PIPES) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_a_terminal_gets_a_progress_bar_and_the_pipe_only_events(tmp_path):
    ours, theirs = pty.openpty()
    command, environment = (
        [*SWCPD, "detect", write(tmp_path, table(ROWS)), CHANGES],
        {**os.environ, "TERM": "xterm"},
    )
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=theirs, env=environment)
    os.set_blocking(ours, False)
    shown = os.read(ours, 2**16)
    os.close(ours)
    os.close(theirs)
    assert b"reading" in shown
    assert json.loads(done.stdout)["change_index"] == 400


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        (
            'features = ["temp", "rmp"]',
            "features names rmp, which no reading has; the nearest is rpm",
        ),
        ('exclude = ["RPM"]', "exclude names RPM, which no reading has; the nearest is rpm"),
        ("window =\N{NO-BREAK SPACE}32", "retype each no-break space"),
        ('when = "rmp > 100"', "when names rmp"),
        ("min_effect = { tmp = 2 }", "min_effect names tmp"),
        ('[[profile]]\nmatch = "q*"', "profile 1 (q*) applies to no device"),
        ('time = "@none"\ninterval = "1m"', "interval was not applied"),
        ("[detector]\nwindow = 32", "there is no section [detector]"),
    ],
)
def test_a_slip_in_the_settings_is_named(tmp_path, settings, warning):
    config = write(tmp_path, settings, "settings.toml")
    assert warning in detect(write(tmp_path, table(ROWS)), "--config", config)[2]


def test_settings_that_fit_earn_no_warning(tmp_path):
    settings = 'exclude = ["r*"]\nwhen = "rpm > 1"\n[[profile]]\nmatch = "p*"\nmax_drift = "temp=9"'
    config = write(tmp_path, settings, "settings.toml")
    status, _, errors = detect(write(tmp_path, table(ROWS)), "--config", config)
    assert (status, errors) == (0, "")


def test_a_device_that_waits_for_its_turn_in_the_file_is_not_silent(tmp_path):
    minutes = [(d, m) for part in (0, 100) for d in "abc" for m in range(part, part + 100)]
    rows = [f"{d},{60 * m},{m % 7},{m % 5}" for d, m in minutes if d != "c" or not 20 < m < 90]
    path = write(tmp_path, table(rows))
    _, found, errors = detect(path, "--silent-after", "30m")
    assert (found, "--sort would" in errors) == ([], True)
    found = detect(path, "--silent-after", "30m", "--sort")[1]
    assert [(n["device"], n["kind"], n["ended"]) for n in found] == [
        ("c", "silent", False),
        ("c", "silent", True),
    ]


def test_tags_that_complete_no_reading_are_not_called_unreadable():
    status, _, errors = detect("-", stdin=b"pump,device=p7 temp=70.1 1767225600\n")
    assert (status, "too few to complete a reading" in errors) == (1, True)


@pytest.mark.parametrize(("second_level", "warned"), [(25, True), (20, False)])
def test_series_read_as_one_earn_a_warning_and_a_coarse_clock_does_not(
    tmp_path, second_level, warned
):
    noise = np.random.default_rng(1).normal(0, 0.3, (2, 300))
    rows = [
        f"p7,{second},{level + noise[series, second]:.3f}"
        for second in range(300)
        for series, level in enumerate((20, second_level))
    ]
    status, _, errors = detect(write(tmp_path, table(rows, "device,ts,temp")))
    assert (status, "temp has several values at each time" in errors) == (0, warned)


@pytest.mark.parametrize(
    ("mark", "status", "message"),
    [
        (
            '{"kind": "relearn", "device": "q*"}',
            0,
            "applied to no device at their time: relearn q*",
        ),
        ('\n{"kind": "pause", "device": "p7"}', 2, "marks, line 2: the mark is not valid"),
        ("relearn p7", 1, "marks, line 1: the JSON is broken"),
    ],
)
def test_a_mark_that_is_bad_or_idle_is_named(tmp_path, mark, status, message):
    found = detect(write(tmp_path, table(ROWS)), "--marks", write(tmp_path, mark, "marks"))
    assert (found[0], message in found[2]) == (status, True)


def test_statuses_come_only_when_asked_for(tmp_path):
    path = write(tmp_path, table(ROWS))
    plain, (_, lines, errors) = detect(path)[1], detect(path, "--statuses", "--label=site")
    assert [line for line in lines if line["type"] != "status"] == plain
    assert (lines[0]["type"], lines[0]["state"]) == ("status", "learning")
    assert "label names site, which no reading has" in errors
