"""Read plain decimal numbers straight from bytes, eight characters to a machine word.

At most 15 digits make a whole number that a float holds exactly, and dividing it by a power of ten
rounds once. So the result is the very float that `float()` gives.
"""

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint64]
Places = NDArray[np.intp]
Flags = NDArray[np.bool_]

MARGIN = 16  # Bytes that must come before the first number.
LONGEST = 15
CACHED = 2**14  # Numbers at a time, so that the work stays in the processor's cache.
EACH_BYTE = 0x0101010101010101
# A word is little-endian, so the last characters are its highest bytes.
LAST_BYTES = np.array([2**64 - 2 ** (64 - 8 * count) for count in range(9)], np.uint64)
# By the number of bits below the decimal mark, which is 64 where there is none.
SCALES = np.array([10.0 ** max(7 - bits // 8, 0) for bits in range(65)])
# Each step joins neighbours: digits to pairs, pairs to fours, and fours to eight.
JOINS = ((10, 8, 0x00FF00FF00FF00FF), (100, 16, 0x0000FFFF0000FFFF), (10_000, 32, 0xFFFFFFFF))


def read_plain_numbers(
    data: bytes, starts: Places, ends: Places, mark: str
) -> tuple[NDArray[np.float64], Flags]:
    """The value of each `data[start:end]`, and whether it is meaningless, as for `n/a` or `1e3`.

    >>> data = bytes(MARGIN) + b"-12.5,n/a"
    >>> values, odd = read_plain_numbers(data, np.array([16, 22]), np.array([21, 25]), ".")
    >>> values[~odd].tolist(), odd.tolist()
    ([-12.5], [False, True])
    """
    characters = np.frombuffer(data, np.uint8)
    words: Words = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))
    values, odd = np.empty(len(starts)), np.empty(len(starts), bool)
    for first in range(0, len(starts), CACHED):
        part = slice(first, first + CACHED)
        negative = characters.take(starts[part]) == ord("-")
        lengths = ends[part] - starts[part] - negative
        whole, scale, marked, bad = _read_words(words[ends[part] - 8], lengths, mark)
        long = np.flatnonzero(lengths > 8)
        if len(long):
            at = long if 2 * len(long) < len(lengths) else slice(None)
            upper = _read_words(words[ends[part][at] - 16], lengths[at] - 8, mark)
            whole[at] += upper[0] * (10**8 - 9 * 10**7 * marked[at])
            scale[at] *= np.where(upper[2], upper[1] * 1e8, 1)
            bad[at] |= upper[3] | (upper[2] & marked[at]) | (lengths[at] > LONGEST)
        np.divide(whole, scale, out=values[part])
        values[part] *= 1 - 2 * negative.view(np.int8)
        odd[part] = bad | (lengths <= marked)
    return values, odd


def _read_words(
    words: Words, lengths: Places, mark: str
) -> tuple[NDArray[np.int64], NDArray[np.float64], Flags, Flags]:
    """The digits as a whole number, its divisor, whether a mark was there, and anything else."""
    words ^= EACH_BYTE * ord("0")
    words &= LAST_BYTES.take(lengths, mode="clip")
    others = words + EACH_BYTE * (128 - 10)  # A byte of 10 or more reaches its top bit.
    others |= words
    others >>= 7
    others &= EACH_BYTE
    words ^= others * (ord(mark) ^ ord("0"))  # This clears a mark, and nothing else.
    below = others - 1
    bad = ((words & others * 255) | (others & below)) != 0
    scale, marked = SCALES.take(np.bitwise_count(below)), others != 0
    below &= words
    below *= marked
    words += below * 255  # The digits before the mark move up into its place.
    for factor, bits, mask in JOINS:
        words *= (factor << bits) + 1
        words >>= bits
        words &= mask
    return words.view(np.int64), scale, marked, bad
