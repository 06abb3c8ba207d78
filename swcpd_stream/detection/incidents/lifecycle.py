"""Open, update and end incidents. The work is by transition, not block by block."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from swcpd_stream.detection.batched import Array, Arrays, previous, running, total
from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import excerpts, habits, modes
from swcpd_stream.detection.incidents.buffering import Run
from swcpd_stream.detection.incidents.ranking import CRITICAL, rank
from swcpd_stream.detection.incidents.scores import Scores, any_feature, leave_unlearnt
from swcpd_stream.detection.incidents.slots import (
    CLOSED,
    FRESH,
    LASTING,
    Incidents,
    by_age,
    clock,
    find,
)
from swcpd_stream.detection.incidents.state import DOWN, NEVER, OWN, UP
from swcpd_stream.detection.incidents.updates import Outcome
from swcpd_stream.detection.incidents.views import PLACE_OF, VIEWS
from swcpd_stream.detection.incidents.views.range import RANGE

# Tells of some incidents, as decided at some positions of the batch.
Announce = Callable[[Incidents, Array, Outcome | None], None]

_CODES = np.array([*(view.code for view in VIEWS), -1], np.int8)
_BINDING = np.array([*(view.binding for view in VIEWS), False])


@dataclass
class Judged(Arrays):
    """Scores beyond the provisional normal of older incidents, as (blocks, devices, features)."""

    score: Array
    side: Array
    blame: Array
    weight: Array  # What it adds to the rank.
    joining: Array  # Whether it would join a fresh incident, or open one.
    early: Array  # Whether it was near its edge in the block before.
    foreign: Array  # Whether it is a newer incident's.

    @classmethod
    def of(cls, scores: Scores, allowance: Array) -> "Judged":
        left = np.maximum(scores.channels - allowance, 0)
        sides, own = np.maximum(*left), np.maximum(*left[OWN])
        score = np.maximum(*sides)
        # A broken relation shows in every partner. Only the one most to blame stands for it.
        blame = np.where(own >= 1, c.OWN_BLAME * score, score)
        out = score >= 1
        accused = (own >= 1) | out & (blame == blame.max(axis=-1, keepdims=True))
        before = previous(scores.devices["last_score"], score)
        brief = scores.brief & (scores.channels >= 1 + c.PROVISIONAL_BRIEF * allowance).any(
            axis=(0, 1)
        )
        confirmed = (total(out) >= 2) | any_feature(out & (brief | (before >= 1)))
        joining, weight = accused & confirmed[..., None], np.where(accused, score, own)
        side, early = sides[DOWN] > sides[UP], out & (before >= c.HOLD)
        return cls(score, side, blame, weight, joining, early, np.zeros_like(out))


@dataclass
class Course:
    """What is left of a run for some devices, with one incident of each."""

    scores: Scores
    judged: Judged
    slots: Array
    cursor: Array  # The next block of each.

    @property
    def incidents(self) -> Incidents:
        return Incidents(self.scores.devices, self.slots)

    def of(self, flags: Array) -> "Course":
        at = np.flatnonzero(flags)
        if len(at) == len(flags):
            return self
        judged = self.judged.take((slice(None), at))
        return Course(self.scores.of(at), judged, self.slots[at], self.cursor[at])


class Tracker:
    """The incidents of one run. An older one never depends on a newer, so it goes first."""

    def __init__(self, run: Run, announce: Announce) -> None:
        self.run, self.announce = run, announce
        self.length = len(run.times) // c.BLOCK
        self.places = np.arange(self.length)[:, None]
        self.recoveries: list[habits.Recovery] = []

    def follow(self, scores: Scores) -> None:
        devices = scores.devices
        allowance = np.zeros_like(scores.channels)
        for at, incidents in by_age(*find(devices, devices["incident_phase"] == LASTING)):
            own, older = scores.of(at), allowance.take(at, axis=-2)
            both = np.maximum(older, _allowance(own, incidents))
            self._follow_lasting(own, incidents, older, both)
            over = (incidents["phase"] == CLOSED) & (own.numbers >= incidents["closed"])
            allowance[..., at, :] = np.where(over[..., None], older, both)
        judged, start = Judged.of(scores, allowance), np.zeros(len(scores.at), np.intp)
        devices["last_score"] = judged.score[-1]
        course = self._open(Course(scores, judged, start, start))
        while course:
            course = self._open(self._advance(course))
        habits.count(self.recoveries)
        devices["alert"] |= (devices["incident_phase"] != CLOSED).any(axis=1)
        devices["newest"] = self._moment(scores, self.length - 1)

    def _follow_lasting(
        self, scores: Scores, incidents: Incidents, older: Array, both: Array
    ) -> None:
        judged, foreign = Judged.of(scores, older), (scores.channels - both).max(axis=(0, 1)) >= 1
        weight = np.where(incidents["held"] & ~foreign, judged.weight, np.nan)
        judged = replace(judged, weight=weight, joining=np.zeros_like(foreign), foreign=foreign)
        course = Course(scores, judged, incidents.slots, np.zeros(len(incidents), np.intp))
        while True:
            course = self._advance(course)
            going = (course.cursor < self.length) & (course.incidents["phase"] == LASTING)
            if not going.any():
                return
            course = course.of(going)

    def _open(self, course: Course) -> Course | None:
        """Those that are in a fresh incident at their cursor, which moves on to the next one."""
        phases = course.scores.devices["incident_phase"]
        is_open = (phases == FRESH).any(axis=1) & (course.cursor < self.length)
        confirmed = any_feature(course.judged.joining) & (self.places >= course.cursor)
        opens = ~is_open & confirmed.any(axis=0)
        if not (is_open | opens).any():
            return None
        closed = np.where(phases == CLOSED, course.scores.devices["incident_closed"], np.inf)
        course.slots = np.where(opens, closed.argmin(axis=1), (phases == FRESH).argmax(axis=1))
        course.cursor = np.where(opens, confirmed.argmax(axis=0), course.cursor)
        if opens.any():
            new = course.of(opens)
            incidents, now = new.incidents, (new.cursor, np.arange(len(new.cursor)))
            incidents.devices.table.extend(incidents.devices.rows)
            incidents.clear()
            incidents["phase"], incidents["detected"] = FRESH, self._moment(new.scores, new.cursor)
            start = new.scores.numbers[now] - new.judged.early[now].any(axis=1)
            incidents["start_block"] = incidents["last_outside"] = start
            incidents["start"] = excerpts.begin(incidents, new.scores, new.cursor)
            incidents["level_clock"] = clock(incidents["start"])
        return course.of(is_open | opens)

    def _advance(self, course: Course) -> Course:
        """To the next transition: a feature joins, a plainer view sees it, it worsens or ends."""
        scores, judged, incidents = course.scores, course.judged, course.incidents
        devices, held = scores.devices, incidents["held"]
        ahead = (self.places >= course.cursor)[..., None]
        joining, lingers = judged.joining & ~held & ahead, scores.sustained.any(axis=0)
        out = (judged.score >= np.where(lingers, c.HOLD, 1)) & ahead
        outside = any_feature(joining | out & held)
        mine = outside[..., None] & ~judged.foreign
        plainer = mine & held & (scores.plainest < PLACE_OF[incidents["view"]])
        last = running(np.maximum, incidents["last_outside"], scores.numbers * outside)

        lasted = scores.numbers - incidents["start_block"]
        ranks = rank(devices, scores.blocks, judged.weight / devices.settings.sensitivity, lasted)
        bound = any_feature(_BINDING[scores.plainest] & mine & (held | joining))
        ranks = np.maximum(ranks, np.float32(CRITICAL) * bound) * outside
        ranks = running(np.maximum, incidents["score"], ranks)
        blame = running(np.maximum, incidents["blame"], judged.blame * mine)
        leading = (incidents["lane"] >= 0) | (blame == (blame * held).max(axis=-1, keepdims=True))
        worsens = any_feature(held & leading & (blame >= 2 * incidents["told"]))
        worsens |= (ranks >= CRITICAL) & (incidents["score"] < CRITICAL)
        recovery = _recovery(course, ahead, out, last)
        recovers = ~outside & ~any_feature(held & (recovery["calm"] < c.CALM))
        transitions = ahead[..., 0] & (any_feature(joining | plainer) | worsens | recovers)
        place = np.where(transitions.any(axis=0), transitions.argmax(axis=0), self.length - 1)
        now, passed = (place, np.arange(len(place))), ahead & (self.places <= place)[..., None]

        running_values = {"last_outside": last, "score": ranks, "blame": blame, **recovery}
        for name, values in running_values.items():
            incidents[name] = values[now]
        _note(course, passed, mine & passed, outside)
        if transitions.any():
            recovers, joins = recovers[now], joining[now] & ~incidents["member"]
            news = worsens[now] | joins.any(axis=1) & (total(incidents["member"]) < c.MOST_CULPRITS)
            _enrol(incidents, joining[now], joins | plainer[now], scores.plainest[now])
            incidents["side"] = np.where(joins, judged.side[now], incidents["side"])
            redrawn = excerpts.choose(incidents, transitions[now])
            if (changed := joins | plainer[now] | redrawn).any():
                excerpts.look_back(incidents, scores, place, redrawn, joins & judged.early[now])
                cells = (self.places == place)[..., None] & changed
                excerpts.note(incidents, scores, cells, cells & mine)
            self._tell(course, place, news, recovers)
        course.cursor = place + 1
        return course

    def _tell(self, course: Course, place: Array, news: Array, recovers: Array) -> None:
        scores, incidents = course.scores, course.incidents
        positions = self.run.position[scores.at] + self._check_end(scores, place)
        self.announce(incidents.of(news), positions[news], None)
        if recovers.any():
            ended, block = incidents.of(recovers), (scores.numbers[0] + place)[recovers]
            self.announce(ended, positions[recovers], "recovered")
            self.recoveries.append(habits.Recovery.of(ended, block))
            ended.close(block)

    def _check_end(self, scores: Scores, place: Array | int) -> Array:
        """The reading of the run at which a block is judged."""
        check = self.run.check[scores.at]
        return np.asarray((place * c.BLOCK // check + 1) * check - 1)

    def _moment(self, scores: Scores, place: Array | int) -> Array:
        """That reading's index and time."""
        reading = self._check_end(scores, place)
        index = scores.devices["index_offset"] + scores.numbers[0] * c.BLOCK + reading
        return np.column_stack([index, self.run.times[reading, scores.at]])


