"""What does not fit is refused, the same on every replay, and the rest goes on."""

import gc
import tracemalloc
import weakref
from itertools import pairwise

import numpy as np
import pytest

from swcpd_stream.monitor.interface import Partition
from tests.support.monitoring import PARTITION, START, Feed, by_time, pump

STEP = ("p7", "temp", 500)


def churn(seed, count=1500):
    """Devices that come and go, some to return with another feature, every ten seconds."""
    rng, records, awake = np.random.default_rng(seed), [], np.zeros(12, bool)
    for step in range(count // 5):
        awake ^= rng.random(12) < 0.04
        for number in np.flatnonzero(awake).tolist():
            names = [f"f{n}" for n in range(1 + number % 3 + step // 100)]
            values = dict(zip(names, rng.random(len(names)).tolist(), strict=True))
            records.append({"device": f"d{number}", "ts": START + step * 10_000} | values)
    return records


def fleet_of(feed):
    monitor, slots = feed.monitor, feed.monitor._partitions[PARTITION].slots
    return {
        name: (monitor._changes.readings(at).item(), monitor._fleet.features(slot).names)
        for name, slot in slots.items()
        if not monitor._presence.silences(at := np.array([slot]))[0].item()
    }


def with_budget(feed, budget):
    feed.monitor._memory.budget = budget
    return feed


CHURN = {"expire_after": "2m", "silent_after": "1m", "max_devices": 4}


@pytest.mark.parametrize("seed", range(3))
def test_which_devices_are_admitted_depends_on_the_records_alone(seed):
    records, rng = churn(seed), np.random.default_rng(seed)
    whole, feed, topic = Feed(**CHURN).send(records), Feed(**CHURN), []
    for start, stop in pairwise([0, *np.unique(rng.integers(1, len(records), 60)), len(records)]):
        feed.send(records[start:stop])
        topic += feed.save(limit=int(rng.integers(3)))
        if rng.random() < 0.5:
            offset, clock = feed.monitor.replay_point(PARTITION)
            earlier, feed = feed, Feed(clock, **CHURN).restore(topic)
            feed.offset = stop if offset is None else offset
            feed.send(records[feed.offset : stop])
            feed.refusals, feed.notices = earlier.refusals, earlier.notices
    assert 100 < len(whole.refusals) < len(records) - 100
    assert feed.refusals == whole.refusals
    assert sorted(n.id for n in feed.notices) == sorted(n.id for n in whole.notices)
    assert fleet_of(feed) == fleet_of(whole)


@pytest.mark.parametrize("seed", range(3))
def test_replay_refuses_the_same_whatever_memory_its_worker_has(seed):
    records, rng = churn(seed), np.random.default_rng(seed)
    settings = CHURN | {"max_devices": 99}
    feed, topic = Feed(**settings), []
    for start, stop in pairwise([0, *np.unique(rng.integers(1, len(records), 40)), len(records)]):
        with_budget(feed, rng.integers(5_000, 60_000)).send(records[start:stop])
        topic += feed.save(limit=int(rng.integers(3)))
        offset, clock = feed.monitor.replay_point(PARTITION)
        replay = with_budget(Feed(clock, **settings), rng.choice([1, 10**9])).restore(topic)
        replay.offset = stop if offset is None else offset
        assert fleet_of(replay.send(records[replay.offset : stop])) == fleet_of(feed)
    assert {reason for _, reason in feed.refusals} == {"too_many_devices", "too_many_features"}


def test_refusals_leave_the_state_topic_once_no_replay_needs_them():
    feed = Feed(max_devices=1).send(by_time(pump("a", 5), pump("b", 5)))
    ((key, value),) = feed.save(limit=0)
    assert value and feed.save(limit=0) == []
    assert dict(feed.save())[key] is None


def test_devices_beyond_the_memory_are_refused_and_watched_ones_go_on():
    records = pump()
    unique = [r | {"device": f"request-{i}"} for i, r in enumerate(records[450:451] * 500)]
    feed = with_budget(Feed(), 10**6).send(records[:450] + unique + records[450:])
    assert feed.changes() == [STEP]
    assert 100 < len(feed.refusals) < 490
    assert 0.8 * 10**6 < feed.monitor.census().state_bytes <= 10**6


def test_watched_device_goes_on_without_a_feature_that_does_not_fit():
    records = pump()
    feed = with_budget(Feed().send(records[:450]), 1).send([r | {"flow": 1} for r in records[450:]])
    assert feed.changes() == [STEP]
    assert (feed.outcomes, len(feed.refusals)) == ({"used": 700}, 250)


def test_max_memory_sets_the_budget():
    assert 10**8 < Feed(max_memory="600M").monitor.census().state_budget < 3 * 10**8


def test_long_array_of_a_wide_device_takes_little_memory(monkeypatch):
    monkeypatch.setattr("swcpd_stream.monitor.placement.MOST_VALUES", 2**14)
    feed = Feed(interval="1h").send(
        [{"device": "w", "ts": START} | {f"s{n}": 1 for n in range(500)}]
    )
    tracemalloc.start()
    feed.send([{"device": "w", "ts": list(range(START + 1, START + 5001)), "s0": [1.5] * 5000}])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert feed.outcomes == {"used": 5001}
    assert peak < 5000 * 500 * 8 / 4


@pytest.mark.parametrize("cut", [0, 1])
def test_array_that_is_too_long_for_its_devices_width_is_refused_and_the_device_goes_on(cut):
    wide = {"device": "w", "ts": START} | {f"s{n}": 1 for n in range(100)}
    long = {"device": "w", "ts": list(range(START + 1, START + 202)), "s0": [1] * 201}
    records = [wide, long, wide | {"ts": START + 1000}]
    feed = Feed(max_record_bytes=10_000).send(records[:cut]).send(records[cut:])
    assert feed.refusals == [(1, "record_too_large")]
    assert feed.outcomes == {"used": 2, "refused": 201}


def test_keys_that_hold_ever_new_ids_are_refused_and_the_real_features_go_on():
    records = [r | {f"job-{i}": {"load": 1}} for i, r in enumerate(pump())]
    whole, split = Feed().send(records), Feed().send(records[:100]).send(records[100:200])
    assert len(whole.judged("p7").names) < 200
    assert STEP in whole.changes()
    assert len(whole.refusals) > 500
    assert split.send(records[200:]).refusals == whole.refusals


def test_device_that_sends_many_features_one_at_a_time_gets_them_all_in_the_end(monkeypatch):
    monkeypatch.setattr("swcpd_stream.monitor.placement.MOST_WIDENINGS", 10)
    records = [{"device": "plc", "ts": START + i * 1000, f"f{i % 20}": i} for i in range(300)]
    assert len(Feed().send(records).judged("plc").names) == 20


def test_closed_partition_frees_its_pools_without_the_garbage_collector():
    feed = Feed().send(pump(count=100))
    tables = [weakref.ref(pool.table) for pool in feed.monitor._changes.pools.values()]
    gc.disable()
    try:
        feed.monitor.close(PARTITION)
        assert [table() for table in tables] == [None]
    finally:
        gc.enable()


@pytest.mark.parametrize("cut", [450, 560], ids=["well", "in an incident"])
def test_partitions_that_come_and_go_leave_nothing_beside_the_devices_that_stay(cut):
    records, other = pump(), Partition("sensors", 1)
    feed = Feed().send(records[:cut])
    assert bool(feed.incidents) == (cut > 500)
    for turn in range(5):
        feed.monitor.open(other)
        feed.send([{"device": f"d{n}", f"a{turn}-{n}": 1, "b": 2} for n in range(50)], other)
        feed.monitor.close(other)
    (pool,) = feed.monitor._changes.pools.values()
    assert (pool.table.end, len(pool.name_sets), len(feed.monitor._fleet.feature_sets)) == (1, 1, 2)
    alone, after = Feed().send(records), feed.send(records[cut:])
    assert [e.features for e in after.events] == [e.features for e in alone.events]
    assert [i.features for i in after.incidents] == [i.features for i in alone.incidents]
    assert len(after.monitor.census().worst) == len(alone.monitor.census().worst) == 1
