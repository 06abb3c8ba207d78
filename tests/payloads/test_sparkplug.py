"""Sparkplug B as pysparkplug writes it, and as the usual converters spell it in JSON."""

import gzip
import json

import numpy as np
import pytest
from pysparkplug import DataType
from pysparkplug._protobuf import Payload

from swcpd_stream.monitor import births
from swcpd_stream.monitor.interface import Batch
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.payload_settings import PayloadSettings
from tests.support.decoding import START, START_US
from tests.support.encoders import (
    Sent,
    as_records,
    decode,
    metric,
    sparkplug,
    sparkplug_as_json,
    sparkplug_in_base64,
)
from tests.support.monitoring import PARTITION, Feed, pump

MS, P7 = START * 1000, "plant/edge1/p7"
SPELLINGS = {
    "topic in the key": lambda sent: sent,
    "topic in a header": lambda sent: Sent(sent.value, b"client", (("mqtt.topic", sent.key),)),
    "topic in Strimzi's header": lambda sent: Sent(sent.value, None, (("mqtt-topic", sent.key),)),
    "base64": sparkplug_in_base64,
    "JSON": sparkplug_as_json,
    "JSON in snake case": lambda sent: sparkplug_as_json(sent, snake_case=True),
}


@pytest.fixture(params=SPELLINGS)
def read(request):
    """Each record's readings as (seconds, values), or its reason."""

    def read(*sent, **settings):
        results = decode(list(map(SPELLINGS[request.param], sent)), **settings)
        assert all(one.device == P7 for r in results if isinstance(r, list) for one in r)
        return list(map(in_seconds, results))

    return read


def in_seconds(result):
    if isinstance(result, tuple):
        return result[0]
    return [((one.time - START_US) / 1e6, one.values) for one in result]


def birth(second=0, temp=70.0, rpm=1480.0, aliases=(1, 2)):
    at = MS + 1000 * second
    named = zip(("temp", "rpm"), (temp, rpm), aliases, strict=True)
    return sparkplug(
        "DBIRTH", at, [metric(n, value, at - 10**6, alias) for n, value, alias in named]
    )


def data(second, values, **flags):
    at = MS + int(1000 * second)
    return sparkplug(
        "DDATA", at, [metric(None, v, at, alias, **flags) for alias, v in values.items()]
    )


def edited(sent: Sent, edit) -> Sent:
    """For what pysparkplug's own classes cannot say."""
    payload = Payload.FromString(sent.value)
    edit(payload)
    return sent._replace(value=payload.SerializeToString())


def send(feed: Feed, sent: list[Sent]) -> Feed:
    readings, first = feed.decoder.decode(as_records(sent)), feed.offset
    feed.offset += len(sent)
    offsets = np.arange(first, feed.offset)
    batch = Batch(readings, [(PARTITION, len(sent))], offsets, lambda r: {"offset": first + r})
    output = feed.monitor.process(batch)
    feed.events += output.events
    feed.incidents += output.incidents
    feed.notices += output.notices
    feed.outcomes += output.outcomes
    feed.refusals += output.refusals
    return feed


def test_metric_keeps_its_value_until_it_is_sent_again_and_null_is_missing(read):
    assert read(birth(), data(1, {1: 71.0}), data(2, {2: None}), data(3, {1: 0.0})) == [
        [(0, {"temp": 70, "rpm": 1480})],
        [(1, {"temp": 71, "rpm": 1480})],
        [(2, {"temp": 71, "rpm": None})],
        [(3, {"temp": 0, "rpm": None})],
    ]


def test_last_of_several_whole_messages_is_the_one_kept():
    whole = [data(second, {1: 70.0 + second, 2: 1500.0 + second}) for second in (1, 2, 3)]
    sent, payload = [birth(), *whole, data(4, {1: 60.0})], PayloadSettings()
    rows = births.resolve_all(Decoder(payload).decode(as_records(sent)), payload).blocks[0].values
    assert rows[1:].tolist() == [[71, 1501], [72, 1502], [73, 1503], [60, 1503]]


def test_integers_take_the_sign_that_their_birth_declared(read):
    extremes = {"INT8": -5, "INT16": -300, "INT32": -70_000, "INT64": -2, "UINT8": 250}
    extremes |= {"UINT32": 2**32 - 1, "UINT64": 2**63, "FLOAT": -1.5, "BOOLEAN": True}
    kinds = list(enumerate(extremes))
    born = sparkplug("DBIRTH", MS, [metric(n, 0, MS, alias, DataType[n]) for alias, n in kinds])
    moved = [metric(None, extremes[n], MS + 1000, alias, DataType[n]) for alias, n in kinds]
    assert read(born, sparkplug("DDATA", MS + 1000, moved))[1] == [(1, extremes)]


