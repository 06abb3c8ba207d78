"""Find the device and the tag's name from the data, where the names of the fields do not tell."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from swcpd_stream.inspection.columns import Column
from swcpd_stream.inspection.samples import KEY
from swcpd_stream.inspection.series import Groups, Numbers, Split, count, crossed, share
from swcpd_stream.readings.fields import find_device, find_tag_name

_NAMING = frozenset(
    {"id", "uid", "uuid", "name", "serial", "sn", "mac", "eui", "imei", "host", "hostname", "topic"}
    | {"no", "nr", "number", "address", "addr", "node", "unit", "source", "src", "sender", "dev"}
)
_STATES = frozenset(
    {"state", "status", "mode", "quality", "alarm", "level", "severity", "result", "direction"}
    | {"batch", "lot", "order", "session", "run", "recipe", "product", "operator", "shift"}
    | {"gateway", "gw", "version", "firmware", "message", "msg", "seq", "sequence"}
)
_MOST_LABELS, _MOST_SIGNALS = 24, 16


def device_likeness(column: Column) -> float:
    """Devices are numbered, as in p7, whereas tags are words."""
    usual = find_device([column.path], numeric=[column.path]) is not None
    named = not _NAMING.isdisjoint(column.words[-1:])
    numbered = share(np.array([any(map(str.isdigit, name)) for name in set(column.names)]))
    tag = find_tag_name([column.path]) is not None and column.path != KEY
    return 4 * usual + 2 * (column.path == KEY) + 0.5 * named + numbered - 0.75 * tag


@dataclass(frozen=True)
class Search:
    """Looks among `labels` for fields that tell series apart."""

    labels: list[Column]
    signals: list[Column]
    times: Numbers

    @classmethod
    def among(cls, columns: list[Column], signals: list[Column], times: Numbers) -> "Search":
        labels = [c for c in columns if c.path and _STATES.isdisjoint(c.words) and c.is_label]
        labels.sort(key=lambda c: (not c.is_text, _NAMING.isdisjoint(c.words), c.path))
        return cls(labels[:_MOST_LABELS], signals[:_MOST_SIGNALS], times)

    def splitters(self, series: Groups) -> list[Column]:
        """Those that divide the series further, the finest first."""
        found = [column for column in self.labels if self._splits(column, series)]
        return sorted(found, key=lambda c: (-count(c.groups), -device_likeness(c)))

    def crossing_pair(self) -> tuple[Column, Column] | None:
        """Two fields of which each divides the other's series, as a device and a tag do."""
        texts = [column for column in self.labels if column.is_text]
        pairs = [
            (first, second)
            for first, second in combinations(texts, 2)
            if self._splits(first, second.groups) and self._splits(second, first.groups)
        ]
        return max(pairs, key=_fineness, default=None)

    def only_name(self) -> Column | None:
        """The name of the one device that a sample holds."""
        names = [
            column
            for column in self.labels
            if column.is_text and count(column.groups) == 1 and device_likeness(column) >= 1.5
        ]
        return max(names, key=device_likeness, default=None)

    def _splits(self, column: Column, series: Groups) -> bool:
        split = Split(series, crossed(series, column.groups))
        if not 1.3 * count(series) < count(split.after) <= len(series) / 2:
            return False
        named = column.path == KEY or not _NAMING.isdisjoint(column.words[-1:])
        regular = split.takes_turns() or (named and split.interleaves())
        untangles = split.untangles(self.times)
        smooths = any(split.smooths(s.numbers) for s in self.signals if s is not column)
        if column.is_text and not column.is_measure:
            return regular or untangles or smooths
        # Numbers are mostly measurements, and a wrapping counter takes turns too.
        return (untangles and (regular or named)) or (named and regular and smooths)


def _fineness(pair: tuple[Column, Column]) -> tuple[int, int]:
    # Of a tag's name and its unit, the name is the longer.
    letters = sum(len(name) for column in pair for name in set(column.names))
    return count(crossed(pair[0].groups, pair[1].groups)), letters
