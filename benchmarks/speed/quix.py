"""The usual choice: Quix Streams, exactly once, with river's ADWIN for each feature of each device.

`quix.py BROKERS TOPIC FOLDER stored|memory` prints records a second. Only stored detectors outlive
a restart, as the worker's do. Quix pins another Kafka client, so it has an environment of its own.
"""

import pickle
import sys
import time
from collections import defaultdict

from quixstreams import Application, State
from river.drift import ADWIN

SKIPPED = 30_000  # Records, before the clock starts.
SECONDS = 15


def main(address: str, topic: str, folder: str, kept: str) -> None:
    group = f"quix-{time.time_ns()}"
    app = Application(
        broker_address=address,
        consumer_group=group,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        state_dir=folder,
        loglevel="ERROR",
    )
    in_memory = defaultdict(lambda: defaultdict(ADWIN))
    began, count = 0.0, 0

    def changes(reading: dict, detectors: dict[str, ADWIN]) -> list[dict]:
        head = {key: reading.pop(key) for key in ("device", "ts")}
        for name, value in reading.items():
            detectors[name].update(value)
        tick()
        return [head | {"feature": name} for name in reading if detectors[name].drift_detected]

    def with_state(reading: dict, state: State) -> list[dict]:
        stored = state.get_bytes("detectors")
        detectors = pickle.loads(stored) if stored else defaultdict(ADWIN)
        found = changes(reading, detectors)
        state.set_bytes("detectors", pickle.dumps(detectors))
        return found

    def tick() -> None:
        nonlocal began, count
        count += 1
        if count == SKIPPED:
            began = time.monotonic()
        if began and (seconds := time.monotonic() - began) > SECONDS:
            print((count - SKIPPED) / seconds)
            began = 0.0
            app.stop()

    readings = app.dataframe(app.topic(topic, value_deserializer="json"))
    if kept == "stored":
        found = readings.apply(with_state, stateful=True, expand=True)
    else:
        found = readings.apply(lambda one: changes(one, in_memory[one["device"]]), expand=True)
    found.to_topic(app.topic(f"{group}.changes"))
    app.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
