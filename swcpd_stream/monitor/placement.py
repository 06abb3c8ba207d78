"""Fit readings to their devices' features, widening a device where it brings a new one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.pool import Names
from swcpd_stream.monitor.arrays import Index, Mask, groups
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.pools import Lane, Layout, Shape
from swcpd_stream.monitor.results import Results
from swcpd_stream.monitor.stream import Stream
from swcpd_stream.readings.batch import Block


class Piece(NamedTuple):
    """The readings that come from one block and go to devices of one shape."""

    positions: Index
    block: Block
    shape: Shape
    layout: Layout


class Placed(NamedTuple):
    """Readings that are ready for one lane."""

    lane: Lane
    stream: Stream
    values: NDArray[np.float64]  # (readings, width)


def place(devices: Devices, stream: Stream, most_features: int, out: Results) -> Iterator[Placed]:
    """Each result must be given to its detector before the next is asked for."""
    pieces = _pieces(devices, stream)
    growth, refused = _plan_growth(stream, pieces, most_features)
    if not growth and not refused.any():
        yield from _fill(stream, pieces, out)
        return
    for record in stream.records[refused].tolist():
        limit = f"the device would have more than {most_features} features"
        out.refuse(record, "too_many_features", f"{limit}; choose some, or raise max_features")
    cuts = np.zeros(len(stream), bool)
    cuts[list(growth)] = True
    for part, positions in stream.rounds(cuts):
        firsts = positions[cuts[positions]].tolist()
        _widen(devices, [(int(stream.slots[first]), growth[first]) for first in firsts])
        usable = part.without(refused[positions])
        yield from _fill(usable, _pieces(devices, usable), out)


def _pieces(devices: Devices, stream: Stream) -> list[Piece]:
    pieces = []
    keys = devices.place["shape"][stream.slots] * len(stream.blocks) + stream.block
    for key, positions in groups(keys):
        shape = devices.pools.shapes[key // len(stream.blocks)]
        block = stream.blocks[key % len(stream.blocks)]
        pieces.append(Piece(positions, block, shape, devices.pools.layout(shape, block.names)))
    return pieces


def _plan_growth(
    stream: Stream, pieces: list[Piece], most_features: int
) -> tuple[dict[int, Names], Mask]:
    """A device's features from each position where they grow, and the readings past the limit."""
    arrivals = [arrival for piece in pieces for arrival in _arrivals(stream, piece)]
    growth: dict[int, Names] = {}
    refused = np.zeros(len(stream), bool)
    features: dict[int, Names] = {}
    for positions, shape, names in sorted(arrivals, key=lambda arrival: int(arrival[0][0])):
        slot = int(stream.slots[positions[0]])
        known = features.get(slot, shape.names)
        wider = tuple(sorted({*known, *names})) if known else names
        if len(wider) > most_features:
            refused[positions] = True
        elif len(wider) > len(known):
            growth[int(positions[0])] = features[slot] = wider
    return growth, refused


def _arrivals(stream: Stream, piece: Piece) -> Iterator[tuple[Index, Shape, Names]]:
    """The readings of one device that have values for the same new features, with their names."""
    columns = piece.layout.new_columns
    if not len(columns):
        return
    present = ~np.isnan(piece.block.values[np.ix_(stream.row[piece.positions], columns)])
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
                yield positions[own], piece.shape, names


def _widen(devices: Devices, growing: list[tuple[int, Names]]) -> None:
    place = devices.place
    moves: dict[tuple[int, Names], list[int]] = {}
    for slot, names in growing:
        moves.setdefault((int(place["shape"][slot]), names), []).append(slot)
    for (number, names), slots in moves.items():
        narrow = devices.pools.shapes[number]
        wide = devices.pools.shape(narrow.profile, names)
        place["row"][slots] = devices.pools.widen(narrow, place["row"][slots], wide)
        place["shape"][slots] = wide.number


def _fill(stream: Stream, pieces: list[Piece], out: Results) -> Iterator[Placed]:
    by_lane: dict[Lane, list[Piece]] = {}
    for piece in pieces:
        if piece.shape.lane and (len(piece.layout.columns) or len(piece.layout.new_columns)):
            by_lane.setdefault(piece.shape.lane, []).append(piece)
        else:
            out.count("empty", len(piece.positions))
    for lane, own in by_lane.items():
        if len(own) == 1:
            positions, values = own[0].positions, _values(stream, own[0])
        else:
            positions = np.concatenate([piece.positions for piece in own])
            order = np.argsort(positions)
            positions = positions[order]
            values = np.vstack([_values(stream, piece) for piece in own]).take(order, axis=0)
        out.count("used", len(positions))
        yield Placed(
            lane, stream if len(positions) == len(stream) else stream.take(positions), values
        )


def _values(stream: Stream, piece: Piece) -> NDArray[np.float64]:
    columns, places, _ = piece.layout
    found = piece.block.values.take(stream.row[piece.positions], axis=0).take(columns, axis=1)
    if len(places) == len(piece.shape.names):
        return found
    values = np.full((len(found), len(piece.shape.names)), np.nan)
    values[:, places] = found
    return values
