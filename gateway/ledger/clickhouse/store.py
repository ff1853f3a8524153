"""The ClickHouse implementation of `Ledger`.

A batch looks its ids up, then inserts the new ones. Two gateways can both find an id new; the table
then holds two copies, of which FINAL shows one.
"""

import json
import re
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gateway.errors import StorageError
from gateway.events.batch import Mask
from gateway.events.tags import NAMES_SQL
from gateway.ledger.clickhouse import expiry, schema
from gateway.ledger.clickhouse.connection import Connection, Parameters
from gateway.ledger.clickhouse.feed import Feed
from gateway.ledger.clickhouse.key_value import ClickHouseKeyValueStore
from gateway.ledger.clickhouse.lookup import Lookup, RowIdentity
from gateway.ledger.clickhouse.rows import (
    ENTRY_BYTES,
    ENTRY_SQL,
    State,
    Stored,
    corrected_identities,
    identities,
    identity,
    in_state,
    ordinary_precedence,
    precedence_over,
    report_identity,
    with_entry_times,
    with_identities,
)
from gateway.ledger.corrections import AlreadyEndedError, Correction, Kind
from gateway.ledger.query import EVERYTHING, Aggregation, Listing, Row, Scope
from gateway.ledger.shared import Writes
from gateway.ledger.sql import render, render_listing, text_or_empty
from gateway.ledger.tables import (
    ANALYTICS,
    CORRECTIONS,
    ENTRY,
    EVENTS,
    TABLES,
    Columns,
    MoreColumns,
    Table,
    join_rows,
    with_more,
)

MAX_INSERTS_PER_SECOND = 10
"""Each insert makes a part, and the server refuses inserts once it has too many to merge."""

_ROWS_OF = {
    EVENTS.name: f"state = '{State.COUNTS}'",
    CORRECTIONS.name: f"state = '{State.CORRECTED}'",
    ANALYTICS.name: "true",
}
_COPIES_APART_MILLIS = 3_600_000
_WRITE_SECONDS = 30
_REPORT_SECONDS = 300
_SCAN_ROWS = 10_000
_NAMES_SQL = NAMES_SQL.replace(", 'g'", "")  # ClickHouse replaces every match without a flag.
_AS_INT128 = "toInt128({})"  # ClickHouse lets a sum of Int64 wrap round


