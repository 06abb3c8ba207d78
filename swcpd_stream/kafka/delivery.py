"""The two ways to publish output, state and offsets: in one transaction, or one after another."""

import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from itertools import chain

from confluent_kafka import KafkaError, KafkaException, Producer, TopicPartition

from swcpd_stream.errors import RetryLaterError, StopError
from swcpd_stream.kafka.clients import Properties, describe_error, is_forbidden, make_producer
from swcpd_stream.kafka.cloudevents import FRAMING_BYTES, Outgoing
from swcpd_stream.kafka.cluster import in_background
from swcpd_stream.kafka.membership import Membership, TransactionalId
from swcpd_stream.settings.model import KafkaSettings

ATTEMPT_SECONDS = 1.0
TRANSACTION_MILLISECONDS = 15_000  # How long a worker that died in a commit can hold up readers.
REQUEST_BYTES = 1_000_000  # The client's batch.size.
HEADERS_BYTES = 400
PRODUCING: Properties = {"linger.ms": 2, "retry.backoff.ms": 10}
FENCED = (KafkaError._FENCED, KafkaError.PRODUCER_FENCED, KafkaError.INVALID_PRODUCER_EPOCH)
PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)  # An effect, and never the cause.
DISCONNECTED = (KafkaError._TRANSPORT, KafkaError._ALL_BROKERS_DOWN)
UNMENDABLE = (
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.RECORD_LIST_TOO_LARGE,
    KafkaError.OFFSET_METADATA_TOO_LARGE,
    KafkaError.INVALID_RECORD,
    KafkaError.INVALID_TIMESTAMP,
)


@dataclass
class Writes:
    """What one commit writes."""

    output: Iterable[Outgoing] = ()
    snapshots: list[Outgoing] = field(default_factory=list)
    checkpoints: list[Outgoing] = field(default_factory=list)
    offsets: list[TopicPartition] = field(default_factory=list)  # For every partition involved.
    group_metadata: object = None  # By this the broker tells a member from a zombie.


