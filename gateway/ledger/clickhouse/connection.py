"""The connection to ClickHouse, with the settings that the ledger's guarantees depend on."""

import logging
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import clickhouse_connect
import msgspec
import pyarrow as pa
import urllib3
from clickhouse_connect.driver.exceptions import ClickHouseError
from clickhouse_connect.driver.external import ExternalData

from gateway._support.logs import fields
from gateway.errors import StartupError, StorageError
from gateway.ledger.clickhouse import schema
from gateway.ledger.tables import EVENTS, TABLES

log = logging.getLogger(__name__)

MINIMUM_VERSION = (25, 6)
"""The first release with `enable_shared_storage_snapshot_in_query`."""

_CONNECT_SECONDS = 3
_SETTINGS: dict[str, Any] = {
    "async_insert": 0,  # the reply must follow the write
    "enable_shared_storage_snapshot_in_query": 1,
    "max_partitions_per_insert_block": 0,  # one batch of an import may span years
    "count_distinct_implementation": "uniqExact",
    "output_format_json_quote_64bit_integers": 0,
    "output_format_arrow_string_as_string": 1,
}
_ENGINE_SETTINGS: dict[str, dict[str, Any]] = {
    "Distributed": {
        "distributed_foreground_insert": 1,
        "insert_quorum": "auto",
        "prefer_global_in_and_join": 1,  # a report's largest groups are those of all the shards
        "skip_unavailable_shards": 0,  # a report without one shard would be silently wrong
    },
    # In ClickHouse Cloud, a read may reach a server that has not yet seen the last write.
    "SharedReplacingMergeTree": {"select_sequential_consistency": 1},
}
_NAMES = (*TABLES, schema.RECORDS)
_FORMATS = [f"{schema.COMMENT} {n}" for n in range(1, schema.FORMAT_VERSION + 1)]
_FAULTS = (
    ClickHouseError,
    urllib3.exceptions.HTTPError,
    OSError,
    pa.ArrowException,
    msgspec.DecodeError,
)

Parameters = Mapping[str, object]


class _Found(NamedTuple):
    """A row of `system.tables`."""

    engine: str
    engine_full: str
    sorting_key: str
    comment: str


