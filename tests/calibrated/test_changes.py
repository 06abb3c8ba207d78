"""A change gives one event, at its onset, that names what changed and by how much."""

import json
from dataclasses import asdict

import numpy as np
import pytest

from benchmarks.accuracy.steady import SIGNALS
from swcpd_stream import Detector, DetectorSettings, detect
from swcpd_stream.detection.methods import warm_up
from swcpd_stream.events import make_event
from tests.support.calibrated import (
    ONSET,
    SECOND,
    all_but_silent,
    blamed,
    changes_of,
    found_once,
    mostly,
    noise,
)


def typical(changes, read):
    return np.median([read(change.features[0]) for (change,) in changes])


@pytest.mark.parametrize("shift", [-4, 4, 50, 1e6])
def test_a_change_of_level_is_given_promptly_in_the_sensors_own_units(shift):
    fleet = noise()
    fleet[:, ONSET:, 1] += shift
    changes = found_once(changes_of(fleet * [1e4, 0.5, 1e-3] + [0, 70, 9]), ONSET, within=2)
    assert mostly(blamed(change) == {"f001": "level"} for (change,) in changes)
    assert mostly(change.detected_index <= ONSET + 36 for (change,) in changes)
    assert typical(changes, lambda f: f.before.mean) == pytest.approx(70, abs=0.1)
    assert typical(changes, lambda f: f.after.mean) == pytest.approx(70 + shift / 2, abs=0.2)
    assert typical(changes, lambda f: f.before.std) == pytest.approx(0.5, rel=0.15)
    assert typical(changes, lambda f: f.effect) == pytest.approx(shift, rel=0.2)
    for (change,) in changes:
        assert change.change_time == change.change_index * SECOND
        assert change.detected_time == change.detected_index * SECOND
        assert change.score >= change.threshold


@pytest.mark.parametrize("factor", [1 / 8, 6, 100])
def test_a_change_of_spread_is_given_as_the_log_of_its_ratio(factor):
    fleet = noise(devices=40)
    fleet[:, ONSET:, 1] *= factor
    changes = found_once(changes_of(fleet), ONSET, within=8)
    assert mostly(blamed(change) == {"f001": "spread"} for (change,) in changes)
    assert typical(changes, lambda f: f.effect) == pytest.approx(np.log2(factor), abs=0.4)
    assert typical(changes, lambda f: f.after.std) == pytest.approx(factor, rel=0.2)


def test_a_change_of_relation_names_both_features_as_partners():
    fleet = noise(4)
    sign = np.where(np.arange(fleet.shape[1]) < ONSET, 1, -1)
    fleet[..., 3] = 0.95 * sign * fleet[..., 0] + 0.31 * fleet[..., 3]
    changes = found_once(changes_of(fleet), ONSET, within=8)
    assert mostly(
        {(f.name, f.kind, f.partner) for f in change.features}
        == {("f000", "relation", "f003"), ("f003", "relation", "f000")}
        for (change,) in changes
    )
    assert typical(changes, lambda f: f.effect) == pytest.approx(-1.9, abs=0.25)


def test_one_feature_among_hundreds_is_found_and_named_alone():
    fleet = noise(300, devices=10, readings=900)
    fleet[:, ONSET:, 123] += 4
    changes = found_once(changes_of(fleet), ONSET, share=0.8)
    assert mostly(blamed(change) == {"f123": "level"} for (change,) in changes)


def test_a_shift_too_faint_for_any_one_feature_is_found_in_all_together():
    fleet = noise(100, devices=10, readings=900)
    fleet[:, ONSET:] += 0.6
    changes = found_once(changes_of(fleet), ONSET, within=8, share=0.8)
    assert mostly(change.features[0].effect > 0 for (change,) in changes)
    assert all_but_silent(changes_of(fleet[..., :1]))


def test_features_that_change_together_share_one_event_largest_first():
    fleet = noise(6)
    fleet[:, ONSET:, [4, 0, 2]] += [40, -15, 6]
    for top, expected in (5, ["f004", "f000", "f002"]), (2, ["f004", "f000"]):
        changes = found_once(changes_of(fleet, top=top), ONSET)
        assert mostly(list(blamed(change)) == expected for (change,) in changes)
        assert mostly(change.unlisted == 3 - len(expected) for (change,) in changes)
        for (change,) in changes:
            assert sum(feature.contribution for feature in change.features) == pytest.approx(1)


@pytest.mark.parametrize("window", [8, 10, 32, 100, 160])
def test_any_window_gives_one_event_at_the_onset(window):
    fleet = noise()
    fleet[:, ONSET:, 0] += 30
    changes = found_once(changes_of(fleet, window=window), ONSET, within=1)
    assert all(change.detected_index < ONSET + window for (change,) in changes)


@pytest.mark.parametrize(
    "signal",
    [
        "slow, AR(1) 0.9",
        "steady trends",
        "heavy tails, Student 2.5",
        "skew, log-normal",
        "coarse steps",
        "a flickering last digit",
        "lone error codes",
        "constants beside noise",
    ],
)
def test_a_plain_jump_is_found_on_an_awkward_signal(signal):
    fleet = SIGNALS[signal][1](np.random.default_rng(0), (20, 1100, 3))
    fleet[:, ONSET:, 1] += 150 if signal == "steady trends" else 30
    changes = found_once(changes_of(fleet), ONSET)
    assert mostly(blamed(change) == {"f001": "level"} for (change,) in changes)


