"""The worker goes on under a quota, on unusual topics, and at any pace of input."""

import gc
import json
from contextlib import closing

import pytest
from confluent_kafka import Producer, TopicPartition

from swcpd_stream.errors import RetryLaterError, StopError
from swcpd_stream.kafka.cloudevents import Outgoing
from swcpd_stream.kafka.delivery import Writes, make_delivery
from swcpd_stream.kafka.membership import TransactionalId
from swcpd_stream.settings.model import KafkaSettings
from tests.support.fleet import Fleet

DAY = 86_400


def state_bytes(pipeline):
    return sum(len(m.key()) + len(m) for m in pipeline.broker.read(pipeline.state))


def test_commits_shrink_until_they_pass_a_quota(pipeline):
    pipeline.add_input()
    # One batch's dead letters, which take twice as long to write as a transaction may last.
    pipeline.broker.produce(pipeline.input, [(None, "{" * 500)] * 4_000)
    pipeline.send(Fleet(devices=2).records(500))
    pipeline.broker.set_quota(pipeline.group, 250_000)
    small = ["-X", "message.max.bytes=100000"]  # The broker lets any one request through.
    flags = ["-X", f"client.id={pipeline.group}", "-X", "transaction.timeout.ms=2000", *small]
    worker = pipeline.start(*flags)
    worker.wait_for_line("commit_failed")
    worker.wait_for(lambda: worker.metric("swcpd_dead_letters_total") > 0, "a commit that passes")
    pipeline.broker.set_quota(pipeline.group, 10**9)
    worker.wait_for(lambda: pipeline.committed()[0].offset == 5_000, "the last record")
    pipeline.wait_until_committed(worker)
    assert [letter["source"]["offset"] for letter in pipeline.dead_letters()] == [*range(4_000)]
    pipeline.assert_exact()


def test_compacted_topics_take_messages_without_a_device_and_lose_none(pipeline):
    pipeline.add_input()
    topics = [f"{pipeline.output}.dead-letters", f"{pipeline.output}.notices"]
    for topic in topics:
        pipeline.broker.create_topic(topic, config={"cleanup.policy": "compact"})
    pipeline.broker.produce(pipeline.input, [("same", "{broken")] * 3)
    pipeline.run_to_end()
    pipeline.set_offset(3)  # For a notice about the whole partition.
    pipeline.run_to_end()
    keys = [{message.key() for message in pipeline.broker.read(topic)} for topic in topics]
    assert list(map(len, keys)) == [3, 1]


def test_slow_devices_write_less_than_twice_their_input_and_survive_a_crash(pipeline):
    pipeline.add_input()
    fleet, sent = Fleet(devices=3), 0
    pipeline.send(fleet.records(200))
    pipeline.run_to_end()
    before = state_bytes(pipeline)
    # Every record comes a whole `snapshot_every` after the one before.
    worker = pipeline.start("--snapshot-every=1ms")
    for _ in range(6):
        pipeline.send(records := fleet.records(40))
        sent += sum(len(value) for _, value in records)
        pipeline.wait_until_committed(worker)
    worker.kill()
    assert 0 < state_bytes(pipeline) - before <= 2 * sent
    pipeline.send(fleet.records(300))
    pipeline.run_to_end()
    pipeline.assert_exact()


def test_devices_are_saved_whatever_it_costs_before_retention_takes_their_records(pipeline):
    lasting, expiring = (
        pipeline.add_input(config={"retention.ms": str(days * DAY * 1000)}) for days in (30, 7)
    )
    for topic in pipeline.inputs:
        pipeline.send(Fleet(devices=20).records(1), topic, age=4 * DAY)
    worker = pipeline.start("--snapshot-every=1ms")
    worker.wait_for(lambda: pipeline.is_all_saved(expiring), "the snapshots")
    pipeline.wait_until_committed(worker)
    assert json.loads(pipeline.committed(lasting)[0].metadata)["replay_from"] == 0


@pytest.mark.parametrize("guarantee", ["exactly-once", "at-least-once"])
def test_commits_that_time_out_leave_no_producer_behind(pipeline, guarantee):
    def producers():
        gc.collect()
        return sum(isinstance(thing, Producer) for thing in gc.get_objects())

    kafka = KafkaSettings(
        bootstrap_servers=pipeline.broker.address,
        group=pipeline.group,
        delivery=guarantee,
        worker_id="only",
        client={"transaction.timeout.ms": "1000", "message.timeout.ms": "1000"},
    )
    with closing(pipeline.broker.consumer(pipeline.group)) as member:
        group = member.consumer_group_metadata()
    offsets = [TopicPartition(pipeline.add_input(), 0, 0)]
    to_nowhere = Writes([Outgoing(pipeline.output, b"key", b"value")], [], [], offsets, group)
    with closing(make_delivery(kafka, TransactionalId(kafka))) as delivery:
        delivery.prepare(10**6)
        before = producers()
        for _ in range(2):
            with pytest.raises(RetryLaterError):
                delivery.publish(to_nowhere)
            delivery.prepare(10**6)
        assert producers() <= before


def test_producer_that_is_fenced_between_two_requests_says_who_took_over(pipeline):
    kafka = KafkaSettings(
        bootstrap_servers=pipeline.broker.address, group=pipeline.group, worker_id="only"
    )
    message = Outgoing(pipeline.add_input(), b"key", bytes(1000))

    def messages():
        yield from [message] * 10
        with closing(make_delivery(kafka, TransactionalId(kafka))) as rival:
            rival.prepare(10_000)
        yield from [message] * 30

    with closing(make_delivery(kafka, TransactionalId(kafka))) as delivery:
        delivery.prepare(10_000)
        with pytest.raises(StopError, match="taken over"):
            delivery.publish(Writes(messages(), [], [], [], None))
