"""Lists single calls, errors and cache hits, a page at a time."""

import base64
import hashlib
import math
from typing import Annotated, Any, Literal

import msgspec
import pyarrow as pa
from msgspec import Meta

from gateway.errors import BadRequestError
from gateway.ledger import Ledger
from gateway.ledger.query import Listing, Position
from gateway.ledger.tables import ENTRY, with_every_column
from gateway.reports.export import EXACT_JSON, as_records
from gateway.reports.filters import FilteredQuery
from gateway.reports.scope import scope_of

_TYPES = {"ok": "InferenceEnd", "error": "InferenceError", "cache_hit": "CacheHit"}
_STATUSES = {kind: status for status, kind in _TYPES.items()}
_ORDERS = {
    "time": "timestamp",
    "cost": "cost_nanos",
    "latency": "latency_ms",
    "waste": "cache_waste_nanos",
}
_CORRECTABLE = ("cache_miss", "cache_idle", "correct", "tags", "priced_as", "cost_source", "spread")
"""How the fields begin, other than amounts, that a correction changes or adds."""
_Int64 = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
_Cursor = tuple[str, _Int64 | float | None, _Int64 | Annotated[bytes, Meta(max_length=16)]]


class CallsQuery(FilteredQuery, kw_only=True, frozen=True):
    """The parameters of the list of calls."""

    status: Literal["ok", "error", "cache_hit"] | None = None
    order: Annotated[
        Literal["time", "cost", "latency", "waste"], Meta(description="Largest first.")
    ] = "time"
    limit: Annotated[int, Meta(ge=1, le=1000)] = 50
    cursor: Annotated[str | None, Meta(description="The `next_cursor` of the page before.")] = None


class CallsPage(msgspec.Struct):
    """One page of calls, each with its `status` and the fields that it has in an export.

    A call without an `event_id` has a `fingerprint`, by which it can be asked for again.
    """

    calls: list[dict[str, Any]]
    next_cursor: str | None


def list_calls(ledger: Ledger, query: CallsQuery, now: float) -> CallsPage:
    """Return a page of calls. Events that arrive meanwhile never shift the later pages."""
    scope = scope_of(query, now)
    kinds = [_TYPES[query.status]] if query.status else _TYPES.values()
    where = f"{query.condition} AND type IN ({', '.join(map(repr, kinds))})"
    column = _ORDERS[query.order]
    rows = ledger.list_events(Listing(scope, where, column, _position(query), query.limit + 1))
    cursor = None
    if rows.num_rows > query.limit:
        (last,) = rows.slice(query.limit - 1, 1).to_pylist()
        place = msgspec.msgpack.encode((query.order, last.get(column), last[ENTRY]))
        cursor = base64.urlsafe_b64encode(place).decode().rstrip("=")
    return CallsPage(as_calls(rows.slice(0, query.limit)), cursor)


def as_calls(rows: pa.RecordBatch) -> list[dict[str, Any]]:
    """Return stored calls, errors and cache hits as a page has them."""
    calls = as_records(with_every_column(rows))
    for call in calls:
        if not call.get("event_id"):
            call["fingerprint"] = fingerprint(call)
    return [{"status": _STATUSES[call["type"]], **call} for call in calls]


def fingerprint(record: dict[str, Any]) -> str:
    """Return a hash of an exported call that is the same before and after a correction."""
    lasting = {
        name: value
        for name, value in sorted(record.items())
        if not name.startswith(_CORRECTABLE) and not name.endswith("_usd")
    }
    if record.get("cost_source") == "reported":
        lasting["cost_usd"] = record["cost_usd"]
    return hashlib.blake2b(EXACT_JSON.encode(lasting), digest_size=8).hexdigest()


def _position(query: CallsQuery) -> Position | None:
    if not query.cursor:
        return None
    try:
        place = base64.urlsafe_b64decode(query.cursor + "==")
        order, value, entry = msgspec.msgpack.decode(place, type=_Cursor)
        if order == query.order and math.isfinite(value or 0):
            return Position(value, entry)
    except (ValueError, msgspec.MsgspecError):
        pass
    raise BadRequestError("`cursor` is not one that this gateway gave out for this order")
