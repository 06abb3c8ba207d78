"""What statuses tell of a device, and when they come."""

import json
from collections import Counter

import numpy as np
import pytest

from swcpd_stream.events import encode, format_time
from swcpd_stream.monitor import statuses
from tests.support.monitoring import DAY, HOUR, PARTITION, START, Feed, by_time, in_batches, oven
from tests.support.schemas import validate

MINUTE = 60_000


def last(feed, device="oven"):
    return [status for status in feed.statuses if status.device == device][-1]


@pytest.mark.parametrize("size", [7, 1300])
def test_each_quarter_of_an_hour_has_a_status_with_its_extremes_and_its_band(size):
    records = oven()
    records[701]["temp"] = records[702]["temp"] = None
    feed = in_batches(Feed(), records, size)

    indices = [status.index for status in feed.statuses]
    assert indices[0] == 0
    assert max(np.diff(indices)) == 3
    assert len(indices) < 1300 / 3 + 6
    for before, status in zip([-1, *indices], feed.statuses, strict=False):
        told = status.features[0]
        if values := [r["temp"] for r in records[before + 1 : status.index + 1] if r["temp"]]:
            assert (told.value, told.min, told.max) == (values[-1], min(values), max(values))
        assert status.time == format_time(records[status.index]["ts"] * 1000)
    first, newest = feed.statuses[0], feed.statuses[-1]
    assert (first.state, first.features[0].expected) == ("learning", None)
    assert first.learnt < newest.learnt == 1
    assert (newest.state, newest.features[0].score) == ("watching", 0)
    assert 40 < newest.features[0].expected.low < 49 < 51 < newest.features[0].expected.high < 60
    for status in (first, newest):
        validate("status", json.loads(encode(status)))


@pytest.mark.parametrize("size", [11, 1300])
def test_status_lists_just_the_incidents_that_were_open_at_its_record(size):
    feed = in_batches(Feed(), oven(hot=range(1000, 1100)), size)

    opened, ended = feed.incidents[0], feed.incidents[-1]
    assert (opened.state, ended.state) == ("open", "ended")
    for status in feed.statuses:
        is_open = opened.source["offset"] <= status.source["offset"] < ended.source["offset"]
        assert status.incidents == [opened.incident] * is_open
    told = next(status for status in feed.statuses if status.index > 1050).features[0]
    assert told.score > 1
    assert told.value > told.expected.high


def test_open_incidents_are_told_every_ten_seconds_in_turn_within_the_cap(monkeypatch):
    monkeypatch.setattr(statuses, "MOST_A_SECOND", 2)
    ovens = [oven(f"o{n}", 1060, range(1000, 1060), seed=n) for n in range(4)]
    records = by_time(*ovens, oven("well", 1060, seed=9))
    feed = Feed(status_every="10y").send(records[: 5 * 1040])
    told = []
    for step, seconds in enumerate([5, 5, 1, 1], 1040):
        feed.now, feed.statuses = feed.now + seconds, []
        told.append([one.device for one in feed.send(records[5 * step :][:5]).statuses])
    assert [*map(len, told)] == [0, 2, 2, 0]
    assert sorted(told[1] + told[2]) == ["o0", "o1", "o2", "o3"]


def test_last_reading_of_a_burst_is_told_though_no_other_follows():
    records = oven(count=1045, hot=range(1000, 1045))
    feed = Feed(status_every="10y").send(records[:1040]).send(records[1040:])
    assert feed.monitor.idle(PARTITION, 5, {}) == []
    feed.now += 10
    assert [one.index for one in feed.monitor.idle(PARTITION, 10, {})] == [1044]
    feed.now += 10
    assert feed.monitor.idle(PARTITION, 20, {}) == []


def test_devices_in_step_are_not_all_due_at_once():
    feed = Feed().send(by_time(*(oven(f"o{n}", 31, period=MINUTE) for n in range(150))))
    assert max(Counter(status.index for status in feed.statuses if status.index).values()) < 25


def test_worker_that_is_far_behind_gives_fewer_statuses_and_hides_no_peak(monkeypatch):
    monkeypatch.setattr(statuses, "MOST_VALUES", 100)
    records = oven()
    feed = Feed().send(records)
    assert 20 < len(feed.statuses) < 60
    assert feed.statuses[-1].index > 1296
    assert max(one.features[0].max or 0 for one in feed.statuses) == max(r["temp"] for r in records)


def test_pause_and_its_end_are_told_at_once():
    feed, records = Feed(when="v > 0", status_every="10y"), oven(count=30)
    for record in records[10:20]:
        record["v"] = 0
    assert [one.state for one in in_batches(feed, records, 5).statuses] == [
        "learning",
        "paused",
        "paused",
        "learning",
    ]


def test_counter_is_told_by_its_rate():
    records = oven()
    for number, record in enumerate(records):
        record["v"] += 600 * number
    told = Feed().send(records).statuses[-1].features[1]
    assert (round(told.value, 1), told.rate_per) == (2, "second")
    assert told.expected.low < told.value < told.expected.high < 3


def test_device_that_dies_is_silent_once_with_its_last_reading_until_it_is_back():
    records = by_time(oven(count=100), oven("fan", 140))
    feed = in_batches(Feed(), records, 5)
    (silent,) = [status for status in feed.statuses if status.state == "silent"]
    assert (silent.device, silent.usually_silent, silent.index) == ("oven", False, 99)
    assert silent.time == format_time((START + 99 * 5 * MINUTE) * 1000)
    assert silent.features[0].value == oven(count=100)[-1]["temp"]
    assert last(feed.send(oven(count=141)[-1:])).state == "learning"


