"""Lines of `mosquitto_sub -v`: an MQTT topic, a space and the payload."""

import re
from functools import lru_cache

import msgspec

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_READING, NO_TIME, Records
from swcpd_stream.readings.formats.base import Format, Inner, Unread
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.times import parse_times

# A topic may hold spaces. Influx's lines, and the rows of a table, hold a comma or an equals sign.
_TOPIC = rb'[^\s"{\[,;=\x00-\x1f][^"{\[,;=\x00-\x1f]{0,500}'
_LINE = re.compile(
    rb"(?:(?P<time>\d{4}-\d\d-\d\dT\S+|1\d{9}(?:\.\d+)?) )?"  # From -F "%I %t %p" or %U.
    rb"(?:(?P<topic>" + _TOPIC + rb') (?=\{\s*["}]|\[\s*\{)'
    rb"|(?=[A-Za-z$/]\S*/)(?P<bare>" + _TOPIC + rb"?) (?=(?:[-+.\d]+ )?[^\s,;=]+\s*\Z))"
)
_TOPIC_STARTS = bytes(set(range(0x21, 0x100)) - set(b'"{['))


def is_line(record: bytes) -> bool:
    return bool(_LINE.match(record))


class Mqtt(Format):
    """The topic stands in for the key, and a time before it for Kafka's timestamp.

    Over a bare value, the topic's last level names the feature.
    """

    name = "mqtt"
    title = "lines of an MQTT subscriber"

    def claims(self, unread: Unread) -> list[int]:
        return list(map(int, unread.starting_with(_TOPIC_STARTS)))

    def decode(self, value: bytes, records: Records, row: int) -> Inner | None:
        if not (line := _LINE.match(value)):
            return None
        topic, payload = line["topic"], value[line.end() :]
        if line["bare"]:
            topic, _, name = line["bare"].rpartition(b"/")
            if topic == b"STATE" and payload.strip() in (b"ONLINE", b"OFFLINE"):
                raise DeadLetterError(NO_READING, "a Sparkplug host's state")
            tag, text = (one.decode(errors="replace") for one in (name, payload))
            payload = msgspec.json.encode({"tag": tag, "value": text.strip()})
        return Inner(payload, topic, _time(line["time"]) if line["time"] else NO_TIME)


@lru_cache(maxsize=16)
def _time(text: bytes) -> int:
    return int(parse_times([text.decode(errors="replace")], PayloadSettings()).micros[0])
