"""The verdicts are the same however the calls are delivered, and can be worked out afterwards."""

import json
import random

import numpy as np
import pytest
from msgspec.structs import replace

from gateway.errors import StorageError
from tests.harness.cache_traffic import (
    GPT,
    SONNET,
    call,
    misses,
    numbered,
    send,
    ticks,
    trace,
    waste,
)
from tests.harness.gateways import InProcess, run_cli


def _hashed_conversation():
    events, left = [], 0
    for n in range(30):
        messages = [f"m{k}" + "!" * (k == 3 and n >= 20) for k in range(2 * n + 1)]
        tokens, read = 9000 + 500 * n, 0 if n in (9, 20) else left
        hashes = {"system_hash": str(n >= 9), "message_hashes": messages}
        events.append(call(n * 70, tokens, read, golem_id="hashed", **hashes))
        left = tokens
    return events


@pytest.fixture(scope="module")
def traffic():
    """Sessions with sub-agents but no thread ids, a Golem with a clock, and hashes."""
    real = [e for e in trace("claude_entirecli")[1] if e.session_id in ("39", "55", "109")][:450]
    clock = ticks(random.Random(1), 60, GPT, reads=lambda n: 8192 * (n < 9), golem_id="clock")
    events = [replace(e, thread_id=None, tenant_id=None) for e in real]
    events = sorted([*events, *clock, *_hashed_conversation()], key=lambda e: e.timestamp)
    return numbered(events)


def verdicts(gateway, **query):
    names = ("cache_miss", "cache_miss_evidence", "cache_missed_tokens", "cache_waste_usd")
    found = misses(gateway, **query).values()
    return sorted((row["timestamp"], *(row[name] for name in names)) for row in found)


@pytest.fixture(scope="module")
def expected(traffic, tmp_path_factory):
    gateway = InProcess(tmp_path_factory.mktemp("data"))
    send(gateway, traffic)
    found = verdicts(gateway)
    gateway.stop()
    assert {"unknown", "prefix_changed", "system_changed", "history_changed"} < {
        v[1] for v in found
    }
    return found


def batches(events, size):
    return [events[at : at + size] for at in range(0, len(events), size)]


@pytest.mark.parametrize("size", [1, 7, 100])
@pytest.mark.slow
def test_batch_size_retries_and_shuffling_change_nothing(gateway, traffic, expected, size):
    seeded, sent = random.Random(size), []
    for batch in batches(traffic, size):
        again = seeded.sample(sent, min(3, len(sent))) + batch[:2]
        gateway.publish(*seeded.sample(batch + again, len(batch + again)))
        sent += batch
    assert verdicts(gateway) == expected


@pytest.mark.both_stores
def test_a_restart_changes_nothing(gateway, traffic, expected):
    for batch in batches(traffic[:-40], 250) + batches(traffic[-40:], 14):
        gateway.publish(*batch)
        gateway.restart()
    assert verdicts(gateway) == expected


def test_a_kill_changes_nothing(start_process, traffic, expected):
    gateway = start_process()
    send(gateway, traffic[:-50])
    gateway.kill()
    gateway.start()
    send(gateway, traffic[-70:])
    assert verdicts(gateway) == expected


def test_a_failed_commit_changes_nothing(gateway, traffic, expected, monkeypatch):
    def fail(_table, rows, verdicts):
        verdicts(np.ones(rows.num_rows, bool))
        raise StorageError("the disk is full")

    for batch in batches(traffic, 130):
        with monkeypatch.context() as patch:
            patch.setattr(gateway.app.ledger, "append", fail)
            with pytest.raises(Exception, match="the disk is full"):
                gateway.publish(*batch)
        gateway.publish(*batch)
    assert verdicts(gateway) == expected


