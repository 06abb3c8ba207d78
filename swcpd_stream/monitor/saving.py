"""Track which devices have unsaved changes, save the oldest, and clean away the expired."""

from collections import defaultdict

import numpy as np

from swcpd_stream.monitor import snapshot
from swcpd_stream.monitor.arrays import Index
from swcpd_stream.monitor.clock import Clock
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.interface import ReplayPoint
from swcpd_stream.monitor.partition import PartitionState, Unsaved
from swcpd_stream.monitor.pools import Lane, Shape

Saved = list[tuple[bytes, bytes | None]]

AT_ONCE = 128  # Devices packed together: enough to share NumPy's calls, few enough for the cache.
CLEANINGS = 100  # Searches for expired devices in one lifetime.


def mark_unsaved(
    devices: Devices, partition: PartitionState, slots: Index, offset: int, clock: Clock
) -> None:
    """Queue the devices that are not queued yet. Replay would rebuild them from this offset."""
    fresh = np.unique(slots[devices.place["unsaved_since"][slots] < 0])
    if len(fresh):
        devices.place["unsaved_since"][fresh] = offset
        partition.unsaved.append(Unsaved(offset, clock, fresh))
        partition.unsaved_count += len(fresh)


def replay_point(devices: Devices, partition: PartitionState) -> ReplayPoint:
    oldest = _oldest(devices, partition)
    if oldest is None:
        return ReplayPoint(None, tuple(partition.clock))
    return ReplayPoint(oldest.offset, tuple(oldest.clock))


def save(
    devices: Devices, partition: PartitionState, limit: int, max_bytes: int, life: int
) -> Saved:
    saved: Saved = []
    size = 0
    while len(saved) < limit and size < max_bytes and (oldest := _oldest(devices, partition)):
        slots = oldest.slots[: min(AT_ONCE, limit - len(saved))]
        slots = slots[: 1 + np.searchsorted(np.cumsum(_sizes(devices, slots)), max_bytes - size)]
        snapshots = _snapshots(devices, slots)
        saved += snapshots
        size += sum(len(value) for _, value in snapshots)
        devices.place["unsaved_since"][slots] = -1
        partition.unsaved_count -= len(slots)
    _forget_expired(devices, partition, life)
    for _ in range(min(limit, len(partition.tombstones))):
        key = partition.tombstones.pop()
        if key.decode(errors="replace") not in partition.slots:  # Else it has come back since.
            saved.append((key, None))
    return saved


def _oldest(devices: Devices, partition: PartitionState) -> Unsaved | None:
    while partition.unsaved:
        oldest = partition.unsaved[0]
        # Since it was queued, a slot may have been saved, or freed and given to another device.
        waiting = devices.place["unsaved_since"][oldest.slots] == oldest.offset
        waiting &= devices.place["partition"][oldest.slots] == partition.number
        oldest.slots = oldest.slots[waiting]
        if len(oldest.slots):
            return oldest
        partition.unsaved.popleft()
    return None


def _shapes(devices: Devices, slots: Index) -> list[Shape]:
    return [devices.pools.shapes[number] for number in devices.place["shape"][slots].tolist()]


def _sizes(devices: Devices, slots: Index) -> list[int]:
    lanes = (shape.lane for shape in _shapes(devices, slots))
    return [devices.state.row_size + (lane.row_size if lane else 0) for lane in lanes]


def _snapshots(devices: Devices, slots: Index) -> list[tuple[bytes, bytes]]:
    shapes = dict(zip(slots.tolist(), _shapes(devices, slots), strict=True))
    by_lane: defaultdict[Lane | None, list[int]] = defaultdict(list)
    for slot, shape in shapes.items():
        by_lane[shape.lane].append(slot)
    profiles = {shape.profile for shape in shapes.values()}
    fingerprints = {number: snapshot.fingerprint(devices.profiles[number]) for number in profiles}
    snapshots = []
    for lane, alike in by_lane.items():
        tables = [devices.state.pack(np.array(alike))]
        if lane:
            tables.append(lane.pack(devices.place["row"][alike]))
        for slot, *rows in zip(alike, *tables, strict=True):
            held, joining = devices.held.get(slot, []), devices.joining.get(slot)
            shape = shapes[slot]
            header = snapshot.Header(fingerprints[shape.profile], shape.names, held, joining)
            value = snapshot.encode(header, *(row.data for row in rows))
            snapshots.append((devices.names[slot].encode(), value))
    return snapshots


def _forget_expired(devices: Devices, partition: PartitionState, life: int) -> None:
    """Only devices that had expired where replay begins, so that replay never misses one."""
    oldest = _oldest(devices, partition)
    elapsed = (oldest.clock if oldest else partition.clock).elapsed
    if elapsed - partition.cleaned_at < life // CLEANINGS:
        return
    partition.cleaned_at = elapsed
    slots = devices.of_partition(partition)
    expired = slots[elapsed - devices.state["heard_claimed"][slots] > life]
    partition.tombstones += [devices.names[slot].encode() for slot in expired.tolist()]
    devices.forget(expired)
