"""Take the numbers that sensors and gateways send in place of a reading for missing values.

A well-known code is believed where the feature's own readings have lately come near it, so a
sensor that really reads 85 keeps its readings. So is one that they have climbed to, as to the end
of a scale, and the top of a register that has otherwise only been 0. The codes that the user
names always count.
"""

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.pool import FeatureTable
from swcpd_stream.detection.table import Column, Rows, Table
from swcpd_stream.monitor.fleet import FeatureStage
from swcpd_stream.monitor.interface import Results
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.stream import Index, Mask, Runs
from swcpd_stream.settings.model import Profile, fits

Singles = NDArray[np.float32]  # So that a code is the same whether it was sent in 32 bits or 64.
Edges = NDArray[np.float64]  # (4, codes): the low and high of this period, then of the one before.

LARGEST = float(np.finfo(np.float32).max)
# fmt: off
FILL_VALUES = (
    # Rows of nines, and a data logger's.
    -999, -9999, -99_999, -999_999, -999.9, -999.99, -9999.9, -9999.99, -99.9, -99.99,
    9999, 99_999, 999_999, 999.9, 999.99, 9999.9, 9999.99, -6999, -7999,
    # The ends of registers, also in tenths and hundredths.
    65_535, 65_534, 6553.5, 655.35, 32_767, 3276.7, 327.67, -32_767, -32_768, -3276.8, -327.68,
    2**31 - 1, -(2**31), 2**32 - 1, LARGEST, -LARGEST, 3.402823e38, -3.402823e38,
    # A DS18B20 that is cut off; netCDF's fill; SCPI's overload and not-a-number.
    -127, -196.6, 9.96921e36, 9.9e37, 9.91e37,
)
# fmt: on
# A DS18B20 that has just been powered, in °C and °F, and others that a setpoint or a count could
# well be. They are codes only among readings that have fractions.
ORDINARY_NUMBERS = np.array([85, 185, 255, 850, 999, -99], np.float32)
FULL_SCALES = np.array([32_767, 65_535, 2**31 - 1, 2**32 - 1], np.float32)  # An output that is on.
CODES = np.sort(np.array([*FILL_VALUES, *ORDINARY_NUMBERS], np.float32))

PERIOD = 2048  # Readings. A feature's range is that of this period and the one before.
NEAR_RANGE, NEAR_CODE = 0.1, 0.02  # "Near" is the sum of these shares.
STEEPENING = 4.0  # A climb's last step is at most so many times the one before.


class ErrorCodes(FeatureStage[FeatureTable]):
    """The range of each feature's recent readings, leaving out all that could be codes."""

    section = "error_codes"

    def applies_to(self, profile: Profile) -> bool:
        return profile.guess_error_codes

    def make_pool(self, profile: Profile, width: int) -> FeatureTable:
        def edge(fill: float) -> Column:
            return Column("<f4", (width,), fill, (0,))

        edges = {"low": edge(np.inf), "high": edge(-np.inf)}
        earlier = {f"earlier_{name}": column for name, column in edges.items()}
        # The last two readings, and the code that was last reached by climbing.
        latest = dict.fromkeys(("last", "last_but_one", "reached"), edge(np.nan))
        # Whether it was ever anything but 0 or a code, before this period.
        past = {"in_period": Column("<i8"), "has_varied": Column("?", (width,), False, (0,))}
        return FeatureTable(width, Table(past | edges | earlier | latest))

    def mask(self, placed: Placed, out: Results) -> Placed:
        profile = self.fleet.profiles[placed.group.profile]
        if profile.error_codes:
            placed = _without(placed, self._named(placed, profile), out)
        if profile.guess_error_codes:
            placed = _without(placed, self._guessed(placed), out)
        return placed

    def _named(self, placed: Placed, profile: Profile) -> Mask:
        found, singles = np.zeros(placed.values.shape, bool), _singles(placed.values)
        for features, members in self.fleet.by_feature_set(placed.stream.slots):
            for pattern, code in profile.error_codes:
                named = [fits(name, pattern) for name in features.names]
                # 32 bits cannot tell large whole numbers apart, nor any beyond their range.
                in_full = (code.is_integer() and abs(code) < 2**53) or abs(code) >= 2.0**128
                values = placed.values if in_full else singles
                found[members] |= (values[members] == values.dtype.type(code)) & named
        return found

    def _guessed(self, placed: Placed) -> Mask:
        group, stream, values = placed
        table, runs = self.pools[group].table, stream.runs
        found, singles = np.zeros(values.shape, bool), _singles(values)
        for part, positions in stream.periods(table["in_period"][self.rows(runs.slots)], PERIOD):
            rows, whole = self.rows(part.runs.slots), part is stream
            own = singles if whole else singles[positions]
            readings, features = _follow(table, rows, part.runs, own)
            _keep_last_two(table, rows, part.runs, own)
            found[positions[readings], features] = True
            table["in_period"][rows] += part.runs.counts
            ended = rows[table["in_period"][rows] == PERIOD]
            table["in_period"][ended] = 0
            table["has_varied"][ended] |= (table["low"][ended] < 0) | (table["high"][ended] > 0)
            for edge in ("low", "high"):
                table[f"earlier_{edge}"][ended] = table[edge][ended]
                table[edge][ended] = table.columns[edge].fill
        return found


