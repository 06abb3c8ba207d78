"""Batches of readings in, incidents, events and notices out. Worker and back-tests share it."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from swcpd_stream.events import Incident, Mark, Receipt, Source, Status
from swcpd_stream.monitor.admission import UNKNOWN, Admission
from swcpd_stream.monitor.angles import Angles
from swcpd_stream.monitor.averaging import Averaging
from swcpd_stream.monitor.births import Births
from swcpd_stream.monitor.census import States
from swcpd_stream.monitor.changes import Changes
from swcpd_stream.monitor.clock import SECOND, microseconds
from swcpd_stream.monitor.conditions import Conditions
from swcpd_stream.monitor.deltas import Deltas
from swcpd_stream.monitor.error_codes import ErrorCodes
from swcpd_stream.monitor.fleet import Fleet, Memory
from swcpd_stream.monitor.holding import Holding
from swcpd_stream.monitor.incidents import Incidents
from swcpd_stream.monitor.interface import (
    Batch,
    Census,
    Entry,
    Output,
    Partition,
    ReplayPoint,
    Restored,
    Results,
    no_records,
)
from swcpd_stream.monitor.joining import TagJoiner
from swcpd_stream.monitor.labels import Labels
from swcpd_stream.monitor.marking import Due, Marking
from swcpd_stream.monitor.migrations import read_clock
from swcpd_stream.monitor.ordering import Duplicates, Ordering
from swcpd_stream.monitor.partitions import PartitionState, RefusalLog, Timeline
from swcpd_stream.monitor.persistence import Restoring, Saving
from swcpd_stream.monitor.placement import Placed, Placement
from swcpd_stream.monitor.presence import Presence, Restarts
from swcpd_stream.monitor.rates import Rates
from swcpd_stream.monitor.sleep import Absences
from swcpd_stream.monitor.statuses import Statuses
from swcpd_stream.monitor.stream import Index, Stream, stable_order
from swcpd_stream.monitor.summarising import Summarising
from swcpd_stream.settings.model import Settings


class Monitor:
    """The devices of any number of partitions.

    With `trace`, outputs carry what a report draws. With a `clock` in seconds, they carry statuses.
    """

    def __init__(
        self, settings: Settings, trace: bool = False, clock: Callable[[], float] | None = None
    ) -> None:
        fleet = self._fleet = Fleet(settings)
        self._life = microseconds(settings.fleet.expire_after)
        self._memory = Memory(fleet)
        self._labels = Labels(fleet)
        self._marking = Marking(fleet, self._labels)
        self._presence = Presence(fleet, self._marking)
        self._admission = Admission(fleet, self._presence, self._memory)
        self._saving = Saving(fleet, self._presence)
        self._births = Births(fleet)
        self._joiner = TagJoiner(fleet)
        self._deltas = Deltas(fleet)
        self._ordering = Ordering(fleet)
        self._duplicates = Duplicates(fleet)
        self._restarts = Restarts(fleet, self._marking)
        self._conditions = Conditions(fleet)
        self._placement = Placement(fleet, self._memory)
        self._error_codes = ErrorCodes(fleet)
        self._angles = Angles(fleet)
        self._averaging = Averaging(fleet)
        self._rates = Rates(fleet)
        self._holding = Holding(fleet)
        self._summarising = Summarising(fleet, self._labels)
        self._incidents = Incidents(fleet, trace=trace)
        self._changes = Changes(fleet, Absences(fleet), trace=trace)
        self._states = States(
            fleet, self._presence, self._conditions, self._marking, self._changes, self._incidents
        )
        self._statuses = Statuses(fleet, self._states, self._summarising.cohort, clock)

        self._restoring = Restoring(fleet, self._restarts, self._saving)
        self._partitions: dict[Partition, PartitionState] = {}

    def process(self, batch: Batch) -> Output:
        """The road of a batch. Up to `_follow`, the partitions' other records count too.

        Loops cut a batch, so that its boundaries never show: where a device may expire, changes
        its profile, restarts, or gains a feature. Nearly always, each goes round once.
        """
        out = self._begin(batch)
        if not len(batch.readings):
            return out.finish()
        for partition, _ in batch.spans:
            self._partitions[partition].idle = 0
        timeline = Timeline(batch, [self._partitions[one] for one, _ in batch.spans], self._life)
        self._marking.pin(timeline, out)
        known = self._admission.look_up(timeline)
        rounds = self._admission.rounds(timeline, skipped=self._saving.included(timeline, known))
        for chosen in rounds:
            slots = self._admission.admit(
                timeline, chosen, known[chosen] if chosen is rounds[0] else None, out
            )
            admitted = slots != UNKNOWN
            if admitted.any():
                by_device = stable_order(slots[admitted])
                readings = chosen[admitted][by_device]
                stream = Stream.of(batch.readings, readings, slots[admitted][by_device])
                self._saving.mark_unsaved(timeline, stream)
                for part, positions in self._by_profile(stream, readings, out):
                    self._hear(timeline, part, readings[positions], out)
        silent = self._presence.sweep(timeline, out)
        out.output.statuses = self._statuses.finish(timeline, silent, out)
        timeline.close()
        return out.finish()

    def _begin(self, batch: Batch) -> Results:
        self._labels.begin(batch, [self._partitions[one] for one, _ in batch.spans])
        return Results(batch, self._labels.at)

    def _by_profile(
        self, stream: Stream, readings: Index, out: Results
    ) -> Iterator[tuple[Stream, Index]]:
        """Rounds, before each of which its devices are given the profiles of their labels."""
        moves, cuts = self._labels.follow(stream, readings), np.zeros(len(stream), bool)
        cuts[list(moves)] = True
        for part, positions in stream.rounds(cuts):
            for at in positions[cuts[positions]].tolist() if moves else ():
                slot, record = stream.slots.item(at), stream.records.item(at)
                self._restoring.change_profile(slot, moves[at], record, out)
            yield part, positions

    def _hear(self, timeline: Timeline, stream: Stream, readings: Index, out: Results) -> None:
        for part in self._births.resolve(stream, out):
            self._presence.hear(timeline, part.arrived, readings[part.positions], part.signs, out)
            self._statuses.hear(part.arrived)
            if len(part.resolved):
                self._follow(part.resolved, out)

    def _follow(self, stream: Stream, out: Results) -> None:
        """The rest of the road, which depends on each device's own readings alone."""
        self._restarts.give_owed(stream, out)
        stream = self._deltas.fill(self._joiner.join(stream, out))
        stream = self._ordering.keep_order(stream, out)
        returning = self._restarts.after_long_gap(stream, self._duplicates.previous_times(stream))
        repeated = self._duplicates.find(stream)
        out.count("duplicate", int(repeated.sum()))
        marked = self._marking.follow(stream, out)
        for part, positions in stream.rounds(returning | marked.cuts):
            if returning.any():
                self._restart(stream.take(positions[returning[positions]]), out)
            for due in marked.within(positions):
                self._obey(due, stream.take(due.positions), out)
            part = part.without(repeated[positions])
            paused = self._conditions.find_paused(part)
            if (by_mark := marked.paused[positions[~repeated[positions]]] & ~paused).any():
                self._changes.skip(*np.unique(part.slots[by_mark], return_counts=True))
                paused |= by_mark
            out.count("paused", int(paused.sum()))
            self._statuses.follow(part, paused, out)
            for steady in self._placement.rounds(part.without(paused), out):
                self._fleet.set_features(steady.growth)
                for placed in self._placement.place(steady, out):
                    self._judge(placed, out)

    def _obey(self, due: Due, stream: Stream, out: Results) -> None:
        """Apply a mark, or take it back, just before these readings, each of another device."""
        found = self._incidents.obey(due.order.mark, stream, out)
        has_peers = np.array([self._summarising.cohort(slot) for slot in stream.slots], bool)
        undecided = self._marking.note(due, stream, found, has_peers, out)
        self._summarising.pass_on(due.order.mark, stream, undecided, out)
        self._statuses.renew(stream.slots)

    def _restart(self, returning: Stream, out: Results) -> None:
        """Indices go on through a gap, unless a worker would have forgotten the device in it."""
        forgotten = self._presence.would_have_expired(returning)
        indices = np.where(forgotten, 0, self._changes.readings(returning.slots))
        self._restarts.restart_at(returning, out)
        self._changes.count_from(returning.slots, indices)

    def _judge(self, placed: Placed, out: Results) -> None:
        """The road's end, for the devices of one group: their values, as a table."""
        placed = self._error_codes.mask(placed, out)
        placed = self._angles.unwrap(placed)
        placed = self._averaging.average(placed)
        if len(placed.stream):
            first_index = self._changes.readings(placed.stream.runs.slots)
            counters = self._rates.find_counters(placed)
            self._summarising.summarise(placed, counters, first_index, out)
            folded = self._angles.without_turns(placed)
            asked = self._statuses.ask(placed, first_index)
            history = self._incidents.watch(folded, first_index, counters, out, asked)
            if asked:
                self._statuses.watch(folded, first_index, asked, out)
            self._changes.watch(placed, self._holding.fresh(placed, out), counters, history, out)

    def give(self, marks: Iterable[Mark]) -> None:
        """Checked marks, in their order. A back-test gives all once it has opened FILES."""
        self._marking.give(marks)

    def unmatched_marks(self) -> list[Mark]:
        """Those that have not applied to any device."""
        return self._marking.unmatched()

    def idle(self, partition: Partition, seconds: float, source: Source) -> list[Receipt | Status]:
        """What is due when a partition has had no record at all for this long."""
        state = self._partitions[partition]
        state.idle = int(seconds * SECOND)
        receipts = self._marking.pin_in(state, state.clock.newest)
        return [*receipts, *self._statuses.idle(state, state.idle, source)]

    def open(self, partition: Partition, clock: Iterable[int] | None = None) -> None:
        """Start a partition without devices. `clock` is that of an earlier `replay_point`."""
        self.close(partition)
        number = next(n for n in itertools.count() if n not in self._fleet.partitions)
        start, until, named_from = read_clock(list(clock or ()))
        state = PartitionState(partition, number, start, RefusalLog(until), named_from)
        self._partitions[partition] = self._fleet.partitions[number] = state

    def close(self, partition: Partition) -> None:
        if state := self._partitions.pop(partition, None):
            self._fleet.forget(self._fleet.slots_of(state))
            del self._fleet.partitions[state.number]

    def restore(self, partition: Partition, snapshots: Iterable[Entry]) -> None:
        """Load the next snapshots in the order of the state topic. None deletes a device.

        From then on, `process` skips the records that a device's snapshot includes.
        """
        entries = list(snapshots)
        self._marking.restore(self._partitions[partition], entries)
        self._restoring.restore(self._partitions[partition], entries)

    def restored(self, partition: Partition) -> Restored:
        """End a restore. It tells of useless snapshots, and ends incidents that cannot go on."""
        state = self._partitions[partition]
        notices = self._restoring.finish(state)
        abandoned, state.abandoned = state.abandoned, {}
        slots = np.array([state.slots[device] for device in abandoned], np.intp)
        is_alive = ~self._presence.is_expired(slots)  # An expired device's have ended already.
        out = self._begin(no_records(partition))
        for ending in itertools.chain(*itertools.compress(abandoned.values(), is_alive)):
            out.incident(0, ending)
        deleted = [(notice.device.encode(), None) for notice in notices if notice.device]
        return Restored(
            [*notices, *out.finish().incidents],
            [*deleted, *self._saving.snapshots(slots[is_alive])],
        )

    def lose_all(self, partition: Partition) -> list[Incident]:
        """Before a partition's history is thrown away: the endings of its open incidents."""
        slots = self._fleet.slots_of(self._partitions[partition])
        slots = slots[~self._presence.is_expired(slots)]
        out = self._begin(no_records(partition))
        self._fleet.lose(slots, np.zeros_like(slots), out)
        return out.finish().incidents

    def unsaved(self, partition: Partition) -> int:
        state = self._partitions[partition]
        return state.unsaved_count + len(state.tombstones)

    def save(self, partition: Partition, limit: int, max_bytes: int) -> list[Entry]:
        """Keys and snapshots of the longest-unsaved devices, which count as saved from now on.

        It stops at `limit` snapshots, or with the one that passes `max_bytes`. As many tombstones,
        whose value is None, may follow.
        """
        return self._saving.save(self._partitions[partition], limit, max_bytes)

    def pins(self, partition: Partition) -> list[Entry]:
        """What must go to the state topic with each replay point: nearly always nothing."""
        state = self._partitions[partition]
        marks, state.new_pins = state.new_pins, []
        return marks + state.refusals.entries(self.replay_point(partition).offset)

    def replay_point(self, partition: Partition) -> ReplayPoint:
        return self._saving.replay_point(self._partitions[partition])

    def complete_step(self, partition: Partition) -> int | None:
        """The last step of which no more summaries are expected. None before any has a time."""
        return self._summarising.complete(self._partitions[partition])

    def census(self) -> Census:
        return replace(
            self._states.census(),
            pending_readings=self._ordering.pending_readings(),
            state_bytes=self._memory.used(),
            state_budget=self._memory.budget,
        )
