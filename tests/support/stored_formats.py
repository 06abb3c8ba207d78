"""The fixtures of stored formats. Run this module to add the one for a new format."""

import gzip
from pathlib import Path

import msgspec

from swcpd_stream.monitor.snapshot import FORMAT_VERSION
from tests.support.messy_fleet import PERIOD, SETTINGS, messy_fleet
from tests.support.monitoring import PARTITION, Feed, pump

FIXTURES = Path(__file__).parent.parent / "monitor" / "fixtures"
CHANGE = 1000  # The devices are saved shortly before this reading, at which they change.


def fixture_path(version):
    return FIXTURES / f"format-{version}.msgpack.gz"


def outline(events):
    return [[e.device, e.features[0].name, e.features[0].kind, e.change_index] for e in events]


def make_fixture():
    usual = {"match": "usual", "window": 64, "max_drift": {"wear": 4.9}}
    settings = SETTINGS | {"max_devices": 20, "profile": [*SETTINGS["profile"], usual]}
    meter = enumerate(pump("usual", 1200, 1000, period=PERIOD))
    extras = (r | {"kwh": 2.5 * i + i % 3 / 10, "wear": i / 200 + r["rpm"] / 99} for i, r in meter)
    records = []
    for record in messy_fleet(seed=2):
        records += [record, next(extras)] if record["device"] == "plain" else [record]
    cut = [at for at, r in enumerate(records) if r["device"] == "plain"][CHANGE]
    # Cut just after a wild time, so that a reading is being held back.
    cut = 1 + max(at for at in range(cut) if records[at]["ts"] > 2 * 10**12)

    feed = Feed(**settings)
    snapshots = feed.send(records[: cut // 10]).save() + feed.send(records[cut // 10 : cut]).save()
    clock, published = feed.monitor.replay_point(PARTITION).clock, len(feed.events)
    return {
        "settings": settings,
        "clock": clock,
        "offset": cut,
        "snapshots": snapshots,
        "next_records": records[cut:],
        "next_events": outline(feed.send(records[cut:]).events[published:]),
    }


if __name__ == "__main__":
    with fixture_path(FORMAT_VERSION).open("xb") as file:
        file.write(gzip.compress(msgspec.msgpack.encode(make_fixture()), mtime=0))
