"""Put files, and the readings in them, into time order."""

import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import StopError
from swcpd_stream.readings.batch import NO_TIME, Block, Readings
from swcpd_stream.readings.files.chunk import Chunk
from swcpd_stream.readings.files.disorder import Disorder, Timeline, find_disorder
from swcpd_stream.readings.files.reader import read_file
from swcpd_stream.readings.settings import PayloadSettings

# Sizes are in numbers of 8 bytes, and a reading costs some on top of its values.
READING_OVERHEAD = 8
JUDGED_AT_ONCE = 2**22
MOST_SORTED = 2**25
SORTED_CHUNK = 2**18
REMEDY = "use --sort to sort all readings in memory, or --no-sort to leave the late ones out"


def read_files(
    paths: Sequence[str],
    settings: PayloadSettings,
    progress: Callable[[int], None] | None = None,
    *,
    sort: bool | None = None,
) -> Iterator[Chunk]:
    """Several files as one stream. Without `sort`, readings are sorted if they are out of order."""
    ordered = paths if sort is False else _oldest_first(paths, settings)
    chunks = (chunk for path in ordered for chunk in read_file(path, settings, progress))
    if sort is None:
        yield from _sort_where_needed(chunks)
    elif not sort:
        yield from chunks
    elif held := list(chunks):
        yield from _Held(held).sorted(every_device=True)


def _oldest_first(paths: Sequence[str], settings: PayloadSettings) -> Sequence[str]:
    """Files that share devices, by their first times. Others stay as they were given."""
    if len(paths) < 2 or not all(Path(path).is_file() for path in paths):
        return paths
    starts: dict[str, float] = {}
    files_of: Counter[str] = Counter()
    for path in paths:
        first = next((c.readings for c in read_file(path, settings) if len(c.readings)), None)
        if first is None or not first.own_time.any():
            return paths
        starts[path] = float(np.median(first.times[first.own_time][:9]))  # One may be wild.
        files_of.update(set(first.devices))
    return sorted(paths, key=starts.__getitem__) if max(files_of.values()) > 1 else paths


