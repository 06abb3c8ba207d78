"""`swcpd console` as users run it: on a real broker, on files, and from a wheel."""

import os
import re
import sqlite3
import subprocess
import sys
import threading
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from swcpd_stream.events import encode
from swcpd_stream.monitor.clock import SECOND
from swcpd_stream.observe.server import listen
from swcpd_stream.settings.load import settings_from
from swcpd_stream.web.console import ingest
from swcpd_stream.web.console.database import wall_time
from tests.support.commands import swcpd
from tests.support.console import ConsoleProcess
from tests.support.findings import DAY, START, change, crowd, dead_letter, incident, notice
from tests.support.kafka import PATIENCE, free_port, unique, wait_for
from tests.support.programs import ROOT
from tests.support.web import get, samples


def publish(broker, topic, *messages):
    broker.produce(topic, [(getattr(one, "device", None), encode(one)) for one in messages])


def totals(console, *names):
    return [console.json(f"/api/{name}")["total"] for name in names]


def test_a_kill_and_a_lost_file_lose_nothing_and_repeat_nothing(broker, alertmanager, tmp_path):
    output, database = broker.create_topic(unique("changes")), tmp_path / "console.db"
    incidents = broker.create_topic(f"{output}.incidents", 3)
    flags = [tmp_path / "log", "--bootstrap-servers", broker.address, "--output-topic", output]
    flags += ["--database", database, "--page-after", "0"]
    flags += ["--alertmanager", f"http://127.0.0.1:{free_port()}"]  # It must hold up nothing.
    flags += ["--alertmanager", alertmanager.url]
    reset = [incident("press"), incident("press", lasted=5, outcome="lost", update=7)]
    history = [*reset, incident("old", START - DAY), incident("old", START - DAY, lasted=9)]
    publish(broker, incidents, *history, incident("press"), *crowd())
    with broker.open_transaction(output):
        publish(broker, output, change("press"))

    with ConsoleProcess(*flags) as console:
        console.wait_for(lambda: alertmanager.names() == ["fleet", "press"], "the alerts")
        outputs = {alert["labels"]["swcpd_output"] for alert in alertmanager.firing()}
        assert outputs == {f"{output}@{broker.admin.list_topics(output, PATIENCE).cluster_id}"}
        assert "Kafka has no topic" in get(console.url)[1]
        publish(broker, broker.create_topic(f"{output}.notices"), notice("press"))
        publish(broker, broker.create_topic(f"{output}.dead-letters"), dead_letter())
        console.wait_for(lambda: totals(console, "changes", "notices", "refused") == [1] * 3, "all")
        assert samples(console.url, "swcpd_console_messages_total")["foreign",] == 0
    publish(broker, incidents, *crowd(lasted=9))
    flags[flags.index(broker.address)] = f"{broker.address},{broker.address}"  # As if it had moved.

    with ConsoleProcess(*flags) as console:
        console.wait_for(lambda: alertmanager.names() == ["press"], "the group's end")
        counts = samples(console.url, "swcpd_console_messages_total")
        assert {outcome: n for (outcome,), n in counts.items() if n} == {"incident": 40}

        database.unlink()
        rebuilt = re.compile("database_deleted.*up_to_date", re.DOTALL)
        console.wait_for(lambda: rebuilt.search(console.log()), "a new database")
        assert totals(console, "incidents", "incidents?state=open", "groups") == [42, 1, 1]

        broker.admin.delete_topics([incidents])[incidents].result(PATIENCE)
        wait_for(lambda: not broker.partitions(incidents), "the topic's deletion")
        anew = incident("press", lasted=9), *crowd(99, name="fan")
        publish(broker, broker.create_topic(incidents), *anew)
        console.wait_for(lambda: totals(console, "incidents?state=ended") == [42], "the new topic")
        console.wait_for(lambda: "press" not in alertmanager.names(), "the last end")
        console.stop()
    assert "old" not in [page["labels"].get("device") for page in alertmanager.pages("firing")]


