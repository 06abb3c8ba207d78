"""How records are read."""

from dataclasses import dataclass
from datetime import timedelta
from typing import Literal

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
    "rekeyed",
    "csv",
]
# Days are as spreadsheets count them, and digits are a date without separators: 2026011314.
TimeUnit = Literal["auto", "s", "ms", "us", "ns", "min", "h", "days", "digits"]
DateOrder = Literal["auto", "dmy", "mdy", "ymd"]


@dataclass(frozen=True, kw_only=True)
class PayloadSettings:
    """None means: work it out from the usual spellings."""

    format: FormatName = "auto"
    device: str | None = None  # A dotted path, "@key", "@header:NAME" or "@file".
    time: str | None = None  # A dotted path, "@kafka" or "@none".
    time_unit: TimeUnit = "auto"
    timezone: str = "UTC"
    date_order: DateOrder = "auto"
    time_format: str | None = None  # In the codes of strptime.
    tag_name: str | None = None
    tag_value: str | None = None
    quality: str | None = None  # A dotted path or "@none".
    good_quality: tuple[str, ...] = ()
    ignore_tags: tuple[str, ...] = ()  # Telegraf and Influx tags kept out of features' names.
    join_tolerance: timedelta = timedelta(milliseconds=500)
    descriptor_set: str | None = None  # A file's path.
    message: str | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    max_record_bytes: int = 4 * 2**20
    max_depth: int = 32
    max_name_length: int = 512
    # Paths that `when` compares with text: see `text_code`.
    text_fields: frozenset[str] = frozenset()
    # Paths that `when` or `features` name, which stay values even if they flag another's quality.
    named_fields: frozenset[str] = frozenset()

    def allows(self, name: str) -> bool:
        """Whether records may be of this format."""
        return self.format in ("auto", name)
