"""How tenants share the series caps, and how idle series make room."""

from collections import Counter

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gateway import CacheInvalidation, CacheStats, InferenceEnd, MetricsCollector, ProviderFallback
from gateway.exporters.prometheus import PrometheusExporter
from gateway.metrics import catalogue
from gateway.metrics.slots import IDLE_SECONDS

COST = "bardo_blockrun_cost_total"


@pytest.fixture
def metrics(clock):
    return MetricsCollector(clock=clock)


def calls(tenant, models, **fields):
    return [InferenceEnd(tenant_id=tenant, model=f"{tenant}-{n}", **fields) for n in range(models)]


@pytest.mark.slow
def test_a_tenant_with_1000_models_leaves_a_new_tenant_its_own_series(gateway):
    gateway.publish(*calls("greedy", 1000, cost_usd=1))
    gateway.publish(*calls("new", 20, cost_usd=2))
    assert gateway.metric(COST, tenant="new", model="new-19") == 2
    assert gateway.metric(COST, tenant="greedy") == 1000
    assert gateway.metric(COST) == 1040


def test_caps_without_a_tenant_label_are_shared_too(metrics):
    for tenant, names in ("greedy", 1100), ("new", 1):
        for event in (
            lambda name, **who: InferenceEnd(model=name, input_tokens=1, latency_ms=1000, **who),
            lambda name, **who: ProviderFallback(failed_provider=name, **who),
            lambda name, **who: CacheInvalidation(reason=name, count=1, **who),
            lambda name, **who: CacheStats(golem_id=name, entries=1, **who),
        ):
            metrics.record(event(f"{tenant}-{n}", tenant_id=tenant) for n in range(names))
    families = metrics.snapshot().families
    assert {m for m in families if any("new-0" in s.labels.values() for s in families[m])} >= {
        catalogue.TOKEN_USAGE,
        catalogue.OPERATION_DURATION,
        catalogue.UNPRICED,
        catalogue.FALLBACKS,
        catalogue.CACHE_INVALIDATIONS,
        catalogue.CACHE_ENTRIES,
    }


def test_twenty_greedy_tenants_leave_room_and_no_number_of_tenants_passes_the_cap(metrics):
    for n in range(20):
        metrics.record(calls(f"greedy{n}", 700, cost_usd=1))
    metrics.record(calls("new", 1, cost_usd=1))
    assert metrics.value(COST, tenant="new", model="new-0") == 1
    metrics.record(InferenceEnd(tenant_id=f"t{n}", cost_usd=1) for n in range(2000))
    assert len(metrics.snapshot().families[catalogue.COST]) == 1001
    assert metrics.value(COST) == 20 * 700 + 1 + 2000


def test_idle_series_expire_and_a_scraper_sees_every_dollar_once(metrics, clock):
    exporter = PrometheusExporter(metrics)
    rises, last = Counter(), {}

    def scrape():
        """Add up rises as `increase()` does, which takes nothing from a first sample."""
        clock.now += 15
        lines = exporter.render(scraper="p")[0].decode().splitlines()
        text = "\n".join(line for line in lines if line.startswith(COST))
        samples = [s for family in text_string_to_metric_families(text) for s in family.samples]
        values = {(s.labels["tenant"], s.labels["model"]): s.value for s in samples}
        for key in values.keys() & last.keys():
            assert values[key] >= last[key]
            rises[key] += values[key] - last[key]
        last.clear()
        last.update(values)

    scrape()
    metrics.record(calls("a", 1000, cost_usd=1, latency_ms=1))
    scrape()
    scrape()
    clock.now += IDLE_SECONDS
    metrics.record(calls("busy", 1, cost_usd=1))
    scrape()
    assert set(last) == {("default", "unknown"), ("busy", "busy-0")}
    metrics.record(calls("b", 500, cost_usd=3) + calls("a", 1, cost_usd=0.5, latency_ms=1))
    scrape()
    scrape()
    assert (rises["a", "a-0"], rises["b", "b-499"]) == (1.5, 3)
    assert rises.total() == 1000 + 1 + 1500 + 0.5
    durations = metrics.snapshot().families[catalogue.OPERATION_DURATION]
    assert sum(sum(series.counts) for series in durations) == 1


def test_a_series_does_not_expire_unread_or_far_from_the_cap(metrics, clock):
    metrics.record(calls("a", 1000, cost_usd=1, batch_savings_usd=1))
    clock.now += 2 * IDLE_SECONDS
    assert metrics.value(COST) == 1000
    assert metrics.value(COST) == 0
    assert metrics.value("bardo_batch_api_savings_usd", tenant="a") == 1000
