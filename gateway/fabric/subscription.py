"""One reader of the ring."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import NamedTuple, Self

from gateway.events import GolemEvent, Lagged
from gateway.fabric.ring import Ring
from gateway.fabric.selection import Selection

_READ_EVENTS = 256  # at a time, so that one subscriber cannot keep the event loop to itself


class Delivery(NamedTuple):
    cursor: str
    item: GolemEvent | Lagged


class Subscription:
    """Iterate over it with `async for`, or call `poll`. Close it, or use it in a `with` block."""

    def __init__(
        self,
        ring: Ring,
        wanted: Selection,
        cursor: str | None,
        on_skipped: Callable[[int], None],
        on_close: Callable[["Subscription"], None],
    ) -> None:
        self._ring = ring
        self._wanted = wanted
        self._position, self._gap = ring.resume_point(cursor)
        self._on_skipped = on_skipped
        self._on_close = on_close
        self._waiter: asyncio.Future[None] | None = None
        self._woken: asyncio.Future[None] | None = None
        self._is_ending = self._is_closed = False

    @property
    def cursor(self) -> str:
        """How far it has read."""
        return self._ring.cursor(self._position)

    @property
    def lag(self) -> int:
        return self._ring.head - self._position

    def poll(self) -> list[Delivery]:
        """The next few deliveries, without waiting. Empty when there are none for now."""
        if gap := self._gap:
            self._gap = None
            return [self._report(gap)]
        deliveries: list[Delivery] = []
        while len(deliveries) < _READ_EVENTS and (chunk := self._ring.chunk_from(self._position)):
            if (skipped := chunk.position - self._position) > 0:
                self._position = chunk.position
                deliveries.append(self._report(Lagged(skipped)))
            offset = self._position - chunk.position
            stop = min(chunk.size, offset + _READ_EVENTS)
            deliveries += [
                Delivery(self._ring.cursor(self._position + row + 1), event)
                for row, event in self._wanted.among(chunk.events, offset, stop)
            ]
            self._position = chunk.position + stop
        return deliveries

    async def receive(self) -> list[Delivery]:
        """Waits for the next few deliveries. Empty once the subscription or the fabric is closed."""
        await asyncio.sleep(0)
        while True:
            # Set before anything is looked at, so that no change can slip in unannounced.
            waiter = self._waiter = asyncio.get_running_loop().create_future()
            was_ending = self._is_ending
            if self._is_closed:
                return []
            if (deliveries := self.poll()) or was_ending:
                return deliveries
            await waiter

    async def __aiter__(self) -> AsyncIterator[GolemEvent | Lagged]:
        while deliveries := await self.receive():
            for delivery in deliveries:
                yield delivery.item

    def wake(self, *, is_ending: bool = False) -> None:
        """For the fabric, which calls it from one thread at a time."""
        self._is_ending |= is_ending
        if (waiter := self._waiter) is not self._woken and waiter:
            self._woken = waiter
            with suppress(RuntimeError):  # its loop has closed
                waiter.get_loop().call_soon_threadsafe(_resolve, waiter)

    def close(self) -> None:
        self._is_closed = True
        self._on_close(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _report(self, gap: Lagged) -> Delivery:
        self._on_skipped(gap.skipped)
        return Delivery(self.cursor, gap)


def _resolve(waiter: asyncio.Future[None]) -> None:
    if not waiter.done():
        waiter.set_result(None)
