"""Incidents on the readings' road: their messages, their ends, and restarts."""

import json
from itertools import pairwise

import numpy as np
import pytest

from swcpd_stream.events import encode, stable_id
from swcpd_stream.monitor.clock import Clock
from swcpd_stream.monitor.interface import Partition
from tests.support.monitoring import DAY, PARTITION, START, Feed, by_time
from tests.support.schemas import validate

PERIOD = 300_000
FAULT, REPAIR, END = 1500, 1640, 1800


def press(device="p7", seed=0, fault=(FAULT, REPAIR), count=END):
    """A reading every five minutes. It runs hot during the fault, and hotter in its second half."""
    noise = np.random.default_rng(seed).standard_normal((count, 2)).tolist()
    start, stop = fault
    return [
        {
            "device": device,
            "ts": START + i * PERIOD,
            "temp": round(70 + a / 2 + (10 + 20 * (i >= start + 80)) * (start <= i < stop), 3),
            "rpm": round(1480 + 6 * b, 1),
        }
        for i, (a, b) in enumerate(noise)
    ]


def ends(feed):
    return [(one.device, one.outcome) for one in feed.incidents if one.state == "ended"]


def test_one_fault_is_one_incident_that_opens_and_recovers():
    feed = Feed().send(press())
    first, *_, last = feed.incidents
    assert (first.state, first.features[0].name) == ("open", "temp")
    assert first.start_index == pytest.approx(FAULT, abs=4)
    assert first.source == {"offset": first.detected_index}
    assert (last.outcome, last.end_index) == ("recovered", pytest.approx(REPAIR, abs=8))
    assert len({one.incident for one in feed.incidents}) == 1
    assert len({one.id for one in feed.incidents}) == len(feed.incidents)
    for one in feed.incidents:
        validate("incident", json.loads(encode(one)))


def test_change_during_an_incident_names_it_and_one_outside_does_not():
    records = press()
    for record in records[100:]:
        record["rpm"] += 60
    feed = Feed().send(records)
    named = {20 * round(event.change_index / 20): event.incident for event in feed.events}
    assert (named[100], named[FAULT + 80]) == (None, feed.incidents[0].incident)


def test_incidents_can_be_switched_off_for_a_profile():
    feed = Feed(profile=[{"match": "off", "incidents": False}])
    assert ends(feed.send(by_time(press("on"), press("off")))) == [("on", "recovered")]


def test_batches_and_crashes_change_no_message():
    fleet = [press(f"p{n}", n, (FAULT - 90 * n, REPAIR))[3 * n :] for n in range(3)]
    records, rng = by_time(*fleet), np.random.default_rng(0)
    topic, feed, said = [], Feed(), []
    cuts = {0, len(records), *rng.integers(3600, len(records), size=40).tolist()}
    for start, stop in pairwise(sorted(cuts)):
        feed.events, feed.incidents = [], []
        feed.send(records[start:stop])
        said += [*feed.events, *feed.incidents]
        topic += feed.save(limit=int(rng.integers(3)))
        offset, clock = feed.monitor.replay_point(PARTITION)
        feed = Feed(clock).restore(topic)
        feed.offset = stop if offset is None else offset
        feed.send(records[feed.offset : stop])

    whole = Feed().send(records)
    assert len(ends(whole)) == 3
    assert sorted(map(encode, said)) == sorted(map(encode, [*whole.events, *whole.incidents]))


def test_census_shows_what_is_open_and_who_is_learning_also_after_a_restart():
    feed = Feed().send(by_time(press()[: REPAIR - 10], press("new")[REPAIR - 50 : REPAIR - 10]))
    latest, census = feed.incidents[-1], Feed().restore(feed.save()).monitor.census()
    assert (census.learning, census.total(latest.severity)) == (1, 1)
    assert [one[:4] for one in census.worst] == [("p7", latest.incident, "temp", latest.severity)]


def test_incident_is_lost_when_its_device_comes_back_after_its_lifetime():
    records = press()
    late = [record | {"ts": record["ts"] + 40 * DAY} for record in records[REPAIR:]]
    assert ends(Feed().send(records[: REPAIR - 10] + late)) == [("p7", "lost")]


