"""A thread that does export work from a bounded queue, so that whoever feeds it never waits."""

import logging
import threading
from collections import deque
from collections.abc import Callable

from gateway._support.logs import fields
from gateway._support.worker import IDLE_SECONDS, Supervisor

log = logging.getLogger(__name__)


class ExportWorker:
    """A thread that runs jobs in order, from a queue bounded by their total weight."""

    def __init__(self, supervisor: Supervisor, name: str, capacity: int) -> None:
        self._name = name
        self._capacity = capacity
        self._queue: deque[tuple[Callable[[], None], int]] = deque()
        self._load = 0
        self._changed = threading.Condition()
        self._closing = self._has_given_up = False
        self._worker = supervisor.start(name, self._run_next)

    def offer(self, job: Callable[[], None], weight: int) -> bool:
        """Queue a job and return True, or return False if there is no room.

        The weight is in the same unit as the capacity.
        """
        with self._changed:
            if self._load + weight > self._capacity:
                return False
            self._load += weight
            self._queue.append((job, weight))
            self._changed.notify()
        return True

    def close(self, seconds: float) -> None:
        """Wait up to `seconds` for the queued jobs to finish, then discard the rest."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._worker.join(seconds)
        with self._changed:
            self._has_given_up = True
            self._queue.clear()
            if self._load:
                log.warning("stopping with exports unsent", extra=fields(thread=self._name))

    def _run_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._queue or self._closing, IDLE_SECONDS)
            if not self._queue:
                return not self._closing
            job, weight = self._queue.popleft()
        try:
            job()
        except Exception:  # an export is best effort, so its failures leave the gateway ready
            if not self._has_given_up:  # or else its connection was closed under it
                log.exception("an export failed")
        finally:
            with self._changed:
                self._load -= weight
        return True
