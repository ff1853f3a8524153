"""How long a runtime waits for its acknowledgement, while others send too."""

from statistics import quantiles

from benchmarks import servers, table
from benchmarks.ingest import stored_rate, take
from benchmarks.load import open_loop
from benchmarks.workload import publish_requests

_TARGETS = {1: 12, 10: 13, 50: 15, 100: 18, 500: 25}
_EVENTS = 20
_SECONDS = 30  # at 500 runtimes, long enough for two segments to move into the database


def measure() -> None:
    requests = publish_requests(_EVENTS, 0)
    with servers.new_gateway() as gateway:
        stored_rate(gateway, take(requests, 10), _EVENTS)
        for runtimes, target in _TARGETS.items():
            before, batches = gateway.requests_stored(), take(requests, runtimes * _SECONDS)
            waits = open_loop(gateway.grpc, batches, runtimes)
            gateway.expect_stored(before + len(batches) * _EVENTS)
            p95 = quantiles(waits, n=20, method="inclusive")[-1] * 1000
            table.under(f"P95 to acknowledge, {runtimes} connected", p95, target, "ms")
