"""Protobuf's descriptors, and the messages that they describe as JSON."""

import importlib
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from google.protobuf import json_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.unknown_fields import UnknownFieldSet

from swcpd_stream.errors import DeadLetterError, FixSettingsError
from swcpd_stream.readings.documents import MAX_VALUES
from swcpd_stream.readings.formats.connect import decimal
from swcpd_stream.readings.formats.framing import bytes_as_text
from swcpd_stream.text import nearest

Descriptor = Any  # Of a message, a field or a file. The classes differ between the back ends.

_GOOGLES = re.compile(r"google/(?:protobuf|type)/\w+\.proto")
_BAD_SCHEMA = (DecodeError, TypeError, ValueError, KeyError, RecursionError)
_COMPILE = "protoc --include_imports -o FILE YOUR.proto"
_DATES = {
    "google.type.Date": "{0.year:04}-{0.month:02}-{0.day:02}",
    "google.type.TimeOfDay": "{0.hours:02}:{0.minutes:02}:{0.seconds:02}.{0.nanos:09}",
}
_encode = msgspec.json.Encoder().encode


def find_in_set(path: Path, name: str | None) -> Descriptor:
    """The message of that full name, or the only one whose name ends so."""
    try:
        files = {file.name: file for file in FileDescriptorSet.FromString(path.read_bytes()).file}
        pool = _Pool(files)
        built = [pool.add(file) for file in files]
    except OSError as error:
        raise FixSettingsError(f"cannot read descriptor_set, {path}: {error.strerror}") from None
    except _BAD_SCHEMA as error:
        raise FixSettingsError(
            f"{path} is no whole descriptor set ({str(error)[:100]}); make one with {_COMPILE}"
        ) from None
    if not (messages := {m.full_name: m for file in built for m in _messages_in(file)}):
        raise FixSettingsError(f"{path} describes no message; make it with {_COMPILE}")
    if name is None:
        fitting = [message.full_name for message in built[-1].message_types_by_name.values()]
    elif (name := name.removeprefix(".")) in messages:
        fitting = [name]
    elif not (fitting := [full for full in messages if full.endswith("." + name)]):
        closest = nearest(name, messages)
        raise FixSettingsError(f"{path} has no message {name!r}; the nearest is {closest}")
    if len(fitting) != 1:
        choices = ", ".join((fitting or list(messages))[:20])
        raise FixSettingsError(f"set message to the one that the records hold: {choices}")
    return messages[fitting[0]]


def _messages_in(file: Descriptor) -> list[Descriptor]:
    found = list(file.message_types_by_name.values())
    for message in found:
        found.extend(message.nested_types)
    return found


def build_file(own: bytes, imports: Mapping[str, bytes], label: str) -> Descriptor:
    """A registry's schema, from its descriptor and those of its imports by their names."""
    try:
        files = {name: FileDescriptorProto.FromString(data) for name, data in imports.items()}
        return _Pool({**files, label: FileDescriptorProto.FromString(own)}).add(label)
    except _BAD_SCHEMA as error:
        raise DeadLetterError(
            "unreadable", f"{label} is no usable Protobuf schema: {str(error)[:100]}"
        ) from None


def message_at(file: Descriptor, indexes: Sequence[int], label: str) -> Descriptor:
    messages = list(FileDescriptorProto.FromString(file.serialized_pb).message_type)
    names = [file.package] if file.package else []
    for index in indexes:
        # Some serializers do not count the message that the compiler makes for a map's entries.
        if index < len(messages) and messages[index].options.map_entry:
            messages = [message for message in messages if not message.options.map_entry]
        if index >= len(messages):
            raise DeadLetterError("unreadable", f"{label} has no message {list(indexes)}")
        names.append(messages[index].name)
        messages = list(messages[index].nested_type)
    return file.pool.FindMessageTypeByName(".".join(names))


class _Pool:
    """Builds files after their imports, and supplies those that registries take for granted."""

    def __init__(self, files: Mapping[str, FileDescriptorProto]) -> None:
        self._files, self._pool = files, DescriptorPool()
        self._built: dict[str, Descriptor] = {}

    def add(self, name: str) -> Descriptor:
        if name not in self._built:
            file = self._files[name] if name in self._files else _well_known(name)
            file.name = name
            for imported in file.dependency:
                self.add(imported)
            self._built[name] = self._pool.AddSerializedFile(file.SerializeToString())
        return self._built[name]