def _without(placed: Placed, codes: Mask, out: Results) -> Placed:
    count = int(np.count_nonzero(codes))
    out.output.error_codes += count
    return placed._replace(values=np.where(codes, np.nan, placed.values)) if count else placed


def _singles(values: NDArray[np.float64]) -> Singles:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def _follow(table: Table, rows: Rows, runs: Runs, values: Singles) -> tuple[Index, Index]:
    """Widen the ranges by readings of one period. Gives the reading and feature of each code."""
    least, most = runs.extremes(values)
    low, high = table["low"].take(rows, axis=0), table["high"].take(rows, axis=0)
    wider = np.flatnonzero((least < low) | (most > high))  # Few, in a healthy fleet.
    run, feature = np.divmod(wider, values.shape[1])
    least, most = least.take(wider), most.take(wider)
    plain = np.searchsorted(CODES, least) == np.searchsorted(CODES, most, "right")
    cells = rows[run[plain]], feature[plain]
    table["low"][cells] = np.minimum(table["low"][cells], least[plain])
    table["high"][cells] = np.maximum(table["high"][cells], most[plain])
    run, feature = run[~plain], feature[~plain]
    if not len(run):
        return run, feature

    # The features that may hold a code are followed reading by reading, one after another.
    series = Runs(np.repeat(np.arange(len(run)), runs.counts[run]))
    reading = np.arange(series.last[-1] + 1) + series.spread(runs.first[run] - series.first)
    cells, column = (rows[run], feature), series.spread(feature)
    value = values[reading, column]
    is_code = CODES[np.searchsorted(CODES, value) % len(CODES)] == value
    real = ~is_code & ~np.isnan(value)
    low = -_running_max(series, np.where(real, -value, -np.inf), -table["low"][cells])
    high = _running_max(series, np.where(real, value, -np.inf), table["high"][cells])
    table["low"][cells], table["high"][cells] = low[series.last], high[series.last]
    earlier = (series.spread(table[name][cells]) for name in ("earlier_low", "earlier_high"))
    edges = np.stack([low, high, *earlier])[:, is_code].astype(np.float64)

    last = series.previous(value, table["last"][cells])
    steps = series.previous(last, table["last_but_one"][cells])[is_code], last[is_code]
    climbed = is_code.copy()
    climbed[is_code] = _is_climbed_to(value[is_code], edges, *steps)
    latest = series.latest(climbed)
    reached = np.where(latest >= 0, value[latest], series.spread(table["reached"][cells]))
    table["reached"][cells] = reached[series.last]
    is_on = (
        np.isin(value[is_code], FULL_SCALES) & ~series.spread(table["has_varied"][cells])[is_code]
    )
    is_on &= (edges[::2].min(axis=0) == 0) & (edges[1::2].max(axis=0) == 0)
    false = np.flatnonzero(is_code)[_is_out_of_place(value[is_code], edges) & ~is_on]
    false = false[value[false] != reached[false]]
    return reading[false], column[false]


def _keep_last_two(table: Table, rows: Rows, runs: Runs, values: Singles) -> None:
    before, single = values.take(runs.last - 1, axis=0), np.flatnonzero(runs.counts == 1)
    before[single] = table["last"].take(rows[single], axis=0)
    table.put("last_but_one", rows, before)
    table.put("last", rows, values.take(runs.last, axis=0))


def _is_climbed_to(code: Singles, edges: Edges, before: Singles, last: Singles) -> Mask:
    """Whether the last real reading was a record, and another such step would get there."""
    low, high = edges[::2].min(axis=0), edges[1::2].max(axis=0)
    rose = (last == high) & (before >= low) & (code > high)
    fell = (last == low) & (before <= high) & (code < low)
    with np.errstate(all="ignore"):
        steepening = (code - last) / (last - before)
    return np.asarray((rose | fell) & (steepening > 0) & (steepening <= STEEPENING))


def _is_out_of_place(code: Singles, edges: Edges) -> Mask:
    low, high = edges[::2].min(axis=0), edges[1::2].max(axis=0)
    varies = low < high
    with np.errstate(invalid="ignore"):
        margin = NEAR_RANGE * np.where(varies, high - low, 0) + NEAR_CODE * np.abs(code)
        far = (code < low - margin) | (code > high + margin)
    measured = varies & (edges != np.floor(edges)).any(axis=0)
    return np.asarray(far & (measured | ~np.isin(code, ORDINARY_NUMBERS)))


def _running_max(series: Runs, values: Singles, carried: Singles) -> Singles:
    # As integers in the same order, with each series above the last, one pass serves them all.
    bits = np.maximum(values, series.spread(carried)).view(np.int32)
    ordered = bits ^ ((bits >> 31) & 0x7FFF_FFFF)
    floors = series.spread(np.arange(len(carried)) << 32)
    most = (np.maximum.accumulate(floors + ordered) - floors).astype(np.int32)
    return np.asarray((most ^ ((most >> 31) & 0x7FFF_FFFF)).view(np.float32))
