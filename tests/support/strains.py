"""Simulated fleets that each put one strain on the default detector, and what it should find."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.steady import SIGNALS, Maker, slow, white
from swcpd_stream.detection.methods import make_pool
from swcpd_stream.detection.settings import DetectorSettings
from tests.support.calibrated import counters_in

LENGTH, ONSET = 1100, 803  # The onset is long after warm-up, and off the grid of hops.
LOOSE = {"false_alarm_every": 10_000}  # False events are then common enough to be counted.
SECOND = 1_000_000


@dataclass
class Fleet:
    """Every device changes at `onsets`, and at no other reading."""

    values: np.ndarray  # (devices, readings, features)
    onsets: tuple[int, ...] = ()
    kind: str | None = None  # If set, the first feature must be named first, with this kind.
    within: int = 8  # Readings by which an onset may be off.
    judged_from: int = 0
    seconds: np.ndarray | None = None  # From each reading to the next. By default, 1.
    settings: dict[str, Any] = field(default_factory=dict)


class Outcome(NamedTuple):
    """Counts over a whole fleet."""

    found: int
    false: int


Strain = Callable[[Generator, int], Fleet]
STRAINS: dict[str, Strain] = {}


def build(name: str, devices: int, seed: int = 0) -> Fleet:
    return STRAINS[name](np.random.default_rng([seed, zlib.crc32(name.encode())]), devices)


def run(fleet: Fleet) -> Outcome:
    devices, length, width = fleet.values.shape
    pool = make_pool(DetectorSettings(**fleet.settings), width)
    rows = pool.add(tuple(f"f{place:03}" for place in range(width)), devices)
    seconds = np.ones(length) if fleet.seconds is None else fleet.seconds
    times = np.tile((seconds.cumsum() * SECOND).astype(np.int64), devices)
    values, counters = fleet.values.reshape(-1, width), counters_in(fleet.values)
    findings = pool.update(rows, np.full(devices, length), times, values, counters)
    found, false = set(), 0
    for position, change in findings.changes:
        device, first = position // length, change.features[0]
        named = fleet.kind is None or (first.name, first.kind) == ("f000", fleet.kind)
        near = {
            (device, at) for at in fleet.onsets if abs(change.change_index - at) <= fleet.within
        }
        if named and near - found:
            found |= near
        else:
            false += change.change_index >= fleet.judged_from
    return Outcome(len(found), false)


def strain(function: Strain) -> Strain:
    STRAINS[function.__name__.replace("_", " ")] = function
    return function


def index(length: int = LENGTH) -> np.ndarray:
    return np.arange(length)[:, None]


def noise(rng: Generator, devices: int, length: int = LENGTH, width: int = 1) -> np.ndarray:
    return white(rng, (devices, length, width))


def holed(rng: Generator, values: np.ndarray, share: float | np.ndarray) -> np.ndarray:
    return np.where(rng.random(values.shape) < share, np.nan, values)


def cycle(rng: Generator, devices: int, period: float, length: int = LENGTH) -> np.ndarray:
    return np.sin(2 * np.pi * (index(length) / period + rng.random((devices, 1, 1))))


def related(share: float) -> Maker:
    """Features that have this share of their variance in common."""
    return lambda rng, shape: (
        share**0.5 * white(rng, (*shape[:2], 1)) + (1 - share) ** 0.5 * white(rng, shape)
    )


# Nothing changes


def _steady(name: str, make: Maker, width: int = 3, length: int = 1500, **settings: Any) -> None:
    def steady(rng: Generator, devices: int) -> Fleet:
        count = max(1, devices * 3000 // (length * width))
        return Fleet(make(rng, (count, length, width)), settings=LOOSE | settings)

    STRAINS[name] = steady


for _name, (_width, _make) in SIGNALS.items():
    _steady(_name, _make, _width)
_steady("young and slow", slow(0.99), length=256)
_steady("white, window 8", white, length=600, width=6, window=8)
_steady("most missing", lambda rng, shape: holed(rng, white(rng, shape), 0.8))
_steady("slow tens", lambda rng, shape: 10 * (90 + 0.1 * slow(0.999)(rng, shape)).round())
_steady("slow counters", lambda rng, shape: 1.0 * rng.poisson(0.02, shape).cumsum(axis=1))
_steady("young copies", related(0.99), width=10, length=300)
_steady(
    "holes come and go",
    lambda rng, shape: holed(rng, white(rng, shape), 0.7 * (index(shape[1]) % 500 > 400)),
)
_steady("rarer bursts", lambda rng, shape: rng.exponential(1, shape) * (rng.random(shape) < 0.04))


@strain
def readings_get_sparser(rng: Generator, devices: int) -> Fleet:
    return Fleet(holed(rng, noise(rng, devices, width=3), 0.75 * (index() > 700)), settings=LOOSE)


@strain
def error_codes_in_pairs(rng: Generator, devices: int) -> Fleet:
    return Fleet(np.where(index() % 211 >= 209, -127, 20 + noise(rng, devices, width=3)))


@strain
def a_trend_is_read_less_often(rng: Generator, devices: int) -> Fleet:
    seconds = np.where(np.arange(LENGTH) >= ONSET, 8, 1)
    return Fleet(noise(rng, devices) + 0.03 * seconds.cumsum()[:, None], seconds=seconds)


@strain
def a_meter_with_a_jittery_clock(rng: Generator, devices: int) -> Fleet:
    seconds = 10 + 0.05 * rng.standard_normal(LENGTH) * (np.arange(LENGTH) // 300 % 2)
    totals = rng.uniform(1, 9, (devices, 1, 1)) * seconds.cumsum()[:, None]
    return Fleet(totals.round(3), seconds=seconds.round(1))


@strain
def sunshine(rng: Generator, devices: int) -> Fleet:
    sun = np.maximum(cycle(rng, devices, 288, 2000), 0)
    return Fleet(100 * sun + (0.1 + sun) * noise(rng, devices, 2000), judged_from=600)


@strain
def noise_grows_slowly(rng: Generator, devices: int) -> Fleet:
    return Fleet(noise(rng, devices, width=3) * 2 ** (index() / 150), settings=LOOSE)


@strain
def a_flag_that_switches_often(rng: Generator, devices: int) -> Fleet:
    switches = (rng.random((devices, 2000, 1)) < 1 / 60) & (index(2000) > 300)
    return Fleet(switches.cumsum(axis=1) % 2.0, judged_from=500)


@strain
def spikes_on_a_cycle(rng: Generator, devices: int) -> Fleet:
    spikes = 500 * (index() % 301 >= 298)
    return Fleet(noise(rng, devices) + 25 * cycle(rng, devices, 288) + spikes)


@strain
def seldom_refreshed(rng: Generator, devices: int) -> Fleet:
    return Fleet(noise(rng, devices)[:, np.arange(LENGTH) // 60 * 60], judged_from=200)


@strain
def one_odd_reading_among_coarse_ones(rng: Generator, devices: int) -> Fleet:
    values = (50 + 0.1 * slow(0.999)(rng, (devices, 3000, 1))).round()
    values[:, 100] += 0.01
    return Fleet(values, judged_from=1500)


@strain
def a_plateau_of_five_on_a_cycle(rng: Generator, devices: int) -> Fleet:
    return Fleet(
        noise(rng, devices)
        + 25 * cycle(rng, devices, 288)
        + 30 * np.exp(-((index() - 200) % 301) / 2.5) * (index() > 700)
    )


@strain
def two_cycles_turn_at_different_times(rng: Generator, devices: int) -> Fleet:
    turns = np.stack([np.abs(index()[:, 0] - 803), index()[:, 0]], axis=1)
    return Fleet(noise(rng, devices, width=2) + 0.4 * turns, settings=LOOSE)


# One change, near the limit of what can be found


def _shift(
    name: str, size: float, make: Maker = white, width: int = 3, onset: int = ONSET, **settings: Any
) -> None:
    def shift(rng: Generator, devices: int) -> Fleet:
        values = make(rng, (devices, onset + 150, width))
        values[:, onset:, 0] += size
        return Fleet(values, (onset,), "level", settings=settings)

    STRAINS[name] = shift


def _scale(name: str, factor: float, make: Maker = white, **settings: Any) -> None:
    def scale(rng: Generator, devices: int) -> Fleet:
        values = make(rng, (devices, LENGTH, 3))
        values[:, ONSET:, 0] *= factor
        return Fleet(values, (ONSET,), "spread", within=16, settings=settings)

    STRAINS[name] = scale


_shift("a small shift", 1.7, onset=808)
_shift("a shift, window 8", 8, onset=203, window=8)
_scale("a wider spread", 3)
_scale("a narrower spread", 1 / 4)
_scale("a wider spread with heavy tails", 5, SIGNALS["heavy tails, Student 2.5"][1])


@strain
def a_lone_shift(rng: Generator, devices: int) -> Fleet:
    return Fleet(noise(rng, devices, 500) + 1.7 * (index(500) >= 403), (403,))


@strain
def four_features_shift(rng: Generator, devices: int) -> Fleet:
    return Fleet(noise(rng, devices, 700, 4) + 1.1 * (index(700) >= 603), (603,))


@strain
def a_faint_shift_of_all(rng: Generator, devices: int) -> Fleet:
    return Fleet(noise(rng, devices // 2, 700, 30) + 0.65 * (index(700) >= 603), (603,))


@strain
def a_jump_on_a_cycle(rng: Generator, devices: int) -> Fleet:
    values = noise(rng, devices) + 25 * cycle(rng, devices, 288) + 15 * (index() >= ONSET)
    return Fleet(values, (ONSET,), "level", within=1)


@strain
def noise_on_a_cycle(rng: Generator, devices: int) -> Fleet:
    values = noise(rng, devices) * 5 ** (index() >= ONSET) + 50 * cycle(rng, devices, 400)
    return Fleet(values, (ONSET,), "spread")


@strain
def a_shift_beside_an_error_code(rng: Generator, devices: int) -> Fleet:
    values = 20 + noise(rng, devices) + 5 * (index() >= ONSET)
    values[:, ONSET - 9] = 65535
    return Fleet(values, (ONSET,), "level", settings={"min_effect": 3})


@strain
def a_wrapping_counter_speeds_up(rng: Generator, devices: int) -> Fleet:
    rises = rng.poisson(np.where(index() < ONSET, 50, 70), (devices, LENGTH, 1))
    return Fleet(rises.cumsum(axis=1) % 4096.0, (ONSET,), "level")


# Changes that follow or outlast something else


@strain
def a_shift_after_a_huge_one(rng: Generator, devices: int) -> Fleet:
    values = noise(rng, devices) + 1e4 * (index() >= 650) + 3 * (index() >= ONSET)
    return Fleet(values, (650, ONSET), "level")


@strain
def a_shift_after_a_troubled_start(rng: Generator, devices: int) -> Fleet:
    values = noise(rng, devices, 400) + 1e3 * (index(400) >= 40) + 30 * (index(400) >= 230)
    return Fleet(values, (230,), "level")


@strain
def a_shift_after_noise_has_fallen(rng: Generator, devices: int) -> Fleet:
    values = noise(rng, devices) * 30 ** (index() < 600) + 5 * (index() >= ONSET)
    return Fleet(values, (600, ONSET))


@strain
def a_slow_process_grows_and_stays(rng: Generator, devices: int) -> Fleet:
    return Fleet(slow(0.9)(rng, (devices, LENGTH, 1)) * 30 ** (index() >= 500), (500,))


@strain
def a_ramp(rng: Generator, devices: int) -> Fleet:
    ramp = np.clip((index() - 600) / rng.uniform(60, 200, (devices, 1, 1)), 0, 1)
    return Fleet(
        noise(rng, devices) + 10 ** rng.uniform(1.3, 3, (devices, 1, 1)) * ramp, (600,), within=32
    )


@strain
def a_setpoint_moves(rng: Generator, devices: int) -> Fleet:
    levels = 10.0 * rng.permuted(np.tile(np.arange(1, 9), (devices, 1)), axis=1)
    return Fleet(levels[:, index(2000) // 250], tuple(range(250, 2000, 250)), within=0)


@strain
def a_state_moves_by_one(rng: Generator, devices: int) -> Fleet:
    states = rng.integers(1, 4, (devices, 1, 1)) + index(3000) // 250 % 2
    return Fleet(1.0 * states, tuple(range(250, 3000, 250)), within=0)


@strain
def a_switch_every_hundred(rng: Generator, devices: int) -> Fleet:
    levels = rng.uniform(5, 50, (devices, 1, 1)).round() * (index(600) // 100 % 2)
    return Fleet(levels, (200, 300, 400, 500), judged_from=150)


@strain
def a_held_value_becomes_a_setpoint(rng: Generator, devices: int) -> Fleet:
    held = noise(rng, devices, 2000)[:, np.minimum(np.arange(2000) // 60 * 60, 480)]
    return Fleet(held + 6 * (index(2000) >= 1803), (1803,), judged_from=500)


@strain
def two_steps_in_quick_succession(rng: Generator, devices: int) -> Fleet:
    return Fleet(noise(rng, devices) + 30 * (index() >= 603) + 30 * (index() >= 667), (603, 667))


@strain
def a_still_feature_wakes_as_a_slow_one(rng: Generator, devices: int) -> Fleet:
    return Fleet(slow(0.97)(rng, (devices, LENGTH, 1)) * (index() >= 600), (600,), within=16)


@strain
def a_step_with_an_aftershock(rng: Generator, devices: int) -> Fleet:
    return Fleet(noise(rng, devices) + 30 * (index() >= 606) - 10 * (index() >= 622), (606,))


@strain
def a_fault_returns_much_later(rng: Generator, devices: int) -> Fleet:
    creep = 20 * (1 - (index(3000) - 100) % 1200 / 1200)
    return Fleet(
        0.2 * noise(rng, devices, 3000) + creep, (100, 1300, 2500), settings={"window": 16}
    )


@strain
def unlike_refills(rng: Generator, devices: int) -> Fleet:
    heights = np.array([20, 30, 45, 70, 100])[index(1500) // 300]
    return Fleet(
        noise(rng, devices, 1500) + heights * (1 - index(1500) % 300 / 300), (300, 600, 900, 1200)
    )
