"""The worker on a real broker, in ordinary use."""

import json
import subprocess
import sys
import threading
from unittest.mock import ANY

from tests.support.fleet import Fleet
from tests.support.kafka import PATIENCE
from tests.support.programs import ROOT
from tests.support.schemas import validate


def test_events_and_incidents_are_the_backtests_keyed_by_device_with_cloudevents_headers(pipeline):
    pipeline.add_input(partitions=3)
    pipeline.send(Fleet().records(900))
    pipeline.run_to_end()
    pipeline.assert_exact()
    for message in pipeline.broker.read(pipeline.output):
        event = json.loads(message.value())
        validate("event", event)
        assert message.key().decode() == event["device"]
        assert {name: value.decode() for name, value in message.headers()} == {
            "ce_specversion": "1.0",
            "ce_id": event["id"],
            "ce_source": f"/swcpd/{pipeline.group}/{pipeline.input}",
            "ce_type": "swcpd.change",
            "ce_time": event["detected_time"],
            "ce_subject": event["device"],
            "content-type": "application/json",
        }
    messages = pipeline.broker.read(f"{pipeline.output}.incidents")
    assert {json.loads(m.value())["state"] for m in messages} >= {"open", "ended"}
    for message in messages:
        incident, headers = json.loads(message.value()), dict(message.headers())
        validate("incident", incident)
        assert message.key().decode() == incident["device"] == headers["ce_subject"].decode()
        assert [headers[name].decode() for name in ("ce_id", "ce_type", "ce_time")] == [
            incident["id"],
            "swcpd.incident",
            incident["end_time"] or incident["detected_time"],
        ]
    records = {(m.partition(), m.offset()): m for m in pipeline.broker.read(pipeline.input)}
    source = event["source"]
    assert records[source["partition"], source["offset"]].key().decode() == event["device"]


def test_clean_stop_saves_every_device_and_metrics_count_what_happened(pipeline):
    pipeline.add_input(partitions=2)
    fleet = Fleet()
    pipeline.send([*fleet.records(500), ("pump-0", "{broken")])
    worker = pipeline.start().wait_until_ready()
    pipeline.wait_until_committed(worker)
    published = len(pipeline.events())
    worker.wait_for(lambda: worker.metric("swcpd_events_total") == published > 0, "the count")
    assert worker.metric('swcpd_records_total{outcome="read"}') == 500 * 12
    worker.wait_for(lambda: worker.metric("swcpd_dead_letters_total") == 1, "the dead letter")
    worker.stop()
    assert worker.errors() == []

    pipeline.send(fleet.records(300))
    restores = pipeline.run_to_end().lines("partition_restored")
    assert [line["replayed"] for line in restores] == [0, 0]
    assert sum(line["snapshots"] for line in restores) >= 12
    pipeline.assert_exact()


def test_unreadable_records_become_dead_letters_and_the_rest_goes_on(pipeline):
    pipeline.add_input()
    fleet = Fleet(devices=3)
    bad = [b"{broken", b"\xff\xfe\x00", b'{"x": 1}', b'{"device": "a", "ts": "soon", "x": 1}', None]
    keys = [b"pump-9", b"\xff1", None, None, None]
    pipeline.broker.produce(pipeline.input, list(zip(keys, bad, strict=True)))
    pipeline.send(fleet.records(600))
    pipeline.run_to_end()
    letters = pipeline.dead_letters()
    for letter in letters:
        validate("dead-letter", letter)
    assert [(letter["source"]["offset"], letter["reason"]) for letter in letters[:4]] == [
        (0, "unreadable"),
        (1, "unreadable"),
        (2, "no_device"),
        (3, "bad_time"),
    ]
    assert letters[0]["value"] == "{broken"
    assert [letter["key"] for letter in letters[:3]] == ["pump-9", r"\xff1", None]
    pipeline.assert_exact()


