"""Gateways that share ClickHouse."""

import json
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import grpc
import pytest

from gateway import InferenceEnd
from gateway.budgets.rules import Account
from gateway.budgets.stops import Stops
from gateway.config import load_config
from gateway.config.stores import open_key_value_store
from gateway.errors import StartupError
from gateway.ledger.clickhouse.schema import statements
from gateway.ledger.clickhouse.store import ClickHouseLedger
from tests.budgets.test_budgets import ask, budget, charge
from tests.harness import NOW, free_port, wait_for
from tests.harness.budgets import spends
from tests.harness.clickhouse import Chdb, command
from tests.harness.gateways import run_cli
from tests.harness.senders import Senders, assert_exactly


@pytest.fixture
def url(new_clickhouse_url):
    return new_clickhouse_url()


@pytest.fixture
def start_replicas(url, start_process):
    def start(**variables):
        env = {"BARDO_LEDGER__URL": url, **variables}
        return start_process(env=env), start_process(env=env)

    return start


@pytest.mark.slow
def test_a_later_retry_on_another_replica_is_a_duplicate_everywhere(start_replicas):
    first, second = start_replicas()
    live = second.subscribe()
    assert first.publish(InferenceEnd(event_id="1", cost_usd=1)).accepted == 1
    assert second.publish(InferenceEnd(event_id="1", cost_usd=9, timestamp=5)).duplicates == 1
    second.publish(InferenceEnd(event_id="2", cost_usd=2))
    assert [g.all_spend()["total_spend_usdc"] for g in (first, second)] == [3, 3]
    assert [g.metric("bardo_blockrun_cost_total") for g in (first, second)] == [1, 2]
    assert next(live).event.event_id == "2"


@pytest.mark.slow
def test_the_same_events_sent_to_two_processes_at_once_count_once(start_replicas):
    replicas = start_replicas()
    with ThreadPoolExecutor() as senders:
        for batch in range(10):
            events = [InferenceEnd(event_id=f"{batch}-{n}", cost_usd=0.01) for n in range(50)]
            list(senders.map(lambda gateway, events=events: gateway.publish(*events), replicas))
    for gateway in replicas:
        assert_exactly(gateway, [f"{batch}-{n}" for batch in range(10) for n in range(50)])


def test_copies_that_race_count_once_in_reports_and_on_each_replicas_counters(
    url, start_gateway, monkeypatch
):
    replicas = [start_gateway(ledger={"url": url}) for _ in range(2)]
    both_have_looked, stored = threading.Barrier(2), ClickHouseLedger._stored
    monkeypatch.setattr(
        ClickHouseLedger, "_stored", lambda *given: (stored(*given), both_have_looked.wait(60))[0]
    )
    months = ("2026-04-30", "2026-05-01"), ("2026-05-01", "2026-05-02")
    times = [1_777_593_599_999, 1_777_593_600_000]  # either side of that midnight
    with ThreadPoolExecutor() as senders:
        receipts = senders.map(
            lambda gateway, time: gateway.publish(
                InferenceEnd(event_id="1", cost_usd=1, timestamp=time)
            ),
            replicas,
            times,
        )
    assert [receipt.accepted for receipt in receipts] == [1, 1]
    assert [gateway.metric("bardo_blockrun_cost_total") for gateway in replicas] == [1, 1]

    def by_month():
        return [replicas[0].spend(**{"from": a, "to": b})["total_spend_usdc"] for a, b in months]

    before = by_month()
    command(url, "OPTIMIZE TABLE events FINAL")
    assert (sum(before), by_month()) == (1, before)


@pytest.mark.slow
def test_keys_budgets_and_suspensions_hold_across_replicas(url, start_replicas):
    replicas, env = (
        start_replicas(BARDO_BUDGETS=json.dumps([budget(period="month")])),
        {"BARDO_LEDGER__URL": url},
    )
    key = run_cli("keys", "create", "--role", "admin", env=env).stdout.strip()
    for gateway in replicas:
        wait_for(lambda gateway=gateway: gateway.http.get("/v1/budgets").status_code == 401)
    first, second = (gateway.using(key) for gateway in replicas)
    charge(first, 0.5), charge(second, 0.5)
    wait_for(lambda: ask(first)["blocked"] and ask(second)["blocked"])
    first.http.post("/v1/budgets/suspend", json={"tenant_id": "other"}).raise_for_status()
    wait_for(lambda: ask(second, "other")["blocked"])
    first.http.post("/v1/budgets/resume", json={"tenant_id": "acme"}).raise_for_status()
    wait_for(lambda: not ask(second)["blocked"])
    assert run_cli("keys", "revoke", key, env=env).returncode == 0
    wait_for(lambda: second.http.get("/v1/budgets").status_code == 401)


def test_a_second_suspension_holds_on_a_table_that_deduplicates_inserts(url, start_gateway):
    gateway = start_gateway(ledger={"url": url})
    command(url, "ALTER TABLE records MODIFY SETTING non_replicated_deduplication_window = 100")
    for action in ["suspend", "resume"] * 2:
        gateway.http.post(f"/v1/budgets/{action}", json={"tenant_id": "acme"}).raise_for_status()
        assert ask(gateway)["blocked"] == (action == "suspend")


