"""What a feature's readings tell of its sensor: its resolution, its rate, if it has failed."""

from math import inf, isnan, log2, nan

import numpy as np

from swcpd_stream.detection.calibrated import constants as c
from swcpd_stream.detection.counters import COUNTER, MAYBE
from tests.support.calibrated_oracle.samples import differences, present, upper_median


def _is_round(value):
    """Whether it has three digits at most, of which the third is whole, or 5."""
    size, digits = abs(value), f"{abs(value):.2e}"
    is_short = abs(size - float(digits)) <= c.SINGLE_ROUNDING * size
    return isnan(value) or (is_short and (size >= 100 or digits[3] in "05"))


class Signal:
    """Follows the moves from reading to reading, a hop at a time."""

    def __init__(self, window):
        self.window, self.value, self.is_measured = window, nan, False
        self.last_move = self.moving_hops = self.lone_moves = 0
        self.grade, self.resolution, self.is_counter = inf, 0, False

    def follow(self, fresh, end, belief):
        moves, before = [], self.value  # Of each move: its index, from, and to.
        for index, value in enumerate(fresh, end - len(fresh)):
            if abs(value - self.value) > 0:
                moves.append((index, self.value, value))
            self.value = self.value if isnan(value) else value

        still_for = (end - self.last_move) / self.window
        if moves:
            is_round = all(map(_is_round, (before, self.value)))
            self.is_measured = len(moves) <= max(len(fresh) // 4, 1) and not is_round
        measured = self.is_measured
        self.lone_moves += len(moves) == 1 and (still_for <= c.HELD_GAPS[0] or measured)
        self.lone_moves = min(self.lone_moves, c.HELD_MOVES[1])
        if (len(moves) > 1 and not measured) or still_for > c.HELD_GAPS[1]:
            self.lone_moves = 0

        if moves:
            self.last_move, self.moving_hops = moves[-1][0], self.moving_hops + 1
            smallest = round(c.RESOLUTION_GRADES * log2(min(abs(b - a) for _, a, b in moves)))
            self.grade = min(self.grade + c.RESOLUTION_GRADES // c.RESOLUTION_MEMORY, smallest)
            self.resolution = 2 ** (self.grade / c.RESOLUTION_GRADES)
        self.counter_changed = self.is_counter != (belief >= COUNTER)
        self.is_counter, self.may_count = belief >= COUNTER, belief >= MAYBE

    @property
    def quiet_shift(self):
        """The least change of level where the feature stands still, in resolutions."""
        if self.is_counter:
            return c.LEAST_SHIFT
        if self.may_count and self.resolution <= 1:
            return c.LEAST_TICKS
        slight = self.resolution < c.DIGIT_SHARE * abs(self.value)
        if self.moving_hops >= c.HABITUAL_HOPS:
            is_digit = slight or self.resolution < 1
        else:
            is_digit = slight and (self.resolution <= 1 or self.is_measured)
        return c.LEAST_DIGIT_SHIFT if is_digit else c.LEAST_SHIFT

    def tested(self, values, times):
        """The window and its resolution, from one reading more. A counter gives its rises."""
        if not self.is_counter:
            return values[1:], self.resolution
        known = ~np.isnan(values)
        rises = without_falls(differences(values))[1:]
        readings = differences(np.where(known, np.arange(len(values)), nan))[1:]
        periods = differences(np.where(known, times, nan))[1:]
        rates = rises / readings
        if (np.diff(times) > 0).all():
            timed = rises / periods * typical_period(times)
            rates = timed if dispersion(timed) < dispersion(rates) else rates
        noise = c.ROUNDING * max(np.abs(present(values)), default=0)
        grain = min((gap for gap in np.abs(np.diff(rises)) if gap > noise), default=inf)
        finest = np.fmax(noise, c.RATE_RESOLUTION * upper_median(rates))
        return rates, max(min(grain, self.resolution), finest)


def without_falls(rises):
    """A fall is no rate, and nor is the rise that may make up for it."""
    result, fell = rises.copy(), False
    for place, rise in enumerate(rises):
        if not isnan(rise):
            result[place], fell = nan if fell or rise < 0 else rise, rise < 0
    return result


def dispersion(rates):
    return np.nansum(np.abs(rates - upper_median(rates))) / max(np.nansum(rates), c.SMALLEST_MOVE)


def typical_period(times):
    periods = np.nan_to_num(np.diff(times))
    return upper_median(periods) or periods.mean()


class Faults:
    """Whether a feature is missing or stuck, and whether a freeze lies in its window."""

    def __init__(self, window):
        self.hop = window // c.HOPS_A_WINDOW
        self.history = window + self.hop // 2
        self.shortest = min(max(3 * self.hop // 4, c.FROZEN_READINGS[0]), c.FROZEN_READINGS[1])
        self.missing = self.stuck = self.frozen = self.in_range = False
        self.last_frozen, self.last_move, self.rest, self.rests = -inf, 0, 0, []

    def follow(self, values, signal):
        """Gives the episodes that began or ended in the last hop, as (kind, ended, index)."""
        indices = np.flatnonzero(~np.isnan(values))
        episodes = [*self._follow_presence(indices, len(values))]
        if len(indices):
            episodes += self._follow_rest(values, indices[-1], signal)
        self.holds_freeze = len(values) < self.last_frozen + self.history + self.hop
        return episodes

    def _follow_presence(self, indices, end):
        if len(indices) >= c.KNOWN_GAP_READINGS:
            longest = max(c.EPISODE_READINGS, c.MISSING_GAPS * np.diff(indices).mean())
            if self.missing != (end - 1 - indices[-1] >= longest):
                back = indices[indices >= end - self.hop]
                yield "missing", self.missing, back[0] if self.missing else indices[-1] + 1
                self.missing = not self.missing

    def _follow_rest(self, values, last_present, signal):
        end = len(values)
        if signal.last_move > self.last_move:
            self.rests += [(end, self.rest)] * int(self.rest >= self.shortest)
            self.frozen = self.in_range = False
        self.last_move, self.rest = signal.last_move, last_present - signal.last_move
        if self.last_move and 0 <= end - 1 - self.last_move - self.shortest < 2 * self.hop:
            before = values[max(end - self.history, 0) : self.last_move]
            in_range, abrupt = judge_rest(before, len(present(values[self.last_move :])), signal)
            known = signal.moving_hops >= c.KNOWN_REST_HOPS and not signal.is_counter
            self.frozen |= in_range and abrupt
            self.in_range |= in_range and known and self.rest >= self.shortest
        self.last_frozen = end if self.frozen else self.last_frozen

        faded = [length + (ended - end) // c.REST_MEMORY for ended, length in self.rests]
        longest, second = sorted([*faded, 0, 0], reverse=True)[:2]
        stuck = self.rest >= c.EPISODE_READINGS and (
            (self.frozen and self.rest >= c.REST_MARGIN * second)
            or (self.in_range and self.rest >= c.REST_MARGIN * (longest + self.hop))
        )
        if stuck != self.stuck:
            moved = np.abs(differences(values)[-self.hop :]) > 0
            yield "stuck", self.stuck, self.last_move if stuck else end - self.hop + moved.argmax()
            self.stuck = stuck


def judge_rest(before, length, signal):
    """Whether a run of one value lies in the range of the readings before it, and came abruptly."""
    if not present(before):
        return False, False
    low, high, moves = min(present(before)), max(present(before)), present(differences(before))
    margin = max(c.RANGE_MARGIN * (high - low), c.FLICKER_DIGITS * signal.resolution)
    switched_off = signal.value == 0 and (low >= 0 or high <= 0)
    in_range = low - margin <= signal.value <= high + margin and not switched_off

    rises, falls = sum(move > 0 for move in moves), sum(move < 0 for move in moves)
    still, digits = len(moves) - rises - falls, max((high - low) / signal.resolution, 1)
    chance = (still + 1) / (len(moves) + 2)  # That a sound sensor repeats a value.
    chance = chance if still else min(chance, 2 / digits)
    return in_range, (
        rises + falls >= c.VARYING_SHARE * len(moves)
        and min(rises, falls) > c.EACH_WAY_SHARE * (rises + falls)
        and digits > c.FLICKER_DIGITS
        and chance ** (length - 1) < c.FREEZE_CHANCE
    )
