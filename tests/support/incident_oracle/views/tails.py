"""The views of a statistic of the latest readings. Pairs are (above, below), the second negated."""

import math
from dataclasses import dataclass, field
from math import inf, isnan, nan
from statistics import fmean

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.views import average, dwell, envelope, jump, roughness, tail
from swcpd_stream.detection.incidents.views.range import RESOLUTION_MARGIN
from tests.support.incident_oracle.signals import clip, known
from tests.support.incident_oracle.views.base import Expected, View


@dataclass
class Side:
    epochs: float = 0
    peak: float = nan
    usual: float = nan
    edge: float = nan
    margin: float = nan
    waited: bool = False

    def follow(self, weight, share, run_in, early_fading):
        before, self.epochs = self.epochs, self.epochs + weight
        if before <= run_in:
            self.usual = self.edge = self.peak
        self.usual += 2 * max(weight / (self.epochs + weight), share) * (self.peak - self.usual)
        early = early_fading * weight / self.epochs if before >= tail.WARM else 0
        self.edge += (math.log(2) * share + early) * (self.usual - self.edge)
        self.edge += (1 if before < tail.WARM else envelope.RISE) * max(self.peak - self.edge, 0)


@dataclass
class Past:
    sides: tuple = field(default_factory=lambda: (Side(), Side()))
    mean: float = nan
    stays: list = field(default_factory=lambda: [0, 0])

    def note(self, values):
        for side, value in zip(self.sides, values, strict=True):
            side.peak = max(known([side.peak, value]), default=nan)

    def smooth(self, value, gain):
        if not isnan(value):
            self.mean = value if isnan(self.mean) else self.mean + gain * (value - self.mean)
        return value if isnan(value) else self.mean


class Tail(View):
    direct, highest, run_in, early_fading = False, tail.Tail.highest, 0, 0

    def __init__(self, device):
        super().__init__(device)
        self.pasts = [Past() for _ in self.places]

    def forget(self, place):
        self.pasts[place] = Past()

    def judge(self, place, values, scale=1, share=1):
        sides, near = self.pasts[place].sides, c.HOLD / self.device.settings.sensitivity
        residuals = [
            value * scale if value >= side.edge + near * share * side.margin else nan
            for value, side in zip(values, sides, strict=True)
        ]
        return residuals, [s.edge * scale for s in sides], [s.margin * scale * share for s in sides]

    def learn(self, lesson, expected):
        for place, past in enumerate(self.pasts):
            well = not any(lesson.outside[place]) and not lesson.ongoing[place]
            for side, now in zip(past.sides, (past.mean, -past.mean), strict=True):
                taught = well and not isnan(side.peak)
                side.waited = (
                    taught and side.epochs >= tail.WARM and now > side.edge and not side.waited
                )
                if taught and not side.waited:
                    share = lesson.pace * lesson.weight
                    side.follow(lesson.weight, share, self.run_in, self.early_fading)
                if lesson.habits[place] and side.peak > side.edge:
                    side.edge = side.peak + envelope.HABIT_ROOM * (side.peak - side.usual)
                side.peak = side.peak if lesson.ongoing[place] or side.waited else nan
            judged = self.device.driver is None and self.device.features[place].smallest_move < inf
            for number, side in enumerate(past.sides):
                side.margin = nan
                if judged and side.epochs >= tail.WARM:
                    caution = envelope.chances(len(self.places)) * (1 + tail.WARM / side.epochs)
                    side.margin = self.margin(place, number, side, caution)


class Average(Tail):
    label, lag = "average", average.Average.lag

    def expect(self, block, place):
        past, (top, bottom) = self.pasts[place], self.device.range.envelopes[place].edge
        inside = clip(block.middle[place], -bottom, top)
        is_out = abs(block.middle[place] - inside) > self.device.range.envelopes[place].margin
        mean = past.smooth(nan if is_out else inside, average.GAIN)
        past.note((mean, -mean))
        return Expected(*self.judge(place, (mean, -mean)), mean, mean)

    def learn(self, lesson, expected):
        for past, whole, habit in zip(
            self.pasts, self.device.range.envelopes, lesson.habits, strict=True
        ):
            for side, edge in zip(past.sides, whole.edge, strict=True):
                side.peak = edge if habit else side.peak
        super().learn(lesson, expected)

    def margin(self, place, number, side, caution):
        other = self.pasts[place].sides[1 - number]
        margin = average.REACH_MARGIN * (side.edge - (side.usual - other.usual) / 2)
        margin += average.WIDTH_MARGIN * (side.edge + other.edge)
        return caution * (margin + self.device.range.resolution(place))


