"""Budgets, the gate, and an admin's suspensions."""

import json
from datetime import datetime

import pytest

from gateway.config import Config, load_config
from gateway.errors import StartupError
from tests.budgets.test_reload import changed
from tests.harness import NOW, wait_for
from tests.harness.budgets import ACTIVE, DAY, ask, budget, charge, resume, spends, void
from tests.harness.gateways import run_cli


def test_a_budget_is_exact_and_counts_every_source_and_the_spread_once(start_gateway):
    gateway = start_gateway(
        budgets=[budget("soft_stop", limit_usd=1.2)],
        spread_pct=20,
        prices={"m": {"input": 1, "output": 1}},
    )
    for _ in range(8):
        charge(gateway, 0.1)
    for _ in range(2):
        gateway.post(
            {"type": "InferenceEnd", "event_id": "1", "tenant_id": "acme", "cost_usd": 0.1}
        )
    charge(gateway, 9, tenant_id="other")
    charge(gateway, 9, timestamp=int(NOW - DAY) * 1000)
    assert (spends(gateway), ask(gateway)) == ([1.08], ACTIVE)
    body = {"model": "m", "usage": {"prompt_tokens": 100_000, "completion_tokens": 0}}
    gateway.http.post("/v1/usage?tenant=acme", json=body).raise_for_status()
    assert (spends(gateway), ask(gateway)["blocked"]) == ([1.2], True)
    assert ask(gateway, "other") == ACTIVE


def test_an_alert_budget_shows_in_the_metrics_and_stops_nothing(start_gateway):
    gateway = start_gateway(budgets=[budget("alert", name="b")])
    charge(gateway, 3)
    names = ("spend_usd", "limit_usd", "blocking")
    assert [gateway.metric(f"bardo_budget_{name}", budget="b") for name in names] == [3, 1, 0]
    assert ask(gateway) == ACTIVE


def test_a_soft_stop_holds_across_a_restart_until_the_period_turns(start_gateway, clock):
    gateway = start_gateway(budgets=[budget("soft_stop")])
    charge(gateway, 1)
    gateway.restart()
    verdict = ask(gateway)
    assert (verdict["status"], verdict["retry_after_seconds"]) == ("throttled", DAY / 2)
    assert resume(gateway).status_code == 404
    clock.now += DAY / 2
    assert (ask(gateway), spends(gateway)) == (ACTIVE, [0])


def test_a_hard_stop_outlasts_the_period_and_a_restart(start_gateway, clock):
    gateway = start_gateway(budgets=[budget()])
    charge(gateway, 1)
    clock.now += 3 * DAY
    gateway.restart()
    assert (ask(gateway)["status"], gateway.metric("bardo_budget_blocking")) == ("suspended", 1)
    resume(gateway).raise_for_status()
    assert ask(gateway) == ACTIVE


def test_a_resumed_runaway_is_stopped_again_after_another_limit(start_gateway):
    gateway = start_gateway(budgets=[budget()])
    charge(gateway, 1.5)
    resume(gateway).raise_for_status()
    gateway.restart()
    charge(gateway, 0.99)
    assert ask(gateway) == ACTIVE
    charge(gateway, 0.01)
    assert ask(gateway)["status"] == "suspended"


def test_a_budget_covers_only_the_golem_or_feature_that_it_names(start_gateway):
    gateway = start_gateway(
        budgets=[budget(golem_id="ember"), budget(tenant=None, feature_id="search")]
    )
    charge(gateway, 1, golem_id="ember")
    charge(gateway, 1, tenant_id="other", golem_id="ember", feature_id="search")
    for _ in range(2):
        assert spends(gateway) == [1, 1]
        assert ask(gateway, projectId="ember")["blocked"]
        assert ask(gateway, featureId="search")["blocked"]
        assert ask(gateway, projectId="flint", featureId="chat") == ACTIVE
        assert ask(gateway, "other", projectId="ember") == ACTIVE
        gateway.restart()


@pytest.mark.parametrize("restarts", [False, True])
def test_three_pm_utc_on_31_july_is_august_in_tokyo(start_gateway, clock, restarts):
    midnight = datetime.fromisoformat("2026-07-31T15:00Z").timestamp()
    clock.now = midnight - 60
    gateway = start_gateway(budgets=[budget("alert", period="month", tz="Asia/Tokyo")])
    charge(gateway, 2, timestamp=int(midnight * 1000) - 1)
    charge(gateway, 5, timestamp=int(midnight * 1000))
    if restarts:
        gateway.restart()
    assert spends(gateway) == [2]
    clock.now = midnight
    assert spends(gateway) == [5]


