"""A file or a pipe as bytes, as text in any usual encoding, as lines, and as decoded chunks."""

import codecs
import gzip
import io
import itertools
import os
import pickle
import re
import select
import sys
import time
import weakref
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from tempfile import SpooledTemporaryFile
from typing import IO, Generic, TypeVar, cast

import numpy as np
from charset_normalizer import from_bytes
from numpy.typing import NDArray

from swcpd_stream.errors import FixSettingsError, StopError
from swcpd_stream.readings.batch import Readings

STDIN = "-"
BLOCK_BYTES = 3 * 2**20  # Less starves the batched detector, and more falls out of the cache.
# How long a pipe may take to fill a block before it counts as live.
LIVE_AFTER_SECONDS = 0.3
GZIP = b"\x1f\x8b"
_PIPE_IT = "pipe it in with `{} -dc FILE | swcpd detect -`"
FOREIGN = {
    b"PK\x03\x04": "a spreadsheet or a zip archive; save it as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"Obj\x01": "an Avro container; export it as JSON Lines",
    b"\x89HDF": "an HDF5 file; export it as CSV",
    b"\x93NUMPY": "a NumPy array; export it as CSV",
    b"SQLite format 3": "an SQLite database; export a table as CSV",
    b"%PDF-": "a PDF; export the readings as CSV",
    b"BZh91AY": "packed with bzip2; " + _PIPE_IT.format("bzip2"),
    b"\xfd7zXZ": "packed with xz; " + _PIPE_IT.format("xz"),
    b"\x28\xb5\x2f\xfd": "packed with zstd; " + _PIPE_IT.format("zstd"),
}

LOOK_AHEAD_BYTES = 2**25
WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# Each byte that is no part of UTF-8, as `surrogateescape` leaves it.
WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
STRAY = re.compile("[\udc80-\udcff]+")
CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")
BINARY_SHARE = 0.05  # Random bytes have 9% of these control characters, and text has next to none.

Item = TypeVar("Item")

REMEDY = "use --sort to sort all readings in memory, or --no-sort to leave the late ones out"
RECORD_OVERHEAD = 8  # Numbers that a record costs on top of its values.


class Source:
    """One input, and what there is to tell the user about how it was read."""

    def __init__(self, path: str, progress: Callable[[int], None] | None = None) -> None:
        self.path = path
        self._progress, self._told = progress, 0
        self._warnings: list[str] = []
        # A name that the locale could not decode has lone surrogates, which JSON cannot carry.
        self.name = "stdin" if path == STDIN else os.fsencode(path).decode(errors="replace")
        self.live = False  # A pipe that has made us wait: nothing may be held back from now on.
        self.is_plain_file = False  # Known once it is opened: neither a pipe nor packed.

    @property
    def device(self) -> str:
        """The device of records that name none."""
        name = Path(self.name).name
        address = re.match(r"(?:\d{1,3}\.){3}\d{1,3}(?!\d)", name)
        return address[0] if address else name.partition(".")[0] or name

    def error(self, message: str, line: int | None = None) -> StopError:
        return StopError(f"{self.name}{f', line {line}:' if line else ''} {message}")

    def warn(self, message: str) -> None:
        self._warnings.append(f"{self.name} {message}")

    def chunk(
        self, readings: Readings, lines: NDArray[np.int64], raw: list[bytes] | None
    ) -> "Chunk":
        """It takes the warnings so far."""
        warnings, self._warnings = tuple(self._warnings), []
        return Chunk(self.name, readings, lines, raw, warnings, self.live)

    @property
    def start(self) -> bytes:
        """The first block of the content."""
        return self._opened[0]

    def blocks(self) -> Iterator[bytes]:
        """The content, in blocks that are never empty. It can be read once."""
        return self._opened[1]

    def reach(self, share: float) -> None:
        """Tell the progress that this share of the file has been read."""
        if self._progress and Path(self.path).is_file():
            done = max(round(share * Path(self.path).stat().st_size), self._told)
            self._progress(done - self._told)
            self._told = done

    @cached_property
    def _opened(self) -> tuple[bytes, Iterator[bytes]]:
        first = next(blocks := self._read(), b"")
        return first, itertools.chain([first] if first else [], blocks)

    def _read(self) -> Iterator[bytes]:
        piped = self.path == STDIN
        with nullcontext(sys.stdin.buffer) if piped else Path(self.path).open("rb") as opened:
            raw = cast(io.BufferedReader, opened)
            file = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(GZIP) else raw
            self.is_plain_file = file is raw and raw.seekable() and not piped
            can_wait = file is raw and not raw.seekable() and os.name == "posix"
            try:
                while block := self._gather(raw) if can_wait else file.read(BLOCK_BYTES):
                    if raw.seekable() and (size := os.fstat(raw.fileno()).st_size):
                        self.reach(raw.tell() / size)
                    yield block
            except EOFError:
                raise self.error("is a gzip file that was cut short; copy it again") from None
            except (gzip.BadGzipFile, zlib.error) as error:
                raise self.error(f"is a damaged gzip file ({error}); copy it again") from None

    def _gather(self, pipe: io.BufferedReader) -> bytes:
        block = bytearray(pipe.read1(BLOCK_BYTES))
        deadline = time.monotonic() + LIVE_AFTER_SECONDS
        while block:
            if not select.select([pipe], [], [], max(0, deadline - time.monotonic()))[0]:
                self.live = True
                break
            if len(block) >= BLOCK_BYTES or not (more := pipe.read1(BLOCK_BYTES)):
                break
            block += more
        return bytes(block)


