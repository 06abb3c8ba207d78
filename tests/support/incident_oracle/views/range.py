"""All that a feature has done before, and how finely it moves."""

import itertools
from math import inf, isnan, nan
from statistics import fmean

from swcpd_stream.detection.incidents.views import range as k
from tests.support.incident_oracle.signals import known
from tests.support.incident_oracle.views.base import View
from tests.support.incident_oracle.views.envelope import Envelope


class Range(View):
    label = "range"

    def __init__(self, device):
        super().__init__(device)
        self.envelopes, self.jumps = [Envelope() for _ in self.places], [nan for _ in self.places]

    def forget(self, place):
        self.envelopes[place], self.jumps[place] = Envelope(), nan

    def expect(self, block, place):
        low, high = block.low[place], block.high[place]
        return self.envelopes[place].expected((high, -low), *block.extremes(place))

    def learn(self, lesson, expected):
        for place, envelope in enumerate(self.envelopes):
            self.learn_moves(lesson, place)
            envelope.learn(self.device, lesson, place, expected[place])
            margin = envelope.own_margin + k.RESOLUTION_MARGIN * self.resolution(place)
            envelope.set_margin(margin, len(self.places), judged=self.device.driver is None)

    def resolution(self, place):
        smallest = self.device.features[place].smallest_move
        unmoved = k.UNMOVED * abs(self.envelopes[place].centre) + 1e-38
        return unmoved if smallest == inf else smallest

    def span(self, place):
        return self.envelopes[place].width + self.resolution(place)

    def margin_for(self, place, envelope, share):
        whole, resolution = self.envelopes[place], self.resolution(place)
        grain = resolution * (k.TOGGLE if sum(whole.usual) > resolution / 2 else 1)
        return envelope.own_margin + share * whole.width + k.RESOLUTION_MARGIN * grain

    def learn_moves(self, lesson, place):
        feature, usual = self.device.features[place], self.jumps[place]
        if not any(lesson.outside[place]):
            feature.smallest_move = min(feature.smallest_move, feature.finest)
        jumps = known(abs(b - a) for a, b in itertools.pairwise(lesson.middles[place]))
        if jumps and isnan(usual):
            self.jumps[place] = fmean(jumps)
        elif jumps:
            most = k.LARGEST_JUMP * usual + self.resolution(place)
            share = len(jumps) / (self.envelopes[place].age + len(jumps))
            gain = max(share, 2 * lesson.weight * lesson.pace)
            self.jumps[place] += gain * (fmean(min(jump, most) for jump in jumps) - usual)
