"""The console with 100,000 devices and a million messages: its pages, and storing statuses."""

import sqlite3
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.speed.table import Row, rates
from swcpd_stream.events import encode, format_time
from swcpd_stream.observe.server import listen, serving
from swcpd_stream.web.console.database import reading, wall_time
from swcpd_stream.web.console.ingest import BATCH, Progress
from swcpd_stream.web.console.queries import Filter, Queries, Slice
from swcpd_stream.web.console.service import make_app
from swcpd_stream.web.console.site import Site
from swcpd_stream.web.console.store import Store
from swcpd_stream.web.console.weeks import RECENT_BYTES
from tests.support import findings
from tests.support.findings import DAY, MINUTE, SECOND, START
from tests.support.web import get

MESSAGES, DEVICES, DAYS = 1_000_000, 100_000, 90
OUTAGE = 20_000  # Devices in one open group.
OPEN_DAYS = 2  # Incidents of the last days have not ended.
SHARES = {"incident": 0.3, "change": 0.5, "notice": 0.1, "dead_letter": 0.1}  # Of the entries.
FEATURES = ("temp", "vibration", "current", "flow", "pressure")
TRIES = 3  # The best counts, for a shared machine only slows.
STATUS_EVERY = 15 * MINUTE


def name(device: int) -> str:
    return f"plant-{device % 40}/Compressor-{device:06}"


def labels(device: str) -> dict[str, str]:
    return {"site": device.partition("/")[0], "type": "compressor"}


def messages() -> Iterator[bytes]:
    """Newest first, without end. One device in a hundred messages is the same."""
    rng = np.random.default_rng(0)
    openings = [findings.incident("", features=(one, "rpm")) for one in (*FEATURES, "voltage")]
    changes = [findings.change("", feature=one) for one in FEATURES]

    def incident(opening, number, device, start, **fields):
        times = {"start_time": format_time(start), "detected_time": format_time(start + 5 * MINUTE)}
        identity = f"{hash((number, device)) % 2**64:036x}"
        severity = "critical" if (score := 2 + rng.exponential(2)) > 6 else "warning"
        fields |= {"incident": identity, "device": device, "severity": severity, "score": score}
        return replace(opening, id=f"{identity}o", labels=labels(device), **times, **fields)

    for n in range(OUTAGE):
        yield encode(incident(openings[-1], -1, name(n), START - n % 3 * MINUTE))
    for n in range(MESSAGES):
        device = name(n * 7919 % DEVICES if n % 101 else 0)
        start, feature = START - n * DAYS * DAY // 750_000, rng.integers(len(FEATURES))
        kind = list(SHARES)[np.searchsorted(np.cumsum(list(SHARES.values())), rng.random())]
        if kind == "incident":
            yield encode(opened := incident(openings[feature], n, device, start))
            if start < START - OPEN_DAYS * DAY:
                ending = {"state": "ended", "outcome": "recovered", "end_index": 10**7}
                end = format_time(start + 60 * MINUTE)
                yield encode(replace(opened, id=f"{opened.id}e", end_time=end, **ending))
        elif kind == "change":
            own = {"device": device, "change_time": format_time(start), "score": rng.exponential()}
            own |= {"id": f"{hash((n,)) % 2**64:036x}", "labels": labels(device)}
            yield encode(replace(changes[feature], **own))
        elif kind == "notice":
            yield encode(findings.notice(device, time=start, feature=FEATURES[feature]))
        else:
            yield encode(findings.dead_letter(("unreadable", "bad_time")[n % 2], offset=n))


def fill(store: Store) -> None:
    stored = islice(messages(), MESSAGES)
    while batch := [(message, None) for message in islice(stored, BATCH)]:
        assert {"foreign", "repeated"}.isdisjoint(store.add(batch))
    store.settle()


def statuses(path: Path, time: int) -> list[tuple[bytes, None]]:
    """One of each device, in no order. One in a hundred is silent."""
    listed = defaultdict(list)
    with reading(path) as db:
        for device, incident in db.execute("SELECT device, incident FROM entries WHERE open"):
            listed[device] += [incident] * bool(incident)
    usual, made = findings.status("", time, features=FEATURES, value=56.1234), []
    for n in np.random.default_rng(1).permutation(DEVICES).tolist():
        own = {"device": name(n), "labels": labels(name(n)), "incidents": listed[name(n)]}
        made.append(
            (encode(replace(usual, state="watching" if n % 100 else "silent", **own)), None)
        )
    return made


