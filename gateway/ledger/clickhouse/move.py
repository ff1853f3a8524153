"""Copies the ledger of another database on the same server, as when its `dedup` is to change."""

from contextlib import closing
from urllib.parse import urlsplit

import pyarrow as pa

from gateway.errors import StartupError
from gateway.ledger.clickhouse import schema
from gateway.ledger.clickhouse.connection import Connection
from gateway.ledger.clickhouse.lookup import Lookup
from gateway.ledger.clickhouse.rows import State, identities, in_state
from gateway.ledger.corrections import IS_REVISED, Kind
from gateway.ledger.tables import EVENTS, TABLES

_COPY_SECONDS = 86_400  # the server says nothing until a whole table is copied
_ENDED_ROWS = 10_000


def copy_database(database: str, url: str, dedup: schema.Dedup) -> tuple[int, int]:
    """Copy the database's ledger to the one at `url`, and return how many events each then has.

    Rows keep their identities and precedences, so a second run changes only what has changed.
    """
    if not database.isascii() or not database.replace("-", "_").isidentifier():
        raise StartupError("--from-database takes a name of letters, digits, `_` and `-`")
    source_url = urlsplit(url)._replace(path=f"/{database}").geturl()
    with closing(Connection(source_url, _COPY_SECONDS, None)) as source:
        if (source.dedup, dedup) == ("id_and_time", "id"):
            raise StartupError(
                f'{database} has dedup = "id_and_time", and a copy with dedup = "id" would lose '
                "the events that share an id"
            )
        with closing(Connection(url, _COPY_SECONDS, dedup)) as target:
            if target.rows("SELECT currentDatabase()") == [[database]]:
                raise StartupError(f"ledger.url must name a database other than {database}")
            # Keys go first, so that the events are never there without them.
            for table in (schema.RECORDS, *TABLES):
                columns = ", ".join(name for name, *_ in target.rows(f"DESCRIBE TABLE {table}"))
                target.command(
                    f"INSERT INTO {table} ({columns}) "
                    f"SELECT {columns} FROM `{database}`.{table} FINAL"
                )
            if source.dedup != dedup:
                _end_earlier_times(source, target)
            return _count_events(source), _count_events(target)


def _end_earlier_times(source: Connection, target: Connection) -> None:
    """Put a tombstone at the time of each corrected entry, whose id may now have another time.

    Without it, a retry of a merged report would count, as would what an earlier run copied there.
    """
    sql = (
        f"SELECT tenant_id, event_id, timestamp, toBool(correction_kind = '{Kind.VOID_IMPORT}') "
        f"AS is_freed FROM {EVENTS.name} FINAL WHERE state = '{State.CORRECTED}' "
        f"AND event_id IS NOT NULL AND NOT {IS_REVISED} "
        f"ORDER BY timestamp SETTINGS max_block_size = {_ENDED_ROWS}"
    )
    for ended in source.stream(sql, {}):
        for state in (State.FREED, State.TAKEN):
            rows = ended.filter(ended["is_freed"].to_numpy(False) == (state is State.FREED))
            if not rows.num_rows:
                continue
            tombstones = in_state(state, rows, identities(rows))
            lookup = Lookup(source, tombstones)
            stored = lookup.stored(EVENTS)
            # Each loses to the id's current row. It beats any earlier one, since ties go to the
            # row that was inserted last.
            ranks = [
                stored[key].precedence - 1 if key in stored else 0 for key in lookup.row_keys()
            ]
            precedences = pa.array(ranks, pa.uint64())
            target.insert(EVENTS.name, tombstones.append_column("precedence", precedences))


def _count_events(connection: Connection) -> int:
    ((events, analytics),) = connection.rows(
        f"SELECT (SELECT count() FROM events FINAL WHERE state = '{State.COUNTS}'), "
        "(SELECT count() FROM analytics FINAL)"
    )
    return int(events + analytics)
