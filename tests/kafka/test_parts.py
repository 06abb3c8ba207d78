"""The worker's parts that need no broker, and the sampler."""

import json
import sys

import pytest
from confluent_kafka import Producer
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from swcpd_stream.errors import StopError
from swcpd_stream.events import (
    Band,
    BlamedFeature,
    Excerpt,
    Incident,
    Status,
    encode,
    make_dead_letter,
)
from swcpd_stream.kafka.cloudevents import to_message, to_messages
from swcpd_stream.kafka.journal import Health
from swcpd_stream.kafka.membership import TransactionalId
from swcpd_stream.kafka.reader import Contents, sample_topic
from swcpd_stream.kafka.resume import Checkpoint
from swcpd_stream.kafka.state_log import StateLog
from swcpd_stream.settings.model import KafkaSettings
from tests.support.fleet import Fleet
from tests.support.kafka import unique

ENTRIES = st.lists(st.tuples(st.sampled_from([b"a", b"1:a", b"b"]), st.none() | st.binary()))


def compacted(log: list) -> list:
    newest = {key: at for at, (key, _) in enumerate(log)}
    return [
        entry for at, entry in enumerate(log) if newest[entry[0]] == at and entry[1] is not None
    ]


@given(ENTRIES, ENTRIES, st.integers(1, 8))
def test_snapshots_of_any_size_come_back_whole_and_leave_no_stray_pieces(first, second, size):
    log = list(StateLog().write(first, size))
    successor = StateLog()
    assert successor.read(log) == first
    log += successor.write(second, size)
    assert all(len(value or b"") <= size for _, value in log)
    assert StateLog().read(compacted(log)) == compacted(first + second)
    log += successor.write([(key, None) for key, _ in first + second], size)
    assert compacted(log) == []


def test_state_log_of_format_one_is_still_read():
    """These bytes are in users' topics, so they must never be edited."""
    checkpoint = (
        b'{"swcpd":1,"offset":9,"replay_from":4,"clock":[1,2],'
        b'"partitions":3,"first_partitions":2,"topic_id":"id"}'
    )
    state = StateLog()
    snapshots = state.read(
        [
            (b"\xffsettings", b'{"top":5}'),
            (b"\xffpiece:0:pump", b"first "),
            (b"pump", b"last"),
            (b"\xffcheckpoint", checkpoint),
        ]
    )
    assert (snapshots, state.deciding) == ([(b"pump", b"first last")], {"top": 5})
    assert state.checkpoint == Checkpoint(
        offset=9, replay_from=4, clock=(1, 2), partitions=3, first_partitions=2, topic_id="id"
    )


def test_outage_is_told_once_and_before_the_commit_that_it_holds_up():
    health = Health()
    with capture_logs() as lines:
        health.report("commit", "commit_stuck", "no answer")
        for _ in range(2):
            health.report("cluster", "unreachable", "cannot reach Kafka")
            health.report("decode", "records_held", "cannot reach the registry")
    assert [line["event"] for line in lines] == ["commit_stuck", "unreachable"]
    assert health.chief.message == "cannot reach Kafka"
    health.clear("cluster")
    assert health.chief.message == "no answer"


def test_dead_letter_is_cut_to_fit_the_topic():
    source = {"topic": "t", "partition": 0, "offset": 1}
    letter = make_dead_letter("unreadable", "no JSON", b"\x01" * 60_000, source)
    value = to_message(letter, KafkaSettings(), most_bytes=10_000).value
    assert 2_000 < len(value) < 10_000
    assert json.loads(value)["truncated"]


def test_one_name_in_two_inputs_has_two_statuses_and_an_expired_one_is_deleted():
    fields = {"state": "silent", "time": None, "index": 0, "incidents": [], "features": []}
    statuses = [
        Status(device="pump", source={"topic": topic}, expired=topic == "b", **fields)
        for topic in "ab"
    ]
    messages = list(to_messages(statuses, KafkaSettings(), 10_000))
    assert compacted([(m.key, m.value) for m in messages]) == [(b"a/pump", encode(statuses[0]))]
    assert {m.topic for m in messages} == {"changes.status"}
    assert messages[0].headers["ce_type"] == b"swcpd.status"


def test_incident_gives_up_its_excerpt_to_fit_the_topic():
    points = list(range(5_000))
    excerpt = Excerpt(points, [None] * len(points), points, points, points)
    feature = BlamedFeature(
        name="temp", view="range", contribution=1, value=3, expected=Band(1, 2), excerpt=excerpt
    )
    fields = dict.fromkeys(Incident.__struct_fields__) | {
        "id": "1",
        "device": "p7",
        "features": [feature] * 3,
        "unlisted_features": 1,
    }
    value = to_message(Incident(**fields), KafkaSettings(), most_bytes=10_000).value
    assert [(one["name"], "excerpt" in one) for one in json.loads(value)["features"]] == [
        ("temp", False)
    ]
    assert json.loads(value)["unlisted_features"] == 3


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere ids are random")
def test_workers_on_one_host_differ_and_a_successor_takes_the_id_that_fell_free():
    kafka = KafkaSettings(group=unique("group"))
    first, second = TransactionalId(kafka), TransactionalId(kafka)
    first.release()
    successor = TransactionalId(kafka)
    second.release()
    successor.release()
    assert successor.id == first.id != second.id


def test_sample_takes_the_newest_records_of_every_partition_and_commits_nothing(pipeline):
    kafka = KafkaSettings(bootstrap_servers=pipeline.broker.address, group=pipeline.group)
    pipeline.add_input(partitions=3)
    with pytest.raises(StopError, match="holds no records"):
        sample_topic(kafka, pipeline.input, 90)
    with pytest.raises(StopError, match="does not exist"):
        sample_topic(kafka, unique("absent"), 90)
    sent = Fleet(devices=20).records(100)
    pipeline.send(sent)
    records, partitions = sample_topic(kafka, pipeline.input, 90)
    assert partitions.tolist() == [0] * 30 + [1] * 30 + [2] * 30
    assert sent[-1][1].encode() in records.values
    assert records.key(0).decode() == json.loads(records.values[0])["device"]
    assert all(found.offset < 0 for found in pipeline.committed())


def test_keys_times_and_headers_stay_with_their_records_however_a_batch_is_gathered(broker):
    topic, producer = broker.create_topic(unique("mixed"), 1), Producer(broker.client)
    for n in range(9):
        headers = {"device": f"d{n}"} if n in (4, 8) else None
        producer.produce(topic, b"%d" % n, b"k%d" % n, timestamp=1 + n, headers=headers)
    producer.flush()
    messages, first, second = broker.read(topic), Contents(), Contents()
    for contents, start in (first, 0), (first, 3), (second, 6):
        contents.add(messages[start : start + 3])
    records = Contents.joined([first.part(slice(2, 6)), second]).records()
    assert [
        (value, records.key(at), records.times[at], records.header(at, "device"))
        for at, value in enumerate(records.values)
    ] == [
        (b"%d" % n, b"k%d" % n, 1000 + 1000 * n, b"d%d" % n if n in (4, 8) else None)
        for n in range(2, 9)
    ]
