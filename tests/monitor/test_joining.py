"""Tags that are joined in batches give what the rule gives a tag at a time."""

from itertools import pairwise

import msgspec
import numpy as np
import pytest

from swcpd_stream.monitor import joining
from swcpd_stream.monitor.fleet import Fleet
from swcpd_stream.monitor.interface import FILES, Results, no_records
from swcpd_stream.monitor.partitions import PartitionState
from swcpd_stream.monitor.stream import Stream
from swcpd_stream.readings.batch import NO_TIME, Block, Readings
from swcpd_stream.settings.load import settings_from
from tests.support.monitoring import HOUR, PARTITION, Feed, as_tags, pump

KINDS = [("a",), ("b",), ("c",), ("d", "e"), ("a", "f")]
DEVICES = 12


def tags(rng, mess):
    """(device, time, kind, value) in arrival order. Each device has habits of its own."""
    arrivals = []
    for device in range(DEVICES):
        period, jitter = rng.choice([100, 400, 600, 1000, 10**6]), rng.choice([0, 0, 20, 300])
        share, shuffled, kinds = rng.choice([1, 1, 0.6]), rng.random() < 0.3, rng.integers(2, 5)
        for step in range(40):
            for kind in rng.permutation(kinds) if shuffled else range(kinds):
                time = (10**9 + step * period + int(rng.integers(jitter + 1))) * 1000
                if rng.random() < mess:
                    time += int(rng.choice([-period, -3 * period, 5 * HOUR, 50 * HOUR])) * 1000
                tag = [device, NO_TIME if rng.random() < mess / 4 else time, kind, rng.integers(3)]
                tag[2] = 4 if rng.random() < mess else kind
                arrivals += [(step, tag)] * int((rng.random(2) < (share, mess)).sum())
    return np.array([tag for _, tag in sorted(arrivals, key=lambda one: one[0])])


def join(arrivals, cuts, **settings):
    """Each device's readings, the outcomes, and what snapshots would hold after each batch."""
    fleet = Fleet(settings_from(settings))
    joiner, out = joining.TagJoiner(fleet), Results(no_records(FILES), None)
    fleet.add(PartitionState(PARTITION, 0, None, None), list(map(str, range(DEVICES))))
    found, stored = {device: [] for device in range(DEVICES)}, {}
    for start, stop in pairwise(cuts):
        device, times, kind, value = arrivals[start:stop].T
        blocks = []
        for number, names in enumerate(KINDS):
            rows = np.flatnonzero(kind == number)
            values = np.where(value[rows], value[rows], np.nan)[:, None] + np.arange(len(names))
            blocks.append(Block(names, rows, values, partial=True))
        own = (times != NO_TIME) & (device % 5 > 0)
        readings = Readings([""] * len(times), times, own, np.arange(start, stop), blocks)
        order = np.argsort(device, kind="stable")
        stream = joiner.join(Stream.of(readings, order, device[order]), out)
        for at, slot in enumerate(stream.slots.tolist()):
            reading = msgspec.json.encode(stream.loose(at), order="sorted")
            found[slot].append((int(stream.records[at]), reading))
        kept = fleet.stored_objects["joining"].by_slot
        stored[stop] = msgspec.msgpack.encode(sorted(kept.items()))
    return found, out.output.outcomes, stored


@pytest.mark.parametrize(
    ("seed", "mess", "settings"),
    [
        (0, 0, {}),
        (1, 0.01, {}),
        (2, 0.05, {}),
        (3, 0.01, {"join_tolerance": 0}),
        (4, 0.01, {"max_features": 3}),
    ],
)
def test_joining_does_not_depend_on_the_batches(seed, mess, settings):
    rng = np.random.default_rng(seed)
    arrivals = tags(rng, mess)
    cuts = [0, *np.unique(rng.integers(1, len(arrivals), 40)), len(arrivals)]
    found, outcomes, stored = join(arrivals, cuts, **settings)
    singly = join(arrivals, range(len(arrivals) + 1), **settings)
    assert (found, outcomes) == singly[:2] and all(found.values())
    assert stored.items() <= singly[2].items()


@pytest.mark.parametrize("at", [400, 401])
def test_tag_stamped_hours_ahead_costs_that_tag_alone(at):
    records = as_tags(pump())
    records[at]["ts"] += 5 * HOUR
    feed = Feed().send(records[:100]).send(records[100:])
    assert feed.outcomes == {"joined": 1400, "used": 699, "bad_clock": 1}
    assert feed.changes() == [("p7", "temp", 500)]
