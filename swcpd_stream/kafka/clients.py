"""Kafka clients, made from the user's properties and our own."""

import difflib
import os
import re
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import structlog
from confluent_kafka import Consumer, KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.settings.model import KafkaSettings

Client = TypeVar("Client", Consumer, Producer, AdminClient)
Properties = Mapping[str, object]

# The guarantee rests on these, so another value is refused and not silently overridden.
RESERVED = {
    "auto.offset.reset": "use --from",
    "enable.auto.commit": "offsets are committed with the events",
    "enable.partition.eof": "the end of a partition must be reported",
    "group.id": "use --group",
    "isolation.level": "aborted records must stay unread",
    "partition.assignment.strategy": "a partition must stay where its devices are",
    "transactional.id": "use --worker-id",
}
SECRET_NAME = re.compile(r"password|secret|passphrase|token$|jaas|\.key\.pem|oauthbearer\.config")
COMMON: Properties = {
    "client.id": "swcpd",
    "allow.auto.create.topics": False,
    "reconnect.backoff.max.ms": 2000,
    "socket.keepalive.enable": True,
    "socket.nagle.disable": True,
    "topic.metadata.refresh.interval.ms": 30_000,  # How soon added partitions are read.
}
CONSUMER: Properties = {
    "auto.offset.reset": "error",
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "isolation.level": "read_committed",
}
# The client does not list its properties. These are the ones that users set, to suggest from.
USUAL_PROPERTIES = re.split(
    r"\s+",
    """acks batch.num.messages batch.size bootstrap.servers broker.address.family check.crcs
    client.dns.lookup client.id client.rack compression.level compression.type
    connections.max.idle.ms debug delivery.timeout.ms enable.idempotence
    enable.ssl.certificate.verification fetch.max.bytes fetch.min.bytes fetch.wait.max.ms
    group.instance.id group.protocol group.remote.assignor heartbeat.interval.ms linger.ms
    max.in.flight max.partition.fetch.bytes max.poll.interval.ms message.max.bytes
    message.timeout.ms metadata.max.age.ms partitioner queue.buffering.max.kbytes
    queue.buffering.max.messages queued.max.messages.kbytes queued.min.messages
    receive.message.max.bytes reconnect.backoff.max.ms reconnect.backoff.ms request.timeout.ms
    retries retry.backoff.ms sasl.kerberos.keytab sasl.kerberos.kinit.cmd sasl.kerberos.principal
    sasl.kerberos.service.name sasl.mechanism sasl.oauthbearer.client.id
    sasl.oauthbearer.client.secret sasl.oauthbearer.config sasl.oauthbearer.extensions
    sasl.oauthbearer.method sasl.oauthbearer.scope sasl.oauthbearer.token.endpoint.url
    sasl.password sasl.username security.protocol session.timeout.ms
    socket.connection.setup.timeout.ms socket.keepalive.enable socket.timeout.ms ssl.ca.location
    ssl.ca.pem ssl.certificate.location ssl.certificate.pem ssl.cipher.suites ssl.crl.location
    ssl.endpoint.identification.algorithm ssl.key.location ssl.key.password ssl.key.pem
    ssl.keystore.location ssl.keystore.password topic.metadata.refresh.interval.ms
    transaction.timeout.ms""",
)

MSK_MECHANISM = "AWS_MSK_IAM"  # As Java's clients spell it.
MSK_RETRY_SECONDS = 15.0

_MECHANISM_KEYS = ("sasl.mechanism", "sasl.mechanisms")
_REGION_IN_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


log = structlog.get_logger()


def make_admin(kafka: KafkaSettings, on_error: Callable[[KafkaError], None]) -> AdminClient:
    return _make(AdminClient, kafka, {}, {"error_cb": on_error})


def make_consumer(
    kafka: KafkaSettings, defaults: Properties, fixed: Properties | None = None
) -> Consumer:
    """The user's properties win over `defaults` and lose to `fixed`."""
    return _make(Consumer, kafka, defaults, {**CONSUMER, "group.id": kafka.group, **(fixed or {})})


def make_producer(
    kafka: KafkaSettings, defaults: Properties, fixed: Properties | None = None
) -> Producer:
    # Java's partitioner, so that a device lands where other producers put it.
    basics = {"partitioner": "murmur2_random", "enable.idempotence": True}
    return _make(Producer, kafka, {**basics, **defaults}, fixed or {})


