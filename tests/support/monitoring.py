"""Drive a monitor with JSON records, as a worker would."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np

from swcpd_stream.monitor.interface import Batch, Partition
from swcpd_stream.monitor.monitor import Monitor
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.settings.load import settings_from

START = 1_767_225_600_000
HOUR = 3_600_000
DAY = 24 * HOUR
PARTITION = Partition("sensors", 0)


def pump(device="p7", count=700, step_at=500, seed=0, period=1000, start=START):
    """Records whose temp steps up by eight standard deviations."""
    noise = np.random.default_rng(seed).standard_normal((count, 2))
    return [
        {
            "device": device,
            "ts": start + i * period,
            "temp": round(70 + 0.5 * a + 4 * (step_at is not None and i >= step_at), 4),
            "rpm": round(1480 + 6 * b, 2),
        }
        for i, (a, b) in enumerate(noise.tolist())
    ]


def oven(device="oven", count=1300, hot=(), period=300_000, seed=0):
    noise = np.random.default_rng(seed).standard_normal((count, 2)).round(3).tolist()
    return [
        {"device": device, "ts": START + i * period, "temp": 50 + a + 15 * (i in hot), "v": 9 + b}
        for i, (a, b) in enumerate(noise)
    ]


def in_batches(feed, records, size):
    for start in range(0, len(records), size):
        feed.send(records[start : start + size])
    return feed


def by_time(*streams):
    return sorted((record for stream in streams for record in stream), key=lambda r: r["ts"])


def as_tags(records, names=("temp", "rpm")):
    return [
        {"device": r["device"], "ts": r["ts"] + 7 * i, "name": name, "value": r[name]}
        for r in records
        for i, name in enumerate(names)
        if name in r
    ]


class Feed:
    """A monitor with one open partition, and all that it has said."""

    def __init__(self, clock=None, **settings):
        self.settings = settings_from(settings)
        self.now, self.statuses = 100.0, []
        self.monitor = Monitor(self.settings, trace=True, clock=lambda: self.now)
        self.monitor.open(PARTITION, clock)
        self.decoder = Decoder(self.settings.payload)
        self.offset = self.error_codes = 0
        self.incidents, self.traces, self.receipts = [], [], []
        self.events, self.notices, self.refusals, self.outcomes = [], [], [], Counter()

    def send(self, records, partition=PARTITION, stamps=None):
        times = None if stamps is None else np.array(stamps, np.int64) * 1000
        readings = self.decoder.decode(Records([json.dumps(r).encode() for r in records], times))
        first, self.offset = self.offset, self.offset + len(records)
        offsets = np.arange(first, self.offset)
        spans = [(partition, len(records))]
        output = self.output = self.monitor.process(
            Batch(readings, spans, offsets, lambda record: {"offset": first + record}, times)
        )
        self.events += output.events
        self.traces += output.traces
        self.receipts += output.receipts
        self.statuses += output.statuses
        self.incidents += output.incidents
        self.error_codes += output.error_codes
        self.notices += output.notices
        self.refusals += [(first + one.record, one.reason) for one in output.refusals]
        self.outcomes += output.outcomes
        return self

    def save(self, limit=10**9):
        return self.monitor.save(PARTITION, limit, 2**40) + self.monitor.pins(PARTITION)

    def restore(self, snapshots):
        self.monitor.restore(PARTITION, snapshots)
        for item in self.monitor.restored(PARTITION).items:
            (self.notices if item.type == "notice" else self.incidents).append(item)
        return self

    def judged(self, device="p7"):
        """What the detectors were given since the device last started or gained a feature."""
        *earlier, last = (trace for trace in self.traces if trace.device == device)
        for trace in reversed(earlier):
            if (trace.names, trace.first_index + len(trace.times)) != (
                last.names,
                last.first_index,
            ):
                break
            times, values = np.r_[trace.times, last.times], np.r_[trace.values, last.values]
            last = replace(trace, times=times, values=values)
        return last

    def readings(self, device="p7"):
        judged = self.judged(device)
        return judged.first_index + len(judged.times)

    def changes(self):
        """(device, top feature, onset to the nearest 20 readings) of each event."""
        return [
            (e.device, e.features[0].name, 20 * round(e.change_index / 20)) for e in self.events
        ]

    def episodes(self, kind):
        return [(n.device, n.ended) for n in self.notices if n.kind == kind]

    def devices(self, state):
        return self.monitor.census().states[state]
