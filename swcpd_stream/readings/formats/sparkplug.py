"""Sparkplug B, binary and as JSON.

A message lists only the metrics that have moved, often by aliases that an earlier birth gave them.
Decoding has no memory, so it gives `Update`s, and the monitor makes readings of those.
"""

import base64
import re
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import pairwise, repeat, starmap
from typing import Any, Literal, NamedTuple

import numpy as np
from msgspec import Struct

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_READING, NO_TIME, Block, Records
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.devices import as_names
from swcpd_stream.readings.documents import MAX_READINGS, check_name
from swcpd_stream.readings.fields import find_device
from swcpd_stream.readings.formats import sparkplug_metrics
from swcpd_stream.readings.formats.base import Finished, Format, SchemaLookup, Unread
from swcpd_stream.readings.formats.sparkplug_metrics import Label, Metrics, Payloads
from swcpd_stream.readings.formats.wire import Ints, Mask
from swcpd_stream.readings.jsontext import parse_embedded, parse_json
from swcpd_stream.readings.payload_settings import PayloadSettings

Kind = Literal["birth", "data", "history", "node death", "device death"]

# Where bridges put the MQTT topic, if not in the key.
TOPIC_HEADERS = ("mqtt_topic", "mqtt.topic", "topic", "mqttTopic", "MqttTopic")

_TOPIC = re.compile(
    r'sp[BJ]v1\.0/(?:STATE/|([^/]++)/([ND](?:BIRTH|DATA|DEATH|CMD))/([^/"]++(?:/[^/"]++)?))'
)
_KINDS: dict[str, Kind] = {
    **{"NBIRTH": "birth", "DBIRTH": "birth", "NDATA": "data", "DDATA": "data"},
    **{"NDEATH": "node death", "DDEATH": "device death"},
}
# A payload starts with its time, in milliseconds since 1971, and goes on with a metric or a number.
_TIMED_PAYLOAD = re.compile(rb"\x08[\x80-\xff]{5}[\x01-\x7f][\x12\x18]")
_LONGEST_BARE_DEATH = 80  # As JSON, with only a time and a number.
_JSON_CHUNK = 512  # Records. As objects, they take many times their bytes.
_TOPIC_BYTES = 32 * 2**20


class Update(Struct, gc=False):
    """What one message says of one moment. The tuples are (metrics,)."""

    kind: Kind
    labels: tuple[Label, ...]
    values: tuple[float | str, ...]
    names: tuple[str, ...] | None  # None if only aliases came.
    types: tuple[int, ...] | None  # Their places in DATA_TYPES.


class Topic(NamedTuple):
    text: str
    kind: Kind | None  # None for a command or a host's state.
    device: str


_NO_TOPIC = Topic("", "data", "")


class _Message(Struct, gc=False):
    row: int
    topic: Topic
    payload: Any


