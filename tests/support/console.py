"""A console in this process with a clock of its own, one as users run it, and an Alertmanager."""

import json
import re
import subprocess
import threading
from contextlib import contextmanager
from html import unescape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from swcpd_stream.events import encode
from swcpd_stream.web.console.alertmanager import Pager
from swcpd_stream.web.console.database import reading, wall_time
from swcpd_stream.web.console.ingest import Progress
from swcpd_stream.web.console.service import make_app
from swcpd_stream.web.console.site import Site
from swcpd_stream.web.console.store import Store
from tests.support.commands import SWCPD
from tests.support.findings import DAY, START
from tests.support.kafka import PATIENCE, free_port, wait_for
from tests.support.programs import running
from tests.support.web import get

ROUTE = """\
route: {{receiver: hook, group_by: ['...'], group_wait: 0s, group_interval: 100ms}}
receivers: [{{name: hook, webhook_configs: [{{url: '{url}'}}]}}]
"""


class Console:
    """The database and the web app. Time passes only when `now` is moved."""

    def __init__(self, path, now=START):
        self.path, self.now = path, now
        self.store = Store(path, "changes", lambda: self.now)
        as_of = wall_time() + DAY
        self.progress = Progress(as_of, watched_to=as_of, gaps=(), is_informed=True)
        self.store.migrate()
        self.site = Site(path, "changes", self.progress, [])
        self.app = make_app(self.site)

    def add(self, *messages):
        outcomes = self.store.add((encode(message), None) for message in messages)
        self.store.settle()
        return outcomes

    def pager(self, url, policy, clock=wall_time):
        return Pager(url, self.path, policy, self.progress, clock)

    def reading(self):
        return reading(self.path)

    def text(self, path):
        """A page's words, without its tags."""
        page = self.get(path).text.partition("<main>")[2]
        return " ".join(unescape(re.sub(r"<[^>]*>", "", page)).split())

    def get(self, path):
        return self.app.test_client().get(path)

    def list(self, name, query=""):
        return self.get(f"/api/{name}?{query}").json[name]

    def devices(self, query=""):
        return [incident["device"] for incident in self.list("incidents", query)]


class ConsoleProcess:
    """`swcpd console`, which is killed at the end of its `with` block."""

    def __init__(self, log, *flags, program=SWCPD, **options):
        port = free_port()
        self.url, self._log = f"http://127.0.0.1:{port}", log
        command = [*program, "console", f"--http-port={port}", *map(str, flags)]
        with log.open("a") as output:
            self.process = subprocess.Popen(command, stderr=output, **options)

    def __enter__(self):
        try:
            self.wait_for(lambda: get(f"{self.url}/healthz")[0] == 200, "the console's start")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error):
        self.process.kill()
        self.process.wait()

    def log(self):
        return self._log.read_text()

    def json(self, path):
        return json.loads(get(self.url + path)[1])

    def wait_for(self, condition, what):
        def holds():
            assert self.process.poll() is None, self.log()
            return condition()

        return wait_for(holds, what)

    def wait_until_ready(self):
        self.wait_for(lambda: get(f"{self.url}/readyz")[0] == 200, "the console to catch up")

    def stop(self):
        self.process.terminate()
        assert self.process.wait(PATIENCE) == 0, self.log()


@contextmanager
def receiver(answer=lambda request: (200, {})):
    """A server that notes each request, with its `body`. It gives its URL and that list."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            requests.append(self)
            status, headers = answer(self)
            self.send_response(status)
            for name, value in headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(b"[]" if self.command == "GET" else b"ok")

        do_GET = do_POST

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}", requests
        finally:
            server.shutdown()


class RealAlertmanager:
    """Prometheus's own, which sends each alert on to a webhook."""

    def __init__(self, folder, hook, requests):
        self.url = f"http://127.0.0.1:{free_port()}"
        self._hook, self._requests, self._folder = hook, requests, folder

    @contextmanager
    def running(self, more=""):
        file = self._folder / "alertmanager.yml"
        file.write_text(ROUTE.format(url=self._hook) + more)
        flags = [f"--config.file={file}", f"--storage.path={self._folder}"]
        flags += [f"--web.listen-address={self.url.removeprefix('http://')}"]
        log = self._folder / "alertmanager.log"
        with running(
            log, "prometheus-alertmanager", *flags, "--cluster.listen-address="
        ) as process:
            wait_for(lambda: process.poll() or get(f"{self.url}/-/ready")[0] == 200, "Alertmanager")
            assert process.poll() is None, log.read_text()
            yield self

    def firing(self):
        return json.loads(get(f"{self.url}/api/v2/alerts")[1])

    def names(self):
        """The device of each alert that fires, or "fleet"."""
        return sorted(alert["labels"].get("device", "fleet") for alert in self.firing())

    def pages(self, status):
        """The alerts that the webhook was told of, as "firing" or as "resolved"."""
        told = [json.loads(request.body)["alerts"] for request in list(self._requests)]
        return [alert for alerts in told for alert in alerts if alert["status"] == status]