def test_rebirth_may_give_the_aliases_to_other_metrics(read):
    *_, last = read(birth(), birth(5, aliases=(2, 1)), data(6, {1: 1500.0}))
    assert last == [(5, {"temp": 70, "rpm": 1480}), (6, {"temp": 70, "rpm": 1500})]


def test_names_work_without_aliases_and_without_a_birth(read):
    named = [
        sparkplug("DDATA", MS + 1000 * i, [metric(n, 1.0, MS + 1000 * i)])
        for i, n in enumerate("ab")
    ]
    assert read(*named) == [[(0, {"a": 1})], [(1, {"a": 1, "b": 1})]]
    temp = sparkplug("DDATA", MS + 1000, [metric("temp", 1.0, MS + 1000)])
    assert read(birth(), temp, data(2, {2: 2.0}))[2] == [(2, {"temp": 1, "rpm": 2})]


def test_alias_without_a_birth_is_refused_with_the_remedy():
    [(reason, message)] = decode([data(1, {7: 1.0})])
    assert reason == "unreadable" and "alias 7" in message and "swcpd rekey" in message


def test_history_fills_an_outage_but_never_replaces_a_newer_value(read):
    stored = [metric(None, 60.0 + i, MS + 1000 * i, 1, is_historical=True) for i in (3, 2)]
    flushed, stale = sparkplug("DDATA", MS + 9500, stored), data(4, {1: -1.0}, is_historical=True)
    *_, filled, _, late, live = read(
        birth(), birth(9), flushed, data(10, {1: 70.0}), stale, data(11, {2: 1.0})
    )
    assert [(second, values["temp"]) for second, values in filled] == [(2, 62), (3, 63)]
    assert (late, live) == ([], [(11, {"temp": 70, "rpm": 1})])


def test_history_after_a_rebirth_leaves_the_live_values_alone(read):
    *_, past, live = read(
        birth(), birth(9), data(3, {2: 0.0}, is_historical=True), data(10, {1: 71.0})
    )
    assert past == [(3, {"temp": None, "rpm": 0})]
    assert live == [(9, {"temp": 70, "rpm": 1480}), (10, {"temp": 71, "rpm": 1480})]


def test_metric_whose_time_stands_still_takes_that_of_its_message(read):
    def frozen(second):
        return sparkplug("DDATA", MS + 1000 * second, [metric(None, 70.0 + second, MS - 5000, 1)])

    assert [second for [(second, _)] in read(birth(), frozen(1), frozen(2))] == [0, 1, 2]


def test_message_that_comes_twice_is_one_reading():
    sent = sparkplug("DDATA", MS + 1050, [metric(None, 71.0, MS + 1000, 1)])
    outcomes = send(Feed(), [birth(), sent, sent]).outcomes
    assert (outcomes["used"], outcomes["duplicate"]) == (2, 1)


def test_integers_of_protobuf_js_are_read():
    def halves(number):
        return {"low": (number + 2**31) % 2**32 - 2**31, "high": number >> 32, "unsigned": True}

    one = {"name": "n", "alias": halves(1), "type": "Int64", "value": halves(-(2**33))}
    payload = {"timestamp": halves(MS), "metrics": [one | {"timestamp": halves(MS)}]}
    [result] = decode([Sent(json.dumps(payload).encode(), birth().key)])
    assert in_seconds(result) == [(0, {"n": -(2**33)})]


def test_state_of_a_host_is_skipped_in_either_version():
    old = Sent(b"ONLINE", b"STATE/scada")
    sent = [old, sparkplug_in_base64(old), b'{"topic": "STATE/scada", "payload": "OFFLINE"}']
    sent += [b"STATE/scada ONLINE", Sent(b'{"online": true}', b"spBv1.0/STATE/scada")]
    assert decode(sent) == [[]] * 5


def by_exception(readings: int, rpm) -> list[Sent]:
    """`rpm` gives the values to send of it, by the second."""
    temps = np.random.default_rng(1).normal(70, 1, readings).tolist()
    return [birth(), *(data(i, {1: temps[i]} | rpm(i)) for i in range(1, readings))]


def test_value_that_is_held_is_not_measured_again_but_can_be_an_incident():
    rng = np.random.default_rng(2)

    def rpm(second):
        if second >= 3000:
            return {2: 0.0} if second == 3000 else {}
        return {2: rng.normal(1480, 5)} if second % 70 == 0 else {}

    feed = send(Feed(), by_exception(4600, rpm))
    assert [event for event in feed.events if event.change_index < 3000] == feed.notices == []
    assert feed.incidents[0].features[0].name == "rpm"


