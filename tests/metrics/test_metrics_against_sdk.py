"""The columnar aggregates equal what the OpenTelemetry SDK's instruments make, one call a value."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader

import gateway as g
from gateway.metrics.catalogue import METRICS
from tests.harness import NOW, FakeClock
from tests.harness.strategies import valid_events

COMPARED = [
    m
    for m in METRICS
    if m.kind != "gauge" and not m.name.startswith(("bardo_gateway_", "bardo_golem_", "process_"))
]
MEDIA = ("audio", "image", "video")
SPREAD_PCT = 15


class Reference:
    """The metric definitions, written out for one event at a time."""

    def __init__(self):
        self.reader = InMemoryMetricReader()
        meter = MeterProvider([self.reader], shutdown_on_exit=False).get_meter("reference")
        self.instruments = {
            m.name: meter.create_counter(m.name).add
            if m.kind == "counter"
            else meter.create_histogram(
                m.name, explicit_bucket_boundaries_advisory=m.buckets
            ).record
            for m in COMPARED
        }

    def put(self, name, value, **labels):
        if value is not None:
            self.instruments[name](value, labels)

    def record(self, e):
        tenant = {"tenant": e.tenant_id or "default"}
        who = {**tenant, "model": getattr(e, "model", None) or "unknown"}
        layer = getattr(e, "cache_layer", None)
        layer = {"cache_layer": layer if layer in ("L2_semantic", "L3_hash") else "other"}
        match e:
            case g.InferenceStart():
                self.put("bardo_pipeline_profile", 1, profile=profile(e))
            case g.InferenceEnd():
                requests = 1 if e.request_count is None else e.request_count
                self.put("bardo_inference_requests_total", requests, status="ok", **who)
                self.tokens(e, who)
                self.money(e, who)
                self.put("bardo_batch_api_savings_usd", e.batch_savings_usd, **tenant)
                self.put("bardo_diem_credits_consumed", e.diem_credits, **tenant)
                self.timings(e)
                self.duration(e)
            case g.InferenceError():
                self.put("bardo_inference_requests_total", 1, status="error", **who)
                self.duration(e, **{"error.type": e.error_type or "unknown"})
            case g.CacheHit():
                self.put("bardo_inference_requests_total", 1, status="cache_hit", **who)
                self.put("bardo_cache_hits", 1, **layer)
                self.put("bardo_cache_stale_served", int(bool(e.stale)), **layer)
                self.put("bardo_cache_savings_usd", e.savings_usd, **tenant, **layer)
                self.put("bardo_user_savings_total", e.savings_usd, **who)
                self.timings(e)
            case g.ProviderFallback():
                self.put(
                    "bardo_fallback_requests",
                    1,
                    failed_provider=e.failed_provider or "unknown",
                    fallback_provider=e.fallback_provider or "unknown",
                )
            case g.CacheInvalidation():
                count = 1 if e.count is None else e.count
                self.put("bardo_cache_invalidations", count, reason=e.reason or "unknown", **layer)

    def tokens(self, e, who):
        reads, inputs = e.cache_read_tokens or 0, e.input_tokens
        writes = max(e.cache_write_tokens or 0, e.cache_write_1h_tokens or 0)
        if e.input_excludes_cache or reads > (inputs or 0):
            inputs = (inputs or 0) + reads + writes
        cached = [getattr(e, f"cache_{kind}_read_tokens") or 0 for kind in MEDIA]
        given = [getattr(e, f"input_{kind}_tokens") or 0 for kind in MEDIA]
        made = [getattr(e, f"output_{kind}_tokens") or 0 for kind in (*MEDIA, "citation")]
        reads = max(reads, sum(cached))
        inputs = max(inputs or 0, sum(map(max, cached, given))) or inputs
        outputs = max(e.output_tokens or 0, sum(made)) or e.output_tokens
        for side, count in ("input", inputs), ("output", outputs):
            self.put("bardo_inference_tokens_total", count, direction=side, **who)
            if e.request_count is None:
                labels = {**gen_ai(e), "gen_ai.token.type": side}
                self.put("gen_ai.client.token.usage", count, **labels)
        is_fresh = e.timestamp is None or e.timestamp >= (NOW - 3600) * 1000
        if is_fresh and (reads or e.cache_read_tokens is not None):
            for result, count in ("hit", reads), ("miss", max((inputs or 0) - reads, 0)):
                self.put("bardo_prefix_cache_tokens_total", count, sender="golem", result=result)
        for operation, count in ("read", reads), ("write", writes):
            self.put("bardo_inference_cache_tokens_total", count, operation=operation, **who)

    def money(self, e, who):
        cost = e.cost_usd or 0
        spread = cost * SPREAD_PCT / 100 if e.spread_usd is None else e.spread_usd
        savings = (
            e.savings_prefix_cache_usd,
            e.savings_tool_pruning_usd,
            e.savings_history_compression_usd,
            e.batch_savings_usd,
        )
        naive = cost + sum(filter(None, savings)) if e.naive_cost_usd is None else e.naive_cost_usd
        self.put("bardo_blockrun_cost_total", cost, **who)
        self.put("bardo_spread_earned_total", spread, **who)
        self.put("bardo_user_savings_total", max(0, naive - cost - spread), **who)
        self.put("bardo_user_overpay_total", max(0, cost + spread - naive), **who)

    def timings(self, e):
        for layer in range(1, 9):
            self.put(f"bardo_pipeline_l{layer}_duration_ms", getattr(e, f"l{layer}_ms"))
        value, timing = e.pipeline_ms, "pipeline"
        if value is None:
            value, timing = getattr(e, "latency_ms", None), "end_to_end"
        self.put("bardo_pipeline_total_duration_ms", value, profile=profile(e), timing=timing)

    def duration(self, e, **labels):
        if e.latency_ms is not None and getattr(e, "request_count", None) is None:
            self.put("gen_ai.client.operation.duration", e.latency_ms / 1000, **gen_ai(e), **labels)

    def readings(self):
        data = self.reader.get_metrics_data()
        return {
            (metric.name, frozenset(point.attributes.items())): (
                (point.sum, tuple(point.bucket_counts))
                if hasattr(point, "sum")
                else (point.value, ())
            )
            for metric in (data.resource_metrics[0].scope_metrics[0].metrics if data else ())
            for point in metric.data.data_points
        }


def profile(e):
    name = (e.pipeline_profile or "").lower()
    return name if name in ("minimal", "fast", "standard", "full") else "other"


def gen_ai(e):
    embeddings = getattr(e, "purpose", None) == "embeddings"
    return {
        "gen_ai.operation.name": "embeddings" if embeddings else "chat",
        "gen_ai.provider.name": e.provider or "unknown",
        "gen_ai.request.model": e.model or "unknown",
    }


@given(st.lists(st.lists(valid_events, max_size=15), min_size=1, max_size=3))
def test_columns_and_instruments_agree(batches):
    collector, reference = g.MetricsCollector(spread_pct=SPREAD_PCT, clock=FakeClock()), Reference()
    for batch in batches:
        assert collector.record(batch) == []
        for event in batch:
            reference.record(event)

    expected, families = reference.readings(), collector.snapshot().families
    for metric in COMPARED:
        for series in families[metric]:
            untouched = (0, series.at_zero().counts)
            value, counts = expected.pop((metric.name, frozenset(series.labels.items())), untouched)
            assert series.counts == counts, (metric.name, series)
            assert series.value == pytest.approx(value, rel=1e-12, abs=1e-7), (metric.name, series)
    assert expected == {}
