"""The readings that `swcpd rekey` writes. They say what they are, so no setting bears on them."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_TIME, Readings, Records
from swcpd_stream.readings.dates import EARLIEST, LATEST
from swcpd_stream.readings.formats.base import Format, Reading, Unread
from swcpd_stream.readings.jsontext import JSON_ERRORS

MARK = b'{"swcpd":1,'


class _Written(msgspec.Struct, omit_defaults=True, gc=False):
    swcpd: Literal[1]
    device: str
    values: Annotated[dict[str, float | None], msgspec.Meta(min_length=1)]
    time_us: Annotated[int, msgspec.Meta(ge=EARLIEST, le=LATEST)] | None = None
    tags: bool = False  # To be joined with the others of its time.
    labels: dict[str, str] = {}


_decode, _encode = msgspec.json.Decoder(_Written).decode, msgspec.json.Encoder().encode


def write_readings(readings: Readings, wanted: NDArray[np.bool_]) -> Iterator[tuple[int, bytes]]:
    """Those of the readings that a mask chooses, each with its number."""
    for block in readings.blocks:
        chosen = wanted[block.rows]
        rows = block.rows[chosen]
        times = readings.times[rows].astype(object)
        times[~readings.own_time[rows]] = None
        for row, time, values in zip(
            rows.tolist(), times, block.values[chosen].tolist(), strict=True
        ):
            named = dict(zip(block.names, values, strict=True))
            labels = {field: texts[row] for field, texts in readings.labels.items() if texts[row]}
            device = readings.devices[row]
            yield row, _encode(_Written(1, device, named, time, block.partial, labels))


class Rekeyed(Format):
    name = "rekeyed"
    title = "readings from swcpd rekey"
    device_source = "swcpd rekey"

    def claims(self, unread: Unread) -> list[int]:
        return [row for row in unread.holding(MARK) if unread.values[row].startswith(MARK)]

    def decode(self, value: bytes, records: Records, row: int) -> list[Reading]:
        try:
            written = _decode(value)
        except (*JSON_ERRORS, RecursionError) as error:
            message = f"the record is none that swcpd rekey wrote: {str(error)[:200]}"
            raise DeadLetterError("unreadable", message) from None
        time = NO_TIME if written.time_us is None else written.time_us
        values = {name: math.nan if one is None else one for name, one in written.values.items()}
        return [Reading(written.device, time, values, written.tags, written.labels)]
