"""Whatever crashes, the output topics hold exactly the events and incidents of the back-test.

These run in a short form by default. `make chaos SEED=7` runs the long form, from any seed.
"""

import os
import random
import threading
import time
from collections import Counter
from contextlib import closing

import pytest
from msgspec.structs import replace

from swcpd_stream.events import Mark, format_time
from swcpd_stream.kafka.marks import write_marks
from swcpd_stream.settings.model import KafkaSettings
from tests.support.fleet import FIRST_INCIDENTS, START, Fleet
from tests.support.kafka import PATIENCE, Broker, LocalKafka, wait_for
from tests.support.workers import Pipeline, WorkerProcess, feeding, stop_between_commit_requests

IS_LONG = "CHAOS_SEED" in os.environ
SEED = int(os.environ.get("CHAOS_SEED", 0))
KILLS = 50 if IS_LONG else 4
ROUNDS = 3 if IS_LONG else 1
DEVICES = 60 if IS_LONG else 24
# Snapshots lag some seconds behind, so that every restore has both snapshots and a replay.
LAGGING = "--snapshot-every=4s"
# By the moment to hit: the log line that opens it, and the longest wait after that line.
TRIGGERS = {
    "commit": ("commit_begun", 0.01),
    "restore": ("loading_snapshots", 0.1),
    "replay": ("replaying", 0.02),
    "anywhere": ("change_found", 0.5),
}


@pytest.fixture
def rng():
    return random.Random(SEED)


@pytest.fixture
def fleet():
    return Fleet(SEED, DEVICES)


def wait_for_more_events(*workers: WorkerProcess) -> None:
    for worker in workers:
        before = worker.metric("swcpd_events_total")
        worker.wait_for(lambda: worker.metric("swcpd_events_total") > before, "another event")  # noqa: B023


def finish(pipeline: Pipeline, worker: WorkerProcess) -> None:
    pipeline.wait_until_committed(worker)
    worker.stop()
    pipeline.assert_exact()
    assert pipeline.incidents()


def marking(pipeline: Pipeline, fleet: Fleet):
    """Give and withdraw marks at random moments, for the length of a `with` block."""
    kafka = KafkaSettings(bootstrap_servers=pipeline.broker.address, output_topic=pipeline.output)
    rng, given = random.Random(SEED), []

    def from_now(seconds: int) -> str:
        return format_time(10**6 * (START + fleet.tick + seconds))

    def give() -> None:
        time.sleep(rng.random())
        kind = rng.choice(["normal", "normal", "fault", "relearn", "pause", "pause"])
        mark = Mark(
            kind=kind,
            device=rng.choice(fleet.names if kind == "relearn" else [*fleet.names[:3], "pump-1*"]),
            time=rng.choice([None, from_now(-20), from_now(40)]),
            until=from_now(rng.randint(50, 150)) if kind == "pause" else None,
        )
        if given and rng.random() < 0.25:
            mark = replace(rng.choice(given), withdrawn=True)
        given.extend(write_marks(kafka, [mark]))

    pipeline.broker.create_topic(pipeline.output)
    return feeding(give, every=0.5)


def finish_with_marks(pipeline: Pipeline, worker: WorkerProcess) -> None:
    """A worker that starts has read every mark, and no reading meets the last ones."""
    worker.stop()
    pipeline.run_to_end()
    marks = pipeline.listed_marks()
    assert '"applied"' in marks.read_text()
    pipeline.assert_exact("--marks", marks)
    assert {"accepted", "paused"} & {one["outcome"] for one in pipeline.incidents()}


def has_replayed_onto_snapshots(pipeline: Pipeline) -> bool:
    restores = [line for each in pipeline.workers for line in each.lines("partition_restored")]
    return any(line["snapshots"] and line["replayed"] for line in restores)


def moment_of(worker: WorkerProcess) -> str:
    """What the worker was doing when its log ended."""
    for line in reversed(worker.log):
        match line["event"]:
            case "commit_begun":
                return "commit"
            case "loading_snapshots":
                return "restore"
            case "replaying":
                return "replay"
            case "commit_done" | "commit_failed" | "partition_restored":
                break
    return "anywhere"


def strike(worker: WorkerProcess, aim: str, rng: random.Random, blow) -> None:
    """Deal the blow at a random time shortly after the aim's log line."""
    event, longest = TRIGGERS[aim]
    delay, struck = rng.uniform(0, longest), threading.Event()

    def watch(line: dict) -> None:
        is_aim = line["event"] == event and line.get("items") != 0
        if is_aim and not struck.is_set():
            time.sleep(delay)
            blow()
            struck.set()

    worker.on_line = watch
    assert struck.wait(PATIENCE), worker.log[-30:]


