"""What the incident detector sees, and how it tells of it."""

import re

import numpy as np
import pytest

from swcpd_stream.events import make_incident
from tests.support.machines import DAY, HOUR, Machine, Recording, incidents, updates_of


def the_incident(recording, late=16, **settings):
    """The only incident, which must lie on the fault and end with it."""
    (incident,) = incidents(recording, **settings)
    first, last = np.flatnonzero(recording.fault)[[0, -1]]
    assert first - 4 <= incident.start_index <= incident.detected_index <= first + late
    assert incident.outcome == "recovered"
    assert abs(incident.end_index - last) <= late
    return incident


def blamed(incident):
    return [(feature.name, feature.view) for feature in incident.features]


@pytest.mark.parametrize(
    ("fault", "feature", "view"),
    [
        ("left_on", "power", "schedule"),
        ("does_not_start", "power", "schedule"),
        ("warm_at_night", "temp", "schedule"),
        ("meter_runs_at_night", "kwh", "schedule"),
        ("hot_for_its_load", "temp", "relation"),
        ("weak_for_the_wind", "power", "given"),
    ],
)
def test_a_fault_is_one_incident_that_names_its_feature(fault, feature, view):
    incident = the_incident(getattr(Machine(), fault)())

    assert blamed(incident) == [(feature, view)]
    culprit = incident.features[0]
    assert not culprit.low <= culprit.value <= culprit.high


def test_a_relation_names_its_partners_and_what_they_lead_one_to_expect():
    culprit = the_incident(Machine().hot_for_its_load()).features[0]

    assert set(culprit.against) == {"current", "flow"}
    assert 53 < culprit.low < 56 < culprit.high < 59
    assert culprit.value == pytest.approx(68, abs=1.5)


def test_a_wide_band_stays_within_what_the_feature_has_ever_done():
    machine = Machine()
    fault = machine.span(22, 0, 4)
    speed = 1500 * (machine.shift | fault) * machine.states([0.8, 1.0]) + machine.noise()

    culprit = the_incident(machine.record(fault, speed=speed)).features[0]

    assert culprit.view == "schedule"
    assert -5 < culprit.low < 0 < culprit.high


def test_a_driver_is_named_and_is_never_blamed_itself():
    recording = Machine().weak_for_the_wind()
    storm = slice(5000, 5050)
    recording.features["wind"][storm], recording.features["power"][storm] = 60, 2000

    assert the_incident(recording).features[0].against == ("wind",)


def test_a_driver_with_a_few_settings_is_judged_at_each():
    machine = Machine(days=10)
    fault = machine.span(8, 3, 4)
    gear = np.where(fault, 1, machine.states([0, 1, 5]))
    recording = machine.record(
        fault, gear=gear, rpm=900 * gear**0.5 + 200 * fault + machine.noise(9)
    )

    assert blamed(the_incident(recording, given="gear")) == [("rpm", "given")]


@pytest.mark.parametrize("start", range(2000, 2004))
@pytest.mark.parametrize(("readings", "severity"), [(1, "warning"), (3, "critical")])
def test_a_few_wild_readings_are_critical_and_one_is_not(start, readings, severity):
    machine = Machine(days=8)
    recording = machine.too_hot(np.isin(range(2304), range(start, start + readings)), by=30)

    assert [one.severity for one in incidents(recording)] == [severity]


def test_wild_readings_while_learning_do_not_blind_it():
    machine = Machine(days=10)
    recording = machine.too_hot(machine.span(8, 3, 4))
    recording.features["temp"][:1900:37], recording.features["rpm"][:1900:37] = 1e300, -9999

    *wild, last = incidents(recording)

    assert {one.features[0].view for one in wild} <= {"jump"}
    assert (recording.fault[last.detected_index], blamed(last)) == (True, [("temp", "range")])


def test_a_slight_excursion_counts_once_it_lasts_or_a_second_feature_joins():
    machine = Machine(days=12)

    def count(readings, *names):
        features = {name: Machine(seed, days=12).noise() for seed, name in enumerate("abc")}
        for name in names:
            features[name][3000 : 3000 + readings] = 4.2
        return len(incidents(machine.record(**features)))

    assert (count(4, "a"), count(8, "a"), count(4, "a", "b")) == (0, 1, 1)


@pytest.mark.parametrize("running", ["always", "in shifts"])
def test_wear_is_found_though_no_day_differs_much_from_the_last(running):
    machine = Machine(days=52)
    recording = machine.wears(running=1 if running == "always" else machine.shift)

    first = updates_of(recording)[0][1]

    assert blamed(first) == [("vibration", "drift")]
    assert 20 < first.detected_index / 288 < (36 if running == "always" else 50)
    assert first.features[0].value > first.features[0].high


def test_wear_is_found_beneath_a_load_that_moves_the_feature_far_more():
    machine = Machine(days=36)

    first = updates_of(machine.wears_under_load())[0][1]

    assert blamed(first) == [("temp", "drift")]
    assert 21 < first.detected_index / 288 < 35
    assert first.features[0].value > first.features[0].high
    assert re.fullmatch(
        r"temp has crept to [\d.]+, expected .+ for its current and flow, as in its first weeks",
        make_incident("pump", first, None).summary.replace("flow and current", "current and flow"),
    )


def test_a_counter_is_told_by_its_rate():
    machine = Machine(days=10)
    fault = machine.span(8, 3, 4)
    recording = machine.record(fault, parts=(600 * ~fault).cumsum())

    timed = the_incident(recording).features[0]
    untimed = the_incident(Recording(None, recording.features, fault)).features[0]

    assert (timed.rate_per, timed.value, timed.low, timed.high) == ("second", 0, 2, 2)
    assert (untimed.rate_per, untimed.value, untimed.low) == ("reading", 0, 600)


