"""The cache report: waste by cause and by owner, and advice whose savings are net."""

import csv

import pytest
from msgspec.structs import replace

from gateway import InferenceEnd
from gateway.diagnosis.causes import Cause
from gateway.reports import cache_remedies
from gateway.reports.cache_advice import ADVICE
from tests.harness import NOW, shared_data
from tests.harness.conversations import PRICES, conversation

DAY = 86_400
MEASURED = (
    "input_tokens cache_read_tokens cache_write_tokens cache_write_1h_tokens latency_ms".split()
)


def ask(gateway, report="cache", **query):
    return gateway.http.get(f"/v1/analytics/{report}", params=query).raise_for_status().json()


def causes(report):
    return {row["cause"]: row for row in report["by_cause"]}


@pytest.fixture
def gateway(start_gateway):
    return start_gateway(prices=PRICES)


def test_every_cause_has_one_sentence_of_advice():
    assert set(ADVICE) == set(Cause)
    for words in ADVICE.values():
        assert words.advice.endswith(".")
        assert ". " not in words.advice


@pytest.mark.both_stores
def test_waste_adds_up_by_cause_and_owner_and_what_is_missing_is_said(gateway):
    gateway.publish(
        *conversation("a", ["hit", 600, "hit"], golem_id="ember"),
        *conversation("b", ["tools", "hit", "compact"], golem_id="flint", tenant_id="acme"),
        *conversation("c", ["hit", "hit"], golem_id="marl"),
        *conversation("d", [600], golem_id="slate", model="claude-unlisted"),
        InferenceEnd(cost_usd=5, input_tokens=10),
        InferenceEnd(cost_usd=2, input_tokens=10, cache_read_tokens=0, estimated=True),
    )
    report, spend = ask(gateway), gateway.spend(group_by="golem")
    # 110,000 and 100,000 tokens were written again at $5 a million, and would be read at $0.40.
    assert {
        cause: (row["calls"], row["unpriced_calls"], row["cache_waste_usdc"])
        for cause, row in causes(report).items()
    } == {"expired": (2, 1, 0.506), "tools_changed": (1, 0, 0.46), "compacted": (1, 0, 0)}
    for totals in report, spend:
        assert (totals["cache_waste_usdc"], totals["cache_misses"]) == (0.966, 3)
        assert totals["unpriced_cache_misses"] == 1
    assert report["waste_pct"] == pytest.approx(96.6 / spend["total_spend_usdc"])
    assert causes(report)["tools_changed"]["net_saving_usdc"] == 0.46
    assert causes(report)["compacted"]["net_saving_usdc"] is None

    golems = report["by_owner"]["golem"]
    assert [(g["key"], g["main_cause"], g["cache_waste_usdc"]) for g in golems[:3]] == [
        ("ember", "expired", 0.506),
        ("flint", "tools_changed", 0.46),
        ("slate", "expired", 0),
    ]
    by_spend = {group["key"]: group for group in spend["groups"]}
    assert all(by_spend[g["key"]].items() <= g.items() for g in golems)
    assert by_spend["marl"]["cache_read_tokens"] == 210_000
    assert by_spend["marl"]["prompt_cache_hit_rate"] == 210 / 330
    for groups in ask(gateway, limit=1, group_by=["tenant", "session", "day"])["by_owner"].values():
        assert sum(group["cache_waste_usdc"] for group in groups) == pytest.approx(0.966)
        assert groups[0]["main_cause"] == "expired"

    assert [call["session_id"] for call in report["dearest_misses"]] == ["a", "b", "d"]
    assert ask(gateway, limit=2)["truncated"] == ["dearest_misses"]
    first = ask(gateway, "calls", order="waste", limit=1)
    second = ask(gateway, "calls", order="waste", limit=1, cursor=first["next_cursor"])
    assert [*first["calls"], *second["calls"]] == report["dearest_misses"][:2]
    assert [(row["reason"], row["spend_usdc"]) for row in report["unexamined"]] == [
        ("no_cache_counts", 5),
        ("not_comparable", 2),
    ]
    assert report["examined_spend_usdc"] == pytest.approx(report["spend_usdc"] - 7)
    assert ask(gateway, tenant="acme")["cache_waste_usdc"] == 0.46


@pytest.mark.both_stores
def test_an_hour_is_advised_only_where_it_beats_its_dearer_writes(gateway, monkeypatch):
    gateway.publish(
        *conversation("a", [600, 600, 7200, 600], golem_id="breaks"),
        *conversation("b", [600, *["hit"] * 9], golem_id="steady"),
    )
    expired = causes(ask(gateway))["expired"]
    # The breaks lost 100, 110 and 130 thousand tokens within an hour, at $4.60 a million. The
    # writes that remain, of 100 + 10 + 10 + 130 + 10 thousand, would each cost $3 a million more.
    assert [(p["golem"], p["saved_usdc"], p["added_usdc"]) for p in expired["places"]] == [
        ("breaks", 1.564, 0.78),
        ("steady", 0.46, 0.6),
    ]
    assert expired["net_saving_usdc"] == 0.784
    assert expired["advice"] == (
        "Ask for the one-hour lifetime for breaks on claude-house: it would have saved $1.56 and "
        "added $0.78 in dearer writes."
    )
    assert causes(ask(gateway, cache_miss="expired"))["expired"] == expired
    steady = causes(ask(gateway, golem="steady"))["expired"]
    assert steady["net_saving_usdc"] is None
    assert "keep the short lifetime: an hour's would have saved $0.46 but added" in steady["advice"]
    monkeypatch.setattr(cache_remedies, "MAX_PLACES", 1)
    assert ask(gateway)["truncated"] == ["places"]


