"""The dashboards and alerts, on a real Prometheus that scrapes a real worker on real Kafka."""

import contextlib
import json
import math
import random
import re
import time
from functools import partial
from urllib.parse import urlencode

import pytest
import yaml

from deploy.grafana import generate
from tests.support.kafka import free_port, unique, wait_for
from tests.support.programs import ROOT, program, running
from tests.support.web import get
from tests.support.workers import SWCPD

BOARDS = [json.loads(path.read_text()) for path in sorted(generate.FOLDER.glob("*.json"))]
TARGETS = {
    f"{board['uid']}: {panel['title']} {panel['type']} {target['refId']}": target
    for board in BOARDS
    for panel in board["panels"]
    for target in panel["targets"]
}
SITES = "lyon", "metz"
CONSOLE = "https://example.com/plant"
VARIABLES = {"$job": "swcpd", "$instance": ".+", "$__rate_interval": "1m", "$__range": "1h"}
VARIABLES |= {"$label": "label_site", "$value": ".*"}


class Prometheus:
    def __init__(self, port: int) -> None:
        self._api = f"http://127.0.0.1:{port}/api/v1"

    def is_up(self) -> bool:
        return get(f"{self._api}/rules")[0] == 200

    def ask(self, route: str, **fields: object):
        status, body = get(f"{self._api}/{route}?{urlencode(fields)}")
        assert status == 200, body
        return json.loads(body)["data"]

    def series(self, query: str) -> list[dict]:
        return self.ask("query", query=as_grafana_sends(query))["result"]

    def values(self, target: dict) -> list[float]:
        if target["instant"]:
            return [float(series["value"][1]) for series in self.series(target["expr"])]
        query, now = as_grafana_sends(target["expr"]), time.time()
        found = self.ask("query_range", query=query, start=now - 300, end=now, step=1)["result"]
        return [float(value) for series in found for _, value in series["values"]]


def as_grafana_sends(query: str) -> str:
    return re.sub(r"\$\w+", lambda variable: VARIABLES[variable[0]], query)


