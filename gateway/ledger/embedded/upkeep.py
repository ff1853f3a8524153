"""The threads that look after derived data: one for the indexes of ids, one for the summaries."""

import logging
import shutil
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import duckdb

from gateway._support.disk import locked
from gateway._support.logs import fields
from gateway._support.worker import IDLE_SECONDS, Worker
from gateway.ledger.embedded import summary_tables
from gateway.ledger.embedded.database import Database
from gateway.ledger.embedded.folder import MAINTENANCE_LOCK
from gateway.ledger.embedded.summary_tables import Day

log = logging.getLogger(__name__)

QUIET_SECONDS = 5.0
QUIET_SECONDS_AN_EVENT = 40e-6
"""Over ten times what it costs to summarise one, so a busy day is not summarised over and over."""
_EVENTS_AT_ONCE = 1_000_000
_DAYS_AT_ONCE = 100
_PAUSE_WHILE_LOADING = 10  # times the work's own length, so that ingest keeps its pace
_RETRY_SECONDS = 60
_SPARE_BYTES = 256 * 2**20
_WAIT_SECONDS = 5


class _ClosingError(Exception):
    """Ends a long piece of work, because the ledger is closing."""


class Upkeep:
    """Merges and rebuilds the indexes, and summarises the days that have gone quiet."""

    def __init__(self, folder: Path, database: Database) -> None:
        self._folder = folder
        self._database = database
        self._indexes = database.derived.indexes.values()
        self._changed = threading.Condition()
        self._closing = False
        self._summarising: duckdb.DuckDBPyConnection | None = None
        self._waiting: list[Day] = []
        self._listed_at = -1
        self._resume_at = 0.0
        self._failure: str | None = None
        self._workers = Worker("ids", self._tend_indexes), Worker("summaries", self._tend_summaries)

    def start(self) -> None:
        """Start the threads."""
        for worker in self._workers:
            worker.start()

    def problem(self) -> str | None:
        """Return why ids cannot be looked up, or why a thread is not working, or None."""
        if self._has_lost():
            return self._failure or "the ledger is rebuilding its index of ids"
        return next(filter(None, (worker.problem() for worker in self._workers)), None)

    def rebuild(self) -> None:
        """Rebuild any lost index. If there is no room for it, that becomes the `problem`."""
        try:
            with locked(self._folder / MAINTENANCE_LOCK):
                self._database.rebuild_indexes(self._stop_if_closing)
            self._failure = None
        except OSError as error:
            if error.strerror is None:  # Arrow reports a DuckDB error in this form
                raise
            self._failure = f"cannot rebuild the ledger's index of ids: {error.strerror}"

    def wait_for_indexes(self) -> None:
        """Wait a few seconds at most for the lost indexes to be rebuilt."""
        with self._changed:
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._failure or not self._has_lost(), _WAIT_SECONDS)

    def summarise(self, days: Sequence[Day]) -> None:
        """Summarise the first few of the days."""
        chosen: list[Day] = []
        events = 0
        for day in days[:_DAYS_AT_ONCE]:
            events += day.events
            if chosen and events > _EVENTS_AT_ONCE:
                break
            chosen.append(day)
        with self._database.reading() as cursor:
            with self._changed:
                self._stop_if_closing()
                self._summarising = cursor
            try:
                draft = summary_tables.Draft(cursor, chosen)
            finally:
                with self._changed:
                    self._summarising = None
        with locked(self._folder / MAINTENANCE_LOCK):
            self._database.store_summaries(draft)

    def close(self) -> None:
        """End the threads. Work that is under way is dropped, and done after the next start."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
            while self._summarising:  # an interrupt between two queries has no effect
                self._summarising.interrupt()
                self._changed.wait(0.02)
        for worker in self._workers:
            worker.join()

    def _tend_indexes(self) -> bool:
        if not self._wait(lambda: self._has_lost() and not self._failure):
            return False
        try:
            with suppress(_ClosingError):
                if self._has_lost():
                    self.rebuild()
                for index in self._indexes:
                    index.merge(self._stop_if_closing)
        except (duckdb.Error, OSError) as error:
            log.error("cannot write the index of ids", extra=fields(error=error))
            self._failure = "cannot rebuild the ledger's index of ids; the log says why"
        with self._changed:
            self._changed.notify_all()
        return True

    def _tend_summaries(self) -> bool:
        if not self._wait(lambda: bool(self._quiet_days())):
            return False
        began, loads = time.monotonic(), self._database.changes
        try:
            if self._listed_at != loads and began >= self._resume_at:
                self._waiting, self._listed_at = self._database.waiting_days(), loads
            if days := self._quiet_days():
                # A write that fails makes DuckDB fail reads too, so do not try one without room.
                if shutil.disk_usage(self._folder).free < _SPARE_BYTES:
                    raise OSError("the disk is nearly full")
                self.summarise(days)
                self._waiting = self._database.waiting_days()
                if left := len(self._quiet_days()):
                    log.info("summarising the ledger", extra=fields(days_left=left))
                if self._database.changes != loads:
                    now = time.monotonic()
                    self._resume_at = now + _PAUSE_WHILE_LOADING * (now - began)
        except (duckdb.Error, OSError, _ClosingError) as error:
            if not self._closing:
                log.warning("cannot summarise, so reports may be slow", extra=fields(error=error))
            self._resume_at = time.monotonic() + _RETRY_SECONDS
        return True

    def _quiet_days(self) -> list[Day]:
        if time.monotonic() < self._resume_at:
            return []
        return [
            day
            for day in self._waiting
            if abs(time.time() - day.changed_at / 1e9)  # the clock may have been set back
            >= max(QUIET_SECONDS, day.events * QUIET_SECONDS_AN_EVENT)
        ]

    def _wait(self, has_work: Callable[[], bool]) -> bool:
        """Wait a moment, unless there is work. Return False once the ledger is closing."""
        with self._changed:
            self._changed.wait_for(lambda: self._closing or has_work(), IDLE_SECONDS)
        return not self._closing

    def _has_lost(self) -> bool:
        return any(index.is_lost for index in self._indexes)

    def _stop_if_closing(self) -> None:
        if self._closing:
            raise _ClosingError
