"""The incident detector for one device, a reading at a time, in plain double precision.

It shares only the constants with the product. NaN is unknown throughout, as it is there.
"""

import itertools
import math
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from math import inf, isnan, nan
from statistics import fmean
from zoneinfo import ZoneInfo

import numpy as np

from swcpd_stream.detection.incidents import constants as c

RANGE, PROFILE, RELATION = range(3)
EPOCH_READINGS = c.EPOCH * c.BLOCK


def known(numbers):
    return [number for number in numbers if not isnan(number)]


def clip(number, least, most):
    return nan if isnan(number + least + most) else min(max(number, least), most)


@dataclass
class Block:
    low: list
    high: list
    time: int | None
    minute: int | None  # Of the local week.
    outside: bool = False

    @property
    def middle(self):
        return [(a + b) / 2 if a <= b else nan for a, b in zip(self.low, self.high, strict=True)]


class Envelope:
    """Pairs are (above, below), the second negated."""

    def __init__(self):
        self.age = self.centre = self.sway = 0.0
        self.margin = self.caution = nan
        self.usual, self.edge, self.excursion = [nan, nan], [nan, nan], [-inf, -inf]

    @property
    def width(self):
        return max(sum(self.edge), 0)

    def brief_margin(self, side):
        reach = self.usual[side] + (self.centre if side else -self.centre)
        return self.margin + c.BRIEF_MARGIN * max(reach, 0) * self.caution

    def learn(self, pairs, weight, pace, days, early_fading):
        if not pairs:
            return
        count, before = len(pairs) * weight, self.age
        self.age += count
        mean = fmean((above - below) / 2 for above, below in pairs)
        share = pace * count / c.EPOCH
        gain = max(count / self.age, 2 * share)
        if before:
            self.sway += min(max(count / before, gain), 1) * (abs(mean - self.centre) - self.sway)
        self.centre += gain * (mean - self.centre)
        for side in (0, 1):
            extreme = max(pair[side] for pair in pairs)
            if not before:
                self.usual[side] = self.edge[side] = extreme
            self.usual[side] += gain * (extreme - self.usual[side])
            fading = math.log(2) * share + early_fading * count / self.age
            self.edge[side] += fading * (self.usual[side] - self.edge[side])
            rise = max(extreme - self.edge[side], 0)
            if not isnan(self.margin):
                speed = max(c.RISE_A_DAY * days, c.YOUNG_RISE * c.EPOCH / self.age)
                rise = min(c.RISE * rise, self.margin * weight * speed)
            self.edge[side] += rise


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
        if len(self.reference) < c.REFERENCE_DAYS:
            self.reference.append(self.mean)
        low, high = min(self.reference), max(self.reference)
        margin = max(known([high - low, c.WEAR_JUMPS * jump])) + resolution
        score = max(self.mean - high, low - self.mean) / margin * sensitivity
        self.days = self.days + 1 if score >= 1 else 0
        self.score = min(score, c.MOST_DRIFT) if self.days >= c.WEAR_DAYS else 0


class Feature:
    def __init__(self, name):
        self.name = name
        self.is_counter = self.is_gauge = False
        self.rises, self.count, self.clock = 0, nan, 0
        self.last_score = self.last_blame = 0
        self.ended_in = self.accepted_in = -inf
        self.profile_from = 0
        self.forget_signal()
        self.forget_normal()

    def forget_signal(self):
        self.last = self.last_rise = nan
        self.finest = self.smallest_move = inf

    def forget_normal(self):
        self.views = [Envelope() for _ in range(3)]
        self.profile, self.wear = [nan] * c.BINS, Wear()
        self.jump, self.recurrences = nan, 0

    @property
    def resolution(self):
        unmoved = c.UNMOVED * abs(self.views[RANGE].centre) + 1e-38
        return unmoved if self.smallest_move == inf else self.smallest_move

    def signal(self, value, clock, period):
        """The value, or a counter's rate."""
        if isnan(value) or self.is_gauge:
            return value
        rise, elapsed = value - self.count, clock - self.clock
        if rise < 0:
            self.rises -= c.RESET_COST if self.count > 0 and 2 * value < self.count else c.FALL_COST
        self.rises += rise > 0
        self.count, self.clock = value, clock
        if not self.is_counter:
            return value
        if not rise >= 0:
            return nan
        seconds = (elapsed if elapsed > 0 else period) / c.SECOND
        if abs(rise - self.last_rise) > c.RATE_ROUNDING * rise:
            self.finest = min(self.finest, abs(rise - self.last_rise) / seconds)
        self.last_rise = rise
        return rise / seconds

    def summarise(self, signals):
        """The second smallest and second largest."""
        values = known(signals)
        pool = sorted(known([*values, self.last]) if len(values) == 1 else values)
        for value in values:
            if value != self.last and not isnan(self.last) and not self.is_counter:
                self.finest = min(self.finest, abs(value - self.last))
            self.last = value
        return (pool[1], pool[-2]) if len(pool) > 1 else (nan, nan)


