"""A counter is watched, and described, by its rate."""

import numpy as np
import pytest

from swcpd_stream.detection.pool import NO_TIME
from tests.support.calibrated import ONSET, SECOND, all_but_silent, changes_of, found_once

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
