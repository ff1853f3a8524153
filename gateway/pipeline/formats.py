"""The formats in which receivers have their events, and how the pipeline reads each.

Making columns has a high fixed cost. So a receiver hands its events over as they are, and those
of all the requests that share a commit are decoded at once.
"""

import threading
from collections.abc import Callable, Sequence, Sized
from itertools import chain
from typing import Any, NamedTuple, TypeVar

from gateway.events import GolemEvent
from gateway.events.batch import EventBatch
from gateway.events.decoder import BatchDecoder, EncodedEvents
from gateway.pipeline.times import with_times_in_millis

_Item = TypeVar("_Item")

_this_thread = threading.local()


class Format(NamedTuple):
    """How to read events of one format. Any thread may call its functions."""

    decode: Callable[[Sequence[Any]], Any]
    """Makes one batch of several requests' events, with their times in milliseconds."""
    split: Callable[[Any, int], Sequence[Sized]]
    """Cuts one request's events into parts of at most a size, in order."""
    weight: int
    """How many events in protobuf take as long to commit as one of these."""


def _decode_protobuf(requests: Sequence[EncodedEvents]) -> EventBatch:
    if not hasattr(_this_thread, "decoder"):
        _this_thread.decoder = BatchDecoder()
    return with_times_in_millis(_this_thread.decoder.decode([each.request for each in requests]))


def _decode_objects(requests: Sequence[list[GolemEvent]]) -> EventBatch:
    return EventBatch.from_events(_flatten(requests))


def _flatten(lists: Sequence[list[_Item]]) -> list[_Item]:
    return list(chain.from_iterable(lists))


def _split_list(items: list[_Item], size: int) -> list[list[_Item]]:
    return [items[at : at + size] for at in range(0, len(items), size)]


PROTOBUF = Format(_decode_protobuf, EncodedEvents.in_parts, weight=1)
"""`EncodedEvents`."""
OBJECTS = Format(_decode_objects, _split_list, weight=2)
"""A list of `GolemEvent`."""
COLUMNS = Format(EventBatch.concat, EventBatch.in_parts, weight=8)
"""An `EventBatch`. It comes from OTLP, whose events are slow to commit because each is matched."""
ANALYTICS_ITEMS = Format(_flatten, _split_list, weight=2)
"""A list of `AnalyticsItem`. These have a table of their own, and never become an `EventBatch`."""
