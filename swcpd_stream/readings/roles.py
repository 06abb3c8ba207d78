"""Which fields of a document are its device, its time and its values."""

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from swcpd_stream.readings import fields
from swcpd_stream.readings.documents import AROUND
from swcpd_stream.readings.item_labels import Family, find_families, label_paths
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.quality import Quality, find_qualities

_TAG_ENVELOPE = frozenset({"statuscode", "type", "datatype", "unit"})
# What historians add to each value: Wonderware's text of it, and FactoryTalk's milliseconds.
_HISTORIANS = frozenset({"vvalue", "wwtagkey", "millitm", "marker"})
# A topic that kcat or rpk has written to a file, and an MQTT topic that mosquitto_sub has.
_KAFKA_DUMP, _MQTT_DUMP = frozenset({"topic", "partition", "offset"}), frozenset({"topic", "tst"})
_DUMP_ENVELOPE = frozenset({"partition", "offset", "broker", "key", "mid"})

# The fields that mark a product's records, and the settings that they call for.
_PRODUCTS: dict[tuple[str, ...], dict[str, str]] = {
    # Kepware
    ("id", "v", "q", "t"): {"tag_name": "id", "time": "t"},
    # EdgeX: a reading, and the event around it
    ("resourceName", "origin", "value"): {"tag_name": "resourceName", "time": "origin"},
    ("apiVersion", "deviceName", "origin"): {"time": "origin"},
    # Home Assistant: a state, and the event of its change
    ("entity_id", "state", "last_updated"): {"time": "last_updated"},
    ("data.entity_id", "data.new_state.last_updated"): {"time": "data.new_state.last_updated"},
    # OPC Publisher's samples
    ("NodeId", "Value.Value"): {
        "device": "ApplicationUri",
        "tag_name": "NodeId",
        "tag_value": "Value.Value",
    },
    # AWS IoT SiteWise
    ("payload.assetId", "payload.propertyId"): {"tag_name": "payload.propertyId"},
    # EdgeX: an event without its version, one in a request, and a reading of version 1
    ("profileName", "deviceName", "origin"): {"time": "origin"},
    ("event.deviceName", "event.origin"): {"time": "event.origin"},
    ("device", "name", "origin", "value"): {"time": "origin"},
    # Siemens Industrial Edge
    ("id", "qc", "val"): {"tag_name": "id"},
    # Home Assistant's history
    ("entity_id", "state", "last_changed"): {"time": "last_changed"},
}


@dataclass(frozen=True)
class Roles:
    """Paths by their role. A feature's name is the text in `naming`, then its name in `values`."""

    format: str
    values: Mapping[str, str]
    device: tuple[str, ...] = ()  # Joined by "/". Empty: the key or the file.
    time: str | None = None
    date: tuple[str, ...] = ()  # Fields that are joined before `time`, such as the day.
    age: str | None = None  # Seconds before Kafka's timestamp.
    naming: tuple[str, ...] = ()
    partial: bool = False
    problem: tuple[str, str] | None = None  # The reason and message, if there are no values.
    qualities: tuple[Quality, ...] = ()
    families: tuple[Family, ...] = ()

    @property
    def times(self) -> tuple[str, ...]:
        return () if self.time is None else (*self.date, self.time)

    @property
    def texts(self) -> list[str]:
        """The paths whose text bears on the values' names, or on whether they count."""
        flags = (quality.path for quality in self.qualities)
        return [*self.naming, *label_paths(self.families), *flags]


@dataclass(frozen=True)
class Outline:
    """What the paths alone say of a document, which decides whether an array is a batch."""

    device: str | None
    time: str | None
    tags: bool
    enveloped: bool
    shared: tuple[str, ...]  # What tags in its arrays take from it: device, time and quality.


class Paths:
    """The paths of a document, and ways to pick among them."""

    def __init__(
        self,
        settings: PayloadSettings,
        syntax: str,
        root: str,
        paths: Sequence[str],
        listed: bool = False,
    ) -> None:
        self.syntax, self.root, self.listed = syntax, root, listed
        self.all = dict.fromkeys(sorted(paths))
        self.settings = _with_product_settings(settings, self.all)

    def chosen(
        self, setting: str | None, usual: Callable[[], str | None], prefixes: Iterable[str] = ()
    ) -> str | None:
        """The path that a setting names, or without one the usual."""
        if setting is None:
            return usual()
        spellings = (setting, setting.removeprefix(self.root), *(p + setting for p in prefixes))
        found = (fields.find_named(self.all, spelling) for spelling in spellings)
        return next((path for path in found if path is not None), None)

    def first(self, candidates: Iterable[str]) -> str | None:
        return next((path for path in candidates if path in self.all), None)

    def under(self, prefix: str, *taken: str | None) -> dict[str, str]:
        """The paths that begin so and are not taken, each with the rest of it."""
        return {
            path: path.removeprefix(prefix)
            for path in self.all
            if path.startswith(prefix) and path not in taken
        }

    def tag_name(self, among: Iterable[str]) -> str | None:
        return self.chosen(self.settings.tag_name, lambda: fields.find_tag_name(among))

    def tag_value(self, among: Iterable[str]) -> str | None:
        return self.chosen(self.settings.tag_value, lambda: fields.find_tag_value(among))


