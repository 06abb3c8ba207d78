"""Print the table. Arguments choose its parts."""

import sys

from threadpoolctl import threadpool_limits

from benchmarks.speed import console, payloads, peers, worker
from benchmarks.speed.processes import leave_one_core_free
from benchmarks.speed.table import HEADER
from swcpd_stream.cli.process import prepare_process

PARTS = {
    "worker": worker.measure,
    "payloads": payloads.measure,
    "peers": peers.measure,
    "console": console.measure,
}


def main(chosen: list[str]) -> None:
    if not set(chosen) <= set(PARTS):
        raise SystemExit(f"the parts are {', '.join(PARTS)}")
    leave_one_core_free()
    prepare_process()
    threadpool_limits(1)
    print(HEADER)
    for part in chosen or PARTS:
        for row in PARTS[part]():
            print(row, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
