"""The limits that an operator has set."""

from math import isnan, nan

from swcpd_stream.detection.incidents import settings
from swcpd_stream.detection.incidents.views import limit as k
from tests.support.incident_oracle.signals import known
from tests.support.incident_oracle.views.base import Expected, View


class Limit(View):
    label, direct, binding = "limit", False, True

    def __init__(self, device):
        super().__init__(device)
        named = {
            (one.pattern, one.side): one for one in map(settings.Limit.of, device.settings.limit)
        }
        self.limits = [[named.get((one.name, s)) for s in (0, 1)] for one in device.features]
        self.last = [nan for _ in self.places]

    def forget(self, place):
        self.last[place] = nan

    def expect(self, block, place):
        if not any(limits := self.limits[place]):
            return None
        readings, (low, high) = known(block.readings[place]), block.extremes(place)
        scores, bounds = [0, 0], [high, -low]
        for side, (sign, limit) in enumerate(zip((1, -1), limits, strict=True)):
            if not limit:
                edge = self.device.range.envelopes[place].edge[side]
                bounds[side] = max(known([edge, bounds[side], sign * limits[1 - side].value]))
                continue
            bounds[side] = sign * limit.value
            excess = [sign * (value - limit.value) for value in [self.last[place], *readings]]
            beyond = [
                not isnan(one) and (one >= 0 if limit.inclusive else one > 0) for one in excess
            ]
            for at in [at for at in range(1, len(excess)) if beyond[at]]:
                growth = excess[at] / (k.MARGIN * abs(limit.value))
                scores[side] = max(scores[side], 1 + growth if beyond[at - 1] else k.LONE)
        self.last[place] = [self.last[place], *readings][-1]
        margin = self.device.settings.sensitivity
        return Expected(scores, (0, 0), margin, low, high, -bounds[1], bounds[0], brief=(1, 1))

    def learn(self, lesson, expected):
        pass
