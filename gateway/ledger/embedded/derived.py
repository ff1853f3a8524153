"""Keeps the indexes of ids and the summaries in step with the rows that they are derived from.

The table `derived_state` has the key of the ids' hash, each index's stamp, a digest of the
summaries' definitions, and the number of rows in each table. If that number is wrong at a start,
another program has changed the rows, and everything is derived again.
"""

import hashlib
import logging
import secrets
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import duckdb
import pyarrow as pa

from gateway._support.logs import fields
from gateway.ledger.corrections import HOLDS_ID
from gateway.ledger.embedded import summary_tables
from gateway.ledger.embedded.fingerprints import Hasher
from gateway.ledger.embedded.id_index import ORIGIN, IdIndex, new_stamp
from gateway.ledger.embedded.progress import Progress
from gateway.ledger.summaries import SUMMARIES
from gateway.ledger.tables import ALL_TABLES, ANALYTICS, CORRECTIONS, EVENTS, TABLES

log = logging.getLogger(__name__)

_ID_ROWS = 40_960
_ID_HOLDERS = {
    EVENTS.name: {EVENTS.name: "true", CORRECTIONS.name: HOLDS_ID},
    ANALYTICS.name: {ANALYTICS.name: "true"},
}
"""For each index: the tables whose ids it has, and which of their rows."""
_SUMMARIES = hashlib.sha256(repr(SUMMARIES).encode()).hexdigest()


class Change(NamedTuple):
    """The rows that a transaction adds to a table, with the sign 1, or deletes, with -1."""

    table: str
    sign: int
    rows: str
    """The SQL, to follow FROM, that reads them."""


def prepare(connection: duckdb.DuckDBPyConnection, protect: Callable[[], None]) -> None:
    """Start the derived data afresh, in one transaction, as far as it is missing or stale."""
    tables = {name for (name,) in connection.execute("SHOW TABLES").fetchall()}
    state = _read(connection) if "derived_state" in tables else {}
    rows = {
        f"rows of {name}": str(connection.execute(f"SELECT count(*) FROM {name}").fetchall()[0][0])
        for name in ALL_TABLES
    }
    is_stale = not rows.items() <= state.items()
    has_tables = tables >= {"days", *(summary.name for summary in SUMMARIES)}
    if not is_stale and has_tables and state["summaries"] == _SUMMARIES:
        return
    if is_stale:
        is_empty = set(rows.values()) == {"0"}
        stamps = {f"ids of {name}": ORIGIN if is_empty else new_stamp() for name in TABLES}
        state = {**rows, **stamps, "key": secrets.token_hex(32)}
    with Progress("counting the events of each day"):
        protect()
        connection.begin()
        connection.execute("CREATE OR REPLACE TABLE derived_state (name VARCHAR, value VARCHAR)")
        _write(connection, state | {"summaries": _SUMMARIES})
        summary_tables.create(connection)
        connection.commit()
        protect()
        connection.execute("CHECKPOINT")


class Derived:
    """The derived data of a prepared database. Its methods' callers hold the maintenance lock."""

    def __init__(self, folder: Path, cursor: duckdb.DuckDBPyConnection) -> None:
        self.hasher = Hasher(bytes.fromhex(_read(cursor)["key"]))
        self.indexes = {name: IdIndex(folder, name, self.hasher) for name in TABLES}
        self.follow(cursor)

    def record(
        self, cursor: duckdb.DuckDBPyConnection, changes: Sequence[Change], *, anyway: bool = False
    ) -> int:
        """Account for the changes in their own transaction, and return how many rows they are.

        With `anyway`, a link that cannot be written is no error, and its index is rebuilt later.
        """
        state, real, total = _read(cursor), [], 0
        days: Counter[int] = Counter()
        for change in changes:
            by_day = f"SELECT {summary_tables.DAY_OF_ROW}, count(*) FROM {change.rows} GROUP BY 1"
            counts = cursor.execute(by_day).fetchall()
            if rows := sum(count for _, count in counts):
                real.append(change)
                total += rows
                name = f"rows of {change.table}"
                state[name] = str(int(state[name]) + change.sign * rows)
            if change.table == EVENTS.name:
                days.update({day: change.sign * count for day, count in counts})
        for name, index in self.indexes.items():
            if any(change.table in _ID_HOLDERS[name] for change in real):
                since, state[f"ids of {name}"] = state[f"ids of {name}"], new_stamp()
                try:
                    index.write(since, state[f"ids of {name}"], _ids(cursor, name, real))
                except OSError as error:
                    if not anyway:
                        raise
                    log.warning("cannot update the index of ids", extra=fields(error=error))
        if days:
            summary_tables.note_changes(cursor, days)
        if real:
            _write(cursor, state)
        return total

    def follow(self, cursor: duckdb.DuckDBPyConnection) -> None:
        """Bring the indexes to the state that the database has committed."""
        state = _read(cursor)
        for name, index in self.indexes.items():
            index.follow(state[f"ids of {name}"])

    def rebuild(self, cursor: duckdb.DuckDBPyConnection, each_step: Callable[[], None]) -> None:
        """Make each lost index again from the rows. `each_step` may raise, to give up."""
        self.follow(cursor)
        state = _read(cursor)
        for name, index in self.indexes.items():
            if not index.is_lost:
                continue
            changes = [Change(table, 1, table) for table in _ID_HOLDERS[name]]
            rows = sum(int(state[f"rows of {change.table}"]) for change in changes)
            with Progress(f"building the index of the ids of {name}", rows) as progress:
                ids = _counted(_ids(cursor, name, changes), progress, each_step)
                index.write(ORIGIN, state[f"ids of {name}"], ids)
            index.follow(state[f"ids of {name}"])


def _ids(
    cursor: duckdb.DuckDBPyConnection, index: str, changes: Sequence[Change]
) -> Iterator[tuple[int, pa.RecordBatch]]:
    for table, sign, rows in changes:
        if where := _ID_HOLDERS[index].get(table):
            found = cursor.sql(f"SELECT tenant_id, event_id FROM {rows} WHERE {where}")
            for batch in found.to_arrow_reader(_ID_ROWS):
                yield sign, batch


def _counted(
    ids: Iterator[tuple[int, pa.RecordBatch]], progress: Progress, each_step: Callable[[], None]
) -> Iterator[tuple[int, pa.RecordBatch]]:
    for sign, rows in ids:
        each_step()
        yield sign, rows
        progress.done += rows.num_rows


def _read(cursor: duckdb.DuckDBPyConnection) -> dict[str, str]:
    return dict(cursor.execute("FROM derived_state").fetchall())


def _write(cursor: duckdb.DuckDBPyConnection, state: dict[str, str]) -> None:
    cursor.execute("DELETE FROM derived_state")
    cursor.execute(
        "INSERT INTO derived_state SELECT unnest($1), unnest($2)", [[*state], [*state.values()]]
    )
