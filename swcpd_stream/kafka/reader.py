"""Read topics without joining a group: in bounded batches, as a sample, or as they grow."""

import sys
import time
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import accumulate, compress, filterfalse, groupby
from operator import iadd, itemgetter
from typing import NamedTuple

import numpy as np
import structlog
from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition
from numpy.typing import NDArray

from swcpd_stream.errors import StopError
from swcpd_stream.kafka.clients import describe_error, is_forbidden, make_consumer
from swcpd_stream.kafka.cluster import (
    Cluster,
    ClusterError,
    connected,
    missing_topic,
    partitions_of,
    stop_on_trouble,
)
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.readings.batch import NO_TIME, Records
from swcpd_stream.settings.model import KafkaSettings

BATCH_RECORDS = 30_000
BATCH_BYTES = 8 * 2**20
# Shares of a batch. The client fetches the first whenever it holds less than the second.
FETCH, READY = 0.5, 0.55
FETCHING = {
    "queued.min.messages": int(READY * BATCH_RECORDS),
    "fetch.queue.backoff.ms": 50,  # The client spins through the last millisecond of each.
    "fetch.wait.max.ms": 200,  # Also how long a new partition waits for the fetch in flight.
    "enable.auto.offset.store": False,
}
METADATA_SECONDS = 0.5
OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError._LOG_TRUNCATION)
LATEST_MILLISECOND = 253_402_300_799_999  # The end of the year 9999.
SILENT_SECONDS = 15.0  # Without a record, where there must be one.
SAMPLE_BYTES = 64 * 2**20
LOOK_SECONDS = 2.0  # Between looks for new topics and partitions.
EAGER_LOOK_SECONDS = 0.3

log = structlog.get_logger()


@dataclass
class Fetched:
    """What one poll brought from one partition."""

    messages: list[Message] = field(default_factory=list)
    size: int = 0  # Of their values.
    reached: int = -1  # All below this offset is read. Markers take offsets too, so it may leap.
    out_of_range: bool = False  # The partition does not hold the next offset.

    def offsets(self) -> NDArray[np.int64]:
        if not self.messages:
            return np.empty(0, np.int64)
        first, last = offset_of(self.messages[0]), offset_of(self.messages[-1])
        if last - first + 1 == len(self.messages):
            return np.arange(first, last + 1, dtype=np.int64)
        return np.fromiter(map(Message.offset, self.messages), np.int64, len(self.messages))


