"""What a release has stored opens in every later one. Never rewrite a fixture: add the next.

A fixture holds the snapshots of a messy fleet, among them held and half-joined readings, both
methods, a counter and a drift limit. With them come the records that followed, whose changes begin
sooner than any warm-up could end, and the events that the writing release gave for those.
"""

import gzip

import msgspec
import pytest

from swcpd_stream.monitor.snapshot import FORMAT_VERSION
from tests.support.monitoring import Feed
from tests.support.stored_formats import fixture_path, outline


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stored_devices_are_restored_warm_and_go_on_detecting(version):
    packed = gzip.decompress(fixture_path(version).read_bytes())
    stored = msgspec.msgpack.decode(packed)
    feed = Feed(stored["clock"], **stored["settings"]).restore(stored["snapshots"])
    assert feed.notices == []
    kept = [key for key, value in dict(stored["snapshots"]).items() if value]
    assert sum(feed.monitor.census().states.values()) == len(kept)

    feed.offset = stored["offset"]
    feed.send(stored["next_records"])
    assert outline(feed.events) == stored["next_events"]
    assert feed.episodes("restarted") == []
