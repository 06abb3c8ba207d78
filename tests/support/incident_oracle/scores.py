"""What the views make of one block, once settings, known modes and habits have had their say."""

from dataclasses import dataclass
from math import inf, isnan, nan

from swcpd_stream.detection.incidents import constants as c

SIDES = 0, 1  # Above and below.


@dataclass
class Scored:
    """One feature in one block."""

    seen: dict  # By view, as is the next.
    scores: dict
    excused: bool = False

    def channel(self, shared, side):
        return max([0, *(s[side] for view, s in self.scores.items() if view.shared == shared)])

    @property
    def plainest(self):
        return next((view for view, sides in self.scores.items() if max(sides) >= 1), None)

    @property
    def brief(self):
        return any(
            1 <= sides[side] >= self.seen[view].brief[side]
            for view, sides in self.scores.items()
            for side in SIDES
        )

    def band(self, whole):
        """The narrowest that the direct views agree on."""
        judged = [
            (one.band, view.shared)
            for view, one in self.seen.items()
            if view.direct and not isnan(one.least + one.edge[1] + one.margin)
        ]
        band = self.seen[whole].band
        for other, shared in judged:
            band = cut(band, other) if shared else cut(other, band)
        return band if judged else [nan, nan]


@dataclass
class Mode:
    """The former range of some features: for each, its band and what single readings may reach."""

    boxes: dict
    source: int

    def fits(self, block):
        for place, ((low, high), (floor, ceiling)) in self.boxes.items():
            least, most = block.extremes(place)
            if least > high or most < low or most > ceiling or least < floor:
                return False
        return True


def cut(band, other):
    both = [max(band[0], other[0]), min(band[1], other[1])]
    return both if both[0] < both[1] else band


def score_block(device, block):
    features = [compare(device, block, place) for place in range(len(device.features))]
    flagged = max(max(sides) for one in features for sides in one.scores.values()) >= c.HOLD
    device.near |= flagged or device.alert
    device.alert = flagged
    for feature, one in zip(device.features, features, strict=True):
        mute_echoes(feature, one, len(device.blocks))
    for mode in device.modes if flagged else ():
        for place in mode.boxes if mode.fits(block) else ():
            features[place].excused = True
    silenced = max(obey(device, *pair) for pair in zip(device.features, features, strict=True))
    for place, one in enumerate(features):
        for view, sides in one.scores.items():
            if view.shared and silenced >= c.HOLD:
                sides[:] = [score * (score > c.OWN_BLAME * silenced) for score in sides]
            if one.excused or (view.binding and max(sides) >= c.HOLD):
                block.outside.add(place)
    return features


def compare(device, block, place):
    seen = {view: one for view in device.views if (one := view.expect(block, place))}
    scores = {}
    for view, one in seen.items():
        margins = one.margin if isinstance(one.margin, tuple | list) else [one.margin] * 2
        sides = [(one.residuals[s] - one.edge[s]) / margins[s] for s in SIDES]
        sides = [0 if isnan(side) else max(side, 0) * device.settings.sensitivity for side in sides]
        scores[view] = [min(side, view.highest, c.MOST_SCORE) for side in sides]
    return Scored(seen, scores)


def mute_echoes(feature, one, number):
    direct = max(max(sides) for view, sides in one.scores.items() if view.direct)
    feature.out_for = feature.out_for + 1 if direct >= 1 else 0
    if feature.out_for >= c.PLAIN_BLOCKS or direct >= c.PLAIN_SCORE:
        feature.plainly_out = number
    for view, seen in one.seen.items():
        lag = (view.lag or -1) if seen.lag is None else seen.lag
        if number - feature.plainly_out <= lag:
            one.scores[view] = [0, 0]


def obey(device, feature, one):
    """Returns the highest score that it has silenced."""
    least, silenced = device.settings.min_effect.get(feature.name, 0), 0
    for view, sides in one.scores.items():
        seen = one.seen[view]
        for side in () if view.binding else SIDES:
            left = sides[side]
            unmissed = feature.unmissed_until[side] > device.epoch and view is not device.range
            if one.excused or unmissed or is_ignored(device, feature, side):
                left = 0
            beyond = (seen.high - seen.band[1], seen.band[0] - seen.low)[side]
            if least and view.in_units:
                left = min(left, max(beyond / least, 0) if beyond > -inf else 0)
            if left < min(sides[side], 1):
                silenced = max(silenced, sides[side])
            sides[side] = left
    return silenced


def is_ignored(device, feature, side):
    return device.settings.direction.get(feature.name) == ("low", "high")[side]
