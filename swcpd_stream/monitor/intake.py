"""The part of a batch's road that belongs to partitions: clocks, replay, admission and silence."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from swcpd_stream.monitor import admission, saving
from swcpd_stream.monitor.admission import UNKNOWN
from swcpd_stream.monitor.arrays import Index, Ints, groups, stable_order
from swcpd_stream.monitor.clock import Clock, Ticks, advance
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.durations import microseconds
from swcpd_stream.monitor.interface import FILES, Batch
from swcpd_stream.monitor.partition import PartitionState
from swcpd_stream.monitor.results import Results
from swcpd_stream.monitor.silence import Silences, Timeline
from swcpd_stream.monitor.stream import Stream
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.settings.model import FleetSettings


@dataclass(frozen=True)
class Span:
    """One partition's readings in a batch."""

    partition: PartitionState
    first_record: int
    readings: slice
    clock: Clock  # Before the batch.


class Intake:
    """Takes in one batch."""

    def __init__(
        self,
        devices: Devices,
        fleet: FleetSettings,
        batch: Batch,
        partitions: Sequence[PartitionState],
        out: Results,
    ) -> None:
        self._devices, self._fleet, self._batch, self._out = devices, fleet, batch, out
        firsts = np.cumsum([0, *(count for _, count in batch.spans)])
        bounds = np.searchsorted(batch.readings.records, firsts).tolist()
        self._spans = [
            Span(partition, int(first), slice(start, stop), partition.clock)
            for partition, first, start, stop in zip(
                partitions, firsts, bounds, bounds[1:], strict=False
            )
            if start < stop
        ]
        self._ticks = self._advance_clocks()
        timelines = {
            span.partition.number: Timeline(
                span.clock.elapsed,
                self._ticks.elapsed[span.readings],
                batch.readings.records[span.readings],
            )
            for span in self._spans
        }
        self._silences = Silences(devices, timelines, out)

    def streams(self) -> Iterator[Stream]:
        """The batch's new readings, device after device. Finish each before asking for the next.

        There is one, unless the batch covers more than a device's lifetime. Then it is cut, so that
        a device can expire only before its first reading in a stream.
        """
        slots = np.concatenate([self._look_up(span, span.readings) for span in self._spans])
        rounds = np.concatenate([self._rounds(span, slots[span.readings]) for span in self._spans])
        for number, chosen in groups(rounds):
            if number < 0:
                continue
            found = slots[chosen]
            for span, part in self._parts(chosen):
                if number:
                    found[part] = self._look_up(span, chosen[part])
                self._admit(span, chosen[part], found[part])
            if (admitted := found != UNKNOWN).any():
                yield self._hear(chosen[admitted], found[admitted])
        self._silences.sweep()

    def _advance_clocks(self) -> Ticks:
        readings, stamps = self._batch.readings, self._batch.times
        times = readings.times
        if stamps is not None:
            # A device's clock may run ahead, but no reading is really newer than its record.
            stamps = stamps[readings.records]
            times = np.where(stamps == NO_TIME, times, np.minimum(times, stamps))
        ticks = []
        for span in self._spans:
            span.partition.clock, own = advance(span.clock, times[span.readings])
            ticks.append(own)
        return Ticks(*map(np.concatenate, zip(*ticks, strict=True)))

    def _names(self, chosen: slice | Index) -> list[str]:
        names = self._batch.readings.devices
        return names[chosen] if isinstance(chosen, slice) else [names[i] for i in chosen.tolist()]

    def _look_up(self, span: Span, chosen: slice | Index) -> Index:
        return admission.look_up(span.partition, self._names(chosen))

    def _rounds(self, span: Span, slots: Index) -> Ints:
        """The stream of each reading, or -1 for one that its device's snapshot already includes."""
        life = admission.lifetime(span.partition, self._fleet)
        elapsed = self._ticks.elapsed[span.readings]
        rounds = np.zeros(len(slots), np.int64)
        if elapsed[-1] - span.clock.elapsed >= life:
            rounds = (elapsed - span.clock.elapsed) // life
        if span.partition.partition != FILES:
            known = np.flatnonzero(slots != UNKNOWN)
            offsets = self._batch.offsets[self._batch.readings.records[span.readings][known]]
            rounds[known[offsets <= self._devices.state["offset"][slots[known]]]] = -1
        return rounds

    def _parts(self, chosen: Index) -> Iterator[tuple[Span, slice]]:
        for span in self._spans:
            start, stop = np.searchsorted(chosen, [span.readings.start, span.readings.stop])
            if start < stop:
                yield span, slice(start, stop)

    def _admit(self, span: Span, chosen: Index, slots: Index) -> None:
        devices, partition, out = self._devices, span.partition, self._out
        elapsed, records = self._ticks.elapsed[chosen], self._batch.readings.records[chosen]
        life = admission.lifetime(partition, self._fleet)
        if len(expired := admission.find_expired(devices, slots, elapsed, life)):
            # Now they are as if they had been cleaned away, so the moment of cleaning never shows.
            self._silences.announce(expired)
            devices.forget(expired)
            slots[np.isin(slots, expired)] = UNKNOWN
        if (slots == UNKNOWN).any():
            names = self._names(chosen)
            admission.admit(devices, partition, names, slots, elapsed, records, self._fleet, out)
        if partition.partition != FILES:
            offset = int(self._batch.offsets[span.first_record])
            saving.mark_unsaved(devices, partition, slots[slots != UNKNOWN], offset, span.clock)

    def _hear(self, chosen: Index, slots: Index) -> Stream:
        order = stable_order(slots)
        chosen = chosen[order]
        stream = Stream.of(self._batch.readings, chosen, slots[order])
        ticks = Ticks(*(column[chosen] for column in self._ticks))
        self._silences.listen(stream, ticks, microseconds(self._fleet.expire_after))
        last_records = stream.records[stream.runs.last]
        self._devices.state["offset"][stream.runs.slots] = self._batch.offsets[last_records]
        return stream
