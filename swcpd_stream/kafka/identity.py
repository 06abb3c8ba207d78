"""The transactional id: the same after a restart, and never that of another live worker."""

import socket
import sys
import uuid
import zlib

from swcpd_stream.settings.model import KafkaSettings

MOST_SEATS = 1000


class Identity:
    """A worker that takes its predecessor's id aborts the transaction which that one left open."""

    def __init__(self, kafka: KafkaSettings) -> None:
        self.is_chosen = kafka.worker_id is not None
        self._base = self.id = f"{kafka.group}.{kafka.worker_name}"
        self._seat: socket.socket | None = None
        if not self.is_chosen:
            self._take_seat()

    def become_unique(self) -> None:
        self.id = f"{self._base}.{uuid.uuid4().hex[:12]}"

    def release(self) -> None:
        if self._seat:
            self._seat.close()

    def _take_seat(self) -> None:
        """Number the workers of one host.

        A name in Linux's abstract socket namespace serves as a lock: it needs no writable disk, and
        the kernel frees it however the process ends. Nothing listens on it.
        """
        self.become_unique()
        if sys.platform == "linux":
            self._seat = socket.socket(socket.AF_UNIX)
            for number in range(MOST_SEATS):
                try:
                    self._seat.bind(f"\0swcpd.{zlib.crc32(self._base.encode())}.{number}")
                except OSError:
                    continue
                self.id = f"{self._base}.{number}"
                return
