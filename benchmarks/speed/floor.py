"""The floor: only consume and decode. `floor.py BROKERS TOPIC RECORDS` prints records a second."""

import gc
import sys
import time

import msgspec
from confluent_kafka import Consumer


def main(address: str, topic: str, records: int) -> None:
    consumer = Consumer(
        {
            "bootstrap.servers": address,
            "group.id": f"floor-{time.time_ns()}",
            "auto.offset.reset": "earliest",
            "enable.auto.commit": False,
            "enable.auto.offset.store": False,
            "fetch.queue.backoff.ms": 10,
        }
    )
    consumer.subscribe([topic])
    decode = msgspec.json.Decoder().decode
    gc.disable()
    while not consumer.consume(1, 1):
        pass
    began, count = time.monotonic(), 0
    while count < records:
        messages = consumer.consume(2000, 0.1)
        for message in messages:
            decode(message.value())
        count += len(messages)
    print(count / (time.monotonic() - began))
    consumer.close()


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
