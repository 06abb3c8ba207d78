"""Records going in, and the columns of readings that they decode to."""

import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.intp]

NO_TIME = np.iinfo(np.int64).min
TEXT_SCALE = 2.0**200  # Of text codes.

# Why a record becomes a dead letter. These are metric labels, so the list is short and fixed.
REASONS = (
    "unreadable",
    "no_device",
    "bad_time",
    "no_features",
    "record_too_large",
    "nested_too_deep",
    "name_too_long",
    "too_many_features",
    "too_many_devices",
)
# In place of a reason, for a record that is in order and was never meant to hold a reading.
NO_READING = "no_reading"
# Before a feature's name, beside that feature: it is a delta, and covers so many seconds.
DELTA = "\0delta "


@dataclass(frozen=True)
class Records:
    """Kafka messages or file lines. Keys and headers are fetched only where they are needed."""

    values: Sequence[bytes | None]
    times: NDArray[np.int64] | None = None  # Kafka's timestamps: microseconds or NO_TIME.
    key: Callable[[int], bytes | None] = lambda record: None
    header: Callable[[int, str], bytes | None] = lambda record, name: None
    default_device: str | None = None  # A file's name, for records that name no device.


@dataclass(frozen=True)
class Refusal:
    """A record that cannot be used."""

    record: int
    reason: str  # One of REASONS.
    message: str


@dataclass(frozen=True)
class Block:
    """The values of those readings that carry the same fields."""

    names: tuple[str, ...]  # Distinct, in any order.
    rows: NDArray[np.intp]  # (k,), ascending: which readings these are.
    values: NDArray[np.float64]  # (k, names). NaN is missing; all else is finite.
    partial: bool = False  # Tags, to be joined into readings by device and time.


@dataclass(frozen=True)
class Readings:
    """Readings in the order of their records. Each lies in one block, or is an update.

    Blocks hold every number but the device, the time and the format's own envelope. Which of them
    are features depends on the device's profile, so that is chosen later.
    """

    devices: list[str]
    times: NDArray[np.int64]  # Microseconds: the payload's, else Kafka's, else NO_TIME.
    own_time: NDArray[np.bool_]  # Whether the time is the payload's.
    records: NDArray[np.intp]  # The record that brought each reading, never descending.
    blocks: list[Block]
    refusals: list[Refusal] = field(default_factory=list)
    skipped: list[int] = field(default_factory=list)  # Records such as keep-alives: NO_READING.
    # By each of `label_fields` that some reading has: (readings,) of its text, or of "".
    labels: dict[str, NDArray[np.object_]] = field(default_factory=dict)
    # (readings,), if there are any: messages whose values only the monitor can tell, from earlier
    # ones of their devices. None for all other readings.
    updates: NDArray[np.object_] | None = None
    # (readings,), if times are local: how much later each may be, in an hour that occurs twice.
    folds: NDArray[np.int64] | None = None

    def __len__(self) -> int:
        return len(self.devices)

    @cached_property
    def places(self) -> tuple[Rows, Rows]:
        """Each reading's block, and its row in that. -1 for an update."""
        block, row = np.full((2, len(self)), -1, np.intp)
        for number, one in enumerate(self.blocks):
            block[one.rows], row[one.rows] = number, np.arange(len(one.rows))
        return block, row

    def take(self, rows: Rows) -> "Readings":
        """These readings in this order, each as a record of its own."""
        numbers, within = (place[rows] for place in self.places)
        blocks = []
        for number in np.unique(numbers[numbers >= 0]).tolist():
            block, these = self.blocks[number], np.flatnonzero(numbers == number)
            blocks.append(replace(block, rows=these, values=block.values[within[these]]))
        devices = [self.devices[row] for row in rows.tolist()]
        return Readings(
            devices,
            self.times[rows],
            self.own_time[rows],
            np.arange(len(rows)),
            blocks,
            labels={name: texts[rows] for name, texts in self.labels.items()},
            updates=None if self.updates is None else self.updates[rows],
        )


def concatenated(parts: Sequence[tuple[Readings, int]]) -> Readings:
    """Readings of batches that follow each other, each with its number of records, as one."""
    alike: dict[tuple[tuple[str, ...], bool], list[Block]] = defaultdict(list)
    records, refusals, skipped, rows, first = [], [], [], 0, 0
    for part, count in parts:
        records.append(part.records + first)
        for block in part.blocks:
            alike[block.names, block.partial].append(replace(block, rows=block.rows + rows))
        refusals += [replace(one, record=one.record + first) for one in part.refusals]
        skipped += [record + first for record in part.skipped]
        rows, first = rows + len(part), first + count
    blocks = [
        replace(
            these[0],
            rows=np.concatenate([block.rows for block in these]),
            values=np.concatenate([block.values for block in these]),
        )
        for these in alike.values()
    ]
    return Readings(
        [device for part, _ in parts for device in part.devices],
        np.concatenate([part.times for part, _ in parts]),
        np.concatenate([part.own_time for part, _ in parts]),
        np.concatenate(records),
        blocks,
        refusals,
        skipped,
        {
            name: np.concatenate(
                [p.labels.get(name, np.full(len(p), "", object)) for p, _ in parts]
            )
            for name in sorted({name for part, _ in parts for name in part.labels})
        },
        np.concatenate(
            [np.full(len(p), None) if p.updates is None else p.updates for p, _ in parts]
        )
        if any(part.updates is not None for part, _ in parts)
        else None,
    )


def text_code(text: str) -> float:
    """The number that stands for a text in a field that a `when` condition compares.

    It lies where no sensor reads, for under another profile the same field may be a feature.

    >>> text_code("12.5"), bool(is_text(text_code("Auto"))), text_code("Auto") == text_code("auto")
    (12.5, True, True)
    """
    with suppress(ValueError):
        if math.isfinite(number := float(text)):
            return number
    return -(2**32 + zlib.crc32(text.strip().casefold().encode(errors="replace"))) * TEXT_SCALE


def is_text(values: NDArray[np.float64] | float) -> NDArray[np.bool_]:
    return np.asarray(np.less_equal(values, -(2**32) * TEXT_SCALE))


def text_hash(values: NDArray[np.float64] | float) -> NDArray[np.float64]:
    """The hashes within text codes. Pending readings in snapshots of format 1 hold them bare."""
    return np.where(is_text(values), np.negative(values) / TEXT_SCALE - 2**32, values)
