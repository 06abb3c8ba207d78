import struct
import zlib

import pytest

from swcpd_stream.detection.methods import make_pool
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.errors import StopError
from swcpd_stream.monitor.fleet import FeatureStage
from tests.support.monitoring import PARTITION, Feed, by_time, pump

RECORDS = by_time(pump("a"), [{"flow": r.pop("rpm")} | r for r in pump("b", seed=1)])
BOTH = [("a", "temp", 500), ("b", "temp", 500)]


@pytest.fixture
def snapshots():
    return dict(Feed().send(RECORDS[:960]).save())


def resume(snapshots, **settings):
    feed = Feed(**settings).restore(snapshots.items())
    feed.offset = 960
    return feed.send(RECORDS[960:])


@pytest.mark.parametrize(
    "settings", [{}, {"false_alarm_every": "30d"}, {"min_effect": 2}, {"projections": 8}]
)
def test_new_budget_or_a_default_that_is_spelt_out_keeps_devices_warm(snapshots, settings):
    feed = resume(snapshots, **settings)
    assert sorted(feed.changes()) == BOTH
    assert feed.notices == []


def test_devices_with_different_rare_columns_are_saved_together():
    sparse = [r | {"rpm": None} if n % 20 else r for n, r in enumerate(pump("sparse", 700, None))]
    feed = Feed().send(by_time(pump("plain", step_at=None), pump("faulty"), sparse))
    saved = dict(feed.save())
    assert len({len(saved[name]) for name in (b"plain", b"faulty", b"sparse")}) == 3
    later = Feed().restore(saved.items())
    assert dict(later.monitor._saving.snapshots(later.monitor._fleet.all_slots())) == saved


def test_new_window_restarts_only_the_devices_concerned(snapshots):
    feed = resume(snapshots, profile=[{"match": "b", "window": 32}])
    assert feed.changes() == BOTH[:1]
    assert feed.episodes("restarted") == [("b", False)]


def test_notice_of_new_settings_comes_once_however_often_the_snapshot_is_restored(snapshots):
    assert Feed(window=32).restore(snapshots.items()).notices == []
    feed = resume(snapshots, window=32)
    assert sorted(feed.episodes("restarted")) == [("a", False), ("b", False)]
    later = Feed(window=32).restore(feed.save())
    later.offset = feed.offset
    assert later.send(pump("a", 800)[700:]).notices == []


class Second(FeatureStage):
    """Another detector, whose window is its own."""

    section = "second"

    def __init__(self, fleet, window):
        super().__init__(fleet)
        self.detector = DetectorSettings(window=window)

    def make_pool(self, profile, width):
        return make_pool(self.detector, width)

    def state_settings(self, profile):
        return (self.detector.window,)


def test_adding_or_resetting_a_detector_keeps_the_others_warm(snapshots):
    added, reset = Feed(), Feed()
    Second(added.monitor._fleet, 16), Second(reset.monitor._fleet, 32)
    added.restore(snapshots.items()).offset = 960
    assert added.send(RECORDS[960:980]).notices == []

    reset.restore(added.save()).offset = 980
    assert sorted(reset.send(RECORDS[980:]).changes()) == BOTH
    assert [n.summary.endswith("again for second") for n in reset.notices] == [True, True]


@pytest.mark.parametrize("at", [0, 4, 8, 30, -1])
def test_corrupt_snapshot_costs_that_device_alone(snapshots, at):
    damaged = bytearray(snapshots[b"b"])
    damaged[at] ^= 0x10
    feed = resume(snapshots | {b"b": bytes(damaged)})
    assert feed.changes() == BOTH[:1]
    assert feed.episodes("restarted") == [("b", False)]


def test_unusable_snapshot_is_deleted_so_that_its_notice_comes_once(snapshots):
    assert Feed().restore((snapshots | {b"b": b"?"}).items()).save() == [(b"b", None)]


def test_corrupt_snapshot_that_was_since_replaced_costs_nothing(snapshots):
    feed = Feed()
    feed.monitor.restore(PARTITION, [(b"b", b"?")])
    assert feed.restore(snapshots.items()).notices == []


def test_newer_format_stops_the_start(snapshots):
    body = struct.pack("<H", 99) + snapshots[b"a"][6:]
    with pytest.raises(StopError, match="format 99"):
        Feed().restore([(b"a", struct.pack("<I", zlib.crc32(body)) + body)])


def test_longest_unsaved_device_is_saved_first_and_replay_begins_at_the_next():
    feed = Feed().send(pump("a", 10)).send(pump("b", 10)).send(pump("a", 20)[10:])
    assert feed.monitor.replay_point(PARTITION).offset == 0
    assert [key for key, _ in feed.monitor.save(PARTITION, 5, max_bytes=1)] == [b"a"]
    assert (feed.monitor.unsaved(PARTITION), feed.monitor.replay_point(PARTITION).offset) == (1, 10)
    feed.save()
    assert feed.monitor.replay_point(PARTITION).offset is None
