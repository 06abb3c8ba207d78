"""Look at the cluster from a background thread, so that a slow answer never stalls the worker."""

import time
from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass

from swcpd_stream.kafka.background import in_background
from swcpd_stream.kafka.checkpoint import decode_checkpoint
from swcpd_stream.kafka.cluster import Cluster, Committed, Topic, partitions_of
from swcpd_stream.kafka.topics import Layout, check_topics, prepare_topics
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.settings.model import KafkaSettings

ROUTINE_SECONDS = 2.0
URGENT_SECONDS = 0.1


@dataclass(frozen=True)
class Place:
    """What the cluster knows of a partition that is about to be restored."""

    committed: Committed
    first: int
    end: int
    state_end: int
    topic: Topic
    first_partitions: int  # How many the topic had when the group began.


@dataclass(frozen=True)
class Survey:
    layout: Layout
    message_bytes: int  # The most that every written topic takes.
    ends: dict[Partition, int]  # Of the worker's partitions.
    places: dict[Partition, Place]  # Those asked for, unless a transaction is still open on them.
    goals: dict[Partition, int]  # For --until-end: the ends at the first survey.
    unfinished: set[Partition]  # Those whose committed offset is short of its goal.


class Surveyor:
    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka = kafka
        self._cluster = Cluster(kafka)
        self._answer: Future[Survey] | None = None
        self._asked = self._answered = -ROUTINE_SECONDS
        self._message_bytes = 0
        self._goals: dict[Partition, int] = {}

    def ask(
        self, owned: Collection[Partition], wanted: Collection[Partition], urgent: bool
    ) -> None:
        """Begin a survey, if one is due. It locates the `wanted` partitions."""
        pause = URGENT_SECONDS if urgent else ROUTINE_SECONDS
        if self._answer is None and time.monotonic() >= self._answered + pause:
            self._asked = time.monotonic()
            self._answer = in_background("survey", lambda: self._survey(owned, wanted))

    def collect(self) -> tuple[Survey, float] | None:
        """The finished survey and when it began. Raises what it raised."""
        if self._answer is None or not self._answer.done():
            return None
        answer, self._answer, self._answered = self._answer, None, time.monotonic()
        return answer.result(), self._asked

    def _survey(self, owned: Collection[Partition], wanted: Collection[Partition]) -> Survey:
        self._cluster.connect()
        layout = prepare_topics(self._cluster, self._kafka)
        self._message_bytes = self._message_bytes or check_topics(self._cluster, self._kafka)
        existing = {p for name, topic in layout.inputs.items() for p in partitions_of(name, topic)}
        if self._kafka.until_end and not self._goals:
            self._goals = self._cluster.stable_offsets(existing)
        return Survey(
            layout=layout,
            message_bytes=self._message_bytes,
            ends=self._cluster.end_offsets(existing.intersection(owned)),
            places=self._locate(existing.intersection(wanted), layout),
            goals=self._goals,
            unfinished=self._unfinished(),
        )

    def _locate(self, partitions: set[Partition], layout: Layout) -> dict[Partition, Place]:
        # The offsets come first. Once no transaction is open on them, the state partition's end
        # lies beyond every snapshot that was committed with them.
        leaders = {Partition(topic, 0) for topic, _ in partitions}
        committed = self._cluster.committed(partitions | leaders)
        settled = [p for p in partitions if p in committed]
        states = {p: Partition(self._kafka.state(p.topic), p.number) for p in settled}
        state_ends = self._cluster.end_offsets(states.values())
        firsts, ends = self._cluster.first_offsets(settled), self._cluster.end_offsets(settled)
        places = {}
        for partition in settled:
            topic = layout.inputs[partition.topic]
            leader = committed.get(Partition(partition.topic, 0))
            if leader is None and committed[partition].offset is None:
                continue  # Only partition 0 can tell whether this one was added later.
            known = decode_checkpoint(leader and leader.metadata)
            places[partition] = Place(
                committed=committed[partition],
                first=firsts[partition],
                end=ends[partition],
                state_end=state_ends[states[partition]],
                topic=topic,
                first_partitions=known.first_partitions if known else topic.partitions,
            )
        return places

    def _unfinished(self) -> set[Partition]:
        offsets = {p: found.offset for p, found in self._cluster.committed(self._goals).items()}
        return {p for p, goal in self._goals.items() if (offsets.get(p) or 0) < goal}
