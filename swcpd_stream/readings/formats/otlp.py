"""OpenTelemetry's metrics (OTLP), as the Collector's Kafka and file exporters write them."""

import re
from collections.abc import Iterator, Sequence
from datetime import timedelta
from fnmatch import fnmatchcase
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_TIME, Block
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.columns import rows_by_key
from swcpd_stream.readings.documents import MAX_FIELDS, MAX_READINGS, check_name
from swcpd_stream.readings.fields import find_device, find_named
from swcpd_stream.readings.formats import otlp_points
from swcpd_stream.readings.formats.base import Finished, Format, SchemaLookup, Unread
from swcpd_stream.readings.formats.otlp_points import Attributes, Export, Points
from swcpd_stream.readings.formats.wire import Ints
from swcpd_stream.readings.payload_settings import PayloadSettings

# A resource's metrics, starting with the resource or a scope. No text holds a scope's tag, 0x12.
_PROTOBUF = re.compile(rb"\x0a[\x80-\xff]{0,4}[\x00-\x7f](?:\x12|\x0a[^\x12]*+\x12)")
_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_MACHINES = ("k8s.pod.name", "container.name", "host.name", "host.id")
# In these metrics, the attribute `device` is one of a computer's disks or network cards.
_OF_COMPUTERS = ("system.", "node_", "container.", "container_", "k8s.")
_CACHE_BYTES = 32 * 2**20
_BYTES_AN_ENTRY = 300


class _Resource(NamedTuple):
    device: str
    is_sure: bool  # An attribute says that it is a device, so the points' attributes do not.


class _Series(NamedTuple):
    device: str  # Empty: the resource's.
    feature: str


