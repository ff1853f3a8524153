"""What the proxy and the client library send about a prompt, and what they never do."""

import json
import logging

import httpx
import msgspec
import pytest

from gateway import InferenceEnd
from gateway.client import Client, instrument, outbox
from gateway.config.loading import validate_config
from gateway.errors import StartupError
from gateway.events.receipt import Receipt
from gateway.proxy import recorder
from tests.harness import free_port, wait_for
from tests.harness.caching_provider import CachingProvider
from tests.harness.gateways import InProcess
from tests.harness.mock_replies import APIS, Call
from tests.harness.providers import stored
from tests.harness.sdk_conversations import Conversation, Route, upstreams

HASHES = {"tools_hash", "system_hash", "settings_hash"}
SECRET = "xyzzy-the-launch-code"
RECEIPT = msgspec.json.encode(Receipt(1, 0, 0, []))
ASK = {"model": "claude-sonnet-4-5", "messages": [{"role": "user", "content": SECRET}]}


@pytest.fixture
def provider(cleanup, clock):
    started = CachingProvider(clock)
    cleanup.callback(started.close)
    return started


@pytest.fixture
def start_route(start_gateway, provider, clock, cleanup):
    def start(way, **settings):
        if way == "proxy":
            return Route(start_gateway(proxy=upstreams(provider, **settings)), provider, clock)
        gateway = start_gateway()
        client = cleanup.enter_context(Client(gateway.grpc_address, clock=clock))
        cleanup.enter_context(instrument(client, **settings))
        return Route(gateway, provider, clock, client)

    return start


@pytest.fixture
def wire(replay, provider):
    """Calls the provider from an instrumented app, and returns what its client then sends."""
    replay.play(RECEIPT)

    def send(*, headers=(), key=None, calls=1, **options):
        replay.requests.clear()
        client = Client(http_address=replay.url, key=key, flush_seconds=60)
        with client, instrument(client, hosts={"127.0.0.1": "anthropic"}, **options):
            for _ in range(calls):
                httpx.post(f"{provider.url}/v1/messages", json=ASK, headers=headers, verify=False)
        return [event for seen in replay.requests for event in json.loads(seen.body)]

    return send


@pytest.mark.parametrize("way", ["proxy", "client"])
def test_calls_carry_hashes_and_timings_and_no_text_is_kept(start_route, way, caplog):
    caplog.set_level(logging.DEBUG, "gateway")
    route = start_route(way)
    for api in ("messages", "chat", "responses"):
        for stream in (False, True):
            talk = Conversation(route, api, f"{SECRET} {api} {stream}", stream=stream)
            talk.system = talk.options["tools"][0]["description"] = SECRET
            if api == "chat" and stream:
                talk.options["stream_options"] = {"include_usage": True}
            route.provider.evict()
            talk.say()
    for call, request in zip(route.calls(), route.provider.requests, strict=True):
        assert call.keys() >= HASHES | {"latency_ms", "preamble_share"}
        assert call["cache_read_tokens"] == 0
        assert ("time_to_first_token_ms" in call) == request["stream"]
        assert call.get("cache_breakpoints") == ("2,3" if "system" in request else None)
        assert not {"diagnostics", "prompt_cache_options"} & request.keys()
    files = [file for file in route.gateway.data_dir.rglob("*") if file.is_file()]
    kept = b"".join(file.read_bytes() for file in files)
    assert call["system_hash"].encode() in kept
    assert SECRET.encode() not in kept
    assert SECRET not in repr([vars(record) for record in caplog.records])


@pytest.mark.parametrize("way", ["proxy", "client"])
def test_hashing_can_be_switched_off(start_route, way):
    route = start_route(way, hash_prompts=False)
    Conversation(route).say()
    [call] = route.calls()
    assert not call.keys() & (HASHES | {"cache_breakpoints", "preamble_share"})


def test_the_proxys_key_outlives_it_and_differs_by_tenant(provider, clock, tmp_path):
    for tenants in ["acme"], ["acme", "zenith"]:
        gateway = InProcess(tmp_path, clock, proxy=upstreams(provider))
        try:
            for tenant in tenants:
                headers = {"x-bardo-tenant": tenant}
                gateway.http.post("/proxy/anthropic/v1/messages", json=ASK, headers=headers)
            calls = Route(gateway, provider, clock).calls()
        finally:
            gateway.stop()
    first, restarted, other = (call["system_hash"] for call in calls)
    assert first == restarted
    assert set(first.split(":")).isdisjoint(other.split(":"))


def test_the_clients_key_is_a_setting_or_else_a_credential(wire, monkeypatch):
    def key_id(**options):
        [event] = wire(**options)
        assert len(event["message_hashes"]) == 1
        assert not [text for text in (SECRET, "0123456789") if text in json.dumps(event)]
        return event["system_hash"].partition(":")[0]

    def aws(signature):
        return {"authorization": f"AWS4 Credential=AKIA0123456789ABCDEF/x, Signature={signature}"}

    one, other = {"x-api-key": "sk-0123456789-one"}, {"x-api-key": "sk-0123456789-other"}
    same = [
        (key_id(), key_id(headers={"x-api-key": "EMPTY"})),
        (key_id(headers=one), key_id(headers={"Authorization": "Bearer sk-0123456789-one"})),
        (key_id(headers=aws("a" * 64)), key_id(headers=aws("b" * 64))),
        (key_id(key="gateway", headers=one), key_id(key="gateway", headers=other)),
    ]
    given = key_id(hash_key="mine")
    monkeypatch.setenv("BARDO_HASH_KEY", "mine")
    same.append((given, key_id(key="gateway", headers=one)))
    assert all(a == b for a, b in same)
    assert len(set(same)) == len(same)


