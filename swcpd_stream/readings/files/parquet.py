"""Parquet and data frames, as a table's cells, or with lists or maps as JSON Lines."""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any
from urllib.parse import unquote

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from swcpd_stream.readings.fields import find_device
from swcpd_stream.readings.files.cells import Cells
from swcpd_stream.readings.files.dialect import SAMPLE_LINES, dialect_of
from swcpd_stream.readings.files.source import BLOCK_BYTES, Lines, Source
from swcpd_stream.readings.formats.framing import bytes_as_text

MAGIC = b"PAR1\x15"

_PARTITION_FOLDER = re.compile(r"([^=]+)=(.+)")
_encode = msgspec.json.Encoder(decimal_format="number").encode


def read_parquet(source: Source) -> Iterator[Cells | Lines]:
    """Rows are numbered as the lines of an export would be."""
    try:
        if source.is_plain_file:
            with Path(source.path).open("rb") as file:
                yield from _file_parts(file, source)
        else:
            with TemporaryFile() as file:  # Parquet is read from its end.
                file.writelines(source.blocks())
                yield from _file_parts(file, source)
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise source.error(f"is Parquet that is broken or cut short ({cause})") from None


def frame_parts(frame: object, source: Source) -> Iterator[Cells | Lines]:
    table = pa.table(frame).combine_chunks()
    return _parts(table.to_batches, len(table), {}, source)


def _file_parts(file: IO[bytes], source: Source) -> Iterator[Cells | Lines]:
    import pyarrow.parquet as pq  # It is slow to import.

    # Without a buffer of its own, the reader would fetch a whole row group at a time.
    parquet = pq.ParquetFile(file, buffer_size=2**16, pre_buffer=False)
    batches = partial(parquet.iter_batches, use_threads=False)
    return _parts(batches, parquet.metadata.num_rows, _partition_values(source.path), source)


def _parts(
    batches: Callable[[int], Iterable[Any]], total: int, extra: dict[str, str], source: Source
) -> Iterator[Cells | Lines]:
    """`batches` gives all rows, so many at a time. `extra` are columns that hold one text."""
    if not total:
        raise source.error("is empty")
    first, done = _flat(next(iter(batches(SAMPLE_LINES))), extra), 0
    nested = any(map(pa.types.is_nested, first.schema.types))
    sample = zip(*(() if nested else map(_texts, first.columns)), strict=True)
    dialect = dialect_of(first.schema.names, list(map(list, sample)), first_line=2)
    for batch in batches(max(BLOCK_BYTES * len(first) // max(first.nbytes, 1), 1)):
        table, records = _flat(batch, extra), np.arange(len(batch))
        source.reach((done + len(batch)) / total)
        if nested:
            objects = table.to_pylist(maps_as_pydicts="lossy")
            yield Lines((1 + done + records).tolist(), [_encode(one).decode() for one in objects])
        else:
            yield Cells(dialect, 2 + done + records, records, table.rename_columns(dialect.names))
        done += len(batch)


def _texts(column: Any) -> list[str]:
    return [text or "" for text in column.cast(pa.string()).to_pylist()]


def _partition_values(path: str) -> dict[str, str]:
    """A partitioned data set keeps a column in its folders' names. Dates and numbers stay out.

    >>> _partition_values("/lake/site=Ulm/day=2026-01-01/device=7/part-0.parquet")
    {'site': 'Ulm', 'device': '7'}
    """
    found = map(
        _PARTITION_FOLDER.fullmatch, Path(path).absolute().parent.parts if path != "-" else ()
    )
    pairs = ((unquote(one[1]), unquote(one[2])) for one in found if one)
    return {key: text for key, text in pairs if find_device([key]) or not text[0].isdigit()}


def _flat(batch: Any, extra: dict[str, str]) -> Any:
    table = pa.Table.from_batches([batch])
    while any(map(pa.types.is_struct, table.schema.types)):
        table = table.flatten()
    for name in (name for name in extra if name not in table.column_names):
        table = table.append_column(name, pa.repeat(extra[name], len(table)))
    columns = [_plain(column.combine_chunks()) for column in table.columns]
    return pa.RecordBatch.from_arrays(columns, table.column_names)


def _plain(column: Any) -> Any:
    """The column as numbers, or as text that means what it does."""
    kind = column.type
    if pa.types.is_dictionary(kind):
        return _plain(column.cast(kind.value_type))
    if isinstance(kind, pa.BaseExtensionType):
        return _plain(column.cast(kind.storage_type))
    if pa.types.is_integer(kind) or pa.types.is_float64(kind) or pa.types.is_nested(kind):
        return column
    if pa.types.is_duration(kind):
        micros = column.cast(pa.duration("us"), safe=False).cast(pa.int64())
        return pc.divide(micros.cast(pa.float64(), safe=False), 1e6)
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):  # By its digits, 70.1 stays 70.1.
        column = column.cast(pa.float32()) if pa.types.is_float16(kind) else column
        return column.cast(pa.string()).cast(pa.float64())
    if "binary" in str(kind):
        return pa.array([v if v is None else _as_words(v) for v in column.to_pylist()], pa.string())
    if pa.types.is_timestamp(kind):
        column = column.cast(pa.timestamp("us", kind.tz and "UTC"), safe=False)
    return column.cast(pa.string())


def _as_words(value: bytes) -> str:
    """Old writers did not mark text as such."""
    text = value.decode(errors="replace")
    return text if text.isprintable() and "\ufffd" not in text else bytes_as_text(value)