class Otlp(Format):
    name, by_the_batch = "otlp", True
    title = "OpenTelemetry's metrics (OTLP)"
    device_source = "its attributes"

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        super().__init__(settings, schemas)
        self._resources: Cache[bytes, _Resource] = Cache(_CACHE_BYTES)
        self._series: Cache[tuple[str, bytes, bool], _Series] = Cache(_CACHE_BYTES)
        self._tolerance = settings.join_tolerance // timedelta(microseconds=1)

    def take(self, unread: Unread) -> None:
        values = unread.values

        def read_protobuf(rows: list[int]) -> None:
            self._finish(otlp_points.from_protobuf([values[row] for row in rows]), rows, unread)

        def read_json(rows: list[int]) -> None:
            export, others = otlp_points.from_json([values[row] for row in rows])
            self._finish(export, rows, unread, others)

        binary = [row for row in unread.starting_with(b"\n") if _PROTOBUF.match(values[row])]
        unread.in_chunks(binary, read_protobuf)
        unread.in_chunks(unread.holding(b'"resourceMetrics"'), read_json)

    def _finish(
        self, export: Export, rows: list[int], unread: Unread, others: Sequence[int] = ()
    ) -> None:
        points, faults = export.points, export.faults
        counts = np.bincount(points.record, minlength=len(rows))
        for record in np.flatnonzero(counts > MAX_READINGS).tolist():
            message = f"the record holds over {MAX_READINGS} data points"
            faults.setdefault(record, DeadLetterError("record_too_large", message))
        for record in {*np.flatnonzero(counts == 0).tolist()} - {*others}:
            faults.setdefault(
                record, DeadLetterError("no_features", "the record has no data point")
            )
        for record in np.unique(points.record[points.time < 0]).tolist():
            faults.setdefault(record, DeadLetterError("bad_time", "a time is past the year 2262"))
        points = _without(points, faults)
        devices, device_of, features, feature_of = self._names(export._replace(points=points))
        for record, error in faults.items():
            unread.refuse(rows[record], error)
        sound = ~np.isin(points.record, list(faults))
        if sound.any():
            points = _without(points, faults)
            times = np.where(points.time > 0, points.time // 1000, NO_TIME)
            device_of, feature_of = device_of[sound], feature_of[sound]
            firsts = _first_points(points.record, device_of, times, feature_of, self._tolerance)
            finished = Finished(
                np.array(rows)[points.record[firsts]],
                [devices[number] for number in device_of[firsts].tolist()],
                times[firsts] if self.takes_own_time else np.full(len(firsts), NO_TIME),
                list(_blocks(firsts, features, feature_of, _values(points))),
            )
            unread.finish(self.name, finished)

    def _names(self, export: Export) -> tuple[list[str], Ints, list[str], Ints]:
        """The devices and the features, and which of them each point has. Adds to the faults."""
        points = export.points
        devices, features = {"": 0}, dict[str, int]()
        errors: dict[int, DeadLetterError] = {}
        owners, sure = np.zeros((2, len(export.resources)), np.int64)
        for number in np.flatnonzero(np.bincount(points.resource_of)).tolist():
            try:
                device, sure[number] = self._resource(export, export.resources[number])
                owners[number] = devices.setdefault(device, len(devices))
            except DeadLetterError as error:
                errors[number] = error
        _blame(points.record, points.resource_of, errors, export.faults)
        errors = {}
        codes = points.name_of * len(export.attributes) + points.attributes_of
        distinct, series_of = np.unique(2 * codes + sure[points.resource_of], return_inverse=True)
        own, feature_of = np.zeros((2, len(distinct)), np.int64)
        for number, code in enumerate(distinct.tolist()):
            name, attributes = divmod(code // 2, len(export.attributes))
            key = export.names[name], export.attributes[attributes], bool(code % 2)
            try:
                device, feature = self._series.get(key) or self._new_series(export, key)
                own[number] = devices.setdefault(device, len(devices))
                feature_of[number] = features.setdefault(feature, len(features))
            except DeadLetterError as error:
                errors[number] = error
        _blame(points.record, series_of, errors, export.faults)
        device_of = np.where(own[series_of] > 0, own[series_of], owners[points.resource_of])
        return list(devices), device_of, list(features), feature_of[series_of]

    def _resource(self, export: Export, sent: bytes) -> _Resource:
        if known := self._resources.get(sent):
            return known
        attributes = _read(export, sent)
        if named := self._device_attribute(attributes):
            resource = _Resource(attributes[named], True)
        else:
            resource = _Resource("" if self.settings.device else _sender(attributes), False)
        return self._resources.keep(sent, resource, len(sent) + _BYTES_AN_ENTRY)

    def _new_series(self, export: Export, key: tuple[str, bytes, bool]) -> _Series:
        name, sent, has_device = key
        settings, attributes = self.settings, _read(export, sent)
        check_name(name, settings.max_name_length)
        if not name:
            raise DeadLetterError("unreadable", "a metric has no name")
        is_part = settings.device is None and name.startswith(_OF_COMPUTERS)
        named = None if has_device or is_part else self._device_attribute(attributes)
        texts = [
            text
            for attribute, text in sorted(attributes.items())
            if text
            and attribute != named
            and not any(fnmatchcase(attribute, pattern) for pattern in settings.ignore_tags)
        ]
        series = _Series(attributes[named] if named else "", ".".join([name, *texts]))
        check_name(series.feature, settings.max_name_length)
        return self._series.keep(key, series, 2 * (len(name) + len(sent)) + _BYTES_AN_ENTRY)

    def _device_attribute(self, attributes: Attributes) -> str | None:
        filled = [name for name, text in attributes.items() if text]
        setting = self.settings.device
        return find_device(filled) if setting is None else find_named(filled, setting)


def _read(export: Export, sent: bytes) -> Attributes:
    try:
        return {name: text.strip() for name, text in export.read_attributes(sent).items()}
    except ValueError:
        raise DeadLetterError("unreadable", "the attributes of OTLP metrics are broken") from None


def _sender(attributes: Attributes) -> str:
    """A service and where it runs. An instance id that is a UUID is new after each restart.

    >>> _sender({"service.name": "poller", "host.name": "gw1"}), _sender({"host.name": "gw1"})
    ('poller/gw1', 'gw1')
    """
    instance = attributes.get("service.instance.id", "")
    machine = next(filter(None, map(attributes.get, _MACHINES)), "")
    where = machine if machine and (not instance or _UUID.fullmatch(instance)) else instance
    service = attributes.get("service.name", "")
    if where and service.startswith("unknown_service"):
        service = ""
    return "/".join(filter(None, (attributes.get("service.namespace"), service, where)))


def _blame(
    records: Ints,
    numbers: Ints,
    errors: dict[int, DeadLetterError],
    faults: dict[int, DeadLetterError],
) -> None:
    """Give each record the error of its first point whose number has one."""
    for point in np.flatnonzero(np.isin(numbers, list(errors))).tolist():
        faults.setdefault(int(records[point]), errors[numbers[point]])


def _without(points: Points, faults: dict[int, DeadLetterError]) -> Points:
    if not faults:
        return points
    sound = ~np.isin(points.record, list(faults))
    return Points._make(column[sound] for column in points)


def _values(points: Points) -> NDArray[np.float64]:
    """A delta becomes a rate a second, so that a late or an early export is no change."""
    timed = points.is_delta & (points.start > 0) & (points.time > points.start)
    with np.errstate(over="ignore", invalid="ignore"):
        values = points.value / np.where(timed, (points.time - points.start) / 1e9, 1.0)
    return np.where(np.isfinite(values), values, np.nan)


def _first_points(
    records: Ints, devices: Ints, times: Ints, features: Ints, tolerance: int
) -> Ints:
    """Where each reading starts. Neighbours of one device and time share one, to spare joining."""
    starts = np.ones(len(records), bool)
    close = np.abs(np.diff(times.astype(float))) <= tolerance
    starts[1:] = (np.diff(records) != 0) | (np.diff(devices) != 0) | ~close
    firsts, reading = np.flatnonzero(starts), np.cumsum(starts) - 1
    # Those that repeat a feature or creep past the tolerance are left to be joined as tags.
    apart = np.diff(firsts, append=len(records)) > MAX_FIELDS
    apart |= np.maximum.reduceat(times, firsts) - np.minimum.reduceat(times, firsts) > tolerance
    kinds = features.max() + 1
    cells = np.sort(reading * kinds + features)
    apart[cells[1:][cells[1:] == cells[:-1]] // kinds] = True
    return np.flatnonzero(starts | apart[reading])


def _blocks(
    firsts: Ints, features: list[str], feature_of: Ints, values: NDArray[np.float64]
) -> Iterator[Block]:
    widths = np.diff(firsts, append=len(values))
    for width in np.unique(widths).tolist():
        rows = np.flatnonzero(widths == width)
        cells = firsts[rows, None] + np.arange(width)
        named = feature_of[cells]
        alike = (named == named[0]).all()
        for these in [np.arange(len(rows))] if alike else rows_by_key(map(bytes, named)).values():
            names = tuple(features[number] for number in named[these[0]].tolist())
            yield Block(names, rows[these], values[cells[these]], partial=True)
