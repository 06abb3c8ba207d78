"""Choose among trials, and write the choice as a settings file whose comments hold the table."""

import math
from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

import tomli_w

from swcpd_stream.advice.labels import Tally, tally
from swcpd_stream.advice.trials import BUDGET, Budget, Keys, Survey, Trial
from swcpd_stream.detection.methods import traits
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.settings.model import Settings
from swcpd_stream.settings.parsers import as_written
from swcpd_stream.text import counted

MOST_FALSE_A_DAY = 1  # For the whole fleet, where no labels say more.
AS_GOOD = 0.02  # An F1 this close to the best is no reason for more false events or a longer wait.
POOR = 0.5  # A precision or recall below this gets a warning.


class Section(NamedTuple):
    """One table, and the settings that are recommended from it."""

    comments: list[str]
    keys: Keys
    warnings: list[str]


def change_section(
    trials: Sequence[Trial], scores: Sequence[Tally], survey: Survey, own: DetectorSettings
) -> Section:
    """A window and a budget. With labels: the strictest of the best, then the shortest delay."""
    if good := [at for at in _about_the_best(scores) if scores[at].hits]:
        false = [survey.expected_false(trial.keys[BUDGET]) for trial in trials]
        chosen = min(good, key=lambda at: (false[at], median(scores[at].delays)))
        reason = f"the strictest and quickest within {AS_GOOD} of the best F1"
    else:
        chosen, reason = _unlabelled(trials, survey, own)
    if scores and not good:
        reason = "no trial found a labelled change, so the labels were not used"
    budgeted, keys = traits(own.method).has_budget, trials[chosen].keys
    rows = [_trial_cells(trial, survey, budgeted) for trial in trials]
    comments, windows = _table(rows, scores, chosen, reason), {t.keys["window"] for t in trials}
    if scores and len(windows) > 1 and keys["window"] == max(windows):
        comments.append("That is the largest window tried; --windows can try larger ones.")
    warnings = _warnings(scores[chosen], "events") if scores else []
    return Section(comments, keys if budgeted else {"window": keys["window"]}, warnings)


def incident_section(
    trials: Sequence[Trial], scores: Sequence[Tally], survey: Survey, own: float
) -> Section:
    """Of the sensitivities with about the best F1, the nearest to the user's own."""
    levels = [trial.keys["sensitivity"] for trial in trials]
    chosen = min(_about_the_best(scores), key=lambda at: abs(math.log(levels[at] / own)))
    rows = [
        {"sensitivity": f"{level:g}", "incidents": f"{trial.count:,}"}
        | _rate_cell("false per", score.found - score.hits, survey, "week")
        for level, trial, score in zip(levels, trials, scores, strict=True)
    ]
    reason = f"the nearest to your own within {AS_GOOD} of the best F1"
    comments = _table(rows, scores, chosen, reason)
    if levels[chosen] != own and len(trials) > 1 and chosen in (0, len(trials) - 1):
        comments.append("That is an end of the range tried; --sensitivities can try others.")
    return Section(comments, trials[chosen].keys, _warnings(scores[chosen], "incidents"))


def _about_the_best(scores: Sequence[Tally]) -> list[int]:
    enough = max((score.f1 for score in scores), default=0) - AS_GOOD
    return [at for at, score in enumerate(scores) if score.f1 >= enough]


def _unlabelled(trials: Sequence[Trial], survey: Survey, own: DetectorSettings) -> tuple[int, str]:
    """A budget that suits the fleet, and the window whose events the other windows confirm."""
    budget = _fleet_budget([trial.keys[BUDGET] for trial in trials], survey, own)
    rivals = {at: trial for at, trial in enumerate(trials) if trial.keys[BUDGET] == budget}
    agreed = {at: _agreement(trial, rivals.values()) for at, trial in rivals.items()}
    distance = {at: abs(math.log(one.keys["window"] / own.window)) for at, one in rivals.items()}
    best = min(rivals, key=lambda at: (-agreed[at].f1, distance[at]))
    if agreed[best].hits:
        return best, "the other windows confirm its events best; --labels would tell more"
    return best, "no two windows found the same change, so it is the nearest to your own"