def test_an_open_transaction_stops_as_of_but_not_the_other_topics(broker, tmp_path, monkeypatch):
    monkeypatch.setattr(ingest, "HELD_UP", SECOND)
    output, stop = broker.create_topic(unique("changes")), threading.Event()
    incidents, outcomes = broker.create_topic(f"{output}.incidents"), []
    own = {"output_topic": output, "database": str(tmp_path / "console.db")}
    settings = settings_from({"bootstrap_servers": broker.address, **own})
    with closing(ingest.Ingest(settings, outcomes.extend)) as reader, ThreadPoolExecutor() as pool:
        running, progress = pool.submit(reader.run, stop), reader.progress
        try:
            wait_for(lambda: progress.as_of, "the first read")
            with broker.open_transaction(output):
                opened = wall_time()
                wait_for(lambda: progress.held_up == (output,), "the warning")
                publish(broker, incidents, incident("press"))
                wait_for(lambda: outcomes == ["incident"], "the incident")
                assert progress.watched_to < opened
            wait_for(lambda: progress.watched_to > opened and not progress.held_up, "its end")
        finally:
            stop.set()
        running.result()


def test_a_corrupt_database_is_set_aside_and_rebuilt(broker, tmp_path):
    output, database = unique("changes"), tmp_path / "console.db"
    publish(broker, broker.create_topic(f"{output}.incidents"), incident("press"))
    database.write_bytes(bytes(4096))
    flags = ["--bootstrap-servers", broker.address, "--output-topic", output]
    flags = [tmp_path / "log", *flags, "--database", database]
    with ConsoleProcess(*flags) as console:
        console.wait_until_ready()
        console.stop()
    assert (tmp_path / "console.db.corrupt").read_bytes() == bytes(4096)
    with closing(sqlite3.connect(database)) as db:
        [(page,)] = db.execute("SELECT rootpage FROM sqlite_schema WHERE name = 'by_rank'")
    with database.open("r+b") as file:  # Only a reader of that list will come upon it.
        file.seek((page - 1) * 16384)
        file.write(bytes(16384))

    with ConsoleProcess(*flags) as console:
        console.wait_for(lambda: console.json("/api/incidents").get("total") == 1, "the rebuild")

    assert console.log().count("database_corrupt") == 2


def test_without_kafka_it_shows_what_it_has_and_says_so(console, tmp_path):
    console.add(incident("press"))
    flags = ["--bootstrap-servers", f"127.0.0.1:{free_port()}", "--database", console.path]

    with ConsoleProcess(tmp_path / "log", *flags) as process:
        process.wait_for(lambda: "has lost Kafka" in get(process.url)[1], "the warning")
        assert "press" in get(process.url)[1]
        taken = swcpd("console", *flags, "--http-port", process.url.rpartition(":")[2])

    assert taken.returncode == 1
    assert "choose another with --http-port" in taken.stderr


def test_a_wheel_shows_a_back_test_and_leaves_nothing_behind(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    (scratch := tmp_path / "scratch").mkdir()
    options = {"cwd": site, "env": os.environ | {"TMPDIR": str(scratch)}}  # It imports from there.
    file = ROOT / "examples" / "pumps.csv"

    with ConsoleProcess(tmp_path / "log", file, **options) as console:
        [event] = console.json("/api/changes")["changes"]
        assert "Back-test of pumps.csv" in get(console.url)[1]
        assert "MIT License" in get(f"{console.url}/static/vendor/uplot.LICENSE")[1]
        assert event["summary"] in get(console.url)[1]
        assert event["summary"] in get(f"{console.url}/device?name={event['device']}")[1]
        console.stop()

    assert event["id"] in swcpd("detect", file).stdout
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--alertmanager ops:hunter2@host:9093", "alertmanager is not valid; use a URL"),
        ("--alert-label severity=low", "the console sets severity itself"),
    ],
)
def test_a_bad_setting_is_named_without_its_password(line, message):
    done = swcpd("console", *line.split())

    assert done.returncode == 2
    assert message in done.stderr
    assert "hunter2" not in done.stderr


def test_a_demo_whose_console_port_is_taken_names_the_flag_that_moves_it():
    with listen("127.0.0.1", 0) as taken:
        done = swcpd("demo", "--serve", f"--console-port={taken.getsockname()[1]}")

    assert done.returncode == 1
    assert done.stderr.endswith("choose another with --console-port\n")
