"""The Dockerfile, the compose file, and the names that all of deploy/ uses."""

import json
import re
from datetime import timedelta
from pathlib import Path

import click
import pytest
import yaml

from swcpd_stream.cli.main import swcpd
from swcpd_stream.observe.metrics import ConsoleMetrics, Metrics
from swcpd_stream.observe.status import Status
from swcpd_stream.settings.catalogue import OPTIONS
from swcpd_stream.settings.load import load_settings
from swcpd_stream.settings.model import Settings
from swcpd_stream.web.console.paging import OUTPUT
from tests.support.programs import ROOT, run

DEPLOY = ROOT / "deploy"
DOCKERFILE = ROOT / "Dockerfile"
TEXTS = [
    DOCKERFILE,
    *(ROOT / "docs" / page for page in ("deploy.md", "operations.md")),
    *(path for path in DEPLOY.rglob("*") if path.suffix in (".yaml", ".yml", ".json", ".toml")),
]


@pytest.fixture(scope="module")
def services() -> dict[str, dict]:
    config = run("docker-compose", "-f", DEPLOY / "compose.yaml", "config", "--format=json")
    return json.loads(config)["services"]


def named(pattern: str) -> set[str]:
    return {name for path in TEXTS for name in re.findall(pattern, path.read_text())}


def parse(arguments: list[str]) -> None:
    """Raises where `swcpd` would refuse these arguments."""
    name, command, rest = swcpd.resolve_command(click.Context(swcpd), arguments)
    command.make_context(name, rest)


def test_the_dockerfile_passes_hadolint():
    assert run("hadolint", "--failure-threshold=style", DOCKERFILE) == ""


def test_all_that_the_dockerfile_copies_reaches_the_builder():
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE.read_text(), re.MULTILINE)
    copied = set(" ".join(copies).split())
    let_in = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)

    assert copied == set(let_in)
    assert [name for name in copied if not (ROOT / name).exists()] == []


def test_compose_opens_ports_on_localhost_only(services):
    hosts = [port["host_ip"] for service in services.values() for port in service.get("ports", [])]

    assert hosts == ["127.0.0.1"] * 6


def test_compose_gives_the_worker_and_the_simulator_valid_commands_and_one_topic(services):
    topics = set()
    for name in ("worker", "simulator"):
        parse(services[name]["command"])
        kafka = load_settings(None, services[name]["environment"], {}).kafka
        topics.add(kafka.input_topic)
        listeners = services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
        assert f"://{kafka.bootstrap_servers}" in listeners

    assert len(topics) == 1


def test_compose_wires_the_console_to_the_worker_its_volume_and_alertmanager(services):
    console, alertmanager = services["console"], services["alertmanager"]
    parse(console["command"])
    ours = load_settings(None, console["environment"], {})
    workers = load_settings(None, services["worker"]["environment"], {})
    (port,), (volume,) = services["proxy"]["ports"], console["volumes"]
    prometheus = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
    pager = f"alertmanager:{alertmanager['ports'][0]['target']}"

    assert ours.kafka.bootstrap_servers == workers.kafka.bootstrap_servers
    assert ours.kafka.incidents == workers.kafka.incidents
    assert ours.observe.http_port == port["target"]
    assert services["proxy"]["command"][2:] == [
        *(f"--from=:{port['target']}", f"--to=console:{ours.observe.http_port}"),
        f"--header-up={ours.console.user_header}: trial",
    ]
    assert ours.observe.console_url == workers.observe.console_url
    assert ours.observe.console_url == f"http://localhost:{port['published']}"
    assert str(Path(ours.console.database).parent) == volume["target"]
    assert f"install -d -o 10001 -g 10001 {volume['target']}" in DOCKERFILE.read_text()
    assert list(ours.console.alertmanager) == [f"http://{pager}"]
    assert prometheus["alerting"]["alertmanagers"][0]["static_configs"] == [{"targets": [pager]}]
    assert prometheus["scrape_configs"][1]["static_configs"] == [
        {"targets": [f"console:{port['target']}"]}
    ]
    assert (Path(alertmanager["volumes"][0]["source"]) / "alertmanager.yml").is_file()


def test_grafana_finds_its_dashboards_and_prometheus(services):
    grafana = services["grafana"]
    mounts = {volume["target"]: Path(volume["source"]) for volume in grafana["volumes"]}
    provided = yaml.safe_load(
        (mounts["/etc/grafana/provisioning/dashboards"] / "swcpd.yaml").read_text()
    )
    sources = mounts["/etc/grafana/provisioning/datasources"] / "prometheus.yaml"
    home = Path(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])

    assert provided["providers"][0]["options"]["path"] == str(home.parent)
    assert (mounts[str(home.parent)] / home.name).is_file()
    url = yaml.safe_load(sources.read_text())["datasources"][0]["url"]
    assert url == f"http://prometheus:{services['prometheus']['ports'][0]['target']}"


@pytest.mark.parametrize("file", ["statefulset.yaml", "console.yaml"])
def test_kubernetes_gives_each_pod_a_valid_command(file):
    *_, pods = yaml.safe_load_all((DEPLOY / "kubernetes" / file).read_text())

    parse(pods["spec"]["template"]["spec"]["containers"][0]["args"])


def test_the_examples_allow_a_thousand_devices_few_false_events_a_day(services):
    for settings in (
        load_settings(None, services["worker"]["environment"], {}),
        load_settings(DEPLOY / "kubernetes" / "settings.toml", {}, {}),
    ):
        assert 1000 * timedelta(days=1) / settings.default.detector.false_alarm_every < 3


def test_every_variable_exists():
    variables = named(r"\bSWCPD_(?!KAFKA_)([A-Z_]+)")

    assert "HTTP_PORT" in variables
    assert {name.lower() for name in variables} <= {*OPTIONS, "config"}


def test_every_metric_exists():
    declared = {"process_cpu_seconds_total", "process_resident_memory_bytes"}
    for metric in (*Metrics(Settings(), Status()).declarations, *ConsoleMetrics().declarations):
        parts = ("_bucket", "_sum", "_count") if metric.type == "histogram" else ()
        declared |= {metric.name + part for part in ("", *parts)}
    used = named(r"\b(?:swcpd|process)_(?!stream)[a-z_]+")

    assert "swcpd_events_total" in used
    assert used - {OUTPUT} <= declared  # That is a label.


def test_every_label_value_in_a_query_exists():
    known = {
        (label, value)
        for metric in Metrics(Settings(), Status()).declarations
        for label, values in metric.labels.items()
        for value in values
    }
    matchers = named(r'\b(reason|state|outcome|kind|ended|severity)[!=]?[=~]\\?"([a-z_|]+)')
    used = {(label, value) for label, values in matchers for value in values.split("|")}

    assert ("reason", "too_many_devices") in used
    assert used <= known
