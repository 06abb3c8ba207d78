"""Notice devices that fall silent while their partition's clock goes on.

A device is silent once the clock passes its `silent_at`. That needs no flag, so a notice changes no
state and replay cannot repeat or lose one.
"""

from typing import NamedTuple

import numpy as np

from swcpd_stream.events import format_time
from swcpd_stream.monitor.arrays import Index, Ints, groups
from swcpd_stream.monitor.clock import Ticks
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.durations import DAY, MINUTE, NEVER, SECOND, microseconds
from swcpd_stream.monitor.results import Results
from swcpd_stream.monitor.stream import Stream

USUAL_GAPS = 5  # Readings that come at random are silent this long once in 20,000 gaps.
SHORTEST = 5 * MINUTE  # Shorter pauses are everyday network trouble.
GAPS_TO_LEARN = 10
WHILE_LEARNING = DAY


class Timeline(NamedTuple):
    """A partition's clock during one batch."""

    since: int  # The elapsed time before it.
    elapsed: Ints  # After each reading.
    records: Index


class Silences:
    """The silences that begin or end in one batch. `timelines` are by partition number."""

    def __init__(self, devices: Devices, timelines: dict[int, Timeline], out: Results) -> None:
        self._devices, self._timelines, self._out = devices, timelines, out

    def listen(self, stream: Stream, ticks: Ticks, life: int) -> None:
        """Note that these readings arrived. `ticks` is in the stream's order."""
        state, runs = self._devices.state, stream.runs
        patience = _patience(self._devices, stream, ticks.elapsed)
        silent_at = np.where(patience < life, ticks.elapsed + np.minimum(patience, life), NEVER)
        was_silent_at = runs.previous(silent_at, state["silent_at"][runs.slots])
        heard_time = runs.previous(ticks.newest, state["heard_time"][runs.slots])
        for position in np.flatnonzero(ticks.elapsed > was_silent_at).tolist():
            slot, record = int(stream.slots[position]), int(stream.records[position])
            self._announce(slot, int(was_silent_at[position]), int(heard_time[position]))
            name, time = self._devices.names[slot], int(stream.times[position])
            self._out.notice(record, "silent", name, "readings are back", time, ended=True)
        state["silent_at"][runs.slots] = silent_at[runs.last]
        state["heard_time"][runs.slots] = ticks.newest[runs.last]
        state["heard"][runs.slots] = ticks.elapsed[runs.last]
        state["heard_claimed"][runs.slots] = ticks.claimed[runs.last]

    def sweep(self) -> None:
        """At the end of the batch, announce the devices that fell silent and still are."""
        silent_at = self._devices.state["silent_at"][: self._devices.state.end]
        slots = np.flatnonzero(silent_at < self._devices.elapsed().max())
        for number, members in groups(self._devices.place["partition"][slots]):
            if timeline := self._timelines.get(number):
                due = silent_at[slots[members]]
                self.announce(
                    slots[members[(timeline.since <= due) & (due < timeline.elapsed[-1])]]
                )

    def announce(self, slots: Index) -> None:
        """Those of these devices whose silence began in this batch."""
        state = self._devices.state
        for slot in slots.tolist():
            self._announce(slot, int(state["silent_at"][slot]), int(state["heard_time"][slot]))

    def _announce(self, slot: int, silent_at: int, heard_time: int) -> None:
        since, elapsed, records = self._timelines[self._devices.place["partition"][slot]]
        if since <= silent_at < elapsed[-1]:
            # The source is the record that moved the clock that far.
            record = int(records[np.searchsorted(elapsed, silent_at, "right")])
            summary = f"no reading since {format_time(heard_time)}"
            self._out.notice(record, "silent", self._devices.names[slot], summary, heard_time)


def _patience(devices: Devices, stream: Stream, elapsed: Ints) -> Ints:
    """How long a silence after each reading may last."""
    state, runs = devices.state, stream.runs
    heard = state["heard"][runs.slots]
    seconds = elapsed // SECOND
    gaps = seconds - runs.previous(
        seconds, np.where(heard < 0, seconds[runs.first], heard // SECOND)
    )
    totals = {}
    for name, values in (("gap_count", gaps > 0), ("gap_seconds", gaps), ("gap_squares", gaps**2)):
        totals[name] = runs.total(values, state[name][runs.slots])
        state[name][runs.slots] = totals[name][runs.last]
    # Weighting each gap by its length gives the pause between bursts for a device that uploads in
    # bursts, and the plain interval for one that does not.
    usual = totals["gap_squares"] / np.maximum(totals["gap_seconds"], 1)
    least = np.where(totals["gap_count"] < GAPS_TO_LEARN, WHILE_LEARNING, SHORTEST)
    patience: Ints = np.maximum((usual * (USUAL_GAPS * SECOND)).astype(np.int64), least)
    patience[totals["gap_count"] == 0] = NEVER  # It may report once a week.
    if any(profile.silent_after for profile in devices.profiles):
        given = np.array(
            [microseconds(p.silent_after) if p.silent_after else 0 for p in devices.profiles]
        )
        chosen = given[devices.place["profile"][stream.slots]]
        return np.where(chosen > 0, chosen, patience)
    return patience
