"""What a receiver hands to the pipeline."""

from collections.abc import Sized
from dataclasses import dataclass, replace
from enum import StrEnum

from gateway.access import ANYONE, Caller
from gateway.errors import TooLargeError
from gateway.pipeline.formats import OBJECTS, Format

MAX_REQUEST_BYTES = 16 * 2**20
MAX_BATCH_EVENTS = 100_000


class Source(StrEnum):
    """The way by which an event came in."""

    GRPC = "grpc"
    HTTP = "http"
    OTLP = "otlp"
    USAGE = "usage"
    ANALYTICS = "analytics"
    ATLASBURN = "atlasburn"
    PROXY = "proxy"
    INSTRUMENTATION = "instrumentation"


GOLEM_SOURCES = (Source.GRPC, Source.HTTP)
"""The sources that send GolemEvents, which alone can have the caches that the hit rate measures."""


@dataclass(frozen=True, slots=True)
class Submission:
    """The events of one request, with their source and their caller."""

    events: Sized
    """The events as the receiver has them. The pipeline counts them, and only `format` reads them."""
    source: Source
    size_bytes: int
    """The size of the request, by which the queue is bounded."""
    caller: Caller = ANYONE
    others: int = 0
    """Items of the request that the receiver made no event of. They count as ignored."""
    format: Format = OBJECTS

    def __post_init__(self) -> None:
        check_batch_size(len(self))

    def __len__(self) -> int:
        return len(self.events)

    def in_parts(self, size: int) -> list["Submission"]:
        """Return parts of at most `size` events. The last has the request's bytes and `others`."""
        *first, last = self.format.split(self.events, size)
        parts = [replace(self, events=events, size_bytes=0, others=0) for events in first]
        return [*parts, replace(self, events=last)]


def check_batch_size(events: int) -> None:
    """Raise `TooLargeError` if a batch has more events than the limit."""
    if events > MAX_BATCH_EVENTS:
        raise TooLargeError(f"the batch has {events:,} events; the limit is {MAX_BATCH_EVENTS:,}")
