"""`min_effect` drops what is too small to matter, and `max_drift` sees what is too slow."""

import numpy as np
import pytest

from tests.support.calibrated import (
    ONSET,
    all_but_silent,
    blamed,
    changes_of,
    found_once,
    mostly,
    noise,
)


def two_shifts():
    """f000 moves by 5 deviations, or 500 units, and f001 by 20 deviations, or 2 units."""
    fleet = noise()
    fleet[:, ONSET:, :2] += [5, 20]
    return fleet * [100, 0.1, 1]


def creeping(distance):
    fleet = noise(2, devices=10, readings=5000) + 70
    fleet[..., 0] += np.interp(np.arange(5000), [500, 5000], [0, distance])
    return fleet


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"f000", "f001"}),
        ({"min_effect": 10}, {"f001"}),
        ({"feature_min_effect": {"f001": 3}}, {"f000"}),
        ({"feature_min_effect": {"f*": 100}}, {"f000"}),
        ({"feature_min_effect": {"f*": 1000, "f001": 1}}, {"f001"}),
        ({"min_effect": 100, "feature_min_effect": {"f000": 300}}, {"f000"}),
    ],
)
def test_only_features_that_changed_enough_are_listed(options, expected):
    changes = found_once(changes_of(two_shifts(), **options), ONSET)
    assert mostly(set(blamed(change)) == expected for (change,) in changes)


@pytest.mark.parametrize("options", [{"min_effect": 40}, {"feature_min_effect": {"*": 1000}}])
def test_a_change_too_small_in_every_feature_gives_no_event(options):
    assert all_but_silent(changes_of(two_shifts(), **options))


def test_a_dropped_change_does_not_silence_one_that_matters():
    fleet = noise()
    fleet[:, ONSET - 45 :, 0] += 5
    fleet[:, ONSET:, 1] += 40
    assert found_once(changes_of(fleet, min_effect=15), ONSET)


def test_creep_gives_no_event_without_a_limit_or_within_it():
    assert all_but_silent(changes_of(creeping(10)))
    assert all_but_silent(changes_of(creeping(10), max_drift={"f000": 12, "f001": 2}))


@pytest.mark.parametrize("way", [1, -1])
def test_creep_gives_an_event_each_time_it_has_covered_the_limit(way):
    for changes in changes_of(creeping(way * 10), max_drift={"f*": 4}):
        assert [blamed(change) for change in changes] == [{"f000": "drift"}] * 2
        first, second = (change.features[0] for change in changes)
        assert changes[0].detected_index == pytest.approx(2300, abs=450)
        assert first.before.mean == pytest.approx(70, abs=0.8)
        assert first.after.mean - first.before.mean == pytest.approx(way * 4.3, abs=0.7)
        assert first.effect * way > 0
        assert second.before == first.after


def test_a_jump_beyond_the_limit_is_not_reported_again_as_drift():
    fleet = noise()
    fleet[:, ONSET:, 0] += 20
    changes = found_once(changes_of(fleet, max_drift={"f000": 4}), ONSET)
    assert mostly(blamed(change) == {"f000": "level"} for (change,) in changes)


def test_noise_far_wider_than_the_limit_is_no_drift():
    changes = changes_of(30 * noise(1, devices=10, readings=3000), max_drift={"f000": 3})
    assert sum(map(len, changes)) <= 3


def test_settling_during_warm_up_is_no_drift():
    fleet = noise()
    fleet[:, 50:, 0] += 20
    assert all_but_silent(changes_of(fleet, max_drift={"f000": 5}))


def test_the_limit_of_a_counter_is_on_its_rate():
    fleet = (creeping(6)[..., :1] * 10).cumsum(axis=1)
    for (change,) in changes_of(fleet, max_drift={"f000": 40}):
        (feature,) = change.features
        assert (feature.kind, feature.rate_per) == ("drift", "second")
        assert (feature.before.mean, feature.after.mean) == pytest.approx((700, 742), abs=12)
