"""The bounded queue of one process, and the thread that empties it."""

import logging
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from gateway._support.logs import RepeatLimiter
from gateway._support.text import counted
from gateway.client.delivery import BatchSender, Stats, backoffs, pause_seconds
from gateway.client.pending import (
    Pending,
    bytes_held,
    complete,
    prompt_bytes,
    without_message_hashes,
)
from gateway.client.spool import Spool
from gateway.client.transport import Transport, TryAgainError
from gateway.errors import GatewayError
from gateway.events import GolemEvent, InferenceToken
from gateway.events.receipt import Stopped

log = logging.getLogger("gateway.client")
log.addFilter(RepeatLimiter())

_MAX_BATCH = 1000
_MAX_BATCH_HASHES = 50_000
# Prompts have room of their own, so that they never crowd out an event.
MAX_PROMPT_BYTES = 32 * 2**20
_RETRIES_BEFORE_SPOOLING = 3


class Settings(NamedTuple):
    """The client's settings for batching, retrying and spooling."""

    connect: Callable[[], Transport]
    batch_size: int
    flush_seconds: float
    max_queue: int
    max_queue_bytes: int
    backoff_seconds: float
    spool: Spool | None
    note_stops: Callable[[Sequence[GolemEvent], Sequence[Stopped]], None]


_Ready = dict[bool, list[GolemEvent]]


