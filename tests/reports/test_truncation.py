"""A list that meets its bound says so, or is refused."""

import pytest

from gateway import InferenceEnd, InferenceError
from gateway.budgets import spending
from gateway.reports import corrections, focus, quality, usage
from tests.harness import NOW
from tests.harness.gateways import run_cli
from tests.harness.senders import analytics_event


def ask(gateway, path):
    return gateway.http.get(f"/v1/{path}").raise_for_status().json()


@pytest.mark.parametrize(("report", "name"), [("failures", "failures"), ("quality", "models")])
def test_failures_and_doubts_name_a_list_that_was_cut(gateway, monkeypatch, report, name):
    monkeypatch.setattr(quality, "MAX_ROWS", 2)
    for models, truncated in (("aabb", []), ("c", [name])):
        gateway.publish(*(kind(model=m) for m in models for kind in (InferenceEnd, InferenceError)))
        answer = ask(gateway, f"analytics/{report}")
        assert [row["model"] for row in answer[name]] == ["a", "b"]
        assert answer["truncated"] == truncated


def test_usage_names_a_list_that_was_cut_and_refuses_too_many_days(gateway, monkeypatch):
    monkeypatch.setattr(usage, "MAX_ROWS", 1)
    monkeypatch.setattr(usage, "MAX_DAYS", 1)
    events = [
        analytics_event(n, {"sessionId": f"{n}" * 24, "occurredAt": f"2026-06-0{day}T10:00:00Z"})
        for n, day in enumerate([1, 1, 2])
    ]
    gateway.http.post("/collect", json=events).raise_for_status()
    answer = ask(gateway, "analytics/usage?to=2026-06-02")
    assert (len(answer["sessions"]), answer["truncated"]) == (1, ["sessions"])
    refused = gateway.http.get("/v1/analytics/usage")
    assert (refused.status_code, "shorter range" in refused.text) == (400, True)


def test_the_list_of_corrections_says_that_there_are_older_ones(gateway, monkeypatch):
    monkeypatch.setattr(corrections, "MAX_LISTED", 1)
    for event_id, truncated in (("a", []), ("b", ["corrections"])):
        gateway.publish(InferenceEnd(event_id=event_id, cost_usd=1))
        void = {"tenant": "default", "event_id": event_id, "apply": True}
        gateway.http.post("/v1/corrections/void", json=void).raise_for_status()
        assert ask(gateway, "corrections")["truncated"] == truncated
    assert "Older ones" in run_cli("corrections", "--http", gateway.http_address).stdout


def test_a_focus_file_with_too_many_rows_is_refused(gateway, monkeypatch):
    monkeypatch.setattr(focus, "MAX_ROWS", 1)
    gateway.publish(*(InferenceEnd(model=model, timestamp=int(NOW * 1000)) for model in "ab"))
    refused = gateway.http.get("/v1/analytics/export?format=focus")
    assert (refused.status_code, "shorter range" in refused.text) == (400, True)


def test_budgets_warn_of_members_that_they_cannot_read_back(start_gateway, monkeypatch, caplog):
    gateway = start_gateway(budgets=[{"per": "user", "period": "day", "limit_usd": 5}])
    gateway.publish(*(InferenceEnd(user_id=user, cost_usd=1) for user in "abc"))
    monkeypatch.setattr(spending, "MAX_MEMBERS_IN_ALL", 2)
    gateway.restart()
    assert "the budgets have too many members" in caplog.text
