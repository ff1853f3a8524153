"""The metering proxy, between real clients and a loopback upstream."""

import gzip
import json
import socket
import threading
from itertools import pairwise

import anthropic
import openai
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.config import Config
from gateway.errors import StorageError
from gateway.proxy.messages import UsageChunkFilter, asking_for_usage
from gateway.usage.exchange import Exchange
from tests.harness import free_port, wait_for
from tests.harness.providers import CHAT, DONE, STREAM, USAGE_CHUNK, create, delta, sdk, stored

COMPLETIONS = "/proxy/openai/v1/chat/completions"


@pytest.fixture
def start_proxy(start_gateway, replay):
    upstreams = {name: {"url": replay.url} for name in ("openai", "anthropic")}
    upstreams["dead"] = {"url": f"http://127.0.0.1:{free_port()}"}
    return lambda **config: start_gateway(
        proxy={"upstreams": upstreams, "shutdown_seconds": 0}, **config
    )


@pytest.fixture
def proxy(start_proxy):
    return start_proxy()


def recorded(gateway, count=1):
    return wait_for(lambda: len(events := stored(gateway)) >= count and events)


def test_the_providers_key_passes_and_the_gateways_headers_do_not(proxy, replay):
    replay.play(CHAT, headers={"x-request-id": "r1", "set-cookie": "a=b"})
    key = proxy.key("acme")
    own = {"x-bardo-key": key, "x-bardo-golem": "ember", "x-bardo-feature": "chat"}
    client = sdk(f"{proxy.url}/proxy/openai", default_headers=own)
    assert create(client)._request_id == "r1"
    create(sdk(f"{proxy.url}/proxy/openai", default_headers=own))
    for seen in replay.requests:
        assert seen.path == "/v1/chat/completions"
        assert seen.headers["authorization"] == "Bearer sk-provider-secret"
        assert not [name for name in seen.headers if name.startswith(("x-bardo", "cookie"))]

    events = recorded(proxy.using(key), 2)  # the same response id twice is two charges
    wanted = {"tenant_id": "acme", "golem_id": "ember", "feature_id": "chat", "source": "proxy"}
    for event in events:
        assert event.items() >= (wanted | {"input_tokens": 900, "output_tokens": 40}).items()
        assert event["latency_ms"] > 0
    proxy.stop()
    kept = b"".join(file.read_bytes() for file in proxy.data_dir.rglob("*") if file.is_file())
    assert (b"provider-secret" in kept, b"private prompt" in kept) == (False, False)


def test_a_stream_passes_as_it_comes_without_the_chunk_that_the_caller_did_not_ask_for(
    proxy, replay
):
    replay.play(
        delta("a"), go_on := threading.Event(), delta("b", "stop"), USAGE_CHUNK, DONE, **STREAM
    )
    stream = create(sdk(f"{proxy.url}/proxy/openai"), stream=True)
    assert next(stream).choices[0].delta.content == "a"
    go_on.set()
    assert [chunk.choices[0].delta.content for chunk in stream] == ["b"]
    assert json.loads(replay.requests[0].body)["stream_options"] == {"include_usage": True}
    (event,) = recorded(proxy)
    assert (event["output_tokens"], event.get("estimated")) == (40, None)
    assert 0 < event["time_to_first_token_ms"] <= event["latency_ms"]


def test_a_caller_that_asked_for_usage_gets_and_sends_every_byte(proxy, replay):
    replay.play(*(chunks := (b": hello\r\n\r\n", delta("é", "stop"), USAGE_CHUNK, DONE)), **STREAM)
    body = b'{ "stream" : true, "stream_options": {"include_usage": true}, "t": 1.10 }'
    assert proxy.http.post(f"{COMPLETIONS}?a=%2F", content=body).content == b"".join(chunks)
    assert (replay.requests[0].body, replay.requests[0].path[-6:]) == (body, "?a=%2F")


