"""A registry's token and client certificate, MSK's IAM, and client properties that are wrong."""

import base64
import json
import os
import shutil
import ssl
import subprocess
import sys

import pytest

from swcpd_stream.errors import FixSettingsError, RetryLaterError, StopError
from swcpd_stream.kafka.clients import USUAL_PROPERTIES, make_consumer, make_producer, with_iam
from swcpd_stream.kafka.membership import Membership
from swcpd_stream.kafka.registry import schema_lookup
from swcpd_stream.settings.model import KafkaSettings
from tests.support.kafka import unique, wait_for
from tests.support.registry import PUMP, Registry
from tests.support.tools import missing

IAM = {"sasl.mechanism": "AWS_MSK_IAM"}


def fetch(registry, **settings):
    given = {f"schema_registry_{key}": str(value) for key, value in settings.items()}
    lookup = schema_lookup(KafkaSettings(schema_registry=registry.url, **given))
    return json.loads(lookup(registry.register("pumps", PUMP)).text)


def certificate(folder, name):
    if not shutil.which("openssl"):
        missing("openssl")
    files = folder / f"{name}.crt", folder / f"{name}.key"
    command = ["openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
    command += ["-nodes", "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(
        [*command, "-out", files[0], "-keyout", files[1]], check=True, capture_output=True
    )
    return files


def test_bearer_token_works_and_appears_in_no_message():
    with Registry(token="s3cret") as registry:
        assert fetch(registry, token="s3cret") == PUMP
        with pytest.raises(RetryLaterError, match="schema_registry_token") as wrong:
            fetch(registry, token="s3cret2")
        with pytest.raises(FixSettingsError, match="one line") as broken:
            fetch(registry, token="s3cret\nmore")
    assert "s3cret" not in f"{wrong.value} {broken.value}"


def test_client_certificate_opens_a_registry_that_demands_one(tmp_path):
    server, (cert, key) = certificate(tmp_path, "server"), certificate(tmp_path, "client")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=cert)
    tls.load_cert_chain(*server)
    tls.verify_mode = ssl.CERT_REQUIRED
    with Registry(tls=tls) as registry:
        assert fetch(registry, ca=server[0], cert=cert, key=key) == PUMP
        with pytest.raises(RetryLaterError):
            fetch(registry, ca=server[0])
        with pytest.raises(RetryLaterError, match="schema_registry_ca"):
            fetch(registry, cert=cert, key=key)
        with pytest.raises(FixSettingsError, match="schema_registry_key"):
            fetch(registry, ca=server[0], cert=cert)


@pytest.fixture
def aws(monkeypatch, tmp_path):
    """Made-up credentials, and nowhere else for AWS's libraries to look."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "BOTO_"))]:
        monkeypatch.delenv(name)
    for name in (
        "AWS_CONFIG_FILE",
        "AWS_SHARED_CREDENTIALS_FILE",
        "AWS_CREDENTIAL_FILE",
        "BOTO_CONFIG",
    ):
        (tmp_path / name).touch()
        monkeypatch.setenv(name, str(tmp_path / name))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "made-up")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-too")
    return monkeypatch


def test_iam_token_is_signed_for_the_region_in_the_brokers_name(aws):
    servers = "b-1.plant.abc123.c2.kafka.eu-central-1.amazonaws.com:9098"
    properties = with_iam(KafkaSettings(bootstrap_servers=servers, client=IAM))  # No client.
    token, _ = properties.pop("oauth_cb")(None)
    signed = base64.urlsafe_b64decode(token + "==").decode()
    assert properties == {"security.protocol": "SASL_SSL", "sasl.mechanism": "OAUTHBEARER"}
    assert "made-up%2F" in signed and "eu-central-1%2Fkafka-cluster" in signed


def test_client_takes_the_token_and_a_failed_renewal_keeps_the_last(aws):
    aws.setenv("AWS_REGION", "eu-west-1")
    kafka = KafkaSettings(bootstrap_servers="", client=IAM)
    make_consumer(kafka, {}).close()  # It raises unless a token has come.
    renew = with_iam(kafka)["oauth_cb"]
    token, end = renew(None)
    aws.setattr(renew.__self__, "_sign", lambda region: 1 / 0)
    assert renew(None)[0] == token and renew(None)[1] < end


def test_what_iam_lacks_is_named(aws):
    kafka = KafkaSettings(bootstrap_servers="", client=IAM)
    with pytest.raises(FixSettingsError, match="AWS_REGION"):
        make_producer(kafka, {})
    aws.setenv("AWS_REGION", "eu-west-1")
    aws.setattr("aws_msk_iam_sasl_signer.MSKAuthTokenProvider.generate_auth_token", lambda _: 1 / 0)
    with pytest.raises(StopError, match="credentials"):
        make_producer(kafka, {})
    aws.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(FixSettingsError, match=r"swcpd-stream\[msk\]"):
        make_producer(kafka, {})


@pytest.mark.parametrize(
    ("client", "advice"),
    [
        ({"sesion.timeout.ms": "1"}, "the nearest is session.timeout.ms"),
        ({"SASL_USERNAME": "ann"}, "the nearest is sasl.username"),
        ({"group.protocol": "newest"}, "group.protocol"),
    ],
)
def test_wrong_client_property_gets_advice(client, advice):
    with pytest.raises(FixSettingsError, match=advice):
        make_consumer(KafkaSettings(bootstrap_servers="", client=client), {})


def test_only_properties_that_the_client_knows_are_suggested():
    for name in USUAL_PROPERTIES:
        with pytest.raises(FixSettingsError) as refused:
            make_consumer(KafkaSettings(bootstrap_servers="", client={name: "1", "zz": "1"}), {})
        assert f'No such configuration property: "{name}"' not in str(refused.value)


def test_group_protocol_in_capitals_is_the_classic_one(broker):
    assigned = []
    topic = broker.create_topic(unique("sensors"))
    client = {"group.protocol": "CLASSIC"}
    kafka = KafkaSettings(
        bootstrap_servers=broker.address, input_topic=(topic,), group=topic, client=client
    )
    membership = Membership(kafka, assigned.extend, print, print)
    membership.join([topic])
    wait_for(lambda: membership.poll() or assigned, "the partition")
    membership.leave()
    assert assigned == [(topic, 0)]
