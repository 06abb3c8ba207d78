"""Records to events without Kafka: each payload format's rate."""

import gc
import json
import time
from collections.abc import Callable, Iterator

import msgspec
import numpy as np

from benchmarks.speed import binary
from benchmarks.speed.fleet import DEVICE, TIME, VALUE, Fleet, Template, flat_json, onsets_of
from benchmarks.speed.table import Row, round_rate
from swcpd_stream.events import encode
from swcpd_stream.kafka.reader import BATCH_RECORDS
from swcpd_stream.kafka.worker import GC_THRESHOLD
from swcpd_stream.monitor.interface import Batch, Partition
from swcpd_stream.monitor.monitor import Monitor
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.settings.model import Settings

FLEET = Fleet(1000)
TICKS = 128
PARTITION = Partition("sensors", 0)

Source = Callable[[Fleet, np.ndarray], list[bytes]]


def templated(template: Template) -> Source:
    return lambda fleet, index: fleet.records(index, template)


def in_json(shape: Callable[[dict], object]) -> Source:
    """Records of a shape that is given as a function of a flat reading."""
    return lambda fleet, index: [
        encode(shape(reading)) for reading in map(msgspec.json.decode, fleet.records(index))
    ]


def features(reading: dict) -> dict:
    return {name: value for name, value in reading.items() if name.startswith("sensor")}


def nested(reading: dict) -> dict:
    return {"meta": {"device": reading["device"], "ts": reading["ts"]}, "data": features(reading)}


def connect(reading: dict) -> dict:
    types = {"device": "string", "ts": "int64"}
    fields = [{"field": name, "type": types.get(name, "double")} for name in reading]
    return {"schema": {"type": "struct", "fields": fields}, "payload": reading}


def telegraf(reading: dict) -> dict:
    tags = {"device": reading["device"]}
    return {"fields": features(reading), "name": "pump", "tags": tags, "timestamp": reading["ts"]}


def mqtt(reading: dict) -> dict:
    payload = json.dumps(features(reading))
    return {"clientid": reading["device"], "timestamp": reading["ts"], "payload": payload}


def senml(reading: dict) -> list:
    first, *others = ({"n": name, "v": value} for name, value in features(reading).items())
    return [{"bn": f"{reading['device']}:", "bt": reading["ts"] // 1000, **first}, *others]


def lorawan(reading: dict) -> dict:
    return {
        "end_device_ids": {"device_id": reading["device"]},
        "received_at": f"{np.datetime64(reading['ts'], 'ms')}Z",
        "uplink_message": {"decoded_payload": features(reading), "rx_metadata": [{"rssi": -97}]},
    }


def tag_list(reading: dict) -> dict:
    values = features(reading).items()
    listed = [{"id": name, "v": value, "q": True, "t": reading["ts"]} for name, value in values]
    return {"device": reading["device"], "values": listed}


def influx(names: list[str]) -> str:
    return f"pump,device=dev-{DEVICE} {','.join(f'{name}={VALUE}' for name in names)} {TIME}000000"


def tags(fleet: Fleet, index: np.ndarray) -> list[bytes]:
    return [
        encode({"device": reading["device"], "ts": reading["ts"], "name": name, "value": value})
        for reading in map(msgspec.json.decode, fleet.records(index))
        for name, value in features(reading).items()
    ]


FORMATS = {
    "flat JSON": templated(flat_json),
    "nested JSON": in_json(nested),
    "Connect envelope": in_json(connect),
    "Telegraf": in_json(telegraf),
    "JSON in a string": in_json(mqtt),
    "SenML": in_json(senml),
    "LoRaWAN": in_json(lorawan),
    "Influx lines": templated(influx),
    "one tag a record": tags,
    "a list of tags": in_json(tag_list),
    **binary.FORMATS,
}


def measure() -> Iterator[Row]:
    gc.set_threshold(GC_THRESHOLD)  # As in the worker.
    runs = {name: Run(FLEET, source) for name, source in FORMATS.items()}
    run_in_turns([*runs.values()])
    for name, run in runs.items():
        cost = f"{runs['flat JSON'].rate / run.rate:.1f} times the cost of flat JSON"
        yield Row(f"Readings, {name}", cost, round_rate(run.rate), " a second")


class Run:
    """A fleet's records through the decoder and the monitor to encoded events."""

    def __init__(self, fleet: Fleet, source: Source) -> None:
        self.fleet, self.source, self.events = fleet, source, []
        settings = Settings()
        schemas = binary.schemas if source in (binary.avro, binary.protobuf) else None
        self._decoder = Decoder(settings.payload, schemas)
        self._monitor = Monitor(settings)
        self._monitor.open(PARTITION)
        self._offset, self._readings, self._seconds = 0, 0, 0.0

    @property
    def rate(self) -> float:
        """Readings a second, past warm-up."""
        return self._readings / self._seconds

    def feed(self, index: np.ndarray) -> None:
        records = self.source(self.fleet, index)
        keys = binary.KEYS.get(self.source, lambda *_: [None] * len(records))(self.fleet, index)
        began = time.process_time()
        for start in range(0, len(records), BATCH_RECORDS):
            batch = records[start : start + BATCH_RECORDS]
            offsets, self._offset = self._offset + np.arange(len(batch)), self._offset + len(batch)
            readings = self._decoder.decode(Records(batch, key=keys[start:].__getitem__))
            output = self._monitor.process(
                Batch(readings, [(PARTITION, len(batch))], offsets, lambda _: {})
            )
            self.events += map(encode, output.events)
        if index[0] >= self.fleet.warm * self.fleet.devices:
            self._readings += len(index)
            self._seconds += time.process_time() - began


def run_in_turns(runs: list[Run]) -> None:
    """So that whatever else the machine does slows them all alike."""
    fleet = runs[0].fleet
    for index in fleet.chunks(0, fleet.warm + TICKS):
        for run in runs:
            run.feed(index)
    for run in runs:
        run.fleet.demand_found(onsets_of(map(json.loads, run.events)), fleet.warm + TICKS)
