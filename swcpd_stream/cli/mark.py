"""`swcpd mark`: tell the workers what you know of devices."""

import getpass
import uuid
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import click
from msgspec.structs import replace

from swcpd_stream.cli.options import Command, with_settings
from swcpd_stream.cli.process import say
from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import Mark, MarkKind, encode
from swcpd_stream.kafka.marks import device_of, has_match, list_marks, write_marks
from swcpd_stream.monitor.marks import read_mark
from swcpd_stream.observe.logs import configure_logs
from swcpd_stream.settings.model import KafkaSettings, Settings
from swcpd_stream.settings.parsers import DURATION, BadValueError
from swcpd_stream.text import counted

CALENDAR_REACH = timedelta(days=366)

where = with_settings(
    "bootstrap_servers",
    "output_topic",
    "incidents_topic",
    "status_topic",
    "marks_topic",
    "timezone",
)
note = click.option("--note", default="", help="Why, for those who read it later.")
by = click.option("--by", metavar="NAME", help="Who says so. Unset: your login name.")
incident = click.option("--incident", metavar="ID", help="This incident alone.")


@click.group()
def command() -> None:
    """Say what is normal, what is a fault, what was repaired, and when to pause.

    DEVICE is a name or a wildcard. Each command prints its marks as JSON.
    """
    configure_logs("warning")


def giving(*own: Callable[[Command], Command]) -> Callable[[Command], Command]:
    """A subcommand that gives a mark."""
    decorators = (
        click.argument("device", required=False),
        click.option("--label", multiple=True, metavar="NAME=VALUE", help="Devices that have it."),
        click.option("--from", "start", metavar="TIME", help="Unset: from the next reading."),
        *own,
        note,
        by,
        click.option("--dry-run", is_flag=True, help="Only print it, as for a back-test."),
        where,
    )

    def decorate(function: Command) -> Command:
        for decorator in reversed(decorators):
            function = decorator(function)
        return command.command()(function)

    return decorate


@giving(incident)
def normal(settings: Settings, dry_run: bool, **said: Any) -> None:
    """The open incident, or else the latest, was fine. That state is normal from now on."""
    _give(settings.kafka, [_mark("normal", settings, **said)], dry_run)


@giving(incident)
def fault(settings: Settings, dry_run: bool, **said: Any) -> None:
    """The open incident, or else the latest, was real. Its like is never accepted."""
    _give(settings.kafka, [_mark("fault", settings, **said)], dry_run)


@giving(click.option("--feature", metavar="NAME", help="This feature alone."))
def relearn(settings: Settings, dry_run: bool, **said: Any) -> None:
    """The machine was repaired, or a sensor replaced. It learns anew."""
    _give(settings.kafka, [_mark("relearn", settings, **said)], dry_run)


@giving(
    click.option("--until", metavar="TIME", help="When it ends."),
    click.option("--for", "lasts", metavar="DURATION", help="Or how long it lasts."),
    click.option(
        "--calendar", metavar="F.ics", help="A pause for each entry up to then, or for a year."
    ),
)
def pause(
    settings: Settings,
    dry_run: bool,
    until: str | None,
    lasts: str | None,
    calendar: str | None,
    **said: Any,
) -> None:
    """No incident, no silence and no learning for a while."""
    zone = _zone(settings)
    start = _moment("--from", said["start"], zone) or datetime.now(UTC)
    if (until and lasts) or not (until or lasts or calendar):
        raise FixSettingsError("say when the pause ends, with either --until or --for")
    try:
        length = DURATION.parse(lasts) if lasts else CALENDAR_REACH
        end = _moment("--until", until, zone) or start.astimezone(UTC) + length
    except (BadValueError, OverflowError) as error:
        raise FixSettingsError(f"--for is {lasts!r}; {error}") from None
    mark = _mark("pause", settings, until=end.isoformat(), **said)
    if calendar:
        _follow_calendar(settings.kafka, mark, calendar, (start, end), zone, dry_run)
        return
    if end < datetime.now(UTC):
        say("that pause is over, so it bears only on readings of that time that are yet to be read")
    _give(settings.kafka, [mark], dry_run)


