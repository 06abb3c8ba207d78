"""Known modes: states of the whole device that are fine at any hour, and widen nothing else.

A mode is a box. For each feature it holds four maxima: of the top and the negated bottom of the
state itself, and the same of all that is passed on the way in and out.
"""

import numpy as np

from swcpd_stream.detection.batched import Array, running
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import Blocks
from swcpd_stream.detection.incidents.slots import Incidents
from swcpd_stream.detection.incidents.state import Devices, each
from swcpd_stream.detection.incidents.views import PLACE_OF, VIEWS
from swcpd_stream.detection.incidents.views.range import RANGE
from swcpd_stream.detection.table import Column

_DIRECT = np.array([*(view.direct for view in VIEWS), False])


def columns(width: int) -> dict[str, Column]:
    return {
        "mode_box": each(width, "<f4", np.nan, c.MODES, 4),
        # The code of the plainest view that it excuses, for the features that made it an incident.
        "mode_view": each(width, "i1", -1, c.MODES),
        "mode_source": Column("<i8", (c.MODES,), -1),  # The block at which that incident started.
        "mode_mark": Column("<u4", (c.MODES,)),
        "in_mode": Column("?", (c.MODES,)),
    }


def box(blocks: Blocks, cells: Array) -> Array:
    """(devices, 4, features). A block that lies across a step adds nothing to the state itself."""
    parts = np.array([blocks.low, -blocks.high, blocks.largest, -blocks.smallest])
    return np.asarray(np.fmax.reduce(np.where(cells, parts, np.nan), axis=1).swapaxes(0, 1))


def excuses(devices: Devices, blocks: Blocks, flagged: Array) -> Array:
    """For each cell, the place in VIEWS from which on it is excused.

    All features must fit for a device to enter a mode. It stays while those that it excuses do.
    """
    first = np.full(blocks.low.shape, len(VIEWS), np.int8)
    at, modes = np.nonzero(devices["mode_source"] >= 0)
    if not len(at):
        return first
    table, rows = devices.table.locate("mode_box", devices.rows[at])
    cells = rows, modes
    least, most = blocks.smallest[:, at], blocks.largest[:, at]
    bounds = table["mode_box"][cells].swapaxes(0, 1)[:, None]
    off = np.asarray((np.array([least, -most, most, -least]) > bounds).any(axis=0))
    codes, steps = table["mode_view"][cells], 2 * np.arange(1, len(off) + 1)[:, None]
    fits = flagged[:, at] & ~(off & (codes >= 0)).any(axis=2)
    entered = running(np.maximum, table["in_mode"][cells], steps * (fits & ~off.any(axis=2)))
    inside = entered > running(np.maximum, np.zeros(len(at), np.intp), steps * ~fits)
    table["in_mode"][cells] = inside[-1]
    excused = np.where(inside[..., None], PLACE_OF[codes], len(VIEWS))
    np.minimum.at(first.swapaxes(0, 1), at, excused.swapaxes(0, 1))
    return first


def of_incident(incidents: Incidents) -> Array:
    """The state that they were in. Other features than their own may be half their range away."""
    own, width = incidents["box"], RANGE.envelope.width(incidents.devices)
    state = np.fmax(own[:, :2], -own[:, 1::-1])
    _, low, high = incidents["worst"].swapaxes(0, 1)
    width = np.where(_DIRECT[PLACE_OF[incidents["view"]]], high - low, width)
    away = np.fmax((state - incidents.devices["range_edge"]).max(axis=1), 0)
    return _with_room(incidents, state, np.fmax(width, 0) / 2 + c.MODE_ROOM * away)


def former(incidents: Incidents, features: Array) -> Array:
    """The range that `features` had before them."""
    state = np.where(features[:, None], incidents.devices["range_edge"], np.nan)
    return _with_room(incidents, state, RANGE.envelope.width(incidents.devices) / 2)


def add(incidents: Incidents, boxes: Array, features: Array, mark: int) -> None:
    """In place of the mode that these incidents gave before, or else of the oldest."""
    devices, source = incidents.devices, incidents["start_block"]
    sources = devices["mode_source"]
    table, rows = devices.table.locate("mode_box", devices.rows)
    cells = rows, np.where(sources == source[:, None], -2, sources).argmin(axis=1)
    boxes[:, 2:] = np.where(features[:, None], boxes[:, 2:], np.nan)
    codes = np.where(features & ~np.isnan(boxes[:, 0]), incidents["view"], -1)
    for name, values in zip(columns(1), (boxes, codes, source, mark, False), strict=True):
        table[name][cells] = values


def drop(devices: Devices, modes: Array) -> None:
    """modes: (devices, modes)."""
    at, chosen = np.nonzero(modes)
    table, rows = devices.table.locate("mode_box", devices.rows[at])
    for name, column in columns(1).items():
        table[name][rows, chosen] = column.fill


def _with_room(incidents: Incidents, state: Array, room: Array) -> Array:
    passed = np.fmax(incidents["box"][:, 2:], incidents.devices["range_edge"])
    return np.hstack([state + room[:, None], passed + c.PASSING_ROOM * room[:, None]])
