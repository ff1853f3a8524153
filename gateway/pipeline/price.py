"""Works out what each event cost and saved, in nano-dollars."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from gateway.events import CacheHit, InferenceEnd
from gateway.events.batch import EventBatch, Numbers, to_column
from gateway.money import NANOS_PER_USD

_COST_SOURCES = pa.array(["unpriced", "reported"])
_REPORTED_SAVINGS = {
    "savings_prefix_cache_usd": "savings_prefix_cache_nanos",
    "savings_tool_pruning_usd": "savings_tool_pruning_nanos",
    "savings_history_compression_usd": "savings_history_compression_nanos",
    "batch_savings_usd": "batch_savings_nanos",
}


class Pricer:
    def __init__(
        self, spread_pct: float = 0, tenant_spread_pct: Mapping[str, float] | None = None
    ) -> None:
        self._spread_pct = spread_pct
        self._tenant_spread_pct = tenant_spread_pct or {}

    def price(self, batch: EventBatch) -> EventBatch:
        """Adds the `*_nanos` columns, `cost_source`, and `spread_pct` as configured."""
        ends, hits = batch.is_type(InferenceEnd), batch.is_type(CacheHit)
        if not (requests := ends | hits).any():
            return batch
        cost = _nanos(batch, "cost_usd")
        savings = {
            column: (_nanos(batch, field), batch.has(field))
            for field, column in _REPORTED_SAVINGS.items()
            if field in batch
        }
        spread_pct = self._spread_pcts(batch)
        spread = _sent_or(batch, "spread_usd", np.rint(cost * spread_pct / 100).astype(np.int64))
        naive = _sent_or(batch, "naive_cost_usd", cost + sum(s for s, _ in savings.values()))
        naive = _sent_or(batch, "savings_usd", naive)
        source = to_column(batch.has("cost_usd").astype(np.int8), ends)
        return batch.with_columns(
            cost_source=_COST_SOURCES.take(source),
            cost_nanos=to_column(cost, ends),
            spread_pct=to_column(spread_pct, ends),
            spread_nanos=to_column(spread, ends),
            naive_cost_nanos=to_column(naive, requests),
            **{name: to_column(*saving) for name, saving in savings.items()},
        )

    def _spread_pcts(self, batch: EventBatch) -> Numbers:
        if not self._tenant_spread_pct:
            return np.full(len(batch), self._spread_pct, float)
        tenants, codes = batch.groups("tenant_id")
        pcts = [self._tenant_spread_pct.get(tenant, self._spread_pct) for (tenant,) in tenants]
        return np.array(pcts, float)[codes]


def _nanos(batch: EventBatch, field: str) -> Numbers:
    nanos: Numbers = np.rint(batch.numbers(field) * NANOS_PER_USD).astype(np.int64)
    return nanos


def _sent_or(batch: EventBatch, field: str, derived: Numbers) -> Numbers:
    return np.where(batch.has(field), _nanos(batch, field), derived) if field in batch else derived
