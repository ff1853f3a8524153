"""The DuckDB file, which takes whole journal segments and answers queries."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import ColumnExpression
from duckdb import ConstantExpression as Constant

from gateway.disk import sync_path
from gateway.ledger.embedded.migrations import migrate
from gateway.ledger.embedded.segment import Segment, rows_of
from gateway.ledger.query import Aggregation, Row, Scope
from gateway.ledger.sql import render
from gateway.ledger.tables import TABLES, Table

_SETTINGS: dict[str, str | bool | int | float | list[str]] = {
    "memory_limit": "256MB",
    # Or each checkpoint rewrites the row groups before it, to fill the last: four times the work.
    "max_vacuum_tasks": 0,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
}
_REOPEN_SECONDS = 5


class Snapshot:
    """One state of the database, together with the journal rows that it does not hold yet."""

    def __init__(self, cursor: duckdb.DuckDBPyConnection, segments: Sequence[Segment]) -> None:
        self._cursor = cursor
        self._relations: dict[str, str] = {}
        loaded = _state(cursor, "loaded_segment")
        self._unloaded = [segment for segment in segments if segment.number > loaded]

    def relation(self, table: Table) -> str:
        """What to write after FROM."""
        if table.name not in self._relations:
            relation = table.name
            if (recent := rows_of(self._unloaded, table.name)) is not None:
                self._cursor.register(f"recent_{table.name}", recent)
                relation = f"(FROM {table.name} UNION ALL BY NAME FROM recent_{table.name})"
            self._relations[table.name] = relation
        return self._relations[table.name]

    def aggregate(self, query: Aggregation) -> list[Row]:
        condition = "timestamp >= ? AND timestamp < ?"
        parameters: list[object] = [query.scope.start, query.scope.end]
        for column, values in query.scope.required.items():
            condition += f" AND {column} IN ({', '.join('?' * len(values))})"
            parameters += values
        sql = render(query, self.relation(query.table), condition)
        return query.named(self._cursor.execute(sql, parameters).fetchall())

    def stream(
        self, table: Table, columns: Sequence[str], scope: Scope | None, rows: int
    ) -> Iterator[pa.RecordBatch]:
        # Built as a relation: given parameters, DuckDB would hold the whole result in memory.
        found = self._cursor.sql(f"FROM {self.relation(table)}")
        if scope:
            time = ColumnExpression("timestamp")
            found = found.filter(time >= Constant(scope.start)).filter(time < Constant(scope.end))
            for column, values in scope.required.items():
                found = found.filter(ColumnExpression(column).isin(*map(Constant, values)))
        reader: pa.RecordBatchReader = found.select(*columns).to_arrow_reader(rows)
        yield from reader


class Database:
    """Its methods raise duckdb.Error."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection = duckdb.connect(path, config=_SETTINGS)
        self._changed = threading.Condition()
        self._users = 0
        self._is_invalid = False
        try:
            migrate(self._connection, _state(self._connection, "format_version"))
        except Exception:
            self._connection.close()
            raise

    @staticmethod
    def create(path: Path) -> None:
        """The file appears whole or not at all, so that an empty one always means damage."""
        draft = path.with_suffix(".new")
        for leftover in path.parent.glob(f"{draft.name}*"):
            leftover.unlink()
        with duckdb.connect(draft, config=_SETTINGS) as connection:
            migrate(connection, 0)
        draft.chmod(0o600)
        sync_path(draft)
        draft.rename(path)
        sync_path(path.parent)

    def loaded_segment(self) -> int:
        with self._cursor() as cursor:
            return _state(cursor, "loaded_segment")

    def load(self, segment: Segment) -> None:
        """Safe to repeat. When it returns, the database file alone holds the segment's rows."""
        with self._cursor() as cursor:
            cursor.begin()
            if _state(cursor, "loaded_segment") < segment.number:
                for table in TABLES:
                    if (rows := rows_of([segment], table)) is not None:
                        cursor.register("incoming", _by_tenant(rows))
                        cursor.execute(f"INSERT INTO {table} BY NAME FROM incoming")
                # After an UPDATE, DuckDB would refuse to checkpoint while a report runs.
                cursor.execute(
                    "INSERT INTO ledger_state SELECT format_version, $1 FROM ledger_state",
                    [segment.number],
                )
                cursor.execute(
                    "DELETE FROM ledger_state WHERE loaded_segment < ?", [segment.number]
                )
            cursor.commit()
            # DuckDB drops a torn log of its own without a word, so never leave the only copy there.
            cursor.execute("CHECKPOINT")

    def delete_before(self, table: Table, millis: int) -> None:
        with self._cursor() as cursor:
            cursor.execute(f"DELETE FROM {table.name} WHERE timestamp < ?", [millis])
            cursor.execute("CHECKPOINT")

    @contextmanager
    def snapshot(self, segments: Sequence[Segment]) -> Iterator[Snapshot]:
        with self._cursor() as cursor:
            cursor.begin()
            yield Snapshot(cursor, segments)

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def _cursor(self) -> Iterator[duckdb.DuckDBPyConnection]:
        """After a failed write DuckDB refuses everything, reads too, until it is opened again."""
        with self._changed:
            self._changed.wait_for(lambda: not (self._is_invalid and self._users), _REOPEN_SECONDS)
            if self._is_invalid and not self._users:
                self._connection.close()
                self._connection = duckdb.connect(self._path, config=_SETTINGS)
                self._is_invalid = False
            self._users += 1
        failed = False
        try:
            with self._connection.cursor() as cursor:
                yield cursor
        except (duckdb.FatalException, duckdb.InternalException):
            failed = True
            raise
        finally:
            with self._changed:
                self._users -= 1
                self._is_invalid |= failed
                self._changed.notify_all()


def _by_tenant(rows: pa.Table) -> pa.Table:
    """So that one tenant's report skips the rest. In one piece, it is written as one full row group."""
    order = pc.sort_indices(pc.dictionary_encode(rows["tenant_id"].combine_chunks()).indices)
    return pa.table({name: rows[name].combine_chunks().take(order) for name in rows.schema.names})


def _state(cursor: duckdb.DuckDBPyConnection, name: str) -> int:
    return int(cursor.execute(f"SELECT {name} FROM ledger_state").fetchall()[0][0])
