"""The bounded queue between the receivers and the one thread that commits."""

import asyncio
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gateway._support.worker import IDLE_SECONDS, Supervisor
from gateway.access import Caller
from gateway.access.shares import Shares
from gateway.errors import (
    GatewayError,
    OverloadedError,
    RetryableError,
    ShuttingDownError,
    StorageError,
)
from gateway.events.receipt import Receipt
from gateway.pipeline import batching
from gateway.pipeline.lane import Lane
from gateway.pipeline.monitor import Monitor, Outcome
from gateway.pipeline.receipts import join_receipts
from gateway.pipeline.submission import Source, Submission

_SHUTTING_DOWN = "the gateway is shutting down; send the batch again"
_CRASHED = "the commit failed, and the gateway's log says why; send the batch again"

_Result = TypeVar("_Result")

RunElsewhere = Callable[[Callable[[], Any], Caller], Awaitable[Any]]
"""A function that runs a caller's long job on a thread other than the commit thread."""


class _Waiting(NamedTuple):
    submission: Submission
    lane: Lane[Any]
    prepared: object
    """What the lane has made of the submission ahead of its commit, or None."""
    reply: asyncio.Future[Receipt]
    since: float

    @property
    def group_key(self) -> Lane[Any] | None:
        return self.lane if self.prepared is None else None


class Pipeline:
    """A bounded queue of submissions, and the thread that commits them in groups.

    `batching.py` decides what makes a group, and the group's lane does the work. No sender can
    fill the queue. Create it and call it on one event loop.
    """

    def __init__(
        self,
        lanes: Mapping[Source, Lane[Any]],
        run_elsewhere: RunElsewhere,
        monitor: Monitor,
        supervisor: Supervisor,
        max_events: int,
        max_bytes: int,
    ) -> None:
        """Start the commit thread."""
        self._lanes = lanes
        self._run_elsewhere = run_elsewhere
        self._monitor = monitor
        self._events = Shares(max_events)
        self._bytes = Shares(max_bytes)
        self._loop = asyncio.get_running_loop()
        self._batcher = batching.Batcher[_Waiting](batching.SETTINGS)
        self._jobs: deque[tuple[Callable[[], Any], Future[Any]]] = deque()
        self._changed = threading.Condition(threading.Lock())
        self.closing = False
        self._worker = supervisor.start("commit", self._work)

    @property
    def queued_events(self) -> int:
        """The number of events that are waiting, or are in the commit that is under way."""
        return self._events.total

    async def publish(self, submission: Submission) -> Receipt:
        """Queue a submission, and return its receipt once the accepted events are on disk.

        It raises `RetryableError` if the sender should try again, which will count nothing twice.
        """
        events = len(submission)
        if not events:
            self._monitor.count_events(submission.source, Outcome.IGNORED, submission.others)
            return Receipt(0, 0, submission.others, [])
        try:
            self._reserve(submission)
        except RetryableError:
            self._monitor.count_events(submission.source, Outcome.REFUSED, events)
            raise
        submission.caller.charge(events - 1)  # admission has already charged for one
        try:
            parts = await self._enqueue(submission)
        except BaseException:
            self._give_back(submission)
            raise
        if len(parts) == 1:
            return await parts[0].reply
        receipts = await asyncio.gather(*(part.reply for part in parts))
        return join_receipts([part.submission for part in parts], receipts)

    def call(self, job: Callable[[], _Result]) -> _Result:
        """Run a job on the commit thread, between two commits, and wait for its result.

        Call it from a thread of your own, never from the event loop.
        """
        result: Future[_Result] = Future()
        with self._changed:
            if self.closing:
                raise ShuttingDownError("the gateway is shutting down")
            self._jobs.append((job, result))
            self._changed.notify()
        return result.result()

    async def drain(self) -> None:
        """Refuse new requests, and wait until those already queued are committed."""
        with self._changed:
            self.closing = True
            self._changed.notify()
        await asyncio.to_thread(self._worker.join)
        # Nothing is left, unless the thread kept crashing and was given up.
        while group := self._batcher.next_group():
            self._answer(group, [ShuttingDownError(_SHUTTING_DOWN) for _ in group])
        while self._jobs:
            self._jobs.popleft()[1].set_exception(ShuttingDownError("the gateway is shutting down"))

    def _reserve(self, submission: Submission) -> None:
        self._check_open()
        sender, events = submission.caller.sender, len(submission)
        submission.caller.check_credit(events)
        if self._events.take(sender, events):
            if self._bytes.take(sender, submission.size_bytes):
                return
            self._events.give_back(sender, events)
        raise OverloadedError("the gateway's queue is full; send the batch again")

    def _give_back(self, submission: Submission) -> None:
        self._events.give_back(submission.caller.sender, len(submission))
        self._bytes.give_back(submission.caller.sender, submission.size_bytes)

    def _check_open(self) -> None:
        if self.closing:
            raise ShuttingDownError(_SHUTTING_DOWN)

    async def _enqueue(self, submission: Submission) -> list[_Waiting]:
        """Queue the submission. A large one is prepared first, while others go on committing."""
        lane, parts = self._lanes[submission.source], [(submission, None)]
        if size := self._batcher.part_size(submission):
            job = partial(lane.preparer.prepare_in_parts, submission, size)
            parts = await self._run_elsewhere(job, submission.caller)
        now = time.perf_counter()
        waiting = [
            _Waiting(part, lane, prepared, self._loop.create_future(), now)
            for part, prepared in parts
        ]
        with self._changed:
            self._check_open()
            self._batcher.add(waiting)
            self._changed.notify()
        return waiting

    def _work(self) -> bool:
        """Commit one group and run one job. Return False once the queue is closed and empty."""
        with self._changed:
            self._changed.wait_for(
                lambda: self._batcher or self._jobs or self.closing, IDLE_SECONDS
            )
            group = self._batcher.next_group()
            if not group and not self._jobs:
                return not self.closing
        if group:
            self._commit(group)
        if self._jobs:
            _run_job(*self._jobs.popleft())
        return True

    def _commit(self, group: list[_Waiting]) -> None:
        first = group[0]
        try:
            results = first.lane.run([waiting.submission for waiting in group], first.prepared)
        except BaseException:  # the thread goes on, but these senders must not wait for ever
            errors = [StorageError(_CRASHED) for _ in group]
            self._loop.call_soon_threadsafe(self._answer, group, errors)
            raise
        self._loop.call_soon_threadsafe(self._answer, group, results)
        with self._changed:
            self._batcher.end_turn(group)
        if seconds := self._batcher.pause_after(group, self.queued_events):
            time.sleep(seconds)

    def _answer(self, group: list[_Waiting], results: Sequence[Receipt | GatewayError]) -> None:
        now, waits = time.perf_counter(), []
        for waiting, result in zip(group, results, strict=True):
            submission = waiting.submission
            self._give_back(submission)
            if waiting.reply.cancelled():
                continue
            if isinstance(result, RetryableError):
                self._monitor.count_events(submission.source, Outcome.REFUSED, len(submission))
            if isinstance(result, GatewayError):
                waiting.reply.set_exception(result)
            else:
                waiting.reply.set_result(result)
                waits.append(now - waiting.since)
        self._monitor.time_acknowledgements(waits)


def _run_job(job: Callable[[], _Result], result: Future[_Result]) -> None:
    try:
        result.set_result(job())
    except BaseException as error:  # the caller gets it, and the commit thread goes on
        result.set_exception(error)
