"""The summaries' tables, and the table `days`, which says which summaries each UTC day has.

The transaction that changes a day's events also deletes that day's summaries. A day is summarised
again from its rows, once it has been quiet. So a summary is never amended, and is either exact or
absent.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import duckdb
import pyarrow as pa

from gateway.ledger.query import Count, Largest, Measure, Sum, TimeBucket
from gateway.ledger.sql import render_key
from gateway.ledger.summaries import DAY, SUMMARIES, Summary
from gateway.ledger.tables import EVENTS

DAY_OF_ROW = render_key(TimeBucket(DAY))
LEAST_ROWS = 1000
"""A day with fewer events is read quickly enough."""
LEAST_GAIN = 4
"""A day gets a summary only if that has this many times fewer rows. It bounds their disk space."""
_MOST_CELLS = 500_000


class Day(NamedTuple):
    """A row of `days`."""

    start: int
    events: int
    changed_at: int
    """In Unix nanoseconds."""


def create(cursor: duckdb.DuckDBPyConnection) -> None:
    """Make the tables afresh, with no summaries in them."""
    older = "SELECT table_name FROM duckdb_tables() WHERE table_name LIKE 'summary_of_%'"
    for (name,) in cursor.execute(older).fetchall():
        cursor.execute(f'DROP TABLE "{name}"')
    for summary in SUMMARIES:
        cursor.execute(f"CREATE TABLE {summary.name} AS {_cells(summary, 'false')}")
    # `summaries` has a bit for each that the day has. It is null until the day is summarised.
    cursor.execute(
        f"CREATE OR REPLACE TABLE days AS SELECT {DAY_OF_ROW} AS start, count(*) AS events, "
        "CAST(0 AS BIGINT) AS changed_at, CAST(NULL AS BIGINT) AS summaries "
        "FROM events GROUP BY 1 ORDER BY 1"
    )


def note_changes(cursor: duckdb.DuckDBPyConnection, events: dict[int, int]) -> None:
    """Count the events that each day gains or loses, and delete its summaries."""
    cursor.register("changed", pa.table({"start": list(events), "gain": list(events.values())}))
    stale = "SELECT start FROM days SEMI JOIN changed USING (start) WHERE summaries > 0"
    if starts := [start for (start,) in cursor.execute(stale).fetchall()]:
        within = f"timestamp >= {min(starts):d} AND timestamp < {max(starts) + DAY:d}"
        for summary in SUMMARIES:
            cursor.execute(
                f"DELETE FROM {summary.name} WHERE {within} AND {DAY_OF_ROW} IN ({stale})"
            )
    days = cursor.sql(
        f"SELECT start, coalesce(events, 0) + gain AS events, {time.time_ns():d} AS changed_at, "
        "NULL AS summaries FROM changed LEFT JOIN days USING (start)"
    )
    _replace_days(cursor, days.to_arrow_table())


def waiting_days(cursor: duckdb.DuckDBPyConnection) -> list[Day]:
    """Return the days that are yet to be summarised, the newest first."""
    found = cursor.execute(
        "SELECT start, events, changed_at FROM days WHERE summaries IS NULL AND events >= $1 "
        "ORDER BY start DESC",
        [LEAST_ROWS],
    )
    return [Day(*row) for row in found.fetchall()]


class Draft:
    """The summaries of some days, which are worked out while the database goes on changing."""

    def __init__(self, cursor: duckdb.DuckDBPyConnection, days: Sequence[Day]) -> None:
        self._days = days
        self._bits = dict.fromkeys((day.start for day in days), 0)
        self._cells: dict[str, pa.Table] = {}
        estimates = ", ".join(
            f"approx_count_distinct(hash({', '.join(_keys(summary))}))" for summary in SUMMARIES
        )
        found = cursor.execute(
            f"SELECT {DAY_OF_ROW}, least(count(*) / {LEAST_GAIN}, {_MOST_CELLS}), {estimates} "
            f"FROM events WHERE {_on_days(list(self._bits))} GROUP BY 1"
        ).fetchall()
        for bit, summary in enumerate(SUMMARIES):
            starts = [start for start, most, *cells in found if cells[bit] <= most]
            if not starts:
                continue
            if set(waiting_days(cursor)).isdisjoint(days):
                return  # they have all changed, so nothing of this will be stored
            with suppress(duckdb.ConversionException):  # a sum too large for its column
                cells = cursor.sql(_cells(summary, _on_days(starts))).to_arrow_table()
                self._cells[summary.name] = cells
                for start in starts:
                    self._bits[start] |= 1 << bit

    def store(self, cursor: duckdb.DuckDBPyConnection) -> None:
        """Store the summaries of those days that have not changed since they were listed."""
        waiting = set(waiting_days(cursor))
        days = [day for day in self._days if day in waiting]
        if not days:
            return
        for name, cells in self._cells.items():
            cursor.register("cells", cells)
            on_days = _on_days([day.start for day in days])
            cursor.execute(f"INSERT INTO {name} FROM cells WHERE {on_days}")
        rows = [{**day._asdict(), "summaries": self._bits[day.start]} for day in days]
        _replace_days(cursor, pa.Table.from_pylist(rows))


def value_of(measure: Measure) -> str:
    """Return the SQL for what one row brings to a measure."""
    if isinstance(measure, Largest):
        return measure.column
    if not isinstance(measure, Sum | Count):
        raise TypeError(f"{measure} cannot be put together from parts")
    value = "1" if isinstance(measure, Count) else measure.expression
    return f"CASE WHEN {measure.where} THEN {value} END" if measure.where else value


def _cells(summary: Summary, where: str) -> str:
    keys = _keys(summary)
    measures = [
        f"CAST({'max' if isinstance(m, Largest) else 'sum'}({value_of(m)}) AS BIGINT) AS m{number}"
        for number, m in enumerate(summary.measures)
    ]
    return (
        f"SELECT {keys[0]} AS timestamp, {', '.join([*keys[1:], *measures])} "
        f"FROM {EVENTS.name} WHERE {where} GROUP BY ALL ORDER BY ALL"
    )


def _keys(summary: Summary) -> list[str]:
    return [render_key(TimeBucket(summary.millis)), *summary.keys]


def _on_days(starts: Sequence[int]) -> str:
    within = f"timestamp >= {min(starts):d} AND timestamp < {max(starts) + DAY:d}"
    if max(starts) - min(starts) == (len(starts) - 1) * DAY:
        return within
    return f"{within} AND {DAY_OF_ROW} IN ({', '.join(map(str, starts))})"


def _replace_days(cursor: duckdb.DuckDBPyConnection, days: pa.Table) -> None:
    # After an UPDATE, DuckDB would refuse to checkpoint while a report runs.
    cursor.register("new_days", days)
    cursor.execute("DELETE FROM days WHERE start IN (SELECT start FROM new_days)")
    cursor.execute("INSERT INTO days FROM new_days WHERE events > 0")
