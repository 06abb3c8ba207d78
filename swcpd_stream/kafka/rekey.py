"""Write topics again, keyed by device and in time order, exactly once.

One process reads every partition, for it has to merge them. Its messages and its offsets go in one
transaction, and all that it holds in memory can be read again, so its offsets are all its state.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
import structlog
from confluent_kafka import KafkaError, Message, TopicPartition
from numpy.typing import NDArray

from swcpd_stream.errors import FixSettingsError, RetryLaterError, StopError
from swcpd_stream.events import encode, make_dead_letter
from swcpd_stream.kafka.clients import describe_error, is_forbidden, make_consumer
from swcpd_stream.kafka.cloudevents import (
    FRAMING_BYTES,
    MESSAGE_BYTES,
    NO_TIMESTAMP,
    Outgoing,
    to_message,
)
from swcpd_stream.kafka.cluster import Cluster, ClusterError, Topic, in_background, partitions_of
from swcpd_stream.kafka.delivery import ExactlyOnce, Writes, transaction_seconds
from swcpd_stream.kafka.membership import TransactionalId
from swcpd_stream.kafka.merging import Merge, Waiting
from swcpd_stream.kafka.reader import OUT_OF_RANGE, offset_of, partition_of, read_topic, to_records
from swcpd_stream.kafka.registry import schema_lookup
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.readings.batch import NO_TIME, Readings, Refusal
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.formats.rekeyed import write_readings
from swcpd_stream.readings.formats.sparkplug import TOPIC_HEADERS, Sparkplug
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.model import KafkaSettings, Settings

POLL_SECONDS, POLL_RECORDS = 0.1, 10_000
LONG_TRANSACTIONS = {"transaction.timeout.ms": "60000"}
STOP_SECONDS = 5.0  # For the last commit.
SURVEY_SECONDS = 30.0  # How soon added partitions are read.
REPORT_SECONDS = 60.0
RETRY_SECONDS = 1.0
AHEAD = 600 * 10**6  # Microseconds by which clocks may differ. Brokers allow an hour.
BYTES_AN_ENTRY = 400  # In memory, beside the message.
INHERITED = ("retention.ms", "max.message.bytes")
FETCHING = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100}
TIMESTAMP_TYPE = "message.timestamp.type"

log = structlog.get_logger()


class Keyed(NamedTuple):
    """A message to write."""

    order: tuple[int, int]  # The time to merge by, and the reading's own to break ties.
    message: Outgoing


class Keyer:
    """A record of one device is copied, unless it takes settings to read. Others are decoded."""

    def __init__(self, settings: Settings, most_bytes: int, keeps_stamps: bool = True) -> None:
        payload, self._kafka = settings.payload, settings.kafka
        self._most_bytes, self._keeps_stamps = most_bytes, keeps_stamps
        self._decoder = Decoder(payload, schema_lookup(settings.kafka))
        self._sparkplug = Sparkplug(payload, None)
        self._copies = _needs_no_settings(payload) and not settings.kafka.schema_registry

    def key(self, messages: Sequence[Message]) -> list[list[Keyed]]:
        """What becomes of each record. RetryLaterError from the registry passes through."""
        records = to_records(messages)
        readings = self._decoder.decode(records)
        assert records.times is not None
        stamps = records.times[readings.records]
        is_sparkplug, orders = _orders(readings, stamps)
        devices = np.array(readings.devices, object)
        firsts = np.searchsorted(readings.records, readings.records)
        is_split = np.isin(readings.records, readings.records[devices != devices[firsts]])
        is_split |= np.isin(readings.records, [refusal.record for refusal in readings.refusals])
        # A reading without a time of its own carries it as the timestamp, or else in its value:
        # a broker refuses a timestamp that lies ahead, and some topics put in their own.
        now = time.time_ns() // 1000
        is_lost = (readings.times > now + AHEAD) | (not self._keeps_stamps)
        is_lost &= ~readings.own_time & (readings.times != NO_TIME)
        is_split |= np.isin(readings.records, readings.records[is_lost])
        is_decoded = (is_split | (not self._copies)) & ~is_sparkplug
        stamps = np.where(is_decoded & ~readings.own_time, readings.times, stamps)
        stamps = np.where(stamps > now + AHEAD, now, stamps)
        milliseconds = np.where(stamps > 0, stamps // 1000, NO_TIMESTAMP).tolist()
        readings = replace(readings, own_time=readings.own_time | is_lost)
        owners, topic = readings.records.tolist(), self._kafka.output_topic
        found: list[list[Keyed]] = [[] for _ in messages]

        def add(row: int, value: bytes | None, headers: Any = None) -> None:
            key, stamp = readings.devices[row].encode(), milliseconds[row]
            message = Outgoing(topic, key, value, headers=headers, timestamp=stamp)
            found[owners[row]].append(Keyed(orders[row], message))

        for row in np.flatnonzero(~is_decoded & (firsts == np.arange(len(firsts)))).tolist():
            record = owners[row]
            headers = messages[record].headers()
            if is_sparkplug[row] and (mqtt := self._sparkplug.topic_beside(records, record).text):
                headers = [*(headers or ()), (TOPIC_HEADERS[0], mqtt)]  # The key may have been it.
            add(row, records.values[record], headers)
        for row, value in sorted(write_readings(readings, is_decoded)):
            add(row, value)
        too_large = [
            Refusal(record, "record_too_large", f"it would not fit a message of topic {topic}")
            for record, keyed in enumerate(found)
            if any(size_of(one) > self._most_bytes for one in keyed)
        ]
        for refusal in readings.refusals:  # Some of its readings may go on.
            found[refusal.record].append(self._dead_letter(messages[refusal.record], refusal))
        for refusal in too_large:
            found[refusal.record] = [self._dead_letter(messages[refusal.record], refusal)]
        return found

    def _dead_letter(self, message: Message, refusal: Refusal) -> Keyed:
        place: Any = message.topic(), message.partition(), message.offset()
        source = dict(zip(("topic", "partition", "offset"), place, strict=True))
        letter = make_dead_letter(
            refusal.reason, refusal.message, message.value(), source, message.key()
        )
        return Keyed((NO_TIME, NO_TIME), to_message(letter, self._kafka, self._most_bytes))


def size_of(keyed: Keyed) -> int:
    _, key, value, _, headers, _ = keyed.message
    size = len(key or b"") + len(value or b"") + FRAMING_BYTES
    if headers:
        size += sum(len(name) + len(text or "") + 8 for name, text in dict(headers).items())
    return size


def _needs_no_settings(payload: PayloadSettings) -> bool:
    """What follows from `when` and `features` is the worker's own business."""
    return replace(payload, text_fields=frozenset(), named_fields=frozenset()) == PayloadSettings()


