"""Parsers for the value of one setting, given as TOML data or as text."""

import codecs
import math
import re
import zoneinfo
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, get_args
from urllib.parse import urlsplit

from swcpd_stream.detection.incidents.settings import SIDES, Limit
from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings.dates import fixed_zone
from swcpd_stream.readings.times import read_formatted
from swcpd_stream.text import nearest

SECONDS = {
    **dict.fromkeys(("ms", "millisecond"), 0.001),
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("m", "min", "minute"), 60),
    **dict.fromkeys(("h", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86_400),
    **dict.fromkeys(("w", "week"), 7 * 86_400),
    **dict.fromkeys(("y", "year"), 365 * 86_400),
}
LONGEST = timedelta(days=365 * 100_000)  # Sums of it and any time still fit 64 bits.
LEAST_MEMORY = 256 * 10**6
MOST_CONDITIONS = 32  # A device keeps one bit for each.
MOST_LABELS = 16
LABEL_LENGTH = 128  # Characters, of a name and of a value.
ALERT_LABELS = ("alertname", "device", "feature", "group", "severity")
DURATION_PART = re.compile(r"(\d+(?:\.\d+)?)\s*([a-z]+)\s*")
COMPARISON = re.compile(
    r"""\s*(?P<path>[^<>=!]+?)\s*
    (?:(?P<operator>[<>=!]=|[<>=])\s*(?P<value>"[^"]*"|'[^']*'|[^\s<>=!"']+))?
    (?:\s+and\s+|\s*$)""",
    re.VERBOSE,
)
TRUTH = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}


class BadValueError(Exception):
    """The message says what to use in its place."""


@dataclass(frozen=True)
class Condition:
    """One comparison, such as `rpm > 100`."""

    path: str
    operator: str
    value: float | str


@dataclass(frozen=True)
class Parser:
    """One kind of value."""

    parse: Callable[[object], Any]
    metavar: str
    schema: Mapping[str, object]
    repeatable: bool = False


def _text(raw: object) -> str:
    if not isinstance(raw, str) or not raw:
        raise BadValueError("use text that is not empty, in quotes in a settings file")
    return raw


def _number(raw: object) -> float:
    try:
        number = float(str(raw))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise BadValueError("use a number")
    return number


def _whole(raw: object) -> int:
    if re.fullmatch(r"-?\d{1,30}", str(raw)):
        return int(str(raw))
    if not _number(raw).is_integer():
        raise BadValueError("use a whole number")
    return int(_number(raw))


def _switch(raw: object) -> bool:
    if str(raw).lower() not in TRUTH:
        raise BadValueError("use true or false")
    return TRUTH[str(raw).lower()]


def _span(raw: object) -> timedelta:
    text = str(raw).strip()
    if text == "0":
        return timedelta(0)
    parts = [
        (float(count), SECONDS.get(unit) or SECONDS.get(unit.removesuffix("s")))
        for count, unit in DURATION_PART.findall(text)
    ]
    if not parts or DURATION_PART.sub("", text) or not all(unit for _, unit in parts):
        raise BadValueError("use a duration such as 500ms, 10s, 5m, 2h or 30d")
    seconds = sum(count * (unit or 0) for count, unit in parts)
    return timedelta(seconds=min(seconds, LONGEST.total_seconds()))


def _duration(raw: object) -> timedelta:
    if not _span(raw):
        raise BadValueError("use a duration longer than 0")
    return _span(raw)


