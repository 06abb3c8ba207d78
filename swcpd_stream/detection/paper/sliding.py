"""The slices of every window in a stretch of readings.

Each sum runs over a length that only the settings and the width decide, so a step's slices are
the same to the last bit, however many steps and devices are scored with it.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from swcpd_stream.detection.batched import sum_of_rows
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.sliced import Floats, directions

DEFAULT_PROJECTIONS = 500
LARGEST_VALUE = 1e140  # Values are clipped here, so that sums of their squares stay finite.
LARGEST_SLICE = 1e290  # Slices saturate here, which leaves room to add them up.
DIRECTIONS_AT_ONCE = 128  # These stay in the cache while the readings pass by.
_SORTED_AT_ONCE = 24_000  # Values, likewise.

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
    readings = values.swapaxes(0, 1)[:, :, None, :]
    for start in range(0, along.shape[1], DIRECTIONS_AT_ONCE):
        some = slice(start, start + DIRECTIONS_AT_ONCE)
        # One product for each reading: BLAS rounds a matrix product differently by its height.
        lines = (readings @ np.ascontiguousarray(along[:, some])).reshape(length, -1)
        found = _moving_slices(lines, window // 2, order)
        slices[:, :, some] = found.reshape(len(found), devices, -1).swapaxes(0, 1)
    return np.minimum(slices, LARGEST_SLICE, out=slices)


def _moving_slices(lines: Floats, half: int, order: float) -> Floats:
    """(steps, lines), of the projections (2 * half - 1 + steps, lines).

    The readings are cut into halves, which all slide forward together. Each is sorted once, and is
    both the newer half of one window and the older half of the next.
    """
    steps, count = len(lines) - 2 * half + 1, lines.shape[1]
    windows, turns = -(-steps // half), min(steps, half)
    sums = np.empty((windows, turns, count))
    # An odd number: rows that lie a power of two apart push each other out of the cache.
    at_once = (_SORTED_AT_ONCE // ((windows + 1) * half)) | 1
    places = np.arange(half + turns - 1)[:, None] + half * np.arange(windows + 1)
    places = np.minimum(places, len(lines) - 1)  # Steps past the last are cut off below.
    with np.errstate(over="ignore"):
        for start in range(0, count, at_once):
            some = slice(start, start + at_once)
            for turn, ordered in enumerate(_slide(lines[places, some], half)):
                sums[:, turn, some] = _sum_of_powers(ordered[:, 1:] - ordered[:, :-1], order)
    return sums.reshape(-1, count)[:steps] / half


def _slide(values: Floats, length: int) -> Iterator[Floats]:
    """Each run of `length` values along the first axis, sorted. One array serves for all."""
    values += 0.0  # Turns -0 into 0, so that equal values have equal bits.
    first = np.moveaxis(values[:length], 0, -1).copy()
    first.sort()
    ordered = np.moveaxis(first, -1, 0).copy()
    yield ordered
    fenced = np.empty((len(ordered) + 1, *ordered.shape[1:]))
    fenced[0], fenced[-1], rest = -np.inf, np.inf, fenced[1:-1]
    bits, rest_bits = ordered.view(np.int64), rest.view(np.int64)
    for old, new in zip(values, values[length:], strict=False):
        # Clipped between two neighbours, the old value becomes the nearer one. Keep the other.
        np.minimum(np.maximum(ordered[:-1], old, out=rest), ordered[1:], out=rest)
        rest_bits ^= bits[:-1]
        rest_bits ^= bits[1:]
        np.minimum(np.maximum(fenced[:-1], new, out=ordered), fenced[1:], out=ordered)
        yield ordered


def _sum_of_powers(gaps: Floats, order: float) -> Floats:
    """Of `|gaps| ** order` along the first axis. Overwrites `gaps`."""
    if order != 2:
        np.abs(gaps, out=gaps)
        gaps **= order / 2
    return sum_of_rows(np.square(gaps, out=gaps))
