"""Protobuf messages, described by a registry or by a descriptor set."""

import base64
from functools import cache
from pathlib import Path

from swcpd_stream.errors import DeadLetterError, FixSettingsError
from swcpd_stream.readings.batch import Records
from swcpd_stream.readings.formats.base import Inner, Schema, SchemaLookup, Unread
from swcpd_stream.readings.formats.framing import (
    FRAME_BYTES,
    Framed,
    Transcoder,
    as_inner,
    read_varint,
)
from swcpd_stream.readings.payload_settings import PayloadSettings

_MOST_INDEXES = 100


class Protobuf(Framed):
    name, kinds = "protobuf", ("PROTOBUF",)
    title = "Protobuf"

    def __init__(self, settings: PayloadSettings, schemas: SchemaLookup | None) -> None:
        super().__init__(settings, schemas)
        self._given: Transcoder | None = None
        if settings.descriptor_set:
            from swcpd_stream.readings.formats.descriptors import MessageReader, find_in_set

            self._given = MessageReader(
                find_in_set(Path(settings.descriptor_set), settings.message)
            )
        elif settings.message:
            raise FixSettingsError("message names a message of descriptor_set, which is not set")
        elif settings.format == self.name and schemas is None:
            raise FixSettingsError(
                'format is "protobuf", which needs schema_registry or descriptor_set'
            )

    def claims(self, unread: Unread) -> list[int]:
        if not self._given:
            return super().claims(unread)
        # No message starts as JSON does, so the two can share a topic.
        others = {*unread.starting_with(b"{[").tolist(), *unread.opened_by}
        return [row for row in unread.rows() if row not in others]

    def decode(self, value: bytes, records: Records, row: int) -> Inner | None:
        inner = super().decode(value, records, row)
        if inner or not self._given:
            return inner
        if value.startswith(b"\0"):  # A frame, and no registry to ask.
            value = _split_indexes(value[FRAME_BYTES[b"\0"] :])[1]
        return as_inner(self._given(value))

    def compile(self, schema: Schema, label: str) -> Transcoder:
        from swcpd_stream.readings.formats.descriptors import MessageReader, build_file, message_at

        try:
            files = {n: base64.b64decode(t, validate=True) for n, t in schema.references.items()}
            own = base64.b64decode(schema.text, validate=True)
        except ValueError:
            if given := self._given:
                return lambda datum: given(_split_indexes(datum)[1])
            raise FixSettingsError(
                f"the registry gives {label} only as .proto text; compile it with "
                "protoc --include_imports -o FILE, and set descriptor_set and message"
            ) from None
        file = build_file(own, files, label)
        of_message = cache(lambda indexes: MessageReader(message_at(file, indexes, label)))

        def transcode(datum: bytes) -> bytes:
            indexes, message = _split_indexes(datum)
            return of_message(indexes)(message)

        return transcode


def _split_indexes(datum: bytes) -> tuple[tuple[int, ...], bytes]:
    r"""Which message of its schema a datum is: an index for each level of nesting, after a count.

    >>> _split_indexes(b"\0rest"), _split_indexes(b"\4\2\0rest")
    (((0,), b'rest'), ((1, 0), b'rest'))
    """
    if datum.startswith(b"\0"):
        return (0,), datum[1:]
    numbers: list[int] = []
    at = 0
    try:
        while not numbers or len(numbers) <= numbers[0] <= _MOST_INDEXES:
            zigzag, at = read_varint(datum, at)
            numbers.append(zigzag >> 1 ^ -(zigzag & 1))
    except ValueError:
        numbers = [-1]
    if min(numbers) < 0 or not 0 < numbers[0] <= _MOST_INDEXES:
        raise DeadLetterError("unreadable", "the record does not say which Protobuf message it is")
    return tuple(numbers[1:]), datum[at:]