def _orders(
    readings: Readings, stamps: NDArray[np.int64]
) -> tuple[NDArray[np.bool_], list[tuple[int, int]]]:
    """Which readings are Sparkplug's, and the order of each."""
    updates: Any = [None] * len(readings) if readings.updates is None else readings.updates
    is_sparkplug = np.array([update is not None for update in updates], bool)
    # A will is written on connecting.
    is_will = [update is not None and update.kind == "node death" for update in updates]
    times = np.where(is_will, np.maximum(readings.times, stamps), readings.times)
    # A device's clock may run ahead, but no reading is really newer than its record.
    capped = np.where(stamps == NO_TIME, times, np.minimum(times, stamps))
    return is_sparkplug, list(zip(capped.tolist(), times.tolist(), strict=True))


def run_rekey(settings: Settings, max_wait: float, stop: threading.Event) -> None:
    """After any trouble that may pass, start again from the committed offsets."""
    kafka, complaint = settings.kafka, ""
    Keyer(settings, MESSAGE_BYTES)  # Wrong settings show before any topic is made.
    totals: Counter[str] = Counter(records=0, written=0, dead_letters=0)
    while not stop.is_set():
        try:
            with closing(_Attempt(settings, totals, stop)) as attempt:
                attempt.begin(max_wait)
                attempt.run()
            break
        except RetryLaterError as error:
            if isinstance(error, ClusterError) and (
                kafka.until_end or error.cause != "unreachable"
            ):
                raise StopError(str(error)) from None
            if complaint != (complaint := str(error)):
                log.warning("rekey_retries", cause=complaint)
            stop.wait(RETRY_SECONDS)
    log.info("rekey_stopped", **totals)


