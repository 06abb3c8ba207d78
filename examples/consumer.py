"""A downstream consumer: `python consumer.py BROKERS TOPIC` prints the larger changes."""

import json
import sys

from confluent_kafka import Consumer

LARGE_EFFECT = 1.5


def main(brokers: str, topic: str) -> None:
    consumer = Consumer(
        {
            "bootstrap.servers": brokers,
            "group.id": f"call-outs.{topic}",
            "auto.offset.reset": "earliest",
            "isolation.level": "read_committed",  # Hides the events of aborted transactions.
        }
    )
    consumer.subscribe([topic])
    try:
        while True:
            message = consumer.poll(1.0)
            if message is None:
                continue
            if message.error():
                print(message.error(), file=sys.stderr)
                continue
            event = json.loads(message.value())
            if abs(event["features"][0]["effect"]) >= LARGE_EFFECT:
                print(event["change_time"], event["device"], event["summary"], flush=True)
    except KeyboardInterrupt:
        pass
    finally:
        consumer.close()


if __name__ == "__main__":
    main(*sys.argv[1:])
