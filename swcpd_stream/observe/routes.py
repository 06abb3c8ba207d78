"""What each HTTP path answers."""

from dataclasses import dataclass
from http import HTTPStatus

from swcpd_stream.observe.lookups import Lookups
from swcpd_stream.observe.metrics import CONTENT_TYPE, Metrics
from swcpd_stream.observe.server import Response
from swcpd_stream.observe.status import Status
from swcpd_stream.settings.model import Settings


@dataclass(frozen=True)
class Routes:
    """Runs on the HTTP threads, and only reads."""

    settings: Settings
    status: Status
    metrics: Metrics
    lookups: Lookups

    def respond(self, target: str) -> Response:
        path, _, _query = target.partition("?")
        if path == "/healthz":
            return _verdict(self.status.why_unhealthy())
        if path == "/readyz":
            return _verdict(self.status.why_not_ready())
        if path == "/metrics":
            return Response(HTTPStatus.OK, self.metrics.expose(self.status), CONTENT_TYPE)
        return Response(HTTPStatus.NOT_FOUND, b"not found\n")


def _verdict(trouble: str | None) -> Response:
    if trouble is None:
        return Response(HTTPStatus.OK, b"ok\n")
    return Response(HTTPStatus.SERVICE_UNAVAILABLE, f"{trouble}\n".encode(errors="replace"))
