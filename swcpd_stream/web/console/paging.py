"""Decide which alerts fire: one for each open group, and one for each open incident outside.

Alertmanager knows an alert by its labels, and pages again for new ones. So the labels of an alert
change only when its severity rises.
"""

import sqlite3
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from urllib.parse import quote

from swcpd_stream.web.console.database import SECOND, SEVERITIES

INCIDENT_ALERT, GROUP_ALERT = "SwcpdIncident", "SwcpdFleetIncident"
STALE = 3600 * SECOND  # A message about readings this old comes from a worker that is catching up.
COMPANY_WAITS, MOST_WAITS = 3, 20  # In units of `page_after`.
COMPANY_READINGS = 2
JUDGED_WITHIN = 60 * SECOND  # After that, an incident pages even if it may be in a group.
NAMED_DEVICES = 10


@dataclass(frozen=True)
class Alert:
    labels: Mapping[str, str]
    annotations: Mapping[str, str]
    began: int

    @property
    def key(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.labels.items())

    @property
    def subject(self) -> tuple[str, str]:
        """The alert's name, and the id of its incident or group."""
        return self.labels["alertname"], self.annotations.get("incident", "")


@dataclass(frozen=True)
class Policy:
    url: str  # The console's.
    wait: int
    labels: Mapping[str, str]

    def plan(
        self, db: sqlite3.Connection, raised: list[Alert], now: int
    ) -> tuple[list[Alert], list[Alert]]:
        """The alerts that must fire, and those of `raised`, which fire now, that must not."""
        backlog = _last_stale_arrival(db)
        earlier = {alert.subject: alert for alert in raised}
        firing: dict[frozenset[tuple[str, str]], Alert] = {}

        def consider(alert: Alert, due: float) -> bool:
            before = earlier.get(alert.subject)
            if before is None and now < due:
                return False
            if before and before.labels.get("severity") == alert.labels["severity"]:
                alert = replace(alert, labels={**before.labels, **self.labels})
            firing.setdefault(alert.key, alert)  # Of two with the same labels, the worse.
            return True

        for group, alert, due in self._groups(db, backlog):
            if not consider(alert, due):
                # Members that have paged stay up until the group takes their place.
                for member, _ in self._incidents(db, group, backlog, now):
                    consider(member, float("inf"))
        for alert, due in self._incidents(db, None, backlog, now):
            consider(alert, due)
        resolved = [_with_ending(db, alert) for alert in raised if alert.key not in firing]
        return list(firing.values()), resolved

    def _groups(self, db: sqlite3.Connection, backlog: int) -> Iterator[tuple[str, Alert, int]]:
        for group, feature, formed, began, severity, devices, still in db.execute(
            "SELECT id, feature, formed, began, severity, devices, open_devices FROM groups"
            " WHERE open_devices"
        ).fetchall():
            worst = db.execute(
                "SELECT device, summary FROM entries WHERE cause = ? AND open = 1"
                " ORDER BY severity DESC, score DESC LIMIT ?",
                (group, NAMED_DEVICES),
            ).fetchall()
            names = ", ".join(dict.fromkeys(device for device, _ in worst))
            more = f" and {still - len(worst):,} more" if still > len(worst) else ""
            labels = {"feature": feature, "severity": SEVERITIES[severity], "group": group}
            annotations = {
                "summary": summarise_group(feature, devices, still),
                "description": f"{names}{more}. The worst is {worst[0][0]}: {worst[0][1]}",
            }
            alert = self._alert(GROUP_ALERT, group, "groups", labels, annotations, began)
            yield group, alert, self._due(formed, began, backlog)

    def _incidents(
        self, db: sqlite3.Connection, group: str | None, backlog: int, now: int
    ) -> Iterator[tuple[Alert, int]]:
        """The open ones of a group, or of none, worst first, each with the time when it is due."""
        cursor = db.cursor()
        cursor.row_factory = sqlite3.Row
        for row in cursor.execute(
            """SELECT *, EXISTS (
                SELECT 1 FROM blames WHERE entry = number AND NOT +judged
            ) AS unjudged FROM entries INDEXED BY still_open
            WHERE open AND kind = 'incident' AND cause IS ? ORDER BY severity DESC, score DESC""",
            (group,),
        ).fetchall():
            labels = {
                "device": row["device"],
                "feature": row["feature"],
                "severity": SEVERITIES[row["severity"]],
            }
            annotations = {"summary": row["summary"]}
            alert = self._alert(
                INCIDENT_ALERT, row["incident"], "incidents", labels, annotations, row["began"]
            )
            yield alert, self._incident_due(row, backlog, now)

    def _incident_due(self, row: sqlite3.Row, backlog: int, now: int) -> int:
        arrived, detected = row["arrived"], row["detected"] or row["arrived"]
        company = 0
        if row["gathering"]:
            # Slow devices report a common cause one by one, over several of their readings.
            slowly = detected + COMPANY_READINGS * row["pace"]
            company = max(arrived + COMPANY_WAITS * self.wait, slowly)
        due = self._due(arrived, detected, backlog, company)
        return max(due, now + 1) if row["unjudged"] and now < arrived + JUDGED_WITHIN else due

    def _due(self, arrived: int, happened: int, backlog: int, at_least: int = 0) -> int:
        """`backlog` is when a stale message last came. While they come, an end may follow."""
        since = max(arrived, backlog) if arrived - happened > STALE else arrived
        return min(max(since + self.wait, at_least), arrived + MOST_WAITS * self.wait)

    def _alert(
        self,
        name: str,
        identity: str,
        page: str,
        labels: Mapping[str, str],
        annotations: Mapping[str, str],
        began: int,
    ) -> Alert:
        url = f"{self.url}/{page}/{quote(identity, safe='')}"
        return Alert(
            {"alertname": name, **labels, **self.labels},
            {**annotations, "incident": identity, "url": url},
            began,
        )

    def recognise(self, db: sqlite3.Connection, alert: Alert) -> Alert | None:
        """An alert that Alertmanager holds, if this console or one before it raised it."""
        name, identity = alert.subject
        known = db.execute("SELECT cause FROM entries WHERE incident = ?", (identity,)).fetchone()
        is_group = db.execute("SELECT 1 FROM groups WHERE id = ?", (identity,)).fetchone()
        if not (known or is_group) or any(
            alert.labels.get(label, value) != value for label, value in self.labels.items()
        ):
            return None
        if name == GROUP_ALERT and not is_group and known[0]:
            # A rebuilt database sees a group whole, and may name it after another member.
            return replace(alert, annotations={**alert.annotations, "incident": known[0]})
        return alert


