"""One feature's readings, and the blocks that sum them up."""

from dataclasses import dataclass
from math import inf, isnan, nan

from swcpd_stream.detection.incidents import constants as c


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
    readings: list  # By feature.
    outside: bool = False

    @property
    def middle(self):
        return [(a + b) / 2 if a <= b else nan for a, b in zip(self.low, self.high, strict=True)]


class Feature:
    def __init__(self, name):
        self.name = name
        self.is_counter = self.is_gauge = False
        self.rises, self.count, self.clock = 0, nan, 0
        self.last_score = self.last_blame = self.recurrences = 0
        self.ended_in = self.accepted_in = -inf
        self.forget_signal()

    def forget_signal(self):
        self.last = self.last_rise = nan
        self.finest = self.smallest_move = inf

    def signal(self, value, clock, period):
        """The value, or a counter's rate."""
        if isnan(value) or self.is_gauge:
            return value
        rise, elapsed = value - self.count, clock - self.clock
        if rise < 0:
            self.rises -= c.RESET_COST if self.count > 0 and 2 * value < self.count else c.FALL_COST
        self.rises += rise > 0
        self.count, self.clock = value, clock
        if not self.is_counter:
            return value
        if not rise >= 0:
            return nan
        seconds = (elapsed if elapsed > 0 else period) / c.SECOND
        if abs(rise - self.last_rise) > c.RATE_ROUNDING * rise:
            self.finest = min(self.finest, abs(rise - self.last_rise) / seconds)
        self.last_rise = rise
        return rise / seconds

    def summarise(self, signals):
        """The second smallest and second largest."""
        values = known(signals)
        pool = sorted(known([*values, self.last]) if len(values) == 1 else values)
        for value in values:
            if value != self.last and not isnan(self.last) and not self.is_counter:
                self.finest = min(self.finest, abs(value - self.last))
            self.last = value
        return (pool[1], pool[-2]) if len(pool) > 1 else (nan, nan)
