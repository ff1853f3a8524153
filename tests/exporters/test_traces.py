"""Spans, as a real OTLP receiver gets them."""

import subprocess
from importlib.util import find_spec
from pathlib import Path

import pytest

from gateway import CacheHit, InferenceEnd, InferenceError, InferenceStart, ProviderFallback
from gateway.exporters.otlp.traces import TraceExporter
from tests.harness import NOW, free_port, wait_for
from tests.harness.gateways import samples
from tests.harness.otlp_sink import attributes

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"


def millis(span):
    return (span.end_time_unix_nano - span.start_time_unix_nano) / 1e6


def test_a_call_becomes_a_span_with_its_layers_provider_and_fallback(otlp_sink, start_gateway):
    gateway = start_gateway(otlp_endpoint=otlp_sink.grpc_url)
    gateway.publish(
        InferenceStart(request_id="r"), ProviderFallback(request_id="r", failed_provider="a")
    )
    end = InferenceEnd(
        event_id="e",
        request_id="r",
        traceparent=f"00-{TRACE}-{PARENT}-01",
        model="m",
        provider="b",
        input_tokens=9,
        latency_ms=1000,
        pipeline_ms=6,
        l1_ms=2,
        l2_ms=5,
        l5_ms=94,
    )
    gateway.publish(end, end)
    gateway.stop()
    spans = {span.name: span for span in otlp_sink.spans()}
    assert len(otlp_sink.spans()) == 5
    request = spans.pop("inference.request")
    assert (request.trace_id.hex(), request.parent_span_id.hex()) == (TRACE, PARENT)
    assert (request.end_time_unix_nano, millis(request)) == (NOW * 1e9, 1000)
    expected = {
        "gen_ai.request.model": "m",
        "gen_ai.provider.name": "b",
        "gen_ai.usage.input_tokens": 9,
    }
    assert expected.items() <= attributes(request).items()
    assert [attributes(event)["bardo.failed_provider"] for event in request.events] == ["a"]
    durations = {"pipeline.l1": 2, "pipeline.l2": 5, "pipeline.l5": 94, "inference.provider": 900}
    assert {name: millis(span) for name, span in spans.items()} == durations
    for child in spans.values():
        assert child.parent_span_id == request.span_id
        assert request.start_time_unix_nano <= child.start_time_unix_nano
        assert child.end_time_unix_nano <= request.end_time_unix_nano


def test_hits_errors_and_lone_fallbacks_are_traced_too(otlp_sink, start_gateway):
    gateway = start_gateway(otlp_endpoint=otlp_sink.http_url, otlp_protocol="http/protobuf")
    gateway.publish(
        CacheHit(l3_ms=0.1, traceparent="nonsense"),
        InferenceError(error_type="timeout"),
        ProviderFallback(request_id="never ends"),
        InferenceEnd(timestamp=-5),
    )
    gateway.stop()
    assert [(span.name, span.status.message) for span in otlp_sink.spans()] == [
        ("pipeline.l3", ""),
        ("inference.request", ""),
        ("inference.provider", "timeout"),
        ("inference.request", "timeout"),
        ("inference.fallback", ""),
    ]


def test_sampling_follows_the_parent_else_the_ratio(otlp_sink, start_gateway):
    gateway = start_gateway(otlp_endpoint=otlp_sink.grpc_url, traces={"sample_ratio": 0})
    parents = {
        "sampled": f"00-{TRACE}-{PARENT}-01",
        "unsampled": f"00-{TRACE}-{PARENT}-00",
        "none": None,
    }
    gateway.publish(*(CacheHit(model=name, traceparent=parent) for name, parent in parents.items()))
    gateway.stop()
    assert [attributes(span)["gen_ai.request.model"] for span in otlp_sink.spans()] == ["sampled"]


def test_calls_beyond_the_rate_limit_are_counted_and_not_traced(otlp_sink, start_gateway):
    gateway = start_gateway(otlp_endpoint=otlp_sink.grpc_url, traces={"max_calls_per_second": 2})
    gateway.publish(*[CacheHit()] * 25)
    assert gateway.metric("bardo_gateway_export_dropped_total") == 15
    gateway.stop()
    assert len(otlp_sink.spans()) == 10


def test_nothing_is_built_when_export_is_off(start_gateway, monkeypatch):
    made = []
    monkeypatch.setattr(TraceExporter, "__init__", lambda *arguments: made.append(arguments))
    assert start_gateway().publish(InferenceEnd(l1_ms=1)).accepted == 1
    assert made == []


@pytest.mark.slow
def test_a_real_collector_passes_on_the_metrics_and_spans(otlp_sink, cleanup, start_gateway):
    port, rotel = free_port(), Path(find_spec("rotel").origin).with_name("rotel-agent")
    flags = {
        "otlp-grpc-endpoint": f"127.0.0.1:{port}",
        "otlp-http-endpoint": f"127.0.0.1:{free_port()}",
        "otlp-exporter-endpoint": otlp_sink.grpc_url,
    }
    command = [rotel, "start", *(f"--{name}={value}" for name, value in flags.items())]
    collector = cleanup.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
    cleanup.callback(collector.kill)

    gateway = start_gateway(otlp_endpoint=f"http://127.0.0.1:{port}")
    gateway.publish(InferenceEnd(model="m", cost_usd=2, input_tokens=5, latency_ms=7, l1_ms=1))
    wait_for(lambda: len(otlp_sink.spans()) == 3)
    scraped = samples(gateway.http.get("/metrics").text)
    gateway.stop()
    pushed = wait_for(otlp_sink.as_prometheus)
    assert pushed.keys() == scraped.keys()
    assert all(pushed[key] == scraped[key] for key in scraped if not key[0].startswith("process_"))
