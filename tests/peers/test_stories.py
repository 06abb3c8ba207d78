"""From readings to messages: what a back-test with `peers` says, and what it obeys."""

import json

import numpy as np
import pytest

from swcpd_stream.backtest import Backtest
from swcpd_stream.detection.peers.ranking import DIRECTIONS, distances
from swcpd_stream.detection.sliced import directions, sliced_distance
from swcpd_stream.events import encode
from swcpd_stream.monitor.marks import read_mark
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.settings.load import settings_from
from tests.support.cohorts import DAY, HOUR, hours, like_units, moment, records, sun, wind
from tests.support.schemas import validate


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def stories(tmp_path):
    """The messages of each incident by peers, in the order in which they opened."""

    def run(fleet, keys=None, marks=(), warnings=0, **options):
        path, found = tmp_path / "fleet.jsonl", {}
        lines = records(fleet, **options) if isinstance(fleet, dict) else fleet
        path.write_text("".join(f"{line}\n" for _, line in lines))
        settings = settings_from({"peers": ["site"]} | (keys or {}))
        backtest = Backtest(settings, marks=map(read_mark, marks))
        *_, (_, output) = backtest.run(read_files([str(path)], settings.payload, sort=False))
        assert len(backtest.warnings()) == warnings
        for message in json.loads(encode(output.incidents)):
            found.setdefault(message["incident"], []).append(message)
        return list(found.values())

    return run


def outline(stories):
    return [(story[0]["device"], story[-1]["outcome"]) for story in stories]


def test_outage_that_looks_like_a_cloud_is_told_with_the_peers_band(rng, stories):
    fleet, outage = like_units(rng, sun(rng, 3)), hours(2, 10, 3)
    fleet["u3"][outage] = 0
    [story] = stories(fleet)
    first, last = story[0], story[-1]
    assert outage.start <= first["start_index"] <= first["detected_index"] < outage.start + HOUR
    assert outage.stop <= last["end_index"] <= outage.stop + 2 * HOUR
    assert (last["outcome"], last["severity"], last["cohort"]) == (
        "recovered",
        "critical",
        "site=north",
    )
    assert first["summary"].startswith("power is 0") and "its 7 peers give" in first["summary"]
    for message in story:
        validate("incident", message)
        [feature] = message["features"]
        excerpt, band = feature["excerpt"], feature["expected"]
        drawn = zip(excerpt["value"], excerpt["low"], excerpt["high"], strict=True)
        assert (feature["value"], band["low"], band["high"]) in drawn
        assert feature["view"] == "peers" and feature["value"] < band["low"]
        assert message["labels"] == {"site": "north"}


def test_devices_may_report_at_their_own_moments_and_paces_and_leave(rng, stories):
    fleet = like_units(rng, sun(rng, 5), count=12)
    for number, every in enumerate((2, 3, 4, 6, 12)):
        fleet[f"u{number}"][(np.arange(5 * DAY) + number) % every > 0] = np.nan
    fleet["u11"][2 * DAY :] = np.nan
    fleet["u3"][hours(4, 9, 6)] *= 0.3
    found = stories(fleet, late_ms=lambda device: int(device[1:]) * 23_000)
    assert outline(found) == [("u3", "recovered")]


def test_counters_are_compared_by_their_rates(rng, stories):
    fleet = like_units(rng, wind(rng, 4))
    fleet["u4"][hours(3, 5, 6)] *= 0.4
    meters = {device: rng.uniform(0, 1e6) + np.cumsum(power) for device, power in fleet.items()}
    [story] = stories(meters)
    assert outline([story]) == [("u4", "recovered")]
    assert story[0]["summary"].startswith("the rate of power is")


def test_three_devices_are_too_few_and_cohorts_stay_apart(rng, stories):
    fleet = like_units(rng, wind(rng, 3), count=7)
    for device in ("u0", "u6"):
        fleet[device][hours(2, 5, 4)] = 0
    found = stories(
        fleet, warnings=1, site=lambda device, tick: "north" if device < "u3" else "south"
    )
    assert outline(found) == [("u6", "recovered")]


@pytest.fixture
def step_down(rng):
    """One unit gives half from its third day on."""
    fleet = like_units(rng, wind(rng, 4), count=5)
    fleet["u2"][2 * DAY :] *= 0.5
    return fleet


@pytest.mark.parametrize(
    ("keys", "outcomes"),
    [
        ({"direction": ["power=low"]}, [None]),
        ({"direction": ["power=high"]}, []),
        ({"min_effect": ["power=70"]}, []),
        ({"accept_after": "1d"}, ["accepted"]),
        ({"accept_after": "never"}, [None]),
    ],
)
def test_settings_hold_for_peers_too(step_down, stories, keys, outcomes):
    assert outline(stories(step_down, keys)) == [("u2", outcome) for outcome in outcomes]


