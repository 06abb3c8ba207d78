"""Infer the device, the time and the tag from a sample's values, where names do not tell."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from swcpd_stream.advice.sample import KEY, Column, Fields, Sample, TopicSample, columns_of
from swcpd_stream.advice.series import Groups, Numbers, Split, count, crossed, share, steps
from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings.fields import (
    find_device,
    find_tag_name,
    find_time,
    is_quality,
    surely_names_a_tag,
)
from swcpd_stream.readings.files.headings import EPOCHS_FROM, are_times
from swcpd_stream.readings.item_labels import label_paths
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.selection import why_left_out
from swcpd_stream.readings.times import join_times, parse_times, settle

FREE_FORMATS = ("json", "connect", "avro", "csv")  # The others fix where each thing stands.

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,(?:\d{1,2}|\d{4,})")

_RECENT = (1.26e9, 2.21e9)  # The years 2010 to 2039, in seconds.
_TOTALS = frozenset({"wh", "kwh", "energy", "total", "count", "counter", "bytes", "pulses", "hz"})
_ELAPSED = frozenset({"t", "elapsed", "seconds", "secs", "sec", "millis", "tick", "ticks"})
_ZONED = re.compile(r"\dz|utc|gmt|:\d\d(?:[.,]\d+)? ?(?:[+-]\d\d|[a-z]{3})", re.IGNORECASE)

_NAMING = frozenset(
    {"id", "uid", "uuid", "name", "serial", "sn", "mac", "eui", "imei", "host", "hostname", "topic"}
    | {"no", "nr", "number", "address", "addr", "node", "unit", "source", "src", "sender", "dev"}
)
_STATES = frozenset(
    {"state", "status", "mode", "quality", "alarm", "level", "severity", "result", "direction"}
    | {"batch", "lot", "order", "session", "run", "recipe", "product", "operator", "shift"}
    | {"gateway", "gw", "version", "firmware", "message", "msg", "seq", "sequence"}
)
_MOST_LABELS, _MOST_SIGNALS = 24, 16


@dataclass
class Inferred:
    """The payload settings, and all that is proposed: by its key, the value and the reason."""

    payload: PayloadSettings
    proposals: dict[str, tuple[Any, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def propose(self, reason: str, **settings: Any) -> None:
        self.proposals |= {key: (value, reason) for key, value in settings.items()}

    def set(self, reason: str, **settings: Any) -> None:
        self.payload = replace(self.payload, **settings)
        self.propose(reason, **settings)


def infer_payload(sample: Sample, payload: PayloadSettings) -> tuple[Inferred, Fields]:
    inferred = Inferred(payload)
    fields = sample.fields(payload)
    if not fields.formats and payload.format == "auto":
        bare = sample.fields(replace(payload, format="json"))
        if bare.columns:
            inferred.set("The records are bare values.", format="json")
            fields = bare
    # With no envelope, only a decimal gives it away, and the next one may spell a word.
    is_bare = "json" in (*fields.formats, fields.roles.format)
    if is_bare and fields.formats.keys() - {"json"} == {"connect"} and payload.format == "auto":
        inferred.set("Not every record shows that it is Kafka Connect's.", format="connect")
        fields = sample.fields(inferred.payload)
    is_flux = "_measurement" in fields.roles.naming
    if fields.columns and fields.roles.format in FREE_FORMATS and not is_flux:
        before = inferred.payload
        _Inspector(fields, inferred, is_topic=isinstance(sample, TopicSample)).run()
        fields = fields if inferred.payload == before else sample.fields(inferred.payload)
        # Not a table's: `swcpd send` publishes it as JSON, and these settings should fit that too.
        for key, paths in ("device", fields.roles.device), ("time", fields.roles.times):
            is_open = fields.roles.format != "csv" and getattr(inferred.payload, key) is None
            if is_open and paths and fields.alike:
                inferred.propose("Every record has these.", **{key: paths[-1]})
    return inferred, fields


class _Inspector:
    def __init__(self, fields: Fields, inferred: Inferred, is_topic: bool) -> None:
        self._inferred, self._given, self._is_topic = inferred, inferred.payload, is_topic
        self._roles = roles = fields.roles
        self._find_decimal(fields)
        self._columns = columns_of(fields)
        self._rows = len(next(iter(fields.columns.values())))
        outside = KEY if self._given.device in (None, KEY) else None
        self._device = self._column(roles.device[0] if roles.device else outside)
        self._tag = self._column(roles.naming[0] if roles.naming else None)
        self._time = self._column(roles.time)

    def run(self) -> None:
        if self._time is None:
            self._find_time()  # It helps to find the device, and the device to judge it.
        if not (self._given.device or "").startswith("@header:"):
            self._find_senders()
        self._find_time()
        self._settle_time()

    def _column(self, path: str | None) -> Column | None:
        return None if path is None else self._columns.get(path)

    def _free(self) -> list[Column]:
        others = *self._roles.date, *label_paths(self._roles.families)
        taken = (self._device, self._tag, self._time, *map(self._column, others))
        return [column for column in self._columns.values() if column not in taken]

    def _series(self) -> Groups:
        series = np.zeros(self._rows, np.intp)
        for column in filter(None, (self._device, self._tag)):
            series = crossed(series, column.groups)
        return series

    def _signals(self) -> list[Column]:
        return [
            column
            for column in self._free()
            if column.is_number
            and not why_left_out(column.path)
            and not is_quality(column.path)
            and share(np.diff(column.numbers) == 1) < 0.9
        ]

    def _find_decimal(self, fields: Fields) -> None:
        if fields.decimal or self._roles.format == "csv":
            return
        for values in fields.columns.values():
            spelt = [bool(type(v) is str and _DECIMAL_COMMA.fullmatch(v)) for v in values[:200]]
            if share(np.array(spelt)) > 0.5:
                self._inferred.set("Numbers come as text with a decimal comma.", decimal=",")
                fields.decimal = ","
                return

    def _find_time(self) -> None:
        payload, series, named = self._inferred.payload, self._series(), self._time
        is_table = self._roles.format == "csv"  # Then its reader has judged the values already.
        if payload.time or self._roles.date:
            return
        if named and (is_table or _holds_time(named, payload, series)):
            return
        named = named or self._column(find_time(self._columns) if is_table else None)
        others = [column for column in self._free() if column.path not in ("", KEY)]
        self._time = _infer_time(others, payload, series)
        if self._time:
            self._inferred.set("Its values are times.", time=self._time.path)
        elif named:
            instead = "@kafka" if self._is_topic else "@none"
            self._inferred.set(f"The values of {named.path} are no times.", time=instead)

    def _settle_time(self) -> None:
        if self._time is None:
            return
        values, name, before = self._time.values, self._time.path, self._inferred.payload
        if dates := list(filter(None, map(self._column, self._roles.date))):
            parts = [*dates, self._time]
            values = list(join_times([c.path for c in parts], [c.values for c in parts], before))
        after = settle(values, before, name)
        if after.date_order != before.date_order:
            self._inferred.set("Some dates can be read only this way.", date_order=after.date_order)
        if after.time_unit != before.time_unit:
            self._inferred.set(
                "The times are dates, written as numbers.", time_unit=after.time_unit
            )
        times = parse_times(values, after, name)
        if times.ambiguous is not None and self._roles.format != "csv":  # That is searched further.
            raise FixSettingsError(times.problems[times.ambiguous])
        if _is_naive(self._time) and after.timezone == "UTC":
            self._inferred.warnings.append(
                "The times carry no offset and are read as UTC. If they are local, set timezone."
            )

    def _find_senders(self) -> None:
        given = self._given
        if self._tag and given.tag_name is None and self._is_no_tag(self._tag):
            self._inferred.set(f"{self._tag.path} is the same in every record.", tag_name="@none")
            self._tag = None
        if given.device is None:
            self._find_device()
        if not (splitter := self._splitter(self._series())):
            return
        signals, device = self._signals(), self._device
        if self._tag or given.tag_name or len(signals) != 1 or not (device and splitter.is_text):
            self._inferred.warnings.append(
                f"{splitter.path} seems to tell several series of one device apart, and they are "
                "read as one. Name it as device, or as tag_name with a tag_value."
            )
            return
        if given.device is None and _device_likeness(splitter) > _device_likeness(device):
            self._set_device(splitter, "Its values tell the devices apart.")
            splitter = device
        if splitter.path != KEY:
            self._tag = splitter
            reason = "Each record holds one number, and this field says what it measures."
            self._inferred.set(reason, tag_name=splitter.path, tag_value=signals[0].path)

    def _is_no_tag(self, tag: Column) -> bool:
        """A historian may export one tag after another, so that a sample shows only the first."""
        constant = count(tag.groups) == 1 and not surely_names_a_tag(tag.path)
        return constant and len(self._signals()) > 1

    def _find_device(self) -> None:
        device, series = self._device, self._series()
        # Keys that hardly recur are message ids, or else the fleet is larger than the sample.
        if device and device.path == KEY and not device.is_label:
            found = self._splitter(np.zeros(self._rows, np.intp))
            if found and _device_likeness(found) >= 1.5:
                self._set_device(found, "Its values recur, and the keys do not.")
        elif found := self._splitter(series) or self._one_of_a_pair():
            if device is None or _refines(found, device):
                self._set_device(found, "Its values tell the series apart.")
        elif device is None:
            constant = (one for one in self._labels() if one.is_text and count(one.groups) == 1)
            name = max(constant, key=_device_likeness, default=None)
            if name and _device_likeness(name) >= 1.5:
                self._set_device(name, "It names the one device of this sample.")
            elif self._is_topic and self._tag and self._given.tag_name is None:
                self._set_device(self._tag, "Nothing else names a device.")

    def _one_of_a_pair(self) -> Column | None:
        """A device and a tag's name may each divide only the other's series."""
        may_cross = not (self._device or self._tag) and len(self._signals()) == 1
        for first in self._labels() if may_cross else ():
            second = self._splitter(first.groups) if first.is_text else None
            if second and second.is_text and self._splitter(second.groups):
                return second
        return None

    def _labels(self) -> list[Column]:
        labels = [c for c in self._free() if c.path and _STATES.isdisjoint(c.words) and c.is_label]
        labels = [c for c in labels if why_left_out(c.path) != "a timestamp"]
        labels.sort(key=lambda c: (not c.is_text, _NAMING.isdisjoint(c.words), c.path))
        return labels[:_MOST_LABELS]

    def _splitter(self, series: Groups) -> Column | None:
        """The field that divides the series most finely. A tag's name is longer than its unit."""
        signals, times = self._signals()[:_MOST_SIGNALS], np.full(self._rows, np.nan)
        times = self._time.seconds(self._inferred.payload) if self._time else times
        return max(
            (column for column in self._labels() if _splits(column, series, signals, times)),
            key=lambda c: (count(c.groups), max(_device_likeness(c), 1), sum(map(len, c.names))),
            default=None,
        )

    def _set_device(self, column: Column, reason: str) -> None:
        self._device = column
        self._inferred.set(reason, device=column.path)