class Outbox:
    """A bounded queue of events, with the thread that sends them in batches."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.stats = Stats()
        self.batch_size = min(settings.batch_size, settings.max_queue)
        self._queue: deque[tuple[Pending, int]] = deque()
        # No lock is taken to add an event, since a finaliser or a signal handler may do it.
        self._taken = self._bytes_added = self._bytes_taken = 0
        self._prompt_bytes_added = self._prompt_bytes_taken = 0
        # The class is looked up now, because gevent may have replaced it since the import.
        self._wake: queue.SimpleQueue[threading.Event | None] = queue.SimpleQueue()
        self._is_awake = False
        self._closing = threading.Event()
        self._close_by = float("inf")
        self._in_flight: _Ready = {}
        self._logged_overflow = 0
        self._may_have_spooled = self._is_spool_due = settings.spool is not None
        self._sender = BatchSender(settings.connect(), self.stats)
        self._thread = threading.Thread(target=self._run, name="bardo-client", daemon=True)
        self._thread.start()

    def add(self, pending: Pending) -> bool:
        """Queue an event without blocking. Return False if the queue is full or closed."""
        size = bytes_held(pending)
        waiting, held = len(self._queue) + 1, self._bytes_added - self._bytes_taken + size
        room, room_bytes = self._settings.max_queue, self._settings.max_queue_bytes
        # Progress events must not crowd out the events that are charged.
        if type(pending[0]) is InferenceToken:
            room, room_bytes = room // 2, room_bytes // 2
        if waiting > room or held > room_bytes or self._closing.is_set():
            self.stats.dropped_queue_full += 1
            return False
        self._bytes_added += size
        of_prompt = prompt_bytes(pending[0])
        of_prompts = self._prompt_bytes_added - self._prompt_bytes_taken + of_prompt
        if of_prompts > MAX_PROMPT_BYTES:
            pending = without_message_hashes(pending[0]), *pending[1:]
        else:
            self._prompt_bytes_added += of_prompt
        self._queue.append((pending, size))
        is_filling = held > room_bytes // 2 or of_prompts > MAX_PROMPT_BYTES // 4
        if not self._is_awake and (waiting >= self.batch_size or is_filling):
            self._is_awake = True
            self._wake.put(None)
        return True

    def flush(self, seconds: float) -> bool:
        """Wait for the queue to be sent, and return whether the gateway answered for all of it."""
        if self._closing.is_set():
            return False
        unsent = self.stats.spooled + self.stats.dropped_undeliverable
        done = threading.Event()
        self._wake.put(done)
        return (
            done.wait(seconds) and unsent == self.stats.spooled + self.stats.dropped_undeliverable
        )

    def close(self, seconds: float) -> None:
        """Let the thread send for up to `seconds`, then spool or drop what is left."""
        self._close_by = min(self._close_by, time.monotonic() + seconds)
        self._closing.set()
        self._wake.put(None)
        self._thread.join(max(0, self._close_by - time.monotonic()))
        # A batch that is still on its way may arrive as well: its ids make that harmless.
        self._give_up(self._in_flight, "the client closed first")
        while self._queue:
            self._give_up(self._take(len(self._queue)), "the client closed first")

    def abandon(self) -> None:
        """Forget the queued events in a forked child, where gevent keeps the sender running."""
        self._queue.clear()
        self._in_flight.clear()

    def _run(self) -> None:
        waiter, is_first, is_last = None, True, False
        while True:
            self._is_awake = False
            try:
                if not is_first:
                    self._send_queued()
                if self._is_spool_due and self._settings.spool:
                    self._send_spooled(self._settings.spool)
                if self._sender.has_drops_to_report and not self._queue:
                    with suppress(GatewayError):  # the next round tries again
                        self._deliver([], captured=False)
            except Exception:
                log.exception("events could not be sent")
                self._give_up(self._in_flight, "the client failed")
            self._log_overflow()
            if waiter:
                waiter.set()
            if is_last:
                self._sender.close()
                return
            waiter = None
            with suppress(queue.Empty):
                waiter = self._wake.get(timeout=self._settings.flush_seconds)
            is_first, is_last = False, self._closing.is_set()

    def _send_queued(self) -> None:
        last = self._taken + len(self._queue)
        while self._queue and self._taken < last:
            self._in_flight = self._take(_MAX_BATCH)
            try:
                self._send_in_flight()
            except GatewayError as error:
                self._give_up(self._in_flight, error)

    def _send_in_flight(self) -> None:
        """Retry until the batch is sent or spooled. Raises if it is refused, or on closing."""
        for retries, backoff in enumerate(backoffs(self._settings.backoff_seconds)):
            is_last = self._closing.is_set()
            try:
                for captured, events in list(self._in_flight.items()):
                    self._deliver(events, captured=captured)
                    self._in_flight.pop(captured, None)
                    self._is_spool_due = self._may_have_spooled
                return
            except TryAgainError as error:
                if is_last:
                    raise
                if retries >= _RETRIES_BEFORE_SPOOLING:
                    self._spool(self._in_flight)
                    if not self._in_flight:
                        return
                    log.warning("events are waiting for the gateway: %s", error)
                self._log_overflow()
                self._closing.wait(pause_seconds(backoff, error.hint_seconds))

    def _send_spooled(self, spool: Spool) -> None:
        with suppress(GatewayError):  # unsent events stay in the spool
            for captured in (False, True):
                if by_line := spool.load(captured=captured):
                    events = list(by_line.values())
                    for at in range(0, len(events), _MAX_BATCH):
                        self._deliver(events[at : at + _MAX_BATCH], captured=captured)
                    spool.remove(by_line.keys())
            self._may_have_spooled = False
        self._is_spool_due = False  # until a later batch shows that the gateway is back

    def _take(self, count: int) -> _Ready:
        ready: _Ready = {}
        hashes = 0
        with suppress(IndexError):
            for _ in range(count):
                if hashes >= _MAX_BATCH_HASHES:
                    break
                (event, attribution, emitted_at, captured), size = self._queue.popleft()
                self._taken += 1
                self._bytes_taken += size
                self._prompt_bytes_taken += prompt_bytes(event)
                try:
                    event = complete(event, attribution, emitted_at)
                except Exception as error:
                    self.stats.dropped_invalid += 1
                    log.warning("an invalid %s was dropped: %s", type(event).__name__, error)
                else:
                    ready.setdefault(captured, []).append(event)
                    hashes += len(getattr(event, "message_hashes", None) or ())
        return ready

    def _deliver(self, events: Sequence[GolemEvent], *, captured: bool) -> None:
        receipt = self._sender.deliver(events, captured=captured)
        self._settings.note_stops(events, receipt.stopped)
        if rejected := receipt.rejected:
            count = counted(len(rejected), "event")
            log.warning("the gateway rejected %s: %r", count, rejected[0].reason)

    def _spool(self, ready: _Ready) -> None:
        """Move the events to the spool, if there is one and it can take them."""
        if not self._settings.spool:
            return
        for captured, events in list(ready.items()):
            try:
                small = list(map(without_message_hashes, events))
                self._settings.spool.add(small, captured=captured)
            except OSError as error:
                count = counted(len(events), "event")
                log.warning("%s could not be spooled: %s", count, error.strerror)
            else:
                self.stats.spooled += len(ready.pop(captured, ()))
                self._may_have_spooled = True

    def _give_up(self, ready: _Ready, why: object) -> None:
        self._spool(ready)
        lost = sum(len(ready.pop(captured, ())) for captured in (False, True))
        if lost:
            self.stats.dropped_undeliverable += lost
            log.warning("%s could not be delivered: %s", counted(lost, "event"), why)

    def _log_overflow(self) -> None:
        dropped = self.stats.dropped_queue_full
        if dropped > self._logged_overflow:
            self._logged_overflow = dropped
            count = counted(dropped, "event was", "events were")
            log.warning("%s dropped: raise max_queue or max_queue_bytes", count)
