"""Coding agents and less usual requests, through the proxy."""

import gzip
import json

import pytest

from gateway.server.body import zstd
from tests.harness import shared_data, wait_for
from tests.harness.budgets import COMPLETIONS, budget, charge
from tests.harness.providers import CHAT, DONE, STREAM, USAGE, USAGE_CHUNK, delta, stored

RESPONSES, MESSAGES = "/proxy/openai/v1/responses", "/proxy/anthropic/v1/messages"
CLAUDE_CODE = {"user-agent": "claude-cli/2.1.261 (external, cli)"}


@pytest.fixture
def proxy(start_gateway, replay):
    replay.play(CHAT)
    upstreams = {name: {"url": replay.url} for name in ("openai", "anthropic")}
    limit = budget("soft_stop", tenant="default", per="user")
    return start_gateway(proxy={"upstreams": upstreams, "shutdown_seconds": 0}, budgets=[limit])


def recorded(gateway, count=1):
    return wait_for(lambda: len(events := stored(gateway)) >= count and events)


def owners(event):
    return tuple(event.get(f"{name}_id") for name in ("golem", "user", "session", "thread"))


def as_claude_code(session, account=""):
    ids = {"device_id": "d1", "account_uuid": account, "session_id": session}
    return {"metadata": {"user_id": json.dumps(ids)}}


def test_agents_own_ids_give_the_person_session_and_thread(proxy):
    post = proxy.http.post
    post(MESSAGES, json=as_claude_code("s1"), headers=CLAUDE_CODE)
    sub_agent = CLAUDE_CODE | {"x-claude-code-agent-id": "a1"}
    post(MESSAGES, json=as_claude_code("s2", "acct"), headers=sub_agent)
    old = {"metadata": {"user_id": "user_d1_account__session_s3"}}
    post(MESSAGES, json=old, headers=CLAUDE_CODE | {"x-bardo-user": "ann"})
    (codex,) = json.loads(shared_data("agents/codex-proxy-session.json").read_text())["requests"]
    post(RESPONSES, json={}, headers=codex["headers"] | {"thread-id": "t4"})
    opencode = {"user-agent": "opencode/1.19.5", "x-session-affinity": "t5"}
    post(RESPONSES, json={}, headers=opencode | {"x-parent-session-id": "s5"})
    assert set(map(owners, recorded(proxy, 5))) == {
        ("claude-code", "d1", "s1", "s1"),
        ("claude-code", "acct", "s2", "a1"),
        ("claude-code", "ann", "s3", "s3"),
        ("codex_exec", None, codex["headers"]["session-id"], "t4"),
        ("opencode", None, "s5", "t5"),
    }


def test_a_spent_budget_is_402_for_an_agent_and_429_for_a_program_however_it_sends(proxy, replay):
    charge(proxy, 1.5, "default", user_id="d1")
    reply = proxy.http.post(MESSAGES, json=as_claude_code("new"), headers=CLAUDE_CODE)
    assert (reply.status_code, "retry-after" in reply.headers) == (402, False)
    assert "$1.50 of $1.00 is used, and it starts again at 20" in reply.json()["error"]["message"]

    body = b'{"user": "d1"}'
    form = (
        b"preamble\r\n--a b \r\ncontent-disposition: form-data;\r\n name=user\r\n\r\nd1\r\n--a b--"
    )
    for content, headers in (
        (b"\xef\xbb\xbf" + body, {}),
        (gzip.compress(body), {"content-encoding": "gzip"}),
        (zstd.compress(body), {"content-encoding": "zstd"}),
        (form, {"content-type": 'Multipart/Form-Data; charset=utf-8; boundary="a b"'}),
        (b"user=d%31", {"content-type": "application/x-www-form-urlencoded"}),
    ):
        assert proxy.http.post(COMPLETIONS, content=content, headers=headers).status_code == 429
    bomb = {"content": zstd.compress(bytes(2**24)) * 500, "headers": {"content-encoding": "zstd"}}
    assert proxy.http.post(COMPLETIONS, **bomb).status_code == 413
    assert replay.requests == []


