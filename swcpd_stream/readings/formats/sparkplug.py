"""Sparkplug B, binary and as JSON.

A message lists only the metrics that have moved, often by aliases that an earlier birth gave them.
Decoding has no memory, so it gives `Update`s, and the monitor makes readings of those.
"""

import base64
import re
from itertools import islice
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_READING, NO_TIME, Records
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.devices import as_labels, as_names
from swcpd_stream.readings.documents import MAX_READINGS, check_name
from swcpd_stream.readings.fields import find_device
from swcpd_stream.readings.formats.base import Format, Reading, SchemaLookup, Unread
from swcpd_stream.readings.formats.sparkplug_metrics import Metric, from_json, from_protobuf
from swcpd_stream.readings.jsontext import parse_embedded, parse_json
from swcpd_stream.readings.payload_settings import PayloadSettings

Kind = Literal["birth", "data", "node death", "device death"]

# Where bridges put the MQTT topic, if not in the key.
TOPIC_HEADERS = ("mqtt_topic", "mqtt.topic", "mqtt-topic", "topic", "mqttTopic", "MqttTopic")

# Before version 3, a host's state had a topic outside the namespace, and was a bare word.
_TOPIC = re.compile(
    r'sp[BJ]v1\.0/(?:STATE/|([^/]++)/([ND](?:BIRTH|DATA|DEATH|CMD))/([^/"]++(?:/[^/"]++)?))'
    r"|\ASTATE/[^/]++\Z"
)
_STATES = (b"ONLINE", b"OFFLINE")
_KINDS: dict[str, Kind] = {
    **{"NBIRTH": "birth", "DBIRTH": "birth", "NDATA": "data", "DDATA": "data"},
    **{"NDEATH": "node death", "DDEATH": "device death"},
}
_BINARY_STARTS = b"\x08\x12\x18"
# A payload starts with its time, in milliseconds since 1971, and goes on with a metric or a number.
_TIMED_PAYLOAD = re.compile(rb"\x08[\x80-\xff]{5}[\x01-\x7f][\x12\x18]")
# A death or a state as JSON, with no metrics.
_BARE = re.compile(rb'(?:[^"]++|"(?:timestamp|seq|online|uuid|low|high|unsigned|[\d-][^"]*+)")*+')
_LONGEST_BARE = 300
_TOPIC_BYTES = 32 * 2**20


class Update(Struct, gc=False):
    """What one message says."""

    kind: Kind
    metrics: list[Metric]


class Topic(NamedTuple):
    text: str
    kind: Kind | None  # None for a command or a host's state.
    device: str


_NO_TOPIC = Topic("", "data", "")


class Sparkplug(Format):
    name = "sparkplug"
    title = "Sparkplug B"
    device_source = "the MQTT topic"

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        super().__init__(settings, schemas)
        self._topics: Cache[bytes | str, Topic] = Cache(_TOPIC_BYTES)

    def claims(self, unread: Unread) -> list[int]:
        rows = set(unread.starting_with(_BINARY_STARTS + b"O").tolist())
        rows.update(*map(unread.holding, (b'"metrics', b"Bv1.0", b"Jv1.0", b'"STATE/')))
        for mark in (b'"seq"', b'"online"'):
            short = unread.holding(mark, _LONGEST_BARE)
            rows.update(row for row in short if _BARE.fullmatch(unread.values[row]))
        return sorted(rows)

    def decode(self, value: bytes, records: Records, row: int) -> list[Reading] | None:
        topic, settings = self.topic_beside(records, row), self.settings
        payload: bytes | dict[str, Any] = value
        if value[0] not in _BINARY_STARTS and value not in _STATES:
            if not (opened := self._in_json(value, topic)):
                return None
            topic, payload = opened
        elif not (topic.text or _TIMED_PAYLOAD.match(value)):
            return None
        if topic.kind is None:
            raise DeadLetterError(NO_READING, "a command, or a host's state")
        if isinstance(payload, bytes):
            sent, found = from_protobuf(payload, settings.max_record_bytes)
        else:
            sent, found = from_json(payload, settings)
        if len(metrics := list(islice(found, MAX_READINGS + 1))) > MAX_READINGS:
            message = f"the record holds over {MAX_READINGS} metrics"
            raise DeadLetterError("record_too_large", message)
        labels = None
        if named := {metric.name: metric.value for metric in metrics if metric.name}:
            check_name(max(named, key=len), settings.max_name_length)
            labels = {one: as_labels([named.get(one)])[0] for one in settings.label_fields}
        sent = sent or max((metric.time for metric in metrics), default=0)
        time = sent if sent and settings.takes_own_time else NO_TIME
        return [Reading(topic.device, time, {}, False, labels, Update(topic.kind, metrics))]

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

    def _in_json(self, value: bytes, beside: Topic) -> tuple[Topic, Any] | None:
        """Without a topic or an alias, metrics are only tags, unless `format` says otherwise."""
        is_likely = beside.text or self.settings.format == self.name
        if not (is_likely or b"v1.0" in value or b'"alias' in value or b'"STATE/' in value):
            return None
        try:
            if type(tree := parse_json(value)) is not dict:
                return None
            payload = tree.get("payload", tree)
            payload = parse_embedded(payload) if type(payload) is str else payload
        except DeadLetterError:
            return None  # It is refused as the broken JSON that it is.
        topic = self._topic(_topic_text(tree.get("topic")))
        if not topic.text:  # A dump of a Kafka topic holds the key.
            topic = self._topic(_topic_text(tree.get("key")))
            topic = topic if topic.text else beside
        if topic.text.startswith("STATE/"):
            return (topic, payload) if type(payload) is str else None
        if type(payload) is str and topic.text:
            try:
                payload = base64.b64decode(payload, validate=True)
            except ValueError:
                return None if topic.kind else (topic, payload)
        elif type(payload) is not dict or not (topic.text or self._has_aliases(payload)):
            return None
        return topic if topic.device else topic._replace(device=self._device_in(tree)), payload

    def _has_aliases(self, payload: dict[str, Any]) -> bool:
        metrics = payload.get("metrics")
        if type(metrics) is not list or self.settings.format == self.name:
            return type(metrics) is list
        return any(type(one) is dict and type(one.get("alias")) is int for one in metrics)

    def _device_in(self, tree: Any) -> str:
        for step in (self.settings.device or find_device(tree) or "").split("."):
            tree = tree.get(step) if type(tree) is dict else None
        return as_names([tree])[0]


def _topic_text(topic: Any) -> str | None:
    if type(topic) is dict:  # As Eclipse Tahu writes it.
        steps = (
            topic.get(key) for key in ("namespace", "groupId", "type", "edgeNodeId", "deviceId")
        )
        return "/".join(step for step in steps if type(step) is str)
    return topic if type(topic) is str else None