@pytest.mark.parametrize(
    ("mark", "outcomes"),
    [
        ({"kind": "normal"}, ["accepted"]),
        ({"kind": "relearn"}, ["relearnt", None]),
        ({"kind": "pause", "until": moment(3 * DAY)}, ["paused", None]),
    ],
)
def test_marks_hold_for_peers_too(step_down, stories, mark, outcomes):
    marks = [mark | {"device": "u2", "time": moment(2 * DAY + 8 * HOUR)}]
    assert outline(stories(step_down, marks=marks)) == [("u2", one) for one in outcomes]


def test_what_was_called_a_fault_is_not_accepted_by_waiting(step_down, stories):
    marks = [{"kind": "fault", "device": "u2", "time": moment(2 * DAY + 8 * HOUR)}]
    assert outline(stories(step_down, {"accept_after": "1d"}, marks)) == [("u2", None)]


@pytest.mark.parametrize(("keys", "outcome"), [({}, None), ({"accept_after": "30d"}, "accepted")])
def test_weak_unit_is_accepted_by_waiting_only_if_that_is_set(rng, stories, keys, outcome):
    fleet = like_units(rng, wind(rng, 35), count=5)
    fleet["u2"][2 * DAY :] *= 0.5
    assert outline(stories(fleet, keys)) == [("u2", outcome)]


def test_mark_that_neither_a_device_nor_its_peers_can_act_on_is_warned_of(step_down, stories):
    marks = [{"kind": "normal", "device": "u1", "time": moment(DAY)}]
    assert outline(stories(step_down, marks=marks, warnings=1)) == [("u2", None)]


def test_mark_may_name_only_the_incident_and_be_withdrawn(step_down, stories):
    [[first, *_]] = stories(step_down)
    mark = {"id": "m", "kind": "normal", "incident": first["incident"]}
    marks = [mark | {"time": moment(2 * DAY + 8 * HOUR)}]
    assert outline(stories(step_down, marks=marks)) == [("u2", "accepted")]
    marks += [mark | {"withdrawn": True, "applied": {"u2": moment(3 * DAY)}}]
    assert outline(stories(step_down, marks=marks)) == [("u2", "accepted"), ("u2", None)]


def test_device_that_moves_to_another_cohort_leaves_no_incident_behind(step_down, stories):
    found = stories(
        step_down,
        warnings=1,
        site=lambda d, tick: "south" if (d, tick // DAY) == ("u2", 3) else "north",
    )
    assert outline(found) == [("u2", "lost")]


def test_file_may_give_one_device_after_another(step_down, stories):
    in_order = records(step_down)
    assert stories(sorted(in_order, key=lambda one: one[0])) == stories(in_order)


def test_overview_ranks_the_odd_one_first(step_down, tmp_path):
    (path := tmp_path / "fleet.jsonl").write_text("".join(f"{r}\n" for _, r in records(step_down)))
    settings = settings_from({"peers": ["@all"]})
    *_, (_, output) = Backtest(settings).run(read_files([str(path)], settings.payload))
    [cohort] = json.loads(encode(output.cohorts))
    validate("cohort", cohort)
    odd, second, *_ = cohort["members"]
    assert (cohort["cohort"], cohort["devices"], odd["device"]) == ("@all", 5, "u2")
    assert odd["distance"] > 10 * second["distance"] and odd["blame"] == {"power": 1}
    assert odd["incidents"] == cohort["incidents"] == [output.incidents[0].incident]
    last_step = step_down["u2"][-6:-3].mean()
    assert odd["values"]["power"][-1] == pytest.approx(last_step, abs=0.02)
    assert [feature["state"] for feature in cohort["features"]] == ["compared"]


def test_distance_is_the_sliced_wasserstein_distance_over_the_steps_that_were_reported(rng):
    names, median = ["a", "b", "c"], rng.normal(size=(40, 3))
    values = median + rng.normal(size=(2, 40, 3)) * 0.1 + [0, 2, 0]
    values[1, :15] = np.nan
    found, shares = distances(names, values, median, np.ones(3))
    along = directions(names, DIRECTIONS, seed=0)
    wanted = [
        sliced_distance(median[s:], one[s:], along, 1)
        for one, s in zip(values, (0, 15), strict=True)
    ]
    assert found == pytest.approx(wanted, rel=1e-5)
    assert (shares[:, 1] > 0.9).all()
