"""Read one file of any kind, which its content tells: a table, JSON, lines or binary records."""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from swcpd_stream.errors import StopError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.decoder import Decoder
from swcpd_stream.readings.documents import MAX_FIELDS
from swcpd_stream.readings.files.cells import Cells, split_cells
from swcpd_stream.readings.files.dialect import (
    SAMPLE_LINES,
    SEPARATORS,
    Dialect,
    find_dialect,
    flux_tables,
    is_flux,
    join_quoted,
)
from swcpd_stream.readings.files.hints import warnings_on_records
from swcpd_stream.readings.files.parquet import MAGIC, frame_parts, read_parquet
from swcpd_stream.readings.files.rows import TableReader
from swcpd_stream.readings.files.source import (
    Chunk,
    Lines,
    Peekable,
    Source,
    read_text,
    split_lines,
)
from swcpd_stream.readings.files.splitting import split_documents
from swcpd_stream.readings.formats.framing import read_varint
from swcpd_stream.readings.formats.mqtt import is_line
from swcpd_stream.readings.payload_settings import PayloadSettings

Layout = Literal["lines", "documents", "table", "flux"]

SAMPLE_CHARACTERS = 2**19
COMMENTS = ("#", "// ", "```")
JSON_START = re.compile(r'\s*(?:\{\s*["}]|\[\s*[\[{\]]|"[\[{]+\\")')
JSON_END = re.compile(r'[\]}]"?\s*\Z')
LAID_OUT = re.compile(r"\s*(?:\{.*:\s*)?[\[{\s]+")  # A first line that only opens something.
ARRAY_OF_LINES = re.compile(r"\s*\[\s*\{.*\}\s*(?:,\s*)?")
INFLUX_LINE = re.compile(r"\s*(?:[^\s\\]|\\.)++ +(?:[^\s=,\\]|\\.)++=\S")

# A length, and the start of OTLP's metrics. In UTF-16 and UTF-32, a zero would soon follow.
_OTLP = re.compile(rb"\0...\x0a[\x80-\xff]{0,3}[\x01-\x7f][\x0a\x12\x1a][^\0]", re.DOTALL)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_LONGEST_LENGTH = 10


def read_file(
    path: str, settings: PayloadSettings, progress: Callable[[int], None] | None = None
) -> Iterator[Chunk]:
    """The records of a file, or of `-`, in their order. `progress` is told each count of bytes."""
    source = Source(path, progress)
    if _is_prefixed(source, settings):
        yield from _read_prefixed(source, settings)
    else:
        is_parquet = source.start.startswith(MAGIC)
        settings = replace(settings, decimal=".") if is_parquet else settings
        yield from _read_parts(_parts(source, settings), source, settings)


def read_frame(frame: object, name: str, settings: PayloadSettings) -> Iterator[Chunk]:
    """A data frame, as its Parquet file of this name would be read."""
    source = Source(name)
    return _read_parts(frame_parts(frame, source), source, replace(settings, decimal="."))


def _read_parts(
    found: Iterator[Cells | Lines], source: Source, settings: PayloadSettings
) -> Iterator[Chunk]:
    parts = Peekable(found, lambda part: part.size)
    decoder, reader = Decoder(settings), None
    for number, part in enumerate(parts):
        if isinstance(part, Cells):
            if reader is None or reader.dialect is not part.dialect:
                reader = TableReader(part.dialect, settings, source)
            yield reader.read(part, (one for one in parts.peek() if isinstance(one, Cells)))
            continue
        raw = [record.encode(errors="replace") for record in part.texts]
        readings = decoder.decode(Records(raw, default_device=source.device))
        if number == 0:
            for warning in warnings_on_records(raw, readings, settings, source):
                source.warn(warning)
        yield source.chunk(readings, np.array(part.numbers), raw)


def table_cells(path: str, settings: PayloadSettings) -> Iterator[Cells]:
    """A file's cells, as far as they share the first dialect. None if it is no table."""
    source, dialect = Source(path), None
    for part in () if _is_prefixed(source, settings) else _parts(source, settings):
        if not isinstance(part, Cells) or (dialect := dialect or part.dialect) is not part.dialect:
            return
        yield part


def table_dialect(path: str, settings: PayloadSettings) -> Dialect | None:
    return next((cells.dialect for cells in table_cells(path, settings)), None)


def _parts(source: Source, settings: PayloadSettings) -> Iterator[Cells | Lines]:
    """A table's cells, or else records as text."""
    if source.start.startswith(MAGIC):
        yield from read_parquet(source)
        return
    text, limit = Peekable(read_text(source, settings.encoding), len), settings.max_record_bytes
    found, lines = _examine(source, text, settings), split_lines(text, limit)
    if isinstance(found, Dialect):
        for batch in join_quoted(lines, found.separator):
            start = bisect_left(batch.numbers, found.first_line)
            if rows := batch[start:] if start else batch:
                yield split_cells(rows, found, limit)
    elif found == "flux":
        for dialect, rows in flux_tables(join_quoted(lines, ",")):
            yield split_cells(rows, dialect, limit)
    else:
        batches = lines if found == "lines" else split_documents(text, source, limit)
        yield from filter(None, map(_without_comments, batches))


