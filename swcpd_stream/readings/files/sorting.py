"""Put files, and the readings in them, into time order.

The rule: a device is sorted if over a twentieth of its readings come after a later one. Otherwise
it goes to the monitor as it is, as it would in the worker.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import StopError
from swcpd_stream.readings.batch import NO_TIME, Readings, Rows, concatenated
from swcpd_stream.readings.columns import rows_by_key, take
from swcpd_stream.readings.dates import DAY, Folds
from swcpd_stream.readings.files.sniff import read_file
from swcpd_stream.readings.files.source import REMEDY, Chunk
from swcpd_stream.readings.payload_settings import PayloadSettings

MISPLACED_SHARE = 0.05
# As `Chunk.size` counts.
JUDGED_AT_ONCE, MOST_SORTED, CHUNK_SIZE = 2**22, 2**25, 2**19


def read_files(
    paths: Sequence[str],
    settings: PayloadSettings,
    progress: Callable[[int], None] | None = None,
    *,
    sort: bool | None = None,
    keep_raw: bool = False,
) -> Iterator[Chunk]:
    """Several files as one stream. Without `sort`, readings are sorted if they are out of order.

    With `keep_raw`, records stay whole, and are sorted as such. Then all files are tables, or none.
    """
    ordered = paths if sort is False else _oldest_first(paths, settings)
    chunks = (chunk for path in ordered for chunk in read_file(path, settings, progress))
    yield from in_order(chunks, settings, sort=sort, keep_raw=keep_raw)


def in_order(
    chunks: Iterator[Chunk],
    settings: PayloadSettings,
    *,
    sort: bool | None = None,
    keep_raw: bool = False,
) -> Iterator[Chunk]:
    chunks = _unfolded(chunks)
    if not keep_raw and sort is not False:
        chunks = (replace(chunk, raw=None) for chunk in chunks)
    if sort is None:
        yield from _sort_where_needed(chunks, settings.join_tolerance)
    elif not sort:
        yield from chunks
    elif pending := list(chunks):
        yield from _Pending(pending, settings.join_tolerance).sorted(every_device=True)


def _unfolded(chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """With the hour that summer time's end repeats told apart, while the rows are as written."""
    folds = Folds()
    for chunk in chunks:
        if (readings := chunk.readings).folds is not None:
            tags = [*(block.partial and block.names for block in readings.blocks), False]
            series = zip(readings.devices, take(tags, readings.places[0]), strict=True)
            times = folds.resolve(series, readings.times, readings.folds)
            chunk = replace(chunk, readings=replace(readings, times=times, folds=None))
        yield chunk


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


def _sort_where_needed(chunks: Iterator[Chunk], tolerance: timedelta) -> Iterator[Chunk]:
    for number, first in enumerate(chunks):
        if not first.readings.own_time.any():
            yield first
            continue
        taken = _take(itertools.chain([first], chunks), JUDGED_AT_ONCE)
        if complaint := _Pending(taken, tolerance).complaint():
            taken += [] if taken[-1].live else _take(chunks, MOST_SORTED)
            if next(chunks, None) is not None:
                raise StopError(f"{complaint}, and they are too many to sort unasked; {REMEDY}")
            warning = f"{complaint}, so they were sorted by time; --no-sort takes them as they are"
            taken[0] = replace(first, warnings=(*first.warnings, warning))
            yield from _Pending(taken, tolerance).sorted(every_device=False)
        while taken and not complaint:
            yield replace(taken.pop(0), unjudged=number > 0)


def _take(chunks: Iterable[Chunk], limit: int) -> list[Chunk]:
    taken, size = [], 0
    for chunk in chunks:
        taken.append(chunk)
        size += chunk.size
        if size >= limit or chunk.live:
            break
    return taken


