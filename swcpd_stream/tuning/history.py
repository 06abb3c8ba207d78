"""The files that every trial replays."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from swcpd_stream.errors import StopError
from swcpd_stream.readings.files import Chunk, read_files
from swcpd_stream.readings.settings import PayloadSettings

MOST_KEPT = 2**25  # As `Chunk.size` counts.


class History:
    """Decoded once where that fits in memory, and else again for each trial."""

    def __init__(self, paths: Sequence[str], payload: PayloadSettings, sort: bool | None) -> None:
        self._paths, self._payload, self._sort = paths, payload, sort
        self._kept: list[Chunk] | None = None

    def chunks(self, progress: Callable[[int], None] | None = None) -> Iterator[Chunk]:
        if self._kept is not None:
            yield from self._kept
            return
        kept, size = [], 0
        for chunk in read_files(self._paths, self._payload, progress, sort=self._sort):
            kept.append(chunk)
            size += chunk.size
            if size > MOST_KEPT:
                self._check_rereadable()
                kept.clear()
            yield chunk
        self._kept = kept if size <= MOST_KEPT else None

    def _check_rereadable(self) -> None:
        if not all(Path(path).is_file() for path in self._paths):
            raise StopError("the history is too large to keep from a pipe; save it as a file")
