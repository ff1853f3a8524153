"""The rules that turn one span or log record into an event, each on the smallest input."""

import json
import logging

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from gateway.events import InferenceError
from gateway.metrics.catalogue import BY_SCOPE
from gateway.prices.bundled import find_listing
from gateway.receivers.otlp.attributes import gen_ai_vocabulary
from gateway.receivers.otlp.calls import calls_in_logs, calls_in_spans
from gateway.receivers.otlp.emitters import EMITTERS
from gateway.receivers.otlp.wire import LOGS, TRACES, with_encoded_attributes
from tests.receivers.test_otlp import END, IN, OUT, READ, USAGE, export, pairs, span, totals

WRITE, REASONING = "gen_ai.usage.cache_write.input_tokens", "gen_ai.usage.reasoning_tokens"
TOTAL, OPERATION = "gen_ai.usage.total_tokens", "gen_ai.operation.name"
MODEL = {"gen_ai.request.model": "gpt-5-mini"}
FAILED = {"status": {"code": 2}}
UNREAD = "bardo_gateway_otlp_unread_calls_total"


def read(values, scope="app", **more):
    scoped = {"scope": {"name": scope}, "spans": [span(1, values, **more)]}
    request = TRACES.from_json(json.dumps({"resourceSpans": [{"scopeSpans": [scoped]}]}).encode())
    return calls_in_spans(with_encoded_attributes(request.SerializeToString()), gen_ai_vocabulary())


def event_of(values, scope="app", **more):
    (event,) = read(values, scope, **more).events().to_events()
    return event


def read_log(values, scope="", **more):
    record = {"timeUnixNano": END, "attributes": pairs(values), **more}
    scoped = {"scope": {"name": scope}, "logRecords": [record]}
    body = json.dumps({"resourceLogs": [{"scopeLogs": [scoped]}]}).encode()
    return calls_in_logs(LOGS.from_json(body), gen_ai_vocabulary())


def counts(event):
    """Input, output, cache reads, cache writes and one-hour writes, as the ledger will have them."""
    reads, writes = event.cache_read_tokens or 0, event.cache_write_tokens or 0
    inputs = event.input_tokens + (reads + writes if event.input_excludes_cache else 0)
    return inputs, event.output_tokens, reads, writes, event.cache_write_1h_tokens or 0


@pytest.mark.parametrize(
    ("values", "right"),
    [
        pytest.param({REASONING: 70}, (100, 90), id="reasoning above the output"),
        pytest.param({REASONING: 5, TOTAL: 125}, (100, 25), id="reasoning only in the total"),
        pytest.param({REASONING: 5, TOTAL: 120}, (100, 20), id="reasoning inside the output"),
        pytest.param({TOTAL: 125, "gen_ai.system": "gemini"}, (100, 25), id="unlisted thoughts"),
        pytest.param({READ: 60, WRITE: 50}, (210, 20), id="cache above the input"),
        pytest.param({READ: 60, TOTAL: 180}, (160, 20), id="cache only in the total"),
        pytest.param({READ: 60, WRITE: 40, TOTAL: 120}, (100, 20), id="cache inside the input"),
    ],
)
def test_the_counts_show_what_an_unknown_emitter_left_out(values, right):
    assert counts(event_of(USAGE | values))[:2] == right


def test_the_table_decides_where_the_counts_cannot():
    event = event_of(USAGE | {REASONING: 5}, "openlit.instrumentation.google_ai_studio")
    assert event.output_tokens == 25


ANTHROPIC = {
    "input_tokens": 10,
    "output_tokens": 20,
    "cache_read_input_tokens": 60,
    "cache_creation_input_tokens": 30,
    "cache_creation": {"ephemeral_1h_input_tokens": 5},
    "speed": None,
}
USAGE_STRINGS = {
    "logfire": {"gen_ai.usage.raw": json.dumps(ANTHROPIC)},
    "litellm": {"metadata.usage_object": repr(ANTHROPIC)},
    "vercel 5": {
        IN: 10,
        "ai.response.providerMetadata": json.dumps({"anthropic": {"usage": ANTHROPIC}}),
    },
    "vercel 5, with the usage of a stream's start": {
        OUT: 20,
        "ai.response.providerMetadata": json.dumps(
            {"anthropic": {"usage": ANTHROPIC | {"output_tokens": 1}}}
        ),
    },
    "langsmith": {
        "langsmith.metadata.usage_metadata": """{"input_tokens": 100, "output_tokens": 20,
        "input_token_details": {"cache_read": 60, "cache_creation": 0,
        "ephemeral_5m_input_tokens": 25, "ephemeral_1h_input_tokens": 5}}"""
    },
    "langfuse": {
        "langfuse.observation.usage_details": """{"input": 10, "output": 12, "total": 120,
        "output_reasoning": 8, "input_cache_read": 60, "input_cache_creation": 30,
        "input_ephemeral_1h_input_tokens": 5}"""
    },
    "langfuse, with anthropic's names": {
        "langfuse.observation.usage_details": """{"input": 10, "output": 20,
        "cache_read_input_tokens": 60, "cache_creation_input_tokens": 30,
        "cache_creation_ephemeral_1h_input_tokens": 5}"""
    },
}


