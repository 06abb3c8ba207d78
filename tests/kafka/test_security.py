"""TLS, SCRAM and ACLs on a real broker."""

import os
import shutil
import subprocess
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from tests.support.fleet import FIRST_INCIDENTS, Fleet
from tests.support.kafka import PATIENCE, Broker, LocalKafka, free_port
from tests.support.tools import missing
from tests.support.workers import Pipeline, swcpd

PASSWORD = "only-for-this-test"
PREFIXED, LITERAL = ResourcePatternType.PREFIXED, ResourcePatternType.LITERAL


class Secured(NamedTuple):
    broker: Broker  # Its plaintext port, where all is allowed.
    address: str
    trusted: Path
    untrusted: Path

    def flags(self, certificate: Path | None = None) -> list[str]:
        properties = [
            "security.protocol=SASL_SSL",
            "sasl.mechanism=SCRAM-SHA-512",
            "sasl.username=worker",
            f"ssl.ca.location={certificate or self.trusted}",
        ]
        return [f"--bootstrap-servers={self.address}", *(f"-X{pair}" for pair in properties)]

    def allow(
        self,
        kind: ResourceType,
        name: str,
        *operations: AclOperation,
        pattern=PREFIXED,
        allow=AclPermissionType.ALLOW,
    ) -> None:
        rules = [AclBinding(kind, name, pattern, "User:worker", "*", o, allow) for o in operations]
        for answer in self.broker.admin.create_acls(rules).values():
            answer.result(PATIENCE)

    def lift_denial(self, topic: str, operation: AclOperation) -> None:
        deny = AclPermissionType.DENY
        rule = AclBindingFilter(ResourceType.TOPIC, topic, LITERAL, None, None, operation, deny)
        assert self.broker.admin.delete_acls([rule])[rule].result(PATIENCE)


def make_certificate(folder: Path, name: str) -> Path:
    certificate = folder / f"{name}.crt"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-days", "2"]
    command += ["-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    command += ["-keyout", certificate.with_suffix(".key"), "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    return certificate


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    if not shutil.which("openssl"):
        missing("openssl")
    folder = tmp_path_factory.mktemp("secured")
    trusted, untrusted = make_certificate(folder, "broker"), make_certificate(folder, "other")
    pem, port = folder / "broker.pem", free_port()
    pem.write_text(trusted.with_suffix(".key").read_text() + trusted.read_text())
    with LocalKafka(
        folder,
        f"--tls-port={port}",
        f"--tls-pem={pem}",
        f"--scram=worker:{PASSWORD}",
        "--set=authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "--set=super.users=User:ANONYMOUS",
    ) as kafka:
        yield Secured(Broker(kafka.address), f"127.0.0.1:{port}", trusted, untrusted)


@pytest.fixture
def pipeline(secured, tmp_path):
    with closing(Pipeline(secured.broker, tmp_path)) as pipeline:
        pipeline.add_input(partitions=2)
        yield pipeline


def allow_the_documented(secured, pipeline, *, but: ResourceType | None = None) -> None:
    read, write, configs = AclOperation.READ, AclOperation.WRITE, AclOperation.DESCRIBE_CONFIGS
    for kind, prefix, *operations in [
        (ResourceType.TOPIC, pipeline.input, read, configs),
        (ResourceType.TOPIC, pipeline.output, write, configs),
        (ResourceType.TOPIC, pipeline.state, read, write, configs),
        (ResourceType.GROUP, pipeline.group, read),
        (ResourceType.TRANSACTIONAL_ID, f"{pipeline.group}.", write),
    ]:
        if kind != but:
            secured.allow(kind, prefix, *operations)


def allow_creating(secured, pipeline) -> None:
    for prefix in (pipeline.output, pipeline.state):
        secured.allow(ResourceType.TOPIC, prefix, AclOperation.CREATE)


def test_worker_runs_over_tls_with_scram_and_says_which_topics_it_may_not_create(
    secured, pipeline, tmp_path
):
    allow_the_documented(secured, pipeline)
    pipeline.send(Fleet().records(500))
    (tmp_path / "password").write_text(f"{PASSWORD}\n")
    environment = os.environ | {"SWCPD_KAFKA_SASL_PASSWORD_FILE": str(tmp_path / "password")}
    worker = pipeline.start(*secured.flags(), env=environment)
    message = worker.wait_for_line("not_allowed")["message"]
    assert f"--create --topic {pipeline.output}.notices" in message
    assert f"--topic {pipeline.state} --partitions 2 --config cleanup.policy=compact" in message

    allow_creating(secured, pipeline)
    pipeline.wait_until_committed(worker.wait_until_ready())
    pages = [worker.get(path)[1] for path in ("/", "/metrics", "/readyz")]
    worker.stop()
    assert PASSWORD not in str([pages, worker.log])
    pipeline.assert_exact()

    secured.allow(ResourceType.TOPIC, pipeline.output, AclOperation.READ, pattern=LITERAL)
    flags = [*secured.flags(), f"--output-topic={pipeline.output}", "--until-end", "--json"]
    assert len(swcpd("tail", *flags, env=environment).stdout.splitlines()) == len(pipeline.events())


@pytest.mark.parametrize("cause", ["login_refused", "tls_failed"])
def test_wrong_password_or_untrusted_certificate_gives_one_clear_line(secured, pipeline, cause):
    password, certificate, advice = {
        "login_refused": ("not-the-password", secured.trusted, "sasl.password"),
        "tls_failed": (PASSWORD, secured.untrusted, "ssl.ca.location"),
    }[cause]
    flags = [*secured.flags(certificate), f"-Xsasl.password={password}"]
    worker = pipeline.start(*flags)
    assert advice in worker.wait_for_line(cause)["message"]
    one_off = pipeline.start(*flags, "--until-end")
    assert one_off.wait() == 1
    status, page = worker.get("/readyz")
    assert (status, advice in page) == (503, True)
    worker.stop()
    assert [len(worker.errors()), len(one_off.errors())] == [1, 1]
    assert password not in str([page, worker.log, one_off.log])


@pytest.mark.parametrize(
    ("withheld", "named"),
    [(ResourceType.GROUP, "group"), (ResourceType.TRANSACTIONAL_ID, "transactional id")],
)
def test_missing_permission_is_named(secured, pipeline, withheld, named):
    allow_the_documented(secured, pipeline, but=withheld)
    allow_creating(secured, pipeline)
    worker = pipeline.start(*secured.flags(), f"-Xsasl.password={PASSWORD}", "--until-end")
    assert worker.wait() == 1
    [line] = worker.errors()
    assert named in line["event"]


def test_worker_that_may_not_write_incidents_stops_and_loses_none(secured, pipeline):
    incidents = f"{pipeline.output}.incidents"
    allow_the_documented(secured, pipeline)
    allow_creating(secured, pipeline)
    denial = {"pattern": LITERAL, "allow": AclPermissionType.DENY}
    secured.allow(ResourceType.TOPIC, incidents, AclOperation.WRITE, **denial)
    pipeline.send(Fleet().records(FIRST_INCIDENTS))
    flags = [*secured.flags(), f"-Xsasl.password={PASSWORD}"]
    worker = pipeline.start(*flags, "--until-end")
    assert worker.wait() == 1 and "grant Write" in worker.errors()[0]["event"]
    secured.lift_denial(incidents, AclOperation.WRITE)
    pipeline.run_to_end(*flags)
    pipeline.assert_exact()
