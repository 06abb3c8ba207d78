"""What the console learns from statuses and heartbeats."""

from datetime import timedelta

import numpy as np
import pytest
from msgspec.structs import replace

from swcpd_stream.events import (
    Cohort,
    Heartbeat,
    HeldPartition,
    InputTopic,
    Mark,
    Receipt,
    encode,
    format_time,
)
from swcpd_stream.web.console import weeks
from swcpd_stream.web.console.marks import Marks
from swcpd_stream.web.console.pipeline import Gap
from tests.support.findings import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    SOURCE,
    START,
    incident,
    notice,
    status,
)

LATER = START + HOUR


def still_open(console):
    return sorted(console.devices("state=open"))


def column(console, name):
    with console.reading() as db:
        return [value for (value,) in db.execute(f"SELECT {name} FROM devices ORDER BY number")]


def test_an_earlier_incident_that_a_status_does_not_list_has_ended(console):
    forgotten, listed, newer = (
        incident("a"),
        incident("a", START + MINUTE),
        incident("a", 2 * LATER),
    )
    console.add(forgotten, listed, newer, incident("b"))

    console.add(status("a", LATER, incidents=[listed.incident]))

    [ended] = console.list("incidents", "state=ended")
    assert (ended["incident"], ended["outcome"]) == (forgotten.incident, "lost")
    assert column(console, "open") == [2, 1]


def test_a_status_that_is_read_before_the_end_does_not_call_it_lost(console):
    console.add(incident("a"))
    console.now += SECOND
    console.store.add([(encode(status("a", LATER)), None)])
    console.store.settle(console.now - 1)
    assert still_open(console) == ["a"]

    console.add(incident("a", lasted=9))

    assert [one["outcome"] for one in console.list("incidents")] == ["recovered"]


def test_a_status_that_is_read_before_the_start_ends_it_too(console):
    console.add(status("a", LATER))
    console.store.add([(encode(incident("a")), console.now - MINUTE)])
    console.store.settle()

    assert still_open(console) == []


def test_a_device_that_was_lost_and_whose_clock_went_back_ends_its_incident_at_last(console):
    console.add(incident("a"), status("a", START - DAY))
    assert still_open(console) == ["a"]

    console.now += HOUR
    console.add(status("a", START - DAY + HOUR))

    assert still_open(console) == []


def test_an_incident_that_a_later_status_lists_is_open(console):
    ended = incident("a", lasted=9)
    listing = status("a", LATER, incidents=[ended.incident])
    console.add(ended, listing)
    assert still_open(console) == []  # In one commit, they may be published in any order.

    console.now += 2 * MINUTE
    console.add(listing)

    assert still_open(console) == ["a"]


def test_an_incident_whose_messages_are_gone_is_known_from_the_status(console):
    console.add(status("a", LATER, value=90.0, incidents=[incident("a").incident]))
    [found] = console.list("incidents", "state=open")
    assert found["summary"].startswith("temp is 90.0, expected 55.1 to 57.0")

    console.add(incident("a", lasted=90))

    assert [one["outcome"] for one in console.list("incidents")] == ["recovered"]


def test_one_name_in_two_topics_is_two_devices(console):
    other = {"source": SOURCE | {"topic": "other"}}
    opened = incident("a")
    console.add(opened, replace(opened, **other), status("a", LATER, incidents=[opened.incident]))

    console.add(replace(incident("a", lasted=9), **other), replace(status("a", LATER), **other))

    [found] = console.list("incidents", "state=open")
    assert found["source"]["topic"] == "sensors"
    assert column(console, "topic || open") == ["sensors1", "other0"]


def test_what_a_moved_device_left_in_its_old_partition_is_not_believed(console):
    console.add(replace(status("a", LATER), source=SOURCE | {"partition": 9}))

    console.add(notice("a", "silent"), status("a", state="silent"), status("a"))

    assert (column(console, "state"), console.list("notices", "state=open")) == (["watching"], [])

    console.now += DAY
    console.add(status("a", state="silent", expired=True))
    assert column(console, "partition") == [9]
    console.add(status("a"))  # It has moved back, with a clock that was reset.
    assert column(console, "partition") == [3]


def test_a_device_that_has_started_anew_has_no_episode_to_end(console):
    console.add(notice("a"), status("a"))

    console.add(status("a", LATER, index=0))

    assert console.list("notices", "state=open") == []


