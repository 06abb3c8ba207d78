"""Put files, and the readings in them, into time order."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import timedelta
from pathlib import Path

import numpy as np

from swcpd_stream.errors import StopError
from swcpd_stream.readings.files.chunk import Chunk
from swcpd_stream.readings.files.held import Held
from swcpd_stream.readings.files.reader import read_file
from swcpd_stream.readings.settings import PayloadSettings

# As `Chunk.size` counts.
JUDGED_AT_ONCE = 2**22
MOST_SORTED = 2**25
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
        yield from _sort_where_needed(chunks, settings.join_tolerance)
    elif not sort:
        yield from chunks
    elif held := list(chunks):
        yield from Held(held, settings.join_tolerance).sorted(every_device=True)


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
    unjudged = False
    for first in chunks:
        if not first.readings.own_time.any():
            yield first
            continue
        held = Held(_take(itertools.chain([first], chunks), JUDGED_AT_ONCE), tolerance)
        if complaint := held.complaint():
            rest = [] if held.chunks[-1].live else _take(chunks, MOST_SORTED)
            if next(chunks, None) is not None:
                raise StopError(f"{complaint}, and too many to sort unasked; {REMEDY}")
            remark = f"{complaint}, so they were sorted by time; --no-sort takes them as they are"
            held.chunks[0] = dataclasses.replace(first, remarks=(*first.remarks, remark))
            ready = Held(held.chunks + rest, tolerance).sorted(every_device=False)
        else:
            ready = iter(held.chunks)
        del held  # Or it would stay in memory beside the next.
        yield from (dataclasses.replace(chunk, unjudged=unjudged) for chunk in ready)
        unjudged = True


def _take(chunks: Iterable[Chunk], limit: int) -> list[Chunk]:
    taken, size = [], 0
    for chunk in chunks:
        taken.append(dataclasses.replace(chunk, raw=None))
        size += taken[-1].size
        if size >= limit or chunk.live:
            break
    return taken
