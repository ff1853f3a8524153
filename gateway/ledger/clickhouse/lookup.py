"""Finds stored rows by their sorting keys, asking each shard only for those that it holds."""

import struct
from collections.abc import Sequence

import pyarrow as pa
import pyarrow.compute as pc

from gateway.ledger.clickhouse import schema
from gateway.ledger.clickhouse.connection import Connection
from gateway.ledger.clickhouse.rows import IDENTITY_BYTES, State, Stored
from gateway.ledger.tables import EVENTS, Table

RowIdentity = tuple[bytes, int]
"""An identity, and a timestamp that is zero wherever times do not tell rows apart."""

_TYPES = {"tenant_id": "String", "timestamp": "Int64", "identity": f"FixedString({IDENTITY_BYTES})"}
_STORED = struct.Struct(f"<{IDENTITY_BYTES}sqQ??")


class Lookup:
    """A search for a batch of rows, each with a tenant, an identity and perhaps a timestamp."""

    def __init__(self, connection: Connection, rows: pa.RecordBatch) -> None:
        self._connection = connection
        self._rows = rows.select(
            [name for name in schema.KEYS[connection.dedup] if name in rows.schema.names]
        )
        self._is_timed = "timestamp" in self._rows.schema.names

    def row_keys(self) -> list[RowIdentity]:
        """Return each row's key."""
        times = self._rows["timestamp"].to_pylist() if self._is_timed else [0] * len(self._rows)
        return list(zip(self._rows["identity"].to_pylist(), times, strict=True))

    def stored(self, table: Table, where: str = "true") -> dict[RowIdentity, Stored]:
        """Return what the table has under each key that it has, among rows that meet `where`."""
        state = "argMax(state, precedence)" if table is EVENTS else "''"
        is_ended = f"{state} = '{State.FREED}' AS is_freed, {state} = '{State.TAKEN}' AS is_taken"
        time = "timestamp" if self._is_timed else "toInt64(0)"
        selects = [
            f"SELECT identity, {time} AS at, max(precedence), {is_ended} FROM {table.name} "
            f"PREWHERE {is_wanted} WHERE {is_shard} AND {where} GROUP BY identity, at"
            for is_shard, is_wanted in self._conditions()
        ]
        found = _STORED.iter_unpack(self._run(selects, "RowBinary"))
        return {(known_as, at): Stored(*rest) for known_as, at, *rest in found}

    def read(self, selected: str, relation: str, where: str) -> pa.RecordBatchReader:
        """Return the selected columns of the rows that have these keys and meet `where`."""
        selects = [
            f"SELECT {selected} FROM {relation} WHERE {is_shard} AND {is_wanted} AND {where}"
            for is_shard, is_wanted in self._conditions()
        ]
        return pa.ipc.open_stream(self._run(selects, "ArrowStream"))

    def _conditions(self) -> list[tuple[str, str]]:
        """Return, for each shard, the conditions that select it and the rows to find there."""
        names, in_range = ", ".join(self._rows.schema.names), ""
        if self._is_timed and len(self._rows):  # a range rules most parts out before any is opened
            times = pc.min_max(self._rows["timestamp"]).as_py()
            in_range = f" AND timestamp BETWEEN {times['min']:d} AND {times['max']:d}"
        return [
            (is_shard, f"({names}) GLOBAL IN {wanted}{in_range}")
            for is_shard, wanted in _by_shard(self._connection.shard_weights)
        ]

    def _run(self, selects: Sequence[str], output: str) -> bytes:
        structure = ", ".join(f"{name} {_TYPES[name]}" for name in self._rows.schema.names)
        return self._connection.matching(" UNION ALL ".join(selects), self._rows, structure, output)


def _by_shard(weights: Sequence[int]) -> list[tuple[str, str]]:
    """Split `incoming` as a Distributed table does: by the hash's remainder over the total weight."""
    if len(weights) < 2:
        return [("true", "incoming")]
    shards, first = [], 0
    for number, weight in enumerate(weights, start=1):
        is_own = f"{schema.SHARD_HASH} % {sum(weights)} BETWEEN {first} AND {first + weight - 1}"
        shards.append((f"_shard_num = {number}", f"(SELECT * FROM incoming WHERE {is_own})"))
        first += weight
    return shards