def _seconds(column: Column, payload: PayloadSettings) -> Numbers:
    """Either order of day and month will do to tell a date from other text."""
    seconds = column.seconds(payload)
    if column.is_text and payload.date_order == "auto":
        return np.fmax(seconds, column.seconds(replace(payload, date_order="dmy")))
    return seconds


def is_recent(seconds: Numbers) -> bool:
    return share((seconds > _RECENT[0]) & (seconds < _RECENT[1])) >= 0.9


def _holds_time(column: Column, payload: PayloadSettings, devices: Groups) -> bool:
    """Whether a field that is named as a time is one, and not a duration or a remark."""
    seconds = _seconds(column, payload)
    if column.is_text:
        return share(~np.isnan(seconds)) >= 0.5 or not column.is_label
    return are_times(seconds, devices.tolist())


def _infer_time(columns: list[Column], payload: PayloadSettings, devices: Groups) -> Column | None:
    """Written dates first, then epoch numbers, then an elapsed time."""
    moving = [column for column in columns if len(set(column.names)) > 1]
    for test in (_is_written, _is_epoch, _is_elapsed):
        if found := [c for c in moving if test(c, payload, devices)]:
            return max(found, key=lambda column: len(set(column.names)))
    return None


def _is_written(column: Column, payload: PayloadSettings, _: Groups) -> bool:
    return column.is_text and share(~np.isnan(_seconds(column, payload))) >= 0.9


