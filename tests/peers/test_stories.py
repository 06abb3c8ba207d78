"""What a back-test with `--peers` finds in fleets of several kinds."""

import json

import numpy as np
import pytest

from swcpd_stream.backtest import Backtest
from swcpd_stream.detection.peers.ranking import DIRECTIONS, distances
from swcpd_stream.detection.sliced import directions, sliced_distance
from swcpd_stream.events import encode
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.settings.load import settings_from
from tests.support.cohorts import DAY, HOUR, hours, like_units, moment, records, sun, wind
from tests.support.schemas import validate
from tests.support.workers import detected


@pytest.fixture
def rng():
    return np.random.default_rng(5)


@pytest.fixture
def stories(tmp_path):
    """The messages of each incident by peers, in the order in which they opened."""

    def run(fleet, *flags, marks=(), **options):
        path, found = tmp_path / "fleet.jsonl", {}
        lines = records(fleet, **options) if isinstance(fleet, dict) else fleet
        path.write_text("".join(f"{line}\n" for _, line in lines))
        if marks:
            (tmp_path / "marks").write_text("".join(json.dumps(mark) + "\n" for mark in marks))
            flags += ("--marks", tmp_path / "marks")
        for message in detected(path, "--peers", "site", *flags):
            if message.get("cohort"):
                found.setdefault(message["incident"], []).append(message)
        return list(found.values())

    return run


def outline(stories):
    return [(story[0]["device"], story[-1]["outcome"]) for story in stories]


def test_outage_that_looks_like_a_cloud_is_told_with_the_peers_band(rng, stories):
    fleet, outage = like_units(rng, sun(rng, 4)), hours(2, 10, 3)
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


def test_what_all_do_together_is_no_incident(rng, stories):
    drive = sun(rng, 6)
    drive[hours(3, 11, 4)] = 0
    drive[5 * DAY :] *= 1.6
    assert stories(like_units(rng, drive)) == []


def test_those_that_go_on_are_not_blamed_when_most_trip(rng, stories):
    fleet = like_units(rng, sun(rng, 4), count=12)
    tripped = sorted(f"u{n}" for n in range(8))
    for device in tripped:
        fleet[device][hours(2, 11, 2)] = 0
    assert sorted(outline(stories(fleet))) == [(device, "recovered") for device in tripped]


def test_night_is_no_recovery_and_a_fault_on_top_is_found(rng, stories):
    fleet, repaired = like_units(rng, sun(rng, 10)), 8 * DAY
    fleet["u1"][hours(2, 12, 0).start : repaired] *= 0.58
    fleet["u1"][hours(6, 10, 3)] = 0
    weak, outage = stories(fleet)
    assert outline([weak, outage]) == [("u1", "recovered")] * 2
    assert repaired + 6 * HOUR < weak[-1]["end_index"] < repaired + 12 * HOUR
    assert 6 * DAY < outage[0]["start_index"] < outage[-1]["end_index"] < 7 * DAY
    assert len(weak) >= 6 and weak[2]["features"][0]["lost"] == pytest.approx(0.42, abs=0.02)


def test_unit_that_was_always_a_little_weak_stays_open_until_it_is_repaired(rng, stories):
    fleet = like_units(rng, sun(rng, 14), count=12)
    fleet["u2"][: 10 * DAY] *= 0.92
    [story] = stories(fleet)
    assert outline([story]) == [("u2", "recovered")] and story[-1]["severity"] == "warning"
    assert story[0]["detected_index"] < 3 * DAY and 10 * DAY < story[-1]["end_index"] < 12 * DAY
    assert "it has lost 8% against them" in story[3]["summary"]


def test_new_device_is_judged_within_its_first_hour(rng, stories):
    fleet = like_units(rng, wind(rng, 4), count=10)
    fleet["u8"][: 3 * DAY] = fleet["u9"][: 3 * DAY] = np.nan
    fleet["u9"] *= 0.5
    [story] = stories(fleet)
    assert story[0]["device"] == "u9" and story[0]["detected_index"] < HOUR


