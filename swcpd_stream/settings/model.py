"""The frozen settings, in one group for each part that uses them."""

import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path, PurePosixPath
from typing import Annotated, Literal, get_type_hints

from msgspec import Struct

from swcpd_stream.detection.incidents import IncidentSettings
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.settings import parsers as p

Delivery = Literal["exactly-once", "at-least-once"]
Start = Literal["earliest", "latest"]
LogLevel = Literal["debug", "info", "warning", "error"]

SECRET = object()
NO_CGROUP_LIMIT = 2**60  # Version 1 of cgroups gives a number above this for none.


def fits(name: str, pattern: str) -> bool:
    """A name with brackets in it may be given as it is."""
    return name == pattern or fnmatchcase(name, pattern)


class Group(Struct, frozen=True):
    """Some settings. A field that is `Annotated` with its help is one: see `catalogue`."""

    def __repr__(self) -> str:
        shown = (
            f"{name}={getattr(self, name)!r}"
            for name, hint in get_type_hints(type(self), include_extras=True).items()
            if name in self.__struct_fields__
            and name != "client"
            and SECRET not in getattr(hint, "__metadata__", ())
        )
        return f"{type(self).__name__}({', '.join(shown)})"


class Profile(Group, frozen=True, kw_only=True, dict=True):
    """How the devices that match are watched."""

    match: tuple[str, ...] = ("*",)
    match_labels: Mapping[str, str] = {}
    features: Annotated[
        tuple[str, ...],
        "Paths or wildcards to watch. Unset: every number that looks like a sensor's.",
    ] = ()
    exclude: Annotated[tuple[str, ...], "Paths or wildcards to leave out."] = ()
    angle: Annotated[tuple[str, ...], "Features in degrees, which wrap at 360."] = ()
    counters: Annotated[tuple[str, ...], "Features that are always watched by their rate."] = ()
    gauges: Annotated[tuple[str, ...], "Features that are never taken for counters."] = ()
    error_codes: Annotated[
        tuple[tuple[str, float], ...],
        "Numbers that mean a missing value, as in -888 or temp=0.",
        p.CODES,
    ] = ()
    guess_error_codes: Annotated[bool, "Take well-known codes, such as -9999, for missing."] = True
    mute: Annotated[
        tuple[tuple[str, str], ...],
        "Notices to leave out: missing, stuck, silent or clock, or as in stuck=valve*.",
        p.NOTICES,
    ] = ()
    interval: Annotated[
        timedelta | None, "Average readings into steps of this much event time."
    ] = None
    when: Annotated[
        tuple[p.Condition, ...],
        "Watch a device only while this holds, as in 'rpm > 100'.",
        p.CONDITIONS,
    ] = ()
    silent_after: Annotated[
        timedelta | None,
        "Silence that earns a notice. Unset: five of the device's usual gaps, "
        "and at least five minutes.",
    ] = None
    peers: Annotated[
        tuple[str, ...], "Compare the devices that share this label's value, or @all of them."
    ] = ()
    label: Annotated[
        tuple[str, ...],
        "A field to copy into the labels of every message about a device.",
        p.LABEL_FIELDS,
    ] = ()
    labels: Annotated[
        Mapping[str, str],
        "A fixed label, as in team=north. A field's value wins over it.",
        p.FIXED_LABELS,
    ] = {}
    detector: DetectorSettings = DetectorSettings()
    incidents: IncidentSettings | None = IncidentSettings()  # None: off.

    @property
    def name(self) -> str:
        return ",".join([*self.match, *map("=".join, self.match_labels.items())])

    def mutes(self, kind: str, feature: str | None) -> bool:
        return any(kind == own and fits(feature or "", pattern) for own, pattern in self.mute)

    @cached_property
    def text_fields(self) -> frozenset[str]:
        """The paths that `when` compares with text."""
        return frozenset(one.path for one in self.when if isinstance(one.value, str))

    def applies_to(self, device: str, labels: Mapping[str, str]) -> bool:
        return any(fits(device, pattern) for pattern in self.match) and all(
            name in labels and fits(labels[name], pattern)
            for name, pattern in self.match_labels.items()
        )


