"""The whole durable path, over gRPC."""

from itertools import islice

from benchmarks.load import EXPORT_TRACES, closed_loop
from benchmarks.servers import Server
from benchmarks.workload import publish_requests, trace_requests

BATCH = 1000
SPAN_BATCH = 512
CONNECTIONS = 4
# Enough to fill the journal's backlog, so that the timed part runs at the database's pace too.
WARM_UP_BATCHES = 400
TIMED_BATCHES = 1000


def ingest_rate(server: Server, seed: int, with_cost: bool = True) -> float:
    """New events a second. Fails unless the ledger then holds every one of them."""
    before = server.spend()["total_requests"]
    requests = list(
        islice(publish_requests(BATCH, seed, with_cost), WARM_UP_BATCHES + TIMED_BATCHES)
    )
    closed_loop(server.grpc, requests[:WARM_UP_BATCHES], CONNECTIONS)
    rate = closed_loop(server.grpc, requests[WARM_UP_BATCHES:], CONNECTIONS) * BATCH
    if (stored := server.spend()["total_requests"] - before) != len(requests) * BATCH:
        raise RuntimeError(f"sent {len(requests) * BATCH:,} events, and {stored:,} were stored")
    return rate


def span_rate(server: Server, seed: int) -> float:
    """OTLP spans stored a second, in exports of the SDK's default size."""
    before = server.spend()["total_requests"]
    requests = list(islice(trace_requests(SPAN_BATCH, seed), 500))
    rate = closed_loop(server.grpc, requests, CONNECTIONS, EXPORT_TRACES) * SPAN_BATCH
    if (stored := server.spend()["total_requests"] - before) != len(requests) * SPAN_BATCH:
        raise RuntimeError(f"sent {len(requests) * SPAN_BATCH:,} spans, and {stored:,} were stored")
    return rate
