"""Put a fleet's records on a topic: as a backlog, or at a steady rate while timing the events."""

import json
import threading
import time

import numpy as np
from confluent_kafka import OFFSET_END, Producer, TopicPartition

from benchmarks.speed.fleet import Fleet, onsets_of
from tests.support.kafka import Broker

BURST = 1000  # Records that are sent at one moment.


def fill(broker: Broker, topic: str, fleet: Fleet, end_tick: int) -> None:
    producer = _producer(broker)
    for index in fleet.chunks(0, end_tick):
        _send(producer, topic, fleet.keys(index), fleet.records(index))
    producer.flush()


def latencies(
    broker: Broker, topic: str, fleet: Fleet, first_tick: int, end_tick: int, rate: float
) -> np.ndarray:
    """Seconds from when each deciding record was sent until its committed event could be read."""
    bursts = []
    for index in fleet.chunks(first_tick, end_tick):
        keys, records = fleet.keys(index), fleet.records(index)
        bursts += [
            (keys[i : i + BURST], records[i : i + BURST]) for i in range(0, len(keys), BURST)
        ]
    arrivals, done = [], threading.Event()
    listener = threading.Thread(target=_listen, args=(broker, f"{topic}.changes", arrivals, done))
    listener.start()
    producer = _producer(broker)
    began, sent = time.monotonic() + 1, []
    for number, burst in enumerate(bursts):
        time.sleep(max(began + number * BURST / rate - time.monotonic(), 0))
        sent.append(time.monotonic())
        _send(producer, topic, *burst)
    producer.flush()
    time.sleep(3)
    done.set()
    listener.join()
    waits = []
    for arrived, event in arrivals:
        [(device, _)] = onsets_of([event])
        position = (event["detected_index"] - first_tick) * fleet.devices + device
        if position >= 0:  # Else it was decided in the backlog.
            waits.append(arrived - sent[position // BURST])
    return np.array(waits)


def _producer(broker: Broker) -> Producer:
    return Producer({**broker.client, "partitioner": "murmur2_random", "enable.idempotence": True})


def _send(producer: Producer, topic: str, keys: list[bytes], records: list[bytes]) -> None:
    while len(producer) > 70_000:
        producer.poll(0.005)
    for key, record in zip(keys, records, strict=True):
        producer.produce(topic, record, key)
    producer.poll(0)


def _listen(broker: Broker, topic: str, arrivals: list, done: threading.Event) -> None:
    consumer = broker.consumer("latency", {"isolation.level": "read_committed"})
    consumer.assign([TopicPartition(topic, n, OFFSET_END) for n in range(broker.partitions(topic))])
    while not done.is_set():
        if (message := consumer.poll(0.1)) and not message.error():
            arrivals.append((time.monotonic(), json.loads(message.value())))
    consumer.close()
