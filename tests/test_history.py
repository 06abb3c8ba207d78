"""A data frame gives what its file gives in a back-test."""

import numpy as np
import pandas as pd
import pytest

from swcpd_stream import IncidentDetector, detect, find_incidents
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
    assert (found[-1].device, found[-1].summary[:4]) == ("a", "temp")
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
