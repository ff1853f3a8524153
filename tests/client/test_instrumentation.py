"""`instrument()`, around the real clients."""

import asyncio
import gzip
import json
import threading
from contextlib import nullcontext, suppress

import anyio
import brotli
import httpx
import openai
import pytest
import requests
import urllib3

from gateway import InferenceEnd
from gateway.client import Client, attribution, instrument
from gateway.client.capture import CapturedCall
from tests.harness import free_port
from tests.harness.providers import CHAT, DONE, STREAM, USAGE_CHUNK, create, delta, sdk, stored
from tests.harness.recordings import metered, responses, streams

COUNTS = (
    "input_tokens",
    "output_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "reasoning_tokens",
)


@pytest.fixture
def instrumented(cleanup, clock):
    def start(gateway, **options):
        client = Client(
            gateway.grpc_address, http_address=gateway.http_address, max_queue=5000, clock=clock
        )
        cleanup.enter_context(client)
        cleanup.enter_context(instrument(client, **options))
        return client

    return start


def flushed(client, gateway):
    assert client.flush()
    return stored(gateway)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning")
@pytest.mark.parametrize("is_async", [False, True], ids=["sync", "async"])
@pytest.mark.slow
def test_library_and_proxy_record_the_same_usage_for_every_recording(
    start_gateway, replay, instrumented, is_async
):
    gateway = start_gateway(
        proxy={"upstreams": {name: {"url": replay.url} for name in ("openai", "anthropic")}}
    )
    client = instrumented(gateway)
    apis = ("chat", "responses", "embeddings", "messages")
    recordings = [r for r in (*streams(), *responses()[is_async::2]) if r.api in apis]

    async def play_all():
        clients = {}
        for api in apis:
            upstream = "anthropic" if api == "messages" else "openai"
            urls = replay.url, f"{gateway.url}/proxy/{upstream}"
            clients[api] = [sdk(url, api, is_async, timeout=30) for url in urls]
        for number, recording in enumerate(recordings):
            replay.play_recording(recording)
            options = {"stream": True} if recording.name.endswith(".sse") else {}
            # In one tenant, two calls with the same response id would be merged.
            options["extra_headers"] = {"x-bardo-golem": str(number), "x-bardo-tenant": "proxied"}
            for caller in clients[recording.api]:
                # Some recorded streams end in an error, and the embeddings have no vectors.
                with attribution(golem_id=str(number)), suppress(openai.APIError, ValueError):
                    result = create(caller, recording.api, recording.model, **options)
                    result = await result if is_async else result
                    if "stream" in options:
                        assert [c async for c in result] if is_async else list(result)

    asyncio.run(play_all())
    assert client.flush()
    gateway.restart()

    found = {"instrumentation": [], "proxy": []}
    for event in stored(gateway):
        names = ("golem_id", "type", "model", "provider", "estimated", "cost_usd", *COUNTS)
        found[event["source"]].append({name: event[name] for name in names if name in event})
    assert sorted(map(str, found["instrumentation"])) == sorted(map(str, found["proxy"]))
    assert {int(event["golem_id"]) for event in found["proxy"]} >= {
        number for number, recording in enumerate(recordings) if metered(recording.body)
    }
    ends = [e for r in recordings for e in metered(r.body) if isinstance(e, InferenceEnd)]
    assert len(ends) > 450
    for name in COUNTS:
        assert sum(e.get(name, 0) for e in found["proxy"] if "estimated" not in e) == sum(
            getattr(e, name) or 0 for e in ends if not e.estimated
        )


def test_the_caller_gets_the_same_and_undoing_restores_the_transport(gateway, replay, cleanup):
    def chunks():
        return [chunk.to_dict() for chunk in create(sdk(replay.url), stream=True)]

    replay.play(delta("a", "stop"), USAGE_CHUNK, DONE, **STREAM)
    client = cleanup.enter_context(Client(gateway.grpc_address, clock=gateway.clock))
    before, originals = (
        chunks(),
        (httpx.HTTPTransport.handle_request, urllib3.HTTPConnectionPool.urlopen),
    )
    instrument(client)
    with (
        instrument(client),
        attribution(golem_id="g", strategy_id="s"),
        attribution(feature_id="f"),
    ):
        assert chunks() == before
    assert chunks() == before
    assert (httpx.HTTPTransport.handle_request, urllib3.HTTPConnectionPool.urlopen) == originals
    assert replay.requests[0] == replay.requests[1]
    (event,) = flushed(client, gateway)
    assert [event[f"{name}_id"] for name in ("golem", "strategy", "feature")] == ["g", "s", "f"]
    assert gateway.metric("bardo_cache_hit_rate") is None


