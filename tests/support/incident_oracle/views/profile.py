"""What each feature is at a time of day, or at a value of the driver."""

import math
from math import isnan, nan
from statistics import fmean

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import profile as k
from tests.support.incident_oracle.signals import clip, known
from tests.support.incident_oracle.views.base import View
from tests.support.incident_oracle.views.envelope import Envelope


class Profile(View):
    def __init__(self, device):
        super().__init__(device)
        self.driver = device.driver
        self.label = "schedule" if self.driver is None else "given"
        self.envelopes = [Envelope() for _ in self.places]
        self.profiles = [[nan] * k.BINS for _ in self.places]
        self.starts, self.profile_blocks, self.bands = [0 for _ in self.places], [0] * k.BINS, None

    def forget(self, place):
        self.envelopes[place], self.profiles[place] = Envelope(), [nan] * k.BINS

    def expect(self, block, place):
        low, high, middle = block.low[place], block.high[place], block.middle[place]
        band = self.expect_profile(block, place)
        lower, higher = (low, high) if self.driver is None else (middle, middle)
        residuals = higher - clip(higher, *band), clip(lower, *band) - lower
        return self.envelopes[place].expected(residuals, *block.extremes(place), *band)

    def learn(self, lesson, expected):
        device, by_time = self.device, self.driver is None
        for place, envelope in enumerate(self.envelopes):
            if lesson.new[place]:
                week = math.ceil(device.epochs_in(7 * c.DAY, 1)) * by_time
                self.starts[place] = device.epoch + min(device.epoch, week)
            envelope.learn(device, lesson, place, expected[place])
        self.learn_profile(lesson)
        warm = max(k.WARM, by_time * c.DAY / c.BLOCK / device.period)
        for place, envelope in enumerate(self.envelopes):
            margin = device.range.margin_for(place, envelope, k.RANGE_MARGIN)
            envelope.set_margin(margin, len(self.places), warm, place != self.driver)

    def bins(self, minute, middles):
        """The block's own and the nearest other, or None."""
        if self.driver is None:
            if minute is None:
                return None
            hour, minute = divmod(minute, 60)
            hours = hour, (hour + (1 if minute >= 30 else -1)) % 168
            return [hour % 24 + 24 * (hour >= 120) for hour in hours]
        centre, step = self.bands or (nan, nan)
        place = (middles[self.driver] - centre) / step + k.BINS // 2
        if not 0 <= place < k.BINS:
            return None
        return int(place), min(max(int(place) + (1 if place % 1 >= 0.5 else -1), 0), k.BINS - 1)

    @property
    def visit(self):
        return max(c.HOUR / c.BLOCK / self.device.period, 1)

    def expect_profile(self, block, own):
        bins = self.bins(block.minute, block.middle)
        needed = k.KNOWN_DAYS * self.visit if self.driver is None else k.KNOWN_BAND
        if (
            not bins
            or self.profile_blocks[bins[0]] < needed
            or self.starts[own] > self.device.epoch
        ):
            return nan, nan
        here, beside = (self.profiles[own][place] for place in bins)
        if self.driver is None:
            both = [here] if isnan(here + beside) else [here, beside]
            return min(both), max(both)
        near, far = (self.profiles[self.driver][place] for place in bins)
        away = block.middle[self.driver] - near
        line = here + clip(away / (far - near), -1, 1) * (beside - here) if far != near else here
        if isnan(line) and abs(away) <= k.LONE_BAND * self.bands[1]:
            line = here
        return line, line

    def learn_profile(self, lesson):
        weight, clean = lesson.weight, list(zip(*lesson.middles, strict=True))
        memory = k.PROFILE_DAYS * self.visit
        if self.driver is not None:
            memory = max(memory, k.BAND_MEMORY)
            self.fit_bands(known(lesson.middles[self.driver]))
        visits = {}
        for block, middles in zip(lesson.blocks, clean, strict=True):
            if known(middles) and (bins := self.bins(block.minute, middles)):
                visits.setdefault(bins[0], []).append(middles)
        for place, middles in visits.items():
            columns = [known(column) for column in zip(*middles, strict=True)]
            total = min(self.profile_blocks[place] + weight * max(map(len, columns)), memory)
            self.profile_blocks[place] = total
            for profile, envelope, values in zip(
                self.profiles, self.envelopes, columns, strict=True
            ):
                if values and isnan(profile[place]):
                    profile[place] = fmean(values)
                elif values:
                    step = fmean(values) - profile[place]
                    reach = max(envelope.edge) + envelope.margin
                    if self.driver is None and not isnan(reach):
                        step = clip(step, -reach, reach)
                    profile[place] += min(weight * len(values) / total, 1) * step

    def fit_bands(self, drive):
        if not drive:
            return
        low, high, half = min(drive), max(drive), k.BINS // 2
        self.bands = self.bands or [(low + high) / 2, max((high - low) / (k.BINS - 2), 1e-38)]
        distances = [abs(value - self.bands[0]) for value in drive]
        near = [distance for distance in distances if distance < 2 * half * self.bands[1]]
        factor = 1
        while max(near if 2 * len(near) > len(drive) else distances) >= (
            half * self.bands[1] * factor
        ):
            factor *= 2
        self.bands[1] *= factor
        old, blocks = range(k.BINS), self.profile_blocks
        merged = [[n for n in old if (n - half) // factor + half == new] for new in old]
        for profile in self.profiles:
            parts = [[n for n in part if not isnan(profile[n])] for part in merged]
            profile[:] = [
                fmean([profile[n] for n in part], [blocks[n] for n in part]) if part else nan
                for part in parts
            ]
        self.profile_blocks = [sum(blocks[n] for n in part) for part in merged]
