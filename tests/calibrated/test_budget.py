"""Steady signals keep the false-alarm budget. `make accuracy` measures it on far more readings."""

from datetime import timedelta

import numpy as np
import pytest
from scipy.stats import poisson

from benchmarks.accuracy.steady import SIGNALS
from tests.support.calibrated import SECOND, changes_of, findings_of, noise


def most_by_chance(readings, budget):
    return poisson.isf(0.001, readings / budget)


@pytest.mark.parametrize("budget", [10_000, 1_000_000])
@pytest.mark.parametrize("signal", SIGNALS)
def test_a_steady_signal_keeps_the_budget_and_gets_no_notice(signal, budget):
    width, make = SIGNALS[signal]
    devices, readings = max(2, 120 // max(width, 3)), 4000
    fleet = make(np.random.default_rng(budget), (devices, readings, width))
    changes, episodes = findings_of(fleet, false_alarm_every=budget)
    assert sum(map(len, changes)) <= most_by_chance(devices * readings, budget)
    assert sum(map(len, episodes)) <= 1


@pytest.mark.parametrize("window", [8, 10, 32, 100, 256])
def test_the_budget_holds_for_any_window(window):
    changes = changes_of(noise(readings=4000), window=window, false_alarm_every=10_000)
    assert sum(map(len, changes)) <= most_by_chance(20 * 4000, 10_000)


def test_the_budget_holds_on_young_devices():
    changes = changes_of(noise(devices=500, readings=300), false_alarm_every=10_000)
    assert sum(map(len, changes)) <= most_by_chance(500 * 300, 10_000)


def test_a_looser_budget_finds_fainter_changes():
    fleet = noise(devices=60)
    fleet[:, 800:, 0] += 1.3
    loose, strict = (sum(map(len, changes_of(fleet, false_alarm_every=n))) for n in (10**3, 10**9))
    assert loose > 30 > 2 * strict


def test_a_duration_is_as_many_readings_as_the_device_sends_in_that_time():
    fleet = noise(devices=60)
    fleet[:, 800:, 0] += 1.5
    found = []
    for period in SECOND // 100, 60 * SECOND:
        times = np.arange(fleet.shape[1]) * period
        readings = timedelta(days=1) // timedelta(microseconds=period)
        by_time, by_count = (
            sum(map(len, changes_of(fleet, times, false_alarm_every=budget)))
            for budget in (timedelta(days=1), readings)
        )
        assert by_time == pytest.approx(by_count, abs=5)
        found.append(by_time)
    assert found[0] + 10 < found[1]
