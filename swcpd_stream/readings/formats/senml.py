"""SenML packs in JSON (RFC 8428), resolved into one reading for each device and time."""

import re
from collections.abc import Iterator
from typing import Any

from msgspec import Struct, json

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.documents import MAX_READINGS, Document, Leaves, check_fields, check_name
from swcpd_stream.readings.formats.base import Format, Unread
from swcpd_stream.readings.jsontext import JSON_ERRORS
from swcpd_stream.readings.numbers import as_number
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.roles import Paths, Roles

DEVICE, TIME, AGE, VALUES = "bn", "t", "age", "v."  # The leaves of a resolved reading.

_BASES = frozenset({"bn", "bt", "bu", "bv", "bs", "bver"})
_VALUES = ("v", "vb", "vs", "s")
_LABELS = _BASES | {*_VALUES, "vd", "n", "u", "t", "ut", "ct", "l"}
_ABSOLUTE_FROM = 2**28  # Smaller times are seconds from now.
_SEPARATORS = ":/._-"
_DEVICE_URN = re.compile(r"urn:dev:[^:/]*:[^:/]*")


class _Entry(Struct, forbid_unknown_fields=True, gc=False):
    n: str
    v: float
    t: float = 0.0
    u: str = ""
    bn: str | None = None
    bt: float | None = None
    bu: str = ""
    bver: int = 0


_decode_plain = json.Decoder(list[_Entry]).decode
_LARGEST_PLAIN = 32_768  # Bytes. Such a pack is within every limit.


class SenML(Format):
    """A pack may stand wherever an array of readings can, so `Unfolder` asks for `read_pack`."""

    name = "senml"
    title = "SenML"

    def claims(self, unread: Unread) -> list[int]:
        return unread.holding(b'"bn"', _LARGEST_PLAIN) if self.settings.device is None else []

    def decode(self, value: bytes, records: Records, row: int) -> list[Document] | None:
        """The usual pack: numbers of one time, whose first entry alone has bases."""
        try:
            first, *others = pack = _decode_plain(value)
        except (*JSON_ERRORS, ValueError):
            return None
        stem, time = first.bn or "/", (first.bt or 0.0) + first.t
        leaves: Leaves = {VALUES + entry.n.lstrip(_SEPARATORS): entry.v for entry in pack}
        if (
            any(one.bn is not None or one.bt is not None or one.t != first.t for one in others)
            or len(leaves) < len(pack)
            or VALUES in leaves
            or stem[0] in _SEPARATORS
            or len(stem) > self.settings.max_name_length
            or time < _ABSOLUTE_FROM
        ):
            return None
        return [Document(self.name, leaves | {TIME: time, DEVICE: stem.rstrip(_SEPARATORS)})]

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
    for entry in pack:
        _check(entry)
        if not _BASES.isdisjoint(entry):
            base |= {label: entry[label] for label in _BASES.intersection(entry)}
        label = next((label for label in _VALUES if label in entry), None)
        if label is None:
            continue
        device, name = _names(base, entry, settings)
        same_time = readings.setdefault((device, _time(base, entry)), [{}])
        if name in same_time[-1]:
            same_time.append({})
        same_time[-1][name] = _value(base, entry, label)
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


def _names(
    base: dict[str, Any], entry: dict[str, Any], settings: PayloadSettings
) -> tuple[str, str]:
    """The device and the leaf. SenML has one name, whose base is the device by convention."""
    stem, name = base.get("bn", ""), entry.get("n", "")
    if type(stem) is not str or type(name) is not str:
        raise DeadLetterError("unreadable", "a SenML name must be text")
    check_name(stem, settings.max_name_length)
    if settings.device not in (None, DEVICE) or (stem or name).startswith("/"):  # An LwM2M path.
        stem, name = "", stem + name
    elif not stem or not name:
        stem, name = _split(stem or name, is_base=bool(stem))
    unit = entry.get("u", base.get("bu"))
    name = name.lstrip(_SEPARATORS) or (unit if type(unit) is str and unit else "value")
    check_name(name, settings.max_name_length)
    return stem.rstrip(_SEPARATORS), VALUES + name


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
