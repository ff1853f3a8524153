"""The journal segments that are not in the database yet, and the thread that moves them there."""

import logging
import shutil
import threading
from collections.abc import Sequence
from pathlib import Path

import duckdb

from gateway._support.disk import locked
from gateway._support.logs import fields
from gateway._support.worker import IDLE_SECONDS, Worker
from gateway.errors import OverloadedError, StorageError
from gateway.ledger.embedded.database import Database
from gateway.ledger.embedded.folder import JOURNAL_FOLDER, MAINTENANCE_LOCK, DamageError
from gateway.ledger.embedded.segment import Segment
from gateway.ledger.embedded.wal import segment_files

log = logging.getLogger(__name__)

MAX_SEGMENTS = 3
_WAIT_SECONDS = 5
_RETRY_SECONDS = 1
_SPARE_BYTES = 4 * 2**20


class Loader:
    """The background thread that moves sealed journal segments into the database."""

    def __init__(self, folder: Path, database: Database, segments: Sequence[Segment]) -> None:
        self._folder = folder
        self._database = database
        self._changed = threading.Condition()
        self._closing = False
        self.segments = tuple(segments)
        """The segments in memory, oldest first. All but the last are sealed."""
        self._failure: str | None = None
        self._worker = Worker("loader", self._load_next)

    def start(self) -> None:
        """Start the thread."""
        self._worker.start()

    def problem(self) -> str | None:
        """Return why segments are not being loaded, or None if they are."""
        return self._worker.problem() or self._failure

    def add(self, segment: Segment) -> None:
        """Add a new open segment, which seals the one before it."""
        with self._changed:
            self.segments = (*self.segments, segment)
            self._changed.notify_all()

    def wait_until_under(self, count: int = MAX_SEGMENTS) -> None:
        """Wait until fewer than `count` segments are in memory.

        This bounds memory, by holding ingest to the pace of the database. It raises `StorageError`
        if loading is failing, and `OverloadedError` if the wait times out.
        """
        with self._changed:
            self._changed.wait_for(
                lambda: len(self.segments) < count or self.problem(), _WAIT_SECONDS
            )
            if len(self.segments) >= count:
                if problem := self.problem():
                    raise StorageError(problem)
                raise OverloadedError("the ledger is behind; send the batch again")

    def close(self) -> None:
        """Load the sealed segments that remain, stopping at a failure, and end the thread."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._worker.join()

    def _load_next(self) -> bool:
        """Wait for a sealed segment and load it. Return False once there is no more to do."""
        with self._changed:
            self._changed.wait_for(lambda: len(self.segments) > 1 or self._closing, IDLE_SECONDS)
            if len(self.segments) == 1:
                return not self._closing
        failure = self._load(self.segments[0])
        with self._changed:
            self._failure = failure
            if failure is None:
                self.segments = self.segments[1:]
            self._changed.notify_all()
            if failure is None:
                return True
            # Pause before trying again. If the ledger closes, the journal keeps the rows.
            return not self._changed.wait_for(lambda: self._closing, _RETRY_SECONDS)

    def _load(self, segment: Segment) -> str | None:
        """Load a segment and delete its file, and return what went wrong, if anything did."""
        try:
            files = segment_files(self._folder / JOURNAL_FOLDER).values()
            paths = [file.path for file in files if file.number <= segment.number]
            # A write that fails makes DuckDB fail reads too, so do not try one without room.
            needed = sum(path.stat().st_size for path in paths) + _SPARE_BYTES
            if shutil.disk_usage(self._folder).free < needed:
                return "the ledger's disk is nearly full: free some space, or grow it"
            self._database.file.verify()  # another ledger's folder may be in this one's place
            with locked(self._folder / MAINTENANCE_LOCK):
                self._database.load(segment)
                for path in paths:
                    path.unlink()
        except (duckdb.Error, OSError, DamageError) as error:
            log.error("cannot move the journal into the database", extra=fields(error=error))
            return "cannot write to the ledger's database; the log says why"
        return None
