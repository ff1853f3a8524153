"""Keys that belong to a person, and the names under which people are shown."""

import json

import pytest

from gateway import InferenceEnd
from gateway.errors import BadRequestError
from gateway.pipeline import addresses
from tests.harness import wait_for
from tests.harness.budgets import (
    CALL,
    COMPLETIONS,
    Webhook,
    ask,
    budget,
    charge,
    reply_costing,
    states,
)
from tests.harness.gateways import run_cli
from tests.harness.providers import stored
from tests.receivers.test_otlp import USAGE, export, span

ANN = "ann@example.com"


def by_user(gateway):
    return {g["key"]: g["spend_usdc"] for g in gateway.spend(group_by="user")["groups"]}


def restart_with(gateway, **settings):
    gateway.config = gateway.config.model_copy(update=settings)
    gateway.restart()


def test_what_the_key_says_wins_on_every_way_in(start_gateway, replay):
    gateway = start_gateway(hash_emails=False, proxy={"upstreams": {"openai": {"url": replay.url}}})
    options = ("--tenant", "acme", "--user", ANN, "--tag", "team=search")
    key = run_cli("keys", "create", *options, "--data-dir", gateway.data_dir).stdout.strip()
    ann, tags = gateway.using(key), {"team": "ads", "environment": "prod"}
    replay.play(reply_costing(0.1))
    ann.publish(InferenceEnd(user_id="bob", tags=tags))
    ann.post({"type": "InferenceEnd", "user_id": "bob", "tags": tags})
    export(
        ann, span(1, USAGE | {"user.id": "bob"} | {f"bardo.tag.{n}": v for n, v in tags.items()})
    )
    headers = {"x-bardo-user": "bob", "x-bardo-tags": "team=ads,environment=prod"}
    ann.http.post(COMPLETIONS, json=CALL | {"user": "cy"}, headers=headers).raise_for_status()
    ann.http.post("/v1/usage?provider=openai", content=reply_costing(0.3)).raise_for_status()
    burn = {"apiKey": key, "events": [{"model": "m", "usage": {"prompt_tokens": 1}}]}
    gateway.http.post("/api/ingest", json=burn).raise_for_status()

    calls = wait_for(lambda: len(found := stored(ann)) == 6 and found)
    assert {(call["user_id"], call["tags"]["team"]) for call in calls} == {(ANN, "search")}
    assert sum("environment" in call["tags"] for call in calls) == 4
    listed = run_cli("keys", "list", "--data-dir", gateway.data_dir).stdout
    assert listed.split()[-2:] == [ANN, "team=search"]


@pytest.mark.parametrize("per", ["user", "tag:team"])
def test_a_person_cannot_get_round_a_budget_by_naming_another(start_gateway, replay, per):
    gateway = start_gateway(
        budgets=[budget(per=per)], proxy={"upstreams": {"openai": {"url": replay.url}}}
    )
    ann = gateway.using(gateway.key(role="ingest", user=ANN, tags={"team": "search"}))
    charge(ann, 1)
    crowd = {f"a{n}": "x" for n in range(20)} | {"team": "ads"}
    assert ask(ann, userId="bob", tags=crowd)["blocked"]
    assert ask(ann)["blocked"]
    others = {"x-bardo-user": "bob", "x-bardo-tags": ",".join(map("=".join, crowd.items()))}
    for headers in ({}, others):
        assert ann.http.post(COMPLETIONS, json=CALL, headers=headers).status_code == 429


def test_a_key_for_all_tenants_writes_for_any_and_reads_none(gateway):
    made = run_cli(
        "keys", "create", "--role", "ingest", "--all-tenants", "--data-dir", gateway.data_dir
    )
    runtime, admin = gateway.using(made.stdout.strip()), gateway.using(gateway.key(None, "admin"))
    runtime.publish(*(InferenceEnd(tenant_id=tenant, cost_usd=1) for tenant in ("a", "b", None)))
    export(runtime, span(1, USAGE | {"bardo.tenant_id": "c"}))
    assert {call["tenant_id"] for call in stored(admin)} == {"a", "b", "c", "default"}
    admin.http.post("/v1/budgets/suspend", json={"tenant_id": "a"}).raise_for_status()
    assert [ask(runtime, tenant)["blocked"] for tenant in "ab"] == [True, False]
    for path in ("analytics/spend", "budgets", "budgets/refusals", "events"):
        assert runtime.http.get(f"/v1/{path}").status_code == 403


def test_a_key_that_makes_no_sense_is_refused(gateway):
    for options, cause in (
        ({"tenant": None, "all_tenants": True}, "needs --role ingest"),
        ({"role": "ingest", "all_tenants": True}, "no --tenant"),
        ({"role": "metrics", "user": ANN}, "makes no calls"),
        ({"user": " "}, "is empty"),
        ({"tags": {"team": ""}}, "no value"),
        ({"tags": {"n" * 65: "x"}}, "over 64 bytes"),
    ):
        with pytest.raises(BadRequestError, match=cause):
            gateway.key(**options)


@pytest.mark.both_stores
@pytest.mark.slow
def test_changing_hash_emails_keeps_one_user_and_their_stop(start_gateway):
    gateway = start_gateway(budgets=[budget(per="user"), budget(user=ANN, golem_id="g")])
    charge(gateway, 0.6, user_id=ANN)
    (hashed,) = by_user(gateway)
    restart_with(gateway, hash_emails=False)
    charge(gateway, 0.4, user_id="Ann@Example.com")
    for shown, hash_emails in ((ANN, False), (hashed, True)):
        restart_with(gateway, hash_emails=hash_emails)
        assert by_user(gateway) == {shown: 1}
        assert gateway.spend(user=ANN)["total_requests"] == 2
        each, own = states(gateway)
        assert (each["members"][0]["id"], own["user_id"]) == (shown, shown)
        assert ask(gateway, userId=ANN)["blocked"]


def test_addresses_are_shown_wherever_a_user_is(start_gateway, cleanup, monkeypatch):
    monkeypatch.setattr(addresses, "MAX_ADDRESSES", 1)
    hook = Webhook()
    cleanup.callback(hook.close)
    gateway = start_gateway(
        hash_emails=False, budgets=[budget(per="user")], notify={"webhook": hook.url}
    )
    unsafe = ("=cmd@example.com", 'a","b@example.com')
    gateway.publish(*(InferenceEnd(user_id=user) for user in unsafe))
    with gateway.sse() as events:
        charge(gateway, 1, user_id=ANN)
        assert next(events)[1]["user_id"] == ANN
    gateway.publish(InferenceEnd(user_id="past-the-bound@example.com"))
    ask(gateway, userId=ANN)
    for path in (
        "analytics/spend?group_by=user&format=csv",
        "analytics/calls",
        "analytics/changes?by=user",
        "analytics/export?format=csv",
        "budgets/refusals",
    ):
        text = gateway.http.get(f"/v1/{path}").raise_for_status().text
        assert text.count(ANN) == text.count("@") > 0
    notice = wait_for(lambda: [b for b in hook.heard if "budget" in b])[0]
    assert (notice["user_id"], "email:" in json.dumps(notice)) == (ANN, False)
