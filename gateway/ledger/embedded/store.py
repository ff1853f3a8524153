"""Commits go to the journal; a thread moves full segments into the database; queries read both."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import duckdb
import pyarrow as pa

from gateway.errors import OverloadedError, StartupError, StorageError
from gateway.events.batch import Mask
from gateway.ledger.embedded.database import Snapshot
from gateway.ledger.embedded.folder import FolderLock, folder_size
from gateway.ledger.embedded.identity import IdentityIndex
from gateway.ledger.embedded.journal import (
    SegmentWriter,
    encode_record,
    segment_numbers,
    segment_path,
)
from gateway.ledger.embedded.recovery import JOURNAL_FOLDER, open_database, recover_journal
from gateway.ledger.embedded.segment import Segment
from gateway.ledger.query import Aggregation, Row
from gateway.ledger.sql import render
from gateway.ledger.tables import TABLES, Table
from gateway.logs import fields

log = logging.getLogger(__name__)

SEGMENT_ROWS = 122_880  # a DuckDB row group, which is written without passing through its log
SEGMENT_BYTES = 48 * 2**20
MAX_SEGMENTS = 3
_BACKLOG_WAIT_SECONDS = 5
_RETRY_SECONDS = 1


class EmbeddedLedger:
    def __init__(self, folder: Path, segment_rows: int = SEGMENT_ROWS) -> None:
        self._folder = folder
        self._journal = folder / JOURNAL_FOLDER
        self._segment_rows = segment_rows
        self._changed = threading.Condition()
        self._closing = False
        self._append_problem: str | None = None
        self._load_problem: str | None = None
        with ExitStack() as opened:
            opened.callback(FolderLock(folder).release)
            try:
                self._database = open_database(folder)
                opened.callback(self._database.close)
                # All but the last are sealed. The tuple is replaced, never changed in place.
                self._segments = tuple(
                    recover_journal(self._journal, self._database.loaded_segment())
                )
                self._identities = {name: self._read_identities(t) for name, t in TABLES.items()}
                self._writer = SegmentWriter(self._journal, self._segments[-1].number)
            except (duckdb.Error, OSError) as error:
                raise StartupError(f"cannot open the ledger in {folder}: {error}") from error
            self._resources = opened.pop_all()
        self._loader = threading.Thread(target=self._load_sealed, name="ledger", daemon=True)
        self._loader.start()

    def append(self, table: Table, rows: pa.RecordBatch) -> Mask:
        identities = self._identities[table.name]
        new, fingerprints = identities.find_new(rows)
        if not new.any():
            return new
        if not new.all():
            rows = rows.filter(pa.array(new))
        try:
            if self._segments[-1].rows >= self._segment_rows or self._writer.size >= SEGMENT_BYTES:
                self._wait_for_loader()
                self._seal()
            self._writer.append(encode_record(table.name, rows))
        except OSError as error:
            self._append_problem = f"cannot write to the ledger: {error.strerror}"
            raise StorageError(self._append_problem) from error
        self._append_problem = None
        self._segments[-1].add(table.name, rows)
        identities.add(fingerprints)
        return new

    def aggregate(self, queries: Sequence[Aggregation]) -> list[list[Row]]:
        with self._snapshot() as snapshot:
            return [
                [
                    dict(zip([*query.keys, *query.measures], values, strict=True))
                    for values in snapshot.fetch(*render(query, snapshot.relation(query.table)))
                ]
                for query in queries
            ]

    def problem(self) -> str | None:
        return self._append_problem or self._load_problem

    def size_bytes(self) -> int:
        return folder_size(self._folder)

    def close(self) -> None:
        """Moves everything into the database file. If that fails, the journal still has it."""
        if self._segments[-1].rows:
            try:
                self._seal()
            except OSError as error:
                log.warning("the journal stays as it is", extra=fields(error=error))
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        self._loader.join()
        self._writer.close()
        self._resources.close()

    @contextmanager
    def _snapshot(self) -> Iterator[Snapshot]:
        try:
            # The segments are taken first: one that is loaded meanwhile is then seen once, not never.
            with self._database.snapshot(self._segments) as snapshot:
                yield snapshot
        except duckdb.Error as error:
            log.error("a ledger query failed", extra=fields(error=error))
            raise StorageError("cannot read the ledger; the gateway's log says why") from error

    def _read_identities(self, table: Table) -> IdentityIndex:
        index = IdentityIndex()
        with self._database.snapshot(self._segments) as snapshot:
            ids = f"SELECT tenant_id, event_id FROM {snapshot.relation(table)}"
            index.load(snapshot.stream(ids, {}))
        return index

    def _wait_for_loader(self) -> None:
        """Bounds the rows in memory, by holding ingest to the pace of the database."""
        with self._changed:
            self._changed.wait_for(
                lambda: len(self._segments) < MAX_SEGMENTS or self._load_problem,
                _BACKLOG_WAIT_SECONDS,
            )
            if len(self._segments) >= MAX_SEGMENTS:
                if self._load_problem:
                    raise StorageError(self._load_problem)
                raise OverloadedError("the ledger is behind; send the batch again")

    def _seal(self) -> None:
        self._writer.clear_debris()
        following = Segment(self._segments[-1].number + 1)
        sealed, self._writer = self._writer, SegmentWriter(self._journal, following.number)
        sealed.close()
        with self._changed:
            self._segments = (*self._segments, following)
            self._changed.notify_all()

    def _load_sealed(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: len(self._segments) > 1 or self._closing)
                if len(self._segments) == 1:
                    return
            loaded = self._load(self._segments[0])
            with self._changed:
                self._segments = self._segments[loaded:]
                self._changed.notify_all()
                if not loaded and self._changed.wait_for(lambda: self._closing, _RETRY_SECONDS):
                    return

    def _load(self, segment: Segment) -> bool:
        try:
            self._database.load(segment)
            for number in segment_numbers(self._journal):
                if number <= segment.number:
                    segment_path(self._journal, number).unlink()
        except (duckdb.Error, OSError) as error:
            log.error("cannot move the journal into the database", extra=fields(error=error))
            self._load_problem = "cannot write to the ledger's database; the log says why"
            return False
        self._load_problem = None
        return True
