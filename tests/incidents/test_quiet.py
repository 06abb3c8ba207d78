"""Healthy signals raise next to nothing."""

import numpy as np
import pytest

from tests.support.machines import DAY, HEALTHY, Machine, Recording, incidents_of

ALLOWED = {"slow wander": 2, "on and off at random": 1, "heavy tails": 10, "skewed": 8}


@pytest.mark.parametrize("signal", HEALTHY)
def test_fifty_healthy_device_weeks_are_quiet(signal):
    allowed, draw = ALLOWED.get(signal, 0), HEALTHY[signal]
    machines = [Machine(seed, days=35) for seed in range(10)]

    found = incidents_of([m.record(a=draw(m), b=draw(m), c=draw(m)) for m in machines])

    assert sum(map(len, found)) <= allowed


def test_a_wide_device_is_not_noisier_in_proportion():
    machine = Machine(days=35)
    draw = HEALTHY["heavy tails"]

    signals = [draw(machine) for _ in range(48 * 5)]

    def count(width):
        devices = [signals[first : first + width] for first in range(0, len(signals), width)]
        recordings = [machine.record(**{f"s{n:02}": s for n, s in enumerate(d)}) for d in devices]
        return sum(map(len, incidents_of(recordings)))

    assert count(48) <= count(3) / 2


def test_a_load_that_falls_with_the_season_is_no_wear_and_its_steps_are_no_jumps():
    def healthy(machine):
        load = machine.states([0.2, 0.4, 0.6, 0.8, 1.0]) * (1 - machine.seconds / DAY / 240)
        features = {"temp": 40 * load, "current": 50 * load, "flow": 120 * load**2}
        return machine.record(**{name: one + machine.noise(0.5) for name, one in features.items()})

    assert incidents_of([healthy(Machine(seed, days=100)) for seed in range(10)]) == [[]] * 10


@pytest.mark.parametrize("gap", ["silent", "missing"])
def test_days_without_their_cold_nights_are_no_drift(gap):
    machine = Machine(days=36)
    temp = 10 * np.sin((machine.hour - 9) * np.pi / 12) + machine.noise()
    away = machine.span(21, 0, 14 * 24) & (machine.hour < 8)
    recording = machine.record(temp=np.where(away, np.nan, temp))
    if gap == "silent":
        recording = Recording(machine.seconds[~away], {"temp": temp[~away]})

    assert incidents_of([recording]) == [[]]


def test_a_shift_may_start_a_quarter_of_an_hour_late():
    machine = Machine()
    late = machine.span(22, 7, 0.25)

    assert incidents_of([machine.record(power=30 * (machine.shift & ~late) + machine.noise())]) == [
        []
    ]
