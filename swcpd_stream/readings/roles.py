"""Which fields of a document are its device, its time and its values, format by format."""

from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from swcpd_stream.readings import fields
from swcpd_stream.readings.formats import senml
from swcpd_stream.readings.formats.vendors import UPLINKS, Uplink, with_product_settings
from swcpd_stream.readings.settings import PayloadSettings

# Tags that describe a device or its route. All others tell apart the series of one device.
_DESCRIPTIVE_TAGS = frozenset(
    {"host", "hostname", "gateway", "gateway_id", "topic", "url", "source", "agent_host"}
    | {"site", "plant", "factory", "building", "region", "datacenter", "env", "environment"}
    | {"firmware", "version", "model", "vendor", "manufacturer", "quality", "status", "state"}
)
_SENDER_TAGS = ("tags.topic", "tags.source", "tags.agent_host", "tags.host")
_TAG_ENVELOPE = frozenset({"statuscode", "type", "datatype", "unit"})
# A topic that kcat or rpk has written to a file, and an MQTT topic that mosquitto_sub has.
_KAFKA_DUMP, _MQTT_DUMP = frozenset({"topic", "partition", "offset"}), frozenset({"topic", "tst"})
_DUMP_ENVELOPE = frozenset({"partition", "offset", "broker", "key", "mid"})


@dataclass(frozen=True)
class Roles:
    """Paths by their role. A feature's name is the text in `naming`, then its name in `values`."""

    format: str
    values: dict[str, str]
    device: tuple[str, ...] = ()  # Joined by "/". Empty: the key or the file.
    time: str | None = None
    date: str | None = None  # Where `time` may be only the time of day.
    age: str | None = None  # Seconds before Kafka's timestamp.
    naming: tuple[str, ...] = ()
    partial: bool = False


@dataclass(frozen=True)
class Outline:
    """What the paths alone say of a document, which decides whether an array is a batch."""

    device: str | None
    time: str | None
    tags: bool
    enveloped: bool


