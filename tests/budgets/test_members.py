"""Budgets that give each user, session, golem or tenant a limit of their own."""

from itertools import product

import pytest

from gateway import InferenceEnd
from gateway._support.key_value import FileKeyValueStore
from gateway.budgets import spending
from gateway.budgets.enforcement import BudgetEnforcer
from gateway.budgets.rules import Rules, Selector
from gateway.budgets.stops import Stops
from gateway.config import Config, load_config
from gateway.config.settings import BudgetConfig
from gateway.errors import StartupError
from gateway.pipeline.pseudonyms import Pseudonyms
from tests.harness import NOW, wait_for
from tests.harness.budgets import ACTIVE, DAY, ask, budget, charge, resume, spends, states
from tests.harness.gateways import run_cli


@pytest.mark.both_stores
@pytest.mark.parametrize(
    ("per", "member"), [("user", "userId"), ("session", "sessionId"), ("golem", "projectId")]
)
@pytest.mark.slow
def test_each_member_has_the_limit_separately(start_gateway, per, member):
    gateway = start_gateway(budgets=[budget("soft_stop", tenant=None, per=per)])
    for name, usd in ("a", 0.5), ("b", 0.9), ("a", 0.5):
        charge(gateway, usd, **{f"{per}_id": name})
    wait_for(lambda: spends(gateway) == [1])
    for _ in range(2):
        assert f"for acme/{per}=a is spent" in ask(gateway, **{member: "a"})["reason"]
        assert ask(gateway, **{member: "b"}) == ACTIVE
        assert ask(gateway, "other", **{member: "a"}) == ACTIVE
        gateway.restart()


def test_a_budget_that_names_a_tenant_overrides_but_one_for_its_feature_does_not(start_gateway):
    gateway = start_gateway(
        budgets=[
            budget("soft_stop", tenant=None, per="tenant"),
            budget("soft_stop", tenant="big", limit_usd=10),
            budget("soft_stop", feature_id="search", limit_usd=10),
        ]
    )
    charge(gateway, 2)
    charge(gateway, 2, "big")
    assert (ask(gateway)["blocked"], ask(gateway, "big")) == (True, ACTIVE)


def test_a_named_address_overrides_and_is_shown_nowhere(start_gateway):
    vip = budget("soft_stop", tenant=None, user_id="Ann@example.com", limit_usd=3)
    gateway = start_gateway(budgets=[budget("soft_stop", per="user"), vip])
    for user in "ann@example.com", "bob@example.com":
        charge(gateway, 2, user_id=user)
    assert ask(gateway, userId="ann@example.com") == ACTIVE
    assert ask(gateway, userId="bob@example.com")["blocked"]
    charge(gateway, 1, user_id="ann@example.com")
    assert ask(gateway, userId="ann@example.com")["blocked"]
    gateway.http.post("/v1/budgets/suspend", json={"user_id": "cy@example.com"}).raise_for_status()
    assert "an admin" in ask(gateway, userId="cy@example.com")["reason"]
    shown = gateway.http.get("/metrics").text + gateway.http.get("/v1/budgets").text
    assert "example.com" not in shown + (gateway.data_dir / "suspensions.json").read_text()


@pytest.mark.parametrize("rule", [{"per": "user"}, {"user_id": "Ann@example.com"}])
def test_the_proxy_is_told_that_an_address_has_a_limit(tmp_path, rule):
    records = FileKeyValueStore(tmp_path / "records.json")
    pseudonym = Pseudonyms(records).of
    limit = BudgetConfig(period="day", limit_usd=1, mode="soft_stop", **rule).budget
    enforcer = BudgetEnforcer(Stops(records), pseudonym, lambda: NOW)
    enforcer.rules = Rules([limit._replace(selector=limit.selector.as_stored(pseudonym))])
    ann, nobody = Selector("acme", user_id="ann@example.com"), Selector("acme")
    assert enforcer.blocking_accounts(enforcer.as_stored(ann))
    assert not enforcer.blocking_accounts(nobody)


def test_calls_without_a_user_or_a_price_are_not_limited_and_are_shown(start_gateway):
    gateway = start_gateway(budgets=[budget(per="user", name="each"), budget(limit_usd=99)])
    charge(gateway, 7)
    charge(gateway, 1, user_id="u1")
    gateway.publish(*[InferenceEnd(tenant_id="acme", model="homemade", input_tokens=9)] * 50)
    for _ in range(2):
        assert ask(gateway) == ACTIVE
        assert [s["unpriced_requests"] for s in states(gateway)] == [50, 50]
        assert gateway.metric("bardo_budget_unpriced_requests", budget="each") == 50
        gateway.restart()
    listed = run_cli("budgets", "list", "--http", gateway.http_address).stdout
    assert "each: 50 calls are unpriced" in listed
    assert "each: $7.0000 was spent by calls that name no user" in listed
    assert "tenant=acme user=u1 suspended $1.0000 $1.0000 100%" in " ".join(listed.split())


