"""OTLP received: from real exporters and instrumentations, and as each emitter writes it."""

import gzip
import json
import subprocess
import sys

import pytest
from google.rpc.status_pb2 import Status
from opentelemetry.exporter.otlp.proto.grpc import trace_exporter as over_grpc
from opentelemetry.exporter.otlp.proto.http import trace_exporter as over_http
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor

from tests.harness import NOW, shared_data, wait_for
from tests.harness.otlp_sink import attributes
from tests.harness.recordings import metered, streams

END = int(NOW * 1e9)
IN, OUT = "gen_ai.usage.input_tokens", "gen_ai.usage.output_tokens"
READ = "gen_ai.usage.cache_read.input_tokens"
USAGE = {IN: 100, OUT: 20}


def pairs(values):
    kinds = {str: "stringValue", int: "intValue", float: "doubleValue"}
    return [{"key": key, "value": {kinds[type(v)]: v}} for key, v in values.items()]


def span(number, values, name="call", parent=None, **more):
    return {
        "traceId": "ab" * 16,
        "spanId": f"{number:016x}",
        "parentSpanId": f"{parent:016x}" if parent else "",
        "name": name,
        "startTimeUnixNano": str(END - 10**9),
        "endTimeUnixNano": END - (parent or 0),
        "attributes": pairs(values),
        "newField": 1,
        **more,
    }


def export(gateway, *spans, scope="app", resource=None):
    scoped = {"scope": {"name": scope}, "spans": spans}
    whole = {"resource": {"attributes": pairs(resource or {})}, "scopeSpans": [scoped]}
    return (
        gateway.http.post("/v1/traces", json={"resourceSpans": [whole]}).raise_for_status().json()
    )


def totals(gateway):
    report = gateway.all_spend()
    names = ("requests", "input_tokens", "output_tokens", "cache_read_tokens")
    return tuple(report[f"total_{name}"] for name in names)


def vercel(step):
    usage = {"inputTokens": 100, "outputTokens": 20, "cachedInputTokens": 60}
    return {"ai.operationId": step, **{f"ai.usage.{name}": n for name, n in usage.items()}}


def openinference(kind):
    usage = {"prompt": 100, "completion": 20, "prompt_details.cache_read": 60}
    return {
        "openinference.span.kind": kind,
        **{f"llm.token_count.{k}": n for k, n in usage.items()},
    }


CALL = USAGE | {READ: 60}
AGENT = {"gen_ai.operation.name": "invoke_agent"}
EMITTERS = {
    "conventions": ("app", [CALL, CALL | AGENT]),
    "older conventions": (
        "app",
        [{"gen_ai.usage.prompt_tokens": "100", "gen_ai.usage.completion_tokens": 20.0, READ: 60}],
    ),
    "openllmetry bedrock": (
        "opentelemetry.instrumentation.bedrock",
        [{IN: 40, OUT: 20, "gen_ai.usage.cache_read_input_tokens": 60}],
    ),
    "openllmetry gemini": (
        "opentelemetry.instrumentation.google_generativeai",
        [CALL | {OUT: 5, "llm.usage.total_tokens": 120}],
    ),
    "openlit anthropic": ("openlit.instrumentation.anthropic", [CALL | {IN: 40}]),
    "openinference": ("app", [openinference("LLM"), openinference("CHAIN")]),
    "vercel": ("ai", [vercel("ai.streamText.doStream"), vercel("ai.streamText")]),
    "logfire claude agent": (
        "logfire.claude_agent_sdk",
        [CALL | AGENT, {"gen_ai.operation.name": "chat", IN: 1}],
    ),
    "claude code's span": ("com.anthropic.claude_code.tracing", [CALL]),
}


@pytest.mark.parametrize("emitter", EMITTERS)
@pytest.mark.slow
def test_each_emitters_call_counts_once_even_when_sent_twice(gateway, emitter):
    scope, spans = EMITTERS[emitter]
    for _ in range(2):
        assert export(gateway, *(span(n, v) for n, v in enumerate(spans, 1)), scope=scope) == {}
    assert totals(gateway) == ((0, 0, 0, 0) if "code" in emitter else (1, 100, 20, 60))


def test_an_unnamed_parent_that_adds_up_its_children_does_not_count(gateway):
    export(gateway, span(1, USAGE, parent=9))
    export(gateway, span(2, USAGE, parent=9), span(9, {IN: 200, OUT: 40}))
    assert totals(gateway) == (2, 200, 40, 0)


@pytest.mark.parametrize("name", ["gen_ai.usage.cost", "operation.cost", "gen_ai.cost.total_cost"])
def test_an_emitters_cost_wins(gateway, name):
    export(gateway, span(1, USAGE | {name: 0.5, "gen_ai.request.model": "gpt-5"}))
    assert gateway.spend()["total_spend_usdc"] == 0.5


def test_only_uncached_tokens_pay_the_plain_rate(start_gateway):
    gateway = start_gateway(
        prices={"m": {"input": 1, "output": 0, "cache_read": 0, "cache_write": 0}}
    )
    cached = {READ: 128_955, "gen_ai.usage.cache_creation.input_tokens": 1253}
    export(gateway, span(1, {IN: 130_213, "gen_ai.request.model": "m", **cached}))
    assert gateway.spend()["total_spend_usdc"] == 5e-6


