"""Variants of the protobuf schema, each of which reads the same bytes more cheaply."""

from collections.abc import Callable, Container
from typing import Any

from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import EDITION_2023, FieldDescriptorProto, FileDescriptorProto

from gateway.proto import telemetry_pb2 as pb

FieldName = tuple[str, str]
"""The name of a message type, and that of one of its fields."""


def message_class(schema: FileDescriptor, name: str) -> Any:  # noqa: ANN401
    """Return the class of one of a schema's messages."""
    return message_factory.GetMessageClass(schema.message_types_by_name[name])


def shallow() -> FileDescriptor:
    """Return the schema in which every nested message is left as bytes."""
    file = _copy(lambda _: True)
    for field in (field for message in file.message_type for field in message.field):
        if field.type == field.TYPE_MESSAGE:
            _read_as_bytes(field)
    return _build(file)


def merging() -> FileDescriptor:
    """Return the schema in which a request's events merge into one, which has all their fields."""
    file = _copy(lambda _: True)
    for message in file.message_type:
        message.ClearField("oneof_decl")
        for field in message.field:
            field.label = field.LABEL_OPTIONAL
            field.ClearField("oneof_index")
    return _build(file)


def narrow(in_use: Container[FieldName], *, for_ptars: bool) -> FileDescriptor:
    """Return the schema whose events have only the fields in use."""
    file = _copy(lambda name: name[0] == "PublishRequest" or name in in_use)
    if for_ptars:  # It knows no editions, and cannot make a column of a message without fields.
        file.syntax = "proto2"
        file.ClearField("edition")
        empty = {f".{file.package}.{m.name}" for m in file.message_type if not m.field}
        for field in (field for message in file.message_type for field in message.field):
            if field.type_name in empty:
                _read_as_bytes(field)
    return _build(file)


def _copy(is_kept: Callable[[FieldName], bool]) -> FileDescriptorProto:
    """Return the schema's messages in edition 2023, where an optional field needs no oneof.

    The map of tags becomes a list of serialised entries, which is much quicker to read.
    """
    original = FileDescriptorProto.FromString(pb.DESCRIPTOR.serialized_pb)
    file = FileDescriptorProto(
        name=original.name, package=original.package, syntax="editions", edition=EDITION_2023
    )
    for message in original.message_type:
        copy = file.message_type.add(name=message.name)
        for field in message.field:
            if field.proto3_optional:
                field.ClearField("proto3_optional")
                field.ClearField("oneof_index")
            if field.type_name.endswith(".TagsEntry"):
                _read_as_bytes(field)
            if is_kept((message.name, field.name)):
                copy.field.append(field)
        if any(field.HasField("oneof_index") for field in copy.field):
            copy.oneof_decl.append(message.oneof_decl[0])  # No message has a second.
    return file


def _read_as_bytes(field: FieldDescriptorProto) -> None:
    field.type = field.TYPE_BYTES
    field.ClearField("type_name")


def _build(file: FileDescriptorProto) -> FileDescriptor:
    pool = descriptor_pool.DescriptorPool()
    schema: FileDescriptor = pool.AddSerializedFile(file.SerializeToString())
    return schema
