"""Storage for keys and suspensions in ClickHouse, where every gateway can see them."""

import json
import threading
import time
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from gateway.ledger.clickhouse.connection import Connection
from gateway.ledger.clickhouse.schema import RECORDS


class ClickHouseKeyValueStore:
    """A cached set of named JSON values of one kind, stored in ClickHouse."""

    def __init__(self, connection: Connection, kind: str) -> None:
        self._connection = connection
        self._kind = kind
        self._refreshing = threading.Lock()
        self._cached: Mapping[str, Any] | None = None
        self._precedences: dict[str, int] = {}

    def __str__(self) -> str:
        return str(self._connection)

    def read(self) -> Mapping[str, Any]:
        """Return the values by name, as of the last `refresh` that succeeded."""
        if self._cached is None:
            self.refresh()
        return self._cached if self._cached is not None else {}

    def put(self, name: str, value: object) -> None:
        """Store a value under the name, and refresh the cache."""
        self.put_all({name: value})

    def put_all(self, values: Mapping[str, object]) -> None:
        """Store several values in one insert, and refresh the cache."""
        self._connection.insert(RECORDS, self._rows(values))
        self.refresh()

    def put_if_absent(self, name: str, value: object) -> None:
        """Store a value unless the name has one. If two are stored at once, the earlier stays."""
        self.refresh()
        stored = self.read()
        if name not in stored:
            # It falls with time, and is below that of any `put`, which is the time in microseconds.
            precedence = pa.array([10**14 - time.time_ns() // 10**6], pa.uint64())
            rows = self._rows({name: value}).append_column("precedence", precedence)
            self._connection.insert(RECORDS, rows)
            self.refresh()
        elif stored[name] is None:
            self.put(name, value)  # only a later put outranks the one that removed it

    def amend(self, values: Mapping[str, object], seen: Mapping[str, Any]) -> None:
        """Store values just above those that were seen, and so below any `put` since."""
        with self._refreshing:
            known, precedences = self._cached or {}, self._precedences
        values = {k: v for k, v in values.items() if known.get(k) == seen.get(k)}
        if values:
            above = pa.array([precedences.get(name, 0) + 1 for name in values], pa.uint64())
            self._connection.insert(RECORDS, self._rows(values).append_column("precedence", above))
            self.refresh()

    def _rows(self, values: Mapping[str, object]) -> pa.RecordBatch:
        return pa.RecordBatch.from_pylist(
            [{"kind": self._kind, "name": k, "value": json.dumps(v)} for k, v in values.items()]
        )

    def refresh(self) -> None:
        """Read the current values from ClickHouse into the cache."""
        with self._refreshing:  # otherwise an older answer could replace a newer one
            sql = (
                f"SELECT name, value, precedence FROM {RECORDS} FINAL "
                "WHERE kind = {kind:String} ORDER BY name"
            )
            rows = self._connection.rows(sql, {"kind": self._kind})
            current = {name: json.loads(value) for name, value, _ in rows}
            self._precedences = {name: precedence for name, _, precedence in rows}
            if current != self._cached:
                self._cached = current