class FleetSettings(Group, frozen=True, kw_only=True):
    """What bounds the fleet."""

    expire_after: Annotated[timedelta, "Forget a device that has been silent this long."] = (
        timedelta(days=30)
    )
    status_every: Annotated[timedelta, "How often a device that sends has a status."] = timedelta(
        minutes=15
    )
    max_devices: Annotated[int, "The most devices in one partition.", range(1, 10**9 + 1)] = 250_000
    max_features: Annotated[int, "The most features of one device.", range(1, 100_001)] = 2_000
    peer_step: Annotated[timedelta, "Peers are compared by their means over this much time."] = (
        timedelta(minutes=15)
    )


class KafkaSettings(Group, frozen=True, kw_only=True):
    """The cluster, the topics and the delivery guarantee."""

    bootstrap_servers: Annotated[str, "Brokers, as host:port, separated by commas."] = (
        "localhost:9092"
    )
    input_topic: Annotated[tuple[str, ...], "A topic of readings.", p.TOPICS] = ("sensors",)
    output_topic: Annotated[str, "OUTPUT, the topic for changes.", p.TOPIC] = "changes"
    incidents_topic: Annotated[str | None, "Unset: OUTPUT.incidents.", p.TOPIC] = None
    notices_topic: Annotated[str | None, "Unset: OUTPUT.notices.", p.TOPIC] = None
    dead_letters_topic: Annotated[str | None, "Unset: OUTPUT.dead-letters.", p.TOPIC] = None
    status_topic: Annotated[str | None, "Unset: OUTPUT.status.", p.TOPIC] = None
    marks_topic: Annotated[str | None, "Unset: OUTPUT.marks.", p.TOPIC] = None
    state_topic: Annotated[
        str, "The topic for snapshots, one for each input topic.", p.TOPIC_TEMPLATE
    ] = "{group}.{input}.state"
    group: Annotated[str, "The consumer group. Its workers share the partitions."] = "swcpd"
    start: Annotated[Start, "Where a new group starts."] = "earliest"
    until_end: Annotated[bool, "Stop at the end offsets seen at the start."] = False
    worker_id: Annotated[str | None, "This worker's name in its group. Unset: the host name."] = (
        None
    )
    delivery: Annotated[Delivery, "At-least-once needs no transactions."] = "exactly-once"
    commit_every: Annotated[timedelta, "The longest that an event waits for its commit."] = (
        timedelta(milliseconds=100)
    )
    snapshot_every: Annotated[
        timedelta,
        "How often each active device is saved. Longer means less traffic and more replay.",
    ] = timedelta(seconds=60)
    max_memory: Annotated[
        int | None,
        "A worker's memory, as in 600M or 4Gi. What does not fit is refused. "
        "Unset: its container's limit.",
        p.MEMORY,
    ] = None
    schema_registry: Annotated[
        str | None, "The schema registry's URLs, separated by commas.", SECRET
    ] = None
    schema_registry_auth: Annotated[str | None, "The registry's user:password.", SECRET] = None
    schema_registry_token: Annotated[
        str | None, "Its bearer token, read once at the start.", SECRET
    ] = None
    schema_registry_ca: Annotated[
        str | None, "Its authorities, as a PEM file. Unset: the system's."
    ] = None
    schema_registry_cert: Annotated[str | None, "A PEM client certificate for it."] = None
    schema_registry_key: Annotated[str | None, "That certificate's key, if it is a file apart."] = (
        None
    )
    client: Mapping[str, str] = {}

    @property
    def incidents(self) -> str:
        return self.incidents_topic or f"{self.output_topic}.incidents"

    @property
    def notices(self) -> str:
        return self.notices_topic or f"{self.output_topic}.notices"

    @property
    def dead_letters(self) -> str:
        return self.dead_letters_topic or f"{self.output_topic}.dead-letters"

    @property
    def status(self) -> str:
        return self.status_topic or f"{self.output_topic}.status"

    @property
    def marks(self) -> str:
        return self.marks_topic or f"{self.output_topic}.marks"

    @property
    def worker_name(self) -> str:
        return self.worker_id or socket.gethostname()

    @property
    def memory_limit(self) -> int | None:
        """In bytes, if the worker has one."""
        return self.max_memory or cgroup_memory_limit()

    def peers(self, input_topic: str) -> str:
        return self._named(input_topic).removesuffix(".state") + ".peers"

    def state(self, topic: str) -> str:
        """Of an input topic, or of its peers topic."""
        is_peers = topic in map(self.peers, self.input_topic)
        return f"{topic}.state" if is_peers else self._named(topic)

    def _named(self, input_topic: str) -> str:
        return self.state_topic.replace("{group}", self.group).replace("{input}", input_topic)


