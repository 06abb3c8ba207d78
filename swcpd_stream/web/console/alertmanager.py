"""Keep the alerts of one Alertmanager as the database says, through its v2 API."""

import base64
import contextlib
import http.client
import sqlite3
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Mapping
from datetime import datetime
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, Literal
from urllib.parse import unquote, urlencode, urlsplit

import msgspec
import structlog

from swcpd_stream.errors import RetryLaterError
from swcpd_stream.events import format_time
from swcpd_stream.monitor.clock import DAY, SECOND
from swcpd_stream.web.console.database import is_corruption, reading, wall_time
from swcpd_stream.web.console.ingest import Progress
from swcpd_stream.web.console.paging import ALERTS, OUTPUT, Alert, Policy

TURN_SECONDS = 1.0
TIMEOUT_SECONDS = 10
REPEAT = 30 * SECOND  # Alertmanager forgets its alerts when it restarts.
REPEAT_RESOLVED_FOR = 300 * SECOND  # As its API asks of clients.
# Of an alert that is not repeated. A console that is down over a weekend must resolve nothing.
LIFE = 7 * DAY
ASK_MUTED = 5 * SECOND
BATCH = 500

Muted = Literal["silenced", "inhibited"]

log = structlog.get_logger()


class _Status(msgspec.Struct, rename="camel"):
    silenced_by: list[str]
    inhibited_by: list[str]


