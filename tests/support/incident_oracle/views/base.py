"""What a view is given, and what it answers. Pairs are (above, below)."""

from dataclasses import dataclass
from math import inf


@dataclass
class Expected:
    """Of one feature in one block."""

    residuals: tuple
    edge: tuple
    margin: float
    low: float
    high: float
    least: float = 0
    most: float = 0
    brief: tuple = (inf, inf)  # The score at which one block is enough.
    lag: int | None = None

    @property
    def band(self):
        return sorted([self.least - self.edge[1], self.most + self.edge[0]])


@dataclass
class Lesson:
    """Lists are by feature, and then by block."""

    blocks: list
    outside: list
    middles: list  # NaN where outside.
    mended: list  # There, the middle of the band if it was beyond that.
    weight: int
    pace: float
    new: list
    habits: list
    ongoing: list
    lasting: set
    centres: list  # Of the range, before this lesson.


class View:
    """`expect(block, place)` gives an `Expected` or None. `learn(lesson, expected)` gets those of a
    direct view by feature and block. `forget(place)` starts a feature anew.
    """

    label = ""
    direct, lag, shared, highest = True, 0, False, inf
    in_units, binding = True, False

    def __init__(self, device):
        self.device, self.places = device, range(len(device.features))
