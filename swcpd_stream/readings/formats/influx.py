"""InfluxDB's line protocol and Telegraf's JSON, which give the same leaves for the same point."""

import re
from collections.abc import Container, Iterator, Mapping, Sequence

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.documents import Document, Leaves, check_fields
from swcpd_stream.readings.fields import DESCRIPTIVE_TAGS, find_device
from swcpd_stream.readings.formats.base import Format, Unread
from swcpd_stream.readings.roles import Paths, Roles

_SENDER_TAGS = ("topic", "source", "agent_host", "host")

_NO_JSON_STARTS = bytes(set(range(256)) - set(b'{["'))
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*+(?:[{\["]|[\w.+-]*+\s*+\Z)')
_NAME = r"(?:[^\\, =\n]++|\\.)++"
_TAG_VALUE = r"(?:[^\\, \n]++|\\.)++"
_VALUE = r'"(?:[^"\\]++|\\(?s:.))*+"|[^", \r\n]++'
_TAG = re.compile(rf",({_NAME})=({_TAG_VALUE})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE}),?")
_POINT = re.compile(
    r"(?:[\s\ufeff]++|#.*+)*+"  # What may stand between points, or at the end.
    rf"(?:({_TAG_VALUE})((?:,{_NAME}={_TAG_VALUE})*+) ++"
    rf"({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)|(?s:(.*+)))"  # Or all that is left.
)
_NAME_ESCAPE = re.compile(r"\\([, =\\])")
_STRING_ESCAPE = re.compile(r'\\(["\\])')
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), 1.0) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), 0.0
)


class Influx(Format):
    name = "influx"
    title = "Influx line protocol"

    def claims(self, unread: Unread) -> list[int]:
        rows = unread.starting_with(_NO_JSON_STARTS).tolist()
        return [row for row in rows if not _JSON.match(unread.values[row])]

    def decode(self, value: bytes, records: Records, row: int) -> Iterator[Document]:
        return _read_points(value)

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        return point_roles(cls.name, paths) if paths.syntax == cls.name else None


class Telegraf(Format):
    name = "telegraf"
    title = "Telegraf's JSON"

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        outside = {path for path in paths.all if not path.startswith(("fields.", "tags."))}
        is_point = "name" in outside and outside <= {"name", "timestamp"} and paths.under("fields.")
        return point_roles(cls.name, paths) if is_point else None


def point_roles(name: str, paths: Paths) -> Roles:
    """A feature is named by the measurement, the tags that tell series apart, and the field."""
    inside = ("tags.", "fields.")
    device, series = _device_and_series(paths, paths.under("tags."), inside)
    time = paths.chosen(paths.settings.time, lambda: paths.first(["timestamp"]), inside)
    naming = tuple(path for path in ("name", *series) if path not in device)
    values = paths.under("fields.", *device, time)
    return Roles(name, values, device, time, naming=naming, partial=True)


def flux_roles(paths: Paths, numeric: Container[str] | None = None) -> Roles | None:
    """A row of a Flux query, under the names that the same point has as a line.

    In a pivoted row only `numeric` can tell the fields from the tags.
    """
    settings, is_long = paths.settings, paths.all.keys() >= {"_field", "_value"}
    if not (is_long or ("_measurement" in paths.all and numeric is not None)):
        return None
    if settings.tag_name or settings.tag_value:
        return None
    time = paths.chosen(settings.time, lambda: paths.first(["_time", "_stop"]))
    own = [p for p in paths.all if p not in (time, "result", "table") and not p.startswith("_")]
    fields = [] if is_long or numeric is None else [path for path in own if path in numeric]
    tags = {path: path for path in own if path not in fields}
    device, series = _device_and_series(paths, tags, ())
    naming = tuple(
        p for p in ("_measurement", *series, "_field") if p in paths.all and p not in device
    )
    values = {"_value": ""} if is_long else {path: path for path in fields if path not in device}
    return Roles(paths.syntax, values, device, time, naming=naming, partial=bool(naming))


def _device_and_series(
    paths: Paths, tags: Mapping[str, str], inside: Sequence[str]
) -> tuple[tuple[str, ...], list[str]]:
    """The paths that name the device, and those that tell its series apart."""
    settings = paths.settings
    senders = (path for sender in _SENDER_TAGS for path, tag in tags.items() if tag == sender)
    kept = {path: tag for path, tag in tags.items() if not settings.ignores(tag)}
    named = paths.chosen(settings.device, lambda: find_device(kept) or next(senders, None), inside)
    series = [path for path, tag in kept.items() if tag.casefold() not in DESCRIPTIVE_TAGS]
    return (named,) if named else () if settings.device else tuple(series or kept), series


def _read_points(record: bytes) -> Iterator[Document]:
    try:
        text = record.decode()
    except UnicodeDecodeError:
        raise DeadLetterError("unreadable", "the record is not UTF-8 text") from None
    for measurement, tags, fields, timestamp, rest in map(re.Match.groups, _POINT.finditer(text)):
        if rest:
            problem = f"neither JSON nor Influx line protocol: {rest[:40]!r}"
            raise DeadLetterError("unreadable", problem)
        if measurement:
            yield Document("influx", _leaves(measurement, tags, fields, timestamp))


def _leaves(measurement: str, tags: str, fields: str, timestamp: str | None) -> Leaves:
    check_fields(tags.count("=") + fields.count("="))
    leaves: Leaves = {"name": _unescaped(measurement)}
    for key, value in _TAG.findall(tags):
        leaves["tags." + _unescaped(key)] = _unescaped(value)
    for key, value in _FIELD.findall(fields):
        leaves["fields." + _unescaped(key)] = _field_value(value)
    if timestamp:
        leaves["timestamp"] = int(timestamp)
    return leaves


def _unescaped(name: str) -> str:
    return _NAME_ESCAPE.sub(r"\1", name) if "\\" in name else name


def _field_value(text: str) -> float | str:
    if text[0] == '"':
        return _STRING_ESCAPE.sub(r"\1", text[1:-1]) if "\\" in text else text[1:-1]
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    try:
        return float(text[:-1] if text[-1] in "iu" else text)
    except ValueError:
        raise DeadLetterError(
            "unreadable", f"{text[:40]!r} is not a field value of Influx line protocol"
        ) from None
