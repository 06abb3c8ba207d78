"""What cannot work is said once and plainly, and never hangs in silence."""

import pytest

from tests.support.fleet import Fleet
from tests.support.kafka import free_port, unique
from tests.support.workers import swcpd


def test_unreachable_broker_gives_one_line_and_fails_readiness_until_a_prompt_stop(pipeline):
    address = f"127.0.0.1:{free_port()}"
    nowhere = f"--bootstrap-servers={address}"
    worker, one_off = pipeline.start(nowhere), pipeline.start(nowhere, "--until-end")
    assert one_off.wait() == 1
    [line] = one_off.errors()
    assert line["event"].startswith(f"swcpd: cannot reach Kafka at {address}")

    message = worker.wait_for_line("unreachable")["message"]
    worker.wait_for(lambda: message in worker.get("/readyz")[1], "the cause")
    assert (worker.get("/readyz")[0], worker.get("/healthz")[0]) == (503, 200)
    worker.process.terminate()
    assert worker.process.wait(10) == 0
    assert len(worker.errors()) == 1


def test_missing_topic_is_named_once_and_awaited(pipeline):
    pipeline.inputs.append(unique("late"))
    worker = pipeline.start()
    assert (
        f"topic {pipeline.input} does not exist" in worker.wait_for_line("topic_missing")["message"]
    )
    assert pipeline.start("--until-end").wait() == 1
    assert worker.get("/readyz")[0] == 503
    pipeline.broker.create_topic(pipeline.input)
    pipeline.send(Fleet(devices=2).records(500))
    worker.wait_until_ready().wait_for_line("change_found")
    assert len(worker.errors()) == 1


def test_compacted_input_is_refused_unless_delivery_is_at_least_once(pipeline):
    pipeline.add_input(config={"cleanup.policy": "compact"})
    worker = pipeline.start()
    assert worker.wait() == 2
    assert f"input topic {pipeline.input} is compacted" in worker.errors()[0]["event"]
    pipeline.run_to_end("--delivery=at-least-once")


def test_state_topic_with_retention_is_refused(pipeline):
    pipeline.add_input()
    pipeline.broker.create_topic(pipeline.state, config={"cleanup.policy": "compact,delete"})
    worker = pipeline.start()
    assert worker.wait() == 2
    assert "set cleanup.policy=compact" in worker.errors()[0]["event"]


def test_worker_whose_id_is_taken_says_so_and_the_newcomer_goes_on(pipeline):
    pipeline.add_input(partitions=2)
    fleet = Fleet()
    pipeline.send(fleet.records(500))
    with pipeline.under_load(fleet):
        first = pipeline.start("--worker-id=same")
        first.wait_for_line("change_found")
        second = pipeline.start("--worker-id=same")
        assert first.wait() == 1
    assert "give each worker its own" in first.errors()[-1]["event"]
    pipeline.wait_until_committed(second)
    pipeline.assert_exact()


@pytest.mark.parametrize(
    ("pair", "named"),
    [
        ("no.such.thing=hunter2", "no.such.thing"),
        ("session.timeout.ms=hunter2", "session.timeout.ms"),
        ("transaction.timeout.ms=hunter2", "transaction.timeout.ms"),
        ("sasl.jaas.config=hunter2", "JAAS"),
        ("enable.auto.commit=true", "enable.auto.commit"),
        ("acks=1", "acks"),
    ],
)
def test_bad_client_property_stops_the_start_without_repeating_its_value(pair, named):
    nowhere = f"--bootstrap-servers=127.0.0.1:{free_port()}"
    result = swcpd("run", nowhere, "--http-port=0", "--log-level=error", "-X", pair)
    assert result.returncode == 2
    [line] = result.stderr.splitlines()
    assert named in line
    assert "hunter2" not in line
