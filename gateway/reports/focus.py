"""The ledger's calls as a FOCUS 1.2 file, the FinOps Foundation's format for cost and usage."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC
from decimal import Decimal
from itertools import islice
from typing import NamedTuple

import msgspec
import pyarrow as pa
import pyarrow.compute as pc

from gateway._support.text import csv_text
from gateway.errors import BadRequestError
from gateway.events.tags import unpack
from gateway.events.timestamps import from_millis
from gateway.ledger import Ledger
from gateway.ledger.query import Scope
from gateway.ledger.tables import EVENTS
from gateway.prices.names import UNKNOWN
from gateway.prices.sellers import OPENROUTER_ID_PREFIX, seller
from gateway.reports.focus_tags import ShownTags
from gateway.reports.periods import calendar_period

MAX_ROWS = 500_000

_DAY = 86_400_000
_ROWS_PER_PIECE = 1000
_NAMES = ("tenant_id", "provider", "model", "cost_source", "tags")
_SUMS = ("cost_nanos", "spread_nanos", "input_tokens", "output_tokens", "cache_read_tokens")


class _Charge(NamedTuple):
    """What the calls of one row have in common."""

    day: int
    tenant: str
    provider: str
    model: str
    cost_source: str
    tags: str


_Charges = dict[_Charge, Counter[str]]


def focus_csv(ledger: Ledger, scope: Scope, where: str) -> Iterator[bytes]:
    """Yield the pieces of a CSV file with a row for each UTC day, tenant, provider and model.

    Calls with different tags, or whose costs have different sources, are in different rows.
    """
    shown: dict[str, ShownTags] = defaultdict(ShownTags)
    charges = _daily_sums(ledger, scope, where, shown)
    yield csv_text([list(_row(_Charge(0, "", "", "", "", ""), Counter(), None))]).encode()
    rows = (list(_row(c, charges[c], shown[c.tenant].note).values()) for c in sorted(charges))
    while piece := list(islice(rows, _ROWS_PER_PIECE)):
        yield csv_text(piece).encode()


def _daily_sums(ledger: Ledger, scope: Scope, where: str, shown: dict[str, ShownTags]) -> _Charges:
    charges: _Charges = defaultdict(Counter)
    columns = ("timestamp", "response_id", "request_count", *_NAMES, *_SUMS)
    with closing(
        ledger.scan(EVENTS, scope, f"{where} AND type = 'InferenceEnd'", columns)
    ) as stored:
        for rows in stored:
            for group in _grouped(rows).to_pylist():
                model = group["model"]
                provider = seller(group["provider"], model, has_openrouter_id=group["is_routed"])
                day, source = int(group["day"]) * _DAY, group["cost_source"] or ""
                tenant = group["tenant_id"]
                tags = shown[tenant].of(group["tags"] or "")
                charge = _Charge(day, tenant, provider, model or UNKNOWN, source, tags)
                sums = {name: int(group[f"{name}_sum"] or 0) for name in (*_SUMS, "calls")}
                charges[charge].update(sums)
                if shown[tenant].add(tags):
                    _combine(charges, tenant, shown[tenant])
            if len(charges) > MAX_ROWS:
                raise BadRequestError(f"that is over {MAX_ROWS:,} rows: export a shorter range")
    return charges


def _combine(charges: _Charges, tenant: str, shown: ShownTags) -> None:
    """Add up those of a tenant's rows that differ only in tags that are no longer shown."""
    for charge in [charge for charge in charges if charge.tenant == tenant]:
        sums = charges.pop(charge)
        charges[charge._replace(tags=shown.of(charge.tags))].update(sums)


def _grouped(rows: pa.RecordBatch) -> pa.Table:
    keys = {name: rows[name] for name in _NAMES}
    keys["day"] = pc.floor(pc.divide(rows["timestamp"].cast(pa.float64()), _DAY))
    keys["is_routed"] = pc.starts_with(rows["response_id"].fill_null(""), OPENROUTER_ID_PREFIX)
    counts = {name: rows[name] for name in _SUMS} | {"calls": rows["request_count"].fill_null(1)}
    # A sum of 64-bit integers would wrap around without an error.
    wide = {name: column.cast(pa.decimal128(38)) for name, column in counts.items()}
    return pa.table(keys | wide).group_by(list(keys)).aggregate([(name, "sum") for name in wide])


def _row(charge: _Charge, sums: Counter[str], left_out: str | None) -> dict[str, object]:
    month_start, month_end = calendar_period("month", charge.day, UTC)
    cost = _decimal(sums["cost_nanos"])
    tokens = sums["input_tokens"] + sums["output_tokens"]
    quantity, unit = (tokens, "Tokens") if tokens else (sums["calls"], "Requests")
    return {
        "BilledCost": cost,
        "BillingAccountId": charge.tenant,
        "BillingAccountName": charge.tenant,
        "BillingCurrency": "USD",
        "BillingPeriodEnd": _time(month_end),
        "BillingPeriodStart": _time(month_start),
        "ChargeCategory": "Usage",
        "ChargeClass": None,
        "ChargeDescription": f"Calls to {charge.model}",
        "ChargeFrequency": "Usage-Based",
        "ChargePeriodEnd": _time(charge.day + _DAY),
        "ChargePeriodStart": _time(charge.day),
        "ConsumedQuantity": f"{quantity}.0",
        "ConsumedUnit": unit,
        "ContractedCost": cost,
        "EffectiveCost": cost,
        "InvoiceId": None,
        "InvoiceIssuerName": charge.provider,
        "ListCost": cost,
        "PricingQuantity": f"{quantity}.0",
        "PricingUnit": unit,
        "ProviderName": charge.provider,
        "PublisherName": charge.provider,
        "ServiceCategory": "AI and Machine Learning",
        "ServiceName": "LLM inference",
        "ServiceSubcategory": "Generative AI",
        "x_CacheReadTokens": sums["cache_read_tokens"],
        "x_CostSource": charge.cost_source,
        "x_InputTokens": sums["input_tokens"],
        "x_Model": charge.model,
        "x_OutputTokens": sums["output_tokens"],
        "x_Requests": sums["calls"],
        "x_SpreadCost": _decimal(sums["spread_nanos"]),
        "Tags": msgspec.json.encode(unpack(charge.tags)).decode() if charge.tags else None,
        "x_TagsLeftOut": left_out,
    }


def _decimal(nanos: int) -> str:
    return f"{Decimal(nanos).scaleb(-9):f}"


def _time(millis: int) -> str:
    return from_millis(millis).isoformat(timespec="seconds").replace("+00:00", "Z")