def summarise_group(feature: str, devices: int, still_open: int) -> str:
    """
    >>> summarise_group("voltage", 40, 3)
    'voltage left its normal on 40 devices at about the same time, and is still out on 3'
    """
    sentence = f"{feature} left its normal on {devices:,} devices at about the same time"
    if 0 < still_open < devices:
        return f"{sentence}, and is still out on {still_open:,}"
    return sentence


def _last_stale_arrival(db: sqlite3.Connection) -> int:
    query = """SELECT coalesce(max(arrived), 0) FROM (
        SELECT arrived, detected FROM entries ORDER BY number DESC LIMIT 1000
    ) WHERE arrived - detected > ?"""
    return int(db.execute(query, (STALE,)).fetchone()[0])


def _with_ending(db: sqlite3.Connection, alert: Alert) -> Alert:
    """The resolved page says why, for it does not always mean that all is well."""
    name, identity = alert.subject
    if name == GROUP_ALERT:
        query = "SELECT open_devices, NULL, NULL FROM groups WHERE id = ?"
    else:
        query = "SELECT open, cause, reason FROM entries WHERE incident = ?"
    is_open, group, outcome = db.execute(query, (identity,)).fetchone() or (False, None, None)
    if not is_open:
        ending = outcome or "ended"
    else:
        ending = "still open, as part of a group" if group else "still open, under another alert"
    return replace(alert, annotations={**alert.annotations, "ending": ending})
