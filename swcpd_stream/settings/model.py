"""The frozen settings, in one group for each part that uses them."""

import socket
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import timedelta
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path, PurePosixPath
from typing import Literal

from swcpd_stream.detection.incidents import IncidentSettings
from swcpd_stream.detection.settings import DetectorSettings
from swcpd_stream.readings.payload_settings import PayloadSettings

Delivery = Literal["exactly-once", "at-least-once"]
Start = Literal["earliest", "latest"]
LogLevel = Literal["debug", "info", "warning", "error"]

NO_CGROUP_LIMIT = 2**60  # Version 1 of cgroups gives a number above this for none.


def fits(name: str, pattern: str) -> bool:
    """A name with brackets in it may be given as it is."""
    return name == pattern or fnmatchcase(name, pattern)


@dataclass(frozen=True)
class Condition:
    """One comparison of a `when` setting, such as `rpm > 100`."""

    path: str
    operator: str
    value: float | str


@dataclass(frozen=True, kw_only=True)
class Profile:
    """How the devices that match are watched."""

    match: tuple[str, ...] = ("*",)
    features: tuple[str, ...] = ()  # Empty: every number that looks like a sensor's.
    exclude: tuple[str, ...] = ()
    angle: tuple[str, ...] = ()
    error_codes: tuple[tuple[str, float], ...] = ()  # Each a pattern of features, and a code.
    guess_error_codes: bool = True
    mute: tuple[tuple[str, str], ...] = ()  # Each a kind of notice, and a pattern of features.
    interval: timedelta | None = None
    when: tuple[Condition, ...] = ()
    silent_after: timedelta | None = None
    detector: DetectorSettings = field(default_factory=DetectorSettings)
    incidents: IncidentSettings | None = field(default_factory=IncidentSettings)  # None: off.

    def mutes(self, kind: str, feature: str | None) -> bool:
        return any(kind == own and fits(feature or "", pattern) for own, pattern in self.mute)

    @cached_property
    def text_fields(self) -> frozenset[str]:
        """The paths that `when` compares with text."""
        return frozenset(one.path for one in self.when if isinstance(one.value, str))


@dataclass(frozen=True, kw_only=True)
class FleetSettings:
    """What bounds the fleet."""

    expire_after: timedelta = timedelta(days=30)
    max_devices: int = 250_000
    max_features: int = 2_000


@dataclass(frozen=True, kw_only=True)
class KafkaSettings:
    """The cluster, the topics and the delivery guarantee."""

    bootstrap_servers: str = "localhost:9092"
    input_topic: tuple[str, ...] = ("sensors",)
    output_topic: str = "changes"
    incidents_topic: str | None = None
    notices_topic: str | None = None
    dead_letters_topic: str | None = None
    status_topic: str | None = None
    marks_topic: str | None = None
    state_topic: str = "{group}.{input}.state"
    group: str = "swcpd"
    start: Start = "earliest"
    until_end: bool = False
    worker_id: str | None = None
    delivery: Delivery = "exactly-once"
    commit_every: timedelta = timedelta(milliseconds=100)
    snapshot_every: timedelta = timedelta(seconds=60)
    max_memory: int | None = None  # Bytes.
    schema_registry: str | None = field(default=None, repr=False)  # May hold a password.
    schema_registry_auth: str | None = field(default=None, repr=False)
    schema_registry_token: str | None = field(default=None, repr=False)
    schema_registry_ca: str | None = None
    schema_registry_cert: str | None = None
    schema_registry_key: str | None = None
    client: Mapping[str, str] = field(default_factory=dict, repr=False)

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

    def state(self, input_topic: str) -> str:
        return self.state_topic.replace("{group}", self.group).replace("{input}", input_topic)


@dataclass(frozen=True, kw_only=True)
class ObserveSettings:
    """The HTTP routes and the log."""

    http_port: int | None = None
    http_host: str = "127.0.0.1"
    console_url: str | None = None
    log_level: LogLevel = "info"


@dataclass(frozen=True, kw_only=True)
class ConsoleSettings:
    """What the console keeps, and whom it pages."""

    database: str = "swcpd-console.db"
    keep: timedelta = timedelta(days=90)
    alertmanager: tuple[str, ...] = field(default=(), repr=False)  # May hold a password.
    alert_label: Mapping[str, str] = field(default_factory=dict)
    page_after: timedelta = timedelta(seconds=15)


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

    def profile_number(self, device: str) -> int:
        """The place of a device's profile in `all_profiles`."""
        for number, profile in enumerate(self.profiles):
            if any(fits(device, pattern) for pattern in profile.match):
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
