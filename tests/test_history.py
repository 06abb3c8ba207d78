"""A data frame gives what its file gives in a back-test."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from swcpd_stream import IncidentDetector, detect, find_incidents, score_readings
from swcpd_stream.readings.files import parquet
from tests.support.commands import detect as detect_command

TIMES = pd.date_range("2026-01-05", periods=1500, freq="5min")


@pytest.fixture(scope="module")
def fleet():
    """Pump a is hot from its reading 1200, and b from its reading 20."""
    rng, rows = np.random.default_rng(0), np.arange(len(TIMES))
    frames = (
        pd.DataFrame(
            {
                "device": name,
                "ts": TIMES,
                "site": site,
                "temp": rng.normal(70, 0.5, len(rows)).round(2) + 25 * (abs(rows - at - 30) <= 30),
                "rpm": rng.normal(1480, 6, len(rows)).round(),
            }
        )
        for name, site, at in (("a", "lyon", 1200), ("b", "ulm", 20))
    )
    return pd.concat(frames).sort_values("ts", kind="stable", ignore_index=True)


@pytest.fixture(scope="module")
def pump(fleet):
    return fleet[fleet.device == "a"].set_index("ts")[["temp", "rpm"]]


def said(incidents):
    messages = (message for one in incidents for message in one.messages)
    return {message["id"]: message | {"source": None} for message in messages}


def test_a_frame_of_many_devices_gives_the_messages_of_its_back_test(fleet, tmp_path):
    fleet.to_csv(tmp_path / "a.csv", index=False)
    _, lines, _ = detect_command(tmp_path / "a.csv", "--label=site")
    printed = {one["id"]: one | {"source": None} for one in lines if one["type"] == "incident"}
    forms = fleet, fleet.set_index(["device", "ts"]), fleet.set_index("ts").rename_axis(None)
    for form in (*forms, fleet.to_dict("records")):
        found = find_incidents(form, label="site")
        assert said(found) == printed != {}
    assert found[-1].device == "a" and "temp" in found[-1].summary
    assert abs(found[-1].start_time / 1e6 - TIMES[1200].timestamp()) <= 4 * 300


def test_one_device_gives_the_same_incident_as_a_back_test_or_not(pump):
    (plain,), (tested,) = find_incidents(pump), find_incidents(pump, features="*")
    assert said([plain]) == said([tested])
    assert (plain.start_index, plain.end_time) == (tested.start_index, tested.end_time)
    (timed,) = find_incidents(pump.to_numpy(), names=["temp", "rpm"], times=TIMES, features="*")
    assert said([timed]) == said([tested])


def test_a_datetime_index_gives_the_times(pump):
    assert detect(pump) == detect(pump.reset_index(drop=True), times=TIMES) != []
    local = find_incidents(pump, timezone="Europe/Berlin")
    assert local == find_incidents(pump.tz_localize("Europe/Berlin"), timezone="Europe/Berlin")
    assert local[0].start_time == find_incidents(pump)[0].start_time - 3600 * 10**6


def test_a_driver_that_is_no_feature_is_refused(fleet, pump):
    for call in (
        lambda: find_incidents(pump, given="rmp"),
        lambda: find_incidents(fleet, given="rmp"),
        lambda: IncidentDetector(names=["rpm"], given="rmp"),
    ):
        with pytest.raises(ValueError, match=r"given names rmp.*nearest is rpm"):
            call()


def test_what_is_left_out_of_a_frame_is_told(fleet):
    with pytest.warns(UserWarning, match="names no device"):
        find_incidents(fleet.assign(device=fleet.device.mask(fleet.index == 7)))
    with pytest.raises(ValueError, match="is empty"):
        find_incidents(fleet[:0])


def test_limits_and_marks_are_obeyed_as_in_a_back_test(fleet, tmp_path):
    pause = {"kind": "pause", "device": "a", "time": str(TIMES[1150]), "until": str(TIMES[1300])}
    pause["note"] = None  # As an export of a table leaves it.
    (tmp_path / "marks").write_text(f"\ufeff{json.dumps(pause)}\r\n\r\n", encoding="utf-8")
    fleet.to_csv(tmp_path / "a.csv", index=False)
    flags = "--limit=temp > 90", "--marks", tmp_path / "marks"
    _, lines, _ = detect_command(tmp_path / "a.csv", *flags)
    printed = {one["id"]: one | {"source": None} for one in lines if one["type"] == "incident"}
    for marks in ([pause], tmp_path / "marks"):
        found = find_incidents(fleet, limit="temp > 90", marks=marks)
        assert [(one.device, one.features[0].view) for one in found] == [("b", "limit")]
        assert said(found) == printed


def test_one_device_takes_limits_directions_and_least_effects(pump):
    assert not find_incidents(pump, direction={"temp": "low"}, accept_after=None)
    assert not find_incidents(pump, min_effect={"temp": 40}, accept_after=timedelta(days=2))
    assert find_incidents(pump[1190:], limit="temp > 90")[0].severity == "critical"


def test_each_reading_has_its_band_however_the_frame_is_cut(fleet, monkeypatch):
    fleet = fleet.assign(kwh=fleet.groupby("device").rpm.cumsum())
    scores = score_readings(fleet)
    own = scores.query("device == 'a' and feature == 'temp'").set_index("index")
    assert own.value.tolist() == fleet.query("device == 'a'").temp.tolist()
    assert own.time.tolist() == TIMES.tz_localize("UTC").tolist()
    assert own.score[:100].isna().all()
    assert (own.score[800:1196] < 1).all() and (own.score[1204:1256] > 1).all()
    assert own.low[800:1400].between(66, 70).all() and own.high[800:1400].between(70, 74).all()
    rate = scores.query("device == 'a' and feature == 'kwh'").value[800:1400]
    assert rate.to_numpy() == pytest.approx(1480 / 300, rel=0.02)
    monkeypatch.setattr(parquet, "BLOCK_BYTES", 3000)
    pd.testing.assert_frame_equal(
        score_readings(fleet).query("index > 400"), scores.query("index > 400")
    )
