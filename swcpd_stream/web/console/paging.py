"""Decide which alerts fire: for groups, incidents outside them, silence, and missing workers.

Alertmanager knows an alert by its labels, and pages again for new ones. So the labels of an alert
change only with its severity.
"""

import re
import sqlite3
from collections import Counter, defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from urllib.parse import quote

from swcpd_stream.events import format_time
from swcpd_stream.monitor.clock import HOUR, NEVER, SECOND
from swcpd_stream.settings.parsers import ALERT_LABELS
from swcpd_stream.text import listed
from swcpd_stream.web.console.database import fold, read_labels, select
from swcpd_stream.web.console.groups import shared_labels
from swcpd_stream.web.console.pipeline import Gap

ALERTS = ("SwcpdIncident", "SwcpdFleetIncident", "SwcpdSilent", "SwcpdNoWorker")
INCIDENT, GROUP, SILENT, NO_WORKER = ALERTS
STALE = HOUR  # A message about readings this old comes from a worker that is catching up.
COMPANY_WAITS, MOST_WAITS = 3, 20  # In units of `page_after`.
COMPANY_READINGS = 2
JUDGED_WITHIN = 60 * SECOND  # After that, an incident pages even if it may be in a group.
NAMED_DEVICES = 10
# Stock inhibit rules let any critical alert mute every warning of its name, though they are of
# different devices. A warning that is muted so is raised anew with this severity.
UNINHIBITED = "minor"
# Two fleets may share an Alertmanager, their devices' names and even their incidents' ids.
OUTPUT = "swcpd_output"


@dataclass(frozen=True)
class Alert:
    labels: Mapping[str, str]
    annotations: Mapping[str, str]
    began: int

    @property
    def key(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.labels.items())

    @property
    def is_critical(self) -> bool:
        return self.labels.get("severity") == "critical"

    @property
    def subject(self) -> tuple[str, str]:
        """The alert's name, and its incident's or group's id, its device, crowd or topic."""
        about = self.annotations.get("incident") or self.annotations.get("about", "")
        return self.labels["alertname"], about


# An alert, when it is due, and the ids under which it may have been raised before.
Candidate = tuple[Alert, int, Sequence[str]]


