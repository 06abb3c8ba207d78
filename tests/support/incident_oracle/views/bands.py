"""Each feature's mean in each band of the driver."""

from math import isnan, nan
from statistics import fmean

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import bands as k
from tests.support.incident_oracle.signals import clip, known


class Bands:
    def __init__(self, device):
        self.device, self.driver, self.bands = device, device.driver, None
        self.profiles = [[nan] * k.BINS for _ in device.features]
        self.profile_blocks = [0] * k.BINS

    def bins(self, middles):
        """The block's own and the nearest other, or None."""
        centre, step = self.bands or (nan, nan)
        place = (middles[self.driver] - centre) / step + k.BINS // 2
        if not 0 <= place < k.BINS:
            return None
        return int(place), min(max(int(place) + (1 if place % 1 >= 0.5 else -1), 0), k.BINS - 1)

    def expect(self, block, own):
        bins = self.bins(block.middle)
        if not bins or self.profile_blocks[bins[0]] < k.KNOWN_BAND:
            return nan
        here, beside = (self.profiles[own][place] for place in bins)
        near, far = (self.profiles[self.driver][place] for place in bins)
        away = block.middle[self.driver] - near
        line = here + clip(away / (far - near), -1, 1) * (beside - here) if far != near else here
        if isnan(line) and abs(away) <= k.LONE_BAND * self.bands[1]:
            line = here
        return line

    def learn(self, lesson):
        memory = max(k.MEMORY_TIME / c.BLOCK / self.device.period, k.BAND_MEMORY)
        self.fit_bands(known(lesson.middles[self.driver]))
        visits = {}
        for middles in zip(*lesson.middles, strict=True):
            if bins := self.bins(middles):
                visits.setdefault(bins[0], []).append(middles)
        for place, middles in visits.items():
            columns = [known(column) for column in zip(*middles, strict=True)]
            total = min(self.profile_blocks[place] + lesson.weight * max(map(len, columns)), memory)
            self.profile_blocks[place] = total
            for profile, values in zip(self.profiles, columns, strict=True):
                if values:
                    old = fmean(values) if isnan(profile[place]) else profile[place]
                    gain = min(lesson.weight * len(values) / total, 1)
                    profile[place] = old + gain * (fmean(values) - old)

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