def give_weeks(path: Path, store: Store) -> None:
    """To store each device's would take hours. So one's is copied, each at another stage."""
    store.add(statuses(path, START + DAY))
    times = range(START - 6 * DAY, START + DAY, STATUS_EVERY)
    week = (findings.status(name(0), time, features=FEATURES, value=56.1234) for time in times)
    store.add((encode(one), None) for one in week)
    with closing(sqlite3.connect(path)) as db:
        [(points, recent)] = db.execute(
            "SELECT points, (SELECT max(recent) FROM statuses) FROM weeks"
        )
        line = recent.splitlines(keepends=True)[0]
        for first in range(1, DEVICES + 1, BATCH):
            numbers = range(first, min(first + BATCH, DEVICES + 1))
            with db:
                db.executemany("REPLACE INTO weeks VALUES (?, ?)", ((n, points) for n in numbers))
                stages = ((line * (n % (RECENT_BYTES // len(line) + 1)), n) for n in numbers)
                db.executemany("UPDATE statuses SET recent = ? WHERE device = ?", stages)


def store_statuses(path: Path, store: Store) -> Row:
    made = statuses(path, START + DAY + STATUS_EVERY)
    began, used = time.perf_counter(), time.process_time()
    for first in range(0, len(made), BATCH):
        assert set(store.add(made[first : first + BATCH])) == {"status"}
        store.settle()
    rate, sent = len(made) / (time.perf_counter() - began), DEVICES * SECOND / STATUS_EVERY
    busy = len(made) / (time.process_time() - used)
    measured = f"{rates(rate, sent)}; {busy:,.0f} a second of processor time"
    return Row("Console: statuses stored, against sent", measured, rate / sent)


def paths(site: Site) -> dict[str, list[str]]:
    """Each kind of page, with the arguments that make it slowest."""
    with reading(site.database) as db:
        ask = Queries(db)
        group = max(ask.groups(Filter(), Slice(1000)).items, key=lambda one: one.devices).id
        incident = ask.search(Filter(device=name(0), sort="newest"), Slice(1)).items[0].incident
    filters = ["", "device=compressor", "device=077", "device=01234", "device=none", "state=open"]
    filters += ["feature=temp&severity=critical&since=2026-01-01", "offset=200000"]
    filters += ["device=compressor&feature=r&offset=200000", "label=site=plant-7", "label=a=b"]
    fleets = ["", "q=sor-00", "q=none", "q=c&offset=99000", "state=silent", "findings=none"]
    fleets += ["label=site=plant-7&findings=any", "label=type=compressor&offset=50000"]
    lists = [f"{one}&sort={sort}" for one in filters for sort in ("worst", "newest", "device")]
    return {
        "Now": ["/", "/?label=site=plant-7"],
        "an incident, a group": [f"/incidents/{incident}", "/groups", f"/groups/{group}"],
        "devices": [f"/devices?{one}" for one in fleets]
        + [f"/device?name={name(device)}" for device in (0, 1)],
        "history": [f"/history?kind={kind}&{one}" for kind in SHARES for one in lists][
            : -len(lists)
        ],
        "refused records": ["/refused", "/refused?reason=bad_time&offset=3000"],
        "JSON and metrics": ["/api/incidents?limit=1000", "/api/changes?device=077", "/metrics"]
        + ["/api/devices?limit=1000", "/api/devices?device=077&state=watching", "/healthz"]
        + [f"/api/groups{rest}" for rest in ("", "?device=none", f"/{group}")],
    }


def milliseconds(url: str) -> tuple[float, float]:
    """The time to the whole answer, and the processor's time within it."""
    began, used = time.perf_counter(), time.process_time()
    status, _ = get(url)
    assert status == 200, url
    return 1000 * (time.perf_counter() - began), 1000 * (time.process_time() - used)


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "console.db"
        with closing(Store(path, "changes")) as store:
            began = time.perf_counter()
            fill(store)
            pace = f"made and stored at {MESSAGES / (time.perf_counter() - began):,.0f} a second"
            yield Row("Console: a million messages", pace, path.stat().st_size / 1e9, " GB")
            give_weeks(path, store)
            yield store_statuses(path, store)
        yield Row("Console: with a week of each device", "", path.stat().st_size / 1e9, " GB")
        site = Site(path, "changes", Progress(wall_time()))
        with serving(make_app(site), listen("127.0.0.1", 0)) as url:
            for title, some in paths(site).items():
                tries = [[milliseconds(url + one) for _ in range(TRIES)] for one in some]
                slowest, used = np.min(tries, axis=1).max(axis=0)
                measured = f"the slowest of {len(some)}, with {used:.0f} ms of processor time"
                yield Row(f"Console: {title}", measured, slowest, " ms")
