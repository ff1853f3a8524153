"""Export of the ledger's rows as a file, which is made a piece at a time."""

import io
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from decimal import Decimal
from typing import Annotated, Any, Literal

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
from msgspec import Meta
from pyarrow import csv, parquet

from gateway.errors import BadRequestError
from gateway.events.fields import TABLE
from gateway.events.tags import unpack
from gateway.ledger import Ledger
from gateway.ledger.query import Scope
from gateway.ledger.tables import ALL_TABLES
from gateway.reports.filters import FilteredQuery
from gateway.reports.focus import focus_csv
from gateway.reports.scope import scope_or_all

MEDIA_TYPES = {
    "parquet": "application/vnd.apache.parquet",
    "csv": "text/csv",
    "jsonl": "application/x-ndjson",
    "focus": "text/csv",
}

_INTERNAL = {field.column for field in TABLE if not field.is_exported}
_NAMES = [field.name for field in TABLE if field.is_stored and field.is_exported]
_LATER_COLUMNS = [*_NAMES[_NAMES.index("thread_id") :], "correction_tags"]
"""The columns since 0.2.0, which go last in every table so that earlier ones keep their places."""
_TIMES = ("timestamp", "corrected_at")
_USD = pa.decimal128(28, 9)
_TAGS = pa.map_(pa.string(), pa.string())
_NANO = pa.scalar(Decimal("1e-9"))
# Text with apostrophes before a formula gets one more, so that `send` can always take one off.
_FORMULA = r"^('*(?:\s*[-=+@]|[\t\r\n]))"

EXACT_JSON = msgspec.json.Encoder(decimal_format="number")
"""An encoder that writes exported amounts as numbers, with every digit."""

_Table = Literal["events", "analytics", "corrections"]


class ExportQuery(FilteredQuery, kw_only=True, frozen=True):
    """The parameters of an export. Without a period or a range, everything is exported."""

    format: Literal["parquet", "csv", "jsonl", "focus"] = "jsonl"
    table: Annotated[_Table, Meta(description="What to export.")] = "events"

    def scope(self, now: float) -> Scope:
        """Return the tenant and the filters of the export, and its time range."""
        if self.format == "focus" and self.table != "events":
            raise BadRequestError("a FOCUS file holds calls, so `table` must be events")
        if self.table == "analytics" and (self.among or self.estimated is not None):
            raise BadRequestError("analytics.v2 events can be chosen only by tenant and time")
        return scope_or_all(self, now)


def export(
    ledger: Ledger,
    query: ExportQuery,
    scope: Scope,
    readable: Callable[[pa.RecordBatch], pa.RecordBatch] = lambda rows: rows,
) -> Generator[bytes, None, None]:
    """Yield the pieces of a Parquet, CSV, JSON Lines or FOCUS file of the rows in `scope`."""
    if query.format == "focus":
        yield from focus_csv(ledger, scope, query.condition)
        return
    table = ALL_TABLES[query.table]
    schema = _to_export_columns(pa.RecordBatch.from_pylist([], table.schema)).schema
    with closing(ledger.scan(table, scope, query.condition)) as stored:
        batches = map(_to_export_columns, map(readable, stored))
        if query.format == "parquet":
            yield from _parquet(schema, batches)
        elif query.format == "csv":
            # The byte order mark makes Excel read UTF-8.
            yield b"\xef\xbb\xbf" + ",".join(schema.names).encode() + b"\n"
            yield from map(_csv, batches)
        else:
            yield from (EXACT_JSON.encode_lines(_records(rows)) for rows in batches)


def _to_export_columns(rows: pa.RecordBatch) -> pa.RecordBatch:
    """Give stored columns the names and units of event fields, so `send` can read an export."""
    columns = {}
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        if name in _INTERNAL:
            continue
        if name.endswith("_nanos"):
            usd = pc.multiply(column.cast(pa.decimal128(19)), _NANO).cast(_USD)
            columns[name.replace("_nanos", "_usd")] = usd
        elif name in _TIMES:
            columns[name] = column.cast(pa.timestamp("ms", "UTC"))
        elif name == "tags":
            encoded = pc.dictionary_encode(column)
            maps = pa.array(map(unpack, encoded.dictionary.to_pylist()), _TAGS)
            columns[name] = maps.take(encoded.indices)
        else:
            columns[name] = column
    if "naive_cost_usd" in columns:
        is_hit = pc.equal(rows["type"], "CacheHit")
        columns["savings_usd"] = pc.if_else(is_hit, columns["naive_cost_usd"], None)
        is_unknown = pc.equal(rows["cost_source"], "unpriced").fill_null(False)
        for name in ("cost_usd", "spread_usd", "naive_cost_usd"):
            is_blank = pc.and_(is_unknown, pc.equal(rows[name.replace("_usd", "_nanos")], 0))
            columns[name] = pc.if_else(is_blank, None, columns[name])
    later = {name: columns.pop(name) for name in _LATER_COLUMNS if name in columns}
    return pa.record_batch(columns | later)


def _parquet(schema: pa.Schema, batches: Iterable[pa.RecordBatch]) -> Iterator[bytes]:
    sink = _DrainableSink()
    with parquet.ParquetWriter(sink, schema, compression="zstd") as writer:
        for rows in batches:
            writer.write_batch(rows)
            yield sink.drain()
    yield sink.drain()


def _csv(rows: pa.RecordBatch) -> bytes:
    """Return rows as CSV, with an apostrophe before text that a spreadsheet would run as a formula."""
    escaped = list(map(_csv_column, rows.columns))
    sink = pa.BufferOutputStream()
    csv.write_csv(
        pa.record_batch(escaped, rows.schema.names), sink, csv.WriteOptions(include_header=False)
    )
    return bytes(sink.getvalue())


def as_records(stored: pa.RecordBatch) -> list[dict[str, Any]]:
    """Return stored rows as a JSON Lines export has them."""
    return _records(_to_export_columns(stored))


def _csv_column(column: pa.Array) -> pa.Array:
    if column.type == pa.string():
        return pc.replace_substring_regex(column, _FORMULA, r"'\1")
    if column.type == _TAGS:
        maps = column.to_pylist()
        return pa.array([m and msgspec.json.encode(dict(m)).decode() for m in maps], pa.string())
    if column.type == _USD:
        # A decimal zero is written 0E-9. An amount has 15 digits at most, which a double keeps.
        return column.cast(pa.string()).cast(pa.float64())
    return column


def _records(rows: pa.RecordBatch) -> list[dict[str, Any]]:
    used = rows.select([n for n in rows.schema.names if rows[n].null_count < rows.num_rows])
    records = used.to_pylist(maps_as_pydicts="strict")
    return [{name: v for name, v in row.items() if v is not None} for row in records]


class _DrainableSink(io.RawIOBase):
    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self._pieces.append(bytes(data))
        return len(data)

    def drain(self) -> bytes:
        pieces, self._pieces = self._pieces, []
        return b"".join(pieces)
