"""Learn from the latest blocks, and forget what no longer holds."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import habits, modes
from swcpd_stream.detection.incidents.blocks import Blocks, recall
from swcpd_stream.detection.incidents.scores import Seen, expect, narrowest
from swcpd_stream.detection.incidents.slots import CLOSED, FRESH, LASTING, find, held
from swcpd_stream.detection.incidents.state import Devices, forget
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.incidents.views.base import Lesson
from swcpd_stream.detection.pool import NO_TIME
from swcpd_stream.detection.table import Rows, Table

_SIGNAL = ("last_signal", "last_count", "last_rise", "finest", "resolution", "low", "high")


def is_due(devices: Devices) -> Array:
    """Which devices learn from the epoch that has just ended.

    A fast device that is well inside its envelopes learns from one epoch in a few.
    """
    epochs, in_time = devices["blocks"] // c.EPOCH, devices.epochs_in(c.LEARN_EVERY, 1)[:, 0]
    most = np.minimum(np.minimum(in_time, c.SKIPPED_SHARE * epochs), c.MOST_EPOCHS)
    return np.asarray((epochs - devices["learnt_epochs"] + 1 > most) | devices["near"])


def learn(devices: Devices) -> None:
    """For devices whose ring has just been filled."""
    table, rows = devices.table, devices.rows
    blocks = recall(table, rows, np.arange(c.EPOCH)[:, None])
    _settle_sparse(blocks)
    pace = learn_pace(table, rows, blocks.time)
    weight = (blocks.epoch + 1 - devices["learnt_epochs"]).astype(np.float32)
    devices["learnt_epochs"], devices["near"] = blocks.epoch + 1, False

    bits = devices["unlearnt"]
    bits |= bits >> 1  # The block before may have been the first sign.
    outside = bits & (np.uint32(1) << np.arange(c.EPOCH, dtype=np.uint32))[:, None, None] > 0
    mended = blocks.middle()
    middle = np.where(outside, np.nan, mended)
    new, troubled = devices["range_age"] == 0, held(devices)
    ongoing = troubled | (devices["incident_phase"] == FRESH).any(axis=1, keepdims=True)
    admitted = habits.to_admit(devices)
    lasting = (devices["incident_held"] & (devices["incident_phase"] == LASTING)[..., None]).any(1)
    centre = devices["range_centre"]
    expected = expect(devices, blocks, again=True)
    _mend(mended, blocks, expected, outside)
    lesson = Lesson(
        blocks, outside, middle, mended, weight, pace, new, admitted, ongoing, lasting, centre
    )
    for view in VIEWS:
        view.learn(devices, lesson, expected.get(view))
    devices["unlearnt"], devices["finest"], devices["habit"] = 0, np.inf, False


def start_anew(devices: Devices, features: Array) -> None:
    """Forget what is normal for `features` (devices, features), which no open incident holds."""
    forget(devices.table, habits.columns(1), devices.rows, features)
    for view in VIEWS:
        view.forget(devices, features)


def relearn(devices: Devices, features: Array) -> None:
    """Forget also how they were measured, and so all that is known in their old units."""
    names = (*_SIGNAL, "origin", "last_reading", "mode_box", "incident_box")
    forget(devices.table, names, devices.rows, features)
    start_anew(devices, features)
    modes.drop(devices, np.asarray(((devices["mode_view"] >= 0) & features[:, None]).any(axis=2)))
    stale = (devices["incident_member"] & features[:, None]).any(axis=2)
    find(devices, stale & (devices["incident_phase"] == CLOSED))[1].clear()


def _mend(medians: Array, blocks: Blocks, seen: Seen, outside: Array) -> None:
    """Put the middle of the band in the place of those that are `outside`, and beyond it."""
    if len(at := np.flatnonzero(outside.any(axis=(0, 2)))):
        own = {view: one.of(at) for view, one in seen.items()}
        (high, low), middle = narrowest(own, blocks.of(at), shared=False), medians[:, at]
        beyond = outside[:, at] & ((middle < low) | (middle > high))
        medians[:, at] = np.where(beyond, (high + low) / 2, middle)


def _settle_sparse(blocks: Blocks) -> None:
    """Give a block of two readings a middle that one wild reading cannot have moved far."""
    sparse = blocks.low > blocks.high
    if sparse.any():
        least, most = np.fmin.reduce(blocks.low), np.fmax.reduce(blocks.high)
        middle = np.minimum(np.maximum((blocks.low + blocks.high) / 2, least), most)
        blocks.low[sparse] = blocks.high[sparse] = middle[sparse]


def learn_pace(table: Table, rows: Rows, time: Array) -> Array:
    """Note the period of the readings. Returns the share of a half-life that an epoch takes."""
    known = (time[1:] != NO_TIME) & (time[:-1] != NO_TIME)
    spans = np.sort((np.maximum(time[1:] - time[:-1], 0) * known).T, axis=1)
    usual, every = spans[:, : -c.GAPS].mean(axis=1), spans.mean(axis=1)
    period = np.where(usual > 0, usual, every) / c.BLOCK
    timed = known[-1]
    period = np.where(period > 0, period, table["period"][rows])
    table["timed"][rows] = timed
    table["period"][rows] = period = np.where(timed, period, c.UNTIMED_PERIOD).astype(np.float32)
    return np.asarray(c.EPOCH * np.minimum(1 / c.MEMORY_BLOCKS, period * (c.BLOCK / c.MEMORY_TIME)))
