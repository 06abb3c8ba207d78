"""Choose among trials."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.tuning.matching import Tally
from swcpd_stream.tuning.survey import Survey
from swcpd_stream.tuning.trials import Budget, Score, Trial

MOST_FALSE_A_DAY = 1  # For the whole fleet, where no labels say more.
AS_GOOD = 0.02  # An F1 this close to the best is no reason for more false events or a longer wait.


class Advice(NamedTuple):
    trial: Trial
    reason: str


def by_labels(
    trials: Sequence[Trial], scores: Sequence[Score], survey: Survey, own: DetectorSettings
) -> Advice:
    """Of those with about the best F1, the strictest budget, then the shortest delay."""
    if not any(score.tally.hits for score in scores):
        trial = unlabelled(trials, survey, own).trial
        return Advice(trial, "no trial found a labelled change, so the labels were not used")

    def rank(pair: tuple[Trial, Score]) -> tuple[float, ...]:
        trial, score = pair
        return survey.expected_false(trial.candidate.budget), score.delay or 0

    enough = max(score.tally.f1 for score in scores) - AS_GOOD
    pairs = zip(trials, scores, strict=True)
    best, _ = min(((t, s) for t, s in pairs if s.tally.hits and s.tally.f1 >= enough), key=rank)
    return Advice(best, f"the strictest and quickest within {AS_GOOD} of the best F1")


def unlabelled(trials: Sequence[Trial], survey: Survey, own: DetectorSettings) -> Advice:
    """A budget that suits the fleet, and the window whose events the other windows confirm."""
    budget = _fleet_budget([trial.candidate.budget for trial in trials], survey, own)
    rivals = [trial for trial in trials if trial.candidate.budget == budget]

    def rank(trial: Trial) -> tuple[float, float]:
        distance = abs(math.log(trial.candidate.window / own.window))
        return -_agreement(trial, rivals).f1, distance

    best = min(rivals, key=rank)
    if _agreement(best, rivals).hits:
        return Advice(best, "the other windows confirm its events best; --labels would tell more")
    return Advice(best, "no two windows found the same change, so it is the nearest to your own")


def _fleet_budget(budgets: Sequence[Budget], survey: Survey, own: DetectorSettings) -> Budget:
    """The loosest that is as strict as the user's own and quiet enough, else the strictest."""
    most = survey.expected_false(own.false_alarm_every)
    if survey.device_days:
        most = min(most, MOST_FALSE_A_DAY * survey.device_days / survey.devices)
    ordered = sorted(budgets, key=survey.expected_false, reverse=True)
    return next((one for one in ordered if survey.expected_false(one) <= most), ordered[-1])


def _agreement(trial: Trial, rivals: Sequence[Trial]) -> Tally:
    """The trial's events, with those of each other window as its labels."""
    total = Tally()
    for rival in rivals:
        if rival is not trial:
            margin = min(trial.candidate.window, rival.candidate.window) // 2
            total += trial.score(rival.changes, margin).tally
    return total
