"""The whole durable path, over gRPC."""

from itertools import islice

from benchmarks.load import closed_loop
from benchmarks.servers import Server
from benchmarks.workload import publish_requests

BATCH = 1000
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
