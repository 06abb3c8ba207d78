"""Tables of documents to the readings of one batch."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import DELTA, NO_READING, NO_TIME, Block, Readings, Refusal, Rows
from swcpd_stream.readings.columns import DocumentTable, rows_by_key, rows_by_names, take, to_matrix
from swcpd_stream.readings.dates import EARLIEST, LATEST, SECOND
from swcpd_stream.readings.devices import as_labels, as_names, outside_names, why_no_device
from swcpd_stream.readings.documents import check_fields, check_name
from swcpd_stream.readings.formats.base import Reading, Unread
from swcpd_stream.readings.payload_settings import PayloadSettings
from swcpd_stream.readings.plans import Plan, is_path
from swcpd_stream.readings.quality import flagged
from swcpd_stream.readings.roles import Roles
from swcpd_stream.readings.times import Column, join_times, parse_times, usual_times

Piece = tuple[Rows, NDArray[np.float64]]


class Assembly:
    """Collects the documents of a batch in any order. Each gets the next place."""

    def __init__(self, settings: PayloadSettings, unread: Unread) -> None:
        self._settings, self._unread = settings, unread
        self._devices: list[str] = []
        self._origins: list[tuple[Rows, Rows]] = []  # Records and ranks, as in a DocumentTable.
        self._stamps: dict[str, list[tuple[Rows, Column]]] = defaultdict(list)
        self._ages: list[tuple[Rows, NDArray[np.float64]]] = []
        self._pieces: dict[tuple[tuple[str, ...], bool], list[Piece]] = defaultdict(list)
        self._refusals: dict[int, tuple[str, str]] = {}
        self._skipped: set[int] = set()
        self._known_times: list[tuple[Rows, NDArray[np.int64]]] = []
        self._updates: dict[int, object] = {}
        self._labels: dict[str, list[tuple[Rows, list[str]]]] = defaultdict(list)
        self._nameless: set[int] = set()  # Records, of which only some readings may be lost.

    def refuse(self, record: int, reason: str, message: str) -> None:
        # Of several faults, the same one is reported whatever else the batch holds.
        if reason == NO_READING:
            self._skipped.add(record)
            return
        fault = reason, message
        self._refusals[record] = min(self._refusals.get(record, fault), fault)

    def add(self, plan: Plan, table: DocumentTable) -> None:
        for numeric, part in _by_numeric_fields(plan, table):
            roles = plan.roles(numeric)
            try:
                plan.check(roles)
            except DeadLetterError as error:
                self._refuse_all(part.records, error)
                continue
            places = self._add_places(part.records, part.ranks, self._names(roles, part))
            self._add_times(roles, part, places)
            for field, path in plan.labels.items():
                self._labels[field].append((places, as_labels(part.columns[path])))
            if roles.values:
                self._add_values(roles, part, places, roles.partial or plan.partial)

    def add_readings(self, records: Rows, readings: list[Reading]) -> None:
        """One that names no device does not take the others of its record with it."""
        settings, names = self._settings, [reading.device for reading in readings]
        if not all(names) and not is_path(settings.device):
            outside = outside_names(self._unread.records, records.tolist(), settings)
            names = [name or other for name, other in zip(names, outside, strict=True)]
        if not all(names):
            named = np.array(list(map(bool, names)))
            self._nameless.update(records[~named].tolist())
            records, readings = records[named], list(compress(readings, names))
            if not (names := list(filter(None, names))):
                return
        if max(map(len, names)) > settings.max_name_length:
            names = list(map(self._checked_device, names, records.tolist()))
        places = self._add_places(records, len(self._devices) + np.arange(len(names)), names)
        self._known_times.append((places, np.array([one.time for one in readings], np.int64)))
        for field in settings.label_fields:
            texts = [(reading.labels or {}).get(field, "") for reading in readings]
            self._labels[field].append((places, texts))
        for key, rows in rows_by_key((tuple(one.values), one.partial) for one in readings).items():
            these = take(readings, rows)
            if not key[0]:
                self._updates.update(
                    zip(places[rows].tolist(), (one.update for one in these), strict=True)
                )
                continue
            try:
                check_fields(len(key[0]))
                check_name(max(key[0], key=len).removeprefix(DELTA), settings.max_name_length)
            except DeadLetterError as error:
                self._refuse_all(records[rows], error)
                continue
            values = np.array([[*one.values.values()] for one in these], float)
            self._pieces[key].append((places[rows], np.where(np.isinf(values), np.nan, values)))

    def _add_places(self, records: Rows, ranks: Rows, devices: list[str]) -> Rows:
        self._origins.append((records, ranks))
        self._devices += devices
        return np.arange(len(self._devices) - len(devices), len(self._devices))

    def _refuse_all(self, records: Rows, error: DeadLetterError) -> None:
        for record in records.tolist():
            self.refuse(record, error.reason, str(error))

    def _names(self, roles: Roles, table: DocumentTable) -> list[str]:
        settings = self._settings
        parts = [as_names(table.columns[path]) for path in roles.device]
        if not parts:
            names = outside_names(self._unread.records, table.records.tolist(), settings)
        else:
            names = parts[0] if len(parts) == 1 else list(map("/".join, zip(*parts, strict=True)))
        lengths = set(map(len, names))
        if 0 in lengths or max(lengths) > settings.max_name_length:
            return list(map(self._checked_device, names, table.records.tolist()))
        return names

    def _checked_device(self, name: str, record: int) -> str:
        settings = self._settings
        if not name and not is_path(settings.device):
            [name] = outside_names(self._unread.records, [record], settings, file=False)
        if not name:
            self.refuse(record, "no_device", why_no_device(settings))
        try:
            check_name(name, settings.max_name_length)
        except DeadLetterError as error:
            self.refuse(record, error.reason, str(error))
        return name

    def _add_times(self, roles: Roles, table: DocumentTable, places: Rows) -> None:
        if roles.age:
            self._ages.append((places, np.rint(np.array(table.columns[roles.age]) * SECOND)))
        if roles.time is not None:
            parts = [table.columns[path] for path in roles.times]
            column = join_times(roles.times, parts, self._settings)
            if (usual := usual_times(column, self._settings, roles.time)) is not None:
                self._known_times.append((places, usual))
            else:
                self._stamps[roles.time].append((places, column))

    def _add_values(self, roles: Roles, table: DocumentTable, places: Rows, partial: bool) -> None:
        settings, at = self._settings, {path: at for at, path in enumerate(roles.values)}
        columns = [table.columns[path] for path in roles.values]
        values, words = to_matrix(columns, [False] * len(columns), settings.decimal)
        bad = flagged(roles.qualities, table.columns, settings)
        for rows, names in rows_by_names(roles, table.columns, len(values)):
            try:
                names = self._checked_names(roles, names)
            except DeadLetterError as error:
                self._refuse_all(table.records[rows], error)
                continue
            these, texts = (
                (values, words) if len(rows) == len(values) else (values[rows], words[rows])
            )
            for path, name in names.items() if bad or settings.text_fields else ():
                if name in settings.text_fields:
                    column = take(table.columns[path], rows)
                    one = slice(at[path], at[path] + 1)
                    these[:, one], texts[:, one] = to_matrix([column], [True], settings.decimal)
                if path in bad:
                    these[bad[path][rows], at[path]] = np.nan
            if len(names) < len(at):
                kept = [at[path] for path in names]
                these, texts = these[:, kept], texts[:, kept]
            self._add_pieces(tuple(names.values()), partial, places[rows], these, texts)

    def _checked_names(self, roles: Roles, names: Mapping[str, str] | None) -> Mapping[str, str]:
        if names is None:
            raise DeadLetterError("unreadable", f"the name in {roles.naming[0]!r} is empty")
        if names is not roles.values:
            if len(set(names.values())) < len(names):
                raise DeadLetterError("unreadable", "a field has no name")
            longest = max(sorted(names.values()), key=len, default="")
            check_name(longest, self._settings.max_name_length)
        return names

    def _add_pieces(
        self,
        names: tuple[str, ...],
        partial: bool,
        places: Rows,
        values: NDArray[np.float64],
        words: NDArray[np.bool_],
    ) -> None:
        """Text that is no number is as good as absent."""
        if names and not words.any():
            self._pieces[names, partial].append((places, values))
            return
        for rows in _rows_by_pattern(words):
            numbers = np.flatnonzero(~words[rows[0]])
            if len(numbers):
                key = tuple(names[column] for column in numbers), partial
                self._pieces[key].append((places[rows], values[rows][:, numbers]))

    def readings(self) -> Readings:
        nothing = np.empty(0, np.intp)
        owners, ranks = map(np.concatenate, zip((nothing, nothing), *self._origins, strict=True))
        times, own_time, folds = self._times(owners)
        kept = _in_order(self._kept(owners), owners, times, ranks)
        rows = np.full(len(owners), -1)
        rows[kept] = np.arange(len(kept))
        blocks = (_block(*key, pieces, rows) for key, pieces in self._pieces.items())
        devices = self._devices
        if len(kept) < len(owners) or (kept[1:] < kept[:-1]).any():
            devices = np.fromiter(devices, object, len(devices))[kept].tolist()
        return Readings(
            devices,
            times[kept],
            own_time[kept],
            owners[kept],
            [block for block in blocks if len(block.rows)],
            [Refusal(record, *fault) for record, fault in sorted(self._refusals.items())],
            sorted(self._skipped - self._refusals.keys()),
            self._label_columns(kept),
            np.fromiter(map(self._updates.get, kept.tolist()), object) if self._updates else None,
            None if folds is None else folds[kept],
        )

    def _label_columns(self, kept: Rows) -> dict[str, NDArray[np.object_]]:
        columns = {field: np.full(len(self._devices), "", object) for field in self._labels}
        for field, pieces in self._labels.items():
            for places, texts in pieces:
                columns[field][places] = texts
        return {field: column[kept] for field, column in columns.items() if column[kept].any()}

    def _times(
        self, owners: Rows
    ) -> tuple[NDArray[np.int64], NDArray[np.bool_], NDArray[np.int64] | None]:
        times, folds = np.full(len(owners), NO_TIME), None
        for places, known in self._known_times:
            times[places] = known
        for name, stamps in self._stamps.items():
            places = np.concatenate([places for places, _ in stamps])
            column: list[Any] = []
            for _, values in stamps:
                column += values
            parsed = parse_times(column, self._settings, name)
            times[places] = parsed.micros
            if parsed.folds is not None:
                folds = np.zeros_like(times) if folds is None else folds
                folds[places] = parsed.folds
            for row, problem in parsed.problems.items():
                self.refuse(int(owners[places[row]]), "bad_time", problem)
        own_time = times != NO_TIME
        if self._unread.records.times is not None and self._settings.time != "@none":
            sent = self._unread.records.times[owners]
            if folds is not None:  # A record is sent nearer to the right one of two occurrences.
                times += folds * ((sent > times + folds // 2) & (sent < times + 2 * folds))
                folds *= sent == NO_TIME
            usable = ~own_time & (sent >= EARLIEST) & (sent <= LATEST)
            for places, ages in self._ages:
                sent[places] -= ages.astype(np.int64)
            times[usable] = np.clip(sent[usable], EARLIEST, LATEST)
        return times, own_time, folds

    def _kept(self, owners: Rows) -> Rows:
        """The documents that hold numbers, in records that are not refused."""
        numbers = np.zeros(len(owners), bool)
        for pieces in self._pieces.values():
            for places, _ in pieces:
                numbers[places] = True
        numbers[list(self._updates)] = True
        usable = np.zeros(len(self._unread.records.values), bool)
        usable[owners[numbers]] = True
        self._skipped = {record for record in self._skipped if not usable[record]}
        for record in set(np.flatnonzero(~usable).tolist()) - self._skipped - self._nameless:
            self._refusals.setdefault(record, ("no_features", "the record holds no number"))
        usable[list(self._refusals)] = False
        for record in self._nameless:
            self._refusals.setdefault(record, ("no_device", why_no_device(self._settings)))
        return np.flatnonzero(numbers & usable[owners])


def _in_order(kept: Rows, owners: Rows, times: NDArray[np.int64], ranks: Rows) -> Rows:
    """By record. A record's readings go oldest first, and otherwise as they stand in it."""
    if (np.diff(owners[kept]) > 0).all():
        return kept
    kept = kept[np.argsort(owners[kept] * (ranks.max() + 1) + ranks[kept], kind="stable")]
    owners, times = owners[kept], times[kept]
    if ((times[1:] < times[:-1]) & (owners[1:] == owners[:-1])).any():
        return kept[np.lexsort((times, owners))]
    return kept


