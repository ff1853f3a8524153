"""One call, with how its cost was worked out and what corrected it."""

import json
from collections.abc import Callable
from contextlib import closing
from datetime import UTC
from typing import Annotated, Any

import msgspec
from msgspec import Meta

from gateway.errors import BadRequestError, NotFoundError
from gateway.events.timestamps import to_millis
from gateway.ledger import Ledger
from gateway.ledger.query import Scope
from gateway.ledger.tables import CORRECTIONS, EVENTS, Table
from gateway.prices import PriceBook
from gateway.prices.book import SLOT_MILLIS
from gateway.prices.charges import Charge, charges
from gateway.reports.calls import as_calls, fingerprint
from gateway.reports.export import as_records
from gateway.reports.periods import RangeQuery

_DAY = 86_400_000
"""A merge can move a call's time, but by less than this."""
_IS_CALL = "type IN ('InferenceEnd', 'InferenceError', 'CacheHit')"
_ROUNDING_USD = 1e-7

_Call = dict[str, Any]


class CallQuery(msgspec.Struct, kw_only=True, frozen=True, forbid_unknown_fields=True):
    """A call as a list gave it: its `timestamp` as `from`, and one of its two identities."""

    tenant: str | None = None
    start: str | None = msgspec.field(name="from", default=None)
    event_id: Annotated[str, Meta(max_length=256)] | None = None
    fingerprint: str | None = None


class CallReport(msgspec.Struct, kw_only=True):
    """A call, or the call that it has since been merged into."""

    call: _Call | None
    """Null if it was voided."""
    rates: str | None = None
    """Which rates the charges use: those that the gateway now has for the call's time."""
    charges: list[Charge] = []
    charges_match: bool = False
    """Whether they add up to the stored cost. A sender's cost, or one at other rates, may not."""
    corrections: list[_Call]
    """The call as it was before each correction, and the reports that were merged into it."""


def call_report(
    prices: Callable[[], PriceBook], ledger: Ledger, query: CallQuery, now: float
) -> CallReport:
    """Find a call, or raise NotFoundError if the ledger has neither it nor a correction of it."""
    if not query.start or bool(query.event_id) == bool(query.fingerprint):
        raise BadRequestError("give the call's time as `from`, and `event_id` or `fingerprint`")
    at, _ = RangeQuery(start=query.start).time_range(UTC, now)
    if query.event_id:
        call, earlier = _by_id(ledger, Scope(at - _DAY, at + _DAY, query.tenant), query.event_id)
    else:
        call, earlier = _by_fingerprint(ledger, Scope(at, at + 1, query.tenant), query.fingerprint)
    if not call and not earlier:
        raise NotFoundError("the ledger has no such call; it may have expired")
    report = CallReport(call=call, corrections=sorted(earlier, key=lambda c: c["corrected_at"]))
    if call and call["status"] == "ok":
        provider, model, tier, region = map(
            call.get, ("provider", "model", "service_tier", "region")
        )
        slot = to_millis(call["timestamp"]) // SLOT_MILLIS
        if tariff := prices().tariff(provider, model, tier, region, slot):
            report.rates, report.charges = tariff.account, charges(tariff, call)
            total = sum(charge.usd for charge in report.charges)
            report.charges_match = abs(total - float(call.get("cost_usd", 0))) < _ROUNDING_USD
    return report


def _by_id(ledger: Ledger, scope: Scope, event_id: str) -> tuple[_Call | None, list[_Call]]:
    named = scope._replace(among={"event_id": [event_id]})
    call = next(iter(_read(ledger, EVENTS, named)), None)
    if not call:
        # As hexadecimal digits, the id cannot be taken for SQL or for a pattern.
        digits = msgspec.json.encode(event_id).hex().upper()
        merged = _read(ledger, EVENTS, scope, f"hex(merged_reports) LIKE '%{digits}%'")
        call = next((c for c in merged if event_id in json.loads(c["merged_reports"])), None)
    if call:
        ids = {event_id, call["event_id"], *json.loads(call.get("merged_reports", "[]"))}
        named = scope._replace(tenant=call.get("tenant_id"), among={"event_id": sorted(ids)})
    return call, _read(ledger, CORRECTIONS, named)


def _by_fingerprint(
    ledger: Ledger, scope: Scope, wanted: str | None
) -> tuple[_Call | None, list[_Call]]:
    scope = scope._replace(among={"event_id": [""]})
    calls = _read(ledger, EVENTS, scope, keep=lambda call: call["fingerprint"] == wanted)
    earlier = _read(ledger, CORRECTIONS, scope, keep=lambda entry: fingerprint(entry) == wanted)
    # Calls that are alike in every field have an entry each for one correction.
    return next(iter(calls), None), list({e["correction_id"]: e for e in earlier}.values())


def _read(
    ledger: Ledger,
    table: Table,
    scope: Scope,
    where: str = "true",
    keep: Callable[[_Call], bool] = bool,
) -> list[_Call]:
    convert = as_calls if table is EVENTS else as_records
    with closing(ledger.scan(table, scope, f"{_IS_CALL} AND {where}")) as batches:
        return [record for rows in batches for record in convert(rows) if keep(record)]
