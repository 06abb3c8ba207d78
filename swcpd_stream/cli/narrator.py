"""What a command says on standard error: progress, warnings and what was left out."""

from __future__ import annotations

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Self

import click

from swcpd_stream.errors import StopError
from swcpd_stream.text import printable

if TYPE_CHECKING:  # These load NumPy, which must wait until the process is prepared.
    from rich.progress import Progress

    from swcpd_stream.backtest import Backtest
    from swcpd_stream.monitor.interface import Census
    from swcpd_stream.readings.batch import Refusal
    from swcpd_stream.readings.files.source import Chunk

SHOWN_A_REASON = 5
LEFT_OUT = {
    "duplicate": "as duplicates, with the time and values of an earlier one",
    "late": "as late, out of time order behind a newer one; --sort would use them",
    "bad_clock": "for a time far from that of their neighbours",
    "paused": "during a pause, or while `when` did not hold",
    "empty": "for having no feature to watch",
}


def say(message: str) -> None:
    click.echo(f"swcpd: {printable(message)}", err=True)


class Narrator:
    """As a context manager, shows a progress bar on a terminal."""

    def __init__(self, paths: Sequence[str]) -> None:
        self.said: list[str] = []
        self._skipped: Counter[str] = Counter()
        self._bar = _progress_bar(paths) if sys.stderr.isatty() and "-" not in paths else None

    def __enter__(self) -> Self:
        if self._bar:
            self._bar.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar:
            self._bar.stop()

    def advance(self, size: int) -> None:
        if self._bar:
            self._bar.advance(self._bar.task_ids[0], size)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Take the bar off the terminal while something else is written there."""
        bar = self._bar if self._bar and self._bar.live.is_started else None
        if bar:
            bar.stop()
        yield
        if bar:
            bar.start()

    def tell(self, chunk: Chunk, refusals: Sequence[Refusal]) -> None:
        messages = list(chunk.warnings)
        for refusal in refusals:
            self._skipped[refusal.reason] += 1
            if self._skipped[refusal.reason] <= SHOWN_A_REASON:
                place = "{file}, line {line}".format_map(chunk.source(refusal.record))
                messages.append(f"{place} was skipped: {refusal.message}")
        self.say(*messages)

    def sum_up(self, backtest: Backtest, census: Census | None = None) -> None:
        """Raises StopError if no reading was of use. With a census, it speaks of warm-up."""
        outcomes = backtest.outcomes
        messages = [
            f"{outcomes[outcome]:,} of {outcomes.total():,} readings were left out {why}"
            for outcome, why in LEFT_OUT.items()
            if outcomes[outcome]
        ]
        if self._skipped:
            reasons = ", ".join(f"{count:,} {why}" for why, count in self._skipped.most_common())
            messages.insert(0, f"lines skipped: {self._skipped.total():,} ({reasons})")
        if census and outcomes["used"] and census.states["warming_up"]:
            messages.append(_about_warm_up(census))
        if census and outcomes["used"] and census.learning:
            messages.append(_about_learning(census))
        self.say(*backtest.warnings(), *messages)
        if not outcomes["used"] and 0 < outcomes["joined"] == outcomes.total():
            raise StopError("the tags were read, but are too few to complete a reading; give more")
        if not outcomes["used"]:
            raise StopError("no reading could be used; `swcpd inspect FILE` shows how it is read")

    def say(self, *messages: str) -> None:
        for message in messages:
            self.said.append(printable(message))
            with self.aside():
                say(message)


def _about_warm_up(census: Census) -> str:
    warming, devices = census.states["warming_up"], sum(census.states.values())
    who = (
        "no device got" if warming == devices else f"{warming:,} of {devices:,} devices did not get"
    )
    return f"{who} past warm-up; give more readings, or a smaller --window"


def _about_learning(census: Census) -> str:
    learning, devices = census.learning, sum(census.states.values())
    who = "every device was" if learning >= devices else f"{learning:,} of {devices:,} devices were"
    return f"{who} still learning what is normal at the end; give a longer history"


def _progress_bar(paths: Sequence[str]) -> Progress:
    # Rich is slow to import, and a pipe has no use for it.
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

    bar = Progress(
        *("reading", BarColumn(), DownloadColumn(), TimeRemainingColumn()),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task("", total=sum(Path(path).stat().st_size for path in paths) or None)
    return bar
