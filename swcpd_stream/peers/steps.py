"""Summaries wait here until their step is complete."""

from collections import defaultdict

from swcpd_stream.detection.peers.state import WINDOW
from swcpd_stream.events import Incident
from swcpd_stream.monitor.stream import groups
from swcpd_stream.monitor.summaries import Summaries, Word
from swcpd_stream.peers.cohorts import Cohorts, Part

NONE_CLOSED = -(2**62)


class Steps:
    def __init__(self, cohorts: Cohorts) -> None:
        self.cohorts = cohorts
        self.closed = NONE_CLOSED  # The last step that is.
        self.words: defaultdict[int, list[Word]] = defaultdict(list)
        self._parts: defaultdict[int, list[Part]] = defaultdict(list)

    def add(self, told: Summaries | Word) -> int:
        """Returns how many summaries came too late. A word that does counts a step later."""
        if isinstance(told, Word):
            # After an offset reset old marks come again, and are not about today's incidents.
            if told.mark is None or told.step > self.closed - WINDOW:
                self.words[max(told.step, self.closed + 1)].append(told)
            return 0
        for step, places in groups(told.steps):
            if step > self.closed:
                self._parts[step].append((told, places))
        return int((told.steps <= self.closed).sum())

    def discard(self, summaries: Summaries) -> None:
        for step in self._parts.keys() & summaries.steps.tolist():
            self._parts[step] = [part for part in self._parts[step] if part[0] is not summaries]
            if not self._parts[step]:
                del self._parts[step]

    def close(self, last: int | None = None) -> list[Incident]:
        """Judge the steps up to this one, or all."""
        steps, told = sorted({*self._parts, *self.words}), []
        last = max(steps, default=self.closed) if last is None else last
        self.closed = max(self.closed, last)
        for step in (step for step in steps if step <= last):
            told += self.cohorts.pass_time(step - 1)
            told += self.cohorts.judge(step, self._parts.pop(step, []), self.words.pop(step, []))
        return told + self.cohorts.pass_time(last)
