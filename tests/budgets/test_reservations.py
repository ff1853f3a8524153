"""Calls in flight count against a budget with `reserve = true`, and nothing stays held."""

import base64
import json
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.config import load_config
from gateway.errors import StartupError, StorageError
from gateway.proxy import calls
from gateway.usage.demand import demand_of
from tests.harness import free_port, wait_for
from tests.harness.budgets import CALL, COMPLETIONS, PRICES, budget, reply_costing, states
from tests.harness.providers import sdk


@pytest.fixture
def start_proxy(start_gateway, replay):
    def start(mode="soft_stop", silence_seconds=60, **config):
        dead = f"http://127.0.0.1:{free_port()}"
        upstreams = {"openai": {"url": replay.url}, "dead": {"url": dead}}
        proxy = {"upstreams": upstreams, "shutdown_seconds": 0, "silence_seconds": silence_seconds}
        budgets = [budget(mode, tenant=None, reserve=True)]
        return start_gateway(budgets=budgets, prices=PRICES, proxy=proxy, **config)

    return start


@pytest.fixture
def answer(replay, cleanup):
    """The upstream keeps back the end of each reply until this is set."""
    go = threading.Event()
    cleanup.callback(go.set)
    replay.play(b" ", go, reply_costing(0.2))
    return go


def post(gateway, **changes):
    return gateway.http.post(COMPLETIONS, json=CALL | changes)


def held(gateway):
    return states(gateway)[0]["reserved_usd"]


def begin(gateway, cleanup, **changes):
    """Send a call, and return its socket once the reply has begun."""
    host, port = gateway.http_address.split(":")
    sender = cleanup.enter_context(socket.create_connection((host, int(port))))
    body = json.dumps(CALL | changes)
    head = f"POST {COMPLETIONS} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(body)}"
    sender.sendall(f"{head}\r\n\r\n{body}".encode())
    assert sender.recv(65536).startswith(b"HTTP/1.1 200")
    return sender


@pytest.mark.both_stores
@pytest.mark.parametrize("mode", ["soft_stop", "hard_stop"])
@pytest.mark.slow
def test_fifty_calls_at_once_do_not_pass_the_limit(start_proxy, answer, replay, mode):
    gateway = start_proxy(mode)
    with ThreadPoolExecutor(50) as pool:
        sent = [pool.submit(post, gateway) for _ in range(50)]
        wait_for(lambda: sum(call.done() for call in sent) + len(replay.requests) == 50)
        assert (len(replay.requests), held(gateway)) == (5, 1)
        answer.set()
    refused = [call.result() for call in sent if call.result().status_code == 429]
    told = {(r.headers["retry-after"], r.headers["x-should-retry"]) for r in refused}
    assert (len(refused), told) == (45, {("1", "true")})
    wait_for(lambda: not held(gateway))
    assert gateway.spend()["total_spend_usdc"] == 1
    assert post(gateway).json()["error"]["code"] == "budget_exceeded"


@pytest.mark.both_stores
def test_a_call_is_always_either_held_or_counted(start_proxy, replay):
    gateway = start_proxy()
    replay.play(reply_costing(0.2))
    with ThreadPoolExecutor(4) as pool:
        statuses = list(pool.map(lambda _: post(gateway).status_code, range(40)))
    assert statuses.count(200) <= 5
    wait_for(lambda: post(gateway).headers.get("x-should-retry") == "false")
    assert gateway.spend()["total_spend_usdc"] == 1


@pytest.mark.both_stores
def test_an_ended_call_holds_only_what_it_cost(start_proxy, replay):
    gateway = start_proxy()
    replay.play(reply_costing(0.01))
    for _ in range(5):
        assert post(gateway, max_tokens=200_000).status_code == 200
        wait_for(lambda: held(gateway) < 0.1)


def test_a_call_stays_held_while_the_ledger_cannot_take_it(start_proxy, replay, monkeypatch):
    gateway = start_proxy()
    replay.play(reply_costing(1))

    def fail(*_):
        raise StorageError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(gateway.app.ledger, "append", fail)
        patch.setattr(gateway.app.ledger, "correct", fail)
        assert post(gateway, max_tokens=10_000).status_code == 200
        assert post(gateway).json()["error"]["code"] == "budget_reserved"
    wait_for(lambda: not held(gateway))
    assert states(gateway)[0]["spend_usd"] == 1


