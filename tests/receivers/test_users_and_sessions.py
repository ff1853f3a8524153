"""`user_id` and `session_id`, through each way in."""

import json
import logging
from uuid import UUID

import httpx
import pytest

from gateway import InferenceEnd
from gateway.client import Client, attribution, instrument
from gateway.receivers.otlp.emitters import EMITTERS
from gateway.usage.identity import end_user
from tests.harness import shared_data, wait_for
from tests.harness.gateways import run_cli
from tests.harness.providers import CHAT, create, sdk, stored
from tests.receivers.test_otlp import END, USAGE, export, pairs, span

ADDRESS = "ada@mail.example"
PERSONAL = ("user_id", "session_id", "thread_id")
NO_ID = json.dumps(json.loads(CHAT) | {"id": None}).encode()  # so that no two calls are merged
SPELLINGS = [
    ("bardo.user_id", "bardo.session_id"),
    ("user.id", "session.id"),
    ("enduser.id", "gen_ai.conversation.id"),
    ("langfuse.user.id", "langfuse.session.id"),
    ("langsmith.metadata.user_id", "langsmith.metadata.thread_id"),
    ("traceloop.association.properties.user_id", "traceloop.association.properties.session_id"),
    ("ai.telemetry.metadata.userId", "ai.telemetry.metadata.sessionId"),
    ("metadata.user_api_key_end_user_id", "gcp.vertex.agent.session_id"),
]


def who(gateway):
    calls = [event for event in stored(gateway) if event["type"] != "InferenceStart"]
    return sorted((call.get("user_id", ""), call.get("session_id", "")) for call in calls)


def post_log(gateway, values, resource=None):
    record = {"timeUnixNano": END, "attributes": pairs(values)}
    logs = {
        "resource": {"attributes": pairs(resource or {})},
        "scopeLogs": [{"logRecords": [record]}],
    }
    gateway.http.post("/v1/logs", json={"resourceLogs": [logs]}).raise_for_status()


def test_spans_name_them_in_each_emitters_words(gateway):
    for n, (user, session) in enumerate(SPELLINGS):
        export(gateway, span(n + 1, USAGE | {user: f"u{n}", session: f"s{n}"}))
    assert who(gateway) == [(f"u{n}", f"s{n}") for n in range(len(SPELLINGS))]


def test_the_gateways_attribute_beats_the_conventions_which_beat_the_resource(gateway):
    spans = (
        span(1, USAGE | {"user.id": "other", "bardo.user_id": "own"}),
        span(2, {"gen_ai.request.model": "m", "error.type": "500", "user.id": 7}),
        span(3, USAGE | {"user.id": ""}),
    )
    export(gateway, *spans, resource={"enduser.id": "shared", "session.id": "s"})
    assert who(gateway) == [("7", "s"), ("own", "s"), ("shared", "s")]


def test_a_real_agents_spans_name_its_sessions(gateway, clock):
    clock.now = 1_800_000_000  # after the recording was made
    recorded = json.loads(shared_data("emitters/google-adk-openinference.json").read_text())
    for request in recorded if isinstance(recorded, list) else [recorded]:
        gateway.http.post("/v1/traces", json=request).raise_for_status()
    assert ("", "46353e53-9434-4f54-98f0-dca4a20c3e7c") in who(
        gateway
    )  # only parents have the user


def test_two_reports_of_one_call_pool_what_they_name(gateway):
    export(gateway, span(2, USAGE | {"session.id": "s"}, parent=1), scope="sdk")
    export(gateway, span(1, USAGE | {"user.id": "u"}), scope="framework")
    assert who(gateway) == [("u", "s")]


def test_log_events_name_them(gateway):
    claude = {"event.name": "claude_code.api_request", "input_tokens": 1, "user.id": "device"}
    post_log(gateway, claude | {"user.account_uuid": "account", "session.id": "s1"})
    post_log(gateway, claude | {"session.id": "s2"}, resource={"bardo.user_id": "chosen"})
    codex = {"event.name": "codex.sse_event", "event.kind": "response.completed"}
    ids = {"user.account_id": "codex", "conversation.id": "s3"}
    post_log(gateway, codex | ids | {"input_token_count": 50})
    details = {"event.name": "gen_ai.client.inference.operation.details"}
    post_log(gateway, details | USAGE | {"user.id": "u", "gen_ai.conversation.id": "s4"})
    assert who(gateway) == [("account", "s1"), ("chosen", "s2"), ("codex", "s3"), ("u", "s4")]


