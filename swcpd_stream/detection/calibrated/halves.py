"""Summarise half windows. The newer half of one window is kept, to be the older half of another."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from swcpd_stream.detection.batched import Array, Arrays, flat, sum_of_rows
from swcpd_stream.detection.calibrated.robust import fisher, summarise
from swcpd_stream.detection.calibrated.windows import Sizes, WindowBatch
from swcpd_stream.detection.table import Column, Table

CACHED_VALUES = 200_000  # Summarised at a time, so that they stay in the processor's cache.
HOPS_A_HALF = 2
STORED = ("level", "spread", "active", "count", "roughness", "max_difference", "differences")


def half_columns(sizes: Sizes) -> dict[str, Column]:
    """The newer halves of the last windows. A level of NaN has a half summarised again."""
    return {
        "halves": Column("<f8", (HOPS_A_HALF, len(STORED), sizes.width), np.nan, (2,)),
        "half_relations": Column("<f4", (HOPS_A_HALF, sizes.pairs)),
    }


@dataclass
class Halves(Arrays):
    """All are (halves, features) and in the features' own units, but for the relations."""

    level: Array
    spread: Array
    active: Array
    count: Array
    roughness: Array  # The root mean square of the first differences, with outliers clipped.
    max_difference: Array
    differences: Array  # How many there are.
    relations: Array  # (halves, pairs): Fisher's transform of the correlation.

    @classmethod
    def of(cls, sizes: Sizes, values: Array) -> Self:
        """values: (halves, features, readings). It is quickest if the readings run slowest."""
        room = max(1, CACHED_VALUES // values[0].size)
        blocks = (values[start : start + room] for start in range(0, len(values), room))
        return cls.join([cls._of_block(sizes, block) for block in blocks])

    @classmethod
    def _of_block(cls, sizes: Sizes, values: Array) -> Self:
        summary = summarise(values)
        scale = summary.high - summary.low
        unit = np.divide(1, scale, out=np.zeros_like(scale), where=summary.spread > 1e-300)
        # With the readings slowest, NumPy works along long rows, and rounds each sum alike for
        # any number of halves. Single precision does, once level and scale are taken out.
        offsets = np.subtract(values.transpose(2, 0, 1), summary.level, order="C")
        offsets *= unit
        centred = offsets.astype(np.float32)
        low, high = (
            ((cut - summary.level) * unit).astype(np.float32) for cut in (summary.low, summary.high)
        )
        np.minimum(np.maximum(centred, low, out=centred), high, out=centred)

        squares = np.square(centred[1:] - centred[:-1])
        differences = np.full(scale.shape, sizes.half - 1.0)
        if summary.count.min() < sizes.half:
            missing = np.isnan(squares)
            differences -= missing.sum(axis=0)
            squares[missing], centred[np.isnan(centred)] = 0, 0
        return cls(
            summary.level,
            summary.spread,
            summary.active,
            summary.count,
            np.sqrt(sum_of_rows(squares) / np.maximum(differences, 1)) * scale,
            np.sqrt(squares.max(axis=0)) * scale,
            differences,
            _relations(sizes, centred),
        )


def both_halves(sizes: Sizes, values: Array) -> tuple[Halves, Halves]:
    """Of windows (n, features, readings)."""
    return Halves.of(sizes, values[..., : sizes.half]), Halves.of(sizes, values[..., sizes.half :])


def follow_halves(
    table: Table, batch: WindowBatch, latest: Callable[[int], Array], counting: Array
) -> tuple[Halves, Halves]:
    """As `both_halves`, for every window of a batch, at little more than half the cost.

    latest: gives the last so many readings of each window, as (windows, features, readings).
    counting: (windows,), whether it has a counter. A rate depends on the whole window.
    """
    sizes, rows = batch.sizes, batch.rows
    if HOPS_A_HALF * sizes.hop != sizes.half:
        return both_halves(sizes, latest(sizes.window))
    newer = Halves.of(sizes, latest(sizes.half))
    fields = np.stack([getattr(newer, name) for name in STORED], axis=1)
    fields[counting] = np.nan

    # The hops take turns at a device's two places, so each overwrites the half that it has used.
    places = rows * HOPS_A_HALF + batch.ends // sizes.hop % HOPS_A_HALF

    def delayed(column: Array, new: Array) -> Array:
        cells = flat(column)
        kept, written = cells.take(flat(places[:HOPS_A_HALF]), axis=0), flat(places[-HOPS_A_HALF:])
        cells[written] = new[-len(written) :]
        return kept if len(kept) == len(new) else np.concatenate([kept, new[: -len(kept)]])

    kept = np.ascontiguousarray(delayed(table["halves"], fields).swapaxes(0, 1))
    relations = delayed(table["half_relations"], newer.relations)
    older = Halves(**dict(zip(STORED, kept, strict=True)), relations=relations)
    stale = counting | np.isnan(older.level.sum(axis=1))
    if stale.all():
        return Halves.of(sizes, latest(sizes.window)[..., : sizes.half]), newer
    if stale.any():
        older.put(stale, Halves.of(sizes, latest(sizes.window)[stale, :, : sizes.half]))
    return older, newer


def _relations(sizes: Sizes, centred: Array) -> Array:
    """(halves, pairs), of (readings, halves, features)."""
    halves = centred.shape[1]
    if not sizes.pairs:
        return np.zeros((halves, 0), np.float32)
    spare = sizes.groups * sizes.group_size - sizes.width
    if spare:
        centred = np.pad(centred, [(0, 0), (0, 0), (0, spare)])
    grouped = centred.reshape(sizes.half, halves, sizes.groups, sizes.group_size)
    grouped = grouped.transpose(1, 2, 3, 0)
    # One product for each half: a single large one would round by the size of the batch.
    products = grouped @ grouped.swapaxes(-1, -2)
    scale = 1 / np.sqrt(products.diagonal(0, -2, -1).reshape(halves, -1) + np.float32(1e-12))
    correlation = products.reshape(halves, -1).take(sizes.pair_cells, axis=1)
    correlation *= scale.take(sizes.first, axis=1)
    correlation *= scale.take(sizes.second, axis=1)
    return fisher(correlation)
