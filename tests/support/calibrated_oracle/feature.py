"""What is measured of one feature in a window, what is learnt from that, and how it is scored."""

from collections import defaultdict
from dataclasses import dataclass
from math import inf, log, log2, sqrt

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from tests.support.calibrated_oracle.samples import (
    Baseline,
    Updates,
    clipped,
    present,
    summarise,
    threshold,
)
from tests.support.calibrated_oracle.sensor import Faults, Signal


class Contrast:
    """Two samples of a feature: the halves of a window, or the sides of an onset."""

    def __init__(self, before, after, resolution, usable):
        self.samples = before, after
        old, new = self.old, self.new = summarise(before), summarise(after)
        self.resolution = max(resolution, c.ROUNDING * abs(old.level) + c.SMALLEST_MOVE)
        self.rounding = c.ROUNDING_SPREAD * self.resolution
        self.usable = usable and min(old.count, new.count) >= c.FEWEST_READINGS
        self.size = max(2 * old.count * new.count / max(old.count + new.count, 1), 1)
        self.shift, self.widening = new.level - old.level, new.spread - old.spread
        self.log_ratio = log((new.spread + self.rounding) / (old.spread + self.rounding))
        self.calmer, self.wilder = sorted([old.spread**2, new.spread**2])


class Window(Contrast):
    def __init__(self, values, resolution, usable):
        half = len(values) // 2
        super().__init__(values[:half], values[half:], resolution, usable)
        self.values, self.own_resolution, self.sound = values, resolution, usable
        self.unit = self.usable / sqrt((self.calmer + self.wilder) / 2 + 2 * self.resolution**2)
        self.slice = (self.shift**2 + self.widening**2) * self.unit**2
        self.clipped = [clipped(sample) for sample in self.samples]

        moves = [np.abs(present(np.diff(sample))) for sample in self.clipped]
        self.largest_moves = [max(own, default=0) * self.usable for own in moves]
        old, new = (sqrt(own @ own / max(len(own), 1)) * self.unit + 1e-6 for own in moves)
        slope = c.SLOPE_ROUGHNESS / half * (self.old.spread + self.new.spread) / 2
        smooth = (slope + self.rounding) * self.unit
        self.log_roughness = log((new + smooth) / (old + smooth)) ** 2
        self.log_roughness *= min(map(len, moves)) / (half - 1)
        self.smoothness = 2 * (min(self.old.spread / old, self.new.spread / new) * self.unit) ** 2


@dataclass
class Scores:
    """1 is the threshold."""

    level: float = 0
    spread: float = 0
    roughness: float = 0
    jump: float = 0
    step: float = 0


