"""What the worker publishes as Kafka messages, with CloudEvents headers in binary mode."""

import hashlib
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import quote

from msgspec.structs import replace

from swcpd_stream.events import (
    Cohort,
    DeadLetter,
    Event,
    Heartbeat,
    Incident,
    Mark,
    Message,
    Notice,
    Receipt,
    Status,
    encode,
    stable_id,
)
from swcpd_stream.settings.model import KafkaSettings

ANY_PARTITION = -1
NOW, NO_TIMESTAMP = 0, -1
MESSAGE_BYTES = 1_000_000  # The client's default, just below the broker's.
FRAMING_BYTES = 100  # Of a batch and a record around one key and value.


class Outgoing(NamedTuple):
    topic: str
    key: bytes | None
    value: bytes | None
    partition: int = ANY_PARTITION
    headers: Any = None  # As the client takes them.
    timestamp: int = NOW


Published = Message | Status | Heartbeat | Receipt | Mark | Cohort
Item = Published | Outgoing  # The last is a record for any topic, which goes out as it is.


def to_messages(items: Iterable[Item], kafka: KafkaSettings, most_bytes: int) -> Iterator[Outgoing]:
    for item in items:
        message = item if isinstance(item, Outgoing) else to_message(item, kafka, most_bytes)
        yield message
        if (isinstance(item, Status) and item.expired) or (
            isinstance(item, Cohort) and not item.devices
        ):
            yield Outgoing(message.topic, message.key, None)


def to_message(item: Published, kafka: KafkaSettings, most_bytes: int) -> Outgoing:
    value, origin = encode(item), ""
    device: str | None = None
    if not isinstance(item, Heartbeat | Mark | Cohort) and item.source:
        origin = str(item.source["topic"])
    # A compacted topic refuses a message without a key, and keeps every one whose key is its own.
    # No topic's name is empty or holds a slash, so the keys of the status topic stay apart.
    topic, identity = kafka.status, ""
    match item:
        case Status(device=device, time=time):
            key = f"{origin}/{device}"
        case Heartbeat(time=time):
            key = f"/worker/{item.worker}"
        case Receipt(device=device, time=time):
            what = "withdrawn" if item.withdrawn else "applied"
            key = f"/{what}/{item.mark}/{item.given}/{origin}/{device}"
        case Cohort(time=time):
            key = f"/cohort/{item.topic}/{item.cohort}"
        case Mark(given=time):
            topic, key = kafka.marks, item.id
        case DeadLetter():
            topic, time = kafka.dead_letters, None
            key = identity = stable_id(item.type, item.source)
        case Notice(id=identity, device=device, time=time):
            topic, key = kafka.notices, identity if device is None else device
        case Incident(id=identity, device=device):
            topic, key, time = kafka.incidents, item.device, item.end_time or item.detected_time
        case Event(id=identity, device=device):
            topic, key, time = kafka.output_topic, item.device, item.detected_time
    attributes = {
        "ce_specversion": "1.0",
        "ce_id": identity or hashlib.sha256(value).hexdigest()[:32],
        "ce_source": _source(kafka.group, origin),
        "ce_type": "swcpd.mark" if isinstance(item, Mark) else f"swcpd.{item.type}",
        "ce_time": time,
        # CloudEvents allows no control characters. The key and the value still name the device.
        "ce_subject": device if device and device.isprintable() else None,
        "content-type": "application/json",
    }
    headers = {name: text.encode() for name, text in attributes.items() if text}
    around = sum(map(len, [key.encode(), *headers, *headers.values()])) + 4 * len(headers)
    if len(value) > (room := most_bytes - around - FRAMING_BYTES):
        value = _encode_within(item, room)
    return Outgoing(topic, key.encode(), value, headers=headers)


@lru_cache(maxsize=256)
def _source(*parts: str) -> str:
    return "/swcpd/" + "/".join(quote(part, safe="") for part in parts if part)


def _encode_within(item: Published, room: int) -> bytes:
    """A message that the broker refuses would stop the partition, so its least part goes."""
    while len(value := encode(item)) > room:
        if isinstance(item, Event | Incident | Status) and (kept := len(item.features) // 2):
            cut, item = len(item.features) - kept, replace(item, features=item.features[:kept])
            if not isinstance(item, Status):
                item = replace(item, unlisted_features=item.unlisted_features + cut)
        elif isinstance(item, Incident) and item.features[0].excerpt:
            item = replace(item, features=[replace(item.features[0], excerpt=None)])
        elif isinstance(item, Cohort) and item.members:
            item = replace(item, members=item.members[: len(item.members) // 2])
        elif isinstance(item, DeadLetter) and item.value:
            # A multiple of four keeps base64 whole.
            item = replace(item, value=item.value[: len(item.value) // 8 * 4], truncated=True)
        else:
            break
    return value
