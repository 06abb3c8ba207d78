"""A device's readings become blocks, and its views learn from each epoch."""

import itertools
from datetime import UTC, datetime, timedelta
from functools import partial
from math import inf, nan
from statistics import fmean
from zoneinfo import ZoneInfo

from swcpd_stream.detection.counters import COUNTER
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.blocks import STEP_PERIODS
from swcpd_stream.detection.incidents.ranking import CRITICAL
from tests.support.incident_oracle.scores import Scored
from tests.support.incident_oracle.signals import Block, Feature, clip, known
from tests.support.incident_oracle.views import VIEWS
from tests.support.incident_oracle.views.base import Lesson

EPOCH_READINGS = c.EPOCH * c.BLOCK


class Device:
    def __init__(self, names, settings):
        self.features, self.settings = [Feature(name) for name in names], settings
        self.driver = names.index(settings.given) if settings.given in names else None
        self.waiting, self.blocks, self.updates = [], [], []
        self.seen = self.learnt_epochs = 0
        self.period, self.timed, self.near = c.UNTIMED_PERIOD, False, False
        self.time, self.alert, self.slots, self.modes = None, False, [], []
        self.last_time = None
        self.views = [view(self) for view in VIEWS]
        (self.range,) = [view for view in self.views if view.label == "range"]

    def take(self, time, values, beliefs):
        self.waiting.append((time, values))
        self.seen, self.time = self.seen + 1, time
        if len(self.waiting) < (c.FAST_CHECK if self.period <= c.FAST_PERIOD else c.BLOCK):
            return
        while self.waiting:
            readings, self.waiting = self.waiting[: c.BLOCK], self.waiting[c.BLOCK :]
            self.blocks.append(self.summarise(readings))
            self.judge(self.blocks[-1])
        if self.seen % EPOCH_READINGS == 0:
            self.follow_counters(beliefs)
            self.review()
            most = min(self.epochs_in(c.LEARN_EVERY, 1), c.MOST_EPOCHS)
            if self.near or self.unlearnt + 1 > min(most, c.SKIPPED_SHARE * (self.epoch + 1)):
                self.learn()

    @property
    def epoch(self):
        return (len(self.blocks) - 1) // c.EPOCH

    @property
    def incidents(self):
        """Those that are open, oldest first."""
        return [one for one in self.slots if one.closed == inf]

    @property
    def held(self):
        return {place for incident in self.incidents for place in incident.held}

    @property
    def clock(self):
        return (self.seen - 1) * c.UNTIMED_PERIOD if self.time is None else self.time

    def clock_of(self, number):
        time = self.blocks[number].time
        return (number * c.BLOCK + c.STAMP) * c.UNTIMED_PERIOD if time is None else time

    @property
    def unlearnt(self):
        return self.epoch + 1 - self.learnt_epochs

    def epochs_in(self, time, fewest):
        return max(time / EPOCH_READINGS / self.period, fewest)

    def summarise(self, readings):
        times, first = [time for time, _ in readings], len(self.blocks) * c.BLOCK
        clocks = [(first + k) * c.SECOND if t is None else t for k, t in enumerate(times)]
        pairs, signals, steps = [], [], []
        before, self.last_time = [self.last_time, *times[:-1]], times[-1]
        pauses = [0 if None in (a, b) else abs(b - a) for a, b in zip(before, times, strict=True)]
        gaps = [pause > STEP_PERIODS * self.period for pause in pauses]
        for place, feature in enumerate(self.features):
            own = zip((values[place] for _, values in readings), clocks, strict=True)
            signals.append([feature.signal(*one, self.period) for one in own])
            steps.append([feature.step(*one) for one in zip(signals[-1], gaps, strict=True)])
            pairs.append(feature.summarise(signals[-1]))
        time, minute = times[c.STAMP], None
        if time is not None and times[-1] - times[0] <= max(c.GAP_PERIODS * self.period, c.HOUR):
            moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time)
            local = moment.astimezone(ZoneInfo(self.settings.timezone))
            minute = (local.weekday() * 24 + local.hour) * 60 + local.minute
        return Block(*map(list, zip(*pairs, strict=True)), time, minute, signals, steps)

    def start_anew(self, place):
        self.features[place].forget_habits()
        for view in self.views:
            view.forget(place)

    def learn(self):
        blocks, weight = self.blocks[-c.EPOCH :], self.unlearnt
        self.learnt_epochs, self.near = self.epoch + 1, False
        for place in range(len(self.features)):
            self.settle_sparse(place, blocks)
        pace = self.learn_pace(blocks)
        places, pairs = range(len(self.features)), [*itertools.pairwise([*blocks, blocks[-1]])]
        outside = [[p in b.outside | after.outside for b, after in pairs] for p in places]
        middles = [
            [nan if skip else b.middle[p] for b, skip in zip(blocks, outside[p], strict=True)]
            for p in places
        ]
        new = [not envelope.age for envelope in self.range.envelopes]
        held, fresh = self.held, any(not one.lasts for one in self.incidents)
        habits = [one.habit and self.is_alike(p) for p, one in enumerate(self.features)]
        ongoing = [fresh or p in held for p in places]
        lasting = {p for one in self.incidents if one.lasts for p in one.held}
        centres = [envelope.centre for envelope in self.range.envelopes]
        mended = [[*map(partial(self.mend, p), blocks, outside[p])] for p in places]
        lesson = Lesson(
            blocks, outside, middles, mended, weight, pace, new, habits, ongoing, lasting, centres
        )
        expected = [
            [[view.expect(b, p) for b in blocks] for p in places] if view.direct else None
            for view in self.views
        ]
        for view, own in zip(self.views, expected, strict=True):
            view.learn(lesson, own)
        for feature in self.features:
            feature.finest, feature.habit = inf, False

    def mend(self, place, block, is_outside):
        if not is_outside:
            return block.middle[place]
        own = [view for view in self.views if view.direct and not view.shared]
        seen = {view: one for view in own if (one := view.expect(block, place))}
        low, high = Scored(seen, {}).band(self.range)
        value = block.middle[place]
        return (low + high) / 2 if value < low or value > high else value

    def is_alike(self, place):
        """Whether what is open is a warning like the feature's last."""
        most = c.HABIT_ALIKE * self.features[place].last_blame
        return all(
            not one.lasts and one.score < CRITICAL and one.parts[place].blame <= most
            for one in self.incidents
            if place in one.held
        )

    def follow_counters(self, beliefs):
        held = self.held
        for place, (feature, belief) in enumerate(zip(self.features, beliefs, strict=True)):
            if feature.is_counter == (belief >= COUNTER) or (place in held and belief == COUNTER):
                continue
            for incident in [one for one in self.slots if place in one.members]:
                if incident in self.incidents:
                    self.end(incident, "lost")
                self.slots.remove(incident)
            self.modes = [mode for mode in self.modes if place not in mode.boxes]
            feature.is_counter = not feature.is_counter
            feature.forget_signal()
            self.start_anew(place)
            for block in self.blocks[-c.EPOCH :]:
                block.low[place] = block.high[place] = nan

    def settle_sparse(self, place, blocks):
        least = min(known(block.low[place] for block in blocks), default=nan)
        most = max(known(block.high[place] for block in blocks), default=nan)
        for block in blocks:
            if block.low[place] > block.high[place]:
                middle = (block.low[place] + block.high[place]) / 2
                block.low[place] = block.high[place] = clip(middle, least, most)

    def learn_pace(self, blocks):
        self.timed = blocks[-1].time is not None
        if self.timed:
            spans = sorted(b.time - a.time for a, b in itertools.pairwise(blocks))
            self.period = (fmean(spans[: -c.GAPS]) or fmean(spans)) / c.BLOCK or self.period
        return c.EPOCH * min(1 / c.MEMORY_BLOCKS, self.period * c.BLOCK / c.MEMORY_TIME)