class RoleFinder:
    def __init__(
        self, settings: PayloadSettings, syntax: str, root: str, paths: Sequence[str]
    ) -> None:
        self._syntax, self._root = syntax, root
        self._paths = dict.fromkeys(sorted(paths))
        self._settings = with_product_settings(settings, self._paths)

    def roles(self, numeric: Container[str] = ()) -> Roles:
        """`numeric`: those of the `deciding` paths that hold no text."""
        if self._syntax == "senml":
            return self._senml()
        if self._syntax == "influx":
            return self._metric("influx")
        allowed = self._settings.format
        if allowed in ("auto", "telegraf") and self._is_metric():
            return self._metric("telegraf")
        if allowed in ("auto", "lorawan") and (uplink := self._uplink()):
            return uplink
        return self._plain(numeric)

    def deciding(self) -> list[str]:
        """The paths that have one role as text and another as a number."""
        roles = self.roles()
        if roles.format != self._syntax or self._syntax in ("senml", "influx"):
            return []
        return [
            path
            for path in self._paths
            if (roles.naming or path in roles.device) and fields.find_tag_name([path])
        ]

    def outline(self) -> Outline:
        roles = self.roles()
        device = roles.device[0] if roles.device else None
        # With no better device, `sensor` names one. Beside a value it may as well name a tag.
        tags = bool(self._tag_name(self._paths) and self._tag_value(self._paths))
        enveloped = roles.format != self._syntax
        return Outline(device, roles.time, tags and not enveloped, enveloped)

    def _chosen(
        self,
        setting: str | None,
        usual: Callable[[], str | None],
        prefixes: Iterable[str] = (),
    ) -> str | None:
        """The path that a setting names, or without one the usual."""
        if setting is None:
            return usual()
        spellings = (setting, setting.removeprefix(self._root), *(p + setting for p in prefixes))
        found = (fields.find_named(self._paths, spelling) for spelling in spellings)
        return next((path for path in found if path is not None), None)

    def _first(self, candidates: Iterable[str]) -> str | None:
        return next((path for path in candidates if path in self._paths), None)

    def _under(self, prefix: str, *taken: str | None) -> dict[str, str]:
        return {
            path: path.removeprefix(prefix)
            for path in self._paths
            if path.startswith(prefix) and path not in taken
        }

    def _tag_name(self, paths: Iterable[str]) -> str | None:
        return self._chosen(self._settings.tag_name, lambda: fields.find_tag_name(paths))

    def _tag_value(self, paths: Iterable[str]) -> str | None:
        return self._chosen(self._settings.tag_value, lambda: fields.find_tag_value(paths))

    def _plain(self, numeric: Container[str]) -> Roles:
        settings, paths = self._settings, self._paths
        free = [path for path in paths if path != settings.tag_name]
        device = self._chosen(settings.device, lambda: fields.find_device(free, numeric))
        time = self._chosen(settings.time, lambda: fields.find_time(paths))
        date = fields.find_date(paths, time) if time else None
        dumped = _KAFKA_DUMP.issubset(paths) or _MQTT_DUMP.issubset(paths)
        if dumped and settings.device in (None, "@key"):
            device = device or self._first(["key"])
        values = self._under("", device, time, date, *(_DUMP_ENVELOPE if dumped else ()))
        roles = Roles(self._syntax, values, () if device is None else (device,), time, date)
        name = self._tag_name(path for path in values if path not in numeric)
        value = self._tag_value(values)
        if name is None or value is None:
            return roles
        beside = {
            path: path
            for path in values
            if path != name
            and not fields.is_quality(path)
            and "".join(fields.words(path)) not in _TAG_ENVELOPE
        }
        return replace(roles, values=beside | {value: ""}, naming=(name,), partial=True)

    def _is_metric(self) -> bool:
        outside = {path for path in self._paths if not path.startswith(("fields.", "tags."))}
        return (
            "name" in outside
            and outside <= {"name", "timestamp"}
            and any(path.startswith("fields.") for path in self._paths)
        )

    def _metric(self, name: str) -> Roles:
        settings, inside = self._settings, ("tags.", "fields.")
        tags = {
            path: tag
            for path, tag in self._under("tags.").items()
            if not any(fnmatchcase(tag, pattern) for pattern in settings.ignore_tags)
        }
        named = self._chosen(
            settings.device, lambda: fields.find_device(tags) or self._first(_SENDER_TAGS), inside
        )
        series = [p for p, tag in tags.items() if tag.casefold() not in _DESCRIPTIVE_TAGS]
        device = [named] if named else [] if settings.device else series or list(tags)
        time = self._chosen(settings.time, lambda: self._first(["timestamp"]), inside)
        naming = tuple(path for path in ("name", *series) if path not in device)
        values = self._under("fields.", named, time)
        return Roles(name, values, tuple(device), time, naming=naming, partial=True)

    def _uplink(self) -> Roles | None:
        for uplink in UPLINKS:
            for wrapper in ("", "payload.", "result.", "data."):
                if all(wrapper + mark in self._paths for mark in uplink.marks):
                    return self._uplink_roles(uplink, wrapper)
        return None

    def _uplink_roles(self, uplink: Uplink, wrapper: str) -> Roles:
        def first(candidates: Iterable[str]) -> str | None:
            return self._first(wrapper + path for path in candidates)

        inside = [wrapper + prefix for prefix in uplink.payloads]
        device = self._chosen(self._settings.device, lambda: first(uplink.devices), inside)
        time = self._chosen(self._settings.time, lambda: first(uplink.times), inside)
        payloads = (self._under(prefix, device, time) for prefix in inside)
        return Roles("lorawan", next(filter(None, payloads), {}), (device,) if device else (), time)

    def _senml(self) -> Roles:
        device = self._chosen(self._settings.device, lambda: self._first([senml.DEVICE]))
        time = self._chosen(self._settings.time, lambda: self._first([senml.TIME]))
        return Roles(
            "senml",
            self._under(senml.VALUES),
            (device,) if device else (),
            time,
            age=self._first([senml.AGE]),
            partial=True,
        )
