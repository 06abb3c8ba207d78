"""Turn SIGTERM and Ctrl-C into a request to stop, and see that it is met in time."""

import os
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import structlog

GRACE_SECONDS = 8.5  # Containers are killed after ten.
SIGNALS = (signal.SIGTERM, signal.SIGINT)

log = structlog.get_logger()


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
            log.warning(
                "stopped_without_kafka", message="uncommitted work is redone at the next start"
            )
            os._exit(0)
