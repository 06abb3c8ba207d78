"""Save the devices that have changed, and restore them. A bad snapshot costs its device alone."""

import zlib
from collections.abc import Iterable, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec import structs

from swcpd_stream.detection.pool import Names
from swcpd_stream.detection.table import Column
from swcpd_stream.events import Incident, Notice, make_notice
from swcpd_stream.monitor import snapshot
from swcpd_stream.monitor.clock import microseconds
from swcpd_stream.monitor.fleet import DetectorGroup, FeatureStage, Fleet, Stage
from swcpd_stream.monitor.interface import Entry, ReplayPoint, Results
from swcpd_stream.monitor.migrations import Opened, SettingsChangedError, migrate, open_snapshot
from swcpd_stream.monitor.partitions import REFUSALS_KEY, PartitionState, Timeline, Unsaved
from swcpd_stream.monitor.presence import Presence, Restarts
from swcpd_stream.monitor.snapshot import Arrays, CorruptSnapshotError, Section, hash_settings
from swcpd_stream.monitor.stream import Index, Mask, Stream, groups
from swcpd_stream.settings.model import Profile

DEVICE = "device"  # The section with the columns that the stages have for each slot.
AT_ONCE = 128  # Devices packed together: enough to share NumPy's calls, few enough for the cache.
CLEANINGS = 100  # Searches for expired devices in one lifetime.
NEW_SETTINGS = "its settings changed"


class Saving(Stage):
    """The last record that each device includes, and since which one it has not been saved."""

    def __init__(self, fleet: Fleet, presence: Presence) -> None:
        super().__init__(fleet, offset=Column("<i8", fill=-1))
        self._queued = fleet.unsaved_table(since=Column("<i8", fill=-1))
        self._presence = presence
        self._life = microseconds(fleet.settings.fleet.expire_after)
        self._descriptions: dict[tuple[DetectorGroup, int], bytes] = {}

    def included(self, timeline: Timeline, slots: Index) -> Mask:
        """The readings of a replay that their devices' snapshots hold already."""
        batch, included = timeline.batch, np.zeros(len(slots), bool)
        if not timeline.is_files:
            known = np.flatnonzero(slots >= 0)
            offsets = batch.offsets[batch.readings.records[known]]
            included[known] = offsets <= self.state["offset"][slots[known]]
        return included

    def mark_unsaved(self, timeline: Timeline, stream: Stream) -> None:
        """Queue the devices that are not queued yet. Replay would rebuild them from this batch."""
        slots, offsets = stream.runs.slots, timeline.batch.offsets
        self.state["offset"][slots] = offsets[stream.records[stream.runs.last]]
        fresh = slots[self._queued["since"][slots] < 0]
        for number, members in groups(self.fleet.partition_of(fresh)):
            partition, first_record, _, clock = timeline.spans[number]
            if not partition.is_files:
                offset = self._queued["since"][fresh[members]] = int(offsets[first_record])
                partition.unsaved.append(Unsaved(offset, clock, fresh[members]))
                partition.unsaved_count += len(members)

    def forget(self, slots: Index) -> None:
        queued = slots[self._queued["since"][slots] >= 0]
        for number, members in groups(self.fleet.partition_of(queued)):
            self.fleet.partitions[number].unsaved_count -= len(members)

    def replay_point(self, partition: PartitionState) -> ReplayPoint:
        oldest = self._oldest(partition)
        clock = oldest.clock if oldest else partition.clock
        numbers = (*clock, partition.refusals.until, partition.named_from)
        return ReplayPoint(oldest.offset if oldest else None, numbers)

    def save(self, partition: PartitionState, limit: int, max_bytes: int) -> list[Entry]:
        saved: list[Entry] = []
        size = 0
        while len(saved) < limit and size < max_bytes and (oldest := self._oldest(partition)):
            slots = oldest.slots[: min(AT_ONCE, limit - len(saved))]
            slots = slots[: 1 + np.searchsorted(np.cumsum(self._sizes(slots)), max_bytes - size)]
            snapshots = self.snapshots(slots)
            saved += snapshots
            size += sum(len(value) for _, value in snapshots)
            self._queued["since"][slots] = -1
            partition.unsaved_count -= len(slots)
        self._forget_expired(partition)
        for _ in range(min(limit, len(partition.tombstones))):
            key = partition.tombstones.pop()
            if key.decode(errors="replace") not in partition.slots:  # Else it has come back since.
                saved.append((key, None))
        return saved

    def snapshots(self, slots: Index) -> list[tuple[bytes, bytes]]:
        fleet, snapshots = self.fleet, []
        extended = np.zeros(len(slots), int)  # A bit for each stage.
        for bit, stage in enumerate(fleet.feature_stages):
            for pool, places in stage.by_pool(slots):
                extended[places] |= pool.table.is_extended(stage.rows(slots[places])) << bit
        by_layout: dict[tuple[DetectorGroup, int], list[int]] = {}
        for slot, layout in zip(slots.tolist(), extended.tolist(), strict=True):
            by_layout.setdefault((fleet.features(slot).group, layout), []).append(slot)
        for (group, layout), members in by_layout.items():
            alike = np.array(members)
            stages = [
                stage for stage in fleet.feature_stages if stage.is_stored and group in stage.pools
            ]
            packed = [np.hstack([stage.state.pack(alike) for stage in fleet.stages])]
            packed += [stage.pools[group].table.pack(stage.rows(alike)) for stage in stages]
            if (group, layout) not in self._descriptions:
                self._descriptions[group, layout] = self._describe(group, stages, alike)
            description = self._descriptions[group, layout]
            for slot, *rows in zip(members, *packed, strict=True):
                objects = {
                    name: msgspec.Raw(snapshot.pack_object(kept[slot]))
                    for name, (_, kept) in fleet.stored_objects.items()
                    if slot in kept
                }
                header = snapshot.Header(fleet.features(slot).names, description, objects)
                value = snapshot.encode(header, (row.data for row in rows))
                snapshots.append((fleet.names[slot].encode(), value))
        return snapshots

    def _oldest(self, partition: PartitionState) -> Unsaved | None:
        while partition.unsaved:
            oldest = partition.unsaved[0]
            # Since it was queued, a slot may have been saved, or freed and given to another device.
            waiting = self._queued["since"][oldest.slots] == oldest.offset
            waiting &= self.fleet.partition_of(oldest.slots) == partition.number
            oldest.slots = oldest.slots[waiting]
            if len(oldest.slots):
                return oldest
            partition.unsaved.popleft()
        return None

    def _forget_expired(self, partition: PartitionState) -> None:
        """Only devices that had expired where replay begins, so that replay never misses one."""
        oldest = self._oldest(partition)
        clock = oldest.clock if oldest else partition.clock
        if clock.age - partition.cleaned_at >= self._life // CLEANINGS:
            partition.cleaned_at = clock.age
            slots = self.fleet.slots_of(partition)
            self.fleet.delete(partition, slots[self._presence.last_age(slots) < clock.horizon])

    def _sizes(self, slots: Index) -> Index:
        sizes = np.full(len(slots), sum(stage.state.row_size for stage in self.fleet.stages))
        for stage in self.fleet.feature_stages:
            for pool, members in stage.by_pool(slots):
                own = pool.table.layout(stage.rows(slots[members])).values()
                sizes[members] += sum(column.size for column in own)
        return sizes

    def _describe(
        self, group: DetectorGroup, stages: list[FeatureStage[Any]], slots: Index
    ) -> bytes:
        profile = self.fleet.profiles[group.profile]
        columns = {k: c for stage in self.fleet.stages for k, c in stage.state.columns.items()}
        sections = [Section.of(DEVICE, _device_hash(profile), columns)]
        for stage in stages:
            own = stage.pools[group].table.layout(stage.rows(slots))
            sections.append(Section.of(stage.section, _stage_hash(stage, profile), own))
        return snapshot.describe(sections)


