"""`angle`: let a feature in degrees pass north without a jump of 360.

Each reading is given the number of turns that brings it nearest to the device's heading, the
circular mean of its last few readings. Unwrapping from reading to reading would not do: a single
wild one could add a turn for good.
"""

from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.pool import FeatureTable, Names
from swcpd_stream.detection.results import Change, FeatureChange, Moments
from swcpd_stream.detection.table import Column, Rows, Table
from swcpd_stream.monitor.fleet import FeatureStage
from swcpd_stream.monitor.placement import Placed
from swcpd_stream.monitor.snapshot import Arrays
from swcpd_stream.monitor.stream import Mask, Runs
from swcpd_stream.settings.model import Profile, fits

Degrees = NDArray[np.float64]

TURN = 360
PERIOD = 16  # Readings from one heading to the next.
UNIT = 2**20  # Sines and cosines are summed as whole numbers, so that batch splits cannot show.
# A shorter mean vector has no direction: of evenly spread readings, it passes this once in 55.
SHORTEST_MEAN = 0.5


class Angles(FeatureStage[FeatureTable]):
    """Each angle's first value, its heading, and the sums that will give the next heading."""

    section = "angles"

    def applies_to(self, profile: Profile) -> bool:
        return bool(profile.angle)

    def make_pool(self, profile: Profile, width: int) -> FeatureTable:
        columns = {
            "in_period": Column("<i8"),
            "first": Column("<f8", (width,), np.nan, (0,)),
            "heading": Column("<f8", (width,), np.nan, (0,)),
            "sums": Column("<i4", (width, 3), 0, (0,)),  # Of cosines, sines and ones.
        }
        return FeatureTable(width, Table(columns))

    def outdated(self, profile: Profile, features: Names, stored: Arrays) -> set[str]:
        followed = np.ravel(~np.isnan(stored["first"]).all(axis=0)) if stored else ()
        return angles_among(features, profile) ^ set(compress(features, followed))

    def unwrap(self, placed: Placed) -> Placed:
        group, stream, values = placed
        if group not in self.pools:
            return placed
        table, is_angle = self.pools[group].table, self._is_angle(placed)
        degrees = np.where(is_angle, values, np.nan)
        in_period = table["in_period"][self.rows(stream.runs.slots)]
        for part, positions in stream.periods(in_period, PERIOD):
            rows = self.rows(part.runs.slots)
            degrees[positions] = _follow(table, rows, part.runs, degrees[positions])
        return placed._replace(values=np.where(is_angle, degrees, values))

    def without_turns(self, placed: Placed) -> Placed:
        """For a long memory, in which a vane that has gone full circle is back where it was."""
        group, stream, values = placed
        if group not in self.pools:
            return placed
        first = self.pools[group].table["first"][self.rows(stream.slots)]
        folded = np.where(self._is_angle(placed), _nearest(values, first), values)
        return placed._replace(values=folded)

    def _is_angle(self, placed: Placed) -> Mask:
        is_angle = np.zeros(placed.values.shape, bool)
        for features, members in self.fleet.by_feature_set(placed.stream.slots):
            angles = angles_among(features.names, self.fleet.profiles[features.profile])
            is_angle[members] = [name in angles for name in features.names]
        return is_angle


def angles_among(names: Names, profile: Profile) -> set[str]:
    return {name for name in names for pattern in profile.angle if fits(name, pattern)}


def on_the_compass(change: Change, angles: set[str]) -> Change:
    """The same change, with the means of its angles from 0 to 360."""

    def folded(feature: FeatureChange) -> FeatureChange:
        if feature.name not in angles or feature.rate_per:
            return feature
        before, after = (Moments(m.mean % TURN, m.std) for m in (feature.before, feature.after))
        return replace(feature, before=before, after=after)

    return replace(change, features=tuple(map(folded, change.features))) if angles else change


def _follow(table: Table, rows: Rows, runs: Runs, degrees: Degrees) -> Degrees:
    """Unwrap readings of one period, and take a new heading where they end it."""
    present = ~np.isnan(degrees)
    positions = np.where(present, np.arange(len(degrees))[:, None], runs.spread(runs.last)[:, None])
    earliest = np.take_along_axis(degrees, np.minimum.reduceat(positions, runs.first), axis=0)
    for name in ("first", "heading"):
        table[name][rows] = np.where(np.isnan(table[name][rows]), earliest, table[name][rows])
    unwrapped = _nearest(degrees, np.repeat(table["heading"][rows], runs.counts, axis=0))

    radians = np.radians(np.where(present, degrees, 0))
    terms = np.stack([np.cos(radians), np.sin(radians), present], axis=-1) * present[..., None]
    table["sums"][rows] += np.add.reduceat(np.rint(terms * UNIT), runs.first).astype(np.int32)
    table["in_period"][rows] += runs.counts

    ended = rows[table["in_period"][rows] == PERIOD]
    (x, y, count), heading = np.moveaxis(table["sums"][ended], -1, 0), table["heading"][ended]
    mean = _nearest(np.degrees(np.arctan2(y, x)), heading)
    table["heading"][ended] = np.where(np.hypot(x, y) > SHORTEST_MEAN * count, mean, heading)
    table["sums"][ended] = table["in_period"][ended] = 0
    return unwrapped


def _nearest(degrees: Degrees, heading: Degrees) -> Degrees:
    return np.asarray(degrees + TURN * np.rint(heading / TURN - degrees / TURN))
