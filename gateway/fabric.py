"""Fans events out to subscribers in this process.

Publishing adds a reference to a ring and wakes whoever waits. Subscribers read the ring at their own
pace and build their own event objects: so with none, nothing is built, and none can hold up another.
"""

import asyncio
import secrets
import threading
import time
from bisect import bisect_right
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from typing import NamedTuple, Self

import msgspec
import numpy as np

from gateway.clock import Clock
from gateway.errors import BadRequestError, BusyError
from gateway.events import GolemEvent, Lagged
from gateway.events.batch import EventBatch
from gateway.events.schema import KNOWN_TYPES, TYPE_BY_NAME, EventType
from gateway.events.types import DEFAULT_TENANT
from gateway.text import excerpt

REPLAY_EVENTS = 10_000
MAX_SUBSCRIBERS = 256
MAX_FILTER_VALUES = 1000
_READ_EVENTS = 256  # at a time, so that one subscriber cannot keep the event loop to itself
_JOIN_EVERY = 64


class Delivery(NamedTuple):
    cursor: str
    item: GolemEvent | Lagged


class _Filter(NamedTuple):
    types: tuple[EventType, ...]
    tenants: frozenset[str]
    golem_ids: frozenset[str]


class _Emitted(NamedTuple):
    """An event, and the envelope to give it should anyone read it."""

    event: GolemEvent
    golem_id: str
    tick: int
    time: float


class _Chunk(NamedTuple):
    position: int
    """Of its first event, among all that were ever published."""
    size: int
    events: EventBatch | _Emitted


class EventFabric:
    """Publish from any thread; subscribe from any thread or event loop."""

    def __init__(
        self, *, clock: Clock = time.time, on_skipped: Callable[[int], None] | None = None
    ) -> None:
        self._clock = clock
        self._on_skipped = on_skipped
        self._epoch = secrets.token_hex(4)
        self._lock = threading.Lock()
        self._ring: deque[_Chunk] = deque()
        self._small_at_end = 0
        self._head = 0
        self._subscriptions: set[Subscription] = set()
        self._closed = False

    @property
    def subscriber_count(self) -> int:
        return len(self._subscriptions)

    def has_subscribers(self) -> bool:
        return bool(self._subscriptions)

    def worst_lag(self) -> int:
        with self._lock:
            return max((self._head - s._position for s in self._subscriptions), default=0)

    def publish(self, batch: EventBatch) -> None:
        """Never waits for a subscriber."""
        self._append(len(batch), batch)

    def subscribe(
        self,
        *,
        types: Iterable[EventType | str] = (),
        tenants: Iterable[str] = (),
        golem_ids: Iterable[str] = (),
        cursor: str | None = None,
    ) -> "Subscription":
        """From now, or from just after `cursor`. An empty filter lets everything through."""
        wanted = _Filter(
            tuple(set(map(_event_type, types))), frozenset(tenants), frozenset(golem_ids)
        )
        if len(wanted.tenants) + len(wanted.golem_ids) > MAX_FILTER_VALUES:
            raise BadRequestError(
                f"a filter may name at most {MAX_FILTER_VALUES} tenants and golems"
            )
        with self._lock:
            if len(self._subscriptions) >= MAX_SUBSCRIBERS:
                raise BusyError(f"the limit of {MAX_SUBSCRIBERS} subscribers is reached")
            subscription = Subscription(self, wanted, *self._resume_point(cursor))
            self._subscriptions.add(subscription)
        return subscription

    def close(self) -> None:
        """Each subscription ends once it has read what is left."""
        with self._lock:
            self._closed = True
            for subscription in self._subscriptions:
                subscription._wake()

    def _append(self, size: int, events: EventBatch | _Emitted) -> None:
        with self._lock:
            # The newest chunk is kept on top of the rest: a burst alone must not leave anyone behind.
            while (
                self._ring
                and self._head - self._ring[0].position - self._ring[0].size >= REPLAY_EVENTS
            ):
                self._ring.popleft()
            self._ring.append(_Chunk(self._head, size, events))
            self._head += size
            small = isinstance(events, EventBatch) and size < _JOIN_EVERY
            self._small_at_end = self._small_at_end + 1 if small else 0
            if self._small_at_end == _JOIN_EVERY:
                self._join_small_batches()
            for subscription in self._subscriptions:
                subscription._wake()

    def _join_small_batches(self) -> None:
        """A tiny batch pins buffers far larger than its rows: ten thousand would take gigabytes."""
        chunks = [self._ring.pop() for _ in range(self._small_at_end)][::-1]
        joined = EventBatch.concat([c.events for c in chunks if isinstance(c.events, EventBatch)])
        self._ring.append(_Chunk(chunks[0].position, len(joined), joined))
        self._small_at_end = 0

    def _resume_point(self, cursor: str | None) -> tuple[int, Lagged | None]:
        if not cursor:
            return self._head, None
        epoch, _, number = cursor.rpartition("-")
        if not epoch or not number.isdecimal() or len(number) > 20:
            raise BadRequestError(f"{excerpt(cursor)} is not a cursor that this gateway gave out")
        restarted = epoch != self._epoch or int(number) > self._head
        wanted = 0 if restarted else int(number)
        position = max(wanted, self._head - REPLAY_EVENTS)
        missed = restarted or position > wanted
        return position, Lagged(position - wanted, restarted) if missed else None

    def _chunk_from(self, position: int) -> _Chunk | None:
        """The chunk that holds the position, or the oldest one if that is gone."""
        with self._lock:
            if position >= self._head:
                return None
            after = bisect_right(self._ring, position, key=lambda chunk: chunk.position)
            return self._ring[max(0, after - 1)]


