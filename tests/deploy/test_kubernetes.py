"""The manifests, given to a real API server."""

import contextlib
import re
import secrets
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from swcpd_stream.settings.load import load_settings
from tests.support.kafka import free_port, wait_for
from tests.support.programs import ROOT, program, run, running

MANIFESTS = ROOT / "deploy" / "kubernetes"
SECRET = (MANIFESTS / "secret.example.yaml").read_text()
FIELDS = {"metadata.name": "swcpd-0", "metadata.namespace": "plant"}
APPLY = ("apply", "--dry-run=server", "--validate=strict", "--warnings-as-errors", "-f", "-")


def etcd_arguments(folder: Path, url: str) -> list[str]:
    peer = f"http://127.0.0.1:{free_port()}"
    return [
        f"--data-dir={folder}/etcd",
        f"--listen-client-urls={url}",
        f"--advertise-client-urls={url}",
        f"--listen-peer-urls={peer}",
        f"--initial-advertise-peer-urls={peer}",
        f"--initial-cluster=default={peer}",
    ]


def api_server_arguments(folder: Path, etcd: str, port: int, token: str) -> list[str]:
    run("openssl", "genrsa", "-out", folder / "accounts.key", 2048)
    (folder / "tokens.csv").write_text(f"{token},tester,1,system:masters\n")
    return [
        f"--etcd-servers={etcd}",
        "--bind-address=127.0.0.1",
        "--advertise-address=127.0.0.1",
        "--endpoint-reconciler-type=none",
        f"--secure-port={port}",
        f"--cert-dir={folder}",
        f"--token-auth-file={folder}/tokens.csv",
        f"--service-account-key-file={folder}/accounts.key",
        f"--service-account-signing-key-file={folder}/accounts.key",
        "--service-account-issuer=test",
        "--service-cluster-ip-range=10.0.0.0/24",
    ]


@pytest.fixture(scope="module")
def kubectl(tmp_path_factory):
    """Runs kubectl in a namespace that warns at the restricted Pod Security level."""
    folder = tmp_path_factory.mktemp("kubernetes")
    etcd, port, token = f"http://127.0.0.1:{free_port()}", free_port(), secrets.token_hex()
    (folder / "config").touch()
    command = [
        program("kubectl"),
        f"--kubeconfig={folder}/config",
        f"--cache-dir={folder}/cache",
        f"--server=https://127.0.0.1:{port}",
        f"--certificate-authority={folder}/apiserver.crt",
        f"--token={token}",
        "--namespace=plant",
    ]

    def call(*arguments, stdin=None):
        return subprocess.run([*command, *arguments], input=stdin, capture_output=True, text=True)

    with contextlib.ExitStack() as servers:
        servers.enter_context(running(folder / "etcd.log", "etcd", *etcd_arguments(folder, etcd)))
        arguments = api_server_arguments(folder, etcd, port, token)
        server = servers.enter_context(running(folder / "api.log", "kube-apiserver", *arguments))
        servers.callback(server.kill)  # It has nothing to save, and would take long to say so.
        wait_for(lambda: call("get", "--raw=/readyz").returncode == 0, "the API server")
        call("create", "namespace", "plant").check_returncode()
        level = "pod-security.kubernetes.io/warn=restricted"
        call("label", "namespace", "plant", level).check_returncode()
        yield call


@pytest.fixture(scope="module")
def manifests() -> str:
    return f"{run('kubectl', 'kustomize', MANIFESTS)}---\n{SECRET}"


def by_kind(manifests: str) -> dict[str, dict]:
    """Those of the console are "console Service" and "console StatefulSet"."""
    return {
        "console " * (one["metadata"]["name"] == "swcpd-console") + one["kind"]: one
        for one in yaml.safe_load_all(manifests)
    }


def test_the_api_server_takes_the_manifests_without_a_warning(kubectl, manifests):
    done = kubectl(*APPLY, stdin=manifests)

    assert (done.returncode, done.stderr) == (0, "")
    created = sorted(line.split("/")[0] for line in done.stdout.splitlines())
    twice = ["networkpolicy.networking.k8s.io", "service", "statefulset.apps"]
    assert created == sorted(["configmap", "secret", *twice, *twice])


@pytest.mark.parametrize(("whose", "admitted"), [("console ", 2), ("", 1)])
def test_only_prometheus_and_the_consoles_proxy_are_admitted(manifests, whose, admitted):
    kinds = by_kind(manifests)
    policy, pod = kinds[f"{whose}NetworkPolicy"]["spec"], kinds[f"{whose}StatefulSet"]["spec"]

    assert policy["podSelector"] == pod["selector"]
    selectors = [
        one for rule in policy["ingress"] for peer in rule["from"] for one in peer.values()
    ]
    assert [len(one["matchLabels"]) for one in selectors] == [1] * admitted


@pytest.mark.parametrize(
    ("good", "bad", "complaint"),
    [
        ("runAsNonRoot: true", "runAsNonRoot: false", "PodSecurity"),
        ("readinessProbe:", "readynessProbe:", "unknown field"),
    ],
)
def test_the_api_server_would_notice_a_fault(kubectl, manifests, good, bad, complaint):
    done = kubectl(*APPLY, stdin=manifests.replace(good, bad))

    assert done.returncode != 0
    assert complaint in done.stderr


