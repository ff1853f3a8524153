"""How each gateway finds the rows that the others have just written.

A gateway marks each insert with its own number and a time that always rises. It makes one insert at
a time, so a reader that has seen a writer's mark has seen all of that writer's earlier rows.
"""

import secrets
import time

import numpy as np
import pyarrow as pa

from gateway.ledger.clickhouse.connection import Connection
from gateway.ledger.clickhouse.rows import State
from gateway.ledger.shared import Writes
from gateway.ledger.tables import EVENTS, join_rows

MAX_ROWS = 100_000
_SLACK_MICROS = 10_000_000
"""How much a writer's clock and its insert may lag, together, before its rows are missed."""
_MARKS = {"written_by": pa.int64(), "written_at": pa.int64(), "state": pa.string()}
_TYPES = pa.schema([*EVENTS.schema, *_MARKS.items()])


class Feed:
    """One gateway's marks, and its place in the others' rows. Only the commit thread may use it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._own_number = secrets.randbits(63)
        self._own_mark = 0
        self._since = _micros()
        self._read_up_to: dict[int, int] = {}

    def marked(self, rows: pa.RecordBatch) -> pa.RecordBatch:
        """Return the rows of one insert, marked so that the other gateways find them."""
        self._own_mark = max(self._own_mark + 1, _micros())
        for name, value in ("written_by", self._own_number), ("written_at", self._own_mark):
            rows = rows.append_column(name, pa.array(np.full(len(rows), value, np.int64)))
        return rows

    def read(self) -> Writes:
        """Return the other gateways' rows that this has not returned before."""
        started = _micros()
        unread = [f"written_at > {self._since:d}", f"written_by != {self._own_number:d}"]
        unread += [
            f"(written_by != {writer:d} OR written_at > {mark:d})"
            for writer, mark in self._read_up_to.items()
        ]
        # With FINAL, the server would read older parts too, whatever the index says.
        sql = (
            f"SELECT {', '.join(_TYPES.names)} FROM {EVENTS.name} WHERE {' AND '.join(unread)} "
            f"AND state IN ('{State.COUNTS}', '{State.CORRECTED}') "
            f"ORDER BY written_at DESC, state LIMIT {MAX_ROWS}"
        )
        rows = join_rows(part.cast(_TYPES) for part in self._connection.stream(sql, {}))
        self._since = max(self._since, started - _SLACK_MICROS)
        self._read_up_to = {w: at for w, at in self._read_up_to.items() if at > self._since}
        if not len(rows):
            return Writes(rows, np.zeros(0, bool), is_whole=True)
        rows = rows.take(np.arange(len(rows))[::-1])
        writers, marks, states = (rows[name].to_pylist() for name in _MARKS)
        self._read_up_to.update(zip(writers, marks, strict=True))
        is_ended = np.array(states) == State.CORRECTED.value
        return Writes(rows.drop_columns(list(_MARKS)), is_ended, len(rows) < MAX_ROWS)


def _micros() -> int:
    return time.time_ns() // 1000
