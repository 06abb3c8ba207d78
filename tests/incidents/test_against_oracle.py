"""The batched detector against a plain one that takes a reading at a time."""

from datetime import timedelta

import numpy as np
import pytest

from swcpd_stream.detection.incidents import IncidentSettings
from tests.support.incident_oracle import Oracle
from tests.support.machines import DAY, Machine, Recording, updates_of


def troubled(machine, timed=True):
    """A load with a fault, a habit, a new normal, a second mode, holes and a late counter."""
    count, rng = len(machine.seconds), machine.rng
    share = np.arange(count) / count
    load = machine.states([0.2, 0.4, 0.6, 0.8, 1.0])
    temp = 40 + 40 * load + machine.noise(0.5) + 12 * ((share > 0.3) & (share < 0.31))
    level = machine.noise() + 20 * ((share > 0.45) & (share < 0.8)) + 5 * machine.shift
    for start in (0.2 * count + 150 * np.arange(5)).astype(int):
        level[start : start + 6] += 25
    used = np.where(share > 0.1, (3 + rng.random(count) * (1 + 9 * (share > 0.9))).cumsum(), np.nan)
    features = {"temp": temp, "current": 50 * load + machine.noise(0.5), "level": level}
    features["current"][rng.random(count) < 0.25] = np.nan
    features |= {"used": used % 2000, "spikes": rng.standard_t(2, count)}
    return Recording(machine.seconds if timed else None, features)


def wide(machine):
    load, fault = machine.states([0.2, 0.6, 1.0]), machine.span(4, 3, 3)
    features = {
        f"s{n:02}": 30 * load + machine.noise(0.5) + 9 * fault * (n == 40) for n in range(51)
    }
    return machine.record(fault, **features)


def layered(machine, **settings):
    """Faults that last, on top of each other, a daily one, and a repair after acceptance."""
    temp = 70 + machine.noise(0.5) + 20 * machine.span(4, 3, 480) + 9 * machine.span(8, 0, 60)
    temp += sum(5 * machine.span(day, 3, 1) for day in range(12, 18))
    power = (
        2 + 30 * machine.shift + machine.noise(0.8) + 40 * machine.span(11, 9, 150) * machine.shift
    )
    flow = 9 + machine.noise(0.1) - sum(5 * machine.span(day, 22, 2) for day in range(3, 28))
    flow += machine.span(6, 0, 4) + 0.5 * machine.span(30, 0, 4)
    return Recording(machine.seconds, {"temp": temp, "power": power, "flow": flow}, None, settings)


def related(machine):
    """Two faults that last, and a broken relation beside them, in features that follow a load."""
    load = machine.states([0.2, 0.4, 0.6, 0.8, 1.0])
    faults = (
        0,
        0,
        25 * machine.span(6, 0, 170),
        30 * machine.span(8, 0, 60),
        12 * machine.span(9, 9, 8),
    )
    return machine.record(
        **{f"s{n}": 40 * load + machine.noise(0.5) + one for n, one in enumerate(faults)}
    )


def crowded(machine):
    starts = 3, 5, 7, 9, 10.5
    features = {f"s{n}": 30 * machine.span(day, 0, 240 - 30 * n) for n, day in enumerate(starts)}
    return machine.record(**{name: one + machine.noise() for name, one in features.items()})


def distributions(machine):
    """A fridge that stays on, a spike, more noise, a flat line, and a week of its own."""
    count, rng = len(machine.seconds), machine.rng
    on = np.repeat(np.arange(count) % 2, rng.integers(4, 7, count))[:count] | machine.span(9, 3, 8)
    works = (machine.seconds // DAY % 7 != 4) & (machine.hour > 7.5) & (machine.hour < 16)
    noise = machine.noise(0.1) * (1 + 2 * machine.span(11, 5, 9) - machine.span(14, 2, 9))
    return machine.record(
        fridge=2 + 120 * on + machine.noise(),
        pressure=6 + noise + 3 * machine.span(12, 20, 0.05),
        power=2 + 30 * (works ^ machine.span(18, 9, 4)) + machine.noise(0.8),
    )


CASES = {
    "distributions": lambda: distributions(Machine(13, days=20)),
    "crowded": lambda: crowded(Machine(13, days=16)),
    "related": lambda: related(Machine(14, days=16)),
    "layers": lambda: layered(Machine(11, days=32), accept_after=timedelta(days=16)),
    "rules": lambda: layered(
        Machine(12, days=15),
        limit=("temp >= 95", "flow < 4"),
        direction={"power": "low"},
        min_effect={"flow": 1.5},
    ),
    "five minutes": lambda: troubled(Machine(1, days=30)),
    "a second": lambda: troubled(Machine(2, days=0.1, period=1)),
    "an hour": lambda: troubled(Machine(3, days=240, period=3600)),
    "no times": lambda: troubled(Machine(4, days=24), timed=False),
    "irregular, with gaps": lambda: troubled(
        Machine(5, seconds=np.random.default_rng(5).pareto(1.5, 6000).cumsum() * 200)
    ),
    "schedule": lambda: Machine(6).left_on(),
    "driver": lambda: Machine(7).weak_for_the_wind(),
    "wear": lambda: Machine(8, days=42).wears(),
    "wear under load": lambda: Machine(8, days=42).wears_under_load(),
    "two groups": lambda: wide(Machine(9, days=5)),
    "another zone": lambda: Recording(
        (machine := Machine(10, days=14)).seconds + 77 * DAY,
        machine.left_on(day=10).features,
        settings={"timezone": "Europe/Berlin"},
    ),
}


@pytest.mark.parametrize(
    ("case", "sensitivity"), [*((case, 1.0) for case in CASES), ("five minutes", 3.0)]
)
def test_every_update_is_the_oracles(case, sensitivity):
    recording = CASES[case]()
    oracle = Oracle(
        recording.names, IncidentSettings(sensitivity=sensitivity, **recording.settings)
    )
    series = recording.times, recording.values, recording.counters
    for time, values, beliefs in zip(*(one.tolist() for one in series), strict=True):
        oracle.take(None if recording.seconds is None else time, values, beliefs)

    found = updates_of(recording, sensitivity=sensitivity)

    assert found
    assert [
        (position, u.state, u.outcome, u.start_index, u.detected_index, u.end_index)
        for position, u in found
    ] == [expected[:6] for expected in oracle.updates]
    for (_, update), (*_, score, culprits) in zip(found, oracle.updates, strict=True):
        assert update.score == pytest.approx(score, rel=1e-3)
        for feature, (name, view, *numbers) in zip(update.features, culprits[:10], strict=True):
            assert (feature.name, feature.view.partition("_")[0]) == (name, view)
            assert [feature.value, feature.low, feature.high] == pytest.approx(numbers, 1e-3, 1e-4)
