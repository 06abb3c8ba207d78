"""The HTTP server of the worker and of the console: Waitress, on threads of its own."""

import errno
import logging
import re
import socket
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import urlsplit
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

from waitress import wasyncore
from waitress.server import create_server

from swcpd_stream.errors import StopError
from swcpd_stream.settings.model import ObserveSettings

MOST_IDLE = 64  # Connections that have yet to send their request, or to read its answer.
IDLE_SECONDS = 30
STOP_SECONDS = 1  # For answers that are under way.
NO_DOMAIN = re.compile(r"[^.]*|[\d.]+|\[[\da-f:.]+\]")  # An address, or a name as Compose gives.
LOCAL_NAMES = ("*.localhost", "*.internal", "*.svc", "*.cluster.local")
HEADERS = [("Cache-Control", "no-store"), ("X-Content-Type-Options", "nosniff")]
LIMITS: dict[str, Any] = {
    "threads": 8,
    "backlog": 1024,
    "connection_limit": 512,  # Well below the usual limit of open files.
    "channel_timeout": IDLE_SECONDS,
    "max_request_body_size": 2**16,
    "outbuf_overflow": 2**30,  # Beyond it, Waitress would write a file, and a worker has no disk.
}


def listen(
    host: str, port: int | None, defaults: range = range(1), flag: str = "--http-port"
) -> socket.socket:
    """At this port, or if it is None at the first of `defaults` that is free. Port 0 is any.

    `flag` is the one with which the user chooses the port.
    """
    ports = defaults if port is None else range(port, port + 1)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    for one in ports:
        try:
            return socket.create_server((host, one), family=family)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise StopError(
                    f"cannot serve HTTP on {host} port {one}: {error.strerror};"
                    f" check the host and {flag}"
                ) from None
    taken = f"port {ports[0]} is" if len(ports) == 1 else f"ports {ports[0]} to {ports[-1]} are"
    raise StopError(f"{taken} in use on {host}; choose another with {flag}")


def address(listener: socket.socket) -> str:
    """The URL at which it can be reached."""
    host, port, *_ = listener.getsockname()
    if host in ("0.0.0.0", "::"):
        host = socket.gethostname()
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


@contextmanager
def serving(
    app: WSGIApplication, listener: socket.socket, settings: ObserveSettings | None = None
) -> Iterator[str]:
    """Answer requests while the block runs, and give it the URL. The listener is then closed."""
    app = _guarded(app, settings or ObserveSettings())
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # It warns of each that waits.
    channels: dict[int, Any] = {}
    server: Any = create_server(app, channels, sockets=[listener], ident="swcpd", **LIMITS)
    done = threading.Event()

    def answer() -> None:  # The server's own loop can be ended only by Ctrl-C.
        while not done.is_set():
            wasyncore.loop(timeout=1, use_poll=True, map=channels, count=1)
            # So idle clients can neither use up the process's files nor keep a probe waiting.
            idle = [one for one in server.active_channels.copy().values() if not one.requests]
            for channel in sorted(idle, key=lambda one: one.last_activity)[:-MOST_IDLE]:
                channel.handle_close()

    thread = threading.Thread(target=answer, name="http", daemon=True)
    thread.start()
    try:
        yield address(listener)
    finally:
        done.set()
        server.pull_trigger()
        thread.join()
        server.task_dispatcher.shutdown(timeout=STOP_SECONDS)
        wasyncore.close_all(channels)


def _guarded(app: WSGIApplication, settings: ObserveSettings) -> WSGIApplication:
    """A web page can point its own name at this address, and then read what it answers.

    It takes a name in the public DNS to do so. So addresses and local names are safe.
    """
    own = (settings.http_host, socket.gethostname(), urlsplit(settings.console_url or "").hostname)
    patterns = [name.lower() for name in (*own, *LOCAL_NAMES, *settings.allowed_host) if name]

    def answer(environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        host = re.sub(r"\.?(:\d*)?$", "", environ.get("HTTP_HOST", "").lower(), count=1)
        if NO_DOMAIN.fullmatch(host) or any(fnmatchcase(host, one) for one in patterns):
            return app(environ, lambda status, own, error=None: start(status, own + HEADERS, error))
        start("421 Misdirected Request", [("Content-Type", "text/plain")])
        return [f"To answer under the name {host!a}, it needs --allowed-host.\n".encode()]

    return answer
