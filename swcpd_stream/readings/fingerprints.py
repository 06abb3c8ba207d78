"""Sorts JSON records by their keys without parsing them. It is a hint, which a struct verifies."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

_CHUNK = 512  # Records at a time: the work stays in the processor's cache.
_PADDING = b'"       '
_MIX = np.uint64(0x9E3779B97F4A7C15)  # An odd number with evenly spread bits.
_QUOTE, _COLON = b'":'


def group_by_keys(values: Sequence[bytes], fewest: int) -> Iterator[NDArray[np.intp]]:
    """Ascending indices of the records that seem to share their keys, in any order.

    >>> [group.tolist() for group in group_by_keys([b'{"a":1}', b'{"b":1}', b'{"a":25}'], 2)]
    [[0, 2]]
    """
    chunks = (values[start : start + _CHUNK] for start in range(0, len(values), _CHUNK))
    prints = np.concatenate(list(map(_fingerprints, chunks)))
    order = np.argsort(prints, kind="stable")
    _, starts, counts = np.unique(prints[order], return_index=True, return_counts=True)
    for start, count in zip(starts[counts >= fewest], counts[counts >= fewest], strict=True):
        yield order[start : start + count]


def _fingerprints(values: Sequence[bytes]) -> NDArray[np.uint64]:
    """For each record, the sum over its keys of a hash of their length, start and end."""
    text = b"".join([_PADDING, *values, _PADDING, _PADDING])
    chars = np.frombuffer(text, np.uint8)
    words = np.ndarray(len(text) - 7, "<u8", text, strides=(1,))
    quotes = np.flatnonzero(chars == _QUOTE)
    closing = np.flatnonzero(chars[quotes + 1] == _COLON)
    starts, ends = quotes[closing - 1] + 1, quotes[closing]
    lengths = ends - starts
    head = words[starts] << (8 * np.maximum(8 - lengths, 0)).astype(np.uint64)
    tail = words[ends - 8] * (lengths > 8)
    hashes = (head ^ (head >> np.uint64(32))) * _MIX + tail + lengths.astype(np.uint64)
    hashes = (hashes ^ (hashes >> np.uint64(29))) * _MIX
    sums = np.zeros(len(hashes) + 1, np.uint64)
    np.cumsum(hashes ^ (hashes >> np.uint64(32)), out=sums[1:])
    bounds = np.cumsum([len(_PADDING), *map(len, values)])
    return np.diff(sums[np.searchsorted(ends, bounds)])
