"""Tags group and filter wherever a dimension does, and `retag` mends the past."""

import csv
import io
import json
from collections import Counter
from decimal import Decimal

import pytest

from gateway import InferenceEnd
from gateway.reports import focus_tags
from tests.harness import NOW
from tests.harness.gateways import run_cli
from tests.harness.providers import stored
from tests.receivers.test_otlp import USAGE, export, span

NAME, VALUE = "a'$$) OR 1=1 --\\{x:String}.*é", "=cmd|' \n\"$$"
CALLS = [
    (1, "ann", {"team": "search", "env": "prod", NAME: VALUE}),
    (2, "bob", {"team": "search", "env": "dev"}),
    (4, "ann", {"team": "ads", "env": "prod", "steam": "x"}),
    (8, "bob", {"x": "team=search", "team": "other"}),
    (16, "ann", None),
]


def call(cost, user=None, tags=None, **more):
    time = int(NOW * 1000)
    return InferenceEnd(model="m", cost_usd=cost, user_id=user, tags=tags, timestamp=time, **more)


@pytest.fixture
def tagged(gateway):
    gateway.publish(*(call(*row) for row in CALLS))
    return gateway


def ask(gateway, report, **query):
    return gateway.http.get(f"/v1/analytics/{report}", params=query).raise_for_status()


def rows_of(reply):
    return list(csv.DictReader(io.StringIO(reply.text, newline="")))


def spend_by(gateway, name, **query):
    return {g["key"]: g["spend_usdc"] for g in gateway.spend(group_by=name, **query)["groups"]}


def cli(gateway, *arguments):
    done = run_cli(*arguments, "--http", gateway.http_address)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.both_stores
@pytest.mark.slow
def test_a_tag_groups_and_filters_every_report(tagged):
    assert spend_by(tagged, "tag:team") == {"search": 3, "ads": 4, "other": 8, None: 16}
    assert spend_by(tagged, f"tag:{NAME}") == {VALUE: 1, None: 30}
    assert spend_by(tagged, "tag:unused") == {None: 31}
    for query, spend in [
        ({"tag:team": "search"}, 3),
        ({"tag:team": ["search", "ads"], "tag:env": "prod"}, 5),
        ({"tag:team": "ads", "without": "tag:team"}, 20),
        ({f"tag:{NAME}": VALUE}, 1),
        ({"tag:tea.": "search"}, 0),
    ]:
        assert tagged.spend(**query)["total_spend_usdc"] == spend
        assert ask(tagged, "cache", **query).json()["spend_usdc"] == spend
        assert sum(c["cost_usd"] for c in ask(tagged, "calls", **query).json()["calls"]) == spend
        lines = ask(tagged, "export", **query).iter_lines()
        assert sum(json.loads(line)["cost_usd"] for line in lines) == spend
    assert "tag:team" in ask(tagged, "cache", group_by="tag:team").json()["by_owner"]

    three = {"group_by": ["tag:team", "user"], "then_by": f"tag:{NAME}", "format": "csv"}
    rows = rows_of(ask(tagged, "spend", **three))
    cells = {(r["tag:team"], r["user"], r[f"tag:{NAME}"]): float(r["spend_usdc"]) for r in rows}
    assert (cells["search", "ann", f"'{VALUE}"], sum(cells.values()), len(cells)) == (1, 31, 5)


@pytest.mark.parametrize(
    "query",
    [
        {"group_by": "team"},
        {"group_by": "tag:"},
        {"group_by": ["model", "user", "day", "tag:team"]},
        {"without": "team"},
        {f"tag:{'n' * 65}": "x"},
        {f"tag:{n}": "x" for n in range(17)},
    ],
)
def test_a_bad_question_about_tags_is_refused(gateway, query):
    assert gateway.http.get("/v1/analytics/spend", params=query).status_code == 400


def test_the_command_line_groups_by_three_things_and_names_its_filters(tagged):
    groupings = [f"--group-by={name}" for name in ("tag:team", "user", "model")]
    heading, _, _, _, row, *_ = cli(
        tagged, "spend", "--tag", "env=prod", "--tag", "steam=", *groupings
    ).splitlines()
    assert "tag:env prod, no tag:steam" in heading
    assert row.split()[:4] == ["search", "ann", "m", "1"]


