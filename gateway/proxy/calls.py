"""The calls in flight: their bounds, and what is recorded when each ends."""

import asyncio
import time

from msgspec.structs import replace

from gateway._support.clock import Clock
from gateway.errors import BusyError
from gateway.events import InferenceEnd
from gateway.metrics.catalogue import PROXY_CALLS
from gateway.metrics.store import MetricStore
from gateway.proxy.messages import Outbound
from gateway.proxy.recorder import Recorder
from gateway.proxy.relay import Relay, open_session

MAX_CALLS = 2048
MAX_HELD_BYTES = 512 * 2**20
_LAST_COMMIT_SECONDS = 5


class OpenCalls:
    """The proxied calls in flight, bounded in number and in the bytes of their requests."""

    def __init__(
        self, silence_seconds: float, recorder: Recorder, store: MetricStore, clock: Clock
    ) -> None:
        self._session = open_session(silence_seconds)
        self._recorder = recorder
        self._store = store
        self._clock = clock
        self._open: set[Relay] = set()
        self._held_bytes = 0

    def begin(self, request: Outbound) -> Relay:
        """Admit a call, and return the response that relays it upstream when it is sent.

        Raise BusyError if a bound is reached.
        """
        if len(self._open) >= MAX_CALLS or self._held_bytes + request.held_bytes > MAX_HELD_BYTES:
            raise BusyError("the proxy has too many calls in flight; try again")
        relay = Relay(self._session, request, self._end)
        self._open.add(relay)
        self._held_bytes += request.held_bytes
        if request.metering.hash_job:
            request.metering.hash_job.start_soon()
        return relay

    async def close(self, grace_seconds: float) -> None:
        """Let calls finish for `grace_seconds`, then cut off the rest, and record them all."""
        deadline = time.monotonic() + grace_seconds
        while self._open and time.monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        for relay in list(self._open):
            relay.cut_off()
            self._end(relay, None)
        await self._recorder.close(_LAST_COMMIT_SECONDS)
        await self._session.close()

    def _end(self, relay: Relay, error_type: str | None) -> None:
        if relay not in self._open:
            return
        self._open.remove(relay)
        metering, held_bytes = relay.request.metering, relay.request.held_bytes
        hashing = metering.hash_job.start() if metering.hash_job else None
        if hashing and not hashing.done():  # it still holds the body
            hashing.add_done_callback(lambda _: self._release(held_bytes))
        else:
            self._release(held_bytes)
        if not (error_type or relay.was_sent):
            error_type = "cancelled"  # the provider never saw it, so there is nothing to estimate
        self._store.count(PROXY_CALLS, "failed" if error_type else "relayed")
        now, exchange = round(self._clock() * 1000), metering.exchange
        events = (
            [replace(e, timestamp=now) for e in exchange.finish(error_type)] if exchange else []
        )
        self._recorder.record(events, hashing, metering.hold)
        end = events[0] if events else None
        if metering.on_response_id and isinstance(end, InferenceEnd) and end.response_id:
            metering.on_response_id(end.response_id)

    def _release(self, held_bytes: int) -> None:
        self._held_bytes -= held_bytes
