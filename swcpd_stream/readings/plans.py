"""The roles of a set of fields, worked out once and kept."""

from functools import cached_property

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.documents import AROUND, Document, Leaves, check_fields, check_name
from swcpd_stream.readings.fields import find_tag_name, is_listed_name, is_name, may_number_a_tag
from swcpd_stream.readings.formats import FORMATS
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.roles import Outline, Paths, Roles, usual_roles, with_flags_and_labels

_CACHE_BYTES = 16 * 2**20
_BYTES_A_PATH = 250  # Beside its characters: a string, and its entries in a few dictionaries.
_VARIANTS = 4

PlanKey = tuple[str, str, bool, bool, tuple[str, ...]]


class Plan:
    """All that follows from a document's syntax and paths."""

    def __init__(self, settings: PayloadSettings, key: PlanKey) -> None:
        syntax, root, self.partial, listed, self.paths = key
        check_fields(len(self.paths))
        check_name(max(sorted(self.paths), key=len, default=""), settings.max_name_length)
        self._settings = settings
        self._is_in_array = listed and root not in ("", "payload.")
        self._paths = Paths(settings, syntax, root, self.paths, listed)
        formats = (one for one in FORMATS if settings.allows(one.name) or one.name == syntax)
        self._format_roles = next(filter(None, (one.roles(self._paths) for one in formats)), None)
        self._roles: Cache[frozenset[str], Roles] = Cache(_VARIANTS)

    @cached_property
    def outline(self) -> Outline:
        roles, paths = self.roles(), self._paths
        device = roles.device[0] if roles.device else None
        # With no better device, `sensor` names one. Beside a value it may as well name a tag.
        tags = bool(paths.tag_name(paths.all) and paths.tag_value(paths.all))
        enveloped = self._format_roles is not None
        quality = paths.chosen(self._settings.quality, lambda: None)
        shared = tuple(filter(None, (device, *roles.times, quality)))
        return Outline(device, roles.time, tags and not enveloped, enveloped, shared)

    @cached_property
    def labels(self) -> dict[str, str]:
        """The path of each of `label_fields` that it has."""
        fields, inside = self._settings.label_fields, ("tags.", "fields.", "Payload.", AROUND)
        paths = {field: self._paths.chosen(field, lambda: None, inside) for field in fields}
        return {field: path for field, path in paths.items() if path}

    @cached_property
    def deciding(self) -> list[str]:
        """The paths that have one role as text and another as a number."""
        if self._format_roles:
            return []
        roles = self.roles()
        candidates = self._paths.all if roles.naming else roles.device
        return [path for path in candidates if find_tag_name([path]) or self._may_be_name(path)]

    def is_text(self, path: str, value: object) -> bool:
        """For a `deciding` path. A record's own id is no more a name than a number is."""
        if self._may_be_name(path):
            return is_name(value)
        if self._is_in_array and may_number_a_tag(path) and path in self.roles().naming:
            return True
        # Null counts as text, so that a tag without a name is refused and not read as `value`.
        return value is None or type(value) is str

    def _may_be_name(self, path: str) -> bool:
        return self._paths.listed and is_listed_name(path) and self._paths.settings.tag_name is None

    def roles(self, numeric: frozenset[str] = frozenset()) -> Roles:
        """`numeric`: those of the `deciding` paths that hold no text."""
        if (roles := self._roles.get(numeric)) is None:
            roles = self._format_roles or usual_roles(self._paths, numeric)
            roles = self._roles.keep(numeric, with_flags_and_labels(roles, self._paths))
        return roles

    def roles_of(self, leaves: Leaves) -> Roles:
        return self.roles(frozenset(p for p in self.deciding if not self.is_text(p, leaves[p])))

    def check(self, roles: Roles) -> None:
        """Refuse a document that lacks what the settings name."""
        settings = self._settings
        if not settings.allows(roles.format):
            raise DeadLetterError("unreadable", f"the record is not {settings.format}")
        if roles.problem:
            raise DeadLetterError(*roles.problem)
        if not roles.device and is_path(settings.device):
            raise DeadLetterError("no_device", f"the device field {settings.device!r} is absent")
        if roles.time is None and is_path(settings.time):
            raise DeadLetterError("bad_time", f"the time field {settings.time!r} is absent")


def is_path(setting: str | None) -> bool:
    """Whether a setting names a field. Some fields do start with @, such as `@timestamp`."""
    special = (None, "@key", "@file", "@kafka", "@none")
    return setting not in special and not str(setting).startswith("@header:")


class Plans:
    def __init__(self, settings: PayloadSettings) -> None:
        self._settings = settings
        self._plans: Cache[PlanKey, Plan] = Cache(_CACHE_BYTES)

    def of(self, document: Document) -> Plan:
        syntax, leaves, root, partial, listed = document
        key = syntax, root, partial, listed, tuple(leaves)
        if (plan := self._plans.get(key)) is None:
            weight = sum(map(len, key[-1])) + _BYTES_A_PATH * (len(key[-1]) + 4)
            plan = self._plans.keep(key, Plan(self._settings, key), weight)
        return plan
