"""Supervised background threads: one that crashes is logged and restarted, or is reported."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from gateway._support.logs import fields
from gateway.errors import GatewayError

log = logging.getLogger(__name__)

IDLE_SECONDS = 1
"""The longest that a step should wait for work, since only its return shows that it is healthy."""

_CRASHES_UNTIL_REPORTED = 3
_FIRST_BACKOFF_SECONDS = 0.05
_MAX_BACKOFF_SECONDS = 10
_JOIN_SECONDS = 10  # a task that waits on a hung server must not keep the process alive

Step = Callable[[], bool]
"""A function that does one piece of a worker's work, and returns whether to call it again."""


class Worker:
    """A thread that calls a step until it returns False.

    Whatever the step raises is logged, and the step is called again after a growing pause, so it
    must be safe to repeat. After three crashes in a row, `problem` gives the cause until a step
    succeeds.
    """

    def __init__(self, name: str, step: Step) -> None:
        self._name = name
        self._step = step
        self._crashes = 0
        self._cause: type[BaseException] = BaseException
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)

    def start(self) -> None:
        """Start the thread."""
        self._thread.start()

    def problem(self) -> str | None:
        """Return why the worker is not working, or None if it is."""
        if self._crashes < _CRASHES_UNTIL_REPORTED:
            return None
        # Only the error's type, since anyone may read /readyz and its text can quote a sender.
        cause = self._cause.__name__
        return f"the {self._name} thread keeps crashing with {cause}; the log has the traceback"

    def join(self, seconds: float | None = None) -> None:
        """Wait for the step to return False. From now on, one that keeps crashing is given up."""
        self._stopping.set()
        self._thread.join(seconds)

    def _run(self) -> None:
        backoff = _FIRST_BACKOFF_SECONDS
        while True:
            try:
                has_more = self._step()
            except BaseException as error:  # a Rust panic, for one, is no Exception
                self._cause = type(error)
                self._crashes += 1
                with suppress(BaseException):  # without memory, logging can fail too
                    log.exception("a thread crashed", extra=fields(thread=self._name))
            else:
                self._crashes, backoff = 0, _FIRST_BACKOFF_SECONDS
                if has_more:
                    continue
                return
            if self._stopping.wait(backoff) and self._crashes >= _CRASHES_UNTIL_REPORTED:
                return
            backoff = min(2 * backoff, _MAX_BACKOFF_SECONDS)


class Supervisor:
    """The workers of one gateway, which is ready only while none of them has a problem."""

    def __init__(self) -> None:
        self._workers: list[Worker] = []

    def start(self, name: str, step: Step) -> Worker:
        """Start a worker, which its owner must end and join."""
        worker = Worker(name, step)
        self._workers.append(worker)
        worker.start()
        return worker

    @contextmanager
    def periodic(self, name: str, seconds: float, task: Callable[[], object]) -> Iterator[None]:
        """Run `task` on a worker now, and again after each pause, until the block ends.

        A slow task gets longer pauses, so that it takes a third of the time at most. A
        `GatewayError`, such as an outage of the ledger, is a warning and not a crash.
        """
        stop, pause = threading.Event(), 0.0

        def step() -> bool:
            nonlocal pause
            # The pause comes first, so that a task that has recovered is healthy at once.
            if stop.wait(pause):
                return False
            began, pause = time.monotonic(), 0.0
            try:
                task()
                pause = max(seconds, 2 * (time.monotonic() - began))
            except GatewayError as error:
                log.warning("a periodic task failed", extra=fields(thread=name, error=error))
                pause = seconds
            return True

        worker = self.start(name, step)
        try:
            yield
        finally:
            stop.set()
            worker.join(_JOIN_SECONDS)

    def problem(self) -> str | None:
        """Return the problem of the first worker that has one, or None."""
        return next(filter(None, (worker.problem() for worker in self._workers)), None)
