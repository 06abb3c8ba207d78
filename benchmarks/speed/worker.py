"""The worker on real Kafka: rate, memory and latency."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.fleet import Fleet, onsets_of
from benchmarks.speed.load import fill, latencies
from benchmarks.speed.processes import Worker, output_on_free_core, peak_megabytes
from benchmarks.speed.table import Row, rates
from tests.support.kafka import Broker, LocalKafka, unique

HERE = Path(__file__).parent
PARTITIONS = 4
FLEET = Fleet(10_000)
END_TICK = FLEET.warm + 320
LOAD_SECONDS = 20
QUIX = {"stored": "in its state store", "memory": "in memory only"}


def measure() -> Iterator[Row]:
    with Bench.started() as bench:
        topic = bench.broker.create_topic(unique("fleet"), PARTITIONS, {"retention.ms": "-1"})
        fill(bench.broker, topic, FLEET, END_TICK)
        os.sync()  # Or the kernel writes the backlog out while the worker is being timed.
        floor = bench.floor(topic)  # Before and after, for the machine's speed wanders.
        with bench.worker(topic, topic) as worker:
            rate = worker.rate(FLEET.readings(FLEET.warm), FLEET.readings(END_TICK))
            yield Row("Peak resident memory", "in a backlog", peak_megabytes(worker.process), " MB")
            FLEET.demand_found(onsets_of(bench.broker.read_json(f"{topic}.changes")), END_TICK)
            yield bench.latency(worker, topic, rate / 2)
        floor = (floor + bench.floor(topic)) / 2
        yield Row("Worker against consume and decode", rates(rate, floor), rate / floor)
        yield from bench.against_quix(topic, rate)


class Bench:
    def __init__(self, broker: Broker, folder: Path) -> None:
        self.broker, self.folder = broker, folder

    @classmethod
    @contextmanager
    def started(cls) -> Iterator["Bench"]:
        with TemporaryDirectory() as folder, LocalKafka(Path(folder)) as kafka:
            yield cls(Broker(kafka.address), Path(folder))

    def worker(self, topic: str, group: str, *flags: str) -> Worker:
        return Worker(self.broker.address, topic, group, self.folder / "log", *flags)

    def floor(self, topic: str) -> float:
        return self._rate_of(sys.executable, "floor.py", topic, FLEET.readings(END_TICK) // 2)

    def against_quix(self, topic: str, rate: float) -> Iterator[Row]:
        if not (python := os.environ.get("QUIX_PYTHON")):
            print("QUIX_PYTHON is not set, so Quix Streams is not measured", file=sys.stderr)
            return
        for kept, where in QUIX.items():
            quix = self._rate_of(python, "quix.py", topic, self.folder / "quix", kept)
            work = f"Worker against Quix Streams, with ADWIN {where}"
            yield Row(work, rates(rate, quix), rate / quix)

    def latency(self, worker: Worker, topic: str, rate: float) -> Row:
        end_tick = END_TICK + round(rate * LOAD_SECONDS / FLEET.devices)
        waits = 1000 * latencies(self.broker, topic, FLEET, END_TICK, end_tick, rate)
        if worker.metric('swcpd_commits_total{outcome="failed"}'):
            raise SystemExit("a commit failed, so some events were late for another cause")
        work = "Deciding record to committed event at half load, p99"
        measured = f"{len(waits):,} events, median {np.median(waits):.0f} ms"
        return Row(work, measured, np.quantile(waits, 0.99), " ms")

    def _rate_of(self, python: str, script: str, *arguments: object) -> float:
        command = [python, "-P", HERE / script, self.broker.address, *arguments]
        return float(output_on_free_core(command))
