"""Keep each device's readings in the order of its own clock, however wrong, and each once.

Kafka's timestamps are not judged: for those readings the order of the log is the order.
"""

import hashlib
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.table import Column
from swcpd_stream.events import format_time
from swcpd_stream.monitor.clock import CLOCK_SET, CONFIRMATIONS, HOUR, JUMP, LEAP, microseconds
from swcpd_stream.monitor.fleet import Fleet, Stage
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.stream import Index, Ints, LooseReading, Mask, Stream, groups
from swcpd_stream.readings.batch import NO_TIME

INTERVALS = 4  # For a device that reports every few days, a step of this many is no jump.
MOST_PENDING = 32  # This many readings confirm a time even if it stands still.
LATE_RUN = 64  # This many late readings in a row earn a notice.
CALM_RUN = 32  # This many orderly readings in a row end the trouble.

REMEMBERED = 64  # Readings with one timestamp among which a duplicate is recognised.


class Trouble(IntEnum):
    """Within one episode, only a higher one earns another notice."""

    NONE = 0
    LEFT_OUT = 1
    MOVED = 2


@dataclass
class Edits:
    dropped: Mask
    added: list[tuple[int, LooseReading]] = field(default_factory=list)


class Ordering(Stage):
    """Each device's newest time, and the readings that wait for theirs to be confirmed."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(
            fleet,
            newest=Column("<i8", fill=NO_TIME),
            last_interval=Column("<i8"),
            late_run=Column("<i8"),
            trouble=Column("<i8"),
            trouble_left=Column("<i8"),  # Orderly readings until the trouble has ended.
            # The times on both sides of its latest leap. Its first reading leaps from NO_TIME.
            leap_from=Column("<i8", fill=NO_TIME),
            leap_to=Column("<i8", fill=NO_TIME),
        )
        # One wrong time must not pass for a gap that restarts the device.
        self.jump = min(JUMP, microseconds(fleet.settings.fleet.expire_after))
        self.pending = fleet.objects("pending", list[LooseReading])

    def keep_order(self, stream: Stream, out: Results) -> Stream:
        """Leave out late readings, and hold back those that jump until others confirm them."""
        state, runs = self.state, stream.runs
        newest = state["newest"][runs.slots]
        if not stream.own_time.any():
            return stream
        before = runs.previous(
            stream.times, np.where(newest == NO_TIME, stream.times[runs.first], newest)
        )
        steps = stream.times - before
        odd = (steps < 0) | (steps > self.jump) | ~stream.own_time
        odd[runs.first] |= (state["trouble"][runs.slots] | state["late_run"][runs.slots]) > 0
        if self.pending:
            odd[runs.first] |= np.isin(runs.slots, list(self.pending))
        troubled = runs.containing(odd)
        edits = Edits(np.zeros(len(stream), bool))
        for run in troubled.tolist():
            device = _Device(self, stream, int(runs.slots[run]), edits, out)
            device.take(int(runs.first[run]), int(runs.last[run]) + 1)
        orderly = np.ones(len(runs.slots), bool)
        orderly[troubled] = False
        first = runs.first[orderly & (newest == NO_TIME)]
        state["leap_to"][stream.slots[first]] = stream.times[first]
        if steps.max() > LEAP:
            self._note_leaps(stream, steps, orderly)
        slots, last = runs.slots[orderly], runs.last[orderly]
        state["newest"][slots], state["last_interval"][slots] = stream.times[last], steps[last]
        return stream.edited(edits.dropped, edits.added)

    def pending_readings(self) -> int:
        return sum(map(len, self.pending.values()))

    def _note_leaps(self, stream: Stream, steps: Ints, orderly: Mask) -> None:
        state, runs = self.state, stream.runs
        intervals = runs.previous(steps, state["last_interval"][runs.slots])
        latest = runs.latest(steps > np.maximum(INTERVALS * intervals, LEAP))[runs.last]
        latest = latest[orderly & (latest >= 0)]
        slots, times = stream.slots[latest], stream.times[latest]
        state["leap_from"][slots], state["leap_to"][slots] = times - steps[latest], times


class _Device:
    """One device whose readings need a look one by one."""

    newest: int
    last_interval: int
    late_run: int
    trouble: int
    trouble_left: int
    leap_from: int
    leap_to: int

    def __init__(
        self, stage: Ordering, stream: Stream, slot: int, edits: Edits, out: Results
    ) -> None:
        self._stage, self._stream, self._slot = stage, stream, slot
        self._edits, self._out = edits, out
        self._pending = stage.pending.pop(slot, [])
        for name in stage.state.columns:
            setattr(self, name, int(stage.state[name][slot]))

    def take(self, first: int, end: int) -> None:
        own = first + np.flatnonzero(self._stream.own_time[first:end])
        for position, time in zip(own.tolist(), self._stream.times[own].tolist(), strict=True):
            step = 0 if self.newest == NO_TIME else time - self.newest
            if step < -JUMP or step > max(self._stage.jump, INTERVALS * self.last_interval):
                self._hold(position, time)
            elif step < 0 and self._undoes_leap(time):
                self._step_back(position, time)
            elif step < 0:
                self._late(position, time)
            else:
                self._accept(position, time, step)
        for name in self._stage.state.columns:
            self._stage.state[name][self._slot] = getattr(self, name)
        if self._pending:
            self._stage.pending[self._slot] = self._pending

    def _accept(self, position: int, time: int, step: int) -> None:
        if self._pending:
            self._discard_pending(position)
        if self.newest == NO_TIME or step > max(INTERVALS * self.last_interval, LEAP):
            self.leap_from, self.leap_to = self.newest, time
        self.newest, self.last_interval, self.late_run = time, step, 0
        if self.trouble:
            self.trouble_left -= 1
            if not self.trouble_left:
                self.trouble = Trouble.NONE
                self._notice(position, "the clock is steady again", ended=True)

    def _undoes_leap(self, time: int) -> bool:
        """Whether this time is where the clock would be, had its latest leap not happened.

        Readings that were buffered during a real gap begin earlier than that.
        """
        if time >= self.leap_to:
            return False
        if self.leap_from == NO_TIME:
            return self.newest == self.leap_to and self.newest - time > HOUR // 2
        since = self.newest - self.leap_to
        return 0 <= time - (self.leap_from + since) < (self.leap_to - self.leap_from) // 2

    def _step_back(self, position: int, time: int) -> None:
        summary = "the clock went ahead to {} and came back to {}; detection goes on"
        self._troubled(position, Trouble.MOVED, summary, self.leap_to, time)
        self._accept(position, time, 0)
        self.leap_to = NO_TIME

    def _late(self, position: int, time: int) -> None:
        if time < self.leap_to:
            self.leap_to = NO_TIME  # The gap is being filled, so it was real.
        self._edits.dropped[position] = True
        self._out.count("late")
        self.late_run += 1
        if self.late_run >= LATE_RUN:
            summary = "readings keep arriving behind the newest, {}, and are left out"
            self._troubled(position, Trouble.LEFT_OUT, summary, self.newest)

    def _hold(self, position: int, time: int) -> None:
        pending = self._pending
        if pending and (
            time < pending[-1].time or (time > self.newest) != (pending[-1].time > self.newest)
        ):
            self._discard_pending(position)
        self._edits.dropped[position] = True
        pending.append(self._stream.loose(position))
        if (
            len({reading.time for reading in pending}) >= CONFIRMATIONS
            or len(pending) >= MOST_PENDING
        ):
            self._confirm_pending(position)

    def _confirm_pending(self, position: int) -> None:
        pending = self._pending
        if not 0 < pending[0].time - self.newest <= CLOCK_SET:
            summary = "the clock went from {} to {}; detection goes on"
            self._troubled(position, Trouble.MOVED, summary, self.newest, pending[0].time)
        self.newest, self.late_run, self.leap_to = pending[-1].time, 0, NO_TIME
        self.last_interval = pending[-1].time - pending[-2].time
        self._edits.added += [(position, reading) for reading in pending]
        pending.clear()

    def _discard_pending(self, position: int) -> None:
        self._out.count("bad_clock", len(self._pending))
        summary = "a reading stamped {} came after one stamped {}, and is left out"
        self._troubled(position, Trouble.LEFT_OUT, summary, self._pending[0].time, self.newest)
        self._pending.clear()

    def _troubled(self, position: int, trouble: Trouble, summary: str, *times: int) -> None:
        if trouble > self.trouble:
            self.trouble = trouble
            self._notice(position, summary.format(*map(format_time, times)))
        self.trouble_left = CALM_RUN

    def _notice(self, position: int, summary: str, *, ended: bool = False) -> None:
        record, time = int(self._stream.records[position]), int(self._stream.times[position])
        name = self._stage.fleet.names[self._slot]
        self._out.notice(record, "clock", name, summary, time, ended=ended)


class Duplicates(Stage):
    """Each device's last payload time, and hashes of the readings that had it."""

    def __init__(self, fleet: Fleet) -> None:
        super().__init__(
            fleet,
            tie_time=Column("<i8", fill=NO_TIME),
            tie_rank=Column("<i8"),
            value_hashes=Column("<u4", (REMEMBERED,)),
        )

    def previous_times(self, stream: Stream) -> Ints:
        """The time of each reading's predecessor. Ask before `find` takes these readings in."""
        return stream.runs.previous(stream.times, self.state["tie_time"][stream.runs.slots])

    def find(self, stream: Stream) -> Mask:
        """The stream is in time order, so only a reading that ties with the last can repeat."""
        state, runs = self.state, stream.runs
        repeated = np.zeros(len(stream), bool)
        if not stream.own_time.any():
            state["tie_time"][runs.slots] = NO_TIME
            return repeated
        times = np.where(stream.own_time, stream.times, NO_TIME)
        tied = stream.own_time & (times == runs.previous(times, state["tie_time"][runs.slots]))
        if not tied.any():
            state["tie_time"][runs.slots], state["tie_rank"][runs.slots] = times[runs.last], 0
            state["value_hashes"][runs.slots, 0] = _value_hashes(stream, runs.last)
            return repeated

        # A reading's rank counts those before it that share its time.
        positions, first = np.arange(len(stream)), runs.spread(runs.first)
        hashes, tie_start = _value_hashes(stream, positions), runs.latest(~tied)
        carried = runs.spread(state["tie_rank"][runs.slots]) + 1
        rank = np.where(tie_start >= 0, positions - tie_start, positions - first + carried)
        looking = np.flatnonzero(tied)
        for lag in range(1, REMEMBERED + 1):
            looking = looking[(rank[looking] >= lag) & ~repeated[looking]]
            if not len(looking):
                break
            earlier = hashes[np.maximum(looking - lag, 0)]
            stored = looking - lag < first[looking]
            ring = (rank[looking[stored]] - lag) % REMEMBERED
            earlier[stored] = state["value_hashes"][stream.slots[looking[stored]], ring]
            repeated[looking] = earlier == hashes[looking]

        to_last = runs.spread(runs.last) - positions
        kept = to_last <= np.minimum(runs.spread(rank[runs.last]), REMEMBERED - 1)
        state["value_hashes"][stream.slots[kept], rank[kept] % REMEMBERED] = hashes[kept]
        state["tie_time"][runs.slots] = times[runs.last]
        state["tie_rank"][runs.slots] = rank[runs.last]
        return repeated