def prometheus_arguments(folder, port: int, worker_port: int) -> list[str]:
    """The settings of the compose file, at a quicker pace."""
    home = ROOT / "deploy" / "prometheus"
    config = yaml.safe_load((home / "prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(home / name) for name in config["rule_files"]]
    del config["alerting"], config["scrape_configs"][1:]  # Those hosts exist only in Compose.
    config["scrape_configs"][0]["static_configs"] = [{"targets": [f"127.0.0.1:{worker_port}"]}]
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    return [
        f"--config.file={folder}/prometheus.yml",
        f"--storage.tsdb.path={folder}/samples",
        f"--web.listen-address=127.0.0.1:{port}",
    ]


def open_incidents() -> list[tuple[str, str]]:
    """Ovens that have left their normal by a little, by more and by far, and stay there."""
    rng, ovens = random.Random(0), {f"oven-{n}": 5 * 1.3**n for n in range(10)}
    return [
        (
            oven,
            json.dumps(
                {
                    "device": oven,
                    "site": SITES[oven < "oven-7"],
                    "temp": rng.gauss(200 + shift * (at >= 900), 1),
                }
            ),
        )
        for at in range(930)
        for oven, shift in ovens.items()
    ]


@pytest.fixture(scope="module")
def prometheus(broker, tmp_path_factory):
    """It has seen the simulated plant's faults, open incidents, and one record past a limit."""
    program("prometheus")
    folder, port, worker_port = tmp_path_factory.mktemp("watch"), free_port(), free_port()
    topic = broker.create_topic(unique("sensors"), partitions=2)
    kafka = (f"--bootstrap-servers={broker.address}", f"--input-topic={topic}")
    own = (f"--output-topic={topic}.out", f"--group={topic}", f"--http-port={worker_port}")
    prometheus = Prometheus(port)
    with contextlib.ExitStack() as stack:
        arguments = prometheus_arguments(folder, port, worker_port)
        stack.enter_context(running(folder / "prometheus.log", "prometheus", *arguments))
        worker = (*SWCPD, "run", *kafka, *own, "--false-alarm-every=365d", "--snapshot-every=1s")
        stack.enter_context(
            running(folder / "worker.log", *worker, f"--console-url={CONSOLE}", "--label=site")
        )
        wait_for(prometheus.is_up, "Prometheus")
        wait_for(lambda: prometheus.series("swcpd_ready == 1"), "a scrape of the ready worker")
        broker.produce(topic, open_incidents())
        stack.enter_context(running(folder / "plant.log", *SWCPD, "send", *kafka, "--rate=60"))
        broker.produce(topic, [(None, json.dumps({"device": "x" * 9999, "temp": 1}))])
        wait_for(
            lambda: prometheus.series('swcpd_recent_change_timestamp_seconds{device="pump-1"}'),
            "a fault",
        )
        for labels in (
            'device="oven-9", severity="critical"',
            'device=~"oven.*", severity="warning"',
        ):
            wait_for(partial(prometheus.series, f"swcpd_open_incident_score{{{labels}}}"), labels)
        yield prometheus


def test_the_committed_dashboards_are_those_of_today():
    committed = {path: path.read_text() for path in generate.FOLDER.iterdir()}

    assert committed == generate.files(), "run make generate"


@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
def test_every_query_returns_data(prometheus, target):
    wait_for(lambda: any(map(math.isfinite, prometheus.values(target))), target["expr"], 10)

    (series, *_) = prometheus.series(target["expr"])
    assert set(re.findall(r"{{(\w+)}}", target.get("legendFormat", ""))) <= set(series["metric"])


def test_every_drop_down_list_has_a_choice(prometheus):
    queries = [v["query"] for b in BOARDS for v in b["templating"]["list"] if v["type"] == "query"]
    assert queries

    for query in queries:
        asked = re.fullmatch(
            r"label_(?:values|names)\((.+?)(?:, (\w+))?\)", as_grafana_sends(query)
        )
        route = f"label/{asked[2]}/values" if asked[2] else "labels"
        found = prometheus.ask(route, **{"match[]": asked[1]})
        assert found if asked[2] else {"job", "label_site"} <= set(found)


def test_a_label_narrows_the_devices_and_their_scores(prometheus):
    def in_lyon(title: str) -> list[dict]:
        return prometheus.series(
            TARGETS[f"swcpd-fleet: {title} A"]["expr"].replace("$value", "lyon")
        )

    scores = {
        row["metric"]["device"]: float(row["value"][1])
        for row in in_lyon("Scores of the worst devices timeseries")
    }
    assert sorted(scores) == ["oven-7", "oven-8", "oven-9"]
    assert min(scores.values()) > 1
    assert sum(float(row["value"][1]) for row in in_lyon("Devices by state timeseries")) == 3


def test_the_latest_changes_name_the_device_and_feature_of_a_fault(prometheus):
    rows = prometheus.series(TARGETS["swcpd-fleet: Latest changes table A"]["expr"])

    changes = {(row["metric"]["device"], row["metric"]["feature"]) for row in rows}
    assert ("pump-1", "vibration_mm_s") in changes


def test_the_fleet_leads_with_its_open_incidents_each_with_its_link(prometheus):
    first = BOARDS[0]["panels"][0]
    rows = [row["metric"] for row in prometheus.series(first["targets"][0]["expr"])]
    worst = next(row for row in rows if row["device"] == "oven-9")

    assert (first["title"], first["gridPos"]["y"]) == ("Open incidents", 0)
    assert {*worst, "Value"} == {*first["transformations"][0]["options"]["indexByName"]}
    assert (worst["feature"], worst["severity"]) == ("temp", "critical")
    assert re.fullmatch(f"{CONSOLE}/incidents/[0-9a-f-]{{36}}", worst["link"])


def test_incidents_are_marked_with_labels_that_their_series_have(prometheus):
    annotations = BOARDS[0]["annotations"]["list"]
    assert len(annotations) == 2

    for annotation in annotations:
        (series, *_) = prometheus.series(annotation["expr"])
        named = re.findall(r"{{(\w+)}}", annotation["titleFormat"] + annotation["textFormat"])
        assert {*named, annotation["tagKeys"]} == set(series["metric"])
        assert float(series["value"][1]) > 0  # Grafana draws no mark for 0.


def test_a_lone_bar_is_named_by_a_label_of_its_series(prometheus):
    (bars,) = [panel for panel in BOARDS[0]["panels"] if panel["type"] == "bargauge"]
    (series, *_) = prometheus.series(bars["targets"][0]["expr"])

    names = [f"${{__field.labels.{label}}}" for label in series["metric"]]
    assert names == [bars["fieldConfig"]["defaults"]["displayName"]]


def test_a_real_refusal_fires_its_alert_and_no_other(prometheus):
    def firing() -> set[str]:
        return {s["metric"]["alertname"] for s in prometheus.series('ALERTS{alertstate="firing"}')}

    assert wait_for(firing, "an alert") == {"SwcpdLimitReached"}
    rules = prometheus.ask("rules")["groups"][0]["rules"]
    assert {rule["health"] for rule in rules} == {"ok"}
