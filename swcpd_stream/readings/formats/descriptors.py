"""Protobuf's descriptors, and the messages that they describe as JSON."""

import base64
import importlib
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
from google.protobuf import json_format
from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto, FileDescriptorSet
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError
from google.protobuf.message_factory import GetMessageClass
from google.protobuf.unknown_fields import UnknownFieldSet

from swcpd_stream.errors import DeadLetterError, FixSettingsError
from swcpd_stream.readings.documents import MAX_VALUES
from swcpd_stream.readings.formats.connect import decimal
from swcpd_stream.readings.formats.framing import Transcoder, bytes_as_text
from swcpd_stream.text import nearest

Descriptor = Any  # Of a message, a field or a file. The classes differ between the back ends.

_GOOGLES = re.compile(r"google/(?:protobuf|type)/\w+\.proto")
_BAD_SCHEMA = (DecodeError, TypeError, ValueError, KeyError, RecursionError)
_COMPILE = "protoc --include_imports -o FILE YOUR.proto"
_LONGS = (FieldDescriptor.CPPTYPE_INT64, FieldDescriptor.CPPTYPE_UINT64)
_NOT_AS_THEY_ARE = (*_LONGS, FieldDescriptor.CPPTYPE_ENUM, FieldDescriptor.CPPTYPE_MESSAGE)
_DATES = {
    "google.type.Date": "{year:04}-{month:02}-{day:02}",
    "google.type.TimeOfDay": "{hours:02}:{minutes:02}:{seconds:02}.{nanos:09}",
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
            _any_as_bytes(file.message_type)
            for imported in file.dependency:
                self.add(imported)
            self._built[name] = self._pool.AddSerializedFile(file.SerializeToString())
        return self._built[name]


def _any_as_bytes(messages: Any) -> None:
    """What an `Any` holds is not described, and so could not be converted."""
    for message in messages:
        _any_as_bytes(message.nested_type)
        for field in message.field:
            if field.type_name.endswith("google.protobuf.Any"):
                field.ClearField("type_name")
                field.type = FieldDescriptor.TYPE_BYTES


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


def transcoder(descriptor: Descriptor) -> Transcoder:
    parse, types = GetMessageClass(descriptor).FromString, _types_under(descriptor)
    misread = {one.full_name: list(filter(_may_be_misread, one.fields)) for one in types}
    widest = max(len(one.fields) for one in types)

    def transcode(datum: bytes) -> bytes:
        try:
            message = parse(datum)
            # Any bytes of another type would otherwise pass for a message of zeros.
            if len(UnknownFieldSet(message)) and not message.ListFields():
                raise DecodeError
            if len(datum) * widest > MAX_VALUES:
                _check_size(message)
            tree = json_format.MessageToDict(
                message,
                always_print_fields_with_no_presence=True,  # A zero is a reading.
                preserving_proto_field_name=True,
            )
            return _encode(_mended(tree, descriptor, misread))
        except (DecodeError, ValueError, TypeError, RecursionError, json_format.Error):
            name = descriptor.full_name[:200]
            raise DeadLetterError("unreadable", f"the record is no Protobuf {name}") from None

    return transcode


def _types_under(descriptor: Descriptor) -> list[Descriptor]:
    types = [descriptor]
    for one in types:
        types += {field.message_type for field in one.fields} - {None, *types}
    return types


def _check_size(message: Any) -> None:
    """Two bytes make a nested message, and each of its fields is then a value."""
    waiting, values = [message], 0
    for one in waiting:
        for field, held in one.ListFields():
            if inner := field.message_type:
                values += (len(held) if field.is_repeated else 1) * (len(inner.fields) + 1)
                if values > MAX_VALUES:
                    raise DeadLetterError("record_too_large", "the record holds too many fields")
                if inner.GetOptions().map_entry:
                    waiting += held.values() if inner.fields_by_name["value"].message_type else ()
                else:
                    waiting += held if field.is_repeated else [held]


def _may_be_misread(field: Descriptor) -> bool:
    return field.type == field.TYPE_BYTES or field.cpp_type in _NOT_AS_THEY_ARE


def _mended(tree: Any, descriptor: Descriptor, misread: Mapping[str, list[Descriptor]]) -> Any:
    """With our values where Protobuf's JSON has base64, long integers as text, or parts."""
    if descriptor.full_name.startswith("google.protobuf."):
        wrapped = descriptor.fields_by_name.get("value")
        return _mended_value(tree, wrapped, misread) if wrapped else tree
    if convert := _as_one_value(descriptor):
        return convert(defaultdict(int, tree))
    for field in misread[descriptor.full_name]:
        if (held := tree.get(field.name)) is None:
            continue
        if not field.is_repeated:
            tree[field.name] = _mended_value(held, field, misread)
        elif type(held) is list:
            tree[field.name] = [_mended_value(one, field, misread) for one in held]
        else:
            inner = field.message_type.fields_by_name["value"]
            tree[field.name] = {k: _mended_value(one, inner, misread) for k, one in held.items()}
    return tree


def _mended_value(value: Any, field: Descriptor, misread: Mapping[str, list[Descriptor]]) -> Any:
    if field.cpp_type in _LONGS:
        return int(value)
    if field.type == field.TYPE_BYTES:
        return bytes_as_text(base64.b64decode(value))
    if field.enum_type and type(value) is int:  # One that the schema does not name.
        return None
    return _mended(value, field.message_type, misread) if field.message_type else value


def _as_one_value(descriptor: Descriptor) -> Callable[[Mapping[str, Any]], Any] | None:
    # Connect's converter declares Debezium's decimal inside each schema that uses it.
    if (
        descriptor.full_name == "confluent.type.Decimal"
        or descriptor.name == "VariableScaleDecimal"
    ):
        return lambda parts: decimal(base64.b64decode(parts["value"] or ""), parts["scale"])
    spelling = _DATES.get(descriptor.full_name)
    return spelling.format_map if spelling else None
