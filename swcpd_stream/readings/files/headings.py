"""What each column of a table is: the device, the time, a tag, an index or a value."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import FixSettingsError
from swcpd_stream.readings import fields
from swcpd_stream.readings.columns import rows_by_key
from swcpd_stream.readings.files.dialect import DATE, Dialect, counts_rows, kind_of
from swcpd_stream.readings.files.hints import one_device_warning
from swcpd_stream.readings.formats.influx import flux_roles
from swcpd_stream.readings.numbers import (
    MEASURE,
    is_known_unit,
    means_missing,
    plain_unit,
    read_numbers,
    split_unit,
)
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.plans import is_path
from swcpd_stream.readings.roles import Paths, Roles, usual_roles, with_flags_and_labels
from swcpd_stream.readings.selection import why_left_out
from swcpd_stream.readings.times import join_date, join_times, read_formatted
from swcpd_stream.text import nearest

# Seconds since 1970, from 2001 to 2033, or their thousandths.
EPOCH = re.compile(r" *1\d{9}(?:(?:\d{3}){0,3}|[.,]\d+) *")
JSON_OBJECT = re.compile(r'\{\s*".*\}', re.DOTALL)
EPOCHS_FROM = 1e8  # Smaller numbers of seconds count from some start of their own.
_FEWEST_STEPS = 20
_MOST_SEARCHED = 40  # Columns, for those that fit time_format.


@dataclass(frozen=True)
class Headings:
    """A table's columns, by their names."""

    roles: Roles
    compared: tuple[str, ...]  # Text that a `when` condition compares. It is not among the values.
    labels: Mapping[str, str]  # The column of each of `label_fields` that it has.
    counted_time: bool  # Whether the time is written as one number.
    worded: tuple[str, ...]  # Columns of text that are neither device, time nor tag.
    units: Mapping[str, str]  # For values whose cells end in a unit, the one that they are read in.
    warnings: tuple[str, ...]  # What the user may not expect of this choice.


def find_headings(dialect: Dialect, settings: PayloadSettings, file: str) -> Headings:
    """By the rule for payloads, to which the cells add what names alone cannot tell."""
    evidence = _Evidence(dialect, settings, file)
    time = evidence.time_parts()
    settings = replace(settings, device=evidence.device(time), tag_name=evidence.tag_name())
    paths = Paths(settings, "csv", "", evidence.usable())
    if not time and settings.time is None and paths.settings.time:  # A known product's.
        time = (paths.settings.time,)
    numeric = {name for name, kind in evidence.kinds.items() if kind != "word"}
    roles = flux_roles(paths, numeric) or usual_roles(paths, numeric, time)
    taken = {*roles.device, *roles.times, *roles.naming}
    free = [name for name in dialect.names if name in paths.all and name not in taken]
    compared = tuple(name for name in free if name in settings.text_fields)
    compared = tuple(name for name in compared if roles.values.get(name) != "")
    labels = {field: fields.find_named(dialect.names, field) for field in settings.label_fields}
    spare = {*labels.values()} - settings.named_fields | {*compared}
    values = {n: roles.values[n] for n in free if n in roles.values and n not in spare}
    values = dict(sorted(values.items(), key=lambda item: item[1] != ""))  # A tag's own is first.
    roles = with_flags_and_labels(replace(roles, values=values), paths)
    units = evidence.units(roles.values)
    worded = (name for name in free if evidence.kinds[name] in ("word", "time") or name in spare)
    counted = len(roles.times) == 1 and evidence.kinds[roles.times[0]] == "number"
    return Headings(
        roles,
        compared,
        {field: name for field, name in labels.items() if name},
        counted and not settings.time_format,
        tuple(name for name in worded if name not in units and roles.values.get(name) != ""),
        units,
        tuple(evidence.warnings(roles, units)),
    )