def test_aborted_input_is_not_read_and_gaps_in_offsets_do_not_hold_up_the_end(pipeline):
    pipeline.add_input()
    fleet = Fleet(devices=3)
    for _ in range(2):
        with pipeline.broker.open_transaction(pipeline.input):
            pipeline.send(fleet.records(330))
        pipeline.run_to_end()
    assert pipeline.dead_letters() == []
    pipeline.assert_exact()


def test_idle_worker_says_what_it_holds_and_a_stopped_one_that_it_holds_nothing(pipeline):
    def shares() -> list[dict]:
        messages = pipeline.broker.read_json(f"{pipeline.output}.status")
        return [one["inputs"][0] for one in messages if one["type"] == "heartbeat"]

    pipeline.add_input(partitions=2)
    worker = pipeline.start()
    idle = {"state": "running", "lag": 0, "lag_seconds": 0, "known_since": ANY}
    running = [{"partition": n} | idle for n in (0, 1)]
    worker.wait_for(lambda: running in [share["held"] for share in shares()], "a heartbeat")
    worker.stop()
    assert shares()[-1] == {"topic": pipeline.input, "partitions": 2, "held": []}


def test_from_latest_skips_the_past_but_only_at_the_first_start(pipeline):
    pipeline.add_input()
    pipeline.broker.produce(pipeline.input, Fleet(name="old").records(500))
    pipeline.run_to_end("--from=latest")
    pipeline.send(Fleet(name="new", devices=3).records(500))
    pipeline.run_to_end("--from=latest")
    pipeline.assert_exact()


def test_until_end_ends_while_records_keep_coming(pipeline):
    pipeline.add_input(partitions=2)
    fleet = Fleet()
    with pipeline.under_load(fleet):
        pipeline.run_to_end()
    pipeline.send(fleet.records(500))
    assert not pipeline.is_all_saved(pipeline.input)
    both = [pipeline.start("--until-end"), pipeline.start("--until-end")]
    assert [worker.wait() for worker in both] == [0, 0]
    pipeline.assert_exact()


def test_at_least_once_restores_state_and_repeats_only_the_same_events(pipeline):
    pipeline.add_input(partitions=2)
    fleet, flags = Fleet(), ["--delivery=at-least-once", "--snapshot-every=2s"]
    pipeline.send(fleet.records(200))
    with pipeline.under_load(fleet):
        worker = pipeline.start(*flags)
        worker.wait_for_line("change_found", 10)
        worker.kill()
    pipeline.send(fleet.records(300))
    pipeline.run_to_end(*flags)
    expected = pipeline.expected()
    assert all(event in expected for event in pipeline.events())
    assert list({event["id"]: event for event in pipeline.events()}.values()) == expected


def test_snapshots_larger_than_a_message_are_saved_and_restored(pipeline):
    pipeline.add_input()
    small = {"cleanup.policy": "compact", "max.message.bytes": "20000"}
    pipeline.broker.create_topic(pipeline.state, config=small)
    fleet = Fleet(devices=2, features=100)
    for _ in range(2):
        pipeline.send(fleet.records(300))
        pipeline.run_to_end()
    assert any(m.key().startswith(b"\xffpiece") for m in pipeline.broker.read(pipeline.state))
    assert pipeline.notices() == []
    pipeline.assert_exact()


def test_example_consumer_prints_committed_events_only(pipeline):
    pipeline.add_input()
    pipeline.broker.create_topic(pipeline.output)
    with pipeline.broker.open_transaction(pipeline.output):
        pipeline.send(Fleet(devices=3).records(500))
    pipeline.run_to_end()
    events = pipeline.broker.read_json(pipeline.output)

    script = ROOT / "examples" / "consumer.py"
    command = [sys.executable, script, pipeline.broker.address, pipeline.output]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as consumer:
        watchdog = threading.Timer(PATIENCE, consumer.kill)
        watchdog.start()
        printed = [consumer.stdout.readline() for _ in events]
        watchdog.cancel()
        consumer.kill()
    assert printed == [f"{e['change_time']} {e['device']} {e['summary']}\n" for e in events] != []