def test_devices_may_report_at_their_own_moments_and_paces_and_leave(rng, stories):
    fleet = like_units(rng, sun(rng, 8), count=12)
    for number, every in enumerate((2, 3, 4, 6, 12)):
        fleet[f"u{number}"][(np.arange(8 * DAY) + number) % every > 0] = np.nan
    fleet["u11"][5 * DAY :] = np.nan
    fleet["u3"][hours(6, 9, 6)] *= 0.3
    found = stories(fleet, late_ms=lambda device: int(device[1:]) * 23_000)
    assert outline(found) == [("u3", "recovered")]


def test_counters_are_compared_by_their_rates(rng, stories):
    fleet = like_units(rng, wind(rng, 5))
    fleet["u4"][hours(3, 5, 6)] *= 0.4
    meters = {device: rng.uniform(0, 1e6) + np.cumsum(power) for device, power in fleet.items()}
    [story] = stories(meters)
    assert outline([story]) == [("u4", "recovered")]
    assert story[0]["summary"].startswith("the rate of power is")


def test_devices_that_go_their_own_ways_are_left_alone_but_for_one_far_from_all(rng, stories):
    def cycling():
        return -20 + 3 * np.sin(np.cumsum(rng.uniform(0.1, 0.2) + rng.normal(0, 0.05, 5 * DAY)))

    fleet = {f"u{n}": cycling() + rng.normal() for n in range(12)}
    fleet["u0"][hours(2, 0, 3)] += 30  # It defrosts.
    fleet["u5"] += 30
    assert outline(stories(fleet)) == [("u5", None)]


def test_three_devices_are_too_few_and_cohorts_stay_apart(rng, stories):
    fleet = like_units(rng, wind(rng, 3), count=7)
    for device in ("u0", "u6"):
        fleet[device][hours(2, 5, 4)] = 0
    found = stories(fleet, site=lambda device, tick: "north" if device < "u3" else "south")
    assert outline(found) == [("u6", "recovered")]


@pytest.fixture
def step_down(rng):
    """One unit gives half from its third day on."""
    fleet = like_units(rng, wind(rng, 6))
    fleet["u2"][2 * DAY :] *= 0.5
    return fleet


@pytest.mark.parametrize(
    ("flags", "outcomes"),
    [
        ((), [None]),
        (("--direction", "power=low"), [None]),
        (("--direction", "power=high"), []),
        (("--min-effect", "power=70"), []),
        (("--accept-after", "1d"), ["accepted"]),
    ],
)
def test_settings_hold_for_peers_too(step_down, stories, flags, outcomes):
    assert outline(stories(step_down, *flags)) == [("u2", outcome) for outcome in outcomes]


@pytest.mark.parametrize(
    ("mark", "outcomes"),
    [
        ({"kind": "normal"}, ["accepted"]),
        ({"kind": "fault"}, [None]),
        ({"kind": "relearn"}, ["lost", None]),
        ({"kind": "pause", "until": moment(4 * DAY)}, ["paused", None]),
    ],
)
def test_marks_hold_for_peers_too(step_down, stories, mark, outcomes):
    flags = ("--accept-after", "1d") * (mark["kind"] == "fault")
    marks = [mark | {"device": "u2", "time": moment(2 * DAY + 8 * HOUR)}]
    assert outline(stories(step_down, *flags, marks=marks)) == [("u2", one) for one in outcomes]


def test_device_that_moves_to_another_cohort_leaves_no_incident_behind(step_down, stories):
    found = stories(
        step_down, site=lambda d, tick: "south" if (d, tick // DAY) == ("u2", 5) else "north"
    )
    assert outline(found) == [("u2", "lost")]


def test_file_may_give_one_device_after_another(step_down, stories):
    in_order = records(step_down)
    assert stories(sorted(in_order, key=lambda one: one[0]), "--no-sort") == stories(in_order)


def test_overview_ranks_the_odd_one_first(step_down, tmp_path):
    (path := tmp_path / "fleet.jsonl").write_text("".join(f"{r}\n" for _, r in records(step_down)))
    settings = settings_from({"peers": ["@all"]})
    *_, (_, output) = Backtest(settings).run(read_files([str(path)], settings.payload))
    [cohort] = json.loads(encode(output.cohorts))
    validate("cohort", cohort)
    odd, second, *_ = cohort["members"]
    assert (cohort["cohort"], cohort["devices"], odd["device"]) == ("@all", 8, "u2")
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
