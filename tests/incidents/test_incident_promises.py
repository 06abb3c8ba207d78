"""A device's incidents follow from its readings alone, and its state is small and fixed."""

import itertools
import math
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from swcpd_stream.detection.incidents import IncidentPool, IncidentSettings
from swcpd_stream.errors import FixSettingsError
from tests.support.machines import Machine, Recording, feed, updates_of


def eventful(seed, period, width=4):
    """Faults of all lengths on related features, with holes and a counter."""
    machine = Machine(
        seed, seconds=np.random.default_rng(seed).uniform(0.5, 1.5, 1800).cumsum() * period
    )
    load, rng = machine.states([1.0, 2, 3], 20), machine.rng
    values = load[:, None] * np.arange(1, width + 1) + rng.normal(0, 0.1, (1800, width))
    for start, length in zip(range(600, 1500, 150), [3, 9, 30, 5, 60, 700], strict=True):
        values[start : start + length, rng.integers(width)] += rng.choice([4, 40])
    values[:, width - 1 : 4] = np.abs(values[:, width - 1 : 4]).cumsum(axis=0) if width == 4 else 0
    if seed % 2:
        values[rng.random(values.shape) < 0.1] = np.nan
    features = {f"s{n}": column for n, column in enumerate(values.T)}
    return Recording(machine.seconds if period else None, features, None, {"sensitivity": 2})


RULES = {
    "limit": ("s1 > 30",),
    "direction": {"s2": "high"},
    "min_effect": {"s0": 1},
    "accept_after": timedelta(minutes=5),
}


@pytest.mark.parametrize("chosen", [{}, {"given": "s0"}, RULES])
def test_batches_other_devices_and_restarts_change_nothing(chosen):
    recordings = [eventful(seed, period) for seed, period in enumerate([1, 1, 300, 300, 3600, 0])]
    series = [(recording.times, recording.values, recording.counters) for recording in recordings]
    names, rng = recordings[0].names, np.random.default_rng(0)
    pool = recordings[0].pool(**chosen)
    rows, done, found = pool.add(names, 6), np.zeros(6, int), [[] for _ in recordings]

    while len(waiting := rng.permutation(np.flatnonzero(done < 1800))):
        devices = waiting[: rng.integers(1, 7)]
        counts = np.minimum(
            rng.choice([1, 2, 3, 7, 16, 45, 150], len(devices)), 1800 - done[devices]
        )
        taken = [
            (d, k) for d, n in zip(devices, counts, strict=True) for k in done[d] + np.arange(n)
        ]
        *batch, counters = (np.array([series[d][n][k] for d, k in taken]) for n in range(3))
        for position, update in pool.update(rows[devices], counts, *batch, done[devices], counters):
            found[taken[position][0]].append((taken[position][1], update))
        done[devices] += counts
        stored, pool = pool.table.stored(rows), recordings[0].pool(**chosen)
        rows = rng.permutation(pool.add(names, 6))
        pool.table.load(rows, stored)

    assert all(found)
    assert found == [updates_of(recording, **chosen) for recording in recordings]


def test_a_single_feature_is_rounded_alike_in_any_batch():
    machine = Machine(days=8)
    recording = machine.record(temp=machine.noise() + 9 * machine.span(6, 0, 5))

    assert updates_of(recording, itertools.cycle([5, 27])) == updates_of(recording) != []


def test_indices_go_on_from_those_of_a_device_that_was_restored_without_this_state():
    recording = eventful(0, 300)
    pool = recording.pool()

    later = feed(pool, pool.add(recording.names), recording, first_index=5003)

    assert [(u.start_index - 5003, u.detected_index - 5003) for _, u in later] == [
        (u.start_index, u.detected_index) for _, u in updates_of(recording)
    ]


def test_a_late_feature_warms_up_alone():
    recording = Machine().hot_for_its_load()
    recording.features["added"] = 5 + Machine(1).noise() + 20 * Machine().span(24, 12, 2)

    def part(cut, names):
        return Recording(recording.seconds[cut], {n: recording.features[n][cut] for n in names})

    first = part(slice(6301), recording.names[1:])
    narrow, wide = first.pool(), recording.pool()
    (row,) = narrow.add(first.names)
    feed(narrow, np.array([row]), first)
    rows = np.array([wide.adopt(recording.names, narrow, row)])

    told = feed(wide, rows, part(slice(6301, None), recording.names), first_index=6301)

    assert [(u.features[0].name, u.features[0].view) for _, u in told if u.outcome] == [
        ("temp", "relation"),
        ("added", "range"),
    ]


def test_a_device_holds_state_for_incidents_only_for_three_weeks_after_one():
    def size(days):
        machine = Machine(days=days)
        recording = machine.too_hot(machine.span(4, 0, 3))
        pool = recording.pool()
        rows = pool.add(recording.names)
        feed(pool, rows, recording)
        return pool.table.pack(rows).size

    assert size(3) == size(28) < size(24)


def test_a_device_is_warm_after_384_readings():
    machine = Machine(seconds=np.arange(383) * 300.0)
    recording = machine.record(temp=machine.noise())
    pool = recording.pool()
    rows = pool.add(recording.names)

    feed(pool, rows, recording)
    assert not pool.is_warm(rows)[0]
    feed(pool, rows, Recording(np.array([383 * 300.0]), {"temp": [0.0]}), first_index=383)
    assert pool.is_warm(rows)[0]


def test_state_is_within_14_kb_for_ten_features_and_linear_for_many():
    def size(width):
        return IncidentPool(IncidentSettings(), width).table.row_size

    assert size(10) <= 14_000
    assert size(4800) <= 100 * size(48)


@pytest.mark.parametrize("sensitivity", [0, -1, 5, math.nan])
def test_a_senseless_sensitivity_is_refused(sensitivity):
    with pytest.raises(FixSettingsError, match="sensitivity is"):
        IncidentSettings(sensitivity=sensitivity)


EXTREMES = st.sampled_from([0, 1, -1, 1e-300, 1e-30, 1e-14, 1e30, 1e300, -1e300, math.nan])


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    st.lists(st.tuples(EXTREMES, EXTREMES, EXTREMES), min_size=3, max_size=3),
    st.sampled_from([0, 1e-6, 1, 3600, 1e8, -60]),
    st.sampled_from([None, "s0"]),
)
def test_any_numbers_give_finite_messages(features, period, driver):
    machine = Machine(seconds=np.arange(1100) * float(period))
    wave, late = machine.noise().clip(-1, 1), np.arange(1100) > 800
    columns = {
        f"s{n}": np.where(late, after, offset + size * (wave if n else np.abs(wave).cumsum()))
        for n, (offset, size, after) in enumerate(features)
    }

    for _, update in updates_of(machine.record(**columns), given=driver, timezone="Asia/Kolkata"):
        assert update.features
        assert math.isfinite(update.score)
        for feature in update.features:
            numbers = [feature.contribution, feature.value, feature.low, feature.high]
            excerpt = feature.excerpt.value + feature.excerpt.low + feature.excerpt.high
            assert all(math.isfinite(x) for x in [*numbers, *excerpt] if x is not None)
