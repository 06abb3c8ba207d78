"""Questions and orders to the cluster, each with a time limit and a plain failure."""

import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any, Literal, NamedTuple, TypeVar

from confluent_kafka import (
    Consumer,
    IsolationLevel,
    KafkaError,
    KafkaException,
    TopicCollection,
    TopicPartition,
)
from confluent_kafka.admin import (  # type: ignore[attr-defined]
    ConfigResource,
    NewPartitions,
    NewTopic,
    OffsetSpec,
)

from swcpd_stream.errors import RetryLaterError, StopError
from swcpd_stream.kafka.clients import (
    describe_error,
    is_forbidden,
    make_admin,
    make_consumer,
    make_producer,
)
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.settings.model import KafkaSettings

TIMEOUT = 5.0
ORDER_TIMEOUT = 15.0
STABLE_SECONDS = 1.0  # The wait for a transaction that has the group's offsets in hand.
BROKER_DEFAULT = -1
COMPACTED = {"cleanup.policy": "compact"}
# The newest segment is never compacted, so short segments leave little to read.
SHORT_SEGMENTS = {"segment.bytes": str(64 * 2**20), "segment.ms": "600000"}
EARLIEST = OffsetSpec.earliest()  # type: ignore[no-untyped-call]
LATEST = OffsetSpec.latest()  # type: ignore[no-untyped-call]
NO_TOPIC_ID = "AAAAAAAAAAAAAAAAAAAAAA"
ALREADY_DONE = (KafkaError.TOPIC_ALREADY_EXISTS, KafkaError.INVALID_PARTITIONS)
UNANSWERED = (KafkaError._TIMED_OUT, KafkaError._TRANSPORT, KafkaError._RESOLVE)
MALFORMED = (KafkaError._INVALID_ARG, KafkaError.TOPIC_EXCEPTION, KafkaError.INVALID_GROUP_ID)

Answer = TypeVar("Answer")
Cause = Literal["unreachable", "login_refused", "tls_failed", "not_allowed", "topic_missing"]


class ClusterError(RetryLaterError):
    """The cluster cannot be used as it stands. Only `unreachable` tends to pass by itself."""

    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


class Topic(NamedTuple):
    partitions: int
    id: str  # Differs once a topic is deleted and made again. Empty where brokers have none.


class Committed(NamedTuple):
    offset: int | None
    metadata: str | None


