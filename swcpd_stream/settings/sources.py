"""Read what the user wrote in a settings file and in variables, and check its keys."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from pathlib import Path

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.settings.options import OPTIONS
from swcpd_stream.settings.values import flatten
from swcpd_stream.text import nearest

PREFIX = "SWCPD_"
CLIENT_PREFIX = "SWCPD_KAFKA_"
CONFIG_VARIABLE = "SWCPD_CONFIG"
# Kubernetes sets these for any Service whose name starts with "swcpd".
SERVICE_LINK = re.compile(r".*_(SERVICE_HOST|SERVICE_PORT(_.+)?|PORT_\d+_(TCP|UDP)(_.+)?)")
# What a word processor or a web page leaves in place of a space or a quote.
LOOK_ALIKE = re.compile(r"[\u00a0\u200b\u2018\u2019\u201c\u201d]")
SECRET_FILES = {f"{key}_file": key for key, option in OPTIONS.items() if option.secret}
KEYS = {*OPTIONS, *SECRET_FILES}

Given = dict[str, object]


def from_file(path: Path) -> Given:
    text = _read_text(path, "the settings file")
    try:
        return from_table(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        odd = LOOK_ALIKE.search(text)
        hint = f"; retype each {unicodedata.name(odd[0]).lower()}" if odd else ""
        raise FixSettingsError(f"{path} is not valid TOML: {error}{hint}") from None


def from_table(table: Mapping[str, object]) -> Given:
    known = {*KEYS, "profile", "kafka"}
    for name, section in table.items():
        if isinstance(section, Mapping) and name not in known and KEYS & section.keys():
            raise FixSettingsError(f"there is no section [{name}]; put its keys at the top")
    given = check_keys(table, known, "setting")
    for file_key, key in SECRET_FILES.items():
        if file_key in given:
            given[key] = _read_secret(given.pop(file_key), file_key)
    client = given.get("kafka", {})
    if not isinstance(client, Mapping):
        raise FixSettingsError("kafka must be a [kafka] section of client properties")
    return given | {"kafka": _client_properties(flatten(client))}


def from_variables(environ: Mapping[str, str]) -> Given:
    table: Given = {}
    client: dict[str, str] = {}
    for name, value in environ.items():
        foreign = SERVICE_LINK.fullmatch(name) or value.startswith(("tcp://", "udp://"))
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
    return from_table(table | {"kafka": client})


def check_keys(table: Mapping[str, object], known: Collection[str], what: str) -> Given:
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
