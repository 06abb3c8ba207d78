"""Files as records for a topic, such that the worker reads what `swcpd detect` would."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from swcpd_stream.events import EPOCH, encode
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.files import Chunk, read_file, read_files, table_layout
from swcpd_stream.readings.settings import PayloadSettings


class Record(NamedTuple):
    device: str | None
    value: bytes
    # Whether Kafka may stamp it with the present. The stamp would stand in for a missing time and
    # hold back a future one, and either would make the events differ from the back-test's.
    stamped: bool = True


def read_for_sending(
    paths: Sequence[str], payload: PayloadSettings, progress: Callable[[int], None] | None = None
) -> Iterator[Chunk]:
    """Tables come in time order. Other files stay as they are."""
    if all(Path(path).is_file() and table_layout(path, payload) for path in paths):
        return read_files(paths, payload, progress)
    return (chunk for path in paths for chunk in read_file(path, payload, progress))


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
            if block.partial:
                rows[reading][payload.tag_name or "tag"] = block.names[0]
                rows[reading][payload.tag_value or "value"] = values[0]
            else:
                rows[reading] |= zip(block.names, values, strict=True)
    for name, cells in chunk.words().items():
        for row, cell in zip(rows, cells, strict=True):
            if name not in (device_field, time_field):
                row[name] = cell
    return list(map(encode, rows))


def _field(setting: str | None, usual: str) -> str:
    return usual if setting is None or setting.startswith("@") else setting