def _fleet_budget(budgets: Sequence[Budget], survey: Survey, own: DetectorSettings) -> Budget:
    """The loosest that is as strict as the user's own and quiet enough, else the strictest."""
    most = survey.expected_false(own.false_alarm_every)
    if survey.device_days:
        most = min(most, MOST_FALSE_A_DAY * survey.device_days / survey.devices)
    ordered = sorted(budgets, key=survey.expected_false, reverse=True)
    return next((one for one in ordered if survey.expected_false(one) <= most), ordered[-1])


def _agreement(trial: Trial, rivals: Iterable[Trial]) -> Tally:
    """The trial's events, with those of each other window as its labels."""
    total = Tally()
    for rival in (one for one in rivals if one is not trial):
        margin = min(trial.keys["window"], rival.keys["window"]) // 2
        for device in {*trial.found, *rival.found}:
            theirs, ours = ([at for at, _ in one.found.get(device, ())] for one in (rival, trial))
            total += tally(theirs, ours, margin)
    return total


def write_choice(sections: Sequence[Section], survey: Survey, settings: Settings) -> str:
    comments, keys = [_extent(survey)], dict(settings.deciding)
    for section in sections:
        comments += ["", *section.comments, *(f"Warning: {one}." for one in section.warnings)]
        keys |= as_written(section.keys)
    return "".join(f"# {line}".rstrip() + "\n" for line in comments) + tomli_w.dumps(keys)


def _warnings(result: Tally, noun: str) -> list[str]:
    """The best of several poor settings is still poor."""
    warnings = []
    if result.precision is not None and result.precision < POOR:
        warnings.append(
            f"the recommendation is poor: {result.found - result.hits:,} of its {result.found:,}"
            f" {noun} match no label; check that the labels are complete, or watch fewer features"
        )
    if result.recall is not None and result.recall < POOR:
        warnings.append(
            f"the recommendation is poor: its {noun} miss {result.labelled - result.hits:,} of"
            f" {result.labelled:,} labels; see in `swcpd detect --report` whether they show at all"
        )
    return warnings


def _table(
    rows: list[dict[str, str]], scores: Sequence[Tally], chosen: int, reason: str
) -> list[str]:
    if scores:
        rows = [row | _score_cells(score) for row, score in zip(rows, scores, strict=True)]
    table = _aligned([list(rows[0]), *(list(row.values()) for row in rows)])
    table[1 + chosen] += "  <-"
    return [*table, "", f"Recommended (<-): {reason}."]


def _rate_cell(title: str, count: int, survey: Survey, span: str) -> dict[str, str]:
    if survey.device_days:
        spans = survey.device_days / {"day": 1, "week": 7}[span]
        return {f"{title} device and {span}": _number(count / spans)}
    return {f"{title} 1,000 readings": _number(1000 * count / survey.readings)}


def _extent(survey: Survey) -> str:
    days = f"{_number(survey.device_days)} device-days" if survey.device_days else "without times"
    return f"{survey.readings:,} readings of {counted(survey.devices, 'device')}, {days}."


def _trial_cells(trial: Trial, survey: Survey, budgeted: bool) -> dict[str, str]:
    cells = {"window": str(trial.keys["window"])}
    if budgeted:
        cells["budget"] = str(as_written(trial.keys)[BUDGET])
        cells["false allowed"] = _number(survey.expected_false(trial.keys[BUDGET]))
    return cells | {"events": f"{trial.count:,}"} | _rate_cell("per", trial.count, survey, "day")


def _score_cells(score: Tally) -> dict[str, str]:
    shares = {"precision": score.precision, "recall": score.recall, "F1": score.f1}
    cells = {name: "-" if share is None else f"{share:.2f}" for name, share in shares.items()}
    return cells | {"delay": f"{median(score.delays):.0f}" if score.delays else "-"}


def _number(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
