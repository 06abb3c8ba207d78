"""What peers add to the worker's processor time, on real Kafka."""

import json
import os
from collections.abc import Iterator

import numpy as np

from benchmarks.speed.fleet import START_MS
from benchmarks.speed.table import Row
from benchmarks.speed.worker import PARTITIONS, Bench
from tests.support.kafka import unique

DEVICES, COHORT, FEATURES, TICKS = 10_000, 20, 10, 240
PACE_SECONDS = 60


def measure() -> Iterator[Row]:
    with Bench.started() as bench:
        topic = bench.broker.create_topic(unique("fleet"), PARTITIONS)
        for tick in range(TICKS):
            bench.broker.produce(topic, records(tick))
        before = _processor_seconds(bench, topic)
        for work, peers in (("in cohorts of 20", "site"), ("in one cohort", "@all")):
            seconds = _processor_seconds(bench, topic, f"--peers={peers}")
            after = _processor_seconds(bench, topic)
            without, before = (before + after) / 2, after
            measured = f"{seconds:.1f} s against {without:.1f} s of processor time"
            yield Row(f"Peers, 10,000 devices {work}", measured, seconds / without)


def records(tick: int) -> list[tuple[str, str]]:
    """All devices follow one slow wave."""
    noise = np.random.default_rng(tick).normal(0, 0.1, (DEVICES, FEATURES))
    values = (50 + 10 * np.sin(tick / 100) + noise).round(3).tolist()
    names, time = [f"sensor{n}" for n in range(FEATURES)], START_MS + 1000 * PACE_SECONDS * tick
    heads = ({"device": f"dev-{n}", "ts": time, "site": f"s{n // COHORT}"} for n in range(DEVICES))
    return [
        (head["device"], json.dumps(head | dict(zip(names, own, strict=True))))
        for head, own in zip(heads, values, strict=True)
    ]


def _processor_seconds(bench: Bench, topic: str, *flags: str) -> float:
    worker = bench.worker(topic, unique("peers"), "--label=site", "--until-end", *flags)
    _, status, usage = os.wait4(worker.process.pid, 0)
    if status:
        raise SystemExit("the worker failed")
    return usage.ru_utime + usage.ru_stime