def _is_epoch(column: Column, payload: PayloadSettings, devices: Groups) -> bool:
    if share(column.numbers > EPOCHS_FROM) < 0.9 or not _TOTALS.isdisjoint(column.words):
        return False
    moves = steps(column.numbers, devices)
    is_monotonic = bool(moves.any()) and not 0.1 < share(moves[moves != 0] > 0) < 0.9
    return is_monotonic and is_recent(column.seconds(payload))


def _is_elapsed(column: Column, _: PayloadSettings, devices: Groups) -> bool:
    """`t` may as well be a temperature, but that does not rise with every reading."""
    moves = steps(column.numbers, devices)
    named_so = bool(column.words) and column.words[0] in _ELAPSED
    return named_so and len(moves) >= 30 and share(moves > 0) >= 0.99


def _is_naive(column: Column) -> bool:
    return column.is_text and not any(map(_ZONED.search, [column.path, *column.names[:100]]))


def _device_likeness(column: Column) -> float:
    """Devices are numbered, as in p7, whereas tags are words."""
    usual = find_device([column.path], numeric=[column.path]) is not None
    named = not _NAMING.isdisjoint(column.words[-1:])
    numbered = share(np.array([any(map(str.isdigit, name)) for name in set(column.names)]))
    tag = find_tag_name([column.path]) is not None and column.path != KEY
    return 4 * usual + 2 * (column.path == KEY) + 0.5 * named + numbered - 0.75 * tag


def _refines(fine: Column, coarse: Column) -> bool:
    is_finer = count(crossed(fine.groups, coarse.groups)) == count(fine.groups)
    return is_finer and _device_likeness(fine) >= 1


def _splits(column: Column, series: Groups, signals: list[Column], times: Numbers) -> bool:
    split = Split(series, crossed(series, column.groups))
    if not 1.3 * count(series) < count(split.after) <= len(series) / 2:
        return False
    named = column.path == KEY or not _NAMING.isdisjoint(column.words[-1:])
    regular = split.is_round_robin() or (named and split.interleaves())
    orders_times = split.orders_times(times)
    smooths = any(split.smooths(s.numbers) for s in signals if s is not column)
    if column.is_text and not column.is_measure:
        return regular or orders_times or smooths
    # Numbers are mostly measurements, and a wrapping counter takes turns too.
    return (orders_times and (regular or named)) or (named and regular and smooths)
