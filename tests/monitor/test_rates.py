"""One rule tells a counter, and takes a wrong guess back."""

import numpy as np
import pytest

from swcpd_stream.detection.counters import COUNTER, CounterPool
from tests.support.calibrated import counters_in
from tests.support.monitoring import START, Feed

T = np.arange(3000)
RNG = np.random.default_rng(0)
METER = 5000 + RNG.normal(10, 1, len(T)).cumsum()
COUNTERS = {
    "a meter": METER,
    "a meter that dips": METER - 12 * (T % 150 == 149),
    "a meter that is set back a little at night": 5000
    + (T % 300 < 100).cumsum()
    - (T + 150) // 300,
    "a meter with a wild reading": np.where(T == 2991, METER * 0.7, METER),
    "a meter that is replaced": METER - 0.4 * METER[2000] * (T >= 2000),
    "a meter that has worked for long, and rests": np.minimum(METER, METER[1500]),
    "a meter that wraps": METER % 4096,
    "a slow one": RNG.poisson(0.02, len(T)).cumsum(),
    "one with holes": np.where(RNG.random(len(T)) < 0.3, np.nan, METER),
}
GAUGES = {
    "noise": RNG.normal(size=len(T)),
    "a pressure that builds up": np.minimum(0.3 * T, 6),
    "a tank that fills and stays full": np.minimum(T, 400),
    "a tank that fills and is lost": 10 + 0.02 * T - 20 * (T >= 2950),
    "a tank that is emptied and filled": 20 + 0.1 * (T % 700),
    "a cycle on its way up": np.cos(2 * np.pi * T / 760),
    "rare counts": RNG.poisson(0.05, len(T)),
}
ALL = 1.0 * np.column_stack([*COUNTERS.values(), *GAUGES.values()])


def test_counters_are_told_from_gauges():
    verdicts = dict(zip(COUNTERS | GAUGES, counters_in(ALL[None])[-1] >= COUNTER, strict=True))
    assert {name for name, counts in verdicts.items() if counts} == set(COUNTERS)


def test_batches_and_other_devices_make_no_difference():
    fleet, rng = np.stack([ALL, ALL[:, ::-1], ALL[::-1]]), np.random.default_rng(1)
    expected = counters_in(fleet).reshape(fleet.shape)
    pool, done = CounterPool(ALL.shape[1]), np.zeros(3, int)
    pool.add(tuple(COUNTERS | GAUGES), 3)
    while len(rows := np.flatnonzero(done < len(T))):
        counts = np.minimum(rng.choice([1, 3, 16, 70], len(rows)), len(T) - done[rows])
        at = (
            np.repeat(rows, counts),
            np.concatenate([done[r] + T[:n] for r, n in zip(rows, counts, strict=True)]),
        )
        assert (pool.update(rows, counts, fleet[at]) == expected[at]).all()
        done[rows] += counts


def readings(values):
    return [
        {"device": "m", "ts": START + 300_000 * i, "x": x} for i, x in enumerate(values.tolist())
    ]


@pytest.mark.parametrize(
    ("settings", "rate_per"), [({}, "second"), ({"gauges": ["x"]}, None)], ids=["guessed", "gauge"]
)
def test_a_setting_says_what_is_no_counter(settings, rate_per):
    values = METER[:900] + 500 * np.maximum(T[:900] - 700, 0)
    events = Feed(**settings).send(readings(values)).events
    assert events[0].features[0].rate_per == rate_per


def test_a_setting_says_what_is_a_counter():
    jittery = np.where(T < 700, 10, 100)[:900].cumsum() - 15 * (T[:900] % 4 == 0)
    (event,) = Feed(counters=["x"]).send(readings(jittery)).events
    assert event.features[0].rate_per == "second"


def test_the_excerpt_of_a_counter_shows_its_rate():
    (event,) = Feed().send(readings(np.where(T < 700, 30, 90)[:900].cumsum())).events
    assert event.excerpt.value == [0.1 if i < 700 else 0.3 for i in event.excerpt.index]
