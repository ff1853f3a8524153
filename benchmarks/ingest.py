"""The whole durable path, over gRPC."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import islice
from statistics import median
from typing import Any

import grpc

from benchmarks import baselines, servers, table
from benchmarks.load import EXPORT_TRACES, PUBLISH, closed_loop
from benchmarks.servers import Server
from benchmarks.workload import publish_requests, trace_requests
from gateway.events.protobuf import SERVICE

BATCH = 1000
SPAN_BATCH = 512
CONNECTIONS = 4
# Enough to fill the journal's backlog, so that the timed part runs at the database's pace too.
WARM_UP_BATCHES = 400
TIMED_BATCHES = 1000
WARM_UP_SPAN_BATCHES = 100  # enough to fill the matching window
TIMED_SPAN_BATCHES = 500


def measure() -> None:
    # In turns, so that a slow minute of the machine favours none.
    ways: tuple[Callable[[], float], ...] = (
        baselines.sdk_instruments,
        span_rate,
        baselines.prometheus_client,
        *(partial(_on_a_new_ledger, way) for way in ("plain", "unpriced", "stuck")),
    )
    rounds = [[way() for way in ways] for _ in range(3)]
    sdk, spans, prometheus, rate, unpriced, stuck = map(median, zip(*rounds, strict=True))
    table.row("Baseline: OpenTelemetry SDK instruments", f"{sdk:,.0f} events a second")
    table.row("Baseline: prometheus-client", f"{prometheus:,.0f} events a second")
    table.times("Durable gRPC ingest, over the SDK baseline", rate, sdk, 25)
    table.times("The same, over prometheus-client", rate, prometheus, 4)
    with servers.idle("grpc") as empty:
        batches = take(publish_requests(BATCH, 0), TIMED_BATCHES)
        nothing = closed_loop(empty.grpc, batches, CONNECTIONS) * BATCH
        table.share("The same, as a share of a server that does nothing", rate, nothing)
        table.share("With a subscriber that has stopped reading, over none", stuck, rate, 0.9)
        table.share("Events to price, over events with a cost", unpriced, rate, 0.7)
        with servers.new_gateway() as gateway:
            singles, pairs = publish_requests(1, 0), []
            for _ in range(3):
                calls = take(singles, 15_000)
                pairs.append(
                    (stored_rate(gateway, calls, 1, 50), closed_loop(empty.grpc, calls, 50))
                )
    ours, theirs = map(median, zip(*pairs, strict=True))
    table.share("Single events from 50 callers, as a share of that server", ours, theirs, 0.6)
    table.times("OTLP spans stored, over the SDK baseline", spans, sdk, 4)


def span_rate(variables: Mapping[str, str] | None = None) -> float:
    """Spans stored a second, on a new ledger."""
    requests = take(trace_requests(SPAN_BATCH, 0), WARM_UP_SPAN_BATCHES + TIMED_SPAN_BATCHES)
    with servers.new_gateway(variables) as gateway:
        closed_loop(gateway.grpc, requests[:WARM_UP_SPAN_BATCHES], CONNECTIONS, EXPORT_TRACES)
        timed = requests[WARM_UP_SPAN_BATCHES:]
        return stored_rate(gateway, timed, SPAN_BATCH, method=EXPORT_TRACES)


def take(requests: Iterator[bytes], count: int) -> list[bytes]:
    return list(islice(requests, count))


def rate_after_warm_up(server: Server, requests: Iterator[bytes]) -> float:
    warm_up, timed = take(requests, WARM_UP_BATCHES), take(requests, TIMED_BATCHES)
    closed_loop(server.grpc, warm_up, CONNECTIONS)
    return closed_loop(server.grpc, timed, CONNECTIONS) * BATCH


def steady_rate(server: Server, requests: Iterator[bytes]) -> float:
    """New events a second, checked against the ledger."""
    before, rate = server.requests_stored(), rate_after_warm_up(server, requests)
    server.expect_stored(before + (WARM_UP_BATCHES + TIMED_BATCHES) * BATCH)
    return rate


def stored_rate(
    server: Server,
    requests: Sequence[bytes],
    size: int,
    callers: int = CONNECTIONS,
    method: str = PUBLISH,
) -> float:
    before = server.requests_stored()
    rate = closed_loop(server.grpc, requests, callers, method) * size
    server.expect_stored(before + len(requests) * size)
    return rate


def _on_a_new_ledger(way: str) -> float:
    requests = publish_requests(BATCH, 0, with_cost=way != "unpriced")
    with servers.new_gateway() as gateway, _stuck_subscribers(gateway, way == "stuck"):
        return steady_rate(gateway, requests)


@contextmanager
def _stuck_subscribers(server: Server, count: int) -> Iterator[None]:
    with grpc.insecure_channel(server.grpc) as channel:
        subscribe: Any = channel.unary_stream(f"/{SERVICE}/Subscribe")
        calls = [subscribe(b"") for _ in range(count)]
        for call in calls:
            call.initial_metadata()
        yield
