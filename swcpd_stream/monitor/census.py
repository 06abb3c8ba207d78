"""Describe the fleet, or one device, as it stands."""

from datetime import timedelta

import numpy as np

from swcpd_stream.monitor.arrays import Index, groups
from swcpd_stream.monitor.conditions import is_paused
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.interface import DEVICE_STATES, Census, DeviceView

WATCHING, WARMING_UP, PAUSED, SILENT = map(
    DEVICE_STATES.index, ("watching", "warming_up", "paused", "silent")
)


def take_census(devices: Devices) -> Census:
    slots = np.flatnonzero(devices.place["partition"][: devices.place.end] >= 0)
    states = _states(devices, slots)
    counts = np.bincount(states, minlength=len(DEVICE_STATES)).tolist()
    return Census(
        states=dict(zip(DEVICE_STATES, counts, strict=True)),
        devices={state.partition: len(state.slots) for state in devices.partitions.values()},
        false_events_per_day=_false_events_per_day(devices, slots[states != SILENT]),
    )


def view(devices: Devices, name: str) -> list[DeviceView]:
    views = []
    for partition in devices.partitions.values():
        if name not in partition.slots:
            continue
        slot = partition.slots[name]
        shape = devices.pools.shapes[devices.place["shape"][slot]]
        times, values = np.zeros(0, np.int64), np.zeros((0, 0))
        if shape.lane:
            times, values = shape.lane.pool.recent(int(devices.place["row"][slot]))
        state = DEVICE_STATES[_states(devices, np.array([slot]))[0]]
        readings = int(devices.state["readings"][slot])
        views.append(
            DeviceView(
                name, partition.partition, state, readings, shape.names, times.copy(), values.copy()
            )
        )
    return views


def _states(devices: Devices, slots: Index) -> Index:
    states = np.full(len(slots), WARMING_UP)
    for number, members in groups(devices.place["shape"][slots]):
        if lane := devices.pools.shapes[number].lane:
            states[members[lane.pool.is_warm(devices.place["row"][slots[members]])]] = WATCHING
    states[is_paused(devices, slots)] = PAUSED
    elapsed = devices.elapsed()[devices.place["partition"][slots]]
    states[devices.state["silent_at"][slots] < elapsed] = SILENT
    return states


def _false_events_per_day(devices: Devices, slots: Index) -> float:
    total = 0.0
    for number, members in groups(devices.place["profile"][slots]):
        detector = devices.profiles[number].detector
        if detector.method == "paper":
            continue  # Its rule has no budget.
        if isinstance(detector.false_alarm_every, timedelta):
            total += len(members) * (timedelta(days=1) / detector.false_alarm_every)
        else:
            seconds = devices.state["gap_seconds"][slots[members]]
            rates = devices.state["readings"][slots[members]][seconds > 0] / seconds[seconds > 0]
            total += rates.sum() * timedelta(days=1).total_seconds() / detector.false_alarm_every
    return float(total)