@pytest.mark.parametrize("emitter", USAGE_STRINGS)
def test_usage_inside_a_string_is_read(emitter):
    assert counts(event_of(USAGE_STRINGS[emitter])) == (100, 20, 60, 30, 5)


@pytest.mark.parametrize(
    "text",
    ["", "{", "[]", "{'a': b}", '{"input": "x"}', "[" * 60_000, '{"input": 1}' + " " * 70_000, 7],
    ids=lambda text: str(text)[:14],
)
def test_a_usage_string_that_cannot_be_read_is_counted_as_unread(text):
    names = {name for values in USAGE_STRINGS.values() for name in values} - {IN, OUT}
    found = read(MODEL | dict.fromkeys(names, text))
    assert (found.events().to_events(), found.unread) == ([], {"app": 1})


def test_one_hour_writes_and_openrouters_names_are_read():
    values = {
        "gen_ai.usage.input_tokens.cached": 60,
        "gen_ai.usage.input_tokens.cache_write": 30,
        "anthropic.usage.cache_creation.ephemeral_1h_input_tokens": 5,
        "gen_ai.usage.total_cost": 0.5,
    }
    event = event_of(USAGE | values)
    assert (counts(event), event.cost_usd) == ((100, 20, 60, 30, 5), 0.5)


def test_a_zero_cost_is_left_out_unless_it_is_stated_for_the_gateway():
    assert event_of(USAGE | {"gen_ai.usage.cost": 0}).cost_usd is None
    assert event_of(USAGE | {"bardo.cost_usd": 0}).cost_usd == 0


@pytest.mark.parametrize(
    ("values", "more"),
    [
        ({OPERATION: "acompletion"}, FAILED),
        (MODEL, FAILED),
        ({}, FAILED | {"name": "chat claude-haiku-4-5"}),
        (MODEL | {"error.type": "Timeout", IN: 0, OUT: 0}, {}),
        (MODEL, {"status": {"code": 1}, "events": [{"name": "exception"}]}),
    ],
)
def test_a_failed_call_is_an_error(values, more):
    assert isinstance(event_of(values, **more), InferenceError)


@pytest.mark.parametrize(
    "values",
    [
        {"error.type": "500"},
        MODEL | {OPERATION: "invoke_agent"},
        MODEL | {OPERATION: "chat", "openinference.span.kind": "CHAIN"},
        MODEL | {"ai.operationId": "ai.generateText"},
    ],
)
def test_a_failed_span_that_is_no_call_is_ignored(values):
    found = read(values, name="chat request", **FAILED)
    assert (found.events().to_events(), found.unread) == ([], {})


@pytest.mark.parametrize(
    ("sent", "stored"),
    [
        *((name, "google") for name in "gemini gcp.gemini gcp.gen_ai google vertex_ai".split()),
        ("google.generative-ai", "google"),
        ('"google_genai"', "google"),
        ("openai.chat", "openai"),
        ("OpenAI", "openai"),
        ("strands-agents", "openai"),
        ("aws.bedrock", "aws"),
        ("llm.example", "llm.example"),
    ],
)
def test_each_provider_has_one_name(sent, stored):
    assert event_of(USAGE | MODEL | {"gen_ai.system": sent}).provider == stored


def test_langfuses_span_name_gives_the_provider():
    assert event_of(USAGE, name="OpenAI-embedding").provider == "openai"


def test_the_price_list_knows_every_provider_in_the_table():
    models = {
        "google": "gemini-2.5-flash",
        "aws": "amazon.nova-pro-v1:0",
        "azure": "gpt-4o",
        "mistral": "mistral-large-latest",
        "x-ai": "grok-3",
        "together": "mistralai/mixtral-8x7b-instruct-v0.1",
        "fireworks": "accounts/fireworks/models/llama-v3p1-8b-instruct",
    }
    for provider in {name for emitter in EMITTERS for name in emitter.providers if name}:
        assert find_listing(provider, models[provider]).provider.id == provider


UUID_ID = "chatcmpl-263fabee-4811-4e11-adb1-a4c4cf1446e1"
WRAPPED_ID = (
    "resp_bGl0ZWxsbTpjdXN0b21fbGxtX3Byb3ZpZGVyOm9wZW5haTttb2RlbF9pZDpOb25lO3Jlc3BvbnNlX2lkOnJlc3Bf"
    "Nw=="
)


