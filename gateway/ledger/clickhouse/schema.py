"""The tables, for one server or for a cluster.

Copies of an event must meet in one merge, and reads say FINAL. With `dedup = "id"`, copies may have
any timestamps, so time is in no sorting or partition key. With `"id_and_time"`, rows are sorted by
time and partitioned by day, so a lookup or a report reads only the times that it asks about.

The ledger's corrections are rows of `events` too, so that one insert makes a whole correction. The
column `state` tells the kinds of row apart; see `rows`.
"""

from typing import Literal

import pyarrow as pa

from gateway.events.fields import TABLE
from gateway.ledger.tables import CORRECTIONS, EVENTS, TABLES, Table

Dedup = Literal["id", "id_and_time"]

FORMAT_VERSION = 3
COMMENT = "bardo-gateway format"
RECORDS = "records"
LOCAL = "_local"
EVERYWHERE = "ON CLUSTER '{cluster}'"
SHARD_HASH = "cityHash64(identity)"
DAY_MILLIS = 86_400_000
FIRST_DAY = 18_262
"""2020-01-01. All earlier days share its partition, so wrong dates cannot make countless ones."""
DAY = f"greatest(intDiv(timestamp, {DAY_MILLIS}), {FIRST_DAY})"
KEYS: dict[Dedup, tuple[str, ...]] = {
    "id": ("tenant_id", "identity"),
    "id_and_time": ("tenant_id", "timestamp", "identity"),
}
SPEND_COLUMNS = """tenant_id identity precedence timestamp state golem_id feature_id user_id
    session_id cost_nanos spread_nanos cost_source model tags""".split()
"""What budgets read. With `dedup = "id"`, a projection keeps a copy of these in order of time."""

_PROJECTION = f"budget_spend (SELECT {', '.join(SPEND_COLUMNS)} ORDER BY tenant_id, timestamp)"
_REBUILD_PROJECTION = "deduplicate_merge_projection_mode = 'rebuild'"
# The merging of reports asks for recent arrivals by id alone.
_ARRIVALS_INDEX = "INDEX arrivals received_at TYPE minmax GRANULARITY 64"
_INDEXES = (
    "diagnoses diagnosed_at TYPE minmax GRANULARITY 64",  # a start asks for the latest calls
    "writes written_at TYPE minmax GRANULARITY 64",  # see `feed`
)
_OF_EVENTS = (
    "state LowCardinality(String) DEFAULT ''",
    "written_by Int64 DEFAULT 0 CODEC(ZSTD)",
    "written_at Int64 DEFAULT 0 CODEC(T64, ZSTD)",
)
_TYPES = {
    pa.string(): "String",
    pa.int64(): "Int64",
    pa.float64(): "Float64",
    pa.float32(): "Float32",
    pa.bool_(): "Bool",
}
_MANY_VALUES = {
    *(field.column for field in TABLE if field.values.stored_as == "text"),
    *"installation_id instance_id properties correction_id".split(),
}
_SYNCED = "fsync_after_insert = 1, fsync_part_directory = 1, min_rows_to_fsync_after_merge = 1"
_NOW = "toUInt64(toUnixTimestamp64Micro(now64(6)))"


def statements(*, cluster: bool = False, dedup: Dedup = "id") -> list[str]:
    """Return the statements that create the tables, each of which is safe to repeat."""
    created = []
    for table in TABLES.values():
        elements, layout = _columns(table), _layout(", ".join(KEYS[dedup]))
        if dedup == "id_and_time":
            layout = f"PARTITION BY {DAY}\n{layout}"
            if table is EVENTS:
                elements.append(_ARRIVALS_INDEX)
        elif table is EVENTS:
            elements.append(f"PROJECTION {_PROJECTION}")
            layout += f", {_REBUILD_PROJECTION}"
        if table is EVENTS:
            elements += [f"INDEX {index}" for index in _INDEXES]
        created += _create(table.name, elements, layout, SHARD_HASH, cluster=cluster)
    columns = [f"{name} String" for name in ("kind", "name", "value")]
    columns.append(f"precedence UInt64 DEFAULT {_NOW}")
    layout = _layout("kind, name")
    return created + _create(RECORDS, columns, layout, "cityHash64(name)", cluster=cluster)


