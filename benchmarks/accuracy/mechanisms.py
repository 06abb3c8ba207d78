"""What each mechanism of the incident detector buys: its figures with that one turned off."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy.fleets import load_fleet, score
from swcpd_stream.detection import counters
from swcpd_stream.detection.incidents import constants, ranking
from swcpd_stream.detection.incidents.views import JUMP, VIEWS, drift, envelope, relation, schedule
from swcpd_stream.detection.incidents.views import range as whole
from tests.support.machines import DAY, HEALTHY, Machine, incidents_of

MACHINES = 10  # Of each kind.
FAULTS = (
    Machine.left_on,
    Machine.does_not_start,
    Machine.warm_at_night,
    Machine.meter_runs_at_night,
    Machine.hot_for_its_load,
    Machine.weak_for_the_wind,
    Machine.wears,
    Machine.wears_under_load,
    lambda machine: machine.too_hot(machine.span(22, 0, 20), by=1),  # It hovers near the edge.
    lambda machine: machine.too_hot(machine.seconds // (5 * DAY) % 2 == 1, by=20),  # Two modes.
)
# What turns each off: an owner, its attribute, and the value.
WITHOUT = {
    "nothing": (constants, "HOLD", constants.HOLD),
    "schedules": (schedule, "KNOWN_DAYS", math.inf),
    "weekdays of their own": (schedule, "UNLIKE", (math.inf, 0)),
    "an hour's spread": (schedule, "NOISE", math.inf),
    "relations": (relation, "LEAST_EXPLAINED", math.inf),
    **{
        f"the view {type(view).__name__.lower()}": (view, "expect", lambda *_: None)
        for view in VIEWS
        if not (view.direct or view.binding)
    },
    "pooled jumps": (JUMP, "pooled", False),
    "the early fading of jumps": (JUMP, "early_fading", 0),
    "a reference that may wander": (drift, "CHANCE", math.inf),
    "counters": (counters, "RISES", (math.inf,) * 3),
    "the margin for an envelope's width": (envelope, "WIDTH_MARGIN", 0),
    "the margin for a wandering mean": (envelope, "SWAY_MARGIN", 0),
    "the margin for resolution": (whole, "RESOLUTION_MARGIN", 1e-3),
    "the margin for a brief excursion": (envelope, "BRIEF_MARGIN", 0),
    "the margin for youth": (envelope, "YOUNG", 0),
    "the limit on an edge's rise": (envelope, "RISE_A_DAY", 1e9),
    "hysteresis": (constants, "HOLD", 1),
    "habits": (constants, "HABIT_WITHIN", (0, -1)),
    "suddenness in the score": (ranking, "SUDDEN_JUMPS", 1e9),
    "tails in the score": (ranking, "PLAIN_TAIL", math.inf),
}


def rows(labels: Sequence[Path], seed: int) -> Iterator[list[str]]:
    fleets = [load_fleet(path) for path in labels]
    machines = [Machine((seed, number), days=35) for number in range(MACHINES)]
    faulty = [[fault(machine) for machine in machines] for fault in FAULTS]
    healthy = [
        [m.record(a=draw(m), b=draw(m), c=draw(m)) for m in machines] for draw in HEALTHY.values()
    ]
    yield ["without", "faults found", "other incidents", "mean F1", "AUC", "critical: true, false"]
    for name, changed in WITHOUT.items():
        with patch.object(*changed):
            found, others = np.sum([_simulated(kind) for kind in faulty + healthy], axis=0)
            results = [score(fleet) for fleet in fleets]
        f1 = np.mean([result.tally.f1 for result in results])
        auc = np.concatenate([result.ranked_pairs() for result in results]).mean()
        true = sum(_critical(result.true_scores) for result in results)
        false = sum(_critical(result.false_scores) for result in results)
        simulated = [f"{found} of {len(FAULTS) * MACHINES}", str(others)]
        yield [name, *simulated, f"{f1:.3f}", f"{auc:.2f}", f"{true}, {false}"]


def _critical(scores: Sequence[float]) -> int:
    return sum(score >= ranking.CRITICAL for score in scores)


def _simulated(recordings: list) -> tuple[int, int]:
    """The faults in which an incident opened, and all other incidents."""
    found = incidents_of(recordings)
    hits = sum(
        recording.fault is not None and any(recording.fault[one.detected_index] for one in own)
        for recording, own in zip(recordings, found, strict=True)
    )
    return hits, sum(map(len, found)) - hits
