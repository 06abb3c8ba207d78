"""The order of work at the end of each hop, the tests of several features, and the events."""

from dataclasses import astuple, dataclass, field
from itertools import combinations
from math import floor, hypot, isnan, log2, nan, sqrt

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.calibrated.thresholds import UPDATES
from swcpd_stream.detection.sliced import directions
from tests.support.calibrated_oracle.feature import Feature, Scores, Window
from tests.support.calibrated_oracle.samples import (
    Baseline,
    Updates,
    fisher,
    moments,
    present,
    summarise,
    threshold,
)
from tests.support.calibrated_oracle.sensor import typical_period, without_falls
from tests.support.calibrated_oracle.verdict import Blame, Verdict, find_onset

SECOND = 1e6


@dataclass
class Found:
    scores: list = field(default_factory=list)  # The best of each full window.
    changes: list = field(default_factory=list)  # Onset, deciding reading, and what is blamed.
    episodes: list = field(default_factory=list)  # Feature, kind, whether it ended, and its index.


@dataclass
class DeviceScores:
    features: list
    pairs: dict
    sliced: float

    @property
    def best(self):
        alone = (score for own in self.features for score in astuple(own))
        return min(max(self.sliced, *alone, *self.pairs.values()), c.LARGEST_SCORE)

    def raise_to(self, other):
        both = zip(self.features, other.features, strict=True)
        self.features = [Scores(*map(max, astuple(own), astuple(theirs))) for own, theirs in both]
        self.pairs = {pair: max(score, other.pairs[pair]) for pair, score in self.pairs.items()}
        self.sliced = max(self.sliced, other.sliced)


def run_oracle(values, times, counters, names, settings):
    """values, counters: (readings, features). times: (readings,), in microseconds or NaN."""
    device = Device(names, settings)
    for end in range(device.hop, len(values) + 1, device.hop):
        device.follow(values[:end], times[:end], counters[end - 1])
    return device.found