class Roughness(Tail):
    label, in_units = "roughness", False
    run_in = roughness.Roughness.run_in

    def expect(self, block, place):
        past, widest = self.pasts[place], roughness.WIDEST * self.device.range.span(place)
        steps = known(clip(abs(step), 0, widest) for step in block.steps[place])
        most = roughness.LARGEST * (past.sides[0].edge + past.sides[0].margin)
        mean = past.smooth(min(known([fmean(steps), most])) if steps else nan, roughness.GAIN)
        past.note((mean, -mean))
        return Expected(*self.judge(place, (mean, -mean)), mean, mean)

    def margin(self, place, number, side, caution):
        grain, (of_edge, of_tail) = self.device.range.resolution(place), roughness.ROUGHER
        if number == 0:
            return caution * (
                of_edge * side.edge + of_tail * (side.edge - side.usual) + roughness.DITHER * grain
            )
        lowest, usual = grain + max(-side.edge, 0), grain - side.usual
        return lowest * (1 - (roughness.SMOOTHER * (lowest / usual) ** 2) ** caution) + grain / 2


class Jump(Tail):
    label, lag, early_fading = "jump", jump.Jump.lag, jump.Jump.early_fading

    def expect(self, block, place):
        if place == 0:  # Features that jump together add up their scores.
            self.largest = [
                (max(own, default=nan), -min(own, default=nan)) for own in map(known, block.steps)
            ]
            scores = [
                max(
                    known(
                        [
                            0,
                            *(
                                (x - side.edge) / side.margin
                                for x, side in zip(own, past.sides, strict=True)
                            ),
                        ]
                    )
                )
                for own, past in zip(self.largest, self.pasts, strict=True)
            ]
            highest = sorted(scores)[-tail.MOST_POOLED :]
            pooled = sum(score**tail.POOLING for score in highest) ** (1 / tail.POOLING)
            self.share = max(scores) / pooled if pooled else 1
        self.pasts[place].note(self.largest[place])
        steps = block.steps[place]
        judged = self.judge(place, self.largest[place], share=self.share)
        _, edge, margin = self.judge(place, self.largest[place])
        scores = [
            max((step - edge[0]) / margin[0], (-step - edge[1]) / margin[1]) for step in steps
        ]
        out = min(max(known(scores), default=inf), 1 / self.device.settings.sensitivity)
        first = next((at for at, score in enumerate(scores) if score >= out), 0)
        value = block.readings[place][first]
        return Expected(*judged, value, value, *[value - steps[first]] * 2, brief=(1, 1))

    def learn(self, lesson, expected):
        for place, past in enumerate(self.pasts):
            peak = max(known(side.peak for side in past.sides), default=nan)
            for side in past.sides:
                span = self.device.range.span(place)
                side.peak = clip(peak, 0, jump.WILD * span) if side.epochs < tail.WARM else peak
                if side.usual > jump.SWITCHES * span:
                    side.edge = max(side.edge, span)
        super().learn(lesson, expected)

    def margin(self, place, number, side, caution):
        grain = RESOLUTION_MARGIN * self.device.range.resolution(place)
        reach, plain = max(side.edge, 0) + grain, max(side.usual, 0) + grain
        margin = jump.FARTHER * reach * clip(reach / plain, 1, jump.LONGEST_TAIL) ** jump.TAIL_POWER
        caution *= jump.COUNTER_CAUTION if self.device.features[place].is_counter else 1
        return caution * (margin - side.edge)


class Dwell(Tail):
    label, in_units = "stays", False

    def expect(self, block, place):
        past, (top, bottom) = self.pasts[place], self.device.range.envelopes[place].edge
        level, readings = dwell.LEVEL * (top + bottom) - bottom, block.readings[place]
        before = past.stays
        for value in readings:
            high, low = (stay + 1 for stay in past.stays)
            past.stays = [0 if value <= level else high, 0 if value > level else low]
        if isnan(level) or not known(readings):
            past.stays = [0, 0]
        past.note(
            [
                was if was and now < c.BLOCK else nan
                for was, now in zip(before, past.stays, strict=True)
            ]
        )
        seconds, stay = self.device.period / c.SECOND, max(past.stays)
        residuals, edge, margin = self.judge(place, past.stays, seconds)
        longest, lag = edge[past.stays[0] <= past.stays[1]], math.ceil(stay / c.BLOCK)
        shown = stay * seconds, stay * seconds, longest, 0
        return Expected(residuals, (longest, longest), margin, *shown, lag=lag)

    def margin(self, place, number, side, caution):
        device, whole = self.device, self.device.range.envelopes[place]
        age, jumps = whole.age * c.BLOCK, device.views[-1].pasts[place].sides
        stays = dwell.STAYS[age * device.period < dwell.WEEK]
        judged = all(age >= stays * one.edge for one in self.pasts[place].sides)
        step = jumps[0].edge / device.range.span(place)
        judged &= dwell.SWITCH[0] < step < dwell.SWITCH[1]
        judged &= jumps[0].usual >= dwell.OFTEN * jumps[0].edge
        if not (judged and device.timed and side.edge <= dwell.REGULAR * side.usual):
            return nan
        excess = caution * dwell.IRREGULAR * (side.edge - side.usual)
        return dwell.SLACK[0] * side.edge + dwell.SLACK[1] + excess
