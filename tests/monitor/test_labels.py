"""Labels reach every message about a device, and choose its profile."""

import pytest

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.settings.load import settings_from
from swcpd_stream.settings.parsers import LABEL_LENGTH
from tests.support.monitoring import Feed, by_time, in_batches, oven

HOT = range(1000, 1100)


def at(records, **labels):
    return [record | labels for record in records]


def about(feed, device="oven"):
    kinds = feed.events, feed.incidents, feed.notices, feed.statuses
    return [[one for one in kind if one.device == device] for kind in kinds]


def test_every_kind_of_message_has_the_copied_and_the_fixed_labels():
    records = by_time(at(oven(hot=HOT), site="lyon", line=3), oven("fan", 1400))
    profile = {"match": "oven", "labels": {"team": "heat", "site": "unknown"}}
    feed = Feed(label="site,line", labels="org=a", profile=[profile]).send(records)
    for messages in about(feed):
        assert messages
        for one in messages:
            assert one.labels == {"site": "lyon", "line": "3", "team": "heat", "org": "a"}
    assert [feature.name for feature in about(feed)[3][-1].features] == ["temp", "v"]
    assert about(feed, "fan")[3][-1].labels == {"org": "a"}


def test_label_of_one_record_outlives_a_restart_and_is_cut_to_length():
    records = oven(hot=HOT)
    records[3]["site"] = "é" * 1000
    before = Feed(label="site").send(records[:500])
    after = Feed(label="site").restore(before.save())
    after.offset = before.offset
    assert after.send(records[500:]).incidents[0].labels == {"site": "é" * LABEL_LENGTH}


@pytest.mark.parametrize("size", [13, 1300])
def test_message_has_the_labels_of_its_own_record(size):
    records = oven(hot=HOT)
    records = at(records[:1050], site="lyon") + at(records[1050:], site="metz")
    incidents = in_batches(Feed(label="site"), records, size).incidents
    assert [one.labels["site"] for one in (incidents[0], incidents[-1])] == ["lyon", "metz"]


def test_profile_matches_on_labels_also_after_a_restart():
    settings = {"profile": [{"match_labels": {"site": "l*"}, "exclude": "temp"}]}
    ovens = (at(oven(site, hot=HOT), site=site) for site in ("lyon", "metz"))
    records = by_time(*ovens)
    before = Feed(**settings).send(records[:1900])
    after = Feed(**settings).restore(before.save())
    after.offset = before.offset
    assert {(one.device, *one.labels) for one in after.send(records[1900:]).incidents} == {
        ("metz",)
    }
    assert not after.notices


@pytest.mark.parametrize("size", [13, 1300])
def test_device_takes_what_it_has_learnt_to_the_profile_of_its_new_label(size):
    records = oven(hot=HOT)
    records = at(records[:990], site="lyon") + at(records[990:], site="metz")
    profile = {"match_labels": {"site": "metz"}, "exclude": "v", "labels": {"team": "east"}}
    feed = in_batches(Feed(profile=[profile]), records, size)
    opened = feed.incidents[0]
    assert (opened.start_index // 10, opened.labels) == (100, {"team": "east"})
    assert [feature.name for feature in feed.statuses[-1].features] == ["temp"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"label": "severity"}, "use another name"),
        ({"label": "site=lyon"}, "a fixed value goes in labels"),
        ({"label": "a.site,b.site"}, "would be one label"),
        ({"label": [f"l{n}" for n in range(17)]}, "at most 16"),
        ({"labels": {"site": "x" * 200}}, "at most 128"),
        ({"profile": [{"match_labels": {"site": ["a", "b"]}}]}, "give each name one value"),
    ],
)
def test_bad_label_is_named_with_its_remedy(table, message):
    with pytest.raises(FixSettingsError, match=message):
        settings_from(table)