def test_the_spans_tenant_beats_the_resources_and_a_bad_span_is_a_partial_success(gateway):
    spans = span(1, USAGE | {"bardo.tenant_id": "own"}), span(2, USAGE), span(3, {IN: -1})
    reply = export(gateway, *spans, span(4, {}), resource={"bardo.tenant_id": "shared"})
    assert reply["partialSuccess"]["rejectedSpans"] == "1"
    assert {g["key"] for g in gateway.spend(group_by="tenant")["groups"]} == {"own", "shared"}
    assert gateway.metric("bardo_gateway_events_total", source="otlp", outcome="ignored") == 1


def test_claude_codes_log_events_count_and_its_email_is_not_kept(gateway):
    usage = {
        "input_tokens": "40",
        "output_tokens": "20",
        "cache_read_tokens": 60,
        "cost_usd": "0.5",
    }
    records = [
        {
            "timeUnixNano": END,
            "body": {"stringValue": f"claude_code.{name}"},
            "attributes": pairs({"event.name": name, "user.email": "a@b.example", **values}),
        }
        for name, values in {"api_request": usage, "api_error": {}, "user_prompt": {}}.items()
    ]
    for _ in range(2):
        logs = {"resourceLogs": [{"scopeLogs": [{"logRecords": records}]}]}
        gateway.http.post("/v1/logs", json=logs).raise_for_status()
    assert (totals(gateway), gateway.spend()["total_spend_usdc"]) == ((1, 100, 20, 60), 0.5)
    assert gateway.metric("bardo_inference_requests_total", status="error") == 1
    assert not any(b"a@b.example" in f.read_bytes() for f in gateway.data_dir.rglob("*.log"))


@pytest.mark.parametrize(
    ("name", "signal"),
    [("trace", "traces"), ("logs", "logs"), ("events", "logs"), ("metrics", "metrics")],
)
def test_the_protocols_own_examples_succeed_and_are_counted(gateway, name, signal):
    body = gzip.compress(shared_data(f"opentelemetry-proto/{name}.json").read_bytes())
    headers = {"content-type": "application/json", "content-encoding": "gzip"}
    reply = gateway.http.post(f"/v1/{signal}", content=body, headers=headers)
    assert (reply.status_code, reply.json()) == (200, {})
    assert gateway.metric("bardo_gateway_events_total", source="otlp", outcome="ignored") >= 1


def test_an_empty_request_succeeds_and_an_error_is_a_status_in_the_requests_encoding(gateway):
    headers = {"content-type": "application/x-protobuf"}
    assert gateway.http.post("/v1/traces", content=b"", headers=headers).status_code == 200
    reply = gateway.http.post("/v1/traces", content=b"\xff", headers=headers)
    assert (reply.status_code, Status.FromString(reply.content).code) == (400, 3)
    assert gateway.http.post("/v1/traces", json=[]).json()["code"] == 3


@pytest.mark.parametrize("protocol", ["grpc", "http"])
def test_the_sdks_exporters_deliver(gateway, protocol, monkeypatch):
    monkeypatch.setenv("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip")
    exporter = (
        over_grpc.OTLPSpanExporter(f"http://{gateway.grpc_address}")
        if protocol == "grpc"
        else over_http.OTLPSpanExporter(f"{gateway.url}/v1/traces")
    )
    provider = TracerProvider(resource=Resource({"service.name": "shop"}))
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    provider.get_tracer("app").start_span("chat", attributes=CALL, start_time=END - 1).end(END)
    provider.shutdown()
    assert totals(gateway) == (1, 100, 20, 60)
    assert gateway.spend(group_by="golem")["groups"][0]["key"] == "shop"


INSTRUMENTED = """
import importlib, sys, openai
from opentelemetry.exporter.otlp.proto.grpc.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

module, gateway, upstream = sys.argv[1:]
provider = TracerProvider()
provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter(gateway)))
importlib.import_module(module).OpenAIInstrumentor().instrument(tracer_provider=provider)
chat = openai.OpenAI(base_url=upstream, api_key="none").chat.completions
list(chat.create(model="gpt-4o", messages=[{"role": "user", "content": "hi"}], stream=True))
provider.shutdown()
"""


@pytest.mark.parametrize(
    "module", ["opentelemetry.instrumentation.genai.openai", "openinference.instrumentation.openai"]
)
def test_a_real_instrumentation_of_the_real_client_is_metered(start_process, replay, module):
    gateway = start_process()
    recording = next(r for r in streams() if "openai-chat" in r.name and "gpt-4o" in r.model)
    replay.play_recording(recording)
    arguments = [module, f"http://{gateway.grpc_address}", replay.url]
    subprocess.run([sys.executable, "-c", INSTRUMENTED, *arguments], check=True, timeout=120)
    (call,) = metered(recording.body)
    assert totals(gateway)[:3] == (1, call.input_tokens, call.output_tokens)
    assert gateway.all_spend()["total_spend_usdc"] > 0


@pytest.mark.parametrize("protocol", ["grpc", "http/protobuf"])
def test_forwarding_passes_spans_on_without_their_prompts(start_gateway, otlp_sink, protocol):
    url = otlp_sink.grpc_url if protocol == "grpc" else otlp_sink.http_url
    gateway = start_gateway(forward=True, otlp_endpoint=url, otlp_protocol=protocol)
    export(gateway, span(1, USAGE | {"gen_ai.input.messages": json.dumps("secret")}), span(2, {}))
    wait_for(otlp_sink.spans)
    gateway.stop()
    assert [attributes(found) for found in otlp_sink.spans()] == [USAGE, {}]
