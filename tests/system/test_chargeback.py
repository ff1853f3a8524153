"""A company's month, from its people's keys to the file that finance reads."""

import csv
import json
from collections import Counter
from decimal import Decimal

import openai
import pytest

from gateway import InferenceEnd
from tests.harness import NOW, wait_for
from tests.harness.budgets import CALL, DAY, PRICES, budget, reply_costing, states
from tests.harness.gateways import run_cli
from tests.harness.providers import sdk
from tests.receivers.test_otlp import IN, OUT, export, span

ANN, BOB = "ann@example.com", "bob@example.com"


@pytest.mark.both_stores
def test_spend_belongs_to_a_team_and_a_person_and_a_limit_holds(start_gateway, replay, monkeypatch):
    gateway = start_gateway(
        hash_emails=False,
        prices=PRICES,
        budgets=[
            budget("soft_stop", name="people", per="user", reserve=True),
            budget("alert", name="teams", per="tag:team", period="month", limit_usd=100),
        ],
        proxy={"upstreams": {"openai": {"url": replay.url}}},
    )
    if gateway.config.ledger.url:
        monkeypatch.setenv("BARDO_LEDGER__URL", gateway.config.ledger.url.get_secret_value())

    def command(*arguments):
        done = run_cli(*arguments, env={"BARDO_DATA_DIR": str(gateway.data_dir)})
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def teams():
        return {member["id"]: member["spend_usd"] for member in states(admin)[1]["members"]}

    # A job has run since May, and nobody tagged it.
    days_ago = {40: 7, 20: 5, 10: 3}
    gateway.publish(
        *(
            InferenceEnd(
                tenant_id="acme", golem_id="indexer", cost_usd=usd, timestamp=int(NOW - n * DAY)
            )
            for n, usd in days_ago.items()
        )
    )

    # People get keys.
    person = "keys", "create", "--tenant", "acme", "--role", "ingest", "--user"
    admin_key = command("keys", "create", "--role", "admin")
    ann_key = command(*person, ANN, "--tag", "team=search")
    bob_key = command(*person, BOB, "--tag", "team=ads")
    admin, bob = gateway.using(admin_key), gateway.using(bob_key)
    as_admin = "--http", gateway.url, "--key", admin_key
    wait_for(lambda: bob.http.get("/v1/budgets").status_code == 403)

    # Bob's app reports over OTLP, and claims to be of Ann's team.
    usage = {IN: 10, OUT: 2500, "gen_ai.request.model": "house", "bardo.tag.team": "search"}
    assert export(bob, span(1, usage), span(2, usage)) == {}

    # Ann calls through the proxy under Bob's name, until her own limit stops her.
    replay.play(reply_costing(0.2))
    headers = {"x-bardo-key": ann_key, "x-bardo-user": BOB}
    client = sdk(f"{gateway.url}/proxy/openai", default_headers=headers).with_options(
        max_retries=30
    )
    for _ in range(5):
        client.chat.completions.create(**CALL)
    with pytest.raises(openai.RateLimitError, match=r"budget people .* is spent"):
        client.chat.completions.create(**CALL)
    assert len(replay.requests) == 5
    assert not bob.http.post("/api/gate", json={"userId": ANN}).json()["blocked"]
    refusals = admin.http.get("/v1/budgets/refusals").json()["refusals"]
    stopped = [(r["user_id"], r["budget"], r["calls"]) for r in refusals if r["cause"] == "limit"]
    assert stopped == [(ANN, "people", 1)]
    wait_for(lambda: teams() == {"search": 1, "ads": 0.5})

    # The untagged job turns out to be search's, and that team's budget follows.
    command("retag", "--golem", "indexer", "--set-tag", "team=search", "--apply", *as_admin)
    wait_for(lambda: teams() == {"search": 4, "ads": 0.5})
    assert states(admin)[1]["unnamed_spend_usd"] == 0

    # The FOCUS file adds up by team to the report.
    groups = admin.all_spend(group_by="tag:team", then_by="user")["groups"]
    by_person = {(t["key"], u["key"]): u["spend_usdc"] for t in groups for u in t["groups"]}
    assert by_person == {("search", None): 15, ("search", ANN): 1, ("ads", BOB): 0.5}
    focus = admin.http.get("/v1/analytics/export", params={"format": "focus"}).raise_for_status()
    billed = Counter()
    for row in csv.DictReader(focus.content.decode("utf-8-sig").splitlines()):
        billed[json.loads(row["Tags"])["team"]] += Decimal(row["BilledCost"])
    assert billed == {team["key"]: team["spend_usdc"] for team in groups}
