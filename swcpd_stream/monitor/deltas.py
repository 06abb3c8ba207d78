"""A delta is left out of an export when nothing has happened. It is then zero, and not missing."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from swcpd_stream.monitor.fleet import NAME_BYTES, Fleet, Stage
from swcpd_stream.monitor.stream import LooseReading, Stream
from swcpd_stream.readings.batch import DELTA, Block
from swcpd_stream.readings.dates import SECOND

DUE = 0.75  # Of the time that its last point covered. Exports are not quite regular.


class Deltas(Stage):
    def __init__(self, fleet: Fleet) -> None:
        super().__init__(fleet)
        # For each of a device's deltas: the time of its last value, and how long that covered.
        self._known = fleet.objects("deltas", dict[str, tuple[int, float]])

    def object_bytes(self) -> int:
        return NAME_BYTES * sum(map(len, self._known.values()))

    def fill(self, stream: Stream) -> Stream:
        """Whole readings, with a zero for each delta that is due and absent, and without marks."""
        marked = np.array([bool(_marks(block.names)) for block in stream.blocks], bool)
        if not (self._known or marked.any()):
            return stream
        slots = [*self._known, *stream.slots[marked[stream.block]]]
        chosen = np.isin(stream.slots, slots)
        positions = np.flatnonzero(chosen).tolist()
        filled = [(at, self._filled(stream.slots.item(at), stream.loose(at))) for at in positions]
        return stream.edited(chosen, filled)

    def _filled(self, slot: int, reading: LooseReading) -> LooseReading:
        known, values, time = self._known.setdefault(slot, {}), reading.values, reading.time
        for mark in _marks(tuple(values)):
            name, seconds = mark.removeprefix(DELTA), values.pop(mark)
            if name in known or len(known) < self.fleet.settings.fleet.max_features:
                known[name] = time, seconds
        for name, (last, seconds) in known.items():
            if name not in values and time - last >= DUE * seconds * SECOND:
                values[name], known[name] = 0.0, (time, seconds)
        if not known:
            del self._known[slot]
        return reading


def without_marks(block: Block) -> Block:
    if not (marks := _marks(block.names)):
        return block
    columns = [at for at, name in enumerate(block.names) if name not in marks]
    names = tuple(block.names[at] for at in columns)
    return replace(block, names=names, values=block.values[:, columns])


@lru_cache(maxsize=256)
def _marks(names: tuple[str, ...]) -> frozenset[str]:
    """A mark stands beside its feature."""
    given = set(names)
    return frozenset(
        name for name in names if name.startswith(DELTA) and name[len(DELTA) :] in given
    )
