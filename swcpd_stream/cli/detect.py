"""`swcpd detect`: the messages that the worker would publish for the records in some files."""

import heapq
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np

from swcpd_stream.backtest import Backtest, read_marks
from swcpd_stream.cli.narrator import Narrator
from swcpd_stream.cli.options import sort_option, with_settings
from swcpd_stream.errors import FixSettingsError
from swcpd_stream.events import Event, Incident, Notice, Status, encode
from swcpd_stream.monitor.interface import Output
from swcpd_stream.readings.files.source import Chunk
from swcpd_stream.settings.model import Settings

if TYPE_CHECKING:
    from swcpd_stream.web.report import Report

Found = Incident | Event | Notice | Status

PAGE_SUFFIXES, PAGE_START = (".html", ".htm"), b"<!doctype html>"


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@sort_option
@click.option("--report", type=Path, metavar="F.html", help="Also draw the results, on one page.")
@click.option("--marks", metavar="F.jsonl", help="Apply marks, as `swcpd mark list` prints them.")
@click.option("--statuses", is_flag=True, help="Also print what each device is doing.")
@with_settings("payload", "watch", "detector", "incidents", "fleet")
def command(
    files: tuple[str, ...],
    sort: bool | None,
    report: Path | None,
    marks: str | None,
    statuses: bool,
    settings: Settings,
) -> None:
    """Back-test on files: print their incidents, changes and notices as JSON Lines.

    Reads Parquet, and tables, JSON and Influx lines, plain or gzipped. - is standard input.
    """
    if marks == "-" and "-" in files:
        raise click.UsageError("only one of FILE and --marks can be standard input")
    _check_paths((*files, marks) if marks else files, report)
    given = read_marks(marks) if marks else []
    backtest = Backtest(settings, trace=report is not None, statuses=statuses, marks=given)
    with _open_report(report, backtest.settings) as page:
        narrator = Narrator(files)
        for chunk, output in narrator.run(backtest, sort):
            found = _in_record_order(output, chunk)
            click.echo(b"".join(encode(item) + b"\n" for item in found), nl=False)
            if page:
                page.add(output)
        narrator.tell_of_the_unready(census := backtest.census())
        if page:
            page.write(files, backtest.outcomes["used"], narrator.said, census.learning)


def _check_paths(files: tuple[str, ...], report: Path | None) -> None:
    """Fail before any work is done."""
    for path in (Path(file) for file in files if file != "-"):
        path.stat()
        if report and report.exists() and report.samefile(path):
            raise FixSettingsError(f"--report would overwrite {path}; name another file")
    if report and _may_hold_data(report):
        raise FixSettingsError(f"--report would overwrite {report}; give it a name such as F.html")


def _may_hold_data(path: Path) -> bool:
    """As in `--report *.csv`, where the name of the page was forgotten."""
    if not path.is_file() or path.suffix.lower() in PAGE_SUFFIXES:
        return False
    with path.open("rb") as file:
        return file.read(len(PAGE_START)) not in (b"", PAGE_START)


def _open_report(path: Path | None, settings: Settings) -> "AbstractContextManager[Report | None]":
    if path is None:
        return nullcontext()
    from swcpd_stream.web.report import Report  # Jinja is slow to import.

    return Report(path, settings)


def _in_record_order(output: Output, chunk: Chunk) -> Iterable[Found]:
    """An incident comes before the change that names it."""
    by_line = np.argsort(chunk.lines, kind="stable")
    lines = chunk.lines[by_line]

    def record_of(found: Found) -> int:
        line = int((found.source or {}).get("line", 0))
        records = by_line[lines.searchsorted(line) : lines.searchsorted(line, "right")].tolist()
        return next((record for record in records if chunk.source(record) == found.source), -1)

    return heapq.merge(
        output.incidents, output.events, output.notices, output.statuses, key=record_of
    )