def _well_known(name: str) -> FileDescriptorProto:
    if _GOOGLES.fullmatch(name):
        try:
            module = importlib.import_module(name.removesuffix(".proto").replace("/", ".") + "_pb2")
            return FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
        except ImportError:
            pass
    elif name == "confluent/type/decimal.proto":
        file = FileDescriptorProto(package="confluent.type", syntax="proto3")
        fields = file.message_type.add(name="Decimal").field
        fields.add(name="value", number=1, type="TYPE_BYTES", label="LABEL_OPTIONAL")
        fields.add(name="scale", number=3, type="TYPE_INT32", label="LABEL_OPTIONAL")
        return file
    elif name == "confluent/types/decimal.proto":  # Its earlier place.
        return FileDescriptorProto(
            dependency=["confluent/type/decimal.proto"], public_dependency=[0]
        )
    elif name == "confluent/meta.proto":  # Only options, which say nothing about the bytes.
        return FileDescriptorProto()
    raise ValueError(f"the import {name} is missing")


class MessageReader:
    """A `Transcoder`. Protobuf's own JSON has base64 and long integers as text, and lacks zeros."""

    def __init__(self, descriptor: Descriptor) -> None:
        self._name, self._parse = descriptor.full_name, GetMessageClass(descriptor).FromString
        self._converter, self._room = cache(self._make_converter), MAX_VALUES

    def __call__(self, datum: bytes) -> bytes:
        self._room = MAX_VALUES
        try:
            message = self._parse(datum)
            # Any bytes of another type would otherwise pass for a message of zeros.
            if len(UnknownFieldSet(message)) and not message.ListFields():
                raise DecodeError
            return _encode(self._value(message))
        except (DecodeError, ValueError, TypeError, RecursionError, json_format.Error):
            problem = f"the record is no Protobuf {self._name[:200]}"
            raise DeadLetterError("unreadable", problem) from None

    def _value(self, message: Any) -> Any:
        return self._converter(message.DESCRIPTOR)(message)

    def _make_converter(self, descriptor: Descriptor) -> Callable[[Any], Any]:
        name, fields = descriptor.full_name, descriptor.fields
        if name in _DATES:
            return _DATES[name].format
        # Connect's converter declares Debezium's decimal inside each schema that uses it.
        if name == "confluent.type.Decimal" or descriptor.name == "VariableScaleDecimal":
            return lambda message: decimal(message.value, message.scale)
        if name == "google.protobuf.Any":  # What it holds is not described.
            return lambda message: message.type_url
        if descriptor.file.name == "google/protobuf/wrappers.proto":
            convert = self._field_converter(fields[0])
            return lambda message: convert(message.value) if convert else message.value
        if name.startswith("google.protobuf."):
            return json_format.MessageToDict
        names = [one.name for one in fields]
        optional = {one.name for one in fields if one.has_presence}
        converters = {one.name: to for one in fields if (to := self._field_converter(one))}
        is_extended = bool(descriptor.extension_ranges)

        def as_object(message: Any) -> dict[str, Any]:
            self._room -= len(names) + 1  # Two bytes make a message, and each field is a value.
            if self._room < 0:
                raise DeadLetterError("record_too_large", "the record holds too many fields")
            held = {
                n: getattr(message, n) for n in names if n not in optional or message.HasField(n)
            }
            for field, value in message.ListFields() if is_extended else ():
                if field.is_extension:
                    to = self._field_converter(field)
                    held[f"[{field.full_name}]"] = to(value) if to else value
            return held | {n: to(held[n]) for n, to in converters.items() if n in held}

        return as_object

    def _field_converter(self, field: Descriptor) -> Callable[[Any], Any] | None:
        """None where Python's value will do."""
        convert: Callable[[Any], Any] | None = self._value if field.message_type else None
        if field.message_type and field.message_type.GetOptions().map_entry:
            inner = self._field_converter(field.message_type.fields_by_name["value"])
            return lambda held: {
                str(key).lower() if type(key) is bool else key: inner(one) if inner else one
                for key, one in sorted(held.items())
            }
        if field.enum_type:  # One that the schema does not name is missing.
            convert = {one.number: one.name for one in reversed(field.enum_type.values)}.get
        elif field.type == field.TYPE_BYTES:
            convert = bytes_as_text
        elif field.type == field.TYPE_FLOAT:
            convert = _by_its_digits
        if not field.is_repeated:
            return convert
        return (lambda held: list(map(convert, held))) if convert else list


def _by_its_digits(single: float) -> float:
    """So that 70.1 stays 70.1."""
    return float(str(np.float32(single)))
