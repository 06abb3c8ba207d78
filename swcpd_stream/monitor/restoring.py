"""Bring devices back from their snapshots. One that cannot be used costs that device alone."""

import zlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from swcpd_stream.detection.pool import Names
from swcpd_stream.events import Notice, make_notice
from swcpd_stream.monitor import snapshot
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.partition import PartitionState


class Stored(NamedTuple):
    name: str
    header: snapshot.Header
    arrays: memoryview


def restore(
    devices: Devices, partition: PartitionState, snapshots: Iterable[tuple[bytes, bytes | None]]
) -> None:
    newest = dict(snapshots)
    names = {key: key.decode(errors="replace") for key in newest}
    replaced = {partition.slots[name] for name in names.values() if name in partition.slots}
    devices.forget(np.array(sorted(replaced), np.intp))
    fingerprints = [snapshot.fingerprint(profile) for profile in devices.profiles]
    alike: dict[tuple[int, Names], list[Stored]] = {}
    for key, value in newest.items():
        partition.unusable.pop(key, None)
        if value is None or names[key].encode() != key:
            continue
        try:
            stored = Stored(names[key], *snapshot.decode(value))
        except snapshot.CorruptSnapshotError as error:
            _give_up(partition, names[key], f"the snapshot is corrupt: {error}", value)
            continue
        profile = devices.profile_of(stored.name)
        if stored.header.fingerprint == fingerprints[profile]:
            alike.setdefault((profile, stored.header.features), []).append(stored)
        else:
            _give_up(partition, stored.name, "the settings that shape the window changed", value)
    for (profile, features), group in alike.items():
        _load(devices, partition, profile, features, group)


def finish(partition: PartitionState) -> list[Notice]:
    notices = list(partition.unusable.values())
    partition.tombstones += partition.unusable
    partition.unusable.clear()
    return notices


def _load(
    devices: Devices, partition: PartitionState, profile: int, features: Names, group: list[Stored]
) -> None:
    dropped = set(features) - set(devices.pools.selected(profile, features))
    split = devices.state.row_size
    size = split + (devices.pools.lane(profile, len(features)).row_size if features else 0)
    usable = []
    for stored in group:
        if dropped:
            _give_up(
                partition, stored.name, f"{min(dropped)} is no longer a feature", stored.arrays
            )
        elif len(stored.arrays) != size:
            _give_up(partition, stored.name, "the snapshot has the wrong size", stored.arrays)
        else:
            usable.append(stored)
    if not usable:
        return
    packed = np.frombuffer(b"".join(stored.arrays for stored in usable), np.uint8).reshape(-1, size)
    slots = devices.add(partition, [stored.name for stored in usable])
    devices.state.unpack(slots, packed)
    shape = devices.pools.shape(profile, features)
    if shape.lane:
        rows = shape.lane.add(features, len(slots))
        shape.lane.unpack(rows, packed[:, split:])
        devices.place["shape"][slots], devices.place["row"][slots] = shape.number, rows
    for slot, stored in zip(slots.tolist(), usable, strict=True):
        if stored.header.held:
            devices.held[slot] = stored.header.held
        if stored.header.joining:
            devices.joining[slot] = stored.header.joining


def _give_up(partition: PartitionState, name: str, cause: str, data: bytes | memoryview) -> None:
    # The snapshot's own checksum tells this restart from an earlier one with the same cause.
    partition.unusable[name.encode()] = make_notice(
        "restarted", f"{cause}, so the device warms up again", device=name, salt=zlib.crc32(data)
    )
