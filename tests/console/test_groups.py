"""Common causes: what forms a group, and what does not."""

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.accuracy.common_causes import Fleet, chance_groups, crowds_found
from tests.support.findings import DAY, HOUR, MINUTE, START, crowd, incident, reading, status


@pytest.fixture
def quiet(console):
    """A fleet that has been watched for some days."""
    console.add(incident("long ago", START - 6 * DAY, features=("rpm",), lasted=9))
    return console


def sizes(console):
    return [group["devices"] for group in console.list("groups", "sort=oldest")]


def test_forty_pumps_are_one_row(console):
    console.add(*crowd(), incident("press"))

    [group] = console.list("groups", "state=open&device=PUMP-3")
    assert (group["feature"], group["devices"], group["open_devices"]) == ("voltage", 40, 40)
    assert console.get("/").text.count('class="card problem') == 2
    assert console.get(f"/api/groups/{group['group']}").json["total"] == 40
    assert console.list("groups", "device=press") == []


@pytest.mark.parametrize(("size", "groups"), [(4, []), (5, [5])])
def test_five_devices_make_a_group_in_a_quiet_fleet(quiet, size, groups):
    quiet.add(*crowd(size))

    assert sizes(quiet) == groups


@pytest.mark.parametrize(("size", "groups"), [(9, []), (10, [10])])
def test_it_takes_ten_while_nothing_is_known_of_the_fleet(console, size, groups):
    console.add(*crowd(size))

    assert sizes(console) == groups


@pytest.mark.parametrize(
    "messages",
    [
        [incident(f"d{n}", features=(f"f{n}",)) for n in range(20)],
        [incident(f"d{n}", START + n * 15 * MINUTE) for n in range(20)],
        [incident(f"d{n % 2}", START + n * 10**7, pace=10**6) for n in range(20)],
        [incident(f"d{n}", timed=False) for n in range(20)],
    ],
    ids=["other features", "other times", "the same devices", "no times"],
)
def test_these_are_no_group(quiet, messages):
    quiet.add(*messages)

    assert sizes(quiet) == []


def test_slow_devices_may_begin_further_apart(quiet):
    quiet.add(*(incident(f"d{n}", START + n * HOUR, pace=HOUR) for n in range(6)))

    assert sizes(quiet) == [6]


def test_one_cause_that_moves_two_features_is_one_group(quiet):
    leads = [("voltage", "current")] * 20 + [("current", "voltage")] * 10
    quiet.add(*(incident(f"d{n}", features=features) for n, features in enumerate(leads)))

    assert [(one["feature"], one["devices"]) for one in quiet.list("groups")] == [("voltage", 30)]


@pytest.mark.parametrize("is_late", [False, True])
def test_a_group_holds_one_feature_in_one_direction_of_like_size(quiet, is_late):
    volt = {"features": ("voltage",)}
    others = [
        reading(incident("other way", **volt), 44),
        reading(incident("far more", **volt), 150),
        reading(incident("far less", **volt), 57.1),
        incident("also hot", features=("voltage", "temp")),
    ]
    noisy = reading(incident("noisy", **volt), 68.2, 46, 66)
    large = reading(incident("large", **volt), 682, 551, 570)

    quiet.add(*crowd(20), *others * (not is_late), noisy, large)
    quiet.add(*others)

    assert sizes(quiet) == [22]


def test_those_that_went_the_other_way_are_a_group_of_their_own(quiet):
    quiet.add(*crowd(20), *(reading(one, 44) for one in crowd(6, name="fan")))

    assert sorted(sizes(quiet)) == [6, 20]


@pytest.mark.parametrize(
    ("sites", "groups"),
    [
        (["berlin"] * 12 + ["lyon"], {"berlin": 12}),
        (["berlin"] * 12 + ["lyon"] * 6, {"berlin": 12, "lyon": 6}),
        (["berlin"] * 3 + ["lyon"] * 3, {}),
        ([*"abcdef"], {}),
    ],
)
def test_a_group_forms_within_what_its_members_share(quiet, sites, groups):
    quiet.add(*(status(f"fan of {site}", labels={"site": site}) for site in sites))
    members = enumerate(zip(crowd(len(sites)), sites, strict=True))
    quiet.add(*(replace(one, labels={"site": s, "serial": str(n)}) for n, (one, s) in members))
    quiet.add(replace(incident("late", features=("voltage",)), labels={"site": "ulm"}))

    with quiet.reading() as db:
        found = dict(db.execute("SELECT labels, devices FROM groups"))
    assert found == {f'{{"site":"{site}"}}': size for site, size in groups.items()}


@pytest.mark.parametrize(("name", "size"), [("serial", 9), ("site", 8)])
def test_serial_numbers_keep_no_group_from_forming_but_a_site_keeps_one_out(quiet, name, size):
    quiet.add(*(replace(one, labels={"serial": one.device}) for one in crowd(8)))
    quiet.add(replace(incident("late", features=("voltage",)), labels={name: "x"}))

    assert sizes(quiet) == [size]


def test_a_late_member_joins_and_the_group_ends_with_its_last(quiet):
    quiet.add(*crowd(8))
    [before] = quiet.list("groups")
    quiet.add(incident("late", START - MINUTE, features=("voltage",)), *crowd(8, lasted=9))

    [group] = quiet.list("groups")
    assert (group["group"], group["devices"], group["open_devices"]) == (before["group"], 9, 1)

    quiet.add(incident("late", START - MINUTE, features=("voltage",), lasted=61))
    [group] = quiet.list("groups", "state=ended")
    assert group["end_time"] == "2026-01-27T03:10:00.000Z"


def test_a_cause_that_recurs_is_a_group_each_time(quiet):
    starts = [START + n * DAY for n in range(8)] + [START + 7 * DAY + HOUR]
    quiet.add(*crowd(300, START - DAY - 3 * HOUR))
    for start in starts:
        quiet.add(*crowd(12, start))

    assert sizes(quiet) == [300] + [12] * 9


def test_a_busy_fleet_forms_only_the_group_that_is_real(console):
    starts, devices = Fleet(10_000, 0.4, MINUTE).incidents(np.random.default_rng(1), weeks=0.25)
    pairs = zip(starts.tolist(), devices.tolist(), strict=True)
    console.add(*(incident(f"d{device}", START + start) for start, device in pairs))
    assert sizes(console) == []

    console.add(*crowd(40, START + DAY, feature="temp"))

    [size] = sizes(console)
    assert 40 <= size <= 46


@pytest.mark.parametrize("pace", [MINUTE // 60, 5 * MINUTE])
def test_shifts_and_weekends_form_no_group_in_a_large_fleet(pace):
    fleet, rng = Fleet(30_000, 0.1, pace, shifts=True), np.random.default_rng(2)
    starts, devices = fleet.incidents(rng, weeks=2)

    assert not (chance_groups(fleet, starts, devices) > DAY).any()
    assert crowds_found(fleet, starts, devices, rng, 160) > 0.8
