"""A counter is watched, and described, by its rate."""

import numpy as np
import pytest

from swcpd_stream.detection.methods import compare
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.settings import DetectorSettings
from tests.support.calibrated import ONSET, SECOND, all_but_silent, changes_of, found_once, noise

STEPS = np.arange(1100)


def counts(before, after):
    rates = np.where(STEPS < ONSET, before, after)[:, None]
    return np.random.default_rng(0).poisson(rates, (20, len(STEPS), 1)).cumsum(axis=1) + 1e6


def rates(changes):
    features = [change.features[0] for (change,) in changes]
    (unit,) = {feature.rate_per for feature in features}
    return *np.median([(f.before.mean, f.after.mean) for f in features], axis=0), unit


def about(rate):
    return pytest.approx(rate, rel=0.05)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda totals: totals,
        lambda totals: totals % 4096,
        lambda totals: totals - totals[:, 500:501] * (STEPS >= 500)[:, None],
        lambda totals: np.where((STEPS % 7 == 0)[:, None], np.nan, totals),
    ],
    ids=["plain", "wrapping", "reset", "with holes"],
)
def test_a_change_of_rate_is_given_by_the_second(spoil):
    changes = found_once(changes_of(spoil(counts(50, 100)), STEPS * 10 * SECOND), ONSET)
    assert rates(changes) == (about(5), about(10), "second")


def test_without_times_the_rate_is_by_the_reading():
    changes = found_once(changes_of(counts(50, 100), np.full(len(STEPS), NO_TIME)), ONSET)
    assert rates(changes) == (about(50), about(100), "reading")


def test_a_counter_that_stops_has_changed():
    assert rates(found_once(changes_of(counts(50, 0)), ONSET)) == (about(50), 0, "second")


def test_an_idle_counter_that_starts_has_changed():
    assert rates(found_once(changes_of(counts(0, 50)), ONSET)) == (0, about(50), "second")


def test_a_meter_that_is_read_less_often_has_not_changed():
    periods = np.random.default_rng(1).uniform(8, 12, len(STEPS)) * np.where(STEPS < ONSET, 1, 3)
    totals = np.random.default_rng(2).poisson(100 * periods, (20, len(STEPS))).cumsum(axis=1)
    times = (periods.cumsum() * SECOND).astype(np.int64)
    assert all_but_silent(changes_of(totals[..., None].astype(float), times))


def stepping_back(totals, share, rises):
    """Now and then a meter reports less than before, by so many of its usual rises."""
    back = np.random.default_rng(3).random(totals.shape) < share
    return np.where(back, np.roll(totals, 1, axis=1) - 50 * rises, totals)


@pytest.mark.parametrize(("share", "rises"), [(0.01, 0.02), (0.03, 3), (0.06, 0.5)])
def test_a_counter_that_steps_back_a_little_stays_a_counter(share, rises):
    changes = found_once(changes_of(stepping_back(counts(50, 100), share, rises)), ONSET)
    assert rates(changes) == (about(50), about(100), "second")


def test_two_samples_of_a_counter_that_steps_back_are_compared_by_their_rates():
    totals = stepping_back(counts(50, 100), 0.03, 0.5)[0]
    (feature,) = compare(totals[:ONSET], totals[ONSET:], ["kwh"], DetectorSettings())
    assert (feature.before.mean, feature.after.mean) == (about(50), about(100))


@pytest.mark.parametrize("noisy", [20, 100, 400])
def test_a_counter_that_starts_after_noisy_readings_becomes_one(noisy):
    totals = counts(50, 100)
    totals[:, :noisy] = totals[:, noisy : noisy + 1] + noise(1, readings=noisy)
    later = [[c for c in own if c.change_index > noisy + 32] for own in changes_of(totals)]
    assert rates(found_once(later, ONSET)) == (about(50), about(100), "second")


def test_a_counter_that_starts_below_the_noise_before_it_becomes_one_in_the_end():
    steps = np.arange(5000)[:, None]
    totals = np.random.default_rng(0).poisson(np.where(steps < 4803, 50, 100), (5, 5000, 1))
    values = np.where(steps < 300, 1e9 + noise(1, 5, 5000), totals.cumsum(axis=1))
    later = [[c for c in own if c.change_index > 1000] for own in changes_of(values)]
    assert rates(found_once(later, 4803)) == (about(50), about(100), "second")


def test_a_smooth_cycle_is_no_counter_on_its_way_up():
    steps = np.arange(2000)[:, None]
    fleet = 1000 * np.cos(2 * np.pi * steps / 700) + 0.01 * noise(1, 5, 2000) + 80 * (steps >= 1303)
    changes = found_once(changes_of(fleet), 1303)
    assert {change.features[0].rate_per for (change,) in changes} == {None}


def test_rare_counts_that_fall_back_to_zero_are_no_counter():
    fleet = np.random.default_rng(0).poisson(
        np.where(STEPS < ONSET, 0.05, 9)[:, None], (20, 1100, 1)
    )
    assert {own[0].features[0].rate_per for own in changes_of(1.0 * fleet)} == {None}


def refreshed_every(period, values):
    """Each device repeats its value until its next refresh, which comes at a time of its own."""
    steps, phases = np.arange(values.shape[1]), 37 * np.arange(len(values))[:, None]
    latest = np.maximum(steps - (steps + phases) % period, 0)
    return np.take_along_axis(values, latest[..., None], axis=1).round(2)


@pytest.mark.parametrize("period", [120, 300])
@pytest.mark.parametrize(
    "values",
    [40 + 0.5 * noise(1), 5000 + counts(9, 9) % 1e6 / 25, 1480 + (6 * noise(1)).round()],
    ids=["sensor", "meter", "whole numbers"],
)
def test_the_first_steps_of_a_value_that_is_seldom_refreshed_are_no_changes(values, period):
    assert sum(map(len, changes_of(refreshed_every(period, values)))) <= 3  # Of some 100 steps.


def test_a_large_step_of_a_value_that_is_seldom_refreshed_is_a_change():
    values = 40 + 0.5 * noise(1) + 20 * (STEPS >= 500)[:, None]
    assert found_once(changes_of(refreshed_every(300, values)), 650, within=150)
