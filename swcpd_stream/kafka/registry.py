"""Schemas by id or GUID, from a Confluent-compatible Schema Registry."""

import ssl
import time
from collections.abc import Callable
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote, urlsplit

from swcpd_stream.errors import DeadLetterError, FixSettingsError, RetryLaterError
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.formats.base import Schema, SchemaLookup
from swcpd_stream.settings.model import KafkaSettings

TIMEOUT = 3.0  # Seconds. The worker polls nothing while it waits.
UNKNOWN_FOR = 10.0  # Seconds. A flood of records with one bad id must not flood the registry.
_CACHED_CHARACTERS = 8 * 2**20
_LARGEST_ID = 2**31 - 1  # A registry has no route for a larger one.
_MOST_REFERENCES = 200
_NOT_FOUND = (40401, 40402, 40403)  # The registry's codes for a subject, a version and a schema.
_LOGIN_SETTINGS = "schema_registry_auth, schema_registry_token or schema_registry_cert"


def schema_lookup(kafka: KafkaSettings) -> SchemaLookup | None:
    """None without a registry. The lookup raises RetryLaterError until the registry answers."""
    return _Registry(kafka).schema if kafka.schema_registry else None


def _configuration(kafka: KafkaSettings) -> dict[str, object]:
    """The client logs its URLs, so a login is taken out of them."""
    urls, logins = zip(*map(_split_login, (kafka.schema_registry or "").split(",")), strict=True)
    login = kafka.schema_registry_auth or next(filter(None, logins), None)
    token = (kafka.schema_registry_token or "").strip().removeprefix("Bearer ")
    if login and token:
        raise FixSettingsError("give the registry a login or schema_registry_token, not both")
    if not (token.isascii() and token.isprintable()):
        raise FixSettingsError("schema_registry_token must be one line of ASCII")
    if kafka.schema_registry_key and not kafka.schema_registry_cert:
        raise FixSettingsError("schema_registry_key needs schema_registry_cert")
    system = ssl.get_default_verify_paths()
    given = {
        "basic.auth.user.info": login and (login if ":" in login else f"{login}:"),
        "ssl.ca.location": kafka.schema_registry_ca or system.cafile or system.capath,
        "ssl.certificate.location": kafka.schema_registry_cert,
        "ssl.key.location": kafka.schema_registry_key,
        # Without a password, OpenSSL would ask for one on the terminal.
        "ssl.key.password": "" if kafka.schema_registry_cert else None,
    }
    if token:
        given |= {"bearer.auth.credentials.source": "STATIC_TOKEN", "bearer.auth.token": token}
        given |= {"bearer.auth.logical.cluster": "", "bearer.auth.identity.pool.id": ""}
    usual = {"url": ",".join(urls), "timeout": TIMEOUT, "max.retries": 0}
    return usual | {key: value for key, value in given.items() if value is not None}


def _split_login(url: str) -> tuple[str, str]:
    try:
        parts = urlsplit(url.strip())
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "@" in parts.path + parts.query + parts.fragment:
        # The value may hold a password, so it is not repeated.
        raise FixSettingsError(
            "schema_registry must be a URL such as https://registry:8081; "
            "put a password with special characters in schema_registry_auth"
        )
    login, _, host = parts.netloc.rpartition("@")
    return f"{parts.scheme}://{host}{parts.path}", unquote(login)


class _NoRouteError(RetryLaterError):
    """Status 404 without the registry's own code: the URL is wrong, or the registry is old."""


class _Registry:
    def __init__(self, kafka: KafkaSettings) -> None:
        from confluent_kafka.schema_registry import SchemaRegistryClient  # Slow to import.

        configuration = _configuration(kafka)
        try:
            self._client: Any = SchemaRegistryClient(configuration)
        except OSError as error:
            raise FixSettingsError(
                f"cannot use schema_registry_ca or schema_registry_cert: {error.strerror}; they "
                "must be PEM, with a key that has no password, there or in schema_registry_key"
            ) from None
        self._name = f"the schema registry at {configuration['url']}"
        self._known: Cache[int | str, Schema] = Cache(_CACHED_CHARACTERS)
        self._unknown_until: Cache[int | str, float] = Cache(10_000)

    def schema(self, name: int | str) -> Schema:
        if schema := self._known.get(name):
            return schema
        if time.monotonic() >= (self._unknown_until.get(name) or 0.0):
            if schema := self._fetch(name):
                size = len(schema.text) + sum(map(len, schema.references.values()))
                return self._known.keep(name, schema, size)
            self._unknown_until.keep(name, time.monotonic() + UNKNOWN_FOR)
        raise DeadLetterError("unreadable", f"the registry knows no schema with id {name}")

    def _fetch(self, name: int | str) -> Schema | None:
        if isinstance(name, int) and name > _LARGEST_ID:
            return None
        get = self._client.get_schema if isinstance(name, int) else self._client.get_schema_by_guid
        try:
            found = self._ask(get, name)
        except _NoRouteError:
            if isinstance(name, int):
                raise
            self._ask(self._client.get_schema, 0)  # If this route is there, it only lacks GUIDs.
            return None
        if found is None:
            return None
        kind, form = found.schema_type or "AVRO", None
        if kind == "PROTOBUF":  # Not asked for at once, for some registries refuse it for Avro.
            form = "serialized"
            found = self._ask(get, name, fmt=form) or found
        references = {} if kind == "JSON" else self._references(found, form, set())
        return Schema(found.schema_str, kind, references)

    def _references(self, schema: Any, form: str | None, seen: set[str]) -> dict[str, str]:
        """The schemas that one refers to, each after those that it needs."""
        texts: dict[str, str] = {}
        for one in schema.references or ():
            if one.name in seen:
                continue
            seen.add(one.name)
            asked = self._client.get_version, one.subject, one.version, True, form
            if len(seen) > _MOST_REFERENCES or (inner := self._ask(*asked)) is None:
                raise DeadLetterError(
                    "unreadable", f"cannot resolve the reference to {one.subject}"
                )
            texts |= self._references(inner, form, seen)
            texts[one.name] = inner.schema_str
        return texts

    def _ask(self, get: Callable[..., Any], *arguments: object, **options: object) -> Any:
        """The client's schema, or None where the registry says that there is no such thing."""
        from confluent_kafka.schema_registry.error import SchemaRegistryError

        self._client.clear_caches()  # It would answer in whichever format was asked for first.
        try:
            answer = get(*arguments, **options)
        except SchemaRegistryError as error:
            status = error.http_status_code
            if status == HTTPStatus.NOT_FOUND and error.error_code in _NOT_FOUND:
                return None
            if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                what = f"refuses the login; check {_LOGIN_SETTINGS}"
            else:
                what = f"answers with HTTP status {status}"
            failure = _NoRouteError if status == HTTPStatus.NOT_FOUND else RetryLaterError
            raise failure(f"{self._name} {what}") from None
        except Exception as error:  # The client passes on those of whichever HTTP library it has.
            cause = str(error)[:200] or type(error).__name__
            what = f"does not answer ({cause})"
            if "SSL" in cause:
                what = f"fails in TLS ({cause}); check schema_registry_ca and schema_registry_cert"
            raise RetryLaterError(f"{self._name} {what}") from None
        schema = getattr(answer, "schema", answer)  # A subject's version holds one.
        if not isinstance(schema.schema_str, str):
            raise RetryLaterError(f"{self._name} answers with no schema; check schema_registry")
        return schema
