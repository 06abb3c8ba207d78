"""Features that go missing or stick. Neither is a change of what they measure."""

import numpy as np

from swcpd_stream.detection.calibrated.arrays import Array
from swcpd_stream.detection.calibrated.moves import Moves, count_true, last_true
from swcpd_stream.detection.calibrated.scans import last_valid, previous, running
from swcpd_stream.detection.calibrated.tape import Tape
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import Episode, Findings

EPISODE_READINGS = 32  # Anything shorter is a hiccup, and gets no notice.
MISSING_GAPS = 20  # Of a feature's mean gap. Scattered nulls leave one so long once in e^20.
KNOWN_GAP_READINGS = 4  # The fewest from which the mean gap is trusted.
FROZEN_READINGS = 3, 16  # Three quarters of a step, within these bounds: before any event.
LIVELY_SHARE = 0.6  # Of readings that moved before a freeze. A coarse sensor repeats itself more.
FREEZE_CHANCE = 1e-6  # A run that a sound sensor gives more often than this is no freeze.
FLICKER_DIGITS = 1.5  # A sensor that only went to and fro between two digits may well rest on one.
EACH_WAY_SHARE = 0.1  # Of those moves. A counter or a ramp that stops has changed, not stuck.
RANGE_MARGIN = 0.5  # Of the recent range: the last live reading may have been a new extreme.


def follow_health(pool: Pool, tape: Tape, moves: Moves, findings: Findings) -> Array:
    """Report episodes. Returns (steps, devices, features): whether a window holds a freeze."""
    _follow_presence(pool, tape, findings)
    table, rows, ends = pool.table, tape.rows, tape.ends[..., None]
    idle = ends - 1 - moves.last_move
    shortest = int(np.clip(3 * tape.layout.step // 4, *FROZEN_READINGS))
    freezes = (idle >= shortest) & (idle < shortest + 2 * tape.layout.step) & (moves.last_move > 0)
    earlier = table["last_frozen"][rows]
    if freezes.any():
        windows = tape.windows(tape.values, tape.layout.history)[freezes]
        run = idle[freezes], moves.value[freezes], moves.resolution[freezes]
        freezes[freezes] = _is_freeze(windows.T, *run)
    if not freezes.any() and earlier.max() < tape.ends.min() - 2 * tape.layout.history:
        return np.asarray(freezes)

    frozen = running(np.maximum, earlier, np.where(freezes, ends, earlier)) > moves.last_move
    last_frozen = running(np.maximum, earlier, np.where(frozen, ends, earlier))
    stuck = frozen & (idle >= EPISODE_READINGS)
    for step, device, feature in _turns(table["stuck"][rows], stuck):
        at = step, device, feature
        index = int(moves.last_move[at]) if stuck[at] else _thaw(tape, *at)
        value = float(moves.value[at]) if stuck[at] else None
        name, time = pool.names(rows[device])[feature], _time(tape, step, device, index)
        episode = Episode(name, "stuck", not stuck[at], index, time, value)
        findings.episodes.append((tape.position(step, device), episode))
    table["last_frozen"][rows], table["stuck"][rows] = last_frozen[-1], stuck[-1]
    return np.asarray(ends < last_frozen + tape.layout.history + tape.layout.step)


def _follow_presence(pool: Pool, tape: Tape, findings: Findings) -> None:
    table, rows, length = pool.table, tape.rows, tape.layout.step
    starts = tape.ends[..., None] - length
    if tape.complete and not table["missing"][rows].any():
        table["first_present"][rows] = np.minimum(table["first_present"][rows], starts[0])
        table["last_present"][rows] = tape.ends[-1, :, None] - 1
        table["present"][rows] += len(tape.fresh)
        return
    here = ~np.isnan(tape.fresh).reshape(len(starts), length, *tape.values.shape[1:])
    counts = count_true(here)
    arrival = np.where(counts, starts + length - last_true(here[:, ::-1]), 2**62)
    first = running(np.minimum, table["first_present"][rows], arrival)
    latest = np.where(counts, starts + last_true(here) - 1, -1)
    last = running(np.maximum, table["last_present"][rows], latest)
    present = running(np.add, table["present"][rows], counts)
    mean_gap = (last - first) / np.maximum(present - 1, 1)
    absent = starts + length - 1 - last
    missing = absent >= np.maximum(EPISODE_READINGS, MISSING_GAPS * mean_gap)
    missing &= present >= KNOWN_GAP_READINGS
    for step, device, feature in _turns(table["missing"][rows], missing):
        at = step, device, feature
        index = int(last[at] + 1 if missing[at] else arrival[at])
        name, time = pool.names(rows[device])[feature], _time(tape, step, device, index)
        episode = Episode(name, "missing", not missing[at], index, time)
        findings.episodes.append((tape.position(step, device), episode))
    table["first_present"][rows], table["last_present"][rows] = first[-1], last[-1]
    table["present"][rows], table["missing"][rows] = present[-1], missing[-1]


def _is_freeze(windows: Array, idle: Array, value: Array, resolution: Array) -> Array:
    """Whether runs of one value, at the end of `windows` (readings, n), are a sensor's fault."""
    in_run = np.arange(len(windows))[::-1, None] <= idle
    repeats = (in_run & ~np.isnan(windows)).sum(axis=0) - 1
    before = np.where(in_run, np.nan, windows)
    moves = before[1:] - np.take_along_axis(before, last_valid(before), axis=0)[:-1]
    rises, falls, still = (moves > 0).sum(axis=0), (moves < 0).sum(axis=0), (moves == 0).sum(axis=0)
    lively = rises + falls >= LIVELY_SHARE * (rises + falls + still)
    lively &= np.minimum(rises, falls) > EACH_WAY_SHARE * (rises + falls)
    low, high = np.fmin.reduce(before), np.fmax.reduce(before)
    digits = np.fmax((high - low) / resolution, 1)
    chance = (still + 1) / (rises + falls + still + 2)  # That a sound sensor repeats a value.
    chance = np.where(still, chance, np.minimum(chance, 2 / digits))
    lively &= (chance ** np.maximum(repeats, 0) < FREEZE_CHANCE) & (digits > FLICKER_DIGITS)
    margin = RANGE_MARGIN * (high - low)
    switched_off = (value == 0) & ((low >= 0) | (high <= 0))
    return np.asarray(lively & (value >= low - margin) & (value <= high + margin) & ~switched_off)


def _thaw(tape: Tape, step: int, device: int, feature: int) -> int:
    """The index of the first reading of a step that differs from those before it."""
    length = tape.layout.step
    window = tape.windows(tape.values, 2 * length)[step, device, feature]
    held = window[last_valid(window[:, None])[:, 0]]
    return int(tape.ends[step, device] - length + np.argmax(np.abs(np.diff(held))[-length:] > 0))


def _time(tape: Tape, step: int, device: int, index: int) -> int | None:
    """The time of a reading, or of the oldest one still kept at this step."""
    return tape.time(device, max(index, int(tape.ends[step, device]) - tape.layout.history))


def _turns(start: Array, states: Array) -> list[list[int]]:
    turns: list[list[int]] = np.argwhere(states != previous(start, states)).tolist()
    return turns