@pytest.mark.parametrize("size", [37, 300])
def test_metric_is_missing_while_it_is_null_and_not_while_it_is_held(size):
    sent = by_exception(300, lambda i: {100: {2: None}, 200: {2: 1480.0}}.get(i, {}))
    feed = Feed()
    for start in range(0, len(sent), size):
        send(feed, sent[start : start + size])
    assert [(one.summary, one.source["offset"]) for one in feed.notices] == [
        ("rpm is missing", 131),
        ("rpm is back", 200),
    ]


def test_sessions_count_as_memory_and_a_rebirth_needs_no_more():
    texts = [metric(f"{n:0100}", "text", MS, n, DataType.STRING) for n in range(1000)]
    sent = [sparkplug("DBIRTH", MS, texts, f"plc{n}") for n in (*range(90), 0)]
    feed = send(Feed(max_memory="256M"), sent)
    census, refused = feed.monitor.census(), [one.record for one in feed.refusals]
    assert refused == list(range(refused[0], 90)) and "max_memory" in feed.refusals[0].message
    assert census.state_budget / 2 < census.state_bytes < census.state_budget


def test_message_with_several_moments_gives_a_reading_for_each(read):
    moved = [
        metric(None, v, MS + at, alias)
        for alias, at, v in [(1, 1100, 2.0), (1, 1000, 1.0), (2, 1010, 3.0)]
    ]
    assert read(birth(), sparkplug("DDATA", MS + 2000, moved))[1] == [
        (1.01, {"temp": 1, "rpm": 3}),
        (1.1, {"temp": 2, "rpm": 3}),
    ]


@pytest.mark.parametrize(
    ("quality", "temp"), [(192, 5), (216, 5), (64, 5), (0, None), (24, None), (500, None)]
)
def test_value_of_bad_or_stale_quality_is_missing(read, quality, temp):
    def flag(payload):
        payload.metrics[0].properties.keys.append("Quality")
        payload.metrics[0].properties.values.add(type=3, int_value=quality)

    assert read(birth(), edited(data(1, {1: 5.0}), flag))[1][0][1]["temp"] == temp


def test_members_of_a_template_are_features_and_its_definition_is_none(read):
    def declare(payload):
        for name, alias in (("Motor", 8), ("m1", 9)):
            template = payload.metrics.add(name=name, alias=alias, datatype=19).template_value
            template.is_definition = name == "Motor"
            template.metrics.add(name="amps", datatype=3, int_value=1)

    def move(payload):
        payload.metrics.add(alias=9).template_value.metrics.add(name="amps", int_value=2**32 - 2)

    born, moved = edited(sparkplug("DBIRTH", MS), declare), edited(data(1, {}), move)
    assert read(born, moved) == [[(0, {"m1/amps": 1})], [(1, {"m1/amps": -2})]]


def test_text_and_bookkeeping_are_no_features_and_commands_no_readings(read):
    others = [metric("Device Control/Rebirth", False, MS, 2, DataType.BOOLEAN)]
    others += [metric("mode", "auto", MS, 3, DataType.STRING)]
    born = sparkplug("DBIRTH", MS, [metric("temp", 70.0, MS, 1), *others])
    command = sparkplug("DCMD", MS + 1, [metric(None, 99.0, MS + 1, 1)])
    assert read(born, command) == [[(0, {"temp": 70})], []]
    assert [*read(born, text_fields=frozenset({"mode"}))[0][0][1]] == ["temp", "mode"]


def test_tahus_json_and_compressed_payloads_are_read():
    topic = {"namespace": "spBv1.0", "groupId": "plant", "edgeNodeId": "edge1", "deviceId": "p7"}
    metrics = [{"name": "temp", "alias": 1, "dataType": "Int16", "value": -3}]
    tahu = {"topic": topic | {"type": "DBIRTH"}, "payload": {"timestamp": MS, "metrics": metrics}}
    inner = data(1, {1: 4.0})
    zipped = Payload(
        timestamp=MS, seq=1, uuid="SPBV1.0_COMPRESSED", body=gzip.compress(inner.value)
    )
    results = decode([json.dumps(tahu).encode(), Sent(zipped.SerializeToString(), inner.key)])
    assert list(map(in_seconds, results)) == [[(0, {"temp": -3})], [(1, {"temp": 4})]]


def test_without_a_topic_any_metric_with_a_name_declares_its_alias():
    named, bare = {"name": "temp", "alias": 1, "value": 70.5}, {"alias": 1, "value": "71"}
    records = [{"device": "p7", "timestamp": MS, "metrics": [one]} for one in (named, bare)]
    results = decode([json.dumps(record).encode() for record in records])
    assert [(one.device, one.values) for [one] in results] == [
        ("p7", {"temp": 70.5}),
        ("p7", {"temp": 71}),
    ]