def test_device_that_is_alone_in_its_partition_falls_silent_by_the_wall_clock():
    feed = Feed().send(oven(count=100))
    told = [feed.monitor.idle(PARTITION, minutes * 60, {}) for minutes in (20, 40, 60)]
    assert [[status.state for status in one] for one in told] == [[], ["silent"], []]


def test_muted_silence_pages_nobody():
    feed = Feed(mute="silent").send(by_time(oven(count=100), oven("fan", 140)))
    assert (last(feed).state, last(feed).usually_silent) == ("silent", True)


def test_forgotten_device_has_a_last_status():
    feed = Feed(expire_after="1d")
    in_batches(feed, by_time(oven(count=50), oven("fan", 400)), 50)
    assert [one.device for one in feed.statuses if one.expired] == ["oven"]
    assert last(feed).expired


def shifts(days, works, until=None):
    """An oven that sends while it works, beside a fan that always does. It starts on Thursday."""
    count = days * 96
    own = oven(count=until or count, period=15 * MINUTE)
    kept = [one for one in own if works(*divmod((one["ts"] - START) / HOUR, 24))]
    return by_time(kept, oven("fan", count, period=15 * MINUTE))


def pages(records, feed=None):
    """The hours at which the oven became silent against its habit."""
    feed, hours = feed or Feed(incidents=False), []
    for start in range(0, len(records), 8):
        feed.statuses = []
        feed.send(batch := records[start : start + 8])
        if any(one.state == "silent" and not one.usually_silent for one in feed.statuses):
            hours.append((batch[-1]["ts"] - START) / HOUR)
    return hours


def by_day(day, hour):
    return 6 + day % 2 / 2 <= hour < 18 + day % 3 / 2


def test_device_that_sleeps_at_night_pages_on_its_first_night_alone():
    feed = Feed(incidents=False)
    assert [hour // 24 for hour in pages(shifts(7, by_day), feed)] == [0]
    assert (feed.devices("asleep"), feed.devices("silent")) == (1, 0)


@pytest.mark.parametrize(("dies", "soonest", "latest"), [(8, 8, 14), (22, 30, 36)])
def test_sleeper_that_dies_pages_within_hours_of_when_it_should_send(dies, soonest, latest):
    records = shifts(7, by_day, until=5 * 96 + 4 * dies)
    earlier = [one for one in records if one["ts"] < START + 4.5 * DAY]
    feed = Feed(incidents=False)
    (hour,) = pages(records[len(earlier) :], feed.send(earlier))
    assert soonest < hour - 5 * 24 < latest


def test_weekend_is_usual_from_the_second_on():
    hours = pages(shifts(19, lambda day, hour: by_day(day, hour) and day % 7 not in (5, 6)))
    assert [hour // 24 for hour in hours] == [0, 5]


@pytest.mark.parametrize(("dies", "days"), [(99, []), (8.5, [8])])
def test_new_device_keeps_the_hours_of_its_like_from_its_first_night(dies, days):
    records = shifts(15, lambda day, hour: by_day(day, hour) and day % 7 not in (5, 6))
    old = [one | {"rpm": 9} if one["device"] == "fan" else one for one in records]
    new = [
        one | {"device": "new"}
        for one in records
        if one["device"] == "oven" and 8 <= (one["ts"] - START) / DAY < dies
    ]
    hours = pages(by_time(old, new))
    assert [hour // 24 for hour in hours] == [0, 5, *days]


def test_many_breaks_do_not_crowd_out_the_weekend():
    def works(day, hour):
        return 6 <= hour < 22 and hour % 4 >= 1 and day % 7 not in (5, 6)

    own = [one for one in oven(count=19 * 288) if works(*divmod((one["ts"] - START) / HOUR, 24))]
    feed = Feed(incidents=False, silent_after="30m")
    records = by_time(own, oven("fan", 19 * 96, period=15 * MINUTE))
    earlier = [one for one in records if one["ts"] < START + 11 * DAY]
    assert pages(records[len(earlier) :], feed.send(earlier)) == []


def test_one_outage_excuses_no_later_death():
    records = shifts(9, lambda day, hour: not (day == 2 and 10 <= hour < 14), until=6 * 96 + 41)
    assert [hour // 24 for hour in pages(records)] == [2, 6]


def inverter(days, dead_from=None):
    records = oven(count=days * 288)
    for number, record in enumerate(records):
        record["total"] = 5000
        if not 60 <= number % 288 < 252:
            record["temp"] = record["v"] = None
        if dead_from and number >= dead_from:
            record["v"] = None
    return records


@pytest.mark.parametrize("size", [37, 10_000])
def test_features_that_go_missing_each_night_are_told_of_once_and_when_they_stay_away(size):
    feed = in_batches(Feed(), inverter(7, dead_from=5 * 288), size)
    told = [(one.feature, one.ended, one.source["offset"] // 288) for one in feed.notices]
    assert [one for one in told if one[2] > 1] == [("v", False, 5)]
    assert len(told) == 5
    assert feed.notices == Feed().send(inverter(7, dead_from=5 * 288)).notices
