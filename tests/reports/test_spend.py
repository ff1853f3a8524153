"""The spend report."""

import csv
import io
from datetime import datetime

import pytest

from gateway import CacheHit, CompactionTriggered, InferenceEnd, InferenceStart
from gateway.reports import spend

pytestmark = pytest.mark.both_stores


def at(text):
    return int(datetime.fromisoformat(text).timestamp() * 1000)


def subset(report, expected):
    return {name: report[name] for name in expected}


def test_spread_spend_and_saved_follow_from_cost_and_naive_cost(start_gateway):
    gateway = start_gateway(spread_pct=20)
    gateway.publish(InferenceEnd(cost_usd=0.099, naive_cost_usd=0.165))
    expected = {
        "total_blockrun_cost_usdc": 0.099,
        "total_spread_usdc": 0.0198,
        "total_spend_usdc": 0.1188,
        "estimated_naive_cost_usdc": 0.165,
        "cost_saved_total_usdc": 0.0462,
    }
    assert subset(gateway.spend(), expected) == expected


def test_ten_dimes_are_a_dollar(gateway):
    for _ in range(10):
        gateway.publish(InferenceEnd(cost_usd=0.1))
    assert gateway.spend()["total_spend_usdc"] == gateway.metric("bardo_blockrun_cost_total") == 1


def test_a_sent_spread_beats_the_tenants_which_beats_the_default(start_gateway):
    gateway = start_gateway(
        spread_pct=20, tenants={"acme": {"spread_pct": 12}, "own": {"spread_pct": 0}}
    )
    gateway.publish(
        *(InferenceEnd(tenant_id=tenant, cost_usd=1) for tenant in ("acme", "own", "new")),
        InferenceEnd(tenant_id="sent", cost_usd=1, spread_usd=0),
    )
    spreads = {g["key"]: g["spread_usdc"] for g in gateway.spend(group_by="tenant")["groups"]}
    assert spreads == {"acme": 0.12, "own": 0, "new": 0.2, "sent": 0}
    assert gateway.spend(tenant="acme")["cost_saved_total_usdc"] == -0.12


def test_every_figure_of_a_mixed_day(gateway):
    gateway.publish(
        InferenceStart(model="a"),
        InferenceEnd(
            model="a",
            provider="p",
            purpose="plan",
            strategy_id="s",
            input_tokens=1000,
            output_tokens=10,
            cache_read_tokens=600,
            cache_write_tokens=50,
            cost_usd=2,
            savings_prefix_cache_usd=-0.25,
            savings_tool_pruning_usd=0.5,
            savings_history_compression_usd=1,
            batch_savings_usd=2,
            tokens_saved_by_routing=1,
            tokens_saved_by_compression=2,
            tokens_saved_by_tool_pruning=3,
        ),
        InferenceEnd(model="b", input_tokens=9000, cost_usd=1, estimated=True),
        InferenceEnd(model="b", cost_usd=0),
        InferenceEnd(model="b"),
        *[CacheHit(cache_layer="L2_semantic", savings_usd=4, strategy_id="s")] * 3,
        CacheHit(cache_layer="L3_hash", savings_usd=8),
        *(CompactionTriggered(strategy=how) for how in ("compact", None, "handoff")),
    )
    report = gateway.spend(period="day")
    expected = {
        "tenant_id": None,
        "total_requests": 8,
        "total_spend_usdc": 3,
        "estimated_naive_cost_usdc": 26.25,
        "cost_saved_total_usdc": 23.25,
        "prompt_cache_hit_rate": 0.6,
        "semantic_cache_hit_rate": 3 / 8,
        "hash_cache_hit_rate": 1 / 8,
        "savings_semantic_cache": 12,
        "savings_hash_cache": 8,
        "savings_prefix_cache": -0.25,
        "savings_tool_pruning": 0.5,
        "savings_history_compression": 1,
        "tokens_saved_by_routing": 1,
        "tokens_saved_by_compression": 2,
        "tokens_saved_by_tool_pruning": 3,
        "compactions_triggered": 2,
        "handoffs_triggered": 1,
        "total_input_tokens": 10_000,
        "total_output_tokens": 10,
        "total_cache_read_tokens": 600,
        "total_cache_write_tokens": 50,
        "estimated_requests": 1,
        "estimated_spend_usdc": 1,
        "unpriced_requests": 1,
    }
    assert subset(report, expected) == expected
    first = {"model_id": "a", "provider": "p", "purpose": "plan", "requests": 1, "cost_usdc": 2}
    assert subset(report["by_model"][0], first) == first
    assert [(s["strategy_id"], s["requests"]) for s in report["by_strategy"]] == [
        ("s", 4),
        (None, 4),
    ]
    assert "groups" not in report
    assert gateway.spend(exclude_estimated="true")["total_spend_usdc"] == 2
    gateway.restart()
    assert gateway.spend(period="day") == report


