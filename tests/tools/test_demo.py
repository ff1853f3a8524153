"""The history that the demo starts with."""

from datetime import datetime, timedelta

import pytest

from gateway import InferenceEnd
from gateway.metrics.collector import FRESH_SECONDS, MetricsCollector
from gateway.tools.demo.history import past_calls
from gateway.tools.demo.rhythm import requests_a_second
from tests.harness import NOW

DOUBTS = ("bardo_gateway_unpriced_events_total", "bardo_gateway_partly_priced_events_total")


@pytest.mark.slow
def test_the_past_holds_something_to_find_and_nothing_to_alert_on(gateway):
    for batch in past_calls(NOW, seed=1):
        assert gateway.publish(*batch).accepted == len(batch)
    now = datetime.fromtimestamp(NOW).astimezone()
    weeks = {"from": (now - timedelta(days=36)).isoformat(), "to": now.isoformat()}

    def ask(question, **params):
        return gateway.http.get(f"/v1/analytics/{question}", params=weeks | params).json()

    assert len(ask("spend", group_by="day")["groups"]) == 36
    for grouping, dearest in ("user", "u-1042"), ("session", "support-4127"):
        first, second, *_ = (g for g in ask("spend", group_by=grouping)["groups"] if g["key"])
        assert first["key"] == dearest
        assert first["spend_usdc"] > 3 * second["spend_usdc"]
    for call in ask("calls", order="cost", limit=10)["calls"]:
        assert (call["session_id"], call["golem_id"]) == ("support-4127", "ember")
    doubtful = ask("quality")["models"]
    assert [row["model"] for row in doubtful if row["unpriced"]] == ["house-llama-70b"]
    assert [row["model"] for row in doubtful if row["partly_priced"]] == ["gpt-5"]
    assert any(row["estimated"] for row in doubtful)
    failures = ask("failures")["failures"]
    assert len({row["model"] for row in failures}) > 2
    assert len({row["error_type"] for row in failures}) > 2

    cache = ask("cache")
    assert {row["cause"] for row in cache["by_cause"]} == {
        *"expired system_changed tools_changed history_changed model_changed".split(),
        *"not_cached parallel compacted".split(),
    }
    assert {g["key"]: g["main_cause"] for g in cache["by_owner"]["feature"]} == {
        "coding": "expired",
        "heartbeat": "system_changed",
        "reports": "not_cached",
        "review": "parallel",
        **dict.fromkeys(("chat", "search", "summaries")),
    }

    last_hours = ask("spend", **{"from": (now - timedelta(hours=2)).isoformat()})
    live_pace = 7200 * requests_a_second(NOW - 3600)
    assert last_hours["total_requests"] == pytest.approx(live_pace, rel=0.15)
    for name in (*DOUBTS, "bardo_gateway_sequence_gaps"):
        assert not gateway.metric(name)


@pytest.mark.parametrize(("age", "counted"), [(FRESH_SECONDS, 1), (FRESH_SECONDS + 1, 0)])
def test_loaded_history_counts_as_requests_but_not_as_unpriced(age, counted):
    collector = MetricsCollector(clock=lambda: NOW)
    call = {"timestamp": round((NOW - age) * 1000), "input_tokens": 10}
    collector.record(
        [
            InferenceEnd(model="house", **call),
            InferenceEnd(model="gpt-5", service_tier="scale", **call),
        ]
    )
    assert [collector.value(name) for name in DOUBTS] == [counted, counted]
    assert collector.value("bardo_inference_requests_total") == 2
