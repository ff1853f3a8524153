"""The event fabric, which passes published events to its subscribers."""

import threading
import time
from collections.abc import Callable, Iterable

from gateway._support.clock import Clock
from gateway.errors import BusyError
from gateway.events import GolemEvent
from gateway.events.batch import EventBatch
from gateway.events.schema import EventType
from gateway.fabric.ring import Emitted, Ring
from gateway.fabric.selection import Selection
from gateway.fabric.subscription import Subscription

MAX_SUBSCRIBERS = 256


class EventFabric:
    """A publish-subscribe hub for the events of this process.

    Publish from any thread, and subscribe from any thread or event loop.

    Args:
        clock: Returns Unix seconds, to date the events that have no timestamp.
        on_skipped: Is called with the number of events whenever a slow subscriber misses some.
    """

    def __init__(
        self, *, clock: Clock = time.time, on_skipped: Callable[[int], None] | None = None
    ) -> None:
        self.clock = clock
        self._on_skipped = on_skipped or (lambda _: None)
        self._ring = Ring()
        self._lock = threading.Lock()
        self._subscriptions: set[Subscription] = set()
        self._closed = False

    @property
    def subscriber_count(self) -> int:
        """The number of open subscriptions."""
        return len(self._subscriptions)

    def has_subscribers(self) -> bool:
        """Return whether any subscription is open."""
        return bool(self._subscriptions)

    def worst_lag(self) -> int:
        """Return how many events the slowest subscriber is behind, or 0 if there is none."""
        with self._lock:
            return max((subscription.lag for subscription in self._subscriptions), default=0)

    def publish(self, events: EventBatch | Emitted) -> None:
        """Add events to the ring and wake the subscribers, without waiting for any of them."""
        self._ring.append(events)
        with self._lock:
            for subscription in self._subscriptions:
                subscription.wake()

    def subscribe(
        self,
        *,
        types: Iterable[EventType | str] = (),
        tenants: Iterable[str] = (),
        golem_ids: Iterable[str] = (),
        cursor: str | None = None,
    ) -> Subscription:
        """Open a subscription that starts now, or just after `cursor`.

        Args:
            types: The event types to receive, as classes or names. An empty filter passes all.
            tenants: The tenants whose events to receive.
            golem_ids: The golems whose events to receive.
            cursor: The `cursor` of an earlier subscription or delivery.

        Returns:
            The subscription, which must be closed or used in a `with` block.

        Raises:
            BadRequestError: A filter or the cursor is not valid.
            BusyError: The limit of subscribers is reached.
        """
        wanted = Selection(types, tenants, golem_ids)
        subscription = Subscription(self._ring, wanted, cursor, self._on_skipped, self._remove)
        with self._lock:
            if len(self._subscriptions) >= MAX_SUBSCRIBERS:
                raise BusyError(f"the limit of {MAX_SUBSCRIBERS} subscribers is reached")
            self._subscriptions.add(subscription)
            subscription.wake(is_ending=self._closed)
        return subscription

    def close(self) -> None:
        """End every subscription once it has read the events that are left."""
        with self._lock:
            self._closed = True
            for subscription in self._subscriptions:
                subscription.wake(is_ending=True)

    def _remove(self, subscription: Subscription) -> None:
        with self._lock:
            self._subscriptions.discard(subscription)
            subscription.wake()


def emit_inference_event(fabric: EventFabric, golem_id: str, tick: int, event: GolemEvent) -> None:
    """Publish an event under the given golem id and tick.

    It returns at once, and does not check the event. The event is copied, to fill in its envelope,
    only when a subscriber reads it.

    Args:
        fabric: The fabric whose subscribers get the event.
        golem_id: The runtime that the event is about.
        tick: The number of that runtime's current cycle.
        event: An event of any type.

    Example:
        >>> from gateway import EventFabric, InferenceEnd
        >>> fabric = EventFabric()
        >>> with fabric.subscribe(golem_ids=["ember"]) as subscription:
        ...     emit_inference_event(fabric, "ember", 7, InferenceEnd(model="gpt-5"))
        ...     [delivery.item.tick for delivery in subscription.poll()]
        [7]
    """
    fabric.publish(Emitted(event, golem_id, tick, fabric.clock()))