class Connection:
    """A connection to ClickHouse that any thread may use.

    A failure to connect raises `StartupError`. After that, its methods raise `StorageError`.
    """

    def __init__(self, url: str, silence_seconds: int, dedup: schema.Dedup | None = "id") -> None:
        """Connect, and create or upgrade the tables. With no `dedup`, any existing ledger will do."""
        parts = urlsplit(url)
        self._name = f"ClickHouse at {parts.netloc.rpartition('@')[2]}"
        self._settings = dict(_SETTINGS)
        for library in ("clickhouse_connect", "urllib3.connectionpool"):
            logging.getLogger(library).setLevel(logging.CRITICAL)  # each failure is logged here
        try:
            self._client = clickhouse_connect.get_client(
                dsn=url,
                secure=parts.scheme == "clickhouses",
                connect_timeout=_CONNECT_SECONDS,
                send_receive_timeout=silence_seconds,
                autogenerate_session_id=False,  # a session takes one query at a time
                compress=False,
            )
            self._check_version()
            tables = self._prepare_tables(dedup)
            self.dedup = _dedup_of(tables)
            self.is_cluster = tables[EVENTS.name].engine == "Distributed"
            self.shard_weights = self._shard_weights(tables[EVENTS.name].engine_full)
        except (*_FAULTS, ValueError) as error:
            raise StartupError(f"cannot use {self} (ledger.url): {_cause(error)}") from None
        self._settings |= _ENGINE_SETTINGS.get(tables[EVENTS.name].engine, {})
        if self.dedup == "id_and_time":
            self._settings["do_not_merge_across_partitions_select_final"] = 1

    def __str__(self) -> str:
        return self._name

    def rows(self, sql: str, parameters: Parameters | None = None) -> list[list[Any]]:
        """Run a query, and return its rows as lists of values."""
        with self._storage_errors("read"):
            return self._rows(sql, parameters)

    def matching(self, sql: str, incoming: pa.RecordBatch, structure: str, output: str) -> bytes:
        """Run a query that can read the rows as the table `incoming`, and return its reply."""
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, incoming.schema) as writer:
            writer.write_batch(incoming)
        table = ExternalData(
            file_name="incoming",
            data=bytes(sink.getvalue()),
            fmt="ArrowStream",
            structure=structure,
        )
        with self._storage_errors("read"):
            return self._client.raw_query(sql, None, self._settings, output, external_data=table)

    def stream(self, sql: str, parameters: Parameters) -> Iterator[pa.RecordBatch]:
        """Run a query, and yield its result in Arrow batches."""
        with self._storage_errors("read"):
            reply: Any = self._client.raw_stream(
                sql, dict(parameters), self._settings, "ArrowStream"
            )
            with closing(reply):
                yield from pa.ipc.open_stream(reply)

    def insert(self, table: str, rows: pa.RecordBatch) -> None:
        """Insert the rows into the named table, and wait until they are written."""
        with self._storage_errors("write to"):
            self._client.insert_arrow(table, pa.Table.from_batches([rows]), settings=self._unique())

    def command(self, sql: str) -> None:
        """Run a statement that returns no rows."""
        with self._storage_errors("write to"):
            self._client.command(sql, settings=self._unique())

    def close(self) -> None:
        """Close the connection."""
        self._client.close()

    def _unique(self) -> dict[str, Any]:
        """Return the settings of a write. Without its token, a replicated table drops a repeat."""
        return self._settings | {"insert_deduplication_token": uuid.uuid4().hex}

    def _rows(self, sql: str, parameters: Parameters | None = None) -> list[list[Any]]:
        reply = self._client.raw_query(
            sql, dict(parameters or {}), self._settings, "JSONCompactEachRow"
        )
        return msgspec.json.Decoder(list[Any]).decode_lines(reply)

    def _check_version(self) -> None:
        version = str(self._client.server_version)
        if tuple(map(int, version.split(".")[:2])) < MINIMUM_VERSION:
            needed = ".".join(map(str, MINIMUM_VERSION))
            raise ValueError(f"it is version {version}, and the ledger needs {needed} or later")

    def _prepare_tables(self, dedup: schema.Dedup | None) -> dict[str, _Found]:
        """Create or upgrade the tables, and return them by name."""
        found = self._checked_tables(dedup)
        is_cluster = any(table.engine == "Distributed" for table in found.values())
        if any(name not in found for name in _NAMES):
            if dedup is None:
                raise ValueError("the database to copy from holds no ledger")
            for statement in schema.statements(cluster=is_cluster, dedup=dedup):
                self._client.command(statement)
            found = self._checked_tables(dedup)  # another gateway may have been first
        if any(table.comment != _FORMATS[-1] for table in found.values()):
            log.info("upgrading the ledger", extra=fields(format=schema.FORMAT_VERSION))
            for statement in schema.upgrade(cluster=is_cluster, dedup=_dedup_of(found)):
                self._client.command(statement)
        return found

    def _checked_tables(self, dedup: schema.Dedup | None) -> dict[str, _Found]:
        """Return the ledger's tables that exist, or raise ValueError if they cannot be used."""
        rows = self._rows(
            f"SELECT name, {', '.join(_Found._fields)} FROM system.tables "
            "WHERE database = currentDatabase() AND name IN {names:Array(String)}",
            {"names": [*_NAMES, EVENTS.name + schema.LOCAL]},
        )
        found = {name: _Found(*rest) for name, *rest in rows}
        for name, table in found.items():
            if not table.comment.startswith(schema.COMMENT):
                raise ValueError(f"its table {name} is not a ledger's: name another database")
            if table.comment not in _FORMATS:
                raise ValueError(
                    f"its ledger has a newer format ({table.comment}): upgrade bardo-gateway"
                )
        if dedup and EVENTS.name in found and _dedup_of(found) != dedup:
            raise ValueError(
                f'its ledger was made with dedup = "{_dedup_of(found)}", but ledger.dedup is '
                f'"{dedup}": change the setting, or name a new database. `bardo-gateway copy-ledger '
                '--from-database` moves a ledger from "id" to "id_and_time"'
            )
        return found

    def _shard_weights(self, engine: str) -> list[int]:
        """Return each shard's weight, or nothing unless the table is sharded as `schema` does it."""
        cluster = re.match(r"Distributed\('([^']+)'", engine)
        if not cluster or schema.SHARD_HASH not in engine:
            return []
        name = "getMacro('cluster')" if cluster[1] == "{cluster}" else "{name:String}"
        shards = self._rows(
            f"SELECT any(shard_weight) FROM system.clusters WHERE cluster = {name} "
            "GROUP BY shard_num ORDER BY shard_num",
            {"name": cluster[1]},
        )
        return [weight for (weight,) in shards]

    @contextmanager
    def _storage_errors(self, verb: str) -> Iterator[None]:
        try:
            yield
        except _FAULTS as error:
            log.error("a request to ClickHouse failed", extra=fields(error=_cause(error)))
            raise StorageError(f"cannot {verb} ClickHouse; the gateway's log says why") from error


def _dedup_of(tables: Mapping[str, _Found]) -> schema.Dedup:
    stored = tables.get(EVENTS.name + schema.LOCAL) or tables[EVENTS.name]
    return "id_and_time" if "timestamp" in stored.sorting_key else "id"


def _cause(error: Exception) -> str:
    text = " ".join(str(error).split())
    return "the connection was refused" if "Connection refused" in text else text[:400]
