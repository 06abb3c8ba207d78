"""Findings depend on a device's readings and the settings alone."""

from datetime import timedelta
from functools import cache

import numpy as np
import pytest

from swcpd_stream import detect
from swcpd_stream.detection.methods import make_pool
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.settings import DetectorSettings
from tests.support.calibrated import SECOND, counters_in

NAMES = ("count", "creep", "digit", "flag", "flow", "slow", "twin", "weekly")
OTHER_NAMES = tuple(f"other {name}" for name in NAMES)
DEVICES = 4
CASES = {
    "window 8": {"window": 8, "false_alarm_every": 100},
    "window 10, a duration": {"window": 10, "false_alarm_every": timedelta(minutes=20)},
    "window 64": {"window": 64, "false_alarm_every": 1000, "feature_min_effect": {"*slow": 1.0}},
    "window 64, a duration": {"window": 64, "false_alarm_every": timedelta(days=1), "order": 1},
    "window 100": {"window": 100, "min_effect": 0.5, "projections": 3, "order": 3},
}
every_case = pytest.mark.parametrize("case", CASES)


def settings_for(case):
    return DetectorSettings(**CASES[case], max_drift={"*creep": 3, "*count": 4})


def names_of(device):
    return OTHER_NAMES if device == 1 else NAMES


@cache
def messy_device(case, device):
    """Times and values. Device 0 has no holes, and device 3 no times."""
    rng = np.random.default_rng([list(CASES).index(case), device])
    length = 300 + 12 * CASES[case]["window"]
    steps = np.arange(length)

    def since(share):
        return steps >= length * share + rng.integers(20)

    load = rng.normal(size=length)
    values = np.column_stack(
        [
            rng.poisson(np.where(since(0.5), 60, 20)).cumsum() % 5000,
            rng.normal(size=length) + 12 * steps / length,
            21.3 + 0.1 * (rng.random(length) < 0.2),
            since(0.9),
            40 + load * np.where(since(0.8), 6, 1) + 30 * since(0.3),
            rng.normal(size=length).cumsum(),
            load * np.where(since(0.65), -1, 1) + 0.2 * rng.normal(size=length),
            np.where(steps % 9 == 0, 1e3 * since(0.75) + steps % 7, np.nan),
        ]
    )
    frozen = int(0.4 * length)
    values[frozen : frozen + 90, 6] = 0.123
    values[rng.integers(length, size=2), 4] = 65535, -1e300
    if device:
        values[rng.random(values.shape) < 0.03 * device] = np.nan
        values[frozen : frozen + 80, 2] = np.nan
    periods = rng.choice([0, 1, 2, 600], length, p=[0.05, 0.8, 0.145, 0.005]) * 10**device
    return np.full(length, NO_TIME) if device == 3 else periods.cumsum() * SECOND, values


def replay(case, devices, sizes, restart=False):
    """Each device's findings, with the readings that decided them. `sizes` cuts the batches."""
    streams = {device: messy_device(case, device) for device in devices}
    counters = {device: counters_in(values[None]) for device, (_, values) in streams.items()}
    pool = make_pool(settings_for(case), len(NAMES))
    rows = {device: pool.add(names_of(device))[0] for device in devices}
    done = dict.fromkeys(devices, 0)
    found = {device: ([], []) for device in devices}
    while left := [device for device in devices if done[device] < len(streams[device][0])]:
        batch = {
            device: range(done[device], min(done[device] + size, len(streams[device][0])))
            for device, size in sizes(left).items()
        }
        findings = pool.update(
            np.array([rows[device] for device in batch]),
            np.array([len(part) for part in batch.values()]),
            np.concatenate([streams[device][0][part] for device, part in batch.items()]),
            np.concatenate([streams[device][1][part] for device, part in batch.items()]),
            np.concatenate([counters[device][part] for device, part in batch.items()]),
        )
        owners = [(device, index) for device, part in batch.items() for index in part]
        for place, some in enumerate([findings.changes, findings.episodes]):
            for position, finding in some:
                device, index = owners[position]
                found[device][place].append((index, finding))
        done |= {device: part.stop for device, part in batch.items()}
        if restart:
            stored = pool.table.stored(np.array([rows[device] for device in devices]))
            pool = make_pool(settings_for(case), len(NAMES))
            rows = {device: pool.add(names_of(device))[0] for device in reversed(devices)}
            pool.table.load(np.array([rows[device] for device in devices]), stored)
    return found


def all_at_once(devices):
    return dict.fromkeys(devices, 10**6)


def at_random(seed):
    rng = np.random.default_rng(seed)

    def sizes(devices):
        chosen = rng.permutation(devices)[: rng.integers(len(devices)) + 1]
        return {device: int(2 ** rng.uniform(0, 8)) for device in chosen.tolist()}

    return sizes


@cache
def alone(case):
    return {device: replay(case, [device], all_at_once)[device] for device in range(DEVICES)}


def test_the_messy_devices_give_every_kind_of_finding():
    found = [own for case in CASES for own in alone(case).values()]
    features = [f for changes, _ in found for _, change in changes for f in change.features]
    episodes = {(episode.kind, episode.ended) for _, own in found for _, episode in own}
    assert all(changes for changes, _ in found)
    assert {feature.kind for feature in features} == {"level", "spread", "relation", "drift"}
    assert {feature.rate_per for feature in features} == {None, "second", "reading"}
    assert len(episodes) == 4


@every_case
def test_neighbours_change_nothing(case):
    assert replay(case, range(DEVICES), all_at_once) == alone(case)


@every_case
@pytest.mark.parametrize("seed", range(2))
def test_batch_boundaries_and_interleaving_change_nothing(case, seed):
    assert replay(case, range(DEVICES), at_random(seed)) == alone(case)


@every_case
def test_one_reading_at_a_time_changes_nothing(case):
    assert replay(case, range(DEVICES), lambda left: dict.fromkeys(left, 1)) == alone(case)


@every_case
def test_a_restart_after_every_batch_changes_nothing(case):
    assert replay(case, range(DEVICES), at_random(7), restart=True) == alone(case)


@every_case
def test_key_order_changes_nothing(case):
    rng = np.random.default_rng(0)
    readings = [
        {NAMES[place]: reading[place] for place in rng.permutation(len(NAMES))}
        for reading in messy_device(case, 3)[1]
    ]
    options = {"false_alarm_every": 1000, "settings": settings_for(case)}
    in_order = [dict(sorted(reading.items())) for reading in readings]
    assert detect(readings, **options) == detect(in_order, **options) != []


def test_an_update_leaves_its_readings_as_they_were():
    times, values = messy_device("window 64", 2)
    given = times.copy(), values.copy()
    pool = make_pool(settings_for("window 64"), len(NAMES))
    pool.update(pool.add(NAMES), np.array([len(times)]), *given)
    np.testing.assert_array_equal(given[0], times)
    np.testing.assert_array_equal(given[1], values)


def test_a_new_device_inherits_nothing_from_the_row_of_a_forgotten_one():
    pool = make_pool(settings_for("window 64"), len(NAMES))
    for device in 2, 0:
        rows, (times, values) = pool.add(NAMES), messy_device("window 64", device)
        counters = counters_in(values[None])
        findings = pool.update(rows, np.array([len(times)]), times, values, counters)
        pool.table.release(rows)
    assert (findings.changes, findings.episodes) == alone("window 64")[0]
