"""Simulated signals in which nothing happens. Each maker fills (devices, readings, features)."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

Shape = tuple[int, int, int]
Maker = Callable[[Generator, Shape], np.ndarray]


def white(rng: Generator, shape: Shape) -> np.ndarray:
    return rng.standard_normal(shape)


def mixed_units(rng: Generator, shape: Shape) -> np.ndarray:
    units = 10 ** _each(rng, shape, -4, 4)
    return units * (white(rng, shape) + 10 ** _each(rng, shape, 0, 7))


def slow(memory: float) -> Maker:
    def make(rng: Generator, shape: Shape) -> np.ndarray:
        shocks = white(rng, shape)
        shocks[:, 0] /= np.sqrt(1 - memory**2)  # So that it is steady from its first reading.
        return lfilter([1], [1, -memory], shocks, axis=1)

    return make


def cyclic(shortest: float, longest: float) -> Maker:
    def make(rng: Generator, shape: Shape) -> np.ndarray:
        turns = _steps(shape) / _each(rng, shape, shortest, longest) + _each(rng, shape, 0, 1)
        return white(rng, shape) + _each(rng, shape, 2, 15) * np.sin(2 * np.pi * turns)

    return make


def trending(rng: Generator, shape: Shape) -> np.ndarray:
    return white(rng, shape) + _steps(shape) * 10 ** _each(rng, shape, -3, 0)


def heavy_tails(rng: Generator, shape: Shape) -> np.ndarray:
    return rng.standard_t(2.5, shape)


def skewed(rng: Generator, shape: Shape) -> np.ndarray:
    return rng.lognormal(0, 1, shape)


def coarse(rng: Generator, shape: Shape) -> np.ndarray:
    return np.round(white(rng, shape) * _each(rng, shape, 0.2, 0.8) + _each(rng, shape, 0, 1))


def flickering(rng: Generator, shape: Shape) -> np.ndarray:
    return 21.3 + 0.1 * (rng.random(shape) < _each(rng, shape, 0.01, 0.5))


def rare_counts(rng: Generator, shape: Shape) -> np.ndarray:
    return rng.poisson(10 ** _each(rng, shape, -2.5, -0.5), shape).astype(float)


def constants(rng: Generator, shape: Shape) -> np.ndarray:
    values = white(rng, shape)
    values[:, :, 1:] = values[:, :1, 1:]
    return values


def copies(rng: Generator, shape: Shape) -> np.ndarray:
    return white(rng, (*shape[:2], 1)) * _each(rng, shape, -2, 2) + _each(rng, shape, 0, 50)


def counters(rng: Generator, shape: Shape) -> np.ndarray:
    return rng.poisson(10 ** _each(rng, shape, 0, 2), shape).cumsum(axis=1).astype(float)


def resetting(rng: Generator, shape: Shape) -> np.ndarray:
    totals = counters(rng, shape)
    return totals - np.maximum.accumulate(totals * (rng.random(shape) < 1 / 2000), axis=1)


def wrapping(rng: Generator, shape: Shape) -> np.ndarray:
    return (counters(rng, shape) + np.floor(_each(rng, shape, 0, 2**16))) % 2**16


def error_codes(rng: Generator, shape: Shape) -> np.ndarray:
    codes = rng.choice([-127, 65535], (shape[0], 1, shape[2]))
    return np.where(rng.random(shape) < 1 / 2000, codes, 20 + 0.5 * white(rng, shape))


def _each(rng: Generator, shape: Shape, low: float, high: float) -> np.ndarray:
    """One uniform draw for each feature of each device."""
    return rng.uniform(low, high, (shape[0], 1, shape[2]))


def _steps(shape: Shape) -> np.ndarray:
    return np.arange(shape[1])[:, None]


# By name: its features, and its maker.
SIGNALS: dict[str, tuple[int, Maker]] = {
    "white noise, one feature": (1, white),
    "white noise, 200 features": (200, white),
    "mixed units and offsets": (6, mixed_units),
    "slow, AR(1) 0.9": (3, slow(0.9)),
    "slow, AR(1) 0.99": (3, slow(0.99)),
    "cycles of 10 to 200 readings": (3, cyclic(10, 200)),
    "cycles of 200 to 2,000 readings": (3, cyclic(200, 2000)),
    "steady trends": (3, trending),
    "heavy tails, Student 2.5": (3, heavy_tails),
    "skew, log-normal": (3, skewed),
    "coarse steps": (3, coarse),
    "a flickering last digit": (3, flickering),
    "rare counts": (3, rare_counts),
    "constants beside noise": (3, constants),
    "features that copy each other": (3, copies),
    "counters": (3, counters),
    "counters that reset": (3, resetting),
    "counters that wrap": (3, wrapping),
    "lone error codes": (3, error_codes),
}
