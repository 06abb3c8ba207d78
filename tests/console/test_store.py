"""What the console's database keeps, and what it forgets."""

import gzip
import sqlite3
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import pytest
from msgspec.structs import replace

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.events import encode
from swcpd_stream.kafka.reader import Position
from swcpd_stream.monitor.interface import Partition
from swcpd_stream.web.console import entries
from swcpd_stream.web.console.ingest import Progress
from swcpd_stream.web.console.service import make_app
from swcpd_stream.web.console.site import Site
from swcpd_stream.web.console.store import Store
from tests.support.console import Console
from tests.support.findings import (
    DAY,
    HOUR,
    START,
    change,
    crowd,
    dead_letter,
    incident,
    notice,
    status,
)

KEEP = timedelta(days=90)
PLACE = {Partition("changes", 0): Position(7, "id")}


def test_an_incident_is_listed_once_with_its_latest_message(console):
    console.add(incident("a"), incident("a", update=1, severity="critical"))

    [found] = console.list("incidents")
    assert (found["state"], found["severity"]) == ("updated", "critical")


def test_a_replayed_message_changes_nothing(console):
    messages = [incident("a"), incident("a", lasted=20), change("a"), notice("a"), dead_letter()]
    console.add(*messages)

    assert console.add(*messages) == ["repeated"] * 5
    assert console.devices("state=ended") == ["a"]
    assert [len(console.list(name)) for name in ("changes", "notices", "refused")] == [1, 1, 1]


def test_an_end_that_is_read_before_its_start_still_ends_the_incident(console):
    console.add(incident("a", lasted=20), incident("a"), incident("a", update=1))

    assert console.devices("state=open") == []


@pytest.mark.parametrize(
    "value",
    [
        *(None, b"", b"\xff", b"[]", b'{"type": "incident"}', b'{"type": "newer"}'),
        encode(replace(incident("a"), start_time="yesterday")),
        encode(replace(incident("a"), start_index=2**63)),
        encode(replace(status("a", state="silent"), time="0001-01-01T00:00+23:00")),
    ],
    ids=range(9),
)
def test_a_message_that_no_worker_wrote_is_counted_and_passed(console, value):
    outcomes = console.store.add([(value, None), (encode(incident("b")), None)], PLACE)

    assert outcomes == ["foreign", "incident"]
    assert (console.devices(), console.store.positions()) == (["b"], PLACE)


def test_messages_and_their_offsets_are_stored_together_or_not_at_all(console):
    def dying():
        yield encode(incident("a")), None
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        console.store.add(dying(), PLACE)

    assert (console.devices(), console.store.positions()) == ([], {})


def test_an_episode_is_open_until_its_own_end_or_a_restart(console):
    console.add(notice("a"), notice("a", feature="rpm"), notice("b", "silent"), notice("c"))
    console.add(notice("a", time=START + HOUR, ended=True), notice("c", "restarted"))

    still = [(one["device"], one["feature"]) for one in console.list("notices", "state=open")]
    assert sorted(still) == [("a", "rpm"), ("b", None)]
    assert "ended after 60 min" in console.get("/device?name=a").text


def test_messages_are_forgotten_by_when_they_were_stored_but_nothing_open(console):
    old = START - 400 * DAY
    console.add(incident("open", old), incident("ended", old, lasted=9), change("ended", old))
    console.add(notice("stuck"), notice("new", "restarted"), dead_letter(), *crowd(lasted=9))
    console.now += 89 * DAY
    console.add(change("later"))
    console.store.forget(KEEP)
    assert len(console.devices()) == 42

    console.now += 2 * DAY
    console.store.forget(KEEP)

    assert console.devices() == ["open"]
    assert [one["device"] for one in console.list("changes")] == ["later"]
    assert [one["device"] for one in console.list("notices")] == ["stuck"]
    assert [console.list(name) for name in ("refused", "groups")] == [[], []]
    assert "3 devices" in console.get("/devices").text


def test_an_incident_that_was_open_for_long_is_kept_from_its_end(console):
    console.add(incident("a"))
    console.now += 100 * DAY
    console.add(incident("a", lasted=9))
    console.store.forget(KEEP)
    assert console.devices() == ["a"]

    console.now += 91 * DAY
    console.store.forget(KEEP)

    with console.reading() as db:
        tables = ("messages", "entries", "blames", "devices")
        assert [db.execute(f"SELECT * FROM {table}").fetchall() for table in tables] == [[]] * 4


def test_only_the_start_of_a_refused_value_is_kept(console):
    console.add(dead_letter(value=b"x" * 60_000))

    [letter] = console.list("refused")
    assert (letter["value"], letter["truncated"]) == ("x" * 1000, True)


def test_a_noisy_sender_fills_neither_the_disk_nor_the_list(console, monkeypatch):
    monkeypatch.setattr(entries, "MOST_LETTERS", 50)
    console.add(dead_letter(key=b"quiet"))
    for start in range(1, 301, 30):
        console.add(*(dead_letter(offset=n) for n in range(start, start + 30)))

    kept = console.list("refused")
    assert len(kept) <= 50
    assert {0, 300} <= {one["source"]["offset"] for one in kept}
    with console.reading() as db:
        counts = dict(db.execute("SELECT name, letters FROM senders"))
    assert counts == {"quiet": 1, "gateway-3": 300}


def test_a_database_of_format_1_opens_whole_and_goes_on(console, tmp_path):
    path, fixture = tmp_path / "old.db", Path(__file__).with_name("fixtures") / "format-1.db.gz"
    path.write_bytes(gzip.decompress(fixture.read_bytes()))
    assert make_app(Site(path, "changes", Progress())).test_client().get("/").status_code == 503

    old = Console(path, START + HOUR)

    with closing(old.store):
        names = ("incidents", "groups", "changes", "notices", "refused")
        assert [len(old.list(name)) for name in names] == [14, 1, 1, 1, 1]
        assert (old.store.positions(), layout(old)) == (PLACE, layout(console))
        old.add(incident("late", features=("voltage",)), status("press", START + HOUR))
        old.add(incident("pump-0", features=("voltage",), lasted=9))
        assert [(one["devices"], one["open_devices"]) for one in old.list("groups")] == [(13, 12)]
        assert sorted(old.devices("state=ended")) == ["press", "pump-0", "saw"]


def layout(console):
    with console.reading() as db:
        return {
            name: db.execute(f"PRAGMA {kind}_xinfo({name})").fetchall()
            for kind, name in db.execute("SELECT type, name FROM sqlite_schema")
        }


def test_a_database_of_another_topic_is_refused(console):
    with pytest.raises(FixSettingsError, match="holds the topic changes, not other"):
        Store(console.path, "other")


def test_a_file_that_is_not_the_consoles_is_refused_and_left_as_it_is(tmp_path):
    table, theirs = tmp_path / "a.csv", tmp_path / "theirs.db"
    table.write_text("time,temp\n" * 100)
    with closing(sqlite3.connect(theirs)) as db:
        db.execute("CREATE TABLE own (x)")
    before = table.read_bytes(), theirs.read_bytes()

    with pytest.raises(StopError, match="not a database"):
        Store(table, "changes")
    with pytest.raises(FixSettingsError, match="another program's"):
        Store(theirs, "changes")
    with pytest.raises(StopError, match="check --database"):
        Store(tmp_path / "no" / "folder.db", "changes")
    assert (table.read_bytes(), theirs.read_bytes()) == before
