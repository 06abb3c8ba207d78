"""The bytes of one device's snapshot.

    checksum  4 bytes, CRC-32 of all that follows
    version   2 bytes
    length    4 bytes, of the header
    header    MessagePack: fingerprint, features, and readings that are held or half joined
    arrays    the device's row of the monitor's table, then of its detector's tables

Numbers are little-endian. Every format must begin with this checksum and version, so that any
release can tell a newer snapshot from a corrupt one.
"""

import hashlib
import struct
import zlib

import msgspec

from swcpd_stream.errors import StopError
from swcpd_stream.monitor.devices import Joining
from swcpd_stream.monitor.stream import LooseReading
from swcpd_stream.settings.model import Profile

FORMAT_VERSION = 1
CHECKSUM = struct.Struct("<I")
PREFIX = struct.Struct("<HI")


class CorruptSnapshotError(Exception):
    """Start this one device afresh."""


class Header(msgspec.Struct, array_like=True):
    fingerprint: str
    features: tuple[str, ...]
    held: list[LooseReading]
    joining: Joining | None


_encode_header = msgspec.msgpack.Encoder().encode
_decode_header = msgspec.msgpack.Decoder(Header).decode


def encode(header: Header, *arrays: memoryview) -> bytes:
    head = _encode_header(header)
    parts: list[bytes | memoryview] = [PREFIX.pack(FORMAT_VERSION, len(head)), head, *arrays]
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join((CHECKSUM.pack(checksum), *parts))


def decode(snapshot: bytes) -> tuple[Header, memoryview]:
    body = memoryview(snapshot)[CHECKSUM.size :]
    if len(body) < PREFIX.size or CHECKSUM.unpack_from(snapshot)[0] != zlib.crc32(body):
        raise CorruptSnapshotError("its checksum is wrong")
    version, length = PREFIX.unpack_from(body)
    if version > FORMAT_VERSION:
        raise StopError(
            f"the state topic holds snapshots of format {version}, and this release reads up to "
            f"{FORMAT_VERSION}; run the newer release, or use another group to start afresh"
        )
    try:
        header = _decode_header(body[PREFIX.size : PREFIX.size + length])
    except msgspec.DecodeError:
        raise CorruptSnapshotError("its header cannot be read") from None
    return header, body[PREFIX.size + length :]


def fingerprint(profile: Profile) -> str:
    """Stands for the settings under which a device's history keeps its meaning.

    The budget, the minimum effect and the drift limit only judge it, so they are not here.
    """
    detector = profile.detector
    meaning = (
        detector.method,
        detector.window,
        detector.projections,
        float(detector.order),
        detector.seed,
        detector.lookback if detector.method == "paper" else None,
        profile.interval.total_seconds() if profile.interval else None,
        [(condition.path, condition.operator, condition.value) for condition in profile.when],
    )
    return hashlib.sha256(msgspec.json.encode(meaning)).hexdigest()[:16]
