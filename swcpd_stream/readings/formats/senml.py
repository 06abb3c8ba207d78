"""SenML packs in JSON (RFC 8428), resolved into one reading for each device and time."""

import re
from collections.abc import Iterator
from typing import Any

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.documents import MAX_READINGS, Document, Leaves, check_fields, check_name
from swcpd_stream.readings.formats.base import Format
from swcpd_stream.readings.numbers import as_number
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.roles import Paths, Roles

DEVICE, TIME, AGE, VALUES = "bn", "t", "age", "v."  # The leaves of a resolved reading.

_BASES = frozenset({"bn", "bt", "bu", "bv", "bs", "bver"})
_VALUES = ("v", "vb", "vs", "s")
_OWN_LABELS = frozenset({*_VALUES, "vd", "n", "u", "t", "ut", "ct", "l"})
_LABELS = _BASES | _OWN_LABELS
_ABSOLUTE_FROM = 2**28  # Smaller times are seconds from now.
_SEPARATORS = ":/._-"
_DEVICE_URN = re.compile(r"urn:dev:[^:/]*:[^:/]*")


class SenML(Format):
    """A pack may stand wherever an array of readings can, so `Unfolder` asks for `read_pack`."""

    name = "senml"
    title = "SenML"

    @classmethod
    def roles(cls, paths: Paths) -> Roles | None:
        if paths.syntax != cls.name:
            return None
        device = paths.chosen(paths.settings.device, lambda: paths.first([DEVICE]))
        time = paths.chosen(paths.settings.time, lambda: paths.first([TIME]))
        devices, age = (device,) if device else (), paths.first([AGE])
        return Roles(cls.name, paths.under(VALUES), devices, time, age=age, partial=True)


def is_pack(tree: Any) -> bool:
    if type(tree) is not list or not tree or type(tree[0]) is not dict:
        return False
    labels = tree[0].keys()
    if "bn" in labels and "n" in labels:
        return True
    named = "bn" in labels or "bt" in labels or ("n" in labels and not labels.isdisjoint(_VALUES))
    return named and labels <= _LABELS


def read_pack(pack: list[Any], settings: PayloadSettings) -> Iterator[Document]:
    if len(pack) > MAX_READINGS:
        raise DeadLetterError("record_too_large", f"the pack has over {MAX_READINGS} entries")
    base: dict[str, Any] = {}
    readings: dict[tuple[str, float], list[Leaves]] = {}
    source, offset, start = _Source("", settings), 0.0, None
    for entry in pack:
        if type(entry) is not dict or not _OWN_LABELS.issuperset(entry):
            _check(entry)
            base |= {label: entry[label] for label in _BASES.intersection(entry)}
            source, start = _Source(base.get("bn", ""), settings), None
        if not (label := "v" if "v" in entry else next(filter(entry.__contains__, _VALUES), "")):
            continue
        if start is None or entry.get("t", 0.0) != offset:
            offset, start = entry.get("t", 0.0), _time(base, entry)
        device, name = source.names(entry, base)
        if not (same_time := readings.get((device, start))) or name in same_time[-1]:
            (same_time := readings.setdefault((device, start), [])).append({})
        value = entry[label]
        is_plain = type(value) is float and "bv" not in base and label == "v"
        same_time[-1][name] = value if is_plain else _value(base, entry, label)
    for (device, time), same_time in sorted(readings.items(), key=lambda item: item[0][1]):
        stamp = {TIME: time} if time >= _ABSOLUTE_FROM else {AGE: -time}
        for values in same_time:
            check_fields(len(values))
            yield Document("senml", stamp | values | ({DEVICE: device} if device else {}))


def _check(entry: Any) -> None:
    if type(entry) is not dict:
        raise DeadLetterError("unreadable", "a SenML pack is an array of objects")
    for label in entry.keys() - _LABELS:
        if label.endswith("_"):
            raise DeadLetterError("unreadable", "a SenML label ending in _ must be understood")


class _Source:
    """SenML has one name, whose base is the device by convention."""

    def __init__(self, stem: Any, settings: PayloadSettings) -> None:
        if type(stem) is not str:
            raise DeadLetterError("unreadable", "a SenML name must be text")
        check_name(stem, settings.max_name_length)
        self._stem, self._longest = stem, settings.max_name_length
        self._is_whole = settings.device not in (None, DEVICE) or stem.startswith("/")
        self._device = "" if self._is_whole else stem.rstrip(_SEPARATORS)

    def names(self, entry: dict[str, Any], base: dict[str, Any]) -> tuple[str, str]:
        """The device and the leaf."""
        device, stem, name = self._device, self._stem, entry.get("n", "")
        if type(name) is not str:
            raise DeadLetterError("unreadable", "a SenML name must be text")
        if self._is_whole or (not stem and name.startswith("/")):  # An LwM2M path.
            name = stem + name
        elif not stem or not name:
            stem, name = _split(stem or name, is_base=bool(stem))
            device = stem.rstrip(_SEPARATORS)
        if not (name := name.lstrip(_SEPARATORS)):
            unit = entry.get("u", base.get("bu"))
            name = unit if type(unit) is str and unit else "value"
        if len(name) > self._longest:
            check_name(name, self._longest)
        return device, VALUES + name


def _split(name: str, is_base: bool) -> tuple[str, str]:
    if urn := _DEVICE_URN.match(name):
        return urn[0], name[urn.end() :]
    cut = len(name) if is_base else max(name.rfind(":"), name.rfind("/"), 0)
    return name[:cut], name[cut:]


def _time(base: dict[str, Any], entry: dict[str, Any]) -> float:
    start, offset = as_number(base.get("bt", 0.0)), as_number(entry.get("t", 0.0))
    if start is None or offset is None or not start + offset > -_ABSOLUTE_FROM:
        raise DeadLetterError("bad_time", "a SenML time must be a number of seconds")
    return start + offset


def _value(base: dict[str, Any], entry: dict[str, Any], label: str) -> Any:
    value = entry[label]
    if type(value) in (dict, list):
        raise DeadLetterError("unreadable", "a SenML value must be a number, a boolean or text")
    if "b" + label not in base:
        return value
    start, number = as_number(base["b" + label]), as_number(value)
    return None if start is None or number is None else start + number