@dataclass(frozen=True)
class Lines:
    numbers: Sequence[int]  # From 1.
    texts: Sequence[str]

    @classmethod
    def of(cls, lines: Iterable[tuple[int, str]]) -> "Lines":
        return cls(*(list(zip(*lines, strict=True)) or [(), ()]))

    @cached_property
    def text(self) -> str:
        return "\n".join(self.texts)

    @property
    def size(self) -> int:
        return len(self.text)

    def __iter__(self) -> Iterator[tuple[int, str]]:
        return zip(self.numbers, self.texts, strict=True)

    def __getitem__(self, part: slice) -> "Lines":
        return Lines(self.numbers[part], self.texts[part])

    def __len__(self) -> int:
        return len(self.numbers)


class Peekable(Generic[Item]):
    """Items that can be looked at before they are taken, up to LOOK_AHEAD_BYTES."""

    def __init__(self, items: Iterator[Item], size: Callable[[Item], int]) -> None:
        self._items, self._size = items, size
        self._ahead: deque[Item] = deque()

    def __iter__(self) -> Iterator[Item]:
        while self._ahead or self._fetch():
            yield self._ahead.popleft()

    def peek(self) -> Iterator[Item]:
        yield from tuple(self._ahead)
        size = sum(map(self._size, self._ahead))
        while size < LOOK_AHEAD_BYTES and self._fetch():
            size += self._size(self._ahead[-1])
            yield self._ahead[-1]

    def _fetch(self) -> bool:
        waiting = len(self._ahead)
        self._ahead.extend(itertools.islice(self._items, 1))
        return len(self._ahead) > waiting


class Spool(Generic[Item]):
    """Items that wait in a temporary file, if they are many. Add them all before reading any."""

    def __init__(self, file: IO[bytes] | None = None) -> None:
        self._file = file or SpooledTemporaryFile(LOOK_AHEAD_BYTES)  # noqa: SIM115
        self._count = 0
        weakref.finalize(self, self._file.close)

    def append(self, item: Item) -> None:
        pickle.dump(item, self._file)
        self._count += 1

    def __iter__(self) -> Iterator[Item]:
        self._file.seek(0)
        return (pickle.load(self._file) for _ in range(self._count))


def split_lines(pieces: Iterable[str], limit: int) -> Iterator[Lines]:
    """Whole lines that are not empty. One that is longer than `limit` may be cut, but stays so."""
    number, rest = 1, ""
    for piece in itertools.chain(pieces, "\n"):
        *texts, rest = (rest[: limit + 1] + piece).split("\n")
        lines, number = Lines(range(number, number + len(texts)), texts), number + len(texts)
        if lines := lines if all(texts) else Lines.of(line for line in lines if line[1]):
            yield lines


def read_text(source: Source, encoding: str | None) -> Iterator[str]:
    """Pieces of text whose lines end in a line feed. A piece may end mid-line."""
    for magic, what in FOREIGN.items():
        if source.start.startswith(magic):
            raise source.error(f"is {what}")
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    decoder, is_pure = _decoder(encoding or _find_encoding(source.start)), True
    for block in itertools.chain(source.blocks(), [b""]):
        try:
            piece = decoder.decode(block, final=not block)
        except UnicodeError as error:
            raise source.error(f"is not {encoding} ({error}); set --encoding") from None
        if not piece.isascii() and STRAY.search(piece):  # Joined files may have both.
            if is_pure:
                source.warn("is not UTF-8, so Windows-1252 was assumed; see --encoding")
            piece, is_pure = piece.translate(WINDOWS), False
        start = piece[:8192] if block is source.start else ""
        if len(CONTROL.findall(start)) > BINARY_SHARE * len(start) + 2:
            raise source.error("is binary, not text; export the readings as CSV or JSON Lines")
        # A file that was joined from several has byte-order marks in its middle.
        if piece := newlines.decode(piece, final=not block).replace("\ufeff", ""):
            yield piece


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        b"\n".decode(encoding, "ignore")  # Unlike the look-up below, this refuses hex and its kin.
        is_utf8 = codecs.lookup(encoding).name == "utf-8"
        return codecs.getincrementaldecoder(encoding)("surrogateescape" if is_utf8 else "replace")
    except LookupError:
        raise FixSettingsError(f"encoding is {encoding}; use one such as cp1251") from None


def _find_encoding(start: bytes) -> str:
    """Any bytes would pass for UTF-16, so zeros or a byte-order mark must speak first."""
    if b"\0" not in start[:16] and not start.startswith((codecs.BOM_LE, codecs.BOM_BE)):
        return "utf_8"
    found = from_bytes(
        start[: min(len(start), 4096) // 4 * 4], cp_isolation=WIDE, threshold=100
    ).best()
    return found.encoding if found else "utf_8"


@dataclass(frozen=True)
class Chunk:
    """Records that follow each other, with the place that each came from."""

    name: str
    readings: Readings
    lines: NDArray[np.int64]  # (records,), from 1.
    raw: Sequence[bytes] | None = None  # The records themselves, unless they are a table's rows.
    warnings: tuple[str, ...] = ()  # What was assumed or left out, as sentences for the user.
    live: bool = False  # From a pipe that is still being written.
    unjudged: bool = False  # Whether `read_files` could not compare its order with all before it.
    names: Sequence[str] | None = None  # (records,): each one's file, where sorting mixed files.
    # A table's columns of text that are neither device, time nor tag: (readings,) each.
    words: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """About how many numbers of 8 bytes it takes in memory."""
        values = sum(block.values.size for block in self.readings.blocks)
        texts = itertools.chain(self.raw or (), *map(set, self.words.values()))
        return values + RECORD_OVERHEAD * len(self.lines) + sum(map(len, texts)) // 8

    def source(self, record: int) -> dict[str, str | int]:
        name = self.name if self.names is None else self.names[record]
        return {"file": name, "line": int(self.lines[record])}
