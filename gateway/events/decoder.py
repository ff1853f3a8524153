"""Protobuf bytes to an EventBatch, without a Python object for each field.

Protobuf's own parser checks the bytes and writes them out afresh, since ptars can crash on malformed
input. ptars then fills the columns. Both know only the fields that senders have used so far: with the
whole schema, they would go through more than a hundred for every event.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ptars
import pyarrow as pa
import pyarrow.compute as pc
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

from gateway.errors import BadRequestError
from gateway.events import wire_schemas
from gateway.events.batch import ARROW_TYPE, TYPE_CODE, Column, EventBatch, present
from gateway.events.classes import GolemEvent
from gateway.events.protobuf import from_message
from gateway.events.schema import ONEOF_NAME
from gateway.events.tag_columns import from_entries
from gateway.events.types import Unreadable
from gateway.proto import telemetry_pb2 as pb

_LENGTH_DELIMITED = 2
_MAX_INSPECTED_BYTES = 4096
_FIRST_PAYLOAD_NUMBER = pb.GolemEvent.INFERENCE_START_FIELD_NUMBER
_FIRST_FIELDS = {("GolemEvent", "event_id")}
_FORGET_EVERY = 2000  # batches; or one event with every field would slow all others for ever
_PAYLOAD_CODES = {name: TYPE_CODE[cls] for cls, name in ONEOF_NAME.items()}
_SHALLOW = wire_schemas.shallow()
_SHALLOW_REQUEST = wire_schemas.message_class(_SHALLOW, "PublishRequest")
_SHALLOW_RESPONSE = wire_schemas.message_class(_SHALLOW, "SubscribeResponse")
_MERGING_REQUEST = wire_schemas.message_class(wire_schemas.merging(), "PublishRequest")


@dataclass(slots=True)
class EncodedEvents:
    """A serialised PublishRequest, which the pipeline decodes together with others."""

    request: bytes
    size: int
    from_instrumentation: bool

    def __len__(self) -> int:
        return self.size

    def in_parts(self, size: int) -> list["EncodedEvents"]:
        """Return requests of at most `size` events each, in order."""
        events = _split(self.request)
        parts = (
            _SHALLOW_REQUEST(events=events[at : at + size]) for at in range(0, self.size, size)
        )
        return [replace(self, request=p.SerializeToString(), size=len(p.events)) for p in parts]


def count_events(request: bytes) -> EncodedEvents:
    """Count the events of a serialised PublishRequest without decoding them.

    Raises BadRequestError if the bytes are not such a message.
    """
    try:
        shallow = _SHALLOW_REQUEST.FromString(request)
        return EncodedEvents(request, len(shallow.events), shallow.from_instrumentation)
    except DecodeError:
        raise BadRequestError("the request is not a valid PublishRequest message") from None


def to_batch_response(messages: Sequence[bytes]) -> bytes:
    """Return a serialised SubscribeResponse whose batch is these, without decoding them."""
    return bytes(_SHALLOW_RESPONSE(batch=messages).SerializeToString())


def _split(request: bytes) -> Sequence[bytes]:
    return _SHALLOW_REQUEST.FromString(request).events  # type: ignore[no-any-return]


class BatchDecoder:
    """A decoder that turns serialised PublishRequests into columns. One thread may use it."""

    def __init__(self) -> None:
        self._decoded = 0
        self._know(_FIRST_FIELDS)

    def decode(self, requests: Sequence[bytes]) -> EventBatch:
        """Decode the requests into one batch, in which a malformed event is an Unreadable row."""
        self._decoded += 1
        if self._decoded % _FORGET_EVERY == 0:
            self._know(_FIRST_FIELDS)
        joined = b"".join(requests)  # In protobuf, this concatenates their lists of events.
        try:
            checked = self._rewritten(joined)
            if len(checked) != len(joined):  # Something was dropped, which may be a new field.
                used = _fields_in(_MERGING_REQUEST.FromString(joined).events)
                if not used <= self._in_use:
                    self._know(self._in_use | used)
                    checked = self._rewritten(joined)
            batch = _to_batch(self._handler.list_to_record_batch([checked]).column("events").values)
        except DecodeError:
            return EventBatch.from_events([_decode_one(message) for message in _split(joined)])
        return _explain_bare_events(batch, joined)

    def _know(self, fields: set[wire_schemas.FieldName]) -> None:
        self._in_use = fields
        schema = wire_schemas.narrow(fields, for_ptars=False)
        self._request = wire_schemas.message_class(schema, "PublishRequest")
        schema = wire_schemas.narrow(fields, for_ptars=True)
        request = schema.message_types_by_name["PublishRequest"]
        self._handler = ptars.HandlerPool([schema]).get_for_message(request)

    def _rewritten(self, request: bytes) -> bytes:
        """Return the request's known fields in their shortest form, which is never longer."""
        message = self._request.FromString(request)
        message.DiscardUnknownFields()
        return message.SerializeToString()  # type: ignore[no-any-return]


