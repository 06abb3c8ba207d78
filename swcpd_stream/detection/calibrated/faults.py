"""Features that go missing or stick. Neither is a change of what they measure.

A run of one value is a *rest*. One that starts abruptly, amid readings that vary, is a *freeze*,
and is kept out of the tests. A feature is *stuck* when a rest far outlasts its own earlier ones.
"""

import numpy as np

from swcpd_stream.detection.batched import Array, count_true, held, last_true, previous, running
from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.signals import SignalState
from swcpd_stream.detection.calibrated.windows import Sizes, WindowBatch
from swcpd_stream.detection.pool import Pool
from swcpd_stream.detection.results import Episode, Findings
from swcpd_stream.detection.table import Column, Table


def fault_columns(sizes: Sizes) -> dict[str, Column]:
    return {
        "first_present": sizes.each_feature("<i8", 2**62),
        "last_present": sizes.each_feature("<i8", -1),
        "present": sizes.each_feature("<i8"),
        "last_frozen": sizes.each_feature("<i8", -(2**62)),
        "last_resting": sizes.each_feature("<i8"),  # When it last came to rest within its range.
        # When the longest and the second longest of its earlier rests will have faded.
        "rests": Column("<i8", (2, sizes.width), 0, (1,)),
        "missing": sizes.each_feature("?"),
        "stuck": sizes.each_feature("?"),
    }