def describe_error(error: KafkaError, kafka: KafkaSettings) -> str:
    """The client's own words, without its timings and without any secret."""
    text = re.sub(r" \(after \d+ms in state .*\)$", "", error.str() or error.name())
    for name, value in kafka.client.items():
        if value and SECRET_NAME.search(name):
            text = text.replace(value, "***")
    return text


def is_forbidden(error: KafkaError) -> bool:
    return error.name().endswith("_AUTHORIZATION_FAILED")


def _make(
    kind: type[Client], kafka: KafkaSettings, defaults: Properties, fixed: Properties
) -> Client:
    for name, advice in RESERVED.items():
        if name in kafka.client and kafka.client[name].lower() != str(CONSUMER.get(name)).lower():
            raise FixSettingsError(f"the Kafka client property {name} cannot be set: {advice}")
    # The client repeats each failure many times a second. `Cluster` reports it once.
    # A fatal error passes any level, so its line goes to a queue that nobody reads.
    quiet = {} if "debug" in kafka.client else {"log_level": 0, "log.queue": True}
    properties: dict[str, Any] = {
        "bootstrap.servers": kafka.bootstrap_servers,
        **COMMON,
        **quiet,
        **defaults,
        **with_iam(kafka),
        **fixed,
    }
    try:
        return kind(properties)
    except KafkaException as error:
        cause = describe_error(error.args[0], kafka)
    except (TypeError, ValueError, AttributeError) as error:
        cause = str(error)
    cause += _advice(cause)
    raise FixSettingsError(f"a Kafka client property (-X or [kafka]) is wrong: {cause}")


def _advice(cause: str) -> str:
    if "No provider for SASL mechanism GSSAPI" in cause:
        return (
            "; set sasl.mechanism, whose default is GSSAPI. "
            "Kerberos itself needs confluent-kafka built from source"
        )
    unknown = re.search(r'No such configuration property: "(.*)"', cause)
    close = unknown and difflib.get_close_matches(unknown[1].lower(), USUAL_PROPERTIES, 1, 0.7)
    return f"; the nearest is {close[0]}" if close else ""


def with_iam(kafka: KafkaSettings) -> dict[str, object]:
    """The user's client properties, with a signer in place of MSK's IAM, a kind of bearer token."""
    given: dict[str, object] = dict(kafka.client)
    if not any(str(given.get(key)).upper() == MSK_MECHANISM for key in _MECHANISM_KEYS):
        return given
    others = {key: value for key, value in given.items() if key not in _MECHANISM_KEYS}
    signing = {"sasl.mechanism": "OAUTHBEARER", "oauth_cb": _Signer(_region(kafka)).renew}
    return {"security.protocol": "SASL_SSL", **others, **signing}


def _region(kafka: KafkaSettings) -> str:
    if found := _REGION_IN_HOST.search(kafka.bootstrap_servers):
        return found[1]
    if region := os.environ.get("AWS_REGION") or os.environ.get("AWS_DEFAULT_REGION"):
        return region
    raise FixSettingsError(f"{MSK_MECHANISM} needs the cluster's region; set AWS_REGION")


class _Signer:
    """Signs with the credentials that AWS's libraries find: variables, a profile or a role."""

    def __init__(self, region: str) -> None:
        try:
            from aws_msk_iam_sasl_signer import MSKAuthTokenProvider
        except ImportError:
            raise FixSettingsError(
                f"{MSK_MECHANISM} needs an extra: pip install 'swcpd-stream[msk]'"
            ) from None
        self._sign, self._region = MSKAuthTokenProvider.generate_auth_token, region
        self._token = ""
        try:  # Here, for the client would report only that no token came.
            self._fresh()
        except Exception as error:
            raise StopError(
                f"cannot sign in to MSK ({type(error).__name__}); give this process AWS "
                "credentials, as in AWS_PROFILE, or a role"
            ) from None

    def renew(self, config: str | None) -> tuple[str, float]:
        """A token and its end in seconds. The client calls this on a thread of its own."""
        try:
            return self._fresh()
        except Exception as error:  # The old token may still hold, and is soon asked for again.
            log.warning("msk_token_failed", cause=type(error).__name__)
            return self._token, time.time() + MSK_RETRY_SECONDS

    def _fresh(self) -> tuple[str, float]:
        self._token, milliseconds = self._sign(self._region)
        return self._token, milliseconds / 1000
