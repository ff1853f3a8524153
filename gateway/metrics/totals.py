"""What each kind of event adds to the counters and histograms."""

import numpy as np

from gateway.events import (
    CacheHit,
    CacheInvalidation,
    InferenceEnd,
    InferenceError,
    InferenceStart,
    ProviderFallback,
)
from gateway.events.batch import EventBatch, Mask, Numbers
from gateway.metrics import catalogue as m
from gateway.metrics.histograms import add_to_histograms, positions, profiles
from gateway.metrics.model import OTHER, Metric, OpenLabels
from gateway.metrics.ratios import from_golems
from gateway.metrics.store import MetricStore
from gateway.pipeline.revision import Revision

FRESH_SECONDS = 3600
"""An event older than this is loaded history: it counts in the totals, but moves no gauge,
and is not counted as unpriced or partly priced."""
_NO_EVENTS = EventBatch.from_events([])
_TOKEN_FIELDS = {
    m.TOKENS: ("input_tokens", "output_tokens"),
    m.CACHE_TOKENS: ("cache_read_tokens", "cache_write_tokens"),
}
_SUMMED_FIELDS = {
    **_TOKEN_FIELDS,
    m.BATCH_SAVINGS: ("batch_savings_nanos",),
    m.DIEM_CREDITS: ("diem_credits",),
}
_Amounts = tuple[Metric, int, Numbers]
"""A counter, its variant, and what each row adds to it."""


def add_to_totals(store: MetricStore, batch: EventBatch, fresh: Mask) -> None:
    """Add a prepared batch of events to the store's counters and histograms.

    Only the `fresh` calls count as unpriced or partly priced, or towards the prefix cache's tokens.
    Those counters raise alerts, which loading history must not do.
    """
    rows = batch.is_type(InferenceEnd, InferenceError, CacheHit)
    if rows.any():
        requests = batch.filter(rows)
        _add_requests(store, requests)
        _add_doubtful(store, batch.select("cost_source", "tenant_id", "model").filter(fresh))
        _add_prefix_cache_tokens(store, batch, fresh)
        add_to_histograms(store, requests, fresh[rows])
    hits = _events_of_type(batch, CacheHit, "cache_layer", "stale", "naive_cost_nanos")
    if len(hits):
        layers = _cache_layers(hits)
        store.add(m.CACHE_HITS, 1, variants=layers)
        store.add(m.CACHE_STALE_SERVED, hits.flags("stale"), variants=layers)
        tenants = _slots(store, m.BY_TENANT, hits, "tenant_id")
        store.add(m.CACHE_SAVINGS, hits.numbers("naive_cost_nanos"), tenants, layers)
    starts = _events_of_type(batch, InferenceStart, "pipeline_profile")
    if len(starts):
        store.add(m.PIPELINE_PROFILE, 1, variants=profiles(starts))
    fallbacks = _events_of_type(batch, ProviderFallback, *m.BY_PROVIDERS.defaults)
    if len(fallbacks):
        store.add(
            m.FALLBACKS, 1, _slots(store, m.BY_PROVIDERS, fallbacks, *m.BY_PROVIDERS.defaults)
        )
    dropped = _events_of_type(batch, CacheInvalidation, "reason", "cache_layer", "count")
    if len(dropped):
        reasons = _slots(store, m.BY_REASON, dropped, "reason")
        store.add(m.CACHE_INVALIDATIONS, dropped.numbers("count"), reasons, _cache_layers(dropped))


def add_increases(store: MetricStore, revision: Revision) -> None:
    """Add what the revised calls have gained. Counters never go down, so a loss changes nothing."""
    after = revision.after
    if not len(after):
        return
    before = revision.before.slice(0, len(after))
    slots = _slots(store, m.BY_TENANT_AND_MODEL, after, "tenant_id", "model")
    was_error = before.is_type(InferenceError) & after.is_type(InferenceEnd)
    store.add(m.REQUESTS, was_error, slots, m.REQUESTS.variants[("ok",)])
    fresh = after.numbers("timestamp") >= after.numbers("received_at") - FRESH_SECONDS * 1000
    calls = (batch.select("cost_source", "tenant_id", "model") for batch in (after, before))
    _add_doubtful(store, *(batch.filter(fresh) for batch in calls))
    waste = after.numbers("cache_waste_nanos") - before.numbers("cache_waste_nanos")
    _add_waste(store, after, waste)
    earlier = _amounts(before, of=after)
    for (metric, variant, amounts), (_, _, counted) in zip(_amounts(after), earlier, strict=True):
        _add_amounts(store, metric, variant, np.maximum(amounts - counted, 0), after, slots)


