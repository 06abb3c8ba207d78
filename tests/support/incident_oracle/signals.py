"""One feature's readings, and the blocks that sum them up."""

from dataclasses import dataclass, field
from math import inf, isnan, nan

from swcpd_stream.detection.counters import RESET_SHARE, SLIGHT_SHARE
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import RATE_ROUNDING


def known(numbers):
    return [number for number in numbers if not isnan(number)]


def clip(number, least, most):
    return nan if isnan(number + least + most) else min(max(number, least), most)


@dataclass
class Block:
    low: list
    high: list
    time: int | None
    minute: int | None  # Of the local week.
    readings: list  # By feature, as is the next.
    steps: list
    outside: set = field(default_factory=set)  # The features that must not be learnt.

    def extremes(self, place):
        readings = known(self.readings[place])
        return min(readings, default=nan), max(readings, default=nan)

    @property
    def middle(self):
        return [(a + b) / 2 if a <= b else nan for a, b in zip(self.low, self.high, strict=True)]


class Feature:
    def __init__(self, name):
        self.name = name
        self.is_counter, self.clock = False, 0
        self.last_score, self.out_for, self.plainly_out = 0, 0, -inf
        self.forget_habits()
        self.forget_signal()

    def forget_habits(self):
        self.habit, self.recurrences, self.last_blame, self.ended_in = False, 0, 0, -inf
        self.routine, self.unmissed_until = (-inf, -inf, 0, False), [0, 0]

    def forget_signal(self):
        self.last = self.previous = self.last_rise = self.count = nan
        self.finest = self.smallest_move = inf

    def signal(self, value, clock, period):
        """The value, or a counter's rate."""
        if isnan(value) or not self.is_counter:
            return value
        before, last_rise, rise = self.count, self.last_rise, value - self.count
        seconds = (clock - self.clock if clock > self.clock else period) / c.SECOND
        self.count, self.clock, self.last_rise = value, clock, rise
        if rise >= 0 and last_rise >= 0 and abs(rise - last_rise) > RATE_ROUNDING * rise:
            self.finest = min(self.finest, abs(rise - last_rise) / seconds)
        reset = before > 0 and value < RESET_SHARE * before
        glitch = rise > 0 if last_rise < 0 else 0 < -rise < SLIGHT_SHARE * abs(before)
        return nan if reset or glitch else rise / seconds

    def step(self, signal, after_gap):
        step, self.previous = signal - self.previous, signal
        return nan if after_gap else step

    def summarise(self, signals):
        """The second smallest and second largest."""
        values = known(signals)
        pool = sorted(known([*values, self.last]) if len(values) == 1 else values)
        for value in values:
            if value != self.last and not isnan(self.last) and not self.is_counter:
                self.finest = min(self.finest, abs(value - self.last))
            self.last = value
        return (pool[1], pool[-2]) if len(pool) > 1 else (nan, nan)