def test_broken_and_oversized_payloads_are_refused_and_their_neighbours_read():
    good = data(1, {1: 1.0})
    bomb = Payload(timestamp=MS, uuid="SPBV1.0_COMPRESSED", body=gzip.compress(bytes(10**7)))
    wide = [metric(f"{number:0500}", 1.0, MS) for number in range(500)]
    refused = [
        ("unreadable", good._replace(value=good.value[:-5])),
        ("unreadable", good._replace(value=bomb.SerializeToString())),
        ("unreadable", Sent(b'{"metrics": [{"alias": 1.5}]}', good.key)),
        ("bad_time", Sent(b'{"timestamp": "soon", "metrics": []}', good.key)),
        ("name_too_long", sparkplug("DDATA", MS, [metric("x" * 600, 1.0, MS)])),
        ("too_many_features", sparkplug("DDATA", MS, wide)),
        ("record_too_large", good._replace(value=good.value + b"\x12\x02\x10\x01" * 100_000)),
    ]
    _, *results, last = map(in_seconds, decode([birth(), *(sent for _, sent in refused), good]))
    assert results == [reason for reason, _ in refused]
    assert last == [(1, {"temp": 1, "rpm": 1480})]


def test_aliases_survive_a_restart_and_a_change_of_settings():
    rows = pump()
    sent = [birth(), *(data(i, {1: r["temp"], 2: r["rpm"]}) for i, r in enumerate(rows[1:], 1))]
    whole, first = send(Feed(), sent), send(Feed(), sent[:350])
    saved, clock = first.save(), first.monitor.replay_point(PARTITION).clock
    assert whole.changes() == [(P7, "temp", 500)]
    for settings in ({}, {"window": 32}):
        second = Feed(clock, **settings).restore(saved)
        second.offset = 350
        assert not send(second, sent[350:]).refusals
        assert settings or second.events == whole.events


def test_wide_readings_are_made_a_few_at_a_time_with_the_same_result(monkeypatch):
    sent = [birth(), *(data(i, {1: row["temp"]}) for i, row in enumerate(pump()[1:], 1))]
    sent.insert(300, sparkplug("DDEATH", MS + 299_500))
    whole = send(Feed(), sent)
    monkeypatch.setattr(births, "MOST_VALUES", 100)
    flood = sparkplug(
        "DDATA", MS, [metric(None, 74.0, MS + 10**6 + 1000 * i, 1) for i in range(60)]
    )
    parts = send(Feed(), sent)
    assert (parts.events, parts.notices) == (whole.events, whole.notices) and whole.events
    assert [one.reason for one in send(parts, [flood]).refusals] == ["record_too_large"]


@pytest.mark.parametrize("size", [1, 100])
def test_death_is_one_silent_notice_that_the_next_birth_ends(size):
    def other(second):
        return Sent(json.dumps({"device": "q", "ts": MS + 1000 * second, "x": 1}).encode())

    death = sparkplug("DDEATH", MS + 2000)
    sent = [birth(), data(1, {1: 1.0}), death, death, *map(other, range(2, 400, 20)), birth(400)]
    feed = Feed(silent_after="1m")
    for start in range(0, len(sent), size):
        send(feed, sent[start : start + size])
    assert feed.episodes("silent") == [(P7, False), (P7, True)]
    assert feed.notices[0].source == {"offset": 2} and "DDEATH" in feed.notices[0].summary


def test_edge_node_is_silent_only_by_the_death_of_its_newest_connection():
    def node(kind, second, connection):
        at = MS + 1000 * second
        return sparkplug(kind, at, [metric("bdSeq", connection, at, kind=DataType.INT64)])

    feed = send(Feed(silent_after="1m"), [node("NBIRTH", 0, 1), node("NBIRTH", 1, 2), birth(2)])
    send(feed, [node("NDEATH", 0, 1), *(data(second, {1: 1.0}) for second in range(3, 300, 20))])
    assert feed.episodes("silent") == []
    assert send(feed, [node("NDEATH", 1, 2)]).episodes("silent") == [("plant/edge1", False)]
    assert feed.devices("silent") == 1


def test_messages_among_plain_json_of_the_same_keys_are_still_sparkplug():
    plain = json.dumps({"topic": "hall/p7", "payload": "70.1"}).encode()
    *_, born = decode([Sent(plain, b"k")] * 20 + [sparkplug_in_base64(birth())])
    assert in_seconds(born) == [(0, {"temp": 70, "rpm": 1480})]
