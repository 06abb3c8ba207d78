"""Find the reading at which each mark applies to each device, and the readings that are paused.

A mark is in force in a partition from the offset at which it is pinned. It applies at a device's
first reading from there on whose time is not before the mark's. So a device need remember only how
far its offsets and its times have come.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from swcpd_stream.detection.table import Column
from swcpd_stream.events import Mark, Receipt, Source, encode, format_time, parse_time
from swcpd_stream.monitor.clock import NEVER
from swcpd_stream.monitor.fleet import Fleet, Stage
from swcpd_stream.monitor.interface import Entry, Results
from swcpd_stream.monitor.labels import Labels
from swcpd_stream.monitor.marks import digest, matches
from swcpd_stream.monitor.partitions import PartitionState, Pin, Timeline
from swcpd_stream.monitor.stream import Index, Ints, Mask, Stream, groups
from swcpd_stream.readings.batch import NO_TIME

PIN_KEY = b"\xfemark:"  # In the state topic, before the key of an order.
LATELY = 8  # Marks that a status lists.
MOST_REMEMBERED = 64  # Orders of which it remembers the devices that they match.
UNPINNED = Pin(NEVER, NEVER)


@dataclass(eq=False)
class Order:
    """To apply a mark, or to take it back."""

    number: int
    key: bytes
    mark: Mark
    start: int  # The time from which it applies.
    early_start: int  # Likewise where history is read anew. There, "at once" is when it was given.
    until: int  # NO_TIME unless it is a pause.
    undoes: "Order | None" = None
    undone_by: "Order | None" = None
    # In a back-test: the devices at which a worker applied it later than it says, and when.
    applied: dict[str, int] = field(default_factory=dict)
    has_matched: bool = False

    def start_at(self, pin: Pin) -> int:
        return self.early_start if pin.is_early else self.start


class Due(NamedTuple):
    order: Order
    positions: Index  # Each of another device.
    times: Ints  # From when it holds for each, as a back-test must be told.
    is_late: Mask  # Whether the mark's own time would not tell it that.


class Marked(NamedTuple):
    """What the marks say about a stream. The masks are (readings,)."""

    due: list[Due]  # Each comes just before its readings.
    paused: Mask
    cuts: Mask  # Where a mark applies, and where a pause begins or ends.

    def within(self, positions: Index) -> Iterator[Due]:
        for order, at, times, is_late in self.due:
            if (here := np.isin(at, positions)).any():
                yield Due(order, at[here], times[here], is_late[here])


class Marking(Stage):
    def __init__(self, fleet: Fleet, labels: Labels) -> None:
        super().__init__(
            fleet,
            marked_offset=Column("<i8", fill=-1),
            marked_time=Column("<i8", fill=NO_TIME),  # The highest so far.
            pause=Column("?"),  # Whether its last reading was paused.
        )
        self.lately = fleet.objects("marks", list[str])
        self._labels = labels
        self._orders: list[Order] = []
        self._standing: dict[str, Order] = {}  # By the mark's id.
        self._seen: set[str] = set()
        self._matching: dict[Order, NDArray[np.int8]] = {}  # By slot; -1 is not known.
        # By order: its earliest start, its latest, and its end.
        self._spans = np.empty((3, 0), np.int64)

    def give(self, marks: Iterable[Mark]) -> None:
        for mark in marks:
            if (key := digest(replace(mark, applied={}))) in self._seen:
                continue
            self._seen.add(key)
            if earlier := self._standing.pop(mark.id, None):
                withdrawn = replace(earlier.mark, withdrawn=True)
                applied = mark.applied if mark.withdrawn else {}
                earlier.undone_by = self._add(f"-{key}", withdrawn, applied)
                earlier.undone_by.undoes = earlier
            if not mark.withdrawn:
                self._standing[mark.id] = self._add(key, mark, mark.applied)
        times = [[one.start, one.early_start, *one.applied.values()] for one in self._orders]
        ends = [order.until for order in self._orders]
        self._spans = np.array([[*map(min, times)], [*map(max, times)], ends], np.int64)

    def unmatched(self) -> list[Mark]:
        return [order.mark for order in self._standing.values() if not order.has_matched]

    def restore(self, partition: PartitionState, entries: Sequence[Entry]) -> None:
        for key, value in entries:
            if key.startswith(PIN_KEY):
                partition.pins.pop(key, None)
                with suppress(msgspec.DecodeError, UnicodeDecodeError):
                    partition.pins[key] = msgspec.json.decode(value or b"", type=Pin)

    def pin(self, timeline: Timeline, out: Results) -> None:
        """Put new marks in force from this batch on, unless it is a replay."""
        batch = timeline.batch
        for partition, _, readings, clock in timeline.spans.values():
            last = batch.offsets[batch.readings.records[readings.stop - 1]]
            if partition.is_files or last > partition.refusals.until:
                out.output.receipts += self.pin_in(partition, clock.newest)

    def pin_in(self, partition: PartitionState, now: int) -> list[Receipt]:
        """Likewise from its next record on.

        A mark that comes late gets its receipts at once, for a device may never send again.
        """
        receipts: list[Receipt] = []
        pin = Pin(partition.refusals.until + 1, now, is_early=not partition.slots)
        for order in self._orders[len(partition.in_force_from) :]:
            if order.key not in partition.pins:
                partition.pins[order.key] = pin
                partition.new_pins.append((order.key, encode(pin)))
                receipts += self._announce(order, partition, pin.time)
        partition.in_force_from = self._in_force_from(partition)
        return receipts

    def follow(self, stream: Stream, out: Results) -> Marked:
        """The stream is in each device's order."""
        state, runs = self.state, stream.runs
        paused = np.zeros(len(stream), bool)
        marked = Marked([], paused, paused.copy())
        if self._orders:
            self.forget(self._labels.changed())
            for number, positions in groups(self.fleet.partition_of(stream.slots)):
                partition = self.fleet.partitions[number]
                self._follow(partition, stream.take(positions), positions, marked, out)
            marked.due.sort(key=lambda due: due.order.number)
            marked.cuts[paused != runs.previous(paused, paused[runs.first])] = True
        if len(stream):
            highest = np.maximum.reduceat(stream.times, runs.first)
            state["marked_time"][runs.slots] = np.maximum(state["marked_time"][runs.slots], highest)
            state["marked_offset"][runs.slots] = out.batch.offsets[stream.records[runs.last]]
            state["pause"][runs.slots] = paused[runs.last]
        return marked

    def note(
        self, due: Due, stream: Stream, found: Mask, has_peers: Mask, out: Results
    ) -> dict[int, Receipt]:
        """It has reached these readings, where it has `found` something to act on, or not.

        Returns, by slot, the receipts that are for the device's peers to complete.
        """
        mark, undecided = due.order.mark, {}
        is_named = bool(mark.device or mark.labels)
        due.order.has_matched |= bool(found.any())
        for at in np.flatnonzero(found | has_peers | is_named).tolist():
            slot, time = stream.slots.item(at), due.times.item(at)
            if found[at]:
                others = [other for other in self.lately.get(slot, ()) if other != mark.id]
                self.lately[slot] = others if mark.withdrawn else [*others, mark.id][-LATELY:]
            if time != NO_TIME and (due.is_late[at] or not found[at]):
                has_effect = True if found[at] else None if has_peers[at] else False
                source = out.source(stream.records.item(at))
                receipt = self._receipt(mark, slot, time, has_effect, source)
                if found[at] or is_named:
                    out.output.receipts.append(receipt)
                if has_effect is None:
                    undecided[slot] = receipt
        return undecided

    def is_paused(self, slots: Index) -> Mask:
        return self.state["pause"][slots]

    def excuse(self, slots: Index, times: Ints, grace: Ints | int) -> Ints:
        """For how long after these times a pause excuses each device's absence.

        That is until its `grace` after the end of the pause, for it needs a moment to report.
        """
        reach, (earliest, _, until) = times.copy(), self._spans
        waiting = np.ones(len(self._orders), bool)
        while len(slots) and waiting.any():  # One pause may lead into another.
            before = reach.copy()
            waiting &= until > (reach - grace).min()
            for number in np.flatnonzero(waiting & (earliest <= reach.max())).tolist():
                if not (order := self._orders[number]).undoes:
                    begins, ends = self._lasts(order, slots)
                    holds = (begins <= reach) & (begins < ends) & (reach < ends + grace)
                    holds[holds] = self._matches(order, slots[holds])
                    reach = np.where(holds, ends + grace, reach)
            if (reach == before).all():
                break
        return reach - times

    @property
    def has_pauses(self) -> bool:
        return bool((self._spans[2] != NO_TIME).any())

    def forget(self, slots: Index) -> None:
        for known in self._matching.values():
            known[slots[slots < len(known)]] = -1

    def _add(self, key: str, mark: Mark, applied: dict[str, str]) -> Order:
        starts = (None, None) if mark.withdrawn else (mark.time, mark.time or mark.given)
        start, early, until = (parse_time(t) if t else NO_TIME for t in (*starts, mark.until))
        order = Order(len(self._orders), PIN_KEY + key.encode(), mark, start, early, until)
        order.applied = {device: parse_time(time) for device, time in applied.items()}
        self._orders.append(order)
        return order

    def _announce(self, order: Order, partition: PartitionState, now: int) -> Iterator[Receipt]:
        mark, slots = order.mark, self.fleet.slots_of(partition)
        if not (mark.device or mark.labels):
            return
        latest = self.state["marked_time"][slots]
        slots = slots[
            (latest != NO_TIME) & ((order.undoes or order).start <= np.maximum(latest, now))
        ]
        topic, number = partition.partition
        for slot in slots[self._matches(order, slots)].tolist():
            time = max(now, self.state["marked_time"].item(slot) + 1)
            yield self._receipt(mark, slot, time, None, {"topic": topic, "partition": number})

    def _receipt(
        self, mark: Mark, slot: int, time: int, has_effect: bool | None, source: Source
    ) -> Receipt:
        return Receipt(
            mark=mark.id,
            given=mark.given,
            withdrawn=mark.withdrawn,
            device=self.fleet.names[slot],
            time=format_time(time, "microseconds") or "",
            has_effect=has_effect,
            source=source,
        )

    def _lasts(self, pause: Order, slots: Index) -> tuple[Ints, Ints]:
        """By the partitions' clocks: not before it came into force, nor after its withdrawal."""

        def since(order: Order) -> Ints:
            times = np.zeros((2, max(self.fleet.partitions) + 1), np.int64)
            for number, partition in self.fleet.partitions.items():
                pin = partition.pins.get(order.key, UNPINNED)
                times[:, number] = pin.time, order.start_at(pin)
            pinned, starts = times[:, self.fleet.partition_of(slots)]
            return np.asarray(np.maximum(pinned, self._starts(order, slots, starts)))

        ends = np.full(len(slots), pause.until)
        return since(pause), np.minimum(ends, since(pause.undone_by)) if pause.undone_by else ends

    def _in_force_from(self, partition: PartitionState) -> Ints:
        """By order, the offset. In a replay, those that are new have none."""
        if len(partition.in_force_from) == len(self._orders):
            return partition.in_force_from
        return np.array([partition.pins.get(order.key, UNPINNED).offset for order in self._orders])

    def _follow(
        self,
        partition: PartitionState,
        stream: Stream,
        positions: Index,
        marked: Marked,
        out: Results,
    ) -> None:
        runs, times, since = stream.runs, stream.times, self._in_force_from(partition)
        offsets = out.batch.offsets[stream.records]
        last_offsets, last_times = (
            self.state[n][runs.slots] for n in ("marked_offset", "marked_time")
        )
        earliest, latest, until = self._spans
        is_news = (since > last_offsets.min()) | (latest > last_times.min())
        chosen = np.flatnonzero((earliest <= times.max()) & (is_news | (until > times.min())))
        if not len(chosen):
            return
        offsets_before = runs.previous(offsets, last_offsets)
        times_before = runs.previous(runs.highest(times, last_times), last_times)

        def pin_of(order: Order) -> Pin:
            return partition.pins.get(order.key, UNPINNED)

        def begun(order: Order | None, offsets: Ints, times: Ints) -> Mask:
            if order is None:
                return np.zeros(len(stream), bool)
            usual = np.full(len(runs.slots), order.start_at(pin_of(order)))
            starts = runs.spread(self._starts(order, runs.slots, usual))
            return (offsets >= int(since[order.number])) & (times >= starts)

        for order in map(self._orders.__getitem__, chosen.tolist()):
            name = order.mark.device
            if name and name not in partition.slots and {*"*?["}.isdisjoint(name):
                continue
            holds = begun(order, offsets, times) & ~begun(order.undone_by, offsets, times)
            is_due = holds & ~begun(order, offsets_before, times_before)
            pin = pin_of(order)
            is_late = np.maximum(times_before, pin.time) >= (order.undoes or order).start_at(pin)
            pauses = holds & (times < order.until)
            if order.undoes:
                has_begun = begun(order.undoes, offsets_before, times_before)
                is_due &= has_begun | is_late & (offsets_before >= 0)
                is_late[:], pauses[:] = True, False
            elif order.mark.until:
                is_due &= pauses
            matched = self._match(order, stream, is_due | pauses)
            marked.paused[positions[pauses & matched]] = True
            if len(at := np.flatnonzero(is_due & matched)):
                held = np.maximum(times_before[at] + 1, max(pin.time, order.start_at(pin)))
                held = np.where(held > NO_TIME + 1, np.minimum(held, times[at]), times[at])
                marked.due.append(Due(order, positions[at], held, is_late[at]))
                marked.cuts[positions[at]] = True

    def _starts(self, order: Order, slots: Index, usual: Ints) -> Ints:
        if not order.applied:
            return usual
        names = (self.fleet.names[slot] for slot in slots.tolist())
        return np.fromiter(map(order.applied.get, names, usual), np.int64, len(slots))

    def _match(self, order: Order, stream: Stream, asked: Mask) -> Mask:
        """Of the readings `asked` about, those whose device the mark is about at that moment."""
        matched = asked.copy()
        matched[asked] = self._matches(order, stream.slots[asked])
        if order.mark.labels:
            for at in np.flatnonzero(
                asked & np.isin(stream.slots, self._labels.changed())
            ).tolist():
                name = self.fleet.names[stream.slots[at]]
                labels = self._labels.at(stream.records.item(at), name).labels
                matched[at] = matches(order.mark, name, labels)
        return matched

    def _matches(self, order: Order, slots: Index) -> Mask:
        """By the labels that they have now."""
        fleet = self.fleet
        if not len(slots):
            return np.zeros(0, bool)
        known = self._matching.pop(order, np.zeros(0, np.int8))
        if len(known) < len(fleet.names):
            known = np.append(known, np.full(len(fleet.names) - len(known), -1, np.int8))
        for slot in np.unique(slots[known[slots] < 0]).tolist():
            known[slot] = matches(order.mark, fleet.names[slot], fleet.labels(slot))
        self._matching[order] = known
        if len(self._matching) > MOST_REMEMBERED:
            del self._matching[next(iter(self._matching))]
        return known[slots] > 0
