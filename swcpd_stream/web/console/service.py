"""Put the console together: on Kafka, with paging, or on the results of a back-test."""

import sqlite3
import tempfile
import threading
import zlib
from collections.abc import Iterable
from contextlib import ExitStack, closing
from functools import partial
from ipaddress import ip_address
from pathlib import Path
from urllib.parse import unquote, urlsplit
from wsgiref.types import StartResponse, WSGIApplication, WSGIEnvironment

import structlog
from flask import Flask, Response, g, request
from werkzeug.exceptions import HTTPException, ServiceUnavailable
from werkzeug.utils import redirect

from swcpd_stream.errors import StopError
from swcpd_stream.events import Cohort, Message, Status, encode
from swcpd_stream.kafka.marks import write_marks
from swcpd_stream.monitor.clock import microseconds
from swcpd_stream.observe.metrics import ConsoleMetrics
from swcpd_stream.observe.server import address, listen, serving
from swcpd_stream.settings.model import ObserveSettings, Settings
from swcpd_stream.web.console import exports, fleet_views, marking, views
from swcpd_stream.web.console.alertmanager import Pager
from swcpd_stream.web.console.database import is_corruption
from swcpd_stream.web.console.exports import as_json
from swcpd_stream.web.console.ingest import Ingest
from swcpd_stream.web.console.marks import Writer
from swcpd_stream.web.console.paging import Policy
from swcpd_stream.web.console.showing import CONTENT_SECURITY_POLICY, show
from swcpd_stream.web.console.site import Site
from swcpd_stream.web.console.store import Store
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


class BacktestConsole(ExitStack):
    """A console on a temporary database, which pages nobody. `add` to it, and then `serve` it."""

    def __init__(self, observe: ObserveSettings, source: str, flag: str = "--http-port") -> None:
        """`source` names what it shows, and `flag` is the one that chooses its port."""
        super().__init__()
        self._observe, self._source, self.was_opened = observe, source, False
        host, port = observe.http_host, observe.http_port
        self._listener = self.enter_context(listen(host, port, DEFAULT_PORTS, flag))
        folder = self.enter_context(tempfile.TemporaryDirectory(prefix="swcpd-console-"))
        self._path = Path(folder) / "console.db"
        self._store = self.enter_context(closing(Store(self._path, "")))

    def add(self, messages: Iterable[Message | Status | Cohort]) -> None:
        self._store.add((encode(message), None) for message in messages)

    def serve(self, remarks: Iterable[str] = ()) -> str:
        """Answer requests from now on. Gives the URL."""
        self._store.settle()
        app = make_app(Site(self._path, self._source, remarks=tuple(remarks)))
        app.before_request(lambda: setattr(self, "was_opened", True))
        prefixed = under_prefix(app, _prefix(self._observe))
        return self.enter_context(serving(prefixed, self._listener, settings=self._observe))


def _prefix(observe: ObserveSettings) -> str:
    return unquote(urlsplit(observe.console_url or "").path, "latin-1")  # As WSGI gives paths.


def make_app(site: Site) -> Flask:
    app = Flask(__name__, static_folder=STATIC, static_url_path="/static")
    app.url_map.merge_slashes = False  # It would redirect, to an address without a proxy's prefix.
    app.extensions["site"] = site
    app.teardown_request(lambda error: g.pop("db").close() if "db" in g else None)
    for module in (views, fleet_views, marking, exports):
        app.register_blueprint(module.routes)

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = CONTENT_SECURITY_POLICY
        return response

    @app.errorhandler(HTTPException)
    def explain(error: HTTPException) -> Response:
        status = error.code or 500
        if request.path.startswith("/api/"):
            return as_json({"error": error.description}, status)
        return Response(show("error.html", error=error), status)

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
