"""Pair the changes that were found with those that were labelled."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Tally:
    """Counts that add up over devices."""

    hits: int = 0
    found: int = 0
    labelled: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.hits + other.hits, self.found + other.found, self.labelled + other.labelled
        )

    @property
    def precision(self) -> float | None:
        return self.hits / self.found if self.found else None

    @property
    def recall(self) -> float | None:
        return self.hits / self.labelled if self.labelled else None

    @property
    def f1(self) -> float:
        """1 where there was nothing to find and nothing was found."""
        total = self.found + self.labelled
        return 2 * self.hits / total if total else 1.0


def match(labelled: Sequence[int], found: Sequence[int], margin: int) -> list[tuple[int, int]]:
    """As many pairs as can be made of places (in `labelled`, in `found`) at most `margin` apart.

    Both lists ascend, and nothing is used twice.

    >>> match([100, 200, 300], [40, 95, 104, 310], margin=10)
    [(0, 1), (2, 3)]
    """
    pairs, place = [], 0
    for label, point in enumerate(labelled):
        while place < len(found) and found[place] < point - margin:
            place += 1
        if place < len(found) and found[place] <= point + margin:
            pairs.append((label, place))
            place += 1
    return pairs


def tally(labelled: Sequence[int], found: Sequence[int], margin: int) -> Tally:
    return Tally(len(match(sorted(labelled), sorted(found), margin)), len(found), len(labelled))
