"""Every setting, once. Flags, variables, the schema and the reference page all come from here."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

from swcpd_stream.detection.settings import Method
from swcpd_stream.readings.payload_settings import DateOrder, FormatName, TimeUnit
from swcpd_stream.settings import parsers as p
from swcpd_stream.settings.model import Delivery, LogLevel, Settings, Start

PROFILE_GROUPS = ("watch", "detector", "incidents")
DECIDING_GROUPS = ("payload", "watch", "detector", "incidents", "fleet")


@dataclass(frozen=True)
class Option:
    """One setting. Its default is that of the field in its group's dataclass."""

    key: str
    parser: p.Parser
    help: str
    secret: bool = False  # Never echoed, and can be read from the file named by `<key>_file`.

    @property
    def field(self) -> str:
        return "start" if self.key == "from" else self.key

    @property
    def flag(self) -> str:
        return "--" + self.key.replace("_", "-")


# fmt: off
GROUPS: dict[str, tuple[Option, ...]] = {
    "detector": (
        Option("method", p.one_of(Method), "The detection method."),
        Option("window", p.WHOLE, "Readings compared at once, both halves together."),
        Option("false_alarm_every", p.BUDGET,
               "One false event a device in this many readings, or in this time, as in 30d."),
        Option("min_effect", p.SIZES,
               "Drop smaller changes. A number is an effect, without unit; "
               "temp=0.5 is in that feature's own units."),
        Option("max_drift", p.FEATURE_SIZES,
               "Report a feature that has crept this far, in its own units, as in temp=5."),
        Option("top", p.WHOLE, "The most features that an explanation lists."),
        Option("projections", p.WHOLE, "Random directions. Unset: the method's own number."),
        Option("order", p.NUMBER, "The order of the Wasserstein distance."),
        Option("seed", p.WHOLE, "The seed of the directions."),
        Option("tail", p.NUMBER, "The paper's rule: the Gamma tail that raises an alarm."),
        Option("lookback", p.WHOLE, "The paper's rule: fits that are averaged. Unset: the window."),
    ),
    "incidents": (
        Option("incidents", p.SWITCH, "Learn each device's normal, and report incidents."),
        Option("sensitivity", p.NUMBER,
               "From 0.1 to 4. Higher finds more incidents, and raises more false ones."),
        Option("given", p.TEXT, "The feature that drives the others, as wind does power."),
    ),
    "watch": (
        Option("features", p.PATTERNS,
               "Paths or wildcards to watch. Unset: every number that looks like a sensor's."),
        Option("exclude", p.PATTERNS, "Paths or wildcards to leave out."),
        Option("angle", p.PATTERNS, "Features in degrees, which wrap at 360."),
        Option("error_codes", p.CODES,
               "Numbers that stand for a missing value: -888 in any feature, temp=0 in that one."),
        Option("guess_error_codes", p.SWITCH,
               "Take well-known codes, such as -9999, for missing where they are out of place."),
        Option("mute", p.NOTICES,
               "Notices to leave out: missing, stuck, silent or clock. "
               "stuck=valve* mutes those features only."),
        Option("interval", p.DURATION, "Average readings into steps of this much event time."),
        Option("when", p.CONDITIONS, "Watch a device only while this holds, as in 'rpm > 100'."),
        Option("silent_after", p.DURATION,
               "Silence that earns a notice. Unset: five of the device's usual gaps, "
               "and at least five minutes."),
    ),
    "payload": (
        Option("format", p.one_of(FormatName), "The format of the records."),
        Option("device", p.TEXT, "Where the device is named: a path, @key, @header:NAME or @file."),
        Option("time", p.TEXT, "Where the time is: a path, date+hour, @kafka or @none."),
        Option("time_unit", p.one_of(TimeUnit), "The unit of times that are numbers."),
        Option("timezone", p.ZONE, "The zone of times without an offset: Europe/Berlin, UTC+1."),
        Option("date_order", p.one_of(DateOrder), "How to read a date such as 01/02/2026."),
        Option("time_format", p.TIME_FORMAT,
               "The spelling of times, in the codes of strptime, as in '%d/%m/%y %H'."),
        Option("tag_name", p.TEXT, "One tag a record: the path of the tag's name, or @none."),
        Option("tag_value", p.TEXT, "One tag a record: the path of the tag's value."),
        Option("quality", p.TEXT, "The path of the field that flags bad values, or @none."),
        Option("good_quality", p.FLAGS,
               "The qualities that are good; all others are bad. Unset: as OPC has them."),
        Option("ignore_tags", p.PATTERNS,
               "Telegraf or Influx tags, or OTLP attributes, to keep out of feature names."),
        Option("join_tolerance", p.DURATION_OR_ZERO, "Tags this close in time form one reading."),
        Option("descriptor_set", p.TEXT,
               "Protobuf without a registry: the file that protoc --include_imports -o writes."),
        Option("message", p.TEXT, "The message in descriptor_set that the records hold."),
        Option("separator", p.SEPARATOR, "A table's separator. Unset: worked out from the file."),
        Option("decimal", p.one_of(Literal[".", ","]),
               "A table's decimal mark. Unset: worked out from the file."),
        Option("encoding", p.ENCODING, "A file's encoding. Unset: worked out from the file."),
        Option("max_record_bytes", p.whole_between(1, 2**30), "The largest record."),
        Option("max_depth", p.whole_between(1, 200), "The deepest nesting in a record."),
        Option("max_name_length", p.whole_between(1, 10_000), "The longest name, in characters."),
    ),
    "fleet": (
        Option("expire_after", p.DURATION, "Forget a device that has been silent this long."),
        Option("max_devices", p.whole_between(1, 10**9), "The most devices in one partition."),
        Option("max_features", p.whole_between(1, 100_000), "The most features of one device."),
    ),
    "kafka": (
        Option("bootstrap_servers", p.TEXT, "Brokers, as host:port, separated by commas."),
        Option("input_topic", p.TOPICS, "A topic of readings."),
        Option("output_topic", p.TOPIC, "The topic for events."),
        Option("incidents_topic", p.TOPIC, "The topic for incidents. Unset: OUTPUT.incidents."),
        Option("notices_topic", p.TOPIC, "The topic for notices. Unset: OUTPUT.notices."),
        Option("dead_letters_topic", p.TOPIC,
               "The topic for dead letters. Unset: OUTPUT.dead-letters."),
        Option("state_topic", p.TOPIC_TEMPLATE,
               "The topic for snapshots, one for each input topic."),
        Option("group", p.TEXT, "The consumer group. Its workers share the partitions."),
        Option("from", p.one_of(Start), "Where a new group starts."),
        Option("until_end", p.SWITCH, "Stop at the end offsets seen at the start."),
        Option("worker_id", p.TEXT, "This worker's name in its group. Unset: the host name."),
        Option("delivery", p.one_of(Delivery), "At-least-once needs no transactions."),
        Option("commit_every", p.DURATION, "The longest that an event waits for its commit."),
        Option("snapshot_every", p.DURATION,
               "How often each active device is saved, within twice the input's bytes. "
               "Longer means less traffic and more replay."),
        Option("max_memory", p.MEMORY,
               "The memory that a worker may use, as in 600M or 4Gi. Devices and features that do "
               "not fit are refused. Unset: the limit of its container, if it has one."),
        Option("schema_registry", p.TEXT, "The URL of the schema registry, for Avro and Protobuf.",
               secret=True),
        Option("schema_registry_auth", p.TEXT, "The registry's user:password.", secret=True),
        Option("schema_registry_token", p.TEXT, "The registry's bearer token.", secret=True),
        Option("schema_registry_ca", p.TEXT,
               "A PEM file of authorities to trust for the registry. Unset: the system's."),
        Option("schema_registry_cert", p.TEXT, "A PEM client certificate for the registry."),
        Option("schema_registry_key", p.TEXT, "That certificate's key, if it is a file apart."),
    ),
    "observe": (
        Option("http_port", p.whole_between(0, 65_535),
               "The port for pages, metrics and health. 0: none, or any for the console. "
               "Unset: the first free one from 9464, or 8464 for the console."),
        Option("http_host", p.TEXT, "The address that the port listens on."),
        Option("console_url", p.URL,
               "The console's address as its readers reach it, for links to it."),
        Option("log_level", p.one_of(LogLevel), "The least that is logged."),
    ),
    "console": (
        Option("database", p.TEXT, "The SQLite file. A missing one is built from the topics."),
        Option("keep", p.DURATION,
               "Forget a message this long after storing it, unless its incident is open."),
        Option("alertmanager", p.URLS,
               "An Alertmanager to page through. Name each one of a cluster.", secret=True),
        Option("alert_label", p.LABELS, "A label for every alert, as in site=berlin."),
        Option("page_after", p.DURATION_OR_ZERO,
               "How long a new incident waits for others with the same cause before it pages."),
    ),
}
# fmt: on

