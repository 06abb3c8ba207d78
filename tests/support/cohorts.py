"""Fleets of like devices, with a reading every five minutes."""

import json

import numpy as np

from swcpd_stream.monitor.summaries import Summaries, Terms

HOUR, DAY = 12, 288  # Readings.
START_MS, PACE_MS = 1_767_571_200_000, 300_000
STEP = 3 * 1000 * PACE_MS  # Microseconds.


def sun(rng, days):
    """Zero at night, and clouds that follow no schedule."""
    ticks = np.arange(days * DAY)
    clouds = np.convolve(rng.normal(size=len(ticks)), 0.95 ** np.arange(100))[: len(ticks)]
    return np.maximum(-np.cos(2 * np.pi * ticks / DAY), 0) * np.clip(800 + 40 * clouds, 200, 1000)


def wind(rng, days):
    gusts = np.convolve(rng.normal(size=days * DAY), 0.98 ** np.arange(300))[: days * DAY]
    return np.clip(60 + 4 * gusts, 25, 100)


def like_units(rng, drive, count=8, noise=0.015):
    """Each is of its own size, within 1%."""
    return {
        f"u{n}": drive * rng.uniform(0.99, 1.01) * rng.normal(1, noise, len(drive))
        for n in range(count)
    }


def hours(day, hour, length):
    start = day * DAY + round(hour * HOUR)
    return slice(start, start + round(length * HOUR))


def records(fleet, site=lambda device, tick: "north", late_ms=lambda device: 0):
    """(key, JSON) in time order. NaN is no reading."""
    found = [
        (START_MS + tick * PACE_MS + late_ms(device), device, site(device, tick), value)
        for device, values in fleet.items()
        for tick, value in enumerate(values.round(3).tolist())
        if value == value
    ]
    return [
        (device, json.dumps({"device": device, "ts": time, "site": where, "power": value}))
        for time, device, where, value in sorted(found)
    ]


def summaries(members, step, values):
    """One value for each (cohort, device)."""
    cohorts, devices = map(list, zip(*members, strict=True))
    return Summaries(
        source=None,
        length=STEP,
        terms=Terms(("power",), [0], [0.0], 1.0),
        cohorts=cohorts,
        devices=devices,
        labels=[{}] * len(members),
        steps=np.full(len(members), step),
        last_index=np.full(len(members), 3 * step),
        values=np.array(values)[:, None],
        is_rate=np.zeros((len(members), 1), bool),
    )


def moment(tick):
    return f"{np.datetime64(START_MS + tick * PACE_MS, 'ms')}Z"