class Delivery(ABC):
    """After a RetryLaterError memory is ahead of the log, so the partitions must be restored."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka, self._message_bytes = kafka, 0
        self._closed = threading.Event()
        self._outlet: Outlet

    @abstractmethod
    def prepare(self, message_bytes: int) -> None:
        """In the background, with the most that every topic takes. It renews a stale producer."""

    @abstractmethod
    def publish(self, writes: Writes) -> None:
        """In the background."""

    def conclude(self, writes: Writes, membership: Membership) -> None:  # noqa: B027
        """In the main loop, after `publish`."""

    def close(self) -> None:
        """Make the background give up."""
        self._closed.set()


class ExactlyOnce(Delivery):
    def __init__(self, kafka: KafkaSettings, identity: TransactionalId) -> None:
        super().__init__(kafka)
        self._identity = identity
        self._expires = math.inf  # When the broker gives up on the transaction in hand.

    def prepare(self, message_bytes: int) -> None:
        # The broker that it lost may have been the coordinator: see `_send_offsets`.
        if message_bytes != self._message_bytes or self._outlet.has_lost_a_broker():
            if self._message_bytes:
                self._outlet.discard()
            self._message_bytes = message_bytes
            self._start()

    def publish(self, writes: Writes) -> None:
        producer = self._outlet.producer
        self._expires = time.monotonic() + transaction_seconds(self._kafka)
        try:
            producer.begin_transaction()
            self._outlet.send(chain(writes.output, writes.snapshots, writes.checkpoints))
            self._repeat(lambda seconds: self._send_offsets(writes, seconds))
            self._repeat(producer.commit_transaction)
            return
        except KafkaException as exception:
            error = exception.args[0]
        # Not in the handler: a client that raises in there never frees the exception in hand, whose
        # traceback holds the producer.
        error = self._explain(error, writes)
        cause = self._outlet.first_failure(error)
        self._recover(error)
        raise _failure(cause, self._kafka)

    def _start(self) -> None:
        """A new producer, whose start settles whatever transaction the last one left open."""
        self._expires = math.inf
        defaults = {"transaction.timeout.ms": TRANSACTION_MILLISECONDS}
        fixed = {"transactional.id": self._identity.id}
        self._outlet = Outlet(self._kafka, self._message_bytes, defaults, fixed, self._closed)
        try:
            self._repeat(self._outlet.producer.init_transactions)
        except KafkaException as error:
            raise StopError(
                f"cannot start transactions as {self._identity.id} "
                f"({describe_error(error.args[0], self._kafka)}); allow that transactional id in "
                "Kafka's ACLs"
            ) from None

    def _send_offsets(self, writes: Writes, seconds: float) -> None:
        """On a thread that is left behind once the transaction has expired.

        A producer that has seen the group's coordinator leave may wait for it for ever, whatever
        the timeout and even once it is back (librdkafka issue 5511). It must then be replaced.
        """
        if not writes.offsets:
            return
        send = self._outlet.producer.send_offsets_to_transaction
        job = in_background("offsets", lambda: send(writes.offsets, writes.group_metadata, seconds))
        try:
            job.result(max(self._expires - time.monotonic(), 0) + seconds)
        except TimeoutError:
            cause = "the group's coordinator did not take the offsets in time"
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT, cause, retriable=True)) from None

    def _explain(self, error: KafkaError, writes: Writes) -> KafkaError:
        """Where the transaction had failed behind a call's back, the next call says why."""
        try:
            if error.code() == KafkaError._STATE:
                self._send_offsets(writes, ATTEMPT_SECONDS)
        except KafkaException as exception:
            error = exception.args[0]
        return error

    def _recover(self, error: KafkaError) -> None:
        if not (error.fatal() or error.retriable()):
            try:
                self._repeat(self._outlet.producer.abort_transaction)
                return
            except KafkaException as exception:
                error = exception.args[0]
        # The broker also fences a transaction that outlived its timeout, with no rival in sight.
        is_timely = time.monotonic() < self._expires
        if is_timely and (error.code() in FENCED or "fenced" in error.str().lower()):
            self._identity.give_way()
        self._outlet.discard()
        self._start()

    def _repeat(self, call: Callable[[float], None]) -> None:
        """A commit that timed out may yet succeed, so it is asked for again and never aborted.

        Once the transaction has expired, a new producer settles it instead.
        """
        while not self._closed.is_set():
            try:
                with _unmasked():
                    return call(ATTEMPT_SECONDS)
            except KafkaException as exception:
                if not exception.args[0].retriable() or time.monotonic() > self._expires:
                    raise
                self._closed.wait(0.05)
        raise RetryLaterError("the worker is stopping")


class AtLeastOnce(Delivery):
    def prepare(self, message_bytes: int) -> None:
        if message_bytes != self._message_bytes:
            self._message_bytes, defaults = message_bytes, {"message.timeout.ms": 30_000}
            self._outlet = Outlet(self._kafka, message_bytes, defaults, {}, self._closed)

    def publish(self, writes: Writes) -> None:
        try:
            # A crash between these steps repeats an event, whereas any other order would lose it.
            for messages in (writes.output, writes.snapshots, writes.checkpoints):
                self._outlet.send(messages)
                self._outlet.confirm_delivery()
            return
        except KafkaException as exception:
            error = exception.args[0]
        self._outlet.discard()
        self._message_bytes = 0
        raise _failure(error, self._kafka)

    def conclude(self, writes: Writes, membership: Membership) -> None:
        try:
            if writes.offsets:
                membership.commit(writes.offsets)
        except KafkaException as exception:
            raise _failure(exception.args[0], self._kafka) from None