@dataclass(frozen=True)
class Policy:
    url: str  # The console's.
    wait: int
    labels: Mapping[str, str]
    warning: str = "warning"  # The label of that severity.

    def plan(
        self,
        db: sqlite3.Connection,
        raised: list[Alert],
        now: int,
        gaps: Sequence[Gap] | None = (),
        shadowed: Container[object] = (),
    ) -> tuple[list[Alert], list[Alert]]:
        """The alerts that must fire, and those of `raised`, which fire now, that must not.

        `gaps` is None while nothing is known of the workers. `shadowed` has the keys of the
        warnings that another device's critical alert inhibits.
        """
        backlog, output = _last_stale_arrival(db), _output(db)
        earlier = {alert.subject: alert for alert in raised}
        taken = {
            replace(one, labels={**one.labels, "severity": self.warning}).key
            if one.labels.get("severity") == UNINHIBITED
            else one.key
            for one in raised
        }
        firing: dict[frozenset[tuple[str, str]], Alert] = {}

        def consider(alert: Alert, due: int, others: Sequence[str]) -> bool:
            alert = replace(alert, labels={**alert.labels, **output})
            name, about = alert.subject
            before = next(filter(None, (earlier.get((name, i)) for i in (about, *others))), None)
            if before is None and now < due:
                return False
            if before and before.is_critical == alert.is_critical:
                escape = {"severity": UNINHIBITED} if before.key in shadowed else {}
                alert = replace(alert, labels={**before.labels, **self.labels, **escape})
            elif name == INCIDENT and (alert.key in firing or alert.key in taken):
                # A further fault of that feature, which would otherwise page nobody.
                alert = replace(alert, labels={**alert.labels, "incident": about})
            firing.setdefault(alert.key, alert)
            return True

        for crowd, members in (*self._groups(db, backlog, now), *self._silences(db, gaps or ())):
            # Members that have paged stay up until what holds them takes their place.
            if not consider(*crowd):
                for member, _, others in members:
                    consider(member, NEVER, others)
        for candidate in (*self._incidents(db, None, backlog, now), *self._no_workers(gaps or ())):
            consider(*candidate)
        paged = {None} | {one.subject[1] for one in firing.values() if one.subject[0] == GROUP}
        is_behind = gaps is None or any(gap.worker for gap in gaps)
        for alert in [alert for alert in raised if alert.key not in firing]:
            is_unknown = gaps is None and alert.subject[0] == NO_WORKER
            may_return = self._may_return(db, alert, now, is_behind)
            if is_unknown or may_return or _heir(db, alert) not in paged:
                firing[alert.key] = alert
        resolved = [_with_ending(db, alert) for alert in raised if alert.key not in firing]
        return list(firing.values()), resolved

    def recognise(self, db: sqlite3.Connection, alert: Alert) -> Alert | None:
        """An alert that Alertmanager holds, if this console or one before it raised it."""
        is_signed = OUTPUT in alert.labels  # Those of the last release are not.
        own = _output(db) if is_signed else self.labels
        if (is_signed and not own) or any(alert.labels.get(n, own[n]) != own[n] for n in own):
            return None
        name, about = alert.subject
        if name == NO_WORKER:
            row = db.execute("SELECT topic FROM partitions WHERE topic = ?", (about,)).fetchone()
        elif name == SILENT:
            device = alert.labels.get("device", about.split("-", 2)[-1])
            query = "SELECT iif(?, name, crowd) FROM devices WHERE folded = ? AND name = ?"
            row = db.execute(query, ("device" in alert.labels, fold(device), device)).fetchone()
        else:
            query = """SELECT id FROM groups WHERE id = ?1
                UNION ALL SELECT iif(?2, cause, incident) FROM entries WHERE incident = ?1"""
            row = db.execute(query, (about, name == GROUP)).fetchone()
        if not row:  # A rebuilt database may lack it, and nobody else would resolve it.
            return alert if is_signed else None
        # A rebuilt database sees a group or a crowd whole, and may name it after another member.
        field = "incident" if name in (INCIDENT, GROUP) else "about"
        return replace(alert, annotations={**alert.annotations, field: row[0] or about})

    def _groups(
        self, db: sqlite3.Connection, backlog: int, now: int
    ) -> Iterator[tuple[Candidate, Iterator[Candidate]]]:
        for row in select(db, "SELECT * FROM groups WHERE open_devices"):
            group, feature, still = row["id"], row["feature"], row["open_devices"]
            worst = db.execute(
                "SELECT device, summary FROM entries WHERE cause = ? AND open = 1"
                " ORDER BY severity DESC, score DESC LIMIT ?",
                (group, NAMED_DEVICES),
            ).fetchall()
            names = list(dict.fromkeys(device for device, _ in worst))
            more = f" and {still - len(names):,} more" if still > len(names) else ""
            alert = self._alert(
                {"alertname": GROUP, "feature": feature, "group": group},
                read_labels(row["labels"]),
                row["severity"],
                row["began"],
                f"groups/{quote(group, safe='')}",
                summary=summarise_group(feature, row["devices"], still),
                description=f"{', '.join(names)}{more}. The worst is {names[0]}: {worst[0][1]}",
                incident=group,
            )
            due = self._due(row["formed"], row["began"], backlog)
            yield (alert, due, ()), self._incidents(db, group, backlog, now)

    def _incidents(
        self, db: sqlite3.Connection, group: str | None, backlog: int, now: int
    ) -> Iterator[Candidate]:
        """The open ones of a group, or of none, worst first. Two of one fault are one."""
        faults = set()
        for row in select(
            db,
            """SELECT *, EXISTS (
                SELECT 1 FROM blames WHERE entry = coalesce(fault, number) AND NOT +judged
            ) AS unjudged FROM entries INDEXED BY still_open
            WHERE open AND kind = 'incident' AND cause IS ? ORDER BY severity DESC, score DESC""",
            group,
        ):
            severity, first, twins = row["severity"], row, []
            if (fault := row["fault"]) is not None:
                if fault in faults:
                    continue
                faults.add(fault)
                twins = select(db, "SELECT * FROM entries WHERE fault = ?", fault)
                # The milder one often ends a little later, which is no news.
                lately = [one for one in twins if one["open"] or one["published"] > now - HOUR]
                severity = max(one["severity"] for one in lately)
                first = next((one for one in twins if one["number"] == fault), row)
            alert = self._alert(
                {"alertname": INCIDENT, "device": row["device"], "feature": row["feature"]},
                read_labels(row["labels"]),
                severity,
                row["began"],
                f"incidents/{quote(row['incident'], safe='')}",
                summary=row["summary"],
                incident=row["incident"],
            )
            is_early = row["unjudged"] and now < first["arrived"] + JUDGED_WITHIN
            due = NEVER if is_early else self._incident_due(first, backlog)
            yield alert, due, [one["incident"] for one in twins]

    def _silences(
        self, db: sqlite3.Connection, gaps: Sequence[Gap]
    ) -> Iterator[tuple[Candidate, Iterator[Candidate]]]:
        behind = {(gap.topic, gap.partition) for gap in gaps if gap.worker}

        def due(row: sqlite3.Row) -> int:
            """A worker that is catching up tells of silences that ended long ago."""
            is_history = (row["topic"], row["partition"]) in behind
            return int(row["silent"] + (HOUR if is_history else COMPANY_WAITS * self.wait))

        def alone(row: sqlite3.Row) -> Candidate:
            name, since = row["name"], format_time(row["time"]) or "before any had a time"
            alert = self._alert(
                {"alertname": SILENT, "device": name},
                read_labels(row["labels"]),
                0,
                row["time"] or 0,
                f"device?name={quote(name, safe='')}",
                summary=f"no reading since {since}",
                about=name,
            )
            return alert, due(row), ()

        crowds = defaultdict(list)
        for row in select(db, "SELECT * FROM devices WHERE silent > 0 ORDER BY silent"):
            if row["crowd"]:
                crowds[row["crowd"]].append(row)
            else:
                yield alone(row), iter(())
        for crowd, rows in crowds.items():
            alert = self._alert(
                {"alertname": SILENT, "group": crowd},
                shared_labels(map(read_labels, {row["labels"] for row in rows})),
                0,
                min(row["time"] or 0 for row in rows),
                "devices?state=silent",
                summary=f"many devices fell silent together, and {len(rows):,} have not come back",
                description=listed([row["name"] for row in rows], NAMED_DEVICES),
                about=crowd,
            )
            yield (alert, due(rows[0]), ()), map(alone, rows)

    def _no_workers(self, gaps: Sequence[Gap]) -> Iterator[Candidate]:
        for topic in {gap.topic for gap in gaps if not gap.worker}:
            own = [gap for gap in gaps if gap.topic == topic and not gap.worker]
            numbers = listed([str(gap.partition) for gap in own], NAMED_DEVICES)
            alert = self._alert(
                {"alertname": NO_WORKER, "topic": topic},
                {},
                1,
                min(gap.since for gap in own),
                "",
                summary=f"no worker watches partition{'s' * (len(own) > 1)} {numbers} of {topic}",
                about=topic,
            )
            yield alert, 0, ()

    def _incident_due(self, row: sqlite3.Row, backlog: int) -> int:
        arrived, detected = row["arrived"], row["detected"] or row["arrived"]
        company = 0
        if row["gathering"]:
            # Slow devices report a common cause one by one, over several of their readings.
            slowly = detected + COMPANY_READINGS * row["pace"]
            company = max(arrived + COMPANY_WAITS * self.wait, slowly)
        return self._due(arrived, detected, backlog, company)

    def _due(self, arrived: int, happened: int, backlog: int, at_least: int = 0) -> int:
        """`backlog` is when a stale message last came. While they come, an end may follow."""
        since = max(arrived, backlog) if arrived - happened > STALE else arrived
        return min(max(since + self.wait, at_least), arrived + MOST_WAITS * self.wait)

    def _may_return(self, db: sqlite3.Connection, alert: Alert, now: int, is_behind: bool) -> bool:
        """After an offset reset an incident is lost, until the worker has read its way back."""
        name, about = alert.subject
        query = f"""SELECT 1 FROM entries e JOIN messages m ON m.number = latest
            WHERE {"cause" if name == GROUP else "incident"} = ?1
            AND reason = 'lost' AND NOT inferred AND stored > ?2 AND (stored > ?3 OR EXISTS (
                SELECT 1 FROM devices d
                WHERE d.folded = e.folded AND name = device AND time <= detected
            ))"""
        since = 0 if is_behind else now - HOUR
        return bool(db.execute(query, (about, since, now - self.wait)).fetchone())

    def _alert(
        self,
        own: Mapping[str, str],
        of_device: Mapping[str, str],
        severity: int,
        began: int,
        page: str,
        **annotations: str,
    ) -> Alert:
        labels = {**own, "severity": "critical" if severity else self.warning, **self.labels}
        for given, value in sorted(of_device.items()):
            name = re.sub(r"^_+|^(?=\d)", "_", re.sub(r"\W", "_", given, flags=re.ASCII)) or "_"
            while name in ALERT_LABELS or labels.get(name, value) != value:
                name = f"device_{name}"
            if value:
                labels[name] = value
        return Alert(labels, {**annotations, "url": f"{self.url}/{page}"}, began)


