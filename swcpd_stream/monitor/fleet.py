"""The devices, and how a stage keeps state for each of them.

A device has a slot. A `Stage` declares columns with a row for each slot, and a `FeatureStage`
also keeps pools, whose rows grow with a device's features. The fleet tells every stage when a
device comes, widens, restarts or goes, and snapshots hold all that the stages declare. `Memory`
weighs it all against `max_memory`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from swcpd_stream.detection.pool import FeatureTable, Names
from swcpd_stream.detection.table import Column, Rows, Table
from swcpd_stream.events import Incident
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.partitions import PartitionState
from swcpd_stream.monitor.snapshot import Arrays
from swcpd_stream.monitor.stream import Index, Ints, groups
from swcpd_stream.readings.selection import select_features
from swcpd_stream.settings.model import Profile, Settings
from swcpd_stream.settings.parsers import label_name

SPARE = 16  # Rows, or sets of names, that a pool may keep beyond twice its devices.

OwnLabels = tuple[tuple[str, str], ...]  # Those that a device's records brought, sorted.
Kept = TypeVar("Kept")
AnyPool = TypeVar("AnyPool", bound=FeatureTable)

# How `max_memory` is shared out. First the interpreter and its libraries, and the arrays that
# one batch needs for a moment.
FIXED_BYTES = 250 * 10**6
BUFFER_SHARE = 0.1  # For records on their way in and out.
STATE_SHARE = 2 / 3  # Of the rest. A table that grows holds a column twice for a moment.
LEAST_SHARE = 1 / 8  # Of the whole, so that a small container still watches a small fleet.
NEW_DEVICE_SHARE = 0.9  # Of the budget. The rest lets devices that are watched gain features.
NAME_BYTES = 300  # A device's name, or a feature's in a set, with what Python keeps beside it.


class DetectorGroup(NamedTuple):
    """The devices that share pools, and are scored together, whatever their partition."""

    profile: int
    width: int


@dataclass(eq=False)
class FeatureSet:
    """A profile and sorted feature names. A profile's number is that of its set without names."""

    number: int
    profile: int
    names: Names
    devices: int = 0

    @cached_property
    def group(self) -> DetectorGroup:
        return DetectorGroup(self.profile, len(self.names))

    @cached_property
    def places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}


class StoredObjects(NamedTuple):
    """State of no fixed size that a stage keeps for some devices."""

    kind: object  # The type that snapshots hold.
    by_slot: dict[int, Any]


class Stage:
    """A step on the readings' road. It alone writes its columns; others ask through a method."""

    def __init__(self, fleet: "Fleet", **columns: Column) -> None:
        taken = [name for stage in fleet.stages for name in stage.state.columns if name in columns]
        assert not taken, f"snapshots could not tell two columns named {taken[0]} apart"
        self.fleet = fleet
        self.state: Table = Table(columns)  # By slot.
        fleet.stages.append(self)

    def lose(self, slots: Index, records: Index, out: Results) -> None:
        """Say what must be said when these devices lose their history, each at its record."""

    def restart(self, slots: Index) -> None:
        """These devices warm up again. Their rows in all pools are gone already."""

    def forget(self, slots: Index) -> None:
        """These devices leave this process. Columns, objects and pools need no care here."""

    def object_bytes(self) -> int:
        """What its objects take, if that can be much."""
        return 0