class Sparkplug(Format):
    name, by_the_batch = "sparkplug", True
    title = "Sparkplug B"
    device_source = "the MQTT topic"

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        super().__init__(settings, schemas)
        self._topics: Cache[bytes | str, Topic] = Cache(_TOPIC_BYTES)
        self._tolerance = settings.join_tolerance // timedelta(microseconds=1)

    def take(self, unread: Unread) -> None:
        unread.in_chunks(
            unread.starting_with(b"\x08\x12\x18"),
            lambda rows: self._read(self._binary(rows, unread), unread),
        )
        short = unread.holding(b'"seq"', b'"online"', most_bytes=_LONGEST_BARE_DEATH)
        unread.in_chunks(
            sorted({*unread.holding(b'"metrics', b"Bv1.0", b"Jv1.0"), *short}),
            lambda rows: self._read(self._in_json(rows, unread), unread),
            _JSON_CHUNK,
        )

    def _read(self, messages: Iterable[_Message], unread: Unread) -> None:
        """If it raises DeadLetterError, it has taken no record."""
        binary: list[_Message] = []
        in_json: list[_Message] = []
        others = []
        for message in messages:
            if message.topic.kind is None:
                others.append(message.row)
            else:
                (binary if type(message.payload) is bytes else in_json).append(message)
        if in_json:
            found = sparkplug_metrics.from_json([one.payload for one in in_json], self.settings)
            self._finish(in_json, found, unread)
        if binary:
            payloads, limit = [one.payload for one in binary], self.settings.max_record_bytes
            self._finish(binary, sparkplug_metrics.from_protobuf(payloads, limit), unread)
        for row in others:
            unread.refuse(row, DeadLetterError(NO_READING, "a command, or a host's state"))

    def topic_beside(self, records: Records, row: int) -> Topic:
        """The MQTT topic in the record's key or headers."""
        if (topic := self._topic(records.key(row))).text:
            return topic
        for name in TOPIC_HEADERS:
            if (topic := self._topic(records.header(row, name))).text:
                return topic
        return _NO_TOPIC

    def _topic(self, given: bytes | str | None) -> Topic:
        if not given:
            return _NO_TOPIC
        if (topic := self._topics.get(given)) is None:
            text = given.decode(errors="replace") if isinstance(given, bytes) else given
            topic = _NO_TOPIC
            if found := _TOPIC.search(text[:4096]):
                device = f"{found[1]}/{found[3]}" if self.settings.device is None else ""
                topic = Topic(found[0], _KINDS.get(found[2]), device)
            self._topics.keep(given, topic, 3 * len(given) + 300)
        return topic

    def _binary(self, rows: list[int], unread: Unread) -> Iterator[_Message]:
        for row in rows:
            topic, value = self.topic_beside(unread.records, row), unread.values[row]
            if topic.text or _TIMED_PAYLOAD.match(value):
                yield _Message(row, topic, value)

    def _in_json(self, rows: list[int], unread: Unread) -> Iterator[_Message]:
        """Without a topic or an alias, metrics are only tags, unless `format` says otherwise."""
        for row in rows:
            value = unread.values[row]
            is_likely = b"v1.0" in value or b'"alias' in value or self.settings.format == self.name
            if not (is_likely or self.topic_beside(unread.records, row).text):
                continue
            try:
                tree = parse_json(value)
                if type(tree) is dict and (message := self._opened(row, tree, unread.records)):
                    yield message
            except DeadLetterError:
                continue  # It is refused as the broken JSON that it is.

    def _opened(self, row: int, tree: dict[str, Any], records: Records) -> _Message | None:
        given, payload = tree.get("topic"), tree.get("payload", tree)
        topic = self._topic(given if type(given) is str else _topic_text(given))
        if topic.device and type(payload) is dict:
            return _Message(row, topic, payload)
        if not topic.text:  # A dump of a Kafka topic holds the key.
            topic = self._topic(_topic_text(tree.get("key")))
            topic = topic if topic.text else self.topic_beside(records, row)
        if type(payload) is str:
            payload = parse_embedded(payload)
        if type(payload) is str and topic.text:
            try:
                payload = base64.b64decode(payload, validate=True)
            except ValueError:
                return None
        elif type(payload) is not dict or not (topic.text or self._has_aliases(payload)):
            return None
        if not topic.device:
            topic = topic._replace(device=self._device_in(tree))
        return _Message(row, topic, payload)

    def _has_aliases(self, payload: dict[str, Any]) -> bool:
        metrics = payload.get("metrics")
        if type(metrics) is not list or self.settings.format == self.name:
            return type(metrics) is list
        return any(type(one) is dict and type(one.get("alias")) is int for one in metrics)

    def _device_in(self, tree: Any) -> str:
        for step in (self.settings.device or find_device(tree) or "").split("."):
            tree = tree.get(step) if type(tree) is dict else None
        return as_names([tree])[0]

    def _finish(self, messages: list[_Message], found: Payloads, unread: Unread) -> None:
        metrics, faults = found.metrics, found.faults
        bounds = np.searchsorted(metrics.payload, np.arange(len(messages) + 1))
        self._check(metrics, np.diff(bounds), faults)
        for number, error in faults.items():
            unread.refuse(messages[number].row, error)
        updates = _updates([message.topic.kind for message in messages], metrics, bounds)
        times = np.where(metrics.times == NO_TIME, found.times[metrics.payload], metrics.times)
        stamps, is_whole = _newest(times, metrics.is_historical, bounds, found.times)
        is_data = np.array([update.kind == "data" for update in updates])
        # A birth is of one moment, and its metrics' times tell only when each last moved.
        stamps = np.where(is_data | (found.times == NO_TIME), stamps, found.times)
        is_sound = ~np.isin(np.arange(len(messages)), list(faults))
        owners = np.flatnonzero(is_sound & (is_whole | ~is_data)).tolist()
        moments, kept = stamps[owners].tolist(), [updates[number] for number in owners]
        for number in np.flatnonzero(is_sound & is_data & ~is_whole).tolist():
            own = slice(bounds[number], bounds[number + 1])
            past = metrics.is_historical[own].tolist()
            for time, update in self._moments(updates[number], times[own].tolist(), past):
                owners.append(number)
                moments.append(time)
                kept.append(update)
        count = len(owners)
        objects = np.fromiter(kept, object, count)
        finished = Finished(
            np.array([messages[number].row for number in owners], np.intp),
            [messages[number].topic.device for number in owners],
            np.array(moments, np.int64) if self.takes_own_time else np.full(count, NO_TIME),
            [Block((), np.arange(count), np.empty((count, 0)), updates=objects)],
        )
        unread.finish(self.name, finished)

    def _check(self, metrics: Metrics, counts: Ints, faults: dict[int, DeadLetterError]) -> None:
        for number in np.flatnonzero(counts > MAX_READINGS).tolist():
            message = f"the record holds over {MAX_READINGS} metrics"
            faults.setdefault(number, DeadLetterError("record_too_large", message))
        limit, names = self.settings.max_name_length, metrics.names.tolist()
        if any(names) and max(map(len, names)) > limit:
            for number, name in zip(metrics.payload.tolist(), names, strict=True):
                try:
                    check_name(name, limit)
                except DeadLetterError as error:
                    faults.setdefault(number, error)

    def _moments(
        self, whole: Update, times: list[int], past: list[bool]
    ) -> list[tuple[int, Update]]:
        """Split a message where its metrics' times lie apart, or a metric comes again."""
        groups: list[list[int]] = []
        seen: set[Label] = set()
        for at in sorted(range(len(times)), key=lambda at: (not past[at], times[at])):
            first = groups[-1][0] if groups else at
            is_apart = past[at] != past[first] or times[at] - times[first] > self._tolerance
            if not groups or is_apart or whole.labels[at] in seen:
                groups.append([])
                seen.clear()
            groups[-1].append(at)
            seen.add(whole.labels[at])
        columns: list[Any] = [whole.labels, whole.values, whole.names, whole.types]
        return [
            (
                times[group[-1]],
                Update(
                    "history" if past[group[0]] else "data",
                    *(column and tuple(column[at] for at in group) for column in columns),
                ),
            )
            for group in groups
        ]


