"""`swcpd tune`: try settings on history, and print those that do best."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import click

from swcpd_stream.advice.choice import change_section, incident_section, write_choice
from swcpd_stream.advice.labels import Labels, read_labels
from swcpd_stream.advice.trials import (
    BUDGET,
    SENSITIVITIES,
    Keys,
    Survey,
    Trial,
    candidates,
)
from swcpd_stream.backtest import Backtest
from swcpd_stream.cli.narrator import Narrator
from swcpd_stream.cli.options import sort_option, with_settings
from swcpd_stream.detection.incidents import IncidentSettings
from swcpd_stream.detection.methods import warm_up
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.monitor.interface import Output
from swcpd_stream.readings.files.source import Chunk, Spool
from swcpd_stream.settings.catalogue import options_in
from swcpd_stream.settings.load import settings_from, with_deciding
from swcpd_stream.settings.model import Profile, Settings
from swcpd_stream.settings.parsers import as_written

# Here, --labels are the known faults, and incidents are looked for as those call for it.
WATCH_FLAGS = [
    key for key in options_in("watch", "incidents") if key not in ("labels", "incidents")
]


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option("--labels", metavar="F", help="Known changes or incidents: JSON, or a table.")
@click.option(
    "--margin",
    type=click.IntRange(0),
    metavar="N",
    help="Readings by which an event may miss its label. Unset: the labels' own, else the window.",
)
@click.option(
    "--windows", metavar="N,N", default="", help="Unset: a quarter to four times --window."
)
@click.option(
    "--budgets", metavar="N,DURATION", default="", help="Unset: 1e4,1e6,1e8 and your own."
)
@click.option("--sensitivities", metavar="X,X", default="", help="Unset: 0.35 to 2, and your own.")
@sort_option
@with_settings("payload", *WATCH_FLAGS, "detector", "fleet")
def command(
    files: tuple[str, ...],
    labels: str | None,
    margin: int | None,
    windows: str,
    budgets: str,
    sensitivities: str,
    sort: bool | None,
    settings: Settings,
) -> None:
    """Try windows and false-alarm budgets on history, or for labelled spans sensitivities.

    Prints a table and the settings that it recommends, as TOML for --config.
    """
    own = settings.default.detector
    grid = candidates(
        own,
        [one.detector.window for one in _each("window", windows)],
        [one.detector.false_alarm_every for one in _each("false_alarm_every", budgets)],
    )
    levels = [_sensitivity(one) for one in _each("sensitivity", sensitivities)]
    known = None if labels is None else read_labels(labels, settings.payload)
    if levels and not (known and any(known.spans.values())):
        raise FixSettingsError("--sensitivities needs --labels with the start and end of incidents")
    history, survey, narrator = Spool[Chunk](), Survey(known), Narrator(files)
    for chunk, output in narrator.run(Backtest(settings, trace=True, incidents=False), sort):
        history.append(chunk)
        survey.add(output.traces)
    placed = _placed(known, survey, narrator) if known else Labels({})
    margin = next(one for one in (margin, placed.margin, own.window) if one is not None)

    def trials(tried: list[Keys]) -> list[Trial]:
        quiet = not sys.stderr.isatty()
        with click.progressbar(tried, label="trying", file=sys.stderr, hidden=quiet) as shown:
            return [
                Trial.of(one, _replay(history, settings, one), survey.positions) for one in shown
            ]

    sections, has_spans, points = [], any(placed.spans.values()), placed.points
    if has_spans:
        level = _sensitivity(settings.default)
        done = trials(
            [{"sensitivity": one} for one in sorted({*(levels or (*SENSITIVITIES, level))})]
        )
        scores = [trial.against_spans(placed, margin) for trial in done]
        sections.append(incident_section(done, scores, survey, level))
    if not has_spans or any(points.values()) or windows or budgets:
        done = trials(_feasible(grid, survey, own, narrator))
        if not any(points.values()):
            points = {name: [span.start for span in spans] for name, spans in placed.spans.items()}
        scores = [trial.against_points(points, margin) for trial in done if points]
        sections.append(change_section(done, scores, survey, own))
    click.echo(write_choice(sections, survey, settings).encode(), nl=False)
    if not sys.stdout.isatty():  # The page has them too, but may go to a file unread.
        narrator.say(*(warning for section in sections for warning in section.warnings))


def _each(key: str, listed: str) -> list[Profile]:
    """Values of one setting, read and checked as the setting itself is."""
    values = filter(None, map(str.strip, listed.split(",")))
    return [settings_from({key: value}).default for value in values]


def _sensitivity(profile: Profile) -> float:
    return (profile.incidents or IncidentSettings()).sensitivity


def _placed(labels: Labels, survey: Survey, narrator: Narrator) -> Labels:
    placed = survey.placed_labels()
    used, given = placed.count, labels.count
    strangers = sorted(filter(None, {*labels.points, *labels.spans} - {*placed.points}))
    why = "they repeat another, or lie outside their device's readings"
    if strangers:
        example = min(filter(None, placed.points), default="")
        why = f"the history has no device {strangers[0]!r} (it has {example!r}, for one)"
    if not used:
        nothing = "the file lists no change and no incident"
        raise StopError(f"no label can be used: {why if given else nothing}")
    if used < given:
        narrator.say(f"{given - used:,} of {given:,} labels were left out: {why}")
    return placed


def _feasible(
    grid: list[Keys], survey: Survey, own: DetectorSettings, narrator: Narrator
) -> list[Keys]:
    if not survey.device_days and any(isinstance(one[BUDGET], timedelta) for one in grid):
        raise StopError("the readings have no times, so give each budget in readings")
    needs = {one["window"]: warm_up(replace(own, window=one["window"])) for one in grid}
    too_long = [window for window, readings in needs.items() if readings > survey.longest]
    if len(too_long) == len(needs):
        raise StopError(
            f"a window of {min(needs)} needs {min(needs.values()):,} readings to warm up, "
            f"and no device has more than {survey.longest:,}; give a longer history"
        )
    if too_long:
        narrator.say(f"no device has enough readings for a window of {min(too_long)} or more")
    return [one for one in grid if one["window"] not in too_long]


def _replay(history: Spool[Chunk], settings: Settings, keys: Keys) -> Iterator[Output]:
    incidents = {"incidents": True} if "sensitivity" in keys else {}
    tried = with_deciding(settings, {**settings.deciding, **incidents, **as_written(keys)})
    return (output for _, output in Backtest(tried, incidents=bool(incidents)).run(history))