def _allowance(scores: Scores, incidents: Incidents) -> Array:
    """The scores that lasting incidents account for, as (side, blocks, devices, features).

    Their features have a provisional normal. A fault may grow with the load, so under more than
    it has yet been seen with, all is its own.
    """
    provisional = incidents["provisional"].swapaxes(0, 1)[:, None]
    known = incidents["known_load"] + c.PROVISIONAL_ROOM * RANGE.envelope.width(scores.devices)
    return np.where(incidents["held"] & (scores.band[DOWN] > known), c.MOST_SCORE, provisional)


def _recovery(course: Course, ahead: Array, out: Array, last_outside: Array) -> dict[str, Array]:
    """As of each block: how long each feature has been seen to be well, and what that rests on.

    A fault that shows only while the machine runs is hidden by a rest. So a block counts only if
    the bottom of its band is about where it was. It may well be higher: a rest that raises a
    feature is told only by a long way, and only from a fault that lowered it.
    """
    scores, incidents = course.scores, course.incidents
    edge = scores.band[DOWN]
    counted = out & incidents["held"] & ~np.isnan(edge)
    edges = running(np.add, incidents["edge_sum"], np.where(counted, edge, 0).astype(np.float64))
    count = running(np.add, incidents["edge_count"], counted)
    width = RANGE.envelope.width(scores.devices)
    waited = (scores.numbers - last_outside) * c.BLOCK * scores.devices["period"]
    fall = edges / count - edge
    rise = np.where(incidents["side"] == UP, 0, -fall)
    alike = (fall <= c.REST_SHARE * width) & (rise <= (1 - c.REST_SHARE) * width)
    rests = (count >= c.CALM) & ~alike
    rests &= (waited < c.LONGEST_REST)[..., None]
    score = course.judged.score
    well = (score <= c.WELL) & ~rests & ~np.isnan(scores.blocks.low)
    steps = np.where(score >= c.HOLD, NEVER, well - c.SETBACK * (score > c.WELL)) * ahead
    tally = running(np.add, incidents["calm"], steps)
    calm = tally - running(np.minimum, np.zeros_like(count[0]), tally)
    return {"calm": calm, "edge_sum": edges, "edge_count": count}


