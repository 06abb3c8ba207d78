"""A device's last week, made of its statuses and thinned with age to a fixed size.

Each status adds a line to the device's `recent` ones. Only every so often are those folded into its
points, so that a status does not rewrite the whole week.
"""

import sqlite3

import msgspec
import numpy as np
from numpy.typing import NDArray

from swcpd_stream.events import Status, encode
from swcpd_stream.monitor.clock import SECOND, WEEK

POINTS_BYTES, RECENT_BYTES = 18_000, 3000
FEWEST_POINTS = 32  # So a device with very many features takes more room.
VALUE, MIN, MAX, LOW, HIGH = range(5)

_Line = tuple[int, dict[str, list[float | None]]]
_Packed = tuple[list[str], bytes]
_LINES = msgspec.json.Decoder(_Line)


def read_week(db: sqlite3.Connection, device: int) -> tuple[list[str], NDArray[np.void]]:
    """The features and points of the device with this number, oldest first."""
    query = "SELECT points, recent FROM statuses LEFT JOIN weeks USING (device) WHERE device = ?"
    return _joined(*db.execute(query, (device,)).fetchone() or (None, b""))


def extend(db: sqlite3.Connection, device: int, recent: bytes, status: Status, time: int) -> bytes:
    """The device's recent lines after this status."""
    numbers = {
        one.name: (one.value, one.min, one.max, band and band.low, band and band.high)
        for one in status.features
        for band in [one.expected]
    }
    recent += encode((time, numbers)) + b"\n"
    if len(recent) < RECENT_BYTES:
        return recent
    row = db.execute("SELECT points FROM weeks WHERE device = ?", (device,)).fetchone()
    names, points = _joined(row and row[0], recent)
    most = max(POINTS_BYTES // points.itemsize, FEWEST_POINTS)
    if len(points) > most:
        points = _thinned(points, most)
    packed = msgspec.msgpack.encode((names, points.tobytes()))
    db.execute("REPLACE INTO weeks VALUES (?, ?)", (device, packed))
    return b""


def _layout(width: int) -> np.dtype[np.void]:
    """A point stands for the statuses up to its time: the last VALUE, MIN, MAX, LOW and HIGH."""
    return np.dtype([("time", "<i8"), ("numbers", "<f4", (width, 5))])


def _joined(packed: bytes | None, recent: bytes) -> tuple[list[str], NDArray[np.void]]:
    known, data = msgspec.msgpack.decode(packed, type=_Packed) if packed else ([], b"")
    old, lines = np.frombuffer(data, _layout(len(known))), _LINES.decode_lines(recent)
    in_use = np.flatnonzero(~np.isnan(old["numbers"]).all(axis=(0, 2)))
    given = [known[at] for at in in_use] + [name for *_, some in lines for name in some]
    names = list(dict.fromkeys(given))
    points = np.empty(len(old) + len(lines), _layout(len(names)))
    points["numbers"] = np.nan
    points["time"][: len(old)] = old["time"]
    points["numbers"][: len(old), : len(in_use)] = old["numbers"][:, in_use]
    with np.errstate(over="ignore"):
        for at, (time, some) in enumerate(lines, len(old)):
            numbers = np.array([some.get(name, [None] * 5) for name in names], np.float32)
            points[at] = time, numbers.reshape(-1, 5)
    points["numbers"][np.isinf(points["numbers"])] = np.nan
    # A replay, or a clock that was set back, takes the place of what lay ahead of it.
    times = points["time"]
    earliest_later = np.minimum.accumulate(times[::-1])[::-1]
    return names, points[(times == earliest_later) & (times >= times[-1:] - WEEK)]


def _thinned(points: NDArray[np.void], most: int) -> NDArray[np.void]:
    """About `most` stretches, whose length grows with the root of their age.

    Their lengths are powers of two on one grid, so that later ones only ever join earlier ones.
    """
    times, numbers = points["time"], points["numbers"]
    lengths = 2 * np.sqrt(np.maximum(times[-1] - times, SECOND) * float(WEEK)) / most
    powers = np.round(np.log2(lengths)).astype(np.int64)
    firsts = np.flatnonzero(np.r_[True, times[1:] >> powers[1:] != times[:-1] >> powers[1:]])
    thinned: NDArray[np.void] = points[np.r_[firsts[1:], len(points)] - 1]
    for extreme, columns in ((np.fmin, [MIN, LOW]), (np.fmax, [MAX, HIGH])):
        thinned["numbers"][:, :, columns] = extreme.reduceat(numbers[:, :, columns], firsts)
    return thinned