def test_a_state_without_noise_is_judged_by_its_schedule():
    assert blamed(the_incident(Machine().left_on(noise=0))) == [("power", "schedule")]


def test_a_flag_that_was_never_set_is_an_incident_and_a_last_digit_is_not():
    machine = Machine(days=10)
    fault = machine.span(8, 3, 4)
    recording = machine.record(fault, alarm=fault, volts=230 + 0.1 * machine.span(6, 0, 5))

    assert blamed(the_incident(recording)) == [("alarm", "range")]


def test_a_reading_an_hour_is_enough_for_a_schedule():
    the_incident(Machine(days=63, period=HOUR).left_on(day=57))


def test_a_fast_device_does_not_follow_a_fault_that_builds_up_over_an_hour():
    machine = Machine(days=0.4, period=1)
    fault = machine.span(0, 8, 1)
    recording = machine.too_hot(fault, by=(machine.seconds - 8 * HOUR) / 720)

    found = incidents(recording)

    assert 8 * HOUR < found[0].detected_index < 8.5 * HOUR
    assert abs(found[-1].end_index - 9 * HOUR) <= 16


def test_without_times_there_is_all_but_the_schedule():
    recording = Machine().hot_for_its_load()

    incident = the_incident(Recording(None, recording.features, recording.fault))

    assert (incident.start_time, incident.detected_time, incident.end_time) == (None, None, None)
    assert not incidents(Recording(None, Machine().left_on().features))


def test_days_follow_the_time_zone_through_daylight_saving():
    recording = Machine(days=21).left_on(day=16)
    recording.seconds = (
        recording.seconds + 70 * DAY
    )  # From 16 March. Troll's clocks leap two hours.
    recording.seconds[recording.seconds >= 83 * DAY + 3 * HOUR] -= 2 * HOUR
    kept = np.diff(np.maximum.accumulate(recording.seconds), prepend=0) > 0
    features = {name: values[kept] for name, values in recording.features.items()}
    recording = Recording(recording.seconds[kept], features, recording.fault[kept])

    the_incident(recording, timezone="Antarctica/Troll")
    assert len(incidents(recording, timezone="UTC")) > 1


def test_gaps_and_missing_values_hide_nothing_and_raise_nothing():
    whole = Machine().left_on()
    rng = np.random.default_rng(0)
    kept = np.ones(len(whole.fault), bool)
    for start in rng.integers(0, 6000, 12):
        kept[start : start + rng.integers(10, 200)] = False
    holed = {n: np.where(rng.random(len(v)) < 0.15, np.nan, v) for n, v in whole.features.items()}

    the_incident(
        Recording(whole.seconds[kept], {n: v[kept] for n, v in holed.items()}, whole.fault[kept])
    )


def test_a_missing_partner_breaks_no_relation():
    recording = Machine().hot_for_its_load()
    recording.features["flow"][4000:4300] = np.nan

    the_incident(recording)


@pytest.mark.parametrize("least_load", [0, 0.8])
def test_a_partner_that_was_missing_for_days_comes_back_in_its_relation(least_load):
    machine = Machine(days=20)
    away = machine.span(8, 0, 10 * 24)
    load = np.maximum(machine.states([0.2, 0.4, 0.6, 0.8, 1.0]), least_load * away)
    temp = np.where(away, np.nan, 40 * load + machine.noise(0.5))

    assert not incidents(machine.record(temp=temp, current=50 * load + machine.noise(0.5)))


def test_a_feature_in_one_reading_of_five_is_watched():
    machine = Machine(days=10)
    recording = machine.too_hot(machine.span(8, 3, 8))
    recording.features["temp"][np.arange(2880) % 5 > 0] = np.nan

    the_incident(recording)


def test_a_large_offset_costs_no_precision():
    machine = Machine(days=10)
    recording = machine.too_hot(machine.span(8, 3, 4))
    recording.features["temp"] += 1e12

    assert the_incident(recording).features[0].value - 1e12 == pytest.approx(76, abs=1.5)


def test_a_wide_device_keeps_its_relations():
    machine = Machine(days=10)
    fault = machine.span(8, 3, 8)
    load = np.where(fault, 0.4, machine.states([0.2, 0.4, 0.6, 0.8, 1.0]))
    features = {f"s{n:03}": load * (20 + n % 30) + machine.noise(0.5) for n in range(130)}
    features["s100"] += 8 * fault

    assert blamed(the_incident(machine.record(fault, **features))) == [("s100", "relation")]


def test_higher_sensitivity_finds_smaller_faults():
    machine = Machine(days=12)
    recording = machine.too_hot(machine.span(10, 3, 4), by=1.6)

    assert [len(incidents(recording, sensitivity=s)) for s in (0.25, 1)] == [0, 1]


def test_a_fault_that_is_deeper_wider_or_more_sudden_scores_higher():
    def score(by=4, rpm=0, ramp=False):
        machine = Machine(days=10)
        fault = machine.span(8, 3, 2)
        shape = np.interp(machine.hour, [3, 4, 5], [0, 1, 0]) if ramp else 1
        noise = machine.noise(0.5) + 8 * np.sin(machine.seconds / 9e4)
        rpm = 1480 + rpm * fault + machine.noise(6)
        found = incidents(machine.record(temp=70 + 10 * by * shape * fault + noise, rpm=rpm))
        # The slow wave's first trough is new to the device too, and may come before.
        (incident,) = [one for one in found if fault[one.detected_index]]
        return incident.score

    assert score(ramp=True) < score() < min(score(by=8), score(rpm=90))
