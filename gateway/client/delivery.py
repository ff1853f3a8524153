"""Hands batches to a transport, tells the gateway of drops, and times the retries."""

import random
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from gateway.client.transport import Transport
from gateway.events import GolemEvent
from gateway.events.receipt import Receipt

_MAX_BACKOFF_SECONDS = 4
_MAX_HINT_SECONDS = 60
_jitter = random.SystemRandom()  # forked workers must not share a sequence


@dataclass
class Stats:
    """Counts of events since this process started. Nothing is dropped without a count."""

    sent: int = 0
    """Events that the gateway acknowledged."""
    spooled: int = 0
    dropped_queue_full: int = 0
    """Events that found the queue full, or were emitted after `close`."""
    dropped_undeliverable: int = 0
    dropped_invalid: int = 0
    """Items that were not valid events, or that the gateway rejected. The log says why."""

    @property
    def dropped(self) -> int:
        """The number of events that were dropped for any reason."""
        return self.dropped_queue_full + self.dropped_undeliverable + self.dropped_invalid


class BatchSender:
    """A publisher that counts what it sends and reports drops. Use it from one thread only."""

    def __init__(self, transport: Transport, stats: Stats) -> None:
        self._transport = transport
        self._stats = stats
        self._known_drops = 0  # those that the gateway was told of, or that it rejected itself
        self._report = 0, ""

    @property
    def has_drops_to_report(self) -> bool:
        """Whether events were dropped that the gateway does not know of."""
        return self._stats.dropped > self._known_drops

    def deliver(self, events: Sequence[GolemEvent], *, captured: bool) -> Receipt:
        """Publish one batch once, and return its receipt. Raises as the transport does."""
        # A report stays the same until it is answered, so that the gateway can count it once.
        if self.has_drops_to_report and not self._report[0]:
            count = self._stats.dropped - self._known_drops
            self._report = count, f"{count};{uuid.uuid4().hex}"
        count, header = self._report
        receipt = self._transport.publish(events, captured, header)
        rejected = receipt.rejected
        self._report = 0, ""
        self._known_drops += count + len(rejected)
        self._stats.sent += len(events) - len(rejected)
        self._stats.dropped_invalid += len(rejected)
        return receipt

    def close(self) -> None:
        """Close the transport."""
        self._transport.close()


def backoffs(first_seconds: float) -> Iterator[float]:
    """Yield pauses without end, doubling up to a limit that keeps recovery quick."""
    seconds = first_seconds
    while True:
        yield seconds
        seconds = max(first_seconds, min(2 * seconds, _MAX_BACKOFF_SECONDS))


def pause_seconds(backoff_seconds: float, hint_seconds: float) -> float:
    """Return the pause before a retry: the backoff or the gateway's hint, with jitter."""
    return max(backoff_seconds, min(hint_seconds, _MAX_HINT_SECONDS)) * _jitter.uniform(1, 1.5)
