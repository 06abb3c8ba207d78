"""Scores open, update and end incidents."""

from dataclasses import dataclass, field
from math import isnan

from swcpd_stream.detection.incidents import constants as c
from swcpd_stream.detection.incidents import ranking
from tests.support.incident_oracle.device import Device
from tests.support.incident_oracle.ranking import rank
from tests.support.incident_oracle.signals import clip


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


class Oracle(Device):
    """`updates` holds (position, state, outcome, start, detected, end, score, culprits)."""

    def judge(self, block):
        sensitivity, number = self.settings.sensitivity, len(self.blocks) - 1
        scores, owns, worsts, brief = [], [], [], False
        for place in range(len(self.features)):
            seen = {view: one for view in self.views if (one := view.expect(block, place))}
            by_view, shown, limits = {}, {}, seen[self.range].band
            for view, one in seen.items():
                sides = [
                    (one.residuals[s] - one.edge[s]) / one.margin * sensitivity for s in (0, 1)
                ]
                by_view[view] = 0 if isnan(max(sides)) else clip(max(sides), 0, c.MOST_SCORE)
                brief |= any(sides[s] >= one.brief[s] for s in (0, 1))
                cut = [max(one.band[0], limits[0]), min(one.band[1], limits[1])]
                band = cut if cut[0] < cut[1] and view.direct else one.band
                shown[view] = view.label, one.high if sides[0] > sides[1] else one.low, *band
            view = max(by_view, key=by_view.get)
            worsts.append(shown[self.range if by_view[self.range] >= 1 and view.direct else view])
            owns.append(max(score for view, score in by_view.items() if not view.shared))
            scores.append(max(by_view.values()))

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
            score = max(
                incident.score,
                rank(self, block, [one / self.settings.sensitivity for one in scores]),
            )
            news |= incident.score < ranking.CRITICAL <= score
            incident.score = score
        if news:
            self.announce()
        if number - incident.last_outside >= c.CALM:
            self.recover()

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
            self.views[-1].forget(place)
            if self.incident.worst[place][0] == "drift":
                continue
            again = self.epoch - feature.accepted_in <= self.epochs_in(*c.MODES_WITHIN)
            feature.accepted_in = feature.ended_in = self.epoch
            feature.recurrences = c.HABIT
            if place in self.incident.members and not again and not self.is_mode:
                self.start_anew(place)
        self.incident = None
