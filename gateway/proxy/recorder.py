"""Takes the proxy's events to the pipeline, off the path of the calls."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from gateway._support.logs import fields
from gateway.budgets.reservations import Hold
from gateway.errors import GatewayError, RetryableError
from gateway.events import GolemEvent, InferenceEnd
from gateway.metrics.catalogue import PROXY_UNRECORDED
from gateway.metrics.store import MetricStore
from gateway.pipeline.queue import Pipeline
from gateway.pipeline.submission import Source, Submission
from gateway.proxy.hashing import Hashing
from gateway.usage.prompt_hashes import PromptHashes

log = logging.getLogger(__name__)

MAX_WAITING_EVENTS = 50_000
MAX_WAITING_HASHES = 500_000
# A commit for each call would take the processor just as the caller's next one arrives.
_LINGER_SECONDS = 0.05
_EVENT_BYTES = 300
_HASH_BYTES = 20


class Recorder:
    """A bounded buffer that publishes the proxy's events to the pipeline in the background."""

    def __init__(self, pipeline: Pipeline, store: MetricStore) -> None:
        self._pipeline = pipeline
        self._store = store
        self._waiting: list[GolemEvent] = []
        self._hashing: set[Hashing] = set()
        self._hashes: dict[str | None, PromptHashes] = {}
        """The hashes of the waiting calls, by event id."""
        self._held_hashes = 0
        self._holds: dict[str | None, Hold] = {}
        """The reservations of the waiting calls, by event id."""
        self._hurry = asyncio.Event()
        self._attempted = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._added = self._settled = 0

    def record(
        self, events: list[GolemEvent], hashing: Hashing | None = None, hold: Hold | None = None
    ) -> None:
        """Queue a call's events without waiting. If the buffer is full, count and log them as lost.

        The first of them gets the hashes of the call's prompt. The call's hold lasts until its cost
        is counted, or ends now if there is no cost to count.
        """
        is_full = len(self._waiting) >= MAX_WAITING_EVENTS
        has_cost = any(isinstance(event, InferenceEnd) for event in events)
        # A background response that is seen twice has one id, and needs only one hold.
        if hold and not is_full and has_cost and events[0].event_id not in self._holds:
            self._holds[events[0].event_id] = hold
        elif hold:
            hold.release()
        if is_full:
            self._lose(len(events), "too many are waiting for the ledger")
        elif events:
            self._waiting += events
            self._added += len(events)
            if hashing and isinstance(events[0], InferenceEnd):
                self._hashing.add(hashing)
                hashing.add_done_callback(partial(self._keep_hashes, events[0].event_id))
            self._task = self._task or asyncio.create_task(self._commit_waiting())

    async def catch_up(self, seconds: float) -> None:
        """Wait, for `seconds` at most, until the calls that have ended are in the ledger."""
        target = self._added
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while self._settled < target:
                    self._hurry.set()
                    await self._attempted.wait()

    async def close(self, seconds: float) -> None:
        """Wait up to `seconds` for the queued events, then count and log the rest as lost."""
        await self.catch_up(seconds)
        if self._task:
            self._task.cancel()
        self._lose(len(self._waiting), "the gateway is stopping")

    async def _commit_waiting(self) -> None:
        while self._waiting:
            with suppress(TimeoutError):
                # Not wait_for, which in Python 3.11 can swallow the cancellation by `close`.
                async with asyncio.timeout(_LINGER_SECONDS):
                    await self._hurry.wait()
            self._hurry.clear()
            events = list(self._waiting)
            if self._hashing:
                await asyncio.wait(self._hashing)
            size = len(events) * _EVENT_BYTES + self._held_hashes * _HASH_BYTES
            try:
                submission = Submission(list(map(self._with_hashes, events)), Source.PROXY, size)
                rejected = (await self._pipeline.publish(submission)).rejected
                if rejected:
                    self._lose(len(rejected), rejected[0].reason)
            except RetryableError as error:
                await asyncio.sleep(error.retry_after_seconds)
                continue
            except GatewayError as error:
                self._lose(len(events), str(error))
            except Exception as error:  # the task must go on, or no later call would be recorded
                log.exception("the proxy's events could not be queued")
                self._lose(len(events), type(error).__name__)
            del self._waiting[: len(events)]
            for event in events:
                hashes = self._hashes.pop(event.event_id, PromptHashes())
                self._held_hashes -= len(hashes.message_hashes or ())
                if hold := self._holds.pop(event.event_id, None):
                    hold.settle()
            self._settled += len(events)
            self._attempted.set()
            self._attempted = asyncio.Event()
        self._task = None

    def _keep_hashes(self, event_id: str | None, hashing: Hashing) -> None:
        self._hashing.discard(hashing)
        hashes = hashing.result()
        count = len(hashes.message_hashes or ())
        if self._held_hashes + count > MAX_WAITING_HASHES:
            hashes, count = hashes._replace(message_hashes=None), 0
        self._hashes[event_id] = hashes
        self._held_hashes += count

    def _with_hashes(self, event: GolemEvent) -> GolemEvent:
        hashes = self._hashes.get(event.event_id)
        return hashes.added_to(event) if hashes and isinstance(event, InferenceEnd) else event

    def _lose(self, events: int, cause: str) -> None:
        if events:
            self._store.count(PROXY_UNRECORDED, amount=events)
            log.error("proxied calls went unrecorded", extra=fields(events=events, cause=cause))
