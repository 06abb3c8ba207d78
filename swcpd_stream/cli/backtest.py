"""Run files through one monitor, as the worker would run a topic."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from swcpd_stream.errors import StopError
from swcpd_stream.monitor.interface import FILES, Batch, Census, Output
from swcpd_stream.monitor.monitor import Monitor
from swcpd_stream.readings.files import Chunk
from swcpd_stream.readings.files.order import REMEDY
from swcpd_stream.settings.model import Settings

# Order is judged a stretch at a time, so disorder on a larger scale shows only in what is lost.
TOLERATED_LATE = 1000
TOLERATED_LATE_SHARE = 0.25


class Backtest:
    """One stream of chunks, and what has become of its readings."""

    def __init__(self, settings: Settings, *, trace: bool = False) -> None:
        _keep_freed_memory()
        self._monitor = Monitor(settings, trace=trace)
        self._monitor.open(FILES)
        self.outcomes: Counter[str] = Counter()

    def run(self, chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Output]]:
        for chunk in chunks:
            records = len(chunk.lines)
            batch = Batch(chunk.readings, [(FILES, records)], np.arange(records), chunk.source)
            output = self._monitor.process(batch)
            self.outcomes += output.outcomes
            if chunk.unjudged and output.outcomes["late"]:
                self._check_order(chunk)
            yield chunk, output

    def census(self) -> Census:
        return self._monitor.census()

    def _check_order(self, chunk: Chunk) -> None:
        late, total = self.outcomes["late"], self.outcomes.total()
        if late > max(TOLERATED_LATE, TOLERATED_LATE_SHARE * total):
            raise StopError(
                f"{chunk.name} is out of time order: by line {chunk.lines[-1]}, {late:,} of "
                f"{total:,} readings were older than one before them; {REMEDY}"
            )


def _keep_freed_memory() -> None:
    """Once glibc has freed one block this large, it stops handing smaller ones back to the kernel.

    Otherwise each batch's arrays are paged in anew, which takes a sixth of a fleet's back-test.
    """
    bytes(30 * 2**20)