def test_a_compressed_request_is_relayed_as_it_came_unless_it_must_ask_for_usage(proxy, replay):
    headers, whole = {"content-encoding": "zstd"}, zstd.compress(b'{"model": "gpt-5"}')
    proxy.http.post(COMPLETIONS, content=whole, headers=headers)
    replay.play(delta("a", "stop"), USAGE_CHUNK, DONE, **STREAM)
    proxy.http.post(COMPLETIONS, content=zstd.compress(b'{"stream": true}'), headers=headers)
    first, second = replay.requests
    assert (first.body, first.headers["content-encoding"]) == (whole, "zstd")
    assert (b"include_usage" in second.body, "content-encoding" in second.headers) == (True, False)


def test_a_header_is_utf8_or_else_latin1_and_is_relayed_as_it_came(proxy, replay):
    names = ["Müller".encode(), "Müller".encode("latin-1"), "Möller".encode("latin-1")]
    for name in names:
        proxy.http.post(COMPLETIONS, json={}, headers={"x-title": name, "x-bardo-user": name})
    assert [seen.headers["x-title"].encode("latin-1") for seen in replay.requests] == names
    assert sorted(e["user_id"] for e in recorded(proxy, 3)) == ["Möller", "Müller", "Müller"]


def test_the_gate_reads_a_header_as_the_proxy_does(start_gateway):
    gateway = start_gateway(budgets=[budget(tenant="Müller")])
    charge(gateway, 2, "Müller")
    for encoding in ("utf-8", "latin-1"):
        headers = {"x-bardo-tenant": "Müller".encode(encoding)}
        assert gateway.http.post("/api/gate", json={}, headers=headers).json()["blocked"]


def test_a_websocket_handshake_gets_426(proxy, replay):
    handshake = {"connection": "upgrade", "upgrade": "websocket", "sec-websocket-key": "a2V5"}
    assert (proxy.http.get(RESPONSES, headers=handshake).status_code, replay.requests) == (426, [])


@pytest.mark.parametrize("ending", [(), (None,)], ids=["closes", "hangs up"])
def test_a_stream_that_is_cut_short_is_a_failure_and_is_charged(proxy, replay, ending):
    replay.play(shared_data("field/anthropic-cut-short.sse").read_bytes(), *ending, **STREAM)
    with proxy.http.stream("POST", MESSAGES, json={}) as reply:
        chunks = reply.iter_raw()
        next(chunks)
        events = {event["type"]: event for event in recorded(proxy, 2)}
    assert events["InferenceEnd"]["input_tokens"] == 1000
    assert events["InferenceError"]["error_type"] == "cut_short"


def test_a_background_response_is_charged_once_and_a_fetched_one_not_again(proxy, replay):
    def answer(method, path, **members):
        replay.play(json.dumps({"object": "response", "model": "gpt-5", **members}).encode())
        proxy.http.request(method, path)

    answer("POST", RESPONSES, id="resp_1", background=True, status="queued")
    for _ in range(3):
        answer("GET", f"{RESPONSES}/resp_1", id="resp_1", background=True, usage=USAGE, user="ann")
    answer("GET", f"{RESPONSES}/resp_2", id="resp_2", background=False, usage=USAGE)
    answer("POST", "/proxy/openai/v1/files", id="file_3")
    answer("POST", "/proxy/openai/v1/novelties", id="new_4", usage=USAGE)
    answer("POST", "/proxy/openai/v1/novelties", id="new_5", usage={"sparks": 2})
    wait_for(lambda: any(event["response_id"] == "new_5" for event in stored(proxy)))
    found = {(e["response_id"], e.get("user_id"), e.get("unpriced_usage")) for e in stored(proxy)}
    assert found == {("resp_1", "ann", None), ("new_4", None, None), ("new_5", None, "sparks")}
    assert proxy.all_spend()["total_input_tokens"] == 1800