@pytest.mark.parametrize(
    ("scope", "values", "right"),
    [
        ("app", {"gen_ai.response.id": UUID_ID}, UUID_ID),
        ("litellm", {"gen_ai.response.id": UUID_ID}, None),
        ("litellm", {"gen_ai.response.id": WRAPPED_ID}, "resp_7"),
        ("ai", {"ai.response.id": "aitxt-kYG5"}, None),
        ("vllm", {"gen_ai.request.id": "chatcmpl-1"}, "chatcmpl-1"),
        ("app", {"output.value": '{"id":"msg_1","content":[]}'}, "msg_1"),
        ("app", {"output.value": '{"id":"order-1"}'}, None),
        ("app", {"gen_ai.response.id": "x" * 300}, None),
    ],
)
def test_the_response_id_is_the_providers_own(scope, values, right):
    assert event_of(USAGE | values, scope).response_id == right


def test_an_event_names_its_reporter_and_its_parent():
    event = event_of(USAGE, "é" * 300, parent=9)
    assert (event.reported_by, event.parent_span_id) == ("span:" + "é" * 125, f"{9:016x}")
    assert event_of(USAGE).parent_span_id is None


def test_codexs_completed_response_is_a_call_and_its_other_stream_events_are_not():
    named = {"event.name": "codex.sse_event", "model": "gpt-5-mini"}
    usage = {"input_token_count": "100", "output_token_count": "20", "cached_token_count": 60}
    completed = named | usage | {"event.kind": "response.completed"}
    (event,) = read_log(completed, eventName="event otel/src/events.rs:1").events().to_events()
    assert (counts(event), event.reported_by) == ((100, 20, 60, 0, 0), "log:Codex CLI")
    found = read_log(named | {"event.kind": "response.created"})
    assert (found.events().to_events(), found.unread) == ([], {})


def test_gemini_clis_output_gains_its_thoughts_and_its_error_counts():
    usage = {"input_token_count": 100, "output_token_count": 15, "thoughts_token_count": 5}
    (event,) = (
        read_log(usage | {"event.name": "gemini_cli.api_response", "status_code": 200})
        .events()
        .to_events()
    )
    assert counts(event)[:2] == (100, 20)
    (error,) = (
        read_log({"event.name": "gemini_cli.api_error", "status_code": 429}).events().to_events()
    )
    assert error.error_type == "429"


def test_a_genai_log_event_without_usage_is_unread_unless_it_failed():
    details = {"eventName": "gen_ai.client.inference.operation.details"}
    assert read_log(MODEL, "app", **details).unread == {"app": 1}
    (error,) = read_log(MODEL | {"error.type": "400"}, "app", **details).events().to_events()
    assert (error.error_type, error.reported_by) == ("400", "log:app")


def test_a_call_without_usage_is_not_stored_but_counted_and_logged_once(gateway, caplog):
    caplog.set_level(logging.INFO)
    for number in (1, 2):
        export(gateway, span(number, MODEL | {OPERATION: "chat"}), span(9, {}), scope="new")
    assert totals(gateway) == (0, 0, 0, 0)
    assert gateway.metric(UNREAD, scope="new") == 2
    assert [r.fields for r in caplog.records if "no usage" in r.message] == [{"scope": "new"}]


def test_unread_scopes_are_capped(gateway, caplog):
    caplog.set_level(logging.INFO)
    scopes = [{"scope": {"name": f"s{n}"}, "spans": [span(1, MODEL)]} for n in range(150)]
    gateway.http.post("/v1/traces", json={"resourceSpans": [{"scopeSpans": scopes}]})
    assert gateway.metric(UNREAD) == 150
    assert gateway.metric(UNREAD, scope="other") >= 150 - BY_SCOPE.cap
    assert sum("no usage" in record.message for record in caplog.records) == BY_SCOPE.cap


def test_a_damaged_attribute_is_a_bad_request(gateway):
    request = ExportTraceServiceRequest()
    request.resource_spans.add().scope_spans.add().spans.add().attributes.add(key="abcd")
    body = request.SerializeToString().replace(b"\x04abcd", b"\x7fabcd")
    headers = {"content-type": "application/x-protobuf"}
    assert gateway.http.post("/v1/traces", content=body, headers=headers).status_code == 400


@pytest.mark.parametrize(
    ("parameters", "model"), [('{"model": "gpt-5"}', "gpt-5"), ('{"mod', None)]
)
def test_a_failed_openinference_call_has_its_model_only_in_its_parameters(parameters, model):
    values = {"openinference.span.kind": "LLM", "llm.invocation_parameters": parameters}
    assert event_of(values, status={"code": 2}).model == model


def test_vertex_is_google_with_rates_of_its_own(gateway, clock):
    clock.now = 1_797_681_600  # 2026-12-19
    call = {IN: 10_000, OUT: 1000, "gen_ai.request.model": "gemini-2.5-pro"}
    values = call | {"gen_ai.provider.name": "gcp.vertex_ai"}
    export(gateway, span(1, values, startTimeUnixNano=0, endTimeUnixNano=0))
    (row,) = gateway.spend()["by_model"]
    assert (row["provider"], row["cost_usdc"]) == ("google", 0.0225)
