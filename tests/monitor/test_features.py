"""Which numbers reach a device's detector: profiles, tags, intervals and conditions."""

import numpy as np
import pytest

from tests.support.monitoring import START, Feed, as_tags, by_time, pump

STEP = [("p7", "temp", 500)]


def window(feed, device="p7"):
    judged = feed.judged(device)
    return dict(zip(judged.names, judged.values[-64:].T, strict=True))


def test_new_feature_keeps_the_history_of_the_others():
    records = [r | ({"flow": 3.0 + i % 3} if i >= 490 else {}) for i, r in enumerate(pump())]
    feed = Feed().send(records)
    assert feed.changes() == STEP
    assert list(window(feed)) == ["flow", "rpm", "temp"]


def test_field_that_is_always_null_is_no_feature():
    assert list(window(Feed().send([r | {"spare": None} for r in pump()]))) == ["rpm", "temp"]


def test_record_without_features_is_counted_as_empty():
    feed = Feed(features="temp").send(
        [*pump(count=5), {"device": "p7", "ts": START + 9000, "x": 1}]
    )
    assert feed.outcomes == {"used": 5, "empty": 1}


def test_first_matching_profile_gives_the_features_and_the_window():
    profiles = [{"match": "fan-*", "features": "rpm", "window": 32}, {"match": "fan-1", "top": 1}]
    feed = Feed(profile=profiles).send(by_time(pump("fan-1"), pump("p7")))
    assert feed.changes() == STEP
    assert list(window(feed, "fan-1")) == ["rpm"]
    assert feed.judged("fan-1").score_indices[0] < feed.judged("p7").score_indices[0]


def test_tags_give_the_same_event_as_whole_readings():
    whole, joined = Feed().send(pump()), Feed().send(as_tags(pump()))
    assert [(e.id, e.features) for e in joined.events] == [(e.id, e.features) for e in whole.events]
    assert joined.changes() == STEP


def test_tag_that_stops_does_not_hold_up_the_others():
    records = pump()
    feed = Feed().send(as_tags(records[:300]) + as_tags(records[300:], ["temp"]))
    assert feed.changes() == STEP
    assert feed.readings("p7") == 699
    assert [(n.kind, n.feature) for n in feed.notices] == [("missing", "rpm")]


def test_tag_that_travels_slower_is_waited_for():
    temps, rpms = as_tags(pump(), ["temp"]), as_tags(pump(), ["rpm"])
    feed = Feed().send([tag for pair in zip(temps[2:], rpms, strict=False) for tag in pair])
    assert not np.isnan(list(window(feed).values())).any()
    assert feed.outcomes["late"] <= 2


def test_only_tag_waits_for_nothing_until_another_comes():
    records = pump()
    feed = Feed().send(as_tags(records[:100], ["temp"]))
    assert feed.readings("p7") == 100
    feed.send(as_tags(records[100:]))
    assert feed.changes() == [("p7", "temp", 500)]
    assert not np.isnan(list(window(feed).values())).any()


def test_repeated_tag_is_a_duplicate():
    feed = Feed().send([tag for tag in as_tags(pump(count=10)) for _ in range(2)])
    assert feed.outcomes == {"joined": 20, "duplicate": 20, "used": 9}


def test_interval_averages_each_feature_over_the_readings_that_have_it():
    records = [
        {"device": "p7", "ts": START + 250 * i, "a": i, "b": 5 if i % 4 == 0 else None}
        for i in range(13)
    ]
    feed = Feed(interval="1s").send(records[:6]).send(records[6:])
    assert {name: list(values) for name, values in window(feed).items()} == {
        "a": [1.5, 5.5, 9.5],
        "b": [5, 5, 5],
    }
    assert list(feed.judged("p7").times // 1000 - START) == [0, 1000, 2000]


def test_stopped_motor_is_not_watched():
    records = pump(count=900, step_at=700)
    for record in records[200:400]:
        record["rpm"], record["temp"] = 0, 20
    feed = Feed(when="rpm > 100").send(records[:300])
    assert feed.devices("paused") == 1
    assert feed.send(records[300:]).changes() == STEP
    assert feed.outcomes == {"used": 700, "paused": 200}


def test_condition_on_text_holds_until_the_next_word_about_it():
    records = pump(count=30)
    records[10]["mode"], records[25]["mode"] = "Auto", "manual"
    feed = Feed(when="mode == auto and rpm > 0").send(records)
    assert feed.outcomes == {"used": 15, "paused": 15}
    assert list(window(feed)) == ["rpm", "temp"]


@pytest.mark.parametrize("when", ["rpm > 100", "rpm != stalled"])
@pytest.mark.parametrize("written", [float, str])
def test_one_profiles_condition_leaves_its_field_watched_under_the_others(when, written):
    records = [r | {"rpm": written(r["rpm"] + 60 * (i >= 300))} for i, r in enumerate(pump())]
    records[-1]["rpm"] = "stalled"
    feed = Feed(profile=[{"match": "fan-*", "when": when}]).send(records)
    assert feed.changes() == [("p7", "rpm", 300), *STEP]
    assert np.isnan(window(feed)["rpm"][-1])


def test_paper_method_says_that_it_cannot_watch_a_single_feature(caplog):
    Feed(method="paper", features="temp").send(pump(count=5)).send(pump(count=9)[5:])
    assert ["single feature" in message for message in caplog.messages] == [True]