class FeatureStage(Stage, ABC, Generic[AnyPool]):
    """A stage with state for each feature, such as a detector. It has a pool for each group.

    Its pools' columns are a section of the snapshot. If its `state_settings` change, that section
    alone starts empty.
    """

    section: ClassVar[str]
    bytes_elsewhere: ClassVar[int] = 0  # That each feature makes another job keep.
    is_stored: ClassVar[bool] = True

    def __init__(self, fleet: "Fleet", **columns: Column) -> None:
        super().__init__(fleet, **columns)
        self.pools: dict[DetectorGroup, AnyPool] = {}
        self._place = fleet.unsaved_table(row=Column("<i8", fill=-1))
        fleet.feature_stages.append(self)

    @abstractmethod
    def make_pool(self, profile: Profile, width: int) -> AnyPool: ...

    def applies_to(self, profile: Profile) -> bool:
        return True

    def state_settings(self, profile: Profile) -> tuple[object, ...]:
        """The values under which its stored state keeps its meaning, as plain data."""
        return ()

    def start_empty(self, slots: Index) -> None:
        """A restore could not use these devices' sections, but the other stages go on."""

    def outdated(self, profile: Profile, features: Names, stored: Arrays) -> set[str]:
        """The features whose values it would now give in another sense than they were stored in."""
        return set()

    def drop(self, slots: Index, features: Names) -> list[Incident]:
        """These devices are about to lose some features. Returns the endings of their incidents."""
        return []

    def abandon(self, slots: Index, features: Names, stored: Arrays) -> list[Incident]:
        """The endings of the incidents in these devices' section, which a restore cannot use."""
        return []

    def rows(self, slots: Index) -> Rows:
        """Each device's row in its group's pool."""
        return self._place["row"][slots]

    def by_pool(self, slots: Index) -> Iterator[tuple[AnyPool, Index]]:
        """Each pool that some of these devices are in, with their positions in `slots`."""
        for features, members in self.fleet.by_feature_set(slots):
            if features.group in self.pools:
                yield self.pools[features.group], members

    def move(self, slots: Index, old: FeatureSet, new: FeatureSet) -> None:
        """To a set with other features, history and all, or else to the one without any."""
        profile = self.fleet.profiles[new.profile]
        if not self.applies_to(profile):
            return
        if new.names and new.group not in self.pools:
            self.pools[new.group] = self.make_pool(profile, len(new.names))
        if not old.names:
            self._place["row"][slots] = self.pools[new.group].add(new.names, len(slots))
            return
        narrow, rows = self.pools[old.group], self.rows(slots)
        if new.names:
            wide = self.pools[new.group]
            self._place["row"][slots] = [wide.adopt(new.names, narrow, r) for r in rows.tolist()]
        else:
            narrow.table.release(rows)
        if not len(narrow.table):
            del self.pools[old.group]

    def repack(self, group: DetectorGroup, slots: Index) -> None:
        """Move all of a group's devices to a new pool, which frees what others have left behind."""
        pool = self.make_pool(self.fleet.profiles[group.profile], group.width)
        pool.inherit(self.pools[group], self.rows(slots))
        self.pools[group], self._place["row"][slots] = pool, np.arange(len(slots))


