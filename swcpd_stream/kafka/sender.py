"""Publish readings to an input topic, such that the worker reads what `swcpd detect` would."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaException

from swcpd_stream.errors import StopError
from swcpd_stream.events import EPOCH, encode
from swcpd_stream.kafka.clients import describe_error
from swcpd_stream.kafka.cloudevents import ANY_PARTITION, NO_TIMESTAMP, NOW, Outgoing
from swcpd_stream.kafka.cluster import BROKER_DEFAULT, connected
from swcpd_stream.kafka.delivery import Outlet
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.files.sniff import table_dialect
from swcpd_stream.readings.files.sorting import read_files
from swcpd_stream.readings.files.source import Chunk
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.model import Settings

SENDING = {"linger.ms": 10, "message.timeout.ms": 30_000}


class Record(NamedTuple):
    device: str | None
    value: bytes
    # Whether Kafka may stamp it with the present. The stamp would stand in for a missing time and
    # hold back a future one, and either would make the events differ from the back-test's.
    stamped: bool = True


class Sender:
    """Creates the topic if it is missing. Any failure is a StopError."""

    def __init__(self, settings: Settings, partitions: int | None = None) -> None:
        self.sent = 0
        self.topic = settings.kafka.input_topic[0]
        self._kafka = kafka = settings.kafka
        device = settings.payload.device or ""
        self._header = device.removeprefix("@header:") if device.startswith("@header:") else None
        with connected(kafka) as cluster:
            self.created = not cluster.describe([self.topic])
            if self.created:
                cluster.create(self.topic, partitions or BROKER_DEFAULT)
        # The broker judges the size: its limit is the topic's, and may be higher than the client's.
        self._outlet = Outlet(kafka, max(2 * settings.payload.max_record_bytes, 2**20), SENDING)

    def send(self, records: Iterable[Record], partition: int = ANY_PARTITION) -> None:
        messages = [
            Outgoing(
                self.topic,
                None if device is None else device.encode(),
                value,
                partition,
                headers={self._header: device} if self._header else None,
                timestamp=NOW if stamped else NO_TIMESTAMP,
            )
            for device, value, stamped in records
        ]
        with self._explained():
            self._outlet.send(messages)
            self._outlet.check()
        self.sent += len(messages)

    def flush(self) -> None:
        with self._explained():
            self._outlet.confirm_delivery()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except KafkaException as error:
            raise StopError(
                f"cannot write to topic {self.topic} at {self._kafka.bootstrap_servers}: "
                f"{describe_error(error.args[0], self._kafka)}; some records may have arrived"
            ) from None


def read_for_sending(
    paths: Sequence[str],
    payload: PayloadSettings,
    progress: Callable[[int], None] | None = None,
    sort: bool | None = None,
) -> Iterator[Chunk]:
    """In a back-test's order. A pipe may never end, so it is not sorted unasked."""
    are_files = all(Path(path).is_file() for path in paths)
    are_alike = are_files and len({not table_dialect(path, payload) for path in paths}) == 1
    for some in [paths] if are_alike else [[path] for path in paths]:
        own = sort if Path(some[0]).is_file() else bool(sort)
        yield from read_files(some, payload, progress, sort=own, keep_raw=True)


def records_of(chunk: Chunk, payload: PayloadSettings) -> list[Record]:
    readings = chunk.readings
    stamped = (readings.own_time & (readings.times <= time.time() * 1e6)).tolist()
    if chunk.raw is None:
        return list(map(Record, readings.devices, _rows_as_json(chunk, payload), stamped))
    records = [Record(None, value) for value in chunk.raw]
    for record, reading in zip(*np.unique(readings.records, return_index=True), strict=True):
        records[record] = Record(readings.devices[reading], chunk.raw[record], stamped[reading])
    return records


def plant_record(reading: Mapping[str, object]) -> Record:
    return Record(str(reading["device"]), encode(reading))


def _rows_as_json(chunk: Chunk, payload: PayloadSettings) -> list[bytes]:
    """Fields keep the names that the settings give them, so one settings file serves both ends."""
    readings = chunk.readings
    device_field, time_field = _field(payload.device, "device"), _field(payload.time, "ts")
    rows: list[dict[str, object]] = [{device_field: device} for device in readings.devices]
    for row, microseconds in zip(rows, readings.times.tolist(), strict=True):
        if microseconds != NO_TIME:
            row[time_field] = EPOCH + timedelta(microseconds=microseconds)
    for block in readings.blocks:
        for reading, values in zip(block.rows.tolist(), block.values.tolist(), strict=True):
            named = dict(zip(block.names, values, strict=True))
            rows[reading] |= _as_tags(named, payload) if block.partial else named
    for name, cells in chunk.words.items():
        for row, cell in zip(rows, cells, strict=True):
            if name not in (device_field, time_field):
                row[name] = cell
    return list(map(encode, rows))


def _as_tags(values: dict[str, float], payload: PayloadSettings) -> dict[str, object]:
    """One tag with the numbers beside it, where the names allow that, or else a list of tags."""
    name, value = payload.tag_name or "tag", payload.tag_value or "value"
    tag, *others = values
    others = [other for other in others if other not in payload.text_fields]  # Sent as text.
    if all(other.startswith(f"{tag}.") for other in others):
        beside = {other.removeprefix(f"{tag}."): values[other] for other in others}
        return {**beside, name: tag, value: values[tag]}
    return {"tags": [{name: one, value: values[one]} for one in (tag, *others)]}


def _field(setting: str | None, usual: str) -> str:
    return usual if setting is None or setting.startswith("@") else setting
