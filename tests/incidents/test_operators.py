"""Limits, directions, least effects and marks are obeyed."""

import itertools
from datetime import timedelta

import numpy as np
import pytest

from swcpd_stream.detection.incidents import IncidentSettings
from swcpd_stream.errors import FixSettingsError
from swcpd_stream.sentences import summarise_incident
from swcpd_stream.settings.load import settings_from
from tests.support.machines import Machine, Recording, feed, incidents, updates_of


def anything(detected, members):
    return members.any(axis=2)


def marked(recording, *marks, **settings):
    """The day and outcome of each incident. A mark is its day, its kind and maybe a feature."""
    pool, last, start = recording.pool(**settings), {}, 0
    rows = pool.add(recording.names)
    for day, kind, *feature in [*marks, (len(recording.seconds) / 288, "")]:
        cut = slice(start, round(day * 288))
        part = Recording(recording.seconds[cut], {n: v[cut] for n, v in recording.features.items()})
        told, start = feed(pool, rows, part, first_index=start), cut.stop
        if kind == "normal":
            told += pool.call_normal(rows, 7, anything)[1]
        elif kind == "fault":
            pool.call_fault(rows, 7, anything)
        elif kind == "relearn":
            told += pool.relearn(rows, np.isin([recording.names], feature or recording.names))
        elif kind == "withdraw":
            pool.withdraw(rows, 7)
        last |= {update.detected_index: update for _, update in told}
    return [(one.detected_index // 288, one.outcome) for one in last.values()]


@pytest.mark.parametrize("first", range(8, 12))
@pytest.mark.parametrize(("readings", "found"), [(1, 0), (2, 1)])
def test_a_limit_is_critical_from_the_second_reading_of_a_new_device(first, readings, found):
    machine = Machine(days=0.5)
    recording = machine.too_hot(np.isin(range(144), range(first, first + readings)), by=30)

    told = incidents(recording, limit="temp > 90")

    assert [(i.severity, i.features[0].view) for i in told] == [("critical", "limit")] * found
    assert all(i.detected_index <= first + 4 and i.outcome == "recovered" for i in told)


@pytest.mark.parametrize(
    ("limit", "sentence"),
    [
        ("l* < 2", "level is 1, below its limit of 2"),
        ("level <= 1", "level is 1.0, at its limit of 1"),
        ("level < 1", None),
    ],
)
def test_a_limit_says_which_way_it_was_passed(limit, sentence):
    machine = Machine(days=1)

    told = updates_of(machine.record(level=np.where(machine.hour < 20, 5, 1)), limit=[limit])

    assert [summarise_incident(update) for _, update in told] == [sentence] * bool(sentence)


def test_a_value_just_beyond_a_limit_is_told_apart_from_it():
    machine = Machine(days=3)
    temp = np.where(machine.span(2, 20, 9), 90.25, 20 + 60 * machine.shift + machine.noise())

    ((_, update),) = updates_of(machine.record(temp=temp), limit="temp > 90")

    assert summarise_incident(update).startswith("temp is 90.25, above its limit of 90")


def test_what_is_beyond_a_limit_is_never_accepted_and_never_a_habit():
    machine = Machine(days=40)
    hot = sum(machine.span(day, 10, 2) for day in range(30)) + machine.span(30, 0, 999)

    found = marked(
        machine.too_hot(hot, by=30), (32, "normal"), limit="temp>90", accept_after=timedelta(days=2)
    )

    assert found == [*((day, "recovered") for day in range(30)), (30, None)]


def test_a_limit_turns_an_open_warning_critical():
    machine = Machine(days=12)
    recording = machine.too_hot(3 * machine.span(10, 0, 9) + 1.5 * machine.span(10, 5, 4), by=1)

    first, *_, last = (update for _, update in updates_of(recording, limit="temp > 74.3"))

    assert [(u.severity, u.features[0].view) for u in (first, last)] == [
        ("warning", "range"),
        ("critical", "limit"),
    ]
    assert first.detected_index == last.detected_index


def test_only_the_chosen_side_raises_incidents_even_through_a_partner():
    machine = Machine(days=16)
    load = machine.states([0.4, 0.6, 0.8, 1.0])
    power = 50 * load + 40 * (machine.span(12, 9, 4) * 1 - machine.span(14, 9, 4))
    recording = machine.record(power=power + machine.noise(), flow=90 * load + machine.noise())

    assert [day for day, _ in marked(recording)] == [12, 14]
    assert [day for day, _ in marked(recording, direction={"power": "low"})] == [14]


def test_a_feature_must_be_its_least_effect_beyond_its_band():
    machine = Machine(days=14)
    recording = machine.too_hot(3 * machine.span(10, 0, 4) + 9 * machine.span(12, 0, 4), by=1)

    assert [day for day, _ in marked(recording)] == [10, 12]
    assert [day for day, _ in marked(recording, min_effect={"te*": 5})] == [12]


def test_the_settings_reach_the_detector_by_profile():
    given = {"limit": ["temp > 90"], "direction": {"power": "low"}, "min_effect": "0.5,temp=2"}

    settings = settings_from(given | {"profile": [{"match": "p*", "accept_after": "never"}]})

    assert [profile.incidents for profile in settings.all_profiles] == [
        IncidentSettings(
            limit=("temp > 90",),
            direction={"power": "low"},
            min_effect={"temp": 2},
            accept_after=wait,
        )
        for wait in (None, timedelta(days=30))
    ]


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *itertools.product(
            ["limit"], ["temp", "temp = 9", "temp > hot", "a > 1 and b < 2", "a>inf"]
        ),
        ("direction", "low"),
        ("direction", "power=down"),
        ("accept_after", "soon"),
    ],
)
def test_a_senseless_setting_is_refused_by_name(key, value):
    with pytest.raises(FixSettingsError, match=key):
        settings_from({key: value})


