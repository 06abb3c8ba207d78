"""Set the process up for NumPy, speak for it, and stop it in time. Python's interface does not."""

import ctypes
import os
import platform
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from swcpd_stream.text import printable

# The numbers of glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX, with their values.
# With one arena, what the threads of a restore have freed serves the batches that follow.
MALLOC_OPTIONS = {-1: 128 * 2**20, -3: 32 * 2**20, -8: 1}

GRACE_SECONDS = 8.5  # Containers are killed after ten.
SIGNALS = (signal.SIGTERM, signal.SIGINT)


def say(message: str) -> None:
    click.echo(f"swcpd: {printable(message)}", err=True)


def prepare_process() -> None:
    """Call this before NumPy loads."""
    # The matrices are small, so more BLAS threads only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Left to itself, glibc gives each batch's arrays back to the kernel, and faulting them in
    # again for the next batch takes a tenth of the time.
    if platform.libc_ver()[0] == "glibc":
        for option, size in MALLOC_OPTIONS.items():
            ctypes.CDLL(None).mallopt(option, size)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """An event that a signal sets. After the grace period the process ends, come what may.

    Python runs a handler only between the main thread's calls, and a call to a dead broker can
    take long. The wake-up socket tells another thread at once.
    """
    stop = threading.Event()
    listener, bell = socket.socketpair()
    bell.setblocking(False)
    earlier_bell = signal.set_wakeup_fd(bell.fileno())
    earlier = {number: signal.signal(number, lambda *_: None) for number in SIGNALS}
    threading.Thread(target=_watch, args=(listener, stop), daemon=True).start()
    try:
        yield stop
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        signal.set_wakeup_fd(earlier_bell)
        bell.close()


def _watch(listener: socket.socket, stop: threading.Event) -> None:
    with listener:
        if not listener.recv(1):
            return
        stop.set()
        deadline = time.monotonic() + GRACE_SECONDS
        try:
            while True:
                listener.settimeout(max(deadline - time.monotonic(), 0.001))
                if not listener.recv(1):
                    return
        except TimeoutError:
            import structlog  # It is slow to import, and most commands have no log.

            structlog.get_logger().warning(
                "stopped_without_kafka", message="uncommitted work is redone at the next start"
            )
            os._exit(0)
