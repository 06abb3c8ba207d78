"""`interval`: average each device's readings into buckets of event time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.pool import FeatureTable
from swcpd_stream.detection.table import Column, Table
from swcpd_stream.monitor.clock import microseconds
from swcpd_stream.monitor.fleet import FeatureStage
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.stream import Index, Ints, Runs
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.settings.model import Profile


class Buckets(NamedTuple):
    """Finished buckets, device after device."""

    positions: Index  # Of the reading that ended each bucket by falling outside it.
    times: Ints  # Where each bucket begins.
    values: NDArray[np.float64]


class Averaging(FeatureStage[FeatureTable]):
    """The bucket that each device is still filling."""

    section = "buckets"

    def applies_to(self, profile: Profile) -> bool:
        return profile.interval is not None

    def make_pool(self, profile: Profile, width: int) -> FeatureTable:
        return FeatureTable(width, Table(bucket_columns(width)))

    def average(self, placed: Placed) -> Placed:
        """One reading for each finished bucket, in the place of the reading that ended it."""
        group, stream, values = placed
        interval = self.fleet.profiles[group.profile].interval
        if interval is None:
            return placed
        table, rows = self.pools[group].table, self.rows(stream.runs.slots)
        buckets = average_buckets(
            table, rows, stream.runs, stream.times, values, microseconds(interval)
        )
        ended = replace(stream.take(buckets.positions), times=buckets.times)
        return Placed(group, ended, buckets.values)


def bucket_columns(width: int) -> dict[str, Column]:
    return {
        "open": Column("|b1"),
        "start": Column("<i8", fill=NO_TIME),
        "sums": Column("<f8", (width,), feature_axes=(0,)),
        "counts": Column("<f8", (width,), feature_axes=(0,)),
    }


def average_buckets(
    table: Table, rows: Index, runs: Runs, times: Ints, values: NDArray[np.float64], interval: int
) -> Buckets:
    """rows: one for each run. A reading without a time is a bucket of its own."""
    timed = times != NO_TIME
    starts = np.where(timed, times - times % interval, NO_TIME)
    before = runs.previous(starts, table["start"][rows])
    ends_bucket = ((starts != before) | ~timed) & runs.previous(
        np.ones(len(times), bool), table["open"][rows]
    )
    # Each run has one bucket more than it ends: the one that stays open.
    bucket = np.cumsum(ends_bucket) + runs.spread(np.arange(len(rows)))
    carried_bucket = bucket[runs.first] - ends_bucket[runs.first]
    cells = bucket[:, None] * values.shape[1] + np.arange(values.shape[1])
    missing = np.isnan(values)
    sums, counts = np.zeros((2, bucket[-1] + 1, values.shape[1]))
    sums[carried_bucket], counts[carried_bucket] = table["sums"][rows], table["counts"][rows]
    counts += np.bincount(bucket)[:, None]
    if missing.any():
        np.subtract.at(counts.reshape(-1), cells[missing], 1.0)
        values = np.where(missing, 0, values)
    # This adds strictly in order, so a sum carried over from the last batch rounds the same.
    with np.errstate(over="ignore"):
        np.add.at(sums.reshape(-1), cells.reshape(-1), values.reshape(-1))

    still_open = bucket[runs.last]
    table["open"][rows], table["start"][rows] = True, starts[runs.last]
    table["sums"][rows], table["counts"][rows] = sums[still_open], counts[still_open]

    positions = np.flatnonzero(ends_bucket)
    with np.errstate(invalid="ignore"):
        means = sums[bucket[positions] - 1] / counts[bucket[positions] - 1]
    return Buckets(positions, before[positions], np.where(np.isfinite(means), means, np.nan))