class Feature:
    def __init__(self, name, window):
        self.name, self.half = name, window // 2
        self.signal, self.faults = Signal(window), Faults(window)
        self.baselines = defaultdict(Baseline)
        self.updates, self.varying_updates = Updates(), Updates()
        self.peak_depth, self.calm_hops = 2**16, [0, 0, 0]

    def learn(self, w, sparse):
        """Update the baselines, and note what this hop's windows are judged by."""
        idle = w.old.level == 0 and w.old.spread == 0
        restart = self.signal.counter_changed and not idle
        self.updates.add(w.usable, restart)
        self.varying_updates.add(w.usable and w.calmer > 0, restart)
        weight, size = self.updates.weight, w.size

        white = (2 * w.calmer + w.rounding**2) / size  # The squared shift of white noise.
        ratio = min(w.shift**2 / white, c.LARGEST_VARIANCE_RATIO * size)
        young = weight * c.HOPS_A_WINDOW >= 1 and w.calmer > 0 and size >= c.KNOWN_NOISE_READINGS
        is_flag = w.resolution == 1 and max(w.old.level, w.new.level) <= 1
        implied = min(max(w.smoothness**2, 1), size)  # The ratio that smooth halves promise.
        least = white if w.calmer > 0 else 0
        level = ratio * white if young else w.shift**2
        for name, update in {
            "level": (level, max(least * implied, is_flag / c.UPDATE_CAP), weight),
            "log_spread": (w.log_ratio**2, c.LOG_SPREAD_VARIANCE / size, weight),
            "spread": (w.widening**2, least, weight),
            "roughness": (w.log_roughness, c.LOG_ROUGHNESS_VARIANCE / size, weight),
            "slice": (w.slice, c.SLICE_MEAN / size, weight),
            "ratio": (ratio, implied, self.varying_updates.weight),
            "size": (size, size, weight),
            "noise": (w.calmer, w.calmer, weight and max(weight, 1 / c.NOISE_MEMORY)),
        }.items():
            self.baselines[name].update(*update)

        known = self.known = {name: baseline.delayed for name, baseline in self.baselines.items()}
        self.trending = known["ratio"] > c.TRENDING
        if self.trending:
            prior = 2 * c.PRIOR_UPDATES / (self.updates.delayed + c.PRIOR_UPDATES)
            noise = min(w.calmer, known["noise"])
            known["level"] = max(known["level"], prior * implied * 2 * noise / size)
        self.n_updates = 0 if sparse else self.updates.delayed

        self.peak = 2 ** (-self.peak_depth / c.PEAK_MEMORY)
        depth = round(-c.PEAK_MEMORY * log2(max(w.largest_moves[0], c.SMALLEST_MOVE)))
        self.peak_depth = min(self.peak_depth + w.usable, depth)
        refreshes = 0 if self.signal.is_counter else self.signal.lone_moves
        held = refreshes >= c.HELD_MOVES[0] and self.peak > c.UNEVEN_MOVES * w.resolution
        margin = c.HELD_MARGIN[0] + c.HELD_MARGIN[1] / max(refreshes, 1)
        self.least_shift = held and self.peak * margin
        if refreshes and self.signal.moving_hops <= c.HELD_MOVES[0] and self.signal.is_measured:
            self.least_shift = max(self.peak * margin, c.DIGIT_SHARE * abs(self.signal.value))

        self.calm = self.calm_hops[-3] >= c.CALM_HOPS
        self.calm_hops.append(self.calm_hops[-1] + w.usable if ratio <= c.CALM_RATIO else 0)

    def limits(self, tail):
        """The threshold for its baselines, and for a size that is known without learning."""
        return threshold(tail, self.n_updates), threshold(tail, c.MEMORY)

    def is_watched(self, w):
        return w.usable and self.n_updates >= c.WARM_UPDATES and abs(w.shift) >= self.least_shift

    def score(self, w, tail, stretch):
        if not self.is_watched(w):
            return Scores()
        scores = Scores(*self.level_and_spread(w, tail, stretch))
        limit, settled = self.limits(tail)
        active = min(w.old.active, w.new.active)
        floor = settled * c.LOG_ROUGHNESS_VARIANCE / (self.half * active**2 + 1e-9)
        scores.roughness = w.log_roughness / max(limit * self.known["roughness"], floor)
        if self.trending:
            known_move = max(self.peak, 2 * w.resolution)
            scores.jump = (max(w.largest_moves) / known_move) ** 2 / (c.JUMP_FACTOR * limit)
            if self.calm and scores.level < 1 and w.size >= c.KNOWN_NOISE_READINGS:
                chance = limit * c.CALM_SLACK * 2 * w.calmer / w.size
                scores.step = w.shift**2 / (chance + (c.LEAST_DIGIT_SHIFT * w.resolution) ** 2)
        return scores

    def level_and_spread(self, w, tail, stretch):
        """stretch: how much more time than usual the window spans."""
        if not self.is_watched(w):
            return 0, 0
        known, size, (limit, settled) = self.known, w.size, self.limits(tail)
        limit *= max(known["size"] / size, 1) * sqrt(max(self.half / size, 1))
        ratio = max(known["ratio"], 1)

        # The level's baseline follows the noise at hand, down and up.
        ceiling = c.NOISE_SLACK * ratio**2 * 2 * (w.wilder + w.resolution**2) / size
        baseline = min(known["level"], ceiling if size >= c.KNOWN_NOISE_READINGS else inf)
        noise = c.SLOW_FOLLOWING * min(w.calmer, known["noise"]) if self.trending else w.calmer
        baseline = max(baseline, c.NOISE_FOLLOWING * ratio * 2 * noise / size)
        trend = 1 - c.TRENDING / ratio
        baseline *= 1 + trend * (stretch**2 - 1) if self.trending else c.WHITE_RELIEF
        digits = self.signal.quiet_shift if w.calmer < w.rounding**2 else c.LEAST_SHIFT
        least = (digits * w.resolution) ** 2
        floor = settled * (w.calmer + w.wilder) / (2 * size)
        level = w.shift**2 / (max(limit * baseline, floor) + least)

        if self.trending and w.widening**2 <= c.NOTABLE_SPREAD * baseline:
            return level, 0
        active = max(w.old.active, w.new.active, 1 / size)
        floor = settled * c.LOG_SPREAD_VARIANCE / (size * active**3)
        by_ratio = w.log_ratio**2 / max(limit * known["log_spread"], floor)
        floor = c.SPREAD_VARIANCE * w.old.spread**2 / size + (w.new.spread * (1 - active)) ** 2
        by_difference = w.widening**2 / max(limit * known["spread"], settled * floor + least)
        return level, max(by_ratio, by_difference / c.SPREAD_DIFFERENCE_MARGIN)
