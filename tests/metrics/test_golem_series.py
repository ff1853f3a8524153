"""The series by Golem: what they count, and who gets them when there are too many."""

import pytest

from gateway import GolemStopped, InferenceEnd, InferenceError, MetricsCollector
from tests.harness import NOW
from tests.harness.cache_traffic import SONNET, call

SPEND = "bardo_golem_spend_usd_total"


def golems(metrics, tenant=None):
    (family,) = (f for metric, f in metrics.snapshot().families.items() if metric.name == SPEND)
    return {s.labels["golem_id"] for s in family if tenant in (None, s.labels["tenant"])}


def test_a_golems_counters_equal_its_calls_but_leave_out_history(start_gateway, clock):
    gateway = start_gateway(spread_pct=10, tags={"metric_labels": ["version", "cost-center"]})
    who = {"tenant_id": "acme", "golem_id": "g", "tags": {"version": "2", "cost-center": "x"}}
    first, second = call(0, 9000, 0, **who, thread_id="t"), call(9, 9500, 0, **who, thread_id="t")
    clock.now = first.timestamp / 1000 + 60
    old = InferenceEnd(timestamp=round(clock.now - 4000), cost_usd=5, **who)
    gateway.publish(first, second, InferenceError(model=SONNET, **who), old)
    labels = {
        "tenant": "acme",
        "golem_id": "g",
        "model": SONNET,
        "version": "2",
        "cost_center": "x",
    }
    spend = gateway.all_spend(model=SONNET)
    assert gateway.metric(SPEND) == gateway.metric(SPEND, **labels)
    assert gateway.metric(SPEND) == pytest.approx(spend["total_spend_usdc"])
    waste = gateway.metric("bardo_golem_cache_waste_usd_total", **labels, cause="prefix_changed")
    assert waste == pytest.approx(9000 * 3.45e-6)
    assert gateway.metric("bardo_golem_input_tokens_total", **labels) == 18_500
    requests = [gateway.metric("bardo_golem_requests_total", status=s) for s in ("ok", "error")]
    assert requests == [2, 1]


def test_a_golem_is_stopped_until_it_is_heard_again(gateway, clock):
    stopped = "bardo_golem_stopped_timestamp_seconds"
    gateway.publish(InferenceEnd(golem_id="g"), GolemStopped(golem_id="g", reason="deploy"))
    assert gateway.metric(stopped, golem_id="g") == NOW
    clock.now += 30
    gateway.publish(InferenceEnd(golem_id="g"))
    assert gateway.metric(stopped) is None
    assert gateway.metric("bardo_golem_last_seen_timestamp_seconds", golem_id="g") == NOW + 30


def test_a_runaway_that_comes_as_number_5000_is_named_and_totals_stay_right(clock):
    metrics = MetricsCollector(clock=clock)
    for first in range(0, 4999, 1000):
        numbers = range(first, min(first + 1000, 4999))
        metrics.record(InferenceEnd(golem_id=f"g{n}", cost_usd=0.01) for n in numbers)
    assert metrics.value(SPEND) == pytest.approx(49.99)
    metrics.record(InferenceEnd(tenant_id="small", golem_id="only", cost_usd=1e-6))
    metrics.record([InferenceEnd(golem_id="runaway", cost_usd=0.01)] * 50)
    assert metrics.value(SPEND, golem_id="runaway") == pytest.approx(0.5)
    assert golems(metrics, "small") == {"only"}
    assert len(golems(metrics)) == 1001  # with `other`


def test_a_model_for_every_call_gets_few_series(clock):
    metrics = MetricsCollector(clock=clock)
    metrics.record(InferenceEnd(golem_id="g", model=str(n), cost_usd=1) for n in range(500))
    assert (metrics.value(SPEND), metrics.value(SPEND, model="other")) == (500, 476)
