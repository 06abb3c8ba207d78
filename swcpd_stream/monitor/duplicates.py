"""Recognise a reading that repeats an earlier one's payload time and values."""

import hashlib
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.monitor.arrays import Mask
from swcpd_stream.monitor.devices import FINGERPRINTS, Devices
from swcpd_stream.monitor.stream import Stream
from swcpd_stream.readings.batch import NO_TIME, Block


def find_duplicates(devices: Devices, stream: Stream) -> Mask:
    """The stream is in time order, so only readings that tie with their predecessor can repeat."""
    state, runs = devices.state, stream.runs
    repeated = np.zeros(len(stream), bool)
    if not stream.own_time.any():
        state["tie_time"][runs.slots] = NO_TIME
        return repeated
    times = np.where(stream.own_time, stream.times, NO_TIME)
    tied = stream.own_time & (times == runs.previous(times, state["tie_time"][runs.slots]))
    prints = _fingerprints(stream)
    if not tied.any():
        state["tie_time"][runs.slots], state["tie_rank"][runs.slots] = times[runs.last], 0
        state["fingerprints"][runs.slots, 0] = prints[runs.last]
        return repeated

    # A reading's rank counts those before it that share its time.
    positions, first = np.arange(len(stream)), runs.spread(runs.first)
    tie_start = runs.latest(~tied)
    carried = runs.spread(state["tie_rank"][runs.slots]) + 1
    rank = np.where(tie_start >= 0, positions - tie_start, positions - first + carried)
    looking = np.flatnonzero(tied)
    for lag in range(1, FINGERPRINTS + 1):
        looking = looking[(rank[looking] >= lag) & ~repeated[looking]]
        if not len(looking):
            break
        earlier = prints[np.maximum(looking - lag, 0)]
        stored = looking - lag < first[looking]
        ring = (rank[looking[stored]] - lag) % FINGERPRINTS
        earlier[stored] = state["fingerprints"][stream.slots[looking[stored]], ring]
        repeated[looking] = earlier == prints[looking]

    to_last = runs.spread(runs.last) - positions
    kept = to_last <= np.minimum(runs.spread(rank[runs.last]), FINGERPRINTS - 1)
    state["fingerprints"][stream.slots[kept], rank[kept] % FINGERPRINTS] = prints[kept]
    state["tie_time"][runs.slots], state["tie_rank"][runs.slots] = times[runs.last], rank[runs.last]
    return repeated


def _fingerprints(stream: Stream) -> NDArray[np.uint32]:
    by_block = [_block_fingerprints(block) for block in stream.blocks]
    starts = np.cumsum([0, *map(len, by_block)])
    prints: NDArray[np.uint32] = np.concatenate(by_block)[starts[stream.block] + stream.row]
    return prints


def _block_fingerprints(block: Block) -> NDArray[np.uint32]:
    """A sum over the features, so that key order does not matter, and null equals absent."""
    bits = block.values.view(np.uint64)
    # Folding brings the exponent and sign down, so that the product spreads them over all bits.
    mixed = bits >> np.uint64(32)
    mixed ^= bits
    mixed += np.uint64(1)
    missing = np.isnan(block.values)
    if missing.any():
        mixed[missing] = 0
    sums = np.einsum("ij,j->i", mixed, _multipliers(block.names))
    prints: NDArray[np.uint32] = (sums >> np.uint64(32)).astype(np.uint32)
    return prints


@lru_cache(maxsize=1024)
def _multipliers(names: tuple[str, ...]) -> NDArray[np.uint64]:
    digests = (hashlib.blake2b(name.encode(errors="replace"), digest_size=8) for name in names)
    return np.array([int.from_bytes(digest.digest()) | 1 for digest in digests], np.uint64)