class _Held(msgspec.Struct, rename="camel"):
    status: _Status
    labels: dict[str, str]
    annotations: dict[str, str]
    starts_at: datetime
    fingerprint: str

    @property
    def alert(self) -> Alert:
        return Alert(self.labels, self.annotations, int(self.starts_at.timestamp() * SECOND))


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow with a GET, which succeeds and delivers nothing."""

    def redirect_request(self, *arguments: object, **named: object) -> None:
        return None


class Alertmanager:
    """Each call raises RetryLaterError."""

    def __init__(self, url: str, clock: Callable[[], int] = wall_time) -> None:
        parts = urlsplit(url)
        login, _, host = parts.netloc.rpartition("@")
        path = parts.path.removesuffix("/alerts").removesuffix("/api/v2")
        self.name = f"{parts.scheme}://{host}{path}"  # Without the password.
        self._headers = {"Content-Type": "application/json"}
        if login:
            token = base64.b64encode(unquote(login).encode()).decode()
            self._headers["Authorization"] = f"Basic {token}"
        self._opener = urllib.request.build_opener(_NoRedirects)
        self._clock = clock
        self._ahead = 0

    def held(self, *, only_muted: bool = False) -> list[_Held]:
        """The alerts with our names."""
        choice = {"filter": f'alertname=~"{"|".join(ALERTS)}"', "active": not only_muted}
        try:
            return msgspec.json.decode(self._call(f"?{urlencode(choice)}"), type=list[_Held])
        except ValueError:
            raise RetryLaterError("it does not answer as an Alertmanager does") from None

    def post(self, firing: list[Alert], resolved: list[Alert]) -> None:
        # By its own clock: an end that it takes for the future loses to the later end before.
        now = self._clock() + self._ahead
        alerts = [_as_json(alert, now, now + LIFE) for alert in firing]
        alerts += [_as_json(alert, now, now - SECOND) for alert in resolved]
        for start in range(0, max(len(alerts), 1), BATCH):
            self._call("", msgspec.json.encode(alerts[start : start + BATCH]))

    def _call(self, query: str, body: bytes | None = None) -> bytes:
        request = urllib.request.Request(f"{self.name}/api/v2/alerts{query}", body, self._headers)
        try:
            with self._opener.open(request, timeout=TIMEOUT_SECONDS) as response:
                answer: bytes = response.read()
        except urllib.error.HTTPError as error:
            with error, contextlib.suppress(OSError, http.client.HTTPException):
                if error.code in (400, 422):
                    error.msg += ": " + error.read(200).decode(errors="replace").strip()
            raise RetryLaterError(f"it answered {error.code} {error.msg}") from None
        except (OSError, http.client.HTTPException) as error:
            cause = getattr(error, "reason", error)
            raise RetryLaterError(str(getattr(cause, "strerror", None) or cause)) from None
        with contextlib.suppress(ValueError):
            theirs = parsedate_to_datetime(response.headers.get("Date", ""))
            self._ahead = int(theirs.timestamp()) * SECOND - self._clock()
        return answer


class Pager:
    """Pages through one Alertmanager, on a thread of its own, so that it can hold up nothing."""

    def __init__(
        self,
        url: str,
        database: Path,
        policy: Policy,
        progress: Progress,
        clock: Callable[[], int] = wall_time,
    ) -> None:
        self._alertmanager = Alertmanager(url, clock)
        self.name = self._alertmanager.name
        self.trouble: str | None = None
        self.troubled_since: int | None = None
        self.muted: dict[str, Muted] = {}  # By what the alert is about, as `Alert.subject` has it.
        self._database, self._policy, self._clock = database, policy, clock
        self._progress = progress
        self._asked_muted = 0
        self._shadowed: set[object] = set()
        self._raised: dict[object, Alert] = {}  # These may be firing.
        self._resolved: dict[object, tuple[Alert, int]] = {}  # With when it first took them.
        self._has_recognised = False
        self._repeated: int | None = None

    @property
    def firing(self) -> int:
        return len(self._raised)

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            began = time.thread_time()
            self.turn()
            # With very many alerts, the pages must still get most of the interpreter's time.
            stop.wait(max(TURN_SECONDS, 10 * (time.thread_time() - began)))

    def turn(self) -> None:
        """Until the database is informed of all history, it only keeps up what was raised."""
        try:
            self._update()
        except (RetryLaterError, sqlite3.OperationalError) as error:
            if str(error) != self.trouble:
                log.warning("paging_failed", alertmanager=self.name, cause=str(error))
            self.troubled_since = self.troubled_since or self._clock()
            self.trouble, self._repeated, self.muted = str(error), None, {}
        except sqlite3.DatabaseError as error:
            if not is_corruption(error):
                raise
            self._progress.corruption = str(error)
        else:
            if self.trouble:
                log.info("paging_works_again", alertmanager=self.name)
            self.trouble = self.troubled_since = None

    def _update(self) -> None:
        now, was_informed, gaps = self._clock(), self._progress.is_informed, self._progress.gaps
        repeat = self._repeated is None or not 0 <= now - self._repeated < REPEAT
        self._has_recognised &= was_informed
        # Alertmanager is the record of what was raised: it outlives this process and its database.
        if not self._has_recognised and (was_informed or repeat):
            self._recognise()
            self._has_recognised = was_informed
        firing, resolved = list(self._raised.values()), list[Alert]()
        if was_informed:
            with reading(self._database) as db:
                firing, resolved = self._policy.plan(db, firing, now, gaps, self._shadowed)
            if not self._progress.is_informed:  # That was an empty new database.
                return
        news = [alert for alert in firing if repeat or self._raised.get(alert.key) != alert]
        for alert in news:
            # A request that times out may still have arrived.
            self._raised[alert.key] = alert
            self._resolved.pop(alert.key, None)
        again = [alert for alert, _ in self._resolved.values() if repeat]
        if repeat or news or resolved:
            self._alertmanager.post(news, resolved + again)
        for alert in resolved:
            del self._raised[alert.key]
            self._resolved[alert.key] = (alert, now)
        if repeat:
            self._repeated = now
            self._resolved = {
                key: one
                for key, one in self._resolved.items()
                if now < one[1] + REPEAT_RESOLVED_FOR
            }
        if news or not 0 <= now - self._asked_muted < ASK_MUTED:
            self._asked_muted = now
            self._ask_muted()

    def _ask_muted(self) -> None:
        held = self._alertmanager.held(only_muted=True) if self._raised else []
        own: dict[object, _Status] = {
            key: one.status for one in held if (key := one.alert.key) in self._raised
        }
        self.muted = {
            self._raised[key].subject[1]: "silenced" if status.silenced_by else "inhibited"
            for key, status in own.items()
            if status.silenced_by or status.inhibited_by
        }
        warnings = {
            key: status.inhibited_by
            for key, status in own.items()
            if status.inhibited_by and self._raised[key].labels["severity"] == "warning"
        }
        sources = (
            {one.fingerprint: one.labels for one in self._alertmanager.held()} if warnings else {}
        )
        self._shadowed = {
            key
            for key, by in warnings.items()
            if any(_shadows(sources.get(one, {}), self._raised[key].labels) for one in by)
        }

    def _recognise(self) -> None:
        held = self._alertmanager.held()
        with reading(self._database) as db:
            ours = (self._policy.recognise(db, one.alert) for one in held)
            self._raised |= {alert.key: alert for alert in ours if alert}


def _shadows(source: Mapping[str, str], target: Mapping[str, str]) -> bool:
    """Whether an inhibition goes by the alerts' name, and is not about one device or group."""
    is_apart = any(source.get(name) != target.get(name) for name in ("device", "group", OUTPUT))
    return is_apart and source.get("alertname") == target["alertname"]


def _as_json(alert: Alert, now: int, ends: int) -> dict[str, Any]:
    # A device's clock may be ahead or unset, and an alert may not end before it starts.
    starts = alert.began if 0 < alert.began < now - SECOND else now - SECOND
    return {
        "labels": alert.labels,
        "annotations": alert.annotations,
        "startsAt": format_time(starts),
        "endsAt": format_time(ends),
        "generatorURL": alert.annotations.get("url", ""),
    }
