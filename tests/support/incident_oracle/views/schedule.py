"""One feature's week: two kinds for each hour of the day, and the kind of each weekday."""

from math import ceil, inf, isnan, nan
from statistics import fmean

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import schedule as k
from tests.support.incident_oracle.signals import known

EITHER = "either"  # Otherwise a kind is 0 or 1, or None before the first visit.


class Schedule:
    def __init__(self, device, place):
        self.device, self.place = device, place
        self.means = [[nan, nan] for _ in range(24)]
        self.kinds = [[None] * 7 for _ in range(24)]
        self.spreads, self.visit, self.absorbed_in = [0] * 24, [], inf
        self.usual_spread, self.unlike, self.habit_in = 0, inf, -inf

    @property
    def days(self):
        return self.device.range.envelopes[self.place].age * c.BLOCK * self.device.period / c.DAY

    def beyond_noise(self, spread):
        return max(known([spread - k.NOISE * self.device.range.jumps[self.place], 0]))

    def allowed(self, hour_of_week):
        day, hour = divmod(hour_of_week % 168, 24)
        kind, spread = self.kinds[hour][day], self.beyond_noise(self.spreads[hour])
        kinds = (0, 1) if kind == EITHER else [int(day >= 5) if kind is None else kind]
        return known(self.means[hour][one] + sign * spread for one in kinds for sign in (-1, 1))

    def expect(self, minute):
        """The band, the spread, and the leeway above and below."""
        if minute is None or self.days < k.KNOWN_DAYS or not self.allowed(now := minute // 60):
            return (nan, nan), 0, (0, 0)
        values = [value for hour in (now - 1, now, now + 1) for value in self.allowed(hour)]
        (day, hour), leeway = divmod(now, 24), (0, 0)
        if self.kinds[hour][day] is None:
            highest = max(known(self.means[k.NIGHT] + self.means[hour]))
            lowest = min(known(mean for pair in self.means for mean in pair))
            leeway = max(highest - max(values), 0), max(min(values) - lowest, 0)
        spread = max(self.spreads[(hour + step) % 24] for step in (-1, 0, 1))
        return (min(values), max(values)), self.beyond_noise(spread), leeway

    def close_visit(self, hour_of_week, tolerance):
        values, self.visit = self.visit, []
        if not values or hour_of_week is None:
            return
        day, hour = divmod(hour_of_week, 24)
        means, week, mean = self.means[hour], self.kinds[hour], fmean(values)
        kind, unsettled = week[day], self.device.epochs_in(k.HABIT_TIME, 1)
        unsettled = self.device.epoch - self.habit_in <= unsettled
        matched = own = kind if kind in (0, 1) else int(day >= 5)
        away, from_other = abs(mean - means[own]), abs(mean - means[1 - own])
        alike, foreseen = abs(means[0] - means[1]) <= self.unlike, nan
        width, share = self.device.range.envelopes[self.place].width, 1
        if isnan(means[own]) or (kind is None and own not in week and EITHER not in week):
            week[day], means[own] = own, mean
        elif self.unlike == inf and away > k.UNLIKE[0] * width:
            share = 0
        elif kind == EITHER:
            clearly = away > self.unlike and k.NEARER * from_other < away
            if clearly or (from_other < away and not alike):
                matched = 1 - own
            week[day] = EITHER if unsettled else matched
            if clearly and unsettled:
                wait = ceil(self.device.epochs_in(k.HABIT_TIME, 1))
                self.absorbed_in = self.device.epoch + 1 + wait
        elif away > self.unlike and k.NEARER * from_other < away:
            week[day], matched = EITHER, 1 - own
            foreseen = nan if kind is None or unsettled else means[own]
        elif away > self.unlike and (kind is None or unsettled) and (alike or 1 - own not in week):
            week[:] = [own if one == 1 - own else one for one in week]
            week[day], matched, means[1 - own] = EITHER, 1 - own, mean
        else:
            week[day] = own

        old = means[matched]
        most = inf if isnan(tolerance) else tolerance + self.spreads[hour]
        memory = max(min(1 + k.MEMORY_WEEKS * week.count(matched), self.days), 1)
        means[matched] = old + share * min(max(mean - old, -most), most) / memory
        foreseen = old if isnan(foreseen) else foreseen
        beyond = max(abs(value - foreseen) for value in values) - self.spreads[hour]
        self.spreads[hour] += (k.SPREAD_RISE if beyond > 0 else k.SPREAD_FADING) * beyond

    def sum_up(self):
        width = self.device.range.envelopes[self.place].width
        far = k.UNLIKE[0] * width + k.UNLIKE[1] * fmean(self.spreads)
        self.unlike = inf if self.days < k.KNOWN_DAYS else far
        self.usual_spread = fmean(map(self.beyond_noise, self.spreads))
