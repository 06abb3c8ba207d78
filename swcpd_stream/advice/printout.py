"""The findings as a settings file, with the explanation in its comments."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta

import tomli_w

from swcpd_stream.advice.findings import Findings
from swcpd_stream.advice.infer import FREE_FORMATS
from swcpd_stream.advice.sample import TopicSample
from swcpd_stream.detection.methods import warm_up
from swcpd_stream.readings.formats import FORMATS
from swcpd_stream.settings.catalogue import GROUPS
from swcpd_stream.settings.mismatches import rekey_command
from swcpd_stream.settings.model import Settings
from swcpd_stream.settings.parsers import as_written, format_duration
from swcpd_stream.text import counted, duration, listed, printable

_TITLES = {"csv": "a table"} | {one.name: one.title for one in FORMATS}
_OWN_RULES = {one.name: one.device_source for one in FORMATS if one.device_source}
_PUBLIC_PROPERTY = re.compile(r"security\.protocol|sasl\.mechanisms?|ssl\.[\w.]*location")
_WIDTH, _MOST_NAMES = 96, 40


def write_findings(findings: Findings, settings: Settings) -> str:
    extent = f"{findings.sample.name}, from {counted(findings.decoded.records, 'record')}"
    proposals, given = findings.inferred.proposals, _given(findings, settings)
    by_reason: dict[str, dict[str, object]] = defaultdict(dict)
    for key, (value, reason) in proposals.items():
        by_reason[reason][key] = value
    by_reason["As you set them."] = {key: given[key] for key in given if key not in proposals}
    sections = [
        _comments([f"Settings for {extent}. Use this text as --config."]),
        *(_comments(tell(findings, settings)) for tell in (_roles, _features, _pace)),
        _comments(f"Note: {note}" for note in _notes(findings, settings))
        + _rekey(findings, settings),
        *(_comments([reason]) + _toml(table) for reason, table in by_reason.items() if table),
    ]
    return "\n".join(filter(None, sections))


def _comments(texts: Iterable[str]) -> str:
    wrap = textwrap.TextWrapper(_WIDTH, "# ", "#   ", break_on_hyphens=False).fill
    return "".join(wrap(printable(text)) + "\n" for text in texts)


def _toml(table: Mapping[str, object]) -> str:
    """Safe in a terminal. Inside a string, an escaped letter means the same."""
    text = tomli_w.dumps(as_written(table))
    return "".join(c if c.isprintable() or c == "\n" else f"\\U{ord(c):08x}" for c in text)


def _roles(findings: Findings, settings: Settings) -> Iterator[str]:
    roles, payload = findings.fields.roles, findings.inferred.payload
    is_topic, devices = isinstance(findings.sample, TopicSample), sorted(findings.devices)
    formats = (_TITLES[name] for name, _ in findings.fields.formats.most_common())
    yield f"Format: {' and '.join(formats)}."
    outside = _OWN_RULES.get(roles.format, "the key" if is_topic else "the file's name")
    source = " and ".join(roles.device) or payload.device or outside
    yield f"{counted(len(devices), 'device')}, named by {source}: {listed(devices, 5)}."
    if is_topic and not findings.split_devices:
        yield "Each device stays on one partition."
    if roles.times or (roles.format in _OWN_RULES and payload.takes_own_time):
        yield f"Time: {' and '.join(roles.times) or 'that of the payload'}."
    elif is_topic and payload.time != "@none":
        yield "Time: Kafka's timestamps. Duplicates cannot be recognised without the payload's."
    else:
        yield "Time: none. Events give the reading's index."
    if roles.naming and roles.format in FREE_FORMATS:
        yield (
            f"One tag a record, named by {roles.naming[0]}. A device's tags within "
            f"{format_duration(payload.join_tolerance)} form one reading."
        )


def _features(findings: Findings, settings: Settings) -> Iterator[str]:
    names = findings.features
    yield f"{counted(len(names), 'feature')}: {listed(names, _MOST_NAMES) or 'none'}."
    if not settings.default.features:
        yield "Numbers that appear later are watched too. features sets a list."
    for reason, left in _grouped((why, name) for name, why in findings.left_out.items()).items():
        yield f"Left out: {listed(left, 12)} ({reason})."
    for field, own in findings.labels.items():
        yield f"The label {field}: {listed(sorted(set(own.values())), 5)}."


def _pace(findings: Findings, settings: Settings) -> Iterator[str]:
    if period := findings.period:
        every = format_duration(timedelta(seconds=float(f"{period:.3g}")))
        fleet = len(findings.devices) / period
        in_all = f", {fleet:,.0f} a second in all" if fleet >= 2 else ""
        yield f"Rate: a reading every {every} from each device{in_all}."
    else:
        yield "Rate: unknown, for no device has two times in this sample."
    for number, profile in enumerate((settings.default, *settings.profiles)):
        whose = f" under profile {number}" if number else ""
        readings, interval = warm_up(profile.detector), profile.interval or timedelta()
        seconds = readings * max(period, interval.total_seconds()) if period else 0
        lasts = f", which is {duration(seconds)} at this rate" if seconds >= 1 else ""
        yield f"Warm-up{whose}: {readings:,} readings{lasts}."


def _notes(findings: Findings, settings: Settings) -> Iterator[str]:
    yield from (*findings.inferred.warnings, *findings.decoded.warnings)
    if not findings.features:
        yield "No number is a feature, so nothing would be watched. Name some in features."
    if len(findings.features) > (most := settings.fleet.max_features):
        yield f"A device may have {most:,} features. Narrow features, or raise max_features."
    refusals = ((one.reason, one.message) for one in findings.decoded.readings.refusals)
    for reason, messages in _grouped(refusals).items():
        yield f"{counted(len(messages), 'record')} refused ({reason}), such as: {messages[0]}"
    kafka = settings.kafka
    login = kafka.schema_registry_auth or "@" in (kafka.schema_registry or "")
    secrets = {"schema_registry_auth": login, "schema_registry_token": kafka.schema_registry_token}
    withheld = [key for key in kafka.client if not _PUBLIC_PROPERTY.fullmatch(key)]
    if withheld := withheld + [key for key, value in secrets.items() if value]:
        yield f"Not printed, as they may be secret: {listed(withheld, _MOST_NAMES)}."


def _rekey(findings: Findings, settings: Settings) -> str:
    if not (split := findings.split_devices):
        return ""
    (first, partitions), topic = min(split.items()), settings.kafka.input_topic[0]
    note = (
        f"Note: {counted(len(split), 'device')} on several partitions, such as {first} on "
        f"{listed(list(map(str, sorted(partitions))), 8)}, for the topic is not keyed by device. "
        "Each partition would watch only a part of its readings, so key the records by device, "
        f"or run this command with these settings and watch {topic}.keyed instead:"
    )
    return f"{_comments([note])}#   {printable(rekey_command(settings.kafka, topic))}\n"


def _given(findings: Findings, settings: Settings) -> dict[str, object]:
    """The user's own settings, without their secrets."""
    kafka = settings.kafka
    table = {
        option.key: value
        for group in ("kafka", "observe")
        for option in GROUPS[group]
        if (value := getattr(getattr(settings, group), option.field))
        != getattr(getattr(Settings(), group), option.field)
        and not option.secret
    }
    if isinstance(findings.sample, TopicSample):
        table["input_topic"] = list(kafka.input_topic)
    if kafka.schema_registry:
        table["schema_registry"] = re.sub(r"(?<=//)[^/]*@", "", kafka.schema_registry)
    public = {key: value for key, value in kafka.client.items() if _PUBLIC_PROPERTY.fullmatch(key)}
    return table | dict(settings.deciding) | ({"kafka": public} if public else {})


def _grouped(pairs: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for key, text in pairs:
        groups[key].append(text)
    return groups