class Reader:
    """A consumer outside any group, so that no rebalance moves it in the middle of a batch."""

    def __init__(self, kafka: KafkaSettings, batch_bytes: int = BATCH_BYTES) -> None:
        self._kafka = kafka
        self._batch_bytes = batch_bytes
        sizes = {"queued.max.messages.kbytes": int(READY * batch_bytes) // 1024}
        # The client refuses a fetch size below message.max.bytes, and picks one itself if it may.
        if "message.max.bytes" not in kafka.client:
            # One partition may fill a fetch. A batch of a backlog then has fewer devices with more
            # readings each, which is less work.
            fetch = max(int(FETCH * batch_bytes), 2**20)  # As sent, so compressed.
            sizes |= {"fetch.max.bytes": fetch, "max.partition.fetch.bytes": fetch}
        self._consumer = make_consumer(kafka, FETCHING | sizes)
        self._fitting = BATCH_RECORDS  # How many records like the last ones fill a batch.
        self._partitions: set[Partition] = set()
        self._surplus: list[Message] = []
        self._last_complaint = ""

    def start(self, offsets: Mapping[Partition, int]) -> None:
        for topic in {p.topic for p in offsets} - {p.topic for p in self._partitions}:
            # Left to itself, the client looks for a new topic's leaders only once a second.
            with suppress(KafkaException):
                self._consumer.list_topics(topic, METADATA_SECONDS)
        self._consumer.incremental_assign([TopicPartition(*p, at) for p, at in offsets.items()])
        self._partitions.update(offsets)

    def stop(self, partition: Partition) -> None:
        if partition in self._partitions:
            self._partitions.remove(partition)
            self._consumer.incremental_unassign([TopicPartition(*partition)])
            self._surplus = [m for m in self._surplus if partition_of(m) != partition]

    def poll(self, seconds: float, records: int = BATCH_RECORDS) -> dict[Partition, Fetched]:
        """Wait until a batch is full or the time is over."""
        messages = self._surplus or self._consumer.consume(min(records, self._fitting), seconds)
        messages, self._surplus = messages[:records], messages[records:]
        polled, reports = self._group(messages)
        if size := sum(fetched.size for fetched in polled.values()):
            self._fitting = max(len(messages) * self._batch_bytes // size, 1)
        if size > self._batch_bytes:
            count = max(bisect_right(list(accumulate(map(len, messages))), self._batch_bytes), 1)
            self._surplus = messages[count:] + self._surplus
            polled, reports = self._group(messages[:count])
        for report in reports:
            self._note(report, polled)
        return {
            partition: fetched
            for partition, fetched in polled.items()
            if partition in self._partitions
        }

    def close(self) -> None:
        self._consumer.close()

    def _group(
        self, messages: list[Message]
    ) -> tuple[defaultdict[Partition, Fetched], list[Message]]:
        """The records by partition, and the client's reports."""
        if reports := list(compress(messages, map(Message.error, messages))):
            messages = list(filterfalse(Message.error, messages))
        polled: defaultdict[Partition, Fetched] = defaultdict(Fetched)
        for topic, of_topic in groupby(messages, Message.topic):
            for number, of_partition in groupby(of_topic, Message.partition):
                polled[Partition(topic or "", number or 0)].messages.extend(of_partition)
        for fetched in polled.values():
            fetched.size = sum(map(len, fetched.messages))
            fetched.reached = offset_of(fetched.messages[-1]) + 1
        return polled, reports

    def _note(self, report: Message, polled: defaultdict[Partition, Fetched]) -> None:
        error = report.error()
        assert error is not None
        if error.code() == KafkaError._PARTITION_EOF:
            fetched = polled[partition_of(report)]
            fetched.reached = max(fetched.reached, offset_of(report))
            return
        if error.code() == KafkaError.GROUP_AUTHORIZATION_FAILED:
            return  # The client insists on a group, but this one makes no use of it.
        complaint = describe_error(error, self._kafka)
        if error.code() in OUT_OF_RANGE:
            polled[partition_of(report)].out_of_range = True
        elif is_forbidden(error) or error.fatal():
            raise StopError(f"cannot read topic {report.topic()}: {complaint}")
        elif complaint != self._last_complaint:
            self._last_complaint = complaint
            log.warning("fetch_failed", topic=report.topic(), cause=complaint)


def batch_bytes_within(memory_limit: int | None) -> int:
    """Fetch queues, waiting output and commits are sized by the batch, and hold about twelve."""
    return min(max((memory_limit or sys.maxsize) // 128, 2**20), BATCH_BYTES)


@dataclass
class Contents:
    """What some messages hold. That takes less memory than they do, and less time to go through."""

    values: list[bytes | None] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    stamps: "array[int]" = field(default_factory=lambda: array("q"))  # Milliseconds.
    # Headers are seldom asked for and slow to unpack, so messages that may have some are kept.
    carriers: list[Message | None] = field(default_factory=list)

    def add(self, messages: Sequence[Message]) -> None:
        self.values += map(Message.value, messages)
        self.keys += map(Message.key, messages)
        self.stamps.fromlist([*map(itemgetter(1), map(Message.timestamp, messages))])
        self.carriers += messages if any(map(Message.headers, messages)) else [None] * len(messages)

    def part(self, chosen: slice) -> "Contents":
        return Contents(*(column[chosen] for column in vars(self).values()))

    @staticmethod
    def joined(parts: Sequence["Contents"]) -> "Contents":
        columns = zip(*(vars(part).values() for part in (Contents(), *parts)), strict=True)
        return parts[0] if len(parts) == 1 else Contents(*(reduce(iadd, c) for c in columns))

    def records(self) -> Records:
        milliseconds = np.array(self.stamps)
        usable = (milliseconds >= 0) & (milliseconds <= LATEST_MILLISECOND)
        times = np.where(usable, milliseconds * 1000, NO_TIME)
        return Records(self.values, times, self.keys.__getitem__, self._header)

    def _header(self, record: int, name: str) -> bytes | None:
        carrier = self.carriers[record]
        value = None if carrier is None else dict(carrier.headers() or ()).get(name)
        return value.encode() if isinstance(value, str) else value


def to_records(messages: Sequence[Message]) -> Records:
    contents = Contents()
    contents.add(messages)
    return contents.records()


def partition_of(message: Message) -> Partition:
    return Partition(message.topic() or "", message.partition() or 0)


def offset_of(message: Message) -> int:
    return message.offset() or 0


def sample_topic(kafka: KafkaSettings, topic: str, limit: int) -> tuple[Records, NDArray[np.int64]]:
    """The newest records of every partition, about `limit` in all, and the partition of each."""
    with connected(kafka) as cluster:
        partitions = partitions_of(topic, cluster.require(topic))
        firsts, ends = cluster.first_offsets(partitions), cluster.stable_offsets(partitions)
    filled = [partition for partition in partitions if firsts[partition] < ends[partition]]
    # A partition may end in a transaction's marker, so one offset each would not do.
    each = max(limit // max(len(filled), 1), 10)
    messages, size = [], 0
    with stop_on_trouble():
        for message in read_between(
            kafka, {p: max(firsts[p], ends[p] - each) for p in filled}, ends
        ):
            messages.append(message)
            if (size := size + len(message)) >= SAMPLE_BYTES:
                break
    if not messages:
        raise StopError(f"topic {topic} holds no records; try again once some have arrived")
    messages.sort(key=lambda message: (message.partition(), message.offset()))
    return to_records(messages), np.fromiter(map(Message.partition, messages), np.int64)


def read_topic(
    kafka: KafkaSettings, cluster: Cluster, topic: str, *, settled: bool = False
) -> Iterator[Message]:
    """All that is committed now. If `settled`, it waits for the transactions that are open."""
    partitions = partitions_of(topic, cluster.require(topic))
    ends = (cluster.end_offsets if settled else cluster.stable_offsets)(partitions)
    return read_between(kafka, cluster.first_offsets(partitions), ends)


def read_between(
    kafka: KafkaSettings, starts: Mapping[Partition, int], ends: Mapping[Partition, int]
) -> Iterator[Message]:
    unread = {partition: start for partition, start in starts.items() if start < ends[partition]}
    if not unread:
        return
    with closing(Reader(kafka)) as reader:
        reader.start(unread)
        deadline = time.monotonic() + SILENT_SECONDS
        while unread:
            if time.monotonic() > deadline:
                topic, number = next(iter(unread))
                message = f"partition {number} of topic {topic} does not answer"
                raise ClusterError("unreachable", message)
            for partition, fetched in reader.poll(0.05).items():
                yield from fetched.messages[: np.searchsorted(fetched.offsets(), ends[partition])]
                deadline = time.monotonic() + SILENT_SECONDS
                if fetched.reached >= ends[partition] or fetched.out_of_range:
                    reader.stop(partition)
                    del unread[partition]


class Position(NamedTuple):
    """Where the reading of a partition goes on."""

    offset: int
    topic_id: str  # The offset means nothing once the topic has been deleted and made again.


class Follower:
    """Reads committed messages only. Topics may appear, grow and be made anew while it runs.

    With `resume`, it starts at those positions, and other partitions at their beginning.
    """

    def __init__(
        self,
        kafka: KafkaSettings,
        topics: Sequence[str],
        resume: Mapping[Partition, Position] | None = None,
    ) -> None:
        self.trouble: str | None = None
        self.missing: list[str] = []
        self.positions: dict[Partition, Position] = {}
        self._kafka = kafka
        self._topics = topics
        self._resume = resume or {}
        self._goals: dict[Partition, int] | None = None
        self._looked = 0.0
        self._cluster = Cluster(kafka)
        with stop_on_trouble():
            self._cluster.connect()
            self._reader = Reader(kafka)
            self._look(at_end=resume is None and kafka.start == "latest")

    @property
    def is_at_end(self) -> bool:
        goals = self._goals
        return goals is not None and all(self.positions[p].offset >= goals[p] for p in goals)

    def mark_end(self, *, allow_missing: bool = False) -> None:
        """Let `is_at_end` hold once all that is published by now has been read."""
        with stop_on_trouble():
            self._look(at_end=False)
            self._goals = self._cluster.stable_offsets(self.positions)
        if self.trouble and not allow_missing:
            raise StopError(self.trouble)

    def poll(self, seconds: float, records: int = BATCH_RECORDS) -> list[Message]:
        if time.monotonic() > self._looked + (EAGER_LOOK_SECONDS if self.trouble else LOOK_SECONDS):
            try:
                self._look(at_end=False)
            except ClusterError as error:
                if self._goals is not None:
                    raise StopError(str(error)) from None
                self.trouble = self.trouble or str(error)
        messages = []
        for partition, fetched in self._reader.poll(seconds, records).items():
            messages += fetched.messages
            offset, topic_id = self.positions[partition]
            self.positions[partition] = Position(max(offset, fetched.reached), topic_id)
            if fetched.out_of_range:
                log.warning("offset_gone", **partition._asdict(), offset=offset)
                self._reader.stop(partition)
                self._reader.start({partition: OFFSET_BEGINNING})
                self.positions[partition] = Position(0, topic_id)
        return sorted(messages, key=lambda message: message.timestamp()[1])

    def close(self) -> None:
        self._reader.close()

    def _look(self, at_end: bool) -> None:
        try:
            found = self._cluster.describe(self._topics)
        finally:
            self._looked = time.monotonic()
        ids = {p: topic.id for name, topic in found.items() for p in partitions_of(name, topic)}
        for partition, position in list(self.positions.items()):
            if partition.topic not in found or found[partition.topic].id != position.topic_id:
                self._reader.stop(partition)
                del self.positions[partition]
                if self._goals:
                    self._goals.pop(partition, None)
        if new := [partition for partition in ids if partition not in self.positions]:
            offsets = (self._cluster.stable_offsets if at_end else self._cluster.first_offsets)(new)
            for partition in self._resume.keys() & offsets.keys():
                if self._resume[partition].topic_id == ids[partition]:
                    offsets[partition] = self._resume[partition].offset
            self._reader.start(offsets)
            self.positions |= {p: Position(offset, ids[p]) for p, offset in offsets.items()}
        self.missing = [name for name in self._topics if name not in found]
        self.trouble = str(missing_topic(self.missing[0], self._kafka)) if self.missing else None
