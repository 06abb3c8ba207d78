"""Keep each device's readings in the order of its own clock, and cope when that clock is wrong.

Kafka's timestamps are not judged: for those readings the order of the log is the order.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from swcpd_stream.events import format_time
from swcpd_stream.monitor.arrays import Mask
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.durations import CONFIRMATIONS, JUMP, YEAR
from swcpd_stream.monitor.results import Results
from swcpd_stream.monitor.stream import LooseReading, Stream
from swcpd_stream.readings.batch import NO_TIME

STRIDES = 4  # For a device that reports every few days, a step of this many strides is no jump.
MOST_HELD = 32  # This many readings confirm a time even if it stands still.
LATE_RUN = 64  # This many late readings in a row earn a notice.
CALM_RUN = 32  # This many orderly readings in a row end the trouble.
CLOCK_SET = 10 * YEAR  # A longer jump ahead is a clock being set, not a silence.

FIELDS = ("newest", "stride", "late_run", "trouble", "trouble_left")


class Trouble(IntEnum):
    """Within one episode, only a higher one earns another notice."""

    NONE = 0
    LEFT_OUT = 1
    MOVED = 2


@dataclass
class Edits:
    dropped: Mask
    added: list[tuple[int, LooseReading]] = field(default_factory=list)


def keep_order(devices: Devices, stream: Stream, out: Results) -> Stream:
    """Leave out late readings, and hold back those that jump until the next ones confirm them."""
    state, runs = devices.state, stream.runs
    newest = state["newest"][runs.slots]
    if not stream.own_time.any():
        return stream
    before = runs.previous(
        stream.times, np.where(newest == NO_TIME, stream.times[runs.first], newest)
    )
    steps = stream.times - before
    odd = (steps < 0) | (steps > JUMP) | ~stream.own_time
    odd[runs.first] |= (state["trouble"][runs.slots] | state["late_run"][runs.slots]) > 0
    if devices.held:
        odd[runs.first] |= np.isin(runs.slots, list(devices.held))
    troubled = runs.containing(odd)
    edits = Edits(np.zeros(len(stream), bool))
    for run in troubled.tolist():
        device = _Device(devices, stream, int(runs.slots[run]), edits, out)
        device.take(int(runs.first[run]), int(runs.last[run]) + 1)
    orderly = np.ones(len(runs.slots), bool)
    orderly[troubled] = False
    slots, last = runs.slots[orderly], runs.last[orderly]
    state["newest"][slots], state["stride"][slots] = stream.times[last], steps[last]
    return stream.edited(edits.dropped, edits.added)


def outlived(devices: Devices, stream: Stream, life: int) -> Mask:
    """Which readings follow a gap, in the device's own times, of more than its lifetime."""
    before = stream.runs.previous(stream.times, devices.state["tie_time"][stream.runs.slots])
    gaps = stream.times - before
    found: Mask = stream.own_time & (before != NO_TIME) & (gaps > life) & (gaps <= CLOCK_SET)
    return found


class _Device:
    """One device whose readings need a look one by one."""

    newest: int
    stride: int
    late_run: int
    trouble: int
    trouble_left: int

    def __init__(
        self, devices: Devices, stream: Stream, slot: int, edits: Edits, out: Results
    ) -> None:
        self._devices, self._stream, self._slot = devices, stream, slot
        self._edits, self._out = edits, out
        self._held = devices.held.pop(slot, [])
        for name in FIELDS:
            setattr(self, name, int(devices.state[name][slot]))

    def take(self, first: int, end: int) -> None:
        own = first + np.flatnonzero(self._stream.own_time[first:end])
        for position, time in zip(own.tolist(), self._stream.times[own].tolist(), strict=True):
            step = 0 if self.newest == NO_TIME else time - self.newest
            if step < -JUMP or (step > JUMP and step > STRIDES * self.stride):
                self._hold(position, time)
            elif step < 0:
                self._late(position, time)
            else:
                self._accept(position, time, step)
        for name in FIELDS:
            self._devices.state[name][self._slot] = getattr(self, name)
        if self._held:
            self._devices.held[self._slot] = self._held

    def _accept(self, position: int, time: int, step: int) -> None:
        if self._held:
            self._discard_held(position)
        self.newest, self.stride, self.late_run = time, step, 0
        if self.trouble:
            self.trouble_left -= 1
            if not self.trouble_left:
                self.trouble = Trouble.NONE
                self._notice(position, "the clock is steady again", ended=True)

    def _late(self, position: int, time: int) -> None:
        self._edits.dropped[position] = True
        self._out.count("late")
        self.late_run += 1
        if self.late_run >= LATE_RUN:
            summary = "readings keep arriving behind the newest, {}, and are left out"
            self._troubled(position, Trouble.LEFT_OUT, summary, self.newest)

    def _hold(self, position: int, time: int) -> None:
        held = self._held
        if held and (time < held[-1].time or (time > self.newest) != (held[-1].time > self.newest)):
            self._discard_held(position)
        self._edits.dropped[position] = True
        held.append(self._stream.loose(position))
        if len({reading.time for reading in held}) >= CONFIRMATIONS or len(held) >= MOST_HELD:
            self._confirm_held(position)

    def _confirm_held(self, position: int) -> None:
        held = self._held
        if not 0 < held[0].time - self.newest <= CLOCK_SET:
            summary = "the clock went from {} to {}; detection goes on"
            self._troubled(position, Trouble.MOVED, summary, self.newest, held[0].time)
        self.newest, self.stride, self.late_run = held[-1].time, held[-1].time - held[-2].time, 0
        self._edits.added += [(position, reading) for reading in held]
        held.clear()

    def _discard_held(self, position: int) -> None:
        self._out.count("bad_clock", len(self._held))
        summary = "a reading stamped {} came after one stamped {}, and is left out"
        self._troubled(position, Trouble.LEFT_OUT, summary, self._held[0].time, self.newest)
        self._held.clear()

    def _troubled(self, position: int, trouble: Trouble, summary: str, *times: int) -> None:
        if trouble > self.trouble:
            self.trouble = trouble
            self._notice(position, summary.format(*map(format_time, times)))
        self.trouble_left = CALM_RUN

    def _notice(self, position: int, summary: str, *, ended: bool = False) -> None:
        record, time = int(self._stream.records[position]), int(self._stream.times[position])
        name = self._devices.names[self._slot]
        self._out.notice(record, "clock", name, summary, time, ended=ended)
