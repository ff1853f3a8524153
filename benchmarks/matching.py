"""What it costs to find the observations of one call, and to merge them."""

from collections.abc import Iterator, Sequence
from statistics import median
from time import time_ns

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks import servers, table
from benchmarks.ingest import SPAN_BATCH, take
from benchmarks.load import EXPORT_TRACES, closed_loop
from benchmarks.servers import Server
from benchmarks.workload import trace_requests

WARM_UP_BATCHES = 100  # enough to fill the matching window
TIMED_BATCHES = 240  # enough to load a segment of the journal
CALLS_A_SECOND = 20
SECONDS_IN_A_BATCH = 5
MINUTES = 20  # within one segment of the journal, whose loading would fall in one timed part only
TIMED_MINUTES = 5


def measure() -> None:
    rounds = [(_seconds_for_a_span("a"), _seconds_for_a_span("ab")) for _ in range(3)]
    single, double = (1e6 * median(times) for times in zip(*rounds, strict=True))
    table.row(
        "OTLP spans that are all reported twice: processor time for each, over single ones",
        f"{double / single:.1f} times ({double:.0f} and {single:.0f} µs)",
        "at most 2",
        double <= 2 * single,
    )
    for shape, is_nested in ("nested", True), ("in separate traces", False):
        first, last = _seconds_for_a_look_alike(is_nested=is_nested)
        table.row(
            f"Identical calls seen twice, {shape}: processor time after {MINUTES} minutes, "
            "over that at first",
            f"{last / first:.1f} times ({1e6 * last:.0f} and {1e6 * first:.0f} µs a call)",
            "at most 1.5",
            last <= 1.5 * first,
        )


def _seconds_for_a_span(scopes: str) -> float:
    """Each scope reports every call, and the second one's spans come in a later commit."""
    count = (WARM_UP_BATCHES + TIMED_BATCHES) // len(scopes)
    by_scope = [take(trace_requests(SPAN_BATCH, 0, scope), count) for scope in scopes]
    requests = [request for turn in zip(*by_scope, strict=True) for request in turn]
    with servers.new_gateway() as gateway:
        _processor_seconds(gateway, requests[:WARM_UP_BATCHES])
        seconds = _processor_seconds(gateway, requests[WARM_UP_BATCHES:])
        gateway.expect_stored(count * SPAN_BATCH)
    return seconds / (TIMED_BATCHES * SPAN_BATCH)


def _seconds_for_a_look_alike(*, is_nested: bool) -> tuple[float, float]:
    """Return the time for each call in the first few minutes, and in the last."""
    requests = list(_look_alikes(is_nested=is_nested))
    timed = len(requests) * TIMED_MINUTES // MINUTES
    with servers.new_gateway() as gateway:
        parts = requests[:timed], requests[timed:-timed], requests[-timed:]
        first, _, last = (_processor_seconds(gateway, part) for part in parts)
        gateway.expect_stored(MINUTES * 60 * CALLS_A_SECOND)
    calls = TIMED_MINUTES * 60 * CALLS_A_SECOND
    return first / calls, last / calls


def _look_alikes(*, is_nested: bool) -> Iterator[bytes]:
    """An SDK's spans and then a framework's, of overlapping calls without response ids."""
    request = ExportTraceServiceRequest.FromString(next(trace_requests(1, 0)))
    scope = request.resource_spans[0].scope_spans[0]
    del scope.spans[0].attributes[0]
    size, began = SECONDS_IN_A_BATCH * CALLS_A_SECOND, time_ns() - MINUTES * 60 * 10**9
    scope.spans.extend([scope.spans[0]] * (size - 1))
    for first in range(1, MINUTES * 60 * CALLS_A_SECOND, size):
        for depth, name in (1, "sdk"), (0, "framework"):
            scope.scope.name = name
            for call, span in enumerate(scope.spans, first):
                span.span_id = (2 * call + depth).to_bytes(8)
                span.trace_id = (2 * call + (0 if is_nested else depth)).to_bytes(16)
                span.parent_span_id = (2 * call).to_bytes(8) if depth and is_nested else b""
                end = began + call * 10**9 // CALLS_A_SECOND
                span.start_time_unix_nano = end - 10**9 + depth * 10**6
                span.end_time_unix_nano = end - depth * 10**6
            yield request.SerializeToString()


def _processor_seconds(gateway: Server, requests: Sequence[bytes]) -> float:
    before = gateway.cpu_seconds()
    closed_loop(gateway.grpc, requests, 1, EXPORT_TRACES)
    return gateway.cpu_seconds() - before