def test_an_hour_is_priced_at_the_rates_for_long_contexts(gateway):
    gateway.publish(*conversation("a", [600], model="claude-sonnet-4-5", length=300_000))
    (place,) = causes(ask(gateway))["expired"]["places"]
    assert place["added_usdc"] == pytest.approx(0.31 * (12 - 7.5))


@pytest.mark.parametrize(
    ("steps", "fields", "cause"),
    [
        ([1200], {"model": "gpt-5", "provider": "openai"}, "expired"),
        (["lost"], {}, "provider"),
        (["lost"], {"model": "gpt-5", "provider": "openai", "is_hashed": False}, "unknown"),
    ],
)
def test_no_saving_is_promised_without_a_remedy(gateway, steps, fields, cause):
    gateway.publish(*conversation("a", ["hit", *steps], **fields))
    report = ask(gateway)
    assert report["cache_waste_usdc"] > 0
    assert (causes(report)[cause]["net_saving_usdc"], report["net_saving_usdc"]) == (None, 0)


def test_a_change_after_a_long_pause_would_have_missed_anyway(gateway):
    first, second = conversation("a", [600])
    gateway.publish(first, replace(second, system_hash="a new day"))
    changed = causes(ask(gateway))["system_changed"]
    assert (changed["cache_waste_usdc"], changed["net_saving_usdc"]) == (0.46, 0)


def test_asking_for_caching_saves_what_the_same_calls_cost_less_with_it(gateway):
    cached = conversation("a", ["hit"] * 4, golem_id="cached")
    uncached = conversation("b", ["hit"] * 4, golem_id="uncached")
    gateway.publish(
        *cached, *(replace(c, cache_read_tokens=0, cache_write_tokens=0) for c in uncached)
    )
    report = ask(gateway)
    dear, cheap = (group["spend_usdc"] for group in report["by_owner"]["golem"])
    row = causes(report)["not_cached"]
    assert row["net_saving_usdc"] == pytest.approx(dear - cheap)
    assert row["net_saving_usdc"] == pytest.approx(row["cache_waste_usdc"] - 0.14)


def test_new_columns_go_last_in_the_spend_reports_csv(gateway):
    gateway.publish(*conversation("a", [600]))

    def table(**query):
        answer = gateway.http.get("/v1/analytics/spend", params={"format": "csv", **query})
        return next(csv.DictReader(answer.text.splitlines()))

    waste = ["cache_waste_usdc", "cache_misses", "unpriced_cache_misses"]
    assert list(table())[-6:-2] == ["golem_requests", *waste]  # the forecast follows
    group = table(group_by="model")
    assert list(group)[-6:] == ["saved_usdc", "cache_read_tokens", "prompt_cache_hit_rate", *waste]
    assert group["cache_waste_usdc"] == "0.46"


@pytest.mark.both_stores
def test_calls_stored_without_a_diagnosis_are_unexamined_until_the_correction(start_gateway):
    gateway = start_gateway(prices=PRICES, limits={"cache_threads": 0})
    gateway.publish(*conversation("a", ["hit", 600]))
    report = ask(gateway)
    assert [(row["reason"], row["requests"]) for row in report["unexamined"]] == [
        ("not_diagnosed", 3)
    ]
    assert report["waste_pct"] is None
    gateway.http.post("/v1/corrections/diagnose", json={"apply": True}).raise_for_status()
    report = ask(gateway)
    assert (report["unexamined"], report["examined_requests"]) == ([], 3)
    assert report["cache_waste_usdc"] == 0.506


def test_the_hours_lifetime_on_real_calls(start_gateway, clock):
    clock.now = NOW + 365 * DAY
    gateway = start_gateway()
    for name in "entirecli", "ohmyposh":
        with shared_data(f"cache-traces/claude_{name}.csv").open() as file:
            calls = [
                InferenceEnd(
                    tenant_id=name,
                    session_id=row["session"],
                    thread_id=row["thread"],
                    timestamp=int(row["time"]),
                    model=row["model"],
                    **{field: int(row[field]) for field in MEASURED if row[field]},
                )
                for row in csv.DictReader(file)
            ]
        for first in range(0, len(calls), 5000):
            gateway.publish(*calls[first : first + 5000])
    expired = causes(ask(gateway, **{"from": "2026-01-01"}))["expired"]
    saved, added = (
        sum(p[name] for p in expired["places"]) for name in ("saved_usdc", "added_usdc")
    )
    beyond_an_hour = expired["cache_waste_usdc"] - saved
    assert (round(saved), round(added), round(beyond_an_hour)) == (124, 78, 60)


def test_calls_before_the_default_range_are_pointed_out(gateway):
    gateway.publish(*conversation("a", [600], start=NOW - 40 * DAY))
    assert ask(gateway)["earlier"] == {"requests": 2, "first_day": "2026-05-06"}
    assert ask(gateway)["waste_pct"] is None
    assert ask(gateway, period="day")["earlier"] is None
    assert ask(gateway, session="b")["earlier"] is None