class Subscription:
    """Iterate over it with `async for`, or call `poll`. Close it, or use it in a `with` block."""

    def __init__(
        self, fabric: EventFabric, wanted: _Filter, position: int, gap: Lagged | None
    ) -> None:
        self._fabric = fabric
        self._wanted = wanted
        self._position = position
        self._gap = gap
        self._waiter: asyncio.Future[None] | None = None

    @property
    def cursor(self) -> str:
        """How far it has read."""
        return self._cursor(self._position)

    def poll(self) -> list[Delivery]:
        """The next few deliveries, without waiting. Empty when there are none for now."""
        if gap := self._gap:
            self._gap = None
            return [self._report(gap)]
        deliveries: list[Delivery] = []
        while len(deliveries) < _READ_EVENTS and (
            chunk := self._fabric._chunk_from(self._position)
        ):
            if (skipped := chunk.position - self._position) > 0:
                self._position = chunk.position
                deliveries.append(self._report(Lagged(skipped)))
            offset = self._position - chunk.position
            stop = min(chunk.size, offset + _READ_EVENTS)
            deliveries += [
                Delivery(self._cursor(self._position + row + 1), event)
                for row, event in _select(chunk.events, offset, stop, self._wanted)
            ]
            self._position = chunk.position + stop
        return deliveries

    async def receive(self) -> list[Delivery]:
        """Waits for the next few deliveries. Empty once the subscription or the fabric is closed."""
        await asyncio.sleep(0)
        fabric = self._fabric
        while self in fabric._subscriptions:
            if deliveries := self.poll():
                return deliveries
            with fabric._lock:
                if self._position < fabric._head:
                    continue
                if fabric._closed or self not in fabric._subscriptions:
                    break
                waiter = self._waiter = asyncio.get_running_loop().create_future()
            await waiter
        return []

    async def __aiter__(self) -> AsyncIterator[GolemEvent | Lagged]:
        while deliveries := await self.receive():
            for delivery in deliveries:
                yield delivery.item

    def close(self) -> None:
        with self._fabric._lock:
            self._fabric._subscriptions.discard(self)
            self._wake()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _cursor(self, position: int) -> str:
        return f"{self._fabric._epoch}-{position}"

    def _report(self, gap: Lagged) -> Delivery:
        if self._fabric._on_skipped:
            self._fabric._on_skipped(gap.skipped)
        return Delivery(self.cursor, gap)

    def _wake(self) -> None:
        if waiter := self._waiter:
            self._waiter = None
            with suppress(RuntimeError):  # its loop has closed
                waiter.get_loop().call_soon_threadsafe(_resolve, waiter)


def emit_inference_event(fabric: EventFabric, golem_id: str, tick: int, event: GolemEvent) -> None:
    """Publishes an event as that golem's, at that tick. It is copied only for a subscriber."""
    fabric._append(1, _Emitted(event, golem_id, tick, fabric._clock()))


def _resolve(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)


def _event_type(wanted: EventType | str) -> EventType:
    if not isinstance(wanted, str):
        return wanted
    if wanted not in TYPE_BY_NAME:
        names = ", ".join(cls.__name__ for cls in KNOWN_TYPES)
        raise BadRequestError(f"unknown event type {excerpt(wanted)}; the types are {names}")
    return TYPE_BY_NAME[wanted]


def _select(
    events: EventBatch | _Emitted, start: int, stop: int, wanted: _Filter
) -> Iterable[tuple[int, GolemEvent]]:
    """The events from `start` to `stop` that pass the filter, each with its offset from `start`."""
    if isinstance(events, _Emitted):
        return [(0, _enveloped(events))] if _passes(events, wanted) else []
    batch = events.slice(start, stop)
    rows = batch.is_type(*wanted.types) if wanted.types else np.ones(len(batch), bool)
    for name, values in ("tenant_id", wanted.tenants), ("golem_id", wanted.golem_ids):
        if values:
            rows &= batch.is_in(name, values)
    return zip(np.flatnonzero(rows).tolist(), batch.filter(rows).to_events(), strict=True)


def _passes(emitted: _Emitted, wanted: _Filter) -> bool:
    return (
        (not wanted.types or isinstance(emitted.event, wanted.types))
        and (not wanted.tenants or (emitted.event.tenant_id or DEFAULT_TENANT) in wanted.tenants)
        and (not wanted.golem_ids or emitted.golem_id in wanted.golem_ids)
    )


def _enveloped(emitted: _Emitted) -> GolemEvent:
    event = emitted.event
    return msgspec.structs.replace(
        event,
        golem_id=emitted.golem_id,
        tick=emitted.tick,
        tenant_id=event.tenant_id or DEFAULT_TENANT,
        timestamp=round(emitted.time * 1000) if event.timestamp is None else event.timestamp,
    )
