"""What becomes of open incidents at the end of an epoch: a provisional normal, or acceptance."""

from datetime import timedelta

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import habits, learning, modes
from swcpd_stream.detection.incidents.slots import FRESH, LASTING, Incidents, clock
from swcpd_stream.detection.incidents.views import PLACE_OF, VIEWS
from swcpd_stream.detection.incidents.views.range import RANGE


def review(incidents: Incidents) -> Array:
    """An incident lasts once it is a day old, or as old as all that came before it.

    Returns those that would, but for the lack of a slot for the next.
    """
    devices, now = incidents.devices, clock(incidents.devices["newest"])
    lasted = devices["blocks"] - incidents["start_block"]
    old = (now - clock(incidents["start"]) >= c.DAY) | (lasted >= incidents["start_block"])
    due = old & (lasted >= c.EPOCH) & (incidents["phase"] == FRESH)
    room = (incidents.siblings("phase") == LASTING).sum(axis=1) < c.SLOTS - 1
    incidents.of(due & room)["phase"] = LASTING

    # What was out only in passing goes back to its own normal.
    well = (incidents["calm"] >= c.CALM) & (incidents["phase"] == LASTING)[:, None]
    incidents["held"] = held = incidents["held"] & ~well
    _set_provisional(incidents, held[:, None])

    level, before = (incidents["blame"] * held).max(axis=1), incidents["level"]
    worse = level > c.WORSE * before
    incidents["level"] = np.where(worse, level, before)
    incidents["level_clock"] = np.where(worse & (before > 0), now, incidents["level_clock"])
    return np.asarray(due & ~room)


def merge(incidents: Incidents) -> Incidents:
    """Hand their features over to the newest that lasts on each device, and return those."""
    starts = np.where(incidents.siblings("phase") == LASTING, incidents.siblings("start_block"), -1)
    into = Incidents(incidents.devices, starts.argmax(axis=1))
    new = incidents["held"] & ~into["held"]
    for name in (
        "member",
        "held",
        "view",
        "blame",
        "worst_block",
        "calm",
        "side",
        "edge_sum",
        "edge_count",
    ):
        into[name] = np.where(new, incidents[name], into[name])
    into["worst"] = np.where(new[:, None], incidents["worst"], into["worst"])
    into["lane"] = np.where(new, -1, into["lane"])
    for name in (
        "score",
        "box",
        "record",
        "provisional",
        "busiest",
        "known_load",
        "level",
        "level_clock",
    ):
        into[name] = np.fmax(into[name], incidents[name])
    return into


def _set_provisional(incidents: Incidents, held: Array) -> None:
    """The highest scores so far, with room for them to creep on as they did in this epoch."""
    newer = incidents.siblings("start_block") > incidents["start_block"][:, None]
    overlaid = np.max(incidents.siblings("held") & newer[..., None], axis=1)[:, None]
    devices, before = incidents.devices, incidents["record"]
    peak = np.where(overlaid, before, incidents["peak"])
    kept = 0.5 ** (1 / devices.epochs_in(c.PROVISIONAL_MEMORY, 1))[:, None]
    record = np.where(peak > 0, np.maximum(peak, peak + kept * (before - peak)), before)
    # A habit on top of it is a part of it.
    record += (devices["habit"] * devices["last_blame"])[:, None] * ~overlaid
    record *= held
    allowed = record * (1 + c.PROVISIONAL_ROOM) + 2 * np.maximum(peak - before, 0) * held
    allowed += c.PROVISIONAL_NOISE * (record > 0)
    incidents["known_load"] = incidents["busiest"]
    incidents["peak"], incidents["record"], incidents["provisional"] = 0, record, allowed


def is_overdue(incidents: Incidents) -> Array:
    """Of all open incidents of some devices: which have got no worse for `accept_after`."""
    devices, wait = incidents.devices, incidents.devices.settings.accept_after
    if wait is None:
        return np.zeros(len(incidents), bool)
    steady = clock(devices["newest"]) - incidents["level_clock"]
    due = (steady >= wait / timedelta(microseconds=1)) & ~is_binding(incidents)
    due &= ~habits.is_known_fault(incidents)
    if due.any():  # A feature cannot start anew while another incident needs its old normal.
        rows, device = np.unique(devices.rows, return_inverse=True)
        needed = np.zeros((len(rows), incidents["held"].shape[1]), bool)
        np.logical_or.at(needed, device[~due], incidents["held"][~due])
        due &= ~(incidents["held"] & needed[device]).any(axis=1)
    return np.asarray(due)


def is_binding(incidents: Incidents) -> Array:
    """Whether a feature that they hold has been beyond a limit."""
    codes = [view.code for view in VIEWS if view.binding]
    shut = incidents["held"].any(axis=1, keepdims=True)
    features = np.where(shut, incidents["held"], incidents["member"])
    return np.asarray((np.isin(incidents["view"], codes) & features).any(axis=1))


def adopt(incidents: Incidents) -> None:
    """Learn the state of the held features as their normal. The former one stays a known mode."""
    held = incidents["held"]
    moved = held & (PLACE_OF[incidents["view"]] == PLACE_OF[RANGE.code])
    moved &= incidents.devices["range_age"] > 0
    former = modes.former(incidents, moved)
    learning.start_anew(incidents.devices, held)
    chosen = moved.any(axis=1)
    modes.add(incidents.of(chosen), former[chosen], moved[chosen], 0)
