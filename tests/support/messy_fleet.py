"""A small fleet that does everything awkward at once."""

import numpy as np

from tests.support.monitoring import DAY, START, as_tags, pump

SETTINGS = {
    "window": 32,
    "expire_after": "1h",
    "max_devices": 12,
    "max_features": 4,
    "profile": [
        {"match": "averaged", "interval": "7s"},
        {"match": "gated", "when": "running"},
        {"match": "paper", "method": "paper", "projections": 20},
    ],
}
PERIOD = 5000


def messy_fleet(seed, count=1200):
    """Records in arrival order. Every device that is watched changes twice."""
    rng = np.random.default_rng(seed)
    arrivals = []

    def device(name, edit=lambda i, record: [record]):
        records = pump(name, count, count // 3, int(rng.integers(2**32)), PERIOD)
        for i, record in enumerate(records):
            record["rpm"] += 90 * (i >= count * 5 // 6)
            arrivals.extend((START + i * PERIOD, one) for one in edit(i, record))

    def dirty(i, record):
        record["ts"] -= record["ts"] % 20_000
        record["ts"] += rng.choice([0, -60_000, 9000 * DAY], p=[0.96, 0.03, 0.01]).item()
        if rng.random() < 0.05:
            record["temp"] = None
        return [record] * int(rng.integers(1, 3))

    def growing(i, record):
        new = {name: rng.random() for name, at in {"a": 90, "b": 95}.items() if i >= at}
        return [record | new | ({"one_too_many": 1} if i % 100 == 99 else {})]

    device("plain")
    device("paper")
    device("averaged")
    device("dirty", dirty)
    device("growing", growing)
    device("gated", lambda i, r: [r | ({"running": i % 200 < 150} if i % 10 == 0 else {})])
    device("tags", lambda i, r: [tag for tag in as_tags([r]) if rng.random() < 0.97])
    device("one_tag", lambda i, r: as_tags([r], ["temp", "rpm"][: 1 + (i >= count // 2)]))
    device("reset", lambda i, r: [r | {"ts": r["ts"] - 400 * DAY * (i >= 200)}])
    device("quiet", lambda i, r: [] if 150 < i < 300 else [r])
    device("expiring", lambda i, r: [] if 50 < i < 800 else [r])
    device("gone", lambda i, r: [r] if i < 30 else [])
    return [record for _, record in sorted(arrivals, key=lambda arrival: arrival[0])]
