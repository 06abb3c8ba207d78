"""Running totals and extremes along the first axis, which counts a device's steps.

They are exact, so the result is the same wherever a batch ends.
"""

import numpy as np

from swcpd_stream.detection.calibrated.arrays import Array


def running(operation: np.ufunc, start: Array, values: Array) -> Array:
    """`operation` over `start` (...) and `values` (steps, ...) up to each step."""
    result = np.empty(values.shape, np.result_type(start, values))
    if len(values) ** 2 > values.size:
        operation.accumulate(values, axis=0, dtype=result.dtype, out=result)
        operation(result, start, out=result)
        return result
    for step, value in enumerate(values):  # `accumulate` is slow along a short axis.
        start = operation(start, value, out=result[step])
    return result


def capped_total(start: Array, gains: Array, caps: Array) -> Array:
    """A running total of whole `gains` that is cut back to the cap of each step.

    >>> capped_total(np.array([5]), np.ones((4, 1), int), np.array([[9], [0], [9], [9]])).ravel()
    array([6, 0, 1, 2])
    """
    gained = running(np.add, np.zeros(start.shape, np.int64), gains)
    total: Array = gained + running(np.minimum, start, caps - gained)
    return total


def previous(start: Array, values: Array) -> Array:
    """What each step's predecessor had."""
    return np.concatenate([start[None], values[:-1]])


def last_valid(values: Array) -> Array:
    """For each place along the first axis, the latest place that is not NaN, or else 0."""
    places = np.arange(len(values), dtype=np.int32).reshape(-1, *[1] * (values.ndim - 1))
    return running(np.maximum, np.zeros(values.shape[1:], np.int32), places * ~np.isnan(values))
