"""Works out what each event cost and saved, in nano-dollars."""

from collections.abc import Mapping
from datetime import date

import numpy as np
import pyarrow as pa

from gateway.diagnosis.causes import Cause
from gateway.events import CacheHit, InferenceEnd
from gateway.events.batch import Column, EventBatch, Mask, Numbers, named, to_column
from gateway.events.money import NANOS_PER_USD
from gateway.prices import PriceBook
from gateway.prices.columns import MAX_NANOS, ListPrices, list_prices

_COST_SOURCES = ("unpriced", "priced", "reported", "partial")
_PRICED, _REPORTED, _PARTIAL = 1, 2, 3
_REPORTED_SAVINGS = {
    "savings_prefix_cache_usd": "savings_prefix_cache_nanos",
    "savings_tool_pruning_usd": "savings_tool_pruning_nanos",
    "savings_history_compression_usd": "savings_history_compression_nanos",
    "batch_savings_usd": "batch_savings_nanos",
}
_AMOUNTS = {"spread_usd": "spread_nanos", "naive_cost_usd": "naive_cost_nanos", **_REPORTED_SAVINGS}
"""Each has a bit of the stored column `sent_amounts`, in this order, which must not change."""
_RATED_BY = """provider model service_tier region timestamp input_tokens cache_read_tokens
    cache_write_tokens cache_write_1h_tokens cache_missed_tokens""".split()


class Pricer:
    """The pipeline step that works out each event's cost, spread and savings."""

    def __init__(
        self,
        spread_pct: float = 0,
        tenant_spread_pct: Mapping[str, float] | None = None,
        book: PriceBook | None = None,
    ) -> None:
        self._spread_pct = spread_pct
        self._tenant_spread_pct = tenant_spread_pct or {}
        self._book = book or PriceBook()

    @property
    def book(self) -> PriceBook:
        """The rates in use."""
        return self._book

    @property
    def list_date(self) -> date:
        """The date of the price list in use."""
        return self._book.price_list.checked_on

    def spread_pct_of(self, tenant: str | None) -> float:
        """Return the margin on a tenant's calls, in percent."""
        return self._tenant_spread_pct.get(tenant or "", self._spread_pct)

    def price(self, batch: EventBatch) -> EventBatch:
        """Return the batch with the `*_nanos` columns, `spread_pct` and the cost's origin added."""
        ends, hits = batch.is_type(InferenceEnd), batch.is_type(CacheHit)
        requests = ends | hits
        if not requests.any():
            return batch
        reported = batch.has("cost_usd")
        listed = self._list_prices(batch, ends & ~reported)
        cost = _sent_or(
            batch, "cost_usd", listed.cost if listed else np.zeros(len(batch), np.int64)
        )
        derived = self._implied_savings(batch, listed, cost) if listed else {}
        savings = {}
        for field, column in _REPORTED_SAVINGS.items():
            if field in batch or field in derived:
                amounts, known = derived.get(field, (np.zeros(len(batch), np.int64), False))
                savings[column] = _sent_or(batch, field, amounts), batch.has(field) | known
        spread_pct = self._spread_pcts(batch)
        spread = np.rint(cost * spread_pct / 100).astype(np.int64)
        spread = _sent_or(batch, "spread_usd", spread)
        naive = _naive(cost + sum(amounts for amounts, _ in savings.values()))
        naive = _sent_or(batch, "savings_usd", _sent_or(batch, "naive_cost_usd", naive))
        source = np.where(reported, _REPORTED, 0).astype(np.int8)
        filled = listed.priced & ~reported if listed else None
        if listed and filled is not None and filled.any():
            priced_as, is_partial = listed.explain(batch, filled)
            source[filled] = _PRICED
            source[is_partial] = _PARTIAL
            # Subscribers and spans read the cost from cost_usd.
            usd = np.where(reported, batch.numbers("cost_usd"), cost / NANOS_PER_USD)
            batch = batch.with_columns(
                cost_usd=to_column(usd, reported | filled), priced_as=priced_as
            )
        priced = batch.with_columns(
            cost_source=named(_COST_SOURCES, source, ends),
            cost_nanos=to_column(cost, ends),
            spread_pct=to_column(spread_pct, ends),
            spread_nanos=to_column(spread, ends),
            naive_cost_nanos=to_column(naive, requests),
            **_sent_amounts(batch),
            **{name: to_column(*saving) for name, saving in savings.items()},
        )
        return self.with_waste(priced)

    def with_waste(self, batch: EventBatch) -> EventBatch:
        """Return a priced batch with what each cache miss cost: its price, less its price as a hit."""
        if "cache_missed_tokens" not in batch:
            is_stale = "cache_waste_nanos" in batch
            return batch.with_columns(cache_waste_nanos=pa.nulls(len(batch))) if is_stale else batch
        rows = batch.has("cache_missed_tokens")
        misses = batch.select(*_RATED_BY, "cost_nanos", "cache_miss").filter(rows)
        paid = list_prices(self._book, misses)
        saved = paid.cost - list_prices(self._book, _as_hits(misses)).cost
        is_on_purpose = misses.is_in("cache_miss", [Cause.COMPACTED])
        waste, is_known = np.zeros(len(batch), np.int64), rows.copy()
        # It is a part of the cost, even of one that a sender reported.
        waste[rows] = saved.clip(0, misses.numbers("cost_nanos")) * ~is_on_purpose
        is_known[rows] = paid.priced | is_on_purpose
        return batch.with_columns(cache_waste_nanos=to_column(waste, is_known))

    def _list_prices(self, batch: EventBatch, without_cost: Mask) -> ListPrices | None:
        """Return the batch's list prices, or None if no cost or saving depends on them."""
        wanted = without_cost | (_is_cached(batch) & ~batch.has("savings_prefix_cache_usd"))
        return list_prices(self._book, batch) if wanted.any() or _has_batch_calls(batch) else None

    def _implied_savings(
        self, batch: EventBatch, listed: ListPrices, cost: Numbers
    ) -> dict[str, tuple[Numbers, Mask]]:
        """Return each saving that follows from the rates, and the rows that it is known for."""
        # The premium on cache writes is a part of the cost, so it cannot be more than the cost.
        prefix = np.maximum(listed.prefix_savings, -cost)
        savings = {"savings_prefix_cache_usd": (prefix, listed.priced & _is_cached(batch))}
        if _has_batch_calls(batch):
            rows = listed.priced & batch.is_in("service_tier", ["batch"])
            standard = list_prices(
                self._book, batch.with_columns(service_tier=pa.nulls(len(batch)))
            )
            savings["batch_savings_usd"] = np.maximum(standard.cost - listed.cost, 0) * rows, rows
        return savings

    def _spread_pcts(self, batch: EventBatch) -> Numbers:
        if not self._tenant_spread_pct:
            return np.full(len(batch), self._spread_pct, float)
        tenants, codes = batch.groups("tenant_id")
        pcts = [self.spread_pct_of(tenant) for (tenant,) in tenants]
        return np.array(pcts, float)[codes]