@pytest.mark.parametrize("is_shared", [True, False])
def test_what_was_decided_before_a_resume_does_not_undo_it(url, tmp_path, is_shared):
    config = load_config(
        data_dir=tmp_path, ledger={"url": url if is_shared else None}, budgets=[budget()]
    )
    account = Account(config.budgets[0].budget)
    quick, slow = (Stops(open_key_value_store(config, "suspensions")) for _ in range(2))
    seen = slow.records()
    quick.latch([account], quick.records())
    quick.forgive(account, 0, 5)
    slow.latch([account], seen)
    assert (slow.is_latched(account), slow.forgiven(account, 0)) == (False, 5)
    seen = slow.records()
    quick.forgive(account, 0, 9)
    slow.forgive_less(account, 1, seen)
    slow.latch([account], slow.records())
    assert (slow.is_latched(account), slow.forgiven(account, 0)) == (True, 9)


def test_a_resume_forgives_the_spend_that_its_replica_had_not_read(url, start_gateway):
    first, second = (start_gateway(ledger={"url": url}, budgets=[budget()]) for _ in range(2))
    charge(first, 5)
    second.http.post("/v1/budgets/resume", json={"tenant_id": "acme"}).raise_for_status()
    charge(first, 0.5)
    wait_for(lambda: spends(first) == spends(second) == [5.5])
    wait_for(lambda: not ask(first)["blocked"] and not ask(second)["blocked"])


@pytest.mark.slow
def test_an_outage_gives_retryable_refusals_and_loses_nothing(start_process, tmp_path, cleanup):
    engine = cleanup.enter_context(closing(Chdb(tmp_path)))
    gateway = start_process(env={"BARDO_LEDGER__URL": engine.url})
    with Senders(gateway.grpc_address) as senders:
        senders.wait_for_more(1000)
        engine.close()
        with pytest.raises(grpc.RpcError) as refusal:
            gateway.publish(InferenceEnd(cost_usd=9))
        assert "google.rpc.retryinfo-bin" in dict(refusal.value.trailing_metadata())
        assert gateway.http.get("/readyz").status_code == 503
        assert gateway.http.get("/v1/analytics/spend").status_code == 503
        assert gateway.metric("bardo_gateway_ledger_healthy") == 0
        engine.start()
        senders.wait_for_more(1000)
    assert set(senders.refusals) <= {"UNAVAILABLE"}
    assert gateway.http.get("/readyz").status_code == 200
    assert_exactly(gateway, senders.acknowledged)


@pytest.mark.slow
def test_copying_a_ledger_is_whole_and_safe_to_repeat(url, gateway, start_gateway):
    def copy():
        return run_cli(
            "copy-ledger", "--data-dir", gateway.data_dir, env={"BARDO_LEDGER__URL": url}
        ).stdout

    same = InferenceEnd(cost_usd=0.1, timestamp=int(NOW * 1000))
    gateway.publish(same, same, InferenceEnd(event_id="1", cost_usd=1))
    local = gateway.using(key := gateway.key("default"))
    assert copy() == "3 events were copied, and 0 were there already\n"
    local.publish(same)
    assert copy() == "1 event was copied, and 3 were there already\n"
    shared = start_gateway(ledger={"url": url})
    assert shared.http.get("/v1/analytics/spend").status_code == 401
    assert shared.using(key).publish(InferenceEnd(event_id="1")).duplicates == 1
    assert shared.using(key).spend(group_by="hour") == local.spend(group_by="hour")


def test_the_clusters_schema_is_valid_sql(url):
    for statement in {*statements(cluster=True), *statements(cluster=True, dedup="id_and_time")}:
        assert "CreateQuery" in str(command(url, f"EXPLAIN AST {statement}"))


def test_tables_of_a_stranger_or_of_a_newer_release_are_refused(url):
    ClickHouseLedger(url).close()
    for comment, advice in ("bardo-gateway format 99", "upgrade"), ("", "another database"):
        command(url, f"ALTER TABLE events MODIFY COMMENT '{comment}'")
        with pytest.raises(StartupError, match=advice):
            ClickHouseLedger(url)


def test_no_message_shows_the_password(tmp_path):
    env = {"BARDO_LEDGER__URL": f"clickhouse://me:hunter2@127.0.0.1:{free_port()}/bardo"}
    refused, checked = run_cli("serve", env=env, cwd=tmp_path), run_cli("check-config", env=env)
    assert re.fullmatch(r"error: cannot use ClickHouse at .*refused\n", refused.stderr)
    with pytest.raises(StartupError, match="percent-encoded") as malformed:
        load_config(ledger={"url": "clickhouse://me:hunter2/@host"})
    assert "hunter2" not in refused.stderr + checked.stdout + checked.stderr + str(malformed.value)
