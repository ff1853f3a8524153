"""Conversion of single events to and from protobuf messages, for senders and subscribers."""

from typing import Any

from msgspec.structs import asdict

from gateway.events.classes import GolemEvent, OtherEvent
from gateway.events.receipt import Receipt, Rejection, Stopped
from gateway.events.schema import ENVELOPE, ONEOF_NAME
from gateway.events.types import Lagged
from gateway.proto import telemetry_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["TelemetryService"].full_name
CURSOR_HEADER = "bardo-cursor"

_TYPE_BY_ONEOF = {name: cls for cls, name in ONEOF_NAME.items()}
_ENVELOPE = frozenset(ENVELOPE)


def to_message(event: GolemEvent) -> pb.GolemEvent:
    """Convert an event to its protobuf message, leaving absent fields unset."""
    payload: dict[str, Any] = {}
    envelope: dict[str, Any] = {ONEOF_NAME[type(event)]: payload}
    for name in event.__struct_fields__:
        value = getattr(event, name)
        if value is None:
            continue
        if name in _ENVELOPE:
            envelope[name] = value
        else:
            payload[name] = value
    return pb.GolemEvent(**envelope)


def from_message(message: pb.GolemEvent) -> GolemEvent:
    """Convert a protobuf message to an event. One with no known payload becomes an OtherEvent."""
    values = {field.name: value for field, value in message.ListFields()}
    if "tags" in values:
        values["tags"] = dict(sorted(message.tags.items()))
    oneof = message.WhichOneof("payload")
    if oneof is None:
        return OtherEvent(**values)
    payload: dict[str, Any] = {
        field.name: list(value) if field.is_repeated else value
        for field, value in values.pop(oneof).ListFields()
    }
    return _TYPE_BY_ONEOF[oneof](**values, **payload)


def to_subscribe_response(cursor: str, item: GolemEvent | Lagged) -> pb.SubscribeResponse:
    """Wrap an event or a Lagged notice, with its cursor, as a message for a subscriber."""
    if isinstance(item, Lagged):
        lagged = pb.Lagged(skipped=item.skipped, restarted=item.restarted)
        return pb.SubscribeResponse(cursor=cursor, lagged=lagged)
    return pb.SubscribeResponse(cursor=cursor, event=to_message(item))


def from_subscribe_response(response: pb.SubscribeResponse) -> GolemEvent | Lagged:
    """Return the event or the Lagged notice that a subscription message carries."""
    if response.HasField("lagged"):
        return Lagged(response.lagged.skipped, response.lagged.restarted)
    return from_message(response.event)


def to_publish_response(receipt: Receipt) -> pb.PublishResponse:
    """Convert a receipt to the protobuf reply to a PublishRequest."""
    return pb.PublishResponse(
        accepted=receipt.accepted,
        duplicates=receipt.duplicates,
        ignored=receipt.ignored,
        rejected=[pb.Rejection(index=r.index, reason=r.reason) for r in receipt.rejected],
        stopped=[pb.Stopped(**asdict(sender)) for sender in receipt.stopped],
    )


def from_publish_response(response: pb.PublishResponse) -> Receipt:
    """Convert the protobuf reply to a PublishRequest to a receipt."""
    rejected = [Rejection(r.index, r.reason) for r in response.rejected]
    stopped = tuple(Stopped(s.tenant_id, s.golem_id, s.reason) for s in response.stopped)
    return Receipt(response.accepted, response.duplicates, response.ignored, rejected, stopped)
