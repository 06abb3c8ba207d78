"""Any week is normal: days of their own, routines that wander, and the seasons."""

import numpy as np
import pytest

from tests.support.machines import DAY, HOUR, Machine, incidents, incidents_of


def works(machine, days, first=7, last=17, ahead=0):
    local = machine.seconds + ahead * HOUR
    hour = local % DAY / HOUR
    return np.isin(local // DAY % 7, days) & (hour >= first) & (hour < last)


def power(machine, on):
    return machine.record(power=2 + 30 * on + machine.noise(0.8))


WEEKS = {
    "Sunday to Thursday": lambda m: works(m, [6, 0, 1, 2, 3]),
    "six days": lambda m: works(m, range(6)),
    "short Fridays": lambda m: works(m, range(4)) | works(m, [4], last=13),
    "closed on Tuesdays and Sundays": lambda m: works(m, [0, 2, 3, 4, 5]),
    "far from Greenwich": lambda m: works(m, range(5), ahead=11),
    "clocks change": lambda m: works(m, range(5), 7.5, ahead=1 * (m.seconds > 13 * DAY)),
}


@pytest.mark.parametrize("first_day", [0, 3, 5])
@pytest.mark.parametrize("week", WEEKS)
def test_a_week_of_its_own_is_normal_and_a_day_out_of_turn_is_not(week, first_day):
    machine = Machine(seconds=np.arange(first_day * DAY, 35 * DAY, 300.0))
    on = WEEKS[week](machine)
    fault = on & machine.span(30, 0, 24)

    found = incidents(power(machine, on & ~fault))

    # One that begins with two days of rest has never been seen to run.
    assert [fault[one.detected_index] for one in found if one.features[0].view != "range"] == [True]


def test_a_daily_rhythm_is_known_within_days():
    recording = Machine(days=5).left_on(day=3)
    (incident,) = incidents(recording)
    assert recording.fault[incident.detected_index]


def test_a_weekly_job_becomes_routine_and_at_another_hour_is_not():
    machine = Machine(days=58)
    odd = machine.span(55, 14, 2)
    job = works(machine, [2], 2, 4) & (machine.seconds > 7 * DAY)
    cpu = 25 - 10 * np.cos(machine.hour * np.pi / 12) + 50 * job + machine.noise(2)

    found = incidents(machine.record(cpu=cpu + 30 * odd))

    assert [one.detected_index // 288 for one in found] == [9, 16, 23, 55]


def test_a_backup_may_wander_by_an_hour_and_not_into_the_afternoon():
    machine = Machine(days=28)
    since = machine.hour - machine.rng.uniform(1, 3, 28)[(machine.seconds // DAY).astype(int)]
    odd = machine.span(25, 14, 0.7)

    found = incidents(power(machine, (since >= 0) & (since < 0.7) | odd))

    assert [odd[one.detected_index] for one in found if one.detected_index > 7 * 288] == [True]


def test_spring_is_no_incident_for_a_solar_plant():
    recordings = []
    for machine in (Machine(seed, days=120) for seed in range(4)):
        day = (machine.seconds // DAY).astype(int)
        season = -np.cos(2 * np.pi * (day + 15) / 365)
        sun = np.cos(np.clip((machine.hour - 12) / (6 + 2 * season), -1, 1) * np.pi / 2)
        cloud = machine.rng.uniform(0.3, 1, 120)[day] * (1 + machine.noise(0.08))
        recordings.append(machine.record(power=(70 + 30 * season) * sun * cloud))

    assert sum(map(len, incidents_of(recordings))) <= 2
