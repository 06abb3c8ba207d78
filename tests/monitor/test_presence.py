"""Silence, expiry and the limits."""

from swcpd_stream.monitor.interface import Partition
from tests.support.monitoring import DAY, HOUR, PARTITION, START, Feed, by_time, pump


def steady(device, count, **more):
    return pump(device, count, step_at=None, **more)


def test_silent_device_gets_one_notice_and_one_for_its_return():
    other, quiet = steady("other", 2000), steady("quiet", 2000)
    records = by_time(other, quiet[:300], quiet[1500:])
    feed = Feed().send(records[:1400])
    assert feed.episodes("silent") == [("quiet", False)]
    assert feed.notices[0].time == "2026-01-01T00:04:59.000Z"
    assert feed.devices("silent") == 1

    feed.send(records[1400:])
    assert feed.episodes("silent") == [("quiet", False), ("quiet", True)]
    assert feed.devices("silent") == 0
    assert feed.events == []


def test_hourly_bursts_are_no_silence():
    bursts = [r for hour in range(9) for r in steady("b", 5, start=START + hour * HOUR)]
    feed = Feed().send(by_time(steady("other", 480, period=60_000), bursts))
    assert feed.episodes("silent") == []


def test_silent_after_sets_the_patience():
    records = by_time(steady("other", 100), steady("quiet", 50))
    assert Feed(silent_after="20s").send(records).episodes("silent") == [("quiet", False)]
    assert Feed().send(records).episodes("silent") == []


def test_device_whose_clock_runs_ahead_silences_and_expires_nobody():
    right, ahead = steady("right", 100), steady("ahead", 10, start=START + 60 * DAY)
    stamps = [r["ts"] for r in right] + [right[-1]["ts"]] * 10
    feed = Feed().send(right + ahead, stamps=stamps)
    assert feed.notices == []
    assert None not in dict(feed.save()).values()


def test_expired_device_is_cleaned_away_and_starts_afresh():
    feed = Feed().send(steady("old", 300))
    feed.save()
    feed.send(steady("other", 10, start=START + 31 * DAY))
    assert dict(feed.save())[b"old"] is None
    assert feed.monitor.view("old") == []

    feed.send(steady("old", 10, start=START + 32 * DAY))
    assert feed.monitor.view("old")[0].readings == 10


def test_gap_longer_than_the_lifetime_warms_up_again_with_a_notice():
    records = pump(count=500) + pump(count=1000, start=START + 40 * DAY)[500:]
    feed = Feed().send(records)
    assert feed.events == []
    assert feed.episodes("restarted") == [("p7", False)]
    assert Feed(expire_after="50d").send(records).changes() == [("p7", "temp", 500)]


def test_device_past_the_limit_is_refused_and_the_others_go_on():
    feed = Feed(max_devices=2).send(by_time(pump("a"), pump("b"), pump("c")))
    assert {reason for _, reason in feed.refusals} == {"too_many_devices"}
    assert feed.outcomes == {"used": 1400, "refused": 700}
    assert feed.changes() == [("a", "temp", 500), ("b", "temp", 500)]


def test_expired_device_makes_room_before_it_is_cleaned_away():
    feed = Feed(max_devices=1, expire_after="1h").send(steady("old", 10))
    feed.send(steady("new", 10, start=START + 2 * HOUR))
    assert feed.refusals == []


def test_reading_past_the_feature_limit_is_refused_and_its_device_goes_on():
    records = pump()
    records[100] |= {"a": 1, "b": 2}
    feed = Feed(max_features=3).send(records)
    assert feed.refusals == [(100, "too_many_features")]
    assert feed.changes() == [("p7", "temp", 500)]


def test_device_on_two_partitions_earns_a_warning():
    feed = Feed().send(steady("p7", 5))
    for partition in (Partition("elsewhere", 1), Partition(PARTITION.topic, 1)):
        feed.monitor.open(partition)
        feed.send(steady("p7", 5), partition)
    assert feed.episodes("two_partitions") == [("p7", False)]


def test_census_gives_warm_up_and_the_false_events_that_the_budget_allows():
    feed = Feed(false_alarm_every=86_400, profile=[{"match": "b", "false_alarm_every": "2d"}])
    feed.send(by_time(steady("a", 1000), steady("b", 1000)[990:]))
    assert (feed.devices("watching"), feed.devices("warming_up")) == (1, 1)
    assert round(feed.monitor.census().false_events_per_day, 2) == 1.5