class ObserveSettings(Group, frozen=True, kw_only=True):
    """The HTTP routes and the log."""

    http_port: Annotated[
        int | None,
        "Unset: for a worker the first free one from 9464, and for the console 8464. "
        "0: none for a worker, and any for the console.",
        range(65_536),
    ] = None
    http_host: Annotated[str, "The address that the port listens on."] = "127.0.0.1"
    console_url: Annotated[str | None, "The console's address, for links to it.", p.URL] = None
    allowed_host: Annotated[
        tuple[str, ...],
        "A further host name to answer under, as in *.example.com.",
    ] = ()
    log_level: Annotated[LogLevel, "The least that is logged."] = "info"


class ConsoleSettings(Group, frozen=True, kw_only=True):
    """What the console keeps, and whom it pages."""

    database: Annotated[str, "The SQLite file. A missing one is built from the topics."] = (
        "swcpd-console.db"
    )
    keep: Annotated[timedelta, "How long stored findings stay, unless they are open."] = timedelta(
        days=90
    )
    alertmanager: Annotated[
        tuple[str, ...],
        "An Alertmanager to page through. Name each one of a cluster.",
        p.URLS,
        SECRET,
    ] = ()
    alert_label: Annotated[
        Mapping[str, str], "A label for every alert, as in site=berlin.", p.LABELS
    ] = {}
    warning_severity: Annotated[
        str, "The `severity` label of the alerts that are not critical."
    ] = "warning"
    page_after: Annotated[
        timedelta,
        "How long a new incident waits for others with the same cause before it pages.",
        p.DURATION_OR_ZERO,
    ] = timedelta(seconds=15)
    user_header: Annotated[
        str | None,
        "The header in which a proxy names the signed-in user. "
        "Off the loopback address, marks need it.",
    ] = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """All settings of one run."""

    payload: PayloadSettings = field(default_factory=PayloadSettings)
    default: Profile = field(default_factory=Profile)  # For devices that match no profile.
    profiles: tuple[Profile, ...] = ()  # The first that matches applies.
    fleet: FleetSettings = field(default_factory=FleetSettings)
    kafka: KafkaSettings = field(default_factory=KafkaSettings)
    observe: ObserveSettings = field(default_factory=ObserveSettings)
    console: ConsoleSettings = field(default_factory=ConsoleSettings)
    # The keys that decide events, as the user gave them: plain JSON data without secrets.
    deciding: Mapping[str, object] = field(default_factory=dict)

    @property
    def all_profiles(self) -> tuple[Profile, ...]:
        return (*self.profiles, self.default)

    @property
    def has_peers(self) -> bool:
        return any(profile.peers and profile.incidents for profile in self.all_profiles)

    @property
    def label_names(self) -> list[str]:
        """All that a message may have."""
        named = ((*one.labels, *map(p.label_name, one.label)) for one in self.all_profiles)
        return sorted(set().union(*named))

    def profile_number(self, device: str, labels: Mapping[str, str] | None = None) -> int:
        """The place of a device's profile in `all_profiles`. `labels` are its records' own."""
        for number, profile in enumerate(self.profiles):
            if profile.applies_to(device, labels or {}):
                return number
        return len(self.profiles)


@cache
def cgroup_memory_limit(root: Path = Path("/")) -> int | None:
    """The lowest limit of the process's control group and of those above it, in bytes."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return None
    limits = [NO_CGROUP_LIMIT]
    for line in memberships:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            mount, name = root / "sys/fs/cgroup", "memory.max"
        elif "memory" in controllers.split(","):
            mount, name = root / "sys/fs/cgroup/memory", "memory.limit_in_bytes"
        else:
            continue
        # A container often has its own group mounted as the top, under a path that it cannot see.
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # No such group, or "max".
                limits.append(int((mount / folder / name).read_text()))
    return min(limits) if min(limits) < NO_CGROUP_LIMIT else None
