"""The detectors of the fleet: one pool for each profile and width, shared by all partitions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.methods import make_pool
from swcpd_stream.detection.pool import Names, Pool
from swcpd_stream.detection.table import Table
from swcpd_stream.monitor.arrays import Index
from swcpd_stream.monitor.averaging import open_steps
from swcpd_stream.readings.selection import select_features
from swcpd_stream.settings.model import Profile

CACHED_LAYOUTS = 32  # For one shape. Payloads whose keys keep changing must not fill the memory.


class Layout(NamedTuple):
    """Where a block's columns go among a shape's features."""

    columns: Index  # Of the block.
    places: Index  # In the shape, ascending.
    new_columns: Index  # Features that the shape does not have.


@dataclass(eq=False)
class Lane:
    """A pool, with the steps that its devices are averaging. Both tables hand out the same rows."""

    profile: Profile
    pool: Pool
    steps: Table
    shapes: list["Shape"] = field(default_factory=list)

    @property
    def row_size(self) -> int:
        return self.pool.table.row_size + self.steps.row_size

    def add(self, names: Names, count: int) -> Index:
        self.steps.allocate(count)
        return self.pool.add(names, count)

    def pack(self, rows: Index) -> NDArray[np.uint8]:
        packed = self.pool.table.pack(rows)
        return np.hstack([packed, self.steps.pack(rows)]) if self.steps.columns else packed

    def unpack(self, rows: Index, packed: NDArray[np.uint8]) -> None:
        self.pool.table.unpack(rows, packed)
        self.steps.unpack(rows, packed[:, self.pool.table.row_size :])


@dataclass(eq=False)
class Shape:
    """A profile and a sorted set of features. Without features it has no lane."""

    number: int
    profile: int
    names: Names
    lane: Lane | None
    layouts: dict[Names, Layout] = field(default_factory=dict)


def make_lane(profile: Profile, width: int) -> Lane:
    steps = open_steps(width) if profile.interval else Table({})
    return Lane(profile, make_pool(profile.detector, width), steps)


class Pools:
    """A profile's number is also the number of its shape without features."""

    def __init__(self, profiles: Sequence[Profile], text_fields: frozenset[str]) -> None:
        self.profiles = profiles
        self.shapes = {number: Shape(number, number, (), None) for number in range(len(profiles))}
        self._text_fields = text_fields
        self._by_names = {(shape.profile, shape.names): shape for shape in self.shapes.values()}
        self._lanes: dict[tuple[int, int], Lane] = {}
        self._numbers = itertools.count(len(profiles))

    def lane(self, profile: int, width: int) -> Lane:
        if (profile, width) not in self._lanes:
            self._lanes[profile, width] = make_lane(self.profiles[profile], width)
        return self._lanes[profile, width]

    def shape(self, profile: int, names: Names) -> Shape:
        if (profile, names) not in self._by_names:
            lane = self.lane(profile, len(names))
            shape = Shape(next(self._numbers), profile, names, lane)
            self.shapes[shape.number] = self._by_names[profile, names] = shape
            lane.shapes.append(shape)
        return self._by_names[profile, names]

    def selected(self, profile: int, names: Names) -> Names:
        """Those of a record's numbers that are features under a profile."""
        numbers = tuple(name for name in names if name not in self._text_fields)
        chosen = self.profiles[profile]
        return select_features(numbers, chosen.features, chosen.exclude)

    def layout(self, shape: Shape, block_names: Names) -> Layout:
        if block_names not in shape.layouts:
            if len(shape.layouts) >= CACHED_LAYOUTS:
                del shape.layouts[next(iter(shape.layouts))]
            column_of = {name: column for column, name in enumerate(block_names)}
            places = [place for place, name in enumerate(shape.names) if name in column_of]
            known = set(shape.names)
            others = tuple(name for name in block_names if name not in known)
            shape.layouts[block_names] = Layout(
                np.array([column_of[shape.names[place]] for place in places], np.intp),
                np.array(places, np.intp),
                np.array(
                    [column_of[name] for name in self.selected(shape.profile, others)], np.intp
                ),
            )
        return shape.layouts[block_names]

    def widen(self, narrow: Shape, rows: Index, wide: Shape) -> Index:
        """Move devices to a shape with more features, history and all. Returns their new rows."""
        assert wide.lane
        if not narrow.lane:
            return wide.lane.add(wide.names, len(rows))
        places = np.flatnonzero(
            np.isin(np.array(wide.names, object), np.array(narrow.names, object))
        )
        moved = wide.lane.steps.allocate(len(rows))
        for old, new in zip(rows.tolist(), moved.tolist(), strict=True):
            wide.lane.pool.adopt(wide.names, narrow.lane.pool, old)
            wide.lane.steps.copy_row(new, narrow.lane.steps, old, places)
            narrow.lane.steps.release(np.array([old]))
        self._drop_if_empty(narrow)
        return moved

    def release(self, shape: Shape, rows: Index) -> None:
        if shape.lane:
            shape.lane.pool.table.release(rows)
            shape.lane.steps.release(rows)
            self._drop_if_empty(shape)

    def _drop_if_empty(self, shape: Shape) -> None:
        if shape.lane and not len(shape.lane.pool.table):
            for unused in self._lanes.pop((shape.profile, len(shape.names))).shapes:
                del self.shapes[unused.number], self._by_names[unused.profile, unused.names]
