"""Avro on a real broker, and `swcpd inspect` on a topic."""

import json

import numpy as np

from tests.support.decoding import START
from tests.support.registry import PUMP, Registry, framed
from tests.support.workers import swcpd


def pumps(first, last):
    """Only p7's temp changes, at reading 300."""
    rng = np.random.default_rng(first)
    for step in range(first, last):
        for device in ("p7", "p8"):
            temp = rng.normal(70 + 5 * (device == "p7" and step >= 300), 0.5)
            datum = {"device": device, "ts": (START + step) * 1000, "temp": temp, "rpm": 1480}
            yield device, json.dumps(datum)


def as_avro(schema_id):
    return lambda text: framed(schema_id, PUMP, json.loads(text))


def test_worker_waits_for_the_registry_and_loses_no_record(pipeline):
    pipeline.add_input(partitions=2)
    with Registry() as registry:
        pipeline.send(list(pumps(0, 200)), encode=as_avro(registry.register("v1", PUMP)))
        worker = pipeline.start(f"--schema-registry={registry.url}").wait_until_ready()
        pipeline.wait_until_committed(worker)

        registry.stop()
        pipeline.send(list(pumps(200, 400)), encode=as_avro(registry.register("v2", PUMP)))
        pipeline.broker.produce(pipeline.input, [("p7", framed(99, "null", None))])
        worker.wait_for(lambda: "registry" in str(worker.log), "a line about the registry")
        assert pipeline.dead_letters() == pipeline.events() == []

        registry.start()
        worker.wait_for(pipeline.dead_letters, "the dead letter")
        pipeline.wait_until_committed(worker)
        worker.stop()
    pipeline.assert_exact()
    [dead_letter] = pipeline.dead_letters()
    assert "id 99" in json.dumps(dead_letter)


def test_inspect_reads_a_topic_and_its_page_runs_the_worker(pipeline, tmp_path):
    broker, topic = pipeline.broker, pipeline.add_input(partitions=2)
    with Registry() as registry:
        pipeline.send(list(pumps(0, 400)), encode=as_avro(registry.register("v1", PUMP)))
        source = [f"--bootstrap-servers={broker.address}", f"--input-topic={topic}"]
        result = swcpd("inspect", *source, f"--schema-registry={registry.url}")
        assert result.returncode == 0, result.stderr
        assert "Format: Avro" in result.stdout
        assert "Each device stays on one partition" in result.stdout

        config = tmp_path / "swcpd.toml"
        config.write_text(result.stdout)
        ours = [f"--group={pipeline.group}", f"--output-topic={pipeline.output}", "--http-port=0"]
        result = swcpd("run", f"--config={config}", "--until-end", *ours)
        assert result.returncode == 0, result.stderr
    pipeline.assert_exact()
