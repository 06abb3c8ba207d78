"""A missing or stuck feature gets a notice and one for its end, and is no change."""

import numpy as np
import pytest

from tests.support.calibrated import (
    ONSET,
    SECOND,
    all_but_silent,
    blamed,
    findings_of,
    found_once,
    mostly,
    noise,
)


def told(episodes):
    return [(episode.feature, episode.kind, episode.ended, episode.index) for episode in episodes]


def spoilt(kind, start, stop):
    fleet = noise() + 20
    fleet[:, start:stop, 1] = np.nan if kind == "missing" else fleet[:, start : start + 1, 1]
    return fleet


@pytest.mark.parametrize("kind", ["missing", "stuck"])
@pytest.mark.parametrize("window", [16, 64, 100])
def test_an_episode_is_told_once_with_its_start_and_its_end(kind, window):
    changes, episodes = findings_of(spoilt(kind, 403, 705), window=window)
    assert all_but_silent(changes)
    assert mostly(
        told(own) == [("f001", kind, False, 403), ("f001", kind, True, 705)] for own in episodes
    )


def test_a_stuck_notice_gives_the_value_and_the_time():
    fleet = spoilt("stuck", 403, 1100)
    for values, (episode,) in zip(fleet, findings_of(fleet)[1], strict=True):
        assert (episode.value, episode.time) == (values[403, 1], 403 * SECOND)


@pytest.mark.parametrize("kind", ["missing", "stuck"])
def test_a_hiccup_is_neither_an_episode_nor_a_change(kind):
    changes, episodes = findings_of(spoilt(kind, 403, 423))
    assert all_but_silent(changes)
    assert not any(episodes)


@pytest.mark.parametrize("kind", ["missing", "stuck"])
def test_an_episode_does_not_blind_the_other_features(kind):
    fleet = spoilt(kind, ONSET - 20, 1100)
    fleet[:, ONSET:, 0] += 6
    changes = found_once(findings_of(fleet)[0], ONSET)
    assert mostly(blamed(change) == {"f000": "level"} for (change,) in changes)


@pytest.mark.parametrize("kind", ["missing", "stuck"])
def test_a_feature_is_watched_again_after_its_episode(kind):
    fleet = spoilt(kind, 403, 650)
    fleet[:, ONSET:, 1] += 6
    assert found_once(findings_of(fleet)[0], ONSET)


@pytest.mark.parametrize("value", [0, 85])
def test_a_jump_to_a_constant_is_a_change_and_not_a_stuck_sensor(value):
    fleet = noise() + 20
    fleet[:, ONSET:, 1] = value
    changes, episodes = findings_of(fleet)
    assert not any(episodes)
    assert mostly(
        (blamed(change), change.features[0].after.mean) == ({"f001": "level"}, value)
        for (change,) in found_once(changes, ONSET)
    )


def test_scattered_holes_get_no_notice_and_hide_no_change():
    fleet = noise()
    fleet[:, ONSET:, 1] += 8
    fleet[np.random.default_rng(1).random(fleet.shape) < 0.3] = np.nan
    changes, episodes = findings_of(fleet)
    assert not any(episodes)
    assert found_once(changes, ONSET, within=5)