def _without_comments(lines: Lines) -> Lines:
    starts = {text[:1] for text in lines.texts}
    if not any(start.isspace() or start in "#/`" for start in starts):
        return lines
    kept = (line for line in lines if not line[1].lstrip().startswith(COMMENTS))
    return Lines.of(line for line in kept if line[1].strip())


def _examine(source: Source, text: Peekable[str], settings: PayloadSettings) -> Dialect | Layout:
    start = ""
    for piece in text.peek():
        start += piece
        whole = start[: start.rfind("\n") + 1]
        if len(start) >= SAMPLE_CHARACTERS and (whole.count("\n") > 8 or JSON_START.match(start)):
            return _judge(whole if whole.strip() else start[:100], source, settings)
        if source.live and whole.strip():
            try:
                return _judge(whole, source, settings)
            except StopError:
                # So far there may be only a title or a header.
                if whole.count("\n") > SAMPLE_LINES:
                    raise
    return _judge(start, source, settings)


def _judge(start: str, source: Source, settings: PayloadSettings) -> Dialect | Layout:
    if not start.strip():
        raise source.error("is empty")
    sample = next(split_lines([start.rstrip() + "\n"], settings.max_record_bytes))[:SAMPLE_LINES]
    if is_flux(sample.texts):
        return "flux"
    layout = "table" if settings.format == "csv" else _layout(sample.texts, settings)
    if layout != "table":
        return layout
    narrow = [line for line in sample if max(map(line[1].count, SEPARATORS[:-1])) <= MAX_FIELDS]
    if 2 * len(narrow) <= len(sample):
        raise source.error(f"has more than {MAX_FIELDS:,} columns; export fewer")
    return find_dialect(Lines.of(narrow), settings.separator, source)


def _layout(texts: Sequence[str], settings: PayloadSettings) -> Layout:
    texts = [text for text in texts if text.strip() and not text.startswith(COMMENTS)]
    whole = [text for text in texts if JSON_START.match(text) and JSON_END.search(text[-9:])]
    if _is_lines(texts, whole) and not _holds_several(texts, settings.max_record_bytes):
        return "lines"
    if JSON_START.match("\n".join(texts[:2])) or texts in (["["], ["{"]):
        return "documents"
    others = sum(
        bool(INFLUX_LINE.match(text)) or is_line(text.encode(errors="replace")) for text in texts
    )
    return "lines" if whole or 2 * others > len(texts) or settings.format != "auto" else "table"


def _is_lines(texts: list[str], whole: list[str]) -> bool:
    """In an array with an item on each line, the lines are whole too, but for their commas."""
    if not whole or LAID_OUT.fullmatch(texts[0]) or ARRAY_OF_LINES.fullmatch(texts[0]):
        return False
    unindented = [text for text in whole if not text[0].isspace()]
    return 2 * len(whole) > len(texts) or texts[0] in whole or 3 * len(unindented) > len(texts)


def _holds_several(texts: list[str], limit: int) -> bool:
    """Whether the file is one line with objects run together, or starts with a huge array."""
    if texts[0].lstrip().startswith("[") or (len(texts) == 1 and len(texts[0]) > limit):
        return len(texts[0]) > limit
    return len(texts) == 1 and bool(re.search(r'\}\s*\{"', texts[0]))


def _is_prefixed(source: Source, settings: PayloadSettings) -> bool:
    if settings.descriptor_set:  # The same settings may serve for exports as text.
        return bool(_CONTROL.search(source.start[:4096]))
    return bool(_OTLP.match(source.start))


def _read_prefixed(source: Source, settings: PayloadSettings) -> Iterator[Chunk]:
    """Binary records, each after its length. They are numbered as if they were lines.

    The length is four bytes, as `kcat -f '%R%s'` and the OpenTelemetry Collector's file exporter
    write it, or a varint, as Protobuf's `writeDelimitedTo` does.
    """
    decoder, is_varint = Decoder(settings), not source.start.startswith(b"\0")
    rest, count = b"", 0
    for block in source.blocks():
        data, at = rest + block, 0
        raw: list[bytes] = []
        while bounds := _next_record(data, at, is_varint):
            start, end = bounds
            if not 0 <= end - start <= settings.max_record_bytes:
                problem = "holds no length of a record within max_record_bytes"
                raise source.error(f"{problem}; each must follow its length", count + len(raw) + 1)
            if end > len(data):
                break
            raw.append(data[start:end])
            at = end
        rest = data[at:]
        if raw:
            readings = decoder.decode(Records(raw, default_device=source.device))
            numbers = count + 1 + np.arange(len(raw))
            count += len(raw)
            yield source.chunk(readings, numbers, raw)
    if rest:
        raise source.error("ends inside a record; export it again", count + 1)


def _next_record(data: bytes, at: int, is_varint: bool) -> tuple[int, int] | None:
    """Where the record starts and ends, or None if its length is not all there yet."""
    if not is_varint:
        return (at + 4, at + 4 + int.from_bytes(data[at : at + 4])) if at + 4 <= len(data) else None
    try:
        size, start = read_varint(data, at)
    except ValueError:
        return None if len(data) - at < _LONGEST_LENGTH else (at, -1)
    return start, start + size