def settings_of(kinds: dict[str, dict], kind: str, root: Path):
    """What the pod would load, with its volumes mounted below `root`."""
    pod = kinds[kind]["spec"]["template"]["spec"]
    (container,) = pod["containers"]
    contents = {
        kinds["ConfigMap"]["metadata"]["name"]: kinds["ConfigMap"]["data"],
        kinds["Secret"]["metadata"]["name"]: kinds["Secret"]["stringData"],
    }
    sources = {
        volume["name"]: contents[
            volume.get("configMap", {}).get("name") or volume["secret"]["secretName"]
        ]
        for volume in pod["volumes"]
        if "emptyDir" not in volume
    }
    for mount in container["volumeMounts"]:
        folder = Path(f"{root}{mount['mountPath']}")
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in sources.get(mount["name"], {}).items():
            (folder / name).write_text(text)
    variables = {}
    for one in container["env"]:
        value = one.get("value") or FIELDS[one["valueFrom"]["fieldRef"]["fieldPath"]]
        value = re.sub(r"\$\((\w+)\)", lambda earlier: variables[earlier[1]], value)
        variables[one["name"]] = f"{root}{value}" if value.startswith("/") else value
    return load_settings(Path(f"{root}{container['args'][-1]}"), variables, {})


@pytest.mark.parametrize("kind", ["StatefulSet", "console StatefulSet"])
def test_a_pod_finds_its_settings_and_credentials(manifests, tmp_path, kind):
    assert settings_of(by_kind(manifests), kind, tmp_path).kafka.client == {
        "security.protocol": "SASL_SSL",
        "sasl.mechanism": "SCRAM-SHA-512",
        "sasl.username": "swcpd",
        "sasl.password": "change-me",
    }


def test_a_worker_is_named_by_its_pod(manifests, tmp_path):
    assert settings_of(by_kind(manifests), "StatefulSet", tmp_path).kafka.worker_name == "swcpd-0"


def test_the_console_listens_behind_its_service_and_keeps_its_file_on_a_volume(manifests, tmp_path):
    kinds = by_kind(manifests)
    settings = settings_of(kinds, "console StatefulSet", tmp_path)
    spec, service = kinds["console StatefulSet"]["spec"], kinds["console Service"]["spec"]
    (container,), (claim,) = spec["template"]["spec"]["containers"], spec["volumeClaimTemplates"]
    mounts = {mount["name"]: mount["mountPath"] for mount in container["volumeMounts"]}

    assert service["selector"] == spec["template"]["metadata"]["labels"]
    assert container["ports"] == [
        {"name": service["ports"][0]["targetPort"], "containerPort": settings.observe.http_port}
    ]
    assert settings.console.database == f"{tmp_path}{mounts[claim['metadata']['name']]}/console.db"
    assert container["image"].startswith("registry.example.com/")


def test_the_optional_parts_point_at_the_workers_and_the_console(tmp_path):
    folder = shutil.copytree(MANIFESTS, tmp_path / "kubernetes")
    kustomization = folder / "kustomization.yaml"
    switched_on = kustomization.read_text().replace("# components", "components")
    kustomization.write_text(switched_on.replace("#   -", "  -"))

    kinds = by_kind(run("kubectl", "kustomize", folder))

    workers, monitor = kinds["StatefulSet"], kinds["PodMonitor"]["spec"]
    pods = [kinds[kind]["spec"]["template"] for kind in ("StatefulSet", "console StatefulSet")]
    (selector,) = monitor["selector"]["matchExpressions"]
    jobs = [one["metadata"]["labels"][monitor["jobLabel"]] for one in pods]
    assert (selector["key"], selector["values"]) == (monitor["jobLabel"], jobs)
    assert jobs == ["swcpd", "swcpd-console"]
    for pod in pods:
        (port,) = pod["spec"]["containers"][0]["ports"]
        assert [endpoint["port"] for endpoint in monitor["podMetricsEndpoints"]] == [port["name"]]

    console = settings_of(kinds | by_kind(SECRET), "console StatefulSet", tmp_path).console
    assert list(console.alertmanager) == ["http://alertmanager-operated.monitoring.svc:9093"]
    assert (console.alert_label, console.warning_severity) == ({"namespace": "plant"}, "minor")
    assert kinds["AlertmanagerConfig"]["spec"]["route"]["receiver"] == "slack"

    scaler = kinds["ScaledObject"]["spec"]
    assert scaler["scaleTargetRef"] == {"kind": "StatefulSet", "name": workers["metadata"]["name"]}
    kafka = load_settings(folder / "settings.toml", {}, {}).kafka
    watched = scaler["triggers"][0]["metadata"]
    assert watched["bootstrapServers"] == kafka.bootstrap_servers
    assert (watched["consumerGroup"], watched["topic"]) == (kafka.group, *kafka.input_topic)