class _Attempt:
    def __init__(self, settings: Settings, totals: Counter[str], stop: threading.Event) -> None:
        kafka = self._kafka = settings.kafka
        self._settings, self._totals, self._stop = settings, totals, stop
        self._cluster, self._consumer = Cluster(kafka), make_consumer(kafka, FETCHING)
        # The id is the same in every run, so a start aborts what the last one left open.
        own = msgspec.structs.replace(
            kafka,
            worker_id=f"rekey.{kafka.output_topic}",
            client={**LONG_TRANSACTIONS, **kafka.client},
        )
        self._delivery = ExactlyOnce(own, TransactionalId(own))
        self._patience = 2 * transaction_seconds(own)

    def begin(self, max_wait: float) -> None:
        kafka = self._kafka
        self._cluster.connect()
        self._topics = self._survey()
        self._partitions = [p for one in self._topics.items() for p in partitions_of(*one)]
        config = _prepare_outputs(self._cluster, kafka, self._topics)
        most_bytes = min(int(config.get("max.message.bytes") or MESSAGE_BYTES), 10**9)
        self._keyer = Keyer(self._settings, most_bytes, config.get(TIMESTAMP_TYPE) == "CreateTime")
        self._copy_key = f"{kafka.group}/{self._cluster.require(kafka.output_topic).id}".encode()
        # Only once: a second producer would fence a successor, and write again what that has.
        self._await(lambda: self._delivery.prepare(most_bytes))
        # Only now that the last transaction is settled do the offsets tell what has been written.
        starts = _starts(self._cluster, kafka, self._topics, self._copy_key)
        self._goals = self._cluster.stable_offsets(self._partitions) if kafka.until_end else None
        self._merge: Merge[list[Keyed]] = Merge(starts.items(), max_wait)
        self._committed: dict[Partition, int] = {}
        self._paused: set[Partition] = set()
        self._times = dict.fromkeys(self._partitions, 0)  # Of each one's last record.
        self._consumer.assign([TopicPartition(*p, start) for p, start in starts.items()])
        log.info("rekey_started", partitions=len(starts), output_topic=kafka.output_topic)

    def run(self) -> None:
        listened = 0.0  # Time in which records could not have been read does not count as waiting.
        surveyed = reported = last = time.monotonic()
        while not (self._stop.is_set() or self._is_done()):
            self._read(listened)
            now = time.monotonic()
            listened, last = listened + min(now - last, 5 * POLL_SECONDS), now
            self._write(self._merge.release(listened))
            self._pause_the_full()
            if now - surveyed > SURVEY_SECONDS and self._goals is None:
                surveyed = now
                self._confirm_topics()
            if now - reported > REPORT_SECONDS:
                reported = now
                log.info("rekey_progress", **self._totals)

    def close(self) -> None:
        self._delivery.close()
        self._consumer.close()

    def _survey(self) -> dict[str, Topic]:
        return {name: self._cluster.require(name) for name in self._kafka.input_topic}

    def _confirm_topics(self) -> None:
        if self._survey() != self._topics:
            raise RetryLaterError("an input has grown, or has been made anew")

    def _await(self, call: Callable[[], None]) -> None:
        job, deadline = in_background("commit", call), time.monotonic() + self._patience
        while not wait([job], POLL_SECONDS).done:
            if self._stop.is_set():
                deadline = min(deadline, time.monotonic() + STOP_SECONDS)
            if time.monotonic() > deadline:
                raise RetryLaterError("a transaction is getting no answer from Kafka")
        job.result()

    def _is_done(self) -> bool:
        return all(queue.is_closed and not queue.entries for queue in self._merge.queues.values())

    def _read(self, now: float) -> None:
        polled = self._consumer.consume(POLL_RECORDS, POLL_SECONDS)
        wanted = [m for m in polled if not m.error() and offset_of(m) < self._goal(partition_of(m))]
        for message, keyed in zip(wanted, self._keyer.key(wanted), strict=True):
            partition, timed = partition_of(message), keyed and keyed[0].order[0] != NO_TIME
            if timed:
                self._times[partition] = keyed[0].order[0]
            size = sum(map(size_of, keyed)) + BYTES_AN_ENTRY * (len(keyed) or 1)
            device = hash(keyed[0].message.key if timed else (partition, offset_of(message)))
            entry = Waiting(offset_of(message), self._times[partition], device, size, keyed)
            self._merge.add(partition, entry, now)
        for message in polled:
            if error := message.error():
                self._note(message, error)
            elif offset_of(message) >= (goal := self._goal(partition_of(message))):
                queue = self._merge.queues[partition_of(message)]
                queue.reached = max(queue.reached, int(goal))
        for partition in self._partitions:
            queue = self._merge.queues[partition]
            queue.is_closed = queue.reached >= self._goal(partition)

    def _note(self, report: Message, error: KafkaError) -> None:
        cause = describe_error(error, self._kafka)
        if error.code() == KafkaError._PARTITION_EOF:
            queue = self._merge.queues[partition_of(report)]
            if offset_of(report) >= queue.reached:  # Transactions' markers take offsets too.
                end = min(offset_of(report), self._goal(partition_of(report)))
                queue.reached, queue.at_end = max(queue.reached, int(end)), True
        elif error.code() in OUT_OF_RANGE:
            raise RetryLaterError(cause)
        elif is_forbidden(error) or error.fatal():
            raise StopError(f"cannot read {', '.join(self._kafka.input_topic)}: {cause}")

    def _goal(self, partition: Partition) -> float:
        return float("inf") if self._goals is None else self._goals[partition]

    def _write(self, released: list[list[Keyed]]) -> None:
        positions = {p: self._merge.queues[p].position for p in self._partitions}
        if positions == self._committed:
            return
        self._confirm_topics()
        ordered = sorted(chain.from_iterable(released), key=attrgetter("order"))
        messages = [keyed.message for keyed in ordered]
        place = [(self._topics[p.topic].id, *p, offset) for p, offset in positions.items()]
        copy = Outgoing(_offsets_topic(self._kafka), self._copy_key, encode(place))
        offsets = [TopicPartition(*partition, offset) for partition, offset in positions.items()]
        writes = Writes(messages, [], [copy], offsets, self._consumer.consumer_group_metadata())
        self._await(lambda: self._delivery.publish(writes))
        self._committed = positions
        refused = sum(message.topic != self._kafka.output_topic for message in messages)
        if refused and not self._totals["dead_letters"]:
            log.warning("dead_letters", topic=self._kafka.dead_letters)
        self._totals.update(
            records=len(released), written=len(messages) - refused, dead_letters=refused
        )

    def _pause_the_full(self) -> None:
        queues, is_full = self._merge.queues, self._merge.is_full
        paused = {p for p in self._partitions if is_full(p) or queues[p].is_closed}
        if paused != self._paused:
            self._consumer.pause([TopicPartition(*p) for p in paused - self._paused])
            self._consumer.resume([TopicPartition(*p) for p in self._paused - paused])
            self._paused = paused


