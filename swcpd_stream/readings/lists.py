"""Long lists to arrays, by the quickest ways that Python has."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

_pack = msgspec.msgpack.Encoder().encode
FLOAT = b"\xcb"  # MessagePack's tag.
_PACKED_BYTES = 9  # A tag and its value.


def packed_as(tag: bytes, values: Sequence[Any]) -> bytes | None:
    """The values in MessagePack, if all have this tag. That is far faster than NumPy reads a list.

    >>> len(packed_as(FLOAT, [0.5, 1.5])), packed_as(FLOAT, [0.5, "a"])
    (18, None)
    """
    try:
        packed = _pack(values)
    except (OverflowError, TypeError, UnicodeError):
        return None
    packed = packed[1 if len(values) < 16 else 3 if len(values) < 2**16 else 5 :]
    return packed if packed[::_PACKED_BYTES] == tag * len(values) else None


def integers(numbers: Iterable[int], count: int) -> NDArray[np.int64]:
    """Twice as fast as `np.fromiter`. Raises OverflowError for a number past 64 bits.

    >>> integers(map(len, ["a", "bc"]), 2).tolist()
    [1, 2]
    """
    try:
        packed = struct.Struct(f"{count}q").pack(*numbers)
    except struct.error as error:
        raise OverflowError(error) from None
    return np.frombuffer(packed, np.int64).copy()


def look_up(numbers: Mapping[Any, int], keys: Sequence[Any]) -> NDArray[np.int64]:
    """Raises KeyError, as the mapping does.

    >>> look_up({"a": 7, "b": 8}, "aba").tolist()
    [7, 8, 7]
    """
    found = itemgetter(*keys)(numbers) if len(keys) > 1 else [numbers[key] for key in keys]
    return integers(found, len(keys))