class _Pending:
    """Chunks in memory, with their readings numbered through."""

    def __init__(self, chunks: list[Chunk], join_tolerance: timedelta) -> None:
        self._chunks, self._tolerance = chunks, join_tolerance // timedelta(microseconds=1)
        self._times = np.concatenate([chunk.readings.times for chunk in chunks])
        self._lines = np.concatenate([chunk.lines[chunk.readings.records] for chunk in chunks])
        self._starts = np.cumsum([0, *(len(chunk.readings) for chunk in chunks)])

    def complaint(self) -> str | None:
        for rows, misplaced in self._going_back():
            if misplaced:
                row = rows[np.argmax(np.diff(self._times[rows]) < 0) + 1]
                where = f"{self._files(np.array([row]))[0]}, line {self._lines[row]}"
                return f"{where}: time goes back; the readings are out of order"
        return None

    def sorted(self, *, every_device: bool) -> Iterator[Chunk]:
        """Refusals and warnings come first. Then each reading is a record of its own."""
        whole = concatenated([(chunk.readings, len(chunk.lines)) for chunk in self._chunks])
        if all(chunk.raw is not None for chunk in self._chunks):
            yield self._whole_records(whole, self._order(every_device))
            return
        for chunk in self._chunks:
            none, found = whole.take(np.empty(0, np.intp)), chunk.readings
            none = replace(none, refusals=found.refusals, skipped=found.skipped)
            if chunk.warnings or none.refusals or none.skipped:
                yield replace(chunk, readings=none, words={})
        size, all_words = sum(chunk.size for chunk in self._chunks), self._words()
        for rows in filter(len, np.array_split(self._order(every_device), size // CHUNK_SIZE + 1)):
            names, words = self._files(rows), {k: v[rows].tolist() for k, v in all_words.items()}
            yield Chunk(names[0], whole.take(rows), self._lines[rows], names=names, words=words)

    def _whole_records(self, whole: Readings, order: Rows) -> Chunk:
        """Each record takes the place of its earliest reading. Those without any come first."""
        raw = [record for chunk in self._chunks for record in chunk.raw or ()]
        with_readings, earliest = np.unique(whole.records[order], return_index=True)
        ranks = np.full(len(raw), -1)
        ranks[with_readings] = earliest
        records = np.argsort(ranks, kind="stable")
        owners = np.argsort(records)[whole.records]
        rows = np.argsort(owners, kind="stable")
        return Chunk(
            self._chunks[0].name,
            replace(whole.take(rows), records=owners[rows]),
            np.concatenate([chunk.lines for chunk in self._chunks])[records],
            [raw[record] for record in records.tolist()],
            tuple(warning for chunk in self._chunks for warning in chunk.warnings),
        )

    def _files(self, rows: Rows) -> list[str]:
        places = np.searchsorted(self._starts, rows, "right") - 1
        return [self._chunks[at].name for at in places.tolist()]

    def _words(self) -> dict[str, NDArray[np.object_]]:
        words: dict[str, NDArray[np.object_]] = {}
        for start, chunk in zip(self._starts, self._chunks, strict=False):
            for name, cells in chunk.words.items():
                column = words.setdefault(name, np.full(len(self._times), "", object))
                column[start : start + len(cells)] = cells
        return words

    def _order(self, every_device: bool) -> Rows:
        # A reading without a time stays behind the one before it.
        ties = np.arange(len(self._times))
        keys = self._times[np.maximum.accumulate(np.where(self._times != NO_TIME, ties, 0))]
        for rows, misplaced in self._going_back():
            if (np.diff(keys[rows]) <= 0).all():  # Newest first, also among equal times.
                ties[rows] = ties[rows[::-1]]
            elif not (misplaced or every_device):
                keys[rows] = np.maximum.accumulate(keys[rows])  # This device keeps its order.
        return np.lexsort((ties, keys))

    def _going_back(self) -> Iterator[tuple[Rows, bool]]:
        """For each device whose time ever goes back: its rows, and whether the rule sorts them."""
        if (self._times[1:] >= self._times[:-1]).all():
            return
        kinds, slack = np.zeros((2, len(self._times)), np.int64)
        for start, chunk in zip(self._starts, self._chunks, strict=False):
            for block in chunk.readings.blocks:
                kinds[start + block.rows] = hash(frozenset(block.names))
                slack[start + block.rows] = self._tolerance * block.partial
        devices = [device for chunk in self._chunks for device in chunk.readings.devices]
        for rows in rows_by_key(devices).values():
            rows = rows[self._times[rows] != NO_TIME]
            if (np.diff(times := self._times[rows]) < 0).any():
                yield rows, _misplaced_share(times, kinds[rows], slack[rows]) > MISPLACED_SHARE


def _misplaced_share(
    times: NDArray[np.int64], kinds: NDArray[np.int64], slack: NDArray[np.int64]
) -> float:
    """Of one device's readings, those that come after a later one, by more than their `slack`.

    What a clock or a sender does is left to the monitor: a time that comes again with the same
    `kinds` of fields, one that leaps alone, and those of another era, over a day from all others.
    """
    by_time = np.lexsort((kinds, times))
    by_time = by_time[np.r_[True, (np.diff(times[by_time]) != 0) | (np.diff(kinds[by_time]) != 0)]]
    gaps = np.diff(times[by_time])
    eras = np.r_[0, np.cumsum(gaps > max(DAY, 3 * np.median(gaps)))]
    rows = by_time[np.lexsort((by_time, eras))]
    reached = np.maximum.accumulate(np.minimum(times[rows[:-1]], times[rows[1:]]))
    return np.count_nonzero(times[rows[1:]] + slack[rows[1:]] < reached) / len(rows)