def aborted_messages(pipeline: Pipeline, topic: str) -> int:
    committed = {(m.partition(), m.offset()) for m in pipeline.broker.read(topic)}
    last = dict(sorted(committed))
    written = {(m.partition(), m.offset()) for m in pipeline.broker.read(topic, "read_uncommitted")}
    return sum(offset < last.get(number, 0) for number, offset in written - committed)


def test_kills_at_any_moment_lose_and_repeat_nothing(pipeline, fleet, rng):
    pipeline.add_input(partitions=3)
    pipeline.send(fleet.records(FIRST_INCIDENTS))
    hits = Counter()
    with pipeline.under_load(fleet, ticks=5), marking(pipeline, fleet):
        worker = pipeline.start(LAGGING)
        worker.wait_for_line("change_found")
        worker.wait_for(lambda: worker.metric("swcpd_snapshots_total") >= DEVICES, "snapshots")
        aim = "commit"
        while True:
            strike(worker, aim, rng, worker.process.kill)
            worker.wait()
            moment = moment_of(worker)
            hits[moment] += 1
            worker = pipeline.start(LAGGING)
            missed = [wanted for wanted in TRIGGERS if not hits[wanted]]
            if hits.total() >= KILLS and not missed:
                break
            assert hits.total() < KILLS + 30, f"no kill lands in {missed}"
            if aim == "replay" and moment != aim:
                aim = "anywhere"  # There may be nothing to replay until a worker has run a while.
            else:
                aim = missed[0] if missed else rng.choice(list(TRIGGERS))
        wait_for_more_events(worker.wait_until_ready())
        for _ in range(10):  # Every kill so far may have come just when all devices were saved.
            if has_replayed_onto_snapshots(pipeline):
                break
            worker.kill()
            worker = pipeline.start(LAGGING)
            wait_for_more_events(worker.wait_until_ready())
    finish_with_marks(pipeline, worker)
    assert has_replayed_onto_snapshots(pipeline)
    assert pipeline.notices() == []
    aborted = aborted_messages(pipeline, pipeline.output)
    counts = f"{len(pipeline.events())} events, {len(pipeline.incidents())} incident messages"
    print(f"seed {SEED}: {dict(hits)}, {counts}, {aborted} aborted events")


def freeze_in_a_commit(pipeline: Pipeline, worker: WorkerProcess, rng: random.Random) -> None:
    """Leave the worker stopped, with events in a transaction that is still open."""
    for _ in range(200):
        strike(worker, "commit", rng, worker.freeze)
        # A commit request that had already left completes within a moment.
        if all(pipeline.broker.has_open_transaction(pipeline.output) for _ in range(30)):
            return
        worker.thaw()
    pytest.fail("the worker was never caught in a transaction")


@pytest.mark.parametrize("protocol", ["classic", "consumer"] if IS_LONG else ["classic"])
def test_workers_come_and_go_and_a_frozen_one_does_no_harm(pipeline, fleet, rng, protocol):
    pipeline.add_input(partitions=6)
    pipeline.send(fleet.records(FIRST_INCIDENTS))
    flags = [LAGGING, "-X", f"group.protocol={protocol}", "-X", "transaction.timeout.ms=6000"]
    with pipeline.under_load(fleet, ticks=5), marking(pipeline, fleet):
        first = pipeline.start(*flags)
        wait_for_more_events(first.wait_until_ready())
        for _ in range(ROUNDS):
            second, third = pipeline.start(*flags), pipeline.start(*flags)
            wait_for_more_events(first, second, third)
            freeze_in_a_commit(pipeline, second, rng)
            wait_for(lambda: first.owned() + third.owned() == 6, "the takeover")  # noqa: B023
            wait_for_more_events(first.wait_until_ready(), third.wait_until_ready())
            second.thaw()
            second.wait_for_line("partitions_lost")
            wait_for_more_events(second)
            second.stop()
            third.stop()
            first.wait_for(lambda: first.owned() == 6, "all partitions")
            wait_for_more_events(first.wait_until_ready())
    finish_with_marks(pipeline, first)
    assert aborted_messages(pipeline, pipeline.output) > 0
    assert pipeline.notices() == []
    assert not any(worker.lines("transactional_id_taken") for worker in pipeline.workers)


