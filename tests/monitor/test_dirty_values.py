"""Error codes, angles, and the notices that a user has no use for."""

from itertools import pairwise

import numpy as np
import pytest

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.monitor.error_codes import PERIOD
from swcpd_stream.settings.load import settings_from
from tests.support.monitoring import START, Feed, by_time, pump

T = np.arange(900)
BURSTS = (T % 70 >= 58) & (T >= 40)


def records(device="p7", **features):
    rows = zip(*(np.asarray(values, float).tolist() for values in features.values()), strict=True)
    return [
        {"device": device, "ts": START + 1000 * i, **dict(zip(features, row, strict=True))}
        for i, row in enumerate(rows)
    ]


def noise(mean, size, seed=0, count=None, decimals=2):
    return np.random.default_rng(seed).normal(mean, size, count or len(T)).round(decimals)


@pytest.mark.parametrize(
    "code", [-127, 85, 65_535, -9999, -999.9, float(np.float32(-999.9)), 3276.7, 3.4028235e38]
)
def test_bursts_of_an_error_code_neither_alarm_nor_hide_a_step(code):
    temp = np.where(BURSTS, code, noise(21, 0.2) + 2 * (T >= 720))
    feed = Feed().send(records(temp=temp))
    assert feed.changes() == [("p7", "temp", 720)]
    assert feed.events[0].features[0].after.mean == pytest.approx(23, abs=0.3)
    assert feed.error_codes == BURSTS.sum()


@pytest.mark.parametrize(
    "values",
    [
        np.full(len(T), 85),
        noise(85, 1, decimals=0),
        noise(85, 0.3, decimals=1),
        np.minimum(20 + T / 8, 85),
        np.select([T < 200, T < 400, T < 600], [20, 50, 60], 85),
        np.where(T % 100 < 50, 0, 255),
        np.where(T % 100 < 50, 0, 65_535),
        65_000 + T,
        np.where(T, noise(-127, 1, decimals=0), -126),
    ],
    ids=[
        "constant",
        "whole",
        "fine",
        "clamped",
        "setpoint",
        "dimmer",
        "switch",
        "counter",
        "radio",
    ],
)
def test_sensor_that_really_reads_a_code_keeps_its_readings(values):
    assert Feed().send(records(x=values)).error_codes == 0


@pytest.mark.parametrize("size", [1, 2, 900])
@pytest.mark.parametrize("climb", [[60, 240, 700, 999.9], [-20, -70, -127]], ids=["up", "down"])
def test_the_end_of_a_scale_that_was_reached_by_climbing_is_no_code(climb, size):
    dust = np.r_[noise(12, 2, count=40), climb, [climb[-1]] * 9, 12, climb[-1], 12, 65_535, 65_535]
    feed, stream = Feed(), records(dust=dust)
    for start in range(0, len(stream), size):
        feed.send(stream[start : start + size])
    assert feed.error_codes == 2


def test_machine_that_has_long_stood_still_is_not_taken_for_a_switch():
    rpm = np.r_[noise(1480, 6, count=40), np.zeros(2 * PERIOD), 65_535, 0]
    assert Feed().send(records(rpm=rpm)).error_codes == 1


def test_named_code_beyond_32_bits_masks_only_itself():
    assert Feed(error_codes=[1e300]).send(records(x=[1, 1e300, 1e200])).error_codes == 1


def test_code_before_the_first_real_reading_does_not_make_later_ones_credible():
    temp = np.where(BURSTS | (T == 0), 85, noise(21, 0.2))
    assert Feed().send(records(temp=temp)).error_codes == BURSTS.sum()


def test_one_wild_reading_makes_codes_credible_for_two_periods_at_most():
    temp = noise(21, 0.2, count=2 * PERIOD + 100)
    temp[10], temp[20], temp[-10] = 1e6, 85, 85
    assert Feed().send(records(temp=temp)).error_codes == 1


def test_code_that_lasts_is_a_missing_feature():
    temp = np.where((T > 300) & (T < 600), -127, noise(21, 0.2))
    feed = Feed().send(records(temp=temp, rpm=noise(1480, 6, seed=1)))
    assert (feed.events, feed.episodes("missing")) == ([], [("p7", False), ("p7", True)])


