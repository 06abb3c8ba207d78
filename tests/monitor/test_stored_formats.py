"""What a release has stored opens in every later one. Never rewrite a fixture: add the next.

A fixture holds the snapshots of a messy fleet, among them pending and half-joined readings, both
methods, a counter and a drift limit. With them come the records that followed, whose changes begin
sooner than any warm-up could end, and the events that the writing release gave for those.
From format 2 on there are also an open incident, an angle and a Sparkplug birth.

`format-1.columns.json` was made by the release that wrote format 1. It has checksums of the columns
which that release declared under several settings, and of the values it restored from the fixture.
"""

import gzip
import json
import zlib

import msgspec
import numpy as np
import pytest

from swcpd_stream.detection.incidents import IncidentPool, IncidentSettings
from swcpd_stream.detection.methods import make_pool
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.detection.table import Column, Table
from swcpd_stream.monitor import migrations, snapshot
from swcpd_stream.monitor.fleet import Stage
from swcpd_stream.settings.load import settings_from
from tests.support.monitoring import Feed, pump
from tests.support.stored_formats import FIXTURES, fixture_path, outline

VERSIONS = [n for n in range(1, snapshot.FORMAT_VERSION + 1) if fixture_path(n).exists()]
RELEASED = json.loads((FIXTURES / "format-1.columns.json").read_text())
# Stored columns that no stage wants any more. One that goes by accident, as by a rename, is a loss.
RETIRED = {"device.named_from"}
RARE = (
    IncidentPool(IncidentSettings(), 1).table.rare.columns
    | make_pool(DetectorSettings(), 1).table.rare.columns
)


def fixture(version):
    return msgspec.msgpack.decode(gzip.decompress(fixture_path(version).read_bytes()))


def read(snapshots, settings, *, migrated=True):
    """By device, then by section.column."""
    settings, devices = settings_from(settings), {}
    for key, value in sorted(dict(snapshots).items()):
        if value and key.isascii():
            profile = settings.all_profiles[settings.profile_number(key.decode())]
            opened = migrations.open_snapshot(value, profile)
            sections = snapshot.read_arrays(opened.sections, [opened.arrays])
            if migrated:
                migrations.migrate(opened.version, sections)
            devices[key] = {f"{s}.{c}": a for s, own in sections.items() for c, a in own.items()}
    return devices


def saved_again(feed):
    """The snapshots of all devices, as they stand after a restore."""
    return feed.monitor._saving.snapshots(feed.monitor._fleet.all_slots())


def checksums_of_format_1():
    stored, sums = fixture(1), {}
    for columns in read(stored["snapshots"], stored["settings"], migrated=False).values():
        for name, values in columns.items():
            sums[name] = zlib.crc32(values.tobytes(), sums.get(name, 0))
    return sums


def assert_goes_on(feed, stored):
    assert feed.notices == []
    kept = [key for key, value in dict(stored["snapshots"]).items() if value and key.isascii()]
    assert sum(feed.monitor.census().states.values()) == len(kept)
    feed.offset = stored["offset"]
    feed.send(stored["next_records"])
    assert outline(feed.events) == stored["next_events"]
    assert not [n for n in feed.notices if n.kind == "restarted" and "expire" not in n.summary]
    if incident := stored.get("open_incident"):
        last = [one for one in feed.incidents if one.device == "faulty"][-1]
        assert (last.incident, last.outcome) == (incident, "recovered")


@pytest.mark.parametrize("version", VERSIONS)
def test_stored_devices_are_restored_warm_and_go_on_detecting(version):
    stored = fixture(version)
    assert_goes_on(Feed(stored["clock"], **stored["settings"]).restore(stored["snapshots"]), stored)


@pytest.mark.parametrize("version", VERSIONS)
def test_every_stored_column_is_restored_with_its_type_shape_and_values(version):
    """If this fails, undo the change of that column, or add a format with a migration."""
    stored = fixture(version)
    feed = Feed(stored["clock"], **stored["settings"]).restore(stored["snapshots"])
    live = read(saved_again(feed), stored["settings"])
    for device, columns in read(stored["snapshots"], stored["settings"]).items():
        left_out = columns.keys() - live[device].keys() - RETIRED
        for name in left_out:  # A rare column is saved only where it holds something.
            blank = np.full_like(columns[name], RARE[name.partition(".")[2]].fill)
            assert columns[name].tobytes() == blank.tobytes(), name
        for name in columns.keys() - RETIRED - left_out:
            was, now = columns[name], live[device][name]
            assert (name, now.dtype, now.shape) == (name, was.dtype, was.shape)
            assert now.tobytes() == was.tobytes(), name


def test_fixture_of_format_2_holds_each_of_its_sections():
    stored = fixture(2)
    devices = read(stored["snapshots"], stored["settings"]).values()
    sections = {name.partition(".")[0] for columns in devices for name in columns}
    assert sections >= {"incidents", "changes", "buckets", "angles", "error_codes"}


def test_format_1_is_read_as_its_release_read_it():
    assert checksums_of_format_1() == RELEASED["checksums"]


@pytest.mark.parametrize("layout", RELEASED["layouts"], ids=lambda one: str(one["width"]))
def test_frozen_lists_are_what_the_release_declared_and_still_fit_the_detectors(layout):
    settings, width = layout["settings"], layout["width"]
    profile = settings_from(settings).default
    sections = migrations._sections_1(migrations._Settings1.of(profile), layout["hash"], width)
    columns = [column for section in sections for column in section.columns]
    assert zlib.crc32(json.dumps(columns).encode()) == layout["columns"]

    frozen = snapshot.read_arrays(sections, [])
    migrations.migrate(1, frozen)
    for stage in Feed(**settings).monitor._fleet.feature_stages:
        assert stage.make_pool(profile, width).table.misfit(frozen.get(stage.section, {})) is None


def test_two_swapped_columns_of_the_frozen_list_would_be_noticed(monkeypatch):
    first, second, *others = migrations.DEVICE_1
    monkeypatch.setattr(migrations, "DEVICE_1", (second, first, *others))
    monkeypatch.setattr(migrations, "_sections_1", migrations._sections_1.__wrapped__)
    assert checksums_of_format_1() != RELEASED["checksums"]


def with_new_columns(feed):
    """As a later release might be: one more stage, and one more column in the detector."""
    changes = feed.monitor._changes
    make_pool = changes.make_pool

    def wider_pool(profile, width):
        pool = make_pool(profile, width)
        added = {"added": Column("<f4", (width,), 7, (0,))}
        rare = None if pool.table.rare is None else pool.table.rare.columns
        pool.table = Table(added | pool.table.columns, rare)
        return pool

    changes.make_pool = wider_pool
    Stage(feed.monitor._fleet, added=Column("<i2", fill=7))
    return feed


def test_added_column_starts_empty_and_the_rest_of_format_1_stays_warm():
    stored = fixture(1)
    feed = with_new_columns(Feed(stored["clock"], **stored["settings"]))
    live = read(saved_again(feed.restore(stored["snapshots"])), stored["settings"])[b"plain"]
    assert (live["device.added"].tolist(), live["changes.added"].tolist()) == ([7], [[7, 7]])
    was = read(stored["snapshots"], stored["settings"])[b"plain"]
    assert live["changes.values"].tobytes() == was["changes.values"].tobytes()
    assert_goes_on(feed, stored)


def test_column_that_is_gone_is_ignored():
    records = pump()
    feed = Feed().restore(with_new_columns(Feed()).send(records[:480]).save())
    feed.offset = 480
    assert feed.send(records[480:]).changes() == [("p7", "temp", 500)]
    assert feed.notices == []