@pytest.mark.parametrize("step", [20 * DAY, -20 * DAY, 400 * DAY, -400 * DAY])
@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.slow
def test_a_budget_agrees_with_the_report_after_the_clock_steps_and_returns(
    start_gateway, clock, step, restarts
):
    gateway = start_gateway(budgets=[budget("soft_stop", period="month")])
    charge(gateway, 2)
    clock.now += step
    if restarts:
        gateway.restart()
    charge(gateway, 5)
    wait_for(lambda: spends(gateway) == [5])
    clock.now -= step
    wait_for(lambda: spends(gateway) == [2])
    assert (gateway.spend()["total_spend_usdc"], ask(gateway)["blocked"]) == (2, True)


def test_a_removed_budget_leaves_no_series_and_no_stop(start_gateway):
    gateway = start_gateway(budgets=[budget()])
    charge(gateway, 1)
    gateway.config = gateway.config.model_copy(update={"budgets": ()})
    gateway.restart()
    assert (gateway.metric("bardo_budget_spend_usd"), ask(gateway)) == (None, ACTIVE)


@pytest.mark.slow
def test_an_admin_suspends_and_resumes_from_the_command_line(start_gateway):
    gateway = start_gateway(budgets=[budget()])

    def command(*words):
        return run_cli("budgets", *words, "--http", gateway.http_address)

    who = ("--tenant", "acme", "--golem", "ember")
    suspended = command("suspend", *who, "--reason", "a \x1b[2J loop")
    assert suspended.returncode == 0
    assert suspended.stdout.startswith("Suspended.\n")
    gateway.restart()
    assert "loop" in ask(gateway, projectId="ember")["reason"]
    assert ask(gateway, projectId="flint") == ACTIVE
    listed = command("list").stdout
    assert ("golem=ember" in listed, "\x1b" in listed) == (True, False)
    assert "is not suspended" in command("resume", "--tenant", "acme").stderr
    assert "name a tenant" in command("suspend").stderr
    assert command("resume", *who).returncode == 0
    assert json.loads(command("list", "--json").stdout)["suspensions"] == []


def test_a_key_asks_and_sees_only_for_its_own_tenant(start_gateway):
    gateway = start_gateway(budgets=[budget(), budget(tenant="other"), budget(tenant=None)])
    charge(gateway, 1)
    acme = gateway.using(gateway.key("acme"))
    assert ask(acme, None, projectId="p")["blocked"]
    assert acme.http.post("/api/gate", json={"tenantId": "other"}).status_code == 403
    assert [b["tenant_id"] for b in acme.http.get("/v1/budgets").json()["budgets"]] == ["acme"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"budgets": [budget(), budget()]}, "give each a `name`"),
        ({"budgets": [budget(tz="Mars/Base")]}, "budgets.0.tz"),
        ({"budgets": [budget(limit_usd=0)]}, "limit_usd"),
        ({"budgets": [budget(period="month")], "retention_days": 30}, "must be over 31"),
    ],
)
def test_a_bad_budget_stops_the_start(settings, cause):
    assert Config(budgets=[budget()]).budgets
    with pytest.raises(StartupError, match=cause):
        load_config(**settings)


def test_a_second_resume_under_a_higher_limit_keeps_what_the_first_forgave(start_gateway):
    gateway = start_gateway(budgets=[budget()])
    charge(gateway, 1)
    resume(gateway).raise_for_status()
    charge(gateway, 1)
    gateway.app.reload(changed(gateway, budgets=[budget(limit_usd=1.5)]))
    resume(gateway).raise_for_status()
    assert ask(gateway) == ACTIVE
    charge(gateway, 0.5)
    assert ask(gateway)["status"] == "suspended"


@pytest.mark.parametrize("per", [{}, {"per": "tenant", "tenant": None}])
def test_spend_that_is_forgiven_and_then_voided_does_not_raise_the_limit(start_gateway, per):
    gateway = start_gateway(budgets=[budget(**per)])
    charge(gateway, 1000, event_id="mistake")
    resume(gateway).raise_for_status()
    void(gateway, "mistake")
    charge(gateway, 0.99)
    assert ask(gateway) == ACTIVE
    charge(gateway, 0.01)
    assert ask(gateway)["status"] == "suspended"
