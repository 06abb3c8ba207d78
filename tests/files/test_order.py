"""Disorder is sorted or refused, and the troubles of a clock are left to the monitor."""

import random

import pytest

from swcpd_stream.backtest import Backtest
from swcpd_stream.errors import StopError
from swcpd_stream.readings.files import sorting, source
from swcpd_stream.readings.files.sniff import read_file
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.load import settings_from
from tests.support.files import START, flatten, pump_rows, table, write

ROWS = pump_rows(1000)
OTHER = pump_rows(1000, device="p8", seed=1)


def restamped(rows, stamp):
    cells = [row.split(",") for row in rows]
    return [",".join([c[0], str(stamp(int(c[1]) - START)), *c[2:]]) for c in cells]


def shuffled(rows, piece=1):
    pieces = [rows[at : at + piece] for at in range(0, len(rows), piece)]
    random.Random(0).shuffle(pieces)
    return [row for part in pieces for row in part]


def as_written(folder, rows):
    return flatten(read_file(write(folder, table(rows)), PayloadSettings()))


def in_order(folder, *files, sort=None, **header):
    paths = [write(folder, table(rows, **header), f"{n}.csv") for n, rows in enumerate(files)]
    return flatten(read_files(paths, PayloadSettings(), sort=sort))


HOURLY = restamped(ROWS, lambda i: START + 3600 * i)
SHARED = restamped(ROWS, lambda i: START + i // 10)
DISORDERS = {
    "newest first": (ROWS, ROWS[::-1]),
    "newest first, sharing seconds": (SHARED, SHARED[::-1]),
    "shuffled": (ROWS, shuffled(ROWS)),
    "halves swapped": (ROWS, ROWS[500:] + ROWS[:500]),
    "a piece appended": (ROWS, ROWS[:300] + ROWS[400:] + ROWS[300:400]),
    "many pieces": (ROWS, shuffled(ROWS, 20)),
    "weeks swapped": (HOURLY, HOURLY[500:] + HOURLY[:500]),
}
CLOCK_TROUBLES = {
    "grouped by device": ROWS + OTHER,
    "a few late": [*ROWS[:100], *ROWS[103:600], *ROWS[100:103], *ROWS[600:]],
    "2099, then 1970": restamped(ROWS, lambda i: {300: 4_070_908_800, 500: 0}.get(i, START + i)),
    "one hours ahead": restamped(ROWS, lambda i: START + i + 18_000 * (i == 300)),
    "sent again": [row for row in ROWS[:800] + ROWS[200:] for _ in range(3)],
    "reset to 2000": restamped(ROWS, lambda i: (START if i < 600 else 946_684_800) + i),
    "set back by days": restamped(ROWS, lambda i: START + 3600 * (i if i < 600 else i - 100)),
    "set back by minutes": restamped(ROWS, lambda i: START + (i if i < 600 else i - 200)),
}


@pytest.mark.parametrize("name", DISORDERS)
def test_a_file_out_of_order_is_sorted_and_says_so(tmp_path, monkeypatch, name):
    monkeypatch.setattr(source, "BLOCK_BYTES", 4096)
    clean, rows = DISORDERS[name]
    found = in_order(tmp_path, rows)
    assert found.readings == as_written(tmp_path, clean).readings
    assert [rows[line - 2] for line in found.lines] == clean
    assert "sorted by time" in found.warnings


@pytest.mark.parametrize("name", CLOCK_TROUBLES)
def test_clock_trouble_reaches_the_monitor_as_it_is(tmp_path, name):
    rows = CLOCK_TROUBLES[name]
    assert in_order(tmp_path, rows) == as_written(tmp_path, rows)


def test_sorting_one_device_leaves_the_reset_clock_of_another(tmp_path):
    reset = CLOCK_TROUBLES["reset to 2000"]
    readings = in_order(tmp_path, reset + OTHER[::-1]).readings
    assert sorted(readings, key=lambda r: r[0]) == as_written(tmp_path, reset + OTHER).readings


@pytest.mark.parametrize(
    "files",
    [(ROWS[600:], ROWS[:300], ROWS[300:600]), (ROWS[::2], ROWS[1::2])],
    ids=["in turn", "mixed"],
)
def test_files_in_the_wrong_order_are_one_stream(tmp_path, files):
    assert in_order(tmp_path, *files).readings == as_written(tmp_path, ROWS).readings


def test_files_too_large_to_sort_are_taken_oldest_first(tmp_path, monkeypatch):
    monkeypatch.setattr(sorting, "JUDGED_AT_ONCE", 10)
    found = in_order(tmp_path, ROWS[500:], ROWS[:500])
    assert found.readings == as_written(tmp_path, ROWS).readings


def test_one_tag_after_the_other_is_sorted(tmp_path):
    rows = [f"{i},{tag},{i + len(tag)}" for tag in ("temp", "rpm") for i in range(100)]
    found = in_order(tmp_path, rows, header="ts,tag,value")
    assert [time for _, time, _ in found.readings] == [i // 2 for i in range(200)]


def test_sorting_keeps_refusals_and_words(tmp_path):
    rows = [f"{i},m{i},1" for i in range(9, 0, -1)] + ["soon,m0,1"]
    chunks = list(read_files([write(tmp_path, table(rows, "ts,mode,x"))], PayloadSettings()))
    assert flatten(chunks).refusals == [(11, "bad_time")]
    assert chunks[-1].words == {"mode": [f"m{i}" for i in range(1, 10)]}


def test_the_user_may_forbid_or_demand_sorting(tmp_path):
    assert in_order(tmp_path, ROWS[::-1], sort=False).lines == list(range(2, 1002))
    late = in_order(tmp_path, CLOCK_TROUBLES["a few late"], sort=True)
    assert late.readings == as_written(tmp_path, ROWS).readings


@pytest.fixture
def _little_memory(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 4096)
    monkeypatch.setattr(sorting, "JUDGED_AT_ONCE", 10)
    monkeypatch.setattr(sorting, "MOST_SORTED", 10)


@pytest.mark.usefixtures("_little_memory")
def test_disorder_too_large_to_sort_is_refused_by_name(tmp_path):
    with pytest.raises(StopError, match=r"line 3: .*out of order.*--sort"):
        in_order(tmp_path, ROWS[::-1])


@pytest.mark.usefixtures("_little_memory")
def test_a_large_file_is_never_thinned_in_silence(tmp_path):
    rows = pump_rows(4000)
    path = write(tmp_path, table(rows[2000:] + restamped(rows[:2000], lambda i: START + i)))
    with pytest.raises(StopError, match=r"order.*--sort"):
        list(Backtest(settings_from({})).run(read_files([path], PayloadSettings())))


def test_tags_of_one_reading_may_come_in_any_order(tmp_path):
    rows = [
        f"p7,{START + second + delay},{tag},1"
        for second in range(100)
        for tag, delay in (("temp", 0.2), ("rpm", 0))
    ]
    found = in_order(tmp_path, rows, header="device,ts,tag,value")
    assert (found.lines, found.warnings) == (list(range(2, 202)), "")
    assert "sorted by time" in in_order(tmp_path, rows[::-1], header="device,ts,tag,value").warnings
