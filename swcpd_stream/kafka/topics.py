"""The worker's topics: set them up, check them, and keep looking at their offsets.

It is all done on a background thread, so that a slow answer never stalls the worker.
"""

import time
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass

import structlog

from swcpd_stream.errors import FixSettingsError, RetryLaterError
from swcpd_stream.events import Mark
from swcpd_stream.kafka.cloudevents import MESSAGE_BYTES
from swcpd_stream.kafka.cluster import (
    BROKER_DEFAULT,
    Cluster,
    ClusterError,
    Topic,
    in_background,
    missing_topic,
    partitions_of,
)
from swcpd_stream.kafka.engine import Job, topics_of
from swcpd_stream.kafka.marks import MarksTopic, create_marks_topic
from swcpd_stream.kafka.resume import PartitionOffsets, decode_checkpoint
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.settings.model import KafkaSettings

ROUTINE_SECONDS = 2.0
CONFIGURATION_SECONDS = 60.0
UNKNOWN_RETENTION_MILLISECONDS = 86_400_000  # Where the worker may not read a topic's settings.
URGENT_SECONDS = 0.1

NO_END = 2**63 - 1

log = structlog.get_logger()


@dataclass(frozen=True)
class TopicSet:
    """The topics as they stand."""

    inputs: dict[str, Topic]
    states: dict[str, Topic]  # By input topic.
    marks: Topic

    def identity(self, topic: str) -> tuple[str, str]:
        return self.inputs[topic].id, self.states[topic].id


@dataclass(frozen=True)
class Survey:
    topics: TopicSet
    message_bytes: int  # The most that every written topic takes.
    ends: dict[Partition, int]  # Of the worker's partitions.
    expiring: dict[Partition, int]  # Their records below this have used half of their retention.
    # Those asked for, unless a transaction is still open on them.
    located: dict[Partition, PartitionOffsets]
    marks: list[Mark]
    goals: dict[Partition, int]  # For --until-end: where to stop.
    unfinished: set[Partition]  # Those whose committed offset is short of its goal.


