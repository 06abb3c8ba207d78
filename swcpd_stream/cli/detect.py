"""`swcpd detect`: the events that the worker would publish for the records in some files."""

import sys

import click

from swcpd_stream.cli.backtest import Backtest
from swcpd_stream.cli.narrator import Narrator
from swcpd_stream.cli.options import with_settings
from swcpd_stream.events import encode
from swcpd_stream.readings.files import read_files
from swcpd_stream.settings.model import Settings


@click.command()
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@click.option(
    "--sort/--no-sort",
    default=None,
    help="Sort all readings by time, or none. Unset: sort files that are out of order.",
)
@with_settings("payload", "watch", "detector", "fleet")
def command(files: tuple[str, ...], sort: bool | None, settings: Settings) -> None:
    """Back-test on files: print their events and notices as JSON Lines.

    Reads tables, JSON and Influx lines, plain or gzipped. - is standard input.
    """
    backtest = Backtest(settings)
    with Narrator(files) as narrator:
        chunks = read_files(files, settings.payload, narrator.advance, sort=sort)
        for chunk, output in backtest.run(chunks):
            narrator.tell(chunk, output.refusals)
            if found := [*output.events, *output.notices]:
                with narrator.aside():
                    sys.stdout.buffer.write(b"".join(encode(item) + b"\n" for item in found))
                    sys.stdout.buffer.flush()
    narrator.sum_up(backtest.outcomes, backtest.census())
