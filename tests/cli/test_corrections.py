"""`void`, `reprice` and `corrections`."""

import json
import threading

import pytest

from gateway import InferenceEnd
from gateway.config import Config
from tests.harness import NOW, wait_for
from tests.harness.gateways import run_cli
from tests.harness.senders import stored_ids
from tests.pipeline.test_matching import ONE, PRICES, exported, send, span, totals

HOUSE = {"house": {"input": 1000, "output": 0, "cache_read": 0}}


def call(event_id=None, **more):
    return InferenceEnd(**{"event_id": event_id, "model": "house", "input_tokens": 1000} | more)


def correct(gateway, action, **request):
    reply = gateway.http.post(f"/v1/corrections/{action}", json={"apply": True} | request)
    last = json.loads(reply.raise_for_status().text.splitlines()[-1])
    assert last["done"]
    return last["changed"], last["spend_change_usd"]


def reconfigure(gateway, **settings):
    kept = {name: getattr(gateway.config, name) for name in gateway.config.model_fields_set}
    gateway.config = Config(**kept | settings)
    gateway.restart()


def amounts(gateway):
    names = ("cost_source", "cost_usd", "spread_usd", "naive_cost_usd")
    return {row.get("event_id"): [row.get(n) for n in names] for row in exported(gateway)}


@pytest.mark.both_stores
@pytest.mark.slow
def test_repricing_fills_in_what_is_missing_and_keeps_what_was_sent(start_gateway):
    gateway = start_gateway(spread_pct=10, budgets=[{"period": "day", "limit_usd": 99}])
    gateway.publish(
        call(),
        call("cached", cache_read_tokens=400),
        call("reported", cost_usd=0),
        call("own spread", spread_usd=0, naive_cost_usd=7),
        call("unknown", model="nobody's"),
    )
    reconfigure(gateway, prices=HOUSE)
    assert correct(gateway, "reprice", apply=False) == (3, 2.76)
    assert gateway.spend()["total_spend_usdc"] == 0
    assert [correct(gateway, "reprice") for _ in range(2)] == [(3, 2.76), (0, 0)]
    assert amounts(gateway) == {
        None: ["priced", 1, 0.1, 1],
        "cached": ["priced", 0.6, 0.06, 1],
        "reported": ["reported", 0, 0, 0],
        "own spread": ["priced", 1, 0, 7],
        "unknown": ["unpriced", None, None, None],
    }
    wait_for(lambda: gateway.metric("bardo_budget_spend_usd") == 2.76)
    assert gateway.publish(call("cached")).duplicates == 1

    reconfigure(gateway, prices={"house": {"input": 500, "output": 0}}, spread_pct=50)
    assert correct(gateway, "reprice") == (0, 0)
    assert correct(gateway, "reprice", all=True, model="house")[0] == 3
    assert amounts(gateway)[None] == ["priced", 0.5, 0.05, 0.5]
    reconfigure(gateway, prices={})
    assert correct(gateway, "reprice", all=True) == (0, 0)


def test_repricing_takes_only_the_chosen_tenant_and_days(gateway):
    yesterday = int(NOW * 1000) - 86_400_000
    gateway.publish(call("a", tenant_id="acme"), call("b"), call("c", timestamp=yesterday))
    reconfigure(gateway, prices=HOUSE)
    assert correct(gateway, "reprice", tenant="default", **{"from": "2026-06-15"}) == (1, 1)
    assert amounts(gateway)["b"][0] == "priced"


@pytest.mark.both_stores
def test_a_voided_import_frees_its_ids_and_a_voided_event_does_not(start_gateway):
    gateway = start_gateway(prices=HOUSE, budgets=[{"period": "day", "limit_usd": 99}])
    gateway.publish(call("live"), call("live", tenant_id="acme"))
    imported = [call(name, import_id="one") for name in ("live", "a", "b", None)]
    gateway.publish(*imported, call("c", import_id="two"))
    assert [correct(gateway, "void", import_id="one") for _ in range(2)] == [(3, -3), (0, 0)]
    assert correct(gateway, "void", event_id="live", tenant="default") == (1, -1)
    wait_for(lambda: gateway.metric("bardo_budget_spend_usd") == 2)
    assert gateway.metric("bardo_blockrun_cost_total") == 6
    assert gateway.publish(*imported).accepted == 3