MATCH = Option("match", p.PATTERNS, "The devices of this profile: names or wildcards.")
OPTIONS = {option.key: option for group in GROUPS.values() for option in group}
SECRET_FILES = {f"{key}_file": key for key, option in OPTIONS.items() if option.secret}


def options_in(*groups: str) -> dict[str, Option]:
    return {option.key: option for group in groups for option in GROUPS[group]}


def default_text(option: Option) -> str:
    """The default as a user would type it, or nothing where the setting is unset."""
    settings = Settings()
    profile = settings.default
    holders = {"watch": profile, "detector": profile.detector, "incidents": profile.incidents}
    group = next(name for name, options in GROUPS.items() if option in options)
    holder = holders.get(group) or getattr(settings, group)
    value = True if option.key == "incidents" else getattr(holder, option.field)
    if value is True:
        return "true"
    if isinstance(value, timedelta):
        return p.format_duration(value)
    if isinstance(value, tuple | dict):
        return ",".join(value)
    if isinstance(value, float):
        return f"{value:g}"
    return "" if value is None or value is False else str(value)


def settings_schema() -> dict[str, object]:
    def properties(*options: Option) -> dict[str, object]:
        return {o.key: {**o.parser.schema, "description": o.help} for o in options}

    profile = {
        "type": "object",
        "properties": properties(MATCH, *options_in(*PROFILE_GROUPS).values()),
        "required": [MATCH.key],
        "additionalProperties": False,
    }
    return {
        "title": "Settings",
        "type": "object",
        "properties": {
            **properties(*options_in(*GROUPS).values()),
            **{
                file_key: {"type": "string", "description": f"A file that holds {key}."}
                for file_key, key in SECRET_FILES.items()
            },
            "profile": {"type": "array", "items": profile},
            "kafka": {"type": "object", "description": "Kafka client properties."},
        },
        "additionalProperties": False,
    }