class Restoring:
    """Loads snapshots by name. What one lacks starts empty, and what no stage wants is ignored."""

    def __init__(self, fleet: Fleet, restarts: Restarts, saving: Saving) -> None:
        self._fleet, self._restarts, self._saving = fleet, restarts, saving

    def restore(self, partition: PartitionState, entries: Iterable[Entry]) -> None:
        newest = dict(entries)
        if REFUSALS_KEY in newest:
            partition.refusals.load(newest.pop(REFUSALS_KEY))
        names = {key: key.decode(errors="replace") for key in newest}
        replaced = {partition.slots[name] for name in names.values() if name in partition.slots}
        self._fleet.forget(np.array(sorted(replaced), np.intp))
        alike: dict[tuple[int, int, Names, int], dict[str, Opened]] = {}
        for key, value in newest.items():
            partition.unusable.pop(key, None)
            partition.abandoned.pop(names[key], None)
            if value is None or names[key].encode() != key:
                continue
            try:
                opened = self._open(value, names[key])
            except CorruptSnapshotError as error:
                _give_up(partition, names[key], f"the snapshot is corrupt: {error}", value)
            except SettingsChangedError:
                _give_up(partition, names[key], NEW_SETTINGS, value)
            else:
                labels = dict(opened.objects.get("labels", ()))
                profile = self._fleet.settings.profile_number(names[key], labels)
                # Equal descriptions are one cached object, which is cheaper to tell by identity.
                kind = profile, opened.version, opened.features, id(opened.sections)
                alike.setdefault(kind, {})[names[key]] = opened
        for (profile, *_), devices in alike.items():
            slots = self._fleet.add(partition, list(devices))
            for slot, one in zip(slots.tolist(), devices.values(), strict=True):
                for name, kept in one.objects.items():
                    self._fleet.stored_objects[name].by_slot[slot] = kept
            for ending in self._load(slots, profile, [*devices.values()]):
                partition.abandoned.setdefault(ending.device, []).append(ending)

    def change_profile(self, slot: int, profile: int, record: int, out: Results) -> None:
        """A device's labels call for another profile. To it, that is a change of settings."""
        fleet, slots = self._fleet, np.array([slot])
        if not fleet.features(slot).names:
            fleet.restart(slots)
            fleet.assign(slots, profile)
            return
        [(_, value)] = self._saving.snapshots(slots)
        fleet.restart(slots)
        for ending in self._load(slots, profile, [open_snapshot(value, fleet.profiles[profile])]):
            out.incident(record, structs.replace(ending, source=out.source(record)))

    def finish(self, partition: PartitionState) -> list[Notice]:
        """A notice for each snapshot that was of no use at all. Those are to be deleted."""
        notices = list(partition.unusable.values())
        partition.tombstones += partition.unusable
        partition.unusable.clear()
        return notices

    def _open(self, value: bytes, device: str) -> Opened:
        # Only format 1 needs the profile, and it has no labels.
        profile = self._fleet.settings.profile_number(device)
        opened = open_snapshot(value, self._fleet.profiles[profile])
        if opened.sections[0].name != DEVICE:
            raise CorruptSnapshotError("it has no section for the device")
        if not opened.objects:
            return opened
        objects = {
            name: snapshot.unpack_object(opened.objects[name], kind)
            for name, (kind, _) in self._fleet.stored_objects.items()
            if name in opened.objects
        }
        return opened._replace(objects=objects)

    def _load(self, slots: Index, number: int, devices: Sequence[Opened]) -> list[Incident]:
        """Give devices without features a profile, and all of their state that holds under it.

        Their snapshots are alike. Returns the endings of the incidents that cannot go on.
        """
        fleet, first, profile = self._fleet, devices[0], self._fleet.profiles[number]
        sections = snapshot.read_arrays(first.sections, (one.arrays for one in devices))
        migrate(first.version, sections)
        fleet.assign(slots, number)
        for stage in fleet.stages:
            stage.state.load(slots, sections[DEVICE])
        hashes = {section.name: section.settings_hash for section in first.sections}
        selected = fleet.selected(number, first.features)
        outdated = set[str]().union(
            *(
                stage.outdated(profile, first.features, sections.get(stage.section, {}))
                for stage in fleet.feature_stages
            )
        )
        kept = tuple(sorted(set(selected) - outdated))
        is_same = hashes[DEVICE] in (None, _device_hash(profile))
        if is_same and kept:
            fleet.set_features(dict.fromkeys(slots.tolist(), first.features))
        elif first.features or not is_same:
            fleet.restart(slots)
            self._restarts.owe(slots, f"{NEW_SETTINGS}, so the device warms up again")
        endings, afresh = self._load_sections(slots, first.features, sections, hashes)
        if is_same and kept and kept != first.features:
            dropped = tuple(name for name in first.features if name not in kept)
            endings += (one for stage in fleet.feature_stages for one in stage.drop(slots, dropped))
            fleet.set_features(dict.fromkeys(slots.tolist(), kept))
            afresh += sorted(outdated.intersection(selected))
        if afresh:
            what = " and ".join(afresh)
            self._restarts.owe(slots, f"{NEW_SETTINGS}, so the device warms up again for {what}")
        return endings

    def _load_sections(
        self,
        slots: Index,
        features: Names,
        sections: dict[str, Arrays],
        hashes: dict[str, str | None],
    ) -> tuple[list[Incident], list[str]]:
        """Returns the endings of incidents, and the sections that start empty."""
        fleet, group = self._fleet, self._fleet.features(slots[0]).group
        endings, afresh = [], []
        for stage in (stage for stage in fleet.feature_stages if stage.section in sections):
            stored, pool = sections[stage.section], stage.pools.get(group)
            current = _stage_hash(stage, fleet.profiles[group.profile])
            if (
                pool
                and hashes.get(stage.section) in (None, current)
                and not pool.table.misfit(stored)
            ):
                pool.table.load(stage.rows(slots), stored)
                continue
            endings += stage.abandon(slots, features, stored)
            if pool:
                stage.start_empty(slots)
                afresh.append(stage.section)
        return endings, afresh


def _give_up(partition: PartitionState, device: str, cause: str, value: bytes) -> None:
    # The snapshot's own checksum tells this restart from an earlier one with the same cause.
    summary, salt = f"{cause}, so the device warms up again", zlib.crc32(value)
    partition.unusable[device.encode()] = make_notice(
        "restarted", summary, device=device, salt=salt
    )


def _device_hash(profile: Profile) -> str:
    """Of the settings that decide which readings reach a device's detectors."""
    interval = profile.interval.total_seconds() if profile.interval else None
    return hash_settings(interval, [(one.path, one.operator, one.value) for one in profile.when])


def _stage_hash(stage: FeatureStage[Any], profile: Profile) -> str:
    return hash_settings(*stage.state_settings(profile))
