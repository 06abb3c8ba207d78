"""Fit readings to their devices' features, and decide which new features a device takes."""

from collections.abc import Iterator
from dataclasses import replace
from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.pool import Names
from swcpd_stream.detection.table import Column
from swcpd_stream.monitor.fleet import NAME_BYTES, DetectorGroup, FeatureSet, Fleet, Memory, Stage
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.stream import Index, Runs, Stream, groups
from swcpd_stream.readings.batch import Block, is_text
from swcpd_stream.readings.cache import Cache

CACHED_MAPS = 1024  # Payloads whose keys keep changing must not fill the memory.
MOST_VALUES = 2**20  # Placed at once. A long array for a wide device is taken in parts.

# Each reading has a value for every feature of its device, so a small record can mean minutes of
# work. It may come to this many values for each byte of `max_record_bytes`.
VALUES_A_BYTE = 2
# A device may widen this often in a row, and then once for so many readings with nothing new.
MOST_WIDENINGS, WIDENING_COST = 128, 8
EVER_NEW = (
    "the device's keys seem to hold ever-new ids, so {} is left out; exclude such keys, or choose "
    "the features"
)
NO_MEMORY = "the worker has no memory left for the feature {}; raise max_memory or add a worker"


class ColumnMap(NamedTuple):
    """Where a block's columns go in a feature set."""

    columns: Index  # Of the block.
    places: Index  # In the feature set, ascending.
    new_columns: Index  # Features that the set does not have.


class Piece(NamedTuple):
    """The readings that come from one block and go to devices of one feature set."""

    positions: Index
    block: Block
    features: FeatureSet
    map: ColumnMap


class Arrival(NamedTuple):
    """Readings of one device that have values for the same new features."""

    position: int
    later: Index
    names: Names


class Round(NamedTuple):
    """Readings during which no device gains a feature."""

    growth: dict[int, Names]  # By slot: the features that a device must be given first.
    stream: Stream
    pieces: list[Piece] | None = None  # If they are known already.


class Placed(NamedTuple):
    """Readings that are ready for the detectors of one group."""

    group: DetectorGroup
    stream: Stream
    values: NDArray[np.float64]  # (readings, width)