def usual_roles(
    paths: Paths, numeric: Container[str] = (), time: Sequence[str] | None = None
) -> Roles:
    """The one rule for payloads and tables: by the settings, else by the usual spellings.

    `numeric` are paths known to hold no text. A table's cells may also show which hold the `time`.
    """
    settings = paths.settings
    time = _time_paths(paths) if time is None else time
    free = [path for path in paths.all if path != settings.tag_name and path not in time[:-1]]
    labels = set(_sensor_labels(free))
    free = [path for path in free if path not in labels]
    device = paths.chosen(settings.device, lambda: fields.find_device(free, numeric))
    dumped = _KAFKA_DUMP.issubset(paths.all) or _MQTT_DUMP.issubset(paths.all)
    if dumped and settings.device in (None, "@key"):
        device = device or paths.first(["key"])
    if settings.device is None and settings.tag_name == "NodeId":
        device = device or paths.first(["EndpointUrl"])  # OPC Publisher's default message.
    values = paths.under("", device, *time, *(_DUMP_ENVELOPE if dumped else ()))
    devices = () if device is None else (device,)
    roles = Roles(paths.syntax, values, devices, time[-1] if time else None, tuple(time[:-1]))
    texts = [path for path in values if path not in numeric]
    name, value = paths.tag_name(texts), paths.tag_value(values)
    if name is None and paths.listed and settings.tag_name is None:
        name = next((path for path in texts if fields.is_listed_name(path)), None)
    if name is None or value is None or name == value:
        return roles
    beside = {path: path for path in values if path != name and _is_measured(path)}
    for path in (value, *(paths.chosen(one, lambda: None) for one in settings.label_fields)):
        beside.pop(path or "", None)
    return replace(roles, values={value: ""} | beside, naming=(name,), partial=True)


def with_flags_and_labels(roles: Roles, paths: Paths) -> Roles:
    """The roles of any format, with the fields that flag its values or name its lists' items."""
    settings = paths.settings
    taken = {*roles.device, *roles.times, *roles.naming}
    free = [path for path in paths.all if path not in taken]
    qualities = find_qualities(free, roles.values, settings)
    flags = {quality.path for quality in qualities if not quality.may_be_measured}
    values = {
        path: name
        for path, name in roles.values.items()
        if path not in flags or name in settings.named_fields
    }
    return replace(roles, values=values, qualities=qualities, families=find_families(values))


def _time_paths(paths: Paths) -> tuple[str, ...]:
    setting = paths.settings.time
    time = paths.chosen(setting, lambda: fields.find_time(paths.all))
    if time is None and setting and "+" in setting:
        parts = [paths.chosen(part.strip(), lambda: None) for part in setting.split("+")]
        return tuple(filter(None, parts)) if all(parts) else ()
    found = fields.find_time_parts(paths.all, time, fixed=setting is not None)
    return found if time or len(found) != 3 else ()  # A bare day is rather a partition's.


def _sensor_labels(paths: Sequence[str]) -> list[str]:
    """Of several numbered sensors, none is the device."""
    families = find_families({path: path for path in paths})
    return label_paths([family for family in families if len(family.members) > 1])


def _is_measured(path: str) -> bool:
    """Whether a field beside a tag's value is a measurement too."""
    if path.startswith(AROUND) or fields.is_quality(path) or fields.squashed(path) in _TAG_ENVELOPE:
        return False
    return not (fields.squashed(path) in _HISTORIANS or fields.find_time([path]))


def _with_product_settings(settings: PayloadSettings, paths: Container[str]) -> PayloadSettings:
    """The settings, with those left open filled in if the paths are a known product's."""
    for marks, usual in _PRODUCTS.items():
        if all(mark in paths for mark in marks):
            filled: dict[str, Any] = {
                key: path
                for key, path in usual.items()
                if path in paths and getattr(settings, key) is None
            }
            return replace(settings, **filled)
    return settings
