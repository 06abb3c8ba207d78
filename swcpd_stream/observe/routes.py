"""The worker's routes: its health, its metrics, and a page that links to them."""

from flask import Flask, Response, render_template_string

from swcpd_stream.observe.metrics import CONTENT_TYPE, Metrics
from swcpd_stream.observe.status import Status

DEFAULT_PORTS = range(9464, 9496)  # Workers on one host each take the first that is free.

INDEX = """<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>swcpd worker</title>
<h1>swcpd worker</h1>
<ul>
  <li><a href="metrics">Metrics</a>
  <li><a href="healthz">Health</a>
  <li><a href="readyz">Readiness</a>: {{ trouble or "ready" }}
  <li>{% if console %}<a href="{{ console }}/">The console</a>
    {%- else %}<code>swcpd console</code>{% endif %} shows the devices and what was found
</ul>
"""


def make_routes(status: Status, metrics: Metrics, console_url: str | None) -> Flask:
    """They only read what the loop last reported, so no request can hold it up."""
    app = Flask(__name__, static_folder=None)

    @app.get("/")
    def index() -> str:
        return render_template_string(INDEX, trouble=status.why_not_ready(), console=console_url)

    @app.get("/healthz")
    def health() -> Response:
        return _verdict(status.why_unhealthy())

    @app.get("/readyz")
    def readiness() -> Response:
        return _verdict(status.why_not_ready())

    @app.get("/metrics")
    def scrape() -> Response:
        return Response(metrics.expose(), content_type=CONTENT_TYPE)

    return app


def _verdict(trouble: str | None) -> Response:
    line = f"{trouble or 'ok'}\n".encode(errors="replace")
    return Response(line, 503 if trouble else 200, mimetype="text/plain")