@pytest.mark.parametrize(
    ("encoding", "encode"), [("", bytes), ("gzip", gzip.compress), ("br", brotli.compress)]
)
def test_plain_http_calls_to_known_hosts_are_captured(
    gateway, replay, instrumented, encoding, encode
):
    client = instrumented(gateway, hosts={"127.0.0.1": "groq"})
    replay.play(encode(CHAT), headers={"content-encoding": encoding} if encoding else {})
    url = f"{replay.url}/v1/chat/completions"
    bodies = [
        httpx.post(url, json={}).content,
        requests.post(url, json={}).content,
        b"".join(requests.post(url, json={}, stream=True).iter_content(7)),
        urllib3.request("POST", url, json={}).data,
        urllib3.request("POST", url, json={}, preload_content=False).read(),
    ]
    assert set(bodies) == {CHAT}
    httpx.get(url), httpx.post(url.replace("127.0.0.1", "localhost"))
    assert [(e["provider"], e["input_tokens"]) for e in flushed(client, gateway)] == [
        ("groq", 900)
    ] * 5


def test_a_hang_up_is_an_estimate_and_a_failure_is_an_error(gateway, replay, instrumented, cleanup):
    client = instrumented(gateway)
    cleanup.callback((never := threading.Event()).set)
    replay.play(delta("x" * 80), never, **STREAM)
    with create(sdk(replay.url), stream=True) as stream:
        next(stream)
    with pytest.raises(openai.APIConnectionError):
        create(sdk(f"http://127.0.0.1:{free_port()}"))
    end, error = sorted(flushed(client, gateway), key=lambda event: event["type"])
    assert (end["estimated"], end["output_tokens"], error["error_type"]) == (
        True,
        20,
        "ConnectError",
    )


def test_a_captured_call_within_a_block_counts_once_with_its_timings(gateway, replay, instrumented):
    client = instrumented(gateway)
    replay.play(CHAT)
    with client.call("gpt-5", tier="T2") as call:
        with call.layer(1):
            pass
        create(sdk(replay.url))
    (end,) = [event for event in flushed(client, gateway) if event["type"] == "InferenceEnd"]
    assert (end["tier"], end["input_tokens"], "l1_ms" in end) == ("T2", 900, True)


def outcomes(client, gateway):
    assert client.flush()
    gateway.restart()  # the proxy records a little after its reply
    return [event for event in stored(gateway) if event["type"] != "InferenceStart"]


def test_a_stream_that_is_read_after_its_block_counts_once(gateway, replay, instrumented):
    client = instrumented(gateway)
    replay.play(delta("a", "stop"), USAGE_CHUNK, DONE, **STREAM)
    with client.call("gpt-5", tier="T2"):
        stream = create(sdk(replay.url), stream=True)
    list(stream)
    (end,) = outcomes(client, gateway)
    assert (end["tier"], end["input_tokens"]) == ("T2", 900)


@pytest.mark.parametrize(("model", "calls"), [("text-embedding-3-small", 1), ("gpt-5", 2)])
def test_an_embedding_is_the_blocks_own_call_only_if_the_block_names_its_model(
    gateway, replay, instrumented, model, calls
):
    client = instrumented(gateway)
    reply = {"object": "list", "model": "text-embedding-3-small", "data": [{"embedding": [1.0]}]}
    replay.play(json.dumps(reply | {"usage": {"prompt_tokens": 8, "total_tokens": 8}}).encode())
    with client.call(model):
        create(sdk(replay.url), "embeddings", reply["model"])
    events = outcomes(client, gateway)
    assert (len(events), sum(event.get("input_tokens", 0) for event in events)) == (calls, 8)


