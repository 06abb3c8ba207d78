"""The topic of marks: write to it, read it, and see what has become of its marks."""

import time
import uuid
from collections.abc import Iterable, Iterator, Sequence

import structlog
from confluent_kafka import KafkaException, Message
from msgspec.structs import replace

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import Incident, Mark, Receipt, Status, decode, decode_status, format_time
from swcpd_stream.kafka.clients import describe_error, is_forbidden
from swcpd_stream.kafka.cloudevents import MESSAGE_BYTES, to_messages
from swcpd_stream.kafka.cluster import Cluster, Topic, connected, partitions_of
from swcpd_stream.kafka.delivery import Outlet
from swcpd_stream.kafka.reader import LATEST_MILLISECOND, read_between, read_topic
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.monitor.marks import digest, matches, read_mark
from swcpd_stream.settings.model import KafkaSettings

MOST_WARNINGS = 10  # About the broken messages of one look.

# By a mark's id, when it was given, and whether it is withdrawn: each device's time.
Receipts = dict[tuple[str, str | None, bool], dict[str, str]]

log = structlog.get_logger()


def write_marks(kafka: KafkaSettings, marks: Sequence[Mark]) -> list[Mark]:
    """Returns them as written: checked, with an id and the present moment.

    To withdraw one, write it again with `withdrawn`. Raises FixSettingsError or StopError.
    """
    now = format_time(time.time_ns() // 1000)
    written = [
        read_mark(replace(mark, id=mark.id or str(uuid.uuid4()), given=now, applied={}))
        for mark in marks
    ]
    with connected(kafka) as cluster:
        if not cluster.describe([kafka.marks]):
            cluster.require(kafka.output_topic)  # A mark must not go where no worker looks.
            create_marks_topic(cluster, kafka)
    outlet = Outlet(kafka, MESSAGE_BYTES, {"message.timeout.ms": 10_000})
    try:
        outlet.send(to_messages(written, kafka, MESSAGE_BYTES))
        outlet.confirm_delivery()
    except KafkaException as exception:
        error = exception.args[0]
        remedy = "; grant Write on it in Kafka's ACLs" if is_forbidden(error) else ""
        cause = describe_error(error, kafka)
        raise StopError(f"cannot write to topic {kafka.marks}: {cause}{remedy}") from None
    return written


def list_marks(kafka: KafkaSettings, *, with_receipts: bool = False) -> list[Mark]:
    """With receipts, each tells a back-test where the workers applied it."""
    with connected(kafka) as cluster:
        found = cluster.describe([kafka.marks, kafka.status])
        if kafka.marks not in found:
            cluster.require(kafka.output_topic)
            return []
        marks = MarksTopic(kafka, cluster).read(found[kafka.marks])
        if not (marks and with_receipts and kafka.status in found):
            return marks
        applied: Receipts = {}
        for message in read_topic(kafka, cluster, kafka.status):
            key = message.key() or b""
            if key.startswith(b"/") and isinstance(one := decode_status(message.value()), Receipt):
                applied.setdefault((one.mark, one.given, one.withdrawn), {})[one.device] = one.time
    return list(as_applied(marks, applied))


def as_applied(marks: Iterable[Mark], receipts: Receipts) -> Iterator[Mark]:
    """A mark that takes the place of another with its id is told as a withdrawal and a mark."""
    standing: dict[str, Mark] = {}
    for mark in {digest(mark): mark for mark in marks}.values():
        if earlier := standing.pop(mark.id, None):
            withdrawal = mark if mark.withdrawn else replace(earlier, withdrawn=True)
            yield replace(withdrawal, applied=receipts.get((mark.id, earlier.given, True), {}))
        if not mark.withdrawn:
            standing[mark.id] = mark
            yield replace(mark, applied=receipts.get((mark.id, mark.given, False), {}))


def has_match(kafka: KafkaSettings, mark: Mark) -> bool:
    """Whether the status of any device fits it."""
    by_name = replace(mark, labels={})
    with connected(kafka) as cluster:
        for message in read_topic(kafka, cluster, kafka.status):
            topic, _, device = (message.key() or b"").decode(errors="replace").partition("/")
            if topic and matches(by_name, device, {}):
                status = decode_status(message.value())
                if isinstance(status, Status) and matches(mark, device, status.labels):
                    return True
    return False


def device_of(kafka: KafkaSettings, incident: str) -> str:
    wanted = incident.encode()
    with connected(kafka) as cluster:
        for message in read_topic(kafka, cluster, kafka.incidents):
            found = decode(value) if wanted in (value := message.value() or b"") else None
            if isinstance(found, Incident) and found.incident == incident:
                return found.device
    raise FixSettingsError(f"topic {kafka.incidents} has no incident {incident}; name its device")


def create_marks_topic(cluster: Cluster, kafka: KafkaSettings) -> Topic:
    return cluster.create(kafka.marks, 1, {"cleanup.policy": "delete", "retention.ms": "-1"})


def mark_of(message: Message) -> Mark:
    """Raises FixSettingsError for a message that is none."""
    stamp = message.timestamp()[1]
    said = 1000 * stamp if 0 <= stamp <= LATEST_MILLISECOND else None
    return replace(read_mark(message.value() or b"", said=said), applied={})


class MarksTopic:
    """All the marks that have been read, in their order. A broken message is passed over."""

    def __init__(self, kafka: KafkaSettings, cluster: Cluster) -> None:
        self._kafka, self._cluster = kafka, cluster
        self._marks: list[Mark] = []
        self._topic_id: str | None = None
        self._reached: dict[Partition, int] = {}

    def read(self, topic: Topic) -> list[Mark]:
        """To the topic's present end. A list that it has returned never changes."""
        partitions = partitions_of(self._kafka.marks, topic)
        ends = self._cluster.stable_offsets(partitions)
        reached = self._reached if topic.id == self._topic_id else {}
        if ends != reached:
            firsts = self._cluster.first_offsets(partitions)
            starts = {p: max(first, reached.get(p, 0)) for p, first in firsts.items()}
            new, broken = [], 0
            for message in read_between(self._kafka, starts, ends):
                try:
                    new.append(mark_of(message))
                except FixSettingsError as error:
                    if (broken := broken + 1) <= MOST_WARNINGS:
                        log.warning("mark_ignored", offset=message.offset(), message=str(error))
            self._marks, self._topic_id, self._reached = self._marks + new, topic.id, ends
        return self._marks
