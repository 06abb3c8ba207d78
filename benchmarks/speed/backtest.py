"""`swcpd detect` on a large CSV file, against only reading it with pandas."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.speed.fleet import DEVICE, TIME, VALUE, Fleet, onsets_of
from benchmarks.speed.processes import (
    SWCPD,
    output_on_free_core,
    peak_megabytes,
    start_on_free_core,
)
from benchmarks.speed.table import TRIES, Row

ROWS = 5_000_000
READ_CSV = """
import sys, time, pandas
began = time.monotonic()
pandas.read_csv(sys.argv[1])
print(time.monotonic() - began)
"""


def measure() -> Iterator[Row]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        for name, fleet in (("1,000 devices", Fleet(1000)), ("one device", Fleet(1))):
            write_table(path, fleet, ROWS // 5)
            _, small = detect(path, fleet, ROWS // 5)
            write_table(path, fleet, ROWS)
            tries = [(*detect(path, fleet, ROWS), read_csv(path)) for _ in range(TRIES)]
            ours, large, theirs = np.min(tries, axis=0)
            work = f"`swcpd detect --no-incidents`, five million rows of {name}, against pandas"
            memory = f"in {large:.0f} MB ({small:.0f} MB for one million)"
            yield Row(
                work, f"{ours:.1f} s against {theirs:.1f} s, {memory}", ours / theirs, at_most=4
            )


def write_table(path: Path, fleet: Fleet, rows: int) -> None:
    with path.open("wb") as file:
        file.write(",".join(["device", "ts", *fleet.names()]).encode() + b"\n")
        for index in fleet.chunks(0, rows // fleet.devices):
            file.writelines(fleet.records(index, table_row))


def read_csv(path: Path) -> float:
    return float(output_on_free_core([sys.executable, "-c", READ_CSV, path]))


def detect(path: Path, fleet: Fleet, rows: int) -> tuple[float, float]:
    """Seconds, start-up included, and peak megabytes."""
    output, peak = path.with_suffix(".jsonl"), 0.0
    with output.open("w") as stdout:
        began = time.monotonic()
        process = start_on_free_core(
            [*SWCPD, "detect", path, "--no-incidents"], stdout=stdout, stderr=subprocess.DEVNULL
        )
        while process.poll() is None:
            peak = max(peak, peak_megabytes(process))
            time.sleep(0.02)
        seconds = time.monotonic() - began
    events = map(json.loads, output.read_text().splitlines())
    fleet.demand_found(onsets_of(events), rows // fleet.devices)
    return seconds, peak


def table_row(names: list[str]) -> str:
    return ",".join([f"dev-{DEVICE}", TIME, *[VALUE] * len(names)]) + "\n"
