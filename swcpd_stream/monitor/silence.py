"""Notice devices that fall silent while their partition's clock goes on.

A device is silent once the clock passes its `silent_at`. That needs no flag, so a notice changes no
state and replay cannot repeat or lose one.
"""

import numpy as np

from swcpd_stream.events import format_time
from swcpd_stream.monitor.arrays import Ints
from swcpd_stream.monitor.clock import Ticks
from swcpd_stream.monitor.devices import Devices
from swcpd_stream.monitor.durations import DAY, MINUTE, NEVER, SECOND, microseconds
from swcpd_stream.monitor.results import Results
from swcpd_stream.monitor.stream import Stream

USUAL_GAPS = 5  # Readings that come at random are silent this long once in 20,000 gaps.
SHORTEST = 5 * MINUTE  # Shorter pauses are everyday network trouble.
GAPS_TO_LEARN = 10
WHILE_LEARNING = DAY


def listen(
    devices: Devices, stream: Stream, ticks: Ticks, since: Ints, life: int, out: Results
) -> None:
    """Note that these readings arrived, and end the silences that they break.

    `ticks` is in the stream's order. `since` is each partition's elapsed time before the batch.
    """
    state, runs = devices.state, stream.runs
    patience = _patience(devices, stream, ticks.elapsed)
    silent_at = np.where(patience < life, ticks.elapsed + np.minimum(patience, life), NEVER)
    was_silent_at = runs.previous(silent_at, state["silent_at"][runs.slots])
    broken = np.flatnonzero(ticks.elapsed > was_silent_at).tolist()
    heard_time = runs.previous(ticks.newest, state["heard_time"][runs.slots])
    for position in broken:
        slot, record = int(stream.slots[position]), int(stream.records[position])
        if was_silent_at[position] >= since[devices.place["partition"][slot]]:
            announce(devices, slot, heard_time[position], record, out)
        time = int(stream.times[position])
        out.notice(record, "silent", devices.names[slot], "readings are back", time, ended=True)
    state["silent_at"][runs.slots] = silent_at[runs.last]
    state["heard_time"][runs.slots] = ticks.newest[runs.last]
    state["heard"][runs.slots] = ticks.elapsed[runs.last]
    state["heard_claimed"][runs.slots] = ticks.claimed[runs.last]


def sweep(devices: Devices, since: Ints, until: Ints, record: int, out: Results) -> None:
    """Announce the silences that began between two elapsed times of each partition."""
    silent_at = devices.state["silent_at"][: devices.state.end]
    slots = np.flatnonzero(silent_at < until.max())
    partitions = devices.place["partition"][slots]
    began = (since[partitions] <= silent_at[slots]) & (silent_at[slots] < until[partitions])
    for slot in slots[began].tolist():
        announce(devices, slot, devices.state["heard_time"][slot], record, out)


def announce(devices: Devices, slot: int, heard_time: int, record: int, out: Results) -> None:
    summary = f"no reading since {format_time(int(heard_time))}"
    out.notice(record, "silent", devices.names[slot], summary, int(heard_time), from_record=False)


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
