"""Where a budget's spend is heading, and the one notice that it is on course to run out."""

from datetime import datetime

import pytest

from gateway import InferenceEnd
from tests.harness.budgets import DAY, Webhook, budget, office_hours, states
from tests.harness.gateways import run_cli


@pytest.mark.both_stores
def test_each_budget_and_its_members_have_a_forecast(start_gateway):
    month = {"period": "month", "limit_usd": 200, "mode": "alert"}
    gateway = start_gateway(
        budgets=[month, month | {"model": "gpt-4o"}, month | {"per": "tag:team"}]
    )
    gateway.publish(
        *office_hours(20, model="gpt-4o-2024-08-06", tags={"team": "search"}),
        *office_hours(20, usd=1, model="o3", tags={"team": "ads"}),
    )
    gateway.restart()
    whole, of_model, of_teams = states(gateway)
    assert [state["forecast_spend_usd"] for state in (whole, of_model)] == [250.8, 228]
    assert of_model["runs_out_at"] == datetime.fromisoformat("2026-06-26T13:00Z").timestamp()
    assert [(m["id"], m["forecast_spend_usd"], m["runs_out_at"]) for m in of_teams["members"]] == [
        ("search", 228, of_model["runs_out_at"]),
        ("ads", 22.8, None),
    ]
    assert "$228.0000  2026-06-26 13:00" in run_cli("budgets", "list", "--http", gateway.url).stdout


def test_a_budget_on_course_to_run_out_sends_one_notice(start_gateway, cleanup, clock):
    hook = Webhook()
    cleanup.callback(hook.close)
    limits = {"tight": ("acme", 200), "ample": ("acme", 300), "new": ("new", 100)}
    gateway = start_gateway(
        budgets=[
            budget(name=name, tenant=tenant, period="month", limit_usd=usd)
            for name, (tenant, usd) in limits.items()
        ],
        notify={"webhook": hook.url},
    )
    # One busy morning is too little to judge a month by.
    gateway.publish(*office_hours(20, tenant_id="acme"), InferenceEnd(tenant_id="new", cost_usd=30))
    notice = hook.wait(1)[0]
    assert (notice["event"], notice["forecast_spend_usd"]) == ("budget_on_course_to_run_out", 228)
    assert notice["text"] == (
        "The budget tight is on course to run out on 2026-06-26, and to reach $228.00: "
        "$108.00 of $200.00 is spent this month."
    )
    gateway.stop()
    clock.now += DAY
    gateway.start()
    assert states(gateway)[0]["runs_out_at"]
    gateway.publish(InferenceEnd(model="last", input_tokens=1))
    assert [body["event"] for body in hook.wait(2)[1:]] == ["unpriced_model"]
