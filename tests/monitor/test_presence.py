"""Silence, expiry and the limits."""

import pytest

from swcpd_stream.monitor.interface import FILES, Partition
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


def ahead(count, by, period=1000):
    return steady("wrong", count, start=START + by, period=period)


def as_one_record(records):
    return [{"device": "wrong"} | {key: [r[key] for r in records] for key in ("ts", "temp")}]


@pytest.mark.parametrize(
    "wrong",
    [
        ahead(1, 5 * HOUR),
        ahead(500, 5 * HOUR),
        ahead(500, 40 * DAY),
        as_one_record(ahead(3, 40 * DAY)),
        as_one_record(ahead(60, DAY, period=23 * HOUR)),
        ahead(500, -35 * DAY),
        ahead(5, 5000 * DAY),
    ],
    ids=["once", "hours", "weeks", "array", "array of days", "behind", "years"],
)
def test_no_one_device_moves_the_clock(wrong):
    healthy = by_time(pump("a"), pump("b", seed=1), steady("quiet", 250))
    feed = Feed().send(healthy[:900] + wrong + healthy[900:])
    assert sorted(feed.changes()) == [("a", "temp", 500), ("b", "temp", 500)]
    # The clock neither ran ahead nor stood still afterwards.
    assert [(n.device, n.kind) for n in feed.notices if n.device != "wrong"] == [
        ("quiet", "silent")
    ]


@pytest.mark.parametrize(
    "wrong",
    [
        ahead(300, 6 * HOUR, period=6 * HOUR),
        as_one_record(ahead(50_000, 360_000, period=60_000)),
        [r | {"device": f"gateway-{i}"} for i, r in enumerate(ahead(9, 40 * DAY))],
    ],
    ids=["a racing clock", "a long array", "many devices"],
)
def test_device_that_is_still_sending_never_expires(wrong):
    healthy = pump()
    feed = Feed(features="temp").send(healthy[:450] + wrong + healthy[450:])
    assert ("p7", "temp", 500) in feed.changes()
    assert feed.episodes("restarted") == []


def test_wrong_first_record_does_not_stop_the_clock():
    records = ahead(1, 40 * DAY) + by_time(steady("a", 700), steady("quiet", 250))
    assert ("quiet", False) in Feed().send(records).episodes("silent")


def test_device_that_uploads_an_old_buffer_keeps_its_history():
    old, live = pump("old", start=START - 35 * DAY), by_time(*(steady(d, 9) for d in "abc"))
    assert Feed().send(old[:450] + live + old[450:]).changes() == [("old", "temp", 500)]


@pytest.mark.parametrize("others", [1, 2, 5])
def test_slow_fleet_notices_silence_and_expiry_in_their_time(others):
    fleet = [steady(f"d{n}", 120, period=HOUR) for n in range(others)]
    records = by_time(steady("quiet", 20, period=HOUR), *fleet)
    notices = Feed(expire_after="2d", silent_after="90m").send(records).notices
    assert [(n.device, n.kind) for n in notices] == [("quiet", "silent"), ("quiet", "restarted")]
    silent, expired = ((records[n.source["offset"]]["ts"] - START) / HOUR - 19 for n in notices)
    assert 1.5 < silent <= 4 and 48 < expired <= 51


def test_only_device_gets_notices_for_its_own_gap():
    records = steady("p7", 100) + steady("p7", 100, start=START + 2 * HOUR)
    assert Feed().send(records).episodes("silent") == [("p7", False), ("p7", True)]


@pytest.mark.parametrize("later", [[], steady("untimed", 1, start=START + 200_000)])
def test_device_whose_record_has_no_time_can_fall_silent(later):
    records = [{"device": "untimed", "temp": 1}, *steady("other", 200), *later]
    first = Feed(silent_after="1m").send(records).notices[0]
    assert (first.device, first.kind, first.time) == ("untimed", "silent", None)


def test_expired_device_gets_one_notice_is_cleaned_away_and_starts_afresh():
    feed = Feed(expire_after="1h").send(steady("old", 300))
    feed.save()
    feed.send(steady("other", 70, period=60_000))
    assert feed.episodes("restarted") == [("old", False)]
    assert dict(feed.save())[b"old"] is None
    assert feed.monitor.census().devices == {PARTITION: 1}

    feed.send(steady("old", 10, start=START + 70 * 60_000))
    assert feed.readings("old") == 10
    assert len(feed.episodes("restarted")) == 1


def test_shorter_lifetime_gives_its_notices_too():
    first = Feed().send(by_time(steady("old", 10), steady("other", 100, period=60_000)))
    saved, clock = first.save(), first.monitor.replay_point(PARTITION).clock
    feed = Feed(clock, expire_after="1h").restore(saved)
    feed.offset = first.offset
    feed.send(steady("other", 1, start=START + 100 * 60_000))
    assert feed.episodes("restarted") == [("old", False)]


def test_gap_longer_than_the_lifetime_warms_up_again_with_a_notice():
    records = pump(count=500) + pump(count=1000, start=START + 40 * DAY)[500:]
    feed = Feed().send(records)
    assert feed.events == []
    assert feed.episodes("restarted") == [("p7", False)]
    assert Feed(expire_after="50d").send(records).changes() == [("p7", "temp", 500)]


@pytest.mark.parametrize(("neighbours", "onset"), [(0, 800), (2, 500)])
def test_indices_go_on_through_a_gap_unless_the_device_expired_in_it(neighbours, onset):
    others = [pump(f"o{n}", 400, None, n, period=20_000) for n in range(neighbours)]
    records = by_time(pump(count=300), pump(start=START + 2 * HOUR), *others)
    worker, backtest = Feed(expire_after="1h").send(records), Feed(expire_after="1h")
    backtest.monitor.open(FILES)
    assert worker.changes() == [("p7", "temp", onset)]
    assert backtest.send(records, FILES).events == worker.events


def test_device_past_the_limit_is_refused_and_the_others_go_on():
    feed = Feed(max_devices=2).send(by_time(pump("a"), pump("b"), pump("c")))
    assert {reason for _, reason in feed.refusals} == {"too_many_devices"}
    assert feed.outcomes == {"used": 1400, "refused": 700}
    assert feed.changes() == [("a", "temp", 500), ("b", "temp", 500)]


def test_expired_device_makes_room_before_it_is_cleaned_away():
    feed = Feed(max_devices=1, expire_after="1h").send(steady("old", 10))
    feed.send(steady("new", 70, period=60_000))
    assert (len(feed.refusals), feed.readings("new")) == (61, 9)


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
