"""The DuckDB file, which takes whole journal segments and answers queries."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

from gateway._support.disk import sync_path
from gateway.errors import StartupError
from gateway.ledger.embedded import derived, summary_tables
from gateway.ledger.embedded.derived import Change, Derived
from gateway.ledger.embedded.folder import INDEX_FOLDER, PinnedFile
from gateway.ledger.embedded.migrations import FORMAT_VERSION, migrate, read_state
from gateway.ledger.embedded.segment import Segment, ends_entries, rows_of
from gateway.ledger.embedded.snapshot import Snapshot, within_range_of
from gateway.ledger.embedded.undo import UndoFile
from gateway.ledger.tables import ALL_TABLES, CORRECTIONS, ENTRY, EVENTS

# DuckDB fills whatever it may use with cached blocks, so it gets the full amount only for queries.
_FULL_MEMORY, _LEAN_MEMORY = "256MB", "56MB"
_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "memory_limit": _FULL_MEMORY,
    # Otherwise each checkpoint rewrites earlier row groups to fill them, at four times the work.
    "max_vacuum_tasks": 0,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}
_REOPEN_SECONDS = 5


class Database:
    """An open DuckDB file, whose methods raise `duckdb.Error` when they fail."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._changed = threading.Condition()
        self.write_lock = threading.Lock()
        self.changes = 0
        """How many loads and deletions there have been."""
        self._users = 0
        self._memory = _FULL_MEMORY
        self._is_invalid = False
        with ExitStack() as opened:
            self._undo = UndoFile(path)
            opened.callback(self._undo.close)
            self._connection = opened.enter_context(self._connect())
            version = read_state(self._connection, "format_version")
            migrate(self._connection, version, lambda: self._undo.save(self._connection))
            derived.prepare(self._connection, lambda: self._undo.save(self._connection))
            self.derived = Derived(path.with_name(INDEX_FOLDER), self._connection)
            self.file = PinnedFile(path, path.stat(), "database")
            opened.pop_all()

    @staticmethod
    def create(path: Path) -> None:
        """Create a database file with no events in it.

        The file appears whole or not at all, so that a file of zero bytes always means damage.
        """
        draft = path.with_suffix(".new")
        for leftover in path.parent.glob(f"{draft.name}*"):
            leftover.unlink()
        with duckdb.connect(draft, config=_SETTINGS) as connection:
            migrate(connection, 0)
            derived.prepare(connection, lambda: None)
        draft.chmod(0o600)
        sync_path(draft)
        draft.rename(path)
        sync_path(path.parent)

    def loaded_segment(self) -> int:
        """Return the number of the last journal segment that the database holds."""
        with self._cursor() as cursor:
            return read_state(cursor, "loaded_segment")

    def load(self, segment: Segment) -> None:
        """Apply a segment's rows and corrections, unless they are there already.

        When this returns, the rows are in the database file itself, and not only in DuckDB's log.
        """
        try:
            self._load(segment, lean=True)
        except duckdb.Error:  # most often, the lower memory limit was too low
            self._load(segment, lean=False)

    def _load(self, segment: Segment, *, lean: bool) -> None:
        with self._writing(lean=lean) as cursor:
            self.changes += 1
            if read_state(cursor, "loaded_segment") >= segment.number:
                return
            changes = []
            for table in ALL_TABLES:
                rows = rows_of([segment.contents], table)
                if rows is not None:
                    cursor.register(f"new_{table}", _by_tenant(rows))
                    cursor.execute(f"INSERT INTO {table} BY NAME FROM new_{table}")
                    added = f"(FROM {table} WHERE false UNION ALL BY NAME FROM new_{table})"
                    changes.append(Change(table, 1, added))
            if ended := _ended_by(cursor, segment):
                changes.append(Change(EVENTS.name, -1, f"(FROM events WHERE {ended})"))
            self.derived.record(cursor, changes)
            if ended:
                cursor.execute(f"DELETE FROM events WHERE {ended}")
            # After an UPDATE, DuckDB would refuse to checkpoint while a report runs.
            cursor.execute(
                "INSERT INTO ledger_state SELECT format_version, $1 FROM ledger_state",
                [segment.number],
            )
            cursor.execute("DELETE FROM ledger_state WHERE loaded_segment < ?", [segment.number])

    def delete_before(self, millis: int) -> int:
        """Delete every table's rows whose timestamps are before `millis`, and return how many."""
        self.file.verify()
        old = {table: f"FROM {table} WHERE timestamp < {millis:d}" for table in ALL_TABLES}
        with self._writing() as cursor:
            self.changes += 1
            changes = [Change(table, -1, f"({rows})") for table, rows in old.items()]
            # A full disk must not keep the rows from being deleted.
            count = self.derived.record(cursor, changes, anyway=True)
            for rows in old.values():
                cursor.execute(f"DELETE {rows}")
        return count

    def rebuild_indexes(self, each_step: Callable[[], None]) -> None:
        """Make each lost index of ids again. `each_step` may raise, to give up."""
        self.file.verify()
        with self._cursor(lean=True) as cursor:
            self.derived.rebuild(cursor, each_step)

    def waiting_days(self) -> list[summary_tables.Day]:
        """Return the days that are yet to be summarised, the newest first."""
        # Beside a load, a second user would raise the load's memory limit.
        with self.write_lock, self._cursor(lean=True) as cursor:
            return summary_tables.waiting_days(cursor)

    def store_summaries(self, draft: summary_tables.Draft) -> None:
        """Store the summaries of those of the draft's days that have not changed meanwhile."""
        self.file.verify()
        with self._writing() as cursor:
            draft.store(cursor)

    def reading(self) -> AbstractContextManager[duckdb.DuckDBPyConnection]:
        """Return a cursor, each of whose queries sees the latest state of the database."""
        return self._cursor()

    @contextmanager
    def snapshot(self, segments: Sequence[Segment]) -> Iterator[Snapshot]:
        """Open a consistent view of the database and the given segments."""
        with self._cursor() as cursor:
            cursor.begin()
            yield Snapshot(cursor, segments)

    def shed_cache(self) -> None:
        """Free DuckDB's cached blocks by lowering its memory limit, unless it is in use."""
        if self._memory != _LEAN_MEMORY and not self._users:
            with suppress(duckdb.Error), self._cursor(lean=True):
                pass

    def close(self) -> None:
        """Close the connection."""
        self._connection.close()
        self._undo.close()

    def _connect(self) -> duckdb.DuckDBPyConnection:
        self._undo.restore()
        return duckdb.connect(self._path, config=_SETTINGS)

    @contextmanager
    def _writing(self, *, lean: bool = False) -> Iterator[duckdb.DuckDBPyConnection]:
        """Yield a cursor in a transaction, which is then committed to the database file itself."""
        with self.write_lock, self._cursor(lean=lean) as cursor:
            self._undo.save(cursor)  # a large commit makes a checkpoint by itself
            cursor.begin()
            yield cursor
            cursor.commit()
            # DuckDB silently drops its own log if that is torn, so never leave the only copy there.
            self._undo.checkpoint(cursor)
            self.derived.follow(cursor)

    @contextmanager
    def _cursor(self, *, lean: bool = False) -> Iterator[duckdb.DuckDBPyConnection]:
        """Yield a cursor, first reopening the database if a fatal error has made it unusable.

        After a failed write DuckDB refuses everything, reads too, until it is opened again. With
        `lean`, DuckDB gets the lower memory limit, unless someone else is using it.
        """
        with self._changed:
            self._changed.wait_for(lambda: not (self._is_invalid and self._users), _REOPEN_SECONDS)
            if self._is_invalid and not self._users:
                self._connection.close()
                self._connection = self._connect()
                self._is_invalid = False
                self._memory = _FULL_MEMORY
            self._users += 1
        failed = False
        try:
            self._limit_memory(lean=lean)
            with self._connection.cursor() as cursor:
                yield cursor
        except (duckdb.FatalException, duckdb.InternalException):
            failed = True
            raise
        finally:
            with self._changed:
                self._users -= 1
                if failed:
                    self._is_invalid = True
                self._changed.notify_all()

    def _limit_memory(self, *, lean: bool) -> None:
        with self._changed:
            wanted = _LEAN_MEMORY if lean and self._users == 1 else _FULL_MEMORY
            if wanted != self._memory:
                with self._connection.cursor() as cursor:
                    cursor.execute(f"SET memory_limit = '{wanted}'")
                self._memory = wanted


