"""Work out the payload settings that the user left open."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from swcpd_stream.inspection import clocks
from swcpd_stream.inspection.columns import Column, columns_of
from swcpd_stream.inspection.samples import KEY, Fields, Sample
from swcpd_stream.inspection.senders import Search, device_likeness
from swcpd_stream.inspection.series import Groups, Numbers, count, crossed, share
from swcpd_stream.readings.fields import is_quality, surely_names_a_tag
from swcpd_stream.readings.selection import why_left_out
from swcpd_stream.readings.settings import PayloadSettings
from swcpd_stream.readings.times import join_date, settle

FREE_FORMATS = ("json", "connect", "avro", "csv")  # The others fix where each thing stands.

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,(?:\d{1,2}|\d{4,})")


@dataclass
class Found:
    """The payload settings, with the reason for each that was worked out."""

    payload: PayloadSettings
    reasons: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def set(self, reason: str, **settings: Any) -> None:
        self.payload = replace(self.payload, **settings)
        self.reasons |= dict.fromkeys(settings, reason)


def work_out(sample: Sample, payload: PayloadSettings) -> tuple[Found, Fields]:
    found = Found(payload)
    fields = sample.fields(payload)
    if not fields.columns and payload.format == "auto":
        bare = sample.fields(replace(payload, format="json"))
        if bare.columns:
            found.set("The records are bare values.", format="json")
            fields = bare
    if not fields.columns:
        return found, fields
    if fields.roles.format in FREE_FORMATS:
        _Inspector(fields, found, is_topic=sample.partitions is not None).run()
    return found, fields if found.payload == payload else sample.fields(found.payload)


class _Inspector:
    def __init__(self, fields: Fields, found: Found, is_topic: bool) -> None:
        self._found, self._given, self._is_topic = found, found.payload, is_topic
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
        taken = (self._device, self._tag, self._time, self._column(self._roles.date))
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
                self._found.set("Numbers come as text with a decimal comma.", decimal=",")
                fields.decimal = ","
                return

    def _find_time(self) -> None:
        payload, series, named = self._found.payload, self._series(), self._time
        if payload.time or (named and clocks.holds_time(named, payload, series)):
            return
        others = [column for column in self._free() if column.path not in ("", KEY)]
        self._time = clocks.spot_time(others, payload, series)
        if self._time:
            self._found.set("Its values are times.", time=self._time.path)
        elif named:
            instead = "@kafka" if self._is_topic else "@none"
            self._found.set(f"The values of {named.path} are no times.", time=instead)

    def _settle_time(self) -> None:
        if self._time is None:
            return
        values, name, before = self._time.values, self._time.path, self._found.payload
        if date := self._column(self._roles.date):
            values = list(map(join_date, date.values, values))
        after = settle(values, before, name)
        if after.date_order != before.date_order:
            self._found.set("Some dates can be read only this way.", date_order=after.date_order)
        if after.time_unit != before.time_unit:
            self._found.set("The times are dates, written as numbers.", time_unit=after.time_unit)
        if self._roles.format != "csv":  # A table is searched to its end for the order.
            clocks.require_order(values, name, after)
        if clocks.is_naive(self._time) and after.timezone == "UTC":
            self._found.warnings.append(
                "The times carry no offset and are read as UTC. If they are local, set timezone."
            )

    def _seconds(self) -> Numbers:
        if self._time is None:
            return np.full(self._rows, np.nan)
        return self._time.seconds(self._found.payload)

    def _find_senders(self) -> None:
        search = Search.among(self._free(), self._signals(), self._seconds())
        if self._tag and self._given.tag_name is None and self._is_no_tag(self._tag):
            self._found.set(f"{self._tag.path} is the same in every record.", tag_name="@none")
            self._tag = None
        if self._device and self._device.path == KEY and not self._device.is_label:
            self._replace_unique_key(search)
        if self._find_pair(search):
            return
        splitter = next(iter(search.splitters(self._series())), None)
        if self._given.device is None:
            if splitter and self._is_finer(splitter):
                self._set_device(splitter, "Its values tell the series apart.")
                return
            if self._device is None:
                self._find_only_device(search)
        if splitter:
            self._found.warnings.append(
                f"{splitter.path} seems to tell several series of one device apart, and they are "
                "read as one. Name it as device, or as tag_name with a tag_value."
            )

    def _is_no_tag(self, tag: Column) -> bool:
        """A historian may export one tag after another, so that a sample shows only the first."""
        constant = count(tag.groups) == 1 and not surely_names_a_tag(tag.path)
        return constant and len(self._signals()) > 1

    def _replace_unique_key(self, search: Search) -> None:
        """Keys that hardly recur are message ids, or else the fleet is larger than the sample."""
        splitters = search.splitters(np.zeros(self._rows, np.intp))
        if self._given.device is None and splitters and device_likeness(splitters[0]) >= 1.5:
            self._set_device(splitters[0], "Its values recur, and the keys do not.")

    def _find_pair(self, search: Search) -> bool:
        """With one number a record, two fields that cross are the device and the tag's name."""
        signals = self._signals()
        if self._tag or self._given.tag_name or len(signals) != 1:
            return False
        if self._device:
            texts = [c for c in search.splitters(self._device.groups) if c.is_text]
            tag = max(texts, key=lambda c: (count(c.groups), len(c.names[0])), default=None)
            pair = (self._device, tag) if tag and not self._refines(tag, self._device) else None
        else:
            pair = None if self._given.device else search.crossing_pair()
        if pair is None:
            return False
        device, tag = pair if self._given.device else sorted(pair, key=device_likeness)[::-1]
        if tag.path == KEY:
            return False
        if device is not self._device:
            self._set_device(device, "Its values tell the devices apart.")
        self._tag = tag
        reason = "Each record holds one number, and this field says what it measures."
        self._found.set(reason, tag_name=tag.path, tag_value=signals[0].path)
        return True

    @staticmethod
    def _refines(fine: Column, coarse: Column) -> bool:
        return count(crossed(fine.groups, coarse.groups)) == count(fine.groups) and (
            device_likeness(fine) >= 1
        )

    def _is_finer(self, splitter: Column) -> bool:
        return self._device is None or self._refines(splitter, self._device)

    def _find_only_device(self, search: Search) -> None:
        if name := search.only_name():
            self._set_device(name, "It names the one device of this sample.")
        elif self._is_topic and self._tag and self._given.tag_name is None:
            self._set_device(self._tag, "Nothing else names a device.")

    def _set_device(self, column: Column, reason: str) -> None:
        self._device = column
        self._found.set(reason, device=column.path)