def _note(course: Course, passed: Array, mine: Array, outside: Array) -> None:
    """The evidence in the blocks that were `passed`, of which the cells `mine` were in trouble."""
    scores, incidents = course.scores, course.incidents
    peak = (scores.sustained * mine).max(axis=1).swapaxes(0, 1)
    incidents["peak"] = np.maximum(incidents["peak"], peak)
    busiest = np.fmax.reduce(np.where(passed, scores.band[DOWN], np.nan))
    incidents["busiest"] = np.fmax(incidents["busiest"], busiest)
    clearly = any_feature(course.judged.score >= 1)[..., None]
    incidents["box"] = np.fmax(incidents["box"], modes.box(scores.blocks, mine & clearly))
    everything = (outside & (incidents["phase"] == FRESH))[..., None]
    leave_unlearnt(scores.devices, scores.numbers, passed & (everything | incidents["held"]))
    excerpts.go_on(incidents, scores, passed[..., 0])
    excerpts.note(incidents, scores, passed, mine)


def _enrol(incidents: Incidents, joining: Array, retold: Array, plainest: Array) -> None:
    """The features `retold` go by another view from now on, and their worst is found anew."""
    incidents["told"] = np.where(joining, incidents["blame"], incidents["told"])
    incidents["member"] |= joining
    incidents["held"] |= joining
    excerpts.retell(incidents, retold, _CODES[plainest])
