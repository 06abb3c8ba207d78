"""`swcpd rekey` on a real broker."""

import json
import random
import shlex
import subprocess
import time
from collections import defaultdict
from contextlib import contextmanager
from threading import Event

import pytest
from confluent_kafka import Producer

from swcpd_stream.kafka import delivery, merging, rekey
from swcpd_stream.kafka.clients import make_producer
from swcpd_stream.kafka.reader import to_records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.load import settings_from
from tests.support import encoders
from tests.support.encoders import gauge, metric, otlp, point
from tests.support.kafka import PATIENCE, unique, wait_for
from tests.support.monitoring import by_time, pump
from tests.support.workers import SWCPD, backtest, swcpd

DEVICES = [f"p{number}" for number in range(6)]
ROWS = by_time(*(pump(device, 400, 300, seed) for seed, device in enumerate(DEVICES)))
EXPECTED = {device: [row for row in ROWS if row["device"] == device] for device in DEVICES}


def by_key(broker, topic):
    found = defaultdict(list)
    for message in broker.read(topic):
        found[message.key().decode()].append(json.loads(message.value()))
    return found


def scatter(broker, topic, sent, partitions=3):
    """Each record goes to a partition at random."""
    producer, rng = Producer(broker.client | {"max.in.flight": 1}), random.Random(0)
    for value, key, headers in sent:
        producer.produce(topic, value, key, rng.randrange(partitions), headers=list(headers))
    assert producer.flush(PATIENCE) == 0


def unkeyed(rows):
    return [encoders.Sent(json.dumps(row).encode()) for row in rows]


def flags(broker, source, target):
    topics = [f"--input-topic={source}", f"--output-topic={target}"]
    return ["rekey", f"--bootstrap-servers={broker.address}", *topics, f"--group={target}"]


@contextmanager
def running(*arguments):
    process = subprocess.Popen([*SWCPD, *arguments], stderr=subprocess.PIPE, text=True)
    try:
        yield process
    finally:
        process.kill()
        process.communicate()


