"""Scores open, update and end incidents."""

from dataclasses import dataclass, field
from math import inf, isnan, nan
from statistics import fmean

import numpy as np

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents.ranking import CRITICAL
from tests.support.incident_oracle import endings
from tests.support.incident_oracle.device import Device
from tests.support.incident_oracle.ranking import rank
from tests.support.incident_oracle.scores import SIDES, cut, is_ignored, score_block


@dataclass
class Part:
    """What one feature has in one incident. Scores are by side."""

    held: bool = False
    view: object = None  # Set once it is a member.
    side: int = 0
    blame: float = 0
    told: float = 0
    worst: tuple = (-inf,)  # How far it was out, the value, and the band.
    reach: tuple = (inf, -inf)  # Of its single readings.
    calm: int = 0
    busiest: float = -inf
    known_load: float = -inf
    edges: list = field(default_factory=list)
    peak: np.ndarray = field(default_factory=lambda: np.zeros(2))
    record: np.ndarray = field(default_factory=lambda: np.zeros(2))
    provisional: np.ndarray = field(default_factory=lambda: np.zeros(2))


@dataclass(eq=False)
class Incident:
    start: int  # Blocks, as are the next two.
    last_outside: int
    detected: int
    parts: list
    level_clock: int
    closed: float = inf
    lasts: bool = False
    drawn: list = field(default_factory=list)
    score: float = 0
    level: float = 0
    updates: int = 0

    @property
    def members(self):
        """Most to blame first."""
        places = [place for place, part in enumerate(self.parts) if part.view]
        return sorted(places, key=lambda place: -self.parts[place].blame)

    @property
    def held(self):
        return {place for place, part in enumerate(self.parts) if part.held}


class Judged:
    """One block's scores beyond the provisional normal of older incidents, by feature."""

    def __init__(self, channels, allowance):
        left = np.maximum(channels - allowance, 0)
        self.scores, owns = left.max(axis=(1, 2)), left[:, 0].max(axis=1)
        self.sides = left.max(axis=1).argmax(axis=1)
        self.blame = np.where(owns >= 1, c.OWN_BLAME, 1) * self.scores
        accused = (owns >= 1) | (self.scores >= 1) & (self.blame == self.blame.max())
        self.accused = set(np.flatnonzero(accused).tolist())
        self.weights = np.where(accused, self.scores, owns)


