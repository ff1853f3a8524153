"""The spans of one call, made from the event that ended it."""

from collections.abc import Sequence

from opentelemetry.context import Context
from opentelemetry.trace import Span, SpanKind, StatusCode, Tracer, set_span_in_context
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
from opentelemetry.util.types import AttributeValue

from gateway.events import CacheHit, GolemEvent, InferenceEnd, InferenceError, ProviderFallback
from gateway.events.types import LAYERS

Call = InferenceEnd | CacheHit | InferenceError

_NANOS_PER_MS = 1_000_000
_PROVIDER_ATTRIBUTES = {"model": "gen_ai.request.model", "provider": "gen_ai.provider.name"}
# Usage is on the top span alone: a backend that sums spans would count a second copy too.
_ATTRIBUTES = {
    **_PROVIDER_ATTRIBUTES,
    "input_tokens": "gen_ai.usage.input_tokens",
    "output_tokens": "gen_ai.usage.output_tokens",
    "cache_read_tokens": "gen_ai.usage.cache_read.input_tokens",
    "cache_write_tokens": "gen_ai.usage.cache_write.input_tokens",
    "reasoning_tokens": "gen_ai.usage.reasoning.output_tokens",
    "error_type": "error.type",
    **{
        name: f"bardo.{name}"
        for name in """event_id tenant_id golem_id request_id strategy_id subsystem feature_id tier
        purpose pipeline_profile cost_usd estimated time_to_first_token_ms cache_layer similarity
        savings_usd stale failed_provider fallback_provider error""".split()
    },
}


def trace_call(tracer: Tracer, call: Call, fallbacks: Sequence[ProviderFallback]) -> str | None:
    """Record a call's request span, with children for its pipeline layers and its provider.

    The request span ends at the event's time. Events give only durations, so the start of each span
    is inferred. Returns the request span's `traceparent`, if it was recorded.
    """
    durations = {layer: getattr(call, f"l{layer}_ms", None) for layer in LAYERS}
    layers = {layer: millis for layer, millis in durations.items() if millis is not None}
    measured = getattr(call, "pipeline_ms", None)
    overhead = sum(layers.values()) if measured is None else measured + layers.get(5, 0)
    overhead = max([overhead, *layers.values()])
    end = (call.timestamp or 0) * _NANOS_PER_MS
    start = end - _nanos(max(getattr(call, "latency_ms", None) or 0, overhead))
    if start <= 0:  # OTLP has no way to write a time before 1970
        return None
    operation = "embeddings" if getattr(call, "purpose", None) == "embeddings" else "chat"
    attributes = {"gen_ai.operation.name": operation, **_attributes(call, _ATTRIBUTES)}
    attributes |= {f"bardo.tag.{name}": value for name, value in (call.tags or {}).items()}
    request = tracer.start_span(
        "inference.request", _parent(call), attributes=attributes, start_time=start
    )
    if not request.is_recording():
        return None

    inside, offset = set_span_in_context(request, Context()), 0.0
    for layer, millis in layers.items():
        # Layers follow one another, but start earlier if the pipeline's wall time shows an overlap.
        begins = start + _nanos(min(offset, overhead - millis))
        named = {"bardo.layer": LAYERS[layer]}
        span = tracer.start_span(f"pipeline.l{layer}", inside, attributes=named, start_time=begins)
        span.end(min(end, begins + _nanos(millis)))
        offset += millis
    if not isinstance(call, CacheHit):
        provider = tracer.start_span(
            "inference.provider",
            inside,
            SpanKind.CLIENT,
            _attributes(call, _PROVIDER_ATTRIBUTES),
            start_time=start + _nanos(overhead),
        )
        if isinstance(call, InferenceError):
            for span in (provider, request):
                span.set_status(StatusCode.ERROR, call.error_type)
        provider.end(end)
    for fallback in fallbacks:
        _add_fallback(request, fallback)
    request.end(end)
    ids = request.get_span_context()
    return f"00-{ids.trace_id:032x}-{ids.span_id:016x}-01"


def trace_lone_fallback(tracer: Tracer, fallback: ProviderFallback) -> None:
    """Record a span of its own for a fallback that matches no call."""
    at = (fallback.timestamp or 0) * _NANOS_PER_MS
    if at > 0:
        span = tracer.start_span("inference.fallback", _parent(fallback), start_time=at)
        _add_fallback(span, fallback)
        span.end(at)


def _add_fallback(span: Span, fallback: ProviderFallback) -> None:
    at = max(1, (fallback.timestamp or 0) * _NANOS_PER_MS)
    span.add_event("provider_fallback", _attributes(fallback, _ATTRIBUTES), at)


def _parent(event: GolemEvent) -> Context:
    """Return the event's trace context. Without a valid one, its span starts a new trace."""
    return TraceContextTextMapPropagator().extract(
        {"traceparent": event.traceparent or ""}, Context()
    )


def _attributes(event: GolemEvent, names: dict[str, str]) -> dict[str, AttributeValue]:
    values = {attribute: getattr(event, field, None) for field, attribute in names.items()}
    return {attribute: value for attribute, value in values.items() if value is not None}


def _nanos(millis: float) -> int:
    return round(millis * _NANOS_PER_MS)