@pytest.mark.both_stores
def test_a_merged_call_has_the_tags_of_all_its_reports(gateway):
    own = {"gen_ai.response.id": "r-1", "bardo.tag.team": "otlp", "service.version": "2"}
    export(gateway, span(1, USAGE | own | {"bardo.tag.long": "x" * 300}))
    gateway.publish(call(1, tags={"team": "sender", "env": "prod"}, response_id="r-1"))
    (event,) = stored(gateway)
    assert event["tags"] == {"team": "sender", "env": "prod", "version": "2"}
    assert event["tags_left_out"] == "value over 256 bytes: long"


@pytest.mark.both_stores
def test_data_quality_shows_the_spend_that_lacks_a_usual_tag(tagged):
    tagged.publish(call(1, tags={"team": "a", "env": "b", "big": "x" * 300}))
    report = ask(tagged, "quality").json()
    assert ask(tagged, "tags").json()["tag_names"] == ["team", "env", NAME, "steam", "x"]
    assert report["missing_tags"] == [
        {"name": "env", "calls": 2, "spend_usdc": 24, "spend_share": 0.75},
        {"name": "team", "calls": 1, "spend_usdc": 16, "spend_share": 0.5},
    ]
    note = {"note": "value over 256 bytes: big", "events": 1, "last_at": int(NOW)}
    assert report["tags_left_out"] == [note]


def test_unique_tags_cost_only_their_own_tenant_its_detail(tagged, monkeypatch):
    monkeypatch.setattr(focus_tags, "MAX_SETS", 120)
    for tenant, unique in {"values": lambda n: {"id": n}, "names": lambda n: {n: "x"}}.items():
        tags = ({"team": f"t{n % 2}", **unique(str(n))} for n in range(1100))
        tagged.publish(*(call(1, tags=each, tenant_id=tenant) for each in tags))
    rows = rows_of(ask(tagged, "export", format="focus"))
    teams = Counter()
    for row in rows:
        teams[json.loads(row["Tags"] or "{}").get("team")] += Decimal(row["BilledCost"])
    assert teams == spend_by(tagged, "tag:team")
    assert len(rows) < 120
    assert json.dumps(CALLS[0][2], sort_keys=True) in [
        json.dumps(json.loads(row["Tags"] or "{}")) for row in rows
    ]
    assert {row["BillingAccountId"]: row["x_TagsLeftOut"] for row in rows} == {
        "default": "",
        "values": "too many values: id",
        "names": "too many names",
    }
    report = ask(tagged, "quality").json()
    assert (report["missing_tags"][0]["calls"], report["truncated"]) == (1, ["tag_names"])


@pytest.mark.both_stores
def test_retag_previews_then_changes_only_what_was_chosen_and_leaves_a_trail(tagged):
    old = InferenceEnd(event_id="old", cost_usd=32, user_id="ann", timestamp=1_600_000_000_000)
    tagged.publish(old)
    retag = "retag", "--user", "ann", "--set-tag", "team=ads", "--set-tag", "steam="
    preview = cli(tagged, *retag)
    assert "4 of 4 events (all tenants, user ann, all time), with $53.00" in preview
    assert "search" in preview
    assert spend_by(tagged, "tag:team")["ads"] == 4

    assert "retagged as correction" in cli(tagged, *retag, "--reason", "audit", "--apply")
    tagged.restart()
    assert spend_by(tagged, "tag:team") == {"search": 2, "ads": 21, "other": 8}
    assert spend_by(tagged, "tag:env") == {"prod": 5, "dev": 2, None: 24}
    assert spend_by(tagged, "tag:steam") == {None: 31}
    assert tagged.publish(old).duplicates == 1
    again = {"set_tags": {"team": "ads"}, "apply": True}
    reply = tagged.http.post("/v1/corrections/retag", params={"tag:team": "ads"}, json=again)
    last = json.loads(reply.text.splitlines()[-1])
    assert (last["examined"], last["changed"]) == (4, 0)

    (entry,) = tagged.http.get("/v1/corrections").json()["corrections"]
    assert (entry["kind"], entry["reason"], entry["events"]) == ("retag", "audit", 4)
    assert json.loads(entry["target"]) == {"team": "ads", "steam": ""}
    earlier = map(json.loads, ask(tagged, "export", table="corrections").iter_lines())
    assert CALLS[0][2] in [event.get("tags") for event in earlier]
