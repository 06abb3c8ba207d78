"""`interval`: average each device's readings into steps of event time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.table import Column, Table
from swcpd_stream.monitor.arrays import Index, Ints, Runs
from swcpd_stream.readings.batch import NO_TIME


class Steps(NamedTuple):
    """Finished steps, device after device."""

    positions: Index  # Of the reading that ended each step by falling outside it.
    times: Ints  # Where each step begins.
    values: NDArray[np.float64]


def open_steps(width: int) -> Table:
    """A table for the step that each device is still filling."""
    return Table(
        {
            "open": Column("|b1"),
            "start": Column("<i8", fill=NO_TIME),
            "sums": Column("<f8", (width,), feature_axes=(0,)),
            "counts": Column("<f8", (width,), feature_axes=(0,)),
        }
    )


def average(
    table: Table, rows: Index, runs: Runs, times: Ints, values: NDArray[np.float64], interval: int
) -> Steps:
    """rows: one for each run. A reading without a time is a step of its own."""
    timed = times != NO_TIME
    starts = np.where(timed, times - times % interval, NO_TIME)
    before = runs.previous(starts, table["start"][rows])
    ends_step = ((starts != before) | ~timed) & runs.previous(
        np.ones(len(times), bool), table["open"][rows]
    )
    # Each run has one step more than it ends: the one that stays open.
    step = np.cumsum(ends_step) + runs.spread(np.arange(len(rows)))
    carried_step = step[runs.first] - ends_step[runs.first]
    valid = ~np.isnan(values)
    steps = np.concatenate([carried_step, step])
    sums = _sum_by_step(steps, np.vstack([table["sums"][rows], np.where(valid, values, 0)]))
    counts = _sum_by_step(steps, np.vstack([table["counts"][rows], valid]))

    still_open = step[runs.last]
    table["open"][rows], table["start"][rows] = True, starts[runs.last]
    table["sums"][rows], table["counts"][rows] = sums[still_open], counts[still_open]

    positions = np.flatnonzero(ends_step)
    with np.errstate(invalid="ignore"):
        means = sums[step[positions] - 1] / counts[step[positions] - 1]
    return Steps(positions, before[positions], np.where(np.isfinite(means), means, np.nan))


def _sum_by_step(steps: Ints, values: NDArray[np.float64]) -> NDArray[np.float64]:
    # `bincount` adds strictly in order, so a sum carried over from the last batch rounds the same.
    width = values.shape[1]
    cells = (steps[:, None] * width + np.arange(width)).ravel()
    return np.bincount(cells, values.ravel()).astype(np.float64).reshape(-1, width)
