"""What each feature is, given the others."""

import math
from dataclasses import replace
from math import isnan, nan

import numpy as np

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import relation as k
from tests.support.incident_oracle.signals import clip
from tests.support.incident_oracle.views.base import View
from tests.support.incident_oracle.views.envelope import Envelope


class Relation(View):
    label, shared = "relation", True

    def __init__(self, device):
        super().__init__(device)
        self.forget(None)

    def forget(self, place):
        self.related_blocks, self.set_aside = 0, set()
        self.covariance, self.weights = np.zeros((2, len(self.places), len(self.places)))
        self.envelopes = [Envelope(k.EARLY_FADING) for _ in self.places]

    def expect(self, block, place):
        middle, band = block.middle[place], self.expect_relation(block, place)
        off = middle - clip(middle, *band)
        return self.envelopes[place].expected((off, -off), middle, middle, *band)

    def expect_relation(self, block, place):
        ranges = self.device.range.envelopes
        if not (self.related_blocks and ranges[place].age):
            return nan, nan
        expected, leeway = ranges[place].centre, 0
        for weight, view, value in zip(self.weights[:, place], ranges, block.middle, strict=True):
            if not isnan(value):
                expected += weight * (value - view.centre)
            elif view.age:
                reach = max(view.edge[0] - view.centre, view.edge[1] + view.centre, 0)
                leeway += abs(weight) * reach
        return expected - leeway, expected + leeway

    def shift(self, place, deviations):
        pulls = [w * one for w, one in zip(self.weights[:, place], deviations, strict=True) if w]
        return nan if isnan(self.envelopes[place].margin) else sum(pulls)

    def learn(self, lesson, expected):
        if len(self.places) == 1:
            return
        out = [{p for p in self.places if lesson.outside[p][at]} for at in range(c.EPOCH)]
        skipped = [[p in own or bool(own - self.set_aside) for own in out] for p in self.places]
        for place, envelope in enumerate(self.envelopes):
            envelope.learn(self.device, replace(lesson, outside=skipped), place, expected[place])
        ranges = self.device.range.envelopes
        moved = np.subtract([view.centre for view in ranges], lesson.centres)
        for place, view in enumerate(ranges):
            if all(map(isnan, lesson.middles[place])):
                view.centre += self.weights[:, place] @ moved
        clean = [block for block, own in zip(lesson.blocks, out, strict=True) if not own]
        self.learn_relations(clean, lesson.weight, lesson.pace)
        if lesson.lasting != self.set_aside:
            self.choose_partners(lesson.lasting)
        for place, envelope in enumerate(self.envelopes):
            margin = self.device.range.margin_for(place, envelope, k.RANGE_MARGIN)
            judged = self.device.driver is None and self.weights[:, place].any()
            envelope.set_margin(margin, len(self.places), judged=judged)

    def choose_partners(self, lasting):
        before, self.set_aside = [*map(self.unexplained, self.places)], lasting
        self.refit()
        for place, envelope in enumerate(self.envelopes):
            envelope.scale(self.unexplained(place) / before[place] if before[place] else 1)

    def unexplained(self, place):
        residual = self.weights[:, place] - np.eye(len(self.places))[place]
        return math.sqrt(max(residual @ self.covariance @ residual, 0))

    def learn_relations(self, blocks, weight, pace):
        ranges = self.device.range.envelopes
        self.related_blocks += len(blocks) * weight
        gain = weight * max(1 / max(self.related_blocks, 1), 2 * pace / c.EPOCH)
        self.covariance *= 1 - gain * len(blocks)
        for block in blocks:
            deviations = np.subtract(block.middle, [view.centre for view in ranges])
            guessed = np.nan_to_num(deviations) @ self.weights
            deviations = np.where(np.isnan(deviations), guessed, deviations)
            self.covariance += gain * np.outer(deviations, deviations)
        early = k.EARLY_EPOCHS * c.EPOCH
        young = self.related_blocks <= early or any(0 < view.age <= early for view in ranges)
        if young or (self.device.epoch + 1) // weight % k.REFIT == 0:
            self.refit()

    def refit(self):
        width = len(self.places)
        moves = np.nan_to_num([feature.smallest_move for feature in self.device.features], posinf=0)
        variances = np.diag(self.covariance) + (k.GRAIN * moves) ** 2
        size = math.ceil(width / math.ceil(width / k.GROUP))
        sound = [place for place in self.places if place not in self.set_aside]
        self.weights[:, sound] = 0
        varied = [place for place in sound if variances[place]]
        for place in varied:
            others = [n for n in varied if n != place and n // size == place // size]
            among = self.covariance[np.ix_(others, others)]
            np.fill_diagonal(among, (1 + k.RIDGE) * variances[others])
            weights = np.linalg.solve(among, self.covariance[others, place])
            if weights @ self.covariance[others, place] >= k.LEAST_EXPLAINED * variances[place]:
                self.weights[others, place] = weights