def _add_requests(store: MetricStore, requests: EventBatch) -> None:
    slots = _slots(store, m.BY_TENANT_AND_MODEL, requests, "tenant_id", "model")
    statuses = np.full(len(requests), m.REQUESTS.variants[("ok",)])
    statuses[requests.is_type(InferenceError)] = m.REQUESTS.variants[("error",)]
    statuses[requests.is_type(CacheHit)] = m.REQUESTS.variants[("cache_hit",)]
    store.add(m.REQUESTS, requests.numbers("request_count", 1), slots, statuses)
    for metric, variant, amounts in _amounts(requests):
        _add_amounts(store, metric, variant, amounts, requests, slots)
    _add_waste(store, requests, requests.numbers("cache_waste_nanos"))


def _add_waste(store: MetricStore, calls: EventBatch, nanos: Numbers) -> None:
    rows = nanos > 0
    if rows.any():
        names = ("tenant_id", "model", "cache_miss")
        misses = calls.select(*names).filter(rows)
        store.add(m.CACHE_WASTE, nanos[rows], _slots(store, m.BY_CAUSE, misses, *names))


def _add_doubtful(store: MetricStore, calls: EventBatch, before: EventBatch | None = None) -> None:
    """Count the calls that have no price or only a part of one, unless they were so before."""
    for cost_source, metric in ("unpriced", m.UNPRICED), ("partial", m.PARTLY_PRICED):
        rows = calls.is_in("cost_source", [cost_source])
        if before is not None:
            rows &= ~before.is_in("cost_source", [cost_source])
        if rows.any():
            doubtful = calls.select("tenant_id", "model").filter(rows)
            store.add(metric, 1, _slots(store, m.BY_MODEL, doubtful, "model"))


def _add_prefix_cache_tokens(store: MetricStore, batch: EventBatch, fresh: Mask) -> None:
    known = batch.is_type(InferenceEnd) & fresh & batch.has("cache_read_tokens")
    if not known.any():
        return
    golems = from_golems(batch)
    hits = batch.numbers("cache_read_tokens")
    misses = np.maximum(batch.numbers("input_tokens") - hits, 0)
    for sender, rows in ("golem", known & golems), (OTHER, known & ~golems):
        store.count(m.PREFIX_CACHE_TOKENS, sender, "hit", amount=hits[rows].sum(dtype=float))
        store.count(m.PREFIX_CACHE_TOKENS, sender, "miss", amount=misses[rows].sum(dtype=float))


def _amounts(requests: EventBatch, *, of: EventBatch | None = None) -> list[_Amounts]:
    """Return what each request adds to each counter of tokens or money that `of` has figures for."""
    present = requests if of is None else of
    cost, spread = requests.numbers("cost_nanos"), requests.numbers("spread_nanos")
    saved = requests.numbers("naive_cost_nanos") - cost - spread
    amounts = [
        (m.COST, 0, cost),
        (m.SPREAD, 0, spread),
        (m.SAVINGS, 0, np.maximum(saved, 0)),
        (m.OVERPAY, 0, np.maximum(-saved, 0)),
    ]
    for metric, names in _SUMMED_FIELDS.items():
        for variant, name in enumerate(names):
            if name in present:
                amounts.append((metric, variant, requests.numbers(name)))
    return amounts


def _add_amounts(
    store: MetricStore,
    metric: Metric,
    variant: int,
    amounts: Numbers,
    requests: EventBatch,
    slots: Numbers,
) -> None:
    if metric.open is m.BY_TENANT:
        slots = _slots(store, m.BY_TENANT, requests, "tenant_id")
    store.add(metric, amounts, slots, variant)


def _events_of_type(batch: EventBatch, kind: type, *names: str) -> EventBatch:
    rows: Mask = batch.is_type(kind)
    return batch.select("tenant_id", *names).filter(rows) if rows.any() else _NO_EVENTS


def _slots(store: MetricStore, labels: OpenLabels, batch: EventBatch, *names: str) -> Numbers:
    keys, codes = batch.groups(*dict.fromkeys(("tenant_id", *names)))
    values = keys if "tenant_id" in names else [key[1:] for key in keys]
    slots: Numbers = store.slots(labels, values, [key[0] for key in keys])[codes]
    return slots


def _cache_layers(batch: EventBatch) -> Numbers:
    return positions(batch, "cache_layer", m.CACHE_LAYER["cache_layer"])
