"""Find bursts: incidents on more devices at one time than chance explains.

That depends on the size of the fleet, which no message gives. So it is taken from the incidents
around: those of the week, of the hours nearby, and of this time on other days.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import pdtrc

from swcpd_stream.monitor.clock import DAY, MINUTE

Ints = NDArray[np.int64]

CONTEXT = 7 * DAY  # On either side.
# Devices that suffer one cause at one moment date it up to two of the detector's blocks apart.
WINDOW_READINGS = 8
SHORTEST_WINDOW, LONGEST_WINDOW = 10 * MINUTE, DAY
FEWEST_DEVICES = 5
CHANCE = 1e-6  # That a window of an ordinary fleet is taken for a burst.
GATHERING_CHANCE = 0.05
MARGIN = 2  # Real rates wander, so a burst must be unlikely even at this many times the usual.
BUSY_DAYS = 3  # A time of day is judged by this many of its busiest days, for weekends are quiet.
RUSH = 10  # The most that a time of day multiplies the rate. More is a recurring cause.
PRIOR = 0.5  # Incidents in a window, until others are known. It makes ten devices a burst.
OWN_WINDOWS, NEAR_WINDOWS = 2, 12  # On either side: those that may hold the burst, and its context.


@dataclass(frozen=True)
class Bursts:
    """Places in the arrays that were searched."""

    found: list[slice]
    gathering: NDArray[np.bool_]  # In unusual company, though maybe not yet a burst.


def window_for(pace: float) -> int:
    """How far apart starts may lie that are "at about the same time"."""
    return int(min(max(WINDOW_READINGS * pace, SHORTEST_WINDOW), LONGEST_WINDOW))


def find_bursts(
    starts: Ints, devices: Ints, window: int, known: tuple[int, int], asked: tuple[int, int]
) -> Bursts:
    """Bursts around the span `asked`, among ascending `starts` of incidents on one feature.

    devices: a number for the device of each. known: the span in which no incident is left out.
    """
    counted = starts[_first_in_a_while(starts, devices, window)]
    opens = np.unique(starts[(starts >= asked[0] - window) & (starts <= asked[1])])
    counts = np.searchsorted(counted, opens + window) - np.searchsorted(counted, opens)
    opens, counts = opens[counts > 1], counts[counts > 1]
    numbers, inverse = np.unique(opens // window, return_inverse=True)
    usual = _usual_counts(counted, window, known, numbers)[inverse]

    gathering = np.zeros(len(starts), bool)
    for first, last in _spans(opens[pdtrc(counts - 1, usual) < GATHERING_CHANCE], window):
        gathering[_within(starts, first, last)] = True
    hot = (counts >= FEWEST_DEVICES) & (pdtrc(counts - 1, MARGIN * usual) < CHANCE)
    found = []
    for first, last in _spans(opens[hot], window):
        rate = max(MARGIN * usual[np.searchsorted(opens, first)], 1) / window
        found.append(_densest(starts, _within(starts, first, last), rate))
    return Bursts(found, gathering)


def _first_in_a_while(starts: Ints, devices: Ints, window: int) -> NDArray[np.bool_]:
    """A device that opens one incident after another is not a crowd."""
    order = np.argsort(devices, kind="stable")
    repeats = (np.diff(devices[order]) == 0) & (np.diff(starts[order]) <= window)
    first = np.ones(len(starts), bool)
    first[order[1:][repeats]] = False
    return first


def _usual_counts(
    starts: Ints, window: int, known: tuple[int, int], numbers: Ints
) -> NDArray[np.float64]:
    """How many incidents to expect in each of these windows, numbered from 1970."""
    first = known[0] // window
    counts = np.bincount(starts // window - first, minlength=known[1] // window - first + 1)
    reach = CONTEXT // window
    week = np.r_[-reach:-OWN_WINDOWS, OWN_WINDOWS + 1 : reach + 1]
    days = np.round(np.r_[-7:0, 1:8] * DAY / window).astype(np.int64)
    days = days[abs(days) > OWN_WINDOWS]
    near = week[abs(week) <= NEAR_WINDOWS]

    def usual(at: int) -> float:
        def sample(steps: Ints) -> Ints:
            places = at + steps
            return counts[places[(places >= 0) & (places < len(counts))]]

        weekly = _level(sample(week), PRIOR)
        # What opens in one numbered window ends in the next.
        busiest = (np.sort(sample(steps))[-BUSY_DAYS:] for steps in (days, days + 1))
        daily = max(some.sum() / max(len(some), 1) for some in busiest)
        return max(weekly, _level(sample(near), 0), min(float(daily), RUSH * weekly))

    return np.array([usual(number - first) for number in numbers.tolist()], np.float64)


def _level(counts: Ints, prior: float) -> float:
    """The mean, with bursts cut down so that yesterday's does not hide today's."""
    if not len(counts):
        return prior
    total = np.minimum(counts, 3 + 3 * np.sort(counts)[(len(counts) - 1) // 2]).sum()
    return float(total + prior) / (len(counts) + (prior > 0))


def _spans(opens: Ints, window: int) -> list[tuple[int, int]]:
    """The times that windows with these ascending starts cover."""
    runs = np.split(opens, np.flatnonzero(np.diff(opens) > window) + 1)
    return [(int(run[0]), int(run[-1]) + window) for run in runs if len(run)]


def _within(starts: Ints, first: int, last: int) -> slice:
    return slice(int(np.searchsorted(starts, first)), int(np.searchsorted(starts, last, "right")))


def _densest(starts: Ints, span: slice, rate: float) -> slice:
    """The stretch of `span` that most exceeds `rate`: it leaves out what merely began nearby."""
    times = starts[span]
    excess = np.arange(len(times)) - rate * (times - times[0])
    last = int(np.argmax(excess - np.minimum.accumulate(excess)))
    return slice(span.start + int(np.argmin(excess[: last + 1])), span.start + last + 1)
