"""Daily means against those of the first days, by themselves and beside the other features."""

from dataclasses import dataclass, field
from math import inf, isnan, nan
from statistics import fmean

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import drift as k
from swcpd_stream.detection.incidents.views.envelope import WARM
from tests.support.incident_oracle.signals import clip, known
from tests.support.incident_oracle.views.base import Expected, View
from tests.support.incident_oracle.views.relation import Relation


@dataclass
class Creep:
    today: list = field(default_factory=list)  # Of values, each with whether it was troubled.
    reference: list = field(default_factory=list)
    seen: float = 0
    most_seen: float = 0
    anchor: float = nan
    mean: float = nan
    base: float = 0
    days: int = 0
    score: float = 0

    def follow(self, device, place, mean, base=0, room=0):
        if isnan(value := mean - base):
            return nan
        self.mean, self.base, jump = mean, base, device.range.jumps[place]
        if len(self.reference) < k.REFERENCE_DAYS:
            self.reference.append(value)
        low, high = min(self.reference), max(self.reference)
        pace = max(known([high - low - k.CHANCE * jump, 0])) / k.WANDER_DAYS
        moved = clip(value - clip(value, low, high), -pace, pace)
        self.reference = [day + moved for day in self.reference]
        margin = max(known([high - low, k.WEAR_JUMPS * jump, room]))
        margin += device.range.resolution(place)
        return max(value - high - moved, low + moved - value) / margin * device.settings.sensitivity

    def count(self, score):
        if not isnan(score):
            self.days = self.days + 1 if score >= 1 else 0
            self.score = min(score, self.score + k.MOST_GROWTH) if self.days >= k.WEAR_DAYS else 0


class Daily(View):
    label, direct = "drift", False

    def __init__(self, device):
        super().__init__(device)
        self.creeps = [Creep() for _ in self.places]

    def other(self, kind):
        return next(view for view in self.device.views if isinstance(view, kind))

    def expect(self, block, place):
        creep, margin = self.creeps[place], self.device.settings.sensitivity
        if not creep.reference:
            return None
        least, most = creep.base + min(creep.reference), creep.base + max(creep.reference)
        scores = creep.score * (creep.mean > most), creep.score * (creep.mean < least)
        return Expected(scores, (0, 0), margin, creep.mean, creep.mean, least, most)


class Drift(Daily):
    weekday = None

    def forget(self, place):
        self.creeps[place] = Creep()

    def learn(self, lesson, expected):
        device, wears = self.device, any(one.score for one in self.other(Wear).creeps)
        for place, feature in enumerate(device.features):
            routine = max(feature.unmissed_until) > device.epoch
            if lesson.habits[place] and (routine or self.creeps[place].score):
                self.forget(place)
        drifts = [wears or creep.score for creep in self.creeps]
        for at, block in enumerate(lesson.blocks if device.driver is None else ()):
            number = len(device.blocks) - c.EPOCH + at
            weekday = number * c.BLOCK * c.UNTIMED_PERIOD // c.DAY % 5
            if device.timed:
                weekday = inf if block.minute is None else block.minute // (24 * 60)
            if weekday >= 5:
                continue
            if weekday != self.weekday:
                self.close_day()
            self.weekday = weekday
            for place, creep in enumerate(self.creeps):
                value = block.middle[place] if drifts[place] else lesson.mended[place][at]
                if not isnan(value):
                    creep.seen += lesson.weight * device.period * c.BLOCK / c.DAY
                    creep.today.append((value, lesson.outside[place][at] and not drifts[place]))

    def close_day(self):
        untroubled = []
        for place, creep in enumerate(self.creeps):
            values, troubled = [one for one, _ in creep.today], sum(one for _, one in creep.today)
            seen, most = min(creep.seen, 1), k.SEEN_FADING * creep.most_seen
            whole = 2 * troubled < len(values) and seen >= k.WHOLE_DAY * most
            mean = fmean(values) if whole else nan
            creep.today, creep.seen, creep.most_seen = [], 0, max(seen, most)
            creep.count(creep.follow(self.device, place, mean))
            untroubled.append(nan if troubled else mean)
        self.other(Wear).close_day(untroubled)


class Wear(Daily):
    def forget(self, place):
        self.creeps = [Creep() for _ in self.places]

    def learn(self, lesson, expected):
        if any(habit and one.score for habit, one in zip(lesson.habits, self.creeps, strict=True)):
            self.forget(None)

    def close_day(self, means):
        relation, ranges = self.other(Relation), self.device.range.envelopes
        pairs = zip(self.creeps, relation.envelopes, strict=True)
        if any(isnan(creep.anchor) and envelope.age >= WARM for creep, envelope in pairs):
            self.creeps = [Creep(anchor=view.centre if view.age else nan) for view in ranges]
        deviations = [mean - creep.anchor for mean, creep in zip(means, self.creeps, strict=True)]
        scores, blames = [], []
        for place, creep in enumerate(self.creeps):
            shift = relation.shift(place, deviations)
            room = k.WEAR_WIDTH * ranges[place].width + k.WEAR_SHIFT * abs(shift)
            scores.append(
                creep.follow(self.device, place, means[place], creep.anchor + shift, room)
            )
            blames.append(max(known([scores[-1], 0])) * (c.OWN_BLAME if creep.score else 1))
        for creep, score, blame in zip(self.creeps, scores, blames, strict=True):
            creep.count(score * (blame == max(blames)))
