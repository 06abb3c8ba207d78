"""Batches of readings in, events and notices out. The worker and back-tests share it."""

import itertools
import logging
from collections.abc import Iterable

from swcpd_stream.events import Notice
from swcpd_stream.monitor import census, restoring, saving
from swcpd_stream.monitor.clock import Clock
from swcpd_stream.monitor.conditions import find_paused
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.duplicates import find_duplicates
from swcpd_stream.monitor.durations import microseconds
from swcpd_stream.monitor.intake import Intake
from swcpd_stream.monitor.interface import Batch, Census, DeviceView, Output, Partition, ReplayPoint
from swcpd_stream.monitor.joining import join
from swcpd_stream.monitor.partition import PartitionState
from swcpd_stream.monitor.placement import place
from swcpd_stream.monitor.pools import Lane
from swcpd_stream.monitor.results import Results
from swcpd_stream.monitor.stream import Stream
from swcpd_stream.monitor.time_order import keep_order, outlived
from swcpd_stream.monitor.watching import watch
from swcpd_stream.settings.model import Settings
from swcpd_stream.settings.reference import format_duration

log = logging.getLogger(__name__)


class Monitor:
    """The devices of any number of partitions. With `trace`, outputs carry what a report draws."""

    def __init__(self, settings: Settings, trace: bool = False) -> None:
        self._settings = settings
        self._trace = trace
        self._life = microseconds(settings.fleet.expire_after)
        self._devices = Devices(settings)
        self._partitions: dict[Partition, PartitionState] = {}
        self._warned_of_one_feature = False

    def open(self, partition: Partition, clock: Iterable[int] | None = None) -> None:
        """Start a partition without devices. `clock` is that of an earlier `replay_point`."""
        self.close(partition)
        number = next(n for n in itertools.count() if n not in self._devices.partitions)
        state = PartitionState(partition, number, Clock(*(clock or ())))
        self._partitions[partition] = self._devices.partitions[number] = state

    def close(self, partition: Partition) -> None:
        if state := self._partitions.pop(partition, None):
            self._devices.forget(self._devices.of_partition(state))
            del self._devices.partitions[state.number]

    def process(self, batch: Batch) -> Output:
        """Records that a device's restored snapshot already includes are skipped."""
        out = Results(batch)
        if len(batch.readings):
            partitions = [self._partitions[partition] for partition, _ in batch.spans]
            intake = Intake(self._devices, self._settings.fleet, batch, partitions, out)
            for stream in intake.streams():
                self._follow(stream, out)
        return out.finish()

    def restore(
        self, partition: Partition, snapshots: Iterable[tuple[bytes, bytes | None]]
    ) -> None:
        """Load the next snapshots in the order of the state topic. None deletes a device."""
        restoring.restore(self._devices, self._partitions[partition], snapshots)

    def restored(self, partition: Partition) -> list[Notice]:
        """End a restore. Gives a notice for each device whose snapshot could not be used."""
        return restoring.finish(self._partitions[partition])

    def unsaved(self, partition: Partition) -> int:
        state = self._partitions[partition]
        return state.unsaved_count + len(state.tombstones)

    def save(self, partition: Partition, limit: int, max_bytes: int) -> saving.Saved:
        """Keys and snapshots of the longest-unsaved devices, which count as saved from now on.

        It stops at `limit` snapshots, or with the one that passes `max_bytes`. As many tombstones,
        whose value is None, may follow.
        """
        return saving.save(self._devices, self._partitions[partition], limit, max_bytes, self._life)

    def replay_point(self, partition: Partition) -> ReplayPoint:
        return saving.replay_point(self._devices, self._partitions[partition])

    def census(self) -> Census:
        return census.take_census(self._devices)

    def view(self, device: str) -> list[DeviceView]:
        """One view for each partition that has a device of this name."""
        return census.view(self._devices, device)

    def _follow(self, stream: Stream, out: Results) -> None:
        """The part of the road that depends on each device's own readings alone."""
        devices, most_features = self._devices, self._settings.fleet.max_features
        tolerance = microseconds(self._settings.payload.join_tolerance)
        stream = join(devices, stream, tolerance, most_features, out)
        stream = keep_order(devices, stream, out)
        expired = outlived(devices, stream, self._life)
        repeated = find_duplicates(devices, stream)
        out.count("duplicate", int(repeated.sum()))
        for part, positions in stream.rounds(expired):
            self._restart(stream.take(positions[expired[positions]]), out)
            fresh = part.without(repeated[positions])
            paused = find_paused(devices, fresh)
            out.count("paused", int(paused.sum()))
            for placed in place(devices, fresh.without(paused), most_features, out):
                self._warn_of_one_feature(placed.lane)
                watch(devices, placed, out, trace=self._trace)

    def _restart(self, returning: Stream, out: Results) -> None:
        self._devices.restart(returning.slots)
        for slot, record, time in zip(
            returning.slots, returning.records, returning.times, strict=True
        ):
            silence = format_duration(self._settings.fleet.expire_after)
            summary = (
                f"no reading for more than {silence} (expire_after), so the device warms up again"
            )
            out.notice(int(record), "restarted", self._devices.names[slot], summary, int(time))

    def _warn_of_one_feature(self, lane: Lane) -> None:
        blind = lane.pool.width == 1 and lane.profile.detector.method == "paper"
        if blind and not self._warned_of_one_feature:
            self._warned_of_one_feature = True
            log.warning(
                "the paper's rule cannot fit a device with a single feature, and will find nothing "
                "there; use --method calibrated"
            )
