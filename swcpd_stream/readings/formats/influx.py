"""InfluxDB's line protocol and Telegraf's JSON, which give the same leaves for the same point."""

import re
import string
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import chain, compress
from typing import Any, NamedTuple

import msgspec
import numpy as np

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Record
from swcpd_stream.readings.columns import take
from swcpd_stream.readings.documents import Document, Leaves, check_fields
from swcpd_stream.readings.fields import find_device
from swcpd_stream.readings.formats.base import Columns, Format, Unread
from swcpd_stream.readings.roles import Paths, Roles

# Tags that describe a device or its route. All others tell apart the series of one device.
_DESCRIPTIVE_TAGS = frozenset(
    {"host", "hostname", "gateway", "gateway_id", "topic", "url", "source", "agent_host"}
    | {"site", "plant", "factory", "building", "region", "datacenter", "env", "environment"}
    | {"firmware", "version", "model", "vendor", "manufacturer", "quality", "status", "state"}
)
_SENDER_TAGS = ("topic", "source", "agent_host", "host")

_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*+(?:[{\["]|[\w.+-]*+\s*+\Z)')
_NAME = r"(?:[^\\, =\n]++|\\.)++"
_TAG_VALUE = r"(?:[^\\, \n]++|\\.)++"
_VALUE = r'"(?:[^"\\]++|\\(?s:.))*+"|[^", \r\n]++'
_TAG = re.compile(rf",({_NAME})=({_TAG_VALUE})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE}),?")
_POINT = re.compile(
    rf"({_TAG_VALUE})((?:,{_NAME}={_TAG_VALUE})*+) ++"
    rf"({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?[0-9]{1,19}))?[ \t\r]*+(?:\n|\Z)"
)
_BETWEEN_POINTS = re.compile(r"(?:[\s\ufeff]++|#.*+)*+")
_NAME_ESCAPE = re.compile(r"\\([, =\\])")
_STRING_ESCAPE = re.compile(r'\\(["\\])')
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), 1.0) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), 0.0
)
_NUMBER = r"(-?+[0-9]++\.?+[0-9]*+(?:[eE][+-]?[0-9]++)?+)[iu]?+"
_OTHER = r'("(?:[^"\\]++|\\.)*+"|' + "|".join(_BOOLEANS) + ")"
# Within these, a record is within every limit. The short cut leaves all others.
_LARGEST_PLAIN, _MOST_LAYOUTS, _MOST_LEAVES = 2**17, 32, 500
_decode_floats = msgspec.json.Decoder(list[float]).decode
_FEWEST = 12  # Records. Fewer do not repay a pattern.


class Influx(Format):
    name = "influx"
    title = "Influx line protocol"

    def recognise(self, record: Record) -> bool:
        return not _JSON.match(record.value)

    def decode(self, record: Record) -> Iterator[Document]:
        return _read_points(record.value)

    def decode_many(self, unread: Unread) -> Iterator[Columns]:
        """One pattern reads all the lines that have the same keys."""
        rows = unread.starting_with(string.ascii_letters.encode())
        rows = [row for row in rows if len(unread.values[row]) <= _LARGEST_PLAIN]
        if len(rows) < _FEWEST:
            return
        values = [unread.values[row].removesuffix(b"\n") for row in rows]
        try:
            lines = b"\n".join(values).decode().split("\n")
        except UnicodeDecodeError:
            return
        counts = 1 if len(lines) == len(rows) else [value.count(b"\n") + 1 for value in values]
        records, left, found = np.repeat(rows, counts), np.arange(len(lines)), []
        odd: list[int] = []
        for _ in range(_MOST_LAYOUTS):
            if not len(left):
                break
            if not (layout := _layout_of(lines[left[0]], self.settings.max_name_length)):
                odd, left = [*odd, left[0]], left[1:]
                continue
            matches = list(map(layout.pattern.fullmatch, take(lines, left)))
            fits = np.fromiter(map(bool, matches), bool, len(matches))
            found.append((layout, left[fits], list(filter(None, matches))))
            left = left[~fits]
        whole = ~np.isin(records, records[[*odd, *left]])
        for layout, numbers, fitting in found:
            if kept := list(compress(fitting, whole[numbers].tolist())):
                numbers = numbers[whole[numbers]]
                yield Columns(self.name, records[numbers], numbers, layout.columns(kept))

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        return point_roles(cls.name, paths) if paths.syntax == cls.name else None


class Telegraf(Format):
    name, in_json = "telegraf", True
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
    kept = {
        path: tag
        for path, tag in tags.items()
        if not any(fnmatchcase(tag, pattern) for pattern in settings.ignore_tags)
    }
    named = paths.chosen(settings.device, lambda: find_device(kept) or next(senders, None), inside)
    series = [path for path, tag in kept.items() if tag.casefold() not in _DESCRIPTIVE_TAGS]
    return (named,) if named else () if settings.device else tuple(series or kept), series


class _Layout(NamedTuple):
    """The keys of a line. The pattern has a group for each leaf, which a reader then converts."""

    pattern: re.Pattern[str]
    readers: dict[str, Callable[[str], Any]]

    def columns(self, matches: list[re.Match[str]]) -> dict[str, list[Any]]:
        texts = list(chain.from_iterable(map(re.Match.groups, matches)))
        return {
            path: _converted(texts[at :: len(self.readers)], read)
            for at, (path, read) in enumerate(self.readers.items())
        }


def _converted(texts: list[str], read: Callable[[str], Any]) -> list[Any]:
    if read is _unescaped and "\\" not in "".join(texts):
        return texts
    if read is float:
        with suppress(msgspec.DecodeError):  # JSON's numbers are most of them, and far quicker.
            return _decode_floats(f"[{','.join(texts)}]")
    return list(map(read, texts))


def _layout_of(line: str, longest_name: int) -> _Layout | None:
    if line.count("=") > _MOST_LEAVES or not (point := _POINT.fullmatch(line)):
        return None
    pattern = rf"((?=[A-Za-z]){_TAG_VALUE})"
    leaves: list[tuple[str, Callable[[str], Any]]] = [("name", _unescaped)]
    for key, _ in _TAG.findall(point[2]):
        pattern += f",{re.escape(key)}=({_TAG_VALUE})"
        leaves.append(("tags." + _unescaped(key), _unescaped))
    for at, (key, value) in enumerate(_FIELD.findall(point[3])):
        is_number = value[0] in "-0123456789"
        pattern += f"{',' if at else ' '}{re.escape(key)}={_NUMBER if is_number else _OTHER}"
        leaves.append(("fields." + _unescaped(key), float if is_number else _field_value))
    if point[4]:
        pattern += " (-?[0-9]{1,19})"
        leaves.append(("timestamp", int))
    layout = _Layout(re.compile(pattern + r"\r?"), dict(leaves))
    plain = len(layout.readers) == len(leaves) and max(map(len, layout.readers)) <= longest_name
    return layout if plain and layout.pattern.fullmatch(line) else None


def _read_points(record: bytes) -> Iterator[Document]:
    try:
        text = record.decode()
    except UnicodeDecodeError:
        raise DeadLetterError("unreadable", "the record is not UTF-8 text") from None
    at = _next_point(text, 0)
    while at < len(text):
        point = _POINT.match(text, at)
        if point is None:
            raise DeadLetterError(
                "unreadable", f"neither JSON nor Influx line protocol: {text[at : at + 40]!r}"
            )
        yield Document("influx", _leaves(*point.groups()))
        at = _next_point(text, point.end())


def _next_point(text: str, at: int) -> int:
    skipped = _BETWEEN_POINTS.match(text, at)
    return skipped.end() if skipped else at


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