@pytest.mark.parametrize("lag", [0, 1, 3])
@pytest.mark.parametrize("lacks", [(), ("cache_read_tokens", "cache_write_tokens")])
@pytest.mark.slow
def test_a_call_that_is_reported_twice_has_one_verdict(gateway, traffic, expected, lag, lacks):
    first = [replace(e, response_id=f"msg_{e.event_id}", reported_by="a") for e in traffic]
    missing = dict.fromkeys(("message_hashes", "system_hash", *lacks))
    second = [replace(e, event_id=f"b{e.event_id}", reported_by="b", **missing) for e in first]
    one, other = batches(first, 40), batches(second, 40)
    for early, late in zip(one + [[]] * lag, [[]] * lag + other, strict=True):
        gateway.publish(*early, *late)
    assert gateway.all_spend()["total_requests"] == len(traffic)
    assert verdicts(gateway) == expected
    assert gateway.metric("bardo_cache_waste_usd_total") == pytest.approx(waste(misses(gateway)))


def test_a_call_is_diagnosed_when_its_second_report_names_the_session(gateway):
    calls = [call(0, 9000, 0), call(10, 12_000, 9000), call(20, 15_000, 0)]
    for report, fields in ("a", {}), ("b", {"session_id": "s"}):
        for n, event in enumerate(calls):
            ids = {"event_id": f"{report}{n}", "response_id": f"msg_{n}", "reported_by": report}
            gateway.publish(replace(event, **ids, **fields))
    assert [row["cache_missed_tokens"] for row in misses(gateway).values()] == [12_000]


@pytest.mark.both_stores
def test_stored_calls_are_diagnosed_afterwards_and_repriced(start_gateway, traffic, expected):
    gateway = start_gateway(limits={"cache_threads": 0})
    plain = [event for event in traffic if event.golem_id != "hashed"]
    send(gateway, plain[::-1])
    spend, target = gateway.all_spend()["total_spend_usdc"], ("--http", gateway.http_address)
    wanted = [verdict for verdict in expected if verdict[2] == "usage"]

    assert f"{len(plain):,} of {len(plain):,} calls" in run_cli("diagnose", *target).stdout
    assert verdicts(gateway) == []
    assert "got a new verdict" in run_cli("diagnose", "--apply", *target).stdout
    assert verdicts(gateway) == wanted
    assert gateway.all_spend()["total_spend_usdc"] == spend
    reply = gateway.http.post("/v1/corrections/diagnose", json={"apply": True}).text
    assert json.loads(reply.splitlines()[-1])["changed"] == 0
    assert gateway.publish(*plain).duplicates == len(plain)

    before = waste(misses(gateway, model=GPT))
    prices = {GPT: {"input": 2.5, "output": 10, "cache_read": 0.25}}
    gateway.app.reload(type(gateway.config)(**{**vars(gateway.config), "prices": prices}))
    gateway.http.post("/v1/corrections/reprice", json={"all": True, "apply": True})
    assert waste(misses(gateway, model=GPT)) == pytest.approx(2 * before)


def test_a_much_later_arrival_gets_no_verdict_and_spoils_none(gateway):
    calls = [call(0, 9000, 0), call(10, 12_000, 0), call(20, 15_000, 12_000), call(30, 16_000, 0)]
    calls = numbered(replace(event, thread_id="t") for event in calls)
    for number in (0, 2, 1, 3):
        gateway.publish(calls[number])
    assert {k: row["cache_missed_tokens"] for k, row in misses(gateway).items()} == {"e3": 15_000}
    gateway.http.post("/v1/corrections/diagnose", json={"apply": True})
    assert sorted(misses(gateway)) == ["e1", "e3"]


def test_a_tenant_with_a_session_for_every_call_costs_no_other_its_memory(start_gateway):
    gateway = start_gateway(limits={"cache_threads": 200})
    quiet = {"tenant_id": "quiet", "session_id": "s", "model": SONNET}
    gateway.publish(call(0, 9000, 0, **quiet))
    send(gateway, [call(1, 9000, 0, tenant_id="noisy", session_id=str(n)) for n in range(3000)])
    gateway.publish(call(9, 9500, 0, event_id="miss", **quiet))
    assert list(misses(gateway)) == ["miss"]
    assert gateway.metric("bardo_gateway_cache_threads") <= 200