@dataclass
class Incident:
    start: int  # Blocks, as is the next.
    last_outside: int
    detected: int
    blame: list
    members: set = field(default_factory=set)
    worst: dict = field(default_factory=dict)
    score: float = 0
    updates: int = 0


class Oracle:
    """`updates` holds (position, state, outcome, start, detected, end, score, culprits)."""

    def __init__(self, names, settings):
        self.features, self.settings = [Feature(name) for name in names], settings
        self.driver = names.index(settings.given) if settings.given in names else None
        self.waiting, self.blocks, self.updates = [], [], []
        self.seen = self.learnt_epochs = 0
        self.period, self.timed, self.near = c.UNTIMED_PERIOD, False, False
        self.profile_blocks, self.bands, self.weekday = [0] * c.BINS, None, None
        self.incident = self.time = None
        self.forget_relations()

    def forget_relations(self):
        self.related_blocks = 0
        self.covariance, self.weights = np.zeros((2, len(self.features), len(self.features)))
        for feature in self.features:
            feature.views[RELATION] = Envelope()

    def take(self, time, values):
        self.waiting.append((time, values))
        self.seen, self.time = self.seen + 1, time
        if len(self.waiting) < (c.FAST_CHECK if self.period <= c.FAST_PERIOD else c.BLOCK):
            return
        while self.waiting:
            readings, self.waiting = self.waiting[: c.BLOCK], self.waiting[c.BLOCK :]
            self.blocks.append(self.summarise(readings))
            self.judge(self.blocks[-1])
        if self.seen % EPOCH_READINGS == 0:
            if self.incident and self.has_settled():
                self.accept()
            most = min(self.epochs_in(c.LEARN_EVERY, 1), c.MOST_EPOCHS)
            if self.near or self.unlearnt + 1 > min(most, c.SKIPPED_SHARE * (self.epoch + 1)):
                self.learn()

    @property
    def epoch(self):
        return (len(self.blocks) - 1) // c.EPOCH

    @property
    def unlearnt(self):
        return self.epoch + 1 - self.learnt_epochs

    def epochs_in(self, time, fewest):
        return max(time / EPOCH_READINGS / self.period, fewest)

    def summarise(self, readings):
        times, first = [time for time, _ in readings], len(self.blocks) * c.BLOCK
        clocks = [(first + k) * c.SECOND if t is None else t for k, t in enumerate(times)]
        pairs = []
        for place, feature in enumerate(self.features):
            own = zip((values[place] for _, values in readings), clocks, strict=True)
            pairs.append(feature.summarise([feature.signal(*one, self.period) for one in own]))
        time, minute = times[c.STAMP], None
        if time is not None and times[-1] - times[0] <= max(c.GAP_PERIODS * self.period, c.HOUR):
            moment = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=time)
            local = moment.astimezone(ZoneInfo(self.settings.timezone))
            minute = (local.weekday() * 24 + local.hour) * 60 + local.minute
        return Block(*map(list, zip(*pairs, strict=True)), time, minute)

    # What each view expects

    def bins(self, block):
        """The block's own and the nearest other, or None."""
        if self.driver is None:
            if block.minute is None:
                return None
            hour, minute = divmod(block.minute, 60)
            hours = hour, (hour + (1 if minute >= 30 else -1)) % 168
            return [hour % 24 + 24 * (hour >= 120) for hour in hours]
        centre, step = self.bands or (nan, nan)
        place = (block.middle[self.driver] - centre) / step + c.BINS // 2
        if not 0 <= place < c.BINS:
            return None
        return int(place), min(max(int(place) + (1 if place % 1 >= 0.5 else -1), 0), c.BINS - 1)

    @property
    def visit(self):
        return max(c.HOUR / c.BLOCK / self.period, 1)

    def expect_profile(self, block, feature):
        bins = self.bins(block)
        needed = c.KNOWN_DAYS * self.visit if self.driver is None else c.KNOWN_BAND
        if not bins or self.profile_blocks[bins[0]] < needed or feature.profile_from > self.epoch:
            return nan, nan
        here, beside = (feature.profile[place] for place in bins)
        if self.driver is None:
            both = [here] if isnan(here + beside) else [here, beside]
            return min(both), max(both)
        near, far = (self.features[self.driver].profile[place] for place in bins)
        away = block.middle[self.driver] - near
        line = here + clip(away / (far - near), -1, 1) * (beside - here) if far != near else here
        if isnan(line) and abs(away) <= c.LONE_BAND * self.bands[1]:
            line = here
        return line, line

    def expect_relation(self, block, place):
        own = self.features[place].views[RANGE]
        if not (self.related_blocks and own.age):
            return nan, nan
        expected, leeway = own.centre, 0
        for weight, partner, value in zip(
            self.weights[:, place], self.features, block.middle, strict=True
        ):
            view = partner.views[RANGE]
            if not isnan(value):
                expected += weight * (value - view.centre)
            elif view.age:
                reach = max(view.edge[0] - view.centre, view.edge[1] + view.centre, 0)
                leeway += abs(weight) * reach
        return expected - leeway, expected + leeway

    def residuals(self, block, place):
        """For each view: how far above and below, and the least and most expected."""
        low, high, middle = block.low[place], block.high[place], block.middle[place]
        profile = self.expect_profile(block, self.features[place])
        lower, higher = (low, high) if self.driver is None else (middle, middle)
        relation = self.expect_relation(block, place)
        off = middle - clip(middle, *relation)
        return [
            ((high, -low), (0, 0)),
            ((higher - clip(higher, *profile), clip(lower, *profile) - lower), profile),
            ((off, -off), relation),
        ]

    # Incidents

    def judge(self, block):
        sensitivity, number = self.settings.sensitivity, len(self.blocks) - 1
        scores, owns, worsts, brief = [], [], [], False
        for place, feature in enumerate(self.features):
            by_view, shown = [], []
            for view, (pair, (least, most)) in zip(
                feature.views, self.residuals(block, place), strict=True
            ):
                beyond = [pair[side] - view.edge[side] for side in (0, 1)]
                score = max(beyond) / view.margin * sensitivity
                by_view.append(0 if isnan(score) else clip(score, 0, c.MOST_SCORE))
                brief |= any(beyond[s] * sensitivity >= view.brief_margin(s) for s in (0, 1))
                value = block.high[place] if beyond[0] > beyond[1] else block.low[place]
                band, limits = (
                    sorted([least - view.edge[1], most + view.edge[0]]),
                    feature.views[RANGE].edge,
                )
                cut = [max(band[0], -limits[1]), min(band[1], limits[0])]
                shown.append([value, *(cut if cut[0] < cut[1] else band)])
            shown[RELATION][0] = block.middle[place]
            view = RANGE if by_view[RANGE] >= 1 else by_view.index(max(by_view))
            label = ("range", "schedule" if self.driver is None else "given", "relation")[view]
            wear, worst = feature.wear, (label, *shown[view])
            if wear.score > max(by_view):
                worst = ("drift", wear.mean, min(wear.reference), max(wear.reference))
            owns.append(max(by_view[RANGE], by_view[PROFILE], wear.score))
            scores.append(max(owns[-1], by_view[RELATION]))
            worsts.append(worst)

        out = [place for place, score in enumerate(scores) if score >= 1]
        before = max((self.features[place].last_score for place in out), default=0)
        confirmed = len(out) >= 2 or before >= 1 or brief
        self.near |= bool(self.incident) or max(f.last_score for f in self.features) >= c.HOLD
        self.near |= max(scores) >= c.HOLD
        for feature, score in zip(self.features, scores, strict=True):
            feature.last_score = score
        blame = [
            score * (c.OWN_BLAME if own >= 1 else 1)
            for score, own in zip(scores, owns, strict=True)
        ]
        accused = {place for place in out if owns[place] >= 1 or blame[place] == max(blame)}
        if confirmed and not self.incident:
            start = number - (before >= c.HOLD)
            self.incident = Incident(start, number, self.seen - 1, [0] * len(scores))
        if self.incident:
            sizes = [scores[p] if p in accused else owns[p] for p in range(len(scores))]
            self.follow(block, accused if confirmed else set(), blame, worsts, sizes)

    def follow(self, block, accused, blame, worsts, scores):
        incident, number = self.incident, len(self.blocks) - 1
        joins = accused - incident.members
        news = bool(joins) and len(incident.members) < c.MOST_CULPRITS
        incident.members |= joins
        if any(self.features[place].last_score >= c.HOLD for place in incident.members):
            block.outside, incident.last_outside = True, number
            for place, amount in enumerate(blame):
                if amount > incident.blame[place]:
                    incident.blame[place], incident.worst[place] = amount, worsts[place]
            score = max(incident.score, 1 + self.size(block, scores))
            news |= incident.score < c.CRITICAL <= score
            incident.score = score
        if news:
            self.announce()
        if number - incident.last_outside >= c.CALM:
            self.recover()

    def size(self, block, scores):
        sizes = []
        for place, (feature, before) in enumerate(
            zip(self.features, self.blocks[-2].middle, strict=True)
        ):
            usual = c.SUDDEN_JUMPS * feature.jump + c.RESOLUTION_MARGIN * feature.resolution
            sudden = max(block.high[place] - before, before - block.low[place]) / usual
            size = max(known([sudden, 1 + scores[place] / self.settings.sensitivity]))
            sizes.append(math.log(min(size, c.LARGEST_SIZE)))
        return math.hypot(*sizes)

    def announce(self, outcome=None, end=None):
        incident = self.incident
        order = sorted(sorted(incident.members), key=lambda place: -incident.blame[place])
        culprits = [(self.features[place].name, *incident.worst[place]) for place in order]
        state = "ended" if outcome else "updated" if incident.updates else "open"
        moments = incident.start * c.BLOCK + c.STAMP, incident.detected, end
        self.updates.append((self.seen - 1, state, outcome, *moments, incident.score, culprits))
        incident.updates += 1

    @property
    def is_mode(self):
        return (
            self.incident.last_outside - self.incident.start >= c.MODE_SHARE * self.incident.start
        )

    def recover(self):
        self.announce("recovered", (self.incident.last_outside + 1) * c.BLOCK + c.STAMP)
        for feature, blame in zip(self.features, self.incident.blame, strict=True):
            if blame >= 1:
                soon = self.epoch - feature.ended_in <= self.epochs_in(*c.HABIT_WITHIN)
                alike = blame <= c.HABIT_ALIKE * feature.last_blame
                feature.recurrences = feature.recurrences + 1 if soon and alike else 1
                if self.is_mode:
                    feature.recurrences = c.HABIT
                feature.ended_in, feature.last_blame = self.epoch, blame
        self.incident = None

    def has_settled(self):
        start, lasted = self.incident.start, len(self.blocks) - self.incident.start
        began = self.blocks[start].time
        elapsed = lasted * c.BLOCK * c.UNTIMED_PERIOD if began is None else self.time - began
        needed = 1 if self.blocks[-1].outside else 2
        return lasted >= c.EPOCH and max(elapsed / c.ACCEPT_TIME, lasted / start) >= needed

    def accept(self):
        self.announce("accepted", self.seen - 1)
        out = [place for place, f in enumerate(self.features) if f.last_score >= c.HOLD]
        for place in out or [p for p, blame in enumerate(self.incident.blame) if blame >= 1]:
            feature = self.features[place]
            feature.wear = Wear()
            if self.incident.worst[place][0] == "drift":
                continue
            again = self.epoch - feature.accepted_in <= self.epochs_in(*c.MODES_WITHIN)
            feature.accepted_in = feature.ended_in = self.epoch
            feature.recurrences = c.HABIT
            if place in self.incident.members and not again and not self.is_mode:
                feature.forget_normal()
                self.forget_relations()
        self.incident = None

    # Learning

    def learn(self):
        blocks, weight = self.blocks[-c.EPOCH :], self.unlearnt
        self.learnt_epochs, self.near = self.epoch + 1, False
        for place, feature in enumerate(self.features):
            self.recast(feature, place, blocks)
            self.settle_sparse(place, blocks)
        pace = self.learn_pace(blocks)
        skipped = [
            b.outside or after.outside
            for b, after in zip(blocks, [*blocks[1:], blocks[-1]], strict=True)
        ]
        clean = [block for block, skip in zip(blocks, skipped, strict=True) if not skip]
        seen = [[self.residuals(b, place) for b in blocks] for place in range(len(self.features))]
        for place, feature in enumerate(self.features):
            middles = [
                nan if skip else b.middle[place] for b, skip in zip(blocks, skipped, strict=True)
            ]
            self.learn_moves(feature, middles, any(skipped), weight * pace)
            if not feature.views[RANGE].age:
                week = math.ceil(self.epochs_in(7 * c.DAY, 1)) * (self.driver is None)
                feature.profile_from = self.epoch + min(self.epoch, week)
            for view in range(3):
                pairs = [
                    (views[view][0], skip) for views, skip in zip(seen[place], skipped, strict=True)
                ]
                self.learn_view(feature, view, pairs, weight, pace)
        self.learn_profile(clean, weight)
        if len(self.features) > 1:
            self.learn_relations(clean, weight, pace)
        for place in range(len(self.features)):
            self.set_margins(place)
        self.learn_wear(blocks, skipped)

    def recast(self, feature, place, blocks):
        if not self.incident:
            feature.is_gauge = feature.rises <= -c.MOST_RISES
            if feature.is_counter != (feature.rises >= c.COUNTER_RISES):
                feature.is_counter = not feature.is_counter
                feature.forget_signal()
                feature.forget_normal()
                self.forget_relations()
                for block in blocks:
                    block.low[place] = block.high[place] = nan
        feature.rises = clip(feature.rises, -c.MOST_RISES, c.MOST_RISES)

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

    def learn_moves(self, feature, middles, troubled, pace):
        if not troubled:
            feature.smallest_move = min(feature.smallest_move, feature.finest)
        feature.finest = inf
        if jumps := known(abs(b - a) for a, b in itertools.pairwise(middles)):
            if isnan(feature.jump):
                feature.jump = fmean(jumps)
                return
            most = c.LARGEST_JUMP * feature.jump + feature.resolution
            gain = max(len(jumps) / (feature.views[RANGE].age + len(jumps)), 2 * pace)
            feature.jump += gain * (fmean(min(jump, most) for jump in jumps) - feature.jump)

    def learn_view(self, feature, number, pairs, weight, pace):
        view, pairs = feature.views[number], [one for one in pairs if not isnan(one[0][0])]
        days = self.period * EPOCH_READINGS / c.DAY
        clean = [pair for pair, skip in pairs if not skip]
        view.learn(clean, weight, pace, days, c.EARLY_FADING * (number == RELATION))
        habit = feature.ended_in == self.epoch and feature.recurrences >= c.HABIT
        for side in (0, 1):
            extreme = max([view.excursion[side], *(pair[side] for pair, skip in pairs if skip)])
            if habit and extreme > view.edge[side]:
                view.edge[side] = extreme + c.HABIT_ROOM * (extreme - view.usual[side])
            view.excursion[side] = extreme if self.incident else -inf

    def learn_profile(self, blocks, weight):
        memory = c.PROFILE_DAYS * self.visit
        if self.driver is not None:
            memory = max(memory, c.BAND_MEMORY)
            self.fit_bands(known(block.middle[self.driver] for block in blocks))
        visits = {}
        for block in blocks:
            if bins := self.bins(block):
                visits.setdefault(bins[0], []).append(block.middle)
        for place, middles in visits.items():
            columns = [known(column) for column in zip(*middles, strict=True)]
            total = min(self.profile_blocks[place] + weight * max(map(len, columns)), memory)
            self.profile_blocks[place] = total
            for feature, values in zip(self.features, columns, strict=True):
                if values and isnan(feature.profile[place]):
                    feature.profile[place] = fmean(values)
                elif values:
                    step = fmean(values) - feature.profile[place]
                    reach = max(feature.views[PROFILE].edge) + feature.views[PROFILE].margin
                    if self.driver is None and not isnan(reach):
                        step = clip(step, -reach, reach)
                    feature.profile[place] += min(weight * len(values) / total, 1) * step

    def fit_bands(self, drive):
        if not drive:
            return
        low, high, half = min(drive), max(drive), c.BINS // 2
        self.bands = self.bands or [(low + high) / 2, max((high - low) / (c.BINS - 2), 1e-38)]
        distances = [abs(value - self.bands[0]) for value in drive]
        near = [distance for distance in distances if distance < 2 * half * self.bands[1]]
        factor = 1
        while max(near if 2 * len(near) > len(drive) else distances) >= (
            half * self.bands[1] * factor
        ):
            factor *= 2
        self.bands[1] *= factor
        old, blocks = range(c.BINS), self.profile_blocks
        merged = [[k for k in old if (k - half) // factor + half == new] for new in old]
        for feature in self.features:
            parts = [[k for k in part if not isnan(feature.profile[k])] for part in merged]
            feature.profile = [
                fmean([feature.profile[k] for k in part], [blocks[k] for k in part])
                if part
                else nan
                for part in parts
            ]
        self.profile_blocks = [sum(blocks[k] for k in part) for part in merged]

    def learn_relations(self, blocks, weight, pace):
        width, ranges = len(self.features), [feature.views[RANGE] for feature in self.features]
        self.related_blocks += len(blocks) * weight
        gain = weight * max(1 / max(self.related_blocks, 1), 2 * pace / c.EPOCH)
        self.covariance *= 1 - gain * len(blocks)
        for block in blocks:
            deviations = np.nan_to_num(np.subtract(block.middle, [view.centre for view in ranges]))
            self.covariance += gain * np.outer(deviations, deviations)
        early = c.EARLY_EPOCHS * c.EPOCH
        young = self.related_blocks <= early or any(0 < view.age <= early for view in ranges)
        if not young and (self.epoch + 1) // weight % c.REFIT:
            return
        moves = np.nan_to_num([feature.smallest_move for feature in self.features], posinf=0)
        variances = np.diag(self.covariance) + (c.GRAIN * moves) ** 2
        size = math.ceil(width / math.ceil(width / c.GROUP))
        self.weights[:] = 0
        for place in np.flatnonzero(variances):
            others = [
                k for k in np.flatnonzero(variances) if k != place and k // size == place // size
            ]
            among = self.covariance[np.ix_(others, others)]
            np.fill_diagonal(among, (1 + c.RIDGE) * variances[others])
            weights = np.linalg.solve(among, self.covariance[others, place])
            if weights @ self.covariance[others, place] >= c.LEAST_EXPLAINED * variances[place]:
                self.weights[others, place] = weights

    def set_margins(self, place):
        feature = self.features[place]
        whole, resolution = feature.views[RANGE], feature.resolution
        toggles = sum(whole.usual) > resolution / 2
        chances = (min(len(self.features), c.GROUP) / c.PLAIN_WIDTH) ** 0.25
        for number, view in enumerate(feature.views):
            warm, judged = c.WARM, number != RELATION or self.weights[:, place].any()
            if self.driver is not None:
                judged = number == PROFILE and place != self.driver
            elif number == PROFILE:
                warm = max(warm, c.DAY / c.BLOCK / self.period)
            judged = judged and view.age >= warm
            view.caution = chances * (1 + c.YOUNG * warm / view.age) if judged else nan
            view.margin = view.caution * (
                c.WIDTH_MARGIN * view.width
                + c.SWAY_MARGIN * view.sway
                + c.RANGE_MARGIN[number] * whole.width
                + c.RESOLUTION_MARGIN * resolution * (c.TOGGLE if number and toggles else 1)
            )

    def learn_wear(self, blocks, skipped):
        if self.driver is not None:
            return
        for number, (block, skip) in enumerate(
            zip(blocks, skipped, strict=True), len(self.blocks) - c.EPOCH
        ):
            weekday = number * c.BLOCK * c.UNTIMED_PERIOD // c.DAY % 5
            if self.timed:
                weekday = inf if block.minute is None else block.minute // (24 * 60)
            if weekday >= 5:
                continue
            for feature, middle in zip(self.features, block.middle, strict=True):
                if weekday != self.weekday:
                    sensitivity = self.settings.sensitivity
                    feature.wear.close_day(feature.jump, feature.resolution, sensitivity)
                feature.wear.today += [] if skip else known([middle])
            self.weekday = weekday