def _sort_where_needed(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    unjudged = False
    for first in chunks:
        if not first.readings.own_time.any():
            yield first
            continue
        held = _Held(_take(itertools.chain([first], chunks), JUDGED_AT_ONCE))
        if complaint := held.complaint():
            rest = [] if held.chunks[-1].live else _take(chunks, MOST_SORTED)
            if next(chunks, None) is not None:
                raise StopError(f"{complaint}, and too many to sort unasked; {REMEDY}")
            remark = f"{complaint}, so they were sorted by time; --no-sort takes them as they are"
            held.chunks[0] = dataclasses.replace(first, remarks=(*first.remarks, remark))
            ready = _Held(held.chunks + rest).sorted(every_device=False)
        else:
            ready = iter(held.chunks)
        del held  # Or it would stay in memory beside the next.
        yield from (dataclasses.replace(chunk, unjudged=unjudged) for chunk in ready)
        unjudged = True


def _take(chunks: Iterable[Chunk], limit: int) -> list[Chunk]:
    taken, size = [], 0
    for chunk in chunks:
        taken.append(dataclasses.replace(chunk, raw=None))
        size += _size(chunk.readings) + READING_OVERHEAD * len(chunk.lines)
        if size >= limit or chunk.live:
            break
    return taken


def _size(readings: Readings) -> int:
    return sum(block.values.size for block in readings.blocks)


class _Held:
    """Chunks in memory, with their readings numbered through."""

    def __init__(self, chunks: list[Chunk]) -> None:
        self.chunks = chunks
        self._times = np.concatenate([chunk.readings.times for chunk in chunks])
        self._starts = np.cumsum([0, *(len(chunk.readings) for chunk in chunks)])

    def complaint(self) -> str | None:
        """What is wrong with the order, if anything."""
        if (self._times[1:] >= self._times[:-1]).all():
            return None
        for rows, disorder in self._troubled():
            if disorder:
                row = rows[np.argmax(np.diff(self._times[rows]) < 0) + 1]
                index = int(np.searchsorted(self._starts, row, "right")) - 1
                chunk, reading = self.chunks[index], row - self._starts[index]
                line = chunk.lines[chunk.readings.records[reading]]
                return f"{chunk.name}, line {line}: time goes back; the readings are {disorder}"
        return None

    def sorted(self, *, every_device: bool) -> Iterator[Chunk]:
        """Refusals and remarks come first. Then each reading is a record of its own."""
        for chunk in self.chunks:
            if chunk.remarks or chunk.readings.refusals:
                yield dataclasses.replace(chunk, readings=_only_refusals(chunk.readings))
        order = self._order(every_device)
        devices = np.array([d for chunk in self.chunks for d in chunk.readings.devices], object)
        lines = np.concatenate([chunk.lines[chunk.readings.records] for chunk in self.chunks])
        names = self._by_reading([chunk.name for chunk in self.chunks], object)
        blocks = self._merged_blocks()
        kinds, places = np.empty((2, len(order)), np.intp)
        for kind, block in enumerate(blocks):
            kinds[block.rows], places[block.rows] = kind, np.arange(len(block.rows))
        size = sum(_size(chunk.readings) for chunk in self.chunks)
        for rows in np.array_split(order, size // SORTED_CHUNK + 1) if len(order) else ():
            parts = []
            for kind in np.unique(kinds[rows]):
                block, these = blocks[kind], np.flatnonzero(kinds[rows] == kind)
                values = block.values[places[rows[these]]]
                parts.append(Block(block.names, these, values, block.partial))
            times = self._times[rows]
            readings = Readings(
                devices[rows].tolist(), times, times != NO_TIME, np.arange(len(rows)), parts
            )
            yield Chunk(names[rows[0]], readings, lines[rows], names=names[rows].tolist())

    def _order(self, every_device: bool) -> NDArray[np.intp]:
        # A reading without a time stays behind the one before it.
        ties = np.arange(len(self._times))
        keys = self._times[np.maximum.accumulate(np.where(self._times != NO_TIME, ties, 0))]
        for rows, disorder in self._troubled():
            if disorder == "newest first":
                ties[rows] = ties[rows[::-1]]
            elif not (disorder or every_device):
                keys[rows] = np.maximum.accumulate(keys[rows])  # This device keeps its order.
        return np.lexsort((ties, keys))

    def _troubled(self) -> Iterator[tuple[NDArray[np.intp], Disorder | None]]:
        codes: dict[object, int] = defaultdict(itertools.count().__next__)
        names = itertools.chain.from_iterable(chunk.readings.devices for chunk in self.chunks)
        devices = np.fromiter(map(codes.__getitem__, names), np.intp, len(self._times))
        files = self._by_reading([codes[chunk.name] for chunk in self.chunks], np.intp)
        kinds, prints = np.empty(len(devices), np.intp), np.empty(len(devices), np.uint64)
        for rows, block in self._blocks():
            kinds[rows] = codes[frozenset(block.names)]
            prints[rows] = _fingerprints(block.values)
        timed = np.flatnonzero(self._times != NO_TIME)
        columns = devices[timed], self._times[timed], files[timed], kinds[timed], prints[timed]
        return ((timed[rows], disorder) for rows, disorder in find_disorder(Timeline(*columns)))

    def _by_reading(self, one_a_chunk: Sequence[object], dtype: type) -> NDArray[Any]:
        return np.repeat(np.array(one_a_chunk, dtype), np.diff(self._starts))

    def _blocks(self) -> Iterator[tuple[NDArray[np.intp], Block]]:
        for start, chunk in zip(self._starts, self.chunks, strict=False):
            for block in chunk.readings.blocks:
                yield start + block.rows, block

    def _merged_blocks(self) -> list[Block]:
        alike = defaultdict(list)
        for rows, block in self._blocks():
            alike[block.names, block.partial].append((rows, block.values))
        return [
            Block(
                names,
                np.concatenate([rows for rows, _ in parts]),
                np.concatenate([values for _, values in parts]),
                partial,
            )
            for (names, partial), parts in alike.items()
        ]


def _fingerprints(values: NDArray[np.float64]) -> NDArray[np.uint64]:
    """A number for each row that does not depend on the order of its fields."""
    bits = np.where(np.isnan(values), 0.0, values).view(np.uint64)
    prints: NDArray[np.uint64] = bits.sum(axis=1)
    return prints


def _only_refusals(readings: Readings) -> Readings:
    return Readings(
        [], readings.times[:0], readings.own_time[:0], readings.records[:0], [], readings.refusals
    )