class Oracle(Device):
    """`updates` holds (position, state, outcome, start, detected, end, score, culprits)."""

    sides = 0  # The scores of the block before.

    def judge(self, block):
        scored, number = score_block(self, block), len(self.blocks) - 1
        channels = np.array(
            [[[one.channel(shared, s) for s in SIDES] for shared in (0, 1)] for one in scored]
        )
        allowance, sides = np.zeros_like(channels, float), channels.max(axis=1)
        sustained, self.sides = np.minimum(sides, self.sides), sides
        sustained = sustained * (sustained >= c.HOLD)
        for incident in [one for one in self.incidents if one.lasts]:
            own = [[one.provisional] * 2 for one in incident.parts]
            for place in incident.held:
                room = c.PROVISIONAL_ROOM * self.range.envelopes[place].width
                if scored[place].band(self.range)[0] > incident.parts[place].known_load + room:
                    own[place] = [[c.MOST_SCORE] * 2] * 2
            both = np.maximum(allowance, own)
            foreign = set(np.flatnonzero((channels - both).max(axis=(1, 2)) >= 1).tolist())
            self.follow(incident, scored, sustained, Judged(channels, allowance), foreign=foreign)
            allowance = both if incident in self.incidents else allowance

        judged, before = Judged(channels, allowance), [one.last_score for one in self.features]
        for feature, score in zip(self.features, judged.scores, strict=True):
            feature.last_score = score
        out = np.flatnonzero(judged.scores >= 1).tolist()
        far = (channels >= 1 + c.PROVISIONAL_BRIEF * allowance).any(axis=(1, 2))
        confirmed = len(out) >= 2 or any(
            before[p] >= 1 or (scored[p].brief and far[p]) for p in out
        )
        early = {place for place in out if before[place] >= c.HOLD}
        if confirmed and all(one.lasts for one in self.incidents):
            start, parts = number - bool(early), [Part() for _ in scored]
            if len(self.slots) == c.SLOTS:
                self.slots.remove(min(self.slots, key=lambda one: one.closed))
            self.slots.append(Incident(start, start, self.seen - 1, parts, self.clock_of(start)))
        for incident in [one for one in self.incidents if not one.lasts]:
            joining = judged.accused - incident.held if confirmed else set()
            self.follow(incident, scored, sustained, judged, joining=joining, early=early)
        self.alert |= bool(self.incidents)

    def follow(
        self, incident, scored, sustained, judged, foreign=(), joining=frozenset(), early=()
    ):
        block, number, held = self.blocks[-1], len(self.blocks) - 1, incident.held
        out = judged.scores >= np.where(sustained.any(axis=1), c.HOLD, 1)
        outside = bool(joining) or any(out[place] for place in held)
        mine = [place for place in range(len(scored)) if outside and place not in foreign]
        incident.last_outside = number if outside else incident.last_outside
        block.outside |= set(range(len(scored))) if outside and not incident.lasts else held
        for place, part in enumerate(incident.parts):
            self.note_calm(incident, place, scored[place], judged.scores[place], out[place])
            if place in mine:
                part.blame = max(part.blame, judged.blame[place])
                part.peak = np.maximum(part.peak, sustained[place])
            if place in mine and judged.scores.max() >= 1:
                least, most = block.extremes(place)
                part.reach = min(part.reach[0], least), max(part.reach[1], most)

        score = incident.score
        if outside:
            own = set(mine) & held if incident.lasts else mine
            weights = [weight if p in own else nan for p, weight in enumerate(judged.weights)]
            views = [scored[place].plainest for place in mine if place in held | joining]
            bound = CRITICAL * any(view and view.binding for view in views)
            sizes = [weight / self.settings.sensitivity for weight in weights]
            incident.score = max(
                score, rank(self, block, sizes, len(self.blocks) - 1 - incident.start), bound
            )
        top = max((incident.parts[place].blame for place in held), default=0)
        worsens = score < CRITICAL <= incident.score or any(
            part.blame >= 2 * part.told and (place in incident.drawn or part.blame == top)
            for place, part in enumerate(incident.parts)
            if part.held
        )
        joins = {place for place in joining if not incident.parts[place].view}
        news = worsens or (joins and len(incident.members) < c.MOST_CULPRITS)
        recovers = not outside and all(incident.parts[place].calm >= c.CALM for place in held)

        retold = joins | {
            place
            for place in held.intersection(mine)
            if scored[place].plainest in self.views[: self.views.index(incident.parts[place].view)]
        }
        for place in joining:
            incident.parts[place].held, incident.parts[place].told = (
                True,
                incident.parts[place].blame,
            )
        for place in retold:
            part = incident.parts[place]
            part.view, part.worst = scored[place].plainest, (-inf,)
            if place in joins:
                part.side = judged.sides[place]
            if place in joins and place in early and part.view.direct:
                views = self.range, part.view
                self.note_worst(part, place, {v: v.expect(self.blocks[-2], place) for v in views})
        for place in incident.held.intersection(mine):
            self.note_worst(incident.parts[place], place, scored[place].seen)
        if joining or retold or worsens or recovers:
            incident.drawn = incident.members[: c.EXCERPTS]
        if news:
            self.announce(incident)
        if recovers:
            endings.count_recurrences(self, incident)
            self.end(incident, "recovered", (incident.last_outside + 1) * c.BLOCK + c.STAMP)

    def note_calm(self, incident, place, scored, score, is_out):
        """A rest does not count, in which the bottom of the band is somewhere else."""
        part, waited = incident.parts[place], len(self.blocks) - 1 - incident.last_outside
        edge = scored.band(self.range)[0]
        part.busiest = max(part.busiest, edge)
        part.calm = max(part.calm - c.SETBACK * (score > c.WELL), 0) * (score < c.HOLD)
        if is_out:
            part.edges += [edge] if part.held and not isnan(edge) else []
        if score > c.WELL or isnan(self.blocks[-1].low[place]):
            return
        fall = fmean(part.edges or [nan]) - edge
        rise, width = -fall * part.side, self.range.envelopes[place].width
        part.calm += (
            len(part.edges) < c.CALM
            or (fall <= c.REST_SHARE * width and rise <= (1 - c.REST_SHARE) * width)
            or waited * c.BLOCK * self.period >= c.LONGEST_REST
        )

    def note_worst(self, part, place, seen):
        if not (one := seen.get(part.view)):
            return
        low, high = cut(one.band, seen[self.range].band) if part.view.direct else one.band
        for side, far, value in (0, one.high - high, one.high), (1, low - one.low, one.low):
            if part.view.binding:
                counts = part.view.limits[place][side] is not None
            else:
                counts = not is_ignored(self, self.features[place], side)
            if counts and far > part.worst[0]:
                part.worst = far, value, low, high

    def review(self):
        endings.review(self)

    def end(self, incident, outcome, index=None):
        self.announce(incident, outcome, index or self.seen - 1)
        incident.closed = len(self.blocks) - 1

    def announce(self, incident, outcome=None, end=None):
        squares = {place: incident.parts[place].blame ** 2 for place in incident.members}
        least = min(c.LEAST_SHARE * sum(squares.values()), max(squares.values()))
        named = [(place, incident.parts[place]) for place in squares if squares[place] >= least]
        culprits = [(self.features[p].name, one.view.label, *one.worst[1:]) for p, one in named]
        state = "ended" if outcome else "updated" if incident.updates else "open"
        moments = incident.start * c.BLOCK + c.STAMP, incident.detected, end
        self.updates.append((self.seen - 1, state, outcome, *moments, incident.score, culprits))
        incident.updates += 1
        for part in incident.parts:
            part.told = part.blame
