"""Refused calls are counted by caller and budget, apart from the ledger."""

import pytest

from gateway.budgets import refusals
from tests.harness import wait_for
from tests.harness.budgets import CALL, COMPLETIONS, DAY, ask, budget, charge
from tests.harness.gateways import InProcess, run_cli


def refused(gateway, **query):
    return gateway.http.get("/v1/budgets/refusals", params=query).raise_for_status().json()


def rows(report, *names):
    return [tuple(row[name] for name in (*names, "calls")) for row in report["refusals"]]


@pytest.mark.both_stores
def test_refusals_are_counted_across_a_restart_and_are_no_calls(start_gateway, replay, clock):
    gateway = start_gateway(
        budgets=[budget("soft_stop", name="each", per="user")],
        proxy={"upstreams": {"openai": {"url": replay.url}}},
    )
    charge(gateway, 1, user_id="ann@example.com")
    gateway.http.post("/v1/budgets/suspend", json={"golem_id": "ember"}).raise_for_status()
    gateway.restart()
    before = gateway.spend()
    headers = {"x-bardo-tenant": "acme", "x-bardo-user": "ann@example.com"}
    for _ in range(3):
        assert gateway.http.post(COMPLETIONS, json=CALL, headers=headers).status_code == 429
    assert gateway.metric("bardo_budget_refused_requests_total", budget="each", cause="limit") == 3
    gateway.restart()
    assert ask(gateway, "globex", projectId="ember")["blocked"]
    assert not ask(gateway, userId="bob")["blocked"]

    report = refused(gateway)
    assert (report["total_calls"], report["by_budget"]) == (4, {"each": 3})
    assert rows(report, "tenant_id", "budget", "cause", "via") == [
        ("acme", "each", "limit", "proxy", 3),
        ("globex", None, "suspension", "gate", 1),
    ]
    assert "example.com" not in str(report)
    for query in ({"user": "ann@example.com"}, {"budget": "each"}, {"tenant": "acme"}):
        assert refused(gateway, **query)["total_calls"] == 3
    assert gateway.spend() == before
    shown = run_cli("budgets", "refusals", "--limit", 1, "--http", gateway.url).stdout
    assert "4 calls were refused.\nThe list leaves out 1 of them" in shown
    clock.now += DAY
    assert refused(gateway, period="day")["total_calls"] == 0
    clock.now += 35 * DAY
    assert refused(gateway, **{"from": "2026-01-01"})["total_calls"] == 0


def test_a_tenant_sees_only_its_own_refusals_and_by_which_key(gateway):
    gateway.http.post("/v1/budgets/suspend", json={"golem_id": "ember"}).raise_for_status()
    keys = {tenant: gateway.key(tenant) for tenant in ("acme", "globex")}
    for tenant, key in keys.items():
        ask(gateway.using(key), tenant, projectId="ember")
    report = refused(gateway.using(keys["acme"]))
    assert rows(report, "tenant_id", "key_id") == [("acme", keys["acme"].split("_")[1], 1)]


def test_a_crowd_keeps_its_count_and_pushes_out_no_other_tenant(start_gateway, monkeypatch, clock):
    monkeypatch.setattr(refusals, "MAX_ROWS", 16)
    gateway = start_gateway(budgets=[budget(tenant=None)])
    charge(gateway, 1)
    ask(gateway, "quiet", userId="ann")
    for number in range(50):
        clock.now += 1
        ask(gateway, "loud", userId=f"u{number}")
    report = refused(gateway)
    assert (report["total_calls"], len(report["refusals"]) <= 16) == (51, True)
    assert ("quiet", "ann", 1) in rows(report, "tenant_id", "user_id")
    assert report["complete_since"] < report["period_start"]
    for number in range(30):
        ask(gateway, f"t{number}")
    assert refused(gateway)["complete_since"] > report["period_start"]


@pytest.mark.parametrize("store", ["clickhouse"])
def test_replicas_add_their_refusals_up(gateway, tmp_path, cleanup, clock):
    gateway.http.post("/v1/budgets/suspend", json={"tenant_id": "acme"}).raise_for_status()
    other = InProcess(tmp_path, clock, ledger=gateway.config.ledger)
    cleanup.callback(other.stop)
    assert all(ask(replica)["blocked"] for replica in (gateway, other))
    wait_for(lambda: rows(refused(gateway), "tenant_id") == [("acme", 2)])