def test_aborted_transaction_is_redone_once(pipeline, fleet, rng):
    pipeline.add_input(partitions=2)
    pipeline.send(fleet.records(FIRST_INCIDENTS))
    with pipeline.under_load(fleet, ticks=5):
        flags = ["-X", "transaction.timeout.ms=2000", "-X", "session.timeout.ms=30000"]
        worker = pipeline.start(LAGGING, "--worker-id=only", *flags)
        for _ in range(ROUNDS):
            wait_for_more_events(worker.wait_until_ready())
            failures = len(worker.lines("commit_failed"))
            freeze_in_a_commit(pipeline, worker, rng)
            wait_for(lambda: not pipeline.broker.has_open_transaction(pipeline.output), "the abort")
            worker.thaw()
            worker.wait_for_line("commit_failed", failures + 1)
        wait_for_more_events(worker)
    finish(pipeline, worker)
    assert aborted_messages(pipeline, pipeline.output) > 0


def test_restore_from_a_compacted_state_topic(pipeline, fleet):
    pipeline.add_input(partitions=2)
    eager = {"cleanup.policy": "compact", "segment.ms": "500", "min.cleanable.dirty.ratio": "0.01"}
    pipeline.broker.create_topic(pipeline.state, 2, eager)
    pipeline.send(fleet.records(FIRST_INCIDENTS))

    def is_compacted() -> bool:
        # The first commit wrote the settings and then a checkpoint, which later ones replace.
        messages = pipeline.broker.read(pipeline.state)
        firsts = [m for m in messages if m.key() == b"\xffcheckpoint" and m.offset() < 10]
        return len(messages) > DEVICES and not firsts

    with pipeline.under_load(fleet, ticks=5):
        worker = pipeline.start("--snapshot-every=1s")
        wait_for_more_events(worker.wait_until_ready())
        worker.wait_for(is_compacted, "compaction")
        for _ in range(ROUNDS):
            worker.kill()
            worker = pipeline.start("--snapshot-every=1s")
            wait_for_more_events(worker.wait_until_ready())
    finish(pipeline, worker)
    assert pipeline.notices() == []


def test_broker_restart_is_outlasted_busy_or_idle_and_a_stop_does_not_wait_for_it(tmp_path, fleet):
    with (
        LocalKafka(tmp_path) as kafka,
        closing(Pipeline(Broker(kafka.address), tmp_path)) as busy,
        closing(Pipeline(Broker(kafka.address), tmp_path)) as idle,
    ):
        busy.add_input(partitions=4)
        busy.send(fleet.records(FIRST_INCIDENTS))
        stayer = busy.start(LAGGING)
        idle.add_input()
        idle_fleet = Fleet(SEED + 1)
        idle.send(idle_fleet.records(FIRST_INCIDENTS))
        # It keeps its place in the group and its producer, which still knows the old coordinator.
        flags = ["-X", "session.timeout.ms=120000", "-X", "transaction.timeout.ms=4000"]
        sleeper = idle.start("--snapshot-every=1s", *flags)
        for _ in range(ROUNDS):
            leaver = busy.start(LAGGING)
            sleeper.wait_for(lambda: idle.is_all_saved(idle.input), "the last snapshot")
            with busy.under_load(fleet, ticks=5):
                wait_for_more_events(stayer.wait_until_ready(), leaver.wait_until_ready())
                stop_between_commit_requests(kafka, stayer, leaver)
                stayer.wait_for(lambda: "cannot reach Kafka" in stayer.get("/readyz")[1], "alarm")
                assert stayer.get("/healthz")[0] == 200
                leaver.process.terminate()
                assert leaver.process.wait(10) == 0
                kafka.start()
                # The test's own clients know the old coordinator too.
                busy.broker = idle.broker = Broker(kafka.address)
                idle.send(idle_fleet.records(FIRST_INCIDENTS))
                wait_for_more_events(stayer.wait_until_ready())
        finish(busy, stayer)
        finish(idle, sleeper)
        assert busy.notices() == []


def test_two_inputs_and_an_idle_partition_survive_a_kill(pipeline, fleet):
    busy, idle = pipeline.add_input(partitions=2), pipeline.add_input(partitions=2)
    # The same names in both topics are different devices.
    other = Fleet(SEED + 1, DEVICES // 2)
    pipeline.send(fleet.records(FIRST_INCIDENTS), busy)
    with pipeline.under_load(fleet, busy, ticks=5):
        worker = pipeline.start("--snapshot-every=1s")
        for _ in range(ROUNDS):
            pipeline.send(other.records(FIRST_INCIDENTS), idle)
            worker.wait_for(lambda: pipeline.is_all_saved(idle), "the idle topic to be saved")
            worker.kill()
            worker = pipeline.start("--snapshot-every=1s").wait_until_ready()
            restores = [
                line for line in worker.lines("partition_restored") if line["topic"] == idle
            ]
            assert {line["replayed"] for line in restores} == {0}
        pipeline.send(other.records(FIRST_INCIDENTS), idle)
        wait_for_more_events(worker)
    finish(pipeline, worker)
