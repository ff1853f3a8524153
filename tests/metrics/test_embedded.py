"""The collector inside a runtime: single events, and the instruments that layers hold."""

import math
import runpy
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from gateway import CacheHit, CacheStats, InferenceEnd, InferenceStart, MetricsCollector
from gateway.events.batch import EventBatch
from gateway.events.schema import FIELDS
from gateway.pipeline.prepare import prepare
from gateway.pipeline.price import Pricer
from gateway.pipeline.screening import faults_of, is_plainly_valid
from gateway.pipeline.times import with_times_in_millis
from gateway.pipeline.validate import find_faults
from tests.harness import NOW, ROOT, FakeClock
from tests.harness.strategies import any_events, valid_events

NOW_MILLIS = int(NOW) * 1000


def readings(metrics):
    return {
        (metric.name, tuple(series.labels.items())): (pytest.approx(series.value), series.counts)
        for metric, family in metrics.snapshot().families.items()
        for series in family
    }


def edges_of(name):
    kind, _, limits = FIELDS[name].values
    if name == "timestamp":
        return [
            0,
            -1,
            10**11 - 1,
            10**11,
            int(NOW),
            NOW_MILLIS + 86_400_000,
            NOW_MILLIS + 86_400_001,
        ]
    if kind is str:
        return ["", "a" * 256, "a" * 257, "a" * 256 + "\n", "\U0001f600" * 64, "\U0001f600" * 65]
    if kind is dict:
        return [{}, {"a": "b" * 257}]
    if kind is list:
        return [[], ["a"], ["a" * 256], ["a" * 257]]
    if kind is float:
        return [limits.low, limits.low - 1e-6, limits.high, limits.high * 1.001, math.nan, math.inf]
    return [True] if kind is bool else [-1, 0, limits.high, min(limits.high + 1, 2**63 - 1)]


def test_the_quick_check_and_the_columns_agree_at_every_edge():
    events = [InferenceEnd(**{n: v}) for n in InferenceEnd.__struct_fields__ for v in edges_of(n)]
    batch = with_times_in_millis(EventBatch.from_events(events))
    assert faults_of(events, NOW_MILLIS) == find_faults(batch, NOW_MILLIS)


@settings(max_examples=25, phases=[Phase.generate])
@given(st.lists(valid_events | any_events, min_size=1, max_size=4))
def test_events_recorded_one_by_one_count_as_one_prepared_batch_does(events):
    one_by_one, whole = (MetricsCollector(clock=FakeClock()) for _ in range(2))
    rejected = {row for row, event in enumerate(events) if one_by_one.record(event)}
    prepared = prepare(with_times_in_millis(EventBatch.from_events(events)), Pricer(), NOW)
    whole.observe(prepared.batch)
    assert rejected == prepared.faults.keys()
    assert readings(one_by_one) == readings(whole)


def test_an_ordinary_event_needs_no_columns():
    event = InferenceEnd(model="m" * 200, golem_id="ember", timestamp=NOW_MILLIS, latency_ms=5)
    assert is_plainly_valid(event, NOW_MILLIS)
    assert not is_plainly_valid(msgspec.structs.replace(event, latency_ms=math.nan), NOW_MILLIS)


def test_instruments_feed_the_series_that_events_do(clock):
    by_events, directly = MetricsCollector(clock=clock), MetricsCollector(clock=clock)
    by_events.record(InferenceStart(pipeline_profile="Fast"))
    directly.pipeline_profile.add(1, {"profile": "Fast"})
    timings = {"pipeline_profile": "fast", "l1_ms": 1, "l8_ms": 9e5, "pipeline_ms": 12}
    by_events.record(InferenceEnd(tenant_id="t", model="m", cost_usd=0.1, **timings))
    directly.blockrun_cost_total.add(0.1, {"tenant_id": "t", "model": "m", "request_id": "r"})
    directly.pipeline_duration_ms[0].record(1)
    directly.pipeline_duration_ms[7].record(9e5)
    directly.pipeline_total_duration_ms.record(12, {"profile": "fast"})
    by_events.record(CacheHit(cache_layer="L9", stale=True))
    directly.cache_stale_served.add(1)
    touched = {key: value for key, value in readings(directly).items() if value[0] != 0}
    assert len(touched) == 6
    assert touched == {key: readings(by_events)[key] for key in touched}


def test_a_gauge_that_is_set_shows_until_it_expires(clock):
    metrics = MetricsCollector(clock=clock)
    metrics.cache_hit_rate.set(0.25)
    metrics.cache_entries.set(7, {"golem_id": "a"})
    clock.now += 299
    metrics.record([CacheHit(), CacheStats(golem_id="b", entries=1)])
    names = ("bardo_cache_hit_rate", "bardo_cache_entries")
    assert list(map(metrics.value, names)) == [0.25, 8]
    clock.now += 1
    assert list(map(metrics.value, names)) == [1, 1]


def test_gauges_expire_when_the_clock_steps_far_back(clock):
    metrics = MetricsCollector(clock=clock)
    metrics.cache_entries.set(7, {"golem_id": "a"})
    metrics.record([CacheStats(golem_id="b", entries=1)])
    assert metrics.value("bardo_cache_entries") == 8
    clock.now -= 86_400
    assert metrics.value("bardo_cache_entries") is None


@pytest.mark.parametrize("value", [-1, math.nan, math.inf])
def test_a_bad_value_is_logged_and_changes_nothing(clock, caplog, value):
    metrics = MetricsCollector(clock=clock)
    before = readings(metrics)
    metrics.user_savings_total.add(value)
    metrics.pipeline_duration_ms[0].record(value)
    assert (readings(metrics), caplog.text.count("was not recorded")) == (before, 2)


def test_threads_lose_nothing(clock):
    metrics = MetricsCollector(clock=clock)

    def work(_):
        for _ in range(1500):
            metrics.record(InferenceEnd(cost_usd=0.001, l2_ms=1))
            metrics.pipeline_duration_ms[1].record(1)
            metrics.blockrun_cost_total.add(0.001)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert metrics.value("bardo_pipeline_l2_duration_ms") == 12_000
    assert metrics.value("bardo_blockrun_cost_total") == 12


def test_the_example_runs(capsys):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(
            runpy.run_path, ROOT / "examples/embedded_runtime.py", None, "__main__"
        ).result()
    printed = capsys.readouterr().out
    assert "tick 2: L3_hash saved $0.02\ntick 3: L3_hash saved $0.02\n" in printed
    assert "bardo_cache_hit_rate 0.5\nbardo_cache_entries 2.0\n" in printed