class Placement(Stage):
    """Selects the features among a record's numbers."""

    def __init__(self, fleet: Fleet, memory: Memory) -> None:
        # Each widening adds to the debt, and each reading that brings nothing new takes one off.
        super().__init__(fleet, widening_debt=Column("<i8"))
        self._memory = memory
        self._record_values = VALUES_A_BYTE * fleet.settings.payload.max_record_bytes
        self._maps: Cache[tuple[int, Names], ColumnMap] = Cache(CACHED_MAPS)

    def restart(self, slots: Index) -> None:
        self.state.clear(slots)

    def rounds(self, stream: Stream, out: Results) -> list[Round]:
        """Cut each device's readings where it gains a feature, and refuse what it may not gain."""
        stream = self._without_text(stream)
        pieces, runs, debts = self._pieces(stream), stream.runs, self.state["widening_debt"]
        arrivals = [arrival for piece in pieces for arrival in _arrivals(stream, piece)]
        before = debts[runs.slots]
        debts[runs.slots] = np.maximum(before - runs.counts, 0)
        widest = max((len(piece.features.names) for piece in pieces), default=0)
        if not arrivals and len(stream) * widest <= self._record_values:
            return [Round({}, stream, pieces)]
        plan = GrowthPlan(self.fleet, self._memory, stream, out)
        by_run: dict[int, list[Arrival]] = {}
        for arrival in arrivals:
            by_run.setdefault(int(runs.last.searchsorted(arrival.position)), []).append(arrival)
        for run, own in sorted(by_run.items()):
            debts[runs.slots[run]] = plan.follow(run, own, int(before[run]))
        plan.refuse_oversized(self._record_values)
        cuts = np.zeros(len(stream), bool)
        cuts[list(plan.growth)] = True
        return [
            Round(
                {int(stream.slots[at]): plan.growth[at] for at in part[cuts[part]].tolist()},
                readings.without(plan.refused[part]),
            )
            for readings, part in stream.rounds(cuts)
        ]

    def place(self, one: Round, out: Results) -> Iterator[Placed]:
        """The round's values, once its devices have been widened."""
        stream = one.stream
        pieces = one.pieces or self._pieces(stream)
        size = sum(len(piece.positions) * len(piece.features.names) for piece in pieces)
        if size > MOST_VALUES and len(stream) > 1:
            parts = min(size // MOST_VALUES + 1, len(stream))
            for part in np.array_split(np.arange(len(stream)), parts):
                yield from self.place(Round({}, stream.take(part)), out)
            return
        by_group: dict[DetectorGroup, list[Piece]] = {}
        for piece in pieces:
            if piece.features.names and (len(piece.map.columns) or len(piece.map.new_columns)):
                by_group.setdefault(piece.features.group, []).append(piece)
            else:
                out.count("empty", len(piece.positions))
        for group, own in by_group.items():
            if len(own) == 1:
                positions, values = own[0].positions, _values(stream, own[0])
            else:
                positions = np.concatenate([piece.positions for piece in own])
                order = np.argsort(positions)
                positions = positions[order]
                values = np.vstack([_values(stream, piece) for piece in own]).take(order, axis=0)
            out.count("used", len(positions))
            yield Placed(
                group, stream if len(positions) == len(stream) else stream.take(positions), values
            )

    def _without_text(self, stream: Stream) -> Stream:
        """Text that one profile's `when` compares is a missing value under the other profiles."""
        coded = self.fleet.settings.payload.text_fields
        if not coded or len(self.fleet.profiles) == 1:
            return stream
        blocks = [
            block
            if coded.isdisjoint(block.names)
            else replace(block, values=np.where(is_text(block.values), np.nan, block.values))
            for block in stream.blocks
        ]
        return replace(stream, blocks=blocks)

    def _pieces(self, stream: Stream) -> list[Piece]:
        pieces = []
        keys = self.fleet.feature_set_of(stream.slots) * len(stream.blocks) + stream.block
        for key, positions in groups(keys):
            features = self.fleet.feature_sets[key // len(stream.blocks)]
            block = stream.blocks[key % len(stream.blocks)]
            pieces.append(Piece(positions, block, features, self._map(features, block.names)))
        return pieces

    def _map(self, features: FeatureSet, block_names: Names) -> ColumnMap:
        key = features.number, block_names
        if found := self._maps.get(key):
            return found
        column_of = {name: column for column, name in enumerate(block_names)}
        known = sorted(name for name in block_names if name in features.places)
        others = tuple(name for name in block_names if name not in features.places)
        new = self.fleet.selected(features.profile, others)
        found = ColumnMap(
            np.array([column_of[name] for name in known], np.intp),
            np.array([features.places[name] for name in known], np.intp),
            np.array([column_of[name] for name in new], np.intp),
        )
        return self._maps.keep(key, found)


def _arrivals(stream: Stream, piece: Piece) -> Iterator[Arrival]:
    columns = piece.map.new_columns
    if not len(columns):
        return
    rows = stream.row[piece.positions]
    present = ~np.isnan(piece.block.values.take(rows, axis=0).take(columns, axis=1))
    if present.all():
        pattern_of = np.zeros(len(present), np.intp)
    else:
        packed = np.packbits(present, axis=1)
        pattern_of = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_inverse=True)[1]
    for _, alike in groups(pattern_of):
        names = tuple(sorted(piece.block.names[column] for column in columns[present[alike[0]]]))
        if names:
            positions = piece.positions[alike]
            for _, own in groups(stream.slots[positions]):
                yield Arrival(positions.item(own[0]), positions[own[1:]], names)


def _values(stream: Stream, piece: Piece) -> NDArray[np.float64]:
    columns, places, _ = piece.map
    found = piece.block.values.take(stream.row[piece.positions], axis=0).take(columns, axis=1)
    if len(places) == len(piece.features.names):
        return found
    values = np.full((len(found), len(piece.features.names)), np.nan)
    values[:, places] = found
    return values


class GrowthPlan:
    """Decides, device after device, which of a stream's new features are taken."""

    def __init__(self, fleet: Fleet, memory: Memory, stream: Stream, out: Results) -> None:
        # A device's features from each position where they grow.
        self.growth: dict[int, Names] = {}
        self.refused = np.zeros(len(stream), bool)
        self._fleet, self._memory, self._stream, self._out = fleet, memory, stream, out
        self._bytes_left = memory.left()
        self._sets: dict[Names, Names] = {}

    def follow(self, run: int, arrivals: list[Arrival], debt: int) -> int:
        """Take one device's new features in order. Returns its debt after its last reading."""
        runs, most = self._stream.runs, self._fleet.settings.fleet.max_features
        slot, done = runs.slots.item(run), runs.first.item(run)
        features = self._fleet.features(slot).names
        known = set(features)
        heapify(arrivals)
        while arrivals:
            position, later, names = heappop(arrivals)
            new = [name for name in names if name not in known]
            if not new:
                continue
            debt, done = max(debt - (position - done), 0), position + 1
            if len(known) + len(new) > most:
                limit = f"the device would have more than {most} features"
                self._refuse(position, f"{limit}; choose some, or raise max_features", set())
            elif debt >= MOST_WIDENINGS * WIDENING_COST:
                self._refuse(position, EVER_NEW.format(min(new)), known)
            elif wider := self._widened(slot, position, features, new):
                features = self.growth[position] = wider
                known.update(new)
                debt += WIDENING_COST
                continue
            else:
                self._refuse(position, NO_MEMORY.format(min(new)), known)
            if len(later):
                heappush(arrivals, Arrival(later.item(0), later[1:], names))
        return max(debt - (runs.last.item(run) + 1 - done), 0)

    def refuse_oversized(self, most_values: int) -> None:
        """At last, refuse the records that bring too many readings for their device's width."""
        stream, out = self._stream, self._out
        runs, widths = stream.runs, np.zeros(len(stream), np.intp)
        widths[runs.first] = [len(self._fleet.features(slot).names) for slot in runs.slots.tolist()]
        widths[list(self.growth)] = [*map(len, self.growth.values())]
        records = Runs(stream.slots << 32 | stream.records)
        latest = runs.latest(widths > 0)[records.last]
        widths = np.where(latest >= 0, widths[latest], 0)
        oversized = records.counts * widths > most_values
        for at in np.flatnonzero(oversized).tolist():
            first, count = records.first.item(at), records.counts.item(at)
            why = (
                f"{count:,} readings of a device with {widths[at]:,} features are more than "
                f"{most_values:,} values; send fewer in a record, or raise max_record_bytes"
            )
            new = count - int(self.refused[first : first + count].sum())
            out.refuse(stream.records.item(first), "record_too_large", why, readings=new)
        self.refused |= records.spread(oversized)

    def _widened(self, slot: int, position: int, features: Names, new: list[str]) -> Names:
        """A device's features with the new ones, or none if there is no memory for that."""
        fleet, memory, wider = self._fleet, self._memory, tuple(sorted([*features, *new]))
        partition, profile = fleet.partition(slot), fleet.features(slot).profile
        if not partition.is_files:
            size = memory.row_bytes(profile, len(wider)) - memory.row_bytes(profile, len(features))
            size += 0 if wider in self._sets else len(wider) * NAME_BYTES
            offset = self._out.batch.offsets.item(self._stream.records[position])
            refusals, fits = partition.refusals, size <= self._bytes_left
            if not refusals.decide(refusals.features, offset, fleet.names[slot], fits):
                return ()
            self._bytes_left -= size
        return self._sets.setdefault(wider, wider)

    def _refuse(self, position: int, why: str, going_on: set[str]) -> None:
        """The record is a dead letter. Its reading goes on if it has some of these features."""
        stream = self._stream
        self.refused[position] = going_on.isdisjoint(stream.blocks[stream.block[position]].names)
        record, whole = stream.records.item(position), self.refused.item(position)
        self._out.refuse(record, "too_many_features", why, readings=whole)
