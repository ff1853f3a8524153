"""The client: events go into a queue here, and out on a thread."""

import atexit
import os
import sys
import time
import weakref
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from gateway._support.clock import Clock
from gateway.client import workers
from gateway.client.attribution import current, overlaid
from gateway.client.call import Call
from gateway.client.delivery import Stats
from gateway.client.gate import BudgetGate
from gateway.client.outbox import Outbox, Settings, log
from gateway.client.route import choose_route
from gateway.client.spool import Spool
from gateway.client.threads import in_thread
from gateway.events import GolemEvent

_CLOSE_SECONDS = 3


class Client:
    """A client that queues events and sends them to a gateway from a background thread.

    It is safe to share among threads and tasks, and across `fork`. It closes itself at exit. Only
    the constructor can raise, and only for a setting that is wrong.

    Args:
        address: The gateway's gRPC address, as HOST:PORT. The default is BARDO_GRPC.
        key: The key to send. The default is BARDO_KEY.
        tenant_id: The tenant of the events that name none.
        golem_id: The golem of the events that name none.
        batch_size: How many queued events start a send.
        flush_seconds: The longest that fewer events wait.
        max_queue: The most events to hold. By default only their size is bounded.
        max_queue_bytes: The most bytes of events to hold.
        backoff_seconds: The first pause before a retry.
        spool: A file that keeps unsent events, for this or a later process to send.
        http_address: The gateway's HTTP address, for the budget gate, and for events if there is
            no gRPC address. The default is BARDO_HTTP. Without it, the gate is asked over gRPC.
        clock: Returns Unix seconds, to date the events that have no timestamp.

    Raises:
        ValueError: A size or a time is not over 0.
        BadRequestError: The key has characters that no key has.

    Example:
        with Client("localhost:4317", tenant_id="acme") as client:
            with client.call("gpt-5") as call:
                call.set(input_tokens=900, output_tokens=40)
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        key: str | None = None,
        tenant_id: str | None = None,
        golem_id: str | None = None,
        batch_size: int = 20,
        flush_seconds: float = 5,
        max_queue: int | None = None,
        max_queue_bytes: int = 64 * 2**20,
        backoff_seconds: float = 0.5,
        spool: str | os.PathLike[str] | None = None,
        http_address: str | None = None,
        clock: Clock = time.time,
    ) -> None:
        max_queue = sys.maxsize if max_queue is None else max_queue
        limits = batch_size, flush_seconds, max_queue, max_queue_bytes, backoff_seconds
        if min(limits) <= 0:
            raise ValueError(
                "batch_size, flush_seconds, max_queue, max_queue_bytes and backoff_seconds"
                " must be over 0"
            )
        route = choose_route(address, http_address, key)
        saved = Spool(Path(spool).expanduser().absolute()) if spool else None
        self.gate = BudgetGate(route.http, route.ask, clock)
        self._settings = Settings(route.connect, *limits, saved, self.gate.note)
        self._default_attribution = {
            k: v for k, v in {"tenant_id": tenant_id, "golem_id": golem_id}.items() if v
        }
        self._clock = clock
        self._outbox: Outbox | None = None
        self._inherited: list[Outbox | None] = []
        self._is_worker_guarded = False
        self._start()
        atexit.register(self.close)
        if hasattr(os, "register_at_fork"):
            weak_method = weakref.WeakMethod(self._after_fork)

            def after_fork() -> None:
                method = weak_method()
                if method is not None:
                    method()

            os.register_at_fork(after_in_child=after_fork)

    @property
    def stats(self) -> Stats:
        """A snapshot of this process's counts of sent, spooled and dropped events."""
        return replace(self._outbox.stats) if self._outbox else Stats()

    @property
    def attribution(self) -> Mapping[str, Any]:
        """The attribution that an event emitted in the current context would be given."""
        return {**self._default_attribution, **current.get()}

    def emit(self, event: GolemEvent, *, captured: bool = False) -> bool:
        """Queue an event, without waiting.

        Args:
            event: An event of any type. An id, a time and the attribution are added if it lacks them.
            captured: Whether instrumentation produced it.

        Returns:
            Whether there was room. `stats` counts the events that were dropped.
        """
        try:
            outbox = self._outbox or self._start()
            if not self._is_worker_guarded and workers.is_worker():
                self._guard_worker(outbox)
            return outbox.add((event, self.attribution, self._clock(), captured))
        except Exception:  # no thread can be started, as while the interpreter exits
            log.exception("an event could not be queued")
            return False

    def call(self, model: str | None = None, **fields: Any) -> Call:  # noqa: ANN401
        """Report one call to a model, which a `with` or `async with` block makes.

        Args:
            model: The model that is asked.
            **fields: Any fields of InferenceStart or InferenceEnd. An unknown one is logged.

        Returns:
            A context manager, on which the block can set the usage.
        """
        return Call(self.emit, overlaid(self.attribution, {"model": model, **fields}))

    def allowed(self) -> bool:
        """Return False if a budget stops this caller.

        If the gateway does not answer in 0.8 seconds, return True, unless its reply to a batch of
        the last five minutes said that this golem is stopped.
        """
        return not self.gate.ask(self.attribution).blocked

    async def aallowed(self) -> bool:
        """Return what `allowed` does, without blocking the event loop."""
        return await in_thread(self.allowed)

    def flush(self, timeout: float = 10) -> bool:
        """Send the queued events now, and wait for the gateway's answer.

        Args:
            timeout: The most seconds to wait.

        Returns:
            Whether the gateway has answered for them all.
        """
        return self._outbox.flush(timeout) if self._outbox else True

    async def aflush(self, timeout: float = 10) -> bool:  # noqa: ASYNC109
        """Flush as `flush` does, without blocking the event loop."""
        return await in_thread(lambda: self.flush(timeout))

    def close(self, timeout: float = _CLOSE_SECONDS) -> None:
        """Try for up to `timeout` seconds to send what is left, then spool or drop it."""
        atexit.unregister(self.close)
        if self._outbox:
            self._outbox.close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await in_thread(self.close)

    def _start(self) -> Outbox:
        outbox = Outbox(self._settings)
        if self._outbox is None:
            self._outbox = outbox
        else:  # another thread of a forked child was quicker
            outbox.close(0)
        return self._outbox

    def _guard_worker(self, outbox: Outbox) -> None:
        self._is_worker_guarded = True
        if not workers.close_at_end(self.close):
            outbox.batch_size = 1  # the end may come without warning, so nothing waits for a batch

    def _after_fork(self) -> None:
        # The parent sends what was queued. Its connection is held on to, so that it is not closed.
        if self._outbox:
            self._outbox.abandon()
        self._inherited.append(self._outbox)
        self._outbox = None
        self._is_worker_guarded = False