def test_a_state_called_normal_is_quiet_and_a_fault_on_top_is_not():
    machine = Machine(days=20)
    recording = machine.too_hot(1.0 * machine.span(10, 9, 999) + machine.span(16, 9, 4), by=10)
    recording.features["room"] = 20 - 6 * np.cos(machine.hour * np.pi / 12) + machine.noise(0.3)

    assert marked(recording, (10.5, "normal")) == [(10, "accepted"), (16, "recovered")]


def test_a_mode_holds_at_any_hour_and_only_as_a_whole():
    machine = Machine(days=30)
    washing = sum(machine.span(*start, 2) for start in [(19, 9), (22, 20), (26, 14.1)])
    on = machine.shift & (washing == 0)
    temp = 30 + 40 * on + 55 * washing + 15 * machine.span(28, 9, 4) + machine.noise(0.5)
    recording = machine.record(temp=temp, current=2 + 38 * on + machine.noise(0.5))

    assert [day for day, _ in marked(recording)] == [19, 22, 26, 28]
    assert [day for day, _ in marked(recording, (20, "normal"))] == [19, 28]
    assert [day for day, _ in marked(recording, (20, "normal"), (24, "withdraw"))] == [19, 26, 28]
    assert [day for day, _ in marked(recording, (20, "normal"), (21, "fault"))] == [19, 22, 26, 28]


def test_a_fault_is_never_accepted():
    machine = Machine(days=16)
    recording = machine.too_hot(machine.span(10, 0, 999))
    wait = timedelta(days=2)

    assert marked(recording, (11, "fault"), accept_after=wait) == [(10, None)]
    assert marked(recording, (11, "fault"), (14, "withdraw"), accept_after=wait) == [
        (10, "accepted")
    ]


@pytest.mark.parametrize("day", [12.9, 14.9])
def test_a_fault_is_no_habit_even_if_it_was_taken_for_one(day):
    machine = Machine(days=22)
    recording = machine.too_hot(sum(machine.span(day, 3, 1) for day in range(12, 22)), by=2.5)

    assert len(marked(recording)) == 3
    assert len(marked(recording, (day, "fault"))) == 10


def test_one_feature_learns_anew_and_the_others_stay_watched():
    machine = Machine(days=18)
    recording = machine.too_hot(1.0 * machine.span(16, 0, 4) - machine.span(10, 0, 999), by=8)
    recording.features["rpm"] += 90 * machine.span(11, 0, 4)

    assert marked(recording, (10.5, "relearn", "temp")) == [
        (10, "lost"),
        (11, "recovered"),
        (16, "recovered"),
    ]