def test_a_device_that_expires_or_is_never_heard_of_again_is_forgotten(console):
    opened = incident("unheard")
    console.add(opened, status("unheard", LATER, incidents=[opened.incident]), status("expires"))
    console.add(status("expires", state="silent", expired=True))
    assert column(console, "name") == ["unheard"]
    console.add(status("silent", state="silent"), incident("never had a status"))

    console.now += 31 * DAY
    console.store.forget(timedelta(days=90))
    assert still_open(console) == ["never had a status"]
    assert column(console, "state") == [None, "silent", None]

    console.now += 60 * DAY
    console.add(heartbeat("a", [0, 1]))
    console.store.forget(timedelta(days=90))

    assert (still_open(console), any(column(console, "state"))) == ([], False)


def test_a_tombstone_ends_a_silence_but_not_a_device_that_lives_elsewhere(console):
    console.add(status("a/b", state="silent"), status("moved"))

    console.store.add([], gone=["sensors/a/b", "sensors/moved", "/worker/w"])

    assert column(console, "name") == ["moved"]


def test_a_receipt_tells_when_a_mark_applied_more_exactly_than_a_status(console):
    fields = {"withdrawn": False, "device": "a", "time": format_time(START), "source": SOURCE}

    console.add(status("a", LATER, marks=["m", "n"]), Receipt(mark="m", **fields))

    with console.reading() as db:
        assert dict(db.execute("SELECT mark, time FROM applied")) == {"m": START, "n": LATER}


@pytest.mark.parametrize(
    ("has_effect", "counts"), [(True, (1, 1)), (False, (0, 1)), (None, (0, 0))]
)
def test_a_mark_that_did_nothing_is_not_shown_as_applied(console, has_effect, counts):
    fields = {"withdrawn": False, "device": "a", "time": format_time(START), "source": SOURCE}

    console.add(status("a"), Receipt(mark="m", has_effect=has_effect, **fields))

    with console.reading() as db:
        [word] = Marks(db).words([[Mark(id="m", kind="normal", device="a")]])
    assert (word.applied, word.heard) == counts


@pytest.mark.parametrize("ender", ["cohort", "device"])
def test_an_incident_by_peers_is_ended_by_its_cohort_or_by_leaving_it(console, ender):
    found = replace(incident("a"), cohort="@all")
    empty = {"times": [], "features": [], "members": []}
    cohort = Cohort(
        cohort="@all", topic="sensors", time=format_time(LATER), devices=9, incidents=[], **empty
    )
    console.add(found, status("a", LATER, cohort="@all"), replace(cohort, incidents=None))
    console.add(replace(cohort, incidents=[found.incident]))
    assert still_open(console) == ["a"]

    console.add(cohort if ender == "cohort" else status("a", LATER))

    assert still_open(console) == []


def test_a_week_keeps_every_peak_in_about_twenty_kilobytes(console):
    times = START + np.arange(0, 9 * DAY, 15 * MINUTE)
    times = np.r_[times, times[-1] + np.arange(1, 500) * 10 * SECOND]  # An incident's.
    peaks = {int(time): 100.0 + n for n, time in enumerate(times[250::100])}
    names = ("temp", "flow", "rpm", "volt", "load")
    console.add(*(status("a", t, features=names, value=peaks.get(t, 56.0)) for t in times.tolist()))

    with console.reading() as db:
        known, week = weeks.read_week(db, 1)
        query = "SELECT length(points) + length(recent) FROM weeks JOIN statuses USING (device)"
        assert 12_000 < db.execute(query).fetchone()[0] < 22_000
    assert (known, week["time"][-1]) == (list(names), times[-1])
    assert 6.8 * DAY < week["time"][-1] - week["time"][0] < 7.2 * DAY
    assert np.diff(week["time"]).max() < 4 * HOUR
    assert np.diff(week["time"][week["time"] > times[-1] - HOUR]).max() < 15 * MINUTE
    for time, peak in peaks.items():
        point = week["time"].searchsorted(time)
        assert week["numbers"][point, 0, weeks.MAX] >= peak


