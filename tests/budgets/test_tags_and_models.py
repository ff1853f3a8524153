"""Budgets for a tag, for each value of one, and for a model."""

import pytest

from gateway.config import load_config
from gateway.errors import StartupError
from tests.harness import wait_for
from tests.harness.budgets import ACTIVE, CALL, COMPLETIONS, ask, budget, charge, spends, states
from tests.harness.gateways import run_cli

ODD = "o'brien\\ {x} %"


def members(gateway):
    return {member["id"]: member["spend_usd"] for member in states(gateway)[0]["members"]}


@pytest.mark.both_stores
def test_each_team_has_the_limit_unless_a_budget_names_it(start_gateway):
    gateway = start_gateway(
        budgets=[budget(per=f"tag:{ODD}"), budget(tags={ODD: "research"}, limit_usd=9)]
    )
    for team, usd in ((ODD, 1), ("ads", 0.5), ("research", 2), ("", 7)):
        charge(gateway, usd, tags={ODD: team, "environment": "prod"})
    for _ in range(2):
        wait_for(lambda: states(gateway)[0]["unnamed_spend_usd"] == 7)
        assert (members(gateway), spends(gateway)[1]) == ({ODD: 1, "ads": 0.5}, 2)
        blocked = [ask(gateway, tags={ODD: t})["blocked"] for t in (ODD, "ads", "research", "")]
        assert blocked == [True, False, False, False]
        gateway.restart()
    resume = ("resume", "--tenant", "acme", "--tag", f"{ODD}={ODD}", "--http", gateway.url)
    assert run_cli("budgets", *resume).stdout.startswith("Resumed.")
    assert ask(gateway, tags={ODD: ODD}) == ACTIVE


@pytest.mark.both_stores
def test_a_models_budget_sees_its_dated_releases_and_no_other_model(start_gateway, replay):
    gateway = start_gateway(
        budgets=[budget("soft_stop", model="GPT-4o")],
        proxy={"upstreams": {"openai": {"url": replay.url}}},
    )
    for model in ("gpt-4o-2024-08-06", "openai/gpt-4o", "gpt-4o-mini", None):
        charge(gateway, 0.5, model=model)

    def status(**named):
        headers = {"x-bardo-tenant": "acme"}
        return gateway.http.post(COMPLETIONS, json=CALL | named, headers=headers).status_code

    for _ in range(2):
        wait_for(lambda: spends(gateway) == [1])
        assert (status(model="gpt-4o"), status(model="gpt-4o-mini")) == (429, 200)
        assert status(model="gpt-4o-mini", models=["openai/gpt-4o"]) == 429
        assert (ask(gateway, models=["gpt-4o"])["blocked"], ask(gateway)) == (True, ACTIVE)
        gateway.restart()


def test_a_team_and_a_model_can_be_suspended(gateway):
    for who in ({"tags": {"team": "ads"}}, {"model": "o3"}):
        gateway.http.post("/v1/budgets/suspend", json=who).raise_for_status()
    gateway.restart()
    assert "tag:team=ads" in ask(gateway, tags={"team": "ads", "more": "x"})["reason"]
    assert ask(gateway, models=["o3-2025-04-16"])["blocked"]
    assert ask(gateway, tags=["of", "another", "shape"], models=["o3-mini"]) == ACTIVE


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"per": "team"}, "or tag:NAME"),
        ({"per": "tag:"}, "no name"),
        ({"per": "tag:team", "tags": {"team": "ads"}}, "needs no `per`"),
        ({"tags": {"team": ""}}, "at least 1 character"),
    ],
)
def test_a_budget_that_could_cover_nothing_is_refused(entry, cause):
    with pytest.raises(StartupError, match=cause):
        load_config(budgets=[budget(**entry)])
