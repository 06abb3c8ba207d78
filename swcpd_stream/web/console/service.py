"""Put the console together: on Kafka, with paging, or on the results of a back-test."""

import socket
import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import unquote, urlsplit
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import structlog
from flask import Flask, Response, request
from werkzeug.exceptions import HTTPException, ServiceUnavailable
from werkzeug.utils import redirect

from swcpd_stream.errors import StopError
from swcpd_stream.events import Cohort, Message, Status, encode
from swcpd_stream.kafka.marks import write_marks
from swcpd_stream.observe.metrics import ConsoleMetrics
from swcpd_stream.observe.server import address, listen, serving
from swcpd_stream.settings.model import ObserveSettings, Settings
from swcpd_stream.web.console.alertmanager import Pager
from swcpd_stream.web.console.database import is_corruption, microseconds
from swcpd_stream.web.console.exports import as_json, export_routes
from swcpd_stream.web.console.fleet_views import fleet_routes
from swcpd_stream.web.console.ingest import Ingest
from swcpd_stream.web.console.marking import mark_routes
from swcpd_stream.web.console.marks import Writer
from swcpd_stream.web.console.paging import Policy
from swcpd_stream.web.console.showing import CONTENT_SECURITY_POLICY, show
from swcpd_stream.web.console.site import Site
from swcpd_stream.web.console.store import Store
from swcpd_stream.web.console.views import page_routes
from swcpd_stream.web.pages import STATIC

log = structlog.get_logger()

DEFAULT_PORTS = range(8464, 8465)  # Links lead to it, so it does not move by itself.


def run_console(settings: Settings, stop: threading.Event) -> None:
    """Follow the output topics, serve the pages and page, until `stop` is set."""
    observe, console, metrics = settings.observe, settings.console, ConsoleMetrics()
    with (
        listen(observe.http_host, observe.http_port, DEFAULT_PORTS) as listener,
        closing(Ingest(settings, metrics.count)) as ingest,
    ):
        url = observe.console_url or address(listener)
        wait = microseconds(console.page_after)
        policy = Policy(url, wait, console.alert_label, console.warning_severity)
        pagers = [Pager(one, ingest.path, policy, ingest.progress) for one in console.alertmanager]
        is_loopback = ip_address(listener.getsockname()[0]).is_loopback
        writer = Writer(partial(write_marks, settings.kafka), is_loopback, console.user_header, url)
        source = settings.kafka.output_topic
        site = Site(ingest.path, source, ingest.progress, pagers, (), metrics, writer)
        failed = threading.Event()

        def page(pager: Pager) -> None:
            try:
                pager.run(stop)
            except Exception:  # A console that no longer pages must not look well.
                log.exception("paging_crashed", alertmanager=pager.name)
                failed.set()
                stop.set()

        with serving(under_prefix(make_app(site), _prefix(observe)), listener, settings=observe):
            log.info(
                "console_started",
                url=address(listener),
                database=str(ingest.path),
                alertmanagers=[pager.name for pager in pagers],
            )
            for pager in pagers:
                threading.Thread(target=page, args=(pager,), name="pager", daemon=True).start()
            try:
                ingest.run(stop)
            except sqlite3.OperationalError as error:  # Such as a full disk.
                raise StopError(f"cannot write to {ingest.path}: {error}") from None
        if failed.is_set():
            raise StopError("paging failed; the log has the cause")


class BacktestConsole:
    """Fill it with `add`, and then `serve` it."""

    def __init__(
        self, listener: socket.socket, observe: ObserveSettings, source: str, path: Path
    ) -> None:
        self._listener, self._observe = listener, observe
        self._source, self._path, self._store = source, path, Store(path, "")
        self.was_opened = False

    def add(self, messages: Iterable[Message | Status | Cohort]) -> None:
        self._store.add((encode(message), None) for message in messages)

    @contextmanager
    def serve(self, remarks: Iterable[str] = ()) -> Iterator[str]:
        """Answer requests while the block runs, and give it the URL."""
        self._store.settle()
        app = make_app(Site(self._path, self._source, remarks=tuple(remarks)))
        app.before_request(lambda: setattr(self, "was_opened", True))
        prefixed = under_prefix(app, _prefix(self._observe))
        with serving(prefixed, self._listener, settings=self._observe) as url:
            yield url

    def close(self) -> None:
        self._store.close()


@contextmanager
def backtest_console(
    observe: ObserveSettings, source: str, port_flag: str = "--http-port"
) -> Iterator[BacktestConsole]:
    """A console on a temporary database, which pages nobody. `source` names what it shows."""
    with tempfile.TemporaryDirectory(prefix="swcpd-console-") as folder:
        path = Path(folder) / "console.db"
        with (
            listen(observe.http_host, observe.http_port, DEFAULT_PORTS, port_flag) as listener,
            closing(BacktestConsole(listener, observe, source, path)) as console,
        ):
            yield console


def _prefix(observe: ObserveSettings) -> str:
    return unquote(urlsplit(observe.console_url or "").path, "latin-1")  # As WSGI gives paths.


def make_app(site: Site) -> Flask:
    app = Flask(__name__, static_folder=STATIC, static_url_path="/static")
    app.url_map.merge_slashes = False  # It would redirect, to an address without a proxy's prefix.
    for routes in (page_routes, fleet_routes, mark_routes, export_routes):
        app.register_blueprint(routes(site))

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = CONTENT_SECURITY_POLICY
        return response

    @app.errorhandler(HTTPException)
    def explain(error: HTTPException) -> Response:
        status = error.code or 500
        if request.path.startswith("/api/"):
            return as_json({"error": error.description}, status)
        return Response(show(site, "error.html", error=error), status)

    @app.errorhandler(sqlite3.DatabaseError)
    @app.errorhandler(zlib.error)
    def explain_database(error: Exception) -> Response:
        if site.progress and is_corruption(error):
            site.progress.corruption = str(error)
        return explain(ServiceUnavailable(f"The database cannot be read: {error}."))

    return app


def under_prefix(app: WSGIApplication, prefix: str) -> WSGIApplication:
    """Answer with the prefix too, for some proxies take it off and some do not."""

    def answer(environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        path = environ["PATH_INFO"]
        if path == prefix:
            return redirect(f"./{prefix.rpartition('/')[2]}/")(environ, start)
        if path.startswith(f"{prefix}/"):
            environ["PATH_INFO"] = path.removeprefix(prefix)
        return app(environ, start)

    return answer if prefix else app