class ClickHouseLedger:
    """A ledger in a ClickHouse database, which several gateways can share."""

    def __init__(self, url: str, dedup: schema.Dedup = "id") -> None:
        self._writer = Connection(url, _WRITE_SECONDS, dedup)
        self._reader = Connection(url, _REPORT_SECONDS, dedup)
        self._feed = Feed(self._writer)
        self._next_write = 0.0
        self._latest_arrival = 0
        """The `received_at` of the last reports that this gateway tried to store."""
        self._write_failure: str | None = None
        self._read_failure: str | None = None
        self._size = 0

    def append(self, table: Table, rows: pa.RecordBatch, more: MoreColumns | None = None) -> Mask:
        """Store the rows whose tenant and id, or these and time, are new. Return a mask of them."""
        marked = self._feed.marked(rows) if table is EVENTS else rows
        return self.append_as(table, marked, identities(rows), more)

    def append_as(
        self,
        table: Table,
        rows: pa.RecordBatch,
        known_as: Sequence[bytes],
        more: MoreColumns | None = None,
    ) -> Mask:
        """Append like `append`, but deduplicate by `known_as`, the identity of each row."""
        rows = with_identities(rows, known_as)
        with self._writing():
            keys, stored = self._stored(table, rows)
            new = _first_unused(keys, stored)
            if any(found.is_freed for found in stored.values()):
                ordinary = ordinary_precedence()
                precedences = [
                    precedence_over(stored[key]) if key in stored else ordinary for key in keys
                ]
                rows = rows.append_column("precedence", pa.array(precedences, pa.uint64()))
            if new.any():
                self._insert(table, with_more(rows, more, new).filter(pa.array(new)))
        return new

    def find_new(self, table: Table, rows: pa.RecordBatch) -> Mask:
        """Return a mask of the rows that `append` would store."""
        return self.find_new_as(table, rows, identities(rows))

    def find_new_as(self, table: Table, rows: pa.RecordBatch, known_as: Sequence[bytes]) -> Mask:
        """Return a mask of the rows that `append_as` would store."""
        return _first_unused(*self._stored(table, with_identities(rows, known_as)))

    def correct(
        self, correction: Correction, earlier: pa.RecordBatch, added: pa.RecordBatch
    ) -> None:
        """End the `earlier` entries and store the `added` events, with one insert."""
        corrected, ended = correction.stamp(earlier), identities(earlier)
        kept_as = corrected_identities(
            corrected, [identity(correction.id.encode(), i) for i in ended]
        )
        tombstone = State.FREED if correction.kind is Kind.VOID_IMPORT else State.TAKEN
        tombstones = in_state(tombstone, earlier, ended)
        # A merge works from memory, so it has not seen what other gateways did to its entries.
        is_unchecked = correction.kind is Kind.MERGE and earlier.num_rows
        kept = in_state(State.CORRECTED, corrected, kept_as)
        rows = join_rows([kept, tombstones, in_state(State.COUNTS, added, identities(added))])
        self.overwrite(
            self._feed.marked(rows) if correction.kind is Kind.MERGE else rows,
            unless_ended=Lookup(self._writer, tombstones).row_keys() if is_unchecked else (),
        )

    def written_elsewhere(self) -> Writes:
        """Return the events that other gateways have stored or merged since the last call."""
        self._wait_for_turn()  # first, so that a commit follows this reading closely
        try:
            return self._feed.read()
        except StorageError as error:
            self._read_failure = str(error)
            raise

    def with_entries(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Return the events as they are, since their ids and times find them."""
        return rows

    def overwrite(self, *parts: pa.RecordBatch, unless_ended: Sequence[RowIdentity] = ()) -> None:
        """Insert rows of `events` that beat those stored. The last with each key is used."""
        rows = join_rows(parts)
        last = {key: row for row, key in enumerate(Lookup(self._writer, rows).row_keys())}
        rows = rows.take(list(last.values()))
        with self._writing():
            keys, stored = self._stored(EVENTS, rows)
            if any(stored[key].is_taken for key in unless_ended if key in stored):
                raise AlreadyEndedError("another gateway has just corrected the same call")
            precedences = pa.array([precedence_over(stored.get(key)) for key in keys], pa.uint64())
            self._insert(EVENTS, rows.append_column("precedence", precedences))

    def aggregate(self, queries: Sequence[Aggregation]) -> list[list[Row]]:
        """Return the rows that answer each query, all from one state of the ledger."""
        # Send one statement, because only the parts of one statement read the same state.
        selects, parameters = [], dict[str, object]()
        from_projection = self._reader.dedup == "id" and all(map(_fits_projection, queries))
        for number, query in enumerate(queries):
            condition, own = _condition(query.table, query.scope, f"q{number}_")
            relation = _relation(query.table)
            if from_projection:
                relation = _spend_around(query.scope, f"q{number}_")
            sql = render(query, relation, condition, _AS_INT128)
            sql = sql.replace(NAMES_SQL, _NAMES_SQL)
            selects.append(
                f"SELECT {number}, rowNumberInAllBlocks(), toJSONString(tuple(*)) FROM ({sql})"
            )
            parameters |= own
        results: list[list[list[object]]] = [[] for _ in queries]
        for number, _, row in sorted(self._reader.rows(" UNION ALL ".join(selects), parameters)):
            results[number].append(json.loads(row))
        return [query.named(rows) for query, rows in zip(queries, results, strict=True)]

    def tabulate(self, queries: Sequence[Aggregation]) -> list[Columns]:
        """Return what `aggregate` does, but by column."""
        return [
            {n: np.array([row[n] for row in rows], object) for n in (*query.keys, *query.measures)}
            for query, rows in zip(queries, self.aggregate(queries), strict=True)
        ]

    def scan(
        self, table: Table, scope: Scope, where: str = "true", columns: Sequence[str] = ()
    ) -> Generator[pa.RecordBatch, None, None]:
        """Yield the rows in scope that meet the condition, from one state and in no set order."""
        condition, parameters = _condition(table, scope)
        selected, types = _selection(table, columns or table.schema.names)
        sql = (
            f"SELECT {selected} FROM {_relation(table)} WHERE {condition} AND ({where}) "
            f"SETTINGS max_block_size = {_SCAN_ROWS}"
        )
        for rows in self._reader.stream(sql, parameters):
            if rows.num_rows:
                yield rows.cast(types)

    def list_events(self, query: Listing) -> pa.RecordBatch:
        """Return one page of events in order. Their `ENTRY` is a digest, only good for a cursor."""
        condition, parameters = _condition(EVENTS, query.scope)
        selected, types = _selection(EVENTS, EVENTS.schema.names)
        digest = "sipHash128(identity, timestamp)"
        selected += f", {digest} AS {ENTRY}"
        types = types.append(pa.field(ENTRY, pa.binary(16)))
        rest = render_listing(query, condition, digest, bytes)
        found = self._reader.stream(
            f"SELECT {selected} FROM {_relation(EVENTS)} WHERE {rest}", parameters
        )
        return join_rows(rows.cast(types) for rows in found)

    def look_up(self, table: Table, keys: pa.RecordBatch, where: str = "true") -> pa.RecordBatch:
        """Return the rows that the keys name and that meet the condition, with their `ENTRY`."""
        known_as = identities(keys)
        if table is CORRECTIONS:
            known_as = list(map(report_identity, known_as))
        selected, types = _selection(table, [*table.schema.names, ENTRY])
        lookup = Lookup(self._writer, with_identities(with_entry_times(keys), known_as))
        found = lookup.read(selected, _relation(table), f"{_ROWS_OF[table.name]} AND ({where})")
        return join_rows(rows.cast(types) for rows in found)

    def delete_before(self, millis: int) -> int:
        """Delete every table's rows from before `millis`, forget their ids, and return how many."""
        return sum(expiry.delete_before(self._reader, name, millis) for name in TABLES)

    def check(self) -> None:
        """Read the ledger's size, and clear a failure if the server works again."""
        try:
            ((self._size,),) = self._writer.rows(
                "SELECT coalesce(sum(total_bytes), 0) FROM system.tables WHERE database = currentDatabase()"
            )
        except StorageError as error:
            self._read_failure = str(error)
            return
        self._read_failure = None
        if self._write_failure:
            with suppress(StorageError):  # a server that answers may still be full, or read-only
                ClickHouseKeyValueStore(self._writer, "probes").put("write", None)
                self._write_failure = None

    def problem(self) -> str | None:
        """Return why the last write or check failed, or None if the server is healthy."""
        return self._write_failure or self._read_failure

    def size_bytes(self) -> int:
        """Return the size of the database's tables in bytes, as of the last `check`."""
        return self._size

    def close(self) -> None:
        """Close both connections."""
        self._writer.close()
        self._reader.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Wait for this write's turn, and note whether it worked, for `problem`."""
        self._wait_for_turn()
        self._next_write = time.monotonic() + 1 / MAX_INSERTS_PER_SECOND
        try:
            yield
        except AlreadyEndedError:
            raise
        except StorageError as error:
            self._write_failure = str(error)
            raise
        self._write_failure = self._read_failure = None

    def _wait_for_turn(self) -> None:
        # Requests queue up during the wait, and become one insert.
        time.sleep(max(0, self._next_write - time.monotonic()))

    def _insert(self, table: Table, rows: pa.RecordBatch) -> None:
        if "received_at" in rows.schema.names:
            arrival = pc.max(rows["received_at"]).as_py() or 0
            self._latest_arrival = max(self._latest_arrival, arrival)
        self._writer.insert(table.name, rows)

    def _stored(
        self, table: Table, rows: pa.RecordBatch
    ) -> tuple[list[RowIdentity], dict[RowIdentity, Stored]]:
        """Return the rows' keys, and what the table has under them."""
        lookup, where = Lookup(self._writer, rows), "true"
        if self._writer.dedup == "id_and_time" and "timestamp" not in rows.schema.names:
            # An id alone could be anywhere. Search only far enough to tell if a write was stored.
            where = f"received_at >= {self._latest_arrival or EVERYTHING.end:d}"
        return lookup.row_keys(), lookup.stored(table, where)


def _first_unused(keys: Sequence[RowIdentity], stored: Mapping[RowIdentity, Stored]) -> Mask:
    used = {key for key, found in stored.items() if not found.is_freed}
    new = np.zeros(len(keys), bool)
    for row, key in enumerate(keys):
        new[row] = key not in used
        used.add(key)
    return new


def _fits_projection(query: Aggregation) -> bool:
    """Return whether the query sums spend over a range of time, from `SPEND_COLUMNS` alone."""
    if query.table is not EVENTS or query.scope.start <= EVERYTHING.start:
        return False
    sql = render(query, "", " ".join(query.scope.required))
    names = re.findall(r"\b\w+\b(?!\()", sql)  # `count` is a function too
    columns = set(names).intersection(EVENTS.schema.names)
    return "cost_nanos" in columns and columns.issubset(schema.SPEND_COLUMNS)


def _spend_around(scope: Scope, prefix: str) -> str:
    """Return a relation that reads the projection, and picks among copies as FINAL would.

    FINAL itself cannot use a projection. The margin finds the copies just outside the scope.
    """
    start, end = scope.start - _COPIES_APART_MILLIS, scope.end + _COPIES_APART_MILLIS
    condition = f"timestamp >= {start:d} AND timestamp < {end:d}"
    if "tenant_id" in scope.required:
        condition += f" AND tenant_id IN {{{prefix}tenant_id:Array(String)}}"
    return (
        f"(SELECT {', '.join(schema.SPEND_COLUMNS)} FROM {EVENTS.name} WHERE {condition} "
        "ORDER BY precedence DESC LIMIT 1 BY identity)"
    )


def _relation(table: Table) -> str:
    return f"{EVENTS.name if table is CORRECTIONS else table.name} FINAL"


def _selection(table: Table, columns: Sequence[str]) -> tuple[str, pa.Schema]:
    """Return the SQL that selects the columns, and the types that they should have."""
    types = table.schema.append(pa.field(ENTRY, pa.binary(ENTRY_BYTES)))
    selected = (f"{ENTRY_SQL} AS {ENTRY}" if name == ENTRY else name for name in columns)
    return ", ".join(selected), pa.schema(map(types.field, columns))


def _condition(table: Table, scope: Scope, prefix: str = "") -> tuple[str, Parameters]:
    condition = (
        f"{_ROWS_OF[table.name]} AND timestamp >= {scope.start:d} AND timestamp < {scope.end:d}"
    )
    parameters: dict[str, object] = {}
    for number, (column, values) in enumerate(scope.required.items()):
        name = f"{prefix}{column if column.isidentifier() else f'tag{number}'}"
        condition += f" AND {text_or_empty(column, values)} IN {{{name}:Array(String)}}"
        parameters[name] = list(values)
    return condition, parameters
