"""Publish readings to an input topic."""

from collections.abc import Iterable

from confluent_kafka import KafkaError, KafkaException

from swcpd_stream.errors import StopError
from swcpd_stream.kafka.clients import describe_error, make_producer
from swcpd_stream.kafka.cluster import BROKER_DEFAULT, connected
from swcpd_stream.kafka.file_records import Record
from swcpd_stream.kafka.messages import ANY_PARTITION
from swcpd_stream.settings.model import Settings

NOW, NO_TIMESTAMP = 0, -1
SENDING = {"linger.ms": 10, "message.timeout.ms": 30_000, "queue.buffering.max.kbytes": 32_768}


class Sender:
    """Creates the topic if it is missing. Any failure is a StopError."""

    def __init__(self, settings: Settings, partitions: int | None = None) -> None:
        self.sent = 0
        self.topic = settings.kafka.input_topic[0]
        self._kafka = kafka = settings.kafka
        device = settings.payload.device or ""
        self._header = device.removeprefix("@header:") if device.startswith("@header:") else None
        with connected(kafka) as cluster:
            self.created = not cluster.describe([self.topic])
            if self.created:
                cluster.create(self.topic, partitions or BROKER_DEFAULT)
        failures: list[KafkaError] = []
        self._failures = failures
        # The broker judges the size: its limit is the topic's, and may be higher than the client's.
        largest = {"message.max.bytes": max(2 * settings.payload.max_record_bytes, 2**20)}
        self._producer = make_producer(
            kafka,
            {**SENDING, **largest},
            {
                "delivery.report.only.error": True,
                "on_delivery": lambda error, message: failures.append(error),
            },
        )

    def send(self, records: Iterable[Record], partition: int = ANY_PARTITION) -> None:
        try:
            for record in records:
                while not self._enqueue(record, partition):
                    self._serve(0.05)
                self.sent += 1
            self._serve(0)
        except KafkaException as exception:
            raise self._failure(exception.args[0]) from None

    def flush(self) -> None:
        try:
            while len(self._producer):
                self._serve(0.05)
        except KafkaException as exception:
            raise self._failure(exception.args[0]) from None

    def _enqueue(self, record: Record, partition: int) -> bool:
        try:
            self._producer.produce(
                self.topic,
                record.value,
                record.device,
                partition,
                timestamp=NOW if record.stamped else NO_TIMESTAMP,
                headers={self._header: record.device} if self._header else None,
            )
        except BufferError:
            return False
        return True

    def _serve(self, seconds: float) -> None:
        self._producer.poll(seconds)
        if self._failures:
            raise KafkaException(self._failures[0])

    def _failure(self, error: KafkaError) -> StopError:
        return StopError(
            f"cannot write to topic {self.topic} at {self._kafka.bootstrap_servers}: "
            f"{describe_error(error, self._kafka)}; some records may have arrived"
        )
