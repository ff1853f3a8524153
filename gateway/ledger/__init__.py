"""The durable record of events.

Reports of money are read from the ledger, never from the metrics.
"""

from collections.abc import Generator, Sequence
from typing import Protocol

import pyarrow as pa

from gateway.events.batch import Mask
from gateway.ledger.corrections import Correction
from gateway.ledger.query import Aggregation, Listing, Row, Scope
from gateway.ledger.tables import Columns, MoreColumns, Table


class Ledger(Protocol):
    """The interface that the embedded store and the ClickHouse store both implement."""

    def append(self, table: Table, rows: pa.RecordBatch, more: MoreColumns | None = None) -> Mask:
        """Store the rows whose (tenant_id, event_id) is new, and return a mask of those rows.

        The rows are on disk when it returns. If it raises `StorageError`, none is stored, unless a
        remote store's reply was lost. Columns may be left out. Only one thread may call it.
        """

    def find_new(self, table: Table, rows: pa.RecordBatch) -> Mask:
        """Return a mask of the rows that `append` would store."""

    def correct(
        self, correction: Correction, earlier: pa.RecordBatch, added: pa.RecordBatch
    ) -> None:
        """End the `earlier` entries and store the `added` events, all as one durable commit.

        An earlier entry comes from `look_up` or `with_entries`, or has no `ENTRY` if it never
        counted. Added events are not deduplicated. One that has no id keeps the `ENTRY` of the row
        that it replaces. Only the thread that appends may call it, so no entry is ended twice. If
        another gateway has ended one, a merge raises `AlreadyEndedError` and stores nothing.
        """

    def with_entries(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Return the events that the last write stored, with what `correct` needs to end them.

        `rows` are exactly those events, in order. It runs no query.
        """

    def aggregate(self, queries: Sequence[Aggregation]) -> list[list[Row]]:
        """Return the rows that answer each query, all from one state of the ledger.

        That state includes every append that has finished.
        """

    def tabulate(self, queries: Sequence[Aggregation]) -> list[Columns]:
        """Return what `aggregate` does, but by column, which is far quicker for many groups."""

    def scan(
        self, table: Table, scope: Scope, where: str = "true", columns: Sequence[str] = ()
    ) -> Generator[pa.RecordBatch, None, None]:
        """Yield the rows in scope that meet the SQL condition, from one state and in no set order.

        Without `columns`, it gives all those of the table's schema.
        """

    def list_events(self, query: Listing) -> pa.RecordBatch:
        """Return one page of events in order, with their `ENTRY`."""

    def look_up(self, table: Table, keys: pa.RecordBatch, where: str = "true") -> pa.RecordBatch:
        """Return the rows that the keys name and that meet the SQL condition, with their `ENTRY`.

        A key is a `tenant_id` with an `ENTRY`, or else with an `event_id`. In `CORRECTIONS`, only
        merged reports can be looked up. Columns without a value are left out.
        """

    def delete_before(self, millis: int) -> int:
        """Delete every table's rows from before `millis`, forget their ids, and return how many."""

    def check(self) -> None:
        """Check the store's health.

        The gateway calls this every second, so that `problem` clears even if no sender writes.
        """

    def problem(self) -> str | None:
        """Return why appends are failing, or None if they are not."""

    def size_bytes(self) -> int:
        """Return the ledger's size on disk in bytes."""

    def close(self) -> None:
        """Release the store's files, threads and connections."""