def test_a_members_hard_stop_outlasts_the_period_until_that_member_is_resumed(start_gateway, clock):
    gateway = start_gateway(budgets=[budget(tenant=None, per="user")])
    for user in "ab":
        charge(gateway, 1, user_id=user)
    clock.now += 2 * DAY
    gateway.restart()
    assert [m["status"] for m in states(gateway)[0]["members"]] == ["suspended"] * 2
    resume(gateway, tenant_id="acme", user_id="a").raise_for_status()
    assert (ask(gateway, userId="a"), ask(gateway, userId="b")["blocked"]) == (ACTIVE, True)


@pytest.mark.slow
def test_a_hundred_thousand_users_add_no_series(start_gateway):
    gateway = start_gateway(budgets=[budget("soft_stop", per="user")])
    for thousand in range(100):
        users = range(thousand * 1000, (thousand + 1) * 1000)
        gateway.publish(
            *(InferenceEnd(tenant_id="acme", user_id=f"u{n}", cost_usd=n % 2 + 0.5) for n in users)
        )
    lines = gateway.http.get("/metrics").text.splitlines()
    assert sum(line.startswith("bardo_budget_") for line in lines) == 6  # 3 count refusals
    assert gateway.metric("bardo_budget_members_spent") == 50_000
    assert len(states(gateway)[0]["members"]) == 100
    assert (ask(gateway, userId="u0"), ask(gateway, userId="u1")["blocked"]) == (ACTIVE, True)


def test_past_the_bound_the_smallest_spenders_are_forgotten(start_gateway, monkeypatch, caplog):
    monkeypatch.setattr(spending, "MAX_MEMBERS", 8)
    gateway = start_gateway(budgets=[budget("soft_stop", per="user")])
    charge(gateway, 1, user_id="large")
    for number in range(30):
        charge(gateway, 0.01, user_id=f"u{number}")
    assert len(states(gateway)[0]["members"]) <= 8
    assert ask(gateway, userId="large")["blocked"]
    assert "too many members" in caplog.text


def test_the_bound_on_all_members_holds_when_a_reload_adds_budgets(start_gateway, monkeypatch):
    monkeypatch.setattr(spending, "MAX_MEMBERS_IN_ALL", 40)
    budgets = [budget("soft_stop", tenant=f"t{n}", per="user") for n in range(10)]
    gateway = start_gateway(budgets=budgets[:5])

    def charge_users(count):
        users = product(range(10), range(count))
        gateway.publish(
            *(InferenceEnd(tenant_id=f"t{t}", user_id=f"u{u}", cost_usd=1) for t, u in users)
        )
        return [len(state["members"]) for state in states(gateway)]

    assert charge_users(8) == [8] * 5
    gateway.app.reload(Config(**gateway.config.model_dump() | {"budgets": budgets}))
    assert 0 < sum(charge_users(0)) <= 40
    assert max(charge_users(8)) <= 4


def test_a_budget_cannot_both_name_a_user_and_be_for_each():
    with pytest.raises(StartupError, match="names one user needs no `per`"):
        load_config(budgets=[budget(per="user", user="u1")])


@pytest.mark.both_stores
def test_a_restart_reads_back_the_largest_members_and_joins_a_models_spellings(
    start_gateway, monkeypatch
):
    gateway = start_gateway(
        budgets=[
            budget("soft_stop", per="session"),
            budget("soft_stop", per="user", model="gpt-4o"),
        ]
    )
    gateway.publish(
        *(InferenceEnd(tenant_id="acme", session_id=f"s{n}", cost_usd=n / 25) for n in range(30)),
        InferenceEnd(tenant_id="acme", user_id="u", model="gpt-4o", cost_usd=0.25),
        InferenceEnd(tenant_id="acme", user_id="u", model="gpt-4o-2024-08-06", cost_usd=0.125),
    )
    monkeypatch.setattr(spending, "MAX_MEMBERS", 4)
    gateway.restart()
    spent = [[member["spend_usd"] for member in state["members"]] for state in states(gateway)]
    assert spent == [[1.16, 1.12, 1.08], [0.375]]
