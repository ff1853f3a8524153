"""The event classes, made from the proto file and its comments."""

import textwrap
from collections.abc import Iterator, Sequence

from google.protobuf.descriptor_pb2 import (
    DescriptorProto,
    FieldDescriptorProto,
    FileDescriptorProto,
)

HEAD = '''\
"""The event classes. `make generate` writes this file from the proto, so change that instead."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import msgspec

# Decoders enforce this width. The pipeline enforces each field's range, once for every source.
Int64 = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
'''
ENVELOPE = "GolemEvent"
HINTS = {
    FieldDescriptorProto.TYPE_STRING: "str",
    FieldDescriptorProto.TYPE_INT64: "Int64",
    FieldDescriptorProto.TYPE_DOUBLE: "float",
    FieldDescriptorProto.TYPE_BOOL: "bool",
}


def classes_module(proto: FileDescriptorProto) -> str:
    """Return a module with a class for the envelope, and a subclass for each payload."""
    comments = {tuple(at.path): at.leading_comments for at in proto.source_code_info.location}
    places = {message.name: place for place, message in enumerate(proto.message_type)}
    members = proto.message_type[places[ENVELOPE]].field
    payloads = [member.type_name.rpartition(".")[2] for member in members if _is_payload(member)]
    classes = []
    for name in (ENVELOPE, *payloads):
        message = proto.message_type[places[name]]
        path = (proto.MESSAGE_TYPE_FIELD_NUMBER, places[name])
        notes = [comments[*path, message.FIELD_FIELD_NUMBER, n] for n in range(len(message.field))]
        classes.append("\n".join(_class_lines(message, comments[path], notes)) + "\n")
    return "\n\n".join([HEAD, *classes])


def _class_lines(message: DescriptorProto, summary: str, notes: Sequence[str]) -> Iterator[str]:
    if message.name == ENVELOPE:
        options = "kw_only=True, frozen=True, omit_defaults=True, tag=True, gc=False"
        yield f"class {ENVELOPE}(msgspec.Struct, {options}):"
    else:
        yield f"class {message.name}({ENVELOPE}, kw_only=True, frozen=True):"
    fields = [(f, n) for f, n in zip(message.field, notes, strict=True) if not _is_payload(f)]
    yield from _wrapped(f'"""{summary.strip()}', 4, 4)
    if fields:
        yield "\n    Attributes:"
    for field, note in fields:
        yield from _wrapped(f"{field.name}: {note}", 8, 12)
    yield '    """' + ("\n" if fields else "")
    for field, _ in fields:
        yield f"    {field.name}: {_hint(field)} | None = None"


def _hint(field: FieldDescriptorProto) -> str:
    if field.type == field.TYPE_MESSAGE:  # the entries of a map
        return "Mapping[str, str]"
    hint = HINTS[field.type]
    return f"Sequence[{hint}]" if field.label == field.LABEL_REPEATED else hint


def _is_payload(field: FieldDescriptorProto) -> bool:
    return field.HasField("oneof_index") and not field.proto3_optional


def _wrapped(text: str, first: int, rest: int) -> list[str]:
    words = " ".join(text.split())
    return textwrap.wrap(words, 100, initial_indent=" " * first, subsequent_indent=" " * rest)
