"""`send`, `tail` and `demo`."""

import json
import os
import pty
import random
import re
import signal
import subprocess
import sys

import pytest

from swcpd_stream.events import encode
from tests.support.fleet import Fleet
from tests.support.kafka import PATIENCE, free_port, unique, wait_for
from tests.support.observing import change_of, incident_of
from tests.support.schemas import validate
from tests.support.web import get
from tests.support.workers import SWCPD, backtest, swcpd


def readings(count: int = 500) -> list[dict]:
    return [json.loads(value) for _, value in Fleet(devices=2).records(count)]


def lines(header: str, row: str) -> str:
    return header + "".join(row.format_map(reading) + "\n" for reading in readings())


def shuffled(text: str) -> str:
    rows = text.splitlines(keepends=True)
    return "".join(random.Random(0).sample(rows, len(rows)))


# By name: the file, and the settings that all three commands get.
FILES = {
    "no-time.csv": (lambda: lines("device,a,b\n", "{device},{f0},{f1}"), ""),
    "no-time.jsonl": (lambda: lines("", '{{"device":"{device}","m":{{"a":{f0},"b":{f1}}}}}'), ""),
    "shuffled.jsonl": (
        lambda: shuffled(lines("", '{{"device":"{device}","ts":{ts},"a":{f0},"b":{f1}}}')),
        "",
    ),
    "own-names.csv": (
        lambda: lines("Anlage;Zeit;a;b;Modus\n", "{device};{ts}.000123;{f0};{f1};läuft"),
        'device = "Anlage"\ntime = "Zeit"\nwhen = "Modus == läuft"',
    ),
    "tags.csv": (
        lambda: lines("device,ts,tag,value\n", "{device},{ts},a,{f0}\n{device},{ts},b,{f1}"),
        "",
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_send_then_run_gives_the_events_of_detect(pipeline, tmp_path, name):
    file, config = tmp_path / name, tmp_path / "settings.toml"
    file.write_text(FILES[name][0](), encoding="utf-8")
    config.write_text(FILES[name][1], encoding="utf-8")
    pipeline.inputs.append(unique("sent"))
    target = [f"--bootstrap-servers={pipeline.broker.address}", f"--input-topic={pipeline.input}"]
    sent = swcpd("send", file, f"--config={config}", *target, "--partitions=3")
    assert sent.returncode == 0, sent.stderr
    assert pipeline.broker.partitions(pipeline.input) == 3
    pipeline.run_to_end(f"--config={config}")
    assert pipeline.events() == backtest(file, f"--config={config}") != []


def test_send_keeps_lines_as_they_are_and_all_of_a_rows_cells(broker, tmp_path):
    topic = unique("sent")
    records = ['{"device": "b",  "x": 1.50, "note": "as is"}', "{broken", '{"device":"b","x":2}']
    (tmp_path / "a.jsonl").write_text("\n".join(records))
    (tmp_path / "b.csv").write_text("device,x,y,note\n007,0.1,,fine\n007,2,3,worn\n")
    files = [tmp_path / "a.jsonl", tmp_path / "b.csv"]
    swcpd("send", *files, f"--bootstrap-servers={broker.address}", f"--input-topic={topic}")
    messages = broker.read(topic)
    assert [message.key() for message in messages] == [b"b", None, b"b", b"007", b"007"]
    assert [message.value().decode() for message in messages[:3]] == records
    assert json.loads(messages[3].value()) == {"device": "007", "x": 0.1, "y": None, "note": "fine"}


def test_send_runs_the_plant_until_it_is_stopped(broker):
    topic = unique("plant")
    command = [*SWCPD, "send", f"--bootstrap-servers={broker.address}", f"--input-topic={topic}"]
    with subprocess.Popen([*command, "--rate=100"], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: len(broker.read(topic)) > 50, "readings")
        finally:
            process.terminate()
        said = process.communicate(timeout=PATIENCE)[1]
    sent = broker.read_json(topic)
    assert process.returncode == 0
    assert f"sent {len(sent):,} records" in said
    validate("reading", sent[0])


@pytest.mark.parametrize("command", ["send", "tail"])
def test_command_without_a_broker_fails_with_one_line(command):
    result = swcpd(command, f"--bootstrap-servers=127.0.0.1:{free_port()}")
    assert result.returncode == 1
    assert ["cannot reach Kafka" in line for line in result.stderr.splitlines()] == [True]


def test_tail_waits_for_its_topic_and_shows_names_as_text(pipeline):
    flags = [f"--bootstrap-servers={pipeline.broker.address}", f"--output-topic={pipeline.output}"]
    pipeline.add_input()
    pipeline.send([*Fleet(devices=1, name="[red]\x1b[2Jp").records(500), ("x", "{broken")])
    pipe = subprocess.PIPE
    with subprocess.Popen([*SWCPD, "tail", *flags], stdout=pipe, stderr=pipe, text=True) as tail:
        try:
            assert "does not exist" in tail.stderr.readline()
            pipeline.run_to_end()
            first = tail.stdout.readline()
        finally:
            tail.send_signal(signal.SIGINT)
    assert tail.returncode == 0
    assert r"[red]\x1b[2Jp-0" in first
    assert pipeline.events()[0]["summary"] in first

    piped = swcpd("tail", *flags, "--json", "--dead-letters", "--until-end").stdout.splitlines()
    published = pipeline.broker.read_json(pipeline.output) + pipeline.dead_letters()
    assert sorted(map(json.loads, piped), key=str) == sorted(published, key=str)


def test_tail_shows_incidents_but_a_program_must_ask(broker):
    topic = broker.create_topic(unique("changes"))
    flags = [f"--bootstrap-servers={broker.address}", f"--output-topic={topic}", "--until-end"]
    change, incidents = change_of("pump"), [incident_of("\x1b[2J", s) for s in ("open", "ended")]
    broker.produce(topic, [("pump", encode(change).decode())])
    broker.create_topic(f"{topic}.incidents", partitions=1)
    broker.produce(f"{topic}.incidents", [("pump", encode(one).decode()) for one in incidents])
    shown = swcpd("tail", *flags).stdout
    assert (
        "reading 60  incident opened, critical  \\x1b[2J  temp is 68.2, expected 55.1 to 57.0\n"
        "    100% temp  range  68.2, expected 55.1 to 57.0\n"
        "reading 90  incident recovered  \\x1b[2J  back to normal after 30 readings"
    ) in shown
    for more, lines in (((), 1), (("--incidents",), 3)):
        assert len(swcpd("tail", *flags, "--json", *more).stdout.splitlines()) == lines


def test_demo_leads_with_an_incident_finds_each_fault_once_and_ends_by_itself():
    result = swcpd("demo", "--seconds=0.1")
    assert (result.returncode, result.stderr) == (0, "")
    first = re.search(r"Z  (incident|change|notice)\b.*", result.stdout)[0]
    assert re.match(r"Z  incident opened, \w+  (valve|tank)-1 ", first)
    assert "5 of 5 simulated faults found, and 0 other incidents" in result.stdout
    assert result.stdout.endswith("swcpd demo --serve --seconds 1\n")


def test_demo_serves_the_plants_weeks_in_the_console_until_it_is_stopped():
    command = [*SWCPD, "demo", "--seconds=0.1", "--serve", "--console-port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = next(found[0] for line in demo.stdout if (found := re.search(r"http\S+", line)))
            incidents = json.loads(get(f"{url.rstrip('/')}/api/incidents")[1])["incidents"]
            devices = json.loads(get(f"{url.rstrip('/')}/api/devices")[1])["devices"]
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0
    assert [one["state"] for one in devices] == ["watching"] * 12
    assert {one["device"]: one["outcome"] for one in incidents} == {
        "valve-1": "recovered",
        "pump-2": "recovered",
        "tank-1": "recovered",
        "pump-1": None,
        "inverter-4": "recovered",
    }


@pytest.mark.parametrize("opened", [False, True])
def test_demo_on_a_terminal_offers_the_console_and_ends_unless_that_is_opened(opened, tmp_path):
    (tmp_path / "short.csv").write_text("x\n1\n2\n")
    briefly = "from swcpd_stream.cli import demo, main; demo.OFFER_SECONDS = 1; main.main()"
    command = [sys.executable, "-c", briefly, "demo", f"--file={tmp_path / 'short.csv'}"]
    ours, theirs = pty.openpty()
    with subprocess.Popen(command, stdout=theirs) as demo, os.fdopen(ours) as screen:
        os.close(theirs)
        url = next(found[0] for line in screen if (found := re.search(r"http://[\d.:]+", line)))
        if opened:
            try:
                assert "Back-test of short.csv" in get(url)[1]
                with pytest.raises(subprocess.TimeoutExpired):
                    demo.wait(2)
            finally:
                demo.send_signal(signal.SIGINT)
        assert demo.wait(PATIENCE) == 0


def test_demo_plays_a_file_larger_than_its_broker_keeps(tmp_path):
    rng, file = random.Random(0), tmp_path / "big.jsonl"
    with file.open("w") as stream:
        for index in range(12_000):
            reading = {"x": rng.gauss(index // 1000 % 2 * 10, 1), "note": "." * 2000}
            stream.write(json.dumps(reading) + "\n")
    result = swcpd("demo", f"--file={file}")
    events = backtest(file)
    assert len(events) >= 11
    assert f"12,000 records, {len(events)} events" in result.stdout
    assert all(f"reading {event['change_index']:,} " in result.stdout for event in events)


def test_demo_without_an_event_says_where_to_look(tmp_path):
    (tmp_path / "short.csv").write_text("x\n1\n2\n")
    result = swcpd("demo", f"--file={tmp_path / 'short.csv'}")
    assert "2 records, 0 events.\n`swcpd detect` says if readings were too few" in result.stdout
