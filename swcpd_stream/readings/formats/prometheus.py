"""Prometheus's answers to queries, over a range of time or at an instant."""

import math

import msgspec

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_TIME, Records
from swcpd_stream.readings.dates import LATEST, SECOND
from swcpd_stream.readings.fields import OF_COMPUTERS, find_device, find_named, named_in
from swcpd_stream.readings.formats.base import Format, Reading, Unread
from swcpd_stream.readings.jsontext import JSON_ERRORS
from swcpd_stream.readings.numbers import number_from_text

_NAME = "__name__"


class _Series(msgspec.Struct):
    metric: dict[str, str]
    values: list[tuple[float, str]] = []  # Seconds, and a number as text.
    value: tuple[float, str] | None = None


class _Answer(msgspec.Struct):
    """The whole answer, or its `data`."""

    data: "_Answer | None" = None
    result: list[_Series] = []


_decode = msgspec.json.Decoder(_Answer).decode


class Prometheus(Format):
    name = "prometheus"
    title = "Prometheus's answer to a query"
    device_source = "its labels"

    def claims(self, unread: Unread) -> list[int]:
        return unread.holding(b'"resultType"')

    def decode(self, value: bytes, records: Records, row: int) -> list[Reading] | None:
        try:
            answer = _decode(value)
        except (*JSON_ERRORS, RecursionError):
            return None
        readings: dict[tuple[str, float], Reading] = {}
        for series in (answer.data or answer).result:
            device, feature = self._names(series.metric)
            labels = named_in(series.metric, self.settings.label_fields)
            for time, text in [series.value] if series.value else series.values:
                if (reading := readings.get((device, time))) is None:
                    reading = Reading(device, self._time(time), {}, True, labels)
                    readings[device, time] = reading
                reading.values[feature] = math.nan if (n := number_from_text(text)) is None else n
        return list(readings.values()) or None

    def _time(self, seconds: float) -> int:
        if not 0 <= seconds * SECOND <= LATEST:
            raise DeadLetterError("bad_time", "a sample's time is no number of seconds since 1970")
        return round(seconds * SECOND) if self.settings.takes_own_time else NO_TIME

    def _names(self, labels: dict[str, str]) -> tuple[str, str]:
        """The device and the feature. Between them they have all that tells series apart."""
        metric, setting = labels.get(_NAME, "value"), self.settings.device
        kept = sorted(n for n in labels if n != _NAME and not self.settings.ignores(n))
        if setting:
            own = [find_named(labels, setting)]
        else:
            target = next((name for name in ("instance", "job") if name in kept), None)
            own = [target, None if metric.startswith(OF_COMPUTERS) else find_device(kept)]
        others = [n for n in kept if n not in own and not (n == "job" and "instance" in labels)]
        device = "/".join(labels[name] for name in own if name)
        return device, ".".join([metric, *(labels[name] for name in others)])
