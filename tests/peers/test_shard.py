"""A step waits for every partition of the input, and no order of records or restore shows."""

import random

import numpy as np
import pytest

from swcpd_stream.kafka.peers import decode, encode
from swcpd_stream.monitor.clock import DAY, MINUTE
from swcpd_stream.monitor.snapshot import unpack_object
from swcpd_stream.peers import shard as shards
from swcpd_stream.peers.shard import Progress, Shard, StoredShard
from tests.support.cohorts import hours, like_units, summaries, wind

LENGTH, SENDERS, STEPS = 15 * MINUTE, 3, 192


def reports(first_step=1000):
    """Each sender's records. It has two devices, and one of the first's has a fault."""
    rng = np.random.default_rng(2)
    fleet = like_units(rng, wind(rng, 2), count=2 * SENDERS)
    fleet["u0"][hours(1, 8, 5)] = 0
    sent = [[] for _ in range(SENDERS)]
    for step in range(STEPS):
        for number, own in enumerate(sent):
            members = [("@all", device) for device in list(fleet)[2 * number : 2 * number + 2]]
            values = [fleet[device][3 * step] for _, device in members]
            own.append(summaries(members, first_step + step, values))
            own.append(Progress(number, SENDERS, LENGTH, first_step + step))
    return sent


def in_step(sent):
    return [told for records in zip(*sent, strict=True) for told in records]


def play(log, shard=None, since=0):
    shard = shard or Shard(LENGTH, 30 * DAY)
    numbered = list(enumerate(log))[since:]
    return [found for at, told in numbered for found in shard.take(at, 100, decode(encode(told)))]


@pytest.mark.parametrize("seed", range(2))
def test_any_lag_and_any_restore_give_the_same_incidents(seed):
    rng, sent, log = random.Random(seed), reports(), []
    wanted = play(in_step(sent))
    assert [(one.device, one.outcome) for one in wanted][-1] == ("u0", "recovered")
    while any(sent):
        own, count = rng.choice(sent), rng.randrange(60)
        log += own[:count]
        del own[:count]
    for cut in rng.sample(range(len(log) // 2, len(log)), 3):
        first, second = Shard(LENGTH, 30 * DAY), Shard(LENGTH, 30 * DAY)
        found = play(log[:cut], first)
        second.load(stored := unpack_object(encode(first.store()), StoredShard))
        found += play(log, second, cut if stored.replay_from is None else stored.replay_from)
        assert found == wanted


def test_partition_that_says_nothing_delays_the_cohort_and_an_idle_one_does_not():
    log, idle = in_step(reports()[:2]), Progress(2, SENDERS, LENGTH, None)
    assert play([idle, *log, idle]) == []
    assert play([*log, idle, idle])[-1].outcome == "recovered"


def test_wait_for_a_dead_partition_is_bounded(monkeypatch):
    monkeypatch.setattr(shards, "MOST_BYTES", 2000)
    assert play(in_step(reports()[:2]))[-1].outcome == "recovered"


def test_incident_of_a_cohort_that_has_fallen_silent_is_lost_as_the_input_goes_on():
    log = in_step([own[: 2 * 140] for own in reports()])
    later = [Progress(number, SENDERS, LENGTH, 5000) for number in range(SENDERS)]
    last = play([*log, *later])[-1]
    assert (last.outcome, last.end_time[:10]) == ("lost", "1970-02-12")


def test_fleet_whose_clock_was_years_ahead_is_compared_again_once_it_is_set():
    wrong = in_step([own[:20] for own in reports(first_step=10**6)])
    assert play([*wrong, *in_step(reports())])[-1].outcome == "recovered"