@pytest.mark.parametrize(
    "ending", ["no usage", "caller leaves", "upstream leaves", "gateway stops"]
)
def test_a_stream_without_usage_gives_one_flagged_estimate(proxy, replay, cleanup, ending):
    cleanup.callback((never := threading.Event()).set)
    last = {"no usage": delta("", "stop") + DONE, "upstream leaves": None}.get(ending, never)
    replay.play(delta("x" * 80), last, **STREAM)
    with create(sdk(f"{proxy.url}/proxy/openai"), stream=True) as stream:
        next(stream)
        if ending == "upstream leaves":
            with pytest.raises(Exception, match=r"incomplete|Connection"):
                next(stream)
        elif ending == "gateway stops":
            proxy.restart()
    recorded(proxy)
    proxy.restart()
    event, *failures = sorted(stored(proxy), key=lambda event: event["type"])
    assert len(failures) == (ending == "upstream leaves")
    assert (event["estimated"], event["output_tokens"], event["input_tokens"]) == (True, 20, 10)


def test_a_call_that_is_given_up_before_it_was_sent_costs_nothing(start_gateway):
    with socket.create_server(("127.0.0.1", 0)) as silent:  # it never finishes the TLS handshake
        url = f"https://127.0.0.1:{silent.getsockname()[1]}"
        proxy = start_gateway(proxy={"upstreams": {"openai": {"url": url}}})
        head = f"POST {COMPLETIONS} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n"
        with socket.create_connection(proxy.app.http, timeout=10) as caller:
            caller.sendall(head.encode() + b"{}")
            silent.settimeout(10)
            upstream, _ = silent.accept()
        with upstream:
            (event,) = recorded(proxy)
    assert (event["type"], event["error_type"]) == ("InferenceError", "cancelled")


def test_errors_pass_unchanged_and_are_recorded(proxy, replay):
    replay.play(b'{"error": {"message": "slow down"}}', status=429, headers={"retry-after": "7"})
    with pytest.raises(openai.RateLimitError, match="slow down") as raised:
        create(sdk(f"{proxy.url}/proxy/openai"))
    assert raised.value.response.headers["retry-after"] == "7"
    with pytest.raises(openai.InternalServerError, match="upstream dead gave no reply"):
        create(sdk(f"{proxy.url}/proxy/dead"))
    assert {(e["type"], e["model"], e["error_type"]) for e in recorded(proxy, 2)} == {
        ("InferenceError", "gpt-5", "429"),
        ("InferenceError", "gpt-5", "unreachable"),
    }


def test_it_reaches_only_its_upstreams_and_follows_no_redirect(proxy, gateway, replay):
    assert gateway.http.post(COMPLETIONS).status_code == 404
    assert proxy.http.post("/proxy/other/v1/messages").status_code == 404
    assert proxy.http.post("/proxy/openai/v1/%2e%2e/x").status_code == 400
    assert replay.requests == []
    replay.play(status=307, headers={"location": f"{replay.url}/elsewhere"})
    assert proxy.http.post("/proxy/openai//@other/x").status_code == 307
    assert [seen.path for seen in replay.requests] == ["/@other/x"]


def test_compressed_replies_are_metered_and_other_requests_are_not(proxy, replay):
    replay.play(gzip.compress(CHAT), headers={"content-encoding": "gzip"})
    assert proxy.http.get("/proxy/openai/v1/models").content == CHAT
    assert proxy.http.post("/proxy/anthropic/v1/messages/count_tokens").content == CHAT
    assert proxy.http.post(COMPLETIONS).content == CHAT
    proxy.restart()
    assert [event["input_tokens"] for event in stored(proxy)] == [900]


def test_calls_go_on_while_the_ledger_fails_and_are_recorded_when_it_is_back(
    proxy, replay, monkeypatch
):
    def fail(*_):
        raise StorageError("the disk is full")

    replay.play(CHAT)
    with monkeypatch.context() as patch:
        patch.setattr(proxy.app.ledger, "append", fail)
        assert proxy.http.post(COMPLETIONS).content == CHAT
        wait_for(lambda: proxy.metric("bardo_gateway_events_total", outcome="refused"))
        assert proxy.http.post(COMPLETIONS).content == CHAT
    assert len(recorded(proxy, 2)) == 2


