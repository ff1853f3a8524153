"""Committed calls as traces over OTLP. Spans are built and sent on a thread of their own."""

from collections import OrderedDict
from functools import partial

import numpy as np
import pyarrow as pa
from opentelemetry.exporter.otlp.proto.grpc import trace_exporter as grpc_exporter
from opentelemetry.exporter.otlp.proto.http import trace_exporter as http_exporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import ReadableSpan, SpanProcessor, TracerProvider
from opentelemetry.sdk.trace.export import SpanExportResult
from opentelemetry.sdk.trace.sampling import ParentBasedTraceIdRatio

from gateway._support.clock import Clock
from gateway._support.worker import Supervisor
from gateway.access.rate_limit import TokenBucket
from gateway.events import CacheHit, InferenceEnd, InferenceError, ProviderFallback
from gateway.events.batch import EventBatch
from gateway.exporters.otlp.spans import Call, trace_call, trace_lone_fallback
from gateway.exporters.otlp.target import FLUSH_SECONDS, OtlpTarget
from gateway.exporters.otlp.worker import ExportWorker
from gateway.metrics.catalogue import EXPORT_DROPPED, EXPORT_FAILURES
from gateway.metrics.histograms import offer_exemplars
from gateway.metrics.store import MetricStore
from gateway.metrics.totals import FRESH_SECONDS
from gateway.pipeline.submission import Source
from gateway.version import __version__

_QUEUE_EVENTS = 20_000
_MIN_JOB_WEIGHT = 50  # a batch of one pins as much memory as dozens of events do
_SPANS_PER_REQUEST = 2000
_BURST_SECONDS = 5
_EXEMPLAR_SECONDS = 0.1  # between offers, since one costs as much for a call as for hundreds
_MAX_WAITING_FALLBACKS = 10_000
_MAX_FALLBACKS_PER_CALL = 8
_FALLBACK_WAIT_SECONDS = 900


class _SpanBuffer(SpanProcessor):
    """A span processor that keeps finished spans until they are sent."""

    def __init__(self) -> None:
        self.spans: list[ReadableSpan] = []

    def on_end(self, span: ReadableSpan) -> None:
        self.spans.append(span)


class TraceExporter:
    """An exporter that turns committed calls into OTLP traces, at a limited rate."""

    def __init__(
        self,
        target: OtlpTarget,
        resource: Resource,
        store: MetricStore,
        supervisor: Supervisor,
        clock: Clock,
        sample_ratio: float | None,
        max_calls_per_second: float,
    ) -> None:
        """Start the export thread. Without a `sample_ratio`, OTEL_TRACES_SAMPLER applies."""
        module = grpc_exporter if target.over_grpc else http_exporter
        self._exporter = module.OTLPSpanExporter(target.url)
        sampler = None if sample_ratio is None else ParentBasedTraceIdRatio(sample_ratio)
        provider = TracerProvider(sampler, resource, shutdown_on_exit=False)
        self._finished = _SpanBuffer()
        provider.add_span_processor(self._finished)
        self._tracer = provider.get_tracer("bardo-gateway", __version__)
        self._store = store
        self._clock = clock
        self._offered_at = 0.0
        self._rate_limit = TokenBucket(
            max_calls_per_second, _BURST_SECONDS * max_calls_per_second, clock
        )
        self._waiting: OrderedDict[object, tuple[float, list[ProviderFallback]]] = OrderedDict()
        self._worker = ExportWorker(supervisor, "traces", _QUEUE_EVENTS)

    def observe(self, batch: EventBatch) -> None:
        """Queue a batch's calls for tracing, dropping those over the rate or the queue's bound."""
        rows = batch.is_type(InferenceEnd, CacheHit, InferenceError, ProviderFallback)
        rows &= ~batch.is_in("source", [Source.OTLP])  # Those calls arrived as spans already.
        wanted = np.flatnonzero(rows)
        # A span costs far more than an event. Without a limit, tracing would slow ingest.
        allowed = self._rate_limit.take_up_to(len(wanted))
        rows[wanted[allowed:]] = False
        dropped = len(wanted)
        if allowed:
            job = partial(self._trace, batch.filter(rows))
            if self._worker.offer(job, max(allowed, _MIN_JOB_WEIGHT)):
                dropped -= allowed
        if dropped:
            self._store.count(EXPORT_DROPPED, "traces", amount=dropped)

    def close(self) -> None:
        """Send the queued spans and waiting fallbacks, within a time limit, and stop."""
        self._worker.offer(partial(self._release_fallbacks, before=float("inf")), 0)
        self._worker.close(FLUSH_SECONDS)
        self._exporter.shutdown()

    def _trace(self, batch: EventBatch) -> None:
        events, now = batch.to_events(), self._clock()
        for fallback in (event for event in events if isinstance(event, ProviderFallback)):
            self._hold(fallback, now)
        traceparents = []
        for call in (event for event in events if isinstance(event, Call)):
            _, fallbacks = self._waiting.pop(_call_key(call), (now, []))
            traceparents.append(trace_call(self._tracer, call, fallbacks))
        if any(traceparents) and abs(now - self._offered_at) >= _EXEMPLAR_SECONDS:
            self._offered_at = now
            calls = batch.filter(~batch.is_type(ProviderFallback))
            calls = calls.with_columns(traceparent=pa.array(traceparents, pa.string()))
            fresh = calls.numbers("timestamp") >= (now - FRESH_SECONDS) * 1000
            offer_exemplars(self._store, calls.filter(fresh))
        self._release_fallbacks(before=now - _FALLBACK_WAIT_SECONDS)

    def _hold(self, fallback: ProviderFallback, now: float) -> None:
        """Keep a fallback until its call ends, or trace it alone if it cannot be kept."""
        call = _call_key(fallback)
        if call and len(self._waiting) < _MAX_WAITING_FALLBACKS:
            _, held = self._waiting.setdefault(call, (now, []))
            if len(held) < _MAX_FALLBACKS_PER_CALL:
                held.append(fallback)
                return
        trace_lone_fallback(self._tracer, fallback)

    def _release_fallbacks(self, before: float) -> None:
        """Trace alone the fallbacks held since before that time, then send all spans."""
        while self._waiting:
            held_since, fallbacks = next(iter(self._waiting.values()))
            if held_since >= before:
                break
            self._waiting.popitem(last=False)
            for fallback in fallbacks:
                trace_lone_fallback(self._tracer, fallback)
        self._send()

    def _send(self) -> None:
        spans, self._finished.spans = self._finished.spans, []
        for at in range(0, len(spans), _SPANS_PER_REQUEST):
            result = self._exporter.export(spans[at : at + _SPANS_PER_REQUEST])
            if result is not SpanExportResult.SUCCESS:
                self._store.count(EXPORT_FAILURES, "traces")


def _call_key(event: Call | ProviderFallback) -> tuple[str | None, str] | None:
    call = event.request_id or event.traceparent
    return (event.tenant_id, call) if call else None
