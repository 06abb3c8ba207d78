"""The paper's rule at the paper's parameters, beside the figures that the paper prints."""

from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.accuracy.recordings import LabelledSet
from swcpd_stream import detect

FIELDS = ("window", "projections", "order", "tail", "lookback")
# By set: the values of FIELDS, and the paper's AUC, covering and false alarms a series.
PAPER = {
    "occupancy": ((500, 1000, 2, 0.05, 500), (0.59, 0.81, 4.0)),
    "hasc": ((500, 500, 2, 0.05, 20), (0.87, 0.78, 0.09)),
    "mnist": ((50, 5000, 4, 0.1, 25), (0.97, 0.89, 0.13)),
    "har": ((20, 5000, 2, 0.075, 20), (0.85, 0.56, 0.1)),
}


def rows(sets: Sequence[LabelledSet], seed: int) -> Iterator[list[str]]:
    yield ["set", ", ".join(FIELDS), "AUC (paper)", "covering (paper)", "false alarms (paper)"]
    for labelled in sets:
        if labelled.name in PAPER:
            values, printed = PAPER[labelled.name]
            figures = measure(labelled, dict(zip(FIELDS, values, strict=True), seed=seed))
            cells = (f"{a:.2f} ({b:.2f})" for a, b in zip(figures, printed, strict=True))
            yield [labelled.name, ", ".join(map(str, values)), *cells]


def measure(labelled: LabelledSet, options: dict[str, float]) -> list[float]:
    """Means over the recordings. As in the paper, a change lies one reading after its alarm."""
    found = [
        [change.detected_index + 1 for change in detect(one.readings, method="paper", **options)]
        for one in labelled.recordings
    ]
    figures = []
    for one, points, tally in zip(labelled.recordings, found, labelled.tallies(found), strict=True):
        hits = tally.hits + 1  # The paper counts the first reading as a change that was found.
        auc = (hits / (tally.found + 1) + hits / (tally.labelled + 1)) / 2
        cover = covering(one.changes, points, len(one.readings))
        figures.append((auc, cover, tally.found - tally.hits))
    return np.mean(figures, axis=0).tolist()


def covering(labelled: Sequence[int], found: Sequence[int], length: int) -> float:
    """Each labelled segment's best Jaccard index with a found one, weighted by its length."""
    true, ours = (np.unique([0, *points, length]) for points in (labelled, found))
    shared = np.minimum.outer(true[1:], ours[1:]) - np.maximum.outer(true[:-1], ours[:-1])
    joint = np.add.outer(np.diff(true), np.diff(ours)) - shared
    return float(np.average((shared / joint).max(axis=1), weights=np.diff(true)))