class Outlet:
    """A producer that remembers its failed deliveries. Its methods raise KafkaException."""

    def __init__(
        self,
        kafka: KafkaSettings,
        message_bytes: int,
        defaults: Properties,
        fixed: Properties | None = None,
        closed: threading.Event | None = None,
    ) -> None:
        failures: list[KafkaError] = []
        errors: set[int] = set()
        reporting = {
            "error_cb": lambda error: errors.add(error.code()),
            "message.max.bytes": message_bytes,
            "delivery.report.only.error": True,
            "on_delivery": lambda error, message: failures.append(error),
        }
        self.producer: Producer = make_producer(
            kafka, {**PRODUCING, **defaults}, {**reporting, **(fixed or {})}
        )
        self._failures, self._errors = failures, errors
        self._closed = closed or threading.Event()
        self._request_bytes = min(message_bytes, REQUEST_BYTES)

    def send(self, messages: Iterable[Outgoing]) -> None:
        """One request's worth at a time. With more in its queue, the client spins as it waits."""
        produce, queued = self.producer.produce, 0
        for topic, key, value, partition, headers, stamp in messages:
            size = len(value or b"") + (HEADERS_BYTES if headers else FRAMING_BYTES)
            if (queued := queued + size) > self._request_bytes:
                self.confirm_delivery()
                queued = size
            while not self._closed.is_set():
                try:
                    produce(topic, value, key, partition, timestamp=stamp, headers=headers)
                    break
                except BufferError:
                    self.confirm_delivery()

    def confirm_delivery(self) -> None:
        with _unmasked():
            while self.producer.flush(ATTEMPT_SECONDS) and not self._closed.is_set():
                pass
        if self._closed.is_set():
            raise RetryLaterError("the worker is stopping")
        self.check()  # An empty queue can hide failed sends.

    def check(self) -> None:
        """Without waiting for what is on its way."""
        with _unmasked():
            self.producer.poll(0)
        if self._failures:
            raise KafkaException(self._failures[0])

    def has_lost_a_broker(self) -> bool:
        with suppress(KafkaException), _unmasked():  # A fatal error shows again in the next call.
            self.producer.poll(0)
        return not self._errors.isdisjoint(DISCONNECTED)

    def discard(self) -> None:
        """Each message keeps its producer alive, threads and all, until its report is served."""
        self.producer.purge()
        for _ in range(2):  # A fatal error ends the first round.
            with suppress(KafkaException), _unmasked():
                self.producer.flush(ATTEMPT_SECONDS)

    def first_failure(self, latest: KafkaError) -> KafkaError:
        """A refused message says more than the broken transaction that follows from it."""
        first = next((error for error in self._failures if error.code() not in PURGED), latest)
        self._failures.clear()
        return first


@contextmanager
def _unmasked() -> Iterator[None]:
    """The client goes on calling back after it has raised a fatal error, and Python objects."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KafkaException):
            raise KafkaException(*cause.args) from None
        raise


def make_delivery(kafka: KafkaSettings, identity: TransactionalId) -> Delivery:
    return ExactlyOnce(kafka, identity) if kafka.delivery == "exactly-once" else AtLeastOnce(kafka)


def transaction_seconds(kafka: KafkaSettings) -> float:
    return float(kafka.client.get("transaction.timeout.ms", TRANSACTION_MILLISECONDS)) / 1000


def check_producer_properties(kafka: KafkaSettings) -> None:
    """Raise FixSettingsError now, and not only once the cluster has answered."""
    transactional = {"transactional.id": kafka.group} if kafka.delivery == "exactly-once" else {}
    make_producer(kafka, PRODUCING, transactional)


def _failure(error: KafkaError, kafka: KafkaSettings) -> Exception:
    cause = describe_error(error, kafka)
    if is_forbidden(error):
        return StopError(
            f"not allowed to commit ({cause}); grant Write on the output and state topics, and "
            f"Read on group {kafka.group}, in Kafka's ACLs"
        )
    if error.code() in UNMENDABLE:
        return StopError(f"Kafka refuses what is written ({cause}); check the topics' limits")
    return RetryLaterError(cause)
