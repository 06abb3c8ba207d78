"""Protobuf, Sparkplug B and OTLP through the worker on a real broker, and through `inspect`."""

from collections import defaultdict

import pytest
from confluent_kafka import Producer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer

from tests.support import encoders
from tests.support.encoders import Sent, gauge, metric, otlp, point, serializer
from tests.support.kafka import PATIENCE
from tests.support.monitoring import pump
from tests.support.registry import Registry
from tests.support.workers import backtest, comparable, swcpd

NAMES = ("temp", "rpm")


def as_pump(row):
    return encoders.pump(row["device"], row["ts"], row["temp"], round(row["rpm"]))


def as_otlp(row, as_json):
    metrics = [gauge(name, point(row["ts"], row[name])) for name in NAMES]
    return Sent(otlp(({"device.id": row["device"]}, metrics), as_json=as_json))


def as_sparkplug(rows):
    for at, row in enumerate(rows):
        moved = [
            metric(None if at else n, row[n], row["ts"], alias) for alias, n in enumerate(NAMES)
        ]
        # Report by exception: rpm comes in two messages of three.
        yield encoders.sparkplug(
            "DDATA" if at else "DBIRTH", row["ts"], moved[: 2 - at % 3 // 2], row["device"]
        )


@pytest.fixture(scope="module")
def registry():
    with Registry() as running:
        yield running


@pytest.fixture(scope="module")
def payloads(registry):
    """For each format one pump's records, and their copy for a back-test."""
    framed = serializer(
        ProtobufSerializer, encoders.messages()["plant.Pump"], registry, in_header=True
    )
    rows = [pump(f"p{seed}", 400, 300, seed) for seed in range(5)]
    binary = list(as_sparkplug(rows[3]))
    in_json = [encoders.sparkplug_as_json(one) for one in as_sparkplug(rows[4])]
    requests = [[as_otlp(row, as_json) for row in rows[as_json]] for as_json in (False, True)]
    messages = [framed(as_pump(row)) for row in rows[2]]
    return {
        "otlp": (requests[0], prefixed(requests[0])),
        "otlp in JSON": (requests[1], lines(requests[1])),
        "protobuf": (messages, prefixed(messages)),
        "sparkplug": (binary, lines(map(encoders.sparkplug_in_base64, binary))),
        "sparkplug in JSON": (in_json, lines(in_json)),
    }


def lines(sent):
    return b"".join(one.value + b"\n" for one in sent)


def prefixed(sent):
    return b"".join(len(one.value).to_bytes(4) + one.value for one in sent)


def publish(broker, topic, sent):
    producer = Producer(broker.client | {"max.in.flight": 1})
    for value, key, headers in sent:
        producer.produce(topic, value, key, headers=list(headers))
    assert producer.flush(PATIENCE) == 0


def test_each_format_gives_its_back_test_through_a_restart_and_a_crash(
    pipeline, registry, payloads, tmp_path
):
    topics = {name: pipeline.add_input() for name in payloads}
    flags = f"--schema-registry={registry.url}", "--snapshot-every=1h"

    def send(start, end):
        for name, (sent, _) in payloads.items():
            publish(pipeline.broker, topics[name], sent[start:end])

    send(0, 150)
    pipeline.run_to_end(*flags)
    send(150, 280)
    worker = pipeline.start(*flags)
    worker.wait_for(
        lambda: all(pipeline.committed(t)[0].offset == 280 for t in pipeline.inputs), "a commit"
    )
    worker.kill()
    send(280, 400)
    for name, (sent, _) in payloads.items():
        publish(pipeline.broker, topics[name], [sent[-1]._replace(value=sent[-1].value[:-1])])
    pipeline.run_to_end(*flags)

    (tmp_path / "set").write_bytes(encoders.descriptor_set())
    for name, (_, content) in payloads.items():
        (tmp_path / name).write_bytes(content)
    described = f"--descriptor-set={tmp_path / 'set'}", "--message=Pump"
    expected = backtest(*(tmp_path / name for name in payloads if name != "protobuf"))
    expected += backtest(tmp_path / "protobuf", *described)
    assert pipeline.events() == comparable(expected) and len(expected) == len(payloads)
    letters = defaultdict(list)
    for letter in pipeline.dead_letters():
        letters[letter["source"]["topic"]].append(letter["reason"])
    assert letters == {topic: ["unreadable"] for topic in pipeline.inputs}


@pytest.mark.parametrize("name", ["otlp", "protobuf", "sparkplug"])
def test_inspect_knows_the_format_and_its_features(pipeline, registry, payloads, name):
    publish(pipeline.broker, pipeline.add_input(), payloads[name][0][:60])
    source = f"--bootstrap-servers={pipeline.broker.address}", f"--input-topic={pipeline.input}"
    page = swcpd("inspect", *source, f"--schema-registry={registry.url}").stdout
    assert f"format: {name}" in page.lower() or f"({name})" in page.lower()
    assert "1 device" in page and "2 features" in page and "every 1s" in page
