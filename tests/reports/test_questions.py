"""Groupings, filters, the list of calls, and users whose ids are e-mail addresses."""

import json
import random

import pytest

from gateway import CacheHit, InferenceEnd, InferenceError
from tests.harness import NOW
from tests.harness.gateways import InProcess, run_cli

TODAY, DAY = int(NOW * 1000), 86_400_000


def call(cost, days_ago=0, **more):
    return InferenceEnd(cost_usd=cost, timestamp=TODAY - days_ago * DAY, **more)


def ask(gateway, report, **query):
    return gateway.http.get(f"/v1/analytics/{report}", params=query).raise_for_status().json()


def spent(groups):
    return {g["key"]: spent(g["groups"]) if "groups" in g else g["spend_usdc"] for g in groups}


@pytest.fixture
def filled(gateway):
    gateway.publish(
        call(1, model="a", user_id="ada", session_id="s1", golem_id=""),
        call(2, model="b", user_id="ada", session_id="s2"),
        call(4, 1, model="a", user_id="bo", golem_id="ember", estimated=True),
        call(8, 20, model="c", user_id="other", tenant_id="acme"),
        CacheHit(user_id="bo", savings_usd=1),
        InferenceError(model="a", error_type="429", user_id="ada"),
        InferenceError(model="a", error_type="429", tenant_id="acme"),
    )
    return gateway


@pytest.mark.both_stores
def test_groupings_and_filters(filled):
    def groups(**query):
        return spent(filled.all_spend(**query)["groups"])

    assert groups(group_by="session") == {None: 12, "s2": 2, "s1": 1}
    assert groups(group_by="golem") == {None: 11, "ember": 4}
    assert groups(group_by="week") == {"2026-05-25": 8, "2026-06-08": 4, "2026-06-15": 3}
    assert groups(group_by="month", then_by="week")["2026-06"] == {"2026-06-08": 4, "2026-06-15": 3}
    assert groups(group_by="user", then_by="model", tenant="default") == {
        "bo": {"a": 4, None: 0},
        "ada": {"b": 2, "a": 1},
    }
    assert groups(group_by="model", then_by="month", model=["a", "c"]) == {
        "c": {"2026-05": 8},
        "a": {"2026-06": 5},
    }
    assert groups(group_by="user", model="a", without="golem") == {"ada": 1}
    assert groups(group_by="user", estimated="true") == {"bo": 4}
    assert groups(group_by="day", then_by="user", user="nobody", limit=3) == {}
    for named in (
        {"month": "2026-05"},
        {"week": "2026-05-27"},
        {"day": "2026-05-27", "tz": "+13:00"},
    ):
        assert filled.spend(**named)["total_spend_usdc"] == 8


@pytest.mark.both_stores
def test_a_limit_leaves_a_remainder_that_makes_every_total_add_up(filled):
    top, rest = filled.all_spend(group_by="user", limit=1)["groups"]
    assert [(g["key"], g["is_remainder"], g["spend_usdc"]) for g in (top, rest)] == [
        ("other", False, 8),
        ("other", True, 7),
    ]
    series = filled.all_spend(group_by="month", then_by="model", limit=2)["groups"]
    assert spent(series) == {"2026-05": {"c": 8}, "2026-06": {"a": 5, "other": 2}}


@pytest.mark.parametrize(
    ("order", "field"), [("time", "timestamp"), ("cost", "cost_usd"), ("latency", "latency_ms")]
)
@pytest.mark.both_stores
@pytest.mark.slow
def test_pages_show_each_call_once_in_order_while_more_arrive(gateway, order, field):
    pick = random.Random(4)

    def publish(prefix, count):
        gateway.publish(
            *(
                call(
                    pick.choice([0.1, 2]),
                    pick.randrange(2),
                    event_id=f"{prefix}{n}",
                    latency_ms=pick.choice([None, 0.1, 7.3]),
                )
                for n in range(count)
            ),
            InferenceError(event_id=f"{prefix}-error"),
        )

    publish("old", 20)
    gateway.restart()
    seen, cursor = [], ""
    while cursor is not None:
        page = ask(gateway, "calls", order=order, limit=4, cursor=cursor)
        seen, cursor = seen + page["calls"], page["next_cursor"]
        publish(f"new{len(seen)}-", 1)
    ids = [found["event_id"] for found in seen]
    assert (len(ids) - len(set(ids)), sum(i.startswith("old") for i in ids)) == (0, 21)
    values = [found[field] for found in seen if field in found]
    assert values == sorted(values, reverse=True)
    assert all(field in found for found in seen[: len(values)])