@pytest.mark.parametrize("restarts", [False, True])
def test_a_later_report_does_not_bring_a_voided_call_back(gateway, restarts):
    send(gateway, span("a"), span("b"))
    (row,) = exported(gateway)
    correct(gateway, "void", event_id=row["event_id"], tenant="default")
    for scope in "cd":
        if restarts:
            gateway.restart()
        send(gateway, span(scope))
    assert exported(gateway) == []


@pytest.mark.both_stores
@pytest.mark.parametrize("earlier", ["a", "ab"])
@pytest.mark.slow
def test_a_call_that_was_repriced_is_still_one_row_after_a_merge(gateway, earlier):
    send(gateway, *map(span, earlier))
    reconfigure(gateway, prices=PRICES)
    assert correct(gateway, "reprice")[0] == 1
    send(gateway, span("c"))
    assert totals(gateway) == ONE


@pytest.mark.slow
def test_a_call_that_another_replica_voided_stays_voided(start_gateway, new_clickhouse_url):
    url = new_clickhouse_url()
    first, second = (start_gateway(ledger={"url": url}) for _ in range(2))
    send(first, span("a"))
    correct(second, "void", event_id=exported(second)[0]["event_id"], tenant="default")
    send(first, span("b"), span("b", (7, 3)))
    assert totals(first)[:4] == (1, 0, 7, 3)


@pytest.mark.slow
def test_two_corrections_at_once_and_ingest_beside_them_double_nothing(gateway):
    gateway.publish(*[call(str(n)) for n in range(25_000)])
    reconfigure(gateway, prices=HOUSE)
    changed = []
    threads = [
        threading.Thread(target=lambda: changed.append(correct(gateway, "reprice")[0]))
        for _ in "ab"
    ]
    for thread in threads:
        thread.start()
    for n in range(20):
        gateway.publish(call(f"new-{n}"))
    for thread in threads:
        thread.join()
    assert (sum(changed), gateway.spend()["total_spend_usdc"]) == (25_000, 25_020)
    assert set(stored_ids(gateway).values()) == {1}


@pytest.mark.slow
def test_the_commands_show_a_change_before_they_make_it_and_list_it_afterwards(gateway):
    gateway.publish(call("a", import_id="one", cost_usd=2, model="\x1b[2J"))
    key = gateway.key(None, "admin")
    flags = ("--http", gateway.http_address, "--key", key)
    shown = run_cli("void", "--import", "one", *flags).stdout
    assert "1 would be voided, and spend would change by -$2.0000" in shown
    assert "\x1b" not in shown
    assert gateway.using(key).spend()["total_requests"] == 1
    assert (
        "1 voided"
        in run_cli("void", "--import", "one", "--reason", "oops", "--apply", *flags).stdout
    )
    listed = run_cli("corrections", *flags).stdout.splitlines()[-1]
    for part in ("2026-06-15 12:00:00Z", "void import one", key.split("_")[1], "oops", "-$2.0000"):
        assert part in listed
    assert "--tenant" in run_cli("void", "--event-id", "a", *flags).stderr


def test_repricing_renews_what_a_partly_priced_call_lacks_though_its_cost_stays(start_gateway):
    gateway = start_gateway(prices=HOUSE)
    gateway.publish(call("partial", web_searches=1, generated_images=1), call("whole"))
    reconfigure(gateway, prices={"house": HOUSE["house"] | {"generated_image": 0}})
    assert [correct(gateway, "reprice", all=True) for _ in range(2)] == [(1, 0), (0, 0)]
    accounts = {row["event_id"]: row["priced_as"] for row in exported(gateway)}
    assert accounts["partial"] == "config: house; no rate for web_searches"
