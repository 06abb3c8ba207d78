"""Gather batches of records, and give each partition's to its engine."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.kafka.claims import Claim, Claims, Phase
from swcpd_stream.kafka.engine import Engine, PartitionRecords, Produced
from swcpd_stream.kafka.reader import Contents, Fetched
from swcpd_stream.kafka.topics import NO_END
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.observe.observer import Observer

AT_ONCE = 1000  # Messages: so many are made, emptied and freed within the processor's cache.


@dataclass
class Gathered:
    """One partition's share of a batch."""

    contents: Contents = field(default_factory=Contents)
    offsets: list[NDArray[np.int64]] = field(default_factory=list)
    size: int = 0
    reached: int = -1
    out_of_range: bool = False

    def add(self, fetched: Fetched) -> None:
        self.contents.add(fetched.messages)
        self.offsets.append(fetched.offsets())
        self.size += fetched.size
        self.reached = max(self.reached, fetched.reached)
        self.out_of_range |= fetched.out_of_range

    def cut(self, claim: Claim, end: int) -> PartitionRecords:
        """The records from the claim's position up to `end`."""
        offsets = np.concatenate(self.offsets)
        own = slice(*np.searchsorted(offsets, [claim.position, end]))
        is_whole = len(offsets[own]) == len(offsets)
        contents = self.contents if is_whole else self.contents.part(own)
        return PartitionRecords(claim.partition, contents, offsets[own])


class Feed:
    def __init__(self, claims: Claims, observer: Observer) -> None:
        self.goals: Mapping[Partition, int] | None = None  # With --until-end: where to stop.
        self._claims = claims
        self._observer = observer
        self._held: dict[Claim, Gathered] = {}
        self._arrived = 0.0

    def step(self, seconds: float, records: int) -> float:
        """Read and process one batch, and tell the seconds of work.

        After a RetryLaterError, the next call tries it again.
        """
        began = time.thread_time()
        self._held = {c: own for c, own in self._held.items() if c in self._claims and c.is_reading}
        if not self._held:
            # Records have gathered while the last batch was processed, so that time counts.
            self._held = self._gather(self._arrived + seconds, records)
            self._arrived = time.monotonic()
        self._process(Phase.REPLAYING)
        self._process(Phase.RUNNING)
        for claim, gathered in self._held.items():
            # A replay pays for snapshots too, so that one crash after another cannot lengthen it.
            claim.pace.note_input(gathered.size)
            self._settle(claim, gathered)
        self._held = {}
        return time.thread_time() - began

    def is_at_goal(self, claim: Claim) -> bool:
        return claim.phase is Phase.RUNNING and claim.position >= self._goal(claim)

    def _gather(self, deadline: float, records: int) -> dict[Claim, Gathered]:
        """Until the batch is full, or the time is over and nothing more is at hand."""
        batch: defaultdict[Claim, Gathered] = defaultdict(Gathered)
        reader, room, size = self._claims.reader, self._claims.batch_bytes, 0
        while records and size <= room:
            polled = reader.poll(max(deadline - time.monotonic(), 0), min(records, AT_ONCE))
            if not polled:
                break
            for partition, fetched in polled.items():
                batch[self._claims[partition]].add(fetched)
            size = sum(fetched.size for fetched in polled.values())
            records -= sum(len(fetched.messages) for fetched in polled.values())
            room -= size
        return dict(batch)

    def _process(self, phase: Phase) -> None:
        """A replay goes up to the committed offset. Its output is published, so it is dropped."""
        by_engine: defaultdict[Engine, dict[Claim, int]] = defaultdict(dict)
        for claim in self._held:
            if claim.phase is phase:
                end = claim.checkpoint.offset if phase is Phase.REPLAYING else self._goal(claim)
                by_engine[claim.engine][claim] = end
        for engine, ends in by_engine.items():
            spans = [self._held[claim].cut(claim, end) for claim, end in ends.items()]
            if filled := [span for span in spans if len(span.offsets)]:
                began = time.monotonic()
                produced = engine.consume(filled)
                if phase is Phase.RUNNING:
                    self._hand_over(filled, produced, time.monotonic() - began)
            for claim, end in ends.items():
                claim.position = max(claim.position, min(self._held[claim].reached, end))
                if phase is Phase.REPLAYING and claim.position >= end:
                    self._claims.replayed(claim)

    def _hand_over(self, spans: list[PartitionRecords], produced: Produced, seconds: float) -> None:
        for partition, items in produced.items.items():
            claim = self._claims[partition]
            claim.add(*items)
            if claim.is_awaited:
                claim.arrived = claim.arrived or self._arrived
        if produced.counted:
            counts = [(span.partition, len(span.offsets)) for span in spans]
            self._observer.batch_done(counts, produced.counted, seconds=seconds)

    def _settle(self, claim: Claim, gathered: Gathered) -> None:
        if stamps := gathered.contents.stamps:
            claim.stamp = stamps[-1]
        if gathered.out_of_range and claim.phase is Phase.REPLAYING:
            self._claims.restore_anew(claim)
        elif gathered.out_of_range:
            self._claims.retire(claim)  # The restore that follows finds out what is gone.
        elif self.is_at_goal(claim):
            self._claims.reader.stop(claim.partition)

    def _goal(self, claim: Claim) -> int:
        return NO_END if self.goals is None else self.goals.get(claim.partition, 0)
