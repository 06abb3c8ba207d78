"""Local times without an offset keep the hour that occurs twice when summer time ends."""

import json
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from swcpd_stream.frames import indexed_times
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.files import source
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.files import flatten, table, write

ZONE = "Europe/Berlin"
SETTINGS = PayloadSettings(timezone=ZONE)
CHANGE = int(datetime(2026, 10, 25, 1, tzinfo=UTC).timestamp())


def night(period):
    return list(range(CHANGE - 4 * 3600, CHANGE + 4 * 3600, period))


def local(second, spelling="%Y-%m-%d %H:%M:%S"):
    return datetime.fromtimestamp(second, ZoneInfo(ZONE)).strftime(spelling)


def misread(*paths, sort=None):
    """Each reading's value is its true time."""
    readings = flatten(read_files(paths, SETTINGS, sort=sort)).readings
    assert readings
    return [(time, values) for _, time, values in readings if {time} != {*values.values()}]


@pytest.mark.parametrize("period", [20, 900, 1800, 2700, 3600])
@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("spelling", ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M:%S"])
def test_order_of_rows_tells_the_two_hours_apart(tmp_path, period, direction, spelling):
    rows = [f"{d},{local(s, spelling)},{s}" for s in night(period)[::direction] for d in "ab"]
    assert not misread(write(tmp_path, table(rows, "device,time,x")))


@pytest.mark.parametrize("period", [60, 3600])
def test_tags_are_followed_each_by_itself(tmp_path, monkeypatch, period):
    monkeypatch.setattr(source, "BLOCK_BYTES", 500)
    tags = [{"ts": local(s), "tag": tag, "value": s} for s in night(period) for tag in "ab"]
    for rows in (tags, sorted(tags, key=lambda one: one["tag"])):
        assert not misread(write(tmp_path, "\n".join(map(json.dumps, rows))), sort=True)


def test_file_may_begin_with_the_second_hour(tmp_path):
    rows = [f"a,{local(s)},{s}" for s in night(60)]
    halves = {"1.csv": rows[:240], "2.csv": rows[240:]}
    assert not misread(*(write(tmp_path, table(r, "device,ts,x"), n) for n, r in halves.items()))


def test_late_and_repeated_readings_stay_in_their_hour(tmp_path):
    seconds = [s for s in night(60) for _ in range(2)]
    for at in (400, 560):
        seconds.insert(at, seconds[at] - 120)
    assert not misread(write(tmp_path, table([f"{local(s)},{s}" for s in seconds], "ts,x")))


def test_times_with_an_offset_are_never_moved(tmp_path):
    seconds = [*night(60)[:235], CHANGE - 3000]
    rows = [f"{local(s, '%Y-%m-%dT%H:%M:%S%z')},{s}" for s in seconds]
    assert not misread(write(tmp_path, table(rows, "ts,x")))


@pytest.mark.parametrize("delay", [-60, 0, 1200])
def test_kafkas_timestamp_tells_the_two_hours_apart(delay):
    seconds = np.array(night(600))
    values = [json.dumps({"device": "a", "ts": local(s), "x": 1}).encode() for s in night(600)]
    readings = Decoder(SETTINGS).decode(Records(values, (seconds + delay) * 10**6))
    assert readings.times.tolist() == (seconds * 10**6).tolist()


def test_index_of_a_frame_keeps_the_hour():
    frame = pd.DataFrame({"x": 1}, pd.DatetimeIndex(map(local, night(600))))
    assert (indexed_times(frame, ZONE) // 10**6).tolist() == night(600)
