"""Find each reading's device: admit new ones up to the limit, and let expired ones start afresh."""

from collections.abc import Sequence
from itertools import repeat

import numpy as np

from swcpd_stream.monitor.arrays import Index, Ints
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.durations import NEVER, microseconds
from swcpd_stream.monitor.interface import FILES
from swcpd_stream.monitor.partition import PartitionState
from swcpd_stream.monitor.results import Results
from swcpd_stream.settings.model import FleetSettings

UNKNOWN = -1


def look_up(partition: PartitionState, names: Sequence[str]) -> Index:
    return np.fromiter(map(partition.slots.get, names, repeat(UNKNOWN)), np.intp, len(names))


def lifetime(partition: PartitionState, fleet: FleetSettings) -> int:
    """Files may list one device after another, so there only a device's own times expire it."""
    return NEVER if partition.partition == FILES else microseconds(fleet.expire_after)


def find_expired(devices: Devices, slots: Index, elapsed: Ints, life: int) -> Index:
    """The devices whose first reading here comes after their lifetime."""
    known = np.flatnonzero(slots != UNKNOWN)
    overdue = elapsed[known] - devices.state["heard_claimed"][slots[known]] > life
    if not overdue.any():
        return slots[:0]
    distinct, first = np.unique(slots[known], return_index=True)
    expired: Index = distinct[overdue[first]]
    return expired


def admit(
    devices: Devices,
    partition: PartitionState,
    names: Sequence[str],
    slots: Index,
    elapsed: Ints,
    records: Index,
    fleet: FleetSettings,
    out: Results,
) -> None:
    """Give the UNKNOWN among `slots` a slot, or refuse their records and leave them UNKNOWN."""
    unknown = np.flatnonzero(slots == UNKNOWN).tolist()
    if not unknown:
        return
    if len(partition.slots) + len({names[i] for i in unknown}) <= fleet.max_devices:
        room = [fleet.max_devices] * len(unknown)
    else:
        alive = _alive(devices, partition, slots, elapsed[unknown], lifetime(partition, fleet))
        room = (fleet.max_devices - alive).tolist()
    first_seen: dict[str, int] = {}
    admitted = []
    for position, free in zip(unknown, room, strict=True):
        if names[position] in first_seen or len(first_seen) < free:
            first_seen.setdefault(names[position], position)
            admitted.append(position)
        else:
            limit = f"the limit of {fleet.max_devices} devices is reached"
            out.refuse(int(records[position]), "too_many_devices", f"{limit}; raise max_devices")
    devices.add(partition, list(first_seen))
    slots[admitted] = [partition.slots[names[position]] for position in admitted]
    _warn_of_strays(devices, partition, first_seen, records, out)


def _alive(
    devices: Devices, partition: PartitionState, speaking: Index, elapsed: Ints, life: int
) -> Ints:
    """How many of the partition's devices have not expired at each of these times."""
    slots = devices.of_partition(partition)
    heard = np.where(np.isin(slots, speaking), NEVER, devices.state["heard_claimed"][slots])
    return len(slots) - np.searchsorted(np.sort(heard), elapsed - life)


def _warn_of_strays(
    devices: Devices, partition: PartitionState, new: dict[str, int], records: Index, out: Results
) -> None:
    topic, number = partition.partition
    for other in devices.partitions.values():
        if other is not partition and other.partition.topic == topic:
            for name in sorted(new.keys() & other.slots.keys()):
                summary = (
                    f"the device arrives on partitions {other.partition.number} and {number} of "
                    f"{topic}, and is watched as two; key its records by device"
                )
                out.notice(int(records[new[name]]), "two_partitions", name, summary, None)