def _value_hashes(stream: Stream, positions: Index) -> NDArray[np.uint32]:
    hashes = np.empty(len(positions), np.uint32)
    for number, members in groups(stream.block[positions]):
        block = stream.blocks[number]
        values = block.values.take(stream.row[positions[members]], axis=0)
        hashes[members] = _row_hashes(block.names, values)
    return hashes


def _row_hashes(names: tuple[str, ...], values: NDArray[np.float64]) -> NDArray[np.uint32]:
    """A sum over the features, so that key order does not matter, and null equals absent."""
    bits = values.view(np.uint64)
    # Folding brings the exponent and sign down, so that the product spreads them over all bits.
    mixed = bits >> np.uint64(32)
    mixed ^= bits
    mixed += np.uint64(1)
    missing = np.isnan(values)
    if missing.any():
        mixed[missing] = 0
    sums = np.einsum("ij,j->i", mixed, _multipliers(names))
    hashes: NDArray[np.uint32] = (sums >> np.uint64(32)).astype(np.uint32)
    return hashes


@lru_cache(maxsize=1024)
def _multipliers(names: tuple[str, ...]) -> NDArray[np.uint64]:
    digests = (hashlib.blake2b(name.encode(errors="replace"), digest_size=8) for name in names)
    return np.array([int.from_bytes(digest.digest()) | 1 for digest in digests], np.uint64)
