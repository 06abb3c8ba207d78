"""Simulated machines with known faults, and a way to run them through the incident detector."""

from dataclasses import dataclass, field

import numpy as np
from scipy.signal import lfilter

from swcpd_stream.detection.incidents import IncidentPool, IncidentSettings
from swcpd_stream.detection.pool import NO_TIME
from tests.support.calibrated import counters_in

MONDAY = 1_767_571_200  # Seconds since 1970.
HOUR, DAY = 3600, 86_400

# Each draws one feature of a machine.
HEALTHY = {
    "white noise": lambda m: m.noise(),
    "slow wander": lambda m: lfilter([1], [1, -0.99], m.noise()),
    "rare counts": lambda m: m.rng.poisson(0.02, len(m.hour)),
    "shifts and weekends": lambda m: 2 + 30 * m.shift + m.noise(0.8),
    "on and off at random": lambda m: 30 * m.states([0, 1]) + m.noise(0.8),
    "a cycle of 7 hours": lambda m: 5 * np.sin(m.seconds * np.pi / 12_600) + m.noise(0.3),
    "a slow counter": lambda m: m.rng.poisson(0.05, len(m.hour)).cumsum(),
    "heavy tails": lambda m: m.rng.standard_t(2.5, len(m.hour)),
    "skewed": lambda m: m.rng.lognormal(0, 1, len(m.hour)),
}


@dataclass
class Recording:
    seconds: np.ndarray | None  # Since Monday.
    features: dict
    fault: np.ndarray | None = None  # Whether each reading is within one.
    settings: dict = field(default_factory=dict)

    @property
    def names(self):
        return tuple(sorted(self.features))

    @property
    def values(self):
        return np.column_stack([self.features[name] for name in self.names]).astype(float)

    @property
    def times(self):
        if self.seconds is None:
            return np.full(len(self.values), NO_TIME)
        return np.rint((MONDAY + self.seconds) * 1e6).astype(np.int64)

    @property
    def counters(self):
        return counters_in(self.values[None])

    def pool(self, **settings):
        return IncidentPool(IncidentSettings(**self.settings | settings), len(self.features))


class Machine:
    """Each method that returns a recording is one machine."""

    def __init__(self, seed=0, days=26, period=300, seconds=None):
        self.rng = np.random.default_rng(seed)
        self.seconds = np.arange(0, days * DAY, period, float) if seconds is None else seconds
        self.hour = self.seconds % DAY / HOUR
        self.shift = (self.seconds // DAY % 7 < 5) & (self.hour >= 7) & (self.hour < 18)

    def noise(self, size=1.0):
        return self.rng.normal(0, size, len(self.seconds))

    def span(self, day, hour, hours):
        since = self.seconds - day * DAY - hour * HOUR
        return (since >= 0) & (since < hours * HOUR)

    def states(self, levels, length=40):
        return np.repeat(self.rng.choice(levels, len(self.seconds)), length)[: len(self.seconds)]

    def record(self, fault=None, **features):
        return Recording(self.seconds, features, fault)

    def too_hot(self, fault, by=6.0):
        return self.record(fault, temp=70 + by * fault + self.noise(0.5), rpm=1480 + self.noise(6))

    def left_on(self, day=22, noise=0.8):
        fault = self.span(day, 18, 13)
        power = 2 + 30 * (self.shift | fault) + self.noise(noise)
        return self.record(fault, power=power, voltage=400 + self.noise(2))

    def does_not_start(self, day=22):
        fault = self.span(day, 7, 5)
        return self.record(fault, power=2 + 30 * (self.shift & ~fault) + self.noise(0.8))

    def warm_at_night(self, day=22):
        fault = self.span(day, 1, 5)
        temp = 20 - 6 * np.cos((self.hour - 3) * np.pi / 12) + self.noise(0.3) + 5 * fault
        return self.record(fault, temp=temp)

    def meter_runs_at_night(self, day=22):
        recording = self.left_on(day)
        used = np.maximum(recording.features.pop("power"), 0.1) * np.gradient(self.seconds) / HOUR
        recording.features["kwh"] = used.cumsum().round(2) % 500
        return recording

    def hot_for_its_load(self, day=22):
        fault = self.span(day, 3, 8)
        load = np.where(fault, 0.4, self.states([0.2, 0.4, 0.6, 0.8, 1.0]))
        temp = 40 + 40 * load + 12 * fault + self.noise(0.5)
        current, flow = 50 * load + self.noise(0.5), 120 * load + self.noise(1.5)
        return self.record(fault, temp=temp, current=current, flow=flow)

    def weak_for_the_wind(self, day=22):
        fault = self.span(day, 3, 6)
        gusts = np.convolve(self.noise(), 0.97 ** np.arange(200))[: len(fault)]
        wind = np.where(fault, 9.5 + self.noise(0.3), np.clip(8 + 0.7 * gusts, 0, 25))
        power = 2000 / (1 + np.exp(9 - wind)) * (1 - 0.4 * fault) + self.noise(15)
        return Recording(self.seconds, {"wind": wind, "power": power}, fault, {"given": "wind"})

    def wears_under_load(self):
        load, days = self.states([0.2, 0.4, 0.6, 0.8, 1.0]), np.maximum(self.seconds / DAY - 21, 0)
        return self.record(
            days > 0,
            temp=40 + 40 * load + 0.5 * days + self.noise(0.5),
            current=50 * load + self.noise(0.5),
            flow=120 * load + self.noise(1.5),
        )

    def wears(self, day=20, running=1):
        growth = 0.02 * np.maximum(self.seconds / DAY - day, 0)
        return self.record(growth > 0, vibration=running * (2 + growth) + self.noise(0.1))


def feed(pool, rows, recording, sizes=None, first_index=0):
    """The updates of one device, each with the number of its deciding reading."""
    times, values, found, start = recording.times, recording.values, [], 0
    counters = recording.counters
    while start < len(times):
        end = min(start + next(sizes), len(times)) if sizes else len(times)
        batch = np.array([end - start]), times[start:end], values[start:end]
        updates = pool.update(rows, *batch, np.array([first_index + start]), counters[start:end])
        found += [(start + position, update) for position, update in updates]
        start = end
    return found


def updates_of(recording, sizes=None, **settings):
    pool = recording.pool(**settings)
    return feed(pool, pool.add(recording.names), recording, sizes)


def incidents_of(recordings, **settings):
    """For each of some recordings with the same features, the last update of each incident."""
    pool, counts = recordings[0].pool(**settings), np.array([len(r.values) for r in recordings])
    times, values, counters = (
        np.concatenate([getattr(r, n) for r in recordings]) for n in ("times", "values", "counters")
    )
    rows, last = pool.add(recordings[0].names, len(counts)), [{} for _ in counts]
    for position, update in pool.update(
        rows, counts, times, values, np.zeros_like(counts), counters
    ):
        last[np.searchsorted(counts.cumsum(), position, "right")][update.start_index] = update
    return [list(own.values()) for own in last]


def incidents(recording, **settings):
    return incidents_of([recording], **settings)[0]
