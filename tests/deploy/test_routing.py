"""The Alertmanager routes of Compose and Kubernetes, on a real Alertmanager."""

import json
import queue
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml

from swcpd_stream.web.console.paging import ALERTS
from tests.support.kafka import PATIENCE, free_port, wait_for
from tests.support.programs import ROOT, run, running
from tests.support.web import get

CONFIG = ROOT / "deploy" / "alertmanager" / "alertmanager.yml"
OPERATOR_ROUTE = ROOT / "deploy" / "kubernetes" / "alertmanager-route" / "route.yaml"
LINK = "http://localhost:8464/incidents/7c41"


def with_slack() -> dict:
    """The file, with its block switched on as its heading says."""
    return yaml.safe_load(re.sub(r"^    # ", "    ", CONFIG.read_text(), flags=re.MULTILINE))


@pytest.fixture
def slack():
    """The URL of an incoming webhook, and the messages that reach it."""
    messages = queue.Queue()

    class Webhook(BaseHTTPRequestHandler):
        def do_POST(self):
            messages.put(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b"ok")

    with HTTPServer(("127.0.0.1", 0), Webhook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", messages
        server.shutdown()


@pytest.mark.parametrize(
    ("alert", "severity", "receiver"),
    [
        ("SwcpdIncident", "critical", "on-call"),
        ("SwcpdIncident", "warning", "chat"),
        ("SwcpdFleetIncident", "critical", "on-call"),
        ("SwcpdSilent", "warning", "chat"),
        ("SwcpdNoWorker", "critical", "on-call"),
        ("SwcpdWorkerDown", "critical", "on-call"),
        ("SwcpdLagGrowing", "warning", "chat"),
    ],
)
def test_only_what_is_critical_goes_to_the_person_on_call(alert, severity, receiver):
    labels = (f"alertname={alert}", f"severity={severity}")

    routed = run("amtool", "config", "routes", "test", f"--config.file={CONFIG}", *labels)

    assert routed.strip() == receiver


def test_an_incident_reaches_slack_with_its_sentence_and_link_and_mentions_nobody(slack, tmp_path):
    (webhook, messages), config, url = slack, with_slack(), f"http://127.0.0.1:{free_port()}"
    (tmp_path / "slack-url").write_text(webhook)
    config["receivers"][0]["slack_configs"][0]["api_url_file"] = str(tmp_path / "slack-url")
    (tmp_path / "config.yml").write_text(yaml.safe_dump(config))
    arguments = (
        f"--config.file={tmp_path}/config.yml",
        f"--storage.path={tmp_path}",
        f"--web.listen-address={url.removeprefix('http://')}",
        "--cluster.listen-address=",
    )
    with running(tmp_path / "log", "prometheus-alertmanager", *arguments):
        wait_for(lambda: get(f"{url}/-/ready")[0] == 200, "Alertmanager")
        labels = ("SwcpdIncident", 'device="<!channel>"', "severity=critical")
        notes = ('--annotation=summary="<!here> is 68.2"', f'--annotation=url="{LINK}"')
        run("amtool", f"--alertmanager.url={url}", "alert", "add", *labels, *notes)
        (message,) = messages.get(timeout=PATIENCE)["attachments"]

    assert (message["title"], message["title_link"]) == ("&lt;!channel>: firing", LINK)
    assert message["text"] == "*critical*: &lt;!here> is 68.2\n"
    assert "<!" not in json.dumps(message)


def test_the_operators_route_sends_the_same_messages():
    config, spec = with_slack(), yaml.safe_load(OPERATOR_ROUTE.read_text())["spec"]
    ours = config["route"]["routes"][0] | config["receivers"][0]["slack_configs"][0]
    theirs = spec["route"] | spec["receivers"][0]["slackConfigs"][0]
    theirs["matchers"] = ['{name}{matchType}"{value}"'.format_map(m) for m in theirs["matchers"]]
    theirs = {re.sub("[A-Z]", r"_\g<0>", key).lower(): value for key, value in theirs.items()}

    assert all(re.fullmatch(spec["route"]["matchers"][0]["value"], name) for name in ALERTS)
    for key in ours.keys() - {"routes", "api_url_file"}:
        assert theirs[key] == ours[key], key
