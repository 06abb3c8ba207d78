"""What each feature is at its hour of the week, or at a value of the driver."""

from dataclasses import replace
from math import inf, nan

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import profile as k
from tests.support.incident_oracle.signals import clip, known
from tests.support.incident_oracle.views.bands import Bands
from tests.support.incident_oracle.views.base import View
from tests.support.incident_oracle.views.envelope import Envelope
from tests.support.incident_oracle.views.schedule import Schedule


class Profile(View):
    def __init__(self, device):
        super().__init__(device)
        self.by_time, self.hour = device.driver is None, None
        self.label = "schedule" if self.by_time else "given"
        self.envelopes = [Envelope() for _ in self.places]
        self.schedules, self.bands = [Schedule(device, p) for p in self.places], Bands(device)

    def forget(self, place):
        self.envelopes[place], self.schedules[place] = Envelope(), Schedule(self.device, place)
        self.bands.profiles[place] = [nan for _ in self.bands.profiles[place]]

    def expect(self, block, place):
        low, high = block.low[place], block.high[place]
        band, spread, leeway = self.schedules[place].expect(block.minute)
        if not self.by_time:
            low = high = block.middle[place]
            band = [self.bands.expect(block, place)] * 2
        residuals = high - clip(high, *band), clip(low, *band) - low
        one = self.envelopes[place].expected(residuals, *block.extremes(place), *band)
        edge = [edge + more for edge, more in zip(one.edge, leeway, strict=True)]
        return replace(one, edge=edge, margin=one.margin + spread)

    def learn(self, lesson, expected):
        device = self.device
        for place, envelope in enumerate(self.envelopes):
            for one in expected[place]:
                sides = zip(one.edge, envelope.edge, one.residuals, strict=True)
                if any(
                    wide > edge and off > self.schedules[place].unlike for wide, edge, off in sides
                ):
                    one.residuals = nan, nan
        (self.learn_schedules if self.by_time else self.bands.learn)(lesson)
        warm = max(k.WARM, self.by_time * c.DAY / c.BLOCK / device.period)
        for place, envelope in enumerate(self.envelopes):
            envelope.learn(device, lesson, place, expected[place])
            if self.schedules[place].absorbed_in <= device.epoch:
                self.schedules[place].absorbed_in = inf
                plain = [
                    2 * envelope.usual[s] - sign * envelope.centre for s, sign in ((0, 1), (1, -1))
                ]
                envelope.edge = list(map(min, envelope.edge, plain))
            margin = device.range.margin_for(place, envelope, k.RANGE_MARGIN)
            margin += k.SPREAD_MARGIN * self.schedules[place].usual_spread
            envelope.set_margin(margin, len(self.places), warm, place != device.driver)

    def learn_schedules(self, lesson):
        closed = False
        for schedule, habit in zip(self.schedules, lesson.habits, strict=True):
            schedule.habit_in = self.device.epoch if habit else schedule.habit_in
        for at, block in enumerate(lesson.blocks):
            hour = None if block.minute is None else block.minute // 60
            closed |= self.hour not in (hour, None)
            for place, (schedule, envelope) in enumerate(
                zip(self.schedules, self.envelopes, strict=True)
            ):
                if hour != self.hour:
                    schedule.close_visit(self.hour, max(envelope.edge) + envelope.margin)
                middle = block.middle[place] if lesson.habits[place] else lesson.middles[place][at]
                schedule.visit += known([middle])
            self.hour = hour
        for schedule in self.schedules if closed else ():
            schedule.sum_up()