@pytest.mark.parametrize("in_a_block", [False, True])
def test_calls_through_the_proxy_count_once_however_they_end(
    start_gateway, replay, instrumented, in_a_block
):
    upstreams = {"up": {"url": replay.url}, "dead": {"url": f"http://127.0.0.1:{free_port()}"}}
    spent = {"period": "day", "limit_usd": 0.001, "mode": "soft_stop"}
    gateway = start_gateway(proxy={"upstreams": upstreams}, budgets=[spent])
    client = instrumented(gateway)
    replay.play(CHAT)
    for upstream in "dead", "up", "up":  # no reply, a reply, and a refusal
        with suppress(openai.APIStatusError), client.call("gpt-5") if in_a_block else nullcontext():
            create(sdk(f"{gateway.url}/proxy/{upstream}"))
    assert sorted((e["source"], e["type"]) for e in outcomes(client, gateway)) == [
        ("proxy", "InferenceEnd"),
        ("proxy", "InferenceError"),
    ]


def test_the_gate_stops_a_spent_caller_and_fails_open(start_gateway, replay, instrumented, clock):
    spent = {"golem_id": "ember", "period": "day", "limit_usd": 1, "mode": "hard_stop"}
    gateway = start_gateway(budgets=[spent])
    gateway.publish(InferenceEnd(golem_id="ember", cost_usd=1))
    client = instrumented(gateway, gate=True)
    replay.play(CHAT)
    assert create(sdk(replay.url)).usage.total_tokens == 940
    with attribution(golem_id="ember"):
        assert (client.allowed(), asyncio.run(client.aallowed())) == (False, False)
        with pytest.raises(openai.RateLimitError, match="is spent"):
            create(sdk(replay.url))
        with pytest.raises(openai.RateLimitError, match="is spent"):
            asyncio.run(create(sdk(replay.url, is_async=True)))
        assert len(replay.requests) == 1
        gateway.stop()
        clock.now += 2
        assert create(sdk(replay.url)).usage.total_tokens == 940


@pytest.mark.parametrize("library", ["asyncio", "trio"])
def test_other_tasks_run_while_the_gate_is_asked(gateway, instrumented, monkeypatch, library):
    gateway.http.post("/v1/budgets/suspend", json={"tenant_id": "default"}).raise_for_status()
    instrumented(gateway, gate=True, hosts={"127.0.0.1": "openai"})
    asked, has_run, refusal = threading.Event(), threading.Event(), CapturedCall.refusal

    def slow_refusal(call):
        asked.set()
        return has_run.wait(10) and refusal(call)

    async def other_task():
        await anyio.to_thread.run_sync(asked.wait, 10)
        has_run.set()

    async def main():
        async with anyio.create_task_group() as tasks, httpx.AsyncClient() as client:
            tasks.start_soon(other_task)
            return await client.post(f"{gateway.url}/v1/chat/completions", json={})

    monkeypatch.setattr(CapturedCall, "refusal", slow_refusal)
    assert anyio.run(main, backend=library).status_code == 429


def test_the_gate_needs_no_event_loop(start_gateway, instrumented, replay):
    gateway = start_gateway()
    gateway.http.post("/v1/budgets/suspend", json={"tenant_id": "default"}).raise_for_status()
    instrumented(gateway, gate=True, hosts={"127.0.0.1": "openai"})
    request = httpx.Request("POST", f"{replay.url}/v1/chat/completions")
    with pytest.raises(StopIteration) as end:
        httpx.AsyncHTTPTransport().handle_async_request(request).send(None)
    assert end.value.value.status_code == 429


def test_a_free_model_passes_a_spent_budget_but_not_a_suspension(
    start_gateway, replay, instrumented
):
    gateway = start_gateway(
        budgets=[{"per": "user", "period": "day", "limit_usd": 1, "mode": "soft_stop"}],
        prices={"local": {"input": 0, "output": 0}},
    )
    gateway.publish(InferenceEnd(user_id="ann", cost_usd=1))
    instrumented(gateway, gate=True)
    replay.play(CHAT)
    with attribution(user_id="ann"):
        with pytest.raises(openai.RateLimitError, match="user=ann is spent"):
            create(sdk(replay.url))
        assert create(sdk(replay.url), model="local").usage.total_tokens == 940
        gateway.http.post("/v1/budgets/suspend", json={"user_id": "ann"}).raise_for_status()
        gateway.clock.now += 2
        with pytest.raises(openai.RateLimitError, match="an admin"):
            create(sdk(replay.url), model="local")
