"""What three tags on every event cost, at ingest and in a report."""

import time
from statistics import median

from benchmarks import servers, table
from benchmarks.ingest import BATCH, CONNECTIONS, steady_rate, take
from benchmarks.load import closed_loop
from benchmarks.workload import TENANTS, publish_requests


def measure() -> None:
    measure_ingest()
    measure_grouping(millions=10)


def measure_ingest() -> None:
    # In turns, so that a slow minute of the machine favours neither.
    rounds = [(_rate(with_tags=True), _rate(with_tags=False)) for _ in range(3)]
    tagged, plain = map(median, zip(*rounds, strict=True))
    table.share("Ingest with three tags on each event, over none", tagged, plain, 0.8)


def measure_grouping(millions: int) -> None:
    requests = publish_requests(BATCH, 1, with_tags=True)
    with servers.scratch() as folder:
        with servers.gateway(folder) as gateway:
            for _ in range(millions):
                closed_loop(gateway.grpc, take(requests, 10**6 // BATCH), CONNECTIONS)
        with servers.gateway(folder) as gateway:
            gateway.expect_stored(millions * 10**6)
            rounds = [[_millis(gateway, by) for by in ("tag:team", "golem")] for _ in range(9)]
    by_tag, by_golem = map(median, zip(*rounds, strict=True))
    table.row(
        f"{millions} million stored: a tenant's month by a tag, over by golem",
        f"{by_tag / by_golem:.2f} times ({by_tag:.0f} ms and {by_golem:.0f} ms)",
        "at most 2 times",
        by_tag <= 2 * by_golem,
    )


def _rate(*, with_tags: bool) -> float:
    with servers.new_gateway() as gateway:
        return steady_rate(gateway, publish_requests(BATCH, 0, with_tags=with_tags))


def _millis(gateway: servers.Server, grouping: str) -> float:
    began = time.perf_counter()
    report = gateway.spend(f"tenant={TENANTS[0]}&period=month&group_by={grouping}")
    millis = (time.perf_counter() - began) * 1000
    named = sum(group["requests"] for group in report["groups"] if group["key"])
    if named != report["total_requests"]:
        raise RuntimeError(f"the groups by {grouping} do not add up to the total")
    return millis