class Surveyor:
    """Takes one survey at a time. Each also creates or grows the topics that need it."""

    def __init__(self, kafka: KafkaSettings, jobs: Sequence[Job]) -> None:
        self.has_said_all = False  # With --until-end: this worker's last tick is committed.
        self._kafka = kafka
        self._read = topics_of(jobs)
        self._internal = topics_of(job for job in jobs if job.is_internal)
        outputs = [kafka.output_topic, kafka.incidents, kafka.notices, kafka.dead_letters]
        outputs += [kafka.status, *self._internal, *map(kafka.state, self._read)]
        self._written = list(dict.fromkeys(outputs))
        self._cluster = Cluster(kafka)
        self._marks = MarksTopic(kafka, self._cluster)
        self._answer: Future[Survey] | None = None
        self._asked = self._answered = -ROUTINE_SECONDS
        self._configurations: dict[str, dict[str, str]] = {}
        self._configurations_expire = 0.0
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

    def confirm(self, ids: Mapping[str, str]) -> None:
        """A reader goes on at its old offset in a topic that is made anew, and cannot tell."""
        if known := {name: topic_id for name, topic_id in ids.items() if topic_id}:
            found = self._cluster.describe(known)
            if known != {name: topic.id for name, topic in found.items()}:
                raise RetryLaterError(f"topic {' or '.join(known)} was deleted while it was read")

    def _survey(self, owned: Collection[Partition], wanted: Collection[Partition]) -> Survey:
        self._cluster.connect()
        topics = self._prepare_topics()
        self._read_configurations()
        existing = {p for name, topic in topics.inputs.items() for p in partitions_of(name, topic)}
        unfinished = self._unfinished(existing) if self._kafka.until_end else set()
        ends = self._cluster.end_offsets(existing.intersection(owned))
        limits = [self._configurations[name].get("max.message.bytes") for name in self._written]
        limits += [self._kafka.client.get("message.max.bytes"), str(MESSAGE_BYTES)]
        return Survey(
            topics=topics,
            message_bytes=min(int(limit) for limit in limits if limit),
            ends=ends,
            expiring=self._expiring(ends),
            located=self._locate(existing.intersection(wanted), topics),
            # After the offsets, so it holds every mark that a partition's last owner has pinned.
            marks=self._marks.read(topics.marks),
            goals=self._goals,
            unfinished=unfinished,
        )

    def _prepare_topics(self) -> TopicSet:
        kafka = self._kafka
        found = self._cluster.describe({*self._read, *self._written, kafka.marks})
        for name in kafka.input_topic:
            if name not in found:
                raise missing_topic(name, kafka)
        refusals = []
        for name in (*self._written, kafka.marks):
            try:
                found[name] = self._provide(name, found)
            except ClusterError as error:
                if error.cause != "not_allowed":
                    raise
                refusals.append(str(error))
        if refusals:
            raise ClusterError("not_allowed", "; ".join(refusals))
        return TopicSet(
            inputs={name: found[name] for name in self._read},
            states={name: found[kafka.state(name)] for name in self._read},
            marks=found[kafka.marks],
        )

    def _provide(self, name: str, found: dict[str, Topic]) -> Topic:
        """A state topic needs as many partitions as the topic whose state it holds."""
        cluster, kafka, topic = self._cluster, self._kafka, found.get(name)
        first = found[kafka.input_topic[0]]
        needed = {kafka.state(one): found.get(one, first).partitions for one in self._read}
        if topic is None:
            if name in needed or name == kafka.status:
                topic = cluster.create_compacted(name, needed.get(name, BROKER_DEFAULT))
            elif name == kafka.marks:
                topic = create_marks_topic(cluster, kafka)
            else:
                is_internal = name in self._internal
                topic = cluster.create(name, first.partitions if is_internal else BROKER_DEFAULT)
            log.info("topic_created", topic=name, partitions=topic.partitions)
        elif topic.partitions < needed.get(name, 0):
            topic = cluster.grow(name, needed[name])
            log.info("topic_grown", topic=name, partitions=topic.partitions)
        return topic

    def _read_configurations(self) -> None:
        if time.monotonic() >= self._configurations_expire:
            names, is_first = {*self._read, *self._written}, not self._configurations
            self._configurations = {name: self._cluster.configuration(name) for name in names}
            self._configurations_expire = time.monotonic() + CONFIGURATION_SECONDS
            if is_first:
                for name in self._read:
                    _check_policies(name, self._configurations, self._kafka)
                kept = self._cluster.configuration(self._kafka.marks).get("retention.ms", "-1")
                if kept != "-1":
                    message = "Kafka will delete marks that still hold; set its retention.ms to -1"
                    log.warning("marks_expire", topic=self._kafka.marks, message=message)

    def _expiring(self, ends: dict[Partition, int]) -> dict[Partition, int]:
        expiring = dict.fromkeys(ends, 0)
        for topic in self._read:
            config = self._configurations[topic]
            partitions = [partition for partition in ends if partition.topic == topic]
            milliseconds = int(config.get("retention.ms") or UNKNOWN_RETENTION_MILLISECONDS)
            if milliseconds >= 0:
                recent = self._cluster.offsets_since(partitions, milliseconds / 1000 / 2)
                expiring |= {p: recent.get(p, ends[p]) for p in partitions}
            if int(config.get("retention.bytes") or -1) >= 0:
                for partition, first in self._cluster.first_offsets(partitions).items():
                    expiring[partition] = max(expiring[partition], (first + ends[partition]) // 2)
        return expiring

    def _locate(
        self, partitions: set[Partition], topics: TopicSet
    ) -> dict[Partition, PartitionOffsets]:
        # The offsets come first. Once no transaction is open on them, the state partition's end
        # lies beyond every snapshot that was committed with them.
        leaders = {Partition(topic, 0) for topic, _ in partitions}
        committed = self._cluster.committed(partitions | leaders)
        settled = [p for p in partitions if p in committed]
        states = {p: Partition(self._kafka.state(p.topic), p.number) for p in settled}
        state_ends = self._cluster.end_offsets(states.values())
        firsts, ends = self._cluster.first_offsets(settled), self._cluster.end_offsets(settled)
        located = {}
        for partition in settled:
            topic = topics.inputs[partition.topic]
            leader = committed.get(Partition(partition.topic, 0))
            if leader is None and committed[partition].offset is None:
                continue  # Only partition 0 can tell whether this one was added later.
            known = decode_checkpoint(leader and leader.metadata)
            located[partition] = PartitionOffsets(
                committed=committed[partition],
                first=firsts[partition],
                end=ends[partition],
                state_end=state_ends[states[partition]],
                topic=topic,
                first_partitions=known.first_partitions if known else topic.partitions,
            )
        return located

    def _unfinished(self, existing: set[Partition]) -> set[Partition]:
        """The goals are the ends at the start. An internal topic ends where the inputs leave it."""
        internal = {partition for partition in existing if partition.topic in self._internal}
        if not self._goals:
            self._goals = self._cluster.stable_offsets(existing) | dict.fromkeys(internal, NO_END)
        offsets = {p: found.offset for p, found in self._cluster.committed(self._goals).items()}
        unfinished = {p for p, goal in self._goals.items() if (offsets.get(p) or 0) < goal}
        if self.has_said_all and unfinished <= internal and NO_END in self._goals.values():
            self._goals = self._goals | self._cluster.end_offsets(internal)
        return unfinished


def _check_policies(name: str, configs: dict[str, dict[str, str]], kafka: KafkaSettings) -> None:
    """Refuse an input, or its state topic, that would break the guarantee."""
    if "compact" in configs[name].get("cleanup.policy", "") and kafka.delivery == "exactly-once":
        raise FixSettingsError(
            f"input topic {name} is compacted, so a replay could meet other records; "
            "set its cleanup.policy to delete, or use --delivery at-least-once"
        )
    policy = configs[kafka.state(name)].get("cleanup.policy", "compact")
    if policy != "compact":
        raise FixSettingsError(
            f"state topic {kafka.state(name)} has cleanup.policy={policy}, so retention would "
            "delete the snapshots of quiet devices; set cleanup.policy=compact"
        )
