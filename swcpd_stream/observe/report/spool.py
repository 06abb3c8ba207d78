"""Keep traces on disk until the end of a back-test, when it is known which are worth drawing."""

import os
import struct
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.monitor.interface import Trace

# The device's number, its names' number, the first index, the readings and the scored steps.
HEADING = struct.Struct("5q")


@dataclass
class Extent:
    """How much there is of one device."""

    readings: int = 0
    shapes: set[int] = field(default_factory=set)


class Spool:
    """Write all traces, then read those of some devices."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._numbers: dict[str, int] = {}
        self._shapes: dict[tuple[str, ...], int] = {}
        self.extents: dict[str, Extent] = {}

    def write(self, trace: Trace) -> None:
        if trace.device not in self._numbers:
            self._numbers[trace.device] = len(self._numbers)
            self.extents[trace.device] = Extent()
        shape = self._shapes.setdefault(trace.names, len(self._shapes))
        extent = self.extents[trace.device]
        extent.readings = max(extent.readings, trace.first_index + len(trace.times))
        extent.shapes.add(shape)
        sizes = len(trace.times), len(trace.score)
        self._file.write(
            HEADING.pack(self._numbers[trace.device], shape, trace.first_index, *sizes)
        )
        for whole in (trace.times, trace.score_indices):
            self._file.write(np.asarray(whole, np.int64).tobytes())
        for real in (trace.values, trace.score, trace.threshold):
            self._file.write(np.asarray(real, np.float64).tobytes())

    def features(self, device: str) -> list[str]:
        shapes = self.extents[device].shapes
        names = (name for names, at in self._shapes.items() if at in shapes for name in names)
        return list(dict.fromkeys(names))

    def read(self, devices: Container[str]) -> Iterator[Trace]:
        names_of, device_of = list(self._shapes), list(self._numbers)
        self._file.seek(0)
        while heading := self._file.read(HEADING.size):
            device, shape, first, readings, steps = HEADING.unpack(heading)
            names = names_of[shape]
            if device_of[device] not in devices:
                self._file.seek(8 * (readings * (1 + len(names)) + 3 * steps), os.SEEK_CUR)
                continue
            times, indices = self._array(readings, np.int64), self._array(steps, np.int64)
            values = self._array(readings * len(names), np.float64).reshape(readings, len(names))
            score, threshold = self._array(2 * steps, np.float64).reshape(2, steps)
            yield Trace(device_of[device], names, first, times, values, indices, score, threshold)

    def _array(self, size: int, dtype: type) -> NDArray[Any]:
        return np.frombuffer(self._file.read(8 * size), dtype)