class Cluster:
    """Every method blocks for a few seconds at most, and raises ClusterError."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self._kafka = kafka
        self._errors: dict[int, str] = {}
        self.id = ""  # Known once it has connected.
        self._is_mock = False
        self._consumer: Consumer | None = None  # It reads offsets, and never joins the group.
        self._renew_client()

    def connect(self) -> None:
        """Call it first. Short attempts let a refused login show at once."""
        topic = self._kafka.output_topic
        timeouts = iter((1.0, 2.0))
        found = self._ask("log in", lambda: self._admin.list_topics(topic, next(timeouts, TIMEOUT)))
        self.id = found.cluster_id or ""
        # librdkafka's mock broker, which the demo runs on, answers no administrative request.
        self._is_mock = self.id.startswith("mockCluster")

    def describe(self, names: Collection[str]) -> dict[str, Topic]:
        """Those of the topics that exist."""
        if self._is_mock:
            return self._ask("describe topics", lambda: self._describe_mock(names))
        return self._ask(f"describe the topics {', '.join(names)}", lambda: self._describe(names))

    def require(self, name: str) -> Topic:
        if topic := self.describe([name]).get(name):
            return topic
        raise missing_topic(name, self._kafka)

    def configuration(self, name: str) -> dict[str, str]:
        """A topic's settings, or none where the cluster does not tell."""
        if self._is_mock:
            return {}
        resource = ConfigResource("topic", name)
        try:
            answer = self._admin.describe_configs([resource], request_timeout=TIMEOUT)
            return {key: entry.value for key, entry in answer[resource].result().items()}
        except KafkaException as error:
            if error.args[0].code() in UNANSWERED:
                raise self._unreachable(error.args[0]) from None
            return {}

    def create(
        self, name: str, partitions: int = BROKER_DEFAULT, config: Mapping[str, str] | None = None
    ) -> Topic:
        if self._is_mock:
            maker = make_producer(self._kafka, {}, {"allow.auto.create.topics": True})
            self._ask(f"create {name}", lambda: maker.list_topics(name, TIMEOUT))
            return self._await(name, 1)
        topic = NewTopic(name, partitions, BROKER_DEFAULT, config=dict(config or {}))
        options = [] if partitions == BROKER_DEFAULT else [f"--partitions {partitions}"]
        options += [f"--config {key}={value}" for key, value in (config or {}).items()]
        answer = self._admin.create_topics([topic], request_timeout=ORDER_TIMEOUT)[name]
        self._order(answer, f"create topic {name}", [f"--create --topic {name}", *options])
        return self._await(name, partitions)

    def grow(self, name: str, partitions: int) -> Topic:
        wanted = NewPartitions(name, partitions)
        answer = self._admin.create_partitions([wanted], request_timeout=ORDER_TIMEOUT)[name]
        options = [f"--alter --topic {name} --partitions {partitions}"]
        self._order(answer, f"add partitions to topic {name}", options)
        return self._await(name, partitions)

    def create_compacted(self, name: str, partitions: int = BROKER_DEFAULT) -> Topic:
        try:
            return self.create(name, partitions, COMPACTED | SHORT_SEGMENTS)
        except ClusterError:
            # Managed clusters often forbid short segments.
            return self.create(name, partitions, COMPACTED)

    def first_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        return self._offsets(partitions, EARLIEST, IsolationLevel.READ_UNCOMMITTED)

    def end_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """The ends of the logs, open transactions included."""
        return self._offsets(partitions, LATEST, IsolationLevel.READ_UNCOMMITTED)

    def stable_offsets(self, partitions: Collection[Partition]) -> dict[Partition, int]:
        """How far the logs can be read now: up to the first open transaction."""
        return self._offsets(partitions, LATEST, IsolationLevel.READ_COMMITTED)

    def offsets_since(self, partitions: Collection[Partition], ago: float) -> dict[Partition, int]:
        """The first offsets stamped within this many seconds. Those with none are left out."""
        milliseconds = max(int(1000 * (time.time() - ago)), 0)
        spec = OffsetSpec.for_timestamp(milliseconds)
        found = self._offsets(partitions, spec, IsolationLevel.READ_UNCOMMITTED)
        return {partition: offset for partition, offset in found.items() if offset >= 0}

    def committed(self, partitions: Collection[Partition]) -> dict[Partition, Committed]:
        """The group's offsets, leaving out each one that an open transaction may still change."""
        if not partitions:
            return {}
        # The group has no offset in its output, so no transaction can hold up this question. It
        # gives a new consumer the time to log in and to find the group's coordinator.
        if self._stable_commits([Partition(self._kafka.output_topic, 0)], TIMEOUT) is None:
            # A client that has seen the coordinator leave may wait for it for ever, even once it
            # is back (librdkafka issue 5511).
            self._consumer = None
            self.connect()  # It raises if the cause is the whole cluster.
            return {}
        found = self._stable_commits(partitions, STABLE_SECONDS) or {}
        if not found and len(partitions) > 1:  # One that is held up must not hold up the others.
            deadline = time.monotonic() + TIMEOUT
            for partition in partitions:
                if time.monotonic() < deadline:
                    found |= self._stable_commits([partition], STABLE_SECONDS / 4) or {}
        return found

    def _stable_commits(
        self, partitions: Collection[Partition], seconds: float
    ) -> dict[Partition, Committed] | None:
        """None unless all are stable in time.

        The admin client would tell them apart, but it crashes the process when a broker answers
        that it is not the group's coordinator.
        """
        consumer = self._consumer = self._consumer or make_consumer(self._kafka, {})
        try:
            found = consumer.committed([TopicPartition(*p) for p in partitions], seconds)
        except KafkaException as exception:
            errors = [exception.args[0], *(message.error() for message in consumer.consume(100, 0))]
            for error in filter(None, errors):
                self._raise_if_refused(f"read the offsets of group {self._kafka.group}", error)
            return None
        return {
            Partition(p.topic, p.partition): Committed(
                p.offset if p.offset >= 0 else None, p.metadata
            )
            for p in found
            if p.error is None
        }

    def _renew_client(self) -> None:
        self._consumer = None
        errors, kafka = self._errors, self._kafka
        self._admin = make_admin(
            kafka, lambda error: errors.update({error.code(): describe_error(error, kafka)})
        )

    def _describe(self, names: Collection[str]) -> dict[str, Topic]:
        found = {}
        answers = self._admin.describe_topics(TopicCollection(list(names)), request_timeout=TIMEOUT)
        for name, answer in answers.items():
            try:
                topic = answer.result()
            except KafkaException as error:
                if error.args[0].code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                    raise
            else:
                found[name] = Topic(
                    len(topic.partitions), str(topic.topic_id).replace(NO_TOPIC_ID, "")
                )
        return found

    def _describe_mock(self, names: Collection[str]) -> dict[str, Topic]:
        topics = self._admin.list_topics(timeout=TIMEOUT).topics
        return {name: Topic(len(topics[name].partitions), "") for name in names if name in topics}

    def _offsets(
        self, partitions: Collection[Partition], spec: OffsetSpec, isolation: IsolationLevel
    ) -> dict[Partition, int]:
        def ask() -> dict[Partition, int]:
            wanted = {TopicPartition(*partition): spec for partition in partitions}
            answers = self._admin.list_offsets(
                wanted, isolation_level=isolation, request_timeout=TIMEOUT
            )
            return {Partition(p.topic, p.partition): a.result().offset for p, a in answers.items()}

        topics = ", ".join(sorted({partition.topic for partition in partitions}))
        return self._ask(f"list the offsets of {topics}", ask) if partitions else {}

    def _order(self, answer: Any, what: str, options: list[str]) -> None:
        try:
            answer.result()
        except KafkaException as exception:
            error = exception.args[0]
            if error.code() in UNANSWERED:
                raise self._unreachable(error) from None
            if error.code() not in ALREADY_DONE:
                raise ClusterError(
                    "not_allowed",
                    f"cannot {what} ({describe_error(error, self._kafka)}); have it done with: "
                    f"kafka-topics.sh --bootstrap-server {self._kafka.bootstrap_servers} "
                    + " ".join(options),
                ) from None

    def _await(self, name: str, partitions: int) -> Topic:
        """Brokers learn of a change a moment after the controller has made it."""
        deadline = time.monotonic() + ORDER_TIMEOUT
        while time.monotonic() < deadline:
            topic = self.describe([name]).get(name)
            if topic and topic.partitions >= max(partitions, 1):
                return topic
            time.sleep(0.05)
        raise ClusterError("unreachable", f"topic {name} was ordered but has not appeared")

    def _ask(self, what: str, request: Callable[[], Answer]) -> Answer:
        deadline = time.monotonic() + TIMEOUT
        while True:
            try:
                answer = request()
            except KafkaException as exception:
                self._admin.poll(0)
                self._raise_if_refused(what, exception.args[0])
                if time.monotonic() >= deadline:
                    raise self._unreachable(exception.args[0]) from None
                time.sleep(0.1)
            else:
                self._admin.poll(0)
                self._errors.clear()
                return answer

    def _raise_if_refused(self, what: str, error: KafkaError) -> None:
        servers = self._kafka.bootstrap_servers
        if detail := self._errors.pop(KafkaError._AUTHENTICATION, None):
            advice = "check sasl.mechanism, sasl.username and sasl.password"
            raise ClusterError(
                "login_refused", f"Kafka at {servers} refused the login; {advice} ({detail})"
            )
        if detail := self._errors.pop(KafkaError._SSL, None):
            advice = "check that ssl.ca.location trusts the broker's certificate"
            raise ClusterError(
                "tls_failed", f"TLS with Kafka at {servers} failed; {advice} ({detail})"
            )
        if is_forbidden(error):
            raise ClusterError("not_allowed", f"not allowed to {what}; grant it in Kafka's ACLs")
        if error.code() in MALFORMED:
            raise ClusterError(
                "not_allowed", f"cannot {what}: {describe_error(error, self._kafka)}"
            )

    def _unreachable(self, error: KafkaError) -> ClusterError:
        details = [self._errors[code] for code in UNANSWERED if code in self._errors]
        detail = details[0] if details else describe_error(error, self._kafka)
        self._renew_client()
        return ClusterError(
            "unreachable",
            f"cannot reach Kafka at {self._kafka.bootstrap_servers}; "
            f"check --bootstrap-servers and security.protocol ({detail})",
        )


def missing_topic(name: str, kafka: KafkaSettings) -> ClusterError:
    return ClusterError(
        "topic_missing",
        f"topic {name} does not exist at {kafka.bootstrap_servers}; create it, or correct its name",
    )


def partitions_of(name: str, topic: Topic) -> list[Partition]:
    return [Partition(name, number) for number in range(topic.partitions)]


@contextmanager
def stop_on_trouble() -> Iterator[None]:
    """For commands that someone is waiting on."""
    try:
        yield
    except ClusterError as error:
        raise StopError(str(error)) from None


@contextmanager
def connected(kafka: KafkaSettings) -> Iterator[Cluster]:
    with stop_on_trouble():
        cluster = Cluster(kafka)
        cluster.connect()
        yield cluster


def in_background(name: str, call: Callable[[], Answer]) -> Future[Answer]:
    """Unlike an executor's, this thread does not hold up the exit while it waits for a broker."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, name=name, daemon=True).start()
    return future
