"""How far each device is from its cohort: the sliced Wasserstein distance over the last window."""

from collections.abc import Sequence

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.sliced import directions

DIRECTIONS = 16
FEWEST_STEPS = 4
AT_ONCE = 500  # Devices.


def distances(
    names: Sequence[str], values: Array, median: Array, unit: Array
) -> tuple[Array, Array]:
    """Each device's distance of order 1, and each feature's share of it: (devices, features).

    A device is held against the cohort's median in the steps in which it reported, so that one
    which joined at noon is not far for having missed the night.

    values: (devices, steps, features), with NaN. median: (steps, features). unit: (features,).
    """
    along = directions(names, DIRECTIONS, seed=0) if len(names) > 1 else np.ones((1, 1))
    # Each feature's own distance is the slice along its axis.
    along = np.hstack([along, np.eye(len(names))]).astype(np.float32)
    parts = np.array_split(values, -(-len(values) // AT_ONCE))
    slices = np.vstack([_slices(part / unit, median / unit, along) for part in parts])
    own = slices[:, -len(names) :]
    return slices[:, : -len(names)].mean(axis=1), own / own.sum(axis=1, keepdims=True)


def _slices(values: Array, median: Array, along: Array) -> Array:
    missing = np.isnan(values) | np.isnan(median)
    reported = np.asarray(~missing.all(axis=2))
    theirs = np.nan_to_num(median) * reported[:, :, None]
    # Steps that are left out are far below the rest in both samples, and so pair with each other.
    lines = [
        np.sort(np.where(reported[:, None], (sample @ along).transpose(0, 2, 1), -1e30))
        for sample in (np.where(missing, theirs, values), theirs)
    ]
    count = reported.sum(axis=1, keepdims=True)
    return np.where(count >= FEWEST_STEPS, np.abs(lines[0] - lines[1]).sum(axis=2) / count, np.nan)
