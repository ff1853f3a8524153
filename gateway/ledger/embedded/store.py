"""The embedded ledger, which ties together the journal, the loader and the database."""

import logging
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import duckdb
import pyarrow as pa

from gateway._support.disk import locked
from gateway._support.logs import fields
from gateway.errors import OverloadedError, StartupError, StorageError
from gateway.events.batch import Mask
from gateway.ledger.corrections import IS_MERGED_REPORT, Correction, Kind
from gateway.ledger.embedded.dedup import find_new
from gateway.ledger.embedded.fingerprints import Fingerprints
from gateway.ledger.embedded.folder import (
    JOURNAL_FOLDER,
    MAINTENANCE_LOCK,
    DamageError,
    FileGoneError,
    FolderLock,
    folder_size,
)
from gateway.ledger.embedded.id_index import IndexLostError
from gateway.ledger.embedded.loader import MAX_SEGMENTS, Loader
from gateway.ledger.embedded.records import encode_commit
from gateway.ledger.embedded.recovery import open_database, recover_journal, unreadable
from gateway.ledger.embedded.segment import Commit, Segment, rows_of
from gateway.ledger.embedded.snapshot import Snapshot
from gateway.ledger.embedded.upkeep import Upkeep
from gateway.ledger.embedded.wal import SegmentWriter
from gateway.ledger.query import Aggregation, Listing, Row, Scope
from gateway.ledger.tables import (
    ALL_TABLES,
    CORRECTIONS,
    ENTRY,
    EVENTS,
    Columns,
    MoreColumns,
    Table,
    join_rows,
    with_more,
    without_entry,
)

log = logging.getLogger(__name__)

SEGMENT_ROWS = 122_880  # a DuckDB row group, which is written without passing through its log
SEGMENT_BYTES = 48 * 2**20
_T = TypeVar("_T")
_RECORD_OVERHEAD = 16_384  # more than a record's header and schema take
_SCAN_ROWS = 10_000
_NOT_INDEXED = "the ledger could not index a commit: restart the gateway, which loses nothing"