def test_a_change_that_takes_a_while_is_still_one_event():
    fleet = noise(readings=1300)
    fleet[..., 0] += np.interp(np.arange(1300), [ONSET, ONSET + 100], [0, 30])
    assert mostly(len(own) == 1 for own in changes_of(fleet))


@pytest.mark.parametrize("feature", [0, 1], ids=["the same feature", "another feature"])
def test_a_huge_change_does_not_hide_the_next(feature):
    fleet = noise(readings=1200)
    fleet[:, ONSET:, 0] += 1e6
    fleet[:, ONSET + 130 :, feature] += 5
    changes = found_once(changes_of(fleet), ONSET, ONSET + 130)
    assert mostly(blamed(second) == {f"f00{feature}": "level"} for _, second in changes)


@pytest.mark.parametrize(
    ("offset", "unit", "shift"),
    [(3e9, 1e-3, 8), (0, 1e100, 8), (0, 1e-100, 8), (0, 1, 1e300), (0, 1e-300, 1e300)],
)
def test_extreme_values_give_one_event_of_finite_numbers(offset, unit, shift):
    fleet = noise()
    fleet[:, ONSET:, 0] += shift
    changes = found_once(changes_of(offset + unit * fleet), ONSET)
    assert mostly(blamed(change) == {"f000": "level"} for (change,) in changes)
    assert json.dumps([asdict(change) for (change,) in changes], allow_nan=False)


@pytest.mark.parametrize("unit", [1e300, 1e-300])
def test_a_feature_beyond_the_range_does_not_blind_the_others(unit):
    fleet = noise() * [unit, 1, 1]
    fleet[:, ONSET:, 1] += 8
    changes = found_once(changes_of(fleet), ONSET)
    assert mostly(blamed(change) == {"f001": "level"} for (change,) in changes)
    assert json.dumps([asdict(change) for (change,) in changes], allow_nan=False)


@pytest.mark.parametrize(("window", "readings"), [(8, 16), (10, 18), (64, 128), (100, 200)])
def test_warm_up_takes_at_most_two_windows(window, readings):
    values, detector = noise()[0], Detector(window=window)
    assert warm_up(DetectorSettings(window=window)) == readings
    detector.update_many(values[: readings - 1])
    assert not detector.is_warm
    detector.update(values[readings - 1])
    assert detector.is_warm


def test_a_plain_change_right_after_warm_up_is_found():
    fleet = noise(readings=300)
    fleet[:, 130:, 0] += 20
    assert found_once(changes_of(fleet), 130)


def test_a_change_during_warm_up_gives_no_event_and_hides_no_later_one():
    fleet = noise()
    fleet[:, 40:, 0] += 1000
    fleet[:, ONSET:, 0] += 8
    assert found_once(changes_of(fleet), ONSET)


def test_a_feature_that_appears_later_is_no_change_and_warms_up_alone():
    found = []
    for values in noise(devices=10, readings=1000):
        values[430:, 1] += 8
        values[ONSET:, 0] += 8
        readings = [dict(zip("abc", reading, strict=True)) for reading in values]
        for reading in readings[:400]:
            del reading["a"]
        found.append(detect(readings))
    changes = found_once(found, 430, ONSET, share=0.8)
    assert mostly([*blamed(first), *blamed(second)] == ["b", "a"] for first, second in changes)


@pytest.mark.parametrize(("strays", "shift"), [(2, -2), (6, -2), (6, 0.5)])
def test_the_strays_of_a_feature_that_mostly_stands_still_count_in_its_deviation(strays, shift):
    fleet = 32 + 0.005 * noise(1)
    places = ONSET - 5 - 4 * np.arange(strays)
    fleet[:, places, 0] += np.resize([1, -1], strays)
    fleet[:, ONSET:] += shift
    for values, (change,) in zip(fleet, changes_of(fleet), strict=True):
        before = values[change.detected_index - 63 : change.change_index]
        assert change.features[0].before.std == pytest.approx(before.std(), rel=0.05)


def test_error_codes_and_a_reading_caught_midway_stay_out_of_the_deviation():
    fleet = 20 + 0.1 * noise(1)
    fleet[:, ONSET:] += 10
    fleet[:, [ONSET - 20, ONSET - 9, ONSET], 0] = 85, -127, 24
    changes = found_once(changes_of(fleet), ONSET)
    assert typical(changes, lambda f: f.before.std) == pytest.approx(0.1, rel=0.15)
    assert typical(changes, lambda f: f.after.std) == pytest.approx(0.1, rel=0.15)


def test_the_summary_counts_the_features_that_top_cut_off():
    values = noise(12, devices=1)[0]
    values[ONSET:] += 20
    (change,) = detect(values, top=2)
    event = make_event("pump", "calibrated", change, {"file": "pump.csv", "line": 1})
    assert event.unlisted_features == 10
    assert event.summary.endswith(", and 11 other features changed too")


def test_a_change_out_of_a_constant_does_not_outrank_a_large_one():
    after = (np.arange(1100) >= ONSET)[:, None]
    woken, moved = after * (37 + 0.01 * noise(1, 3)), noise(1, 3) + 30 * after
    starts, steps = ([one.score for (one,) in changes_of(fleet)] for fleet in (woken, moved))
    assert 1 < min(starts) <= max(starts) < min(steps)