class Fleet:
    """Which devices there are, and where. Every stage is made before the first device comes."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.profiles = settings, settings.all_profiles
        self.partitions: dict[int, PartitionState] = {}  # By number.
        self.names: list[str] = []  # By slot.
        self.stages: list[Stage] = []
        self.feature_stages: list[FeatureStage[Any]] = []
        self.stored_objects: dict[str, StoredObjects] = {}
        self.feature_sets = {n: FeatureSet(n, n, ()) for n in range(len(self.profiles))}
        self.feature_names = 0  # In all sets together.
        self._by_names = {(one.profile, one.names): one for one in self.feature_sets.values()}
        self._set_numbers = itertools.count(len(self.profiles))
        self._unsaved_tables: list[Table] = []
        self._place = Table(
            {"partition": Column("<i8", fill=-1), "profile": Column("<i8"), "set": Column("<i8")}
        )
        self.own_labels = self.objects("labels", OwnLabels)
        self.published = lru_cache(maxsize=4096)(self._published)

    # For a stage to declare state.

    def objects(self, name: str, kind: type[Kept]) -> dict[int, Kept]:
        """By slot: small state of no fixed size, of a type that msgspec can decode.

        Snapshots hold it under this name. It outlasts a restart, and goes with its device.
        """
        objects: dict[int, Kept] = {}
        self.stored_objects[name] = StoredObjects(kind, objects)
        return objects

    def unsaved_table(self, **columns: Column) -> Table:
        """By slot: columns that mean something in this process alone."""
        self._unsaved_tables.append(Table(columns))
        return self._unsaved_tables[-1]

    # Where a device is.

    def all_slots(self) -> Index:
        return np.flatnonzero(self._place["partition"][: self._place.end] >= 0)

    def slots_of(self, partition: PartitionState) -> Index:
        return np.fromiter(partition.slots.values(), np.intp, len(partition.slots))

    def partition_of(self, slots: Index) -> Ints:
        return self._place["partition"][slots]

    def profile_of(self, slots: Index) -> Ints:
        return self._place["profile"][slots]

    def feature_set_of(self, slots: Index) -> Ints:
        return self._place["set"][slots]

    def partition(self, slot: int) -> PartitionState:
        return self.partitions[self._place["partition"].item(slot)]

    def features(self, slot: int) -> FeatureSet:
        return self.feature_sets[self._place["set"].item(slot)]

    def by_feature_set(self, slots: Index) -> Iterator[tuple[FeatureSet, Index]]:
        for number, members in groups(self.feature_set_of(slots)):
            yield self.feature_sets[number], members

    def labels(self, slot: int) -> dict[str, str]:
        """As a device's messages have them. Devices share the dictionary, so leave it as it is."""
        return self.published(self._place["profile"].item(slot), self.own_labels.get(slot, ()))

    def _published(self, profile: int, own: OwnLabels) -> dict[str, str]:
        chosen = self.profiles[profile]
        copied = {*map(label_name, (*chosen.label, *chosen.peers))}
        return {**chosen.labels, **{name: value for name, value in own if name in copied}}

    def selected(self, profile: int, names: Names) -> Names:
        """Those of a record's numbers that are features under a profile."""
        chosen = self.profiles[profile]
        texts = chosen.text_fields | {*self.settings.payload.label_fields} - {*chosen.features}
        numbers = tuple(name for name in names if name not in texts)
        return select_features(numbers, chosen.features, chosen.exclude)

    # A device's life.

    def add(self, partition: PartitionState, names: Sequence[str]) -> Index:
        """Slots for new devices, which have no features yet."""
        slots = self._place.allocate(len(names))
        for table in (*self._unsaved_tables, *(stage.state for stage in self.stages)):
            table.occupy(slots)
        self.names.extend([""] * (self._place.end - len(self.names)))
        for name, slot in zip(names, slots.tolist(), strict=True):
            self.names[slot], partition.slots[name] = name, slot
        self._place["partition"][slots] = partition.number
        self.assign(slots, [*map(self.settings.profile_number, names)])
        return slots

    def assign(self, slots: Index, profiles: Sequence[int] | int) -> None:
        """Give profiles to devices that have no features."""
        self._place["profile"][slots] = self._place["set"][slots] = profiles

    def set_features(self, features: Mapping[int, Names]) -> None:
        """Give devices, by slot, more features or fewer. Those that stay keep their history."""
        moves: dict[tuple[FeatureSet, Names], list[int]] = {}
        for slot, names in features.items():
            moves.setdefault((self.features(slot), names), []).append(slot)
        for (old, names), slots in moves.items():
            if (old.profile, names) not in self._by_names:
                new = FeatureSet(next(self._set_numbers), old.profile, names)
                self.feature_sets[new.number] = self._by_names[old.profile, names] = new
                self.feature_names += len(names)
            self._move(np.array(slots), old, self._by_names[old.profile, names])
        if moves:
            self._repack()

    def lose(self, slots: Index, records: Index, out: Results) -> None:
        """Tell every stage that these devices lose their history, before any of it is gone."""
        for stage in self.stages:
            stage.lose(slots, records, out)

    def restart(self, slots: Index) -> None:
        """Drop these devices' features and detectors, so that they warm up again."""
        for features, members in self.by_feature_set(slots):
            if features.names:
                self._move(slots[members], features, self.feature_sets[features.profile])
        for stage in self.stages:
            stage.restart(slots)

    def delete(self, partition: PartitionState, slots: Index) -> None:
        """Forget these devices, here and in the state topic."""
        if not partition.is_files:
            partition.tombstones += [self.names[slot].encode() for slot in slots.tolist()]
        self.forget(slots)

    def forget(self, slots: Index) -> None:
        if not len(slots):
            return
        self.restart(slots)
        for stage in self.stages:
            stage.forget(slots)
        for slot, number in zip(slots.tolist(), self.partition_of(slots).tolist(), strict=True):
            del self.partitions[number].slots[self.names[slot]]
            self.names[slot] = ""
            for objects in self.stored_objects.values():
                objects.by_slot.pop(slot, None)
        for table in (self._place, *self._unsaved_tables, *(stage.state for stage in self.stages)):
            table.clear(slots)
        self._place.release(slots)
        self._repack()

    def _repack(self) -> None:
        for stage in self.feature_stages:
            for group in [group for group, pool in stage.pools.items() if _is_sparse(pool)]:
                slots = self.all_slots()
                numbers = [n for n, one in self.feature_sets.items() if one.group == group]
                stage.repack(group, slots[np.isin(self.feature_set_of(slots), numbers)])

    def _move(self, slots: Index, old: FeatureSet, new: FeatureSet) -> None:
        for stage in self.feature_stages:
            stage.move(slots, old, new)
        self._place["set"][slots] = new.number
        old.devices, new.devices = old.devices - len(slots), new.devices + len(slots)
        if old.names and not old.devices:
            del self.feature_sets[old.number], self._by_names[old.profile, old.names]
            self.feature_names -= len(old.names)