def summarise_group(feature: str, devices: int, still_open: int) -> str:
    """
    >>> summarise_group("voltage", 40, 3)
    'voltage left its normal on 40 devices at about the same time, and is still out on 3'
    """
    sentence = f"{feature} left its normal on {devices:,} devices at about the same time"
    if 0 < still_open < devices:
        return f"{sentence}, and is still out on {still_open:,}"
    return sentence


def _output(db: sqlite3.Connection) -> dict[str, str]:
    """The label of this fleet's alerts. Neither a broker's address nor a rebuild changes it."""
    query = "SELECT ?, topic || '@' || cluster FROM source WHERE cluster IS NOT NULL"
    return dict(db.execute(query, (OUTPUT,)))


def _last_stale_arrival(db: sqlite3.Connection) -> int:
    query = """SELECT coalesce(max(arrived), 0) FROM (
        SELECT arrived, detected FROM entries ORDER BY number DESC LIMIT 1000
    ) WHERE arrived - detected > ?"""
    return int(db.execute(query, (STALE,)).fetchone()[0])


def _heir(db: sqlite3.Connection, alert: Alert) -> str | None:
    """The open group into which this alert's group has been merged."""
    query = """SELECT id FROM entries JOIN groups ON id = cause
        WHERE incident = ?1 AND open_devices AND ?1 NOT IN (SELECT id FROM groups)"""
    name, about = alert.subject
    row = db.execute(query, (about,)).fetchone() if name == GROUP else None
    return row[0] if row else None


