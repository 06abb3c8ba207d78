"""A sample of a topic's records, taken without joining a group or committing."""

import time
from contextlib import closing

import numpy as np
from confluent_kafka import Message
from numpy.typing import NDArray

from swcpd_stream.errors import StopError
from swcpd_stream.kafka.cluster import connected, partitions_of
from swcpd_stream.kafka.reader import Reader, to_records
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.readings.batch import Records
from swcpd_stream.settings.model import KafkaSettings

PATIENCE = 15.0  # Seconds without a record.
MOST_BYTES = 64 * 2**20


def sample_topic(kafka: KafkaSettings, topic: str, limit: int) -> tuple[Records, NDArray[np.int64]]:
    """The newest records of every partition, about `limit` in all, and the partition of each."""
    with connected(kafka) as cluster:
        partitions = partitions_of(topic, cluster.require(topic))
        firsts, ends = cluster.first_offsets(partitions), cluster.stable_offsets(partitions)
    filled = [partition for partition in partitions if firsts[partition] < ends[partition]]
    # A partition may end in a transaction's marker, so one offset each would not do.
    each = max(limit // max(len(filled), 1), 10)
    with closing(Reader(kafka)) as reader:
        reader.start({p: max(firsts[p], ends[p] - each) for p in filled})
        messages = _read_to(reader, {partition: ends[partition] for partition in filled})
    if not messages:
        raise StopError(f"topic {topic} holds no records; try again once some have arrived")
    messages.sort(key=lambda message: (message.partition(), message.offset()))
    return to_records(messages), np.fromiter(map(Message.partition, messages), np.int64)


def _read_to(reader: Reader, ends: dict[Partition, int]) -> list[Message]:
    messages: list[Message] = []
    size, deadline = 0, time.monotonic() + PATIENCE
    while ends and size < MOST_BYTES:
        if time.monotonic() > deadline:
            topic, number = next(iter(ends))
            raise StopError(f"partition {number} of topic {topic} does not answer")
        for partition, run in reader.poll(0.05).items():
            kept = run.messages[: np.searchsorted(run.offsets(), ends[partition])]
            messages += kept
            size += sum(map(len, kept))
            deadline = time.monotonic() + PATIENCE
            if run.reached >= ends[partition] or run.out_of_range:
                reader.stop(partition)
                del ends[partition]
    return messages