def test_a_week_follows_new_features_and_a_clock_that_goes_back(console):
    console.add(*(status("a", START + n * HOUR) for n in range(100)))
    console.add(status("a", START + 90 * MINUTE, features=("rpm",), value=1e300))
    console.add(status("a", START + 95 * MINUTE, features=("rpm",)))

    with console.reading() as db:
        known, week = weeks.read_week(db, 1)
    assert ((week["time"] - START) // MINUTE).tolist() == [0, 60, 90, 95]
    has = ~np.isnan(week["numbers"][:, :, weeks.VALUE])
    assert (known, has.T.tolist()) == (["temp", "rpm"], [[1, 1, 0, 0], [0, 0, 0, 1]])


def heartbeat(worker, held, topic="sensors", behind=0.0, group="g", since=None):
    partitions = [
        HeldPartition(number, "running", int(behind), behind, format_time(since)) for number in held
    ]
    inputs = [InputTopic(topic, 2, partitions)]
    return Heartbeat(worker=worker, group=group, time=format_time(0), inputs=inputs)


def after(console, seconds, *beats):
    console.now += seconds * SECOND
    console.add(*beats)
    return console.store.coverage(console.now)


def test_a_partition_has_no_worker_a_minute_after_a_heartbeat_was_due(console):
    console.add(heartbeat("a", [0]), heartbeat("b", [1]))

    assert after(console, 20, heartbeat("a", [0])) == (console.now, [])
    assert after(console, 50, heartbeat("a", [0])) == (START, [])
    assert after(console, 10, heartbeat("a", [0])) == (START, [Gap("sensors", 1, START, None, 0)])
    assert after(console, 10, heartbeat("a", [0, 1])) == (console.now, [])


def test_as_of_stops_where_a_worker_is_far_behind(console):
    watched, gaps = after(console, 0, heartbeat("a", [0]), heartbeat("b", [1], behind=600))

    assert (watched, gaps) == (START - 10 * MINUTE, [Gap("sensors", 1, watched, "b", 600)])


def test_a_topic_that_its_group_has_dropped_needs_no_worker_but_another_groups_does(console):
    console.add(heartbeat("a", [0, 1], "dropped"), heartbeat("b", [0, 1], "other", group="h"))

    _, gaps = after(console, 100, heartbeat("a", [0, 1]))

    assert {gap.topic for gap in gaps} == {"other"}


def test_a_device_that_the_workers_lost_is_silent_once_it_is_overdue(console):
    here, opened = {"source": SOURCE | {"partition": 0}}, incident("dead")

    def told(name, gap, **fields):
        return [replace(status(name, time, **fields), **here) for time in (LATER - gap, LATER)]

    def wait(duration, behind=0.0):
        console.now += duration
        console.add(heartbeat("a", [0, 1], behind=behind, since=START + MINUTE))
        console.store.forget(timedelta(days=90))
        states, silences = column(console, "state"), column(console, "silent")
        return still_open(console), states, list(map(bool, silences))

    console.add(opened, *told("dead", 15 * MINUTE, incidents=[opened.incident]))
    console.add(*told("daily", DAY), *told("paused", 15 * MINUTE, state="paused"))
    console.now += 2 * MINUTE
    console.add(*told("known", 15 * MINUTE))
    before = (["dead"], ["watching", "watching", "paused", "watching"], [False] * 4)
    assert wait(20 * MINUTE) == wait(20 * MINUTE, behind=1800) == before

    assert wait(MINUTE) == ([], ["silent", "watching", "silent", "watching"], [1, 0, 0, 0])
    assert [one["outcome"] for one in console.list("incidents")] == ["lost"]
    assert wait(2 * DAY)[1:] == (["silent", "silent", "silent", "watching"], [1, 1, 0, 0])

    console.add(replace(status("dead", LATER + 3 * DAY, state="learning"), **here))
    assert wait(MINUTE)[1][0] == "learning"


def test_the_devices_of_a_topic_that_is_no_longer_read_are_forgotten(console):
    opened = incident("a")
    console.add(heartbeat("a", [0, 1]), opened, status("a", LATER, incidents=[opened.incident]))

    after(console, 600, heartbeat("a", [0, 1], "other"))
    console.store.forget(timedelta(days=90))

    assert (still_open(console), column(console, "state")) == ([], [None])


def test_a_worker_whose_clock_is_behind_is_alive(console):
    console.add()
    console.store.add([(encode(heartbeat("a", [0, 1])), START - HOUR)])

    assert console.store.coverage(START) == (START, [])


def test_a_topic_that_only_some_workers_read_yet_keeps_its_incidents(console):
    opened = incident("a")
    console.add(opened, status("a", LATER, incidents=[opened.incident]))

    for _ in range(30):  # A rollout that has stalled.
        after(console, 14, heartbeat("new", [0, 1]))
        after(console, 1, heartbeat("old", [0, 1], "other"))
        console.store.forget(timedelta(days=90))

    assert still_open(console) == ["a"]
