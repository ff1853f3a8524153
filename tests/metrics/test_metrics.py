"""What the MetricsCollector makes of events."""

import pytest

from gateway import (
    CacheHit,
    CacheStats,
    InferenceEnd,
    InferenceError,
    InferenceStart,
    MetricsCollector,
)
from gateway.events import OtherEvent
from gateway.metrics import catalogue, thresholds
from tests.harness import NOW

RATIOS = ("bardo_cache_hit_rate", "bardo_prefix_cache_hit_rate", "bardo_spread_pct_effective")


@pytest.fixture
def metrics(clock):
    return MetricsCollector(spread_pct=20, clock=clock)


def test_ratios_cover_five_minutes_and_are_absent_without_traffic(metrics, clock):
    def read():
        return [metrics.value(name) for name in RATIOS]

    assert read() == [None] * 3
    metrics.record([CacheHit(), InferenceEnd(input_tokens=100, cache_read_tokens=80, cost_usd=1)])
    clock.now += 200
    metrics.record(InferenceEnd(input_tokens=100, cache_read_tokens=0, cost_usd=1, spread_usd=0))
    metrics.record(InferenceEnd(input_tokens=5000))
    assert read() == [0.25, 0.4, 10]
    assert metrics.value("bardo_spread_pct_configured") == 20
    clock.now += 101
    assert read() == [0, 0, 0]
    clock.now += 200
    assert read() == [None] * 3


def test_old_events_count_in_totals_and_move_no_gauge(metrics):
    old = {"timestamp": int(NOW - 3601) * 1000}
    end = InferenceEnd(cost_usd=1, input_tokens=1, cache_read_tokens=0, **old)
    metrics.record([end, InferenceStart(request_id="r", **old), CacheStats(entries=1, **old)])
    assert [metrics.value(name) for name in (*RATIOS, "bardo_cache_entries")] == [None] * 4
    assert metrics.value("bardo_inference_in_flight") == 0
    assert metrics.value("bardo_blockrun_cost_total") == 1


def test_a_start_is_in_flight_until_its_end_or_its_expiry(metrics, clock):
    metrics.record(
        [InferenceStart(request_id=r) for r in "abcd"] + [InferenceStart(golem_id="g")] * 2
    )
    metrics.record(
        [InferenceEnd(request_id="a"), CacheHit(request_id="b"), InferenceError(request_id="c")]
    )
    metrics.record([InferenceEnd(golem_id="g"), InferenceEnd(request_id="never started")])
    assert metrics.value("bardo_inference_in_flight") == 2
    clock.now += 901
    assert metrics.value("bardo_inference_in_flight") == 0


def test_cache_sizes_are_each_reporters_latest_until_it_goes_quiet(metrics, clock):
    metrics.record([CacheStats(golem_id="a", entries=n, max_entries=10) for n in (9, 4)])
    metrics.record(CacheStats(golem_id="a", entries=7, timestamp=int(NOW - 5) * 1000))
    clock.now += 200
    metrics.record(CacheStats(golem_id="b", entries=1, max_entries=10))
    assert metrics.value("bardo_cache_entries") == 5
    clock.now += 101
    assert metrics.value("bardo_cache_entries") == 1
    assert metrics.value("bardo_cache_max_entries", golem_id="a") is None


def test_past_the_cap_labels_fold_and_totals_stay_right(metrics):
    metrics.record(InferenceEnd(model=f"m{n}", cost_usd=0.001) for n in range(3000))
    metrics.record(CacheStats(golem_id=f"g{n}", entries=1) for n in range(3000))
    families = metrics.snapshot().families
    assert (len(families[catalogue.COST]), len(families[catalogue.CACHE_ENTRIES])) == (602, 1001)
    assert metrics.value("bardo_blockrun_cost_total") == pytest.approx(3)
    assert metrics.value("bardo_blockrun_cost_total", model="other") == 2.4
    assert metrics.value("bardo_cache_entries") == 3000
    assert metrics.value("bardo_gateway_folded_label_sets_total") > 0


def test_a_counter_keeps_its_value_through_a_long_silence(metrics, clock):
    metrics.record([CacheHit(stale=True)] * 5)
    clock.now += 30 * 86_400
    metrics.record(CacheHit(stale=True))
    assert metrics.value("bardo_cache_stale_served") == 6


def test_a_call_of_seven_minutes_has_a_finite_bucket(metrics):
    metrics.record(InferenceEnd(latency_ms=420_000))
    for metric in (catalogue.OPERATION_DURATION, catalogue.TOTAL_DURATION):
        (series,) = [s for s in metrics.snapshot().families[metric] if s.value]
        assert (sum(series.counts), series.counts[-1]) == (1, 0)


def test_every_target_and_threshold_is_a_bucket_edge():
    for layer, budget in thresholds.LAYERS.items():
        assert {*budget, thresholds.L5_TARGET_LOW} <= set(catalogue.LAYER_DURATIONS[layer].buckets)
    totals = {
        *thresholds.TOTAL,
        *thresholds.PROFILE_THRESHOLDS.values(),
        *thresholds.TOTAL_BY_IN_FLIGHT.values(),
    }
    assert totals <= set(catalogue.TOTAL_DURATION.buckets)


def test_only_the_capped_series_by_golem_are_summed_by_an_id():
    summed = [metric for metric in catalogue.METRICS if metric.kind != "gauge"]
    summed = [metric for metric in summed if metric not in catalogue.GOLEM_METRICS]
    assert not [label for metric in summed for label in metric.labels if label.endswith("_id")]


def test_a_sequence_gap_is_neither_reordering_nor_an_ignored_event(gateway):
    gateway.publish(*(InferenceEnd(golem_id="g", sequence=n) for n in (1, 2, 6)))
    gateway.publish(OtherEvent(golem_id="g", sequence=3), InferenceEnd(golem_id="h", sequence=90))
    assert gateway.metric("bardo_gateway_sequence_gaps") == 2
    gateway.publish(InferenceEnd(golem_id="g", sequence=4))
    assert gateway.metric("bardo_gateway_sequence_gaps") == 1


@pytest.mark.parametrize(
    ("batches", "gaps"),
    [
        ([(5001, 5002, 1, 2)], 0),
        ([range(1, 301), (301, 302, 1, 2), (3, 5)], 1),
        ([(*range(300, 600), *range(300)), (600,)], 0),
    ],
)
def test_a_restart_or_a_reordering_within_a_batch_is_no_gap(gateway, batches, gaps):
    for numbers in batches:
        gateway.publish(*(InferenceEnd(golem_id="g", sequence=n) for n in numbers))
    assert gateway.metric("bardo_gateway_sequence_gaps") == gaps


def test_a_late_first_number_is_no_gap(gateway):
    for number in (5, 6, 7, 4, 8):
        gateway.publish(InferenceEnd(golem_id="g", sequence=number))
    assert gateway.metric("bardo_gateway_sequence_gaps") == 0


def test_an_end_closes_a_start_that_it_overtook_or_that_had_no_id(metrics):
    metrics.record(InferenceStart(golem_id="g"))
    metrics.record([InferenceEnd(golem_id="g", request_id="a"), InferenceEnd(request_id="b")])
    metrics.record(InferenceStart(request_id="b"))
    assert metrics.value("bardo_inference_in_flight") == 0


def test_folding_does_not_turn_successes_into_errors(metrics):
    metrics.record(InferenceEnd(model=f"m{n}", latency_ms=1) for n in range(400))
    assert not any(
        "error.type" in s.labels for s in metrics.snapshot().families[catalogue.OPERATION_DURATION]
    )
