"""What the worker does when the cluster, an operator or new settings take something from it."""

import json
import struct
import zlib

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.support.fleet import FIRST_INCIDENTS, Fleet
from tests.support.kafka import PATIENCE, wait_for
from tests.support.schemas import validate

DEVICES = 4
TICKS = 400
END = DEVICES * TICKS


@pytest.fixture
def fleet():
    return Fleet(devices=DEVICES)


@pytest.fixture
def warm(pipeline, fleet):
    """A group that has watched one partition up to END, and stopped cleanly."""
    pipeline.add_input()
    pipeline.send(fleet.records(TICKS))
    pipeline.run_to_end()
    return pipeline


def go_on(pipeline, fleet, *flags) -> list[dict]:
    """Send more and run to the end. Gives the new events, of which there must be some."""
    before = pipeline.events()
    pipeline.send(fleet.records(2 * TICKS))
    pipeline.run_to_end(*flags)
    new = [event for event in pipeline.events() if event not in before]
    assert new
    return new


def summaries(pipeline, kind=None) -> list[str]:
    notices = pipeline.notices(kind)
    for notice in notices:
        validate("notice", notice)
    return [notice["summary"] for notice in notices]


def delete_records(pipeline, below: int) -> None:
    for answer in pipeline.broker.admin.delete_records(
        [TopicPartition(pipeline.input, 0, below)]
    ).values():
        answer.result(PATIENCE)


def delete_topic(pipeline, topic: str) -> None:
    pipeline.broker.admin.delete_topics([topic])[topic].result(PATIENCE)


def test_retention_passing_the_saved_offset_is_named_and_devices_stay_warm(warm, fleet):
    warm.send(fleet.records(25))
    delete_records(warm, END + 100)
    events = go_on(warm, fleet)
    [summary] = summaries(warm, "records_lost")
    assert f"offsets {END} to {END + 99} were deleted" in summary
    assert min(event["detected_index"] for event in events) > TICKS


def test_retention_overtaking_a_running_worker_is_named(warm, fleet):
    worker = warm.start("-X", "session.timeout.ms=60000", "-X", "max.partition.fetch.bytes=1")
    worker.wait_until_ready().freeze()
    for _ in range(3):  # The fetch that is in flight can still get the first of these.
        warm.send(fleet.records(10))
    delete_records(warm, END + 120)
    warm.send(fleet.records(2 * TICKS))
    worker.thaw()
    warm.wait_until_committed(worker)
    [summary] = summaries(warm, "records_lost")
    assert f"to {END + 119} were deleted" in summary
    assert worker.metric("swcpd_records_lost_total") > 0
    assert max(event["detected_index"] for event in warm.events()) > 2 * TICKS


def test_added_partitions_are_read_from_their_start_with_a_notice(pipeline, fleet):
    pipeline.add_input(partitions=2)
    worker = pipeline.start("--from=latest", "-X", "topic.metadata.refresh.interval.ms=1000")
    worker.wait_until_ready().wait_for_line("commit_done")
    worker.freeze()
    growth = pipeline.broker.admin.create_partitions([NewPartitions(pipeline.input, 5)])
    growth[pipeline.input].result(PATIENCE)
    wait_for(lambda: pipeline.broker.partitions(pipeline.input) == 5, "the new partitions")
    pipeline.send(Fleet(devices=15).records(500))
    worker.thaw()
    pipeline.wait_until_committed(worker)
    worker.wait_for(lambda: len(pipeline.notices()) == 2, "a notice for each old partition")
    assert all("grew from 2 to 5 partitions" in summary for summary in summaries(pipeline))
    assert pipeline.broker.partitions(pipeline.state) == 5
    pipeline.assert_exact()


def test_expired_offsets_cost_nothing(warm, fleet):
    warm.broker.admin.delete_consumer_groups([warm.group])[warm.group].result(PATIENCE)
    go_on(warm, fleet)
    [summary] = summaries(warm)
    assert "had expired or was deleted" in summary
    warm.assert_exact()


def test_reset_to_the_start_warms_devices_up_again_and_repeats_the_same_events(warm, fleet):
    first_pass = warm.events()
    warm.set_offset(0)
    # It stops before any device is saved again, so only deleting the old snapshots keeps them out.
    worker = warm.start("--snapshot-every=1d")
    worker.wait_for_line("notice")
    worker.kill()
    go_on(warm, fleet)
    [summary] = summaries(warm)
    assert f"reset from {END} to 0" in summary
    assert sorted(map(json.dumps, warm.events())) == sorted(
        map(json.dumps, first_pass + warm.expected())
    )


def test_reset_forward_names_the_skipped_records(warm, fleet):
    warm.send(fleet.records(25))
    warm.set_offset(END + 100)
    go_on(warm, fleet)
    [lost], [restarted] = summaries(warm, "records_lost"), summaries(warm, "restarted")
    assert f"offsets {END} to {END + 99} were skipped" in lost
    assert "warm up again" in restarted


def test_deleted_state_topic_is_made_again_with_a_notice(warm, fleet):
    delete_topic(warm, warm.state)
    go_on(warm, fleet)
    [summary] = summaries(warm)
    assert "saved state is gone" in summary


def test_heartbeats_tell_when_the_devices_were_last_forgotten(warm):
    def known_since() -> str:
        def told() -> list[dict]:
            messages = warm.broker.read_json(f"{warm.output}.status")
            beats = [one for one in messages if one["type"] == "heartbeat"]
            return [one for one in beats[-1]["inputs"][0]["held"] if one["state"] == "running"]

        worker = warm.start()
        worker.wait_for(told, "a heartbeat")
        since = told()[0]["known_since"]
        worker.stop()
        return since

    first = known_since()
    assert known_since() == first

    delete_topic(warm, warm.state)

    assert known_since() > first


