"""Device names, from a field, a key, a header or a file's name."""

import re
from collections.abc import Sequence
from typing import Any

from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.jsontext import parse_embedded
from swcpd_stream.readings.payload_settings import PayloadSettings

_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_PLAIN_KEY_BYTES = bytes(range(0x20, 0x7F)).replace(b'"', b"")


def as_names(column: Sequence[Any]) -> list[str]:
    """Text or numbers as names, and "" for what can name nothing.

    >>> as_names(["007", 7, 7.0, " a ", None, True])
    ['007', '7', '7', 'a', '', '']
    """
    try:
        return list(map(str.strip, column))
    except TypeError:
        return list(map(_as_name, column))


def as_labels(column: Sequence[Any]) -> list[str]:
    """As names, but a boolean is one too."""
    try:
        return list(map(str.strip, column))
    except TypeError:
        return [str(one).lower() if type(one) is bool else _as_name(one) for one in column]


def _as_name(value: Any) -> str:
    if type(value) is float and value.is_integer():
        return str(int(value))
    return str(value).strip() if type(value) in (str, int, float) and value == value else ""


def name_from_key(key: bytes | None) -> str:
    """A binary key is named in hex. Kafka Connect writes a text key as JSON.

    >>> [name_from_key(key) for key in (b"p7", b'"p7"', b'{"id":"p7"}', b"\\0\\0\\0\\7", None)]
    ['p7', 'p7', 'p7', '0x00000007', '']
    """
    if not key:
        return ""
    try:
        text = key.decode()
    except UnicodeDecodeError:
        return "0x" + key.hex()
    if _CONTROL.search(text):
        return "0x" + key.hex()
    if '"' not in text or len(text) > 900:  # Too short to nest as deep as Python's stack.
        return text
    inner = parse_embedded(f"[{text}]")
    inner = inner[0] if type(inner) is list and len(inner) == 1 else None
    if type(inner) is dict and inner.keys() == {"schema", "payload"}:
        inner = inner["payload"]
    if type(inner) is dict and len(inner) == 1:
        [inner] = inner.values()
    return _as_name(inner) or text


def _names_from_keys(keys: list[bytes | None]) -> list[str]:
    if all(keys):
        joined = b"\n".join(keys)  # type: ignore[arg-type]
        if len(joined.translate(None, _PLAIN_KEY_BYTES)) == len(keys) - 1:
            return joined.decode().split("\n")
    return list(map(name_from_key, keys))


def outside_names(
    records: Records, which: list[int], settings: PayloadSettings, file: bool = True
) -> list[str]:
    """Names for records whose payloads give none. `file` allows the file's name."""
    setting = settings.device or ""
    if setting.startswith("@header:"):
        header = setting.removeprefix("@header:")
        return _names_from_keys([records.header(record, header) for record in which])
    default = (records.default_device or "").encode(errors="replace").decode() if file else ""
    if setting == "@file":
        return [default] * len(which)
    names = _names_from_keys(list(map(records.key, which)))
    return [name or default for name in names] if default else names


def why_no_device(settings: PayloadSettings) -> str:
    if settings.device is None:
        return "neither a field nor a key names the device; set device to say what does"
    return f"the device, {settings.device!r}, is absent or empty"
