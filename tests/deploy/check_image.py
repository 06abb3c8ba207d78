"""Build the image with buildah on a fresh Debian base, and run it against real Kafka.

It needs root and takes minutes, so it runs only when named: `pytest tests/deploy/check_image.py`.
"""

import json
import os
import signal
import ssl
import subprocess
from pathlib import Path

import pytest

from tests.support.kafka import free_port, unique, wait_for
from tests.support.programs import ROOT, program, run, running
from tests.support.tools import missing
from tests.support.web import get

CERTIFICATES = "/etc/ssl/certs/ca-certificates.crt"


class Container:
    """Runs commands in the image, as its own user and with its own variables."""

    def __init__(self, buildah: list[str]) -> None:
        self._buildah = buildah
        self._name = run(*buildah, "from", "--pull-never", "swcpd").strip()
        self.root = Path(run(*buildah, "mount", self._name).strip())
        self.config = json.loads(run(*buildah, "inspect", self._name))["Docker"]["config"]

    def command(self, *arguments: object, **variables: object) -> list[object]:
        options = [f"--env={name}={value}" for name, value in variables.items()]
        return [*self._buildah, "run", "--isolation=chroot", *options, self._name, "--", *arguments]

    def swcpd(self, *arguments: object, **variables: object) -> list[object]:
        return self.command(*self.config["Entrypoint"], *arguments, **variables)


def make_base(buildah: list[str], folder: Path) -> None:
    """Debian with Python. It trusts what this machine trusts, and its user can write nowhere."""
    trusted = ssl.get_default_verify_paths().cafile or CERTIFICATES
    run(
        "mmdebstrap",
        "--variant=essential",
        "--include=python3,python3-venv,libstdc++6,ca-certificates",
        '--aptopt=Acquire::Check-Valid-Until "false"',
        f"--customize-hook=upload {os.path.realpath(trusted)} {CERTIFICATES}",
        '--customize-hook=chmod 755 "$1/tmp" "$1/var/tmp" "$1/run/lock"',
        "bookworm",
        folder / "base.tar",
    )
    base = run(*buildah, "from", "scratch").strip()
    run(*buildah, "add", base, folder / "base.tar", "/")
    variables = ("--env=PATH=/usr/sbin:/usr/bin:/sbin:/bin", f"--env=PIP_CERT={CERTIFICATES}")
    run(*buildah, "config", *variables, base)
    run(*buildah, "commit", "--rm", "--format=docker", base, "base")


@pytest.fixture(scope="module")
def container(tmp_path_factory):
    if os.geteuid() != 0:
        missing("root, to build an image without a container engine")
    folder = tmp_path_factory.mktemp("image")
    storage = ("--storage-driver=vfs", f"--root={folder}/root", f"--runroot={folder}/run")
    buildah = [program("buildah"), *storage]
    make_base(buildah, folder)
    options = ("--isolation=chroot", "--format=docker", "--pull-never", "--tag=swcpd")
    run(*buildah, "build", *options, "--build-arg=BASE=localhost/base", ROOT)
    yield Container(buildah)
    run(*buildah, "rm", "--all")
    run(*buildah, "rmi", "--all", "--force")


def descendant_named(name: str, process: int) -> int | None:
    if Path(f"/proc/{process}/comm").read_text().strip() == name:
        return process
    lists = Path(f"/proc/{process}/task").glob("*/children")
    children = [int(child) for listed in lists for child in listed.read_text().split()]
    return next(filter(None, (descendant_named(name, child) for child in children)), None)


def test_it_is_not_root_and_can_write_only_where_the_console_keeps_its_file(container):
    assert run(*container.command("id", "-u")) == "10001\n"
    writable = ("find", "/", "-xdev", "-writable", "(", "-type", "d", "-o", "-type", "f", ")")
    found = subprocess.run(container.command(*writable), capture_output=True, text=True)
    assert "Permission denied" in found.stderr  # It did search, as far as /root.
    paths = [path for path in found.stdout.split() if not path.startswith("/dev")]
    assert paths == ["/var/lib/swcpd"]


def test_it_has_every_extra_and_runs_the_worker_by_default(container):
    modules = "fastavro, google.protobuf, google.type, pyarrow.parquet, aws_msk_iam_sasl_signer"
    assert "all" in run(*container.command("python3", "-c", f"import {modules}; print('all')"))
    assert container.config["Cmd"] == ["run"]


def test_the_worker_finds_a_fault_passes_its_check_and_stops_cleanly(container, broker, tmp_path):
    topic, port = unique("sensors"), free_port()
    variables = {
        "SWCPD_BOOTSTRAP_SERVERS": broker.address,
        "SWCPD_INPUT_TOPIC": topic,
        "SWCPD_OUTPUT_TOPIC": f"{topic}.out",
        "SWCPD_GROUP": topic,
        "SWCPD_HTTP_HOST": "127.0.0.1",
        "SWCPD_HTTP_PORT": port,
    }
    check = container.command(*container.config["Healthcheck"]["Test"][1:], **variables)
    assert subprocess.run(check, capture_output=True).returncode == 1
    run(*container.swcpd("send", "--rate=500", "--seconds=0.5", **variables))

    with running(tmp_path / "log", *container.swcpd("run", **variables)) as worker:
        wait_for(lambda: "vibration_mm_s" in get(f"http://127.0.0.1:{port}/metrics")[1], "a fault")
        run(*check)
        os.kill(descendant_named("dumb-init", worker.pid), signal.SIGTERM)
        assert worker.wait(60) == 0

    assert [event["device"] for event in broker.read_json(f"{topic}.out")] == ["pump-1"]
    assert json.loads((tmp_path / "log").read_text().splitlines()[-1])["event"] == "stopped"