def test_incident_is_lost_when_its_device_never_comes_back():
    others = [press(f"other{n}", n, fault=(0, 0), count=2600) for n in range(3)]
    feed = Feed(expire_after="2d").send(by_time(press()[: REPAIR - 10], *others))
    assert ends(feed) == [("p7", "lost")]
    assert feed.monitor.census().worst == []


@pytest.mark.parametrize(
    "settings", [{"incidents": False}, {"interval": "1h"}, {"exclude": "temp"}]
)
def test_incident_is_lost_when_new_settings_drop_its_history(settings):
    before = Feed().send(press()[: REPAIR - 10])
    (ending,) = Feed(**settings).restore(before.save()).incidents
    assert (ending.outcome, ending.incident) == ("lost", before.incidents[0].incident)
    validate("incident", json.loads(encode(ending)))


@pytest.mark.parametrize("settings", [{"window": 32}, {"sensitivity": 1.2}])
def test_incident_outlasts_settings_that_leave_its_history_alone(settings):
    records = press()
    before = Feed().send(records[: REPAIR - 10])
    after = Feed(**settings).restore(before.save())
    after.offset = before.offset
    last = after.send(records[REPAIR - 10 :]).incidents[-1]
    assert (last.outcome, last.incident) == ("recovered", before.incidents[0].incident)
    assert last.end_index - last.start_index == pytest.approx(REPAIR - FAULT, abs=8)


def test_device_that_was_stored_without_incidents_stays_warm_and_starts_to_learn():
    records = press()
    before = Feed(incidents=False).send(records[:400])
    after = Feed().restore(before.save())
    assert (after.devices("watching"), after.monitor.census().learning) == (1, 1)
    after.offset = before.offset
    assert after.send(records[400:]).incidents[0].start_index == pytest.approx(FAULT, abs=4)
    assert after.notices == []


def test_excluding_a_feature_keeps_the_open_incident_and_what_was_learnt_of_the_others():
    before = Feed().send(press()[: REPAIR - 10])
    after = Feed(exclude="rpm").restore(before.save())
    after.offset = before.offset
    (ending,) = after.send(press()[REPAIR - 10 :]).incidents
    assert (ending.incident, ending.outcome) == (before.incidents[0].incident, "recovered")
    assert not after.notices


def test_feature_that_becomes_an_angle_learns_anew_alone():
    before = Feed().send(press()[: REPAIR - 10])
    after = Feed(angle="rpm").restore(before.save())
    after.offset = before.offset
    after.send(press()[REPAIR - 10 :])
    assert [one.outcome for one in after.incidents] == ["recovered"]
    assert after.notices[0].summary.endswith("warms up again for rpm")
    assert [one.expected is None for one in after.statuses[-1].features] == [True, False]


def test_two_devices_of_one_name_that_fail_at_once_have_their_own_ids_in_any_group():
    feed, other = Feed(input_topic="sensors,more"), Partition("more", 0)
    feed.monitor.open(other)
    feed.send(press()).send(press(seed=1), other)
    first, second = (one for one in feed.incidents if one.state == "open")
    assert first.detected_index == second.detected_index and first.incident != second.incident
    alone = [Feed().send(press(seed=seed)).incidents[0].incident for seed in (0, 1)]
    assert alone == [first.incident, second.incident]
    assert {one.incident for one in feed.events} <= {None, *alone}


def test_replay_of_what_the_last_release_has_published_gives_its_ids():
    records = press()
    feed = Feed([*Clock(), REPAIR - 11]).send(records[: REPAIR - 10])
    feed = Feed(feed.monitor.replay_point(PARTITION).clock).send(records)
    first = feed.incidents[0]
    wanted = stable_id("p7", "incident", first.detected_index, first.detected_time)
    assert {one.incident for one in feed.incidents} == {wanted}


@pytest.mark.parametrize("topics", [("sensors", "sensors,more"), ("sensors,more", "sensors")])
@pytest.mark.parametrize("is_saved", [True, False])
def test_open_incident_keeps_its_id_when_a_topic_comes_or_goes(topics, is_saved):
    before = Feed(input_topic=topics[0]).send(press()[: REPAIR - 10])
    snapshots = before.save() if is_saved else []
    after = Feed(before.monitor.replay_point(PARTITION).clock, input_topic=topics[1])
    after.restore(snapshots).send(press())
    assert after.incidents[-1].state == "ended"
    assert {one.incident for one in after.incidents} == {before.incidents[0].incident}
