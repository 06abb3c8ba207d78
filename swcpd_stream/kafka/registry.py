"""Schemas by id, from the REST interface of a Confluent-compatible Schema Registry."""

import base64
import json
import time
from collections.abc import Callable
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlsplit
from urllib.request import Request, urlopen

from swcpd_stream.errors import DeadLetterError, FixSettingsError, RetryLaterError
from swcpd_stream.readings.cache import Cache
from swcpd_stream.settings.model import KafkaSettings

TIMEOUT = 3.0  # Seconds. The worker polls nothing while it waits.
UNKNOWN_FOR = 10.0  # Seconds. A flood of records with one bad id must not flood the registry.
_LARGEST_ANSWER = 8 * 2**20
_MOST_REFERENCES = 200
_NOT_FOUND = (40401, 40402, 40403)  # The registry's codes for a subject, a version and a schema.


def schema_lookup(kafka: KafkaSettings) -> Callable[[int], str] | None:
    """None without a registry. The lookup raises RetryLaterError until the registry answers."""
    if not kafka.schema_registry:
        return None
    urls = kafka.schema_registry.split(",")
    return _Registry([_Server(url.strip(), kafka.schema_registry_auth) for url in urls]).schema


class _Server:
    def __init__(self, url: str, auth: str | None) -> None:
        try:
            parts = urlsplit(url)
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
        self._url = f"{parts.scheme}://{host}{quote(parts.path.rstrip('/'), safe='/%:')}"
        self._auth = auth or unquote(login)

    def get(self, path: str) -> dict[str, Any] | None:
        """The answer, or None where the registry says that there is no such thing."""
        request = Request(self._url + path, headers={"Accept": "application/json, */*"})
        if self._auth:
            token = base64.b64encode(self._auth.encode()).decode()
            request.add_unredirected_header("Authorization", f"Basic {token}")
        try:
            return self._answer(request)
        except (OSError, HTTPException) as error:
            cause = getattr(error, "reason", None) or type(error).__name__
            raise self._failure(f"does not answer ({cause})") from None

    def _answer(self, request: Request) -> dict[str, Any] | None:
        try:
            with urlopen(request, timeout=TIMEOUT) as response:
                answer = _parsed(response.read(_LARGEST_ANSWER))
        except HTTPError as error:
            with error:
                code = _parsed(error.read(_LARGEST_ANSWER)).get("error_code")
            if error.code == HTTPStatus.NOT_FOUND and code in _NOT_FOUND:
                return None
            if error.code in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
                raise self._failure("refuses the login; check schema_registry_auth") from None
            raise self._failure(f"answers with HTTP status {error.code}") from None
        if not isinstance(answer.get("schema"), str):
            raise self._failure("answers with no schema; check schema_registry")
        return answer

    def _failure(self, what: str) -> RetryLaterError:
        return RetryLaterError(f"the schema registry at {self._url} {what}")


def _parsed(body: bytes) -> dict[str, Any]:
    try:
        answer = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return answer if isinstance(answer, dict) else {}


class _Registry:
    def __init__(self, servers: list[_Server]) -> None:
        self._servers = servers
        self._known: Cache[int, str] = Cache(_LARGEST_ANSWER)
        self._unknown_until: Cache[int, float] = Cache(10_000)

    def schema(self, schema_id: int) -> str:
        if text := self._known.get(schema_id):
            return text
        if time.monotonic() >= (self._unknown_until.get(schema_id) or 0.0):
            if answer := self._get(f"/schemas/ids/{schema_id}"):
                text = self._with_references(answer)
                return self._known.keep(schema_id, text, len(text))
            self._unknown_until.keep(schema_id, time.monotonic() + UNKNOWN_FOR)
        raise DeadLetterError("unreadable", f"the registry knows no schema with id {schema_id}")

    def _get(self, path: str) -> dict[str, Any] | None:
        for server in self._servers[:-1]:
            try:
                return server.get(path)
            except RetryLaterError:
                continue
        return self._servers[-1].get(path)

    def _with_references(self, answer: dict[str, Any]) -> str:
        references = self._references(answer, set())
        if not references:
            return str(answer["schema"])
        return json.dumps({"references": references, "schema": answer["schema"]})

    def _references(self, answer: dict[str, Any], seen: set[str]) -> list[str]:
        """The schemas that one refers to, each after those that it needs."""
        texts = []
        for reference in answer.get("references") or ():
            subject = quote(reference["subject"], safe="")
            path = f"/subjects/{subject}/versions/{int(reference['version'])}?deleted=true"
            if path in seen:
                continue
            seen.add(path)
            if len(seen) > _MOST_REFERENCES or (inner := self._get(path)) is None:
                raise DeadLetterError("unreadable", f"cannot resolve the reference to {subject}")
            texts += [*self._references(inner, seen), inner["schema"]]
        return texts
