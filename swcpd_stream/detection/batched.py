"""Arithmetic for many devices at once that is exact, or rounded alike, wherever a batch ends."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class Arrays:
    def take(self, chosen: Array | slice | tuple[Array | slice | int, ...]) -> Self:
        """The same record for some places of the first axis."""
        return type(self)(
            *(
                field.take(chosen) if isinstance(field, Arrays) else field[chosen]
                for field in vars(self).values()
            )
        )

    def put(self, chosen: Array, other: Self) -> None:
        """Overwrite some places of the first axis. The fields must be plain arrays."""
        for own, others in zip(vars(self).values(), vars(other).values(), strict=True):
            own[chosen] = others

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        """One record after another along the first axis."""
        if len(parts) == 1:
            return parts[0]
        return cls(
            *(
                fields[0].join(fields) if isinstance(fields[0], Arrays) else np.concatenate(fields)
                for fields in map(list, zip(*(vars(part).values() for part in parts), strict=True))
            )
        )


def flat(values: Array) -> Array:
    """(steps, devices, ...) as (steps * devices, ...)."""
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def largest(values: Array) -> Array:
    """The maximum of each row of (n, m), and at least 0. NumPy is slow along short rows."""
    if values.shape[1] < len(values):
        return np.asarray(np.ascontiguousarray(values.T).max(axis=0, initial=0))
    return np.asarray(values.max(axis=1, initial=0))


def total(values: Array) -> Array:
    """Sums along the last axis, rounded alike whatever the other axes are."""
    values = np.ascontiguousarray(values, np.result_type(values, np.float32))
    return np.asarray(np.vecdot(values, np.ones(values.shape[-1], values.dtype)))


def sum_of_rows(values: Array) -> Array:
    """Likewise along the first axis. NumPy adds rows in turn, but a lone column in pairs."""
    return np.asarray(values.sum(axis=0) if values[0].size > 1 else values.cumsum(axis=0)[-1])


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


def held(values: Array) -> Array:
    """Each NaN takes the latest value before it along the first axis, if there is one."""
    return np.take_along_axis(values, last_valid(values), axis=0)


def count_true(flags: Array) -> Array:
    """Of (steps, step, devices, features), along the second axis."""
    kind = np.min_scalar_type(flags.shape[1])
    return np.asarray(flags.view(np.uint8).sum(axis=1, dtype=kind), np.int32)


def last_true(flags: Array) -> Array:
    """The place of the last flag along the second axis, counted from 1, or else 0."""
    length = flags.shape[1]
    places = np.arange(1, length + 1, dtype=np.min_scalar_type(length))[:, None, None]
    return np.asarray((flags.view(np.uint8) * places).max(axis=1))
