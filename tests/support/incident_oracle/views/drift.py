"""Daily means against those of the first days."""

from dataclasses import dataclass, field
from math import inf, nan
from statistics import fmean

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import drift as k
from tests.support.incident_oracle.signals import clip, known
from tests.support.incident_oracle.views.base import Expected, View


@dataclass
class Wear:
    today: list = field(default_factory=list)
    reference: list = field(default_factory=list)
    mean: float = nan
    days: int = 0
    score: float = 0

    def close_day(self, jump, resolution, sensitivity):
        if not self.today:
            return
        self.mean, self.today = fmean(self.today), []
        if len(self.reference) < k.REFERENCE_DAYS:
            self.reference.append(self.mean)
        low, high = min(self.reference), max(self.reference)
        pace = max(known([high - low - k.CHANCE * jump, 0])) / k.WANDER_DAYS
        moved = clip(self.mean - clip(self.mean, low, high), -pace, pace)
        self.reference, low, high = (
            [day + moved for day in self.reference],
            low + moved,
            high + moved,
        )
        margin = max(known([high - low, k.WEAR_JUMPS * jump])) + resolution
        score = max(self.mean - high, low - self.mean) / margin * sensitivity
        self.days = self.days + 1 if score >= 1 else 0
        self.score = min(score, k.MOST_DRIFT) if self.days >= k.WEAR_DAYS else 0


class Drift(View):
    label, direct = "drift", False

    def __init__(self, device):
        super().__init__(device)
        self.wears, self.weekday = [Wear() for _ in self.places], None

    def forget(self, place):
        self.wears[place] = Wear()

    def expect(self, block, place):
        wear, margin = self.wears[place], self.device.settings.sensitivity
        if not wear.reference:
            return None
        least, most = min(wear.reference), max(wear.reference)
        scores = wear.score * (wear.mean > most), wear.score * (wear.mean < least)
        return Expected(scores, (0, 0), margin, wear.mean, wear.mean, least, most)

    def learn(self, lesson, expected):
        for place, feature in enumerate(self.device.features):
            routine = max(feature.unmissed_until) > self.device.epoch
            if lesson.habits[place] and (routine or self.wears[place].score):
                self.forget(place)
        device, drifts = self.device, [wear.score for wear in self.wears]
        for at, block in enumerate(lesson.blocks if device.driver is None else ()):
            number = len(device.blocks) - c.EPOCH + at
            weekday = number * c.BLOCK * c.UNTIMED_PERIOD // c.DAY % 5
            if device.timed:
                weekday = inf if block.minute is None else block.minute // (24 * 60)
            if weekday >= 5:
                continue
            for place, wear in enumerate(self.wears):
                if weekday != self.weekday:
                    moves = device.range.jumps[place], device.range.resolution(place)
                    wear.close_day(*moves, device.settings.sensitivity)
                wear.today += known(
                    [block.middle[place] if drifts[place] else lesson.middles[place][at]]
                )
            self.weekday = weekday
