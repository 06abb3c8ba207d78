"""The fading record of one view's residuals, for one feature."""

import math
from math import inf, isnan, nan
from statistics import fmean

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import envelope as k
from tests.support.incident_oracle.views.base import Expected


class Envelope:
    """Pairs are (above, below), the second negated."""

    def __init__(self, early_fading=0):
        self.early_fading = early_fading
        self.age = self.centre = self.sway = 0.0
        self.margin = self.caution = nan
        self.usual, self.edge, self.excursion = [nan, nan], [nan, nan], [-inf, -inf]

    @property
    def width(self):
        return max(sum(self.edge), 0)

    @property
    def own_margin(self):
        return k.WIDTH_MARGIN * self.width + k.SWAY_MARGIN * self.sway

    def set_margin(self, margin, width, warm=k.WARM, judged=True):
        chances = (min(width, k.WIDEST) / k.PLAIN_WIDTH) ** 0.25
        judged = judged and self.age >= warm
        self.caution = chances * (1 + k.YOUNG * warm / self.age) if judged else nan
        self.margin = self.caution * margin

    def scale(self, factor):
        self.centre, self.sway = factor * self.centre, factor * self.sway
        self.usual, self.edge = ([factor * one for one in own] for own in (self.usual, self.edge))
        if not 1 / k.UNLIKE <= factor <= k.UNLIKE:
            self.age = min(self.age, k.WARM)

    def expected(self, residuals, *shown):
        reaches = self.usual[0] - self.centre, self.usual[1] + self.centre
        brief = [1 + k.BRIEF_MARGIN * max(one, 0) * self.caution / self.margin for one in reaches]
        return Expected(residuals, tuple(self.edge), self.margin, *shown, brief=brief)

    def learn(self, device, lesson, place, expected):
        pairs = zip((one.residuals for one in expected), lesson.outside[place], strict=True)
        pairs = [one for one in pairs if not isnan(one[0][0])]
        days = device.period * c.EPOCH * c.BLOCK / c.DAY
        self.follow([pair for pair, skip in pairs if not skip], lesson.weight, lesson.pace, days)
        for side in (0, 1):
            extreme = max([self.excursion[side], *(pair[side] for pair, skip in pairs if skip)])
            if lesson.habits[place] and extreme > self.edge[side]:
                self.edge[side] = extreme + k.HABIT_ROOM * (extreme - self.usual[side])
            self.excursion[side] = extreme if lesson.ongoing[place] else -inf

    def follow(self, pairs, weight, pace, days):
        if not pairs:
            return
        count, before = len(pairs) * weight, self.age
        self.age += count
        mean = fmean((above - below) / 2 for above, below in pairs)
        share = pace * count / c.EPOCH
        gain = max(count / self.age, 2 * share)
        if before:
            self.sway += min(max(count / before, gain), 1) * (abs(mean - self.centre) - self.sway)
        self.centre += gain * (mean - self.centre)
        for side in (0, 1):
            extreme = max(pair[side] for pair in pairs)
            if not before:
                self.usual[side] = self.edge[side] = extreme
            self.usual[side] += gain * (extreme - self.usual[side])
            fading = math.log(2) * share + self.early_fading * count / self.age
            self.edge[side] += fading * (self.usual[side] - self.edge[side])
            rise = max(extreme - self.edge[side], 0)
            if not isnan(self.margin):
                speed = max(k.RISE_A_DAY * days, k.YOUNG_RISE * c.EPOCH / self.age)
                rise = min(k.RISE * rise, self.margin * weight * speed)
            self.edge[side] += rise