@pytest.mark.parametrize(
    ("now", "period", "zone", "start", "end"),
    [
        (
            "2026-07-31T15:00Z",
            "month",
            "Asia/Tokyo",
            "2026-08-01T00:00+09:00",
            "2026-09-01T00:00+09:00",
        ),
        ("2026-12-31T23:59Z", "month", "UTC", "2026-12-01T00:00Z", "2027-01-01T00:00Z"),
        (
            "2026-06-14T18:29Z",
            "week",
            "Asia/Kolkata",
            "2026-06-08T00:00+05:30",
            "2026-06-15T00:00+05:30",
        ),
        (
            "2026-03-29T12:00Z",
            "day",
            "Europe/Paris",
            "2026-03-29T00:00+01:00",
            "2026-03-30T00:00+02:00",
        ),
        ("2026-06-15T02:00Z", "day", "-03:30", "2026-06-14T00:00-03:30", "2026-06-15T00:00-03:30"),
    ],
)
def test_a_period_is_the_calendars_in_the_zone(gateway, clock, now, period, zone, start, end):
    clock.now = at(end) / 1000
    edges = (at(start) - 1, at(start), at(end) - 1, at(end))
    gateway.publish(*(InferenceEnd(timestamp=t, cost_usd=2**n) for n, t in enumerate(edges)))
    clock.now = at(now) / 1000
    report = gateway.spend(period=period, tz=zone)
    assert (report["period_start"] * 1000, report["period_end"] * 1000) == (at(start), at(end))
    assert report["total_spend_usdc"] == 2 + 4


@pytest.mark.parametrize(
    ("zone", "by", "times", "keys"),
    [
        (
            "Asia/Kolkata",
            "day",
            ["2026-01-01T18:29Z", "2026-01-01T18:30Z"],
            ["2026-01-01", "2026-01-02"],
        ),
        (
            "Asia/Kathmandu",
            "hour",
            ["2026-01-01T00:14Z", "2026-01-01T00:15Z"],
            ["2026-01-01T05:00:00+05:45", "2026-01-01T06:00:00+05:45"],
        ),
        (
            "Europe/Paris",
            "hour",
            ["2025-10-26T00:30Z", "2025-10-26T01:30Z"],
            ["2025-10-26T02:00:00+02:00", "2025-10-26T02:00:00+01:00"],
        ),
        ("UTC", "day", ["1959-12-31T23:59Z", "1960-01-01T00:00Z"], ["1959-12-31", "1960-01-01"]),
    ],
)
@pytest.mark.slow
def test_hours_and_days_are_local(gateway, zone, by, times, keys):
    gateway.publish(*(InferenceEnd(timestamp=at(time)) for time in times))
    groups = gateway.all_spend(tz=zone, group_by=by)["groups"]
    assert [(g["key"], g["requests"]) for g in groups] == [(key, 1) for key in keys]


def test_every_dimension_groups_and_text_stays_text(gateway):
    names = {
        "tenant": "tenant_id",
        "golem": "golem_id",
        "strategy": "strategy_id",
        "feature": "feature_id",
    }
    names |= {name: name for name in ("model", "provider", "subsystem", "tier", "purpose")}
    values = {field: f"=cmd|'{by}'; --\"," for by, field in names.items()}
    gateway.publish(InferenceEnd(cost_usd=1, **values))
    for by, field in names.items():
        query = {"group_by": by, "tenant": values["tenant_id"]}
        assert [g["key"] for g in gateway.spend(**query)["groups"]] == [values[field]]
        text = gateway.http.get("/v1/analytics/spend", params={**query, "format": "csv"}).text
        (row,) = csv.DictReader(io.StringIO(text))
        assert (row[by], row["spend_usdc"]) == (f"'{values[field]}", "1.0")


def test_rows_past_the_limit_fold_into_other(gateway, monkeypatch):
    monkeypatch.setattr(spend, "MAX_ROWS", 2)
    gateway.publish(*(InferenceEnd(model=f"m{n}", cost_usd=n) for n in range(1, 6)))
    rows = [(r["model_id"], r["spend_usdc"]) for r in gateway.spend()["by_model"]]
    assert rows == [("m5", 5), ("m4", 4), ("other", 6)]


@pytest.mark.parametrize(
    ("query", "named"),
    [
        ("tz=Mars/Base", "Mars/Base"),
        ("tz=../../etc/passwd", "time zone"),
        pytest.param("tz=" + "a/" * 600, "time zone", id="deep zone"),
        ("period=year", "period"),
        ("group_by=colour", "group_by"),
        ("from=soon", "soon"),
        ("from=2026-02-01&to=2026-01-01", "later"),
        ("period=day&from=2026-01-01", "not both"),
        ("tenant_id=acme", "tenant_id"),
    ],
)
def test_a_bad_query_is_refused_by_name(gateway, query, named):
    response = gateway.http.get(f"/v1/analytics/spend?{query}")
    assert response.status_code == 400
    assert named in response.json()["error"]["message"]


@pytest.mark.both_stores
def test_a_total_of_many_calls_is_that_many_requests(gateway):
    day = InferenceEnd(model="m", input_tokens=9_000_000, request_count=700)
    gateway.publish(day, InferenceEnd(cost_usd=5, request_count=0), InferenceEnd(cost_usd=1))
    report = gateway.spend()
    assert (report["total_requests"], report["unpriced_requests"], report["total_spend_usdc"]) == (
        701,
        700,
        6,
    )
    assert gateway.metric("bardo_inference_requests_total") == 701
    assert gateway.metric("gen_ai_client_token_usage_count") == 0
