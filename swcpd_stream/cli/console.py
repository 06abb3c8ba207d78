"""`swcpd console`: the fleet's incidents in a browser, and pages through Alertmanager."""

from collections.abc import Iterator
from pathlib import Path

import click

from swcpd_stream.backtest import Backtest
from swcpd_stream.cli.options import input_file, sort_option, with_settings
from swcpd_stream.cli.process import say, stop_requests
from swcpd_stream.events import DeadLetter, make_dead_letter
from swcpd_stream.monitor.interface import Output
from swcpd_stream.observe.logs import configure_logs
from swcpd_stream.readings.files.source import Chunk
from swcpd_stream.settings.model import ConsoleSettings, Settings
from swcpd_stream.text import listed

TOPICS = [
    f"{name}_topic"
    for name in ("output", "incidents", "notices", "dead_letters", "status", "marks")
]
NAMED_FILES = 3


@click.command()
@click.argument("files", nargs=-1, type=input_file, metavar="[FILE]...")
@with_settings(
    *("bootstrap_servers", *TOPICS, "group", "console", "observe"),
    *("payload", "watch", "detector", "incidents", "fleet"),
)
@sort_option
def command(files: tuple[str, ...], sort: bool | None, settings: Settings) -> None:
    """Show the fleet's incidents in a browser, and page on them.

    It follows the output topics of all workers. With files, it shows their back-test instead, with
    no Kafka; only then do the flags from --format on apply.
    """
    configure_logs(settings.observe.log_level)
    if files:
        _show_backtest(files, sort, settings)
        return
    from swcpd_stream.web.console.service import run_console  # `swcpd --help` has no use for Flask.

    with stop_requests() as stop:
        run_console(settings, stop)


def _show_backtest(files: tuple[str, ...], sort: bool | None, settings: Settings) -> None:
    from swcpd_stream.cli.narrator import Narrator  # Arrow takes 40 MB.
    from swcpd_stream.web.console.service import BacktestConsole

    if settings.console.alertmanager or settings.console.database != ConsoleSettings().database:
        say("a back-test pages nobody, and does not use --database")
    names = listed([Path(file).name for file in files], NAMED_FILES)
    backtest, narrator = Backtest(settings, statuses=True), Narrator(files)
    with BacktestConsole(settings.observe, names) as console:
        for chunk, output in narrator.run(backtest, sort):
            letters = _dead_letters(chunk, output)
            console.add([*output.incidents, *output.events, *output.notices, *letters])
            console.add([*output.statuses, *output.cohorts])
        narrator.tell_of_the_unready(backtest.census())
        with stop_requests() as stop:
            say(f"the console is at {console.serve(narrator.said)}; Ctrl-C stops it")
            stop.wait()


def _dead_letters(chunk: Chunk, output: Output) -> Iterator[DeadLetter]:
    for refusal in output.refusals:
        yield make_dead_letter(refusal.reason, refusal.message, None, chunk.source(refusal.record))
