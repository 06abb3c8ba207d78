"""Columns of decoded values, and their conversion to arrays without Python work for each value."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from swcpd_stream.readings.batch import Rows, text_code
from swcpd_stream.readings.devices import as_names
from swcpd_stream.readings.item_labels import label_paths, relabelled
from swcpd_stream.readings.lists import FLOAT, look_up, packed_as
from swcpd_stream.readings.numbers import as_number, may_be_number
from swcpd_stream.readings.roles import Roles

Key = TypeVar("Key", bound=Hashable)

_PACKED_FLOAT = np.dtype([("tag", "u1"), ("value", ">f8")])
_PACKED_NAN = FLOAT + np.array(np.nan, ">f8").tobytes()


@dataclass(frozen=True)
class DocumentTable:
    """Documents that have the same paths, as one column for each path."""

    records: Rows  # (rows,): the record that each came from.
    ranks: Rows  # (rows,): where each stands among its record's documents.
    columns: dict[str, list[Any]]

    def split(self, keys: Iterable[Key]) -> Iterator[tuple[Key, "DocumentTable"]]:
        """The rows that share each key."""
        groups = rows_by_key(keys)
        for key, rows in groups.items():
            if len(groups) == 1:
                yield key, self
            else:
                columns = {path: take(c, rows) for path, c in self.columns.items()}
                yield key, DocumentTable(self.records[rows], self.ranks[rows], columns)


def rows_by_key(keys: Iterable[Key]) -> dict[Key, Rows]:
    keys = keys if isinstance(keys, list) else list(keys)
    if keys[0] == keys[-1] == keys[len(keys) // 3] and keys.count(keys[0]) == len(keys):
        return {keys[0]: np.arange(len(keys))}
    codes: dict[Key, int] = defaultdict(itertools.count().__next__)
    numbers = look_up(codes, keys)
    order = np.argsort(numbers.astype(np.min_scalar_type(len(codes))), kind="stable")
    bounds = itertools.pairwise([0, *np.bincount(numbers).cumsum().tolist()])
    return {key: order[start:end] for key, (start, end) in zip(codes, bounds, strict=True)}


def take(column: list[Any], rows: Rows) -> list[Any]:
    return [column[at] for at in rows.tolist()]


def rows_by_names(
    roles: Roles, columns: Mapping[str, list[Any]], count: int
) -> Iterator[tuple[Rows, Mapping[str, str] | None]]:
    """The rows whose features have the same names, and those by path. None if a tag has none."""
    labels = label_paths(roles.families)
    parts = [columns[path] for path in (*roles.naming, *labels)]
    if not parts:
        yield np.arange(count), roles.values
        return
    # Numbers are made text first, for 1 and True are one key but not one name.
    parts = [part if is_all_text(part) else as_names(part) for part in parts]
    keys: Any = parts[0] if len(parts) == 1 else zip(*parts, strict=True)
    for key, rows in rows_by_key(keys).items():
        texts, names = as_names([key] if len(parts) == 1 else key), roles.values
        if labels:
            held = dict(zip(labels, texts[len(roles.naming) :], strict=True))
            names = relabelled(names, roles.families, held)
        if not roles.naming:
            yield rows, names
        elif tag := ".".join(filter(None, texts[: len(roles.naming)])):
            yield rows, {path: f"{tag}.{name}" if name else tag for path, name in names.items()}
        else:
            yield rows, None


def is_all_text(column: list[Any]) -> bool:
    try:
        "".join(column)
    except TypeError:
        return False
    return True


def to_matrix(
    columns: Sequence[list[Any]], coded: Sequence[bool], decimal: str | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The numbers (rows, columns) and where text stood that is no number.

    Text in a `coded` column becomes its `text_code`.
    """
    rows = len(columns[0])
    packed, words = [], np.zeros((rows, len(columns)), bool)
    for index, column in enumerate(columns):
        floats = _packed_floats(column)
        if floats is None:
            floats, words[:, index] = _packed_mixture(column, coded[index], decimal)
        packed.append(floats)
    values = np.frombuffer(b"".join(packed), _PACKED_FLOAT)["value"].reshape(-1, rows)
    matrix = values.T.astype(np.float64, order="C")
    matrix[np.isinf(matrix)] = np.nan
    return matrix, words


def _packed_floats(column: list[Any]) -> bytes | None:
    return packed_as(FLOAT, column) if type(column[0]) is float else None


def _packed_mixture(
    column: list[Any], coded: bool, decimal: str | None
) -> tuple[bytes, bool | list[bool]]:
    """As `_packed_floats`, for any values, and where the text stands that is no number."""
    if not coded and is_all_text(column):
        known = {text: as_number(text, decimal) for text in filter(may_be_number, set(column))}
        if set(known.values()) <= {None}:
            return _PACKED_NAN * len(column), True
    else:
        known = {
            value: text_code(value) if coded and type(value) is str else as_number(value, decimal)
            for value in {value for value in column if type(value) is not float}
        }
    numbers = [value if type(value) is float else known.get(value) for value in column]
    if floats := _packed_floats(numbers):
        return floats, False
    masked = [math.nan if number is None else number for number in numbers]
    return cast(bytes, _packed_floats(masked)), [number is None for number in numbers]
