"""How incidents are updated and end, and what is learnt from them."""

from datetime import timedelta

import numpy as np
import pytest

from tests.support.machines import (
    DAY,
    Machine,
    Recording,
    feed,
    incidents,
    incidents_of,
    updates_of,
)


def outcomes(recording, **settings):
    return [(round(i.start_index / 288), i.outcome) for i in incidents(recording, **settings)]


def days(recording, **settings):
    return [i.start_index // 288 for i in incidents(recording, **settings)]


def pump(machine, on, hotter):
    """It is hotter only while it runs."""
    temp = 30 + (40 + hotter) * on + machine.noise(0.5)
    return machine.record(temp=temp, current=2 + 38 * on + machine.noise(0.5))


def test_an_incident_is_updated_when_a_feature_joins_and_when_it_turns_critical():
    machine = Machine(days=14)
    recording = machine.too_hot(0)
    recording.features["temp"][3456:3564] = 71.6
    recording.features["rpm"][3492:3564] = np.repeat([1499, 1520], 36)

    told = [update for _, update in updates_of(recording)]

    assert [(u.number, u.state, u.severity, len(u.features)) for u in told] == [
        (0, "open", "warning", 1),
        (1, "updated", "warning", 2),
        (2, "updated", "critical", 2),
        (3, "ended", "critical", 2),
    ]
    assert len({(u.start_index, u.detected_index, u.detected_time) for u in told}) == 1
    assert [u.end_index is None for u in told] == [True, True, True, False]
    assert [feature.name for feature in told[-1].features] == ["rpm", "temp"]
    assert sum(feature.contribution for feature in told[-1].features) == pytest.approx(1)
    assert told[-1].start_time == recording.times[told[-1].start_index]
    assert told[-1].end_time == recording.times[told[-1].end_index]


def test_a_fault_that_pauses_briefly_is_one_incident():
    machine = Machine(days=14)

    assert len(incidents(machine.too_hot(machine.span(12, 0, 2) | machine.span(12, 3, 2)))) == 1


def test_a_fault_stays_open_until_its_repair_and_is_found_again():
    machine = Machine(days=30)
    recording = machine.too_hot(machine.span(8, 0, 14 * 24) | machine.span(26, 0, 6), by=25)

    first, second = incidents(recording)

    assert (first.outcome, second.outcome) == ("recovered", "recovered")
    assert abs(first.end_index - 22 * 288) <= 4
    assert second.features[0].high == pytest.approx(first.features[0].high, abs=0.3)


@pytest.mark.parametrize("feature", ["temp", "rpm"])
def test_a_further_fault_is_an_incident_beside_one_that_lasts(feature):
    machine = Machine(days=15)
    recording = machine.too_hot(machine.span(10, 0, 1000), by=20)
    recording.features[feature] += {"temp": 6, "rpm": 90}[feature] * machine.span(13, 0, 4)

    lasting, further = incidents(recording)

    assert outcomes(recording) == [(10, None), (13, "recovered")]
    assert [one.name for one in further.features] == [feature]
    assert (lasting.number, len(lasting.features)) == (0, 1)


def loaded(machine, **faults):
    """Too hot from day 12 to day 36. All follows a load, which is low for a while on day 20."""
    load = np.where(machine.span(20, 3, 8), 0.4, machine.states([0.2, 0.4, 0.6, 0.8, 1.0]))
    faults["temp"] = 25 * machine.span(12, 0, 24 * 24)
    return {name: 40 * load + machine.noise(0.5) + fault for name, fault in faults.items()}


def test_a_lasting_fault_hides_no_broken_relation_between_other_features():
    machine = Machine(days=22)
    features = loaded(machine, current=0, flow=0, vibration=12 * machine.span(20, 3, 8))

    found = incidents(machine.record(**features))

    assert [(one.features[0].name, one.features[0].view, one.outcome) for one in found] == [
        ("temp", "relation", None),
        ("vibration", "relation", "recovered"),
    ]


@pytest.mark.parametrize("partners", [{"current": 0}, {"current": 0, "flow": 0}])
def test_a_repair_is_seen_at_once_though_the_mean_load_has_moved(partners):
    machines = [Machine(seed, days=44) for seed in range(20)]

    found = incidents_of([machine.record(**loaded(machine, **partners)) for machine in machines])

    assert [[round(one.end_index / 288) for one in own] for own in found] == [[36]] * 20


def test_faults_that_last_end_each_with_its_own_repair():
    machine = Machine(days=22)
    recording = machine.too_hot(machine.span(10, 0, 7 * 24), by=20)
    recording.features["rpm"] += 90 * machine.span(13, 0, 7 * 24)

    assert [(i.outcome, round(i.end_index / 288)) for i in incidents(recording)] == [
        ("recovered", 17),
        ("recovered", 20),
    ]


def test_a_device_with_many_lasting_faults_still_sees_the_next():
    machine = Machine(days=24)
    hours = {8: 999, 10: 999, 12: 999, 14: 999, 16: 999, 20: 4}
    faults = {f"s{day}": 30 * machine.span(day, 0, hours[day]) for day in hours}

    found = incidents(machine.record(**{n: one + machine.noise() for n, one in faults.items()}))

    assert [one.outcome for one in found] == [None] * 3 + ["merged"] * 2 + ["recovered"]
    assert {one.name for one in found[2].features} == {"s12", "s14", "s16"}


def test_a_fault_that_grows_with_the_load_is_no_new_incident_on_each_busy_day():
    machine = Machine()
    busy = np.where(machine.seconds // DAY % 7 < 5, 450, 175)
    load = 100 + busy * (1 - np.cos((machine.hour - 3) * np.pi / 12))
    requests = machine.rng.poisson(load * (1 + 0.6 * machine.span(19, 8, 999)))

    found = outcomes(machine.record(requests=requests))

    assert len(found) <= 2
    assert found[-1][1] is None


def test_a_spike_at_its_start_hides_nothing_on_top_of_a_lasting_fault():
    machine = Machine(days=15)
    recording = machine.too_hot(machine.span(10, 0, 1000), by=20)
    recording.features["temp"] += 500 * machine.span(10, 0, 1 / 3) + 9 * machine.span(13, 0, 4)

    assert days(recording) == [10, 13]


def test_a_feature_that_was_out_only_in_passing_keeps_its_normal():
    machine = Machine(days=16)
    recording = machine.too_hot(machine.span(12, 0, 1000))
    recording.features["rpm"] += 200 * (machine.span(12, 0, 1) | machine.span(14, 0, 1))

    assert outcomes(recording) == [(12, None), (14, "recovered")]


def test_missing_readings_are_no_recovery():
    machine = Machine(days=14)
    recording = machine.too_hot(machine.span(10, 0, 6))
    recording.features["temp"][machine.span(10, 4, 48)] = np.nan

    (*_, (position, ended)) = updates_of(recording)

    assert (ended.outcome, position // 288) == ("recovered", 12)


@pytest.mark.parametrize("running", ["in shifts", "at random"])
def test_a_rest_is_no_recovery_from_a_fault_that_shows_under_load(running):
    machine = Machine(days=31)
    on = machine.shift if running == "in shifts" else machine.states([0, 1], 100)
    recording = pump(machine, on, 25 * machine.span(23, 0, 6 * 24))

    (incident,) = incidents(recording)

    assert incident.outcome == "recovered"
    assert abs(incident.end_index - np.flatnonzero(on * machine.span(23, 0, 6 * 24))[-1]) <= 4


def test_the_end_of_a_shift_is_no_recovery_for_a_lone_fast_feature():
    machine = Machine(days=17, period=60)
    temp = 30 + (40 + 25 * machine.span(14, 0, 48)) * machine.shift + machine.noise(0.5)

    found = incidents(machine.record(temp=temp))

    assert [one.outcome for one in found if one.start_index > 10 * 1440] == ["recovered"]


@pytest.mark.parametrize(("period", "first_day"), [(60, 0), (300, 4.8)])
def test_a_shift_that_comes_only_after_the_warm_up_is_reported_twice(period, first_day):
    machine = Machine(seconds=np.arange(first_day * DAY, 20 * DAY, period))

    assert len(incidents(machine.record(power=30 * machine.shift + machine.noise()))) == 2


def test_a_machine_that_was_left_on_recovers_when_its_shift_begins():
    (*_, (position, ended)) = updates_of(Machine().left_on(day=22))

    assert ended.outcome == "recovered"
    assert position < 23 * 288 + 11 * 12


@pytest.mark.parametrize("rate", [0.5, 1, 8])
def test_a_creep_is_one_incident_that_says_when_it_has_doubled_and_turns_critical(rate):
    machine = Machine(days=16 + 28 / rate)
    creep = rate * np.maximum(machine.seconds / DAY - 16, 0)

    told = [update for _, update in updates_of(machine.too_hot(creep, by=1))]

    distances = [u.features[0].value - u.features[0].high for u in told]
    assert {u.detected_index for u in told} == {told[0].detected_index}
    assert (told[0].severity, told[-1].severity, told[-1].outcome) == ("warning", "critical", None)
    assert 3 <= len(told) <= 9
    assert distances[-1] > 12


@pytest.mark.parametrize(("wait", "end"), [(timedelta(days=5), 15), (None, None)])
def test_an_incident_is_accepted_only_after_the_time_that_is_set(wait, end):
    machine = Machine(days=46)

    (incident,) = incidents(machine.too_hot(machine.span(10, 0, 9999), by=20), accept_after=wait)

    assert (incident.outcome, end and incident.end_index // 288) == (end and "accepted", end)


def test_after_acceptance_a_fault_on_top_shows_and_a_late_repair_does_not():
    machine = Machine(days=50)
    recording = machine.too_hot(20 * machine.span(8, 0, 38 * 24) + 6 * machine.span(44, 0, 4), by=1)

    assert outcomes(recording) == [(8, "accepted"), (44, "recovered")]


def test_what_gets_worse_is_not_accepted():
    machine = Machine(days=24)
    creep = 3 * np.maximum(machine.seconds / DAY - 10, 0)

    assert outcomes(machine.too_hot(creep, by=1), accept_after=timedelta(days=5)) == [(10, None)]


def test_a_warning_that_comes_back_every_day_is_a_habit_after_three_times():
    machine = Machine(days=24)
    backups = sum(machine.span(day, day % 7, 1) for day in range(12, 24))

    assert days(machine.too_hot(backups, by=2.5)) == [12, 13, 14]


def test_a_warning_that_is_open_nearly_all_the_time_becomes_a_habit_too():
    machine = Machine(days=16)
    readings = np.arange(len(machine.seconds))

    found = days(machine.too_hot((readings > 12 * 288) & (readings % 48 < 8), by=2.5))

    assert set(found) == {12}


def test_a_far_worse_fault_is_no_part_of_a_habit():
    machine = Machine(days=22)
    sizes = {12: 4, 13: 4, 14: 60, 20: 60}
    fault = sum(size * machine.span(day, 0, 1) for day, size in sizes.items())

    assert days(machine.too_hot(fault, by=1)) == list(sizes)


def test_a_critical_routine_is_reported_for_three_weeks_and_not_missed_for_three_more():
    machine = Machine(days=54)
    hot = sum(machine.span(day, 10, 0.5) for day in range(10, 48))

    assert days(machine.too_hot(hot, by=25)) == list(range(10, 31))


def test_a_daily_fault_in_a_shift_leaves_no_drift_behind():
    machine = Machine(days=27)
    hot = sum(machine.span(day, 10, 2.5) for day in range(21, 26))

    found = incidents(pump(machine, machine.shift, 25 * hot))

    assert [(one.start_index // 288, one.end_index // 288) for one in found] == [
        (day, day) for day in range(21, 26)
    ]


def test_a_creep_seldom_raises_a_second_incident_as_it_begins_to_last():
    machines = [Machine(seed, days=26) for seed in range(100)]
    creep = np.maximum(machines[0].seconds / DAY - 21, 0)

    found = incidents_of([m.record(temp=creep + m.noise(0.5), rpm=m.noise()) for m in machines])

    assert sum(len(own) == 1 for own in found) >= 95


def test_a_creep_on_a_daily_cycle_turns_critical():
    machine = Machine(days=50)
    creep = np.maximum(machine.seconds / DAY - 21, 0)

    last = incidents(
        machine.record(temp=10 * np.sin(machine.hour * np.pi / 12) + creep + machine.noise())
    )[-1]

    assert (last.outcome, last.severity) == (None, "critical")


def test_noise_that_stays_tripled_does_not_recover_between_its_wild_readings():
    machines = [Machine(seed, days=31) for seed in range(8)]

    found = incidents_of(
        [m.record(x=m.noise() * (1 + 2 * m.span(23, 0, 7 * 24))) for m in machines]
    )

    assert [round(own[0].end_index / 288) for own in found] == [30] * 8


def test_a_fault_every_week_at_any_hour_is_never_learnt():
    machine = Machine(days=50)
    starts = {11: 3, 18: 14, 25: 8, 32: 20, 39: 1, 46: 11}
    fault = sum(machine.span(day, hour, 3) for day, hour in starts.items())

    assert days(machine.too_hot(fault, by=25)) == list(starts)


def test_a_machine_that_rests_at_weekends_is_reported_twice():
    machine = Machine(days=42)
    running = machine.seconds // DAY % 7 < 5

    found = outcomes(machine.record(power=30 * running + machine.noise()))

    assert found == [(day, "recovered") for day in (5, 12)]


def test_a_dropped_device_ends_its_incident_as_lost():
    machine = Machine(days=10)
    recording = machine.too_hot(machine.span(9, 20, 100))
    pool = recording.pool()
    rows = pool.add(recording.names, 2)
    opened = feed(pool, rows[1:], recording)[0][1]

    now = pool.open_incidents(rows)
    ((row, lost),) = pool.lose(rows)

    assert (now.device.tolist(), recording.names[now.feature[0]]) == ([1], "temp")
    assert now.detected.tolist() == [[opened.detected_index, opened.detected_time]]
    assert now.score.tolist() == [lost.score]
    assert (row, lost.state, lost.outcome, lost.end_index) == (rows[1], "ended", "lost", 2879)
    assert not len(pool.open_incidents(rows).device)
    assert pool.lose(rows) == []


def test_a_new_driver_ends_the_open_incident_and_is_learnt():
    whole = Machine().weak_for_the_wind()
    whole.features["power"][2870:2880] = 9000

    def part(cut):
        return Recording(whole.seconds[cut], {n: v[cut] for n, v in whole.features.items()})

    before, after = whole.pool(given=None), whole.pool()
    rows = before.add(whole.names)
    feed(before, rows, part(slice(2880)))
    after.table.load(after.add(whole.names), before.table.stored(rows))

    told = [update for _, update in feed(after, rows, part(slice(2880, None)), first_index=2880)]

    assert [update.outcome for update in told if update.outcome] == ["lost", "recovered"]
    assert told[-1].features[0].view == "given"
    assert abs(told[-1].start_index - np.flatnonzero(whole.fault)[0]) <= 4
