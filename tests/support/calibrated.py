"""Feed whole fleets to the default detector."""

import numpy as np

from swcpd_stream.detection.counters import CounterPool
from swcpd_stream.detection.methods import make_pool
from swcpd_stream.detection.settings import DetectorSettings

SECOND = 1_000_000
ONSET = 803  # Long after warm-up, and off the grid of steps.


def names_for(width):
    return tuple(f"f{place:03}" for place in range(width))


def noise(width=3, devices=20, readings=1100, seed=0):
    return np.random.default_rng(seed).standard_normal((devices, readings, width))


def counters_in(fleet):
    """What the detectors are told of (devices, readings, features), as (readings, features)."""
    devices, readings, width = fleet.shape
    pool = CounterPool(width)
    rows = pool.add(names_for(width), devices)
    return pool.update(rows, np.full(devices, readings), 1.0 * fleet.reshape(-1, width))


def findings_of(fleet, times=None, **options):
    """The changes and the episodes of each device of (devices, readings, features)."""
    devices, readings, width = fleet.shape
    times = np.arange(readings) * SECOND if times is None else times
    pool = make_pool(DetectorSettings(**options), width)
    rows = pool.add(names_for(width), devices)
    values = fleet.reshape(-1, width)
    found = pool.update(
        rows, np.full(devices, readings), np.tile(times, devices), values, counters_in(fleet)
    )
    changes, episodes = [[] for _ in rows], [[] for _ in rows]
    for lists, findings in (changes, found.changes), (episodes, found.episodes):
        for position, finding in findings:
            lists[position // readings].append(finding)
    return changes, episodes


def changes_of(fleet, times=None, **options):
    return findings_of(fleet, times, **options)[0]


def blamed(change):
    return {feature.name: feature.kind for feature in change.features}


def found_once(changes, *onsets, within=3, share=0.85):
    """Demand that nearly every device has just these changes, and give those devices' changes."""
    indices = [[change.change_index for change in own] for own in changes]
    right = [
        own
        for own, found in zip(changes, indices, strict=True)
        if len(found) == len(onsets) and np.allclose(found, onsets, rtol=0, atol=within)
    ]
    assert len(right) >= share * len(changes), indices
    return right


def mostly(verdicts):
    """Chance may spoil a few devices of a fleet."""
    return np.mean(list(verdicts)) >= 0.85


def all_but_silent(findings):
    """One false alarm in a fleet is chance. A fault would show on most devices."""
    return sum(map(len, findings)) <= 1
