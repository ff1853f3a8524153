"""What real senders were seen to send, each with its right value."""

import gzip
import json
import zlib

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from gateway import InferenceEnd
from gateway.prices.bundled import find_listing
from gateway.receivers.otlp.wire import LOGS, TRACES
from gateway.server.body import zstd
from tests.harness import shared_data
from tests.harness.providers import stored
from tests.receivers.test_otlp import END, USAGE, export, pairs, span
from tests.receivers.test_otlp_reading import MODEL, counts, event_of, read_log

JSON, PROTOBUF = {"content-type": "application/json"}, {"content-type": "application/x-protobuf"}
TRACE = {"resourceSpans": [{"scopeSpans": [{"spans": [span(1, USAGE | MODEL)]}]}]}


def replayed(gateway, clock, name):
    clock.now = 1_798_200_000
    capture = json.loads(shared_data(f"agents/{name}.json").read_text())
    for request in capture["otlp"]:
        assert gateway.http.post(request["path"], json=request["body"]).json() == {}
    return stored(gateway)


@pytest.mark.parametrize(
    ("name", "usd", "thread"),
    [
        ("codex-otlp-priority", 0.110624, "01a2a92a-b2d3-7301-a0f7-b0e2a9f4462b"),
        ("langgraph-otlp-flex", 0.0905329, "t-1"),
        ("mastra-otlp-user", 0.0522642, "th-1"),
    ],
)
def test_a_capture_gives_its_person_session_thread_and_dollars(gateway, clock, name, usd, thread):
    calls = replayed(gateway, clock, name)
    assert sum(call["cost_usd"] for call in calls) == pytest.approx(usd, abs=1e-7)
    assert {call["cost_source"] for call in calls} == {"priced"}
    owners = {(call["user_id"], call["session_id"], call["thread_id"]) for call in calls}
    assert owners == {("ann", thread, thread)}


def test_calls_without_usage_show_in_data_quality_but_codexs_timings_do_not(gateway, clock):
    assert replayed(gateway, clock, "dspy-otlp-no-usage") == []
    (unread,) = gateway.http.get("/v1/analytics/quality").json()["unread"]
    assert (unread["reported_by"], unread["events"]) == ("openinference.instrumentation.dspy", 6)
    completed = {"event.name": "codex.sse_event", "event.kind": "response.completed"}
    assert read_log(completed | {"duration_ms": "3"}).unread == {}
    assert read_log(completed | {"renamed_count": "3"}).unread == {"Codex CLI": 1}


def test_images_are_priced_and_an_unknown_count_makes_a_price_partial(gateway):
    image = {"gen_ai.request.model": "gemini-3-pro-image-preview", "gen_ai.usage.input_tokens": 0}
    image |= {"gen_ai.usage.output_tokens": 1120, "gen_ai.usage.image.output_tokens": 1120}
    export(gateway, span(1, image), span(2, USAGE | MODEL | {"gen_ai.usage.smell.input_tokens": 5}))
    drawn, smelt = sorted(stored(gateway), key=lambda call: call["model"])
    assert drawn["cost_usd"] == 0.1344
    assert (smelt["cost_source"], smelt["unpriced_usage"]) == (
        "partial",
        "gen_ai.usage.smell.input_tokens",
    )


def test_gemini_clis_tool_tokens_error_type_and_main_thread_are_read():
    def event(name, **values):
        values |= {"event.name": f"gemini_cli.{name}", "session.id": "s"}
        return read_log(values).events().to_events()[0]

    main = event("api_response", input_token_count=100, tool_token_count=30, role="main")
    assert (main.input_tokens, main.thread_id) == (130, "s")
    assert event("api_response", input_token_count=1, role="utility_router").thread_id is None
    assert event("api_error", status_code=429, **{"error.type": "Quota"}).error_type == "Quota"


def test_claude_codes_documented_event_gives_its_person_session_and_thread():
    def event(source):
        values = {"event.name": "claude_code.api_request", "input_tokens": 5, "speed": "normal"}
        values |= {"user.id": "device", "session.id": "s", "query_source": source}
        (found,) = read_log(values).events().to_events()
        return found.user_id, found.session_id, found.thread_id, found.service_tier

    assert event("repl_main_thread") == ("device", "s", "s", None)
    assert event("compact") == ("device", "s", None, None)


def test_the_tier_that_answered_wins_over_the_one_asked_for():
    asked = USAGE | {"llm.invocation_parameters": '{"service_tier": "priority"}'}
    assert event_of(asked).service_tier == "priority"
    assert event_of(asked | {"output.value": '{"service_tier":"default"}'}).service_tier is None
    details = {"input": 0, "input_flex": 40, "input_flex_cache_read": 60, "output": 9, "total": 109}
    flex = event_of({"langfuse.observation.usage_details": json.dumps(details)})
    assert (flex.service_tier, counts(flex)[:3]) == ("flex", (100, 9, 60))


