"""What is known of a Sparkplug device's metrics since its birth."""

import math
import re
from collections.abc import Container, Iterable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import NO_TIME
from swcpd_stream.readings.documents import MAX_FIELDS
from swcpd_stream.readings.formats.sparkplug_metrics import DATA_TYPES, Label, Metric
from swcpd_stream.readings.numbers import as_number

MOST_NAME_BYTES = 200_000  # Of one device's metrics together, so that its snapshot fits a message.
METRIC_BYTES = 330  # Beside its name: a label, a value, a time, and their places in dictionaries.

_STRING, _TEXT = DATA_TYPES.index("string"), DATA_TYPES.index("text")
_BOOKKEEPING = re.compile(r"bdSeq$|(?:Node Control|Device Control|Properties)/")
# The least value and the number of values of each integer type. All travel as unsigned.
_RANGES = {
    DATA_TYPES.index("int8"): (-(2**7), 2**8),
    DATA_TYPES.index("int16"): (-(2**15), 2**16),
    DATA_TYPES.index("int32"): (-(2**31), 2**32),
    DATA_TYPES.index("uint32"): (0, 2**32),
    DATA_TYPES.index("uint64"): (0, 2**64),
}

Layout = tuple[tuple[str, ...], tuple[int, ...]]  # The names and the types of a device's metrics.


class Session(Struct):
    """Its metrics are in the same order throughout."""

    names: dict[Label, str]
    values: dict[Label, float | str]
    types: tuple[int, ...]
    newest: int = int(NO_TIME)  # The time of its last reading.
    # A rebirth waits for the next message. Stored history may follow, which it would make late.
    reborn: int | None = None
    sent: int = int(NO_TIME)  # The time of its last message.
    measured: dict[Label, int] = {}  # The time of each value.
    size: int = 0  # In memory.

    def __post_init__(self) -> None:
        self.measured = {label: self.measured.get(label, 0) for label in self.names}
        self.size = METRIC_BYTES * (len(self.names) + 3) + sum(map(len, self.names.values()))

    def knows(self, metrics: Iterable[Metric]) -> bool:
        names = self.names
        return not [
            m for m in metrics if m.label not in names or (m.name and m.name != names[m.label])
        ]

    def take(self, metrics: Iterable[Metric], time: int) -> None:
        values, measured = self.values, self.measured
        for metric in metrics:
            values[metric.label], measured[metric.label] = metric.value, time

    def is_ended_by(self, will: Iterable[Metric]) -> bool:
        """A broker may publish the will of a connection after the next one has been born."""
        told = (metric.value for metric in will if metric.name == "bdSeq")
        born = (self.values[label] for label, name in self.names.items() if name == "bdSeq")
        numbers = [as_number(next(found, None)) for found in (told, born)]
        return any(n is None or math.isnan(n) for n in numbers) or numbers[0] == numbers[1]


def declared(session: Session | None, sent: list[Metric]) -> Session:
    """A new session that has these metrics too. Gives each of them the label that it has there."""
    old = session or Session({}, {}, ())
    names = dict(old.names)
    labels = {name: label for label, name in names.items()}
    types = dict(zip(labels, old.types, strict=True))
    before, own_names = dict(labels), []
    for metric in sent:
        label, kind = metric.label, metric.type
        if not (name := metric.name or names.get(label, "")):
            raise DeadLetterError("unreadable", _why_unknown(label))
        if (former := names.get(label, name)) != name and labels[former] == label:
            labels[former] = former  # Its alias has gone to another metric.
        if label != name or name not in labels:
            labels[name] = label
        if isinstance(metric.value, str) and kind in (0, _STRING, _TEXT):
            kind = _STRING if as_number(metric.value) is None else 0
        types.setdefault(name, kind if 0 <= kind < len(DATA_TYPES) else len(DATA_TYPES))
        names[label] = name
        own_names.append(name)
    if len(labels) > MAX_FIELDS or sum(len(name.encode()) for name in labels) > MOST_NAME_BYTES:
        message = f"the device has over {MAX_FIELDS} metrics, or {MOST_NAME_BYTES} bytes of names"
        raise DeadLetterError("too_many_features", message)
    for metric, name in zip(sent, own_names, strict=True):
        metric.label = labels[name]
    names = {label: name for name, label in labels.items()}
    return Session(
        names,
        {new: old.values[before[n]] if n in before else math.nan for new, n in names.items()},
        tuple(types[name] for name in names.values()),
        measured={labels[name]: old.measured[label] for name, label in before.items()},
    )


def feature_columns(layout: Layout, text_fields: Container[str]) -> list[int]:
    return [
        column
        for column, (name, kind) in enumerate(zip(*layout, strict=True))
        if (kind < _STRING and not _BOOKKEEPING.match(name)) or name in text_fields
    ]


def signed(values: NDArray[np.float64], kind: int) -> NDArray[np.float64]:
    """Integers as their declared type has them."""
    if kind not in _RANGES:
        return values
    least, size = map(float, _RANGES[kind])
    return (values - least) % size + least


def _why_unknown(label: Label) -> str:
    alias = str(label).lstrip("\0").partition("/")[0]
    return (
        f"no birth has named the Sparkplug alias {alias}; ask the edge node for a rebirth, "
        "or use swcpd rekey if births and data go to different partitions"
    )
