"""Two samples: only the features that differ are blamed."""

import numpy as np
import pytest

from benchmarks.accuracy.steady import SIGNALS
from swcpd_stream import DetectorSettings
from swcpd_stream.detection.methods import compare
from tests.support.calibrated import names_for, noise


def differences(before, after, **options):
    return compare(before, after, names_for(before.shape[1]), DetectorSettings(**options))


def kinds(features):
    return {feature.name: feature.kind for feature in features}


# Two stretches of a trend or of a long cycle do differ.
@pytest.mark.parametrize("signal", [s for s in SIGNALS if "trend" not in s and "2,000" not in s])
def test_samples_of_one_law_blame_nothing(signal):
    width, make = SIGNALS[signal]
    fleet = make(np.random.default_rng(0), (4 if width > 10 else 20, 1600, width))
    assert sum(bool(differences(values[:1000], values[1000:])) for values in fleet) <= 2


@pytest.mark.parametrize("side", [0, 1])
def test_a_change_partway_through_one_sample_is_found(side):
    samples = noise(3, devices=2, readings=300)
    samples[side, 200:, 1] -= 20
    assert list(kinds(differences(*samples))) == ["f001"]


def test_each_feature_that_differs_is_named_with_its_kind_and_sizes():
    before, after = noise(30, devices=2, readings=500)
    after[:, 3] += 5
    after[:, 7] *= 4
    after[:, 20] = 0.9 * after[:, 10] + 0.436 * after[:, 20]
    units = np.logspace(-6, 6, 30)
    level, spread, *pair = features = differences(before * units, after * units)
    assert kinds(features) == {
        "f003": "level",
        "f007": "spread",
        "f010": "relation",
        "f020": "relation",
    }
    assert (level.effect, level.after.mean / units[3]) == pytest.approx((5, 5), rel=0.1)
    assert (spread.effect, spread.after.std / units[7]) == pytest.approx((2, 4), rel=0.1)
    assert {(f.name, f.partner) for f in pair} == {("f010", "f020"), ("f020", "f010")}
    assert pair[0].effect == pytest.approx(0.9, abs=0.15)
    assert sum(feature.contribution for feature in features) == pytest.approx(1)


def test_holes_and_an_error_code_do_not_spoil_the_sizes():
    before, after = noise(devices=2, readings=300)
    after[:, 0] += 3
    before[::3], after[5], after[:, 2] = np.nan, 65535, np.nan
    (feature,) = differences(before, after)
    assert (feature.name, feature.after.mean) == ("f000", pytest.approx(3, abs=0.3))


def test_counters_are_compared_by_their_rates():
    rates = np.repeat([[20, 20], [20, 40]], 300, axis=0)
    totals = np.random.default_rng(0).poisson(rates).cumsum(axis=0) % 5000.0
    (feature,) = differences(totals[:300], totals[300:])
    assert (feature.name, feature.rate_per) == ("f001", "reading")
    assert (feature.before.mean, feature.after.mean) == pytest.approx((20, 40), rel=0.05)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"top": 1}, "f001"),
        ({"min_effect": 5}, "f001"),
        ({"feature_min_effect": {"f001": 12}}, "f000"),
    ],
)
def test_settings_narrow_the_list(options, expected):
    before, after = noise(devices=2, readings=300)
    assert kinds(differences(before, after + np.array([2, 9, 0]), **options)) == {expected: "level"}


@pytest.mark.parametrize(("old", "new"), [(0, 1), (1e-300, 1e300), (3e9, 3e9 + 1)])
def test_two_constants_differ_by_a_finite_effect(old, new):
    (feature,) = differences(np.full((50, 1), float(old)), np.full((50, 1), float(new)))
    assert feature.kind == "level"
    assert 0 < feature.effect < np.inf


def test_two_readings_prove_nothing():
    assert differences(np.zeros((2, 1)), np.ones((50, 1))) == ()
