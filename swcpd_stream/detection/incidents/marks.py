"""What a person's word does. A mark's number, which is never 0, lets it be taken back."""

import numpy as np

from swcpd_stream.detection.batched import Array
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import habits, modes
from swcpd_stream.detection.incidents.evidence import shares
from swcpd_stream.detection.incidents.lasting import is_binding
from swcpd_stream.detection.incidents.slots import CLOSED, Incidents, find, open_ones
from swcpd_stream.detection.incidents.state import Devices, each, forget
from swcpd_stream.detection.incidents.views import VIEWS
from swcpd_stream.detection.table import Column


def columns(width: int) -> dict[str, Column]:
    return {"fault_mark": each(width, "<u4", 0, 2)}  # By side: the mark that called it a fault.


def meant(devices: Devices, named: Array, *, every: bool) -> tuple[Array, Incidents]:
    """Of the slots `named`: the open incidents or the newest, else the last to end."""
    kept = named & (devices["incident_updates"] > 0)
    is_open = kept & (devices["incident_phase"] != CLOSED)
    any_open = is_open.any(axis=1, keepdims=True)
    age = np.where(is_open, devices["incident_start_block"], -1)
    age = np.where(any_open, age, np.where(kept, devices["incident_closed"], -1))
    latest = kept & (age.argmax(axis=1)[:, None] == np.arange(kept.shape[1]))
    return find(devices, latest | is_open & every)


def call_normal(incidents: Incidents, mark: int) -> None:
    """Their state is a known mode. That overrules whoever called it a fault."""
    modes.add(incidents, modes.of_incident(incidents), incidents["member"], mark)
    own = habits.sides(incidents) & incidents["member"][:, None]
    incidents.devices["fault_mark"] *= ~own


def covered(incidents: Incidents) -> Incidents:
    """Those of them that are open, and the older faults that they lie on top of."""
    at, others = open_ones(incidents.devices)
    below = (others["start_block"] <= incidents["start_block"][at]) & ~is_binding(others)
    below &= ~(others["held"] & ~incidents["member"][at]).any(axis=1)
    return others.of(below)


def call_fault(incidents: Incidents, mark: int) -> None:
    """They and their like stay incidents, even if they had been taken for a habit or a mode."""
    devices, features = incidents.devices, shares(incidents)[1]
    own = habits.sides(incidents) & features[:, None]
    devices["fault_mark"] = np.where(own, mark, devices["fault_mark"])
    modes.drop(devices, devices["mode_source"] == incidents["start_block"][:, None])
    first, last = devices["routine"].swapaxes(0, 1)
    routine = (devices["unmissed_until"] > 0).any(axis=1) | devices["routine_early"] & (
        first < last
    )
    admitted = own & (routine | (devices["recurrences"] >= c.HABIT))[:, None]
    for view in VIEWS:
        view.retract(devices, admitted.swapaxes(0, 1))
    forget(devices.table, habits.columns(1), devices.rows, features)


def is_past(devices: Devices) -> Array:
    """Whether they have no incident that still matters to a habit, a mode or a mark."""
    since = (devices["blocks"] - devices["incident_closed"].max(axis=1)) // c.EPOCH
    old = since > devices.epochs_in(c.ROUTINE_TIME, c.HABIT_WITHIN[1])[:, 0] + 1
    old &= (devices["incident_phase"] == CLOSED).all(axis=1)
    old &= (devices["mode_source"] < 0).all(axis=1)
    return np.asarray(old & ~devices["fault_mark"].any(axis=(1, 2)))


def withdraw(devices: Devices, mark: int) -> None:
    modes.drop(devices, devices["mode_mark"] == mark)
    devices["fault_mark"] *= devices["fault_mark"] != mark