def test_worker_and_inspect_name_an_unkeyed_topic_and_their_command_mends_it(pipeline, tmp_path):
    broker, source = pipeline.broker, pipeline.add_input(partitions=3)
    scatter(broker, source, [*unkeyed(ROWS), encoders.Sent(b"{broken")])
    [warning] = pipeline.run_to_end().lines("topic_not_keyed_by_device")
    cluster = f"--bootstrap-servers={broker.address}"
    page = swcpd("inspect", cluster, f"--input-topic={source}").stdout
    assert "without a key" in warning["message"] and warning["command"] in page

    taken = swcpd(*shlex.split(warning["command"])[1:], f"--group={pipeline.group}", "--until-end")
    assert taken.returncode == 2 and "another --group" in taken.stderr
    taken = swcpd(*shlex.split(warning["command"])[1:], f"--output-topic={pipeline.output}")
    assert taken.returncode == 2 and "another --output-topic" in taken.stderr
    done = swcpd(*shlex.split(warning["command"])[1:], "--until-end")
    assert done.returncode == 0, done.stderr
    [letter] = broker.read_json(f"{source}.keyed.dead-letters")
    assert (letter["value"], letter["source"]["topic"]) == ("{broken", source)

    keyed = pipeline.twin()
    keyed.inputs = [f"{source}.keyed"]
    assert not keyed.run_to_end().lines("topic_not_keyed_by_device")
    (tmp_path / "all.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in ROWS))
    assert keyed.events() == backtest(tmp_path / "all.jsonl") != []


def test_labels_of_a_record_with_many_devices_reach_the_worker(broker):
    source, target = broker.create_topic(unique("unkeyed"), 3), unique("keyed")
    scatter(broker, source, unkeyed([[row | {"site": "lyon"} for row in ROWS[:6]]]))
    assert swcpd(*flags(broker, source, target), "--label=site", "--until-end").returncode == 0
    assert [one["labels"] for one in broker.read_json(target)] == [{"site": "lyon"}] * 6


def test_kills_neither_lose_nor_repeat_nor_reorder_a_record(broker):
    source, target = broker.create_topic(unique("unkeyed"), 3), unique("keyed")
    command = flags(broker, source, target)
    for turn in range(3):
        scatter(broker, source, unkeyed(ROWS[800 * turn : 800 * turn + 800]))
        written = len(broker.read(target, "read_uncommitted"))
        # The newest records still wait for older ones when the kill comes, or are in a transaction.
        with running(*command, "--max-wait=1h"):
            wait_for(lambda n=written: len(broker.read(target, "read_uncommitted")) > n, "output")
    assert swcpd(*command, "--until-end").returncode == 0
    assert by_key(broker, target) == EXPECTED


def test_partitions_that_are_paused_for_room_lose_nothing_and_keep_the_order(broker, monkeypatch):
    monkeypatch.setattr(merging, "MOST_BYTES", 600_000)
    monkeypatch.setattr(rekey, "POLL_RECORDS", 200)
    source, target = broker.create_topic(unique("unkeyed"), 3), unique("keyed")
    scatter(broker, source, unkeyed(ROWS))
    topics = {"input_topic": source, "output_topic": target, "group": target, "until_end": True}
    rekey.run_rekey(settings_from({"bootstrap_servers": broker.address, **topics}), 5, Event())
    assert by_key(broker, target) == EXPECTED


def test_producer_that_waits_for_the_coordinator_for_ever_is_replaced(broker, monkeypatch):
    never, made = Event(), []

    class Stranded:
        """As librdkafka's can be, once it has seen the group's coordinator leave."""

        def __init__(self, producer):
            self._producer = producer

        def __getattr__(self, name):
            return getattr(self._producer, name)

        def send_offsets_to_transaction(self, *arguments):
            never.wait(PATIENCE)

    def producer(*arguments):
        made.append(make_producer(*arguments))
        return Stranded(made[0]) if len(made) == 1 else made[-1]

    monkeypatch.setattr(delivery, "make_producer", producer)
    monkeypatch.setitem(rekey.LONG_TRANSACTIONS, "transaction.timeout.ms", "3000")
    source, target = broker.create_topic(unique("unkeyed"), 3), unique("keyed")
    scatter(broker, source, unkeyed(ROWS))
    topics = {"input_topic": source, "output_topic": target, "group": target, "until_end": True}
    rekey.run_rekey(settings_from({"bootstrap_servers": broker.address, **topics}), 5, Event())
    never.set()
    assert by_key(broker, target) == EXPECTED


def test_quiet_partition_holds_nothing_for_good_and_a_second_rekey_takes_over(broker):
    source, target = broker.create_topic(unique("unkeyed"), 3), unique("keyed")
    command = [*flags(broker, source, target), "--max-wait=100ms"]
    scatter(broker, source, unkeyed(ROWS[:3]), partitions=1)
    with running(*command) as first:
        wait_for(lambda: len(broker.read(target)) == 3, "the records")
        assert swcpd(*command, "--until-end").returncode == 0
        scatter(broker, source, unkeyed(ROWS[3:6]), partitions=1)
        assert first.wait(PATIENCE) == 1 and "taken over" in first.stderr.read()
    assert len(broker.read(target)) == 3


def test_batches_of_many_devices_are_split_and_births_stay_with_their_data(pipeline, tmp_path):
    broker, source, sent, flat = pipeline.broker, unique("mixed"), [], []
    for start in range(0, len(ROWS), len(DEVICES)):
        *rows, last = ROWS[start : start + len(DEVICES)]
        metrics = [[gauge(n, point(r["ts"], r[n])) for n in ("temp", "rpm")] for r in rows]
        resources = [
            ({"device.id": row["device"]}, own) for row, own in zip(rows, metrics, strict=True)
        ]
        sent.append(encoders.Sent(otlp(*resources)))
        moved = [
            metric(None if start else n, last[n], last["ts"], a)
            for a, n in enumerate(("temp", "rpm"))
        ]
        sent.append(encoders.sparkplug("DDATA" if start else "DBIRTH", last["ts"], moved))
        flat += [*rows, last | {"device": "plant/edge1/p7"}]
    scatter(broker, broker.create_topic(source, 3), sent)
    assert swcpd(*flags(broker, source, pipeline.add_input(2)), "--until-end").returncode == 0
    pipeline.run_to_end()
    (tmp_path / "flat.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in flat))
    assert pipeline.events() == backtest(tmp_path / "flat.jsonl") != []
    assert pipeline.dead_letters() == []


def test_forgotten_offsets_repeat_nothing_unless_the_output_is_gone_too(broker):
    source, target = broker.create_topic(unique("unkeyed"), 3), unique("keyed")
    command = [*flags(broker, source, target), "--until-end"]
    for rows in (ROWS[:900], ROWS[900:], []):
        if not rows:
            broker.admin.delete_topics([target])[target].result()
        scatter(broker, source, unkeyed(rows))
        assert swcpd(*command).returncode == 0
        broker.admin.delete_consumer_groups([target])[target].result()
        assert len(rows) == 900 or by_key(broker, target) == EXPECTED


@pytest.mark.parametrize("stamps", ["CreateTime", "LogAppendTime"])
def test_time_that_no_timestamp_can_carry_goes_into_the_value(broker, stamps):
    source = broker.create_topic(unique("unkeyed"))
    target = broker.create_topic(unique("keyed"), 1, {"message.timestamp.type": stamps})
    pack = [{"bn": f"{name}:", "n": "temp", "v": 1, "t": 7800} for name in "ab"]
    sent = [(None, json.dumps(each)) for each in (pack, {"device": "old", "temp": 1})]
    broker.produce(source, sent, age=600)
    now = time.time()
    assert swcpd(*flags(broker, source, target), "--until-end").returncode == 0
    readings = Decoder(PayloadSettings()).decode(to_records(broker.read(target)))
    offsets = dict(zip(readings.devices, (readings.times / 1e6 - now).tolist(), strict=True))
    assert sorted(offsets.values()) == pytest.approx([-600, 7200, 7200], abs=60)
