"""The container's health check: ask the worker on SWCPD_HTTP_PORT for /healthz.

It runs often, so it imports the standard library only.
"""

import os
import sys
from http import HTTPStatus
from http.client import HTTPConnection

TIMEOUT_SECONDS = 4


def why_unhealthy(port: int) -> str | None:
    if port == 0:  # The routes are switched off, so there is nobody to ask.
        return None
    connection = HTTPConnection("127.0.0.1", port, timeout=TIMEOUT_SECONDS)
    try:
        connection.request("GET", "/healthz")
        response = connection.getresponse()
        return None if response.status == HTTPStatus.OK else response.read().decode().strip()
    except OSError as error:
        return f"no answer on port {port}: {error}"
    finally:
        connection.close()


if __name__ == "__main__":
    sys.exit(why_unhealthy(int(os.environ["SWCPD_HTTP_PORT"])))