@pytest.mark.parametrize("setting", ["-888,temp=0", [-888, {"temp": [0, 1]}], {"*": -888, "t*": 0}])
def test_named_codes_apply_to_their_features_alone(setting):
    temp = np.where(BURSTS, 0, noise(21, 0.2))
    flow = np.select([T == 5, T >= 700], [-888, 0], noise(30, 0.3, seed=1))
    feed = Feed(error_codes=setting).send(records(temp=temp, flow=flow))
    assert feed.changes() == [("p7", "flow", 700)]
    assert feed.error_codes == BURSTS.sum() + 1


def test_guessing_can_be_switched_off():
    temp = np.where(BURSTS, -9999, noise(21, 0.2))
    assert Feed(guess_error_codes=False).send(records(temp=temp)).error_codes == 0


@pytest.mark.parametrize("settings", [{}, {"interval": "2s", "window": 32}])
def test_wind_that_sways_about_north_has_not_changed_and_a_turn_has(settings):
    course = noise(350, 6) + 12 * np.sin(T / 140) + 70 * (T >= 720)
    course[300] += 180
    feed = Feed(angle="wind*", **settings).send(records(wind_dir=course % 360))
    (event,) = feed.events
    (turn,) = event.features
    assert event.change_time == "2026-01-01T00:12:00.000Z"
    assert (turn.before.mean, turn.after.mean) == pytest.approx((339, 49), abs=5)
    assert event.summary.startswith("wind_dir turned from 3")


def test_angle_that_goes_full_circle_never_jumps():
    course = noise(0, 3, count=4000) + np.arange(4000) / 5
    feed = Feed(angle="dir", incidents=False).send(records(dir=course % 360))
    assert feed.events == []
    assert feed.judged("p7").values[-1] == pytest.approx(course[-1])


def test_batches_and_restarts_change_neither_codes_nor_angles():
    rng, count, fleet = np.random.default_rng(3), PERIOD + 300, []
    for seed in range(3):
        temp = noise(60, 1, seed, count, decimals=1) + np.arange(count) / 90
        temp = np.where(rng.random(count) < 0.1, rng.choice([85, -127, np.nan], count), temp)
        course = np.where(rng.random(count) < 0.1, np.nan, noise(0, 9, seed, count).cumsum() % 360)
        fleet.append(records(f"d{seed}", temp=temp, dir=course)[seed * 7 :])
    sent = [{k: v for k, v in record.items() if v == v} for record in by_time(*fleet)]
    whole, split, codes, topic = Feed(angle="dir").send(sent), Feed(angle="dir"), 0, {}
    for start, stop in pairwise(sorted({0, len(sent), *rng.integers(len(sent), size=60).tolist()})):
        codes += split.send(sent[start:stop]).error_codes
        topic.update(split.save())
        traces, split = split.traces, Feed(angle="dir").restore(topic.items())
        split.offset, split.traces = stop, traces

    assert 0 < codes == whole.error_codes
    for device in ("d0", "d1", "d2"):
        np.testing.assert_array_equal(*(f.judged(device).values for f in (split, whole)))


@pytest.mark.parametrize(
    ("mute", "left"),
    [
        ([], {"rpm", "temp"}),
        ("missing=r*", {"temp"}),
        ("missing", set()),
        ("stuck", {"rpm", "temp"}),
    ],
)
def test_notices_are_muted_by_kind_and_feature(mute, left):
    sent = [
        record | {"flow": 1.0} | ({"rpm": None, "temp": None} if i > 300 else {})
        for i, record in enumerate(pump())
    ]
    assert {notice.feature for notice in Feed(mute=mute).send(sent).notices} == left


@pytest.mark.parametrize(
    ("mute", "remedy"), [("stuk", "nearest is stuck"), ("silent=x", "profile")]
)
def test_notice_that_cannot_be_muted_is_refused(mute, remedy):
    with pytest.raises(FixSettingsError, match=remedy):
        settings_from({"mute": mute})