def script(*, cluster: bool, dedup: Dedup = "id") -> str:
    """Return the statements as an SQL file, headed by a comment on how to run it."""
    how = (
        "Run it in the ledger's database before the first gateway starts. Every server needs the\n"
        "-- macros {cluster}, {shard} and {replica}, and each shard internal_replication = true."
        if cluster
        else "A gateway that finds no tables runs this itself."
    )
    body = ";\n\n".join(statements(cluster=cluster, dedup=dedup))
    return f'-- The tables for dedup = "{dedup}".\n-- {how}\n\n{body};\n'


def upgrade(*, cluster: bool, dedup: Dedup) -> list[str]:
    """Return the statements that bring older tables to this format. They are safe to repeat.

    The server builds the projection in the background. The comments that give the format come last.
    """
    places = [f"{LOCAL} {EVERYWHERE}", f" {EVERYWHERE}"] if cluster else [""]
    additions = ", ".join(f"ADD COLUMN IF NOT EXISTS {column}" for column in _columns(EVENTS))
    changes = [(EVENTS.name + place, additions) for place in places]
    changes += [(EVENTS.name + places[0], f"ADD INDEX IF NOT EXISTS {i}") for i in _INDEXES]
    if dedup == "id":
        changes += [
            (EVENTS.name + places[0], change)
            for change in (
                f"MODIFY SETTING {_REBUILD_PROJECTION}",
                "DROP PROJECTION IF EXISTS spend_by_time",  # format 2's, without models and tags
                f"ADD PROJECTION IF NOT EXISTS {_PROJECTION}",
                "MATERIALIZE PROJECTION budget_spend",
            )
        ]
    comment = f"MODIFY COMMENT '{COMMENT} {FORMAT_VERSION}'"
    changes += [(name + place, comment) for name in (*TABLES, RECORDS) for place in places]
    return [f"ALTER TABLE {table} {change}" for table, change in changes]


def _columns(table: Table) -> list[str]:
    fields = CORRECTIONS.schema if table is EVENTS else table.schema
    return [
        "tenant_id LowCardinality(String)",
        # The blocks are small, because every batch looks its ids up in this column.
        "identity FixedString(16) CODEC(NONE) SETTINGS (min_compress_block_size = 4096)",
        f"precedence UInt64 DEFAULT bitNot({_NOW}) CODEC(T64, ZSTD)",  # the first copy wins
        "timestamp Int64 CODEC(T64, ZSTD)",
        *(_OF_EVENTS if table is EVENTS else ()),
        *(_column(f) for f in fields if f.name not in ("tenant_id", "timestamp")),
    ]


def _column(field: pa.Field) -> str:
    kind = f"Nullable({_TYPES[field.type]})"
    if field.type == pa.string() and field.name not in _MANY_VALUES:
        kind = f"LowCardinality({kind})"
    return f"{field.name} {kind} CODEC(ZSTD)"


def _layout(key: str) -> str:
    return f"ORDER BY ({key})\nSETTINGS index_granularity = 512, {_SYNCED}"


def _create(name: str, elements: list[str], layout: str, shard: str, *, cluster: bool) -> list[str]:
    body = "(\n    " + ",\n    ".join(elements) + "\n)"
    comment = f"COMMENT '{COMMENT} {FORMAT_VERSION}'"
    layout += f"\n{comment}"
    create = f"CREATE TABLE IF NOT EXISTS {name}"
    if not cluster:
        return [f"{create} {body}\nENGINE = ReplacingMergeTree(precedence)\n{layout}"]
    path = "/clickhouse/tables/{shard}/{database}/{table}"
    return [
        f"{create}{LOCAL} {EVERYWHERE} {body}\n"
        f"ENGINE = ReplicatedReplacingMergeTree('{path}', '{{replica}}', precedence)\n{layout}",
        f"{create} {EVERYWHERE} AS {name}{LOCAL}\n"
        f"ENGINE = Distributed('{{cluster}}', currentDatabase(), {name}{LOCAL}, {shard})\n"
        f"{comment}",
    ]
