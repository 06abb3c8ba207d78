"""A counter is watched by how fast it rises."""

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array, total
from swcpd_stream.detection.calibrated.scans import last_valid
from swcpd_stream.detection.pool import NO_TIME


def increments(counts: Array, times: Array, resolution: Array) -> tuple[Array, Array]:
    """The rises a reading (n, length - 1) of `counts` (n, length), and their resolution (n,).

    A reset gives a missing value. Where the counter follows the clock more closely than it
    follows the readings, each rise is scaled to the window's typical period.
    """
    rises = counts[:, 1:] - counts[:, :-1]
    periods = _periods(times[:, :-1], times[:, 1:])
    holed = np.flatnonzero(np.isnan(total(rises)))
    readings = np.ones_like(rises)
    if len(holed):
        source = last_valid(counts[holed].T).T[:, :-1]
        rises[holed] = counts[holed, 1:] - np.take_along_axis(counts[holed], source, axis=1)
        periods[holed] = _periods(np.take_along_axis(times[holed], source, 1), times[holed, 1:])
        readings[holed] = np.arange(1, counts.shape[1]) - source
    rises[rises < 0] = np.nan

    noise = c.ROUNDING * np.fmax.reduce(np.abs(counts), axis=1)
    gaps = np.abs(np.diff(rises, axis=1))
    grain = np.where(gaps > noise[:, None], gaps, np.inf).min(axis=1)
    rates = rises / readings
    uneven = np.flatnonzero((periods != periods[:, :1]).any(axis=1) & (periods > 0).all(axis=1))
    if len(uneven):
        timed = rises[uneven] / periods[uneven] * typical_period(times[uneven])[:, None]
        steadier = _unrest(timed) < _unrest(rates[uneven])
        rates[uneven[steadier]] = np.minimum(timed[steadier], c.LARGEST_VALUE)
    finest = np.fmax(noise, c.RATE_RESOLUTION * _median(rates))
    return rates, np.fmax(np.minimum(grain, resolution), finest)


def typical_period(times: Array) -> Array:
    """Microseconds a reading in `times` (n, length), long gaps aside. 0 where unknown."""
    periods = np.sort(_periods(times[:, :-1], times[:, 1:]), axis=1)
    middle = periods[:, periods.shape[1] // 2]
    # Readings that share timestamps have a median period of zero.
    return np.where(middle > 0, middle, total(periods) / periods.shape[1])


def _periods(earlier: Array, later: Array) -> Array:
    known = (earlier != NO_TIME) & (later > earlier)
    return np.asarray((later - earlier) * known, np.float64)


def _median(values: Array) -> Array:
    middle = (~np.isnan(values)).sum(axis=1) // 2
    return np.asarray(np.sort(values, axis=1)[np.arange(len(values)), middle])


def _unrest(rates: Array) -> Array:
    """The mean distance from the median, as a share of the mean."""
    distance = total(np.nan_to_num(np.abs(rates - _median(rates)[:, None])))
    return np.asarray(distance / np.maximum(total(np.nan_to_num(rates)), c.SMALLEST_MOVE))
