"""Groups that form by chance, and true ones found: `python -m benchmarks.accuracy.common_causes`.

Independent incidents, all on one feature, are judged as they arrive, with nothing known before.
"""

import sys
from dataclasses import dataclass
from itertools import product

import numpy as np

from swcpd_stream.monitor.clock import DAY, HOUR, MINUTE
from swcpd_stream.web.console.bursts import CONTEXT, FEWEST_DEVICES, find_bursts, window_for

WEEKS = 4
BLOCK = 4  # Readings. Devices that started together date their incidents on one grid.
RATE = 0.1
SIZES = (5, 10, 20, 40, 80, 160, 320, 640, 1280)
CROWDS = 50
HEADER = """\
| Devices | Pace | Rate | Incidents | Groups on the first day | Later | Devices that 90% need |
| --- | --- | --- | --- | --- | --- | --- |"""


@dataclass(frozen=True)
class Fleet:
    devices: int
    rate: float  # Incidents a device-week.
    pace: int
    shifts: bool = False  # Thrice the rate by day, ten times at its start, and quiet weekends.

    def incidents(self, rng, weeks=WEEKS):
        """Their starts, ascending, and their devices."""
        hours = np.arange(round(weeks * 168))
        weight = np.ones(len(hours))
        if self.shifts:
            at_work = (hours // 24 % 7 < 5) & (hours % 24 >= 7) & (hours % 24 < 19)
            weight += at_work * np.where(hours % 24 == 7, 9, 2)
            weight *= rng.lognormal(0, 0.3, len(hours) // 24).repeat(24)
        counts = rng.poisson(weight / weight.mean() * self.devices * self.rate / 168)
        starts = np.sort(hours.repeat(counts) * HOUR + rng.integers(HOUR, size=counts.sum()))
        return self.on_grid(starts), rng.integers(self.devices, size=len(starts))

    def on_grid(self, starts):
        return starts - starts % (BLOCK * self.pace)


def bursts_at(fleet, starts, devices, since, now):
    """The spans of the bursts that are seen at `now`."""
    first, last = np.searchsorted(starts, [since - CONTEXT, now + 1])
    starts, devices = starts[first:last], devices[first:last]
    if not len(starts):
        return []
    known, window = (int(starts[0]), int(starts[-1])), window_for(fleet.pace)
    found = find_bursts(starts, devices, window, known, (since, now)).found
    return [(starts[burst][0], starts[burst][-1]) for burst in found]


def chance_groups(fleet, starts, devices):
    """When each began."""
    step, groups = window_for(fleet.pace), []
    for now in np.unique(starts // step + 1) * step:
        if np.diff(np.searchsorted(starts, [now - 2 * step, now]))[0] < FEWEST_DEVICES:
            continue
        for first, last in bursts_at(fleet, starts, devices, now - step, now - 1):
            if groups and first <= groups[-1][1]:
                groups[-1][1] = max(last, groups[-1][1])
            else:
                groups.append([first, last])
    return np.array([first for first, _ in groups])


def crowds_found(fleet, starts, devices, rng, size):
    """The share of planted common causes that form a group."""
    found = 0
    for moment in rng.integers(7 * DAY, starts[-1], CROWDS):
        planted = fleet.on_grid(moment + rng.integers(BLOCK * fleet.pace, size=size))
        order = np.argsort(np.r_[starts, planted], kind="stable")
        both = np.r_[starts, planted][order], np.r_[devices, -1 - np.arange(size)][order]
        found += bool(bursts_at(fleet, *both, int(planted.min()), int(planted.max())))
    return found / CROWDS


def main(seed):
    print(HEADER)
    for devices in (1000, 10_000, 100_000):
        for pace, shifts in product((MINUTE // 60, 5 * MINUTE), (False, True)):
            fleet, rng = Fleet(devices, RATE, pace, shifts), np.random.default_rng(seed)
            starts, owners = fleet.incidents(rng)
            early = chance_groups(fleet, starts, owners) < DAY
            needed = next(n for n in SIZES if crowds_found(fleet, starts, owners, rng, n) >= 0.9)
            cells = [f"{devices:,}", f"{pace // 10**6} s", "shifts" if shifts else "steady"]
            cells += [f"{len(starts):,}", early.sum(), (~early).sum(), needed]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main(int((sys.argv[1:] or [0])[0]))