class _Evidence:
    """What a table's first rows show of its columns."""

    def __init__(self, dialect: Dialect, settings: PayloadSettings, file: str) -> None:
        self._dialect, self._settings, self._file = dialect, settings, file
        self._names = dialect.names
        self._cells = dict(zip(dialect.names, zip(*dialect.sample, strict=True), strict=True))
        self._unnamed = {dialect.names[at] for at in dialect.unnamed}
        self.kinds = {name: _usual_kind(cells) for name, cells in self._cells.items()}
        given = {
            key: getattr(settings, key) for key in ("device", "tag_name", "tag_value", "quality")
        }
        self._named = {self._lookup(key, name) for key, name in given.items() if is_path(name)}

    def time_parts(self) -> tuple[str, ...]:
        setting, form = self._settings.time, self._settings.time_format
        if setting and not is_path(setting):
            return ()
        if setting and "+" in setting and not fields.find_named(self._names, setting):
            return tuple(self._lookup("time", part.strip()) for part in setting.split("+"))
        time = self._lookup("time", setting) if setting else self._time()
        date = self._date(time)
        if date and time:
            parts: tuple[str, ...] = date, time
        else:
            stamps = [n for n in self._names if self.kinds[n] in ("number", "time") or n == time]
            parts = fields.find_time_parts(stamps, time, fixed=bool(setting))
        if form and not self._fits(parts, form):
            columns = self._names[:_MOST_SEARCHED]
            runs = (columns[at : at + n] for n in range(1, 7) for at in range(len(columns)))
            fitting = (
                run for run in runs if self._fits(run, form) and (not setting or time in run)
            )
            return next(fitting, parts)
        return parts

    def _fits(self, names: tuple[str, ...], form: str) -> bool:
        if not names:
            return False
        times = join_times(names, [self._cells[name][:9] for name in names], self._settings)
        return 2 * sum(bool(read_formatted(time.strip(), form)) for time in times) > len(times)

    def _time(self) -> str | None:
        filled = [name for name in self._names if self.kinds[name] != "empty"]
        written = [name for name in filled if self.kinds[name] == "time"]
        counted = [n for n in filled if self.kinds[n] == "number" and fields.find_time([n])]
        # A whole date and time goes first, for `Ts` may be a temperature and `Time_ms` count days.
        still = not any(map(self._moves, counted))
        dated = [n for n in written if not self._all(n, DATE) and (still or self._moves(n))]
        found = fields.find_time([*dated, *(n for n in counted if self._all(n, EPOCH))])
        found = found or fields.find_time([*written, *filter(self._holds_times, counted)])
        epochs = (n for n in filled[:2] if n in self._unnamed and self._all(n, EPOCH))
        guess = written[0] if written else next(epochs, None)
        name = found or guess or fields.find_time(n for n in filled if n not in counted)
        if name and self._all(name, DATE):  # The time of day may stand in the next column.
            name = next((n for n in written if not self._has_date(n)), name)
        return name

    def _moves(self, name: str) -> bool:
        return len(set(self._cells[name])) > 1

    def _holds_times(self, name: str) -> bool:
        device = fields.find_named(self._names, self._settings.device or "")
        device = device or fields.find_device(self._names, numeric=self._names)
        parts = filter(None, (device, fields.find_tag_name(self._names)))
        series = list(
            zip([0] * len(self._cells[name]), *map(self._cells.__getitem__, parts), strict=True)
        )
        return are_times(read_numbers(self._cells[name], self._settings.decimal or "."), series)

    def _date(self, time: str | None) -> str | None:
        if time is None:
            return None
        if self.kinds[time] != "time" or self._has_date(time):
            # Such as a number, which may be a time of day or an epoch. Joining tells which.
            date = fields.find_date(self._names, time)
            day, clock = self._cells[date or time][0], self._cells[time][0].strip()
            return date if date and join_date(day, clock) != clock else None
        dates = (name for name in self._names if name != time and self._all(name, DATE))
        return fields.find_date(self._names, time) or next(dates, None)

    def device(self, time: tuple[str, ...]) -> str | None:
        """The setting, or without a header a leading column of text."""
        if self._settings.device or self._dialect.header is not None:
            return self._settings.device
        filled = [name for name in self._names if self.kinds[name] != "empty" and name not in time]
        return next((name for name in filled[:1] if self.kinds[name] == "word"), None)

    def tag_name(self) -> str | None:
        """The setting, or the first column of Grafana's `Series;Time;Value`."""
        is_grafana = sorted(map(fields.squashed, self._names)) == ["series", "time", "value"]
        return self._settings.tag_name or (
            fields.find_named(self._names, "series") if is_grafana else None
        )

    def usable(self) -> list[str]:
        """All columns but an index, and an empty one that would be taken for the device."""

        def is_spare(name: str) -> bool:
            return self.is_index(name) or (
                self.kinds[name] == "empty" and bool(fields.find_device([name]))
            )

        return [name for name in self._names if name in self._named or not is_spare(name)]

    def units(self, values: Mapping[str, str]) -> dict[str, str]:
        """A column's one unit, else the one that its prefixes share. Tags may differ."""
        units = {}
        for name in (name for name in values if self.kinds[name] == "word" or not values[name]):
            cells = [cell for cell in self._cells[name] if not means_missing(cell)]
            spelt = [measure[1] for measure in map(split_unit, cells) if measure]
            plain = {plain_unit(unit)[0] for unit in spelt}
            mostly = 2 * len(spelt) > len(cells) and self.kinds[name] == "word"
            if mostly and len(plain) == 1:
                units[name] = spelt[0] if len(set(spelt)) == 1 else plain.pop()
            elif not values[name] and any(map(is_known_unit, spelt)):
                units[name] = ""
        return units

    def is_index(self, name: str) -> bool:
        if name == "table" and "result" in self._cells:  # InfluxDB numbers its series.
            return True
        if name != self._dialect.names[0]:
            return False
        if name not in self._unnamed:
            return why_left_out(name) == "an index column"
        return self._dialect.header is not None or counts_rows(self._cells[name])

    def warnings(self, roles: Roles, units: Mapping[str, str]) -> Iterator[str]:
        numbers = list(roles.values)
        if self._dialect.header is None:
            yield "has no header, so its columns are called column1, column2 and so on"
        named = fields.find_time(name for name in numbers if self.kinds[name] == "number")
        if named and not (roles.times or self._settings.time):
            yield f"has no times in {named}, by its values; if they are, set --time to it"
        if shared := [f"{name} in {unit}" for name, unit in units.items() if unit]:
            listed = ", ".join(shared[:5])
            yield f"has units in its cells ({listed}); a cell in another unit counts as missing"
        worded = [name for name in numbers if self.kinds[name] == "word" and name not in units]
        if measured := [name for name in worded if self._all(name, MEASURE)]:
            example = next(cell for cell in self._cells[measured[0]] if MEASURE.match(cell.strip()))
            yield f"has text such as {example!r} in {', '.join(measured)}, which is not watched"
        if nested := [name for name in worded if self._all(name, JSON_OBJECT)]:
            yield f"has JSON in {', '.join(nested)}, which is not opened; export it as JSON Lines"
        if not (roles.device or self._settings.device):
            labels = [name for name in worded if name not in measured]
            labels += [name for name in numbers if why_left_out(name) == "an identifier"]
            yield from one_device_warning({name: self._cells[name] for name in labels})

    def _lookup(self, key: str, setting: str) -> str:
        if found := fields.find_named(self._names, setting):
            return found
        hint = f"the nearest is {nearest(setting, self._names)}"
        raise FixSettingsError(f"{key} is {setting}, but {self._file} has no such column; {hint}")

    def _all(self, name: str, pattern: re.Pattern[str]) -> bool:
        cells = [cell.strip() for cell in self._cells[name] if cell]
        return 2 * sum(bool(pattern.fullmatch(cell)) for cell in cells) > len(cells)

    def _has_date(self, name: str) -> bool:
        first = next(cell for cell in self._cells[name] if kind_of(cell) == "time")
        return not re.match(r" *\d\d?:", first)


def are_times(numbers: NDArray[np.float64], series: Sequence[Hashable]) -> bool:
    """Whether numbers that are named as a time are one, and not a duration or a temperature.

    Times are since 1970, or go one way in each series, or if shuffled are round and never recur.
    """
    parts = [numbers[rows][~np.isnan(numbers[rows])] for rows in rows_by_key(series).values()]
    steps, known = np.concatenate([np.diff(part) for part in parts]), np.concatenate(parts)
    if len(moves := steps[steps != 0]) < _FEWEST_STEPS or np.median(known) > EPOCHS_FROM:
        return True
    recur = any(len(np.unique(part)) < len(part) for part in parts)
    return not 0.1 < np.mean(moves > 0) < 0.9 or (not recur and (known.round(3) == known).all())


def _usual_kind(cells: tuple[str, ...]) -> str:
    filled = [cell for cell in cells if cell]
    kinds = Counter(map(kind_of, filled[:: len(filled) // 8 + 1]))
    del kinds["empty"]
    return kinds.most_common(1)[0][0] if kinds else "empty"
