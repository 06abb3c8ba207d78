"""Features that come too rarely to fill a window, such as in one record of twenty.

Each is watched on its own last few values, for a step: the newest `SPARSE_SIDE` against as many
before them. The difference between their medians is judged by its baseline. The gap between the
two sides must bear it out: a few wild values cannot open one, and only the right split shows it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from swcpd_stream.detection.batched import Array, Arrays, capped_total, previous, running
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.baselines import run_means
from swcpd_stream.detection.calibrated.effects import SECOND, Attribution, describe
from swcpd_stream.detection.calibrated.robust import moments, summarise
from swcpd_stream.detection.calibrated.signals import SignalState, drop_falls
from swcpd_stream.detection.calibrated.thresholds import Thresholds
from swcpd_stream.detection.calibrated.windows import Sizes, WindowBatch
from swcpd_stream.detection.pool import NO_TIME, Pool
from swcpd_stream.detection.results import Change, Findings
from swcpd_stream.detection.table import Column, Table

KEPT = 2 * c.SPARSE_SIDE  # With the next value, that gives as many rises of a counter.


def sparse_columns(sizes: Sizes) -> dict[str, Column]:
    return {
        "last_dense": sizes.each_feature("<i8"),  # The end of its last window that was not thin.
        "sparse_baseline": sizes.each_feature("<f8"),
        "sparse_updates": sizes.each_feature("u1"),
        "sparse_quiet": sizes.each_feature("u1"),  # Values since its test last passed.
    }


def kept_columns(sizes: Sizes) -> dict[str, Column]:
    """Rare ones: only a device that has had a thin window needs them."""
    return {
        "sparse_values": Column("<f8", (sizes.width, KEPT), np.nan, (0,)),
        "sparse_times": Column("<i8", (sizes.width, KEPT), NO_TIME, (0,)),
        "sparse_indices": Column("<i8", (sizes.width, KEPT), 0, (0,)),
    }


@dataclass
class Sides(Arrays):
    """What is tested when a value comes. The first axes are (values, sparse features)."""

    values: Array  # (..., 2, SPARSE_SIDE), with a counter as its rate. NaN where there is no test.
    resolution: Array
    counter: Array
    timed: Array  # Whether a rate is by the second.
    onset_index: Array
    onset_time: Array


def follow_sparse(
    pool: Pool,
    batch: WindowBatch,
    state: SignalState,
    thresholds: Thresholds,
    own_units: Array,
    findings: Findings,
) -> Array:
    """Report changes. Returns (hops, devices, features): whether a feature is watched here.

    own_units: (devices, features), the least change that matters, or NaN.
    """
    table, sizes, ends = pool.table, batch.sizes, batch.ends[..., None]
    if batch.complete and sizes.hop >= sizes.dense_values:
        table["last_dense"][batch.rows] = ends[-1]
        return np.zeros(state.counter.shape, bool)
    present = ~np.isnan(batch.values)
    dense = batch.windows(present, sizes.window).sum(axis=-1) >= sizes.dense_values
    last_dense = running(np.maximum, table["last_dense"][batch.rows], ends * dense)
    table["last_dense"][batch.rows] = last_dense[-1]
    sparse: Array = ends - last_dense >= c.SPARSE_WINDOWS * sizes.window
    taken = present[-len(batch.fresh) :] & ~np.repeat(dense, sizes.hop, axis=0)
    devices, features = np.nonzero(taken.any(axis=0))
    if not len(devices):
        return sparse

    # Each feature's values move to the front of its column. What follows them is padding.
    counts = taken[:, devices, features].sum(axis=0)
    places = np.argsort(~taken[:, devices, features], axis=0, kind="stable")[: counts.max()]
    at = places // sizes.hop, devices, features
    sides = _sides(table, batch, state, at, places, counts)
    scores = _score(table, batch, state, thresholds, at, sides)

    cells = batch.rows[devices], features
    came, earlier = np.arange(len(places))[:, None] < counts, table["sparse_quiet"][cells]
    quiet = capped_total(earlier, came, KEPT * (scores < 1))
    table["sparse_quiet"][cells] = quiet[-1]
    found = (scores >= 1) & (previous(earlier, quiet) == KEPT) & sparse[at]
    if found.any():
        where = np.stack(np.broadcast_arrays(*at))[:, found]
        _report(pool, batch, where, sides.take(found), scores[found], own_units, findings)
    return sparse


def _sides(
    table: Table,
    batch: WindowBatch,
    state: SignalState,
    at: tuple[Array, Array, Array],
    places: Array,
    counts: Array,
) -> Sides:
    """Move each feature's kept values past its new ones, at `places` among the batch's readings."""
    _, devices, features = at
    table.extend(batch.rows[np.unique(devices)])
    table, rows = table.locate("sparse_values", batch.rows[devices])
    cells, length = (rows, features), len(batch.fresh)

    def slide(column: str, new: Array) -> Array:
        line = np.hstack([table[column][cells], new.T])
        table[column][cells] = np.take_along_axis(line, counts[:, None] + np.arange(KEPT), axis=1)
        return sliding_window_view(line, KEPT + 1, axis=1).swapaxes(0, 1)

    values = slide("sparse_values", batch.fresh[places, devices, features])
    times = slide("sparse_times", batch.times[-length:][places, devices])
    indices = slide("sparse_indices", batch.ends[-1, devices] - length + places)
    timed = (times[..., 0] != NO_TIME) & (times[..., 1:] > times[..., :-1]).all(axis=-1)
    periods = np.where(timed[..., None], np.diff(times) / SECOND, np.maximum(np.diff(indices), 1))
    period = np.median(periods, axis=-1)

    counter, resolution, tested = state.counter[at], state.resolution[at], values[..., 1:].copy()
    rises = np.diff(values[counter])
    drop_falls(rises)
    tested[counter] = np.minimum(rises / periods[counter], c.LARGEST_VALUE)
    finest = c.RATE_RESOLUTION * np.fmax.reduce(tested[counter], axis=-1)
    # A count is known to one tick, of which an even counter's smallest rise has any number.
    resolution[counter] = np.fmax(np.minimum(resolution[counter], 1) / period[counter], finest)
    # A feature that was away for a while has no "before".
    unbroken = (periods.max(axis=-1) <= c.SPARSE_GAP * period) & ~np.isnan(values[..., 0])
    tested[~unbroken | (np.arange(len(places))[:, None] >= counts)] = np.nan
    return Sides(
        tested.reshape(*counter.shape, 2, c.SPARSE_SIDE),
        np.maximum(resolution, c.ROUNDING * np.abs(tested[..., 0]) + c.SMALLEST_MOVE),
        counter,
        timed,
        indices[..., -c.SPARSE_SIDE],
        times[..., -c.SPARSE_SIDE],
    )


def _score(
    table: Table,
    batch: WindowBatch,
    state: SignalState,
    thresholds: Thresholds,
    at: tuple[Array, Array, Array],
    sides: Sides,
) -> Array:
    """(values, sparse features), where 1 is the threshold. Updates the baselines."""
    hops, devices, features = at
    cells = batch.rows[devices], features
    tested = np.asarray(~np.isnan(sides.values).any(axis=(2, 3)))
    values = np.where(tested[..., None, None], sides.values, 0)
    shift = np.diff(np.median(values, axis=-1))[..., 0]

    restarts = state.counter_changed[at] & ~np.isnan(sides.values).all(axis=(2, 3))
    earlier = table["sparse_updates"][cells]
    n_updates = capped_total(earlier, tested, c.SPARSE_OVERLAP * c.MEMORY * ~restarts)
    weights = (tested & (n_updates > 0)) / np.maximum(n_updates, 1)
    means = np.empty((len(shift) + 1, len(devices)))
    means[0] = table["sparse_baseline"][cells]
    run_means(means, shift**2, np.ptp(values, axis=-1).min(axis=-1) ** 2, weights)
    table["sparse_updates"][cells], table["sparse_baseline"][cells] = n_updates[-1], means[-1]

    worth = np.maximum(n_updates - 1, 0) // c.SPARSE_OVERLAP
    windows = (hops * len(batch.rows) + devices).reshape(-1)
    limit = thresholds.take(windows).marginal(worth.reshape(-1, 1)).reshape(worth.shape)
    least = (state.quiet_shift[at] * sides.resolution) ** 2
    low, high = values.min(axis=-1), values.max(axis=-1)
    gap = np.maximum(low.max(axis=-1) - high.min(axis=-1), 0)
    needed = np.where(tested & (worth >= c.WARM_UPDATES), limit * means[:-1] + least, np.inf)
    scores = np.minimum(np.abs(shift), gap / c.SPARSE_CLEARANCE) ** 2 / needed
    return np.asarray(np.minimum(scores, c.LARGEST_SCORE))


def _report(
    pool: Pool,
    batch: WindowBatch,
    where: Array,
    sides: Sides,
    scores: Array,
    own_units: Array,
    findings: Findings,
) -> None:
    """where: (3, changes), the hop, device and feature of each."""
    hops, devices, features = where
    summary = summarise(sides.values)
    harmless = np.abs(np.diff(summary.level))[..., None]
    attribution = Attribution.blank((len(scores), 1))
    attribution.evidence[:, 0], attribution.resolution[:, 0] = scores, sides.resolution
    attribution.mean[:, 0], attribution.std[:, 0] = moments(
        sides.values, summary, sides.resolution[:, None], harmless
    )
    attribution.drop_small(pool.settings.min_effect, own_units[devices, features, None])
    names = [
        pool.names(row)[f : f + 1] for row, f in zip(batch.rows[devices], features, strict=True)
    ]
    described = describe(attribution, names, 1, sides.counter[:, None], sides.timed)
    columns = hops, devices, sides.onset_index, sides.onset_time, scores
    for blamed, hop, device, first, time, score in zip(
        described, *(column.tolist() for column in columns), strict=True
    ):
        if blamed:
            last = int(batch.ends[hop, device]) - 1
            times = None if time == NO_TIME else time, batch.time(device, last)
            change = Change(first, last, *times, score, 1.0, blamed)
            findings.changes.append((batch.position(hop, device), change))
