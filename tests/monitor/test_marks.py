"""Marks, from `Monitor.give` to the reading at which they apply."""

import json
import random

import numpy as np
import pytest
from msgspec.structs import replace

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.events import format_time
from swcpd_stream.monitor.interface import FILES, Batch
from swcpd_stream.monitor.marks import read_mark
from swcpd_stream.monitor.monitor import Monitor
from swcpd_stream.readings.batch import Records
from tests.support.monitoring import PARTITION, START, Feed, by_time, pump

STEP = 60_000


def at(step):
    return format_time(1000 * (START + step * STEP))


def mark(kind, device="*", start=None, until=None, **fields):
    times = {"time": start and at(start), "until": until and at(until)}
    return read_mark({"kind": kind, "device": device, **times, **fields})


def pumps(*devices, count=900, step_at=600):
    return by_time(*(pump(d, count, step_at, seed, STEP) for seed, d in enumerate(devices)))


def between(records, first, last):
    return [one for one in records if first <= (one["ts"] - START) // STEP < last]


def story(feed):
    return [
        (one.device, one.state, one.outcome) for one in feed.incidents if one.state != "updated"
    ]


def test_pause_ahead_hides_what_happens_in_it_on_its_devices_alone_and_indices_go_on():
    feed = Feed()
    feed.monitor.give([mark("pause", "berlin-*", 590, 700)])
    feed.send(pumps("berlin-1", "lyon-1"))
    opened = {one.device: one.detected_index for one in feed.incidents if one.state == "open"}
    assert 600 <= opened["lyon-1"] < 620 and 700 <= opened["berlin-1"] < 720
    assert feed.outcomes["paused"] == 110


def test_pause_ends_the_open_incident_and_its_withdrawal_lets_the_fault_be_found_again():
    feed, records, pause = Feed(), pumps("p7"), mark("pause", until=5000)
    feed.send(between(records, 0, 650)).monitor.give([pause])
    feed.send(between(records, 650, 700)).monitor.give([replace(pause, withdrawn=True)])
    feed.send(between(records, 700, 750))
    assert story(feed) == [("p7", "open", None), ("p7", "ended", "paused"), ("p7", "open", None)]
    assert feed.outcomes["paused"] == 50


@pytest.mark.parametrize("batch", [10, 500])
def test_pause_excuses_silence_and_a_device_that_stays_away_after_it_is_missed(batch):
    feed, away = Feed(), {"back": 300, "gone": 500}
    feed.monitor.give([mark("pause", "*", 200, 300)])
    records = [
        one
        for one in pumps("back", "gone", "busy", count=500, step_at=None)
        if not 199 <= (one["ts"] - START) // STEP < away.get(one["device"], 0)
    ]
    for step in range(0, 500, batch):
        feed.send(between(records, step, step + batch))
    [notice] = feed.notices
    assert notice.device == "gone" and at(300) < format_time(
        1000 * records[notice.source["offset"]]["ts"]
    )
    silent = [one for one in feed.statuses if one.state == "silent"]
    assert {one.device for one in silent} == {"gone"}
    assert min(one.source["offset"] for one in silent) >= notice.source["offset"]


def test_pause_quiets_a_device_that_is_silent_already_even_if_no_record_comes():
    feed, pause = Feed().send(pumps("p7", count=100)), mark("pause", until=5000)

    def state_after(*marks):
        feed.monitor.give(marks)
        return [one.state for one in feed.monitor.idle(PARTITION, 3600, {})]

    states = [state_after(), state_after(pause), state_after(replace(pause, withdrawn=True))]
    assert states == [["silent"], ["paused"], ["silent"]]


def test_mark_goes_by_the_labels_that_hold_at_each_reading():
    records = pumps("moves", "stays", count=100)
    for one in records:
        one["site"] = (
            "berlin" if one["device"] == "moves" and one["ts"] >= START + 30 * STEP else "lyon"
        )
    feed = Feed(label=["site"])
    feed.monitor.give([mark("pause", None, until=50, labels={"site": "berlin"})])
    assert feed.send(records).outcomes["paused"] == 20


def test_mark_by_an_incidents_id_reaches_that_incident_alone():
    feed, records = Feed(), pumps("a", "b")
    feed.send(between(records, 0, 650))
    wanted = next(one.incident for one in feed.incidents if one.device == "b")
    nobodys = mark("normal", "c")
    feed.monitor.give([mark("normal", None, incident=wanted), nobodys])
    feed.send(between(records, 650, 700))
    assert [one for one in story(feed) if one[1] == "ended"] == [("b", "ended", "accepted")]
    assert feed.monitor.unmatched_marks() == [nobodys]


def test_relearn_ends_the_open_incident_and_says_why():
    feed, records = Feed(), pumps("p7")
    feed.send(between(records, 0, 650)).monitor.give([mark("relearn")])
    feed.send(between(records, 650, 700))
    assert story(feed) == [("p7", "open", None), ("p7", "ended", "relearnt")]
    assert feed.incidents[-1].summary.startswith("told to relearn after")


def test_mark_applies_once_and_not_at_all_if_withdrawn_in_time():
    feed, records, ahead = (
        Feed(),
        pumps("p7", count=1300, step_at=None),
        mark("relearn", start=1210),
    )
    for one in between(records, 1200, 1300):
        one["temp"] += 20
    feed.send(between(records, 0, 300)).monitor.give([mark("relearn"), ahead])
    feed.send(between(records, 300, 1190)).monitor.give([replace(ahead, withdrawn=True)])
    for step in range(1190, 1230, 10):
        feed.send(between(records, step, step + 10))
    assert story(feed) == [("p7", "open", None)]


@pytest.mark.parametrize("seed", range(4))
def test_crashes_and_batches_change_nothing_and_receipts_let_a_backtest_repeat_it(seed):
    rng, records = random.Random(seed), pumps("a1", "a2", "b1", count=800, step_at=450)
    calm, crashing, given, log, receipts = Feed(), Feed(), [], {}, []
    found, step = [], 400
    for feed in (calm, crashing):
        feed.send(between(records, 0, step))
    while step < 790:
        if given and rng.random() < 0.3:
            given.append(replace(rng.choice(given), withdrawn=True))
        else:
            kind = rng.choice(["pause", "pause", "normal", "fault", "relearn"])
            start = rng.choice([None, step - 20, step + 15])
            until = step + rng.randint(20, 60) if kind == "pause" else None
            given.append(mark(kind, rng.choice(["a*", "b1", "*"]), start, until, id=str(step)))
        if rng.random() < 0.5:
            log |= dict(crashing.save(rng.randint(0, 3)))
            offset, clock = crashing.monitor.replay_point(PARTITION)
            found += crashing.incidents
            successor = Feed(clock).restore(log.items())
            successor.monitor.give(given)
            successor.offset = crashing.offset if offset is None else offset
            successor.send(records[successor.offset : crashing.offset]).incidents.clear()
            crashing = successor
        batch = between(records, step, step := step + rng.randint(5, 40))
        for feed in (calm, crashing):
            feed.monitor.give(given)
        receipts += calm.send(batch).output.receipts
        crashing.send(batch[:7]).send(batch[7:])
    assert found + crashing.incidents == calm.incidents != []

    def applied(one):
        own = [r for r in receipts if (r.mark, r.withdrawn) == (one.id, one.withdrawn)]
        return replace(one, applied={receipt.device: receipt.time for receipt in own})

    backtest = Monitor(calm.settings)
    backtest.open(FILES)
    backtest.give(map(applied, given))
    values = [json.dumps(one).encode() for one in records[: calm.offset]]
    readings, offsets = calm.decoder.decode(Records(values)), np.arange(len(values))
    batch = Batch(readings, [(FILES, len(values))], offsets, lambda record: {"offset": record})
    assert backtest.process(batch).incidents == calm.incidents


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"\xff{", "JSON is malformed"),
        (b"[" * 100_000, "Expected `object`"),
        (b'{"kind": "normal"}', "names no device"),
        (b'{"kind": "fine", "device": "a"}', "'fine'"),
        (b'{"kind": "relearn", "device": "a", "feture": "b"}', "the nearest is feature"),
        (b'{"kind": "pause", "device": "a"}', "needs its end"),
        (b'{"kind": "pause", "device": "a", "until": "Friday"}', "until is 'Friday'"),
        (
            b'{"kind": "pause", "device": "a", "time": "2026-04-03", "until": "2026-04-02"}',
            "before",
        ),
        (b'{"kind": "normal", "device": "a", "time": "0001-01-01T00:00+05:00"}', "time is"),
        (b'{"kind": "normal", "device": "a", "withdrawn": true}', "needs the id"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_mark_is_refused_with_its_cause(text, cause):
    with pytest.raises(FixSettingsError, match=cause):
        read_mark(text)