def as_written(table: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as a file would hold them, with durations as text."""
    return {k: format_duration(v) if isinstance(v, timedelta) else v for k, v in table.items()}


def format_duration(duration: timedelta) -> str:
    """
    >>> format_duration(timedelta(days=30)), format_duration(timedelta(seconds=0.5))
    ('30d', '500ms')
    """
    for unit in ("d", "h", "m", "s"):
        if duration and not duration % timedelta(seconds=SECONDS[unit]):
            return f"{duration // timedelta(seconds=SECONDS[unit])}{unit}"
    return f"{duration / timedelta(milliseconds=1):.15g}ms"


def _budget(raw: object) -> int | timedelta:
    for parse in (_whole, _duration):
        try:
            return parse(raw)
        except BadValueError:
            continue
    raise BadValueError("use a number of readings such as 1000000, or a duration such as 30d")


def _memory(raw: object) -> int:
    found = re.fullmatch(r"(\d{1,15}(?:\.\d+)?) ?(?:([kmgt])(i?))?b?", str(raw).strip().lower())
    if not found:
        raise BadValueError("use a size such as 600M, 2G or 4Gi")
    power = "kmgt".index(found[2]) + 1 if found[2] else 0
    size = int(float(found[1]) * (1024 if found[3] else 1000) ** power)
    if size < LEAST_MEMORY:
        raise BadValueError("use at least 256M")
    return size


def _words(raw: object) -> tuple[str, ...]:
    if isinstance(raw, list):
        return tuple(map(_text, raw))
    return tuple(word.strip() for word in _text(raw).split(",") if word.strip())


def _topic(raw: object) -> str:
    if not re.fullmatch(r"[\w.-]{1,249}", _text(raw), re.ASCII) or raw in (".", ".."):
        raise BadValueError("use letters, digits, dots, dashes and underscores, at most 249")
    return _text(raw)


def _topic_template(raw: object) -> str:
    _topic(re.sub(r"\{(group|input)\}", "x", _text(raw)))
    return _text(raw)


def _topics(raw: object) -> tuple[str, ...]:
    if not _words(raw):
        raise BadValueError("name at least one topic")
    return tuple(dict.fromkeys(map(_topic, _words(raw))))


def _url(raw: object) -> str:
    text = _text(raw).strip()
    try:
        parts = urlsplit(text)
        is_whole = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_whole = False
    if not is_whole or re.search(r"[^!-~]|[?#]", text):
        raise BadValueError("use a URL such as http://host:9093 or https://host/path")
    return text.rstrip("/")


def _urls(raw: object) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(_url, _words(raw))))


def label_name(field: str) -> str:
    """As Prometheus and Alertmanager can spell it.

    >>> label_name("tags.site"), label_name("Asset Type")
    ('site', 'Asset_Type')
    """
    return re.sub(r"\W", "_", field.rpartition(".")[2], flags=re.ASCII)


def _check_label_names(names: Collection[str]) -> None:
    for name in names:
        if not re.fullmatch(r"(?!__)[A-Za-z_]\w*", name, re.ASCII) or len(name) > LABEL_LENGTH:
            raise BadValueError("use a short name of letters, digits and underscores")
        if name in ALERT_LABELS:
            raise BadValueError(f"use another name, for the console sets {name} itself")


def _labels(raw: object) -> dict[str, str]:
    if isinstance(raw, Mapping):
        pairs = {name: _label_text(value) for name, value in raw.items()}
    else:
        pairs = dict(word.partition("=")[::2] for word in _words(raw))
    if not all(pairs.values()):
        raise BadValueError("use NAME=VALUE")
    _check_label_names(pairs)
    return pairs


def _label_text(value: object) -> str:
    if isinstance(value, list | Mapping):
        raise BadValueError("give each name one value")
    return str(value).lower() if isinstance(value, bool) else str(value)


def _fixed_labels(raw: object) -> dict[str, str]:
    if any(len(value) > LABEL_LENGTH for value in _labels(raw).values()):
        raise BadValueError(f"use at most {LABEL_LENGTH} characters in a value")
    return _labels(raw)


def _label_fields(raw: object) -> tuple[str, ...]:
    if any("=" in field for field in _words(raw)):
        raise BadValueError("name a field of the records; a fixed value goes in labels")
    _check_label_names([*map(label_name, _words(raw))])
    return _words(raw)


def flatten(table: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """TOML reads an unquoted `a.b = 1` as nested tables; this gives the dotted key back."""
    flat: dict[str, object] = {}
    for key, value in table.items():
        nested = isinstance(value, Mapping)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}  # type: ignore[arg-type]
    return flat


def _pairs(raw: object) -> list[tuple[str, object]]:
    """Features with their values, from tables, lists or text. A bare value has the empty name."""
    if isinstance(raw, Mapping):
        return list(flatten(raw).items())
    if isinstance(raw, list):
        return [pair for item in raw for pair in _pairs(item)]
    words = (word.rpartition("=") for word in _words(str(raw)))
    return [(name.strip(), value.strip()) for name, _, value in words]


def _sizes(raw: object) -> dict[str, float]:
    return {name: _number(size) for name, size in _pairs(raw)}


def _feature_sizes(raw: object) -> dict[str, float]:
    if "" in _sizes(raw):
        raise BadValueError("name the feature, as in temp=2.5")
    return _sizes(raw)


def _directions(raw: object) -> dict[str, str]:
    if not all(name and str(side) in SIDES for name, side in _pairs(raw)):
        raise BadValueError("name the feature and high or low, as in power=low")
    return {name: str(side) for name, side in _pairs(raw)}


def _limits(raw: object) -> tuple[str, ...]:
    try:
        return tuple(text for text in _words(raw) if Limit.of(text))
    except FixSettingsError as error:
        raise BadValueError(str(error).rpartition("; ")[2]) from None


def _duration_or_never(raw: object) -> timedelta | None:
    try:
        return None if raw == "never" else _duration(raw)
    except BadValueError:
        raise BadValueError("use a duration such as 30d, or never") from None


def _codes(raw: object) -> tuple[tuple[str, float], ...]:
    """(pattern, code) pairs. A feature may have several codes."""
    if isinstance(raw, Mapping):
        pairs = flatten(raw).items()
        return tuple((name, code) for name, own in pairs for _, code in _codes(own))
    if isinstance(raw, list):
        return tuple(pair for item in raw for pair in _codes(item))
    words = (word.rpartition("=") for word in _words(str(raw)))
    return tuple((name.strip() or "*", _number(code)) for name, _, code in words)


def _notices(raw: object) -> tuple[tuple[str, str], ...]:
    """(kind, pattern) pairs."""
    muted = []
    for word in _words(raw):
        kind, _, pattern = (part.strip() for part in word.partition("="))
        kind = one_of(Literal["missing", "stuck", "silent", "clock"]).parse(kind)
        if pattern and kind in ("silent", "clock"):
            raise BadValueError(f"{kind} is about a whole device; choose devices with a profile")
        muted.append((kind, pattern or "*"))
    return tuple(muted)


def _conditions(raw: object) -> tuple[Condition, ...]:
    text, conditions, at = _text(raw), [], 0
    while at < len(text):
        found = COMPARISON.match(text, at)
        if not found or " or " in found["path"]:
            raise BadValueError("use comparisons joined by and, as in rpm > 100 and mode == auto")
        conditions.append(_condition(found["path"], found["operator"], found["value"]))
        at = found.end()
    if len(conditions) > MOST_CONDITIONS:
        raise BadValueError(f"use at most {MOST_CONDITIONS} comparisons")
    return tuple(conditions)


def _condition(path: str, operator: str | None, value: str) -> Condition:
    if operator is None:
        return Condition(path, "!=", 0.0)
    operator = "==" if operator == "=" else operator
    value = value.strip("\"'")
    if value.lower() in ("true", "false"):
        return Condition(path, operator, float(_switch(value)))
    try:
        return Condition(path, operator, _number(value))
    except BadValueError:
        if operator not in ("==", "!="):
            raise BadValueError("compare text with == or != only") from None
        return Condition(path, operator, value)


def _zone(raw: object) -> str:
    offset = re.fullmatch(r"(?i:UTC|GMT)? ?([+-][\d:]+)", _text(raw))
    try:
        return (offset and fixed_zone(f"UTC{offset[1]}")) or zoneinfo.ZoneInfo(_text(raw)).key
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        closest = nearest(_text(raw), zoneinfo.available_timezones())
        raise BadValueError(f"use a time zone's name; the nearest is {closest}") from None


def _time_format(raw: object) -> str:
    form = _text(raw)
    try:
        written = datetime(2026, 1, 13, 14, 30, 5, tzinfo=UTC).strftime(form)
    except ValueError:
        written = form
    if written == form or read_formatted(written, form) is None:
        raise BadValueError("use the codes of strptime, each once, as in '%d/%m/%Y %H:%M:%S'")
    return form


def _flags(raw: object) -> tuple[str, ...]:
    items = raw if isinstance(raw, list | tuple) else [raw]
    return _words([str(item) if isinstance(item, int) else item for item in items])


def _encoding(raw: object) -> str:
    try:
        "".encode(_text(raw))
        return codecs.lookup(_text(raw)).name
    except (LookupError, ValueError):
        raise BadValueError("use an encoding such as utf-8, utf-16 or cp1252") from None


def _separator(raw: object) -> str:
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(_text(raw), _text(raw))
    if len(separator) != 1:
        raise BadValueError("use one character, tab or space")
    return separator


def whole_between(least: int, most: int) -> Parser:
    def parse(raw: object) -> int:
        if not least <= _whole(raw) <= most:
            raise BadValueError(f"use {least} to {most}")
        return _whole(raw)

    return Parser(parse, "N", {"type": "integer", "minimum": least, "maximum": most})


def one_of(literal: object) -> Parser:
    choices: tuple[str, ...] = get_args(literal)

    def parse(raw: object) -> str:
        word = str(raw).lower()
        if word not in choices:
            listed = " ".join(choices)
            raise BadValueError(f"the nearest is {nearest(word, choices)} (choices: {listed})")
        return word

    return Parser(parse, "|".join(choices), {"enum": list(choices)})


_STRING = {"type": "string"}
_STRINGS = {"type": ["string", "array"], "items": _STRING}

TEXT = Parser(_text, "TEXT", _STRING)
NUMBER = Parser(_number, "X", {"type": "number"})
WHOLE = Parser(_whole, "N", {"type": "integer"})
SWITCH = Parser(_switch, "", {"type": "boolean"})
DURATION = Parser(_duration, "DURATION", _STRING)
DURATION_OR_ZERO = Parser(_span, "DURATION", {"type": ["string", "integer"]})
BUDGET = Parser(_budget, "N|DURATION", {"type": ["integer", "string"]})
MEMORY = Parser(_memory, "SIZE", {"type": ["string", "integer"]})
PATTERNS = Parser(_words, "PATTERN", _STRINGS, repeatable=True)
TOPIC = Parser(_topic, "TOPIC", _STRING)
TOPIC_TEMPLATE = Parser(_topic_template, "TOPIC", _STRING)
TOPICS = Parser(_topics, "TOPIC", _STRINGS, repeatable=True)
SIZES = Parser(_sizes, "[FEATURE=]X", {"type": ["number", "string", "object", "array"]}, True)
FEATURE_SIZES = Parser(_feature_sizes, "FEATURE=X", {"type": ["string", "object", "array"]}, True)
DIRECTIONS = Parser(_directions, "FEATURE=SIDE", FEATURE_SIZES.schema, repeatable=True)
LIMITS = Parser(_limits, "CONDITION", _STRINGS, repeatable=True)
DURATION_OR_NEVER = Parser(_duration_or_never, "DURATION|never", _STRING)
CODES = Parser(_codes, "[FEATURE=]X", SIZES.schema, repeatable=True)
NOTICES = Parser(_notices, "KIND[=FEATURE]", _STRINGS, repeatable=True)
CONDITIONS = Parser(_conditions, "CONDITION", _STRING)
URL = Parser(_url, "URL", _STRING)
URLS = Parser(_urls, "URL", _STRINGS, repeatable=True)
LABELS = Parser(_labels, "NAME=VALUE", {"type": ["string", "object", "array"]}, True)
FIXED_LABELS = Parser(_fixed_labels, "NAME=VALUE", LABELS.schema, repeatable=True)
LABEL_FIELDS = Parser(_label_fields, "FIELD", _STRINGS, repeatable=True)
ZONE = Parser(_zone, "ZONE", _STRING)
TIME_FORMAT = Parser(_time_format, "FORMAT", _STRING)
FLAGS = Parser(_flags, "VALUE", {"type": ["string", "integer", "boolean", "array"]}, True)
ENCODING = Parser(_encoding, "NAME", _STRING)
SEPARATOR = Parser(_separator, "CHARACTER", _STRING)