@command.command()
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@note
@by
@where
def withdraw(settings: Settings, ids: Sequence[str], note: str, by: str | None) -> None:
    """Take marks back, from each device's next reading. The start of an id is enough."""
    standing, chosen = _standing(settings.kafka), {}
    for start in ids:
        found = [mark for mark in standing if mark.id == start]
        found = found or [mark for mark in standing if mark.id.startswith(start)]
        if len(found) != 1:
            raise FixSettingsError(
                f"{counted(len(found), 'mark')} in force have an id that begins with {start!r}; "
                "see `swcpd mark list`"
            )
        chosen[found[0].id] = replace(found[0], withdrawn=True, note=note, by=_who(by))
    _print(write_marks(settings.kafka, [*chosen.values()]))
    if any(mark.kind == "relearn" for mark in chosen.values()):
        say("a device that has begun to relearn does not get its old normal back")


@command.command("list")
@where
def list_(settings: Settings) -> None:
    """Print all marks and withdrawals as they were applied, for `swcpd detect --marks`."""
    _print(list_marks(settings.kafka, with_receipts=True))


def _mark(
    kind: MarkKind,
    settings: Settings,
    label: Sequence[str],
    start: str | None,
    by: str | None,
    **fields: Any,
) -> Mark:
    if any("=" not in pair for pair in label):
        raise FixSettingsError("--label takes NAME=VALUE, as in --label site=lyon")
    labels = {name.strip(): value.strip() for name, _, value in (p.partition("=") for p in label)}
    moment = _moment("--from", start, _zone(settings))
    time = moment.isoformat() if moment else None
    return read_mark(
        Mark(id=str(uuid.uuid4()), kind=kind, labels=labels, time=time, by=_who(by), **fields)
    )


def _give(kafka: KafkaSettings, marks: list[Mark], dry_run: bool) -> None:
    """They all name the same devices."""
    if dry_run:
        _print(marks)
        return
    if marks[0].incident and not marks[0].device:
        marks = [replace(marks[0], device=device_of(kafka, marks[0].incident))]
    _print(write_marks(kafka, marks))
    try:
        if not has_match(kafka, marks[0]):
            say(
                "the mark matches no device so far; check it, and `swcpd mark withdraw` it if wrong"
            )
    except StopError as error:
        say(f"the mark is given, but whether it matches a device is not known: {error}")


def _follow_calendar(
    kafka: KafkaSettings,
    like: Mark,
    path: str,
    reach: tuple[datetime, datetime],
    zone: tzinfo,
    dry_run: bool,
) -> None:
    """Give the pauses that are missing, and withdraw those that a file of this name has lost."""
    from swcpd_stream.cli.calendars import read_calendar  # Its libraries are slow to load.

    origin = (
        f"-{zlib.crc32(encode([Path(path).name, like.device, sorted(like.labels.items())])):08x}"
    )
    wanted = {}
    for start, end, summary in read_calendar(path, *reach, zone):
        times = {"time": start.isoformat(), "until": end.isoformat()}
        mark = replace(like, id=f"{uuid.uuid4()}{origin}", note=like.note or summary[:200], **times)
        mark = read_mark(mark)
        wanted[mark.time, mark.until] = mark
    changes = []
    for old in [] if dry_run else _standing(kafka):
        if old.id.endswith(origin) and not wanted.pop((old.time, old.until), None):
            start, end = (datetime.fromisoformat(time or "") for time in (old.time, old.until))
            if start < reach[1] and end > reach[0]:
                changes.append(replace(old, withdrawn=True, by=like.by))
    say(f"{counted(len(wanted), 'new pause')} up to {reach[1]:%Y-%m-%d}, {len(changes)} withdrawn")
    if changes or wanted:
        _give(kafka, [*changes, *wanted.values()], dry_run)


def _standing(kafka: KafkaSettings) -> list[Mark]:
    latest = {mark.id: mark for mark in list_marks(kafka)}
    return [mark for mark in latest.values() if not mark.withdrawn]


def _zone(settings: Settings) -> tzinfo:
    name = settings.payload.timezone
    if name.startswith(("UTC+", "UTC-")):
        return datetime.strptime(name, "UTC%z").tzinfo or UTC
    return ZoneInfo(name)


def _moment(flag: str, text: str | None, zone: tzinfo) -> datetime | None:
    try:
        moment = None if text is None else datetime.fromisoformat(text)
    except ValueError:
        raise FixSettingsError(
            f"{flag} is {text!r}; use a date or a time, such as 2026-04-03 or '2026-04-03 06:00'"
        ) from None
    return moment and moment.replace(tzinfo=moment.tzinfo or zone)


def _who(by: str | None) -> str:
    with suppress(KeyError, OSError):  # A container's user may have no name.
        return by or getpass.getuser()
    return ""


def _print(marks: Sequence[Mark]) -> None:
    for mark in marks:
        click.echo(encode(mark))
