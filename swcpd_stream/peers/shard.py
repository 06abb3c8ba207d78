"""The cohorts of one partition of the peers topic, and when a step of theirs is complete.

Every partition of the input tells every shard how far it has come, and a step closes when all have
passed it. So a worker that is behind, restoring or dead delays the cohorts, and no device looks
odd for it. All of this follows from the shard's records alone, so a replay decides alike.
"""

import statistics
from collections import deque
from typing import NamedTuple

from msgspec import Struct

from swcpd_stream.events import Incident
from swcpd_stream.monitor.clock import LONGEST_WAIT
from swcpd_stream.monitor.summaries import Summaries, Word
from swcpd_stream.peers.cohorts import Cohorts, StoredCohorts
from swcpd_stream.peers.steps import NONE_CLOSED, Steps

MOST_BYTES = 32 * 2**20  # Of records from the oldest that waits. Then it waits no longer.


class Progress(Struct, frozen=True, tag="progress"):
    """How far one partition of the input has come."""

    partition: int
    partitions: int  # Of its topic.
    length: int  # Of a step.
    complete: int | None  # Its summaries up to this step have been sent. None: it is idle.


class Sender(Struct):
    """A partition of the input."""

    complete: int = NONE_CLOSED
    is_idle: bool = False
    promised: int = NONE_CLOSED  # Where the others were when it last said that it was idle.


class Held(NamedTuple):
    offset: int
    size: int
    last_step: int
    summaries: Summaries


class StoredShard(Struct):
    """The summaries that wait are not stored, but read again from `replay_from`."""

    offset: int
    replay_from: int | None
    closed: int
    senders: list[Sender]
    words: dict[int, list[Word]]
    cohorts: StoredCohorts


class Shard:
    def __init__(self, length: int, life: int) -> None:
        self.steps = Steps(Cohorts(length, life))
        self.offset = -1  # Of the last record that it includes.
        self.late = 0  # Summaries that came after their step was closed.
        self._senders: list[Sender] = []
        self._held: deque[Held] = deque()
        self._held_bytes = 0

    def take(self, offset: int, size: int, told: Summaries | Word | Progress) -> list[Incident]:
        """The next record. One that the snapshot includes only brings back what was waiting."""
        is_new, steps = offset > self.offset, self.steps
        self.offset = max(offset, self.offset)
        if not isinstance(told, Word) and told.length != steps.cohorts.length:
            return []
        if isinstance(told, Summaries):
            self.late += steps.add(told) * is_new
            self._held.append(Held(offset, size, int(told.steps.max()), told))
            self._held_bytes += size
            return self._release() if is_new else []
        if is_new and isinstance(told, Word):
            steps.add(told)
        elif is_new and isinstance(told, Progress):
            return self._follow(told) + self._release()
        return []

    def store(self) -> StoredShard:
        steps, first = self.steps, self._held[0].offset if self._held else None
        return StoredShard(
            self.offset, first, steps.closed, self._senders, steps.words, steps.cohorts.store()
        )

    def load(self, stored: StoredShard) -> None:
        self.offset, self._senders, self.steps.closed = stored.offset, stored.senders, stored.closed
        self.steps.words.update(stored.words)
        self.steps.cohorts.load(stored.cohorts)

    def _follow(self, progress: Progress) -> list[Incident]:
        senders, steps = self._senders, self.steps
        senders += [Sender() for _ in range(progress.partitions - len(senders))]
        sender = senders[progress.partition]
        if progress.complete is not None:
            senders[progress.partition] = Sender(progress.complete)
        else:
            # It catches up with the others a report later: its records may be on their way.
            sender.complete, sender.is_idle = max(sender.complete, sender.promised), True
            active = (one.complete for one in senders if not one.is_idle)
            sender.promised = min(active, default=NONE_CLOSED)
        active_until = max(
            (one.complete for one in senders if not one.is_idle), default=steps.closed
        )
        if NONE_CLOSED < active_until < steps.closed - LONGEST_WAIT // progress.length:
            # The whole fleet's clock was wrong, and has been set.
            self.steps, self._held, self._held_bytes = Steps(steps.cohorts.anew()), deque(), 0
            self._senders = [one if one.complete <= active_until else Sender() for one in senders]
            return steps.cohorts.lose_all()
        return steps.close(min(one.complete for one in senders))

    def _release(self) -> list[Incident]:
        """Let go of what is judged. Past the limit, go on without the partitions that lag."""
        told, steps = [], self.steps
        while self._held:
            oldest = self._held[0]
            if oldest.last_step > steps.closed:
                if self._held_bytes <= MOST_BYTES:
                    break
                # Where it is ahead of most, it may be its clock that is wrong.
                most = statistics.median_high(
                    [one.complete for one in self._senders] or [NONE_CLOSED]
                )
                told += steps.close(min(oldest.last_step, most))
                steps.discard(oldest.summaries)
            self._held_bytes -= self._held.popleft().size
        return told
