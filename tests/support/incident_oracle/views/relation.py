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
        self.related_blocks = 0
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

    def learn(self, lesson, expected):
        if len(self.places) == 1:
            return
        skipped = [any(flags) for flags in zip(*lesson.outside, strict=True)]
        lesson = replace(lesson, outside=[skipped for _ in self.places])
        for place, envelope in enumerate(self.envelopes):
            envelope.learn(self.device, lesson, place, expected[place])
        clean = [block for block, skip in zip(lesson.blocks, skipped, strict=True) if not skip]
        self.learn_relations(clean, lesson.weight, lesson.pace)
        for place, envelope in enumerate(self.envelopes):
            margin = self.device.range.margin_for(place, envelope, k.RANGE_MARGIN)
            judged = self.device.driver is None and self.weights[:, place].any()
            envelope.set_margin(margin, len(self.places), judged=judged)

    def learn_relations(self, blocks, weight, pace):
        width, ranges = len(self.places), self.device.range.envelopes
        self.related_blocks += len(blocks) * weight
        gain = weight * max(1 / max(self.related_blocks, 1), 2 * pace / c.EPOCH)
        self.covariance *= 1 - gain * len(blocks)
        for block in blocks:
            deviations = np.nan_to_num(np.subtract(block.middle, [view.centre for view in ranges]))
            self.covariance += gain * np.outer(deviations, deviations)
        early = k.EARLY_EPOCHS * c.EPOCH
        young = self.related_blocks <= early or any(0 < view.age <= early for view in ranges)
        if not young and (self.device.epoch + 1) // weight % k.REFIT:
            return
        moves = np.nan_to_num([feature.smallest_move for feature in self.device.features], posinf=0)
        variances = np.diag(self.covariance) + (k.GRAIN * moves) ** 2
        size = math.ceil(width / math.ceil(width / k.GROUP))
        self.weights[:] = 0
        for place in np.flatnonzero(variances):
            others = [
                n for n in np.flatnonzero(variances) if n != place and n // size == place // size
            ]
            among = self.covariance[np.ix_(others, others)]
            np.fill_diagonal(among, (1 + k.RIDGE) * variances[others])
            weights = np.linalg.solve(among, self.covariance[others, place])
            if weights @ self.covariance[others, place] >= k.LEAST_EXPLAINED * variances[place]:
                self.weights[others, place] = weights
