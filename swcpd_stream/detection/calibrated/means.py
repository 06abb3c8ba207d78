"""Running means that one step can raise only a little."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.arrays import Array
from swcpd_stream.detection.table import Table

FEW_MEANS = 8  # Up to here, Python's own arithmetic is quicker than calls to NumPy.

Lesson = tuple[Array, Array | float, Array]  # Value, least size and weight: (windows, some sizes).


def learn(
    table: Table,
    columns: tuple[str, ...],
    rows: Array,
    steps: int,
    lessons: list[Lesson],
) -> list[Array]:
    """Update the means. Gives those of each lesson (windows, sizes) as they stood two steps ago.

    The delay keeps a change that is entering the window from raising its own threshold.
    The lessons are in the order of `columns`.
    """
    # Each lesson's sizes lie together for all devices, so that NumPy works along long rows.
    edges = np.cumsum([0, *(len(rows) * lesson[0].shape[1] for lesson in lessons)]).tolist()
    stored = [table[name][rows] for name in columns]
    parts = [part for column in stored for part in _sizes_in(column)]
    means = np.empty((steps + 2, edges[-1]))
    packed = np.empty((3, steps, edges[-1]))
    blocks = [slice(start, stop) for start, stop in pairwise(edges)]
    for block, part, lesson in zip(blocks, parts, lessons, strict=True):
        means[:2, block].reshape(part.shape)[:] = part
        for target, given in zip(packed[:, :, block], lesson, strict=True):
            by_step = np.reshape(given, (steps, len(rows), -1)) if np.ndim(given) else given
            target.reshape(steps, len(rows), -1)[:] = by_step
    values, least, weights = packed
    np.copyto(least, values, where=weights == 1)  # The first lesson has nothing to be capped by.
    _run_means(means, values, least, weights)

    for block, part in zip(blocks, parts, strict=True):
        part[:] = means[-2:, block].reshape(part.shape)
    for name, column in zip(columns, stored, strict=True):
        table[name][rows] = column
    return [means[:-2, block].reshape(steps * len(rows), -1) for block in blocks]


def _sizes_in(column: Array) -> list[Array]:
    """Views (2, devices, some sizes) of a column (devices, 2, ...), one for each lesson."""
    return [column.swapaxes(0, 1)] if column.ndim == 3 else list(column.transpose(2, 1, 0, 3))


def _run_means(means: Array, values: Array, least: Array, weights: Array) -> None:
    """The only loop over steps, so it does as little as it can."""
    values *= weights
    cap = weights * c.LEARNING_CAP
    keep = 1 - weights
    if means.shape[1] <= FEW_MEANS:
        for column in range(means.shape[1]):
            own = (part[:, column].tolist() for part in (values, least, cap, keep))
            means[1:, column] = list(_run_one_mean(float(means[1, column]), *own))
        return
    mean, gain = means[1], np.empty_like(means[1])
    maximum, minimum, multiply, add = np.maximum, np.minimum, np.multiply, np.add
    for value, floor, capped, kept, new in zip(values, least, cap, keep, means[2:], strict=True):
        minimum(multiply(maximum(mean, floor, out=gain), capped, gain), value, out=gain)
        mean = add(multiply(mean, kept, new), gain, new)


def _run_one_mean(mean: float, *lessons: list[float]) -> Iterator[float]:
    """The same arithmetic, to the last bit."""
    yield mean
    for value, floor, capped, kept in zip(*lessons, strict=True):
        gain = (mean if mean > floor else floor) * capped
        mean = mean * kept + (gain if gain < value else value)
        yield mean
