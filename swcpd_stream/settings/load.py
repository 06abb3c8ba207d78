"""Build the frozen settings from a file, variables and flags. The later wins."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from msgspec import structs

from swcpd_stream.detection.incidents import IncidentSettings
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings.catalogue import (
    DECIDING_GROUPS,
    GROUPS,
    MATCH,
    MATCH_LABELS,
    OPTIONS,
    PROFILE_OPTIONS,
    SECRET_FILES,
    Option,
    options_in,
)
from swcpd_stream.settings.model import (
    ConsoleSettings,
    FleetSettings,
    KafkaSettings,
    ObserveSettings,
    Profile,
    Settings,
)
from swcpd_stream.settings.parsers import MOST_LABELS, BadValueError, flatten, label_name
from swcpd_stream.text import nearest

PREFIX = "SWCPD_"
CLIENT_PREFIX = "SWCPD_KAFKA_"
CONFIG_VARIABLE = "SWCPD_CONFIG"
# Kubernetes sets these for any Service whose name starts with "swcpd".
SERVICE_LINK = re.compile(r".*_(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT_\d+_(TCP|UDP)(_.+)?)")
# What a word processor or a web page leaves in place of a space or a quote.
LOOK_ALIKE = re.compile(r"[\u00a0\u200b\u2018\u2019\u201c\u201d]")
KEYS = {*OPTIONS, *SECRET_FILES}

Given = dict[str, object]


def load_settings(
    config: Path | None, environ: Mapping[str, str], flags: Mapping[str, object]
) -> Settings:
    if config is None and environ.get(CONFIG_VARIABLE):
        config = Path(environ[CONFIG_VARIABLE])
    layers: list[Mapping[str, Any]] = [
        _from_file(config) if config else {},
        _from_variables(environ),
        _from_table(flags),
    ]
    given = {key: value for layer in layers for key, value in layer.items()}
    client = {key: value for layer in layers for key, value in layer.get("kafka", {}).items()}
    return _build(given | {"kafka": client})


def settings_from(table: Mapping[str, object]) -> Settings:
    """Settings from what a settings file would hold.

    >>> settings_from({"window": 32}).default.detector.window
    32
    """
    return _build(_from_table(table))


def with_deciding(settings: Settings, deciding: Mapping[str, object]) -> Settings:
    """The same cluster and routes, with other settings for all that decides events."""
    return replace(settings_from(deciding), kafka=settings.kafka, observe=settings.observe)


def _build(given: Mapping[str, Any]) -> Settings:
    default = _profile(given)
    sections = given.get("profile", [])
    if not isinstance(sections, list) or not all(isinstance(one, Mapping) for one in sections):
        raise FixSettingsError("profile must be written as [[profile]] sections")
    profiles = tuple(_section(number, one, given) for number, one in enumerate(sections, 1))
    text_fields = default.text_fields.union(*(profile.text_fields for profile in profiles))
    named_fields = frozenset(
        name
        for profile in (default, *profiles)
        for name in (*profile.features, *(condition.path for condition in profile.when))
    )
    deciding = {*options_in(*DECIDING_GROUPS), "profile"}
    return Settings(
        payload=PayloadSettings(
            **_fields("payload", given),
            text_fields=text_fields,
            named_fields=named_fields,
            label_fields=_label_fields((default, *profiles)),
        ),
        default=default,
        profiles=profiles,
        fleet=FleetSettings(**_fields("fleet", given)),
        kafka=KafkaSettings(**_fields("kafka", given), client=given["kafka"]),
        observe=ObserveSettings(**_fields("observe", given)),
        console=ConsoleSettings(**_fields("console", given)),
        deciding={key: value for key, value in given.items() if key in deciding},
    )


def _label_fields(profiles: Collection[Profile]) -> tuple[str, ...]:
    """All that any profile copies or matches on, for they must be read to choose the profile."""
    fields: dict[str, str] = {}
    for field in (field for profile in profiles for field in profile.label):
        if (other := fields.setdefault(label_name(field), field)) != field:
            raise FixSettingsError(f"label names {other} and {field}, which would be one label")
    for name in (name for profile in profiles for name in profile.match_labels):
        fields.setdefault(name, name)
    for field in (field for profile in profiles for field in profile.peers if field != "@all"):
        if not any(label_name(field) in profile.labels for profile in profiles):
            fields.setdefault(label_name(field), field)
    if max(len({*fields, *profile.labels}) for profile in profiles) > MOST_LABELS:
        raise FixSettingsError(f"there are too many labels; use at most {MOST_LABELS}")
    return tuple(fields.values())


def _section(number: int, section: Mapping[str, object], given: Mapping[str, object]) -> Profile:
    try:
        own = _check_keys(section, PROFILE_OPTIONS, "key")
        matching = {
            o.key: parse_option(o, own[o.key]) for o in (MATCH, MATCH_LABELS) if o.key in own
        }
        if not matching:
            raise FixSettingsError('match is missing; name its devices, as in match = "pump-*"')
        profile = _profile({**given, **own}, **matching)
        return structs.replace(profile, labels={**_profile(given).labels, **profile.labels})
    except FixSettingsError as error:
        raise FixSettingsError(f"profile {number}: {error}") from None


def _profile(given: Mapping[str, object], **matching: Any) -> Profile:
    detector = _fields("detector", given)
    sizes = detector.pop("min_effect", {})
    overall = sizes.pop("", 0.0)
    own = _fields("incidents", given)
    wanted = own.pop("incidents", True)
    zone = _fields("payload", given).get("timezone", "UTC")
    incidents = IncidentSettings(**own, min_effect=sizes, timezone=zone)
    return Profile(
        **matching,
        **_fields("watch", given),
        detector=DetectorSettings(**detector, min_effect=overall, feature_min_effect=sizes),
        incidents=incidents if wanted else None,
    )


def _fields(group: str, given: Mapping[str, object]) -> dict[str, Any]:
    return {o.field: parse_option(o, given[o.key]) for o in GROUPS[group] if o.key in given}


def parse_option(option: Option, raw: object) -> Any:
    try:
        return option.parser.parse(raw)
    except BadValueError as error:
        shown = "not valid" if option.secret else repr(raw)
        raise FixSettingsError(f"{option.key} is {shown}; {error}") from None


def _from_file(path: Path) -> Given:
    text = _read_text(path, "the settings file")
    try:
        return _from_table(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        odd = LOOK_ALIKE.search(text)
        hint = f"; retype each {unicodedata.name(odd[0]).lower()}" if odd else ""
        raise FixSettingsError(f"{path} is not valid TOML: {error}{hint}") from None


def _from_table(table: Mapping[str, object]) -> Given:
    known = {*KEYS, "profile", "kafka"}
    for name, section in table.items():
        if isinstance(section, Mapping) and name not in known and KEYS & section.keys():
            raise FixSettingsError(f"there is no section [{name}]; put its keys at the top")
    given = _check_keys(table, known, "setting")
    for file_key, key in SECRET_FILES.items():
        if file_key in given:
            given[key] = _read_secret(given.pop(file_key), file_key)
    client = given.get("kafka", {})
    if not isinstance(client, Mapping):
        raise FixSettingsError("kafka must be a [kafka] section of client properties")
    return given | {"kafka": _client_properties(flatten(client))}


def _from_variables(environ: Mapping[str, str]) -> Given:
    table: Given = {}
    client: dict[str, str] = {}
    for name, value in environ.items():
        is_link = name.endswith("_PORT") and value.startswith(("tcp://", "udp://"))
        foreign = is_link or SERVICE_LINK.fullmatch(name)
        if not name.startswith(PREFIX) or name == CONFIG_VARIABLE or not value or foreign:
            continue
        key = name.removeprefix(PREFIX).lower()
        if name.startswith(CLIENT_PREFIX):
            client[key.removeprefix("kafka_").replace("_", ".").replace("..", "_")] = value
        elif key in KEYS:
            table[key] = value
        else:
            closest = PREFIX + nearest(key, KEYS).upper()
            raise FixSettingsError(f"unknown variable {name}; the nearest is {closest}")
    return _from_table(table | {"kafka": client})


def _check_keys(table: Mapping[str, object], known: Collection[str], what: str) -> Given:
    given = {key.replace("-", "_"): value for key, value in table.items()}
    for key in given:
        if key not in known:
            raise FixSettingsError(f"unknown {what} {key!r}; the nearest is {nearest(key, known)}")
    return given


def _client_properties(table: Mapping[str, object]) -> dict[str, str]:
    properties = {}
    for name, value in table.items():
        if name.replace("-", "_") in KEYS:
            raise FixSettingsError(
                f"{name} is no client property; put it above the [kafka] section"
            )
        if name.endswith(".file"):
            properties[name.removesuffix(".file")] = _read_secret(value, name)
        else:
            properties[name] = str(value).lower() if isinstance(value, bool) else str(value)
    return properties


def _read_secret(path: object, key: str) -> str:
    return _read_text(Path(str(path)), f"the file of {key}").rstrip("\r\n")


def _read_text(path: Path, what: str) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FixSettingsError(f"cannot read {what}, {path}: {error.strerror}") from None
    # PowerShell's `>` writes UTF-16, and Notepad may add a byte order mark.
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise FixSettingsError(f"{what}, {path}, is not UTF-8; save it as UTF-8") from None