@pytest.mark.parametrize("forward", [True, False], ids=["forwarded", "exported"])
def test_an_address_reaches_no_span_and_no_log(start_gateway, otlp_sink, caplog, forward):
    caplog.set_level(logging.DEBUG, "gateway")
    target = {"otlp_endpoint": otlp_sink.http_url, "otlp_protocol": "http/protobuf"}
    gateway = start_gateway(forward=forward, **target)
    tables = [e.attributes for e in EMITTERS]
    tables += [e.log_events.attributes for e in EMITTERS if e.log_events]
    keys = " ".join(t.get(name, "") for t in tables for name in PERSONAL).split()
    values = dict.fromkeys([*keys, "metadata.user_api_key_user_email"], ADDRESS)
    values["llm.invocation_parameters"] = json.dumps({"user": ADDRESS})
    spans = span(1, USAGE | values), span(2, USAGE | {"user.id": "plain-id"})
    export(gateway, *spans, resource=values)
    if not forward:
        gateway.publish(InferenceEnd(model="m", user_id=ADDRESS, session_id=ADDRESS))
    assert who(gateway)[0][0].startswith("email:")
    assert ADDRESS not in str(stored(gateway))
    gateway.stop()
    sent = str(wait_for(otlp_sink.spans))
    assert ADDRESS not in sent + caplog.text
    assert ("plain-id" in sent) == forward


def test_the_usage_route_takes_either_name(gateway):
    body = {"model": "m", "usage": {"input_tokens": 9, "output_tokens": 4}}
    for query in {"user_id": "a", "session_id": "b"}, {"user": "c", "session": "d"}:
        gateway.http.post("/v1/usage", params=query, json=body).raise_for_status()
    assert who(gateway) == [("a", "b"), ("c", "d")]


@pytest.mark.parametrize(
    ("body", "user"),
    [
        (b'{"user": "a", "safety_identifier": "b"}', "a"),
        (b'{"user": "", "safety_identifier": "b", "metadata": null}', "b"),
        (b'{"metadata": {"other": [1], "user_id": "c"}}', "c"),
        (b'{"user": 42}', "42"),
        (b'{"user": "a", "metadata": [], "safety_identifier": 1e999}', "a"),
        (b'{"messages": [{"role": "user", "user": "nested"}]}', None),
        (b'{"user": {"id": 1}}', None),
        (b'{"user": "\\ud800"}', None),
        pytest.param(b'{"a": ' + b"[" * 100_000, None, id="deep"),
        (b"--form", None),
    ],
)
def test_a_requests_own_user_field_is_found(body, user):
    assert end_user(body) == user


def test_the_proxys_headers_beat_the_requests_field(start_gateway, replay):
    gateway = start_gateway(proxy={"upstreams": {"openai": {"url": replay.url}}})
    replay.play(NO_ID)
    client = sdk(f"{gateway.url}/proxy/openai")
    create(client, user="body")
    create(client, user="body", extra_headers={"x-bardo-user": "header", "x-bardo-session": "s"})
    replay.play(b"{}", status=400)
    body = {"model": "m", "metadata": {"user_id": "failed"}}
    httpx.post(f"{gateway.url}/proxy/openai/v1/messages", json=body)
    wait_for(lambda: len(stored(gateway)) == 3)
    assert who(gateway) == [("body", ""), ("failed", ""), ("header", "s")]


def test_attribution_beats_the_requests_field(gateway, replay):
    replay.play(NO_ID)
    with Client(gateway.grpc_address, clock=gateway.clock) as client, instrument(client):
        create(sdk(replay.url), user="body")
        with attribution(user_id=7, session_id=UUID(int=1)):
            create(sdk(replay.url), user="body")
            client.emit(InferenceEnd(model="m", session_id="own"))
        with client.call("gpt-5", user_id="call"):
            create(sdk(replay.url), user="body")
        assert client.flush()
    assert who(gateway) == [("7", str(UUID(int=1))), ("7", "own"), ("body", ""), ("call", "")]


def test_files_name_them_in_each_tools_columns(gateway, tmp_path):
    at = "2026-06-15T10:00:00Z"
    call = {"model": "gpt-5", "prompt_tokens": 5}
    rows = {
        "helicone": call
        | {"request_id": "h", "request_created_at": at, "request_user_id": "helicone"}
        | {"request_properties": {"Helicone-Session-Id": "s"}},
        "langfuse": {"id": "f", "type": "GENERATION", "start_time": at, "model": "gpt-5"}
        | {"usage_details": {"input": 6}, "user_id": "langfuse", "session_id": "s"},
        "litellm": call
        | {"request_id": "l", "call_type": "completion", "spend": 1, "startTime": at}
        | {"user": "key-owner", "end_user": "litellm", "session_id": "s"},
        "plain": call | {"timestamp": at, "end_user": "plain", "conversation_id": "s"},
    }
    files = [tmp_path / f"{name}.jsonl" for name in rows]
    for file, row in zip(files, rows.values(), strict=True):
        file.write_text(json.dumps(row) + "\n")
    result = run_cli("send", *files, "--grpc", gateway.grpc_address)
    assert who(gateway) == [(name, "s") for name in rows], result