def test_recording_goes_on_after_a_crash_whose_calls_are_reported_lost(proxy, replay, monkeypatch):
    def fail(*_):
        raise MemoryError

    replay.play(CHAT)
    with monkeypatch.context() as patch:
        patch.setattr("gateway.proxy.recorder.Submission", fail)
        assert proxy.http.post(COMPLETIONS).content == CHAT
        wait_for(lambda: proxy.metric("bardo_gateway_proxy_unrecorded_events_total"))
    assert proxy.http.post(COMPLETIONS).content == CHAT
    assert len(recorded(proxy, 1)) == 1


def test_calls_that_a_shutdown_cannot_record_are_reported_lost_once(proxy, replay, monkeypatch):
    def fail(*_):
        raise StorageError("the disk is full")

    replay.play(CHAT)
    monkeypatch.setattr("gateway.proxy.calls._LAST_COMMIT_SECONDS", 0)
    monkeypatch.setattr(proxy.app.ledger, "append", fail)
    assert proxy.http.post(COMPLETIONS).content == CHAT
    proxy.stop()
    assert proxy.app.metrics.value("bardo_gateway_proxy_unrecorded_events_total") == 1


def test_the_very_next_call_after_a_budget_is_spent_gets_the_providers_own_429(start_proxy, replay):
    proxy = start_proxy(budgets=[{"period": "day", "limit_usd": 0.002, "mode": "soft_stop"}])
    replay.play(CHAT)
    client = sdk(f"{proxy.url}/proxy/openai", max_retries=2)
    create(client), create(client)  # $0.001525 each
    with pytest.raises(openai.RateLimitError) as raised:
        create(client)
    assert raised.value.code == "budget_exceeded"
    with pytest.raises(anthropic.RateLimitError) as raised:
        create(sdk(f"{proxy.url}/proxy/anthropic", "messages"), "messages")
    assert raised.value.body["error"]["type"] == "rate_limit_error"
    assert len(replay.requests) == 2
    assert proxy.metric("bardo_gateway_proxy_requests_total", outcome="blocked") == 2


def test_what_costs_nothing_passes_a_spent_budget_but_not_a_suspension(start_gateway, replay):
    proxy = start_gateway(
        proxy={"upstreams": {name: {"url": replay.url} for name in ("openai", "ollama")}},
        budgets=[{"period": "day", "limit_usd": 0.001, "mode": "soft_stop"}],
        prices={"gratis": {"input": 0, "output": 0}, "ollama/dear": {"input": 1, "output": 1}},
    )

    def statuses(calls):
        return [proxy.http.post(f"/proxy/{path}", json=body).status_code for path, body in calls]

    free = [
        ("openai/v1/responses/resp_1/cancel", {}),
        ("openai/v1/messages/count_tokens", {"model": "gpt-5"}),
        ("openai/v1beta/models/gemini-2.5-pro:countTokens", {}),
        ("openai/v1/chat/completions", {"model": "gratis"}),
        ("ollama/api/chat", {"model": "llama3"}),
    ]
    paid = [
        ("openai/v1/chat/completions", {"model": "gpt-5"}),
        ("openai/v1/chat/completions", {"model": "never-heard-of"}),
        ("openai/v1/chat/completions", {"model": "gratis", "models": ["gpt-5"]}),
        ("openai/v1/chat/completions;/cancel", {"model": "gpt-5"}),
        ("openai/v1/audio/transcriptions", {"model": "whisper-1"}),
        ("openai/openai/deployments/gpt-5/chat/completions", {"model": "gratis"}),
        ("openai/v1/batches", {"model": "gratis"}),
        ("ollama/api/chat", {"model": "dear"}),
    ]
    replay.play(CHAT)
    assert statuses(paid[:1]) == [200]
    assert statuses(paid) == [429] * len(paid)
    assert statuses(free) == [200] * len(free)
    proxy.http.post("/v1/budgets/suspend", json={"tenant_id": "default"}).raise_for_status()
    assert statuses(free) == [429] * len(free)


