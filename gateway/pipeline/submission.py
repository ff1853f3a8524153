"""What a receiver hands to the pipeline."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from gateway.errors import TooLargeError
from gateway.events import GolemEvent
from gateway.events.decoder import EncodedEvents

MAX_REQUEST_BYTES = 16 * 2**20
MAX_BATCH_EVENTS = 100_000


class Source(StrEnum):
    """The way by which an event came in."""

    GRPC = "grpc"
    HTTP = "http"


GOLEM_SOURCES = (Source.GRPC, Source.HTTP)
"""Senders of GolemEvents. Only they can have the caches that the hit rate is about."""


@dataclass(frozen=True, slots=True)
class Submission:
    events: Sequence[GolemEvent] | EncodedEvents
    source: Source
    size_bytes: int
    """The size of the request, by which the queue is bounded."""

    def __post_init__(self) -> None:
        check_batch_size(len(self))

    def __len__(self) -> int:
        return self.events.size if isinstance(self.events, EncodedEvents) else len(self.events)


def check_batch_size(events: int) -> None:
    if events > MAX_BATCH_EVENTS:
        raise TooLargeError(f"the batch has {events:,} events; the limit is {MAX_BATCH_EVENTS:,}")