def _offsets_topic(kafka: KafkaSettings) -> str:
    """It holds a copy of each group's offsets, for Kafka forgets those after some days."""
    return f"{kafka.output_topic}.offsets"


def _prepare_outputs(
    cluster: Cluster, kafka: KafkaSettings, inputs: dict[str, Topic]
) -> dict[str, str]:
    """Create the topics that are missing. Returns the output's configuration."""
    source, copies = cluster.configuration(kafka.input_topic[0]), _offsets_topic(kafka)
    # Timestamps are kept, so a shorter retention could delete records as soon as they are written.
    config = {key: source[key] for key in INHERITED if key in source} | {
        TIMESTAMP_TYPE: "CreateTime"
    }
    existing = cluster.describe([kafka.output_topic, kafka.dead_letters, kafka.notices, copies])
    if kafka.notices in existing:  # As when the worker's settings file names the output.
        raise FixSettingsError(
            f"topic {kafka.output_topic} holds a worker's events; give rekey another --output-topic"
        )
    if kafka.output_topic not in existing:
        cluster.create(kafka.output_topic, max(one.partitions for one in inputs.values()), config)
    if kafka.dead_letters not in existing:
        cluster.create(kafka.dead_letters)
    if copies not in existing:
        cluster.create_compacted(copies, 1)
    return cluster.configuration(kafka.output_topic)


def _starts(
    cluster: Cluster, kafka: KafkaSettings, inputs: dict[str, Topic], copy_key: bytes
) -> dict[Partition, int]:
    partitions = [partition for one in inputs.items() for partition in partitions_of(*one)]
    committed = cluster.committed(partitions)
    if len(committed) < len(partitions):
        raise RetryLaterError(f"a transaction of group {kafka.group} is still open")
    if any(found.metadata for found in committed.values()):
        raise FixSettingsError(
            f"group {kafka.group} holds a worker's place in the input; give rekey another --group"
        )
    firsts, ends = cluster.first_offsets(partitions), cluster.end_offsets(partitions)
    known = {p: found.offset for p, found in committed.items() if found.offset is not None}
    copied = [] if len(known) == len(partitions) else _copied_offsets(cluster, kafka, copy_key)
    for topic_id, topic, number, copy in copied:
        if topic in inputs and inputs[topic].id == topic_id:
            known.setdefault(Partition(topic, number), copy)
    is_new = not known and not any(topic in inputs for _, topic, _, _ in copied)
    starts = {}
    for partition in partitions:
        offset, first = known.get(partition), firsts[partition]
        if offset is None:
            offset = ends[partition] if is_new and kafka.start == "latest" else first
        elif not first <= offset <= ends[partition]:
            log.warning("records_lost", **partition._asdict(), wanted=offset, oldest=first)
            offset = first
        starts[partition] = offset
    return starts


def _copied_offsets(
    cluster: Cluster, kafka: KafkaSettings, key: bytes
) -> list[tuple[str, str, int, int]]:
    """Each with its topic's id and name, and its partition."""
    messages = read_topic(kafka, cluster, _offsets_topic(kafka), settled=True)
    own = [message.value() for message in messages if message.key() == key]
    with suppress(msgspec.DecodeError, IndexError):
        return msgspec.json.decode(own[-1] or b"", type=list[tuple[str, str, int, int]])
    return []