def _updates(kinds: list[Any], metrics: Metrics, bounds: Ints) -> list[Update]:
    """One for each payload, with all its metrics."""
    parts = list(starmap(slice, pairwise(bounds.tolist())))

    def cut(column: list[Any]) -> Iterator[tuple[Any, ...]]:
        return map(tuple(column).__getitem__, parts)

    def shared(column: list[Any]) -> Iterator[tuple[Any, ...]]:
        """Equal parts become one object, which saves memory and is quick to compare."""
        pieces = list(cut(column))
        return map(dict[Any, Any]().setdefault, pieces, pieces)

    names, types = metrics.names.tolist(), metrics.types
    columns = (
        shared(metrics.labels.tolist()),
        cut(metrics.values.tolist()),
        shared(names) if any(names) else repeat(None),
        shared(types.tolist()) if types.any() else repeat(None),
    )
    return list(map(Update, kinds, *columns))


def _newest(times: Ints, is_historical: Mask, bounds: Ints, sent: Ints) -> tuple[Ints, Mask]:
    """Each payload's newest time, and whether all of its metrics are live and of that time."""
    newest, is_simple = sent.copy(), np.ones(len(sent), bool)
    filled = np.flatnonzero(np.diff(bounds))
    if len(filled):
        firsts = bounds[filled]
        newest[filled] = np.maximum.reduceat(times, firsts)
        is_simple[filled] = np.minimum.reduceat(times, firsts) == newest[filled]
        is_simple[filled] &= ~np.logical_or.reduceat(is_historical, firsts)
    return newest, is_simple


def _topic_text(topic: Any) -> str | None:
    if type(topic) is dict:  # As Eclipse Tahu writes it.
        steps = (
            topic.get(key) for key in ("namespace", "groupId", "type", "edgeNodeId", "deviceId")
        )
        return "/".join(step for step in steps if type(step) is str)
    return topic if type(topic) is str else None
