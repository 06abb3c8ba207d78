"""Records that name their schema in a registry, as Confluent's serializers frame them.

A frame is a zero byte and a schema's id, or a one and its GUID. It stands before the datum or in
a header. The datum is turned into JSON, so that all that is known of JSON applies to it.
"""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from importlib.util import find_spec
from itertools import compress, repeat
from typing import ClassVar, NamedTuple

from swcpd_stream.errors import DeadLetterError, FixSettingsError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.cache import Cache
from swcpd_stream.readings.formats.base import Format, Schema, SchemaLookup, Unread
from swcpd_stream.readings.payload_settings import PayloadSettings

VALUE_HEADER, KEY_HEADER = "__value_schema_id", "__key_schema_id"
FRAME_BYTES = {0: 5, 1: 17}  # By the first byte.
# In one record's JSON. A field that is absent takes no bytes, so a small record could grow hugely.
MOST_CHARACTERS = 2**25

_NESTED = (b"{", b"[", b'"{', b'"[')
_SCHEMA_CHARACTERS = 4_000_000
_KEY_BYTES = 16 * 2**20

# From data of one schema to their JSON. Raises DeadLetterError if any of them cannot be read.
Transcoder = Callable[[Sequence[bytes]], list[bytes]]


class Group(NamedTuple):
    """Records with the same frame. A datum is `lead`, then a record without its first bytes."""

    frame: bytes
    rows: list[int]
    skip: int
    lead: bytes = b""


class Framed(Format):
    """A format whose schemas a registry keeps."""

    by_the_batch = True
    kind: ClassVar[str]  # The registry's word for it.

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        super().__init__(settings, schemas)
        self.schemas = schemas
        self._transcoders: Cache[bytes, Transcoder | DeadLetterError] = Cache(_SCHEMA_CHARACTERS)
        self._keys: Cache[bytes, bytes] = Cache(_KEY_BYTES)

    def compile(self, schema: Schema, label: str) -> Transcoder:
        """Raises DeadLetterError for a schema that cannot be used, which `label` names."""
        raise NotImplementedError

    def take(self, unread: Unread) -> None:
        for group in self.framed(unread):
            try:
                if transcoder := self._transcoder(group.frame):
                    self.transcode(transcoder, group, unread)
            except DeadLetterError as error:
                for row in group.rows:
                    unread.refuse(row, error)

    def framed(self, unread: Unread) -> Iterator[Group]:
        """The records that are still framed."""
        in_header: set[int] = set()
        if self.schemas:
            rows = untouched(unread)
            headers = list(map(unread.records.header, rows, repeat(VALUE_HEADER)))
            for header, these in _grouped(compress(rows, headers), filter(None, headers)):
                if size := _frame_size(header):
                    in_header.update(these)
                    yield Group(header[:size], these, 0, header[size:])
        for first in b"\0\1" if self.schemas else b"\0":
            size, rows = FRAME_BYTES[first], unread.starting_with(bytes([first]))
            rows = [row for row in rows if row not in in_header] if in_header else rows
            frames = [unread.values[row][:size] for row in rows]
            yield from (Group(f, own, size) for f, own in _grouped(rows, frames) if len(f) == size)

    def transcode(self, transcoder: Transcoder, group: Group, unread: Unread) -> None:
        values, skip = unread.values, group.skip
        texts: dict[int, bytes] = {}

        def convert(rows: list[int]) -> None:
            data = [values[row][skip:] for row in rows]
            found = transcoder([group.lead + datum for datum in data] if group.lead else data)
            # A schema may describe one bare value.
            found = [t if t.startswith(_NESTED) else b'{"value":%b}' % t for t in found]
            texts.update(zip(rows, found, strict=True))

        unread.in_chunks(group.rows, convert)
        unread.rewrite(self.name, texts)

    def with_plain_keys(self, records: Records) -> Records:
        if self.schemas is None:
            return records

        def key(record: int) -> bytes | None:
            given, header = records.key(record), records.header(record, KEY_HEADER)
            if not (header or (given and given[0] in FRAME_BYTES)):
                return given
            framed = (header or b"") + (given or b"")
            return self._plain_key(framed) or given if _frame_size(framed) else given

        return replace(records, key=key)

    def _plain_key(self, framed: bytes) -> bytes:
        """The key as JSON. Nothing if it only looks framed, as a binary number may."""
        if (text := self._keys.get(framed)) is None:
            size = _frame_size(framed)
            try:
                transcoder = self._transcoder(framed[:size])
                [text] = transcoder([framed[size:]]) if transcoder else [b""]
            except DeadLetterError:
                text = b""
            self._keys.keep(framed, text, len(framed) + len(text) + 100)
        return text

    def _transcoder(self, frame: bytes) -> Transcoder | None:
        """None if the schema is another format's."""
        if self.schemas is None:
            raise DeadLetterError(
                "unreadable", "this may be Avro or Protobuf: set schema_registry to read it"
            )
        if (known := self._transcoders.get(frame)) is None:
            name = str(uuid.UUID(bytes=frame[1:])) if frame[0] else int.from_bytes(frame[1:])
            schema = self.schemas(name)
            if not self.reads(schema):
                return None
            try:
                known = self.compile(schema, f"schema {name}")
            except DeadLetterError as error:
                known = error
            size = len(schema.text) + sum(map(len, schema.references.values()))
            self._transcoders.keep(frame, known, size)
        if isinstance(known, DeadLetterError):
            raise known.with_traceback(None)
        return known

    def reads(self, schema: Schema) -> bool:
        return schema.kind == self.kind


def untouched(unread: Unread) -> list[int]:
    """The records that are as they came. An empty one counts, for it may be a message of zeros."""
    rewritten = unread.rewritten.tolist()
    rows = [row for row in unread.rows() if not rewritten[row]]
    if b"" in unread.values:
        rows += [row for row, value in enumerate(unread.values) if value == b""]
    return rows


def require_extra(module: str, extra: str, purpose: str) -> None:
    try:
        found = find_spec(module)
    except ImportError:
        found = None
    if found is None:
        raise FixSettingsError(f"{purpose} needs an extra: pip install 'swcpd-stream[{extra}]'")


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


def _frame_size(framed: bytes) -> int:
    size = FRAME_BYTES.get(framed[0], 0) if framed else 0
    return size if len(framed) >= size else 0


def _grouped(rows: Iterable[int], frames: Iterable[bytes]) -> Iterable[tuple[bytes, list[int]]]:
    groups: dict[bytes, list[int]] = defaultdict(list)
    for row, frame in zip(rows, frames, strict=True):
        groups[frame].append(row)
    return groups.items()
