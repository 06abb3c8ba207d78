"""Notice several series that are read as one, which would hide each other's changes."""

import numpy as np

from swcpd_stream.inspection.series import Groups, Split, codes, crossed, share
from swcpd_stream.readings.batch import Block, Readings
from swcpd_stream.readings.selection import why_left_out

_MOST_ROWS, _MOST_BLOCKS, _MOST_SIGNALS = 20_000, 8, 16
_HUGE = 1e150  # Differences of smaller numbers cannot overflow.


def find_mixed_feature(readings: Readings) -> str | None:
    """A feature that has several values at each time of a device, and each at a level of its own.

    A fast sensor with a coarse clock has several values too, but they share one level.
    """
    found = (_mixed_in(block, readings) for block in readings.blocks[:_MOST_BLOCKS])
    return next(filter(None, found), None)


def _mixed_in(block: Block, readings: Readings) -> str | None:
    timed = np.flatnonzero(readings.own_time[block.rows[:_MOST_ROWS]])
    if not len(timed):
        return None
    rows = block.rows[timed]
    devices = codes(readings.devices[row] for row in rows.tolist())
    moments = crossed(devices, np.unique(readings.times[rows], return_inverse=True)[1])
    order = np.argsort(moments, kind="stable")
    turns = _turns(moments[order])
    if share(turns > 0) < 0.25:
        return None
    split = Split(devices[order], crossed(devices[order], turns))
    signals = [at for at, name in enumerate(block.names) if not why_left_out(name)]
    for at in signals[:_MOST_SIGNALS]:
        if split.smooths(block.values[timed[order], at].clip(-_HUGE, _HUGE)):
            return block.names[at]
    return None


def _turns(moments: Groups) -> Groups:
    """Each reading's place among those of its moment. moments: ascending."""
    return np.arange(len(moments)) - np.searchsorted(moments, moments)
