"""Tell counters from gauges, for both detectors.

Each rise is evidence of a counter and each fall against, weighed at the end of every period. The
guess is taken back if the feature falls and stays down, or if it rose once and has held since.
"""

from collections.abc import Iterator

import numpy as np

from swcpd_stream.detection.batched import Array, capped_total, flat, held, previous, running
from swcpd_stream.detection.pool import FeatureTable
from swcpd_stream.detection.table import Column, Rows, Table, as_items

# What a feature is taken for. SURE has counted for so long that it is no gauge with a fault.
GAUGE, MAYBE, COUNTER, SURE = range(4)
RISES = 2, 12, 256  # The evidence for each but the first. Noise rises 12 times once in billions.

PERIOD = 16  # Readings.
GLITCH_COST = 8  # In rises: a reset or a step back. Rare counts fall to 0 as often as they rise.
FALL_COST = 200  # In rises: any other fall. A slow cycle falls half of the time.
MOST_DOUBT = 100, 4000  # In rises: at a new high, and elsewhere. A counter may start late.
RESET_SHARE = 1 / 8  # A reset or a wrap leaves less than this of the count.
SLIGHT_SHARE = 0.02  # A meter steps back by less than this of its count.
LONG_REST = 32, 4  # Periods, and times the periods in which it rose: it has only built up.

_BITS = 5  # A period's rises, falls and resets are summed as fields of one number.
_ALL_EVIDENCE = 2**40


def is_reset(before: Array, after: Array) -> Array:
    return np.asarray((after < RESET_SHARE * before) & (before > 0))


