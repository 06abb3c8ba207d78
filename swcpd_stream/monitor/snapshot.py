"""The bytes of one device's snapshot.

    checksum  4 bytes, CRC-32 of all that follows
    version   2 bytes
    length    4 bytes, of the header
    header    MessagePack: the features, the description of the arrays, and objects by name
    arrays    section after section, column after column

A section is state that is kept or dropped as one, such as a detector's. The description gives each
section's name and settings hash, and each column's name, type and shape. So a column may come or go
within one version; only a change of meaning needs the next one, and a migration.

Numbers are little-endian. Every format must begin with this checksum and version, so that any
release can tell a newer snapshot from a corrupt one.
"""

import hashlib
import struct
import zlib
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from swcpd_stream.detection.table import Column
from swcpd_stream.errors import StopError

FORMAT_VERSION = 3
CHECKSUM = struct.Struct("<I")
PREFIX = struct.Struct("<HI")

StoredColumn = tuple[str, str, tuple[int, ...]]  # Name, type and shape.
Arrays = dict[str, NDArray[Any]]  # By column; each is (devices, ...).


class CorruptSnapshotError(Exception):
    """Start this one device afresh."""


class Section(NamedTuple):
    name: str
    # Of the settings under which the columns keep their meaning. None: they are known to hold.
    settings_hash: str | None
    columns: tuple[StoredColumn, ...]

    @classmethod
    def of(cls, name: str, settings_hash: str, columns: Mapping[str, Column]) -> "Section":
        stored = ((key, np.dtype(c.dtype).str, c.shape) for key, c in columns.items())
        return cls(name, settings_hash, tuple(stored))


class Header(msgspec.Struct, array_like=True):
    features: tuple[str, ...]
    description: bytes
    objects: dict[str, msgspec.Raw]  # State of no fixed size, each as MessagePack.


class Envelope(NamedTuple):
    """A snapshot whose checksum holds."""

    version: int
    header: memoryview
    arrays: memoryview


pack_object = msgspec.msgpack.Encoder().encode


def hash_settings(*values: object) -> str:
    return hashlib.sha256(msgspec.json.encode(values)).hexdigest()[:16]


def describe(sections: Sequence[Section]) -> bytes:
    return zlib.compress(pack_object(sections), 9)


def encode(header: Header, arrays: Iterable[memoryview]) -> bytes:
    head = pack_object(header)
    parts: list[bytes | memoryview] = [PREFIX.pack(FORMAT_VERSION, len(head)), head, *arrays]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join((CHECKSUM.pack(checksum), *parts))


def unwrap(snapshot: bytes) -> Envelope:
    body = memoryview(snapshot)[CHECKSUM.size :]
    if len(body) < PREFIX.size or CHECKSUM.unpack_from(snapshot)[0] != zlib.crc32(body):
        raise CorruptSnapshotError("its checksum is wrong")
    version, length = PREFIX.unpack_from(body)
    if version > FORMAT_VERSION:
        raise StopError(
            f"the state topic holds snapshots of format {version}, and this release reads up to "
            f"{FORMAT_VERSION}; run the newer release, or use another group to start afresh"
        )
    return Envelope(version, body[PREFIX.size :][:length], body[PREFIX.size + length :])


def unpack_object(data: bytes | memoryview | msgspec.Raw, kind: Any) -> Any:
    try:
        return _decoder(kind).decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise CorruptSnapshotError("its header cannot be read") from None


@lru_cache(maxsize=64)
def read_description(description: bytes) -> tuple[Section, ...]:
    try:
        packed = zlib.decompress(description)
    except zlib.error:
        raise CorruptSnapshotError("its description cannot be read") from None
    sections: tuple[Section, ...] = unpack_object(packed, tuple[Section, ...])
    return sections


@lru_cache(maxsize=64)
def record_type(sections: tuple[Section, ...]) -> np.dtype[np.void]:
    """The arrays of one snapshot as a record, with a field for each section."""
    try:
        record = np.dtype([(section.name, list(section.columns)) for section in sections])
    except (TypeError, ValueError, SyntaxError):
        record = None
    if record is None or record.hasobject or not record.itemsize:
        raise CorruptSnapshotError("its description cannot be read")
    return record


def read_arrays(sections: tuple[Section, ...], arrays: Iterable[memoryview]) -> dict[str, Arrays]:
    """By section: the columns of several snapshots that have the same description."""
    records = np.frombuffer(b"".join(arrays), record_type(sections))
    return {
        section.name: {name: records[section.name][name] for name, _, _ in section.columns}
        for section in sections
    }


@lru_cache(maxsize=64)
def _decoder(kind: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(kind)
