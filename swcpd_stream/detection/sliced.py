"""Random directions, and the sliced Wasserstein distance along them."""

import hashlib
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Floats = NDArray[np.float64]

_BLOCK = 2**20  # Projected values in memory at once.


def directions(names: Sequence[str], count: int, seed: int) -> Floats:
    """(features, count): unit columns, uniform on the sphere.

    A feature's row follows from its name, so the order of the names never matters.

    >>> directions(["flow", "temp"], 3, seed=0).round(3).tolist()
    [[-0.553, -0.978, 0.932], [-0.833, 0.207, 0.361]]
    """
    normals = np.array([_normals(name, count, seed) for name in names]).reshape(len(names), count)
    # Summed in sorted order, so that even the rounding is the same for any order of the names.
    lengths = np.sqrt(np.sort(normals**2, axis=0).sum(axis=0))
    return np.asarray(normals / lengths)


def slices(before: Floats, after: Floats, along: Floats, order: float) -> Floats:
    """(directions,): the 1-D Wasserstein distance along each direction, to the power `order`.

    before: (n, features). after: (m, features). along: (features, directions).
    """
    step = max(1, _BLOCK // (len(before) + len(after)))
    blocks = (along[:, start : start + step].T for start in range(0, along.shape[1], step))
    return np.concatenate([line_slices(b @ before.T, b @ after.T, order) for b in blocks])


def line_slices(before: Floats, after: Floats, order: float) -> Floats:
    """(lines,): the slices between the rows of (lines, n) and those of (lines, m).

    >>> line_slices(np.array([[0.0, 2.0]]), np.array([[1.0, 1.0, 5.0]]), order=1).round(3)
    array([1.667])
    """
    n, m = before.shape[1], after.shape[1]
    before, after = np.sort(before), np.sort(after)
    if n == m:
        return np.asarray((np.abs(after - before) ** order).mean(axis=1))
    # Both quantile functions are constant between these edges, in units of 1 / (n m).
    edges = np.union1d(np.arange(n + 1) * m, np.arange(m + 1) * n)
    gaps = after[:, edges[:-1] // n] - before[:, edges[:-1] // m]
    return np.asarray((np.abs(gaps) ** order * (np.diff(edges) / (n * m))).sum(axis=1))


def sliced_distance(before: Floats, after: Floats, along: Floats, order: float) -> float:
    """The sliced Wasserstein distance: the mean slice, to the power `1 / order`."""
    before, after, unit = rescaled(before, after)
    return unit * float(slices(before, after, along, order).mean() ** (1 / order))


def rescaled(before: Floats, after: Floats) -> tuple[Floats, Floats, float]:
    """Both samples about one origin and within ±2, where powers stay in range, and their unit."""
    origin = before[0] / 2  # Halves, because the difference of two finite numbers can overflow.
    before, after = before / 2 - origin, after / 2 - origin
    unit = float(max(np.abs(before).max(), np.abs(after).max())) or 1.0
    return before / unit * 2, after / unit * 2, unit


def _normals(name: str, count: int, seed: int) -> Floats:
    """Standard normal draws from a hash: NumPy's generators may change between its versions."""
    key = f"{seed}:{name}".encode(errors="surrogatepass")
    bits = np.frombuffer(hashlib.shake_256(key).digest(4 * count), "<u4")
    # Rounding to single precision hides last-digit differences between maths libraries.
    return np.asarray(ndtri((bits + 0.5) / 2**32), np.float32).astype(np.float64)