def test_openlits_cost_is_not_trusted_for_a_cached_call(gateway):
    body = shared_data("field/openlit-cost.json").read_bytes()
    gateway.http.post("/v1/traces", content=body, headers=JSON)
    assert [call["cost_usd"] for call in stored(gateway)] == [0.01035]


def test_a_body_is_read_in_each_encoding_and_refused_if_it_unpacks_past_the_limit(gateway):
    def post(encoding, body):
        headers = JSON | {"content-encoding": encoding}
        return gateway.http.post("/v1/traces", content=body, headers=headers).status_code

    body = json.dumps(TRACE).encode()
    assert post("zstd", zstd.compress(body[:9]) + zstd.compress(body[9:])) == 200
    assert len(stored(gateway)) == 1
    assert post("GZIP, zstd", zstd.compress(gzip.compress(body))) == 200
    assert post("deflate", zlib.compress(body)) == post("deflate", zlib.compress(body)[2:-4]) == 200
    assert post("zstd", zstd.compress(body)[:-3]) == post("zstd", body) == 400
    assert post("zstd", zstd.compress(bytes(2**24)) * 500) == 413
    assert post("compress", body) == 415


def test_no_otlp_body_is_swallowed(gateway):
    record = {"timeUnixNano": END, "attributes": pairs(USAGE)}
    log = {"resourceLogs": [{"scopeLogs": [{"logRecords": [record]}]}]}
    for path, signal, body in (("/v1/logs", TRACES, TRACE), ("/v1/traces", LOGS, log)):
        encoded = signal.from_json(json.dumps(body).encode()).SerializeToString()
        for reply in (
            gateway.http.post(path, json=body),
            gateway.http.post(path, content=encoded, headers=PROTOBUF),
        ):
            assert (reply.status_code, b"traces go to /v1/traces" in reply.content) == (400, True)
    old = ExportTraceServiceRequest()
    old.resource_spans.add().MergeFromString(b"\xc2\x3e\x00")  # field 1000
    reply = gateway.http.post("/v1/traces", content=old.SerializeToString(), headers=PROTOBUF)
    assert b"is now scope_spans" in reply.content

    library = {"instrumentationLibrary": {"name": "old"}, "spans": [span(1, USAGE)]}
    old = {"resourceSpans": [{"instrumentationLibrarySpans": [library]}]}
    gateway.http.post("/v1/traces", json=old)
    assert [call["reported_by"] for call in stored(gateway)] == ["span:old"]


def test_types_and_layers_are_read_in_other_spellings(gateway):
    types = ("inference_end", "InferenceEnded", "INFERENCE-END", "VaultOpened")
    layers = ("L2", "semantic", "l3_hash", "L9")
    events = [{"type": name} for name in types]
    events += [{"type": "cache_hit", "cache_layer": layer} for layer in layers]
    receipt = gateway.http.post("/v1/events", json=events).json()
    assert (receipt["accepted"], receipt["ignored"]) == (7, 1)
    found = sorted(event["cache_layer"] for event in stored(gateway) if "cache_layer" in event)
    assert found == ["L2_semantic", "L2_semantic", "L3_hash", "L9"]


def test_no_name_cuts_a_line_of_metrics_or_merges_with_another(gateway):
    names = ("m\u2028", "m\\u2028", "m\r", "m\x85", "m\x1c")
    gateway.publish(*(InferenceEnd(model=name, input_tokens=1) for name in names))
    text = gateway.http.get("/metrics").text
    assert text.splitlines() == text.split("\n")[:-1]
    assert len(set(text.splitlines())) == len(text.splitlines())


@pytest.mark.parametrize(
    ("spelling", "model", "provider"),
    [
        ("fireworks_ai", "accounts/fireworks/models/deepseek-v3-0324", "fireworks"),
        ("", "fireworks_ai/accounts/fireworks/models/deepseek-v3-0324", "fireworks"),
        ("text-completion-codestral", "codestral-latest", "mistral"),
        ("bigmodel", "glm-4.7", "zhipuai"),
        ("vertex_ai-language-models", "gemini-2.5-flash", "google"),
        ("cohere_chat", "command-r", "cohere"),
    ],
)
def test_litellms_spellings_of_a_provider_find_its_prices(spelling, model, provider):
    assert find_listing(spelling, model).provider.id == provider
    if spelling:
        assert event_of(USAGE | {"gen_ai.system": spelling}).provider == provider