def test_prompts_that_do_not_fit_the_queue_cost_no_event(wire, monkeypatch):
    monkeypatch.setattr(outbox, "MAX_PROMPT_BYTES", 10)
    events = wire(calls=2)
    assert ["system_hash" in event for event in events] == [False, False]


def test_the_apps_own_hashes_go_in_batches_that_fit_and_stay_out_of_the_spool(replay, tmp_path):
    replay.play(RECEIPT)
    most = InferenceEnd(model="m", message_hashes=["0123456789abcdef"] * 10_000)
    with Client(http_address=replay.url, flush_seconds=60) as client:
        for event in [most] * 7 + [InferenceEnd(model="m", message_hashes=["a"] * 10_001)]:
            client.emit(event)
        assert client.flush()
    batches = [json.loads(seen.body) for seen in replay.requests]
    sizes = [[len(event.get("message_hashes", ())) for event in batch] for batch in batches]
    assert sizes == [[10_000] * 5, [10_000, 10_000, 0]]

    with Client(http_address=f"127.0.0.1:{free_port()}", spool=tmp_path / "spool") as client:
        client.emit(most)
    assert "message_hashes" not in json.loads((tmp_path / "spool").read_text())


def test_the_proxy_holds_a_bounded_number_of_hashes(start_route, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_WAITING_HASHES", 3)
    route, counts = start_route("proxy"), []
    submission = recorder.Submission

    def counted(events, *rest):
        counts.extend(len(event.message_hashes or ()) for event in events)
        return submission(events, *rest)

    monkeypatch.setattr(recorder, "Submission", counted)
    talk = Conversation(route)
    for _ in range(3):
        talk.say()
        assert route.calls()[-1].keys() >= HASHES
    assert counts == [1, 3, 0]


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize(
    ("api", "model", "reason"),
    [
        ("messages", "claude-sonnet-4-5", "messages_changed"),
        ("responses", "gpt-5.6", "input_changed"),
    ],
)
def test_the_proxy_asks_about_each_conversations_last_response(
    start_route, api, model, reason, stream
):
    route = start_route("proxy", cache_diagnostics=True)
    one, other = (Conversation(route, api, name, model=model, stream=stream) for name in "ab")
    for talk in one, other, other, one:
        talk.say()
    one.messages[0]["content"] = "edited"
    one.say()
    asked = [r.get("diagnostics") or r.get("prompt_cache_options") for r in route.provider.requests]
    calls = route.calls()
    first = {"previous_message_id": None} if api == "messages" else None
    assert asked[:2] == [first, first]
    assert [list(one.values()) for one in asked[2:]] == [
        [calls[n]["request_id"]] for n in (1, 0, 3)
    ]
    assert [call.get("provider_cache_miss") for call in calls] == [None] * 4 + [reason]


def test_the_proxy_follows_a_named_thread_within_its_tenant(start_route):
    route = start_route("proxy", cache_diagnostics=True)
    for name, tenant in ("a", "acme"), ("b", "zenith"), ("c", "acme"):
        headers = {"x-bardo-thread": "main", "x-bardo-tenant": tenant}
        Conversation(route, name=name, extra_headers=headers).say()
    asked = [request["diagnostics"]["previous_message_id"] for request in route.provider.requests]
    assert asked == [None, None, "msg_mock1"]


def test_the_proxy_leaves_alone_what_cannot_or_need_not_be_asked(start_gateway, replay):
    gateway = start_gateway(proxy=upstreams(replay, cache_diagnostics=True))

    def sent(path, request, **headers):
        replay.requests.clear()
        reply = gateway.http.post(f"/proxy/openai/v1/{path}", json=request, headers=headers)
        assert reply.status_code == 200
        return [json.loads(seen.body) for seen in replay.requests]

    chained = {"model": "gpt-5.6", "input": "a", "previous_response_id": "resp_1"}
    options = {"ttl": "12h", "comparison_response_id": "resp_1"}
    assert sent("responses", chained | {"prompt_cache_options": {"ttl": "12h"}}) == [
        chained | {"prompt_cache_options": options}
    ]
    own = ASK | {"diagnostics": {"previous_message_id": "msg_1"}}
    for path, request in ("messages", own), ("responses", chained | {"model": "gpt-5.5"}):
        assert sent(path, request) == [request]
    assert sent("messages", ASK, digest="sha-256=x") == [ASK]
    replay.refuses = b"diagnostics"
    assert sent("messages", ASK) == [ASK | {"diagnostics": {"previous_message_id": None}}, ASK]
    with pytest.raises(StartupError, match="cache_diagnostics needs hash_prompts"):
        validate_config({"proxy": upstreams(replay, cache_diagnostics=True, hash_prompts=False)})


def test_the_client_reads_the_diagnostics_that_the_app_asks_for(start_route):
    route = start_route("client")
    talk = Conversation(route, diagnostics={"previous_message_id": None})
    talk.say()
    talk.options |= {"diagnostics": {"previous_message_id": "msg_mock1"}, "stream": True}
    talk.system = "another"
    talk.say()
    assert [call.get("provider_cache_miss") for call in route.calls()] == [None, "system_changed"]


def test_a_posted_response_gives_its_reason_whole_or_streamed(gateway):
    apis = [api for api in APIS if api.name in ("messages", "responses")]
    for number, api in enumerate(apis * 2):
        call = Call(api.name, number, "m", input=9, cache_miss="tools_changed")
        whole = json.dumps(api.whole(call, None))
        body = whole if number < len(apis) else b"".join(api.stream(call, None, {}))
        gateway.http.post("/v1/usage", content=body).raise_for_status()
    assert [call["provider_cache_miss"] for call in wait_for(lambda: stored(gateway))] == [
        "tools_changed"
    ] * 4
