"""Exemplars, which lead from a histogram's bucket to the trace of a call in it."""

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from gateway import CacheHit, InferenceEnd, InferenceError, ProviderFallback
from tests.harness import NOW, wait_for

DURATION = "gen_ai_client_operation_duration"
SPAN = "b7ad6b7169203331"


def parent(number, flags="01"):
    return f"00-{number:032x}-{SPAN}-{flags}"


def exemplars(gateway, name):
    """Return the value and trace id of each of a histogram's exemplars, by its model."""
    accept = {"accept": "application/openmetrics-text; version=1.0.0"}
    found = set()
    for family in text_string_to_metric_families(gateway.http.get("/metrics", headers=accept).text):
        for sample in family.samples:
            if family.name == name and (exemplar := sample.exemplar):
                assert exemplar.value <= float(sample.labels["le"])
                model = sample.labels.get("gen_ai_request_model")
                found.add((model, exemplar.value, int(exemplar.labels["trace_id"], 16)))
    return found


def test_each_bucket_has_a_recent_call_whose_trace_was_sampled(gateway, clock):
    gateway.publish(
        CacheHit(l2_ms=3, traceparent=parent(1)),
        InferenceEnd(model="a", l2_ms=900),
        InferenceEnd(model="a", latency_ms=100, traceparent=parent(2)),
        InferenceEnd(model="a", latency_ms=100, traceparent=parent(3, "00")),
        InferenceEnd(model="a", latency_ms=9000, traceparent=parent(4, "03")),
        InferenceError(model="b", latency_ms=100, traceparent=parent(5)),
        InferenceEnd(model="c", latency_ms=100, traceparent='"} bad-01'),
        InferenceEnd(model="d", latency_ms=100, traceparent=parent(0)),
        InferenceEnd(model="old", latency_ms=100, traceparent=parent(6), timestamp=int(NOW) - 7200),
    )
    assert exemplars(gateway, DURATION) == {("a", 0.1, 2), ("a", 9, 4), ("b", 0.1, 5)}
    assert exemplars(gateway, "bardo_pipeline_l2_duration_ms") == {(None, 3, 1)}
    assert "trace_id" not in gateway.http.get("/metrics").text
    clock.now += 200
    gateway.publish(InferenceEnd(model="a", latency_ms=99, traceparent=parent(7)))
    assert exemplars(gateway, DURATION) == {("a", 0.099, 7), ("a", 9, 4), ("b", 0.1, 5)}
    clock.now += 200
    assert exemplars(gateway, DURATION) == {("a", 0.099, 7)}


@pytest.mark.parametrize("wanted", ["trace_based", "always_off"])
def test_a_call_without_a_context_gets_the_trace_that_the_gateway_made(
    otlp_sink, start_gateway, monkeypatch, wanted
):
    monkeypatch.setenv("OTEL_METRICS_EXEMPLAR_FILTER", wanted)
    gateway = start_gateway(otlp_endpoint=otlp_sink.grpc_url)
    gateway.publish(ProviderFallback(), InferenceEnd(model="a", latency_ms=500))
    wait_for(otlp_sink.spans)
    (span,) = (span for span in otlp_sink.spans() if span.name == "inference.request")
    assert exemplars(gateway, DURATION) == {("a", 0.5, int(span.trace_id.hex(), 16))}
    gateway.stop()
    (metric,) = (m for m in otlp_sink.metrics() if m.name == "gen_ai.client.operation.duration")
    points = metric.histogram.data_points
    sent = [(e.as_double, e.trace_id, e.span_id) for point in points for e in point.exemplars]
    assert sent == ([] if wanted == "always_off" else [(0.5, span.trace_id, span.span_id)])
