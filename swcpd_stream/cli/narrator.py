"""What a command says on standard error: progress, warnings and what was left out."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any, TypeVar

from swcpd_stream.backtest import Backtest
from swcpd_stream.cli.process import say
from swcpd_stream.errors import StopError
from swcpd_stream.monitor.interface import Census, Output
from swcpd_stream.readings.batch import Refusal
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.readings.files.source import Chunk
from swcpd_stream.text import printable

Item = TypeVar("Item")
SHOWN_A_REASON = 5
LEFT_OUT = {
    "duplicate": "as duplicates, with the time and values of an earlier one",
    "late": "as late, out of time order behind a newer one; --sort would use them",
    "bad_clock": "for a time far from that of their neighbours",
    "paused": "during a pause, or while `when` did not hold",
    "empty": "for having no feature to watch",
}


class Narrator:
    def __init__(self, paths: Sequence[str]) -> None:
        self.said: list[str] = []
        self._paths, self._skipped = paths, Counter[str]()
        self._bar = _progress_bar(paths) if sys.stderr.isatty() and "-" not in paths else None

    def advance(self, size: int) -> None:
        if self._bar:
            self._bar.advance(self._bar.task_ids[0], size)

    def awaited(self, items: Iterator[Item]) -> Iterator[Item]:
        """The bar shows only while an item is being made, so that it never mixes with output."""
        while True:
            with self._bar or nullcontext():
                if (item := next(items, None)) is None:
                    return
            yield item

    def run(self, backtest: Backtest, sort: bool | None = None) -> Iterator[tuple[Chunk, Output]]:
        """The back-test of the files. At its end, raises StopError if no reading was of use."""
        chunks = read_files(self._paths, backtest.settings.payload, self.advance, sort=sort)
        for chunk, output in self.awaited(backtest.run(chunks)):
            self.tell(chunk, output.refusals)
            yield chunk, output
        self._sum_up(backtest)

    def tell(self, chunk: Chunk, refusals: Sequence[Refusal]) -> None:
        messages = list(chunk.warnings)
        for refusal in refusals:
            self._skipped[refusal.reason] += 1
            if self._skipped[refusal.reason] <= SHOWN_A_REASON:
                place = "{file}, line {line}".format_map(chunk.source(refusal.record))
                messages.append(f"{place} was skipped: {refusal.message}")
        self.say(*messages)

    def _sum_up(self, backtest: Backtest) -> None:
        outcomes = backtest.outcomes
        messages = [
            f"{outcomes[outcome]:,} of {outcomes.total():,} readings were left out {why}"
            for outcome, why in LEFT_OUT.items()
            if outcomes[outcome]
        ]
        if self._skipped:
            reasons = ", ".join(f"{count:,} {why}" for why, count in self._skipped.most_common())
            messages.insert(0, f"lines skipped: {self._skipped.total():,} ({reasons})")
        self.say(*backtest.warnings(), *messages)
        if not outcomes["used"] and 0 < outcomes["joined"] == outcomes.total():
            raise StopError("the tags were read, but are too few to complete a reading; give more")
        if not outcomes["used"]:
            raise StopError("no reading could be used; `swcpd inspect FILE` shows how it is read")

    def tell_of_the_unready(self, census: Census) -> None:
        warming, devices = census.states["warming_up"], sum(census.states.values())
        if warming:
            some = f"{warming:,} of {devices:,} devices did not get"
            who = "no device got" if warming == devices else some
            self.say(f"{who} past warm-up; give more readings, or a smaller --window")
        if learning := census.learning:
            some = f"{learning:,} of {devices:,} devices were"
            who = "every device was" if learning >= devices else some
            self.say(f"{who} still learning what is normal at the end; give a longer history")

    def say(self, *messages: str) -> None:
        for message in messages:
            self.said.append(printable(message))
            say(message)


def _progress_bar(paths: Sequence[str]) -> Any:
    # Rich is slow to import, and a pipe has no use for it.
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn

    bar = Progress(
        *("reading", BarColumn(), DownloadColumn(), TimeRemainingColumn()),
        console=Console(stderr=True),
        transient=True,
    )
    bar.add_task("", total=sum(Path(path).stat().st_size for path in paths) or None)
    return bar
