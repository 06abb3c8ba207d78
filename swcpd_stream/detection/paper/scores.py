"""The slices of every window in a stretch of readings.

Each sum runs over a length that only the settings and the width decide, so a step's slices are
the same to the last bit, however many steps and devices are scored with it.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.sliced import Floats, directions

DEFAULT_PROJECTIONS = 500
LARGEST_VALUE = 1e140  # Values are clipped here, so that sums of their squares stay finite.
LARGEST_SLICE = 1e290  # Slices saturate here, which leaves room to add them up.
DIRECTIONS_AT_ONCE = 128  # These stay in the cache while the readings pass by.
_SORTED_AT_ONCE = 2**15  # Values, likewise.

_kept_directions = lru_cache(maxsize=64)(directions)


def directions_for(names: Sequence[str], settings: DetectorSettings) -> Floats:
    return _kept_directions(
        tuple(names), settings.projections or DEFAULT_PROJECTIONS, settings.seed
    )


def window_slices(values: Floats, along: Floats, window: int, order: float) -> Floats:
    """(devices, steps, directions): the slices between the halves of each window.

    values: (devices, window - 1 + steps, features). along: (features, directions).
    """
    devices, length, _ = values.shape
    slices = np.empty((devices, length - window + 1, along.shape[1]))
    for start in range(0, along.shape[1], DIRECTIONS_AT_ONCE):
        some = slice(start, start + DIRECTIONS_AT_ONCE)
        # One product for each reading: BLAS rounds a matrix product differently by its height.
        projected = (values[:, :, None, :] @ np.ascontiguousarray(along[:, some]))[:, :, 0]
        lines = np.ascontiguousarray(projected.transpose(0, 2, 1)).reshape(-1, length)
        found = _moving_slices(lines, window // 2, order)
        slices[:, :, some] = found.reshape(devices, -1, found.shape[1]).transpose(0, 2, 1)
    return np.minimum(slices, LARGEST_SLICE, out=slices)


def _moving_slices(lines: Floats, half: int, order: float) -> Floats:
    """(lines, steps), of the projections (lines, 2 * half - 1 + steps)."""
    steps = lines.shape[1] - 2 * half + 1
    halves = sliding_window_view(lines, half, axis=1)
    at_once = max(1, _SORTED_AT_ONCE // (min(steps, half) * half))
    sums = np.empty((len(lines), steps))
    with np.errstate(over="ignore"):
        for start in range(0, len(lines), at_once):
            some = slice(start, start + at_once)
            _sum_powers(halves[some], order, sums[some])
    return sums / half


def _sum_powers(halves: Floats, order: float, sums: Floats) -> None:
    """Fill (lines, steps) from the unsorted halves (lines, half + steps, half)."""
    steps, half = sums.shape[1], halves.shape[2]
    older = halves[:, : min(steps, half)].copy()
    older.sort()
    for start in range(0, steps, half):
        newer = halves[:, start + half : start + 2 * half].copy()
        newer.sort()
        gaps = older[:, : newer.shape[1]]
        gaps -= newer
        roots = _root_of_power(gaps, order)
        np.vecdot(roots, roots, out=sums[:, start : start + half])
        older = newer  # Half a window later it is the older half, and need not be sorted again.


def _root_of_power(gaps: Floats, order: float) -> Floats:
    """Numbers whose squares are `|gaps| ** order`. Overwrites `gaps`."""
    if order != 2:
        np.abs(gaps, out=gaps)
        gaps **= order / 2
    return gaps