def _by_numeric_fields(
    plan: Plan, table: DocumentTable
) -> Iterator[tuple[frozenset[str], DocumentTable]]:
    columns = [table.columns[path] for path in plan.deciding]
    texts = [
        {value: plan.is_text(path, value) for value in set(column)}
        for path, column in zip(plan.deciding, columns, strict=True)
    ]
    groups: Iterable[tuple[tuple[bool, ...], DocumentTable]]
    if all(len(set(known.values())) == 1 for known in texts):
        groups = [(tuple(all(known.values()) for known in texts), table)]
    else:
        each = (
            map(known.__getitem__, column) for known, column in zip(texts, columns, strict=True)
        )
        groups = table.split(zip(*each, strict=True))
    for flags, part in groups:
        yield frozenset(p for p, text in zip(plan.deciding, flags, strict=True) if not text), part


def _rows_by_pattern(flags: NDArray[np.bool_]) -> list[Rows]:
    if (flags == flags[0]).all():
        return [np.arange(len(flags))]
    return list(rows_by_key(map(bytes, flags)).values())


def _block(names: tuple[str, ...], partial: bool, pieces: list[Piece], new_rows: Rows) -> Block:
    """Empties `pieces`, so that the values do not stay in memory twice."""
    rows = new_rows[np.concatenate([places for places, _ in pieces])]
    if rows[0] >= 0 and (rows[1:] > rows[:-1]).all():
        values = np.concatenate([piece for _, piece in pieces])
        pieces.clear()
        return Block(names, rows, np.ascontiguousarray(values), partial)
    order, targets = np.argsort(rows, kind="stable"), np.empty(len(rows), np.intp)
    targets[order] = np.arange(len(rows))
    values, end = np.empty((len(rows), len(names))), len(rows)
    while pieces:
        piece = pieces.pop()[1]
        values[targets[end - len(piece) : end]] = piece
        end -= len(piece)
    dropped = np.count_nonzero(rows < 0)
    return Block(names, rows[order[dropped:]], values[dropped:], partial)
