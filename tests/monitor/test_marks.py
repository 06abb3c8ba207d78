"""Marks, from `Monitor.give` to the reading at which they apply."""

import json
import random
from collections import defaultdict

import numpy as np
import pytest
from msgspec.structs import replace

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.events import format_time
from swcpd_stream.kafka.marks import as_applied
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


def repeated(feed, records, given):
    """What a back-test finds with the marks as `swcpd mark list` prints them."""
    receipts = defaultdict(dict)
    for one in feed.receipts:
        receipts[one.mark, one.given, one.withdrawn][one.device] = one.time
    backtest = Monitor(feed.settings)
    backtest.open(FILES)
    backtest.give(map(read_mark, as_applied(given, receipts)))
    values = [json.dumps(one).encode() for one in records]
    readings, offsets = feed.decoder.decode(Records(values)), np.arange(len(values))
    batch = Batch(readings, [(FILES, len(values))], offsets, lambda record: {"offset": record})
    return backtest.process(batch)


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
        told = feed.monitor.idle(PARTITION, 3600, {})
        return [one.state for one in told if one.type == "status"]

    states = [state_after(), state_after(pause), state_after(replace(pause, withdrawn=True))]
    assert states == [["silent"], ["paused"], ["silent"]]


def test_pause_that_is_over_leaves_the_open_incident_alone():
    feed, records = Feed(), pumps("p7")
    feed.send(between(records, 0, 650)).monitor.give([mark("pause", "p7", 100, 200)])
    assert story(feed.send(between(records, 650, 700))) == [("p7", "open", None)]


def switched_off(first, last):
    """One of three pumps sends nothing for a while, and is faulty from step 1000."""
    off = [one for one in pump("off", 1100, 1000, 9, STEP) if not between([one], first, last)]
    return by_time(off, pumps("a", "b", count=1100, step_at=None))


@pytest.mark.parametrize("is_withdrawn", [False, True])
@pytest.mark.parametrize("back", [800, 950])
def test_device_that_is_switched_off_expires_only_a_lifetime_after_its_pause(is_withdrawn, back):
    feed, records = Feed(expire_after="2h"), switched_off(500, back)
    given = [mark("pause", "off", until=5000 if is_withdrawn else 790)]
    feed.send(between(records, 0, 520)).monitor.give(given)
    for step in range(520, 1100, 10):
        if is_withdrawn and step == 790:
            given.append(replace(given[0], withdrawn=True))
            feed.monitor.give(given)
        feed.send(between(records, step, step + 10)).save()
    has_expired = back > 790 + 120
    assert len(feed.episodes("restarted")) == has_expired
    assert story(feed) == ([] if has_expired else [("off", "open", None)])
    backtest = repeated(feed, records, given)
    assert (backtest.incidents, backtest.events) == (feed.incidents, feed.events)


def test_pause_that_is_extended_excuses_the_whole_silence():
    feed, records = Feed(), switched_off(500, 800)
    feed.monitor.give([mark("pause", "off", 499, 600)])
    feed.send(between(records, 0, 580)).monitor.give([mark("pause", "off", until=800)])
    assert feed.send(between(records, 580, 900)).episodes("silent") == []


@pytest.mark.parametrize("given", [[], [mark("pause", "off", 99, 2100)]], ids=["outage", "pause"])
def test_one_long_absence_does_not_hold_back_the_page_for_the_next(given):
    off = pump("off", 3700, None, 9, STEP)
    records = by_time(off[:100], off[2100:], pumps("a", count=3730, step_at=None))
    feed = Feed()
    feed.monitor.give(given)
    last = [one for one in feed.send(records).statuses if one.device == "off"][-1]
    assert (last.state, last.usually_silent) == ("silent", False)


@pytest.mark.parametrize(
    ("late", "last"),
    [
        ([mark("relearn", "p7", 550)], 650),
        ([mark("pause", "p7", 300, 400, id="m", withdrawn=True)], 650),
        ([mark("pause", "p7", 590, 700, id="m")], 750),
    ],
    ids=["after the last reading", "withdrawn after it", "in the place of another"],
)
def test_backtest_repeats_marks_that_came_late(late, last):
    feed, records = Feed(), between(pumps("p7"), 0, last)
    given = [mark("pause", "p7", 300, 400, id="m", given=at(1))]
    feed.monitor.give(given)
    feed.send(between(records, 0, 650)).monitor.give(late)
    feed.receipts += [one for one in feed.monitor.idle(PARTITION, 1, {}) if one.type == "receipt"]
    backtest = repeated(feed.send(between(records, 650, last)), records, given + late)
    assert backtest.incidents == feed.incidents != []
    assert backtest.outcomes["paused"] == feed.outcomes["paused"]


def test_history_that_is_read_anew_meets_each_mark_when_it_was_given():
    feed = Feed()
    feed.monitor.give([mark("normal", given=at(650)), mark("pause", until=800, given=at(780))])
    assert story(feed.send(pumps("p7"))) == [("p7", "open", None), ("p7", "ended", "accepted")]
    assert feed.outcomes["paused"] == 20


def test_mark_that_finds_no_incident_is_not_told_as_applied():
    feed, records = Feed(), by_time(pumps("ill"), pump("well", 700, None, 1, STEP))
    feed.send(between(records, 0, 650)).monitor.give([mark("normal", id="m")])
    feed.send(between(records, 650, 700))
    assert {one.device: one.marks for one in feed.statuses} == {"ill": ["m"], "well": []}
    assert {one.device: one.has_effect for one in feed.receipts} == {"ill": True, "well": False}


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
    calm, crashing, given, log = Feed(), Feed(), [], {}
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
        calm.send(batch)
        crashing.send(batch[:7]).send(batch[7:])
    assert found + crashing.incidents == calm.incidents != []
    assert repeated(calm, records[: calm.offset], given).incidents == calm.incidents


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
