"""Queries over the database and the journal together."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gateway.ledger.embedded.migrations import read_state
from gateway.ledger.embedded.segment import Segment, ends_entries, rows_of
from gateway.ledger.embedded.summary_plan import Planner
from gateway.ledger.query import Aggregation, Listing, Row, Scope
from gateway.ledger.sql import render, render_listing, text_or_empty
from gateway.ledger.summaries import DAY
from gateway.ledger.tables import CORRECTIONS, ENTRY, EVENTS, Columns, Table


class Snapshot:
    """One state of the database, together with the journal rows that it does not hold yet."""

    def __init__(self, cursor: duckdb.DuckDBPyConnection, segments: Sequence[Segment]) -> None:
        self._cursor = cursor
        self._registered: dict[str, str | None] = {}
        loaded = read_state(cursor, "loaded_segment")
        self._unloaded = [segment.contents for segment in segments if segment.number > loaded]

    def relation(self, table: Table) -> str:
        """Return the SQL, to follow FROM, that reads the table's loaded and unloaded rows."""
        relation = table.name
        if recent := self._recent(table):
            relation = f"(FROM {table.name} UNION ALL BY NAME FROM {recent})"
        return self._without_corrected(relation) if table is EVENTS else relation

    def list_events(self, query: Listing) -> pa.Table:
        """Return one page of events.

        The page is found first, which reads few columns. Its rows are then fetched by `rowid`,
        since by any other column DuckDB would read every column of their row groups.
        """
        placed = f"SELECT rowid AS place, * FROM {EVENTS.name}"
        rows = f"FROM {EVENTS.name} WHERE rowid IN (SELECT place FROM page)"
        if recent := self._recent(EVENTS):
            placed += f" UNION ALL BY NAME FROM {recent}"
            rows += f" UNION ALL BY NAME FROM {recent} WHERE {ENTRY} IN (SELECT {ENTRY} FROM page)"
        rest = render_listing(query, _condition(query.scope), ENTRY)
        page = f"SELECT place, {ENTRY} FROM {self._without_corrected(f'({placed})')} WHERE {rest}"
        found = self._cursor.sql(f"WITH page AS MATERIALIZED ({page}) {rows}").to_arrow_table()
        return found.sort_by([(query.order, "descending"), (ENTRY, "descending")])  # nulls last

    def look_up(self, table: Table, keys: pa.RecordBatch, where: str) -> pa.Table:
        """Return the rows that the keys name, and that meet the condition."""
        self._cursor.register("wanted", pa.table(keys))
        key = "tenant_id, event_id"
        if ENTRY in keys.schema.names:
            key = ENTRY
            where = f"({where}) AND {within_range_of(keys[ENTRY])}"
        sql = f"FROM {self.relation(table)} SEMI JOIN wanted USING ({key}) WHERE {where}"
        return self._cursor.sql(sql).to_arrow_table()

    def aggregate(self, query: Aggregation) -> list[Row]:
        """Return the rows that answer the query."""
        return query.named(self._cursor.execute(self._sql(query)).fetchall())

    def tabulate(self, query: Aggregation) -> Columns:
        """Return the columns that answer the query."""
        found = self._cursor.sql(self._sql(query)).to_arrow_table()
        return dict(zip([*query.keys, *query.measures], map(_array, found.columns), strict=True))

    def stream(
        self,
        table: Table,
        columns: Sequence[str],
        scope: Scope | None,
        rows: int,
        where: str = "true",
    ) -> Iterator[pa.RecordBatch]:
        """Yield the columns of the rows in scope, in batches of at most `rows` rows."""
        in_scope = _condition(scope) if scope else "true"
        found = self._cursor.sql(f"FROM {self.relation(table)} WHERE {in_scope} AND ({where})")
        reader: pa.RecordBatchReader = found.select(*columns).to_arrow_reader(rows)
        yield from reader

    def _sql(self, query: Aggregation) -> str:
        sql = self._planner.sql(query, _filters(query.scope)) if query.table is EVENTS else None
        return sql or render(query, self.relation(query.table), _condition(query.scope))

    def _recent(self, table: Table) -> str | None:
        """Return the name of the table's rows in the journal, or None if there are none."""
        if table.name not in self._registered:
            rows = rows_of(self._unloaded, table.name)
            self._registered[table.name] = None if rows is None else f"recent_{table.name}"
            if rows is not None:
                self._cursor.register(f"recent_{table.name}", rows)
        return self._registered[table.name]

    @cached_property
    def _ended(self) -> pa.Table | None:
        """The journal's corrections, if any ends an entry. Loading deletes those entries."""
        corrected = rows_of(self._unloaded, CORRECTIONS.name)
        if not ends_entries(corrected):
            return None
        self._cursor.register("ended", corrected.select([ENTRY]))
        return corrected

    def _without_corrected(self, events: str) -> str:
        return events if self._ended is None else f"(FROM {events} ANTI JOIN ended USING ({ENTRY}))"

    @cached_property
    def _planner(self) -> Planner:
        recent, days = self._recent(EVENTS), set()
        if recent:
            every_column = f"FROM {EVENTS.name} WHERE false"
            recent = self._without_corrected(f"({every_column} UNION ALL BY NAME FROM {recent})")
        if self._ended is not None:
            days = set(np.unique(self._ended["timestamp"].to_numpy() // DAY * DAY).tolist())
        return Planner(self._cursor, self._without_corrected(EVENTS.name), recent, days)


def _array(column: pa.ChunkedArray) -> NDArray[Any]:
    if pa.types.is_decimal(column.type):  # a sum of integers
        try:
            column = column.cast(pa.int64())
        except pa.ArrowInvalid:
            return np.array([int(total) for total in column.to_pylist()], object)
    return np.asarray(column.to_numpy())


def _condition(scope: Scope) -> str:
    """Return the scope as SQL. Parameters would keep DuckDB from streaming its result."""
    return f"timestamp >= {scope.start:d} AND timestamp < {scope.end:d} AND {_filters(scope)}"


def _filters(scope: Scope) -> str:
    conditions = ["true"]
    for column, values in scope.required.items():
        # In hexadecimal, no text of a user's can be read as SQL.
        texts = ", ".join(f"decode(unhex('{value.encode().hex()}'))" for value in values)
        conditions.append(f"{text_or_empty(column, values)} IN ({texts})")
    return " AND ".join(conditions)


def within_range_of(entries: pa.Array | pa.ChunkedArray) -> str:
    """Return a condition that lets DuckDB skip the row groups that have none of the entries."""
    bounds = pc.min_max(entries).as_py()
    return f"{ENTRY} BETWEEN {bounds['min']:d} AND {bounds['max']:d}"