def _with_ending(db: sqlite3.Connection, alert: Alert) -> Alert:
    """The resolved page says why, for it does not always mean that all is well."""
    ending, summary = _ending(db, alert)
    kept = {name: text for name, text in alert.annotations.items() if name != "description"}
    return replace(alert, annotations=kept | {"ending": ending, "summary": summary})


def _ending(db: sqlite3.Connection, alert: Alert) -> tuple[str, str]:
    (name, about), feature = alert.subject, alert.labels.get("feature")
    if name == NO_WORKER:
        return "ended", f"no partition of {about} lacks a worker any more"
    if name == SILENT and "device" not in alert.labels:
        # A rebuilt database does not see a crowd in the last few of it.
        others = db.execute("SELECT 1 FROM devices WHERE silent > 0").fetchone()
        rest = ", unless under another alert" if others else ""
        return "ended", f"none of the devices that fell silent together is missed any more{rest}"
    if name == SILENT:
        query = "SELECT state, crowd FROM devices WHERE folded = ? AND name = ?"
        state, crowd = db.execute(query, (fold(about), about)).fetchone() or (None, None)
        if crowd:
            return "still open, as part of a group", "it is still silent, as many others are"
        sentences = {
            None: "it has not come back, and is now forgotten",
            "silent": "it is still silent, as it often is at this time",
            "paused": "it is paused",
        }
        return "ended", sentences.get(state, "readings are back")
    if _heir(db, alert):
        return "still open, under another alert", f"{feature} is still out, in a larger group"
    query = f"SELECT * FROM entries WHERE {'cause' if name == GROUP else 'incident'} = ?"
    rows = select(db, f"{query} ORDER BY open DESC, severity DESC", about)
    if rows and rows[0]["open"]:
        if name == INCIDENT and rows[0]["cause"]:
            return "still open, as part of a group", f"{feature} is still out, as on many devices"
        return "still open, under another alert", f"{feature} is still out; its severity changed"
    if not rows and name == GROUP:
        return "ended", "it is no longer a group; what is still open has alerts of its own"
    if not rows:
        return "lost", "the console no longer has it, and how it ended is not known"
    if name == INCIDENT:
        return rows[0]["reason"] or "ended", rows[0]["summary"]
    outcomes = Counter(row["reason"] for row in rows)
    counts = ", ".join(f"{count:,} {outcome}" for outcome, count in outcomes.most_common())
    return "ended", f"this group has no open incident left: {counts}"
