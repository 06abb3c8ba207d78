"""The port, the health routes, and the promise that no request holds up the worker."""

import os
import re
import socket
import subprocess
import sys
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

from swcpd_stream.errors import StopError
from swcpd_stream.observe import observer, server
from swcpd_stream.observe.observer import Observer
from swcpd_stream.observe.status import STALLED_AFTER_SECONDS
from swcpd_stream.settings.load import settings_from
from tests.support.kafka import PATIENCE, free_port
from tests.support.observing import Watched
from tests.support.web import get, samples


@pytest.fixture
def worker():
    with Watched() as watched:
        yield watched


def probe(port: object) -> subprocess.CompletedProcess:
    command = [sys.executable, "-m", "swcpd_stream.observe.probe"]
    variables = os.environ | {"SWCPD_HTTP_PORT": str(port)}
    return subprocess.run(command, env=variables, capture_output=True, text=True)


def test_readiness_fails_with_its_cause_while_health_holds(worker):
    assert get(f"{worker.url}/readyz") == (503, "starting\n")
    worker.observer.ready()
    assert get(f"{worker.url}/readyz") == (200, "ok\n")
    assert samples(worker.url, "swcpd_ready") == {(): 1}

    worker.observer.not_ready("no broker answers")

    assert get(f"{worker.url}/readyz") == (503, "no broker answers\n")
    assert samples(worker.url, "swcpd_ready") == {(): 0}
    assert get(f"{worker.url}/healthz") == (200, "ok\n")


def test_a_stalled_loop_fails_both_routes_until_it_turns(worker):
    worker.observer.ready()
    worker.now += STALLED_AFTER_SECONDS

    assert get(f"{worker.url}/healthz")[0] == get(f"{worker.url}/readyz")[0] == 503
    worker.observer.turn(worker.monitor)
    assert get(f"{worker.url}/healthz")[0] == get(f"{worker.url}/readyz")[0] == 200


def test_the_health_check_of_the_image_follows_the_worker(worker):
    port = worker.url.rpartition(":")[2]
    assert probe(port).returncode == 0

    worker.now += STALLED_AFTER_SECONDS

    stalled, absent = probe(port), probe(free_port())
    assert (stalled.returncode, absent.returncode) == (1, 1)
    assert "has not turned" in stalled.stderr
    assert "no answer" in absent.stderr
    assert probe(0).returncode == 0


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
def test_nothing_can_be_written(worker, method):
    assert get(f"{worker.url}/", method)[0] == 405


def test_head_and_unknown_paths_get_an_answer(worker):
    assert get(f"{worker.url}/healthz?verbose", "HEAD") == (200, "")
    assert get(f"{worker.url}/nothing")[0] == 404


def test_a_name_that_a_web_page_could_point_here_is_refused():
    own = ["127.0.0.1:1", "[::1]:1", "LocalHost.", "worker:1", "swcpd.plant.svc.cluster.local"]
    own += ["ops.example.com", "a.example.org:1"]
    foreign = ["other.example", "localhost.other.example", "127.0.0.1.other.example:1"]
    statuses = {}
    with Watched(console_url="https://ops.example.com/x", allowed_host=["*.example.org"]) as worker:
        for host in own + foreign:
            with closing(HTTPConnection(worker.observer.url.removeprefix("http://"))) as connection:
                connection.request("GET", "/metrics", headers={"Host": host})
                statuses[host] = connection.getresponse().status

    assert statuses == dict.fromkeys(own, 200) | dict.fromkeys(foreign, 421)


def test_port_zero_serves_nothing():
    with Observer(settings_from({"http_port": 0})) as observer:
        assert observer.url is None


def test_a_port_that_was_asked_for_and_is_taken_stops_the_start():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(StopError, match=f"port {port} is in use.*--http-port"):
            Observer(settings_from({"http_port": port})).__enter__()


def test_workers_on_one_host_each_find_a_port(monkeypatch):
    first_port = free_port()
    monkeypatch.setattr(observer, "DEFAULT_PORTS", range(first_port, first_port + 20))

    with Observer(settings_from({})) as first, Observer(settings_from({})) as second:
        assert first.url == f"http://127.0.0.1:{first_port}" != second.url
        assert get(f"{second.url}/healthz")[0] == 200


def test_a_client_that_says_nothing_holds_up_neither_others_nor_the_stop(monkeypatch):
    monkeypatch.setitem(server.LIMITS, "channel_timeout", 10**6)
    with socket.socket() as idle:
        with Watched() as worker:
            idle.connect(("127.0.0.1", int(worker.url.rpartition(":")[2])))
            assert get(f"{worker.url}/healthz")[0] == 200

        assert idle.recv(1) == b""
        assert get(f"{worker.url}/healthz")[0] == 0


def test_idle_connections_are_pushed_out_and_the_probes_answer(monkeypatch):
    monkeypatch.setitem(server.LIMITS, "channel_timeout", 10**6)  # Only newcomers end them.
    with Watched() as worker, ExitStack() as connections:
        address = ("127.0.0.1", int(worker.url.rpartition(":")[2]))
        idle = [
            connections.enter_context(socket.create_connection(address, PATIENCE))
            for _ in range(3 * server.MOST_IDLE)
        ]
        assert get(f"{worker.url}/healthz")[0] == 200
        assert {client.recv(1) for client in idle[: 2 * server.MOST_IDLE]} == {b""}


def test_the_first_page_says_why_it_is_not_ready_and_links_to_the_console():
    with Watched(console_url="https://example.com/plant") as worker:
        worker.observer.not_ready("topic <sensors> does not exist")
        page = get(worker.url)[1]

    links = re.findall(r'href="(.*?)"', page)
    assert links == ["metrics", "healthz", "readyz", "https://example.com/plant/"]
    assert "topic &lt;sensors&gt; does not exist" in page


def test_no_route_shows_a_secret():
    secrets = {"kafka": {"sasl.password": "hunter2"}, "schema_registry_auth": "me:hunter2"}
    with Watched(**secrets) as worker:
        answers = [get(worker.url + path) for path in ("/", "/metrics")]

    assert [(status, "hunter2" in body) for status, body in answers] == [(200, False)] * 2
