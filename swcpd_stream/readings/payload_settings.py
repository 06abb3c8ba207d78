"""How records are read."""

from dataclasses import dataclass
from datetime import timedelta
from fnmatch import fnmatchcase
from typing import Annotated, Literal

FormatName = Literal[
    "auto",
    "json",
    "connect",
    "telegraf",
    "influx",
    "senml",
    "lorawan",
    "opcua",
    "mqtt",
    "avro",
    "protobuf",
    "sparkplug",
    "otlp",
    "prometheus",
    "rekeyed",
    "csv",
]
# Days are as spreadsheets count them, and digits are a date without separators: 2026011314.
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "min", "h", "days", "digits"]
DateOrder = Literal["auto", "dmy", "mdy", "ymd"]


@dataclass(frozen=True, kw_only=True)
class PayloadSettings:
    """None means: work it out from the usual spellings."""

    format: Annotated[FormatName, "The format of the records."] = "auto"
    device: Annotated[
        str | None, "Where the device is named: a path, @key, @header:NAME or @file."
    ] = None
    time: Annotated[str | None, "Where the time is: a path, date+hour, @kafka or @none."] = None
    time_unit: Annotated[TimeUnit, "The unit of times that are numbers."] = "auto"
    timezone: Annotated[
        str,
        "Of schedules, and of times without an offset, as in Europe/Berlin or UTC+1. "
        "In a profile, only of schedules.",
        "ZONE",
    ] = "UTC"
    date_order: Annotated[DateOrder, "How to read a date such as 01/02/2026."] = "auto"
    time_format: Annotated[
        str | None,
        "The spelling of times, in the codes of strptime, as in '%d/%m/%y %H'.",
        "TIME_FORMAT",
    ] = None
    tag_name: Annotated[str | None, "One tag a record: the path of the tag's name, or @none."] = (
        None
    )
    tag_value: Annotated[str | None, "One tag a record: the path of the tag's value."] = None
    quality: Annotated[str | None, "The path of the field that flags bad values, or @none."] = None
    good_quality: Annotated[
        tuple[str, ...],
        "The qualities that are good; all others are bad. Unset: as OPC has them.",
        "FLAGS",
    ] = ()
    ignore_tags: Annotated[
        tuple[str, ...],
        "Tags or attributes to keep out of feature names.",
    ] = ()
    join_tolerance: Annotated[
        timedelta, "Tags this close in time form one reading.", "DURATION_OR_ZERO"
    ] = timedelta(milliseconds=500)
    descriptor_set: Annotated[
        str | None, "Protobuf without a registry: the file that protoc --include_imports -o writes."
    ] = None
    message: Annotated[str | None, "The message in descriptor_set that the records hold."] = None
    separator: Annotated[str | None, "A table's separator.", "SEPARATOR"] = None
    decimal: Annotated[str | None, "A table's decimal mark.", Literal[".", ","]] = None
    encoding: Annotated[str | None, "A file's encoding.", "ENCODING"] = None
    max_record_bytes: Annotated[int, "The largest record.", range(1, 2**30 + 1)] = 4 * 2**20
    max_depth: Annotated[int, "The deepest nesting in a record.", range(1, 201)] = 32
    max_name_length: Annotated[int, "The longest name, in characters.", range(1, 10_001)] = 512
    # Paths that `when` compares with text: see `text_code`.
    text_fields: frozenset[str] = frozenset()
    # Paths that `when` or `features` name, which stay values even if they flag another's quality.
    named_fields: frozenset[str] = frozenset()
    label_fields: tuple[str, ...] = ()  # Paths whose text goes into `Readings.labels`.

    @property
    def takes_own_time(self) -> bool:
        return self.time not in ("@kafka", "@none")

    def ignores(self, tag: str) -> bool:
        return any(fnmatchcase(tag, pattern) for pattern in self.ignore_tags)

    def allows(self, name: str) -> bool:
        """Whether records may be of this format."""
        return self.format in ("auto", name)