def test_a_real_client_retries_by_itself_and_gets_through(start_proxy, answer, replay, cleanup):
    gateway = start_proxy()
    begin(gateway, cleanup, max_tokens=10_000)
    client = sdk(f"{gateway.url}/proxy/openai").with_options(max_retries=30)
    with ThreadPoolExecutor(1) as pool:
        second = pool.submit(client.chat.completions.create, **CALL)
        wait_for(lambda: gateway.metric("bardo_budget_refused_requests_total", cause="in_flight"))
        answer.set()
    assert second.result().usage.completion_tokens == 2000


def test_nothing_stays_held_after_an_error(start_proxy, replay, monkeypatch):
    gateway = start_proxy(silence_seconds=0.3)
    replay.play(b"{}", status=500)
    assert (post(gateway).status_code, held(gateway)) == (500, 0)
    unreachable = gateway.http.post(COMPLETIONS.replace("openai", "dead"), json=CALL)
    assert (unreachable.status_code, held(gateway)) == (502, 0)
    monkeypatch.setattr(calls, "MAX_CALLS", 0)
    assert (post(gateway).status_code, held(gateway)) == (503, 0)


@pytest.mark.both_stores
@pytest.mark.parametrize("ending", ["hang-up", "time-out", "restart"])
@pytest.mark.slow
def test_nothing_stays_held_after_a_call_is_cut_off(start_proxy, answer, cleanup, ending):
    gateway = start_proxy(silence_seconds=0.5 if ending == "time-out" else 60)
    sender = begin(gateway, cleanup, max_tokens=10_000)
    if ending == "hang-up":
        assert held(gateway) == 1
        sender.close()
    elif ending == "restart":
        gateway.restart()
    wait_for(lambda: not held(gateway), 20)
    answer.set()
    assert post(gateway).status_code == 200


def test_what_a_call_holds(start_proxy, answer, cleanup):
    gateway = start_proxy(spread_pct=10)
    before = 0
    for changes, usd in (
        ({"max_tokens": 100, "n": 3}, 0.033),
        ({"max_tokens": None}, 0.25),  # 4,096 tokens would be $0.45
        ({"model": "unpriced"}, 0),
        ({"model": "unpriced", "models": ["house"], "max_tokens": 100}, 0.011),
    ):
        begin(gateway, cleanup, **changes)
        assert held(gateway) - before == pytest.approx(usd)
        before += usd


@pytest.mark.parametrize(
    ("path", "body", "model", "tokens"),
    [
        ("/v1/responses", {"model": "a", "max_output_tokens": 7}, "a", 7),
        ("/v1/chat/completions", {"model": "a", "max_completion_tokens": 10**30}, "a", 256_000),
        ("/v1/chat/completions", {"model": "a", "max_tokens": "7", "input": "\ud800"}, "a", None),
        ("/v1/models/g:generateContent", {"generationConfig": {"maxOutputTokens": 7}}, "g", 7),
        ("/model/b/converse", {"inferenceConfig": {"maxTokens": 7}}, "b", 7),
        ("/model/b/converse", [], "b", None),
    ],
)
def test_each_providers_limit_on_output_is_read(path, body, model, tokens):
    demand = demand_of(path, json.dumps(body).encode())
    assert (demand.models, demand.output_tokens) == ([model], tokens)


def test_an_image_is_not_held_as_if_it_were_text():
    image = base64.b64encode(random.Random(0).randbytes(600_000)).decode()
    prose, picture = (
        demand_of("/v1/messages", json.dumps({"content": content}).encode()).input_tokens
        for content in ("word " * 160_000, image)
    )
    assert (prose // 1000, picture // 1000) == (266, 5)


def test_an_alert_cannot_reserve():
    with pytest.raises(StartupError, match="an alert stops no call"):
        load_config(budgets=[budget("alert", reserve=True)])
