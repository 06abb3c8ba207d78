"""Find the settings in their classes. Flags, variables, the schema and the manual come from here.

A setting is a field `name: Annotated[type, help, *more] = default`. Its type says how it is read,
unless `more` has a parser, a range, or for a class below this package the name of a parser.
"""

from dataclasses import dataclass
from datetime import timedelta
from types import NoneType, UnionType
from typing import Annotated, Literal, get_args, get_origin, get_type_hints

from swcpd_stream.detection.incidents import IncidentSettings
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings import model, parsers

CLASSES: dict[str, type] = {
    "detector": DetectorSettings,
    "incidents": IncidentSettings,
    "watch": model.Profile,
    "payload": PayloadSettings,
    "fleet": model.FleetSettings,
    "kafka": model.KafkaSettings,
    "observe": model.ObserveSettings,
    "console": model.ConsoleSettings,
}
PROFILE_GROUPS = ("watch", "detector", "incidents")
DECIDING_GROUPS = ("payload", "watch", "detector", "incidents", "fleet")
BY_TYPE: dict[object, parsers.Parser] = {
    str: parsers.TEXT,
    int: parsers.WHOLE,
    float: parsers.NUMBER,
    bool: parsers.SWITCH,
    timedelta: parsers.DURATION,
    tuple[str, ...]: parsers.PATTERNS,
}


@dataclass(frozen=True)
class Option:
    """One setting."""

    field: str
    parser: parsers.Parser
    help: str
    default: object = None
    secret: bool = False  # Never echoed, and can be read from the file named by `<key>_file`.

    @property
    def key(self) -> str:
        return "from" if self.field == "start" else self.field

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")

    @property
    def default_text(self) -> str:
        """As a user would type it, or nothing where the setting is unset."""
        value = self.default
        if isinstance(value, timedelta):
            return parsers.format_duration(value)
        if isinstance(value, tuple | dict):
            return ",".join(value)
        if isinstance(value, float):
            return f"{value:g}"
        return "true" if value is True else "" if value is None or value is False else str(value)


def _declared(group: type) -> tuple[Option, ...]:
    options, defaults = [], group()
    for name, hint in get_type_hints(group, include_extras=True).items():
        if get_origin(hint) is Annotated:
            kind, about, *more = get_args(hint)
            parser = _parser(next((one for one in more if one is not model.SECRET), kind))
            options.append(
                Option(name, parser, about, getattr(defaults, name), model.SECRET in more)
            )
    return tuple(options)


def _parser(kind: object) -> parsers.Parser:
    if isinstance(kind, parsers.Parser):
        return kind
    if isinstance(kind, str):
        return _parser(getattr(parsers, kind))
    if isinstance(kind, range):
        return parsers.whole_between(kind[0], kind[-1])
    if get_origin(kind) is Literal:
        return parsers.one_of(kind)
    if isinstance(kind, UnionType) or NoneType in get_args(kind):
        return _parser(get_args(kind)[0])
    return BY_TYPE[kind]


# These are no fields of their groups.
INCIDENTS = Option(
    "incidents", parsers.SWITCH, "Learn each device's normal, and report incidents.", True
)
MATCH = Option("match", parsers.PATTERNS, "The devices of this profile: names or wildcards.")
MATCH_LABELS = Option("match_labels", parsers.LABELS, "Their labels: values or wildcards.")

GROUPS = {name: _declared(group) for name, group in CLASSES.items()}
GROUPS["incidents"] = (INCIDENTS, *GROUPS["incidents"])
OPTIONS = {option.key: option for group in GROUPS.values() for option in group}
SECRET_FILES = {f"{key}_file": key for key, option in OPTIONS.items() if option.secret}


def options_in(*groups: str) -> dict[str, Option]:
    return {option.key: option for group in groups for option in GROUPS[group]}


PROFILE_OPTIONS = options_in(*PROFILE_GROUPS) | {
    option.key: option for option in (MATCH, MATCH_LABELS, OPTIONS["timezone"])
}