class EmbeddedLedger:
    """A ledger in a local folder, which one process at a time can open."""

    def __init__(self, folder: Path, segment_rows: int = SEGMENT_ROWS) -> None:
        self._folder = folder
        self._journal = folder / JOURNAL_FOLDER
        self._segment_rows = segment_rows
        self._append_lock = threading.Lock()
        self._last_entries = pa.array([], pa.int64())
        self._failure: tuple[str, int] | None = None
        """Why the last append failed, and about how many bytes it needed."""
        self._halted: str | None = None
        """Why every append is refused until a restart."""
        with ExitStack() as opened:
            opened.callback(FolderLock(folder).release)
            try:
                with locked(folder / MAINTENANCE_LOCK):
                    self._database = open_database(folder)
                    opened.callback(self._database.close)
                    segments = recover_journal(self._journal, self._database.loaded_segment())
                self._loader = Loader(folder, self._database, segments)
                for segment in segments:
                    segment.recall_ids(self._database.derived.hasher)
                self._upkeep = Upkeep(folder, self._database)
                self._upkeep.rebuild()
                self._writer = SegmentWriter(self._journal, segments[-1].number)
            except (duckdb.Error, pa.ArrowException) as error:
                raise unreadable(folder, error) from error
            except OSError as error:
                if error.strerror is None:  # Arrow reports a DuckDB error in this form
                    raise unreadable(folder, error) from error
                raise StartupError(f"cannot open the ledger in {folder}: {error}") from error
            self._resources = opened.pop_all()
        self._loader.start()
        self._upkeep.start()

    def append(self, table: Table, rows: pa.RecordBatch, more: MoreColumns | None = None) -> Mask:
        """Store the rows whose (tenant_id, event_id) is new, and return a mask of those rows."""
        with self._append_lock:
            new, fingerprints = self._find_new(table, rows)
            if new.any():
                rows = with_more(rows, more, new)
                if not new.all():
                    rows = rows.filter(pa.array(new))
                self._commit({table.name: rows}, lambda s: s.ids[table.name].held.add(fingerprints))
            else:  # to call an event a duplicate is to say that it is stored
                with self._writing():
                    self._writer.verify()
        return new

    def find_new(self, table: Table, rows: pa.RecordBatch) -> Mask:
        """Return a mask of the rows that `append` would store."""
        with self._append_lock:
            return self._find_new(table, rows)[0]

    def correct(
        self, correction: Correction, earlier: pa.RecordBatch, added: pa.RecordBatch
    ) -> None:
        """End the `earlier` entries and store the `added` events, as one journal record."""
        commit = {CORRECTIONS.name: correction.stamp(earlier)}
        if added.num_rows:
            commit[EVENTS.name] = without_entry(added)

        def update_index(segment: Segment) -> None:
            ids, hasher = segment.ids[EVENTS.name], self._database.derived.hasher
            if correction.kind is Kind.VOID_IMPORT:
                ids.free(hasher, earlier)
            else:
                ids.hold(hasher, earlier)
            ids.hold(hasher, added)

        with self._append_lock:
            self._commit(commit, update_index)

    def with_entries(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Return the events that the last write stored, with their `ENTRY`."""
        return rows.append_column(ENTRY, self._last_entries)

    def aggregate(self, queries: Sequence[Aggregation]) -> list[list[Row]]:
        """Return the rows that answer each query, all from one state of the ledger."""
        return self._read(lambda snapshot: list(map(snapshot.aggregate, queries)))

    def tabulate(self, queries: Sequence[Aggregation]) -> list[Columns]:
        """Return what `aggregate` does, but by column."""
        return self._read(lambda snapshot: list(map(snapshot.tabulate, queries)))

    def scan(
        self, table: Table, scope: Scope, where: str = "true", columns: Sequence[str] = ()
    ) -> Generator[pa.RecordBatch, None, None]:
        """Yield the rows in scope that meet the condition, from one state and in no set order."""
        with self._snapshot() as snapshot:
            yield from snapshot.stream(
                table, columns or table.schema.names, scope, _SCAN_ROWS, where
            )

    def list_events(self, query: Listing) -> pa.RecordBatch:
        """Return one page of events in order, with their `ENTRY`."""
        with self._snapshot() as snapshot:
            return join_rows([snapshot.list_events(query)])

    def look_up(self, table: Table, keys: pa.RecordBatch, where: str = "true") -> pa.RecordBatch:
        """Return the rows that the keys name and that meet the condition, with their `ENTRY`."""
        if table is CORRECTIONS:
            where = f"({where}) AND {IS_MERGED_REPORT}"
        with self._snapshot() as snapshot:
            return join_rows([snapshot.look_up(table, keys, where)])

    def delete_before(self, millis: int) -> int:
        """Delete every table's rows from before `millis`, forget their ids, and return how many."""
        # If the disk is full or the loader behind, the rows in the journal are deleted next time.
        with suppress(OSError, DamageError, OverloadedError, StorageError):
            self._seal_if_older_than(millis)
            self._loader.wait_until_under(2)
        try:
            with locked(self._folder / MAINTENANCE_LOCK):
                return self._database.delete_before(millis)
        except (duckdb.Error, OSError) as error:
            raise StorageError(f"cannot delete old events: {error}") from error

    def summarise(self) -> None:
        """Summarise every day now, without waiting until it has been quiet."""
        while days := self._database.waiting_days():
            self._upkeep.summarise(days)

    def check(self) -> None:
        """Free unused cache, look for the ledger's files, and clear a write failure that is over."""
        self._database.shed_cache()
        with self._append_lock, suppress(StorageError), self._writing():
            self._database.file.verify()
            self._writer.verify()
            if self._failure:
                _, record_bytes = self._failure
                self._writer.try_writing(record_bytes)
                self._failure = None

    def problem(self) -> str | None:
        """Return why the ledger cannot be written to, or None if it is healthy."""
        if self._halted:
            return self._halted
        failure = self._failure  # read it once, because another thread may clear it
        if failure:
            message, _ = failure
            return message
        return self._loader.problem() or self._upkeep.problem()

    def size_bytes(self) -> int:
        """Return the size of the data folder in bytes."""
        return folder_size(self._folder)

    def close(self) -> None:
        """Move the journal into the database file, and release the folder.

        If the move fails, the rows stay in the journal until the next start.
        """
        self._upkeep.close()
        if self._loader.segments[-1].rows or self._halted:
            try:
                # If only the journal is gone, this saves the rows that are in memory.
                self._database.file.verify()
                self._journal.mkdir(mode=0o700, exist_ok=True)
                with self._append_lock:
                    self._seal()
            except (OSError, DamageError) as error:
                log.warning("the journal stays as it is", extra=fields(error=error))
        self._loader.close()
        self._writer.close()
        self._resources.close()

    def _find_new(self, table: Table, rows: pa.RecordBatch) -> tuple[Mask, Fingerprints]:
        """Look the rows' ids up, waiting briefly if the index is lost. Hold the append lock."""
        # The segments come first: the index has a segment's ids before the loader drops it.
        recent = [segment.ids[table.name] for segment in self._loader.segments]
        index = self._database.derived.indexes[table.name]
        with suppress(IndexLostError):
            return find_new(rows, index, recent)
        self._upkeep.wait_for_indexes()
        try:
            return find_new(rows, index, recent)
        except IndexLostError:
            raise StorageError(self._upkeep.problem() or "send the batch again") from None

    def _commit(self, commit: Commit, update_index: Callable[[Segment], None]) -> None:
        """Write a commit to the journal, then to memory and the index. Hold the append lock."""
        with self._writing(commit.values()):
            is_full = self._loader.segments[-1].rows >= self._segment_rows
            if is_full or self._writer.size >= SEGMENT_BYTES or self._writer.is_legacy:
                self._writer.verify()
                self._loader.wait_until_under()
                self._seal()
            numbered = self._loader.segments[-1].numbered(commit)
            self._writer.append(encode_commit(numbered))
        self._failure = None
        if EVENTS.name in numbered:
            self._last_entries = numbered[EVENTS.name][ENTRY]
        try:
            self._loader.segments[-1].add(numbered)
            update_index(self._loader.segments[-1])
        except BaseException as error:
            # Memory ran out, for example. The index would now let a retry in twice.
            self._halted = _NOT_INDEXED
            log.exception(_NOT_INDEXED)
            raise StorageError(_NOT_INDEXED) from error

    @contextmanager
    def _writing(self, rows: Iterable[pa.RecordBatch] = ()) -> Iterator[None]:
        """Turn a failure to write the rows into `StorageError`, and into the ledger's problem."""
        if self._halted:
            raise StorageError(self._halted)
        try:
            yield
        except FileGoneError as error:
            self._halted = f"{error}: restart the gateway, on a backup if the folder is lost"
            log.error("the ledger refuses writes", extra=fields(cause=self._halted))
            raise StorageError(self._halted) from error
        except DamageError as error:
            log.error("cannot begin a journal segment", extra=fields(error=error))
            self._halted = "the ledger's journal has files that are not its own; the log names them"
            raise StorageError(self._halted) from error
        except OSError as error:
            message = f"cannot write to the ledger: {error.strerror}"
            needed = sum(batch.nbytes for batch in rows) + _RECORD_OVERHEAD
            self._failure = (message, max(needed, self._failure[1] if self._failure else 0))
            raise StorageError(message) from error

    def _seal_if_older_than(self, millis: int) -> None:
        with self._append_lock:
            segments = self._loader.segments
            recent = (rows_of([segments[-1].contents], name) for name in ALL_TABLES)
            has_old = any(rows and rows["timestamp"].to_numpy().min() < millis for rows in recent)
            if has_old and len(segments) < MAX_SEGMENTS and not self._halted:
                self._seal()

    def _seal(self) -> None:
        """Close the open segment, hand it to the loader, and open the next one."""
        self._database.file.verify()  # another ledger's folder may be in this one's place
        self._writer.discard_partial_record()
        following = Segment(self._loader.segments[-1].number + 1)
        sealed = self._writer
        self._writer = SegmentWriter(self._journal, following.number)
        sealed.close()
        self._loader.add(following)

    def _read(self, answer: Callable[[Snapshot], _T]) -> _T:
        with suppress(StorageError), self._snapshot() as snapshot:
            return answer(snapshot)
        with self._database.write_lock:
            # Try twice more: the first try may only find that the database must be reopened.
            with suppress(StorageError), self._snapshot() as snapshot:
                return answer(snapshot)
            with self._snapshot() as snapshot:
                return answer(snapshot)

    @contextmanager
    def _snapshot(self) -> Iterator[Snapshot]:
        try:
            with self._database.snapshot(self._loader.segments) as snapshot:
                yield snapshot
        except (duckdb.Error, OSError) as error:
            log.error("a ledger query failed", extra=fields(error=error))
            raise StorageError(
                "cannot read the ledger; if the gateway's log shows damage, restore a backup"
            ) from error
