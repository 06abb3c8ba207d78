"""Questions about a device, passed from the HTTP threads to the loop that owns the monitor."""

import queue
from collections.abc import Callable
from concurrent.futures import Future

from swcpd_stream.errors import RetryLaterError
from swcpd_stream.monitor.interface import DeviceView

PATIENCE_SECONDS = 5.0
MAX_WAITING = 16


class Lookups:
    """Only the asker ever waits."""

    def __init__(self, patience: float = PATIENCE_SECONDS) -> None:
        self._patience = patience
        self._waiting: queue.Queue[tuple[str, Future[list[DeviceView]]]] = queue.Queue(MAX_WAITING)

    def ask(self, device: str) -> list[DeviceView]:
        """Wait for the loop's answer. Raises RetryLaterError if the loop is busy."""
        answer: Future[list[DeviceView]] = Future()
        try:
            self._waiting.put_nowait((device, answer))
            return answer.result(self._patience)
        except (queue.Full, TimeoutError):
            answer.cancel()
            raise RetryLaterError("The worker is busy. Try again in a moment.") from None

    def answer(self, view: Callable[[str], list[DeviceView]]) -> None:
        """Answer those who wait now. Later ones wait for the next turn."""
        for _ in range(self._waiting.qsize()):
            device, answer = self._waiting.get_nowait()
            if answer.set_running_or_notify_cancel():
                try:
                    answer.set_result(view(device))
                except Exception as error:  # Raised in the asker: a page must not end the worker.
                    answer.set_exception(error)
