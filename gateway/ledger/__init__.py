"""The durable record. Money comes from here, never from the metrics."""

from collections.abc import Generator, Sequence
from typing import Protocol

import pyarrow as pa

from gateway.events.batch import Mask
from gateway.ledger.query import Aggregation, Row, Scope
from gateway.ledger.tables import Table


class Ledger(Protocol):
    def append(self, table: Table, rows: pa.RecordBatch) -> Mask:
        """Stores the rows whose (tenant_id, event_id) is new, and says which those were.

        They are on disk when it returns. If it raises StorageError, none is stored, unless a remote
        store's reply was lost. Columns may be left out. One thread calls it.
        """

    def aggregate(self, queries: Sequence[Aggregation]) -> list[list[Row]]:
        """Answers all of the queries from one state, which includes every finished append."""

    def scan(self, table: Table, scope: Scope) -> Generator[pa.RecordBatch, None, None]:
        """Every column of the rows in scope, from one state, in no set order."""

    def delete_before(self, millis: int) -> None:
        """Deletes older rows of every table, and forgets their ids."""

    def check(self) -> None:
        """Called every second, so that `problem` clears without a sender's help."""

    def problem(self) -> str | None:
        """Why appends are failing, if they are."""

    def size_bytes(self) -> int: ...

    def close(self) -> None: ...
