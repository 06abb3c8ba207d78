"""A stretch of a table as Arrow's columns, and those as texts and numbers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
from numpy.typing import NDArray

from swcpd_stream.readings.batch import Rows
from swcpd_stream.readings.files.dialect import WHITESPACE, Dialect, filled_to, split_row
from swcpd_stream.readings.files.source import Lines
from swcpd_stream.readings.numbers import read_numbers


@dataclass(frozen=True)
class Cells:
    """Records that follow each other. Those that fit the dialect are the table's rows."""

    dialect: Dialect
    lines: NDArray[np.int64]  # (records,), from 1.
    records: Rows  # (rows,)
    table: Any  # A RecordBatch of text or numbers, under the dialect's names.
    # The cells of the other records. One that is longer than `max_record_bytes` has none.
    misfits: Mapping[int, list[str] | None] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return int(self.table.nbytes) + sum(len(row or ()) for row in self.misfits.values())

    def texts(self, name: str, convert: Callable[[str], Any] = str) -> list[Any]:
        """`convert` is called once for each text."""
        texts, places = _distinct(self.table[name])
        converted: list[Any] = np.array(list(map(convert, texts)), object)[places].tolist()
        return converted

    def numbers(self, name: str, decimal: str | None) -> NDArray[np.float64]:
        """NaN is missing, or text."""
        column = plain = self.table[name]
        if decimal == ",":  # Then a point parts thousands, which Arrow must not read.
            plain = pc.replace_substring(pc.replace_substring(column, ".", "'"), ",", ".")
        try:
            values = _floats(plain)
        except pa.ArrowInvalid:
            is_plain = pc.match_substring_regex(plain, r"^-?\d+(\.\d+)?$")
            texts, places = _distinct(column.filter(pc.invert(is_plain)))
            values, which = np.full(len(column), np.nan), _floats(is_plain)
            values[which == 0] = read_numbers(texts, decimal)[places]
            values[which == 1] = _floats(plain.filter(is_plain))
        return np.where(np.isinf(values), np.nan, values)

    def stamps(self, name: str) -> list[Any]:
        """Times as they are written: whole numbers if all are, else text."""
        with suppress(pa.ArrowInvalid, pa.ArrowTypeError):
            return list(np.from_dlpack(self.table[name].cast(pa.int64())).tolist())
        return self.texts(name)

    def of_records(self, records: Sequence[int]) -> list[list[str] | None]:
        rows = np.searchsorted(self.records, [at for at in records if at not in self.misfits])
        parts = (_distinct(column) for column in self.table.columns if len(rows))
        fitting = zip(*([texts[at] for at in places[rows]] for texts, places in parts), strict=True)
        return [self.misfits[at] if at in self.misfits else list(next(fitting)) for at in records]


def _floats(column: Any) -> NDArray[np.float64]:
    """By way of a tensor, since `to_numpy` imports pandas wherever that is installed."""
    floats = pa.RecordBatch.from_arrays([column.cast(pa.float64(), safe=False)], [""])
    return np.asarray(floats.to_tensor(null_to_nan=True)).ravel() if len(column) else np.empty(0)


def _distinct(column: Any) -> tuple[list[str], Rows]:
    """A column's texts, and which of them each row has. The last is that of an empty cell."""
    coded = column.dictionary_encode()
    texts = [*coded.dictionary.cast(pa.string()).to_pylist(), ""]
    return texts, np.nan_to_num(_floats(coded.indices), nan=-1).astype(np.intp)


def split_cells(lines: Lines, dialect: Dialect, limit: int) -> Cells:
    """Arrow takes rows that are all alike, and the csv module ragged or oddly quoted ones."""
    text, separator, names = lines.text, dialect.separator, dialect.names
    too_long = len(text) > limit and max(map(len, lines.texts)) > limit
    if not too_long and f'{separator.strip(WHITESPACE)} "' not in text:
        with suppress(ValueError):
            if (table := _read_csv(lines, separator, list(names))).num_rows == len(lines):
                return Cells(dialect, np.array(lines.numbers), np.arange(len(lines)), table)
    rows = [split_row(text, separator) if len(text) <= limit else [] for text in lines.texts]
    misfits = {
        at: row if len(text) <= limit else None
        for at, (text, row) in enumerate(zip(lines.texts, rows, strict=True))
        if not (row and dialect.fits(row))
    }
    records = np.setdiff1d(np.arange(len(rows)), list(misfits))
    columns = list(zip(*(filled_to(rows[at], len(names)) for at in records), strict=True))
    arrays = [pa.array(column, pa.string()) for column in columns or [()] * len(names)]
    return Cells(dialect, np.array(lines.numbers), records, pa.record_batch(arrays, names), misfits)


def _read_csv(lines: Lines, separator: str, names: list[str]) -> Any:
    text = lines.text
    if separator == WHITESPACE:
        text = "\n".join("\t".join(split_row(one, separator)) for one in lines.texts)
        separator = "\t"
    data = text.encode(errors="replace") + b"\n"
    [table] = pyarrow.csv.read_csv(
        pa.py_buffer(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    ).to_batches()
    if f"{separator} " not in text:
        return table
    return pa.RecordBatch.from_arrays([pc.ascii_ltrim(one, " ") for one in table.columns], names)
