"""Print the table. Arguments choose its parts; the exit status says whether all targets are met."""

import sys

from threadpoolctl import threadpool_limits

from benchmarks.speed import backtest, console, detector, payloads, peers, worker
from benchmarks.speed.processes import leave_one_core_free
from benchmarks.speed.table import HEADER
from swcpd_stream.cli.process import prepare_process

PARTS = {
    "worker": worker.measure,
    "detector": detector.measure,
    "backtest": backtest.measure,
    "growth": detector.measure_growth,
    "payloads": payloads.measure,
    "peers": peers.measure,
    "console": console.measure,
}
ON_REQUEST = {"large-fleet": worker.measure_large_fleet}  # It takes minutes more.


def main(chosen: list[str]) -> int:
    parts = PARTS | ON_REQUEST
    if not set(chosen) <= set(parts):
        raise SystemExit(f"the parts are {', '.join(parts)}")
    leave_one_core_free()
    prepare_process()
    threadpool_limits(1)
    print(HEADER)
    short = 0
    for part in chosen or PARTS:
        for row in parts[part]():
            print(row, flush=True)
            short += row.is_short
    return int(short > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
