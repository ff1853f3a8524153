"""The ledger's tables. The columns of events come from the table of fields."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gateway.events.batch import EventBatch, Mask, named, to_column
from gateway.events.fields import TABLE
from gateway.events.schema import ALL_TYPES

Columns = dict[str, NDArray[Any]]
"""An answer by column. Texts, and numbers that may be beyond 64 bits, are Python's own objects."""

MoreColumns = Callable[[Mask], Mapping[str, pa.Array]]
"""A function that is told which rows of an append are new, and returns further columns for them all."""


class Table(NamedTuple):
    """The name and columns of a ledger table.

    Every table has `tenant_id`, `event_id` and `timestamp` (Unix milliseconds).
    """

    name: str
    schema: pa.Schema


def _columns(kind: pa.DataType, names: str) -> list[pa.Field]:
    return [pa.field(name, kind) for name in names.split()]


_STORED_AS = {
    "few_texts": pa.string(),
    "text": pa.string(),
    "int64": pa.int64(),
    "nanos": pa.int64(),
    "float64": pa.float64(),
    "float32": pa.float32(),
    "bool": pa.bool_(),
}

EVENTS = Table(
    "events", pa.schema([(f.column, _STORED_AS[f.values.stored_as]) for f in TABLE if f.is_stored])
)

ANALYTICS = Table(
    "analytics",
    pa.schema(
        [
            *_columns(pa.int64(), "timestamp"),
            *_columns(
                pa.string(),
                """tenant_id event_id event_name installation_id instance_id deployment_mode
                session_id commit_hash app_version platform module owner_module execution_kind
                loop_stage outcome error_category phase provider model provider_base_url code
                failed_provider fallback_provider properties""",
            ),
            *_columns(pa.bool_(), "is_failure is_fallback"),
        ]
    ),
)

CORRECTIONS = Table(
    "corrections",
    pa.schema(
        [
            *EVENTS.schema,
            *_columns(pa.string(), "correction_id correction_kind corrected_by correction_reason"),
            *_columns(pa.int64(), "corrected_at spend_change_nanos"),
            *_columns(pa.string(), "correction_tags"),
        ]
    ),
)
"""The entries that no longer count, each as it was, with the correction that ended it."""

TABLES = {table.name: table for table in (EVENTS, ANALYTICS)}
"""The tables that senders append to."""
ALL_TABLES = {**TABLES, CORRECTIONS.name: CORRECTIONS}

ENTRY = "entry"
"""A further column of `EVENTS`, by which a correction names a row. Each store chooses its type."""

NO_ROWS = pa.RecordBatch.from_pylist([], EVENTS.schema).select(["type", "tenant_id", "event_id"])

_TYPE_NAMES = [cls.__name__ for cls in ALL_TYPES]
_EVENT_COLUMNS = tuple(EVENTS.schema.names)
_SINGLE_PRECISION = {field.name for field in EVENTS.schema if field.type == pa.float32()}


def event_rows(batch: EventBatch) -> pa.RecordBatch:
    """Return a priced batch as rows of the events table."""
    columns = {"type": named(_TYPE_NAMES, batch.types)}
    for name in filter(batch.columns.__contains__, _EVENT_COLUMNS):
        column = batch.columns[name]
        if name in _SINGLE_PRECISION:
            where = batch.has(name) if column.null_count else None
            column = to_column(batch.numbers(name).astype("f4"), where)
        columns[name] = column
    return pa.RecordBatch.from_arrays(list(columns.values()), list(columns))


def event_ids(batch: EventBatch) -> pa.RecordBatch:
    """Return the columns by which the ledger tells whether a batch's events are new."""
    return pa.record_batch(batch.select("tenant_id", "event_id", "timestamp").columns)


def event_batch(rows: pa.RecordBatch) -> EventBatch:
    """Return stored rows as a batch, with their amounts in nano-dollars as they were stored."""
    columns = {name: rows[name] for name in rows.schema.names if name in _EVENT_COLUMNS}
    types = pc.index_in(columns.pop("type"), pa.array(_TYPE_NAMES)).to_numpy().astype("u1")
    for name in _SINGLE_PRECISION & columns.keys():
        columns[name] = columns[name].cast(pa.float64())
    return EventBatch(types, columns)


def with_more(rows: pa.RecordBatch, more: MoreColumns | None, new: Mask) -> pa.RecordBatch:
    """Return the rows with the columns that `more` gives for them."""
    for name, column in more(new).items() if more else ():
        if name in rows.schema.names:
            rows = rows.drop_columns(name)
        rows = rows.append_column(name, column)
    return rows


def without_entry(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Return the rows without their `ENTRY` column, if they have one."""
    return rows.select([name for name in rows.schema.names if name != ENTRY])


def join_tables(parts: Iterable[pa.RecordBatch | pa.Table]) -> pa.Table:
    """Return the parts' rows without copying them, with nulls where a part lacks a column."""
    tables = [p if isinstance(p, pa.Table) else pa.Table.from_batches([p]) for p in parts]
    return pa.concat_tables(tables, promote_options="default")


def join_rows(parts: Iterable[pa.RecordBatch | pa.Table]) -> pa.RecordBatch:
    """Return the parts' rows as one batch, which has the columns that any row has a value for."""
    filled = [part for part in parts if part.num_rows]
    if not filled:
        return NO_ROWS
    joined = join_tables(filled)
    used = [name for name in joined.schema.names if joined[name].null_count < joined.num_rows]
    return pa.record_batch({name: joined[name].combine_chunks() for name in used})


def with_every_column(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Return events with exactly the columns of `EVENTS`."""
    present = set(rows.schema.names)
    columns = [
        rows[f.name] if f.name in present else pa.nulls(len(rows), f.type) for f in EVENTS.schema
    ]
    return pa.record_batch(columns, schema=EVENTS.schema)