def test_one_user_is_stopped_and_another_goes_on(start_proxy, replay):
    budget = {"per": "user", "period": "day", "limit_usd": 0.001, "mode": "soft_stop"}
    proxy = start_proxy(budgets=[budget])
    replay.play(CHAT)

    def status(body, **headers):
        return proxy.http.post(COMPLETIONS, json=body, headers=headers).status_code

    assert status({"user": "ann@example.com"}) == 200
    assert status({"user": "ann@example.com"}) == 429
    assert status({}, **{"x-bardo-user": "ann@example.com"}) == 429
    assert status({"user": "bob"}) == 200


def test_a_proxy_that_started_without_upstreams_takes_new_ones(gateway, replay):
    replay.play(CHAT)
    assert gateway.http.post(COMPLETIONS, json={}).status_code == 404
    gateway.app.reload(Config(proxy={"upstreams": {"openai": {"url": replay.url}}}))
    assert gateway.http.post(COMPLETIONS, json={}).status_code == 200
    assert recorded(gateway)[0]["input_tokens"] == 900


def test_a_stream_works_where_the_upstream_refuses_to_be_asked_for_usage(proxy, replay):
    """As Azure does with an old `api-version`, or with `data_sources`."""
    replay.refuses = b"stream_options"
    replay.play(delta("a", "stop"), DONE, **STREAM)
    stream = create(sdk(f"{proxy.url}/proxy/openai"), stream=True)
    assert [chunk.choices[0].delta.content for chunk in stream] == ["a"]
    (event,) = recorded(proxy)
    assert (event["type"], event["estimated"]) == ("InferenceEnd", True)

    replay.refuses = b"messages"  # the caller's own fault still reaches it
    with pytest.raises(openai.BadRequestError, match="Unknown field"):
        create(sdk(f"{proxy.url}/proxy/openai"), stream=True)
    assert len(replay.requests) == 4


def test_a_body_with_a_digest_is_not_changed(proxy, replay):
    body = b'{"stream": true}'
    proxy.http.post(COMPLETIONS, content=body, headers={"content-digest": "sha-256=:AA==:"})
    assert replay.requests[0].body == body


def test_a_request_that_offers_to_upgrade_to_http2_keeps_its_body(proxy, replay):
    """As Java's HttpClient sends it, and `curl --http2`."""
    head = (
        f"POST {COMPLETIONS} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n"
        "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n\r\n"
    )
    with socket.create_connection(proxy.app.http, timeout=10) as connection:
        connection.sendall(head.encode() + b"{}")
        assert connection.recv(12) == b"HTTP/1.1 200"
    assert replay.requests[0].body == b"{}"


@given(st.lists(st.integers(0, 400), max_size=6), st.sampled_from([b"\n", b"\r\n"]))
def test_only_the_usage_chunk_is_taken_out_wherever_the_stream_is_cut(cuts, newline):
    whole = (delta("a") + USAGE_CHUNK + DONE).replace(b"\n", newline)
    edges, hider = [0, *sorted(cuts), len(whole)], UsageChunkFilter()
    shown = b"".join(hider.feed(whole[a:b]) for a, b in pairwise(edges))
    assert shown + hider.finish() == (delta("a") + DONE).replace(b"\n", newline)


@given(
    st.binary(max_size=30)
    | st.sampled_from([b"1", b"[]", b"[" * 5000, b'"\\ud800"', b'{"a":1e999}', b"\xff"]),
    st.sampled_from(["", "gzip", "br", "zstd", "junk"]),
)
def test_junk_never_makes_the_metering_raise(junk, encoding):
    body = b'{"stream": true, "model": %s, "stream_options": %s}' % (junk, junk)
    changed = asking_for_usage("/completions", body)
    assert changed is None or b'"include_usage":true' in changed
    line = b'data: {"prompt_tokens": 1, "usage": %s\n' % junk.replace(b"}", b"")
    assert UsageChunkFilter().feed(line) == line
    exchange = Exchange("/completions", body, {})
    exchange.begin(200, encoding)
    exchange.feed(junk)
    assert [event.estimated for event in exchange.finish()] == [True]
