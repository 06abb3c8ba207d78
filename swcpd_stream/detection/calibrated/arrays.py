"""Records whose fields are arrays with a common first axis."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class Arrays:
    def take(self, chosen: Array | slice | tuple[Array, ...]) -> Self:
        """The same record for some places of the first axis."""
        return type(self)(
            *(
                field.take(chosen) if isinstance(field, Arrays) else field[chosen]
                for field in vars(self).values()
            )
        )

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
