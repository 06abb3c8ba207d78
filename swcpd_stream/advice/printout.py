"""The findings as a settings file, with the explanation in its comments."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import tomli_w

from swcpd_stream.advice.cohorts import ALL
from swcpd_stream.advice.findings import Findings
from swcpd_stream.advice.infer import FREE_FORMATS
from swcpd_stream.advice.sample import TopicSample
from swcpd_stream.detection.methods import warm_up
from swcpd_stream.readings.formats import FORMATS
from swcpd_stream.readings.selection import select_features
from swcpd_stream.settings.catalogue import GROUPS
from swcpd_stream.settings.mismatches import rekey_command
from swcpd_stream.settings.model import KafkaSettings, Profile, Settings
from swcpd_stream.settings.parsers import as_written, format_duration
from swcpd_stream.text import counted, listed

_TITLES = {"csv": "a table"} | {one.name: one.title for one in FORMATS}
_OWN_RULES = {one.name: one.device_source for one in FORMATS if one.device_source}
_SPANS = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("s", 1), ("ms", 0.001))
_PUBLIC_PROPERTY = re.compile(r"security\.protocol|sasl\.mechanisms?|ssl\.[\w.]*location")
_WIDTH, _MOST_NAMES = 96, 40


def write_findings(findings: Findings, settings: Settings) -> str:
    page = _Page(findings, settings)
    sections = (
        page.heading(),
        page.connection(),
        page.format(),
        page.device(),
        page.time(),
        page.other_findings(),
        page.features(),
        page.labels(),
        page.peers(),
        page.pace(),
        page.keys(),
        page.warnings(),
        page.given(),
    )
    text = "\n\n".join(filter(None, ("\n".join(section) for section in sections)))
    return text + "\n"


def _escaped(line: str) -> str:
    """Safe in a terminal and in a comment. Inside a TOML string it still means the same."""
    return "".join(
        c if c.isprintable() else f"\\u{ord(c):04x}" if ord(c) < 2**16 else f"\\U{ord(c):08x}"
        for c in line
    )


def _comment(text: str, indent: str = "") -> Iterator[str]:
    yield from textwrap.wrap(
        _escaped(text),
        _WIDTH,
        initial_indent=f"# {indent}",
        subsequent_indent=f"# {indent * 2}",
        break_on_hyphens=False,
    )


def _toml(table: Mapping[str, object], active: bool = True) -> Iterator[str]:
    for line in tomli_w.dumps(as_written(table)).split("\n")[:-1]:
        yield _escaped(line if active else f"# {line}")


def _span(seconds: float) -> str:
    unit, size = next((span for span in _SPANS if seconds >= 2 * span[1]), _SPANS[-1])
    unit, size = ("s", 1) if 1 <= seconds < 2 else (unit, size)
    return (
        f"{seconds / size:,.0f} {unit}" if seconds >= 100 * size else f"{seconds / size:.3g} {unit}"
    )


def _only(name: str, others: Sequence[str]) -> str:
    """A pattern that takes this name, and not the others."""
    if not select_features(others, [name], []):
        return name
    return re.sub(r"[*?[]", r"[\g<0>]", name)


class _Page:
    def __init__(self, findings: Findings, settings: Settings) -> None:
        self._findings, self._settings = findings, settings
        self._inferred, self._roles = findings.inferred, findings.fields.roles
        self._unwritten = dict(settings.deciding)  # What the user gave.
        self._is_topic = isinstance(findings.sample, TopicSample)

    def heading(self) -> Iterator[str]:
        findings = self._findings
        yield from _comment(
            f"Settings for {findings.sample.name}, from "
            f"{counted(findings.decoded.records, 'record')}. Use this text as --config."
        )

    def connection(self) -> Iterator[str]:
        kafka = self._settings.kafka
        table = {
            option.key: value
            for group in ("kafka", "observe")
            for option in GROUPS[group]
            if (value := getattr(getattr(self._settings, group), option.field))
            != getattr(getattr(Settings(), group), option.field)
            and not option.secret
        }
        if self._is_topic:
            table["input_topic"] = list(kafka.input_topic)
        if kafka.schema_registry:
            table["schema_registry"] = re.sub(r"(?<=//)[^/]*@", "", kafka.schema_registry)
        yield from _toml(table)
        if withheld := _withheld(kafka):
            yield from _comment(
                f"Not printed, as they may be secret: {listed(withheld, _MOST_NAMES)}."
            )

    def _setting(self, key: str, what: str, usual: str | None) -> Iterator[str]:
        """The user's value, else the one worked out, else the usual one that was confirmed."""
        reason = self._inferred.reasons.get(key, "")
        yield from _comment(f"{what} {reason}")
        if key in self._unwritten and not reason:
            yield from _toml({key: self._unwritten.pop(key)})
        elif reason:
            self._unwritten.pop(key, None)
            yield from _toml({key: getattr(self._inferred.payload, key)})
        elif usual:
            # `swcpd send` publishes a table as JSON, and these settings should fit that too.
            yield from _toml({key: usual}, active=self._roles.format != "csv")

    def format(self) -> Iterator[str]:
        formats = [name for name, _ in self._findings.fields.formats.most_common()]
        what = f"Format: {' and '.join(_TITLES[name] for name in formats)}."
        return self._setting("format", what, self._findings.only_format)

    def _usual(self, path: str | None) -> str | None:
        return path if self._findings.fields.alike and self._roles.format in FREE_FORMATS else None

    def device(self) -> Iterator[str]:
        devices, paths = sorted(self._findings.devices), self._roles.device
        usual = "the key" if self._is_topic else "the file's name"
        outside = self._inferred.payload.device or _OWN_RULES.get(self._roles.format, usual)
        source = " and ".join(paths) or outside
        what = f"{counted(len(devices), 'device')}, named by {source}: {listed(devices, 5)}."
        yield from self._setting("device", what, self._usual(paths[0] if paths else None))
        if self._is_topic and not self._findings.split_devices:
            yield from _comment("Each device stays on one partition.")

    def time(self) -> Iterator[str]:
        roles = self._roles
        what = f"Time: {' and '.join(roles.times)}."
        if roles.format in _OWN_RULES and self._inferred.payload.time not in ("@kafka", "@none"):
            what = "Time: the payload's."
        elif roles.time is None and self._is_topic and self._inferred.payload.time != "@none":
            what = (
                "Time: Kafka's timestamps. Duplicates cannot be recognised without the payload's."
            )
        elif roles.time is None:
            what = "Time: none. Events give the reading's index."
        return self._setting("time", what, self._usual(roles.time))

    def other_findings(self) -> Iterator[str]:
        if self._roles.naming and self._roles.format in FREE_FORMATS:
            yield from _comment(
                f"One tag a record, named by {self._roles.naming[0]}. A device's tags within "
                f"{format_duration(self._inferred.payload.join_tolerance)} form one reading."
            )
        by_reason = defaultdict(list)
        for key, reason in self._inferred.reasons.items():
            if key not in ("format", "device", "time"):
                by_reason[reason].append(key)
                self._unwritten.pop(key, None)
        for reason, keys in by_reason.items():
            yield from _comment(reason)
            yield from _toml({key: getattr(self._inferred.payload, key) for key in keys})

    def features(self) -> Iterator[str]:
        findings = self._findings
        names = findings.features
        yield from _comment(
            f"{counted(len(names), 'feature')}: {listed(names, _MOST_NAMES) or 'none'}."
        )
        if not self._settings.default.features:
            yield from _comment("Numbers that appear later are watched too. features sets a list.")
        by_reason = defaultdict(list)
        for name, reason in findings.left_out.items():
            by_reason[reason].append(name)
        if by_reason:
            yield from _comment("Left out:")
        for reason, left in by_reason.items():
            yield from _comment(f"{listed(left, 12)} ({reason})", "  ")
        if findings.no_sensors:
            self._unwritten.pop("exclude", None)
            no_sensors = [_only(name, names) for name in findings.no_sensors if name]
            yield from _toml({"exclude": [*self._settings.default.exclude, *no_sensors]})

    def labels(self) -> Iterator[str]:
        if labels := self._findings.labels:
            yield from _comment("Labels, which go into every message and alert about a device:")
            for field, own in labels.items():
                yield from _comment(f"{field}: {listed(sorted(set(own.values())), 5)}", "  ")
            if not self._settings.payload.label_fields:
                yield from _toml({"label": list(labels)})

    def peers(self) -> Iterator[str]:
        if (found := self._findings.cohorts) and "peers" not in self._unwritten:
            who = "the devices"
            if found.by != ALL:
                who += f" of one {found.by} ({counted(found.count, 'cohort')})"
            yield from _comment(
                f"Peers: {who} move together in {listed(found.features, 8)}, "
                "so each can be held against the others."
            )
            yield from _toml({"peers": [found.by]})

    def pace(self) -> Iterator[str]:
        period = self._findings.period
        if period:
            fleet = len(self._findings.devices) / period
            in_all = f", {fleet:,.0f} a second in all" if fleet >= 2 else ""
            yield from _comment(f"Rate: a reading every {_span(period)} from each device{in_all}.")
        else:
            yield from _comment("Rate: unknown, for no device has two times in this sample.")
        yield from _comment(f"Warm-up: {_warm_up(self._settings.default, period)}.")
        for profile in self._settings.profiles:
            yield from _comment(
                f"For {listed(profile.match, _MOST_NAMES)}: {_warm_up(profile, period)}.", "  "
            )

    def warnings(self) -> Iterator[str]:
        for warning in (
            *self._inferred.warnings,
            *self._findings.decoded.warnings,
            *self._troubles(),
        ):
            yield from _comment(f"Note: {warning}")

    def keys(self) -> Iterator[str]:
        if split := self._findings.split_devices:
            first, partitions = min(split.items())
            topic = self._settings.kafka.input_topic[0]
            yield from _comment(
                f"Note: {counted(len(split), 'device')} on several partitions, such as {first} on "
                f"{listed(list(map(str, sorted(partitions))), 8)}, for the topic is not keyed by "
                "device. Each partition would watch only a part of its readings, so key the "
                "records by device, or run this command with these settings and watch "
                f"{topic}.keyed instead:"
            )
            yield _escaped(f"#   {rekey_command(self._settings.kafka, topic)}")

    def _troubles(self) -> Iterator[str]:
        findings = self._findings
        if not findings.features:
            yield "No number is a feature, so nothing would be watched. Name some in features."
        if len(findings.features) > (most := self._settings.fleet.max_features):
            yield f"A device may have {most:,} features. Narrow features, or raise max_features."
        by_reason = defaultdict(list)
        for refusal in findings.decoded.readings.refusals:
            by_reason[refusal.reason].append(refusal.message)
        for reason, messages in by_reason.items():
            yield f"{counted(len(messages), 'record')} refused ({reason}), such as: {messages[0]}"

    def given(self) -> Iterator[str]:
        client = self._settings.kafka.client
        public = {key: client[key] for key in client if _PUBLIC_PROPERTY.fullmatch(key)}
        if table := self._unwritten | ({"kafka": public} if public else {}):
            yield from _comment("As you set them.")
            yield from _toml(table)


def _withheld(kafka: KafkaSettings) -> list[str]:
    keys = [key for key in kafka.client if not _PUBLIC_PROPERTY.fullmatch(key)]
    login = kafka.schema_registry_auth or "@" in (kafka.schema_registry or "")
    secrets = {"schema_registry_auth": login, "schema_registry_token": kafka.schema_registry_token}
    return keys + [key for key, value in secrets.items() if value]


def _warm_up(profile: Profile, period: float | None) -> str:
    readings = warm_up(profile.detector)
    if period is None:
        return f"{readings:,} readings"
    step = max(period, profile.interval.total_seconds() if profile.interval else 0)
    return f"{readings:,} readings, which is {_span(readings * step)} at this rate"