def weigh(rises: Array, falls: Array, resets: Array, made_up: Array) -> Array:
    """The evidence in a stretch of moves, which has `made_up` for its falls if it ends no lower."""
    glitches = np.where(made_up, falls, resets) * (falls <= 1 + rises // 3)
    return np.asarray(rises - GLITCH_COST * glitches - FALL_COST * (falls - glitches))


class CounterPool(FeatureTable):
    def __init__(self, width: int) -> None:
        def each(dtype: str, fill: float = 0) -> Column:
            return Column(dtype, (width,), fill, (0,))

        columns = {
            "seen": Column("<i8"),
            "last_value": each("<f8", np.nan),
            "moves": each("<u2"),  # Of the period that is under way.
            # As of the last period's end
            "evidence": each("<i8"),
            "level": each("<f8", np.nan),
            "fell_from": each("<f8", np.nan),  # The level before, unless there was a reset since.
            "climb": each("<f8", np.nan),  # Over the latest period that ended higher.
            "highest": each("<f8", -np.inf),
            "first_rise": each("<i4", np.iinfo(np.int32).max),  # Numbers of periods.
            "last_rise": each("<i4"),
            "setbacks": each("u1"),  # Periods with a fall that was no glitch, up to 2.
            "belief": each("i1"),
        }
        super().__init__(width, Table(columns))

    def update(self, rows: Rows, counts: Array, values: Array) -> Array:
        """What each feature is taken for after each reading, in the shape of `values`.

        The arguments are as for `Pool.update`, and the result never depends on their split.
        """
        table, ends = self.table, np.cumsum(counts)
        first, seen = ends - counts, table["seen"].take(rows)
        values, before = np.ascontiguousarray(values), np.empty(values.shape, values.dtype)
        before[1:], before[first] = values[:-1], table["last_value"].take(rows, axis=0)
        if np.isnan(values.min(initial=0)):
            known = ~np.isnan(before)
            known[first] = True
            source = np.maximum.accumulate(known * np.arange(len(values))[:, None])
            before = np.take_along_axis(before, source, axis=0)
            values = np.where(np.isnan(values), before, values)
        moves = (values < before) * np.uint16(1 << _BITS) + (values > before)
        moves += is_reset(before, values) * np.uint16(1 << 2 * _BITS)
        carried = moves.take(first, axis=0) + table["moves"].take(rows, axis=0)
        as_items(moves)[first] = as_items(carried)
        sums = np.zeros((len(moves) + 1, self.width), np.uint16)  # Differences survive a wrap.
        np.cumsum(moves, axis=0, out=sums[1:])

        beliefs = np.repeat(table["belief"].take(rows, axis=0), counts, axis=0)
        begun = first.copy()  # Where the period that is under way has its first reading here.
        for devices, cuts in _period_ends(seen, counts, first):
            periods = (seen[devices] + cuts - first[devices]) // PERIOD
            own = sums.take(cuts, axis=0) - sums.take(previous(first[devices], cuts), axis=0)
            found = self._end_periods(rows[devices], periods, own, values.take(cuts - 1, axis=0))
            places = cuts[:, None] + np.arange(-1, PERIOD - 1)[:, None]
            period, place, device = np.nonzero(places < ends[devices])
            latest = as_items(flat(found)).take(period * len(devices) + device)
            as_items(beliefs)[places[period, place, device]] = latest
            begun[devices] = cuts[-1]
        table.put("moves", rows, sums.take(ends, axis=0) - sums.take(begun, axis=0))
        table.put("last_value", rows, values.take(ends - 1, axis=0))
        table["seen"][rows] = seen + counts
        return beliefs

    def _end_periods(self, rows: Rows, periods: Array, moves: Array, level: Array) -> Array:
        """periods: (periods, devices), their numbers. The others have the features as well."""
        table, now = self.table, periods[..., None]
        kept = {name: table[name].take(rows, axis=0) for name in table.columns}
        rises, falls, resets = (
            moves.astype(np.int64) >> n * _BITS & 2**_BITS - 1 for n in range(3)
        )
        start = previous(kept["level"], level)
        # An idle meter cannot make up for a step back, which is small beside its last climb.
        climbs = np.where(level > start, level - start, np.nan)
        climb = held(np.concatenate([kept["climb"][None], climbs]))[1:]
        slight = (falls == 1) & (start - level < climb / 4)
        gains = weigh(rises, falls, resets, ~(level < start) | slight)
        # A cycle comes back to where it has been, and must not pass for a counter on each way up.
        highest = running(np.fmax, kept["highest"], level)
        doubt = np.where(level > previous(kept["highest"], highest), *MOST_DOUBT)

        fell_from = np.where(resets > 0, np.nan, start)
        peak = np.where(resets > 0, np.nan, previous(kept["fell_from"], fell_from))
        stays_down = np.maximum(start, level) < peak - SLIGHT_SHARE * np.abs(peak)
        setback = gains < rises - GLITCH_COST * falls
        setbacks = running(np.add, kept["setbacks"].astype(np.int32), setback)
        first = running(np.minimum, kept["first_rise"], np.where(rises, now, 2**31 - 1))
        last = running(np.maximum, kept["last_rise"], now * (rises > 0))
        long_rest = np.maximum(LONG_REST[0], LONG_REST[1] * (last - first + 1))
        built_up = (now - last >= long_rest) & (setbacks < 2)
        # After its first setback it may be a meter that was replaced.
        doubt = np.where(built_up, 0, np.where(setbacks < 2, MOST_DOUBT[0], doubt))
        losses = np.where(stays_down | built_up, _ALL_EVIDENCE, -gains)
        evidence = -capped_total(-kept["evidence"], losses, doubt)

        belief = np.minimum(
            sum(evidence >= least for least in RISES), np.where(setbacks < 2, SURE, COUNTER)
        )
        for name, series in (
            ("evidence", evidence),
            ("level", level),
            ("fell_from", fell_from),
            ("climb", climb),
            ("highest", highest),
            ("first_rise", first),
            ("last_rise", last),
            ("setbacks", np.minimum(setbacks, 2)),
            ("belief", belief),
        ):
            table.put(name, rows, series[-1])
        return np.asarray(belief, np.int8)


def _period_ends(seen: Array, counts: Array, first: Array) -> Iterator[tuple[Array, Array]]:
    """Devices that end equally many periods, and the position after each (periods, devices)."""
    ended = (seen % PERIOD + counts) // PERIOD
    for count in set(ended[ended > 0].tolist()):
        devices = np.flatnonzero(ended == count)
        origin = first[devices] - seen[devices] % PERIOD
        yield devices, origin + PERIOD * np.arange(1, count + 1)[:, None]
