"""Which windows and budgets to try, and what each pair found."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from statistics import median
from typing import NamedTuple

from swcpd_stream.detection.settings import MAX_WINDOW, MIN_WINDOW, DetectorSettings
from swcpd_stream.monitor.interface import Output
from swcpd_stream.settings.load import with_deciding
from swcpd_stream.settings.model import Settings
from swcpd_stream.settings.reference import format_duration
from swcpd_stream.tuning.matching import Tally, match

WINDOW_FACTORS = (0.25, 0.5, 1, 2, 4)
BUDGETS = (10**4, 10**6, 10**8)

Budget = int | timedelta


class Candidate(NamedTuple):
    window: int
    budget: Budget

    @property
    def keys(self) -> dict[str, object]:
        """As a settings file would hold it."""
        budget = self.budget
        written = format_duration(budget) if isinstance(budget, timedelta) else budget
        return {"window": self.window, "false_alarm_every": written}

    def applied_to(self, settings: Settings) -> Settings:
        return with_deciding(settings, {**settings.deciding, **self.keys})


@dataclass(frozen=True)
class Score:
    """A trial against labels."""

    tally: Tally
    delay: float | None  # The median readings from a label to its event's detection.


@dataclass(frozen=True)
class Trial:
    candidate: Candidate
    found: Mapping[str, list[tuple[int, int]]]  # By device: change and detected index, ascending.

    @classmethod
    def of(cls, candidate: Candidate, outputs: Iterable[Output]) -> "Trial":
        found = defaultdict(list)
        for output in outputs:
            for event in output.events:
                found[event.device].append((event.change_index, event.detected_index))
        return cls(candidate, {device: sorted(pairs) for device, pairs in found.items()})

    @property
    def events(self) -> int:
        return sum(map(len, self.found.values()))

    @property
    def changes(self) -> dict[str, list[int]]:
        return {device: [index for index, _ in pairs] for device, pairs in self.found.items()}

    def score(self, labelled: Mapping[str, Sequence[int]], margin: int) -> Score:
        changes = self.changes
        delays = [
            self.found[device][event][1] - points[label]
            for device, points in labelled.items()
            for label, event in match(points, changes.get(device, ()), margin)
        ]
        tally = Tally(len(delays), self.events, sum(map(len, labelled.values())))
        return Score(tally, median(delays) if delays else None)


def candidates(
    own: DetectorSettings, windows: Sequence[int], budgets: Sequence[Budget]
) -> list[Candidate]:
    """Every pair. Where no windows or budgets are given, a range about the settings' own.

    >>> [candidate.window for candidate in candidates(DetectorSettings(window=20), (), [1000])]
    [8, 10, 20, 40, 80]
    """
    windows = windows or [
        min(max(2 * round(own.window * factor / 2), MIN_WINDOW), MAX_WINDOW)
        for factor in WINDOW_FACTORS
    ]
    if own.method == "paper":
        budgets = [own.false_alarm_every]  # Its rule has no budget.
    distinct = set(budgets or (*BUDGETS, own.false_alarm_every))
    ordered = sorted(distinct, key=lambda budget: (isinstance(budget, timedelta), budget))
    return [Candidate(window, budget) for window in sorted(set(windows)) for budget in ordered]