def _fields_in(message: Any) -> set[wire_schemas.FieldName]:  # noqa: ANN401
    names = set()
    for field, value in message.ListFields():
        names.add((message.DESCRIPTOR.name, field.name))
        if field.message_type:
            names |= _fields_in(value)
    return names


def _to_batch(events: pa.StructArray) -> EventBatch:
    """Return the events with each payload's fields beside those of the envelope."""
    types = np.full(len(events), TYPE_CODE[Unreadable], np.uint8)
    columns = _filled_columns(events)
    if "tags" in columns:
        columns |= from_entries(columns.pop("tags"))
    for name in [name for name in columns if name in _PAYLOAD_CODES]:
        payloads = columns.pop(name)
        types[present(payloads)] = _PAYLOAD_CODES[name]
        if isinstance(payloads, pa.StructArray):
            for field, column in _filled_columns(payloads).items():
                columns[field] = pc.coalesce(columns[field], column) if field in columns else column
    return EventBatch(types, columns)


def _explain_bare_events(batch: EventBatch, request: bytes) -> EventBatch:
    """Decode again, one by one, the events that have no known payload.

    Such an event is either of a newer type, and becomes an OtherEvent, or has no payload at all,
    and stays Unreadable with a reason.
    """
    bare = np.flatnonzero(batch.is_type(Unreadable)).tolist()
    if not bare:
        return batch
    messages, types = _split(request), batch.types.copy()
    problems: list[str | None] = [None] * len(batch)
    for row in bare:
        event = _decode_one(messages[row])
        types[row], problems[row] = TYPE_CODE[type(event)], getattr(event, "problem", None)
    return EventBatch(types, {**batch.columns, "problem": pa.array(problems, pa.string())})


def _filled_columns(messages: pa.StructArray) -> dict[str, Column]:
    rows = len(messages)
    pairs = zip(messages.type.names, map(_null_if_empty, messages.flatten()), strict=True)
    return {name: column for name, column in pairs if column.null_count < rows}


def _null_if_empty(column: Column) -> Column:
    """Return the column without empty lists of texts, which in protobuf stand for absent ones."""
    if not isinstance(column, pa.ListArray) or column.type.value_type != pa.string():
        return column
    lists = pc.if_else(pc.equal(pc.list_value_length(column), 0), None, column)
    return lists.cast(ARROW_TYPE[list])


def _decode_one(data: bytes) -> GolemEvent:
    try:
        message = pb.GolemEvent.FromString(data)
    except DecodeError:
        return Unreadable(problem="not a valid GolemEvent message, or a string is not UTF-8")
    if len(data) > _MAX_INSPECTED_BYTES:  # it may have millions of unknown fields
        return from_message(message)
    # A payload from a newer schema shows as an unknown field.
    if message.HasField("payload") or any(
        field.wire_type == _LENGTH_DELIMITED and field.field_number >= _FIRST_PAYLOAD_NUMBER
        for field in UnknownFieldSet(message)  # type: ignore[attr-defined]
    ):
        return from_message(message)
    return Unreadable(problem="type is missing: set one member of the payload oneof")
