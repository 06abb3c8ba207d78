"""Records that name their schema in a registry, as Confluent's serializers frame them.

A frame is a zero byte and a schema's id, or a one and its GUID. It stands before the datum or in
a header. The datum is turned into JSON, so that all that is known of JSON applies to it.
"""

import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar, Literal

from swcpd_stream.errors import DeadLetterError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.formats.base import Format, Inner, Schema, SchemaLookup, Unread
from swcpd_stream.readings.payload_settings import PayloadSettings

VALUE_HEADER, KEY_HEADER = "__value_schema_id", "__key_schema_id"
FRAME_BYTES = {b"\0": 5, b"\1": 17}  # By the first byte.

_NESTED = (b"{", b"[", b'"{', b'"[')
_SCHEMA_CHARACTERS = 4_000_000
_KEY_BYTES = 16 * 2**20
_LONGEST_VARINT = 10

# From a datum of one schema to its JSON. Raises DeadLetterError if it cannot be read.
Transcoder = Callable[[bytes], bytes]


class Framed(Format):
    """A format whose schemas a registry keeps."""

    kinds: ClassVar[tuple[str, ...]]  # The registry's words for it.

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        super().__init__(settings, schemas)
        # By frame. False for a schema of another format.
        self._transcoders: Cache[bytes, Transcoder | DeadLetterError | Literal[False]]
        self._transcoders = Cache(_SCHEMA_CHARACTERS)
        self._keys: Cache[bytes, bytes] = Cache(_KEY_BYTES)

    def compile(self, schema: Schema, label: str) -> Transcoder:
        """Raises DeadLetterError for a schema that cannot be used, which `label` names."""
        raise NotImplementedError

    def claims(self, unread: Unread) -> list[int]:
        if self.schemas is None:
            return []
        header, framed = unread.records.header, set(unread.starting_with(b"\0\1").tolist())
        rows = (row for row in unread.rows() if row not in unread.opened_by)
        return [row for row in rows if row in framed or header(row, VALUE_HEADER)]

    def decode(self, value: bytes, records: Records, row: int) -> Inner | None:
        header = records.header(row, VALUE_HEADER)
        text = self._transcoded(header + value if header and _frame_size(header) else value)
        return None if text is None else as_inner(text)

    def with_plain_keys(self, records: Records) -> Records:
        """The records, with its own keys as JSON, whatever format their values have."""

        def key(record: int) -> bytes | None:
            given, header = records.key(record), records.header(record, KEY_HEADER)
            framed = (header or b"") + (given or b"")
            return self._plain_key(framed) or given if _frame_size(framed) else given

        return replace(records, key=key)

    def _plain_key(self, framed: bytes) -> bytes:
        """Nothing if it only looks framed, as a binary number may."""
        if (text := self._keys.get(framed)) is None:
            try:
                text = self._transcoded(framed) or b""
            except DeadLetterError:
                text = b""
            self._keys.keep(framed, text, len(framed) + len(text) + 100)
        return text

    def _transcoded(self, framed: bytes) -> bytes | None:
        if self.schemas is None or not (size := _frame_size(framed)):
            return None
        frame = framed[:size]
        if (known := self._transcoders.get(frame)) is None:
            name = str(uuid.UUID(bytes=frame[1:])) if frame[0] else int.from_bytes(frame[1:])
            schema = self.schemas(name)
            try:
                known = schema.kind in self.kinds and self.compile(schema, f"schema {name}")
            except DeadLetterError as error:
                known = error
            characters = len(schema.text) + sum(map(len, schema.references.values()))
            self._transcoders.keep(frame, known, characters)
        if isinstance(known, DeadLetterError):
            raise known.with_traceback(None)
        return known(framed[size:]) if known else None


def as_inner(text: bytes) -> Inner:
    """A schema may describe one bare value."""
    return Inner(text if text.startswith(_NESTED) else b'{"value":%b}' % text)


def bytes_as_text(value: bytes) -> str:
    r"""JSON that a bridge has passed on is read. Other bytes can only name something.

    >>> bytes_as_text(b'{"temp": 70}'), bytes_as_text(b"12")
    ('{"temp": 70}', '0x3132')
    """
    if value.startswith((b"{", b"[")) and b'"' in value:
        try:
            return value.decode()
        except UnicodeDecodeError:
            pass
    return "0x" + value.hex()


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    r"""A number that stands before a Protobuf message, and where it ends. Raises ValueError.

    >>> read_varint(b"\xac\x02rest", 0)
    (300, 2)
    """
    number = 0
    for place, byte in enumerate(data[at : at + _LONGEST_VARINT]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            return number, at + place + 1
    raise ValueError("the number does not end")


def _frame_size(framed: bytes) -> int:
    size = FRAME_BYTES.get(framed[:1], 0)
    return size if len(framed) >= size else 0
