"""What keeps coming back becomes normal: a warning soon, and anything else after three weeks.

What began before the device had shown one whole week is most likely a part of that week, such as
its first shift, and takes only two or three times.
"""

from dataclasses import dataclass

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.ranking import CRITICAL
from swcpd_stream.detection.incidents.slots import FRESH, Incidents, clock
from swcpd_stream.detection.incidents.state import DOWN, NEVER, UP, Devices, each
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.table import Column

_SIDES = np.array([[UP], [DOWN]])


def columns(width: int) -> dict[str, Column]:
    return {
        "habit": each(width, "?"),  # The views admit its last incident when they next learn.
        # Warnings
        "recurrences": each(width, "u1"),
        "last_blame": each(width, "<f2"),
        "ended_in": each(width, "<i4", NEVER),
        # Routines: when the first and the last of a series started.
        "routine": each(width, "<i8", -(2**60), 2),
        "routine_blame": each(width, "<f2"),
        "routine_early": each(width, "?"),  # It began in the first week.
        "unmissed_until": each(width, "<i4", 0, 2),  # An epoch, by side.
    }


@dataclass
class Recovery:
    """Of some incidents, whose slots may be taken again before they are counted."""

    devices: Devices
    block: Array
    blame: Array
    side: Array
    start: Array
    slight: Array  # A warning that did not last.
    barred: Array

    @classmethod
    def of(cls, incidents: Incidents, block: Array) -> "Recovery":
        slight = (incidents["score"] < CRITICAL) & (incidents["phase"] == FRESH)
        bound = np.isin(incidents["view"], [view.code for view in VIEWS if view.binding])
        barred = is_known_fault(incidents) | bound.any(axis=1)
        own = incidents["blame"], incidents["side"], clock(incidents["start"])
        return cls(incidents.devices, block, *own, slight, barred)


def count(recoveries: list[Recovery]) -> None:
    """In the order in which they happened."""
    for place in sorted({int(block) for one in recoveries for block in one.block % c.EPOCH}):
        for one in recoveries:
            if (now := one.block % c.EPOCH == place).any():
                arrays = (field[now] for field in [*vars(one).values()][1:])
                _count(Recovery(one.devices.of(now), *arrays))


def to_admit(devices: Devices) -> Array:
    """(devices, features). The views would take in an open incident too, so it must be alike."""
    habit = devices["habit"]
    if not habit.any():
        return habit
    slight = (devices["incident_phase"] == FRESH) & (devices["incident_score"] < CRITICAL)
    alike = devices["incident_blame"] <= c.HABIT_ALIKE * devices["last_blame"][:, None]
    other = devices["incident_held"] & ~(slight[..., None] & alike)
    return np.asarray(habit & ~other.any(axis=1))


def is_known_fault(incidents: Incidents) -> Array:
    """Whether a person has called one of their features a fault, on the side that it is out."""
    marked = (incidents.devices["fault_mark"] != 0) & sides(incidents)
    return np.asarray((marked.any(axis=1) & incidents["member"]).any(axis=1))


def sides(incidents: Incidents) -> Array:
    """(incidents, side, features): on which each feature went out."""
    return np.asarray(incidents["side"][:, None] == _SIDES)


def _count(one: Recovery) -> None:
    devices, blame, epoch = one.devices, one.blame, one.block[:, None] // c.EPOCH
    out, slight = blame >= 1, (one.slight & ~one.barred)[:, None]
    soon = epoch - devices["ended_in"] <= devices.epochs_in(*c.HABIT_WITHIN)
    # One that is far worse than the last is no recurrence of it.
    alike = soon & (blame <= c.HABIT_ALIKE * devices["last_blame"])
    recurrences = np.where(alike, np.minimum(devices["recurrences"] + 1, c.HABIT), 1) * slight
    for name, values in (("recurrences", recurrences), ("last_blame", blame), ("ended_in", epoch)):
        devices[name] = np.where(out, values, devices[name])

    start, usual = one.start[:, None], devices["routine_blame"]
    first, last = devices["routine"].swapaxes(0, 1)
    gap = start - last
    on_time = (gap + c.ROUTINE_SLACK) % c.DAY <= 2 * c.ROUTINE_SLACK
    within = devices.epochs_in(*c.HABIT_WITHIN) * (c.EPOCH * c.BLOCK) * devices["period"][:, None]
    recent = gap <= np.maximum(7 * c.DAY + c.ROUTINE_SLACK, within)
    regular = ((gap <= within) | recent & on_time) & (blame <= c.HABIT_ALIKE * usual)
    counts = out & ~one.barred[:, None] & ~(recent & (c.HABIT_ALIKE * blame < usual))
    # From the third time on, each stands for the time up to the next.
    long = (first < last) & (start - first + gap >= c.ROUTINE_TIME - c.ROUTINE_SLACK)
    young = devices["range_age"] * c.BLOCK * devices["period"][:, None] < 7 * c.DAY
    early = np.where(regular | ~counts, devices["routine_early"], young)
    routine, usual_week = (
        counts & regular & long,
        counts & regular & early & (on_time | (first < last)),
    )
    devices["routine_early"], first = early, np.where(regular, first, start)
    series = np.stack(np.broadcast_arrays(first, start), axis=1)
    devices["routine"] = np.where(counts[:, None], series, devices["routine"])
    devices["routine_blame"] = np.where(counts, blame, usual)

    habit = routine | usual_week | (recurrences >= c.HABIT)
    devices["habit"] = np.where(out, habit, devices["habit"])
    until = epoch + np.ceil(devices.epochs_in(c.ROUTINE_TIME, 1))
    absence = routine[:, None] & (one.side[:, None] != _SIDES)
    devices["unmissed_until"] = np.where(absence, until[:, None], devices["unmissed_until"])