def follow_faults(pool: Pool, batch: WindowBatch, state: SignalState, findings: Findings) -> Array:
    """Report episodes. Returns (hops, devices, features): whether a window holds a freeze."""
    table, rows, sizes, ends = pool.table, batch.rows, batch.sizes, batch.ends[..., None]
    last_present = _follow_presence(pool, batch, findings)
    rest, earlier_rest = last_present[1:] - state.last_move, last_present[:-1] - state.earlier_move
    idle = ends - 1 - state.last_move
    shortest = int(np.clip(3 * sizes.hop // 4, *c.FROZEN_READINGS))
    earlier = table["last_frozen"][rows]
    thawed = earlier.max() < batch.ends.min() - 2 * sizes.history
    if thawed and max(idle.max(), earlier_rest.max()) < shortest:
        return np.zeros(idle.shape, bool)

    young = (idle >= shortest) & (idle < shortest + 2 * sizes.hop) & (state.last_move > 0)
    in_range, freezes = young.copy(), young.copy()
    if young.any():
        windows = batch.windows(batch.values, sizes.history)[young]
        run = idle[young], state.value[young], state.resolution[young]
        in_range[young], freezes[young] = _judge_rests(windows.T, *run)
    frozen = running(np.maximum, earlier, np.where(freezes, ends, earlier)) > state.last_move
    last_frozen = running(np.maximum, earlier, np.where(frozen, ends, earlier))
    in_range &= (rest >= shortest) & ~state.counter & (state.moving_hops >= c.KNOWN_REST_HOPS)
    last_resting = running(np.maximum, table["last_resting"][rows], ends * in_range)

    ended = (state.last_move > state.earlier_move) & (earlier_rest >= shortest)
    longest, second = _follow_rests(table, batch, earlier_rest * ended)
    # A fault may strike twice, so one long rest does not excuse a freeze. A rest that came
    # gradually has only its length against it, and earlier ones are known to within a hop.
    stuck = frozen & (rest >= c.REST_MARGIN * second)
    stuck |= (last_resting > state.last_move) & (rest >= c.REST_MARGIN * (longest + sizes.hop))
    stuck &= rest >= c.EPISODE_READINGS
    _report_stuck(pool, batch, state, stuck, findings)
    table["last_frozen"][rows], table["last_resting"][rows] = last_frozen[-1], last_resting[-1]
    return np.asarray(ends < last_frozen + sizes.history + sizes.hop)


def _follow_rests(table: Table, batch: WindowBatch, ended: Array) -> tuple[Array, Array]:
    """What is left of the two longest rests, given the length of each that ended in a hop."""
    ends, stored = batch.ends[..., None], table["rests"][batch.rows]
    faded = (ends + c.REST_MEMORY * ended) * (ended > 0)
    longest = running(np.maximum, stored[:, 0], faded)
    second = running(np.maximum, stored[:, 1], np.minimum(faded, previous(stored[:, 0], longest)))
    table["rests"][batch.rows] = np.stack([longest[-1], second[-1]], axis=1)
    return np.maximum(longest - ends, 0) // c.REST_MEMORY, (second - ends) // c.REST_MEMORY


def _report_stuck(
    pool: Pool, batch: WindowBatch, state: SignalState, stuck: Array, findings: Findings
) -> None:
    for hop, device, feature in _turns(pool.table["stuck"][batch.rows], stuck):
        at = hop, device, feature
        index = int(state.last_move[at]) if stuck[at] else _thaw(batch, *at)
        value = float(state.value[at]) if stuck[at] else None
        name, time = pool.names(batch.rows[device])[feature], _time(batch, hop, device, index)
        episode = Episode(name, "stuck", not stuck[at], index, time, value)
        findings.episodes.append((batch.position(hop, device), episode))
    pool.table["stuck"][batch.rows] = stuck[-1]


def _follow_presence(pool: Pool, batch: WindowBatch, findings: Findings) -> Array:
    """Returns (1 + hops, devices, features): the last index with a value, before and by each."""
    table, rows, length = pool.table, batch.rows, batch.sizes.hop
    earlier = table["last_present"][rows][None]
    starts = batch.ends[..., None] - length
    if batch.complete and not table["missing"][rows].any():
        table["first_present"][rows] = np.minimum(table["first_present"][rows], starts[0])
        table["last_present"][rows] = batch.ends[-1, :, None] - 1
        table["present"][rows] += len(batch.fresh)
        last = np.broadcast_to(starts + length - 1, (len(starts), *earlier.shape[1:]))
        return np.concatenate([earlier, last])
    here = ~np.isnan(batch.fresh).reshape(len(starts), length, *batch.fresh.shape[1:])
    counts = count_true(here)
    arrival = np.where(counts, starts + length - last_true(here[:, ::-1]), 2**62)
    first = running(np.minimum, table["first_present"][rows], arrival)
    latest = np.where(counts, starts + last_true(here) - 1, -1)
    last = running(np.maximum, earlier[0], latest)
    present = running(np.add, table["present"][rows], counts)
    mean_gap = (last - first) / np.maximum(present - 1, 1)
    absent = starts + length - 1 - last
    missing = absent >= np.maximum(c.EPISODE_READINGS, c.MISSING_GAPS * mean_gap)
    missing &= present >= c.KNOWN_GAP_READINGS
    for hop, device, feature in _turns(table["missing"][rows], missing):
        at = hop, device, feature
        index = int(last[at] + 1 if missing[at] else arrival[at])
        name, time = pool.names(rows[device])[feature], _time(batch, hop, device, index)
        episode = Episode(name, "missing", not missing[at], index, time)
        findings.episodes.append((batch.position(hop, device), episode))
    table["first_present"][rows], table["last_present"][rows] = first[-1], last[-1]
    table["present"][rows], table["missing"][rows] = present[-1], missing[-1]
    return np.concatenate([earlier, last])


def _judge_rests(
    windows: Array, idle: Array, value: Array, resolution: Array
) -> tuple[Array, Array]:
    """Whether the rests at the end of `windows` (readings, n) lie in range, and are freezes."""
    in_run = np.arange(len(windows))[::-1, None] <= idle
    repeats = (in_run & ~np.isnan(windows)).sum(axis=0) - 1
    before = np.where(in_run, np.nan, windows)
    differences = before[1:] - held(before)[:-1]
    rises, falls = (differences > 0).sum(axis=0), (differences < 0).sum(axis=0)
    still = (differences == 0).sum(axis=0)
    varying = rises + falls >= c.VARYING_SHARE * (rises + falls + still)
    varying &= np.minimum(rises, falls) > c.EACH_WAY_SHARE * (rises + falls)
    low, high = np.fmin.reduce(before), np.fmax.reduce(before)
    digits = np.fmax((high - low) / resolution, 1)
    chance = (still + 1) / (rises + falls + still + 2)  # That a sound sensor repeats a value.
    chance = np.where(still, chance, np.minimum(chance, 2 / digits))
    varying &= (chance ** np.maximum(repeats, 0) < c.FREEZE_CHANCE) & (digits > c.FLICKER_DIGITS)
    margin = np.maximum(c.RANGE_MARGIN * (high - low), c.FLICKER_DIGITS * resolution)
    switched_off = (value == 0) & ((low >= 0) | (high <= 0))
    in_range = (value >= low - margin) & (value <= high + margin) & ~switched_off
    return in_range, in_range & varying


def _thaw(batch: WindowBatch, hop: int, device: int, feature: int) -> int:
    """The index of the first reading of a hop that differs from those before it."""
    length = batch.sizes.hop
    window = held(batch.windows(batch.values, 2 * length)[hop, device, feature])
    moved = (window[1:] != window[:-1]) & ~np.isnan(window[1:])
    return int(batch.ends[hop, device] - length + np.argmax(moved[-length:]))


def _time(batch: WindowBatch, hop: int, device: int, index: int) -> int | None:
    """The time of a reading, or of the oldest one still kept at this hop."""
    return batch.time(device, max(index, int(batch.ends[hop, device]) - batch.sizes.history))


def _turns(start: Array, states: Array) -> list[list[int]]:
    turns: list[list[int]] = np.argwhere(states != previous(start, states)).tolist()
    return turns
