"""What metering costs the app: through the client library, and through the proxy."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from http.client import HTTPConnection
from statistics import median

from opentelemetry.sdk.trace import ReadableSpan, TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, SpanExporter, SpanExportResult

from benchmarks import servers, table
from gateway import InferenceEnd
from gateway.client import Client

_CALLS = 2000
_PROMPT = [{"role": "user", "content": "word " * 400}]


def measure() -> None:
    with servers.idle("provider") as upstream:
        url = {"BARDO_PROXY__UPSTREAMS__OPENAI__URL": f"http://{upstream.http}"}
        with servers.new_gateway(url) as gateway:
            emit, span = _emit_micros(gateway), _span_micros()
            result = f"{emit / span:.0%} ({emit:.1f} of {span:.1f} µs)"
            table.row("An emit, over one span of the SDK", result, "under 100%", emit < span)
            for kind, stream in ("a call", False), ("a stream", True):
                body = json.dumps({"model": "gpt-5", "messages": _PROMPT, "stream": stream})
                direct = _call_millis(upstream.http, "", body)
                added = _call_millis(gateway.http, "/proxy/openai", body) - direct
                table.under(f"Proxy: median added to {kind} of {direct:.2f} ms", added, 2, "ms")
            time.sleep(1)
            gateway.expect_stored(3 * _CALLS)


def _emit_micros(gateway: servers.Server) -> float:
    with Client(gateway.grpc) as client:
        seconds = _median_seconds(
            lambda: client.emit(
                InferenceEnd(model="gpt-5", provider="openai", input_tokens=900, output_tokens=40)
            )
        )
    return seconds * 1e6


class _Nowhere(SpanExporter):
    def export(self, spans: Sequence[ReadableSpan]) -> SpanExportResult:  # noqa: ARG002
        return SpanExportResult.SUCCESS


def _span_micros() -> float:
    provider = TracerProvider()
    provider.add_span_processor(BatchSpanProcessor(_Nowhere()))
    tracer = provider.get_tracer("baseline")
    same: dict[str, str | int] = {"model": "gpt-5", "provider": "openai", "in": 900, "out": 40}
    seconds = _median_seconds(lambda: tracer.start_span("chat", attributes=same).end())
    provider.shutdown()
    return seconds * 1e6


def _call_millis(address: str, prefix: str, body: str) -> float:
    def call() -> None:
        connection.request("POST", f"{prefix}/v1/chat/completions", body.encode())
        if b'"choices"' not in (reply := connection.getresponse().read()):
            raise RuntimeError(reply)

    with closing(HTTPConnection(address)) as connection:
        return _median_seconds(call) * 1000


def _median_seconds(action: Callable[[], object]) -> float:
    times = []
    for _ in range(_CALLS):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return median(times)
