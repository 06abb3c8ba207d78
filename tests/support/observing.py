"""An observer as the worker's loop would drive it, on a real monitor."""

import json
from collections.abc import Sequence

import numpy as np

from swcpd_stream.detection.incidents import Culprit, IncidentUpdate
from swcpd_stream.detection.results import Change, FeatureChange, Moments
from swcpd_stream.events import Event, Incident, make_event, make_incident
from swcpd_stream.monitor.interface import Batch, Output, Partition
from swcpd_stream.monitor.monitor import Monitor
from swcpd_stream.observe.observer import Observer
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.settings.load import settings_from
from tests.support.kafka import free_port

PARTITION = Partition("sensors", 0)
SOURCE = {"topic": "sensors", "partition": 0, "offset": 0}
START = 1_767_225_600


def change_of(device: str, feature: str = "temp") -> Event:
    blamed = FeatureChange(feature, "level", 1.0, 8.0, Moments(70, 0.5), Moments(74, 0.5))
    return make_event(device, "calibrated", Change(90, 99, None, None, 9, 3, (blamed,)), SOURCE)


def incident_of(device: str, state: str = "open", severity: str = "critical") -> Incident:
    outcome, end = ("recovered", 90) if state == "ended" else (None, None)
    blamed = (Culprit("temp", "range", 1.0, 68.2, 55.1, 57.0),)
    update = IncidentUpdate(state, outcome, 0, severity, 6.3, 60, None, 64, None, end, None, blamed)
    return make_incident(device, update, SOURCE)


def overheating(device: str, by: float = 30, feature: str = "temp") -> list[dict]:
    """Long enough to be learnt, and then far outside its normal until the end."""
    readings = steady(device, 1000, [feature])
    for reading in readings[-40:]:
        reading[feature] += by
    return readings


def steady(device: str, count: int, features: Sequence[str] = ("temp",)) -> list[dict]:
    """A reading each second."""
    noise = np.random.default_rng(0).normal(70, 0.5, (count, len(features)))
    return [
        {"device": device, "ts": START + second, **dict(zip(features, values, strict=True))}
        for second, values in enumerate(noise.round(2).tolist())
    ]


class Watched:
    """A worker without Kafka, which owns one partition. Time moves only when `now` is raised."""

    def __init__(self, **table: object) -> None:
        settings = settings_from({"http_port": free_port(), **table})
        self.now = 0.0
        self.observer = Observer(settings, clock=lambda: self.now)
        self.monitor = Monitor(settings)
        self._decoder = Decoder(settings.payload)
        self._offset = 0

    def __enter__(self) -> "Watched":
        self.url = self.observer.__enter__().url
        self.monitor.open(PARTITION)
        self.observer.partition_assigned(PARTITION)
        self.observer.partition_restored(PARTITION, snapshots=0, seconds=0.1)
        return self

    def __exit__(self, *error: object) -> None:
        self.observer.__exit__(*error)

    def take(self, records: Sequence[dict | bytes]) -> Output:
        """Process and commit these records, and turn once."""
        values = [one if isinstance(one, bytes) else json.dumps(one).encode() for one in records]
        spans = [(PARTITION, len(values))]
        offsets = self._offset + np.arange(len(values))
        self._offset += len(values)
        readings = self._decoder.decode(Records(values))
        output = self.monitor.process(Batch(readings, spans, offsets, lambda record: SOURCE))
        self.observer.batch_done(spans, output, seconds=0.01)
        self.commit(events=output.events, incidents=output.incidents, notices=output.notices)
        self.now += 5
        self.observer.turn(self.monitor)
        return output

    def commit(self, **published: object) -> None:
        nothing = {"events": [], "notices": [], "dead_letters": []}
        cost = {"snapshots": 0, "snapshot_bytes": 0, "seconds": 0.01, "latency": None}
        self.observer.commit_done(**nothing | cost | published)