def as_sent(stored: EventBatch) -> EventBatch:
    """Return stored calls with only the amounts that their senders gave, ready to price again."""
    sent = {"cost_usd": stored.is_in("cost_source", ["reported"])}
    for bit, field in enumerate(_AMOUNTS):
        sent[field] = stored.numbers("sent_amounts") & (1 << bit) != 0
    # A row from before format 3 has no such bits, but shows what the gateway cannot have derived.
    savings = sum(stored.numbers(column) for column in _REPORTED_SAVINGS.values())
    cost, is_unpriced = stored.numbers("cost_nanos"), stored.is_in("cost_source", ["unpriced"])
    naive = stored.numbers("naive_cost_nanos")
    sent["naive_cost_usd"] |= (naive != cost + savings) & (naive != _naive(cost + savings))
    sent["spread_usd"] |= (cost == 0) & (stored.numbers("spread_nanos") != 0)
    for field in ("savings_tool_pruning_usd", "savings_history_compression_usd"):
        sent[field] |= stored.has(_AMOUNTS[field])
    for field in ("savings_prefix_cache_usd", "batch_savings_usd"):
        sent[field] |= is_unpriced & (stored.numbers(_AMOUNTS[field]) != 0)

    columns = {"cost_usd": "cost_nanos", **_AMOUNTS}
    amounts = {f: to_column(stored.numbers(c) / NANOS_PER_USD, sent[f]) for f, c in columns.items()}
    derived = {*columns.values(), "cost_source", "priced_as", "sent_amounts", "cache_waste_nanos"}
    return stored.select(*(stored.columns.keys() - derived)).with_columns(**amounts)


def _as_hits(misses: EventBatch) -> EventBatch:
    """Return the calls as if they had read what they missed.

    Those tokens follow the ones that were read: first one-hour writes, then other writes.
    """
    read = misses.numbers("cache_read_tokens") + misses.numbers("cache_missed_tokens")
    columns = {"cache_read_tokens": np.minimum(read, misses.numbers("input_tokens"))}
    for name in ("cache_write_tokens", "cache_write_1h_tokens"):
        columns[name] = np.maximum(misses.numbers(name) - misses.numbers("cache_missed_tokens"), 0)
    return misses.with_columns(**{name: to_column(counts) for name, counts in columns.items()})


def _is_cached(batch: EventBatch) -> Mask:
    return batch.has("cache_read_tokens") | batch.has("cache_write_tokens")


def _has_batch_calls(batch: EventBatch) -> bool:
    return "service_tier" in batch and bool(batch.is_in("service_tier", ["batch"]).any())


def _naive(cost_and_savings: Numbers) -> Numbers:
    naive: Numbers = np.minimum(np.maximum(cost_and_savings, 0), MAX_NANOS)
    return naive


def _sent_amounts(batch: EventBatch) -> dict[str, Column]:
    bits = [
        batch.has(field) << np.int64(bit) for bit, field in enumerate(_AMOUNTS) if field in batch
    ]
    if not bits:
        return {}
    flags = np.bitwise_or.reduce(bits)
    return {"sent_amounts": to_column(flags, flags != 0)}


def _nanos(batch: EventBatch, field: str) -> Numbers:
    nanos: Numbers = np.rint(batch.numbers(field) * NANOS_PER_USD).astype(np.int64)
    return nanos


def _sent_or(batch: EventBatch, field: str, derived: Numbers) -> Numbers:
    """Return the amount that the sender gave, in nano-dollars, or else the derived one."""
    return np.where(batch.has(field), _nanos(batch, field), derived) if field in batch else derived