def _is_sparse(pool: FeatureTable) -> bool:
    return max(pool.table.end, len(pool.name_sets)) > 2 * len(pool.table) + SPARE


def state_budget(memory_limit: int) -> int:
    """
    >>> state_budget(600 * 10**6) // 10**6, state_budget(4 * 10**9) // 10**6
    (193, 2233)
    """
    rest = memory_limit * (1 - BUFFER_SHARE) - FIXED_BYTES
    return int(max(rest * STATE_SHARE, memory_limit * LEAST_SHARE))


def _row_bytes(stage: FeatureStage[Any], pool: FeatureTable) -> int:
    return pool.table.row_size + pool.width * stage.bytes_elsewhere


class Memory:
    """Counts bytes from the tables' sizes, not from the process, so it costs next to nothing."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        limit = fleet.settings.kafka.memory_limit
        self.budget = None if limit is None else state_budget(limit)
        self._row_bytes: dict[DetectorGroup, int] = {}

    def used(self) -> int:
        fleet = self._fleet
        pools = ((stage, pool) for stage in fleet.feature_stages for pool in stage.pools.values())
        devices = sum(len(partition.slots) for partition in fleet.partitions.values())
        return (
            devices * self.slot_bytes()
            + sum(
                len(pool.table) * _row_bytes(stage, pool) + pool.table.rare_bytes
                for stage, pool in pools
            )
            + fleet.feature_names * NAME_BYTES
            + sum(stage.object_bytes() for stage in fleet.stages)
        )

    def left(self, share: float = 1.0) -> float:
        return float("inf") if self.budget is None else self.budget * share - self.used()

    def slot_bytes(self) -> int:
        names = 1 + len(self._fleet.settings.payload.label_fields)
        return names * NAME_BYTES + sum(stage.state.row_size for stage in self._fleet.stages)

    def row_bytes(self, profile: int, width: int) -> int:
        """What a device of this width takes in all pools. Without a budget, nobody counts."""
        if not width or self.budget is None:
            return 0
        group, chosen = DetectorGroup(profile, width), self._fleet.profiles[profile]
        if group not in self._row_bytes:
            self._row_bytes[group] = sum(
                _row_bytes(stage, stage.pools.get(group) or stage.make_pool(chosen, width))
                for stage in self._fleet.feature_stages
                if stage.applies_to(chosen)
            )
        return self._row_bytes[group]