@pytest.mark.both_stores
def test_calls_failures_and_quality_stay_within_the_callers_tenant(filled, store):
    assert [c["status"] for c in ask(filled, "calls", user="bo")["calls"]] == ["cache_hit", "ok"]
    assert ask(filled, "calls", user="nobody") == {"calls": [], "next_cursor": None}
    assert ask(filled, "failures")["failures"] == [
        {"model": "a", "provider": None, "error_type": "429", "events": 2, "last_at": NOW}
    ]
    for cursor in ("junk", "k6R0aW1lAcQBYQ", "k6R0aW1lAQE"):
        assert filled.http.get("/v1/analytics/calls", params={"cursor": cursor}).status_code in (
            200,
            400,
        )
    filled.publish(InferenceEnd(model="house", input_tokens=5), InferenceEnd(input_tokens=-1))
    quality = ask(filled, "quality")
    assert {m["model"]: (m["unpriced"], m["estimated"]) for m in quality["models"]} == {
        "house": (1, 0),
        "a": (0, 1),
    }
    assert [(r["cause"], r["events"]) for r in quality["rejected"]] == [("bad_number", 1)]
    assert quality["sources"] == [
        {"source": "grpc", "reported_by": None, "events": 8, "last_at": NOW}
    ]
    if store == "embedded":
        acme = filled.using(filled.key("acme"))
        assert [c["tenant_id"] for c in ask(acme, "calls")["calls"]] == ["acme"]
        assert ask(acme, "failures")["failures"][0]["events"] == 1
        acme.publish(InferenceEnd(model="m" * 300))
        quality = ask(acme, "quality")
        assert (quality["models"], [r["cause"] for r in quality["rejected"]]) == (
            [],
            ["string_too_long"],
        )
        assert quality["sources"][0]["events"] == 2


def test_the_commands_take_the_same_filters(filled, tmp_path):
    def run(*words):
        result = run_cli(
            *words, "--user", "ada", "--month", "2026-06", "--http", filled.http_address
        )
        assert result.stderr == ""
        return result.stdout.splitlines()

    table = run("spend", "--group-by", "session", "--group-by", "model")
    assert [line.split()[:3] for line in table[4:6]] == [["s2", "b", "1"], ["s1", "a", "1"]]
    assert run("calls", "--order", "cost", "--limit", "1")[2].endswith("$2.0000")
    assert len(run("export")) == 3


ADDRESS = "Ada.Lovelace@example.com"


@pytest.mark.slow
def test_an_address_is_never_kept_and_its_hash_survives_a_restore(
    gateway, tmp_path, caplog, cleanup
):
    live = gateway.subscribe()
    gateway.publish(call(1, user_id=ADDRESS, session_id=f"chat of <{ADDRESS}>"))
    gateway.post(
        {"type": "InferenceEnd", "user_id": ADDRESS, "cost_usd": -1},
        {"type": "InferenceToken", "user_id": ADDRESS},
    )
    heard = [next(live).event.user_id for _ in range(2)]
    assert heard[0] == heard[1] != ADDRESS
    run_cli("backup", tmp_path / "copy", "--data-dir", gateway.data_dir)
    kept = b"".join(file.read_bytes() for file in gateway.data_dir.rglob("*") if file.is_file())
    assert b"lovelace" not in (kept + caplog.text.encode()).lower()

    cleanup.callback((restored := InProcess(tmp_path / "copy")).stop)
    restored.publish(call(2, user_id=ADDRESS.lower()))
    assert spent(restored.spend(group_by="user", user=ADDRESS)["groups"]) == {heard[0]: 3}
    exported = run_cli("export", "--data-dir", gateway.data_dir, "--user", ADDRESS).stdout
    assert json.loads(exported)["user_id"] == heard[0]


def test_replicas_give_an_address_the_same_hash(start_gateway, new_clickhouse_url):
    url = new_clickhouse_url()
    replicas = [start_gateway(ledger={"url": url}) for _ in range(2)]
    for replica in replicas:
        replica.publish(call(1, user_id=ADDRESS))
    (group,) = replicas[0].spend(group_by="user")["groups"]
    assert (group["key"][:6], group["requests"]) == ("email:", 2)


def test_no_user_id_gets_an_event_rejected(gateway):
    odd = [42, {"name": "x"}, "x" * 300, True]
    assert (
        gateway.post(*({"type": "InferenceEnd", "user_id": value} for value in odd))["accepted"]
        == 4
    )
    keys = [group["key"] for group in gateway.spend(group_by="user")["groups"]]
    assert sorted(str(key)[:5] for key in keys) == ["42", "None", "long:"]
