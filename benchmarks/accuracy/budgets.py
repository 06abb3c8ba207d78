"""False alarms on steady signals: how many were observed, and how many the budget allows."""

from collections.abc import Iterator

import numpy as np

from benchmarks.accuracy.steady import SIGNALS, Maker
from swcpd_stream import DetectorSettings
from swcpd_stream.detection.methods import make_pool, warm_up
from tests.support.calibrated import counters_in

BUDGETS = (10**4, 10**5, 10**6, 10**7)
LENGTH = 10_000  # Readings of one device.
WIDE = 100  # Signals with this many features get a tenth of the devices.
FEATURES_AT_ONCE = 400  # Bounds the memory, whatever the number of devices.


def rows(devices: int, seed: int) -> Iterator[list[str]]:
    yield ["signal", *(f"1 in {budget:,}" for budget in BUDGETS)]
    all_events, all_watched = np.zeros(len(BUDGETS), int), 0
    for number, (name, (width, maker)) in enumerate(SIGNALS.items()):
        count = devices if width < WIDE else max(1, devices // 10)
        events = false_alarms(maker, count, width, np.random.default_rng([seed, number]))
        watched = count * (LENGTH - warm_up(DetectorSettings()))
        all_events, all_watched = all_events + events, all_watched + watched
        yield [name, *_cells(events, watched)]
    yield ["**all**", *(f"**{cell}**" for cell in _cells(all_events, all_watched))]


def false_alarms(maker: Maker, devices: int, width: int, rng: np.random.Generator) -> np.ndarray:
    """The events at each of BUDGETS, all on the same readings."""
    events, at_once = np.zeros(len(BUDGETS), int), max(1, FEATURES_AT_ONCE // width)
    for start in range(0, devices, at_once):
        fleet = maker(rng, (min(at_once, devices - start), LENGTH, width))
        events += [_events(fleet, budget) for budget in BUDGETS]
    return events


def _events(fleet: np.ndarray, budget: int) -> int:
    devices, length, width = fleet.shape
    pool = make_pool(DetectorSettings(false_alarm_every=budget), width)
    rows = pool.add(tuple(f"f{column:03}" for column in range(width)), devices)
    times = np.tile(np.arange(length) * 1_000_000, devices)
    values, counters = fleet.reshape(-1, width), counters_in(fleet)
    return len(pool.update(rows, np.full(devices, length), times, values, counters).changes)


def _cells(events: np.ndarray, watched: int) -> list[str]:
    allowed = [watched / budget for budget in BUDGETS]
    return [
        f"{seen} / {asked:.0f}" if asked >= 9.5 else f"{seen} / {asked:.1g}"
        for seen, asked in zip(events, allowed, strict=True)
    ]
