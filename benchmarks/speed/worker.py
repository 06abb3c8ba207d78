"""The worker on real Kafka: rate, restore, memory, idleness and latency."""

import os
import sys
import time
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
RECORDS = 10_000_000
IDLE_SECONDS = 20
LOAD_SECONDS = 60  # One whole cycle of snapshots.
FLEET = Fleet(10_000)
OTHER_FLEETS = (
    ("100,000 devices", Fleet(100_000), 0.7),
    ("one device that sends everything", Fleet(1), 0.5),
    ("50 feature sets", Fleet(10_000, feature_sets=50), 0.5),
)


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as folder, LocalKafka(Path(folder)) as kafka:
        bench = Bench(Broker(kafka.address), Path(folder))
        rate = yield from bench.usual_fleet()
        for work, fleet, target in OTHER_FLEETS:
            with bench.backlog(fleet) as (topic, _), bench.worker(topic) as worker:
                other = worker.rate_until(RECORDS)
                measured = f"{rates(other, rate)}, in {peak_megabytes(worker.process):,.0f} MB"
            yield Row(
                f"Worker, {work}, against 10,000 devices", measured, other / rate, at_least=target
            )


class Bench:
    def __init__(self, broker: Broker, folder: Path) -> None:
        self.broker, self.folder = broker, folder

    def worker(self, topic: str) -> Worker:
        return Worker(self.broker.address, topic, self.folder / "worker.log")

    @contextmanager
    def backlog(self, fleet: Fleet) -> Iterator[tuple[str, int]]:
        """A topic with RECORDS waiting for a group that has seen the warm-up, and its last tick."""
        topic = self.broker.create_topic(unique("fleet"), PARTITIONS)
        warm_up = fill(self.broker, topic, fleet, 0, fleet.warm)
        with self.worker(topic) as worker:
            while worker.metric("swcpd_records_total") < warm_up:
                time.sleep(0.5)
        end_tick = fleet.warm + RECORDS // fleet.devices
        fill(self.broker, topic, fleet, fleet.warm, end_tick)
        os.sync()  # Or the kernel writes the backlog out while the worker is being timed.
        yield topic, end_tick
        fleet.demand_found(onsets_of(self.broker.read_json(f"{topic}.changes")), end_tick)
        self.broker.admin.delete_topics([topic])[topic].result()

    def usual_fleet(self) -> Iterator[Row]:
        with self.backlog(FLEET) as (topic, end_tick):
            floor = self._peer(sys.executable, "floor.py", topic, RECORDS)
            with self.worker(topic) as worker:
                rate = worker.rate_until(RECORDS)
                work = "Worker, 10,000 devices, against"
                yield Row(
                    f"{work} consume and decode", rates(rate, floor), rate / floor, at_least=0.5
                )
                yield from self._steady(worker, topic, end_tick, rate)
            if python := os.environ.get("QUIX_PYTHON"):
                quix = self._peer(python, "quix.py", topic, self.folder / "quix")
                yield Row(f"{work} Quix Streams", rates(rate, quix), rate / quix, at_least=15)
            else:
                print("QUIX_PYTHON is not set, so Quix Streams is not measured", file=sys.stderr)
        return rate

    def _peer(self, python: str, script: str, topic: str, last: object) -> float:
        command = [python, "-P", HERE / script, self.broker.address, topic, last]
        return float(output_on_free_core(command))

    def _steady(self, worker: Worker, topic: str, first_tick: int, rate: float) -> Iterator[Row]:
        snapshots = worker.metric("swcpd_restored_snapshots_total")
        restores = worker.metric("swcpd_restore_duration_seconds_sum")
        # The partitions restore side by side, so the sum of their times is an upper bound.
        measured = f"{snapshots:,.0f} snapshots, the times of {PARTITIONS} partitions added up"
        yield Row("Restore of 10,000 devices", measured, restores, " s", at_most=15)

        early = peak_megabytes(worker.process)
        end_tick = first_tick + round(rate / 2 * LOAD_SECONDS / FLEET.devices)
        waits = 1000 * latencies(self.broker, topic, FLEET, first_tick, end_tick, rate / 2)
        measured = f"{len(waits):,} events, median {np.median(waits):.0f} ms"
        work = "Deciding record to committed event at half load, p99"
        yield Row(work, measured, np.quantile(waits, 0.99), " ms", at_most=500)

        late, total = peak_megabytes(worker.process), worker.metric("swcpd_records_total")
        measured = (
            f"{early:.0f} MB after {RECORDS / 1e6:.0f} million records, then {total / 1e6:.0f}"
        )
        yield Row("Peak resident memory, 10,000 devices", measured, late, " MB", at_most=400)

        size = worker.metric("swcpd_snapshot_bytes_total") / worker.metric("swcpd_snapshots_total")
        yield Row("Snapshot of 10 features", "as the worker writes it", size / 1000, " kB")

        saved = None  # A worker is idle once it has saved the devices that the load changed.
        while saved != (saved := worker.metric("swcpd_snapshots_total")):
            time.sleep(2)
        before = worker.metric("process_cpu_seconds_total")
        time.sleep(IDLE_SECONDS)
        share = (worker.metric("process_cpu_seconds_total") - before) / IDLE_SECONDS
        yield Row(
            "Idle worker, share of a core", f"over {IDLE_SECONDS} s", 100 * share, "%", at_most=2
        )
