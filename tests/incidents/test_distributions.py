"""Every reading is usual, and their length of stay, mix, roughness or step is not."""

import re

import numpy as np
import pytest

from swcpd_stream.events import make_incident
from tests.support.machines import DAY, Machine, Recording, incidents, incidents_of, updates_of


def cycles(machine, on, off):
    count = len(machine.hour)
    lengths = np.column_stack([machine.rng.integers(*own, count) for own in (off, on)]).ravel()
    return np.repeat(np.arange(2 * count) % 2, lengths)[:count]


def stays_on(machine, fault):
    return 2 + 120 * (cycles(machine, (3, 6), (4, 9)) | fault) + machine.noise()


def job_skipped(machine, fault):
    return machine.rng.poisson(400 * ((machine.hour >= 2) & (machine.hour < 2.5) & ~fault))


def duty_rises(machine, fault):
    on = np.where(fault, cycles(machine, (3, 5), (1, 3)), cycles(machine, (1, 5), (6, 9)))
    return 120 * on + machine.noise()


def short_cycles(machine, fault):
    on = np.where(fault, cycles(machine, (1, 3), (1, 3)), cycles(machine, (9, 16), (9, 16)))
    return 20 + 1500 * on + machine.noise(10)


def flat_line(machine, fault):
    return 50 + 10 * np.sin(machine.seconds / 1500) * ~fault + machine.noise(0.5)


def leaps_within_its_range(machine, fault):
    return 50 + 10 * np.sin(machine.seconds / 4000 + np.pi * fault.cumsum().clip(0, 1))


@pytest.mark.parametrize(
    ("signal", "sentence"),
    [
        (stays_on, r"x has been high for \d+ (min|h), and usually is for at most 2\d min"),
        (job_skipped, r"x has been low for 2[67] h, and usually is for at most 2[34] h"),
        (duty_rises, r"x has lately averaged [\d.]+, and usually averages -?[\d.]+ to [\d.]+"),
        (short_cycles, r"x is too restless: it moves by \d+ from reading to reading, and usu.*"),
        (flat_line, r"x is too still: it moves by [\d.]+ from reading to reading, and usu.*"),
        (leaps_within_its_range, r"x jumped to [\d.]+, expected .* from the reading before"),
    ],
)
def test_it_is_one_incident_with_a_plain_sentence(signal, sentence):
    machine = Machine(days=18)
    fault = machine.span(15, 1, 12)

    updates = [update for _, update in updates_of(machine.record(x=signal(machine, fault)))]

    assert len({update.start_index for update in updates}) == 1
    assert fault[updates[0].detected_index]
    assert re.fullmatch(sentence, make_incident("fridge", updates[0], None).summary)
    assert updates[-1].outcome == "recovered"


def test_a_solar_plant_that_stays_dark_is_found_under_any_cloud():
    def dark(machine):
        sun = np.cos(np.clip((machine.hour - 12) / 6, -1, 1) * np.pi / 2)
        cloud = machine.rng.uniform(0.3, 1, 26)[(machine.seconds // DAY).astype(int)]
        return machine.record(
            x=70 * sun * cloud * (1 + machine.noise(0.08)) * ~machine.span(22, 10, 99)
        )

    found = incidents_of([dark(Machine(seed, days=26)) for seed in range(10)])

    assert sum(any(one.outcome is None for one in own) for own in found) >= 7


def test_rare_errors_that_become_common_are_found_within_three_hours():
    machines = [Machine(seed, days=23) for seed in range(40)]
    burst = machines[0].span(22, 6, 3)

    found = incidents_of([m.record(x=m.rng.poisson(np.where(burst, 2, 0.05))) for m in machines])

    assert sum(any(burst[one.detected_index] for one in own) for own in found) >= 37


def test_an_early_spike_does_not_hide_later_jumps_of_its_size():
    machine = Machine(days=40)
    spikes = machine.span(1, 3, 0.05) | machine.span(38, 3, 0.05)
    level = 10 * np.sin(machine.seconds / 15000) + machine.noise(0.1) + 4 * spikes

    assert [one.features[0].view for one in incidents(machine.record(x=level))] == ["jump"]


@pytest.mark.parametrize(("features", "found"), [(1, 0), (3, 1)])
def test_small_jumps_count_where_they_come_together(features, found):
    machine = Machine(days=40)
    jump = 0.9 * machine.span(38, 3, 0.05)
    levels = {
        f"x{n}": 10 * np.sin(machine.seconds / (90000 + 17000 * n))
        + machine.noise(0.1)
        + jump * (n < features)
        for n in range(3)
    }

    assert (
        sum(one.features[0].view == "jump" for one in incidents(machine.record(**levels))) == found
    )


@pytest.mark.parametrize("gap", ["silent", "missing"])
def test_a_move_across_a_gap_is_no_jump(gap):
    machine = Machine(days=12)
    level, away = 50 + 10 * np.sin(machine.seconds / 4000), machine.span(10, 2, 3.5)
    if gap == "missing":
        assert not incidents(machine.record(level=np.where(away, np.nan, level)))
    else:
        assert not incidents(Recording(machine.seconds[~away], {"level": level[~away]}))


def test_a_meter_that_steps_back_is_judged_by_its_rate():
    machine = Machine(days=12)
    leak, dips = machine.span(10, 2, 8), 12 * (np.arange(len(machine.hour)) % 150 == 149)
    litres = 5000 + ((10 + machine.noise()) * (1 + 3 * leak)).cumsum() - dips

    (incident,) = incidents(machine.record(litres=litres))

    assert (leak[incident.detected_index], incident.features[0].rate_per) == (True, "second")


@pytest.mark.parametrize("filling", [20, 400, 2700], ids=["builds up", "fills", "still fills"])
def test_a_level_that_had_only_risen_is_missed_when_it_is_lost(filling):
    machine = Machine(days=11)
    lost = machine.span(9, 2, 6)
    level = np.minimum(np.arange(len(lost)) / filling, 1) * np.where(lost, 4.5, 6)

    assert lost[incidents(machine.record(level=level))[0].detected_index]
