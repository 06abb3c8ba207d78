"""The trials and the advice, as one settings file whose comments hold the table."""

from collections.abc import Sequence

import tomli_w

from swcpd_stream.settings.model import Settings
from swcpd_stream.tuning.advice import Advice
from swcpd_stream.tuning.survey import Survey
from swcpd_stream.tuning.trials import Score, Trial


def write_page(
    trials: Sequence[Trial],
    scores: Sequence[Score] | None,
    advice: Advice,
    survey: Survey,
    settings: Settings,
) -> str:
    budgeted = settings.default.detector.method != "paper"
    rows = [_trial_cells(trial, survey, budgeted) for trial in trials]
    if scores:
        rows = [row | _score_cells(score) for row, score in zip(rows, scores, strict=True)]
    table = _aligned([list(rows[0]), *(list(row.values()) for row in rows)])
    table[1 + trials.index(advice.trial)] += "  <-"
    comments = [_extent(survey), "", *table, "", f"Recommended (<-): {advice.reason}."]
    windows = {trial.candidate.window for trial in trials}
    if scores and len(windows) > 1 and advice.trial.candidate.window == max(windows):
        comments.append("That is the largest window tried; --windows can try larger ones.")
    keys = advice.trial.candidate.keys
    if not budgeted:
        del keys["false_alarm_every"]
    heading = "".join(f"# {line}".rstrip() + "\n" for line in comments)
    return heading + tomli_w.dumps({**settings.deciding, **keys})


def _extent(survey: Survey) -> str:
    days = f"{_number(survey.device_days)} device-days" if survey.device_days else "without times"
    devices = "1 device" if survey.devices == 1 else f"{survey.devices:,} devices"
    return f"{survey.readings:,} readings of {devices}, {days}."


def _trial_cells(trial: Trial, survey: Survey, budgeted: bool) -> dict[str, str]:
    cells = {"window": str(trial.candidate.window)}
    if budgeted:
        cells["budget"] = str(trial.candidate.keys["false_alarm_every"])
        cells["false allowed"] = _number(survey.expected_false(trial.candidate.budget))
    cells["events"] = f"{trial.events:,}"
    if survey.device_days:
        return cells | {"per device and day": _number(trial.events / survey.device_days)}
    return cells | {"per 1,000 readings": _number(1000 * trial.events / survey.readings)}


def _score_cells(score: Score) -> dict[str, str]:
    tally = score.tally
    shares = {"precision": tally.precision, "recall": tally.recall, "F1": tally.f1}
    cells = {name: "-" if share is None else f"{share:.2f}" for name, share in shares.items()}
    return cells | {"delay": "-" if score.delay is None else f"{score.delay:.0f}"}


def _number(number: float) -> str:
    return f"{number:,.0f}" if number >= 10 else f"{number:.2g}"


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in rows]