class Device:
    def __init__(self, names, settings):
        self.settings, self.found, window = settings, Found(), settings.window
        self.window, self.half, self.hop = window, window // 2, window // c.HOPS_A_WINDOW
        self.tail = min(self.hop / 2 / settings.false_alarm_every / c.FAMILIES, 0.01)
        self.feature_tail = self.tail / len(names)
        self.features = [Feature(name, window) for name in names]
        self.sparse = [SparseWatch(self, feature) for feature in self.features]
        self.pairs = {pair: Baseline() for pair in combinations(range(len(names)), 2)}
        count = (settings.projections or c.DEFAULT_PROJECTIONS) if len(names) > 1 else 0
        self.projections = [
            (along, Baseline()) for along in directions(names, count, settings.seed).T
        ]
        self.updates, self.span_baseline, self.scatter = Updates(), Baseline(), Baseline(1.0)
        self.near_miss, self.holdoff_until, self.unsettled_until = False, 0, 0
        self.last_direction, self.last_shift, self.references = {}, {}, {}

    def follow(self, values, times, counters):
        self.values, self.times, self.end = values, times, len(values)
        for feature, own, belief in zip(self.features, values.T, counters, strict=True):
            feature.signal.follow(own[-self.hop :], self.end, belief)
            episodes = feature.faults.follow(own, feature.signal)
            self.found.episodes += [(feature.name, *episode) for episode in episodes]
        windows = self._windows(back=0)
        self._learn(windows)
        scores = self._score(windows, back=0)
        near = scores.best >= c.NEAR_MISS
        if near or self.near_miss:
            scores.raise_to(self._score(self._windows(self.hop // 2), self.hop // 2))
        self.near_miss = near
        if self.end >= self.window:
            self.found.scores.append(scores.best)
        listed = self._decide(windows, scores) if scores.best >= 1 else []
        for feature, window in zip(self.features, windows, strict=True):
            if feature.name in self.settings.max_drift:
                shifted = any(one.name == feature.name and one.kind == "level" for one in listed)
                self._follow_drift(feature, window, shifted)

    def _recent(self, series, back=0):
        """A window and the reading before it."""
        own = series[: self.end - back][-self.window - 1 :]
        return np.concatenate([np.full(self.window + 1 - len(own), nan), own])

    def _windows(self, back):
        windows, times = [], self._recent(self.times, back)
        for feature, own in zip(self.features, self.values.T, strict=True):
            usable = self.end >= self.window and not feature.faults.holds_freeze
            windows.append(Window(*feature.signal.tested(self._recent(own, back), times), usable))
        return windows

    def _span(self, back=0):
        times = self._recent(self.times, back)
        return np.nan_to_num(times[-1] - times[1])

    def stretch(self, back=0):
        return min(max(2 * self._span(back) / max(self.span_baseline.delayed, 1) - 1, 1), 1e6)

    def _learn(self, windows):
        for feature, watch, window, own in zip(
            self.features, self.sparse, windows, self.values.T, strict=True
        ):
            feature.learn(window, sparse=watch.follow(own))
        for pair, baseline in self.pairs.items():
            weights = [self.features[place].updates.weight for place in pair]
            change = relation_change(*(windows[place] for place in pair))
            baseline.update(
                change, c.CORRELATION_VARIANCE / self.half, min(weights) and max(weights)
            )
        self.updates.add(self.end >= self.window)
        for along, baseline in self.projections:
            baseline.update(
                project(windows, along), c.SHIFT_VARIANCE / self.half, self.updates.weight
            )
        self.span_baseline.update(self._span(), 1, self.updates.weight)
        warm_for, weight = self.updates.delayed - c.WARM_UPDATES, 0
        if warm_for >= 0:
            weight = c.SLICED_RECENCY / (warm_for + c.SLICED_PRIOR_UPDATES + c.SLICED_RECENCY)
        self.scatter.update(min(self._mean_slice(windows) - 1, c.UPDATE_CAP) ** 2, 0, weight)

    def _mean_slice(self, windows):
        """The sliced Wasserstein score, each slice in units of its baseline."""
        usable = [(f, w) for f, w in zip(self.features, windows, strict=True) if w.usable]
        warm = [(f, w) for f, w in usable if f.n_updates >= c.WARM_UPDATES]
        slices = [(w.slice, f.known["slice"], c.SLICE_MEAN / w.size, 1) for f, w in warm]
        if len(warm) == len(usable):
            slices += [
                (
                    project(windows, along),
                    own.delayed,
                    c.SHIFT_VARIANCE / self.half,
                    c.PROJECTION_WEIGHT,
                )
                for along, own in self.projections
            ]
        score = sum(weight * value / max(mean, least) for value, mean, least, weight in slices)
        live = sum(weight * mean / max(mean, least) for _, mean, least, weight in slices)
        return score / max(live, 1)

    def _score(self, windows, back):
        own = list(zip(self.features, windows, strict=True))
        alone = [f.score(w, self.feature_tail, self.stretch(back)) for f, w in own]
        pairs = dict.fromkeys(self.pairs, 0)
        for pair, baseline in self.pairs.items():
            both = [own[place] for place in pair]
            if all(f.is_watched(w) for f, w in both):
                moving = max(min(min(w.old.active, w.new.active) * w.size for _, w in both), 1)
                limit = max(f.limits(self.tail / len(pairs))[0] for f, _ in both)
                mean = max(baseline.delayed, c.CORRELATION_VARIANCE / moving)
                pairs[pair] = relation_change(*(w for _, w in both)) / (mean * limit)
        # The sliced score's thresholds lie on a grid, and are rounded to the safe side.
        variance = c.SLICED_MARGIN * max(self.scatter.delayed * (1 + self.scatter.delayed), 1e-6)
        shape = 2 ** min(max(floor(-4 * log2(variance)) / 4, -2), 7.75)
        limit = threshold(self.tail, UPDATES[self.updates.delayed >= UPDATES][-1], shape)
        return DeviceScores(alone, pairs, self._mean_slice(windows) / limit)

    def _decide(self, windows, scores):
        """Gives the features of the event, if there is one."""
        if self.end < self.holdoff_until:
            return []
        onset, sharp = find_onset(windows, scores)
        moved = any(max(own.level, own.step, own.jump) >= 1 for own in scores.features)
        wait = round((c.LEVEL_SETTLE if moved else c.SETTLE) * self.window)
        if self.window - onset < max(wait, c.FEWEST_READINGS):
            return []
        listed, settings = [], self.settings
        for blame, feature in zip(
            Verdict(self, windows, scores, onset).blames, self.features, strict=True
        ):
            blame.rescale(self._per_second(feature))
            limited = settings.min_effect or settings.feature_min_effect.get(blame.name)
            if blame.evidence and blame.matters(settings) and not (limited and onset < self.hop):
                listed.append(blame)
        carrying = [blame for blame in listed if blame.decisive]
        if not carrying:
            return []

        first, is_event = self.end - self.window + onset, False
        if self.end > self.unsettled_until or sharp or not all(map(self._goes_on, carrying)):
            repeats = {blame.name: self._count_repeats(blame) for blame in listed}
            is_event = any(repeats[blame.name] < c.CYCLE_REPEATS for blame in carrying)
            self.holdoff_until = first + round(c.HOLDOFF * self.window)
            self.last_direction = {blame.name: direction(blame) for blame in listed}
        self.unsettled_until = max(self.end, self.holdoff_until) + self.half
        if is_event:
            self.report(first, sorted(listed, key=lambda blame: -blame.evidence))
        return listed if is_event else []

    def report(self, first, blames):
        self.found.changes.append((first, self.end - 1, blames[: self.settings.top]))

    def _per_second(self, feature):
        period = typical_period(self._recent(self.times))
        return SECOND / period if feature.signal.is_counter and period else 1

    def _goes_on(self, blame):
        """Whether this is the aftermath of the feature's last change."""
        earlier, later = self.last_direction.get(blame.name, ("", 0)), direction(blame)
        settles = earlier[0] == "shift" and later == ("scatter", -1)
        was_noise = earlier == ("scatter", 1) and later[0] == "shift"
        return earlier == later or settles or was_noise

    def _count_repeats(self, blame):
        """How often in a row the feature has made this very shift before."""
        shift = np.array(blame.means if blame.kind == "level" else (nan, nan))
        last, last_at, repeats = self.last_shift.get(blame.name, (nan, 0, 0))
        alike = (np.abs(shift - last) < c.REPEAT_TOLERANCE * abs(shift[1] - shift[0])).all()
        repeats = (
            repeats + 1 if alike and self.end - last_at <= c.REPEAT_WINDOWS * self.window else 0
        )
        self.last_shift[blame.name] = shift, self.end, repeats
        return repeats

    def _follow_drift(self, feature, w, shifted):
        limit, old, new, factor = self.settings.max_drift[feature.name], w.old, w.new, 1
        is_rate = feature.signal.is_counter and max(old.level, new.level) * self.half > limit
        if is_rate:
            factor = self._per_second(feature)
        elif feature.signal.is_counter:  # It rises so slowly that it is creep itself.
            own = self._recent(self.values[:, self.features.index(feature)])[1:]
            old, new = map(summarise, np.split(own, 2))
        level, spread, was_rate, since = self.references.get(feature.name, (nan, nan, False, 0))
        warm_up = (-(-self.window // self.hop) + c.WARM_UPDATES + 1) * self.hop
        if shifted:
            self.references[feature.name] = nan, nan, is_rate, self.end + self.window
        elif w.usable and self.end >= max(since, warm_up):
            offsets = old.level * factor - level, new.level * factor - level
            error = hypot(min(old.spread, new.spread) * factor, spread) / sqrt(self.half)
            far = max(min(offsets), -max(offsets)) >= max(limit, c.DRIFT_ERRORS * error)
            unset, now = (
                isnan(level) or is_rate != was_rate,
                (new.level * factor, new.spread * factor),
            )
            if far and not unset:
                blame = Blame(feature.name, w.resolution * factor, 1, True, "drift")
                blame.means, blame.stds = (level, now[0]), (spread, now[1])
                self.report(self.end - self.window, [blame])
            if far or unset:
                self.references[feature.name] = *now, is_rate, self.end


def direction(blame):
    return "scatter" if blame.kind == "spread" else "shift", np.sign(blame.effect)


def project(windows, along):
    shifts = [min(max(w.shift * w.unit, -1e6), 1e6) for w in windows]
    return (along @ shifts) ** 2


def relation_change(first, second):
    """The squared change of Fisher's transform. A missing value counts as its half's level."""

    def transformed(half):
        x, y = (
            np.nan_to_num(w.clipped[half] - (w.old, w.new)[half].level) for w in (first, second)
        )
        return fisher(x @ y / (sqrt(x @ x) * sqrt(y @ y))) if x.any() and y.any() else 0

    return (transformed(1) - transformed(0)) ** 2 if first.usable and second.usable else 0


class SparseWatch:
    """A feature that comes too rarely to fill a window is watched on its own last values."""

    def __init__(self, device, feature):
        self.device, self.feature, self.baseline = device, feature, Baseline()
        self.indices, self.last_dense, self.n_updates, self.quiet = [], 0, 0, 0

    def follow(self, values):
        """Gives whether the feature is sparse."""
        device = self.device
        enough = min(max(device.window // 4, c.DENSE_VALUES[0]), c.DENSE_VALUES[1])
        if len(present(values[-device.window :])) >= enough:
            self.last_dense = device.end
            return False
        sparse = device.end - self.last_dense >= c.SPARSE_WINDOWS * device.window
        for index in range(device.end - device.hop, device.end):
            if not isnan(values[index]):
                self.indices.append(index)
                blame = self._test(values, self.indices[-2 * c.SPARSE_SIDE - 1 :])
                if (
                    blame
                    and sparse
                    and self.quiet >= 2 * c.SPARSE_SIDE
                    and blame.matters(device.settings)
                ):
                    device.report(self.indices[-c.SPARSE_SIDE], [blame])
                self.quiet = 0 if blame else self.quiet + 1
        return sparse

    def _test(self, values, indices):
        if len(indices) <= 2 * c.SPARSE_SIDE:
            return None
        signal, seconds = self.feature.signal, np.diff(self.device.times[indices]) / SECOND
        periods = seconds if (seconds > 0).all() else np.diff(indices)
        if periods.max() > c.SPARSE_GAP * np.median(periods):
            return None
        tested, resolution = values[indices[1:]], signal.resolution
        if signal.is_counter:
            tested = without_falls(np.diff(values[indices])) / periods
            finest = c.RATE_RESOLUTION * np.fmax.reduce(tested)
            resolution = max(min(resolution, 1) / np.median(periods), finest)
        if signal.counter_changed:
            self.n_updates = 0
        if signal.counter_changed or np.isnan(tested).any():
            return None

        old, new = np.split(tested, 2)
        shift, mean = np.median(new) - np.median(old), self.baseline.means[-1]
        self.n_updates = min(self.n_updates + 1, c.SPARSE_OVERLAP * c.MEMORY)
        self.baseline.update(shift**2, min(np.ptp(old), np.ptp(new)) ** 2, 1 / self.n_updates)
        worth = (self.n_updates - 1) // c.SPARSE_OVERLAP
        needed = (
            threshold(self.device.feature_tail, worth) * mean
            + (signal.quiet_shift * resolution) ** 2
        )
        gap = max(new.min() - old.max(), old.min() - new.max(), 0)
        if (
            worth < c.WARM_UPDATES
            or not gap
            or min(abs(shift), gap / c.SPARSE_CLEARANCE) ** 2 < needed
        ):
            return None
        means, stds = zip(
            *(moments(side, resolution, abs(shift)) for side in (old, new)), strict=True
        )
        return Blame(self.feature.name, resolution, 1, True, "level", means, stds)
