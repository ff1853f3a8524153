"""Finds the faults of a few event objects, without the fixed cost of columns."""

from collections.abc import Sequence
from functools import cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from gateway.events import GolemEvent
from gateway.events.batch import EventBatch
from gateway.events.schema import FIELDS, KNOWN_TYPES
from gateway.events.timestamps import SECONDS_BELOW
from gateway.pipeline.times import with_times_in_millis
from gateway.pipeline.validate import MAX_AHEAD_MILLIS, MAX_TEXT_BYTES, Fault, find_faults

_SHORT_TEXT = Meta(max_length=MAX_TEXT_BYTES // 4)  # a character takes up to four bytes
_ASCII_TEXT = Meta(max_length=MAX_TEXT_BYTES, pattern=r"\A[\x00-\x7f]*\Z")
_encode = msgspec.msgpack.Encoder().encode


def faults_of(events: Sequence[GolemEvent], now_millis: int) -> dict[int, Fault]:
    """Return the faults of events as a sender made them, asking `find_faults` only if in doubt."""
    doubtful = [row for row, event in enumerate(events) if not is_plainly_valid(event, now_millis)]
    if not doubtful:
        return {}
    batch = with_times_in_millis(EventBatch.from_events([events[row] for row in doubtful]))
    faults = find_faults(batch, now_millis)
    return {doubtful[index]: fault for index, fault in faults.items()}


def is_plainly_valid(event: GolemEvent, now_millis: int) -> bool:
    """Return True only for a valid event. False proves nothing."""
    try:
        encoded = _encode(event)
    except (TypeError, ValueError, OverflowError):
        return False
    for decoder in _decoders().get(type(event), ()):
        try:
            decoder.decode(encoded)
        except msgspec.ValidationError:
            continue
        time = event.timestamp
        return time is None or SECONDS_BELOW <= time <= now_millis + MAX_AHEAD_MILLIS
    return False


@cache
def _decoders() -> dict[type, list[msgspec.msgpack.Decoder[Any]]]:
    """Return, for each type, decoders that refuse a value outside its field's limits."""
    decoders: dict[type, list[msgspec.msgpack.Decoder[Any]]] = {cls: [] for cls in KNOWN_TYPES}
    for cls in KNOWN_TYPES:
        for text in _SHORT_TEXT, _ASCII_TEXT:
            fields = [(name, _limited(name, text), None) for name in cls.__struct_fields__]
            limited = msgspec.defstruct(cls.__name__, fields, gc=False)
            decoders[cls].append(msgspec.msgpack.Decoder(limited))
    return decoders


def _limited(name: str, text: Meta) -> Any:  # noqa: ANN401
    kind, _, limits = FIELDS[name].values
    if limits:
        return Annotated[kind, Meta(ge=limits.low, le=limits.high)]
    return Annotated[str, text] if kind is str else kind
