"""Who this worker is to Kafka: a member of its group, and the holder of a transactional id."""

import socket
import sys
import uuid
import zlib
from collections.abc import Callable

import structlog
from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from swcpd_stream.errors import StopError
from swcpd_stream.kafka.clients import describe_error, is_forbidden, make_consumer
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.settings.model import KafkaSettings

Listener = Callable[[list[Partition]], None]

# The broker sets these under the newer group protocol, which refuses them from a client.
CLASSIC_PROTOCOL = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 10_000,  # How long the partitions of a dead worker lie idle.
    "heartbeat.interval.ms": 1_000,
}
UNMENDABLE = (
    KafkaError.INVALID_SESSION_TIMEOUT,
    KafkaError.INCONSISTENT_GROUP_PROTOCOL,
    KafkaError.INVALID_GROUP_ID,
    KafkaError.GROUP_MAX_SIZE_REACHED,
    KafkaError._FATAL,
)
MOST_WORKERS = 1000

log = structlog.get_logger()


class Membership:
    """This worker's place in its consumer group. It reads no records: `Reader` does.

    The listeners are called from `poll` and `leave` only.
    """

    def __init__(
        self, kafka: KafkaSettings, assigned: Listener, revoked: Listener, lost: Listener
    ) -> None:
        self.has_joined = False
        self._kafka = kafka
        self._assigned, self._revoked, self._lost = assigned, revoked, lost
        is_classic = kafka.client.get("group.protocol", "classic").lower() == "classic"
        self._consumer = make_consumer(kafka, CLASSIC_PROTOCOL if is_classic else {})

    def join(self, topics: list[str]) -> None:
        self._consumer.subscribe(topics, self._on_assign, self._on_revoke, self._on_lost)

    def poll(self) -> None:
        for message in self._consumer.consume(100, 0):
            error = message.error()
            if error and (is_forbidden(error) or error.fatal() or error.code() in UNMENDABLE):
                cause = describe_error(error, self._kafka)
                raise StopError(f"cannot take part in group {self._kafka.group}: {cause}")

    def group_metadata(self) -> object | None:
        """The group's metadata for a commit, or None while this worker is no member.

        The broker does not fence a transaction that names no member at all.
        """
        member = self._consumer.memberid()
        metadata: object = self._consumer.consumer_group_metadata()
        return metadata if member and member == self._consumer.memberid() else None

    def commit(self, offsets: list[TopicPartition]) -> None:
        for result in self._consumer.commit(offsets=offsets, asynchronous=False):
            if result.error:
                raise KafkaException(result.error)

    def leave(self) -> None:
        self._consumer.close()

    def _on_assign(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        # Without an explicit offset the client would look for a committed one.
        consumer.incremental_assign(
            [TopicPartition(p.topic, p.partition, OFFSET_END) for p in partitions]
        )
        consumer.pause(partitions)
        self.has_joined = True
        self._assigned(_named(partitions))

    def _on_revoke(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self._revoked(_named(partitions))

    def _on_lost(self, consumer: Consumer, partitions: list[TopicPartition]) -> None:
        self.has_joined = False
        self._lost(_named(partitions))


def _named(partitions: list[TopicPartition]) -> list[Partition]:
    return [Partition(partition.topic, partition.partition) for partition in partitions]


class TransactionalId:
    """The same after a restart, and never that of another live worker.

    A worker that takes its predecessor's id aborts the transaction which that one left open.
    """

    def __init__(self, kafka: KafkaSettings) -> None:
        self._is_chosen = kafka.worker_id is not None
        self._base = self.id = f"{kafka.group}.{kafka.worker_name}"
        self._lock: socket.socket | None = None
        if not self._is_chosen:
            self._take_number()

    def give_way(self) -> None:
        """Another process has taken it."""
        if self._is_chosen:
            raise StopError(
                f"another process has taken over as {self.id}; give each worker its own "
                "--worker-id, and run one swcpd rekey for each group"
            )
        self._become_unique()
        log.warning("transactional_id_taken", new_id=self.id)

    def release(self) -> None:
        if self._lock:
            self._lock.close()

    def _become_unique(self) -> None:
        self.id = f"{self._base}.{uuid.uuid4().hex[:12]}"

    def _take_number(self) -> None:
        """Number the workers of one host.

        A name in Linux's abstract socket namespace serves as a lock: it needs no writable disk, and
        the kernel frees it however the process ends. Nothing listens on it.
        """
        self._become_unique()
        if sys.platform == "linux":
            self._lock = socket.socket(socket.AF_UNIX)
            for number in range(MOST_WORKERS):
                try:
                    self._lock.bind(f"\0swcpd.{zlib.crc32(self._base.encode())}.{number}")
                except OSError:
                    continue
                self.id = f"{self._base}.{number}"
                return