def test_transaction_that_holds_up_a_restore_is_named_and_awaited(warm, fleet):
    with warm.broker.open_transaction(warm.state):
        worker = warm.start("-X", "transaction.timeout.ms=2000")
        message = worker.wait_for_line("restore_held_up")["message"]
        assert f"{warm.input}/0 waits for an open transaction" in message
        worker.wait_for(lambda: worker.get("/readyz") == (503, f"{message}\n"), "the cause")
    worker.wait_until_ready().stop()
    go_on(warm, fleet)
    warm.assert_exact()


def test_input_topic_made_anew_under_a_running_worker_is_read_from_its_start(warm):
    worker = warm.start("-X", "topic.metadata.refresh.interval.ms=1000").wait_until_ready()
    delete_topic(warm, warm.input)
    worker.wait_for_line("topic_missing")
    warm.broker.create_topic(warm.input)
    warm.send(Fleet(name="new", devices=DEVICES).records(2 * TICKS))
    expected = warm.expected()
    worker.wait_for(lambda: len(warm.events()) >= len(expected), "the new topic's events")
    assert warm.events() == expected
    assert ["made anew" in summary for summary in summaries(warm)] == [True]


def test_input_topic_that_is_refilled_past_the_old_offset_at_once_repeats_nothing(warm):
    worker = warm.start("-X", "session.timeout.ms=30000").wait_until_ready()
    worker.freeze()
    delete_topic(warm, warm.input)
    warm.broker.create_topic(warm.input)
    warm.send(Fleet(name="new", devices=DEVICES).records(4 * TICKS))
    worker.thaw()
    worker.wait_for(lambda: any("made anew" in one for one in summaries(warm)), "the notice")
    expected = warm.expected()
    worker.wait_for(lambda: len(warm.events()) >= len(expected), "the new topic's events")
    worker.stop()
    assert warm.events() == expected


def test_new_budget_keeps_devices_warm_and_a_replay_decides_as_the_first_pass_did(pipeline):
    """A crash and a clean stop at the same offset must lead to the same events."""
    old, new = ["--min-effect=100"], ["--false-alarm-every=100000"]
    pipeline.add_input()
    fleet = Fleet()
    # So few records that no device is saved: the crash leaves all of them to be replayed.
    pipeline.send(fleet.records(260))
    twin = pipeline.twin()
    twin.run_to_end(*old)
    worker = pipeline.start(*old, "--snapshot-every=1d")
    pipeline.wait_until_committed(worker)
    pipeline.send(fleet.records(60))
    pipeline.wait_until_committed(worker)
    worker.kill()
    twin.run_to_end(*old)
    assert not pipeline.is_all_saved(pipeline.input)
    assert pipeline.events() == []

    events = go_on(pipeline, fleet, *new)
    twin.run_to_end(*new)
    assert events == twin.events()
    assert min(event["detected_index"] for event in events) in range(320, 320 + 100)
    assert pipeline.notices() == []


def test_new_window_warms_up_only_the_devices_concerned(warm, fleet, tmp_path):
    config = tmp_path / "settings.toml"
    config.write_text('[[profile]]\nmatch = "pump-1"\nwindow = 32\n')
    go_on(warm, fleet, f"--config={config}")
    warm.run_to_end(f"--config={config}")
    assert [(n["kind"], n["device"]) for n in warm.notices()] == [("restarted", "pump-1")]
    assert others(warm.events(), "pump-1") == others(warm.expected(), "pump-1")


@pytest.mark.parametrize("cause", ["offset reset", "--interval=2s", "--no-incidents"])
def test_incidents_that_a_restore_loses_end_exactly_once(pipeline, cause):
    pipeline.add_input()
    pipeline.send(records := Fleet().records(FIRST_INCIDENTS))
    pipeline.run_to_end()
    before = pipeline.incidents()
    latest = {message["incident"]: message["state"] for message in before}
    still_open = sorted(incident for incident, state in latest.items() if state != "ended")
    flags = [cause] if cause.startswith("--") else []
    if not flags:
        pipeline.set_offset(len(records) - 1)
    worker = pipeline.start("--snapshot-every=1d", *flags)
    worker.wait_for_line("incident_ended")
    worker.kill()
    pipeline.run_to_end(*flags)
    endings = [message for message in pipeline.incidents() if message not in before]
    assert sorted(ending["incident"] for ending in endings) == still_open != []
    assert {(ending["state"], ending["outcome"]) for ending in endings} == {("ended", "lost")}


def test_corrupt_snapshot_costs_that_device_alone(warm, fleet):
    warm.broker.produce(warm.state, [("pump-2", b"not a snapshot")])
    events = go_on(warm, fleet)
    [notice] = warm.notices()
    assert (notice["device"], "corrupt" in notice["summary"]) == ("pump-2", True)
    assert any(event["device"] == "pump-2" for event in events)
    assert others(warm.events(), "pump-2") == others(warm.expected(), "pump-2")


def others(events: list[dict], device: str) -> list[dict]:
    return [event for event in events if event["device"] != device]


def test_state_of_a_newer_release_stops_the_start_and_is_left_as_it_is(warm):
    body = struct.pack("<HI", 999, 0)
    warm.broker.produce(warm.state, [("pump-2", struct.pack("<I", zlib.crc32(body)) + body)])
    written = len(warm.broker.read(warm.state))
    for metadata, named in [(None, "snapshots of format 999"), ('{"swcpd":2}', "format 2")]:
        if metadata:
            warm.set_offset(END, metadata)
        worker = warm.start()
        assert worker.wait() == 1
        assert [named in line["event"] for line in worker.errors()] == [True]
    assert len(warm.broker.read(warm.state)) == written