def peek_state(path: Path) -> tuple[int, int]:
    """Return a closed database's format and its last loaded segment, without migrating it."""
    with closing(UndoFile(path)) as undo:
        undo.restore()
    with duckdb.connect(path, read_only=True, config=_SETTINGS) as connection:
        version = read_state(connection, "format_version")
        if version > FORMAT_VERSION:
            raise StartupError(f"the ledger has the newer format {version}: upgrade bardo-gateway")
        return version, read_state(connection, "loaded_segment")


def _ended_by(cursor: duckdb.DuckDBPyConnection, segment: Segment) -> str | None:
    """Return the condition for the entries that the segment's corrections end, if there are any."""
    corrected = rows_of([segment.contents], CORRECTIONS.name)
    if not ends_entries(corrected):
        return None
    cursor.register("ended", corrected.select([ENTRY]))
    return f"{within_range_of(corrected[ENTRY])} AND {ENTRY} IN (FROM ended)"


def _by_tenant(rows: pa.Table) -> pa.Table:
    """Return the rows grouped by tenant, so that one tenant's report can skip the rest.

    The result is a single chunk, which DuckDB writes as one full row group.
    """
    order = pc.sort_indices(pc.dictionary_encode(rows["tenant_id"].combine_chunks()).indices)
    return pa.table({name: rows[name].combine_chunks().take(order) for name in rows.schema.names})
